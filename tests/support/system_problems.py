"""Systems of standard normal inputs whose failure probabilities have closed forms."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import quad
from scipy.special import k0, ndtr
from scipy.stats import norm

import rbdo_mdao as rb


class Problem(NamedTuple):
    """`modes` maps the inputs, as columns, to margins that fail below zero."""

    inputs: int
    modes: object
    fails_if: object
    pf: float

    def study(self, **target):
        def model(u):
            with np.errstate(invalid="ignore"):
                return self.modes(*u.T)

        study = rb.Study.from_function(model, vectorized=True)
        study.add_random_param("u", rb.Normal(mean=np.zeros(self.inputs), std=1))
        for name, value in model(np.zeros((1, self.inputs))).items():
            study.add_failure_mode(name, lower=np.zeros(value.shape[1:]))
        study.add_system("s", self.fails_if, **target)
        return study


def q(beta):
    return ndtr(-beta)


def either(*independent):
    return 1 - np.prod(1 - np.array(independent))


def given_load(probability):
    """Modes that share only one input are independent once that is known."""
    return quad(lambda z: norm.pdf(z) * probability(z), -9, 9, epsabs=0, points=[0, 3])[0]


def sharing(load, *own, beta):
    return beta - 0.6 * load[:, None] - 0.8 * np.column_stack(own)


PROBLEMS = {
    "series": Problem(2, lambda a, b: {"g": 3 - a, "h": 3.2 - b}, None, either(q(3), q(3.2))),
    "parallel": Problem(2, lambda a, b: {"g": 2 - a, "h": 2.5 - b}, [["g", "h"]], q(2) * q(2.5)),
    "mixed": Problem(
        3,
        lambda a, b, c: {"g": 2 - a, "h": 2 - b, "shear": 3.3 - c},
        ["shear", ["g", "h"]],
        either(q(2) ** 2, q(3.3)),
    ),
    "scales": Problem(
        3,
        lambda a, b, c: {"g": 1e9 * (2 - a), "h": 1e-9 * (2 - b), "shear": 1e-5 * (3.3 - c)},
        ["shear", ["g", "h"]],
        either(q(2) ** 2, q(3.3)),
    ),
    "correlated parallel": Problem(
        5,
        lambda *u: {"g": sharing(*u, beta=2)},
        [[f"g[{i}]" for i in range(4)]],
        given_load(lambda z: q((2 - 0.6 * z) / 0.8) ** 4),
    ),
    "two of three": Problem(
        3,
        lambda *u: {"g": 2.8 - np.column_stack(u)},
        [["g[0]", "g[1]"], ["g[0]", "g[2]"], ["g[1]", "g[2]"]],
        3 * q(2.8) ** 2 - 2 * q(2.8) ** 3,
    ),
    "fifty": Problem(
        51,
        lambda *u: {"g": sharing(*u, beta=4)},
        "g",
        given_load(lambda z: 1 - ndtr((4 - 0.6 * z) / 0.8) ** 50),
    ),
    "fifty, few near": Problem(
        51,
        lambda load, *own: {"g": 3 + np.arange(50) / 2 - np.column_stack(own)},
        "g",
        either(*q(3 + np.arange(50) / 2)),
    ),
    "unmoved": Problem(
        2,
        lambda a, b: {"g": 3 - a, "h": 1 - b, "broken": 0 * a - 1, "whole": 0 * a + 1e-6},
        [["g", "broken"], ["h", "whole"]],
        q(3),
    ),
    "curved": Problem(
        3,
        lambda a, b, c: {"g": np.exp(2) - np.exp(a), "h": 8 - b**3, "k": np.exp(-c) - np.exp(-3.4)},
        ["k", ["g", "h"]],
        either(q(2) ** 2, q(3.4)),
    ),
    # The product of two standard normals has the density K0(|z|) / pi.
    "flat at the origin": Problem(
        3,
        lambda a, b, c: {"g": 3 - a * b, "h": 2 - c},
        [["g", "h"]],
        quad(k0, 3, np.inf)[0] / np.pi * q(2),
    ),
    # An undefined mode has failed, which is not enough for its cut.
    "undefined": Problem(
        2, lambda a, b: {"g": 1 + np.sqrt(2 - a), "h": 2 - b}, [["g", "h"]], q(2) ** 2
    ),
}
