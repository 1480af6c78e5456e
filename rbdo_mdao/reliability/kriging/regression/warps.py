"""Monotone changes of the inputs and of an output, in which a model may be simpler."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.reliability.kriging.regression.kernel import MOST_EXPONENT

# Below this share of an input's least value, its logarithm goes on as a straight line.
_KNEE = 0.25


class Band(NamedTuple):
    """A range of one input, at whose ends the model jumps. One of them may be infinite."""

    input: int
    low: float
    high: float

    def holds(self, x: Array) -> np.ndarray:
        return (self.low < x[:, self.input]) & (x[:, self.input] < self.high)


@dataclass(frozen=True)
class InputWarp:
    """The `varying` inputs, centred and scaled; in logarithms where `knees` is positive.

    Each of the `bands` adds a coordinate, which is 1 within it and 0 elsewhere.
    """

    varying: Indices
    knees: Array
    centre: Array | float = 0.0
    spread: Array | float = 1.0
    bands: tuple[Band, ...] = ()

    @classmethod
    def about(
        cls, x: Array, scales: Array, bands: tuple[Band, ...], floors: Array | None = None
    ) -> Self:
        """With `floors`, positive inputs are in logarithms, down to about those values."""
        varying = np.flatnonzero(scales)
        knees = np.zeros(len(varying))
        if floors is not None:
            lowest = x.min(axis=0)
            knees = np.where(lowest > 0, _KNEE * np.maximum(lowest, floors), 0.0)[varying]
        plain = cls(varying, knees)
        z = plain(x)
        least = scales[varying] / plain.stretch(x.mean(axis=0))
        # A wide scatter about a small value is not as wide in logarithms as its slope suggests.
        least = np.where(knees > 0, np.minimum(least, 1.0), least)
        spread = np.maximum(z.std(axis=0), least)
        return replace(plain, centre=z.mean(axis=0), spread=spread, bands=bands)

    def __call__(self, x: Array) -> Array:
        z = x[:, self.varying]
        if (logs := self.knees > 0).any():
            ratios = z[:, logs] / self.knees[logs]
            z[:, logs] = np.log(np.maximum(ratios, 1)) + np.minimum(ratios, 1)
        z = (z - self.centre) / self.spread
        return np.column_stack([z, *(band.holds(x) for band in self.bands)])

    def stretch(self, x: Array) -> Array:
        """dx/dz."""
        logarithmic = np.maximum(x[..., self.varying], self.knees)
        return self.spread * np.where(self.knees > 0, logarithmic, 1)


@dataclass(frozen=True)
class OutputWarp:
    """``log(1 + bend * (y - origin)) / bend``, centred and scaled. Without a bend it is straight.

    This is the logarithm of the distance from a pole, so it straightens ``1 - stress / strength``
    as well as a stress (Box and Cox, 1964, "An analysis of transformations", Journal of the Royal
    Statistical Society B 26). With the `origin` at the value nearest to the pole, an output of many
    decades keeps the digits of its small values.
    """

    origin: float = 0.0
    spread: float = 1.0
    bend: float = 0.0
    centre: float = 0.0

    def __call__(self, y: Array) -> Array:
        """Infinite at the pole and beyond."""
        shifted = y - self.origin
        if self.bend:
            with np.errstate(divide="ignore"):
                shifted = np.log1p(np.maximum(self.bend * shifted, -1)) / self.bend
        return (shifted - self.centre) / self.spread

    def stretch(self, y: Array) -> Array:
        """d output / d warped."""
        return self.spread * (1 + self.bend * (y - self.origin))

    def inverse(self, warped: Array) -> Array:
        shifted = self.centre + self.spread * warped
        if self.bend:
            shifted = np.expm1(np.minimum(self.bend * shifted, MOST_EXPONENT)) / self.bend
        return self.origin + shifted
