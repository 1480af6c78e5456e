"""From a first-order optimum to one that truly meets its targets, with no needless margin.

Each round measures the probabilities at the design, and optimizes on a model calibrated to them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.model import Limit
from rbdo_mdao.evaluation.site import Site
from rbdo_mdao.optimization.calibrated import Calibrated
from rbdo_mdao.optimization.measurement import Measured, derived_seed, measure, sample_limit
from rbdo_mdao.optimization.methods import SAMPLERS
from rbdo_mdao.optimization.outer_loop import OuterLoop, Solution
from rbdo_mdao.optimization.verification import FINE, relative_error
from rbdo_mdao.reliability.design_point import FARTHEST
from rbdo_mdao.reliability.probability import Probability

_PURPOSE = 2
_MOST_ROUNDS = 12
_TOLERANCE = 1e-6
# In deviations from its aim: a limit this near is measured closely, and one this safe not again.
_CLOSE, _SAFE = 0.15, 2.0
_SMALL = 0.03
# The aim lies below the target by enough for verification to tell, within these shares.
_LEAST_GAP, _MOST_GAP = 0.015, 0.08


@dataclass(frozen=True)
class _Round:
    """The probabilities at one design, and the indices that the optimizer is to aim for."""

    site: Site
    measured: list[Measured]
    aims: Array

    @property
    def betas(self) -> Array:
        return np.clip([m.total.beta for m in self.measured], -FARTHEST, FARTHEST)

    @property
    def excess(self) -> float:
        """By how many deviations the worst limit misses its target."""
        return float(np.max([m.limit.beta for m in self.measured] - self.betas, initial=0.0))

    def settled(self, active: np.ndarray) -> bool:
        """Every limit holds, and those that stopped the optimizer are at their aims."""
        ratios = np.exp(log_ndtr(-self.betas) - log_ndtr(-self.aims))
        room = np.clip([relative_error(m.total) / 2 for m in self.measured], 0.004, 0.03)
        room = room + 2 * min(self.site.live.derivatives.noise, 0.005)
        return bool(((ratios <= 1 + room) & (~active | (ratios >= 1 - 2 * room))).all())


def correct(
    outer: OuterLoop, limits: Sequence[Limit], options: Any, start: Array, seed: int
) -> tuple[Solution, list[Measured]]:
    """The corrected optimum, and the probabilities measured there."""
    seed, gains, stride = derived_seed(seed, _PURPOSE), np.ones(len(limits)), 1.0
    outer.on_stage("measuring")
    now = _measure(outer.live.at(start), limits, options, seed)
    tried: list[tuple[Solution, _Round]] = []
    for number in range(1, _MOST_ROUNDS + 1):
        before, model = now, Calibrated(now.site, now.measured, now.aims, gains)
        solution = outer.solve(f"correction-{number}", model, now.site.design, _TOLERANCE)
        step = solution.design - before.site.design
        if stride < 1:
            solution = replace(
                solution, point=outer.problem.point(before.site.design + stride * step)
            )
        predicted = solution.point.outcome.margins
        if step.any():
            outer.on_stage("measuring")
            now = _measure(solution.point.site, limits, options, seed, before, predicted)
        tried.append((solution, now))
        promised, came = predicted + before.aims - before.betas, now.betas - before.betas
        if solution.feasible:
            settled = not step.any() or now.settled(predicted < 1e-3)
        else:
            settled = np.abs(promised[predicted < 0]).max(initial=0) < 0.005 * stride
        if settled:
            return _judged(outer, solution, now, solution.converged)
        if now.excess > before.excess + 0.02:
            stride /= 2
        # Learn how much of a predicted change comes true, from those well above the noise.
        telling = (np.abs(promised) > 0.05) & (np.abs(promised) < 1) & (np.abs(predicted) < 1e-3)
        telling &= came * promised > 0
        gains[telling] = np.clip(gains[telling] * came[telling] / promised[telling], 0.3, 3.0)
    return _judged(outer, *min(tried, key=lambda t: (t[1].excess, t[0].point.objective)), False)


def _judged(
    outer: OuterLoop, solution: Solution, last: _Round, settled: bool
) -> tuple[Solution, list[Measured]]:
    """A design may miss its aims and still meet the targets, which lie above them."""
    within = last.excess == 0 and outer.holds_at_means(solution.point)
    feasible = within or solution.feasible
    return replace(solution, feasible=feasible, converged=settled), last.measured


def _measure(
    site: Site,
    limits: Sequence[Limit],
    options: Any,
    seed: int,
    before: _Round | None = None,
    predicted: Array | None = None,
) -> _Round:
    if type(options) not in SAMPLERS:
        aims = np.array([limit.beta for limit in limits])
        return _Round(site, measure(site, limits, options, seed)[0], aims)
    if before is None or predicted is None:
        measured = [sample_limit(site, limit, options, seed, limit.target) for limit in limits]
    else:
        moves = (site.design - before.site.design) / site.live.scales[: len(site.design)]
        nearby = bool(np.abs(moves).max() < 1)
        measured = [
            _again(site, earlier, options, seed, aim + margin, nearby)
            for earlier, aim, margin in zip(before.measured, before.aims, predicted, strict=True)
        ]
    errors = np.array([relative_error(m.total) for m in measured])
    gaps = np.clip(_LEAST_GAP + 2 * (errors - FINE.accuracy), _LEAST_GAP, _MOST_GAP)
    targets = np.array([limit.target for limit in limits])
    return _Round(site, measured, -ndtri(targets - gaps * np.minimum(targets, 1 - targets)))


def _again(
    site: Site, earlier: Measured, options: Any, seed: int, beta: float, nearby: bool
) -> Measured:
    """Measure a limit whose index is predicted to be `beta`, as closely as that calls for."""
    limit = earlier.limit
    total, pf = earlier.total, float(ndtr(-beta))
    if nearby and beta > limit.beta + _SAFE:
        return Measured(limit, Probability(pf, options.name, index=beta))
    if nearby and abs(beta - total.beta) < _SMALL and relative_error(total) <= 1.5 * FINE.accuracy:
        # The model's error over so small a change is below that of a new sample.
        sides = {name: _scaled(side, pf / total.pf) for name, side in earlier.sides.items()}
        return Measured(limit, _scaled(total, pf / total.pf), sides, earlier.calls)
    if abs(beta - limit.beta) < _CLOSE:
        budget = min(options.budget, max(FINE.budget, earlier.calls.values))
        options = replace(options, accuracy=min(options.accuracy, FINE.accuracy), budget=budget)
    starts = [point.u for point in earlier.total.design_points]
    return sample_limit(site, limit, options, seed, limit.target, starts)


def _scaled(probability: Probability, factor: float) -> Probability:
    lower, upper = probability.interval or (probability.pf, probability.pf)
    pf, interval = probability.pf * factor, (lower * factor, min(1.0, upper * factor))
    return replace(probability, pf=pf, interval=interval, index=None)
