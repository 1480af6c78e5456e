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


def limit_state(function, dimension, differenced=False):
    """`function` takes one array for each variable."""
    return FunctionLimitState(lambda u: function(*u.T), dimension, differenced)


def plane(beta, dimension=3, differenced=False):
    """Fails beyond the plane at `beta` along the diagonal."""
    return FunctionLimitState(
        lambda u: beta - u.sum(axis=1) / np.sqrt(dimension), dimension, differenced
    )


def parabola(beta, curvature, angle=0.5):
    """A parabola with its apex at `beta` along (cos, sin) of `angle`; positive bends outwards."""
    cos, sin = np.cos(angle), np.sin(angle)
    return limit_state(
        lambda x, y: beta - (cos * x + sin * y) + curvature / 2 * (cos * y - sin * x) ** 2, 2
    )


def quartic():
    """Equation 6 of the DRM digest, with its sign turned so that failure is g < 0."""

    def g(u1, u2):
        x1, x2 = 4 + 0.3 * u1, 3 + 0.3 * u2
        y, z = 0.9063 * x1 + 0.4226 * x2 - 6, 0.4226 * x1 - 0.9063 * x2
        return -(0.7361 + y**2 + y**3 - 0.6 * y**4 + z)

    return limit_state(g, 2)
