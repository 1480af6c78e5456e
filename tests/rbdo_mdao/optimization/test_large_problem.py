"""200 random variables and 50 constraints, checked by SciPy."""

import numpy as np
import pytest
from scipy.optimize import minimize

from tests.support.rbdo_problems import Sizing


@pytest.mark.slow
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
