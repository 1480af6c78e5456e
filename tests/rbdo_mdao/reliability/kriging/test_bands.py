"""Bands under kriging. Every probability is a closed form, from the band's own and a plane's."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr

import rbdo_mdao as rb
from rbdo_mdao.budget import Budget
from rbdo_mdao.reliability.kriging.bands import follow_up, scan
from rbdo_mdao.reliability.kriging.events import FailureEvent, Scatter
from rbdo_mdao.reliability.kriging.proposal import Proposals
from rbdo_mdao.reliability.kriging.regression.warps import Band
from rbdo_mdao.reliability.kriging.surrogate import Bound, Outlier, Surrogate
from tests.support.band_problems import BANDS
from tests.support.kriging_problems import study_of
from tests.support.reliability_problems import standard

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def normals(size, correlation=0.0):
    factor = np.linalg.cholesky((1 - correlation) * np.eye(size) + correlation)
    inverse = np.linalg.inv(factor)
    return Scatter(
        np.arange(size),
        factor,
        lambda u: u @ factor.T,
        lambda x: x @ inverse.T,
        lambda u, g: g @ factor,
    )


@pytest.mark.parametrize("correlation", [0.0, 0.9])
@pytest.mark.parametrize("size", [1, 3, 25])
def test_a_scan_leaves_no_input_a_gap_and_builds_on_the_known_runs(size, correlation):
    scatter, rng = normals(size, correlation), np.random.default_rng(size)
    known = rng.normal(size=(30, size))
    u = scan(scatter, known, 4.0, 0.25, 99, rng)
    x = np.sort(scatter.to_x(np.vstack([known, u])), axis=0)
    gaps, in_core = np.diff(x, axis=0), np.maximum(-x[:-1], x[1:]) < 2.8
    assert gaps[in_core].max() < 0.25
    assert gaps.max() < 0.5
    assert min(-x[0].max(), x[-1].min()) > 3.99
    assert len(u) < len(scan(scatter, known[:0], 4.0, 0.25, 99, rng))
    assert not len(scan(scatter, np.vstack([known, u]), 4.0, 0.25, 99, rng))
    assert len(scan(scatter, known, 4.0, 0.25, 5, rng)) == 5


def followed(change, left=60, at=2.1):
    """What becomes of a run at which the second of five inputs is `at`."""
    budget = Budget(1 + left)

    def run(x):
        budget.spend(len(x))
        return x, (4 - 0.4 * x.sum(axis=1) - change(*x.T))[:, None], None

    surrogate, x = Surrogate(np.ones(5), 1, [Bound(0, 1.0, 0.0)]), np.array([[1, at, 0, -1, 0.5]])
    surrogate.add(*run(x))
    follow_up(
        surrogate,
        normals(5),
        Outlier(0, 0, 2.0),
        budget.share(left),
        run,
        np.random.default_rng(0),
    )
    assert len(surrogate) <= 1 + left
    return surrogate


@pytest.mark.parametrize("drop", [2.0, -2.0, np.nan])
@pytest.mark.parametrize(("low", "high"), [(2.05, 2.12), (1.9, 2.3), (2.0, 3.5), (1.8, np.inf)])
def test_the_edges_of_a_band_are_found(low, high, drop):
    surrogate = followed(lambda a, b, *rest: np.where((low < b) & (b < high), drop, 0))
    if np.isnan(drop) and high - low > 0.6:  # The process of the domain serves for a wide one.
        assert not surrogate.bands
        return
    (band,) = surrogate.bands
    assert band == pytest.approx((1, low, high), abs=0.01 * min(high - low, 0.6))
    assert len(surrogate) < 30
    assert not surrogate.has_other_jump


@pytest.mark.parametrize(
    ("change", "runs"),
    [(lambda a, b, *rest: 0.2 * b**2, 2), (lambda a, b, *rest: 2 / (1 + 30 * (b - 2.1) ** 2), 9)],
    ids=["a bend", "a peak"],
)
def test_a_smooth_change_is_no_band_and_costs_few_runs(change, runs):
    surrogate = followed(change)
    assert (surrogate.bands, surrogate.has_other_jump) == ((), False)
    assert len(surrogate) <= 1 + runs


def test_a_jump_that_cannot_be_placed_is_remembered():
    askew = followed(lambda a, b, *rest: 2.0 * (abs(a + b - 3.1) < 0.1))
    cut_short = followed(lambda a, b, *rest: 2.0 * (abs(b - 2.1) < 0.1), left=12)
    for surrogate in (askew, cut_short):
        assert (surrogate.bands, surrogate.has_other_jump) == ((), True)


@pytest.mark.parametrize("ends", [(2.0, 2.05), (-1.3, -1.0), (-0.1, 0.2)])
def test_the_density_of_an_estimate_meets_a_narrow_band_and_keeps_its_probability(ends):
    scatter, surrogate = normals(2, 0.6), Surrogate(np.ones(2), 1)
    surrogate.add_band(band := Band(1, *ends))
    density = Proposals(surrogate, scatter, FailureEvent(((Bound(0, 1.0, 0.0),),))).about([])
    u = density.place(np.random.default_rng(0).random((400_000, 2)))
    inside, weights = band.holds(scatter.to_x(u)), np.exp(density.log_weights(u))
    assert inside.mean() > 0.3
    assert np.mean(weights * inside) == pytest.approx(np.ptp(ndtr(ends)), rel=0.02)
    assert weights.mean() == pytest.approx(1, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "in a tail",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("wide", "one-sided", "lowers the load", "two in one input")
        ),
    ],
)
def test_a_band_is_measured(name):
    estimate = study_of(BANDS[name]).assess(method="kriging", budget=300)["g"]
    assert estimate.pf == pytest.approx(BANDS[name].pf, rel=0.06)
    assert not estimate.doubt


@pytest.mark.slow
def test_a_band_without_values_is_measured():
    pf = 1 - ndtr(3.5) * (1 - ndtr(2.7) + ndtr(2.4))
    problem = standard(3, lambda z, x, y: np.where(abs(z - 2.55) < 0.15, np.nan, 3.5 - x), pf)
    estimate = study_of(problem).assess(method="kriging", budget=300)["g"]
    assert estimate.pf == pytest.approx(pf, rel=0.06)


@pytest.mark.slow
def test_a_band_in_a_ratio_is_a_doubt():
    assert study_of(BANDS["in a ratio"]).assess(method="kriging", budget=300)["g"].doubt


def lock_in(scatter=None):
    """The load is 1.5 times as large in a band of the wind's speed."""

    def mast(size, load, wind):
        return {"g": size - load * np.where((wind > 2) & (wind < 2.3), 1.5, 1), "f": size - wind}

    study = rb.Study.from_function(mast, vectorized=True)
    study.add_design_var("size", 1, 30)
    study.add_random_param("load", rb.Normal(mean=10, std=1))
    if scatter:
        study.add_design_var("wind", -0.5, 0, scatter=scatter)
    else:
        study.add_random_param("wind", rb.Normal(mean=0, std=1))
    study.add_objective("f")
    study.add_constraint("g", lower=0, pf=1e-3)
    return study


def true_pf(size):
    inside = ndtr(2.3) - ndtr(2)
    return inside * ndtr(10 - size / 1.5) + (1 - inside) * ndtr(10 - size)


@pytest.mark.slow
def test_a_design_under_a_budget_allows_for_a_band():
    result = lock_in().optimize(budget=150)
    assert result.converged
    assert result.meets_targets
    assert true_pf(result.x["size"]) < 1e-3
    least = brentq(lambda size: true_pf(size) - 1e-3, 10, 30)
    assert result.objective == pytest.approx(least, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("budget", [70, 100])
def test_too_few_runs_to_measure_a_band_give_no_false_claim(budget, seed):
    result = lock_in().optimize(budget=budget, seed=seed)
    assert not result.meets_targets or true_pf(result.x["size"]) < 1.05e-3


@pytest.mark.slow
def test_a_band_that_the_design_moves_leaves_the_optimum_open():
    result = lock_in(rb.Normal(std=1)).optimize(budget=200)
    assert not result.converged
    assert result.meets_targets
