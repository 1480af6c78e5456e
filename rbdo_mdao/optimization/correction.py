"""From a first-order optimum to one that truly meets its targets, with no needless margin.

Each round measures the probabilities at the design, and optimizes on a model of them that is exact
there: the design points stay put in u-space, and each carries its share of the measured value.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri, ndtri_exp

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.model import Limit, Side
from rbdo_mdao.evaluation.site import Site
from rbdo_mdao.mdao.analysis import Analysis, Outcome, for_each_side
from rbdo_mdao.optimization.measurement import Measured, derived_seed, measure, sample_limit
from rbdo_mdao.optimization.methods import SAMPLERS
from rbdo_mdao.optimization.outer_loop import OuterLoop, Solution
from rbdo_mdao.optimization.verification import FINE, relative_error
from rbdo_mdao.reliability.design_point import FARTHEST
from rbdo_mdao.reliability.probability import Probability

_PURPOSE = 2
_MOST_ROUNDS = 10
_TOLERANCE = 1e-6
# Below this share of its target, a limit is followed at the means, which costs no point.
_FAR = 0.01
_MOST_ANCHORS = 4
# A limit this near its aim, in deviations, is measured closely.
_CLOSE = 0.15
# The aim lies below the target by enough for verification to tell, within these shares.
_LEAST_GAP, _MOST_GAP = 0.02, 0.08


class _Anchor(NamedTuple):
    """A failure region whose index is `beta` plus the change of g at `u`, over `slope`.

    Without `u`, g is taken at the means.
    """

    side: Side
    u: Array | None
    value: float
    slope: float
    beta: float


class Anchored(Analysis):
    by_side = False

    def __init__(self, site: Site, measured: Sequence[Measured], aims: Array, gains: Array) -> None:
        super().__init__([m.limit for m in measured])
        self._measured, self._aims, self._gains = measured, aims, gains
        each = [_anchors(site, m) for m in measured]
        self._anchors = [anchor for anchors in each for anchor in anchors]
        self._owners = np.repeat(np.arange(len(each)), [len(anchors) for anchors in each])
        self._origins = self._indices(np.array([anchor.beta for anchor in self._anchors]))[0]
        self._betas = np.clip([m.total.beta for m in measured], -FARTHEST, FARTHEST)
        # Where the sample says only "almost never" or "almost always", the anchors say more.
        known = np.array([0 < m.total.pf < 1 for m in measured])
        self._betas = np.where(known, self._betas, self._origins)

    def _indices(self, betas: Array) -> tuple[Array, Array]:
        """Each limit's index from those of its regions, and its derivative to each of them."""
        indices, weights = np.empty(len(self.limits)), np.zeros((len(self.limits), len(betas)))
        for row in range(len(self.limits)):
            own = self._owners == row
            nearest = betas[own].min()
            if nearest < 0 or nearest > FARTHEST:
                indices[row] = nearest
                weights[row, np.flatnonzero(own)[np.argmin(betas[own])]] = 1
            else:
                total = min(logsumexp(log_ndtr(-betas[own])), -1e-12)
                indices[row] = -ndtri_exp(total)
                weights[row, own] = np.exp((indices[row] ** 2 - betas[own] ** 2) / 2)
        return indices, weights

    def run(self, site: Site, warm: bool = True) -> Outcome:
        anchors, sides = self._anchors, [anchor.side for anchor in self._anchors]

        def value(row: int) -> float:
            return _margin(site, anchors[row].side, anchors[row].u)

        def rate(row: int) -> Array:
            side, u = anchors[row][:2]
            if u is None:
                return side.sign * site.nominal_rates((side.limit.column,))[0]
            return site.limit_state(side, True).design_gradient(u)

        _, _, values, slopes, betas = (
            np.array(p, dtype=object) for p in zip(*anchors, strict=True)
        )
        changes = (np.array(for_each_side(site, sides, value)) - values) / slopes
        indices, weights = self._indices(np.array(betas + changes, dtype=float))
        indices = self._betas + self._gains * (indices - self._origins)
        weights = self._gains[:, None] * weights / slopes.astype(float)
        return Outcome(
            indices - self._aims,
            cache(lambda: weights @ np.array(for_each_side(site, sides, rate))),
            lambda: [m.total for m in self._measured],
            in_deviations=[True] * len(indices),
        )


def _margin(site: Site, side: Side, u: Array | None) -> float:
    if u is None:
        return float(side.margin(site.nominal((side.limit.column,), linearize=True)[0]))
    return float(site.limit_state(side, searching=True).values(u[None])[0])


def _anchors(site: Site, measured: Measured) -> list[_Anchor]:
    limit, anchors = measured.limit, []
    assert limit.target is not None
    for side in limit.sides:
        found = measured.sides.get(side.name, measured.total)
        points = [p for p in found.design_points if p.slope > 0 and _is_on(site, side, p.u)]
        places = [(point.u, point.slope) for point in points[:_MOST_ANCHORS]]
        if found.pf < _FAR * limit.target:
            places = []
        elif not places and found.failures is not None:
            places = _middle_of_failures(site, side, found)
        own = [_anchor(site, side, u, slope) for u, slope in places]
        own = [anchor for anchor in own if np.isfinite([anchor.value, anchor.beta]).all()]
        if own and (measured.sides or len(limit.sides) == 1) and 0 < found.pf < 0.5:
            shift = found.beta + ndtri_exp(min(logsumexp([log_ndtr(-a.beta) for a in own]), -0.1))
            own = [anchor._replace(beta=anchor.beta + shift) for anchor in own]
        anchors.extend(own or [_anchor_at_means(site, side)])
    return anchors


