"""A plain function with lognormal inputs, whose optimum has a closed form."""

import rbdo_mdao as rb


def plate(a, b, load):
    return {"cost": a + 2 * b, "stress": load / (a * b)}


study = rb.Study.from_function(plate, vectorized=True)
study.add_design_var("a", 5, 40, start=25, units="mm", scatter=rb.LogNormal(cov=0.05))
study.add_design_var("b", 5, 40, start=15, units="mm")
study.add_random_param("load", rb.LogNormal(mean=1e4, cov=0.2), units="N")
study.add_objective("cost")
study.add_constraint("stress", upper=100, units="MPa", pf=0.01)
