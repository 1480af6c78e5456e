"""From a problem to a design: by each route in turn, and as far as the budget goes."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypeVar, cast

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.measurement import Findings
from rbdo_mdao.errors import BudgetSpent, Declined
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.live_model import LiveModel, ModelAtDesign
from rbdo_mdao.optimization.drivers import chosen_driver
from rbdo_mdao.optimization.expansions.search import ExpansionSearch
from rbdo_mdao.optimization.history import History
from rbdo_mdao.optimization.optimum import Optimum, find_optimum
from rbdo_mdao.optimization.outer_loop import OuterLoop
from rbdo_mdao.optimization.stage import FEASIBLE
from rbdo_mdao.optimization.surrogate.search import Search, solution_at, surrogate_for
from rbdo_mdao.problem.design_problem import DesignProblem
from rbdo_mdao.reliability.kriging.analysis import Kriging
from rbdo_mdao.reliability.kriging.surrogate import MOST_RUNS
from rbdo_mdao.reliability.sampling.auto import Auto
from rbdo_mdao.results.evidence import Calls
from rbdo_mdao.results.wording import listed, number
from rbdo_mdao.runs.progress import Progress
from rbdo_mdao.runs.records import Rates, rows_of
from rbdo_mdao.runs.request import Request
from rbdo_mdao.runs.routes import EXPANSIONS, KRIGING, SAMPLING, Trail
from rbdo_mdao.runs.runner import Shared

T = TypeVar("T")

_SPENT = "its share of the budget ran out"
# Points for each event that are left for verification, or for kriging if sampling runs out.
_KEPT_BY_SAMPLING = 600
# The test of the equalities takes so many points, and one for each design variable.
_EQUALITY_POINTS = 4


@dataclass(frozen=True)
class Designed:
    """An optimum with the `outer` loop that found it, or with a surrogate's `audit` and its cost.

    `rates` are given where the model cannot be asked for derivatives. `needed` is about the number
    of points in all that would finish a search which was cut short. If it is `beyond_kriging`,
    only sampling would.
    """

    optimum: Optimum
    outer: OuterLoop | None = None
    audit: Findings | None = None
    audit_calls: Calls = field(default_factory=Calls)
    rates: Rates | None = None
    needed: int = 0
    beyond_kriging: bool = False

    @property
    def at_design(self) -> ModelAtDesign:
        return self.optimum.solution.point.at_design


class WatchedHistory(History):
    """It keeps the `best` design of the latest stage, and shows it as progress."""

    def __init__(self, problem: DesignProblem, path: Path | None, progress: Progress) -> None:
        super().__init__(problem, path)
        self._watched, self._progress = problem, progress
        self.best, self.holds = problem.start, False
        self._rank = (np.inf, np.inf)

    def during(self, stage: str, work: Callable[[], T]) -> T:
        self._rank = (np.inf, np.inf)
        return super().during(stage, work)

    def add(self, design: Array, objective: float = np.nan, violation: float = np.nan) -> None:
        super().add(design, objective, violation)
        problem, rank = self._watched, (max(violation, FEASIBLE), self._watched.sense * objective)
        if rank < self._rank:
            self._rank, self.best, self.holds = rank, design, violation <= 0
            pairs = zip(problem.design_labels, design, strict=True)
            values = listed([f"{name} = {number(x, 4)}" for name, x in pairs])
            self._progress.best(f"{problem.objective_name} = {number(objective, 5)} at {values}")

    def supersede(self, design: Array, objective: float, violation: float) -> None:
        """On a surrogate the latest design is the best, since it rests on the most runs."""
        self._rank = (np.inf, np.inf)
        self.add(design, objective, violation)


@dataclass(frozen=True)
class Designer:
    """Solves a problem: the study's own, a branch of its stock sizes, or one with safer targets.

    All of them share the evaluator, and a route that has declined one is not tried on the next.
    """

    request: Request
    evaluator: Evaluator
    trail: Trail
    history: WatchedHistory
    shared: Shared
    seed: int

    def live(self, problem: DesignProblem) -> LiveModel:
        return LiveModel(problem, self.evaluator, problem.start, moving=True)

    def design(
        self, problem: DesignProblem, near: Array | None, is_branch: bool = False
    ) -> Designed:
        """A search from `near` an optimum needs no deterministic one first."""
        live, trail, history = self.live(problem), self.trail, self.history
        start = problem.start
        if near is not None:
            start = near = np.clip(near, problem.lower, problem.upper)
        while trail.route.what != KRIGING:
            try:
                return self._by_outer_loop(live, near)
            except Declined as reason:
                trail.give_way(str(reason))
            except BudgetSpent:
                if trail.route.what == EXPANSIONS or not trail.give_way(_SPENT):
                    # No stage before the last shows a target to hold.
                    has_targets = trail.route.method.sees_scatter and problem.events
                    return self.cut_short(live, history.best, history.holds and not has_targets)
            start = history.best
        return self._by_kriging(live, start, is_branch)

    def cut_short(self, live: LiveModel, design: Array, is_feasible: bool) -> Designed:
        """The best design of a search that has run out of points."""
        at_design = live.at(design)
        with suppress(BudgetSpent):  # Its record then has only the outputs that are known.
            at_design.nominal(tuple(range(live.evaluator.backend.width)), linearize=False)
        optimum = Optimum(solution_at(at_design, is_feasible, False))
        return Designed(optimum, rates=lambda _: np.zeros(live.size), needed=self.trail.typical)

    def _by_outer_loop(self, live: LiveModel, near: Array | None) -> Designed:
        """The route of every method but kriging."""
        request, trail, problem = self.request, self.trail, live.problem
        driver = chosen_driver(request.optimizer, self.seed)
        outer = OuterLoop(live, self.history, driver, trail.progress.stage)
        direct = None
        if trail.route.what == EXPANSIONS:
            why = "It starts the search, and prices the reliability."
            trail.turn_to("deterministic optimum", why)
            direct = partial(self._by_expansions, outer)
        # The last points are for the outputs that are only reported.
        kept = 1 + problem.statistic_points
        if [route.what for route in trail.routes[-2:]] == [SAMPLING, KRIGING]:
            kept += _KEPT_BY_SAMPLING * len(problem.events)
        with live.budget.limited_to(live.budget.limit - kept):
            strategy = request.strategy_for(problem)
            optimum = find_optimum(outer, trail.route.method, strategy, self.seed, near, direct)
            # What a record asks of the model is a part of the search's cost.
            rows_of(optimum, Findings())
        return Designed(optimum, outer)

    def _by_expansions(self, outer: OuterLoop, starts: list[Array]) -> Optimum | None:
        """The outer loop calls this at its deterministic optimum.

        None if expansions have declined, and sampling is to go on from the same starts.
        """
        trail, route = self.trail, self.trail.route
        if route.what != EXPANSIONS:
            return None
        trail.turn_to(route.what, route.why)
        found = []
        try:
            # Another start may lead to a feasible design. Many a branch of stock sizes has none.
            for start in {start.tobytes(): start for start in starts}.values():
                search = ExpansionSearch(outer, cast(Auto, route.method), self.seed, trail.aside)
                solution, believed = search.run(start)
                found.append(Optimum(solution, None, believed, search=search))
                if solution.feasible or outer.live.problem.stock:
                    break
        except Declined as reason:
            if trail.routes[1].what != SAMPLING:
                raise
            trail.give_way(str(reason))
            return None
        return min(found, key=lambda optimum: optimum.shortfall)

    def _by_kriging(self, live: LiveModel, start: Array, is_branch: bool) -> Designed:
        trail, history, shared, problem = self.trail, self.history, self.shared, live.problem
        model = surrogate_for(live, start)
        held = start[problem.held].tobytes()
        if shared.earlier and held not in shared.surrogates:
            model.take(shared.earlier.sharing(start, problem.held))
            if not len(model.surrogate):
                trail.warnings.append("No reused point has every output that this run needs.")
        model.surrogate = shared.surrogates.setdefault(held, model.surrogate)
        if chosen_driver(self.request.optimizer, 0) is not None:
            trail.warnings.append(
                "Kriging searches by SLSQP, so the optimizer that was given was idle."
            )
        most = live.budget.left
        if len(problem.random) and any(limit.may_be_physics for limit in problem.limits):
            most -= min(_EQUALITY_POINTS + len(start), most // 2)

        options, tell = cast(Kriging, trail.route.method), history.supersede
        search = Search(model, options, self.seed, trail.progress.stage, tell, is_branch)
        found = history.during(KRIGING, lambda: search.run(start, most))
        at_design = found.at_design
        solution = solution_at(at_design, found.feasible, found.converged, found.broken)
        history.during("optimum", lambda: tell(at_design.design, found.objective, found.shortfall))

        is_full = bool(found.needed) and live.budget.limit >= MOST_RUNS
        if is_full:
            trail.warnings.append(
                f"Kriging did not settle in {len(model.surrogate):,} runs, and handles at most "
                f"{MOST_RUNS}. Use method='auto' with no budget, or with a far larger one."
            )
        believed = {event: one for event, one in found.measured.items() if event.target}
        return Designed(
            Optimum(solution, None, believed, objective_scale=found.objective_size),
            audit=Findings(found.measured, found.any_failure),
            audit_calls=search.audit_calls,
            rates=partial(model.rates, at_design),
            needed=found.needed,
            beyond_kriging=found.is_hopeless or is_full,
        )
