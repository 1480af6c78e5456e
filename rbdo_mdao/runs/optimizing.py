"""One optimization from start to end: the search, the checks, the record and its files."""

import errno
import math
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.equalities import OpenEqualities, open_equalities
from rbdo_mdao.assessment.expansions.estimates import FAR_BELOW
from rbdo_mdao.assessment.measurement import (
    SAMPLED,
    UNLIMITED,
    calls_so_far,
    derived_seed,
    meets,
)
from rbdo_mdao.assessment.statistic import points_to_check, spread_at
from rbdo_mdao.assessment.verification import Verification, verify
from rbdo_mdao.backends.backend import explain
from rbdo_mdao.errors import BudgetSpent, Declined, StudyError
from rbdo_mdao.evaluation.live_model import LiveModel
from rbdo_mdao.mdao.analysis import AnalysisFailed
from rbdo_mdao.optimization.drivers import chosen_driver, optimizer_name
from rbdo_mdao.optimization.expansions.search import ExpansionSearch
from rbdo_mdao.optimization.optimum import Optimum, find_optimum
from rbdo_mdao.optimization.outer_loop import OuterLoop
from rbdo_mdao.optimization.strategies import DOUBLE_LOOP
from rbdo_mdao.optimization.surrogate.search import surrogate_for
from rbdo_mdao.problem.design_problem import DesignProblem, Event
from rbdo_mdao.reliability.first_order.ria import SearchOptions
from rbdo_mdao.reliability.kriging.analysis import Kriging
from rbdo_mdao.reliability.kriging.surrogate import MOST_RUNS
from rbdo_mdao.reliability.method import AdaptiveMethod
from rbdo_mdao.reliability.sampling.auto import Auto
from rbdo_mdao.results import files, storage
from rbdo_mdao.results.evidence import Calls
from rbdo_mdao.results.named import Named
from rbdo_mdao.results.wording import listed
from rbdo_mdao.review.cautions import warnings_of
from rbdo_mdao.review.outcomes import Result
from rbdo_mdao.runs import budget, doubts, results
from rbdo_mdao.runs.branching import branch_and_bound, concluded, fixed_objective, hint_on_failure
from rbdo_mdao.runs.designing import Designed, Watched, best_so_far, by_kriging
from rbdo_mdao.runs.diagram import write_diagram
from rbdo_mdao.runs.folder import RunFolder
from rbdo_mdao.runs.request import Request
from rbdo_mdao.runs.retreat import Retreat
from rbdo_mdao.runs.routes import (
    EXPANSIONS,
    KRIGING,
    SAMPLING,
    Route,
    Trail,
    points_for,
    routes_for,
    routes_of_run,
)
from rbdo_mdao.runs.runner import Runner

_DETERMINISTIC = "deterministic optimum", "It starts the search, and prices the reliability."
_VERIFICATION = "verification", "Fresh runs of the model check the design."
_SPENT = "its share of the budget ran out"
_MOST_STEPS_BACK = 3
# A search has gone wrong if a limit that binds fails less than this share of what it believed.
_BELIED = 0.5
# Points for each event that sampling leaves.
_KEPT_BY_SAMPLING = 600
# The test of the equalities takes so many points, and one for each design variable.
_EQUALITY_POINTS = 4
# With fewer points left, no further branch among stock sizes is begun.
_LEAST_FOR_A_BRANCH = 10
# The points that check a statistic, unless kriging serves because runs are dear.
_STATISTIC_POINTS = 512


