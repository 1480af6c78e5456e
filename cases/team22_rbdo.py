"""Table 7 of Ren and Koh (2013): TEAM problem 22, kept safe from quenching by FS-MCS or SS-MCS.

SLSQP solves every case, and the paper's swarm of 30 particles and 300 iterations one of them.

The deterministic optimum is already safer than the paper's targets, so 0.95 and 0.99 are added. The
published design for 0.9 is about 0.99 safe. Every optimum lies on the objective's kink at 180 MJ,
in an almost flat valley. The published energies are 0.1% above Biot-Savart's, which moves that
kink: by our fields, 100 times the objective of their deterministic design is 8.870.
"""

import argparse

import numpy as np
from _side_by_side import new_plot, print_table, save_plot

from rbdo_magnetics.smes.kernel import flux_density
from rbdo_magnetics.smes.studies import team22

study = team22()

COLUMNS = ["R2 (mm)", "H2 / 2 (mm)", "D2 (mm)", "100 x objective", "safe (%)"]
# By method and target reliability. The paper's targets do not bind, so two more are added.
PUBLISHED = {
    ("deterministic", "-"): (3081.9, 243.9, 384.9, 8.7719, None),
    ("fs-mcs", 0.8): (3082.7, 247.5, 379.3, 8.7732, None),
    ("ss-mcs", 0.8): (3082.9, 247.2, 379.5, 8.7731, None),
    ("fs-mcs", 0.9): (3089.8, 267.9, 348.6, 8.8211, None),
    ("ss-mcs", 0.9): (3089.5, 269.3, 347.2, 8.8246, None),
    **{(method, target): [None] * 5 for target in (0.95, 0.99) for method in ("fs-mcs", "ss-mcs")},
}
SWARMED = {"none": [], "one": [("ss-mcs", 0.99)], "all": list(PUBLISHED)}


def optimize(method, target, optimizer="slsqp"):
    problem = study if method == "deterministic" else team22(target)
    return problem.optimize(method, optimizer=optimizer)


def row(result):
    sizes = 1000 * result.x["R2"], 500 * result.x["H2"], 1000 * result.x["D2"]
    safe = 100 * (1 - result.constraints["quench_margin_2"].verified.pf)
    return *(round(size, 1) for size in sizes), 100 * result.objective, round(safe, 1)


def plot(results):
    """The paper's figure 9, but for 0.99: at its 0.9 the three designs are one."""
    figure, panels = new_plot(2)
    inner = {"R1": 2.0, "D1": 0.27, "H1": 1.6, "J1": 22.5, "J2": -22.5}
    along, far = np.linspace(0, 10, 101), np.full(101, 10.0)
    lines = {"r (m), along z = 10 m": (along, far), "z (m), along r = 10 m": (far, along)}
    styles = {("deterministic", "-"): "k-", ("fs-mcs", 0.99): "C0-", ("ss-mcs", 0.99): "C1--"}
    for axes, (xlabel, line) in zip(panels, lines.items(), strict=True):
        for key, style in styles.items():
            field = flux_density({**inner, **results[key].x}, *line)
            axes.plot(along, 1000 * field, style, label=key[0])
        axes.set(xlabel=xlabel, ylabel="stray field (mT)")
        axes.legend(frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--swarm", choices=SWARMED, default="one", help="the cases to swarm")
    swarmed = SWARMED[parser.parse_args().swarm]

    results = {key: optimize(*key) for key in PUBLISHED}
    computed = {key: row(result) for key, result in results.items()}
    print_table("Ren and Koh (2013), table 7, by SLSQP", COLUMNS, PUBLISHED, computed, ".5g")
    save_plot(plot(results), "team22")
    if swarmed:
        by_swarm = {key: row(optimize(*key, optimizer="pso")) for key in swarmed}
        print_table("By the swarm", COLUMNS, PUBLISHED, by_swarm, ".5g")
