"""A front between the objective and a second output, from start to end.

All its searches are one run: they share the evaluations, the budget and any surrogate. Rough ones
find the ends and the shape. The designs are then spread evenly along that, checked and verified.
"""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import BudgetSpent
from rbdo_mdao.mdao.analysis import optional
from rbdo_mdao.optimization.front import ALIKE, Curve, Place, undominated
from rbdo_mdao.problem.design_problem import DesignProblem, Limit
from rbdo_mdao.problem.statistics import Std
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
# At the end of a smooth front, the other gains less than this share of its own range.
_SMOOTH_GAIN = 0.13
# A rough statistic that is within this share of the close one serves for the design itself.
_AS_GOOD = 2e-3


def pareto(call: Call, request: Request, name: str, points: int, maximize: bool) -> Front:
    def work(folder: RunFolder | None) -> Front:
        run = DesignRun(call, folder, request, max(points / _DESIGNS_A_SEARCH, 1))
        with run.progress.shown(), closing(run.history):
            if call.path:
                write_diagram(call.problem, request.method, call.path / files.N2)
            return _front(run, name, points, maximize)

    identity = request.describe() | {"pareto": name, "points": points, "maximize": maximize}
    return call.recorded("front", identity, work)


def _front(run: DesignRun, name: str, points: int, maximize: bool) -> Front:
    problem = run.call.problem
    nominal = _Trade(run, replace(problem, statistic=None), name, maximize)
    if not (run.on_surrogate or isinstance(problem.statistic, Std)):
        most = _FOR_DETERMINISTIC * run.budget.left if run.budget.is_limited else np.inf
        with (
            run.taking(Effort.NOMINAL),
            run.budget.at_most(most),
            optional("a deterministic front"),
        ):
            nominal.sketch()
    trade = _Trade(run, problem, name, maximize)
    trade.starts = {end: x for end, x in nominal.starts.items() if end or not problem.statistic}
    trade.untied = nominal.untied
    designs = _Designs(run, trade)
    try:
        designs.spread(points)
    except BudgetSpent:
        designs.is_short = True
    kept = undominated(designs.figures)
    needed = forecast.AMPLE * run.typical * points // _DESIGNS_A_SEARCH
    return Front(
        **run.call.origin(),
        output=name,
        maximize=maximize,
        points=points,
        results=tuple(designs.results[row] for row in kept),
        values=tuple(float(trade.senses[1] * designs.figures[row][1]) for row in kept),
        rejected=tuple(designs.rejected),
        deterministic=tuple(
            tuple((trade.senses * nominal.seen[row]).tolist()) for row in undominated(nominal.seen)
        ),
        calls=_calls(run),
        route=run.steps(),
        more_points=forecast.more_points(run.budget, needed) if designs.is_short else 0,
    )


def _calls(run: DesignRun) -> Calls:
    return Calls(run.budget.spent, run.live.evaluator.gradients)