class Optimization:
    """`warm` is the result for a neighbouring target, to start from."""

    def __init__(
        self, runner: Runner, request: Request, folder: RunFolder | None, warm: Result | None
    ) -> None:
        self._runner, self._request, self._warm = runner, request, warm
        self._model, self._path = runner.model, folder.path if folder else None
        self._started, self._progress = time.perf_counter(), runner.progress(request.method)
        self._live = runner.live(folder, self._progress, self._model.start, moving=True)
        self._evaluator, self._events = self._live.evaluator, self._model.events
        if self._evaluator.remaining < (least := 2 * self._model.statistic_points):
            raise StudyError(
                f"The objective's statistic takes {least // 2:,} points at one design, so it needs "
                f"a budget of at least {least:,} for each optimization."
            )
        reusing = bool(runner.shared.earlier or runner.shared.surrogate)
        self._traits, self._notes = budget.traits_of(self._live, True, reusing), list[str]()
        routes = routes_of_run(self._evaluator, self._traits, request.method)
        self._trail = Trail(routes, self._evaluator)
        self._retreat = Retreat(self._model, getattr(request.method, "accuracy", Auto.accuracy))
        self._is_branch = False
        # That of a search over the whole of the bounds.
        self._outer: OuterLoop | None = None
        # The other strategies follow design points, which a discrete input's steps hide.
        steps = request.strategy and self._model.variables.discrete
        self._strategy = DOUBLE_LOOP if steps else request.strategy

    @property
    def _route(self) -> Route:
        return self._trail.routes[0]

    @property
    def _typical(self) -> int:
        return points_for(self._route, self._traits, bool(self._request.verify))

    def result(self) -> Result:
        with self._progress.shown():
            if self._path:
                write_diagram(self._model, self._request.method, self._path / files.N2)
            history = Watched(
                self._model, self._path and self._path / files.HISTORY, self._progress
            )
            try:
                result, designed = self._checked(self._designed(history), history)
            finally:
                history.close()
            # A drawing takes a run of the model, which is not counted but needs room in a budget.
            path, at_design = (
                self._path if self._left() else None,
                designed.optimum.solution.point.at_design,
            )
            drawn = self._draw_device(at_design.means, path) if path else ()
        return replace(result, warnings=(*result.warnings, *drawn), route=self._trail.steps())

    def _designed(self, history: Watched, near: Array | None = None) -> Designed:
        return self._from_stock(history) if self._model.stock else self._search(history, near)

    def _checked(self, designed: Designed, history: Watched) -> tuple[Result, Designed]:
        """Verify the design. If that just misses, step back and verify again on fresh runs."""
        for steps_back in range(_MOST_STEPS_BACK + 1):
            at_design = designed.optimum.solution.point.at_design
            equalities = open_equalities(at_design, self._left())
            if self._request.verify is False and not designed.rates:
                optimum = doubts.without_verification(designed.optimum, self._left())
                designed = replace(designed, optimum=optimum)
            result = self._record(designed, equalities, Verification(), Calls())
            result = self._with_statistic(result, designed, checked=False)
            if self._request.verify is False:
                return result, designed
            if self._path:
                storage.save(result, self._path, files.UNVERIFIED)
            calls, seed = calls_so_far(at_design) - designed.audit_calls, self._runner.seed
            with self._trail.aside(*_VERIFICATION):
                found = self._verify(
                    designed, derived_seed(seed, steps_back) if steps_back else seed
                )
            spent = calls_so_far(at_design) - calls
            may_go_on = steps_back < _MOST_STEPS_BACK and self._left() > spent.values
            if not (mended := may_go_on and self._stepped_back(designed, found, history)):
                break
            designed = mended
        if slack := doubts.needlessly_safe(designed.optimum, found, _BELIED):
            names = listed([event.label for event in slack])
            self._notes.append(
                f"The search took {names} to bind, wrongly: a better design may exist."
            )
            solution = replace(designed.optimum.solution, converged=False)
            designed = replace(designed, optimum=replace(designed.optimum, solution=solution))
        with self._trail.aside(*_VERIFICATION):
            result = self._record(designed, equalities, found, spent)
            return self._with_statistic(result, designed, checked=True), designed

    def _stepped_back(
        self, designed: Designed, found: Verification, history: Watched
    ) -> Designed | None:
        """Expansions and corrections go on from where they are. Any other search starts anew."""
        optimum, search = designed.optimum, designed.optimum.search
        unmet = [
            event
            for event, one in found.measured.items()
            if event.target and not (one.total.doubtful or meets(one.total, event.target))
        ]
        slack = doubts.needlessly_safe(optimum, found, FAR_BELOW)
        goes_on = search and not self._model.stock and search.can_mend(unmet or slack)
        missed = self._retreat.too_likely({e: found.measured[e].total.pf for e in unmet})
        aims_at_truth = (
            isinstance(self._request.method, AdaptiveMethod) and found is not designed.audit
        )
        starts_anew = missed and aims_at_truth and optimum.solution.feasible and not designed.needed
        if self._request.verify is not True or not (goes_on or starts_anew):
            return None
        names = listed([event.label for event in unmet or slack])
        why = f"Verification did not show {names} to {'be met' if unmet else 'bind'}."
        try:
            with self._trail.aside("step back", why):
                if not (search and goes_on):
                    anew = partial(self._search_anew, history)
                    return self._retreat.safer(optimum, missed, self._outer, anew)
                for event in doubts.needlessly_safe(optimum, found, _BELIED):
                    search.local.give_up(event, "verification found it far safer than they had it")
                solution, believed = search.step_back(unmet)
        except (BudgetSpent, AnalysisFailed) as failure:
            self._notes.append(f"{why} A step back failed: {failure or 'the budget ran out.'}")
            return None
        return Designed(replace(optimum, solution=solution, believed=believed))

    def _search_anew(self, history: Watched, model: DesignProblem) -> Designed:
        """On a model with other targets, from its start."""
        kept = self._model, self._live, self._outer
        self._model, self._live = model, LiveModel(model, self._evaluator, model.start, moving=True)
        try:
            return self._designed(history, model.start)
        finally:
            self._model, self._live, self._outer = kept

    def _with_statistic(self, result: Result, designed: Designed, checked: bool) -> Result:
        if not self._model.statistic:
            return result
        at_design, asked, count = designed.optimum.solution.point.at_design, self._request.verify, 0
        # The points of a check of an unfinished search would be lost to its resumption.
        if checked and not designed.needed:
            cap = UNLIMITED if asked is True else asked - result.verification_calls.values
            wanted = points_to_check(at_design, 0 if designed.audit else _STATISTIC_POINTS)
            count = min(wanted, cap, self._left())
        before = calls_so_far(at_design)
        spread, fault = spread_at(at_design, count, self._runner.seed)
        spent = result.verification_calls + calls_so_far(at_design) - before
        result = replace(result, statistic=spread, verification_calls=spent)
        if not fault:
            return result
        message = (
            "The statistic that the search used is in doubt."
            if result.converged
            else result.message
        )
        return replace(
            result,
            converged=False,
            message=message,
            warnings=(*result.warnings, *self._evaluator.failures.explained([fault])),
        )

    def _left(self) -> int:
        return int(min(self._evaluator.remaining, UNLIMITED))

    def _from_stock(self, history: Watched) -> Designed:
        """Each branch is a search within narrower bounds, and they share every evaluation."""
        whole, evaluator = self._model, self._evaluator
        # Kept for the design that is returned if no branch gives one.
        kept = 1 + whole.statistic_points

        def enter(model: DesignProblem) -> None:
            self._model, self._live = model, LiveModel(model, evaluator, model.start, moving=True)

        def has_room() -> bool:
            return evaluator.remaining >= _LEAST_FOR_A_BRANCH + 2 * kept

        def least(model: DesignProblem) -> float:
            enter(model)
            return fixed_objective(self._live) if whole.held and has_room() else -np.inf

        def search(
            model: DesignProblem, is_root: bool = False, is_last: bool = False
        ) -> Designed | None:
            if not has_room():
                return None
            if whole.held and (is_root or (model.start != self._model.start)[whole.held].any()):
                # A surrogate knows the held variables at one value each.
                self._runner.shared.surrogate = None
            enter(model)
            self._is_branch = not is_last and (bool(whole.held) or not is_root)
            evaluator.budget -= kept
            try:
                return self._search(history, None if is_root else model.start)
            finally:
                evaluator.budget += kept

        with hint_on_failure(whole):
            branched = branch_and_bound(whole, search, least)
        found = branched.best or (
            None if branched.needed else search(branched.nearest, is_last=True)
        )
        if found is None:
            enter(branched.nearest)
            history.best, history.holds = branched.nearest.start, False
            found = best_so_far(self._live, history, True, self._typical)
        if not (branched.complete or branched.needed):
            self._notes.append(
                "Some branches of the search among the stock sizes were not settled, so better "
                "sizes may exist. Narrow their range."
            )
        point = found.optimum.solution.point
        self._model, self._live = whole, point.at_design.live
        violation = 0.0 if found.optimum.solution.feasible else np.nan
        history.during(
            "optimum", lambda: history.add(point.design, whole.sense * point.objective, violation)
        )
        return concluded(found, branched)

    def _search(self, history: Watched, near: Array | None = None) -> Designed:
        """By each route in turn, until one gives a design."""
        if near is None and self._warm:
            near = self._model.design_from(self._warm.x, self._warm.std)
            near = np.clip(near, self._model.lower, self._model.upper)
        start = self._model.start if near is None else near
        while not isinstance(method := self._route.method, Kriging):
            self._progress.expected = int(min(self._typical, self._evaluator.budget))
            try:
                return self._by_outer_loop(history, near)
            except Declined as reason:
                self._trail.give_way(str(reason))
            except BudgetSpent:
                if self._route.what == EXPANSIONS or not self._trail.give_way(_SPENT):
                    is_reliable = method.sees_scatter and bool(self._events)
                    return best_so_far(self._live, history, is_reliable, self._typical)
            start = history.best
        self._progress.expected = int(min(self._typical, self._evaluator.budget))
        return self._by_kriging(history, method, start)

    def _by_outer_loop(self, history: Watched, near: Array | None) -> Designed:
        seed, driver = self._runner.seed, chosen_driver(self._request.optimizer, self._runner.seed)
        outer, direct = OuterLoop(self._live, history, driver, self._progress.stage), None
        self._outer = None if self._model.stock else outer
        if self._route.what == EXPANSIONS:
            self._trail.turn_to(*_DETERMINISTIC)
            direct = partial(self._by_expansions, outer)
        # The last point is for the outputs that are only reported.
        whole = self._evaluator.budget
        self._evaluator.budget -= 1 + self._model.statistic_points
        try:
            self._keep_for_kriging()
            optimum = find_optimum(outer, self._route.method, self._strategy, seed, near, direct)
            # What a record asks of the model is a part of the search's cost.
            results.design_fields(optimum, Verification())
        finally:
            self._evaluator.budget = whole
        return Designed(optimum)

    def _keep_for_kriging(self) -> None:
        """Sampling leaves points for verification, or for kriging if its search runs out."""
        if [route.what for route in self._trail.routes] == [SAMPLING, KRIGING]:
            self._evaluator.budget -= _KEPT_BY_SAMPLING * len(self._events)

    def _by_expansions(self, outer: OuterLoop, starts: list[Array]) -> Optimum | None:
        """None if sampling is to go on from the same starts."""
        route, found = self._route, list[Optimum]()
        if not (route.what == EXPANSIONS and isinstance(route.method, Auto)):
            return None
        self._trail.turn_to(route.what, route.why)
        try:
            # Another start may lead to a feasible design. Many a branch of stock sizes has none.
            for start in {start.tobytes(): start for start in starts}.values():
                search = ExpansionSearch(outer, route.method, self._runner.seed, self._trail.aside)
                solution, believed = search.run(start)
                found.append(Optimum(solution, None, believed, search=search))
                if solution.feasible or self._model.stock:
                    return found[-1]
        except Declined as reason:
            if self._trail.routes[1].what != SAMPLING:
                raise
            self._trail.give_way(str(reason))
            self._progress.expected = int(min(self._typical, self._evaluator.budget))
            self._keep_for_kriging()
            return None
        return min(found, key=lambda optimum: optimum.shortfall)

    def _by_kriging(self, history: Watched, options: Kriging, start: Array) -> Designed:
        shared, model = self._runner.shared, surrogate_for(self._live, start)
        if shared.surrogate:
            model.surrogate = shared.surrogate
        elif shared.earlier:
            model.take(shared.earlier.sharing(start, self._model.held))
            if not len(model.surrogate):
                self._notes.append("No reused point has every output that this run needs.")
        shared.surrogate = model.surrogate
        self._strategy = None if isinstance(self._request.method, Kriging) else options.name
        if chosen_driver(self._request.optimizer, 0) is not None:
            self._notes.append(
                "Kriging searches by SLSQP, so the optimizer that was given was idle."
            )
        kept = 0
        if len(self._model.random) and any(limit.may_be_physics for limit in self._model.limits):
            kept = min(_EQUALITY_POINTS + len(start), self._left() // 2)
        seed, most = self._runner.seed, self._left() - kept
        designed = by_kriging(
            model, history, self._progress, options, seed, start, most, self._is_branch
        )
        if designed.needed and self._evaluator.budget >= MOST_RUNS:
            self._notes.append(
                f"Kriging did not settle in {len(model.surrogate):,} runs, and handles at most "
                f"{MOST_RUNS}. Use method='auto' with no budget, or with a far larger one."
            )
            designed = replace(designed, beyond_kriging=True)
        return designed

    def _verify(self, designed: Designed, seed: int) -> Verification:
        """An audit stands for it, unless real samples are asked for, or `auto` can afford them."""
        request, optimum = self._request, designed.optimum
        events: list[Event] = [*self._model.targeted, *self._model.systems]
        cap = self._left() if request.verify is True else min(request.verify, self._left())
        plenty = isinstance(request.method, Auto) and cap >= SAMPLED * len(events)
        if designed.audit and request.verify is True and not plenty:
            return designed.audit
        # The points of a check of an unfinished search would be lost to its resumption.
        if designed.needed or not (events and cap):
            return designed.audit or Verification()
        self._progress.stage("verifying")
        accuracy = getattr(request.method, "accuracy", Auto.accuracy)
        beliefs = {one.limit: one.total for one in optimum.believed.values()}
        believed, at_design = (
            {event: beliefs.get(event) for event in events},
            optimum.solution.point.at_design,
        )
        local = optimum.search.local if optimum.search else None
        # Expansions that have failed the search would fail here too.
        aside = None if self._trail.has_declined(EXPANSIONS) else self._trail.aside
        try:
            most = None if cap == UNLIMITED else cap
            found = verify(at_design, believed, seed, most, accuracy, aside, local)
        except BudgetSpent:
            return designed.audit or Verification()
        if isinstance(self._route.method, SearchOptions):
            several = doubts.several_modes(found, self._route.method.name)
            return replace(found, warnings=(*found.warnings, *several))
        return found

    def _record(
        self, designed: Designed, equalities: OpenEqualities, found: Verification, spent: Calls
    ) -> Result:
        at_design = designed.optimum.solution.point.at_design
        doubted = doubts.with_doubts(designed.optimum, found, equalities)
        fields = results.design_fields(*doubted, designed.rates)
        notes = dict.fromkeys([*self._trail.warnings, *self._notes])
        fields["warnings"] = (*notes, *fields["warnings"])
        # The study's own, and not those of a branch.
        bounds = zip(self._model.lower.tolist(), self._model.upper.tolist(), strict=True)
        labels = self._model.labels[: self._model.mean_count]
        fields["bounds"] = Named(zip(labels, bounds, strict=False))
        if self._warm:
            fields["deterministic_objective"] = self._warm.deterministic_objective
        needed = designed.needed
        if designed.rates and not fields["feasible"] and not found.measured:
            # Nothing was measured, so only a limit that is broken at the means is known to fail.
            broken = any(c.met is False for c in fields["constraints"].values())
            fields["meets_targets"] = False if broken else None
        is_open = any(c.met is None and not c.doubt for c in fields["constraints"].values())
        if (
            self._request.verify
            and fields["meets_targets"] is None
            and is_open
            and self._is_spent()
        ):
            needed = max(needed, 1)
        result = Result(
            **self._runner.origin(self._started),
            **fields,
            method=self._request.method.name,
            strategy=self._strategy,
            optimizer=optimizer_name(self._request.optimizer),
            outputs=results.reported_outputs(at_design),
            calls=calls_so_far(at_design) - spent,
            verification_calls=spent,
            more_points=self._more_points(designed, needed),
            route=self._trail.steps(),
        )
        return replace(result, warnings=warnings_of(result))

    def _is_spent(self) -> bool:
        """Whether the budget, and not the design, is what leaves a verdict open."""
        return self._evaluator.budget < self._typical and self._route.what != KRIGING

    def _more_points(self, designed: Designed, needed: int) -> int:
        """Zero where no budget would help: beyond kriging, only `auto` has another route."""
        method, verified = self._request.method, bool(self._request.verify)
        is_stuck = designed.beyond_kriging and not isinstance(method, Auto)
        if not needed or is_stuck or self._evaluator.budget == math.inf:
            return 0
        if designed.beyond_kriging:
            needed = budget.ample(budget.typical_points(self._traits, method, True))
        elif self._route.what == KRIGING:
            needed = max(needed, min(budget.ample(self._typical) // 2, MOST_RUNS))
        else:
            # A larger budget may open a better route.
            best = routes_for(self._traits, method, math.inf)[0]
            route = self._route if self._trail.has_declined(best.what) else best
            needed = budget.ample(points_for(route, self._traits, verified))
        return budget.more_points(self._live, needed, self._runner.settings.parts)

    def _draw_device(self, x: Array, path: Path) -> tuple[str, ...]:
        """A picture that fails is worth a warning, and not the loss of the result."""
        from rbdo_mdao.results.device import save_device_figures

        try:
            save_device_figures((self._runner.workers or self._model.backend).figures(x), path)
        except Exception as error:
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EFBIG):
                raise
            return (f"The device could not be drawn: {explain(error)}",)
        return ()
