"""Monotone changes of the inputs and of an output, in which a model may be simpler."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rbdo_mdao.arrays import Array, Indices

# Below this share of an input's least value, its logarithm goes on as a straight line.
_KNEE = 0.25
# Keeps the inverse of a warp finite, far from all runs.
_MOST_EXPONENT = 50.0
# A bend below this is none, to rounding error.
_STRAIGHT = 1e-12


class Band(NamedTuple):
    """A range of one input, at whose ends the model jumps. One of them may be infinite."""

    input: int
    low: float
    high: float

    def holds(self, x: Array) -> np.ndarray:
        return (self.low < x[:, self.input]) & (x[:, self.input] < self.high)


@dataclass(frozen=True)
class Coordinates:
    """The `varying` inputs, centred and scaled; in logarithms where `knees` is positive.

    Each of the `bands` adds a coordinate, which is 1 within it and 0 elsewhere.
    """

    varying: Indices
    knees: Array
    centre: Array
    spread: Array
    bands: tuple[Band, ...] = ()

    @classmethod
    def about(cls, x: Array, scales: Array, floors: Array | None, bands: tuple[Band, ...]) -> Self:
        """With `floors`, positive inputs are in logarithms, down to about those values."""
        varying = np.flatnonzero(scales > 0)
        knees, lowest = np.zeros(len(varying)), x[:, varying].min(axis=0)
        if floors is not None:
            knees = np.where(lowest > 0, _KNEE * np.maximum(lowest, floors[varying]), 0.0)
        plain = cls(varying, knees, np.zeros(len(varying)), np.ones(len(varying)))
        z, least = plain(x), scales[varying] / plain.stretch(x.mean(axis=0)[None])[0]
        # A wide scatter about a small value is not as wide in logarithms as its slope suggests.
        least = np.where(knees > 0, np.minimum(least, 1.0), least)
        spread = np.maximum(z.std(axis=0), least)
        return replace(plain, centre=z.mean(axis=0), spread=spread, bands=bands)

    @property
    def size(self) -> int:
        return len(self.varying) + len(self.bands)

    def __call__(self, x: Array) -> Array:
        z = x[:, self.varying]
        if (logs := self.knees > 0).any():
            ratios = z[:, logs] / self.knees[logs]
            z[:, logs] = np.log(np.maximum(ratios, 1)) + np.minimum(ratios, 1)
        z = (z - self.centre) / self.spread
        return np.column_stack([z, *(band.holds(x) for band in self.bands)]) if self.bands else z

    def stretch(self, x: Array) -> Array:
        """dx/dz."""
        return self.spread * np.where(self.knees > 0, np.maximum(x[:, self.varying], self.knees), 1)


@dataclass(frozen=True)
class Warp:
    """``log(1 + bend * s) / bend`` of the standardized output s.

    This is the logarithm of the distance from a pole, so it straightens ``1 - stress / strength``
    as well as a stress. Without a bend it is s itself.
    """

    centre: float
    spread: float
    bend: float = 0.0

    def standard(self, y: Array) -> Array:
        return (y - self.centre) / self.spread

    def __call__(self, y: Array) -> Array:
        """Infinite at the pole and beyond."""
        if abs(self.bend) < _STRAIGHT:
            return self.standard(y)
        with np.errstate(divide="ignore"):
            return np.log1p(np.maximum(self.bend * self.standard(y), -1)) / self.bend

    def stretch(self, y: Array) -> Array:
        """d output / d warped."""
        return self.spread * (1 + self.bend * self.standard(y))

    def inverse(self, warped: Array) -> Array:
        if abs(self.bend) >= _STRAIGHT:
            warped = np.expm1(np.minimum(self.bend * warped, _MOST_EXPONENT)) / self.bend
        return self.centre + self.spread * warped


@dataclass(frozen=True)
class Logarithm:
    """``log(sign * (y - pole))``, standardized and rising with y, for an output of many decades.

    It is a `Warp` whose pole is so near that the other form would lose the small values' digits.
    """

    pole: float
    sign: float
    centre: float
    width: float

    @property
    def spread(self) -> float:
        return self.width * float(np.exp(self.centre))

    def __call__(self, y: Array) -> Array:
        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(self.sign * (y - self.pole), 0))
        return self.sign * (logs - self.centre) / self.width

    def stretch(self, y: Array) -> Array:
        return self.width * self.sign * (y - self.pole)

    def inverse(self, warped: Array) -> Array:
        logs = np.minimum(self.sign * self.width * warped, _MOST_EXPONENT + 4 * self.width)
        return self.pole + self.sign * np.exp(self.centre + logs)
