"""Three ways to the optimum of a first-order or smooth reliability constraint."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.model import Limit
from rbdo_mdao.mdao.analysis import Analysis, AnalysisFailed
from rbdo_mdao.mdao.index_analysis import IndexAnalysis
from rbdo_mdao.mdao.performance_analysis import PerformanceAnalysis
from rbdo_mdao.optimization.decoupled import Shifted, SingleLoop
from rbdo_mdao.optimization.outer_loop import OuterLoop, Solution
from rbdo_mdao.reliability.pma import PMA
from rbdo_mdao.reliability.ria import RIA, SearchOptions

DOUBLE_LOOP, SORA, SINGLE_LOOP = STRATEGIES = ("double-loop", "sora", "single-loop")

_MOST_CYCLES = 15
# A cycle that moves less, in widths, leaves an error of about the square of that.
_SETTLED = 5e-4
_CYCLE_TOLERANCE = 1e-6
# The searches between cycles may be this much rougher, for the same reason.
_ROUGHER = 30


def double_loop(outer: OuterLoop, analysis: Analysis, starts: Sequence[Array]) -> Solution:
    """A full analysis at every design. Where none is feasible, the most reliable one found."""
    solution = first_feasible(outer, DOUBLE_LOOP, analysis, starts)
    if solution.feasible or isinstance(analysis, IndexAnalysis):
        return solution
    # A margin in the output's units may shrink just as the probability of failure grows.
    with suppress(AnalysisFailed):
        by_index = IndexAnalysis(analysis.limits, RIA())
        nearest = first_feasible(outer, "by-index", by_index, starts)
        if (
            nearest.feasible
            and (again := outer.solve(DOUBLE_LOOP, analysis, nearest.design)).feasible
        ):
            return again
        if isinstance(analysis, PerformanceAnalysis):
            return nearest
        outer.problem.stage(analysis)
        there = replace(solution, point=outer.problem.point(nearest.design))
        return max(solution, there, key=_least_reserve)
    return solution


def _least_reserve(solution: Solution) -> float:
    rows = zip(solution.analysis.row_limits, solution.point.outcome.probabilities(), strict=True)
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
    return max(solutions, key=lambda solution: solution.point.inequalities.min())


def decoupled(
    outer: OuterLoop,
    strategy: str,
    limits: Sequence[Limit],
    options: SearchOptions,
    starts: Sequence[Array],
) -> tuple[Solution, bool]:
    """SORA or the single loop, and whether the double loop had to take over."""
    tolerance = min(0.1, _ROUGHER * options.tolerance)
    pma = PerformanceAnalysis(
        limits, PMA(tolerance=tolerance, max_iterations=options.max_iterations)
    )
    design, steps = starts[0], [np.inf, np.inf]
    with suppress(AnalysisFailed):
        for cycle in range(1, _MOST_CYCLES + 1):
            outer.on_stage(f"{strategy}-{cycle}")
            site = outer.live.at(design)
            found = pma.run(site)
            # A single loop is confirmed by a cycle of SORA, which costs nothing if it has settled.
            single = strategy == SINGLE_LOOP and cycle % 2 == 1
            analysis = (SingleLoop if single else Shifted)(limits, site, found)
            solution = outer.solve(f"{strategy}-{cycle}", analysis, design, _CYCLE_TOLERANCE)
            steps.append(np.abs((solution.design - design) / outer.live.widths).max())
            design, settled = solution.design, max(_SETTLED, 3 * outer.live.scaled_noise())
            if isinstance(analysis, SingleLoop):
                pma.starts = list(analysis.points)
            elif steps[-1] <= settled and solution.converged and solution.feasible:
                return solution, False
            elif steps[-1] > 0.7 * steps[-3] or steps[-1] <= settled:
                break
    exact = PerformanceAnalysis(limits, replace(pma.options, tolerance=options.tolerance))
    exact.starts = pma.starts
    return double_loop(outer, exact, [design, *starts[1:]]), True
