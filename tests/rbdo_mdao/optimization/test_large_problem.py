"""200 random variables and 50 constraints, checked by SciPy and by plain sampling."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import ndtr

from tests.support.rbdo_problems import Sizing


def test_sora_matches_an_independent_double_loop():
    problem = Sizing(200, 50)

    def worst_points(x):
        points = np.tile(x, (50, 1))
        for _ in range(10):
            slopes = problem.shares / points**2
            directions = slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
            points = x - problem.beta * problem.std * directions
        return points

    constraint = {
        "type": "ineq",
        "fun": lambda x: 1 - (problem.shares / worst_points(x)).sum(1),
        "jac": lambda x: problem.shares / worst_points(x) ** 2,
    }
    expected = minimize(
        lambda x: (x @ problem.costs / 10, problem.costs / 10),
        np.ones(200),
        jac=True,
        method="SLSQP",
        bounds=[(0.3, 5)] * 200,
        constraints=constraint,
    )
    result = problem.study().optimize("pma", strategy="sora", verify=False)
    assert expected.success and result.converged
    assert result.objective == pytest.approx(10 * expected.fun, rel=1e-5)


@pytest.mark.slow
def test_auto_meets_every_target():
    problem = Sizing(200, 50)
    result = problem.study().optimize()
    rng, failures = np.random.default_rng(0), 0
    for _ in range(40):
        x = result.x["x"] + problem.std * rng.standard_normal((50_000, 200))
        failures += (problem.outputs(x)["g"] < 0).sum(0)
    ratios = failures / 2e6 / ndtr(-problem.beta)
    # Each ratio has a standard error of 0.02, and the largest of fifty lies three of those out.
    assert 0.9 < ratios.max() < 1.05
    assert result.meets_targets
