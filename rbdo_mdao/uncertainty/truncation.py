"""Truncation of any family, done on its standard normal variable."""

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.uncertainty.marginals import (
    SIDES,
    Marginals,
    bounded,
    log_phi,
    normal_quadrature,
    z_from_tails,
)


def _mass_between(low: Array, high: Array) -> Array:
    """Phi(high) - Phi(low), from the tail in which it does not cancel."""
    side = np.where(low > 0, -1.0, 1.0)
    return side * (ndtr(side * high) - ndtr(side * low))


class TruncatedMarginals(Marginals):
    """A parent's variables, given that they lie within `bounds` and within `sigmas` of the mean.

    With a and b the parent's z at the cuts, z maps to the parent's w through
    Phi(w) = Phi(a) Phi(-z) + Phi(b) Phi(z).
    """

    def __init__(self, parent: Marginals, bounds: Array, sigmas: Array) -> None:
        self._parent = parent
        self.mean = parent.mean
        self.stated_std = parent.stated_std
        by_sigmas = parent.mean + SIDES * sigmas * parent.stated_std
        cuts = np.where(SIDES * by_sigmas < SIDES * bounds, by_sigmas, bounds)
        is_cut = SIDES * cuts < SIDES * parent.support
        self.support = np.where(is_cut, cuts, parent.support)
        self.has_variance = parent.has_variance or bool(np.isfinite(self.support).all())
        z_at_cuts = bounded(parent.to_z(np.where(is_cut, cuts, parent.mean)))
        self._a, self._b = np.where(is_cut, z_at_cuts, SIDES * np.inf)
        self.mass = _mass_between(self._a, self._b)
        inexact = parent.inexact_tails - ndtr([self._a, -self._b])
        self.inexact_tails = inexact / np.where(inexact > 0, self.mass, np.inf)

    def _parent_z(self, z: Array) -> Array:
        z = bounded(z)
        below = ndtr(self._a) + self.mass * ndtr(z)
        above = ndtr(-self._b) + self.mass * ndtr(-z)
        return z_from_tails(below, above)

    def to_x(self, z: Array) -> Array:
        return np.clip(self._parent.to_x(self._parent_z(z)), *self.support)

    def to_z(self, x: Array) -> Array:
        w = self._parent.to_z(x)
        below = _mass_between(self._a, w)
        above = _mass_between(w, self._b)
        return z_from_tails(below / self.mass, above / self.mass)

    def slope(self, z: Array) -> Array:
        w = self._parent_z(z)
        return self._parent.slope(w) * np.exp(log_phi(bounded(z)) - log_phi(w) + np.log(self.mass))

    @property
    def moments(self) -> tuple[Array, Array]:
        if not self.has_variance:
            return super().moments
        nodes, weights = normal_quadrature()
        x = self.to_x(nodes)
        mean = weights @ x
        return mean, np.sqrt(weights @ (x - mean) ** 2)
