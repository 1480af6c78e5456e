"""Three ways to the optimum of a first-order or smooth reliability constraint."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.mdao.analysis import Analysis, AnalysisFailed, above_noise
from rbdo_mdao.mdao.index_analysis import IndexAnalysis
from rbdo_mdao.mdao.performance_analysis import PerformanceAnalysis
from rbdo_mdao.optimization.kept_points import KeptPoints
from rbdo_mdao.optimization.outer_loop import CLEAR_GAIN, OuterLoop, Solution
from rbdo_mdao.optimization.sora import Shifted, SingleLoop
from rbdo_mdao.reliability.first_order.pma import PMA
from rbdo_mdao.reliability.first_order.ria import RIA, SearchOptions

DOUBLE_LOOP, SORA, SINGLE_LOOP = STRATEGIES = ("double-loop", "sora", "single-loop")

# Cycles that find no further mode, and all cycles.
_MOST_CYCLES, _MOST_WITH_NEW_MODES = 15, 40
# A cycle that moves less, in the variables' sizes, leaves an error of about the square of that.
# No move below so many noises can be told from none.
_SETTLED, _NOISES = 4e-3, 3.0
# A step that is not below this share of the one two cycles before shows that they do not settle.
_SHRINKING = 0.7
_CYCLE_TOLERANCE = 1e-6
# The searches between cycles may be this much rougher, for the same reason, up to a limit.
_ROUGHER, _ROUGHEST = 30, 0.1
# In deviations: a mode that misses its target by less does not overturn an optimum.
_SHORTFALL = 0.01


def cycle_options(options: SearchOptions) -> PMA:
    tolerance = min(_ROUGHEST, _ROUGHER * options.tolerance)
    return PMA(tolerance=tolerance, max_iterations=options.max_iterations)


def double_loop(outer: OuterLoop, analysis: Analysis, starts: Sequence[Array]) -> Solution:
    """A full analysis at every design. Where none is feasible, the most reliable one found."""
    solution = first_feasible(outer, DOUBLE_LOOP, analysis, starts)
    if solution.feasible or isinstance(analysis, IndexAnalysis):
        return solution
    # A margin in the output's units may shrink just as the probability of failure grows.
    with suppress(AnalysisFailed):
        by_index = IndexAnalysis(analysis.limits, RIA())
        nearest = first_feasible(outer, "by-index", by_index, starts)
        again = outer.solve(DOUBLE_LOOP, analysis, nearest.design) if nearest.feasible else nearest
        if again.feasible:
            return again
        if isinstance(analysis, PerformanceAnalysis):
            return nearest
        there = replace(solution, point=solution.stage.point(nearest.design))
        return max(solution, there, key=_least_reserve)
    return solution


def _least_reserve(solution: Solution) -> float:
    limits = solution.stage.analysis.row_limits
    rows = zip(limits, solution.point.outcome.probabilities(), strict=True)
    return min(probability.beta - limit.beta for limit, probability in rows)


def first_feasible(
    outer: OuterLoop, stage: str, analysis: Analysis, starts: Sequence[Array]
) -> Solution:
    """Solve from each of `starts` in turn, until one leads to a feasible design."""
    solutions, failures = [], []
    for start in {start.tobytes(): start for start in starts}.values():
        try:
            solutions.append(outer.solve(stage, analysis, start))
        except AnalysisFailed as failure:
            failures.append(failure)
        else:
            if solutions[-1].feasible:
                return solutions[-1]
    if not solutions:
        raise failures[0]
    return max(solutions, key=lambda solution: solution.point.inequalities.min(initial=0))


def is_confirmed(outer: OuterLoop, solution: Solution, kept: KeptPoints) -> bool:
    """Whether a fresh search finds no mode that the double loop's own searches have missed."""
    at_design, own = solution.point.at_design, solution.point.outcome.points
    kept.update(at_design, own, outer.kinked, afresh=True)
    slack = above_noise(_SHORTFALL, at_design)
    return all(
        points[0].beta > min(side.limit.beta, point.beta) - slack or points[0] is point
        for side, points, point in zip(kept.sides, kept.points, own, strict=True)
    )


