"""The search for every failure region that matters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.reliability.design_point import FARTHEST, SearchFailed, find_design_point
from rbdo_mdao.reliability.exploration import Exploration
from rbdo_mdao.reliability.limit_state import value_at
from rbdo_mdao.reliability.meter import Meter, fails
from rbdo_mdao.reliability.probability import DesignPoint, Probability
from rbdo_mdao.reliability.sequential import Estimate, Goal, conclude
from rbdo_mdao.reliability.sobol import Seed

# Searches in a row that may find nothing new before the rest of the points are left to sampling.
_PATIENCE = 4
# A failed point this close to a region's plane is taken to belong to it.
_MARGIN = 0.25
_SAME_DIRECTION = 0.95


@dataclass(frozen=True)
class Region:
    """The most likely point found of a failure region, with its gradient if it has one."""

    u: Array
    point: DesignPoint | None
    converged: bool = False

    @property
    def beta(self) -> float:
        return self.point.beta if self.point and self.converged else float(np.linalg.norm(self.u))

    @property
    def direction(self) -> Array:
        return self.point.direction if self.point and self.converged else self.u / self.beta


def anchor_at(meter: Meter, u: Array) -> DesignPoint | None:
    """Return the tangent plane at `u`, if there is one."""
    value = value_at(meter, u)
    if not np.isfinite(value):
        return None
    point = DesignPoint(u, value, meter.gradient(u))
    return point if 0 < point.slope < np.inf else None


def first_failure(meter: Meter, u: Array, halvings: int) -> Array:
    """Bisect from the safe origin to the failed point `u`, and return the failed end."""
    safe, failed = 0.0, 1.0
    for _ in range(halvings):
        middle = (safe + failed) / 2
        if fails(meter.values(middle * u[None]))[0]:
            failed = middle
        else:
            safe = middle
    return failed * u


def _pull_in(meter: Meter, u: Array) -> Array:
    """Move a failed point towards the origin without gradients, by dropping idle coordinates."""
    groups = [np.argsort(np.abs(u))]
    while groups:
        group = groups.pop()
        trial = u.copy()
        trial[group] = 0
        if trial.any() and fails(meter.values(trial[None]))[0]:
            u = trial
        elif len(group) > 1:
            groups += np.array_split(group, 2)[::-1]
    return first_failure(meter, u, 6)


class _Known(Exception):
    """A search has come close to a design point that is already known."""


class _Watched:
    """Ends a search that nears a known design point, and notes its nearest failed point."""

    def __init__(self, meter: Meter, known: Sequence[Array]) -> None:
        self._meter = meter
        self._known = known
        self.dimension = meter.dimension
        self.gradient_cost = meter.gradient_cost
        self.gradient_step = meter.gradient_step
        self.nearest: Array | None = None

    def values(self, u: Array) -> Array:
        values = self._meter.values(u)
        for row in u[fails(values)]:
            if self.nearest is None or row @ row < self.nearest @ self.nearest:
                self.nearest = row.copy()
        return values

    def gradient(self, u: Array) -> Array:
        if any(np.linalg.norm(u - known) < 0.2 * np.linalg.norm(known) for known in self._known):
            raise _Known
        return self._meter.gradient(u)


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
        # The index of a search that found no limit surface within FARTHEST.
        self.distant_beta: float | None = None
        # Whether two regions merge into one ridge, as on a sphere, which no list of points covers.
        self.has_ridge = False
        self.cut_short = True
        self._max_iterations = max_iterations
        self._tried = np.empty((0, meter.dimension))
        self._origin = np.zeros(meter.dimension)
        self.at_origin = value_at(meter, self._origin)
        with meter.at_most(0.6 * meter.left):
            with meter.at_most(0.5 * meter.left):
                for start in (*starts, self._origin):
                    self._search(np.asarray(start, dtype=float))
            self._explore()
            self.cut_short = meter.left < 32

    @property
    def first_order_pf(self) -> float:
        return min(1.0, float(sum(ndtr(-region.beta) for region in self.regions)))

    @property
    def design_points(self) -> list[DesignPoint]:
        return [region.point for region in self.regions if region.point]

    def relevant_regions(self) -> list[Region]:
        """Leave out those too far to matter even if curvature makes the first far less likely."""
        least = 1e-5 * self.first_order_pf
        return [region for region in self.regions if ndtr(-region.beta) >= least]

    def unexplained(self) -> np.ndarray:
        return self.exploration.failed & (self._depth(self.exploration.u) < -_MARGIN)

    def require_design_point(self, method: str) -> None:
        if not any(region.converged for region in self.regions):
            raise ReliabilityError(
                f"{method} needs a design point, and no search for one converged within "
                f"{self._max_iterations} iterations and the budget of {self.meter.budget:,} "
                'points. Raise max_iterations or the budget, or use method="auto".'
            )

    def conclude(self, estimate: Estimate, method: str) -> Probability:
        warnings = []
        if self.cut_short:
            hidden = self.exploration.half_space_bound(self.unexplained())
            if hidden > self.goal.accuracy * estimate.pf and not self.goal.is_far_below(hidden):
                upper = min(1.0, estimate.upper + hidden)
                estimate = Estimate(estimate.pf, estimate.lower, upper, estimate.failures)
        return conclude(estimate, method, self.meter, self.goal, self.design_points, warnings)

    def _explore(self) -> None:
        density = 1
        while True:
            pf = self.first_order_pf
            matters = 0.1 * self.goal.accuracy * pf
            if self.goal.target is not None and self.goal.is_far_below(3 * pf):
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
            if len(self.regions) > known + (3 if density <= 2 else 0) and not self.has_ridge:
                density *= 2

    def _depth(self, u: Array) -> Array:
        """Return how far each point lies beyond the nearest of the regions' planes."""
        depths = [u @ region.direction - region.beta for region in self.regions]
        return np.max(depths, axis=0) if depths else np.full(len(u), -np.inf)

    def _untried(self, u: Array) -> np.ndarray:
        cosines = u @ self._tried.T / np.linalg.norm(u, axis=1, keepdims=True)
        return ~(cosines > _SAME_DIRECTION).any(axis=1)

    def _try(self, u: Array) -> None:
        self._tried = np.vstack([self._tried, u / np.linalg.norm(u)])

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
            if self.at_origin >= 0:
                start = first_failure(self.meter, start, 4)
            fruitless = 0 if self._search(start) else fruitless + 1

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
        """Search from `start`, keep what it finds, and return whether that is a new region."""
        watched = _Watched(self.meter, [region.u for region in self.regions if region.converged])
        try:
            point = find_design_point(
                watched,
                start,
                tolerance=1e-3,
                max_iterations=self._max_iterations,
            )
            if abs(point.beta) <= FARTHEST:
                return self._keep(Region(point.u, point, converged=True))
            if not start.any():
                self.distant_beta = point.beta
        except _Known:
            return False
        except SearchFailed:
            pass
        u = watched.nearest
        if u is None or not self.at_origin >= 0 or self._depth(u[None])[0] > -_MARGIN:
            return False
        u = _pull_in(self.meter, u)
        return self._keep(Region(u, anchor_at(self.meter, u)))

    def _keep(self, new: Region) -> bool:
        twins = [old for old in self.regions if old.direction @ new.direction > _SAME_DIRECTION]
        if any(old.beta < new.beta + 0.1 * (old.converged - new.converged + 0.5) for old in twins):
            return False
        others = [old for old in self.regions if not any(old is twin for twin in twins)]
        joined = bool(others) and self._joins(new, others)
        self.has_ridge |= joined
        self.regions = sorted([*others, new], key=lambda region: region.beta)
        return not joined and new.beta < self.regions[0].beta + 2.5

    def _joins(self, new: Region, others: Sequence[Region]) -> bool:
        """Return whether the arc half-way to the closest other region fails, too."""
        other = max(others, key=lambda region: region.direction @ new.direction)
        middle = new.direction + other.direction
        length = float(np.linalg.norm(middle))
        if length < 0.1 or min(new.beta, other.beta) <= 0 or abs(new.beta - other.beta) > 0.3:
            return False
        radius = 1.01 * max(new.beta, other.beta)
        return bool(fails(self.meter.values(radius * middle[None] / length))[0])


def count_of(regions: Sequence[Region]) -> str:
    return f"{len(regions)} region{'' if len(regions) == 1 else 's'}"
