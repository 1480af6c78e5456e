"""The search for every failure region that matters."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.reliability.first_order.design_point import (
    FARTHEST,
    SearchFailed,
    find_design_point,
    is_crossed,
)
from rbdo_mdao.reliability.limit_state import fails, value_at
from rbdo_mdao.reliability.meter import ADAPTING, CHECKING, Meter
from rbdo_mdao.reliability.probability import DesignPoint
from rbdo_mdao.reliability.sampling.sequential import Goal, IntervalEstimate
from rbdo_mdao.reliability.sampling.survey.exploration import Exploration
from rbdo_mdao.reliability.sampling.survey.searches import (
    Region,
    anchor_at,
    fails_at,
    is_pointed,
    pull_in,
    secant_plane,
    walk_in,
)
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
# A region is narrow if its plane holds this many times as many points as fail.
_NARROW = 4
# A region with a smaller share of the probability is within the error of the others.
_LIKELY = 0.01
# By chance a sample may leave out a region of the size of its own estimate, but hardly this.
_OUTWEIGHS = 10
FINE = 0.02  # An accuracy below this pays for twice the exploration, and twice the scan's lines.
_SURVEY_SHARE, _SEARCH_SHARE = 0.65, 0.8  # Of a short budget, each leaves some for the next step.
_LAST_POINTS = 32  # Fewer pay for no further search.
_LIKELY_SCALE = 1.5  # A failure at up to this scatter is too likely for first order to dismiss.
_FIRST_ORDER_ERROR, _HIDDEN_ERROR = 1.5, 100  # A region that was hard to see is easy to underrate.
_NEGLIGIBLE = 1e-5  # A region with this share of pf, to first order, gets no samples of its own.
_FAINT = 1e-3  # The same for a costly one without a gradient: still within the samplers' error.
_OF_THE_ERROR, _BELOW_TARGET = 0.1, 30  # Ten unseen regions of this size would change no verdict.
_MANY_REGIONS = 4  # Where more than these keep turning up, yet more are likely.
_WELL_OUTSIDE = 4 * _MARGIN  # Curvature alone seldom takes a failure this far from a plane.
_NEARER, _RIDGE, _FAR = 0.1, 0.3, 2.5  # Gaps in beta: a real gain; of one ridge; of no weight.
_ROUGH, _SPARE_POINTS = 2e-3, 30  # A search only centres a density, and halves few steps.


class Survey:
    """Failure regions, most probable first: from the origin, from `starts`, and from every
    failed point of the exploration that the regions found so far do not explain."""

    def __init__(
        self, meter: Meter, goal: Goal, seed: Seed, starts: Sequence[Array], max_iterations: int
    ) -> None:
        self.meter = meter
        # `goal` may become stricter than what was `asked`.
        self.goal = self.asked = goal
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
        self.at_origin = value_at(meter, np.zeros(meter.dimension))
        with meter.at_most(_SURVEY_SHARE * meter.left):
            with meter.at_most(_SEARCH_SHARE * meter.left):
                for start in starts:
                    self._follow_start(np.asarray(start, dtype=float))
                self._search(np.zeros(meter.dimension))
            self._explore()
            self.cut_short = meter.left < _LAST_POINTS or self.exploration.is_thin

    @property
    def first_order_pf(self) -> float:
        return min(1.0, float(sum(ndtr(-region.beta) for region in self.regions)))

    @property
    def looks_inactive(self) -> bool:
        """Whether first order is far below the target, and no likely failed point belies it."""
        strays = self.unexplained() & (self.exploration.scales <= _LIKELY_SCALE)
        return self.goal.is_far_below(_FIRST_ORDER_ERROR * self.first_order_pf) and not strays.any()

    @property
    def design_points(self) -> list[DesignPoint]:
        return [region.point for region in self.regions if region.point]

    def relevant_regions(self) -> list[Region]:
        """Leave out the far regions, unless curvature has brought likely points into them."""
        if not self.regions:
            return []
        seen = self.exploration
        near = seen.u[seen.failed & (seen.scales <= _LIKELY_SCALE)]
        owners = np.argmax([region.depth(near) for region in self.regions], axis=0)
        return [
            region
            for index, region in enumerate(self.regions)
            if ndtr(-region.beta) >= self.first_order_pf * (_NEGLIGIBLE if region.point else _FAINT)
            or index in owners
        ]

    def likely_regions(self) -> list[Region]:
        """Return the regions that hold a share of the probability that matters, to first order."""
        return [r for r in self.regions if ndtr(-r.beta) >= _LIKELY * self.first_order_pf]

    def witnesses(self) -> Array:
        """Return the failed points that stand for a real part of the probability, most first."""
        pool = self.exploration.pool()
        weights = np.exp(pool.log_weights)
        return pool.u[np.argsort(-weights)[: np.sum(weights > 0.003 * self.first_order_pf)]]

    def unexplained(self) -> np.ndarray:
        return self.exploration.failed & (self._depth(self.exploration.u) < -_MARGIN)

    def has_unsampled_region(self, estimate: IntervalEstimate) -> bool:
        """Return whether no sampled failure lies in a region that could outweigh the estimate."""
        if estimate.failures is None or not self.regions:
            return False
        nearest = self.regions[0]
        at_most = float(ndtr(-nearest.beta))
        if at_most < _OUTWEIGHS * estimate.upper or self.asked.is_far_below(at_most):
            return False
        return bool(nearest.depth(estimate.failures.u).max() < -_MARGIN)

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
        if not self.goal.is_far_below(_HIDDEN_ERROR * rough_pf):
            self.goal = Goal(self.goal.accuracy, None)
        with self.meter.at_most(ADAPTING * self.meter.left):
            self._walk(failed[np.argmin(np.linalg.norm(failed, axis=1))])
            for u in failed[:: max(1, len(failed) // _MOST_PLANES)]:
                if self._depth(u[None])[0] < -_MARGIN and not self._walk(u):
                    break
            self._explore()

    def hear(self, u: Array, values: Array, reach: float) -> None:
        """Search from the likeliest of these points that fails outside every known region."""
        u = u[fails(values) & (self._depth(u) < -_WELL_OUTSIDE)]
        radii = np.linalg.norm(u, axis=1)
        if len(u) and self.at_origin >= 0 and (radii.min() < reach + 1 or not self.regions):
            with self.meter.at_most(CHECKING * self.meter.left):
                if self._walk(u[np.argmin(radii)]):
                    self._explore()

    def span_plateaus(self) -> None:
        """Give a plane to each likely region in which g has no slope, unless it has another's."""
        with self.meter.at_most(0 if self.looks_inactive else self.meter.left):
            for index, region in enumerate(self.likely_regions()):
                planes = self.design_points
                if region.point or any((region.u - p.u) @ p.direction > -_MARGIN for p in planes):
                    continue
                self.regions[index] = replace(region, point=secant_plane(self.meter, region.u))

    def _explore(self) -> None:
        density = 1
        while True:
            matters = _OF_THE_ERROR * self.goal.accuracy * self.first_order_pf
            if self.goal.target is not None and self.looks_inactive:
                matters = self.goal.target / _BELOW_TARGET
            elif self.regions or len(self.exploration.u):
                density = max(density, 2 if self.goal.accuracy > FINE else 4)
            radius = float(-ndtri(matters))
            if not self.exploration.extend(radius, density):
                return
            known = len(self.regions)
            self._follow_failures()
            self._follow_low_values(radius)
            if self.meter.left < _LAST_POINTS:
                return
            multiplying = len(self.regions) > max(known, _MANY_REGIONS) and not self.has_ridge
            if multiplying or (density < _DENSEST and self._is_seldom_hit()):
                density *= 2

    def _is_seldom_hit(self) -> bool:
        """Return whether the likeliest region is a corner so narrow that its twin could hide."""
        seen = self.exploration
        if not self.regions or self.looks_inactive or seen.failed.sum() >= _ENOUGH_HITS:
            return False
        likeliest = self.regions[0]
        if len(likeliest.faces) > 2:
            return True
        # At a tie, central differences average the faces' slopes and hide the corner.
        beyond = np.sum(seen.u @ likeliest.direction > likeliest.beta)
        is_narrow = beyond > _NARROW * (seen.failed.sum() + 1)
        return bool(is_narrow) and self.meter.dimension > 2 and is_pointed(self.meter, likeliest)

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
            new = self._depth(seen.u[low] * stretch[:, None]) < -_WELL_OUTSIDE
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
        if point and 0 < point.beta < region.beta + _NEARER:
            if self._keep(Region(point.u, point, converged=True, faces=region.faces)):
                return True
            if self._fails_between(region.u, point.u):
                self.flanks.append(region.u)
                return False
        u = pull_in(self.meter, region.u)
        if np.linalg.norm(u) < region.beta - _NEARER:
            region = Region(u, anchor_at(self.meter, u))
        return self._depth(region.u[None])[0] < -_MARGIN / 2 and self._keep(region)

    def _design_point(self, start: Array, steps: int) -> DesignPoint | None:
        # At a kink a search spends many points on halving its steps, and gains nothing.
        points = (steps + 2) * (self.meter.gradient_cost + 3) + _SPARE_POINTS
        with self.meter.at_most(points), suppress(SearchFailed):
            point = find_design_point(self.meter, start, tolerance=_ROUGH, max_iterations=steps)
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
        if any(t.beta < new.beta + _NEARER * (t.converged - new.converged + 0.5) for t in twins):
            return False
        others = [old for old in self.regions if not any(old is twin for twin in twins)]
        closest = max(others, key=lambda old: old.direction @ new.direction, default=None)
        joined = bool(
            closest
            and min(new.beta, closest.beta) > 0
            and abs(new.beta - closest.beta) < _RIDGE
            and self._fails_between(new.u, closest.u, (new, closest))
        )
        self.has_ridge |= joined
        self.regions = sorted([*others, new], key=lambda region: region.beta)
        return not joined and new.beta < self.regions[0].beta + _FAR

    def _fails_between(self, a: Array, b: Array, outside: Sequence[Region] = ()) -> bool:
        """Return whether the point half-way in angle fails at the farther one's radius.

        One within the planes of the regions that it should be `outside` says nothing new.
        """
        radii = np.linalg.norm([a, b], axis=1)
        middle = a / radii[0] + b / radii[1]
        length = np.linalg.norm(middle)
        if length <= 0.1:
            return False
        middle *= 1.01 * radii.max() / length
        is_new = all(region.depth(middle[None])[0] < 0 for region in outside)
        return is_new and fails_at(self.meter, middle)


def counted_regions(regions: Sequence[Region]) -> str:
    return f"{len(regions)} region{'' if len(regions) == 1 else 's'}"
