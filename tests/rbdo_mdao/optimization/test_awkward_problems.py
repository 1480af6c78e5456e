"""Problems on which an optimizer is apt to claim too much. Expected values are closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb
from tests.support.rbdo_problems import PROBLEMS, function_of

BETA = -ndtri(0.01)


def against_a_load(margin, bounds, start, std=None, load=(4, 0.8), name="x", sign=1):
    """Minimize x, with `margin(x, s)` below zero at most 1% of the time."""

    def model(s, **design):
        return {"f": sign * design[name], "g": margin(design[name], s)}

    study = rb.Study.from_function(model, vectorized=True)
    study.add_design_var(name, *bounds, start=start, scatter=std and rb.Normal(std=std))
    study.add_random_param("s", rb.Normal(mean=load[0], std=load[1]))
    study.add_objective("f")
    study.add_constraint("g", lower=0, pf=0.01)
    return study


@pytest.mark.parametrize("upper", [1e6, 1e9, 1e20])
def test_a_bound_that_stands_for_none_changes_nothing(upper):
    result = against_a_load(np.subtract, (0, upper), 10, 0.6).optimize("pma", verify=False)
    assert result.x["x"] == pytest.approx(4 + BETA)


@pytest.mark.parametrize("method", ["ria", "pma", "fs-mcs"])
def test_a_scatter_far_below_the_range_still_counts(method):
    study = against_a_load(np.subtract, (0, 1000), 100, 0.6e-6, load=(4, 0.8e-6))
    assert study.optimize(method, verify=False).x["x"] - 4 == pytest.approx(1e-6 * BETA, rel=0.02)


def test_a_steep_limit_state():
    study = against_a_load(lambda x, s: np.exp(5 * (x - s)) - 1, (0, 20), 0, 0.6)
    assert study.optimize("pma", verify=False).x["x"] == pytest.approx(4 + BETA, rel=1e-4)


@pytest.mark.parametrize("method", ["ria", "pma", "fs-mcs", "auto"])
def test_the_nearest_design_is_the_most_reliable_one(method):
    # The worst margin at the target falls as x grows, and yet so does the probability.
    result = against_a_load(lambda x, s: x * s - 3, (0.1, 20), 15, load=(3, 1.5)).optimize(method)
    assert result.out_of_reach
    assert result.constraints["g"].verified.pf == pytest.approx(ndtr((3 / 20 - 3) / 1.5), rel=0.05)


@pytest.mark.parametrize("method", ["pma", "fs-mcs"])
def test_a_feasible_design_beyond_a_dip_in_the_margin(method):
    def margin(x, s):
        return x * s + 0.05 * x**2 - 3

    result = against_a_load(margin, (0.1, 20), 4, load=(3, 1.5)).optimize(method, verify=False)
    assert result.x["x"] == pytest.approx(brentq(margin, 5, 20, (3 - 1.5 * BETA,)), rel=0.01)


def test_a_start_without_any_slope():
    study = against_a_load(lambda x, s: np.maximum(x, 1) ** 2 - s, (0, 10), 0)
    assert study.optimize("pma", verify=False).x["x"] == pytest.approx(np.sqrt(4 + 0.8 * BETA))


def test_an_objective_without_a_floor_is_an_error():
    with pytest.raises(rb.ReliabilityError, match="without end as 'x'"):
        against_a_load(np.subtract, (0, None), 10, 0.6, sign=-1).optimize()


@pytest.mark.parametrize("name", ["values", "margins", "design", "scaled", "objective"])
def test_a_variable_may_have_any_name(name):
    study = against_a_load(np.subtract, (0, 20), 10, 0.6, name=name)
    assert study.optimize("pma", verify=False).x[name] == pytest.approx(4 + BETA)


def test_a_limit_that_bounded_scatter_cannot_reach_holds_nothing_back():
    study = rb.Study.from_function(function_of(PROBLEMS["youn-choi"]), vectorized=True)
    for name in ("x1", "x2"):
        study.add_design_var(name, 0.1, 10, start=5, scatter=rb.Uniform(std=0.6))
    study.add_objective("f")
    for name in ("g0", "g1", "g2"):
        study.add_constraint(name, lower=0, beta=3)
    result = study.optimize()
    assert result.converged and result.meets_targets
    assert result.constraints["g2"].verified.pf == 0
