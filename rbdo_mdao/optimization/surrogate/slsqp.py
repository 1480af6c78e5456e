"""SLSQP (Kraft, 1988) on functions that are given as one table, and may have no feasible point.

A table has a row for the objective and then one for each constraint: the value, followed by its
derivatives. Each constraint is to be at least zero.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from rbdo_mdao.arrays import Array

# It takes each variable as an argument, so that it can be cached.
Tabled = Callable[..., Array]

# Of the objective, and of each constraint.
ATOL = 3e-5
# The next subproblem goes on from wherever this one ends.
_MOST_ITERATIONS = 25


def violation(table: Array) -> float:
    return -table[1:, 0].min(initial=0.0)


def minimized(functions: Tabled, bounds: Array, first: Array) -> Array:
    found = minimize(
        lambda z: functions(*z)[0, 0],
        first,
        jac=lambda z: functions(*z)[0, 1:].copy(),
        method="SLSQP",
        bounds=bounds,
        constraints={
            "type": "ineq",
            "fun": lambda z: functions(*z)[1:, 0],
            "jac": lambda z: functions(*z)[1:, 1:],
        },
        options={"maxiter": _MOST_ITERATIONS, "ftol": ATOL},
    )
    return np.clip(found.x, *bounds.T) if np.isfinite(found.x).all() else first


def least_violated(functions: Tabled, bounds: Array, first: Array) -> Array:
    """The worst violation joins the variables, as a share of that at `first`, and is minimized."""
    worst = violation(functions(*first))

    def elastic(*z: float) -> Array:
        table = np.pad(functions(*z[:-1])[1:], ((1, 0), (0, 1)))
        table[0, -1] = 1
        table[1:, -1] = worst
        table[:, 0] += z[-1] * table[:, -1]
        return table

    return minimized(elastic, np.vstack([bounds, [0, 2]]), np.append(first, 1))[:-1]