def decoupled(
    outer: OuterLoop, strategy: str, kept: KeptPoints, design: Array, lenient: bool
) -> Solution:
    """SORA or the single loop. It has converged if its cycles have settled on a feasible design.

    If `lenient`, a search that stalls, as at a corner, gives the point at which it did.
    """
    live, pma = outer.live, PerformanceAnalysis(kept.limits, kept.options)
    pma.lenient = lenient
    steps, cycles, exact = [np.inf, np.inf], 0, False
    hints: list[tuple[int, Array]] = []
    # The best designs that searches have shown to meet the targets nearly, and to meet them.
    best: Solution | None = None
    proven: Solution | None = None
    solution: Solution | None = None
    for cycle in range(1, _MOST_WITH_NEW_MODES + 1):
        outer.on_stage(name := f"{strategy}-{cycle}")
        at_design, known = live.at(design), sum(map(len, kept.points))
        try:
            found = pma.run(at_design)
            kept.update(at_design, found.points, outer.kinked, False, hints)
            several, allowed = kept.count > len(kept.sides), above_noise(_SHORTFALL, at_design)
            if solution and solution.feasible and _shortfall(kept) <= allowed:
                best = min(best or solution, solution, key=lambda s: s.point.objective)
                proven = best if best is solution and _shortfall(kept) <= 0 else proven
                # Among several modes an optimum stands once the searches at it find no fault.
                final = several and solution.converged and (exact or steps[-1] <= _SETTLED)
                if final and _stands(at_design, kept, outer.kinked):
                    return _no_worse(outer, solution, proven)
            # A single loop is confirmed by a cycle of SORA, which costs nothing if it has settled.
            single = strategy == SINGLE_LOOP and cycle % 2 == 1 and not several
            analysis = (SingleLoop if single else Shifted)(at_design, found, kept, outer.kinked)
            solution = outer.solve(name, analysis, design, _CYCLE_TOLERANCE)
        except AnalysisFailed:
            if solution is None:
                raise
            break
        first, exact = solution.stage.certain, not analysis.is_rough
        hints = [
            analysis.direction_at(live.at(at), row - first)
            for at, row in solution.supports
            if row >= first
        ]
        pma.starts = list(analysis.points[: len(kept.sides)])
        sizes = live.sizes_at(at_design)
        steps.append(np.abs((solution.design - design) / sizes).max())
        design, noise = solution.design, (live.scaled_noise() * live.widths / sizes).max()
        if steps[-1] <= max(_SETTLED, _NOISES * noise) and not single:
            stuck = several and not steps[-1] and not steps[-2]
            if stuck or not solution.feasible or not (solution.converged or several):
                break
            if not several and _stands(at_design, kept, outer.kinked):
                return _no_worse(outer, solution, proven)
        if sum(map(len, kept.points)) > max(known, len(kept.sides)):
            steps = [np.inf, steps[-1]]
        elif (cycles := cycles + 1) >= _MOST_CYCLES or (
            not (single or several) and steps[-1] > _SHRINKING * steps[-3]
        ):
            break
    assert solution is not None
    return replace(best or solution, converged=False, feasible=best is not None)


def _stands(at_design: ModelAtDesign, kept: KeptPoints, kinked: bool) -> bool:
    """Whether a fresh search from the means finds no worse mode."""
    known = max(_shortfall(kept), 0.0)
    kept.update(at_design, [points[0] for points in kept.points], kinked, afresh=True)
    return _shortfall(kept) <= known + above_noise(_SHORTFALL, at_design)


def _shortfall(kept: KeptPoints) -> float:
    """By how many deviations the worst mode misses its target."""
    return max(s.limit.beta - p[0].beta for s, p in zip(kept.sides, kept.points, strict=True))


def _no_worse(outer: OuterLoop, solution: Solution, seen: Solution | None) -> Solution:
    """A feasible design that was passed on the way is better than a poorer optimum."""
    if seen and outer.gain(seen.point, solution.point) > CLEAR_GAIN:
        return replace(seen, converged=False)
    return solution
