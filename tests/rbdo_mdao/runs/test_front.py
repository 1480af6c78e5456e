"""Fronts, against brute force on a grid and against closed forms."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy.special import ndtri

import rbdo_mdao as rb
from rbdo_mdao.cli import main
from rbdo_mdao.optimization.front import undominated
from tests.support.review_problems import TRADE_OFFS, magnet, off_front, spacings, tolerance_factor

BETA = -ndtri(0.01)


@cache
def exact(name):
    return TRADE_OFFS[name].brute_force(900)


def line(model=None, **objective):
    """x + y is to stay above 4, so the front is the line on which it is 4 + BETA / 2."""
    model = model or (lambda x, y: {"first": x, "second": y, "sum": x + y})
    study = rb.Study.from_function(model, vectorized=True)
    study.add_design_var("x", 1, 9, start=5, scatter=rb.Normal(std=0.3))
    study.add_design_var("y", 1, 9, start=5, scatter=rb.Normal(std=0.4))
    study.add_objective("first", **objective)
    study.add_constraint("sum", lower=4, pf=0.01)
    return study


def assert_on_the_line(front, points):
    x = np.linspace(1, 3 + BETA / 2, points)
    assert [result.x["x"] for result in front.results] == approx(x, abs=0.02)
    assert [result.x["y"] for result in front.results] == approx(x[::-1], abs=0.02)
    assert all(result.converged and result.meets_targets for result in front.results)


@pytest.mark.parametrize("name", ["youn-choi", "constr", "concave"])
def test_eight_even_designs_lie_on_the_true_front_for_the_cost_of_four(name):
    study = TRADE_OFFS[name].study()
    front = study.pareto("second")
    assert len(front.results) == 8 and not front.rejected
    assert all(result.converged and result.meets_targets for result in front.results)
    assert max(off_front(front, exact(name))) < 0.01
    assert spacings(front).max() < 1.5 * spacings(front).min()
    one = study.optimize()
    assert front.calls.values <= 4 * (one.calls + one.verification_calls).values
    assert front.calls.values == sum(step.points for step in front.route)
    assert "second" not in one.outputs


def test_a_gap_gets_no_design_and_does_not_hide_the_far_end():
    front = TRADE_OFFS["gapped"].study().pareto("second")
    assert len(front.results) == 8
    assert max(off_front(front, exact("gapped"))) < 0.01


def test_a_budget_is_shared_with_one_surrogate():
    front = line().pareto("second", 4, budget=200)
    assert_on_the_line(front, 4)
    assert front.calls.values <= 200 and not front.deterministic


@pytest.mark.parametrize("budget", [3, 30])
def test_a_budget_that_is_too_small_says_so(budget):
    front = line().pareto("second", budget=budget)
    assert front.calls.values <= budget and front.more_points
    assert all(result.meets_targets for result in front.results)
    assert "budget" in front.verdict


def test_either_figure_may_be_maximized():
    study = line(lambda x, y: {"first": -x, "second": -y, "sum": x + y}, maximize=True)
    front = study.pareto("second", 3, maximize=True)
    assert_on_the_line(front, 3)
    assert front.values == approx([-result.x["y"] for result in front.results])
    assert [result.objective for result in front.results] == [-r.x["x"] for r in front.results]


def test_a_robust_objective_is_its_statistic_at_every_design():
    study = line(lambda x, y: {"first": x**2, "second": y, "sum": x + y}, statistic=rb.Mean())
    front = study.pareto("second", 4)
    assert len(front.results) == 4
    for result in front.results:
        assert result.objective == approx(result.x["x"] ** 2 + 0.09)
        assert sum(result.x.values()) == approx(4 + BETA / 2, abs=0.02)


def test_a_steep_front_of_a_mean_is_even_and_takes_no_input_for_idle():
    """On the steep arm the output stands for its mean, and the other figure is minimized."""

    def model(x, y, a, b):
        return {"first": 1000 / x + (y - 1) ** 2 + a**2, "second": x + (y - 1) ** 2, "g": x + b}

    study = rb.Study.from_function(model, vectorized=True)
    study.add_design_var("x", 0.1, 9)
    study.add_design_var("y", -3, 3)
    for name in "ab":
        study.add_random_param(name, rb.Normal(mean=0, std=0.3))
    study.add_objective("first", statistic=rb.Mean())
    study.add_constraint("g", lower=0, pf=0.01)
    front = study.pareto("second", 6)
    means = [1000 / value + 0.09 for value in front.values]
    assert [result.objective for result in front.results] == approx(means, rel=1e-5)
    assert front.values[-1] == approx(0.3 * BETA, rel=0.01)
    assert np.ptp(spacings(front)) < 0.03
    assert [result.warnings for result in front.results] == [()] * 6


def test_a_confidence_holds_along_a_front():
    fit = rb.fit_distribution([1.262, 1.257, 1.273, 1.262, 1.249, 1.267, 1.286, 1.279])
    front = magnet(fit.distribution, 0.9).pareto("force", 3, maximize=True)
    limit = fit.mean - tolerance_factor(8, 1e-3, 0.9) * fit.std
    assert front.results[0].x["A"] == approx(6 / limit, rel=0.002)
    assert [result.meets_targets for result in front.results] == [True] * 3


def test_stock_sizes_give_only_the_designs_that_there_are():
    study = rb.Study.from_function(lambda t, q: {"mass": t, "sag": q / t}, vectorized=True)
    study.add_design_var("t", choices=[1, 2, 3, 4])
    study.add_random_param("q", rb.Normal(mean=10, std=1))
    study.add_objective("mass")
    study.add_constraint("sag", upper=7, pf=0.01)
    front = study.pareto("sag")
    assert [result.x["t"] for result in front.results] == [2, 3, 4]
    assert "No more than 3" in front.verdict


@pytest.mark.slow
def test_of_stock_sizes_that_tie_in_one_figure_the_best_in_the_other_stay():
    """The product is to exceed 9 + BETA."""
    study = rb.Study.from_function(
        lambda x, y, q: {"f": x, "s": y, "g": x * y - q}, vectorized=True
    )
    for name in "xy":
        study.add_design_var(name, 1, 8, integer=True)
    study.add_random_param("q", rb.Normal(mean=9, std=1))
    study.add_objective("f")
    study.add_constraint("g", lower=0, pf=0.01)
    designs = [tuple(result.x.values()) for result in study.pareto("s", 4).results]
    assert designs == [(2, 6), (3, 4), (4, 3), (6, 2)]


def test_a_band_that_the_first_scan_finds_counts_at_every_design():
    """The band holds 0.5% of a normal input, whatever the design."""

    def model(x, y, a, b):
        banded = np.where(np.abs(a - 1.94) < 0.0413, -1, 9 + b)
        return {"first": x, "second": y, "band": banded, "g": x + y + b, "h": x + y - b}

    study = rb.Study.from_function(model, vectorized=True)
    for name in "xy":
        study.add_design_var(name, 0.5, 9)
    for name in "ab":
        study.add_random_param(name, rb.Normal(mean=0, std=1))
    study.add_objective("first")
    for name in ("band", "g", "h"):
        study.add_constraint(name, lower=0, pf=0.01)
    found = [one.constraints["band"].verified.pf for one in study.pareto("second", 3).results]
    assert found == approx([0.005] * 3, rel=0.2)


def test_a_first_order_design_that_is_not_shown_to_be_met_steps_back():
    assert_on_the_line(line().pareto("second", 3, "pma"), 3)


def test_a_second_output_without_a_value_is_named():
    study = line(lambda x, y: {"first": x, "second": np.where(x < 2, np.nan, y), "sum": x + y})
    with pytest.raises(rb.ReliabilityError, match=r"'second'.* no value at x = 1"):
        study.pareto("second")


def test_outputs_that_agree_give_one_design():
    front = line(lambda x, y: {"first": x, "second": 2 * x, "sum": x + y}).pareto("second")
    assert [result.x["x"] for result in front.results] == [approx(1)]
    assert "No trade-off" in front.verdict


def test_a_design_that_misses_its_target_is_not_on_the_front():
    study = line()
    study.add_constraint("first", upper=1.2, pf=0.01, alias="out of reach")
    front = study.pareto("second")
    assert not front.results and front.rejected[0].meets_targets is False
    assert "No design was found" in front.verdict
    with pytest.raises(rb.StudyError, match="no design"):
        rb.plot_front(front)


def test_dominated_figures_are_dropped():
    rng = np.random.default_rng(0)
    for figures in rng.integers(1, 9, (50, 12, 2)).astype(float):
        best = {
            tuple(a) for a in figures if not any((b <= a).all() and (b < a).any() for b in figures)
        }
        assert [tuple(figures[row]) for row in undominated(list(figures))] == sorted(best)


@pytest.mark.parametrize("budget", [None, 150])
def test_it_resumes_without_repeating_its_runs(budget):
    runs = []
    whole = line().pareto("second", 3, budget=budget)

    def model(x, y):
        if stop and sum(runs) > 0.7 * whole.calls.values:
            raise KeyboardInterrupt
        runs.append(np.size(x))
        return {"first": x, "second": y, "sum": x + y}

    stop = True
    with pytest.raises(KeyboardInterrupt):
        line(model).pareto("second", 3, budget=budget, out="run")
    stop = False
    front = line(model).pareto("second", 3, budget=budget, resume="run")
    assert replace(front, study=whole.study).values == whole.values
    assert sum(runs) < 1.2 * whole.calls.values
    assert rb.load("run") == front
    with pytest.raises(rb.StudyError, match="points = 3"):
        line(model).pareto("second", 4, resume="run")


def test_it_prints_and_plots_beside_the_deterministic_front():
    front = line().pareto("second", 3, out="run")
    assert np.sum(front.deterministic, axis=1) == approx(4)
    assert "Every design on the front meets its targets" in " ".join(str(front).split())
    lines = {one.get_label(): one for one in rb.plot_front(front).axes[0].lines}
    assert lines["deterministic"].get_xydata().sum(axis=1) == approx(4)
    assert "Trade-off" in Path("run/report.html").read_text()


def test_the_command_line_has_a_flag_and_resumes_with_it(capsys):
    Path("case.py").write_text(f"from {__name__} import line\nstudy = line()\n")
    assert main(["run", "case.py", "--pareto", "second", "--points", "3", "--out", "run"]) == 0
    capsys.readouterr()
    assert main(["run", "case.py", "--resume", "run", "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["results"]) == 3
    assert main(["show", "run"]) == 0
    assert main(["run", "case.py", "--points", "3"]) == 2


class Unrun(om.ExplicitComponent):
    def setup(self):
        self.add_input("x")
        self.add_output("mass")
        self.add_output("sags", shape=3)

    def compute(self, inputs, outputs):
        pytest.fail("The model ran.")


@pytest.mark.parametrize(
    ("name", "points", "cause"),
    [
        ("sag", 8, "'sag'"),
        ("sags", 8, r"not one number.*sags\["),
        ("sags[3]", 8, "not one number"),
        ("mass", 8, "the objective itself"),
        ("sags[0]", 1, "points"),
        ("sags[0]", 2.5, "points"),
    ],
)
def test_bad_input_is_refused_before_the_model_runs(name, points, cause):
    study = rb.Study(Unrun)
    study.add_design_var("x", 0, 1)
    study.add_objective("mass")
    with pytest.raises(rb.StudyError, match=cause):
        study.pareto(name, points)
