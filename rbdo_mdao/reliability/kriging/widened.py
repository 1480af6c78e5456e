"""The space in which a surrogate with narrow bands is sampled."""

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.kriging.bands import FARTHEST_SCORE
from rbdo_mdao.reliability.kriging.events import Scatter
from rbdo_mdao.reliability.kriging.surrogate import Surrogate

# In deviations: no sample lies farther out.
_ENDLESS = 1e3


class Widened:
    """u-space with each band stretched to a deviation's width, so that a sample meets it."""

    def __init__(self, surrogate: Surrogate, scatter: Scatter) -> None:
        # For each band: its input's direction, and scores along it as they are and as stretched.
        self._maps: list[tuple[Array, Array, Array]] = []
        for band in surrogate.bands:
            if not np.isfinite(band.high - band.low):
                continue
            x = scatter.to_x(np.zeros((2, scatter.dimension)))
            x[:, band.input] = band.low, band.high
            direction = scatter.directions[scatter.random == band.input][0]
            ends = scatter.to_u(x) @ direction
            if 0 < np.ptp(ends) < 1 and np.abs(ends).max() < FARTHEST_SCORE:
                real = np.r_[-_ENDLESS, ends, _ENDLESS]
                # The side of the origin stays where it is.
                shifts = np.array([0, 0, 1, 1]) - (ends.sum() < 0)
                self._maps.append((direction, real, real + (1 - np.ptp(ends)) * shifts))

    def from_u(self, u: Array) -> Array:
        for direction, real, wide in self._maps:
            scores = u @ direction
            u = u + np.outer(np.interp(scores, real, wide) - scores, direction)
        return u

    def to_u(self, drawn: Array, logs: Array) -> tuple[Array, Array]:
        """With the logs of the importance weights, which change with the place and the volume."""
        for direction, real, wide in reversed(self._maps):
            scores = drawn @ direction
            true, inside = np.interp(scores, wide, real), (wide[1] < scores) & (scores < wide[2])
            logs = logs + (scores**2 - true**2) / 2 + inside * np.log(real[2] - real[1])
            drawn = drawn + np.outer(true - scores, direction)
        return drawn, logs
