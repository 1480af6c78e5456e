"""Optimizing by kriging. Expected values are closed forms, or plain NumPy samples."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.live_model import LiveModel
from rbdo_mdao.optimization.surrogate.formulation import Formulation
from rbdo_mdao.optimization.surrogate.search import surrogate_for
from tests.support.rbdo_problems import PROBLEMS, sampled_probabilities, study_of


def two_sizes(function, upper=10, **options):
    study = rb.Study.from_function(function, **options)
    for name in "ab":
        study.add_design_var(name, 0.5, upper, start=min(upper, 6), scatter=rb.Normal(std=0.2))
    study.add_objective("f")
    return study


def test_the_subproblem_has_the_derivatives_of_its_values():
    model, rng = study_of("short-column", False)._model, np.random.default_rng(0)
    live = LiveModel(model, Evaluator(model.backend), model.start, True)
    design, learned = np.array([8.7, 24.0]), surrogate_for(live, model.start, None)
    for near in design * rng.uniform(0.9, 1.1, (25, 2)):
        learned.add(live.at(near).inputs(2 * rng.normal(size=(1, 3))))
    formulation = Formulation(learned, 0.05, rng)
    formulation.sampling = True
    problem = formulation.at(design)
    assert any(one.estimate for one in problem.constraints)
    at = 1.01 * design
    for function, tolerance in ((problem.at, 1e-3), (problem.stds_at, 0.1)):
        differences = [function(at + h)[:, 0] - function(at - h)[:, 0] for h in 1e-2 * np.eye(2)]
        expected = np.transpose(differences) / 2e-2
        assert function(at)[:, 1:] == pytest.approx(
            expected, abs=tolerance * np.abs(expected).max()
        )


@pytest.mark.parametrize(
    ("name", "derivatives", "budget"),
    [
        ("youn-choi", False, 40),
        pytest.param("youn-choi-highly-nonlinear", False, 50, marks=pytest.mark.slow),
        pytest.param("short-column", True, 40, marks=pytest.mark.slow),
    ],
)
def test_a_classic_problem_truly_meets_its_target(name, derivatives, budget):
    result, problem = study_of(name, derivatives).optimize(budget=budget), PROBLEMS[name]
    ratio = sampled_probabilities(name, result.x, 3_000_000).max() / ndtr(-problem.beta)
    assert 0.85 < ratio < 1.05
    assert result.objective == pytest.approx(problem.least, rel=5e-3)
    assert result.converged
    assert result.meets_targets


@pytest.mark.slow
@pytest.mark.parametrize("parallel", [False, True])
def test_a_system_is_designed_as_a_whole(parallel):
    study = two_sizes(lambda a, b: {"f": a**2 + b**2, "first": a - 2, "second": b - 2})
    for mode in ("first", "second"):
        study.add_failure_mode(mode, lower=0)
    study.add_system("s", fails_if=[["first", "second"]] if parallel else None, pf=1e-3)
    result = study.optimize("kriging")
    first, second = ndtr([(2 - result.x[name]) / 0.2 for name in "ab"])
    pf = first * second if parallel else 1 - (1 - first) * (1 - second)
    assert result.meets_targets
    assert 0.8e-3 < pf < 1e-3
    # One member alone may carry a parallel system, and the other is then as small as it may be.
    best = 0.25 + (2 - 0.2 * ndtri(1e-3)) ** 2 if parallel else 2 * (2 - 0.2 * ndtri(5e-4)) ** 2
    assert result.converged
    assert result.objective == pytest.approx(best, rel=5e-3)


@pytest.mark.slow
def test_limits_without_targets_hold_in_a_real_run_and_the_objective_is_maximized():
    study = rb.Study.from_function(
        lambda a, b, c: {"f": a * b, "g": 9 - a, "sum": b + c, "c": c**2}
    )
    study.add_design_var("a", 1, 10, start=3, scatter=rb.Normal(std=0.5))
    study.add_design_var("b", 1, 10, start=3)
    study.add_design_var("c", 1, 10, start=3)
    study.add_objective("f", maximize=True)
    study.add_constraint("g", lower=0, beta=2)
    study.add_constraint("sum", equals=7)
    study.add_constraint("c", lower=4)
    result = study.optimize(rb.Kriging(batch=2), budget=90)
    assert result.objective == pytest.approx(8 * 5, rel=5e-3)
    assert result.x["c"] >= 2
    assert result.x["b"] + result.x["c"] == pytest.approx(7, abs=1e-4)
    assert result.converged
    assert "Scatter moves" not in "".join(result.warnings)


@pytest.mark.slow
def test_a_target_out_of_reach_gives_the_safest_design():
    study = two_sizes(lambda a, b: {"f": a + b, "g": a + b - 5.5}, upper=3)
    study.add_constraint("g", lower=0, beta=3)
    result = study.optimize(budget=60)
    assert result.out_of_reach
    assert dict(result.x) == {"a": 3, "b": 3}
    assert result.constraints["g"].verified.pf == pytest.approx(ndtr(-0.5 / 0.08**0.5), rel=0.05)


@pytest.mark.slow
def test_a_region_where_the_model_fails_counts_against_the_target():
    study = two_sizes(lambda a, b: {"f": a + b, "g": b - 2 if a > 3 else np.nan})
    study.add_constraint("g", lower=0, pf=0.01)
    result = study.optimize(budget=100)
    pf = 1 - ndtr((result.x["a"] - 3) / 0.2) * ndtr((result.x["b"] - 2) / 0.2)
    assert pf < 0.0105 or not result.meets_targets
    assert result.objective < 1.15 * (5 - 0.4 * ndtri(0.005))
