"""Shapes that are tables of values: discrete inputs, and measurements used as they are."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.marginals import Marginals, log_phi, z_from_tails

# SciPy's values are listed outwards from the median until they are this rare, or this many.
_RAREST, _MOST_VALUES = 1e-20, 2**20
# More than this is no rounding error of their sum.
_MOST_LEFT_OUT = 1e-8
# In deviations: a scan along the input may step over a value whose stretch of z is narrower.
_NARROW = 0.2
_HALVINGS = 53
# Longer lists are described by a digest, which tells a resumed run whether they have changed.
_MOST_SHOWN = 12


def described(numbers: Array) -> str:
    if numbers.size <= _MOST_SHOWN:
        return repr(numbers.tolist())
    digest = hashlib.sha256(numbers.astype("<f8").tobytes()).hexdigest()[:16]
    return f"<{numbers.size} numbers from {numbers.min():g} to {numbers.max():g}, {digest}>"


class DiscreteShape:
    """Each value holds a stretch of z, between two of the `edges`."""

    def __init__(self, values: Array, weights: Array) -> None:
        self.values, places = np.unique(values[weights > 0], return_inverse=True)
        merged = np.bincount(places, weights[weights > 0] / weights.max())
        self.weights = merged / merged.sum()
        below, above = self.weights.cumsum(), self.weights[::-1].cumsum()[::-1]
        self.edges = z_from_tails(below[:-1], above[1:])
        self.middles = z_from_tails(below - self.weights / 2, above - self.weights / 2)
        self.centre = float(self.weights @ self.values)
        self.std = float(np.sqrt(self.weights @ (self.values - self.centre) ** 2))

    @classmethod
    def from_scipy(cls, source: Any, owner: str) -> DiscreteShape:
        generator: Any = getattr(source, "dist", None)
        if hasattr(generator, "xk"):
            listed = np.asarray(generator.xk, dtype=float)
            return cls(listed + (source.support()[0] - listed[0]), generator.pk)
        median, reach = float(source.median()), 64
        while True:
            values = median + np.arange(-reach, reach + 1.0)
            weights = np.asarray(source.pmf(values), dtype=float)
            is_whole, is_long = abs(weights.sum() - 1) < _MOST_LEFT_OUT, reach >= _MOST_VALUES
            if is_whole and (is_long or weights[[0, -1]].max() < _RAREST):
                return cls(values, weights * (weights >= _RAREST))
            if is_long:
                raise StudyError(
                    f"{owner}: this discrete distribution has too many values to list, or a loc "
                    "that is no whole number. Give a continuous one, or Discrete(values, weights)."
                )
            reach *= 4

    @property
    def hidden(self) -> Array:
        """The ends in z of each rare value that lies between likelier ones, the rarest first."""
        weights, ends = self.weights, np.column_stack([self.edges[:-1], self.edges[1:]])
        around = np.minimum(
            np.maximum.accumulate(weights), np.maximum.accumulate(weights[::-1])[::-1]
        )
        chosen = (2 * weights < around)[1:-1] & (ends[:, 1] - ends[:, 0] < _NARROW)
        return ends[chosen][np.argsort(weights[1:-1][chosen], kind="stable")]

    def __call__(self, mean: Array, spread: Array, spread_rate: Array) -> Marginals:
        return _DiscreteMarginals(self, mean, spread_rate)


class _DiscreteMarginals(Marginals):
    """The values move with the mean. They have no tolerance to tighten, and no slope in z."""

    def __init__(self, shape: DiscreteShape, mean: Array, spread_rate: Array) -> None:
        super().__init__(mean, np.full(mean.size, shape.std), spread_rate)
        self._shape, self._shift = shape, mean - shape.centre
        self.lower, self.upper = self._shift + shape.values[0], self._shift + shape.values[-1]

    def _nearest(self, x: Array) -> Indices:
        values = self._shape.values
        return np.searchsorted((values[:-1] + values[1:]) / 2, x - self._shift)

    def to_x(self, z: Array) -> Array:
        return self._shift + self._shape.values[np.searchsorted(self._shape.edges, z)]

    def to_z(self, x: Array) -> Array:
        return self._shape.middles[self._nearest(x)]

    def slope(self, z: Array) -> Array:
        return np.zeros_like(z)

    def log_density(self, x: Array) -> Array:
        return np.log(self._shape.weights[self._nearest(x)])

    def moments(self) -> tuple[Array, Array]:
        """The median stands in for the mean, which the input may not be able to take."""
        return self.to_x(np.zeros(self.mean.size)), self.spread


class MeasuredShape:
    """The sorted readings as a function of probability, with each step spread over three ranks.

    That keeps their mean and their range, and every probability to within 1.5 readings.
    """

    def __init__(self, readings: Array) -> None:
        from scipy.interpolate import BSpline

        self.count, self.centre, self.std = readings.size, readings.mean(), readings.std()
        deviations = np.pad(np.sort(readings) - self.centre, 1, mode="edge")
        self.ends = deviations[[0, -1]]
        self.quantile = BSpline(np.arange(-2, self.count + 3) / self.count, deviations, 2)
        self.rise = self.quantile.derivative()

    def share_below(self, deviation: Array) -> Array:
        low = np.zeros(deviation.shape)
        for halving in range(1, _HALVINGS):
            middle = low + 0.5**halving
            low = np.where(self.quantile(middle) < deviation, middle, low)
        return low + 0.5**_HALVINGS

    def __call__(self, mean: Array, spread: Array, spread_rate: Array) -> Marginals:
        return _MeasuredMarginals(self, mean, spread, spread_rate)


class _MeasuredMarginals(Marginals):
    """The spread multiplies the readings' deviations from their mean."""

    def __init__(self, shape: MeasuredShape, mean: Array, spread: Array, spread_rate: Array):
        super().__init__(mean, spread, spread_rate)
        self._shape = shape
        self.lower, self.upper = mean + np.outer(shape.ends, spread)

    def to_x(self, z: Array) -> Array:
        x = self.mean + self.spread * self._shape.quantile(ndtr(z))
        return np.clip(x, self.lower, self.upper)

    def to_z(self, x: Array) -> Array:
        return ndtri(self._shape.share_below((x - self.mean) / self.spread))

    def slope(self, z: Array) -> Array:
        return self.spread * self._shape.rise(ndtr(z)) * np.exp(log_phi(z))

    def log_density(self, x: Array) -> Array:
        # Equal readings have no rise between them, and so no finite density.
        rise = np.maximum(self.spread * self._shape.rise(ndtr(self.to_z(x))), np.finfo(float).tiny)
        return np.where((x >= self.lower) & (x <= self.upper), -np.log(rise), -np.inf)

    @property
    def stated_std(self) -> Array:
        return self.spread * self._shape.std
