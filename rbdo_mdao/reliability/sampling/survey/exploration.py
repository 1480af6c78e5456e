"""Samples with inflated scatter, which reach failure regions however g is scaled or shaped."""

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.limit_state import fails
from rbdo_mdao.reliability.meter import CHECKING, Meter
from rbdo_mdao.reliability.mixture import Gaussian, Mixture, Pool
from rbdo_mdao.reliability.probability import SPAN
from rbdo_mdao.reliability.sampling.monte_carlo import binomial_interval
from rbdo_mdao.reliability.sobol import (
    FEW_DIMENSIONS,
    Purpose,
    Seed,
    SobolCopies,
    generator,
    to_normal,
)

_SCALES = np.array([1.0, 1.5, 2.2, 3.2, 4.6])
# A scale reaches planes this many times as far away: about one point in twenty lies beyond them.
REACH = 1.7
# In deviations: points beyond the radius still lead to modes within it, so they go this far past.
_BEYOND = 2.0
# About five of them lie beyond a plane at the largest scale's reach. Each lower scale has a sixth.
_TOP_POINTS = 96


def inflated(uniform: Array, scale: float, radius: float) -> Array:
    """Normal points of `scale` times the scatter, to see failure out to `radius`.

    No variable goes far beyond that, where no probability is left and a model may refuse it.
    """
    # In half deviations, so that limits share their points.
    edge = min(np.round(2 * radius) / 2 + _BEYOND, SPAN)
    u = scale * to_normal(uniform)
    # Bent and not cut, since equal values would tie the modes of a symmetric model.
    beyond = np.maximum(np.abs(u) - edge, 0)
    return np.where(beyond > 0, np.sign(u) * (edge + beyond / (1 + 2 * beyond)), u)


class Exploration:
    """The points depend on the seed and the dimension alone, so that constraints share them."""

    def __init__(self, meter: Meter, seed: Seed) -> None:
        self._meter = meter
        self._streams = [
            SobolCopies(meter.dimension, 1, generator(seed, Purpose.EXPLORATION, index))
            for index in range(len(_SCALES))
        ]
        self._counts = np.zeros(len(_SCALES), dtype=int)
        # Whether the budget allowed fewer points than were asked for.
        self.is_thin = False
        self.u = np.empty((0, meter.dimension))
        self.values = self.scales = np.empty(0)

    def extend(self, radius: float, density: int) -> bool:
        """Add what is missing to see failure out to `radius`; return whether anything was."""
        top = np.searchsorted(REACH * _SCALES[:-1], radius)
        # In few dimensions, more points near the origin can find small islands.
        seeks_islands = density > 1 and self._meter.dimension <= FEW_DIMENSIONS
        wanted = np.zeros_like(self._counts)
        wanted[:top] = _TOP_POINTS // (2 if seeks_islands else 6)
        wanted[top] = _TOP_POINTS
        missing = np.maximum(density * wanted - self._counts, 0)
        if not missing.any() or self.is_thin:
            return False
        room = min(self._meter.left / 2, CHECKING * self._meter.budget - len(self.u))
        self.is_thin = room < missing.sum()
        counts = np.minimum(missing, np.maximum(1, missing * room // missing.sum())).astype(int)
        levels = zip(self._streams, counts.tolist(), _SCALES, strict=True)
        u = np.vstack([inflated(own.draw(count), scale, radius) for own, count, scale in levels])
        self.values = np.concatenate([self.values, self._meter.values(u)])
        self.u = np.vstack([self.u, u])
        self.scales = np.concatenate([self.scales, np.repeat(_SCALES, counts)])
        self._counts += counts
        return True

    @property
    def failed(self) -> np.ndarray:
        return fails(self.values)

    def pool(self) -> Pool:
        pool = Pool(self._meter.dimension)
        origin = np.zeros(self._meter.dimension)
        if len(self.u):
            scales, counts = np.unique(self.scales, return_counts=True)
            density = Mixture([Gaussian.round(origin, scale) for scale in scales], counts)
            pool.add(density, len(self.u), self.u[self.failed])
        return pool

    def half_space_bound(self, hits: np.ndarray) -> float:
        """The most probability, at 95%, of a half-space that holds only these points."""
        bounds = []
        for scale, count in zip(_SCALES, self._counts, strict=True):
            share = binomial_interval(hits[self.scales == scale].sum(), count)[1]
            bounds.append(ndtr(scale * ndtri(share)))
        return float(min(bounds))
