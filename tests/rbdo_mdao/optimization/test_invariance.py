"""Units, starts, idle variables and constant limits change no answer. All are closed forms."""

import re

import numpy as np
import openmdao.api as om
import pytest
from scipy.special import ndtri

import rbdo_mdao as rb
from rbdo_mdao.errors import BudgetSpent
from rbdo_mdao.optimization.surrogate.sizing import Sizing
from tests.support.invariance_problems import BUDGET, Disguise, run

BETA = -ndtri(1e-3)


def assert_solved(result, objective, rel=0.01):
    assert (result.converged, result.meets_targets) == (True, True), result.verdict
    assert result.objective == pytest.approx(objective, rel=rel)


# These once ended on a false claim, or crept.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "budget"),
    [
        *((n, None) for n in (8, 21, 56, 59, 83, 209, 251)),
        *((n, BUDGET) for n in (21, 22, 35, 126, 239)),
    ],
)
def test_a_problem_in_disguise_is_solved(number, budget):
    assert run(number, budget)[0] == "solved"


@pytest.mark.slow
@pytest.mark.parametrize(("number", "seed"), [(287, 0), (287, 4), (385, 1)])
def test_a_surrogate_s_error_does_not_hide_a_small_start(number, seed):
    """The limit spans 13 decades, and a variable has to grow from 0.01 to 2,000."""
    disguise = Disguise(number)
    assert disguise.judge(disguise.study().optimize(budget=BUDGET, seed=seed)) == "solved"


def test_an_optimum_whose_sizes_no_run_has_tried_is_not_converged(monkeypatch):
    def no_runs_left(*_):
        raise BudgetSpent

    monkeypatch.setattr(Sizing, "_probe", no_runs_left)
    study = rb.Study.from_function(lambda t, A, P: {"f": 1000 * t + A, "g": 1000 * t + 4 * A - P})
    study.add_design_var("t", 2, 30, start=20)
    study.add_design_var("A", 1e-6, 2000, start=1e-6)
    study.add_random_param("P", rb.Normal(mean=1e4, std=1e3))
    study.add_objective("f")
    study.add_constraint("g", lower=0, pf=1e-3)
    result = study.optimize(budget=50)
    assert result.x["A"] < 1000
    assert not result.converged


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, BUDGET])
def test_a_part_of_the_benchmark_of_invariance(budget):
    verdicts = [run(number, budget)[0] for number in range(28)]
    assert set(verdicts) <= {"solved", "unsolved"}
    assert verdicts.count("unsolved") <= 1


