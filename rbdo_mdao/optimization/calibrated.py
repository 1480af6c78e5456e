"""A cheap model of the true failure probabilities, exact at the design where they were measured.

Each failure region has a first-order index, which follows the design. A limit's index is that of
its regions together, offset to agree with the measurement.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.model import Side
from rbdo_mdao.evaluation.site import Site
from rbdo_mdao.mdao.analysis import Analysis, Outcome, above_noise, for_each_side
from rbdo_mdao.optimization.measurement import Measured
from rbdo_mdao.reliability.design_point import FARTHEST, SearchFailed, find_design_point
from rbdo_mdao.reliability.probability import DesignPoint, Probability

# Below this share of its target, a side is followed at the means, which costs no point.
_FAR = 0.01
_MOST_REGIONS = 4
_SEARCH_TOLERANCE, _SEARCH_ITERATIONS, _SEARCH_REACH = 1e-3, 8, 6.0
# A search that moves a measured point further than this, in deviations, has found another one.
_SAME_POINT = 0.3


class _Reading(NamedTuple):
    """A region's index at one design, and the point and slope that give its derivative."""

    beta: float
    u: Array | None
    slope: float


@dataclass
class _Region:
    """Its index is g at `u` (None: at the means) over `slope`, plus `distance` and `offset`.

    If `tracked`, a search moves `u` with the design; at a kink, where none converges, it stays.
    """

    side: Side
    u: Array | None
    slope: float
    distance: float = 0.0
    tracked: bool = False
    offset: float = 0.0

    def read(self, site: Site) -> _Reading:
        if self.tracked and (point := self.search(site)):
            return _Reading(point.beta + self.offset, point.u, point.slope)
        beta = self.distance + _margin(site, self.side, self.u) / self.slope
        return _Reading(beta + self.offset, self.u, self.slope)

    def search(self, site: Site) -> DesignPoint | None:
        reach = abs(self.side.limit.beta) + _SEARCH_REACH
        with suppress(SearchFailed):
            point = find_design_point(
                site.limit_state(self.side, searching=True),
                self.u,
                tolerance=above_noise(_SEARCH_TOLERANCE, site),
                max_iterations=_SEARCH_ITERATIONS,
                max_radius=min(reach, FARTHEST),
            )
            return point if point.slope > 0 else None
        return None

    def rates(self, site: Site, reading: _Reading) -> Array:
        if reading.u is None:
            rates = self.side.sign * site.nominal_rates((self.side.limit.column,))[0]
        else:
            rates = site.limit_state(self.side, searching=True).design_gradient(reading.u)
        return rates / reading.slope


class Calibrated(Analysis):
    """Margins are indices less `aims`. `gains` say how much of a predicted change comes true."""

    by_side = False

    def __init__(self, site: Site, measured: Sequence[Measured], aims: Array, gains: Array) -> None:
        super().__init__([m.limit for m in measured])
        self._measured, self._aims, self._gains = measured, aims, gains
        each = [[r for side in m.limit.sides for r in _regions(site, side, m)] for m in measured]
        self._regions = [region for regions in each for region in regions]
        self._owners = np.repeat(np.arange(len(each)), [len(regions) for regions in each])
        self._origins = self._indices(self._read(site))[0]
        # Where the sample says only "never" or "always", the regions say more, on the same side.
        pf = np.array([m.total.pf for m in measured])
        self._betas = np.select(
            [pf == 0, pf == 1],
            [np.maximum(self._origins, aims + 1), np.minimum(self._origins, aims - 1)],
            [m.total.beta for m in measured],
        )

    def _read(self, site: Site) -> list[_Reading]:
        sides = [region.side for region in self._regions]
        return for_each_side(site, sides, lambda row: self._regions[row].read(site))

    def _indices(self, readings: Sequence[_Reading]) -> tuple[Array, Array]:
        """Each limit's index, and its derivative to that of each region."""
        betas = np.array([reading.beta for reading in readings])
        indices, weights = np.empty(len(self.limits)), np.zeros((len(self.limits), len(betas)))
        for row in range(len(self.limits)):
            own = np.flatnonzero(self._owners == row)
            indices[row] = _joint_index(betas[own])
            if 0 <= betas[own].min() <= FARTHEST:
                weights[row, own] = np.exp((indices[row] ** 2 - betas[own] ** 2) / 2)
            else:
                weights[row, own[np.argmin(betas[own])]] = 1
        return indices, weights

    def run(self, site: Site, warm: bool = True) -> Outcome:
        readings = self._read(site)
        indices, weights = self._indices(readings)

        @cache
        def rates() -> Array:
            sides = [region.side for region in self._regions]
            each = for_each_side(site, sides, lambda i: self._regions[i].rates(site, readings[i]))
            return self._gains[:, None] * weights @ np.array(each)

        return Outcome(
            self._betas + self._gains * (indices - self._origins) - self._aims,
            rates,
            lambda: [measured.total for measured in self._measured],
            in_deviations=[True] * len(indices),
        )


