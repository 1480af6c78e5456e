"""TEAM problem 22 with all eight variables: the conductor's volume against the mean stray field.

The bounds, and the published optimum that starts the search, are the benchmark's (Alotto and
others, 2008), with full heights. The tolerances are this case's own. At the means the two coils'
stray fields can cancel almost wholly, which no real part does: so the objective is the mean.
"""

import numpy as np
import openmdao.api as om
from _side_by_side import save_plot

import rbdo_mdao as rb
from rbdo_magnetics import SMES

# Lower bound, upper bound, start and standard deviation, in m and in A/mm**2.
VARIABLES = {
    "R1": (1, 4, 1.5703, 0.003),
    "R2": (1.8, 5, 2.0999, 0.003),
    "H1": (0.2, 3.6, 1.5692, 0.005),
    "H2": (0.2, 3.6, 2.8368, 0.005),
    "D1": (0.1, 0.8, 0.5943, 0.002),
    "D2": (0.1, 0.8, 0.2562, 0.002),
    "J1": (10, 30, 17.3367, 0.1),
    "J2": (-30, -10, -12.5738, 0.1),
}
SIZES = ["R1", "R2", "H1", "H2", "D1", "D2"]


class Magnet(om.Group):
    """`stray` is the mean square of the stray field, over the benchmark's (200 uT)**2."""

    def initialize(self):
        self.options.declare("num_nodes", default=1)

    def setup(self):
        count = self.options["num_nodes"]
        figures = om.ExecComp(
            ["stray = stray_mean_square / 4e-8", "volume = 2*pi * (R1*D1*H1 + R2*D2*H2)"],
            has_diag_partials=True,
            shape=count,
            stray_mean_square={"units": "T**2"},
            volume={"units": "m**3"},
            **{name: {"units": "m"} for name in SIZES},
        )
        self.add_subsystem("coils", SMES(num_nodes=count), promotes=["*"])
        self.add_subsystem("figures", figures, promotes=["*"])
        for name in SIZES:
            self.set_input_defaults(name, np.full(count, VARIABLES[name][2]), units="m")


study = rb.Study(Magnet, name="team22-front")
for name, (lower, upper, start, std) in VARIABLES.items():
    study.add_design_var(name, lower, upper, start=start, scatter=rb.Normal(std=std))
study.add_objective("stray", statistic=rb.Mean())
study.add_constraint("energy", lower=171, upper=189, units="MJ", pf=1e-3)
for name in ("quench_margin_1", "quench_margin_2", "clearance"):
    study.add_constraint(name, lower=0, pf=1e-3)
# The least volume of all would leave the outer coil no part in shielding.
study.add_constraint("stray", upper=5, alias="nominal stray")
study.add_output("volume")

if __name__ == "__main__":
    front = study.pareto("volume", points=8, out=rb.new_run_folder("team22-front"))
    print(front)
    save_plot(rb.plot_front(front), "front", front.folder)