class _Trade:
    """The searches between a problem's objective and a second output.

    The figures of a design are those two, signed to be minimized. Those of every feasible design
    go to `seen`. An end has an entry in `starts` if that leads further than the study's own.
    It is `untied` if no design is about as good in its own figure, and far better in the other.
    """

    def __init__(self, run: DesignRun, problem: DesignProblem, name: str, maximize: bool) -> None:
        self._run = run
        self._name = name
        self._own = replace(
            problem, traded=(problem.objective or 0, problem.reported_columns[name])
        )
        self.senses = np.array([problem.sense, -1.0 if maximize else 1.0])
        # A statistic or a cost is no output, so no limit can bound it.
        self._swap = not (problem.statistic or problem.tolerances)
        self.seen: list[Array] = []
        self.starts: dict[int, Array] = {}
        self.untied: set[int] = set()

    def sketch(self) -> tuple[dict[int, Array], Curve | None]:
        """The design at each end, and the curve between them if there is a trade-off."""
        run = self._run
        share = run.budget.share(_FOR_SHAPE * run.budget.left)
        first = self._search(self.posed(0), self.starts.get(0))
        if not first.solution.feasible:
            return {0: first.solution.design}, None
        last = self.best_from(self.posed(1), [self.starts.get(1), first.solution.design])
        if not (last and last.solution.feasible):
            return {0: first.solution.design, 1: (last or first).solution.design}, None
        if run.effort is Effort.NOMINAL:
            first, last = self._farther(0, first, last), self._farther(1, last, first)
        found = [first, last]
        ends = np.array([*map(self.figures_of, found)])
        for end in (1, 0):
            if end in self.untied or not _differ(ends):
                continue
            if better := self._tie(end, found[end], ends):
                found[end] = better
                ends[end] = self.figures_of(better)
            else:
                self.untied.add(end)
        designs = dict(enumerate(one.solution.design for one in found))
        if not _differ(ends):
            return {0: designs[int(ends[1, 1] < ends[0, 1])]}, None
        curve = Curve(ends, designs.values(), self._swap)
        for _ in range(_MOST_ROUGH):
            lengths = curve.lengths()
            at = np.diff(lengths).argmax()
            if lengths[at + 1] - lengths[at] <= _LONGEST * lengths[-1] or not share.left:
                break
            place = curve.at(lengths[at : at + 2].mean())
            self.note(curve, place, self.best_from(self.posed_at(place), place.starts))
        return designs, curve

    def note(self, curve: Curve, place: Place, found: Candidate | None) -> Array:
        """Put on the curve what a search at this place has found, and tell where that lies."""
        if not (found and found.solution.feasible):
            curve.add(place, None, place.starts[0])
            return place.figures
        curve.add(place, figures := self.figures_of(found), found.solution.design)
        return figures

    def _farther(self, end: int, found: Candidate, other: Candidate) -> Candidate:
        """A local optimum may end only one piece of a front, so search from as far beyond it."""
        beyond = 2 * found.solution.design - other.solution.design
        again = self.best_from(self.posed(end), [beyond], is_needed=False)
        if not (again and found.outer and found.outer.is_better(again.solution, found.solution)):
            return found
        self.starts[end] = again.solution.design
        return again

    def _tie(self, end: int, found: Candidate, ends: Array) -> Candidate | None:
        """A design as good as this end, and far better in the other figure, if there is one.

        It sets the variables that the end's output ignores, and then finds the end again.
        """
        other = 1 - end
        slack, gain = np.ptp(ends, axis=0)[[end, other]] * [_TIE, _SMOOTH_GAIN]
        output = found.at_design.nominal(self._own.traded, linearize=False)[end]
        for problem in self.posed(other, self.senses[end] * output + slack), self.posed(end):
            again = self.best_from(problem, [found.solution.design], is_needed=False)
            if not (again and again.solution.feasible):
                return None
            if (figures := self.figures_of(again))[other] > ends[end, other] - gain:
                return None
            found = again
        return found if figures[end] < ends[end, end] + slack else None

    def posed(self, minimized: int, bound: float | None = None) -> DesignProblem:
        """With this figure as the objective, and a `bound` on the other."""
        problem = self._own
        if bound is not None:
            sense = self.senses[1 - minimized]
            lower, upper = sorted([sense * bound, -sense * np.inf])
            label = "the bound of the front"
            limit = Limit(label, label, None, problem.traded[1 - minimized], lower, upper, None)
            problem = replace(problem, limits=[*problem.limits, limit])
        if not minimized:
            return problem
        # Tolerances that cost nothing are as tight as they may be.
        upper = np.append(problem.upper[: problem.mean_count], problem.tolerances.lower)
        return replace(
            problem.confined(problem.lower, upper, problem.start),
            objective=problem.traded[1],
            objective_label=self._name,
            maximize=bool(self.senses[1] < 0),
            statistic=None,
        )

    def posed_at(self, place: Place) -> DesignProblem:
        return self.posed(place.minimized, place.figures[1 - place.minimized])

    def figures_of(self, found: Candidate) -> Array:
        point = self._run.in_own_terms(found, self._own).solution.point
        second = point.at_design.nominal(self._own.traded[1:], linearize=False)[0]
        figures = np.array([point.objective, self.senses[1] * second])
        if found.solution.feasible:
            self.seen.append(figures)
        return figures

    def best_from(
        self, problem: DesignProblem, starts: Sequence[Array | None], is_needed: bool = True
    ) -> Candidate | None:
        """From each start in turn, until a design is feasible.

        Only for a design that `is_needed` does the route give way, and only at the last start.
        """
        found = None
        for left, start in zip(range(len(starts), 0, -1), starts, strict=True):
            self._run.has_other_start = left > 1 or not is_needed
            with optional("one search of the front"):
                found = self._search(problem, start)
            if found and (found.solution.feasible or found.needed):
                break
        self._run.has_other_start = False
        return found

    def _search(self, problem: DesignProblem, near: Array | None) -> Candidate:
        run = self._run
        if not has_room(run):
            raise BudgetSpent
        if near is not None:
            problem = problem.confined(problem.lower, problem.upper, near)
        with run.budget.limited_to(run.budget.limit - run.last_points):
            return sure_design(run, problem, None if near is None else problem.start)


