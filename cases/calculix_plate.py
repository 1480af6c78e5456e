"""A real solver as the model: the lightest steel strap with a hole, by CalculiX's finite elements.

It needs `ccx` on the PATH, from Debian's package calculix-ccx. The design is checked without the
solver, by the stress concentration on the net section in Roark's Formulas for Stress and Strain.
"""

from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.stats import gumbel_r

import rbdo_mdao as rb

ALLOWED, TARGET = 235, 1e-3


def mass(folder):
    """The last word of the file is the volume of the quarter that is modelled."""
    return 4 * 7.85e-6 * float((folder / "plate.dat").read_text().split()[-1])


study = rb.Study.from_program(
    ["ccx", "-i", "plate"],
    templates={"plate.inp": Path(__file__).with_name("calculix_plate.inp.j2")},
    # The first stress of node 1, in fixed columns.
    outputs={"mass": mass, "stress": ("plate.frd", r"STRESS[\s\S]*?^ -1 {9}1(.{12})")},
    name="strap",
)
study.add_design_var("width", 40, 120, start=90, units="mm", scatter=rb.Normal(std=0.5))
study.add_design_var("thickness", 3, 8, start=5, units="mm", scatter=rb.Normal(std=0.05))
study.add_random_param("hole", rb.Normal(mean=20, std=0.1), units="mm")
study.add_random_param("load", rb.Gumbel(mean=10e3, std=1e3), units="N")
study.add_objective("mass", units="kg")
study.add_constraint("stress", upper=ALLOWED, units="MPa", pf=TARGET)


def handbook_width(thickness):
    """That which meets the target. Each sampled strap fails above a load of its own."""
    scatter = np.random.default_rng(0).standard_normal((3, 100_000)) * [[0.5], [0.05], [0.1]]
    scale = 1e3 * np.sqrt(6) / np.pi
    load = gumbel_r(10e3 - np.euler_gamma * scale, scale)

    def excess(nominal):
        width, thick, hole = scatter + np.c_[[nominal, thickness, 20]]
        factor = np.polyval([-1.53, 3.66, -3.13, 3], hole / width)
        return load.sf(ALLOWED * (width - hole) * thick / factor).mean() - TARGET

    return brentq(excess, 40, 120)


if __name__ == "__main__":
    result = study.optimize(budget=80, out=rb.new_run_folder("strap"))
    print(result)
    print(f"The handbook gives a width of {handbook_width(result.x['thickness']):.4g} mm.")
