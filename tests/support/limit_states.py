"""A limit state over a plain function of u, for testing the methods without a model."""

import numpy as np


class FunctionLimitState:
    """`function` maps rows of u to values. `points` counts what a real model would be charged.

    A `differenced` gradient is one-sided and costs its stencil; the other mimics an analytic one.
    """

    gradient_step = 1e-3

    def __init__(self, function, dimension, differenced=False):
        self.function = function
        self.dimension = dimension
        self.gradient_cost = dimension if differenced else 0
        self.points = 0

    def _evaluate(self, u):
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(self.function(u), dtype=float), len(u)).copy()

    def values(self, u):
        self.points += len(u)
        return self._evaluate(u)

    def gradient(self, u):
        self.points += self.gradient_cost
        if self.gradient_cost:
            steps = 1e-6 * np.eye(self.dimension)
            with np.errstate(invalid="ignore"):
                return (self._evaluate(u + steps) - self._evaluate(u[None])) / 1e-6
        steps = 1e-5 * np.eye(self.dimension)
        return (self._evaluate(u + steps) - self._evaluate(u - steps)) / 2e-5
