"""Shapes that are tables of values: discrete inputs, and measurements used as they are."""

import hashlib

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.uncertainty.marginals import LocationScale, Marginals, Shape, log_phi, z_from_tails

# In deviations: a scan along the input may step over a value whose stretch of z is narrower.
_NARROW = 0.2
# Longer lists are described by a digest, which tells a resumed run whether they have changed.
_MOST_SHOWN = 12


def described(numbers: Array) -> str:
    if numbers.size <= _MOST_SHOWN:
        return repr(numbers.tolist())
    digest = hashlib.sha256(numbers.astype("<f8").tobytes()).hexdigest()[:16]
    return f"<{numbers.size} numbers from {numbers.min():g} to {numbers.max():g}, {digest}>"


class DiscreteShape(Shape):
    """Each value holds a stretch of z, between two of the `edges`, and has no slope there."""

    def __init__(self, values: Array, weights: Array) -> None:
        self.values, places = np.unique(values[weights > 0], return_inverse=True)
        merged = np.bincount(places, weights[weights > 0] / weights.max())
        self.weights = merged / merged.sum()
        below = self.weights.cumsum()
        above = np.flip(np.flip(self.weights).cumsum())
        self.edges = z_from_tails(below[:-1], above[1:])
        self.middles = z_from_tails(below - self.weights / 2, above - self.weights / 2)
        self.centre = float(self.weights @ self.values)
        self.std = np.sqrt(self.weights @ (self.values - self.centre) ** 2)
        self.support = self.values[[0, -1], None]

    @property
    def hidden(self) -> Array:
        """The ends in z of each rare value that lies between likelier ones, the rarest first."""
        weights = self.weights
        ends = np.column_stack([self.edges[:-1], self.edges[1:]])
        likeliest_below = np.maximum.accumulate(weights)
        likeliest_above = np.flip(np.maximum.accumulate(np.flip(weights)))
        is_rare = 2 * weights < np.minimum(likeliest_below, likeliest_above)
        chosen = is_rare[1:-1] & (np.diff(self.edges) < _NARROW)
        return ends[chosen][np.argsort(weights[1:-1][chosen], kind="stable")]

    def to_x(self, z: Array) -> Array:
        return self.values[np.searchsorted(self.edges, z)]

    def to_z(self, x: Array) -> Array:
        return self.middles[np.searchsorted((self.values[:-1] + self.values[1:]) / 2, x)]

    def slope(self, z: Array) -> Array:
        return np.zeros_like(z)

    def __call__(self, mean: Array, spread: Array) -> Marginals:
        """The values move with the mean, but have no tolerance to tighten."""
        return _DiscreteMarginals(self, mean, np.ones_like(spread))


class _DiscreteMarginals(LocationScale):
    @property
    def moments(self) -> tuple[Array, Array]:
        """The median stands in for the mean, which the input may not be able to take."""
        return self.to_x(np.zeros_like(self.mean)), self.stated_std


class MeasuredShape(Shape):
    """The deviations of readings from their mean, sorted, as a function of probability.

    A quadratic B-spline spreads each step over three ranks. That keeps their mean and their range,
    and every probability to within 1.5 readings.
    """

    def __init__(self, readings: Array) -> None:
        from scipy.interpolate import BSpline

        self.count = readings.size
        self.std = readings.std()
        deviations = np.pad(np.sort(readings) - readings.mean(), 1, mode="edge")
        self.support = deviations[[0, -1], None]
        self._quantile = BSpline(np.arange(-2, self.count + 3) / self.count, deviations, 2)
        self._rise = self._quantile.derivative()

    def to_x(self, z: Array) -> Array:
        return np.clip(self._quantile(ndtr(z)), *self.support)

    def to_z(self, x: Array) -> Array:
        """By bisection, one bit of the probability at a time."""
        below = np.zeros_like(x)
        for bit in 0.5 ** np.arange(1, 53):
            below = np.where(self._quantile(below + bit) < x, below + bit, below)
        return ndtri(below + bit / 2)

    def slope(self, z: Array) -> Array:
        return self._rise(ndtr(z)) * np.exp(log_phi(z))
