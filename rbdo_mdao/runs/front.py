"""A front between the objective and a second output, from start to end.

All its searches are one run: they share the evaluations, the budget and any surrogate. Rough ones
find the ends and the shape. The designs are then spread evenly along that, checked and verified.
"""

import logging
from contextlib import closing
from dataclasses import replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import BudgetSpent
from rbdo_mdao.mdao.analysis import AnalysisFailed
from rbdo_mdao.optimization.front import ALIKE, Curve, Place, undominated
from rbdo_mdao.problem.design_problem import DesignProblem, Limit
from rbdo_mdao.results import files
from rbdo_mdao.results.evidence import Calls
from rbdo_mdao.review.outcomes import Front, Result
from rbdo_mdao.runs import forecast
from rbdo_mdao.runs.branching import has_room
from rbdo_mdao.runs.call import Call
from rbdo_mdao.runs.design import Candidate, DesignRun, Effort
from rbdo_mdao.runs.folders.diagram import write_diagram
from rbdo_mdao.runs.folders.folder import RunFolder
from rbdo_mdao.runs.optimize import verified_result
from rbdo_mdao.runs.request import Request
from rbdo_mdao.runs.sureness import sure_design

_log = logging.getLogger(__name__)

# The designs that cost about as much as one optimization.
_DESIGNS_A_SEARCH = 2
# A shape is known once no stretch between two rough designs is more than this share of its length.
_LONGEST = 0.36
_MOST_ROUGH = 10
# The share of a budget that the deterministic front may take, and then that of the rough one.
_FOR_DETERMINISTIC = 0.1
_FOR_SHAPE = 0.4
# The share of its range that a figure may give up at its end, to show what the other gains by that.
_TIE = 2e-3
_SHAPE = "shape of the front", "Rough searches find its ends, and where to place the designs."


def pareto(call: Call, request: Request, name: str, points: int, maximize: bool) -> Front:
    def work(folder: RunFolder | None) -> Front:
        run = DesignRun(call, folder, request, max(points / _DESIGNS_A_SEARCH, 1))
        with run.progress.shown(), closing(run.history):
            if call.path:
                write_diagram(call.problem, request.method, call.path / files.N2)
            return _Tracer(run, name, maximize).front(points)

    identity = request.describe() | {"pareto": name, "points": points, "maximize": maximize}
    return call.recorded("front", identity, work)


