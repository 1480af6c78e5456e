"""`assess` by expansions. Expected values are closed forms, or those of the shared problem sets."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import rbdo_mdao as rb
from rbdo_mdao.assessment.expansions.estimates import METHOD
from rbdo_mdao.assessment.expansions.expansion import Coordinates, Expansion, Union
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.live_model import LiveModel
from tests.support.band_problems import BANDS
from tests.support.large_problems import beam
from tests.support.reliability_problems import PUBLIC, SHAPES


def beside_a_plane(g, size):
    """A lone limit goes to the sampler, so `g` gets a harmless neighbour."""
    study = rb.Study.from_function(lambda x, y: {"g": g(*x.T), "h": 3 - y}, vectorized=True)
    study.add_random_param("x", rb.Normal(mean=[0.0] * size, std=1))
    study.add_random_param("y", rb.Normal(mean=0, std=1))
    study.add_constraint("g", lower=0)
    study.add_constraint("h", lower=0)
    return study


def test_the_gradients_of_a_fitted_expansion_are_those_of_its_margins():
    model, rng = beam(3, 0.05).study()._model, np.random.default_rng(0)
    at_design = LiveModel(model, Evaluator(model.backend), model.start, False).at(model.start)
    coordinates, (side,) = Coordinates(at_design), model.limits[0].sides
    u, slopes, tilt, bend, ridge, at = rng.normal(size=(6, at_design.dimension))
    slopes = slopes / coordinates.std
    fit = {"offset": 3.0, "tilt": tilt / 9, "bend": bend / 9, "ridges": ((-0.05, ridge),)}
    rates = 0 * at_design.design
    union = Union(coordinates, [Expansion(side, side, u, slopes, rates, 9.0, 2.0, **fit)])
    (margin,), (gradient,) = union.planes(at[None])
    steps = 1e-5 * np.eye(at_design.dimension)
    above, below = (union.margins(coordinates.of(at + sign * steps), 0) for sign in (1, -1))
    assert margin == pytest.approx(union.margins(coordinates.of(at), 0))
    assert gradient == pytest.approx((above - below) / 2e-5, abs=1e-6)


@pytest.mark.slow
def test_the_intervals_of_skewed_and_correlated_inputs_hold_the_truth():
    covs, rho, bounds = np.array([0.3, 0.1, 0.05]), 0.5, np.array([2.0, 2.5, 3.0])
    study = rb.Study.from_function(
        lambda a, b, c: {"g": np.outer(a * b / c**2, np.ones(3))}, outputs={"g": 3}, vectorized=True
    )
    for name, cov in zip("abc", covs, strict=True):
        study.add_random_param(name, rb.LogNormal(mean=1, cov=cov))
    study.correlate("a", "b", rho)
    study.add_constraint("g", upper=bounds)
    variances = np.log1p(covs**2)
    spread = np.sqrt(variances @ [1, 1, 4] + 2 * np.log1p(rho * covs[0] * covs[1]))
    true = stats.norm.sf(np.log(bounds), variances @ [-0.5, -0.5, 1], spread)
    held = []
    for seed in range(10):
        found = study.assess(seed=seed)
        for place, pf in enumerate(true):
            estimate = found[f"g[{place}]"]
            assert (estimate.method, estimate.pf) == (METHOD, pytest.approx(pf, rel=0.06))
            held.append(estimate.interval[0] <= pf <= estimate.interval[1])
        assert found.calls.values < 1000
    assert np.mean(held) >= 0.85


def test_both_sides_of_a_band_and_any_failure_are_measured():
    study = beside_a_plane(lambda a, b: a + b, 2)
    study.add_constraint("g", lower=-4, upper=3.5, alias="band")
    found = study.assess()
    sides = ndtr(-np.array([4, 3.5]) / np.sqrt(2))
    assert list(found["band"].sides.values()) == pytest.approx(sides, rel=0.03)
    safe = (0.5 - sides[1]) * ndtr(3)
    assert found.any_failure.pf == pytest.approx(1 - safe, rel=0.01)


@pytest.mark.parametrize(
    "name",
    [
        *("RP31", "RP75", "circle", "slab", "squared band", "parallel of 3"),
        *("series, unlike scales", "two narrow corners", "step", "in a ratio", "peak"),
    ],
)
def test_a_limit_that_misleads_an_expansion_is_still_measured_rightly(name):
    problem = (PUBLIC | SHAPES | BANDS)[name]
    found = beside_a_plane(problem.g, len(problem.variables)).assess()
    assert found["g"].pf == pytest.approx(problem.pf, rel=0.1)
    assert found["h"].pf == pytest.approx(ndtr(-3), rel=0.02)


def test_only_the_limit_that_fails_a_check_is_sampled_alone():
    found = beside_a_plane(lambda a: np.abs(a - 3.2) - 0.2, 1).assess()
    assert found["g"].method != METHOD == found["h"].method
    _, alone = found.route
    assert alone.what == "sampling g alone"
    assert "safe again beyond its limit" in alone.why
    assert sum(step.points for step in found.route) == found.calls.values


@pytest.mark.parametrize("seed", [11, 13, 15])
def test_a_ring_of_design_points_is_sampled(seed):
    """The union of its tangents put these at 1.5 to 2.5 times the closed form."""
    problem = (PUBLIC | SHAPES)["circle"]
    found = beside_a_plane(problem.g, 2).assess(seed=seed)
    assert found["g"].pf == pytest.approx(problem.pf, rel=0.1)
