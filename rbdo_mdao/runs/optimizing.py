"""One optimization from start to end: the design, its checks, its verification and its record."""

import errno
import logging
import math
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.causes import with_causes
from rbdo_mdao.assessment.doubts import Doubts, doubts_at
from rbdo_mdao.assessment.expansions.scan import scan_warnings
from rbdo_mdao.assessment.measurement import SAMPLED, Findings, calls_so_far, derived_seed
from rbdo_mdao.assessment.statistic import spread_at
from rbdo_mdao.assessment.verification import SCATTER_POINTS, is_active, several_modes, verify
from rbdo_mdao.backends.backend import explain
from rbdo_mdao.errors import BudgetSpent, StudyError
from rbdo_mdao.optimization.drivers import optimizer_name
from rbdo_mdao.optimization.optimum import Optimum
from rbdo_mdao.problem.design_problem import Event
from rbdo_mdao.reliability.kriging.surrogate import MOST_RUNS
from rbdo_mdao.results import files, storage
from rbdo_mdao.results.evidence import Calls
from rbdo_mdao.results.named import Named
from rbdo_mdao.results.wording import listed
from rbdo_mdao.review.cautions import warnings_of
from rbdo_mdao.review.outcomes import Result
from rbdo_mdao.runs import forecast
from rbdo_mdao.runs.branching import solved
from rbdo_mdao.runs.designing import Designed, Designer, WatchedHistory
from rbdo_mdao.runs.folders.diagram import write_diagram
from rbdo_mdao.runs.folders.folder import RunFolder
from rbdo_mdao.runs.records import result_of
from rbdo_mdao.runs.request import Request
from rbdo_mdao.runs.retreat import Retreat, needlessly_safe
from rbdo_mdao.runs.routes import EXPANSIONS, KRIGING, Trail, accuracy_of, routes_for
from rbdo_mdao.runs.runner import Runner

_log = logging.getLogger(__name__)

_VERIFICATION = "verification", "Fresh runs of the model check the design."
# Each step back costs another verification.
_MOST_STEPS_BACK = 3


def optimize(
    runner: Runner, request: Request, warm: Result | None, folder: RunFolder | None
) -> Result:
    """`warm` is the result for a neighbouring target, to start from."""
    problem, path = runner.problem, runner.settings.path
    live, trail = runner.begin(request.method, folder, problem.start, True, bool(request.verify))
    if live.budget.left < 2 * (points := problem.statistic_points):
        raise StudyError(
            f"The objective's statistic takes {points:,} points at one design, so it needs "
            f"a budget of at least {2 * points:,} for each optimization."
        )
    near = problem.design_from(warm.x, warm.std) if warm else None
    with trail.progress.shown():
        if path:
            write_diagram(problem, request.method, path / files.N2)
        history = WatchedHistory(problem, path and path / files.HISTORY, trail.progress)
        with closing(history):
            seed = runner.settings.seed
            designer = Designer(request, live.evaluator, trail, history, runner.shared, seed)
            designed = solved(designer, problem, near)
            checks = _Checks(runner, request, trail, warm)
            result, designed = checks.result(designed, Retreat(designer, problem))
        # A drawing takes a run of the model, which is not counted but needs room in a budget.
        if path and live.budget.left:
            faults = _draw_device(runner, designed.at_design.means, path)
            result = replace(result, warnings=result.warnings + faults)
    return result


