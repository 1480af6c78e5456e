"""Tolerances as design variables.

A stack of normal parts with costs c / std has a closed optimum by Lagrange's rule: each std is in
proportion to the cube root of its c, and together they use up the allowed variance.
"""

import numpy as np
import openmdao.api as om
import pytest
from scipy import stats
from scipy.special import ndtr

import rbdo_mdao as rb
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.live_model import LiveModel
from rbdo_mdao.evaluation.objective import Objective

PRICES, GAP, BETA = np.array([0.8, 0.1, 0.27]), 0.1, 3.0


def stack(prices=PRICES, system=False):
    study = rb.Study.from_function(lambda x: {"gap": GAP - x.sum(axis=-1)}, vectorized=True)
    study.add_random_param("x", rb.Normal(mean=np.zeros(len(prices)), std=0.02), units="mm")
    for i, price in enumerate(prices):
        study.add_tolerance(f"x[{i}]", 0.001, 0.1, cost=lambda std, price=price: price / std)
    if system:
        study.add_failure_mode("gap", lower=0)
        study.add_system("fit", beta=BETA)
    else:
        study.add_constraint("gap", lower=0, beta=BETA)
    return study


def best_std(prices=PRICES):
    return np.cbrt(prices) * GAP / BETA / np.linalg.norm(np.cbrt(prices))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "system"),
    [
        ({"method": "pma"}, False),
        ({"method": "ria"}, False),
        ({"method": "sorm"}, False),
        ({"method": "pma", "strategy": "single-loop"}, False),
        ({"budget": 200}, False),
        ({}, True),
    ],
)
def test_a_stack_reaches_its_closed_optimum(options, system):
    result = stack(system=system).optimize(**options)
    std = np.array(list(result.std.values()))
    assert result.converged
    assert not result.x
    assert result.objective == pytest.approx((PRICES / std).sum())
    assert result.objective == pytest.approx((PRICES / best_std()).sum(), rel=5e-3)
    assert ndtr(-GAP / np.linalg.norm(std)) <= 1.05 * ndtr(-BETA)


@pytest.mark.slow
def test_a_stack_of_thirty_parts():
    prices = np.linspace(0.05, 1, 30)
    result = stack(prices).optimize()
    assert result.converged
    assert result.meets_targets
    assert result.objective == pytest.approx((prices / best_std(prices)).sum(), rel=5e-3)


def test_the_record_has_each_tolerance_before_and_after(tmp_path):
    result = stack().optimize("pma", out=tmp_path / "run")
    shares = best_std() ** 2 / (GAP / BETA) ** 2
    for one, price, share in zip(result.allocation.values(), PRICES, shares, strict=True):
        assert (one.std_before, one.cost_before) == pytest.approx((0.02, price / 0.02))
        assert one.cost == pytest.approx(price / one.std)
        assert one.share == pytest.approx(share, abs=0.03)
    loaded = rb.load(tmp_path / "run")
    assert (loaded.std, loaded.allocation) == (result.std, result.allocation)
    assert "Chosen tolerance" in repr(result)
    assert "x[2] (mm)" in (tmp_path / "run" / "report.html").read_text("utf-8")
    with pytest.raises(rb.StudyError, match="tolerance"):
        stack(2 * PRICES).optimize("pma", resume=tmp_path / "run")


def margin_study(maximize=False):
    """x + 0.27 / std with x = 1 + 3 std is least at a std of 0.3."""
    sign = "-" * maximize
    study = rb.Study(lambda: om.ExecComp([f"f = {sign}x", "g = x - 1"]))
    study.add_design_var("x", 0.5, 9, start=4, scatter=rb.Normal(cov=0.05))
    study.add_tolerance("x", 0.01, 1, cost=lambda std: 0.27 / std)
    study.add_objective("f", maximize=maximize)
    study.add_constraint("g", lower=0, beta=3)
    return study


@pytest.mark.parametrize("maximize", [False, True])
def test_a_mean_and_its_tolerance_are_chosen_together(maximize):
    result = margin_study(maximize).optimize("pma", verify=False)
    assert (result.x["x"], result.std["x"]) == pytest.approx((1.9, 0.3), rel=2e-3)
    assert result.objective == pytest.approx(-2.8 if maximize else 2.8, rel=1e-5)


def test_a_sweep_chooses_the_tolerance_for_each_target():
    sweep = margin_study().sweep(ndtr([-2.0, -3.0]), "pma", verify=False)
    assert [r.std["x"] for r in sweep.results] == pytest.approx([0.135**0.5, 0.3], rel=2e-3)
    assert "std of x" in repr(sweep)


