"""An optimization by kriging: learn until the optimum is sure, audit it, and run the design."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.stats import rankdata

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.kriging import ModelSurrogate, measure_on, scatter_at
from rbdo_mdao.assessment.measurement import Measured, derived_seed, meets
from rbdo_mdao.assessment.verification import is_active
from rbdo_mdao.evaluation.live_model import LiveModel, ModelAtDesign
from rbdo_mdao.evaluation.objective import Objective
from rbdo_mdao.mdao.analysis import AnalysisFailed
from rbdo_mdao.optimization.outer_loop import Solution
from rbdo_mdao.optimization.stage import FEASIBLE, AtTheMeans, Stage
from rbdo_mdao.optimization.surrogate.planner import (
    CAUTION,
    Outlook,
    Planner,
    box_about,
    sizes_at,
)
from rbdo_mdao.optimization.surrogate.sizing import Sizing
from rbdo_mdao.optimization.surrogate.subproblem import Plan, Subproblem
from rbdo_mdao.problem.design_problem import Event, Limit, sides_of
from rbdo_mdao.reliability.kriging.analysis import Kriging
from rbdo_mdao.reliability.kriging.audit import FULL_RUNS, LEAST_RUNS
from rbdo_mdao.reliability.kriging.bands import follow_up
from rbdo_mdao.reliability.kriging.estimation import estimate
from rbdo_mdao.reliability.kriging.learning import first_count, first_runs
from rbdo_mdao.reliability.kriging.stopping import is_plateau, runs_needed
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.reliability.sobol import SobolCopies, generator
from rbdo_mdao.results.evidence import Calls

_PURPOSE = 13
# In the sizes: the typical step of each design variable in the first runs.
_FIRST_STEP = 0.2
# With fewer runs, the test of the model's partials would take too many of them.
_LEAST_FOR_GRADIENTS = 12
# So many steps are taken without a run, where the surrogate is sure of them; then every other.
_FREE_STEPS = 8
# A search that was cut short needs at least this many times its runs.
_AGAIN = 2.0
# Events are sampled once the unrest of the first-order search is below this.
_ROUGHLY = 8.0
# So many outlooks in a row must be at rest, with a run after each but the last.
_CALM = 2
# The last steps are held back by this spring, so that they only reach the limits.
_STIFFNESS, _MOST_LAST_STEPS = 30.0, 5
# In deviations: a step that moves no binding row by more is the last.
_SETTLED = 0.03
# In the sizes, and in deviations of a row: an audit still speaks for a design this near.
_AUDITED_STEP, _AUDITED_SHIFT = 0.03, 0.3
# Only so large a share of the runs is kept for an audit.
_AUDIT_SHARE = 0.3
# The cost of tolerances grows with the index, so a gap to the target is dear. They get this share
# of the accuracy.
_FOR_TOLERANCES = 0.6
# Near the least probability that any design has, a gap is dearer still. It then gets this share, if
# the runs that are left would do for so many audits.
_FOR_A_DEAR_GAP, _ROOM_TO_NARROW = 0.4, 3
# Scouting takes so many runs for each design variable and one more, if this many times as many are
# left. So many of its designs start a search on the surrogate.
_SCOUTS_EACH, _ROOM_TO_SCOUT, _BEST_SCOUTS = 6, 3, 4
# In the sizes: how far a scout goes where there is no bound.
_FAR_AFIELD = 4.0
# In deviations: a branch that falls shorter than this is worth no audit.
_FAR_SHORT = 0.3


@dataclass(frozen=True)
class Found:
    """The `objective` is that of a real run. `needed` is about the number of runs in all that
    would finish the search, and zero if it is finished. If it `is_hopeless`, no surrogate would.
    The `broken` limits are those without a target that the real run fails."""

    at_design: ModelAtDesign
    outlook: Outlook
    converged: bool
    feasible: bool = False
    objective: float = np.nan
    measured: dict[Event, Measured] = field(default_factory=dict)
    any_failure: Probability | None = None
    needed: int = 0
    is_hopeless: bool = False
    broken: frozenset[Limit] = frozenset()

    @property
    def shortfall(self) -> float:
        return 0.0 if self.feasible else self.outlook.plan.shortfall

    @property
    def is_decided(self) -> bool:
        return all(
            not one.total.doubtful and meets(one.total, event.target) is not None
            for event, one in self.measured.items()
            if event.target
        )


def surrogate_for(live: LiveModel, start: Array) -> ModelSurrogate:
    """Of the objective and every limit, over the design and the random inputs together."""
    model = live.problem
    scales = live.scales.copy()
    scales[live.fixed] *= (model.lower < model.upper)[live.fixed]
    new = ModelSurrogate(live, [*model.limits, *model.systems], scales, [model.objective or 0])
    if live.evaluator.remaining >= _LEAST_FOR_GRADIENTS:
        means, width = live.at(start).means, live.evaluator.backend.width
        with live.evaluator.retrying():
            live.derivatives.values(means[None], tuple(range(width)))
        new.use_gradients(means)
    return new


def solution_at(
    at_design: ModelAtDesign,
    feasible: bool,
    converged: bool,
    broken: frozenset[Limit] = frozenset(),
) -> Solution:
    """The model has run at these means, so this costs no point."""
    stage = Stage(at_design.live, AtTheMeans(at_design.live, []))
    stage.warm = False
    plain = [limit for limit in at_design.problem.limits if not (limit.target or limit.is_equality)]
    broken |= frozenset(c for c in plain if c.margin(at_design.nominal(c.columns, False)[0]) < 0)
    return Solution(stage.point(at_design.design), stage, feasible, converged, broken=broken)


class Search:
    """`on_design` is told each design that is expected to be the best, with its objective and its
    shortfall. `audit_calls` counts what the audits took. It `is_branch` if it is one of many among
    stock sizes, after a wider search."""

    def __init__(
        self,
        model: ModelSurrogate,
        options: Kriging,
        seed: int,
        on_stage: Callable[[str], None] = lambda name: None,
        on_design: Callable[[Array, float, float], None] = lambda *plan: None,
        is_branch: bool = False,
    ) -> None:
        if model.live.problem.tolerances:
            options = replace(options, accuracy=_FOR_TOLERANCES * options.accuracy)
        self._model, self._live, self._options, self._seed = model, model.live, options, seed
        self._on_stage, self._on_design, self._is_branch = on_stage, on_design, is_branch
        self._rng = generator(seed, _PURPOSE)
        self._planner = Planner(model, options.accuracy, self._rng)
        self._objective = model.place[self._live.problem.objective or 0]
        self._sizing = Sizing(model)
        self._has_scouted, self._may_narrow = False, True
        self._unrests: list[tuple[int, float]] = []
        self.audit_calls = Calls()

    def run(self, start: Array, most: float) -> Found:
        """From `start`, in at most `most` further runs."""
        allowed, model = self._model.allowance(most), self._live.problem

        def left() -> int:
            """The points of a statistic are kept for the last design."""
            return int(
                max(min(allowed(), self._live.evaluator.remaining - model.statistic_points), 0)
            )

        events: list[Event] = [*model.targeted, *model.systems] if len(model.random) else []
        kept = min(FULL_RUNS, max(LEAST_RUNS, int(_AUDIT_SHARE * left()))) * bool(events)
        # The design itself is run last.
        kept = 1 + (kept if left() > kept + self._first_count() else 0)

        def search(design: Array) -> Found:
            self._begin(start, left)
            return self._search(start, design, events, left, kept)

        def after_a_stray() -> Found:
            self._planner.sampling = True
            return search(self._model.journal.last_design(start))

        return self._model.resumed(partial(search, start), self._live.at(start), after_a_stray)

    def _search(
        self, start: Array, design: Array, events: list[Event], left: Callable[[], int], kept: int
    ) -> Found:
        best = None
        while True:
            self._on_stage("learning")
            if (audited := self._model.journal.audited()) is not None:
                design, outlook = audited, self._planner.outlook(audited)
                calm = outlook.unrest <= _ROUGHLY
            else:
                outlook, calm = self._learn_best(design, lambda: left() - kept)
                if left() > _ROOM_TO_NARROW * kept and self._narrows_the_gap(outlook):
                    design = outlook.plan.design
                    continue
                if calm and self._only_bounds(outlook.plan):
                    found = self._confirm(Found(self._live.at(outlook.plan.design), outlook, True))
                    return replace(found, converged=True, feasible=not outlook.plan.shortfall)
                design = self._last_steps(outlook.plan.design) if left() else start
            found = Found(self._live.at(design), outlook, calm and left() > 0)
            if events:
                self._on_stage("auditing")
                found = self._audit(found, events, left() - 1)
            found = self._confirm(found, calm)
            if found.converged and not self._sizing.upholds(found.at_design.design, left):
                found = replace(found, converged=False)
            if found.converged and found.is_decided:
                if not found.feasible and self._is_lost(found.outlook) and not self._has_scouted:
                    return replace(found, converged=False, needed=self._needed())
                return replace(found, converged=not self._moves_a_band())
            if calm and any(
                is_plateau(self._model.surrogate, self._model.event(e)) for e in events
            ):
                return replace(found, converged=False, needed=self._needed(), is_hopeless=True)
            best = found if np.isfinite(found.objective) else best
            if left() <= max(kept, LEAST_RUNS * bool(events)):
                best = best or self._confirm(Found(self._live.at(start), outlook, False))
                return replace(best, needed=self._needed())
            design = found.at_design.design

    def _only_bounds(self, plan: Plan) -> bool:
        """A design between stock sizes, or far from feasible, only bounds or ends a branch."""
        is_short = self._is_branch and plan.shortfall > _FAR_SHORT
        return is_short or not self._live.problem.is_stocked(plan.design)

    def _first_count(self) -> int:
        """The first runs that are still to be made."""
        model = self._model
        count = first_count(
            int(np.count_nonzero(model.surrogate.scales)), len(model.sloped) == len(model.columns)
        )
        return max(count - len(model.surrogate), 0)

    def _moves_a_band(self) -> bool:
        """Whether the design decides how likely a band is, which the rows have no slope for."""
        model = self._live.problem
        return any(
            band.input < model.mean_count or model.tolerances
            for band in self._model.surrogate.bands
        )

    def _narrows_the_gap(self, outlook: Outlook) -> bool:
        """Work to a finer accuracy from now on, if that is worth it and has not been done."""
        if not (self._may_narrow and self._planner.gap_is_dear(outlook)):
            return False
        self._options = replace(self._options, accuracy=_FOR_A_DEAR_GAP * self._options.accuracy)
        self._may_narrow, self._planner.accuracy = False, self._options.accuracy
        return True

    def _needed(self) -> int:
        runs = len(self._model.surrogate)
        return 2 * FULL_RUNS + max(runs_needed(self._unrests) or 0, int(_AGAIN * runs))

    def _begin(self, start: Array, left: Callable[[], int]) -> None:
        """A simplex about the start, in the design and the scatter together."""
        live, model, at_design, reach = self._live, self._model, self._live.at(start), _FIRST_STEP
        if not len(model.surrogate):
            self._sizing.try_start(at_design, self._run_design(at_design), left)
        varying = np.flatnonzero(model.surrogate.scales)
        u = first_runs(len(varying), len(model.sloped) == len(model.columns), self._rng)
        spread, steps = np.zeros((len(u), len(at_design.means))), reach * sizes_at(live, at_design)
        spread[:, varying] = u
        steps = steps * live.problem.for_design(spread) / np.sqrt(np.mean(u[1:] ** 2))
        designs = np.clip(
            start + steps, *box_about(live, start, 2 * reach * sizes_at(live, at_design))
        )
        rows = range(1, 1 + min(len(u) - len(model.surrogate), left() - 1))
        if rows:
            x = [live.at(designs[row]).inputs(spread[[row]][:, at_design.random]) for row in rows]
            model.add(np.vstack(x))
        if model.surrogate.response(self._objective) is None:
            raise AnalysisFailed(
                f"The model is undefined at or near "
                f"{live.evaluator.backend.describe(at_design.means)}. "
                f"Start from another design.{live.why_undefined()}"
            )

    def _run_design(self, at_design: ModelAtDesign) -> Array:
        """With every output, since a result reports them all. It gives the surrogate's."""
        model, evaluator, x = self._model, self._live.evaluator, at_design.means[None]
        with evaluator.retrying():
            evaluator.values(x, tuple(range(evaluator.backend.width)), linearize=bool(model.sloped))
        values, gradients = model.run(x)
        model.surrogate.add(x, values, gradients)
        return values[0]

    def _learn_best(self, design: Array, left: Callable[[], int]) -> tuple[Outlook, bool]:
        """The best of the local optima that parallel systems and statistics have."""
        outlook, calm = self._learn(design, left)
        starts: list[Array] = []
        while calm and (grown := self._sizing.undersized(outlook.plan.design, left)):
            starts += grown
            outlook, calm = self._learn(outlook.plan.design, left)
        while calm and (beyond := self._planner.better_beyond(outlook)) is not None:
            outlook, calm = self._learn(beyond, left)
        if (scouts := self._scout(outlook, left())) and calm:
            outlook, calm = self._learn(outlook.plan.design, left)
        starts += scouts
        while (other := self._planner.better_elsewhere(outlook, starts)) is not None:
            if left() < 1:
                return outlook, False
            there, is_sure = self._learn(other, left)
            if there.plan.gain_over(outlook.plan, outlook.tolerance, 1.0) <= 1:
                return self._learn(outlook.plan.design, left)
            outlook, calm = there, is_sure
        return outlook, calm

    def _is_lost(self, outlook: Outlook) -> bool:
        """Whether no design nearby is feasible, though one might be elsewhere."""
        return bool(outlook.plan.shortfall and outlook.problem.sizes.any()) and not self._is_branch

    def _scout(self, outlook: Outlook, left: int) -> list[Array]:
        """Run designs far and wide, once, and give the best. A statistic has a local optimum
        wherever the output is flat, and a surrogate knows nothing of those that it has not seen.
        Nor are the targets out of reach until designs all over the bounds have been tried."""
        live, sizes = self._live, outlook.problem.sizes
        count = _SCOUTS_EACH * (1 + int(np.count_nonzero(sizes)))
        is_lost = self._is_lost(outlook)
        wanted = is_lost or live.problem.statistic is not None
        if self._has_scouted or not wanted or left < count * (1 if is_lost else _ROOM_TO_SCOUT):
            return []
        self._has_scouted, span = True, live.problem.upper - live.problem.lower
        reach = np.where(np.isfinite(span), span, _FAR_AFIELD * sizes) if is_lost else sizes
        lower, upper = box_about(live, outlook.plan.design, reach)
        shares = SobolCopies(len(sizes), 1, self._rng).draw(count)
        at_designs = [live.at(design) for design in lower + shares * (upper - lower)]
        x = np.array([at_design.means for at_design in at_designs])
        self._model.add(x)
        if is_lost:
            sides = sides_of([*live.problem.limits, *live.problem.systems])
            outputs = self._model.surrogate.mean(
                x, [self._model.place[s.limit.column] for s in sides]
            )
            shortfalls = [np.minimum(s.margin(y), 0) for s, y in zip(sides, outputs.T, strict=True)]
            ranks = rankdata(np.nan_to_num(shortfalls, nan=-np.inf), axis=1).min(axis=0)
            return [at_designs[i].design for i in np.argsort(-ranks)[:_BEST_SCOUTS]]
        goals = [Objective(at_design) for at_design in at_designs]
        predict = self._model.surrogate.mean
        values = [one.of(predict(one.inputs, [self._objective])[:, 0])[0] for one in goals]
        return [at_designs[i].design for i in np.argsort(values)[:_BEST_SCOUTS]]

    def _learn(self, design: Array, left: Callable[[], int]) -> tuple[Outlook, bool]:
        """The last outlook, and whether it is sure."""
        planner, calm, free = self._planner, 0, _FREE_STEPS
        while True:
            outlook = planner.outlook(design)
            design = outlook.plan.design
            self._tell(outlook.plan)
            is_known = max(outlook.hoped, outlook.feared) <= 1 or left() < 1
            if free and is_known and outlook.moved > 1:
                # Steps that go on may be following the noise of rough samples.
                free, planner.sharp = free - 1, planner.sampling
                continue
            if not planner.sampling and (outlook.unrest < _ROUGHLY or left() < 1):
                planner.sampling = True
                continue
            if self._follows_up(design, left):
                continue
            self._unrests.append((len(self._model.surrogate), outlook.unrest))
            calm = calm + 1 if outlook.unrest <= 1 else 0
            if calm >= _CALM or left() < 1:
                return outlook, calm > 0
            if calm and self._is_branch:
                # The design has to run anyway, so that run serves as the test.
                self._run_design(self._live.at(design))
                if planner.outlook(design).unrest <= 1 or left() < 1:
                    return outlook, True
            self._model.journal.note_design(design)
            self._model.add(planner.next_runs(outlook, min(self._options.batch, left())))
            free = max(free, is_known)

    def _follows_up(self, design: Array, left: Callable[[], int]) -> bool:
        """Whether a run that the others do not explain has led to a sharp change."""
        model, at_design = self._model, self._live.at(design)
        outlier = model.surrogate.outlier() if at_design.dimension else None
        return follow_up(
            model.surrogate, scatter_at(at_design), outlier, left, model.run, self._rng
        )

    def _tell(self, plan: Plan) -> None:
        self._on_design(plan.design, self._live.problem.sense * plan.objective, plan.shortfall)

    def _last_steps(self, design: Array) -> Array:
        """To the limits, with as much to spare as the surrogate's doubt calls for."""
        for _ in range(_MOST_LAST_STEPS):
            problem = self._planner.problem_at(design, sharp=True)
            plan = self._last_step(problem, CAUTION)
            if plan.shortfall:
                plan = self._last_step(problem, 0.0)
            design, after = plan.design, problem.at(plan.design)[0][1:]
            sampled = np.array([row.u is not None for row in problem.rows], dtype=bool)
            near = sampled & (np.minimum(after, problem.values[1:]) < 1)
            if np.abs(after - problem.values[1:])[near].max(initial=0) < _SETTLED:
                break
        self._tell(plan)
        return design

    def _last_step(self, problem: Subproblem, caution: float) -> Plan:
        """The shortest way to the limits, unless that climbs the side of a narrow valley."""
        design, tolerance = problem.at_design.design, self._planner.tolerance_of(problem)
        solve = partial(problem.solve, box_about(self._live, design, problem.sizes / 4), design)
        short = solve(caution, stiffness=_STIFFNESS)
        if short.shortfall or problem.steepness == 1:
            return short
        along = solve(caution, stiffness=_STIFFNESS / problem.steepness)
        return along if along.gain_over(short, tolerance, 1.0) > 1 else short

    def _audit(self, found: Found, events: list[Event], most: int) -> Found:
        """An audit teaches the surrogate too, so the design may have to follow it a little."""
        at_design, seed = (
            found.at_design,
            derived_seed(self._seed, _PURPOSE, len(self._model.surrogate)),
        )
        measured, union = measure_on(
            self._model,
            at_design,
            events,
            self._options,
            seed,
            verifying=True,
            most=max(most, 0),
        )
        self.audit_calls += measured[0].calls
        self._planner.watched |= {one.limit for one in measured if is_active(one.limit, one.total)}
        found = replace(found, measured=dict(zip(events, measured, strict=True)), any_failure=union)
        if most < 0 or any(one.total.doubtful for one in measured):
            return replace(found, converged=False)
        outlook = self._planner.outlook(at_design.design)
        found = replace(
            found,
            outlook=outlook,
            converged=max(outlook.hoped, outlook.moved) <= 1 + found.converged,
        )
        here = Plan(at_design.design, outlook.problem.objective, 0.0)
        wasteful = outlook.cautious.gain_over(here, outlook.tolerance, 1.0) > 2
        undecided = any(
            e.target and not meets(m.total, e.target) for e, m in found.measured.items()
        )
        if outlook.plan.shortfall or not (wasteful or undecided):
            return found
        design = self._last_steps(at_design.design)
        before, after = outlook.problem.values[1:], outlook.problem.at(design)[0][1:]
        sampled = np.array([row.u is not None for row in outlook.problem.rows], dtype=bool)
        shift = np.abs(after - before)[sampled & (np.minimum(before, after) < 1)].max(initial=0)
        if (
            shift > _AUDITED_SHIFT
            or (np.abs(design - at_design.design) > _AUDITED_STEP * outlook.problem.sizes).any()
        ):
            return replace(found, converged=False)
        return self._carried(found, self._live.at(design))

    def _carried(self, found: Found, at_design: ModelAtDesign) -> Found:
        """The audited surrogate's probabilities at a design next to that of the audit."""

        def anew(total: Probability, *events: Event, target: float | None = None) -> Probability:
            event, accuracy = self._model.event(*events, target=target), self._options.accuracy
            new = estimate(
                self._model.surrogate, scatter_at(at_design), event, self._rng, None, accuracy
            )
            return replace(total, pf=new.pf * bool(total.pf), interval=new.interval)

        measured = {
            event: replace(one, total=anew(one.total, event, target=event.target))
            for event, one in found.measured.items()
        }
        union = found.any_failure and anew(found.any_failure, *measured)
        return replace(found, at_design=at_design, measured=measured, any_failure=union)

    def _confirm(self, found: Found, was_calm: bool = False) -> Found:
        """Run the design itself: its objective and its limits without targets are real."""
        model, x, outlook = self._model, found.at_design.means[None], found.outlook
        goal, column = Objective(found.at_design), [self._objective]
        expected, weights = goal.of(
            model.surrogate.mean(goal.inputs, column, undefined=False)[:, 0]
        )
        values = self._run_design(found.at_design)
        slopes = found.at_design.chain_at_means(model.surrogate.gradient(x, range(len(values)))[0])
        slack = FEASIBLE * np.linalg.norm(slopes * outlook.problem.sizes, axis=1)
        plain = {c: model.place[c.column] for c in self._live.problem.limits if c.target is None}
        broken = frozenset(
            limit
            for limit, place in plain.items()
            if not limit.margin(values[place]) >= -slack[place] * limit.is_equality
        )
        holds = not broken and all(
            m.total.pf <= e.target for e, m in found.measured.items() if e.target
        )
        objective = goal.real(values[self._objective])[0]
        noise = np.abs(weights) @ model.surrogate.std(goal.inputs, column)[:, 0]
        as_expected = abs(objective - expected) <= 2 * (outlook.tolerance + 2 * noise)
        if goal.u is not None and not as_expected:
            model.add(goal.inputs)
        is_least = objective - outlook.problem.floor <= outlook.tolerance
        converged = (found.converged and as_expected) or (was_calm and is_least)
        converged = converged and holds == (not outlook.plan.shortfall)
        objective *= self._live.problem.sense
        return replace(
            found, objective=objective, feasible=holds, converged=bool(converged), broken=broken
        )
