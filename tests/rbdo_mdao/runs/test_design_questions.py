"""Tolerances, statistics and stock sizes, against optima from directional integration."""

import pytest

import rbdo_mdao as rb
from tests.support.design_questions import QUESTIONS


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 200])
@pytest.mark.parametrize("name", QUESTIONS)
def test_the_true_optimum_is_reached_in_few_points(name, budget):
    question = QUESTIONS[name]
    result = question.study().optimize(budget=budget)
    objective, over_target = question.judged(result)
    assert result.converged
    assert result.meets_targets
    assert objective == pytest.approx(question.least, rel=0.005)
    assert over_target <= 1.05
    assert (result.calls + result.verification_calls).values <= (budget or 5000)


def test_a_narrow_valley_does_not_freeze_the_tolerances():
    """The valley pins x at 3, so the limit at 0 allows a std of 1, which costs 0.2."""
    study = rb.Study.from_function(lambda x: {"f": 1 + 1e5 * (x - 3) ** 2, "g": x}, vectorized=True)
    study.add_design_var("x", 1, 5, start=3.2, scatter=rb.Normal(std=0.2))
    study.add_tolerance("x", 0.05, 2, cost=lambda std: 0.2 / std)
    study.add_objective("f")
    study.add_constraint("g", lower=0, beta=3)
    result = study.optimize(budget=200)
    assert result.converged
    assert result.std["x"] == pytest.approx(1, rel=0.03)
