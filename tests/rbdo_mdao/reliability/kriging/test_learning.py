"""Estimation, the choice of runs and the audit, on planes, whose probability is Phi(-beta)."""

import numpy as np
import pytest
from scipy.special import gammainc, log_ndtr, ndtr, ndtri

from rbdo_mdao.budget import Budget
from rbdo_mdao.reliability.kriging.acquisition import first_runs, next_runs
from rbdo_mdao.reliability.kriging.audit import FULL_RUNS, LEAST_RUNS, audit, audit_size
from rbdo_mdao.reliability.kriging.estimation import estimate
from rbdo_mdao.reliability.kriging.events import FailureEvent, Scatter
from rbdo_mdao.reliability.kriging.surrogate import Bound, Surrogate
from rbdo_mdao.reliability.probability import hazard

pytestmark = pytest.mark.filterwarnings("error")
FIRST, SECOND = Bound(0, 1.0, 0.0), Bound(1, 1.0, 0.0)
ALONE = FailureEvent(((FIRST,),))


def trained(function, size, count, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, size))
    width = function(x).shape[1]
    surrogate = Surrogate(np.ones(size), width, [FIRST, SECOND][:width])
    surrogate.add(x, function(x))
    return surrogate, Scatter(np.arange(size), np.eye(size), np.copy, np.copy, lambda u, g: g), rng


@pytest.mark.parametrize(("size", "beta"), [(1, -1.0), (2, 3.0), (5, 5.6), (30, 4.0)])
def test_the_probability_of_a_plane(size, beta):
    surrogate, scatter, rng = trained(lambda x: beta - x[:, :1], size, size + 25)
    found = estimate(surrogate, scatter, rng, ALONE, accuracy=0.05)
    assert found.pf == pytest.approx(ndtr(-beta), rel=0.025)
    assert found.need(0.05) < 1


@pytest.mark.parametrize(
    ("cuts", "pf"),
    [(((FIRST,), (SECOND,)), 1 - ndtr(3) ** 2), (((FIRST, SECOND),), ndtr(-3) ** 2)],
    ids=["series", "parallel"],
)
def test_cut_sets(cuts, pf):
    surrogate, scatter, rng = trained(lambda x: (3 - x) * [1, 1e6], 2, 15)
    found = estimate(surrogate, scatter, rng, FailureEvent(cuts), accuracy=0.05)
    assert found.pf == pytest.approx(pf, rel=0.025)


@pytest.mark.parametrize("seed", range(3))
def test_neither_side_of_a_limit_is_lost_in_many_inputs(seed):
    surrogate, scatter, rng = trained(lambda x: 3 + x[:, :1] * [1, -1], 30, 45, seed)
    found = estimate(surrogate, scatter, rng, FailureEvent(((FIRST,), (SECOND,))))
    assert found.pf == pytest.approx(2 * ndtr(-3), rel=0.2)


def curved(x):
    return 3.5 - x[:, :1] + np.sin(x[:, 1:2])


def test_a_batch_is_spread_along_the_limit_and_cuts_the_error():
    surrogate, scatter, rng = trained(curved, 2, 9)
    before = estimate(surrogate, scatter, rng, ALONE)
    x = next_runs([before], scatter, 5, rng)
    assert len(np.unique(x, axis=0)) == 5
    assert np.median(np.abs(curved(x))) < 1
    surrogate.add(x, curved(x))
    assert estimate(surrogate, scatter, rng, ALONE, before).need(0.05) < before.need(0.05) / 3


def test_an_event_far_below_its_target_needs_no_runs():
    surrogate, scatter, rng = trained(curved, 2, 9)
    assert estimate(surrogate, scatter, rng, ALONE).need(0.05) > 1
    assert estimate(surrogate, scatter, rng, FailureEvent(ALONE.cuts, target=0.2)).need(0.05) < 1


@pytest.mark.parametrize(
    ("real", "passes"),
    [
        (lambda x: 3 - x[:, :1], True),
        (lambda x: 3.1 - x[:, :1], False),
        (lambda x: np.minimum(3 - x[:, :1], 20 * (3.2 + x[:, 1:2])), False),
        (lambda x: np.where(x[:, 2:] > 3.2, np.nan, 3 - x[:, :1]), False),
    ],
    ids=["the same", "shifted", "hidden mode", "undefined"],
)
def test_an_audit_passes_only_the_model_that_was_learned(real, passes):
    surrogate, scatter, rng = trained(lambda x: 3 - x[:, :1], 3, 15)
    found, count = (
        estimate(surrogate, scatter, rng, ALONE, accuracy=0.05),
        audit_size(100, FULL_RUNS, 3),
    )
    budget = Budget().share(count)
    (after,) = audit(
        surrogate,
        scatter,
        [found],
        0.05,
        count,
        budget,
        lambda x: (x, real(x), None),
        rng,
        lambda *plan: plan,
    )
    record, x = after.audited.record, surrogate.x[15:]
    assert after.audited.upheld == passes
    assert record.runs == len(surrogate) == 15 + count
    assert record.predicted == pytest.approx(3 - x[:, 0], abs=1e-4)
    assert record.real == pytest.approx(real(x)[:, 0], nan_ok=True)


def test_an_audit_adapts_to_the_runs_that_are_left():
    assert [audit_size(left, LEAST_RUNS, 0) for left in (6, 11, 18, 99)] == [6, 11, 9, FULL_RUNS]


@pytest.mark.parametrize("size", [1, 2, 7, 40])
def test_the_first_runs_fix_a_plane(size):
    u = first_runs(size, False, np.random.default_rng(0))
    assert len(np.unique(u, axis=0)) == max(8, size + 2)
    assert np.linalg.matrix_rank(u) == size


@pytest.mark.slow
def test_a_rare_event_in_many_skewed_inputs_is_found():
    """A sum of exponential variables has a gamma distribution."""
    scatter = Scatter(
        np.arange(100),
        np.eye(100),
        lambda u: -log_ndtr(-u),
        lambda x: -ndtri(np.exp(-x)),
        lambda u, g: g * hazard(u),
    )
    rng, surrogate = np.random.default_rng(0), Surrogate(np.ones(100), 1, [FIRST])
    x = scatter.to_x(rng.normal(size=(125, 100)))
    surrogate.add(x, x.sum(axis=1, keepdims=True) - 56)
    found = estimate(surrogate, scatter, rng, ALONE, accuracy=0.2)
    assert found.pf == pytest.approx(gammainc(100, 56), rel=0.1)


def test_a_margin_that_never_comes_to_zero_has_no_failures():
    surrogate, scatter, rng = trained(lambda x: 1 + x[:, :1] ** 2, 2, 15)
    assert estimate(surrogate, scatter, rng, ALONE, accuracy=0.05).interval[1] < 1e-9
