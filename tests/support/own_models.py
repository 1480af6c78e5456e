"""Small models of the kinds that users bring. Expected values follow from their closed forms."""

import numpy as np
import openmdao.api as om

import rbdo_mdao as rb

# y = 3 a + 4 b with a ~ N(1, 0.1) and b ~ N(2, 0.1) has mean 11 and deviation 0.5.
LINE_BETA = 2.0


def with_line_inputs(study, a="a", b="b", y="y"):
    study.add_random_param(a, rb.Normal(mean=1, std=0.1))
    study.add_random_param(b, rb.Normal(mean=2, std=0.1))
    study.add_constraint(y, upper=12)
    return study


def line(a, b):
    return {"y": 3 * a + 4 * b}


def youn_choi(x1, x2):
    return {
        "cost": x1 + x2,
        "g1": x1**2 * x2 / 20 - 1,
        "g2": (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120 - 1,
        "g3": 80 / (x1**2 + 8 * x2 + 5) - 1,
    }


# Youn and Choi's optimum for a standard deviation of 0.3 and beta = 3.
YOUN_CHOI_OPTIMUM = {"x1": 3.4391, "x2": 3.2866}


def with_youn_choi_design(study):
    for name in ("x1", "x2"):
        study.add_design_var(name, 0.5, 10, start=5, scatter=rb.Normal(std=0.3))
    study.add_objective("cost")
    for name in ("g1", "g2", "g3"):
        study.add_constraint(name, lower=0, beta=3)
    return study


def component(function, inputs, outputs, log=None):
    """An OpenMDAO component without partials, of scalars; `log` gets the inputs of each run."""

    class Wrapped(om.ExplicitComponent):
        def setup(self):
            for name in inputs:
                self.add_input(name)
            for name in outputs:
                self.add_output(name)

        def compute(self, given, results):
            arguments = {name: given[name][0] for name in inputs}
            if log is not None:
                log.append(arguments)
            values = function(**arguments)
            for name in outputs:
                results[name] = values[name]

    return Wrapped


def group(**members):
    """The members in order, with every name promoted."""
    model = om.Group()
    for name, member in members.items():
        model.add_subsystem(name, member, promotes=["*"])
    return model


def beta_of(study, name="y"):
    return study.assess(method="ria")[name].beta


def rounded(value, digits):
    return np.float64(f"{value:.{digits}g}")
