"""Table 4 of Ren and Koh (2013), their way: finite elements, the adjoint and HDD-AV.

The samples run on a Taylor model from one field solution. The paper drops the Hessian's cross
terms; the last column keeps them.
"""

import rbdo_mdao as rb
from rbdo_magnetics import SMESFEM

# The inner coil and the currents keep the defaults, which are those of TEAM problem 22. The
# paper's scatter of 10 mm is on half of H2.
study = rb.Study(SMESFEM, name="smes-fem")
study.add_design_var("R2", lower=2.6, upper=3.4, start=3.08, scatter=rb.Normal(std=0.0153))
study.add_design_var("H2", lower=0.408, upper=2.2, start=0.478, scatter=rb.Normal(std=0.02))
study.add_design_var("D2", lower=0.1, upper=0.4, start=0.394, scatter=rb.Normal(std=0.01))
study.add_constraint("quench_margin_2", lower=0)

METHODS = [
    rb.FSMCS(confidence=0.95),
    rb.SSMCS(confidence=0.95, hessian="diagonal"),
    rb.SSMCS(confidence=0.95, hessian="full"),
]
# R2, H2 / 2 and D2 in m, then the published reliability by FS-MCS, SS-MCS and plain sampling.
PUBLISHED = {
    (3.08, 0.239, 0.394): (0.9805, 0.9807, 0.9807),
    (3.05, 0.246, 0.400): (0.7200, 0.7232, 0.7231),
    (2.6602, 0.5574, 0.2218): (0.9500, 0.9512, 0.9521),
    (3.0988, 0.26435, 0.3903): (0.6679, 0.6708, 0.6716),
    (3.0197, 0.3081, 0.3496): (0.5158, 0.5215, 0.5210),
}


def reliability(design, method):
    radius, half_height, thickness = design
    at = {"R2": radius, "H2": 2 * half_height, "D2": thickness}
    return 1 - study.assess(at=at, method=method, seed=0)["quench_margin_2"].pf


if __name__ == "__main__":
    print("Reliability of the outer coil against quenching")
    print(f"{'FS-MCS':>46}{'SS-MCS, diagonal':>22}{'MCS':>11}{'full SS':>11}")
    print(f"{'R2':>8}{'H2 / 2':>8}{'D2':>8}" + "  published   computed" * 3)
    for design, published in PUBLISHED.items():
        row = "".join(f"{size:8.4f}" for size in design)
        for figure, method in zip(published, METHODS, strict=True):
            row += f"{figure:11.4f}{reliability(design, method):11.4f}"
        print(row)