class _Tracer:
    """The figures of a design are its objective and the second output, signed to be minimized."""

    def __init__(self, run: DesignRun, name: str, maximize: bool) -> None:
        self._run = run
        self._name = name
        self._own = problem = run.call.problem
        self._senses = np.array([problem.sense, -1.0 if maximize else 1.0])
        self._columns = problem.objective or 0, problem.reported_columns[name]
        # A statistic or a cost is no output, so no limit can bound it.
        self._swap = not (problem.statistic or problem.tolerances)
        self._found: list[tuple[Array, Result]] = []
        self._rejected: list[Result] = []
        self._is_short = False
        # For an end, where that is better than the study's own start.
        self._starts: dict[int, Array] = {}

    def front(self, points: int) -> Front:
        run = self._run
        deterministic: list[Array] = []
        if not run.on_surrogate:
            with (
                run.taking(Effort.NOMINAL),
                run.budget.at_most(_FOR_DETERMINISTIC * run.budget.left),
            ):
                self._shape(deterministic)
        try:
            self._spread(points)
        except BudgetSpent:
            self._is_short = True
        results = [self._found[row] for row in self._undominated([one for one, _ in self._found])]
        needed = forecast.AMPLE * run.typical * points // _DESIGNS_A_SEARCH
        return Front(
            **run.call.origin(),
            output=self._name,
            maximize=bool(self._senses[1] < 0),
            points=points,
            results=tuple(result for _, result in results),
            values=tuple(float(self._senses[1] * figures[1]) for figures, _ in results),
            rejected=tuple(self._rejected),
            deterministic=tuple(
                tuple((self._senses * deterministic[row]).tolist())
                for row in self._undominated(deterministic)
            ),
            calls=Calls(run.budget.spent, run.live.evaluator.gradients),
            route=run.steps(),
            more_points=forecast.more_points(run.budget, needed) if self._is_short else 0,
        )

    def _undominated(self, figures: list[Array]) -> list[int]:
        rows = np.reshape(figures, (-1, 2))
        return undominated(rows, ALIKE / 10 * np.ptp(rows, axis=0)) if figures else []

    def _spread(self, points: int) -> None:
        """Each design is spaced by what is left, so that one error does not shift the rest."""
        run = self._run
        with run.taking(Effort.ROUGH):
            ends, curve = self._shape([], _FOR_SHAPE * run.budget.left)
        self._finish(self._posed(0), [ends[0]], points + 1)
        if not curve:
            return
        with run.taking(Effort.BESIDE):
            self._finish(self._posed(1), [ends[1]], points - 1)
            done = 0.0
            for left in range(points - 2, 0, -1):
                place = curve.at(done + (curve.lengths()[-1] - done) / (left + 1))
                done = curve.length_to(self._finish_at(curve, place, left))
            # A design that fell into a gap of the front goes where the others are furthest apart.
            for _ in range(points // 2):
                figures = [one for one, _ in self._found]
                lengths = [curve.length_to(figures[row]) for row in self._undominated(figures)]
                gaps = np.diff(lengths)
                if len(lengths) + len(self._rejected) >= points or not gaps.any():
                    break
                self._finish_at(curve, curve.at(lengths[gaps.argmax()] + gaps.max() / 2), 1)

    def _shape(self, seen: list[Array], most: float = np.inf) -> tuple[list[Array], Curve | None]:
        """The designs at both ends, and the curve between them unless there is no trade-off.

        The figures of each design go to `seen`. The curve is refined on `most` points.
        """
        run = self._run
        share = run.budget.share(most)
        first = self._search(self._posed(0), self._starts.get(0))
        if not first.solution.feasible:
            return [first.solution.design], None
        last = self._search(self._posed(1), self._starts.get(1))
        if run.effort is Effort.NOMINAL:
            first, last = self._farther(0, first, last), self._farther(1, last, first)
        designs = [first.solution.design, last.solution.design]
        ends = np.array([self._figures(first), self._figures(last)])
        seen += list(ends)
        for end in (1, 0) if self._swap else (1,):
            # A variable that one figure ignores is set for the other.
            bound = ends[end, end] + _TIE * np.ptp(ends[:, end])
            if run.effort is Effort.ROUGH and _differ(ends):
                figures, design = self._attain(
                    self._posed(1 - end, bound), [designs[end]], ends[end]
                )
                if figures is not None and self._is_tie(ends, end, figures):
                    ends[end, 1 - end] = figures[1 - end]
                    designs[end] = design
        if not (last.solution.feasible and _differ(ends)):
            is_last_better = last.solution.feasible and ends[1, 1] < ends[0, 1]
            return [designs[int(is_last_better)]], None
        curve = Curve(ends, designs, self._swap)
        for _ in range(_MOST_ROUGH):
            lengths = curve.lengths()
            at = np.diff(lengths).argmax()
            if lengths[at + 1] - lengths[at] <= _LONGEST * lengths[-1] or not share.left:
                break
            place = curve.at(lengths[at : at + 2].mean())
            figures, design = self._attain(self._posed_at(place), place.starts, place.figures)
            curve.add(place, figures, design)
            seen += [] if figures is None else [figures]
        return designs, curve

    def _farther(self, end: int, found: Candidate, other: Candidate) -> Candidate:
        """A local optimum may end only one piece of a front, so search from as far beyond it."""
        design = found.solution.design
        again = self._first_feasible(self._posed(end), [2 * design - other.solution.design])
        if not (again and found.outer and found.outer.is_better(again.solution, found.solution)):
            return found
        self._starts[end] = again.solution.design
        return again

    def _is_tie(self, ends: Array, end: int, figures: Array) -> bool:
        """Whether the other figure gains more than it does at the end of a smooth front."""
        other = 1 - end
        return ends[end, other] - figures[other] > 3 * np.sqrt(_TIE) * np.ptp(ends[:, other])

    def _posed(self, minimized: int, bound: float | None = None) -> DesignProblem:
        """With this figure as the objective, and a `bound` on the other."""
        problem = replace(self._own, traded=self._columns)
        if bound is not None:
            other = 1 - minimized
            sense = self._senses[other]
            lower, upper = sorted([sense * bound, -sense * np.inf])
            label = "the bound of the front"
            limit = Limit(label, label, None, self._columns[other], lower, upper, None)
            problem = replace(problem, limits=[*problem.limits, limit])
        if not minimized:
            return problem
        # Tolerances that cost nothing are as tight as they may be.
        upper = np.append(problem.upper[: problem.mean_count], problem.tolerances.lower)
        return replace(
            problem.confined(problem.lower, upper, problem.start),
            objective=self._columns[1],
            objective_label=self._name,
            maximize=bool(self._senses[1] < 0),
            statistic=None,
        )

    def _posed_at(self, place: Place) -> DesignProblem:
        return self._posed(place.minimized, place.figures[1 - place.minimized])

    def _search(self, problem: DesignProblem, near: Array | None) -> Candidate:
        run = self._run
        if not has_room(run):
            raise BudgetSpent
        if near is not None:
            problem = problem.confined(problem.lower, problem.upper, near)
        with run.budget.limited_to(run.budget.limit - run.last_points):
            return sure_design(run, problem, None if near is None else problem.start)

    def _figures(self, found: Candidate) -> Array:
        at_design = self._run.in_own_terms(found).solution.point
        second = at_design.at_design.nominal(self._columns[1:], linearize=False)[0]
        return np.array([at_design.objective, self._senses[1] * second])

    def _attain(
        self, problem: DesignProblem, starts: list[Array], expected: Array
    ) -> tuple[Array | None, Array]:
        found = self._first_feasible(problem, starts)
        if not (found and found.solution.feasible):
            return None, starts[0]
        return self._figures(found), found.solution.design

    def _first_feasible(self, problem: DesignProblem, starts: list[Array]) -> Candidate | None:
        found = None
        for start in starts:
            try:
                found = self._search(problem, start)
            except AnalysisFailed as failure:
                _log.info("A search of the front was given up: %s", failure)
                continue
            if found.solution.feasible or found.needed:
                break
        return found

    def _finish_at(self, curve: Curve, place: Place, left: int) -> Array:
        """Where the design has come to lie, or was to."""
        figures, design = self._finish(self._posed_at(place), place.starts, left)
        curve.add(place, figures, design)
        return place.figures if figures is None else figures

    def _finish(
        self, problem: DesignProblem, starts: list[Array], left: int
    ) -> tuple[Array | None, Array]:
        """Search and verify, on its share of the budget among those that are `left`."""
        run = self._run
        before = Calls(run.budget.spent, run.live.evaluator.gradients)
        warnings = list(run.warnings)
        weight = 2 if run.effort is Effort.FULL else 1
        share = weight * run.budget.left // left if run.budget.is_limited else np.inf
        with run.budget.limited_to(run.budget.spent + share):
            found = self._first_feasible(problem, starts)
            if not found:
                return None, starts[0]
            figures = self._figures(found)
            known = [one for one, _ in self._found]
            is_new = len(known) in self._undominated([*known, figures])
            if known and not (found.needed or (found.solution.feasible and is_new)):
                return figures if found.solution.feasible else None, found.solution.design
            result, found = verified_result(run, found, before)
        run.warnings = warnings
        self._is_short |= bool(result.more_points)
        result = replace(result, route=(), more_points=0, deterministic_objective=None)
        is_unchecked = not run.request.verify and result.meets_targets is None
        if result.feasible and (result.meets_targets or is_unchecked):
            figures = self._figures(found)
            self._found.append((figures, result))
        else:
            self._rejected.append(result)
        return figures, found.solution.design


def _differ(ends: Array) -> bool:
    """Whether each end is clearly the better in its own figure."""
    gains = ends[::-1].diagonal() - ends.diagonal()
    return bool(all(gains > ALIKE / 100 * np.abs(ends).max(axis=0)))
