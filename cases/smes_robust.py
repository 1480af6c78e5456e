"""The SMES of the least mean stray field, beside that of the least nominal one and the robust
design of Kim and others (2012).

Both of ours may fail 6.4% of the time, as that design does. All three are judged on one sample.
"""

import numpy as np
import openmdao.api as om
from scipy.stats import norm, qmc

import rbdo_mdao as rb
from rbdo_magnetics import SMES
from rbdo_magnetics.smes.studies import smes

PF = 0.064
study = smes(PF, statistic=rb.Mean())

# In mm, with full heights.
INNER = {"R1": 1977, "D1": 404, "H1": 2 * 1507}
PUBLISHED = {"R2": 2348, "D2": 233, "H2": 2 * 1871}
STD = {"R2": 10, "D2": 5, "H2": 20}


def stray_field(design):
    """The sum of its squares in T**2: at the means, its mean, and its standard deviation."""
    u = norm.ppf(qmc.Sobol(3, rng=0).random(256))
    u = np.vstack([np.zeros(3), u, -u])
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("coils", SMES(num_nodes=len(u)), promotes=["*"])
    problem.setup()
    for name, size in INNER.items():
        problem.set_val(name, size, units="mm")
    problem.set_val("J1", 16.30, units="A/mm**2")
    problem.set_val("J2", -16.19, units="A/mm**2")
    for (name, std), steps in zip(STD.items(), u.T, strict=True):
        problem.set_val(name, design[name] + std * steps, units="mm")
    problem.run_model()
    nominal, *sample = problem.get_val("stray_sum_square")
    return nominal, np.mean(sample), np.std(sample)


if __name__ == "__main__":
    result = study.optimize()
    print(result)
    designs = {"least mean": result.x, "least nominal": smes(PF).optimize().x, "2012": PUBLISHED}
    fields = {name: stray_field(design) for name, design in designs.items()}
    print(f"\n{'':14}", *(f"{title:>10}" for title in (*STD, "nominal", "mean", "std")))
    for name, design in designs.items():
        sizes = (f"{design[size]:10.1f}" for size in STD)
        print(f"{name:14}", *sizes, *(f"{field:10.3e}" for field in fields[name]))