@dataclass(frozen=True)
class _Checks:
    """What comes between a search and its result."""

    runner: Runner
    request: Request
    trail: Trail
    warm: Result | None

    def result(self, designed: Designed, retreat: Retreat) -> tuple[Result, Designed]:
        """Verify the design. If that just misses, step back and verify again on fresh runs."""
        trail, settings = self.trail, self.runner.settings
        asked = self.request.verify
        for steps_back in range(_MOST_STEPS_BACK + 1):
            at_design = designed.at_design
            doubts = doubts_at(at_design, trail.budget.left)
            if not (asked or designed.rates):
                designed = replace(designed, optimum=_with_frugal_checks(designed.optimum))
            result = self._record(designed, doubts, Findings(), Calls(), 0)
            if not asked:
                return result, designed
            if settings.path:
                storage.save(result, settings.path, files.UNVERIFIED)
            before = calls_so_far(at_design) - designed.audit_calls
            with trail.aside(*_VERIFICATION):
                seed = derived_seed(settings.seed, steps_back) if steps_back else settings.seed
                found = self._verified(designed, seed)
            spent = calls_so_far(at_design) - before
            has_room = steps_back < _MOST_STEPS_BACK and trail.budget.left > spent.values
            if not (asked is True and has_room and (mended := retreat.step_back(designed, found))):
                break
            designed = mended

        optimum = designed.optimum
        if slack := [event.label for event in needlessly_safe(optimum, found)]:
            trail.warnings.append(
                f"The search took {listed(slack)} to bind, wrongly: a better design may exist."
            )
            optimum = replace(optimum, solution=replace(optimum.solution, converged=False))
            designed = replace(designed, optimum=optimum)
        most = 0 if designed.needed else self._cap(spent.values)
        with trail.aside(*_VERIFICATION):
            return self._record(designed, doubts, found, spent, most), designed

    def _cap(self, spent: int = 0) -> int:
        """The points that verification may still take."""
        asked, left = self.request.verify, self.trail.budget.left
        return left if asked is True else min(asked - spent, left)

    def _verified(self, designed: Designed, seed: int) -> Findings:
        """An audit stands for it, unless real samples are asked for, or `auto` can afford them."""
        trail, method, problem = self.trail, self.request.method, self.runner.problem
        optimum, cap = designed.optimum, self._cap()
        events: list[Event] = [*problem.targeted, *problem.systems]
        can_sample = method.chooses_route and cap >= SAMPLED * len(events)
        if designed.audit and self.request.verify is True and not can_sample:
            return designed.audit
        # The points of a check of an unfinished search would be lost to its resumption.
        if designed.needed or not (events and cap):
            return designed.audit or Findings()
        trail.progress.stage("verifying")
        beliefs = {event: one.total for event, one in optimum.believed.items()}
        try:
            found = verify(
                designed.at_design,
                {event: beliefs.get(event) for event in events},
                seed,
                cap,
                accuracy_of(method),
                # Expansions that have failed the search would fail here too.
                None if EXPANSIONS in trail.declined else trail.aside,
                optimum.search.local if optimum.search else None,
            )
        except BudgetSpent:
            _log.info("The budget ran out during verification.")
            return designed.audit or Findings()
        if trail.route.method.searches:
            found = found.warned(several_modes(found, trail.route.method.name))
        return found

    def _record(
        self, designed: Designed, doubts: Doubts, found: Findings, spent: Calls, most: int
    ) -> Result:
        """`most` points may go to a check of the objective's statistic."""
        runner, request, trail = self.runner, self.request, self.trail
        optimum = designed.optimum
        problem, at_design = runner.problem, designed.at_design
        spread, fault = None, ""
        if problem.statistic:
            before = calls_so_far(at_design)
            # Where kriging serves, runs are dear.
            wanted = 0 if designed.audit else SCATTER_POINTS
            spread, fault = spread_at(at_design, wanted, most, runner.settings.seed)
            spent += calls_so_far(at_design) - before
        optimum = replace(
            optimum,
            believed={event: doubts.marked(one) for event, one in optimum.believed.items()},
            warnings=[*trail.warnings, *optimum.warnings],
        )
        found = doubts.cast_on(found, optimum.believed)
        strategy = request.strategy_for(problem)
        if trail.route.what == KRIGING:
            strategy = None if request.method.is_surrogate else KRIGING
        # The study's own bounds, and not those of a branch.
        bounds = zip(problem.lower.tolist(), problem.upper.tolist(), strict=True)
        result = result_of(
            optimum,
            found.warned([fault] if fault else []),
            designed.rates,
            spent,
            **runner.origin(),
            method=request.method.name,
            strategy=strategy,
            optimizer=optimizer_name(request.optimizer),
            bounds=Named(zip(problem.labels[: problem.mean_count], bounds, strict=False)),
            statistic=spread,
        )
        if fault and result.converged:
            message = "The statistic that the search used is in doubt."
            result = replace(result, converged=False, message=message)
        if self.warm:
            result = replace(result, deterministic_objective=self.warm.deterministic_objective)
        more = self._more_points(designed, result)
        return replace(result, warnings=warnings_of(result), more_points=more, route=trail.steps())

    def _more_points(self, designed: Designed, result: Result) -> int:
        """Zero where no budget would help: beyond kriging, only `auto` has another route."""
        trail, method = self.trail, self.request.method
        is_open = result.meets_targets is None and any(
            row.met is None and not row.doubt for row in result.constraints.values()
        )
        # Whether the budget, and not the design, is what leaves a verdict open.
        is_short = trail.budget.limit < trail.typical and trail.route.what != KRIGING
        is_unsure = self.request.verify and is_open and is_short
        if not ((designed.needed or is_unsure) and trail.budget.is_limited):
            return 0
        if designed.beyond_kriging:
            if not method.chooses_route:
                return 0
            needed = forecast.AMPLE * forecast.typical_points(trail.traits, method, True)
        elif trail.route.what == KRIGING:
            needed = max(designed.needed, min(forecast.AMPLE * trail.typical // 2, MOST_RUNS))
        else:
            # A larger budget may open a better route.
            best = routes_for(trail.traits, method, math.inf)[0]
            route = trail.route if best.what in trail.declined else best
            needed = forecast.AMPLE * trail.points_for(route)
        return forecast.more_points(trail.budget, needed, self.runner.settings.parts)


def _with_frugal_checks(optimum: Optimum) -> Optimum:
    """Without verification, find the inputs that play no part from what the method saw."""
    at_design, believed = optimum.solution.point.at_design, Findings(optimum.believed)
    active = [event for event, one in optimum.believed.items() if is_active(event, one.total)]
    share = at_design.live.budget.share(at_design.live.budget.left // 2)
    believed = with_causes(at_design, believed, active, share, frugal=True)
    if optimum.search and optimum.solution.feasible:
        believed = believed.warned(scan_warnings(optimum.search.local))
    warnings = [*optimum.warnings, *believed.warnings]
    return replace(optimum, believed=believed.measured, warnings=warnings)


def _draw_device(runner: Runner, x: Array, path: Path) -> tuple[str, ...]:
    """A picture that fails is worth a warning, and not the loss of the result."""
    from rbdo_mdao.results.device import save_device_figures

    try:
        save_device_figures((runner.workers or runner.problem.backend).figures(x), path)
    except Exception as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EFBIG):
            raise
        return (f"The device could not be drawn: {explain(error)}",)
    return ()