@pytest.mark.slow
@pytest.mark.parametrize("call", [{}, {"budget": 80}, {"method": "pma"}], ids=str)
@pytest.mark.parametrize("least", [1e-9, 0.01])
def test_a_variable_leaves_a_small_lower_bound(least, call):
    """A linear program, 1000 t + 4 A >= 1e4 + 1e3 beta, whose optimum has A at its upper bound."""
    study = rb.Study.from_function(
        lambda t, A, P: {"mass": 1000 * t + A, "stress": P / (1000 * t + 4 * A)}, vectorized=True
    )
    study.add_design_var("t", 2, 30, start=20)
    study.add_design_var("A", least, 2000, start=least)
    study.add_random_param("P", rb.Normal(mean=2.5e6, std=2.5e5))
    study.add_objective("mass")
    study.add_constraint("stress", upper=250, pf=1e-3)
    result = study.optimize(**call)
    assert result.converged
    assert result.objective == pytest.approx(4000 + 1000 * BETA, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("scaling", [{"ref": 1000}, {}], ids=str)
def test_an_unbounded_variable_leaves_zero_under_a_budget(scaling):
    problem = om.Problem(reports=False)
    bowl = om.ExecComp(
        ["f = (a/1000 - 3)**2 + (b + 4)**2", "g = a/1000 + b + P"], a=0.0, b=0.0, P=0.0
    )
    problem.model.add_subsystem("bowl", bowl, promotes=["*"])
    problem.model.add_design_var("a", **scaling)
    problem.model.add_design_var("b", lower=-10, upper=10)
    problem.model.add_objective("f")
    problem.model.add_constraint("g", lower=0)
    study = rb.Study.from_problem(problem)
    study.set_scatter("P", rb.Normal(std=0.3))
    study.set_target("g", pf=1e-3)
    assert_solved(study.optimize(budget=100), (1 + 0.3 * BETA) ** 2 / 2)


@pytest.mark.slow
@pytest.mark.parametrize("as_margin", [False, True])
def test_a_target_that_is_decades_away_is_not_out_of_reach(as_margin):
    def model(cooling, C):
        return {"power": cooling, "life": C * np.exp(9000 / (900 - cooling)) - 1e4 * as_margin}

    study = rb.Study.from_function(model)
    study.add_design_var("cooling", 50, 680, start=120)
    study.add_random_param("C", rb.LogNormal(mean=1e-9, cov=0.5))
    study.add_objective("power")
    study.add_constraint("life", lower=0 if as_margin else 1e4, pf=0.01)
    weakest = 1e-9 / np.sqrt(1.25) * np.exp(ndtri(0.01) * np.sqrt(np.log(1.25)))
    assert_solved(study.optimize(budget=80), 900 - 9000 / np.log(1e4 / weakest))


@pytest.mark.slow
def test_a_constant_element_of_a_limit_is_met_under_a_budget():
    study = rb.Study.from_function(
        lambda root, tip, P: {"mass": root + tip, "stress": np.array([P / root, P / 2 / tip, 0])},
        outputs={"mass": 1, "stress": 3},
    )
    for name in ("root", "tip"):
        study.add_design_var(name, 1, 20, start=8)
    study.add_random_param("P", rb.Normal(mean=1000, std=100))
    study.add_objective("mass")
    study.add_constraint("stress", upper=250, pf=1e-3)
    assert_solved(study.optimize(budget=100), 1.5 * (1000 + 100 * BETA) / 250)


def beam():
    """For a yield of 99.9%, h = 3 w and 9 w^3 = 6 (1e6 + 1e5 beta) / 250."""
    study = rb.Study.from_function(
        lambda w, h, M: {"area": w * h, "stress": 6 * M / (w * h**2), "slenderness": h / w},
        vectorized=True,
    )
    study.add_design_var("w", 5, 50, start=30)
    study.add_design_var("h", 5, 100, start=50)
    study.add_random_param("M", rb.Normal(mean=1e6, std=1e5))
    study.add_objective("area")
    study.add_constraint("stress", upper=250)
    study.add_constraint("slenderness", upper=3)
    study.add_system("yield", pf=1e-3)
    return study


BEAM = 3 * (6 * (1e6 + 1e5 * BETA) / 250 / 9) ** (2 / 3)


@pytest.mark.slow
def test_a_yield_with_a_limit_that_has_no_scatter_converges_under_a_budget():
    assert_solved(beam().optimize(budget=60), BEAM)


@pytest.mark.slow
def test_stock_sizes_find_a_band_under_a_budget():
    """Of all 169 pairs, by the closed form of each side of the band, this is the best."""
    e12 = [1, 1.2, 1.5, 1.8, 2.2, 2.7, 3.3, 3.9, 4.7, 5.6, 6.8, 8.2, 10]
    study = rb.Study.from_function(lambda a, b: {"current": 5 / (a + b), "volts": 5 * b / (a + b)})
    for name in "ab":
        study.add_design_var(name, choices=e12, scatter=rb.Normal(cov=0.01))
    study.add_objective("current")
    study.add_constraint("volts", lower=1.42, upper=1.60, pf=1e-3)
    assert_solved(study.optimize(budget=100), 5 / (2.7 + 1.2), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [12, 20, 32])
def test_the_fields_the_table_and_the_verdict_agree(budget):
    def wing(a, b, c, t, q):
        lift = 0.1 * np.sqrt(a * b) + 0.2 * np.tanh(c * a / 10)
        mass = t + 0.05 * (a - 3) ** 2 + 0.05 * (b - c) ** 2
        return {"mass": mass, "CL": lift, "stress": q * (1 + 0.02 * a * b) / t}

    study = rb.Study.from_function(wing)
    for name in "abc":
        study.add_design_var(name, 0.5, 10, start=4)
    study.add_design_var("t", 0.5, 4, start=2)
    study.add_random_param("q", rb.LogNormal(mean=1, cov=0.1))
    study.add_objective("mass")
    study.add_constraint("CL", equals=0.5)
    study.add_constraint("stress", upper=1, pf=1e-3)
    result = study.optimize(budget=budget, seed=1)
    assert result.feasible or not result.meets_targets
    assert ("Every target is met" in result.verdict) == bool(result.meets_targets)
    assert ("VIOLATED" in str(result)) == (result.constraints["CL"].met is False)


@pytest.mark.slow
def test_a_limit_that_is_broken_at_the_means_is_not_called_active():
    study = rb.Study.from_function(lambda A, P: {"mass": A, "stress": P / A}, vectorized=True)
    study.add_design_var("A", 1, 3)
    study.add_random_param("P", rb.Normal(mean=1000, std=100))
    study.add_objective("mass")
    study.add_constraint("stress", upper=250, pf=1e-3)
    for result in (study.optimize(), study.optimize(budget=60)):
        assert result.out_of_reach
        assert "VIOLATED" in str(result)
        assert not result.more_points


def advised(record):
    (total,) = set(re.findall(r"budget of about\s([\d,]+\d)", str(record)))
    return int(total.replace(",", ""))


@pytest.mark.slow
@pytest.mark.parametrize("budget", [12, 22])
def test_the_advised_budget_is_enough(budget):
    assert_solved(beam().optimize(budget=advised(beam().optimize(budget=budget))), BEAM)


@pytest.mark.slow
def test_each_part_of_a_sweep_advises_a_total_that_is_enough_for_all():
    short = beam().sweep([0.01, 0.001], budget=16)
    total = advised(short)
    assert all(16 < advised(part) <= total for part in short.results)
    assert all(part.converged for part in beam().sweep([0.01, 0.001], budget=total).results)


@pytest.mark.slow
def test_no_budget_is_advised_where_kriging_cannot_serve():
    study = rb.Study.from_function(lambda A, P: {"mass": A, "excess": max(P / A - 240, 0)})
    study.add_design_var("A", 1, 20, start=6)
    study.add_random_param("P", rb.Normal(mean=1000, std=100))
    study.add_objective("mass")
    study.add_constraint("excess", upper=10, pf=1e-3)
    result = study.optimize("kriging", budget=200)
    assert not result.more_points
    assert "budget of about" not in result.verdict