def test_an_assessment_has_the_declared_scatter_unless_it_is_given_another():
    study = margin_study()
    assert study.assess(method="ria")["g"].beta == pytest.approx(3 / 0.2)
    assert study.assess({"x": 2}, "ria")["g"].beta == pytest.approx(1 / 0.1)
    given = study.assess({"x": 2}, "ria", std={"x": 0.5})
    assert (given["g"].beta, given.std["x"]) == pytest.approx((2, 0.5))
    with pytest.raises(rb.StudyError, match="outside its bounds"):
        study.assess(std={"x": 2})
    with pytest.raises(rb.StudyError, match="no tolerance"):
        study.assess(std={"y": 0.1})


@pytest.mark.parametrize("rho", [0, 0.5])
@pytest.mark.parametrize(
    "law",
    [
        rb.LogNormal(mean=3, cov=0.2),
        rb.Uniform(lower=2, upper=4),
        rb.Normal(mean=3, std=0.5).truncated(lower=2.8),
        stats.gamma(9, scale=0.3),
    ],
    ids=["lognormal", "uniform", "truncated", "gamma"],
)
def test_rates_agree_with_differences_and_cost_no_run(law, rho):
    study = rb.Study.from_function(lambda a, b, c: {"f": a * b**2 + c, "g": a * b - c**2})
    study.add_design_var("a", 1, 9, start=2, scatter=rb.Weibull(std=0.3))
    study.add_random_param("c", rb.Gumbel(mean=1, std=0.1))
    study.add_random_param("b", law)
    study.correlate("a", "b", rho)
    study.correlate("a", "c", rho / 2)
    for name in "ba":
        study.add_tolerance(name, 0.1, 1, cost=lambda std: std**-1.5)
    study.add_objective("f")
    study.add_constraint("g", lower=0, pf=0.1)
    model, u, design = study._model, np.array([[0.5, -1.0, 1.5]]), np.array([2.5, 0.7, 0.4])
    live = LiveModel(model, Evaluator(model.backend), design, True)

    def values(at_design):
        objective = Objective(at_design).real(at_design.nominal(live.columns, False)[0])[0]
        return np.array([objective, at_design.outputs(u, (0,))[0, 0]])

    at_design, steps = live.at(design), 1e-5 * np.eye(3)
    assert at_design.transform.stated_std[[2, 0]] == pytest.approx([0.7, 0.4])
    expected = [(values(live.at(design + s)) - values(live.at(design - s))) / 2e-5 for s in steps]
    rates = [Objective(at_design).real_rates(np.ones(1)), at_design.design_rates(u, 0)[0]]
    assert np.transpose(rates) == pytest.approx(np.array(expected), rel=1e-4)
    at_design.limit_state(model.limits[0].sides[0], True).gradient(2 * u[0])
    points = live.evaluator.points
    at_design.design_rates(2 * u, 0)
    assert live.evaluator.points == points


@pytest.mark.parametrize(
    ("name", "bounds", "cost", "cause"),
    [
        ("b", (0.1, 1), lambda std: 1 / (std - 1), "raised ZeroDivisionError"),
        ("b", (0.1, 1), lambda std: np.log(0.5 - std), "is NaN"),
        ("b", (0.1, 1), lambda std: np.inf, "must be finite"),
        ("b", (0.1, 1), lambda std: None, "must be a number"),
        ("b", (0.1, 1), lambda std: [1, 2], "one number"),
        ("b", (0.1, 1), 3, "must be a function"),
        ("b", (0, 1), abs, "0 < lower < upper"),
        ("b", (2, 1), abs, "0 < lower < upper"),
        ("b", ([0.1, 0.2], 1), abs, "single numbers"),
        ("a", (0.1, 1), abs, "'a' has no scatter"),
        ("fixed", (0.1, 1), abs, "'fixed' has no scatter"),
        ("b", (0.1, 1), abs, "Nothing keeps the tolerances tight"),
    ],
)
def test_bad_tolerances_are_refused_before_the_model_runs(name, bounds, cost, cause):
    study = rb.Study.from_function(lambda a, b, fixed=1: pytest.fail("The model ran."))
    study.add_design_var("a", 0, 1)
    study.add_random_param("b", rb.Normal(mean=0, std=1))
    study.add_constraint("g", lower=0)

    def declare_and_run():
        study.add_tolerance(name, *bounds, cost=cost)
        study.optimize()

    with pytest.raises(rb.StudyError, match=cause):
        declare_and_run()