def _joint_index(betas: Array) -> float:
    if not 0 <= betas.min() <= FARTHEST:
        return float(betas.min())
    return float(-ndtri_exp(min(logsumexp(log_ndtr(-betas)), -1e-3)))


def _margin(site: Site, side: Side, u: Array | None) -> float:
    if u is None:
        return float(side.margin(site.nominal((side.limit.column,), linearize=True)[0]))
    return float(site.limit_state(side, searching=True).values(u[None])[0])


def _regions(site: Site, side: Side, measured: Measured) -> list[_Region]:
    found, regions = measured.sides.get(side.name, measured.total), []
    sign = 1.0 if _margin(site, side, None) >= 0 else -1.0
    if found.pf >= _FAR * (side.limit.target or 0.0):
        for u, slope in _places(site, side, found)[:_MOST_REGIONS]:
            region = _Region(side, u, slope, sign * float(np.linalg.norm(u)))
            point = region.search(site)
            if point and (not found.design_points or np.linalg.norm(point.u - u) < _SAME_POINT):
                region = _Region(side, point.u, point.slope, point.beta, tracked=True)
            if np.isfinite(region.read(site).beta):
                regions.append(region)
    # Each side of a band must carry its own share of the probability.
    if regions and side.name in measured.sides and 0 < found.pf < 0.5:
        offset = found.beta - _joint_index(np.array([r.read(site).beta for r in regions]))
        for region in regions:
            region.offset = offset
    return regions or [_at_means(site, side)]


def _places(site: Site, side: Side, found: Probability) -> list[tuple[Array, float]]:
    """This side's design points with their slopes or, failing those, the nearest failed sample."""
    places = [(point.u, point.slope) for point in found.design_points]
    if not places and found.failures is not None:
        u = found.failures.u[np.argmin(np.linalg.norm(found.failures.u, axis=1))]
        places = [(u, float(np.linalg.norm(site.limit_state(side, True).gradient(u))))]

    def is_on_side(u: Array) -> bool:
        return side == min(side.limit.sides, key=lambda each: abs(_margin(site, each, u)))

    return [(u, slope) for u, slope in places if slope > 0 and is_on_side(u)]


def _at_means(site: Site, side: Side) -> _Region:
    live, inputs = site.live, np.arange(len(site.means))
    slopes = live.derivatives.jacobians(site.means[None], (side.limit.column,), inputs)[0, 0]
    scatter = np.linalg.norm((slopes * live.scales)[site.random])
    # Without scatter the limit is as good as deterministic, which a tiny one stands for.
    least = 1e-5 * np.linalg.norm(slopes[: live.size] * live.widths)
    least = least or abs(_margin(site, side, None)) / FARTHEST or 1.0
    return _Region(side, None, float(max(scatter, least)))