class _Designs:
    """The verified `results` with their `figures`, and those that were `rejected`."""

    def __init__(self, run: DesignRun, trade: _Trade) -> None:
        self._run = run
        self._trade = trade
        self.results: list[Result] = []
        self.figures: list[Array] = []
        self.rejected: list[Result] = []
        self.is_short = False

    def spread(self, points: int) -> None:
        """Each design is spaced by what is left, so that one error does not shift the rest."""
        run = self._run
        trade = self._trade
        with run.taking(Effort.ROUGH):
            ends, curve = trade.sketch()
        # The first has the whole scan, which takes as much as another design.
        self._finish(trade.posed(0), [ends[0]], (points + 1) / 2 if curve else len(ends))
        with run.taking(Effort.BESIDE):
            if 1 in ends:
                self._finish(trade.posed(1), [ends[1]], points - 1)
            if not curve:
                return
            done = 0.0
            for left in range(points - 2, 0, -1):
                place = curve.at(done + (curve.lengths()[-1] - done) / (left + 1))
                done = curve.length_to(self._finish_at(curve, place, left))
            # A design that fell into a gap of the front goes where the others are furthest apart.
            for _ in range(points // 2):
                lengths = [curve.length_to(self.figures[row]) for row in undominated(self.figures)]
                gaps = np.diff(lengths)
                if len(lengths) + len(self.rejected) >= points or not gaps.any():
                    break
                self._finish_at(curve, curve.at(lengths[gaps.argmax()] + gaps.max() / 2), 1)

    def _finish_at(self, curve: Curve, place: Place, left: int) -> Array:
        problem = self._trade.posed_at(place)
        starts = place.starts
        # A statistic takes many runs at each design, and a rough one far fewer.
        if problem.statistic and not self._run.budget.is_limited:
            with self._run.taking(Effort.ROUGH):
                rough = self._trade.best_from(problem, starts, is_needed=False)
            if rough:
                starts = [rough.solution.design, *starts]
                values = rough.solution.point.objective, self._trade.figures_of(rough)[0]
                problem = replace(problem, is_rough=math.isclose(*values, rel_tol=_AS_GOOD))
        return self._trade.note(curve, place, self._finish(problem, starts, left))

    def _finish(self, problem: DesignProblem, starts: list[Array], left: float) -> Candidate | None:
        """Search, and verify a design that is new, on one of the shares of the budget `left`."""
        run = self._run
        before = _calls(run)
        warnings = list(run.warnings)
        share = int(run.budget.left / left) if run.budget.is_limited else np.inf
        with run.budget.limited_to(run.budget.spent + share):
            if not (found := self._trade.best_from(problem, starts)):
                return None
            figures = [*self.figures, self._trade.figures_of(found)]
            if found.solution.feasible and len(self.figures) not in undominated(figures):
                return found
            result, found = verified_result(run, found, before)
        run.warnings = warnings
        self.is_short |= bool(result.more_points)
        result = replace(result, route=(), more_points=0, deterministic_objective=None)
        is_unchecked = not run.request.verify and result.meets_targets is None
        if result.feasible and (result.meets_targets or is_unchecked):
            self.results.append(result)
            self.figures.append(self._trade.figures_of(found))
        else:
            self.rejected.append(result)
        return found


def _differ(ends: Array) -> bool:
    """Whether each end is clearly the better in its own figure."""
    gains = ends[::-1].diagonal() - ends.diagonal()
    return all(gains > ALIKE / 10 * np.abs(ends).max(axis=0))
