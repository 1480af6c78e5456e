"""Tolerances, statistics and stock sizes, against optima from directional integration."""

import numpy as np
import pytest
from scipy.special import ndtr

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


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 200])
def test_a_stack_of_thirty_parts(budget):
    """By Lagrange's multiplier, each deviation goes with the cube root of its price."""
    prices = np.linspace(0.1, 1, 30)
    study = rb.Study.from_function(lambda **parts: {"length": sum(parts.values())}, vectorized=True)
    for part, price in enumerate(prices):
        study.add_random_param(f"p{part}", rb.Normal(mean=10, std=0.02))
        study.add_tolerance(f"p{part}", 0.001, 0.2, cost=lambda std, price=price: price / std)
    study.add_constraint("length", 299.7, 300.3, pf=2 * ndtr(-3))
    result, best = study.optimize(budget=budget), np.cbrt(prices)
    assert result.converged
    assert result.meets_targets
    assert np.linalg.norm(list(result.std.values())) <= 0.1
    least = np.sum(prices / best) * np.linalg.norm(best) / 0.1
    assert result.objective == pytest.approx(least, rel=0.005)
