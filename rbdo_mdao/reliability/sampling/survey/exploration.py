"""Samples with inflated scatter, which reach failure regions however g is scaled or shaped."""

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.limit_state import fails
from rbdo_mdao.reliability.meter import CHECKING, Meter
from rbdo_mdao.reliability.mixture import Gaussian, Mixture, Pool
from rbdo_mdao.reliability.sampling.monte_carlo import binomial_interval
from rbdo_mdao.reliability.sobol import FEW_DIMENSIONS, Seed, SobolCopies, generator, to_normal

_SCALES = (1.0, 1.5, 2.2, 3.2, 4.6)
# A scale reaches planes this many times as far away: about one point in twenty lies beyond them.
_REACH = 1.7
# In deviations: points beyond the radius still lead to modes within it, so they go this far past
# it. But beyond half a deviation more than the second, a probability is lost in rounding.
_BEYOND, _FARTHEST = 2.0, 7.5
_LOWER_POINTS, _TOP_POINTS = 16, 96
_PURPOSE = 0
_ISLAND_DENSITY = 3  # In few dimensions, more points near the origin can find small islands.


def inflated(uniform: Array, scale: float, radius: float) -> Array:
    """Normal points of `scale` times the scatter, to see failure out to `radius`.

    No variable goes far beyond that, where no probability is left and a model may refuse it.
    """
    # In half deviations, so that limits share their points.
    u, edge = scale * to_normal(uniform), min(np.round(2 * radius) / 2 + _BEYOND, _FARTHEST)
    # Bent and not cut, since equal values would tie the modes of a symmetric model.
    beyond = np.maximum(np.abs(u) - edge, 0)
    return np.where(beyond > 0, np.sign(u) * (edge + beyond / (1 + 2 * beyond)), u)


class Exploration:
    """The points depend on the seed and the dimension alone, so that constraints share them."""

    def __init__(self, meter: Meter, seed: Seed) -> None:
        self._meter = meter
        self._seed = seed
        self._streams: dict[float, SobolCopies] = {}
        # Whether the budget allowed fewer points than were asked for.
        self.is_thin = False
        self.u = np.empty((0, meter.dimension))
        self.values = np.empty(0)
        self.scales = np.empty(0)

    def extend(self, radius: float, density: int) -> bool:
        """Add what is missing to see failure out to `radius`; return whether anything was."""
        top = next((scale for scale in _SCALES if _REACH * scale >= radius), _SCALES[-1])
        seeks_islands = density > 1 and self._meter.dimension <= FEW_DIMENSIONS
        lower = _LOWER_POINTS * (_ISLAND_DENSITY if seeks_islands else 1)
        wanted = {scale: density * (_TOP_POINTS if scale == top else lower) for scale in _SCALES}
        missing = {s: wanted[s] - int(np.sum(self.scales == s)) for s in _SCALES if s <= top}
        missing = {scale: count for scale, count in missing.items() if count > 0}
        if not missing or self.is_thin:
            return False
        room = min(self._meter.left / 2, CHECKING * self._meter.budget - len(self.u))
        paid = min(1.0, room / sum(missing.values()))
        self.is_thin = paid < 1
        counts = {scale: max(1, int(paid * count)) for scale, count in missing.items()}
        u = np.vstack([self._draw(scale, count, radius) for scale, count in counts.items()])
        self.values = np.concatenate([self.values, self._meter.values(u)])
        self.u = np.vstack([self.u, u])
        self.scales = np.concatenate([self.scales, np.repeat(list(counts), list(counts.values()))])
        return True

    def _draw(self, scale: float, count: int, radius: float) -> Array:
        if scale not in self._streams:
            rng = generator(self._seed, _PURPOSE, _SCALES.index(scale))
            self._streams[scale] = SobolCopies(self._meter.dimension, 1, rng)
        return inflated(self._streams[scale].draw(count), scale, radius)

    @property
    def failed(self) -> np.ndarray:
        return fails(self.values)

    def pool(self) -> Pool:
        pool = Pool(self._meter.dimension)
        for scale in np.unique(self.scales):
            here = self.scales == scale
            density = Mixture([Gaussian.round(np.zeros(self._meter.dimension), scale)], [1.0])
            pool.add(density, int(here.sum()), self.u[here & self.failed])
        return pool

    def half_space_bound(self, hits: np.ndarray) -> float:
        """Return the most probability, at 95%, of a half-space that holds only these points."""
        bounds = [1.0]
        for scale in np.unique(self.scales):
            here = self.scales == scale
            share = binomial_interval(int(hits[here].sum()), int(here.sum()))[1]
            bounds.append(ndtr(scale * ndtri(share)))
        return float(min(bounds))
