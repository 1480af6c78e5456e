"""Truncation of any family, done on its standard normal variable."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.uncertainty.marginals import (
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
    """A parent's variables, given that they lie between two bounds.

    With a and b the parent's z at the bounds, z maps to the parent's w through
    Phi(w) = Phi(a) Phi(-z) + Phi(b) Phi(z). `bounds` and their derivatives with respect to the
    mean, `bound_rates`, have a row for the lower side and one for the upper.
    """

    def __init__(self, parent: Marginals, bounds: Array, bound_rates: Array) -> None:
        super().__init__(parent.mean, parent.spread, parent.spread_rate)
        self.parent, self._bound_rates = parent, bound_rates
        self._cuts = np.array([bounds[0] > parent.lower, bounds[1] < parent.upper])
        self.lower = np.maximum(bounds[0], parent.lower)
        self.upper = np.minimum(bounds[1], parent.upper)
        self._ends = bounded(parent.to_z(np.where(self._cuts, bounds, parent.mean)))
        self._a, self._b = np.where(self._cuts, self._ends, [[-np.inf], [np.inf]])
        self.mass = _mass_between(self._a, self._b)

    def _parent_z(self, z: Array) -> Array:
        z = bounded(z)
        below = ndtr(self._a) + self.mass * ndtr(z)
        above = ndtr(-self._b) + self.mass * ndtr(-z)
        return z_from_tails(below, above)

    def to_x(self, z: Array) -> Array:
        return np.clip(self.parent.to_x(self._parent_z(z)), self.lower, self.upper)

    def to_z(self, x: Array) -> Array:
        w = self.parent.to_z(x)
        below, above = _mass_between(self._a, w), _mass_between(w, self._b)
        return z_from_tails(below / self.mass, above / self.mass)

    def slope(self, z: Array) -> Array:
        w = self._parent_z(z)
        return self.parent.slope(w) * np.exp(log_phi(bounded(z)) - log_phi(w) + np.log(self.mass))

    def mean_rate(self, z: Array) -> Array:
        parent, w = self.parent, self._parent_z(z)
        # The probability that crosses each bound as the mean moves.
        density = np.where(self._cuts, np.exp(parent.log_density(parent.to_x(self._ends))), 0.0)
        flow = density * (self._bound_rates - parent.mean_rate(self._ends))
        w_rate = (flow[0] * ndtr(-z) + flow[1] * ndtr(z)) * np.exp(-log_phi(w))
        return parent.mean_rate(w) + parent.slope(w) * w_rate

    def log_density(self, x: Array) -> Array:
        inside = (x >= self.lower) & (x <= self.upper)
        return np.where(inside, self.parent.log_density(x) - np.log(self.mass), -np.inf)

    @property
    def accurate_between(self) -> Array | None:
        return self.parent.accurate_between

    @property
    def stated_std(self) -> Array:
        return self.parent.stated_std

    @property
    def has_variance(self) -> bool:
        return self.parent.has_variance or bool(np.isfinite(self.upper - self.lower).all())

    def moments(self) -> tuple[Array, Array]:
        if not self.has_variance:
            return super().moments()
        nodes, weights = normal_quadrature()
        x = self.to_x(nodes)
        mean = weights @ x
        return mean, np.sqrt(weights @ (x - mean) ** 2)
