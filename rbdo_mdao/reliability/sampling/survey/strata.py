"""The parts of space between cuts, each as a limit state of its own."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.limit_state import LimitState
from rbdo_mdao.reliability.probability import DesignPoint, FailureSample
from rbdo_mdao.reliability.sampling.sequential import IntervalEstimate
from rbdo_mdao.reliability.sampling.survey.bands import Cuts

# Points keep this far from a cut, so that no difference stencil reaches across its jump;
# but no further than this share of a narrow part.
_CLEARANCE, _CLEARANCE_SHARE = 0.002, 0.02
# Each part costs some hundreds of points; this allows a band in each of three inputs.
_MOST_GRID_PARTS = 27
# A cosine below this is the error of finding two directions.
_RIGHT_ANGLE = 0.005
_TINY = 1e-300

_Hole = tuple[Array, float, float]


class Stratum:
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
        lower, upper = np.transpose(ends)
        self._g, self._directions, self._holes = g, directions, holes
        self.dimension = g.dimension
        # Parts on either side of a band share these, and with them their failure regions.
        self.bounded_ends = tuple(pair for pair in ends if np.isfinite(pair).all())
        self._below, self._above = ndtr(lower), ndtr(-upper)
        self._masses = np.where(lower > 0, ndtr(-lower) - self._above, ndtr(upper) - self._below)
        self.mass = float(self._masses.prod())
        clearance = np.minimum(_CLEARANCE, _CLEARANCE_SHARE * (upper - lower))
        self._lower, self._upper = lower + clearance, upper - clearance

    @property
    def gradient_cost(self) -> int:
        return self._g.gradient_cost

    @property
    def gradient_step(self) -> float:
        return self._g.gradient_step

    def values(self, u: Array) -> Array:
        whole = self.to_whole(u)
        values = self._g.values(whole)
        for direction, low, high in self._holes:
            across = whole @ direction
            inside = (low - _CLEARANCE < across) & (across < high + _CLEARANCE)
            values = np.where(inside, np.abs(np.nan_to_num(values)), values)
        return values

    def gradient(self, u: Array) -> Array:
        return self._scaled(self._g.gradient(self.to_whole(u[None])[0]), self._rates(u))

    def rough_pf(self, deviation: float) -> float:
        """Guess this part's share of pf from its middle, were g normal with this deviation."""
        middle = float(np.nan_to_num(self.values(np.zeros((1, self.dimension)))[0], nan=-np.inf))
        return self.mass * float(ndtr(-middle / deviation) if deviation else middle < 0)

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

    def share_of_whole(self, estimate: IntervalEstimate) -> IntervalEstimate:
        """Turn the probability of failure given this part into that of failure within it."""
        failures = estimate.failures and FailureSample(
            self.to_whole(estimate.failures.u), self.mass * estimate.failures.weights
        )
        pf, lower, upper = (self.mass * p for p in (estimate.pf, estimate.lower, estimate.upper))
        return IntervalEstimate(pf, lower, upper, failures)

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
        return np.maximum(rates, np.sqrt(_TINY))

    def _scaled(self, gradient: Array, factors: Array) -> Array:
        across = self._directions @ gradient
        return gradient - across @ self._directions + (factors * across) @ self._directions


def _quantile(below: Array, above: Array) -> Array:
    """Return the normal quantile from the smaller tail, which keeps its digits."""
    return np.where(below < above, 1, -1) * ndtri(np.maximum(np.minimum(below, above), _TINY))


def strata_between(g: LimitState, cuts: Sequence[Cuts]) -> list[Stratum]:
    """Return parts that fill space without overlap, the most probable first.

    Cuts at right angles form a grid. The bands of any others are parts of their own, and are
    holes in all the rest.
    """
    grid: list[Cuts] = []
    strata: list[Stratum] = []
    holes: list[_Hole] = []
    for new in sorted(cuts, key=lambda each: (not each.is_known, not each.is_band)):
        places = new.places
        overlaps = np.array([old.direction @ new.direction for old in grid])
        parts = np.prod([len(each.places) + 1 for each in [*grid, new]])
        if not grid or (parts <= _MOST_GRID_PARTS and np.abs(overlaps).max() < _RIGHT_ANGLE):
            across = new.direction - sum(
                overlap * old.direction for overlap, old in zip(overlaps, grid, strict=True)
            )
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
    return sorted(strata, key=lambda stratum: -stratum.mass)