def _is_on(site: Site, side: Side, u: Array) -> bool:
    others = [other for other in side.limit.sides if other != side]
    return not others or abs(_margin(site, side, u)) <= abs(_margin(site, others[0], u))


def _middle_of_failures(site: Site, side: Side, found: Probability) -> list[tuple[Array, float]]:
    """For a method without design points: the nearest failed sample on this side."""
    assert found.failures is not None
    u = found.failures.u[np.argmin(np.linalg.norm(found.failures.u, axis=1))]
    slope = float(np.linalg.norm(site.limit_state(side, True).gradient(u)))
    return [(u, slope)] if slope > 0 and _is_on(site, side, u) else []


def _anchor(site: Site, side: Side, u: Array, slope: float) -> _Anchor:
    value = _margin(site, side, u)
    sign = 1.0 if _margin(site, side, None) >= 0 else -1.0
    return _Anchor(side, u, value, slope, sign * float(np.linalg.norm(u)) + value / slope)


def _anchor_at_means(site: Site, side: Side) -> _Anchor:
    live, column, value = site.live, (side.limit.column,), _margin(site, side, None)
    slopes = live.derivatives.jacobians(site.means[None], column, np.arange(len(site.means)))[0, 0]
    scatter = np.linalg.norm((slopes * live.scales)[site.random])
    # Without scatter the limit is as good as deterministic, which a tiny one stands for.
    least = 1e-5 * np.linalg.norm(slopes[: live.size] * live.widths) or abs(value) / FARTHEST or 1.0
    slope = float(max(scatter, least))
    return _Anchor(side, None, value, slope, value / slope)


@dataclass
class _Round:
    measured: list[Measured]
    aims: Array

    @property
    def margins(self) -> Array:
        return np.clip([m.total.beta for m in self.measured], -FARTHEST, FARTHEST) - self.aims

    def settled(self, active: np.ndarray) -> bool:
        """Every limit holds, and those that stopped the optimizer are at their aims."""
        for measured, aim, binds in zip(self.measured, self.aims, active, strict=True):
            ratio = np.exp(log_ndtr(-measured.total.beta) - log_ndtr(-aim))
            room = float(np.clip(relative_error(measured.total) / 2, 0.004, 0.03))
            if ratio > 1 + room or (binds and ratio < 1 - 2 * room):
                return False
        return True


def correct(
    outer: OuterLoop, limits: Sequence[Limit], options: Any, start: Array, seed: int
) -> tuple[Solution, list[Measured]]:
    """The corrected optimum, and the probabilities measured there."""
    seed, gains = derived_seed(seed, _PURPOSE), np.ones(len(limits))
    outer.on_stage("measuring")
    site = outer.live.at(start)
    now = _measure(site, limits, options, seed, None)
    for number in range(1, _MOST_ROUNDS + 1):
        model = Anchored(site, now.measured, now.aims, gains)
        solution = outer.solve(f"correction-{number}", model, site.design, _TOLERANCE)
        predicted = solution.point.outcome.margins
        if np.array_equal(solution.design, site.design):
            settled = True
            break
        outer.on_stage("measuring")
        site, before = solution.point.site, now
        now = _measure(site, limits, options, seed, (before, predicted))
        moved = predicted - before.margins
        if solution.feasible:
            settled = now.settled(predicted < 1e-3)
        else:
            settled = bool(np.abs(moved[predicted < 0]).max(initial=0) < 0.005)
        if settled:
            break
        # Learn how much of a predicted change comes true, from those well above the noise.
        telling = (np.abs(moved) > 0.05) & (np.abs(moved) < 1) & (np.abs(before.margins) < 1)
        ratios = (now.margins - before.margins + now.aims - before.aims)[telling] / moved[telling]
        gains[telling] = np.clip(gains[telling] * ratios, 0.3, 3.0)
    within = all(m.total.pf <= (m.limit.target or 1.0) for m in now.measured)
    # The aim is below the target, so a design may miss the one and still meet the other.
    feasible = solution.feasible or (within and outer.holds_at_means(solution.point))
    converged = settled and feasible and (solution.converged or not solution.feasible)
    return replace(solution, feasible=feasible, converged=converged), now.measured


def _measure(
    site: Site, limits: Sequence[Limit], options: Any, seed: int, last: tuple[_Round, Array] | None
) -> _Round:
    if type(options) not in SAMPLERS:
        aims = np.array([limit.beta for limit in limits])
        return _Round(measure(site, limits, options, seed)[0], aims)
    accuracy = min(options.accuracy, FINE.accuracy)
    measured = []
    for row, limit in enumerate(limits):
        effort, starts = options, []
        if last is not None:
            earlier = last[0].measured[row]
            starts = [point.u for point in earlier.total.design_points]
            if abs(last[1][row]) < _CLOSE:
                # A closer look, but at no more than a bounded cost above the plain one.
                budget = max(FINE.budget, earlier.calls.values)
                effort = replace(options, accuracy=accuracy, budget=min(options.budget, budget))
        measured.append(sample_limit(site, limit, effort, seed, limit.target, starts))
    errors = np.array([relative_error(m.total) for m in measured])
    gaps = np.clip(2 * errors, _LEAST_GAP, _MOST_GAP)
    return _Round(measured, -ndtri(np.array([limit.target for limit in limits]) * (1 - gaps)))
