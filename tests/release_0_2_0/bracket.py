"""A plain function with a series system and a free tolerance."""

import rbdo_mdao as rb


def bracket(t, load):
    return {"mass": t, "bend": t - load, "shear": 1.2 * t - load - 1}


study = rb.Study.from_function(bracket, vectorized=True)
study.add_design_var("t", 1, 20, start=10, units="mm", scatter=rb.Normal(std=0.3))
study.add_tolerance("t", 0.05, 0.6, cost=lambda std: 0.1 / std)
study.add_random_param("load", rb.Normal(mean=4, std=0.4))
study.add_objective("mass")
study.add_failure_mode("bend", lower=0)
study.add_failure_mode("shear", lower=0)
study.add_system("breaks", pf=0.01)
