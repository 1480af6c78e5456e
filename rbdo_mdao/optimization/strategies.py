"""Three ways to the optimum of a first-order or smooth reliability constraint."""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.mdao.analysis import ROUGHEST, Analysis, AnalysisFailed, above_noise, optional
from rbdo_mdao.mdao.index_analysis import IndexAnalysis
from rbdo_mdao.mdao.performance_analysis import LenientPerformanceAnalysis, PerformanceAnalysis
from rbdo_mdao.optimization.kept_points import SHORTFALL, KeptPoints
from rbdo_mdao.optimization.optimality.planes import ABOVE_NOISE
from rbdo_mdao.optimization.outer_loop import CLEAR_GAIN, OuterLoop
from rbdo_mdao.optimization.sora import Shifted, SingleLoop
from rbdo_mdao.optimization.stage import StageResult, distinct
from rbdo_mdao.reliability.first_order.pma import PMA
from rbdo_mdao.reliability.first_order.ria import RIA, SearchOptions

DOUBLE_LOOP, SORA, SINGLE_LOOP = STRATEGIES = ("double-loop", "sora", "single-loop")

# The most cycles that find no further mode.
_MOST_CYCLES = 15
# The most cycles in all.
_MOST_WITH_NEW_MODES = 40
# A cycle that moves less, in the variables' sizes, leaves an error of about the square of that.
_SETTLED = 4e-3
# A step that is not below this share of the one two cycles before shows that they do not settle.
_SHRINKING = 0.7
# The share of the objective to which a cycle's own problem is solved.
_CYCLE_RTOL = 1e-6
# The searches between cycles may be this much rougher, since they too err by its square.
_ROUGHER = 30


_objective = attrgetter("point.objective")


def cycle_options(options: SearchOptions) -> PMA:
    precision = min(ROUGHEST, _ROUGHER * options.tolerance)
    return PMA(tolerance=precision, max_iterations=options.max_iterations)


def double_loop(outer: OuterLoop, analysis: Analysis, starts: Sequence[Array]) -> StageResult:
    """A full analysis at every design. Where none is feasible, the most reliable one found."""
    solution = first_feasible(outer, DOUBLE_LOOP, analysis, starts)
    if solution.feasible or analysis.by_index:
        return solution
    # A margin in the output's units may shrink just as the probability of failure grows.
    with optional("the search for the highest index"):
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


def _least_reserve(solution: StageResult) -> float:
    limits = solution.stage.analysis.row_limits
    rows = zip(limits, solution.point.outcome.probabilities(), strict=True)
    return min(probability.beta - limit.beta for limit, probability in rows)


def first_feasible(
    outer: OuterLoop, stage: str, analysis: Analysis, starts: Sequence[Array]
) -> StageResult:
    """Solve from each of `starts` in turn, until one leads to a feasible design."""
    solutions = []
    failures = []
    for start in distinct(starts):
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


class Cycles:
    """SORA or the single loop: searches for design points, in turn with a cheap problem on them.

    If `lenient`, a search that stalls, as at a corner, gives the point at which it did.
    """

    def __init__(self, outer: OuterLoop, strategy: str, kept: KeptPoints, lenient: bool) -> None:
        self._outer = outer
        self._strategy = strategy
        self._kept = kept
        kind = LenientPerformanceAnalysis if lenient else PerformanceAnalysis
        self._pma = kind(kept.limits, kept.options)
        self._last: StageResult | None = None
        # The designs that searches have shown to meet the targets nearly, and those that fully do.
        self._passed: list[StageResult] = []
        self._met: list[StageResult] = []

    def run(self, design: Array) -> StageResult | None:
        """It has converged if the cycles have settled on a feasible design.

        None if not even the first has an answer.
        """
        with optional(f"further cycles of {self._strategy}"):
            if solution := self._settled(design):
                # A feasible design that was passed on the way is better than a poorer optimum.
                best = min(self._met, key=_objective, default=solution)
                if self._outer.gain(best.point, solution.point) > CLEAR_GAIN:
                    return replace(best, converged=False)
                return solution
        last = min(self._passed, key=_objective, default=self._last)
        return last and replace(last, converged=False, feasible=bool(self._passed))

    def _settled(self, design: Array) -> StageResult | None:
        outer = self._outer
        live = self._outer.live
        kept = self._kept
        steps = [np.inf, np.inf]
        cycles = 0
        is_final = False
        hints: list[tuple[int, Array]] = []
        for cycle in range(1, _MOST_WITH_NEW_MODES + 1):
            outer.on_stage(name := f"{self._strategy}-{cycle}")
            at_design = live.at(design)
            known = max(sum(map(len, kept.points)), len(kept.sides))
            found = self._pma.run(at_design)
            kept.update(at_design, found.points, outer.kinked, False, hints)
            several = kept.any_has_several
            # Among several modes an optimum stands once the searches at it find no fault.
            if self._last_passes(at_design) and several and is_final and self._stands(at_design):
                return self._last
            analysis = self._kind(cycle)(at_design, found, kept, outer.kinked)
            self._last = solution = outer.solve(name, analysis, design, _CYCLE_RTOL)
            hints = analysis.hints(solution)
            self._pma.starts = list(analysis.points[: len(kept.sides)])
            sizes = live.sizes_at(at_design)
            steps.append(np.abs((solution.design - design) / sizes).max())
            design = solution.design
            is_final = solution.converged and (analysis.is_exact or steps[-1] <= _SETTLED)
            noise = (live.scaled_noise() * live.widths / sizes).max()
            if steps[-1] <= max(_SETTLED, ABOVE_NOISE * noise) and not analysis.drifts:
                may_settle = any(steps[-2:]) if several else solution.converged
                if not (solution.feasible and may_settle):
                    break
                if not several and self._stands(at_design):
                    return solution
            if sum(map(len, kept.points)) > known:
                steps = [np.inf, steps[-1]]
                continue
            cycles += 1
            if cycles >= _MOST_CYCLES or (
                not (analysis.drifts or several) and steps[-1] > _SHRINKING * steps[-3]
            ):
                break
        return None

    def _kind(self, cycle: int) -> type[Shifted]:
        """A single loop is confirmed by a cycle of SORA, which costs nothing if it has settled."""
        if self._strategy == SINGLE_LOOP and cycle % 2 == 1 and not self._kept.any_has_several:
            return SingleLoop
        return Shifted

    def _last_passes(self, at_design: ModelAtDesign) -> bool:
        """Whether the searches show that the last cycle's design meets the targets nearly."""
        last = self._last
        shortfall = self._kept.shortfall
        if last and last.feasible and shortfall <= above_noise(SHORTFALL, at_design):
            self._passed.append(last)
            if shortfall <= 0:
                self._met.append(last)
            return True
        return False

    def _stands(self, at_design: ModelAtDesign) -> bool:
        worst = [own[0] for own in self._kept.points]
        return self._kept.confirm(at_design, worst, self._outer.kinked)
