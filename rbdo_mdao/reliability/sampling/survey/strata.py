"""A failure probability as the sum over the strata S between bands and jumps::

    pf = sum(P(S) * P(g < 0 | S))

P(S) is exact, and each stratum is a limit state of its own, in which g is smooth again.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.crossing import CLOSE
from rbdo_mdao.reliability.limit_state import LimitState, Wrapper
from rbdo_mdao.reliability.meter import Meter
from rbdo_mdao.reliability.probability import SAME_PLANE, DesignPoint, are_aligned
from rbdo_mdao.reliability.sampling.estimate import FAR_BELOW, FailureStore, Goal, IntervalEstimate
from rbdo_mdao.reliability.sampling.survey.bands import SAME_PLACE, Cuts
from rbdo_mdao.reliability.sampling.survey.regions import NEGLIGIBLE, Survey
from rbdo_mdao.reliability.sampling.survey.searches import sloped_plane
from rbdo_mdao.reliability.sobol import Purpose, Seed

# In deviations: points keep this far from a cut, so that no difference stencil reaches across its
# jump. In a band narrower than 0.1 they keep less, in proportion.
_CLEARANCE = 0.002
# Each part costs some hundreds of points; this allows a band in each of three inputs.
_MOST_GRID_PARTS = 27
# Leaves room in the sum's error for the parts that are measured only roughly.
_PART_ACCURACY = 0.9

_Hole = tuple[Array, float, float]


class Stratum(Wrapper):
    """g given that ``directions @ u`` is between the `ends`, which has the probability `mass`.

    Its own variables v are standard normal: across the cuts they map to truncated normal ones.
    So a narrow band becomes a whole space in which g is smooth. Failures in `holes` are other
    parts' to count, so there g is made safe.
    """

    def __init__(
        self,
        g: LimitState,
        directions: Array,
        ends: Sequence[tuple[float, float]],
        holes: Sequence[_Hole],
    ) -> None:
        super().__init__(g)
        self._directions, self._holes = directions, holes
        lower, upper = np.transpose(ends)
        # Parts on either side of a band share these, and with them their failure regions.
        self.bounded_ends = tuple(pair for pair in ends if np.isfinite(pair).all())
        self._below, self._above = ndtr(lower), ndtr(-upper)
        self._masses = np.where(lower > 0, ndtr(-lower) - self._above, ndtr(upper) - self._below)
        self.mass = float(self._masses.prod())
        clearance = _CLEARANCE * np.minimum(1, 10 * (upper - lower))
        self._lower, self._upper = lower + clearance, upper - clearance

    def values(self, u: Array) -> Array:
        whole = self.to_whole(u)
        values = self.g.values(whole)
        for direction, low, high in self._holes:
            across = whole @ direction
            inside = (low - _CLEARANCE < across) & (across < high + _CLEARANCE)
            values = np.where(inside, np.abs(np.nan_to_num(values)), values)
        return values

    def gradient(self, u: Array) -> Array:
        return self._scaled(self.g.gradient(self.to_whole(u[None])[0]), self._rates(u))

    def to_whole(self, v: Array) -> Array:
        """Return the points of the whole space that these rows stand for."""
        across = v @ self._directions.T
        inside = np.clip(self._truncated(across), self._lower, self._upper)
        return v + (inside - across) @ self._directions

    def own_points(self, points: Sequence[Array]) -> list[Array]:
        """Return those points of the whole space that lie in this part, in its own variables."""
        own = []
        for u in points:
            z = self._directions @ u
            if ((self._lower <= z + _CLEARANCE) & (z - _CLEARANCE <= self._upper)).all():
                z = np.clip(z, self._lower, self._upper)
                below, above = ndtr(z) - self._below, ndtr(-z) - self._above
                across = _quantile(below / self._masses, above / self._masses)
                own.append(u + (across - self._directions @ u) @ self._directions)
        return own

    def plane_in_whole(self, point: DesignPoint) -> DesignPoint:
        gradient = self._scaled(point.gradient, 1 / self._rates(point.u))
        return DesignPoint(self.to_whole(point.u[None])[0], point.value, gradient)

    def _truncated(self, across: Array) -> Array:
        return _quantile(
            self._below + self._masses * ndtr(across), self._above + self._masses * ndtr(-across)
        )

    def _rates(self, v: Array) -> Array:
        across = self._directions @ v
        rates = self._masses * np.exp((self._truncated(across) ** 2 - across**2) / 2)
        return np.maximum(rates, 1e-150)

    def _scaled(self, gradient: Array, factors: Array) -> Array:
        across = self._directions @ gradient
        return gradient - across @ self._directions + (factors * across) @ self._directions


def _quantile(below: Array, above: Array) -> Array:
    """Return the normal quantile from the smaller tail, which keeps its digits."""
    return np.where(below < above, 1, -1) * ndtri(np.maximum(np.minimum(below, above), 1e-300))


def _strata_between(g: LimitState, cuts: Sequence[Cuts]) -> list[Stratum]:
    """Return parts that fill space without overlap, those between two cuts first.

    They are the likeliest to fail, and so tell how little accuracy the other parts need.

    Cuts at right angles form a grid, in the order given. The bands of any others are parts of their
    own, and are holes in all the rest.
    """
    grid: list[Cuts] = []
    strata: list[Stratum] = []
    holes: list[_Hole] = []
    for new in cuts:
        places = new.places
        axes = np.reshape([old.direction for old in grid], (-1, g.dimension))
        overlaps = axes @ new.direction
        parts = np.prod([len(each.places) + 1 for each in [*grid, new]])
        if not grid or (parts <= _MOST_GRID_PARTS and np.abs(overlaps).max() < SAME_PLACE):
            across = new.direction - overlaps @ axes
            grid.append(replace(new, direction=across / np.linalg.norm(across)))
            continue
        if len(places) == 1:
            places = [places[0], np.inf] if places[0] > 0 else [-np.inf, places[0]]
        strata += [
            Stratum(g, new.direction[None], [ends], tuple(holes)) for ends in pairwise(places)
        ]
        holes.append((new.direction, places[0], places[-1]))
    directions = np.array([each.direction for each in grid])
    stretches = [pairwise([-np.inf, *each.places, np.inf]) for each in grid]
    strata += [Stratum(g, directions, ends, holes) for ends in product(*stretches)]
    return sorted(strata, key=lambda stratum: (len(stratum.bounded_ends) != 1, -stratum.mass))


def sum_over_strata(
    measure: Callable[[Meter, Goal, Seed, Sequence[Array]], IntervalEstimate],
    survey: Survey,
    cuts: Sequence[Cuts],
    starts: Sequence[Array],
) -> IntervalEstimate:
    """`measure` each stratum between the cuts, only as accurately as the sum needs it."""
    meter, goal = survey.meter, survey.goal
    strata = _strata_between(meter, cuts)
    # Each stratum with the estimate given that u lies in it.
    parts: list[tuple[Stratum, IntervalEstimate]] = []
    pf = 0.0
    for index, stratum in enumerate(strata):
        negligible = goal.accuracy * max(pf, FAR_BELOW * goal.target) / len(strata) / stratum.mass
        own_goal = Goal(_PART_ACCURACY * goal.accuracy, negligible)
        # A part may take about twice its even share, as most need far less.
        own = Meter(stratum, 2 * meter.left // (len(strata) - index + 1))
        if own_goal.is_far_below(1.0):
            part = IntervalEstimate(0.0, 0.0, 1.0, "bound, far below the target")
        else:
            own_seed = [*np.atleast_1d(survey.seed).tolist(), Purpose.STRATA, index + 1]
            part = measure(own, own_goal, own_seed, stratum.own_points(starts))
        if not part.design_points and part.pf >= 0.5:
            # A part that nearly always fails has no surface, but must be found again.
            with own.at_most(own.left):
                if point := sloped_plane(own, np.zeros(own.dimension)):
                    part = replace(part, design_points=[point])
        parts.append((stratum, part))
        pf += stratum.mass * part.pf

    parts.sort(key=lambda pair: -pair[0].mass * pair[1].pf)
    store = FailureStore(meter.dimension)
    if samples := [(stratum, part.failures) for stratum, part in parts if part.failures]:
        store.add(
            np.vstack([stratum.to_whole(sample.u) for stratum, sample in samples]),
            np.concatenate([stratum.mass * sample.weights for stratum, sample in samples]),
        )
    errors = [s.mass * (np.array([part.lower, part.upper]) - part.pf) for s, part in parts]
    below, above = np.hypot.reduce(errors, initial=0).tolist()
    return IntervalEstimate(
        pf=min(1.0, pf),
        lower=max(0.0, pf - below),
        upper=min(1.0, pf + above),
        method=parts[0][1].method + (f", in {len(parts)} strata" if pf else ""),
        failures=store.sample(pf),
        design_points=_design_points(parts, pf),
        doubt=max(part.doubt for _, part in parts),
    )


def _design_points(parts: list[tuple[Stratum, IntervalEstimate]], pf: float) -> list[DesignPoint]:
    """Those of the parts that matter. A mode that shows on both sides of a band is listed once."""
    by_ends: dict[object, list[DesignPoint]] = {}
    for stratum, part in parts:
        if stratum.mass * part.pf < NEGLIGIBLE * pf:
            continue
        known = by_ends.setdefault(stratum.bounded_ends, [])
        for new in map(stratum.plane_in_whole, part.design_points):
            near = [old for old in known if abs(old.beta - new.beta) < CLOSE]
            if not any(are_aligned(old.gradient, new.gradient, SAME_PLANE) for old in near):
                known.append(new)
    return [point for points in by_ends.values() for point in points]
