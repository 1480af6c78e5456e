"""A plain Python function as the model: the lightest rod that breaks once in a thousand times.

Load and strength are lognormal, so the answer has a closed form to compare with.
"""

import numpy as np
from scipy.stats import norm

import rbdo_mdao as rb


def rod(diameter, load, strength):
    area = np.pi / 4 * diameter**2
    return {"area": area, "utilization": load / (area * strength)}


study = rb.Study.from_function(rod, vectorized=True)
study.add_design_var("diameter", lower=5, upper=40, units="mm", scatter=rb.LogNormal(cov=0.01))
study.add_random_param("load", rb.LogNormal(mean=50e3, cov=0.2), units="N")
study.add_random_param("strength", rb.LogNormal(mean=400, cov=0.08), units="MPa")
study.add_objective("area", units="mm**2")
study.add_constraint("utilization", upper=1, pf=1e-3)


def exact_diameter():
    """The logarithm of the utilization is normal."""
    of_diameter, of_load, of_strength = np.log1p(np.square([0.01, 0.2, 0.08]))
    shift = of_diameter - of_load / 2 + of_strength / 2
    spread = np.sqrt(4 * of_diameter + of_load + of_strength)
    return np.sqrt(4 / np.pi * 50e3 / 400 * np.exp(shift + norm.isf(1e-3) * spread))


if __name__ == "__main__":
    print(study.optimize(out=rb.new_run_folder("rod")))
    print(f"The closed form gives a diameter of {exact_diameter():.4g} mm.")
