"""The search for every failure region that matters."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.reliability.design_point import FARTHEST, SearchFailed, find_design_point, is_crossed
from rbdo_mdao.reliability.exploration import Exploration
from rbdo_mdao.reliability.limit_state import value_at
from rbdo_mdao.reliability.meter import Meter
from rbdo_mdao.reliability.probability import DesignPoint
from rbdo_mdao.reliability.searches import Region, anchor_at, fails_at, pull_in, walk_in
from rbdo_mdao.reliability.sequential import Goal
from rbdo_mdao.reliability.sobol import Seed

# Searches in a row that may find nothing new before the rest of the points are left to sampling.
_PATIENCE = 4
_MOST_PLANES = 16
# A failed point this close to a region's plane is taken to belong to it.
_MARGIN = 0.25
_SAME_DIRECTION = 0.95
# With this many points in the known regions, one of a third their size is missed 2% of the time.
_ENOUGH_HITS = 12
_DENSEST = 64


class Survey:
    """Failure regions, most probable first: from the origin, from `starts`, and from every
    failed point of the exploration that the regions found so far do not explain."""

    def __init__(
        self, meter: Meter, goal: Goal, seed: Seed, starts: Sequence[Array], max_iterations: int
    ) -> None:
        self.meter = meter
        self.goal = goal
        self.exploration = Exploration(meter, seed)
        self.regions: list[Region] = []
        # Likely failed points outside the regions' planes, yet joined to a design point.
        self.flanks: list[Array] = []
        # The index of a search that found no limit surface within FARTHEST.
        self.distant_beta: float | None = None
        # Whether two regions merge into one ridge, as on a sphere, which no list of points covers.
        self.has_ridge = False
        self.cut_short = True
        self.warnings: list[str] = []
        self._max_iterations = max_iterations
        self._tried = np.empty((0, meter.dimension))
        self._origin = np.zeros(meter.dimension)
        self.at_origin = value_at(meter, self._origin)
        with meter.at_most(0.65 * meter.left):
            with meter.at_most(0.8 * meter.left):
                for start in starts:
                    self._follow_start(np.asarray(start, dtype=float))
                self._search(self._origin)
            self._explore()
            self.cut_short = meter.left < 32 or self.exploration.is_thin

    @property
    def first_order_pf(self) -> float:
        return min(1.0, float(sum(ndtr(-region.beta) for region in self.regions)))

    @property
    def looks_inactive(self) -> bool:
        """Whether first order is far below the target, and no likely failed point belies it."""
        strays = self.unexplained() & (self.exploration.scales <= 1.5)
        return self.goal.is_far_below(1.5 * self.first_order_pf) and not strays.any()

    @property
    def design_points(self) -> list[DesignPoint]:
        return [region.point for region in self.regions if region.point]

    def relevant_regions(self) -> list[Region]:
        """Leave out the far regions, unless curvature has brought likely points into them."""
        if not self.regions:
            return []
        seen = self.exploration
        near = seen.u[seen.failed & (seen.scales <= 1.5)]
        owners = np.argmax([region.depth(near) for region in self.regions], axis=0)
        return [
            region
            for index, region in enumerate(self.regions)
            if ndtr(-region.beta) >= 1e-5 * self.first_order_pf or index in owners
        ]

    def witnesses(self) -> Array:
        """Return the failed points that stand for a real part of the probability, most first."""
        pool = self.exploration.pool()
        weights = np.exp(pool.log_weights)
        return pool.u[np.argsort(-weights)[: np.sum(weights > 0.003 * self.first_order_pf)]]

    def unexplained(self) -> np.ndarray:
        return self.exploration.failed & (self._depth(self.exploration.u) < -_MARGIN)

    def require_design_point(self, method: str) -> None:
        """Refuse unless a search converged in the most probable region."""
        nearest = [r for r in self.regions if r.beta < self.regions[0].beta + _MARGIN]
        if any(region.converged or region.bracketed for region in nearest):
            return
        # The edge of where the model is defined has no gradient for any search to converge on.
        if not (self.meter.undefined and any(region.point is None for region in nearest)):
            raise ReliabilityError(
                f"{method} needs a design point, and no search for one converged within "
                f"{self._max_iterations} iterations and the budget of {self.meter.budget:,} "
                "points. None can at a jump or in noise: use method='auto'. On a smooth limit "
                "state, raise max_iterations or the budget."
            )
        self.warnings.append(
            "the likeliest failures lie where the model is undefined, so sampling started from "
            "the edge of that part instead of a design point."
        )

    def learn_from(self, failed: Array, rough_pf: float) -> None:
        """Take up failed points that the exploration missed, and look again in earnest."""
        # A region that was so hard to see is easy to underrate, so an early stop needs more room.
        if not self.goal.is_far_below(100 * rough_pf):
            self.goal = Goal(self.goal.accuracy, None)
        with self.meter.at_most(self.meter.left / 3):
            self._walk(failed[np.argmin(np.linalg.norm(failed, axis=1))])
            for u in failed[:: max(1, len(failed) // _MOST_PLANES)]:
                if self._depth(u[None])[0] < -_MARGIN and not self._walk(u):
                    break
            self._explore()

    def _explore(self) -> None:
        density = 1
        while True:
            matters = 0.1 * self.goal.accuracy * self.first_order_pf
            if self.goal.target is not None and self.looks_inactive:
                matters = self.goal.target / 30
            elif self.regions or len(self.exploration.u):
                density = max(density, 2 if self.goal.accuracy > 0.02 else 4)
            radius = float(-ndtri(matters))
            if not self.exploration.extend(radius, density):
                return
            known = len(self.regions)
            self._follow_failures()
            self._follow_low_values(radius)
            if self.meter.left < 32:
                return
            # Where regions keep turning up, more are likely.
            multiplying = len(self.regions) > max(known, 4) and not self.has_ridge
            if multiplying or (density < _DENSEST and self._is_seldom_hit()):
                density *= 2

    def _is_seldom_hit(self) -> bool:
        """Return whether the likeliest region is a corner so narrow that its twin could hide."""
        narrow = bool(self.regions) and len(self.regions[0].faces) > 2 and not self.looks_inactive
        return narrow and bool(self.exploration.failed.sum() < _ENOUGH_HITS)

    def _depth(self, u: Array) -> Array:
        """Return how far each point lies beyond the nearest of the regions' planes."""
        depths = [region.depth(u) for region in self.regions]
        return np.max(depths, axis=0) if depths else np.full(len(u), -np.inf)

    def _untried(self, u: Array) -> np.ndarray:
        cosines = u @ self._tried.T / np.linalg.norm(u, axis=1, keepdims=True)
        return ~(cosines > _SAME_DIRECTION).any(axis=1)

    def _try(self, u: Array) -> None:
        self._tried = np.vstack([self._tried, u / np.linalg.norm(u)])

    def _follow_start(self, start: Array) -> None:
        self._search(start)
        # In a series system the search may have slipped off to another branch.
        if start.any() and self._depth(start[None])[0] < -_MARGIN and fails_at(self.meter, start):
            self._walk(start)

    def _follow_failures(self) -> None:
        fruitless = 0
        while fruitless < _PATIENCE:
            u = self.exploration.u[self.unexplained()]
            u = u[self._untried(u)]
            if not len(u):
                return
            # By turns the most likely point, and the one least like any known region.
            by_depth = fruitless % 2 and self.regions
            start = u[np.argmin(self._depth(u) if by_depth else np.linalg.norm(u, axis=1))]
            self._try(start)
            fruitless = 0 if self._walk(start) else fruitless + 1

    def _follow_low_values(self, radius: float) -> None:
        """Search from safe points where g falls faster than the known regions account for."""
        seen = self.exploration
        for _ in range(_PATIENCE):
            low = (seen.values >= 0) & (seen.values < self.at_origin) & self._untried(seen.u)
            if not low.any() or not np.isfinite(self.at_origin):
                return
            stretch = self.at_origin / (self.at_origin - seen.values[low])
            new = self._depth(seen.u[low] * stretch[:, None]) < -4 * _MARGIN
            if self.regions or self.distant_beta is not None:
                new &= stretch * seen.scales[low] < radius
            if not new.any():
                return
            start = seen.u[low][np.argmin(np.where(new, stretch * seen.scales[low], np.inf))]
            self._try(start)
            if not self._search(start):
                return

    def _search(self, start: Array) -> bool:
        """Search from any point, keep what it finds, and return whether that is a new region."""
        if any(np.linalg.norm(start - region.u) < _MARGIN for region in self.regions):
            return False
        point = self._design_point(start, self._max_iterations)
        if point is None:
            return not start.any() and self._walk(None)
        if -FARTHEST <= point.beta < 0 < self.at_origin:
            # This is the far side of a bounded region: cross it to the near one.
            inside = point.u + 0.02 * point.direction
            return fails_at(self.meter, inside) and self._walk(inside)
        if abs(point.beta) <= FARTHEST:
            return self._keep(Region(point.u, point, converged=True))
        if not start.any():
            self.distant_beta = point.beta
        return False

    def _walk(self, inside: Array | None) -> bool:
        """Search from a failed point without leaving its region; return whether that is new."""
        if not self.at_origin >= 0:
            return inside is not None and self._search(inside)
        iterations = self._max_iterations // 2
        region = walk_in(self.meter, inside, self._is_known, min(iterations, _MOST_PLANES))
        if region is None or region.converged:
            return region is not None and self._keep(region)
        point = self._design_point(region.u, iterations) if region.point else None
        if point and 0 < point.beta < region.beta + 0.1:
            is_new = self._keep(Region(point.u, point, converged=True, faces=region.faces))
            if is_new:
                return True
            if self._fails_between(region.u, point.u):
                self.flanks.append(region.u)
                return False
        u = pull_in(self.meter, region.u)
        if np.linalg.norm(u) < region.beta - 0.1:
            region = Region(u, anchor_at(self.meter, u))
        return self._depth(region.u[None])[0] < -_MARGIN / 2 and self._keep(region)

    def _design_point(self, start: Array, iterations: int) -> DesignPoint | None:
        # At a kink a search spends many points on halving its steps, and gains nothing.
        points = (iterations + 2) * (self.meter.gradient_cost + 3) + 30
        with self.meter.at_most(points), suppress(SearchFailed):
            point = find_design_point(self.meter, start, tolerance=2e-3, max_iterations=iterations)
            if abs(point.beta) > FARTHEST or is_crossed(self.meter, point):
                return point
        return None

    def _is_known(self, point: DesignPoint) -> bool:
        return any(
            region.converged
            and region.direction @ point.direction > _SAME_DIRECTION
            and point.beta > region.beta - _MARGIN
            for region in self.regions
        )

    def _keep(self, new: Region) -> bool:
        twins = [old for old in self.regions if old.direction @ new.direction > _SAME_DIRECTION]
        if any(old.beta < new.beta + 0.1 * (old.converged - new.converged + 0.5) for old in twins):
            return False
        others = [old for old in self.regions if not any(old is twin for twin in twins)]
        closest = max(others, key=lambda old: old.direction @ new.direction, default=None)
        joined = bool(
            closest
            and min(new.beta, closest.beta) > 0
            and abs(new.beta - closest.beta) < 0.3
            and self._fails_between(new.u, closest.u)
        )
        self.has_ridge |= joined
        self.regions = sorted([*others, new], key=lambda region: region.beta)
        return not joined and new.beta < self.regions[0].beta + 2.5

    def _fails_between(self, a: Array, b: Array) -> bool:
        """Return whether the point half-way in angle fails at the farther one's radius."""
        radii = np.linalg.norm([a, b], axis=1)
        middle = a / radii[0] + b / radii[1]
        length = np.linalg.norm(middle)
        return bool(length > 0.1) and fails_at(self.meter, 1.01 * radii.max() * middle / length)


def counted_regions(regions: Sequence[Region]) -> str:
    return f"{len(regions)} region{'' if len(regions) == 1 else 's'}"
