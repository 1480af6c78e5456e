"""Tolerances, statistics and stock sizes, against optima from directional integration."""

import pytest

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
