"""Edges of g along a straight line: jumps, and flanks too steep for a search to follow."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.meter import Meter

# A median over this many steps each way follows a kink or a curve, and passes over a narrow peak.
WINDOW = 3
# An edge must be this many times what two steps in three show, or it is roughness.
_ABOVE_ROUGHNESS = 5
# Opposite edges within this many steps are the two sides of one band.
BAND_STEPS = 8
# Halving a step halves a slope's rise and keeps a jump's. This is between the two.
_KEPT_BY_A_JUMP = 0.7
# Kinks make low flanks, so one must be this many times as high as a jump.
_FLANK_HEIGHT = 2
# A jump is bracketed this tightly, so that a small move of one input shows whether it follows.
BRACKET = 1e-6
# An undefined value stands as a drop by this many least heights, which dwarfs any slope.
_UNDEFINED_DROP = 1e6


@dataclass(frozen=True)
class Edge:
    """From `start` to `end`, g changes by `height` more than by its `trend`.

    `spread` is the multiple of that stretch over which it does so; 0 for a jump.
    """

    start: Array
    end: Array
    values: tuple[float, float]
    trend: float
    height: float
    is_band: bool
    spread: float = 1.0

    @property
    def middle(self) -> Array:
        return (self.start + self.end) / 2

    @property
    def step(self) -> Array:
        return self.end - self.start


class EdgeFinder:
    """Finds the edges that are higher than `least_height`."""

    def __init__(self, meter: Meter, least_height: float) -> None:
        self.meter, self.least_height = meter, least_height
        self._undefined = -_UNDEFINED_DROP * least_height

    def values(self, u: Array) -> Array:
        """Return g, with finite stand-ins for what is not finite."""
        return self._finite(self.meter.values(u))

    def _finite(self, values: Array) -> Array:
        drop = self._undefined
        return np.nan_to_num(values, nan=drop, neginf=drop, posinf=-drop)

    def along(self, u: Array, known: Array | None = None) -> list[Edge]:
        """Return the edges between these evenly spaced points of one line; g may be `known`."""
        values = self.values(u) if known is None else self._finite(known)
        rises = np.diff(values)
        trends = np.median(
            sliding_window_view(np.pad(rises, WINDOW, mode="edge"), 2 * WINDOW + 1), axis=1
        )
        excess = rises - trends
        least = max(self.least_height, _ABOVE_ROUGHNESS * np.quantile(np.abs(excess), 2 / 3))
        signs = np.sign(excess) * (np.abs(excess) > least)
        for way in (1, -1):
            signs[::way][_last_rise(way * signs[::way], values[::way] == self._undefined)] = 0
        runs = np.split(np.arange(len(signs)), np.flatnonzero(np.diff(signs)) + 1)
        edges = []
        for run in (run for run in runs if signs[run[0]]):
            k = run[np.argmax(np.abs(excess[run]))]
            is_band = bool(-signs[k] in signs[max(0, k - BAND_STEPS) : k + BAND_STEPS + 1])
            # Where the model stops being defined for good, the exploration sees it fail.
            if is_band or self._undefined not in values[k : k + 2]:
                ends = (values[k], values[k + 1])
                edges.append(Edge(u[k], u[k + 1], ends, trends[k], excess[run].sum(), is_band))
        return edges

    def narrow(self, edge: Edge) -> Edge | None:
        """Bisect towards the steepest place, down to a jump or until g proves smooth there."""
        start, end, (first, last), trend = edge.start, edge.end, edge.values, edge.trend
        sign, height, halved = np.sign(edge.height), abs(edge.height), 0
        excess = sign * (last - first - trend)
        while halved < 2 and np.abs(end - start).max() > BRACKET:
            middle, trend = (start + end) / 2, trend / 2
            value = self.values(middle[None])[0]
            before, after = sign * (value - first - trend), sign * (last - value - trend)
            if before > after:
                end, last = middle, value
            else:
                start, first = middle, value
            halved = halved + 1 if max(before, after) < _KEPT_BY_A_JUMP * excess else 0
            excess = max(before, after)
            height = max(height, excess)
        if excess <= 0 or (height / _FLANK_HEIGHT if halved == 2 else excess) < self.least_height:
            return None
        spread = height / excess if halved == 2 else 0.0
        return Edge(start, end, (first, last), trend, sign * height, edge.is_band, spread)


def _last_rise(signs: Array, undefined: np.ndarray) -> slice:
    """The steps by which g climbs to the end of its domain, as a root does. They are no edge."""
    if not undefined[-1] or undefined.all():
        return slice(0)
    first = drop = int(np.flatnonzero(~undefined)[-1])
    while first and signs[first - 1] > 0:
        first -= 1
    return slice(first, drop)
