"""Three design problems with targets on systems of modes, and their probabilities by quadrature.

The optima are the true ones, from directional integration, and good to about 0.1% in cost.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats

import rbdo_mdao as rb


@dataclass(frozen=True)
class SystemProblem:
    """`probabilities` gives each system's at a design, without the product."""

    study: Callable[[], rb.Study]
    targets: dict[str, float]
    probabilities: Callable[..., dict[str, float]]
    optimum: dict[str, float]
    least: float


def normal_nodes(count):
    nodes, weights = hermegauss(count)
    return nodes, weights / weights.sum()


def with_modes(study, *modes):
    study.add_objective("cost")
    for mode in modes:
        study.add_failure_mode(mode, lower=0)
    return study


def youn_choi(x1, x2):
    return {
        "cost": x1 + x2,
        "g1": x1**2 * x2 / 20 - 1,
        "g2": (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120 - 1,
        "g3": 80 / (x1**2 + 8 * x2 + 5) - 1,
    }


def youn_choi_study():
    study = rb.Study.from_function(youn_choi, vectorized=True)
    study.add_design_var("x1", 1, 8, start=4.5, scatter=rb.Normal(std=0.3))
    study.add_design_var("x2", 1, 8, start=4.2, scatter=rb.Normal(std=0.3))
    with_modes(study, "g1", "g2", "g3").add_system("yield", pf=0.00135)
    return study


def youn_choi_probabilities(x1, x2):
    u = np.linspace(-6, 6, 1201)
    weights = stats.norm.pdf(u) * (u[1] - u[0])
    g = youn_choi(x1 + 0.3 * u[:, None], x2 + 0.3 * u)
    return {"yield": weights @ ((g["g1"] < 0) | (g["g2"] < 0) | (g["g3"] < 0)) @ weights}


def portal_frame(column, beam, wind, snow):
    return {
        "cost": 10 * column + 8 * beam,
        "sway": 4 * column - 5 * wind,
        "span": 2 * column + 2 * beam - 5 * snow,
        "combined": 4 * column + 2 * beam - 5 * wind - 5 * snow,
        "hinges": 4 * beam - 5 * snow,
    }


def portal_frame_study():
    study = rb.Study.from_function(portal_frame, vectorized=True)
    for member in ("column", "beam"):
        study.add_design_var(member, 40, 400, start=170, scatter=rb.LogNormal(cov=0.1))
    study.add_random_param("wind", rb.Gumbel(mean=50, std=15))
    study.add_random_param("snow", rb.Gumbel(mean=40, std=10))
    mechanisms = ["sway", "span", "combined", "hinges"]
    with_modes(study, *mechanisms).add_system("collapse", fails_if=mechanisms, pf=0.001)
    return study


def gumbel(mean, std):
    scale = std * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def portal_frame_probabilities(column, beam):
    u, weights = normal_nodes(30)
    variance = np.log1p(0.1**2)
    factors = np.exp(np.sqrt(variance) * u - variance / 2)
    column, beam = column * factors[:, None, None], beam * factors[:, None]
    wind, snow = gumbel(50, 15), gumbel(40, 10)
    most_snow = np.minimum(2 * column + 2 * beam, 4 * beam) / 5
    shares = (np.arange(400) + 0.5) / 400
    depth = most_snow * shares
    most_wind = np.minimum(4 * column, 4 * column + 2 * beam - 5 * depth) / 5
    by_wind = (most_snow * snow.pdf(depth) * wind.sf(most_wind)).mean(axis=-1)
    return {"collapse": weights @ (snow.sf(most_snow[..., 0]) + by_wind) @ weights}


def two_ropes(a, b, load):
    return {"cost": a**2 + 1.2 * b**2, "first": a - load, "second": b - load}


def two_ropes_study():
    study = rb.Study.from_function(two_ropes, vectorized=True)
    study.add_design_var("a", 1, 10, start=6, scatter=rb.Normal(std=0.8))
    study.add_design_var("b", 1, 10, start=6, scatter=rb.Normal(std=0.5))
    study.add_random_param("load", rb.Normal(mean=4, std=0.4))
    with_modes(study, "first", "second")
    study.add_system("fall", fails_if=[["first", "second"]], pf=0.001)
    study.add_system("first_snaps", fails_if=["first"], pf=0.2)
    study.add_system("second_snaps", fails_if=["second"], pf=0.2)
    return study


def two_ropes_probabilities(a, b):
    u, weights = normal_nodes(60)
    first, second = stats.norm.cdf(4 + 0.4 * u, a, 0.8), stats.norm.cdf(4 + 0.4 * u, b, 0.5)
    return {
        "fall": weights @ (first * second),
        "first_snaps": weights @ first,
        "second_snaps": weights @ second,
    }


PROBLEMS = {
    "youn-choi-yield": SystemProblem(
        youn_choi_study,
        {"yield": 0.00135},
        youn_choi_probabilities,
        {"x1": 3.4349, "x2": 3.3882},
        6.82319,
    ),
    "portal-frame": SystemProblem(
        portal_frame_study,
        {"collapse": 0.001},
        portal_frame_probabilities,
        {"column": 172.58, "beam": 130.82},
        2772.29,
    ),
    "two-ropes": SystemProblem(
        two_ropes_study,
        {"fall": 0.001, "first_snaps": 0.2, "second_snaps": 0.2},
        two_ropes_probabilities,
        {"a": 4.7528, "b": 5.8508},
        63.6674,
    ),
}
