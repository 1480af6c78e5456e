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
    Phi(w) = Phi(a) Phi(-z) + Phi(b) Phi(z). For `mean_rate`, the bounds move with the mean.
    """

    def __init__(self, parent: Marginals, bounds: Array, sigmas: Array) -> None:
        super().__init__(parent.mean, parent.spread, parent.spread_rate)
        self._parent, self.stated_std = parent, parent.stated_std
        reach = SIDES * sigmas * parent.stated_std
        by_sigmas = SIDES * (parent.mean + reach) < SIDES * bounds
        cuts = np.where(by_sigmas, parent.mean + reach, bounds)
        self._cut_rates = 1 + np.where(by_sigmas, reach, 0.0) * parent.spread_rate / parent.spread
        self._is_cut = SIDES * cuts < SIDES * parent.support
        self.support = np.where(self._is_cut, cuts, parent.support)
        self.has_variance = parent.has_variance or bool(np.isfinite(self.support).all())
        self._z_at_cuts = bounded(parent.to_z(np.where(self._is_cut, cuts, parent.mean)))
        self._a, self._b = np.where(self._is_cut, self._z_at_cuts, SIDES * np.inf)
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
        below, above = _mass_between(self._a, w), _mass_between(w, self._b)
        return z_from_tails(below / self.mass, above / self.mass)

    def slope(self, z: Array) -> Array:
        w = self._parent_z(z)
        return self._parent.slope(w) * np.exp(log_phi(bounded(z)) - log_phi(w) + np.log(self.mass))

    def mean_rate(self, z: Array) -> Array:
        parent, ends = self._parent, self._z_at_cuts
        w = self._parent_z(z)
        # The probability that crosses each cut as the mean moves.
        density = np.where(self._is_cut, np.exp(log_phi(ends)) / parent.slope(ends), 0.0)
        flow = density * (self._cut_rates - parent.mean_rate(ends))
        w_rate = (flow[0] * ndtr(-z) + flow[1] * ndtr(z)) * np.exp(-log_phi(w))
        return parent.mean_rate(w) + parent.slope(w) * w_rate

    @property
    def moments(self) -> tuple[Array, Array]:
        if not self.has_variance:
            return super().moments
        nodes, weights = normal_quadrature()
        x = self.to_x(nodes)
        mean = weights @ x
        return mean, np.sqrt(weights @ (x - mean) ** 2)
