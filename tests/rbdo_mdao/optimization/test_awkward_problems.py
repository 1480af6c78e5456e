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
@pytest.mark.slow
def test_the_nearest_design_is_the_most_reliable_one(method):
    # The worst margin at the target falls as x grows, and yet so does the probability.
    result = against_a_load(lambda x, s: x * s - 3, (0.1, 20), 15, load=(3, 1.5)).optimize(method)
    assert result.out_of_reach
    assert result.constraints["g"].verified.pf == pytest.approx(ndtr((3 / 20 - 3) / 1.5), rel=0.05)


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_limit_that_bounded_scatter_cannot_reach_holds_nothing_back():
    study = rb.Study.from_function(function_of(PROBLEMS["youn-choi"]), vectorized=True)
    for name in ("x1", "x2"):
        study.add_design_var(name, 0.1, 10, start=5, scatter=rb.Uniform(std=0.6))
    study.add_objective("f")
    for name in ("g0", "g1", "g2"):
        study.add_constraint(name, lower=0, beta=3)
    result = study.optimize()
    assert result.converged and result.meets_targets
    assert result.constraints["g2"].verified.pf < 1e-9
    # The optimum that release 0.2.0 found by a surrogate.
    assert result.objective == pytest.approx(7.375, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("lower", [-10, 0])
@pytest.mark.parametrize("method", ["pma", "auto"])
def test_a_deterministic_optimum_at_zero_does_not_shrink_the_scale(method, lower):
    study = against_a_load(np.subtract, (lower, 10), 5, load=(0, 1))
    result = study.optimize(method, verify=False)
    assert result.converged
    # `auto` aims 1.5% to 8% below the target, so that its interval can show the target to be met.
    least, most = {"pma": (0.00999, 0.01001), "auto": (0.0092, 0.0099)}[method]
    assert least < ndtr(-result.x["x"]) < most


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize("start", [(1, 0), (0, 0)], ids=["towards a saddle", "on it"])
def test_a_symmetric_start_does_not_end_on_a_saddle(start, gradient):
    def slopes(a, b):
        return {"a": 2 * a, "b": 4 * b * (b**2 - 1)}

    study = rb.Study.from_function(
        lambda a, b: 1 + a**2 + (b**2 - 1) ** 2, gradient=slopes if gradient else None
    )
    study.add_design_var("a", -2, 2, start=start[0])
    study.add_design_var("b", -2, 2, start=start[1])
    study.add_objective("f")
    result = study.optimize()
    assert result.converged
    assert result.objective == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("method", ["pma", "auto"])
def test_a_start_that_meets_the_target_is_never_given_up_for_a_worse_design(method):
    # At the means x may go down to 0.06, but below 1 the load acts tenfold. From there the limit
    # is met again only beyond 0.06 + 10 * BETA * 0.02 = 0.53, and the objective prefers 1.5.
    def model(x, s):
        cost = np.minimum(x, 0.3 + (x - 1.5) ** 2)
        return {"f": cost, "g": x - 0.06 - s * np.interp(x, [0.9, 1], [10, 1])}

    study = rb.Study.from_function(model, vectorized=True)
    study.add_design_var("x", 0, 2, start=1.7)
    study.add_random_param("s", rb.Normal(mean=0, std=0.02))
    study.add_objective("f")
    study.add_constraint("g", lower=0, pf=0.01)
    assert study.optimize(method, verify=False).objective == pytest.approx(0.3, abs=1e-4)


@pytest.mark.parametrize("aggregate", [np.min, None], ids=["least margin", "array"])
def test_a_kink_beside_an_equality(aggregate):
    # Each member must be at least 1, 2 and 3, and the first two must differ by 4: (1, 5, 3).
    def model(sizes):
        margins = sizes - [1, 2, 3]
        return {
            "f": sizes.sum(),
            "g": margins.min() if aggregate else margins,
            "step": sizes[1] - sizes[0],
        }

    study = rb.Study.from_function(model, outputs={"f": 1, "g": 1 if aggregate else 3, "step": 1})
    study.add_design_var("sizes", np.full(3, 0.1), np.full(3, 30.0))
    study.add_objective("f")
    study.add_constraint("g", lower=0)
    study.add_constraint("step", equals=4)
    result = study.optimize()
    assert result.converged and result.meets_targets
    np.testing.assert_allclose(result.x["sizes"], [1, 5, 3], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("power", [4, 1], ids=["both serve", "one is spared"])
def test_modes_that_must_fail_together_in_one_output(power):
    def model(a, b):
        return {"f": (a - 4) ** power + 1.2 * (b - 4) ** power, "g": np.maximum(a, b) - 4}

    def cost_with(b):  # of the two ropes, when a is just strong enough
        return model(4 - 0.5 * ndtri(1e-4 / ndtr((4 - b) / 0.5)), b)["f"]

    study = rb.Study.from_function(model, vectorized=True)
    study.add_design_var("a", 4.2, 10, start=7, scatter=rb.Normal(std=0.5))
    study.add_design_var("b", 4.2, 10, start=6, scatter=rb.Normal(std=0.5))
    study.add_objective("f")
    study.add_constraint("g", lower=0, pf=1e-4)
    result = study.optimize(verify=False)
    costs = cost_with(np.linspace(4.2, 5.7, 1000))
    assert result.converged
    assert result.objective == pytest.approx(costs.min(), rel=0.01)
