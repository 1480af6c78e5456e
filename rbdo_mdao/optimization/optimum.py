"""The stages that a method and a strategy call for, run in order."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.measurement import Measured
from rbdo_mdao.checks import suggestion
from rbdo_mdao.errors import ReliabilityError, StudyError
from rbdo_mdao.mdao.analyses import analysis_for
from rbdo_mdao.mdao.analysis import Analysis, AnalysisFailed
from rbdo_mdao.mdao.performance_analysis import PerformanceAnalysis
from rbdo_mdao.optimization.carriers import (
    carrier_choices,
    first_order_limits,
    gives_up_a_member,
    reserve_at,
)
from rbdo_mdao.optimization.correction.by_values import by_values
from rbdo_mdao.optimization.correction.loop import correct, first_order_seeds
from rbdo_mdao.optimization.expansions.search import ExpansionSearch
from rbdo_mdao.optimization.kept_points import KeptPoints
from rbdo_mdao.optimization.optimality import TOLERANCE
from rbdo_mdao.optimization.outer_loop import OuterLoop, Solution
from rbdo_mdao.optimization.sora import MeanValue
from rbdo_mdao.optimization.stage import AtTheMeans, Stage
from rbdo_mdao.optimization.strategies import (
    DOUBLE_LOOP,
    SORA,
    STRATEGIES,
    cycle_options,
    decoupled,
    double_loop,
    is_confirmed,
)
from rbdo_mdao.problem.design_problem import Event, Limit
from rbdo_mdao.reliability.first_order.pma import PMA
from rbdo_mdao.reliability.first_order.ria import RIA, SearchOptions
from rbdo_mdao.reliability.method import AdaptiveMethod, Deterministic, Method
from rbdo_mdao.reliability.sampling.monte_carlo import MCS

# It ranks behind every real figure, and ahead of none at all.
WORST = float(np.finfo(float).max)


@dataclass
class Optimum:
    """`believed` is what the method makes of each limit and system with a target.

    A `search` on expansions, if one found it, serves verification and can go on after that.
    """

    solution: Solution
    deterministic: Solution | None = None
    believed: dict[Event, Measured] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    objective_scale: float = 0.0
    search: ExpansionSearch | None = None

    @property
    def shortfall(self) -> float:
        """Zero for a feasible design, and else by what factor it misses its worst target."""
        if self.solution.feasible:
            return 0.0
        believed = self.believed.items()
        return max((one.total.pf / e.target for e, one in believed if e.target), default=WORST)


# From some starts to the true optimum without a first-order one; None if that did not serve.
Direct = Callable[[list[Array]], Optimum | None]


def choose_strategy(strategy: object, method: Method) -> str | None:
    if strategy is not None and strategy not in STRATEGIES:
        raise StudyError(f"{strategy!r} is not a strategy. {suggestion(strategy, STRATEGIES)}")
    if not method.sees_scatter:
        return None
    return str(strategy or (DOUBLE_LOOP if method.is_smooth else SORA))


def find_optimum(
    outer: OuterLoop,
    method: Method,
    strategy: str | None,
    seed: int,
    warm: Array | None = None,
    direct: Direct | None = None,
) -> Optimum:
    """`warm` is the optimum for a neighbouring target: no other stage then comes before."""
    live = outer.live
    stages = partial(_Reliable, outer, method, strategy, seed, direct=direct) if strategy else None
    optimum = _run_stages(outer, stages, warm, live.problem.start)
    # A partial that is missing may be truly zero at the start, and not here.
    if not live.derivatives.recheck_zeros(optimum.solution.point.at_design.means, live.columns):
        optimum = _run_stages(outer, stages, None, optimum.solution.design)
    outer.finish(optimum.solution)
    optimum.objective_scale = outer.slopes.first
    return optimum


def _run_stages(
    outer: OuterLoop,
    stages: "Callable[[list[Limit]], _Reliable] | None",
    warm: Array | None,
    start: Array,
) -> Optimum:
    events = outer.live.problem.events
    nominal = AtTheMeans(outer.live, events)
    if stages is None or not events:
        if outer.explores:
            solution = outer.explore(Deterministic.name, nominal, start, final=True)
        else:
            solution = _deterministic(outer, nominal, start)
        return Optimum(solution, solution)

    reference, shared = None, first_order_limits(events)
    if warm is None and outer.explores:
        optimum = stages(shared).explore(start)
    else:
        reference = _deterministic(outer, nominal, start) if warm is None else None
        first = reference.design if reference else warm
        assert first is not None
        if reference and reference.feasible:
            outer.slopes.least = reference.point.objective
        optimum = stages(shared).solve([first, start])
        # Reliability may cost far more in the deterministic optimum's basin than at the start.
        if _is_promising(outer, nominal, start, first, optimum.solution):
            with suppress(AnalysisFailed):
                other = stages(shared).solve([start])
                optimum = other if outer.is_better(other.solution, optimum.solution) else optimum
    optimum = _with_best_carriers(
        outer,
        optimum,
        screen=lambda limits, design: stages(limits).search([design])[0],
        finish=lambda limits, design: stages(limits).solve([design]),
    )
    if warm is None:
        optimum.deterministic = _reference(outer, nominal, reference, optimum.solution)
    return optimum


def _deterministic(outer: OuterLoop, nominal: Analysis, start: Array) -> Solution:
    def screen(limits: list[Limit], design: Array) -> Solution:
        return outer.solve(Deterministic.name, AtTheMeans(outer.live, limits), design)

    def finish(limits: list[Limit], design: Array) -> Optimum:
        return Optimum(outer.solve(Deterministic.name, nominal, design))

    first = Optimum(_from_start_or_middle(outer, nominal, start))
    return _with_best_carriers(outer, first, screen, finish).solution


def _with_best_carriers(
    outer: OuterLoop,
    best: Optimum,
    screen: Callable[[list[Limit], Array], Solution],
    finish: Callable[[list[Limit], Array], Optimum],
) -> Optimum:
    """Let other members of parallel systems carry them, where a cheap `screen` promises a gain."""
    events = outer.live.problem.events
    for carriers in carrier_choices(events, partial(reserve_at, best.solution.point.at_design)):
        limits, known = first_order_limits(events, carriers), best.solution
        with suppress(AnalysisFailed):
            rough = screen(limits, known.design)
            if outer.is_better(rough, known) and (
                not known.feasible
                or gives_up_a_member(carriers, known.point.at_design, rough.point.at_design)
            ):
                other = finish(limits, rough.design)
                if outer.is_better(other.solution, known):
                    best = other
    return best


def _from_start_or_middle(outer: OuterLoop, nominal: Analysis, start: Array) -> Solution:
    """The middle of the bounds serves where the start leads to no feasible design."""
    solution, model = outer.solve(Deterministic.name, nominal, start), outer.live.problem
    if solution.feasible:
        return solution
    middle, bounded = start.copy(), np.isfinite(model.upper - model.lower)
    middle[bounded] = (model.lower[bounded] + model.upper[bounded]) / 2
    with suppress(AnalysisFailed):
        if (middle != start).any():
            again = outer.solve(Deterministic.name, nominal, middle)
            return again if again.feasible else solution
    return solution


def _is_promising(
    outer: OuterLoop, nominal: Analysis, start: Array, first: Array, found: Solution
) -> bool:
    """Whether the start beats the design that was found, and may well meet the targets."""
    with suppress(AnalysisFailed):
        point = Stage(outer.live, nominal).point(start)
        if outer.gain(point, found.point) > TOLERANCE and (start != first).any():
            rough = MeanValue(first_order_limits(outer.live.problem.events))
            return bool(
                (point.inequalities >= 0).all() and rough.run(point.at_design).margins.min() >= 0
            )
    return False


def _reference(
    outer: OuterLoop, nominal: Analysis, found: Solution | None, reliable: Solution
) -> Solution | None:
    """The deterministic optimum, sought again if the reliable design shows it to be a poor one."""
    if found is None or outer.is_better(reliable, found):
        try:
            found = outer.solve(Deterministic.name, nominal, reliable.design)
        except AnalysisFailed:
            return None
    return found if found.feasible else None


class _Reliable:
    """The stages after the deterministic one."""

    def __init__(
        self,
        outer: OuterLoop,
        method: Method,
        strategy: str,
        seed: int,
        limits: list[Limit],
        direct: Direct | None = None,
    ) -> None:
        self._outer, self._method, self._strategy, self._seed = outer, method, strategy, seed
        self._limits, self._direct = limits, direct
        self._searches = method if isinstance(method, RIA | PMA) else PMA()
        self._kept = KeptPoints(self._limits, cycle_options(self._searches))
        # The method's own analysis, if it is to run at every design.
        self._own: Analysis | None = None
        if method.is_smooth and strategy == DOUBLE_LOOP:
            self._own = analysis_for(method, limits, outer.live, seed, optimizing=True)

    def explore(self, start: Array) -> Optimum:
        rough = self._own or MeanValue(self._limits)
        found = self._outer.explore(self._strategy, rough, start, final=bool(self._own))
        if self._own and (not found.converged or self._confirms(found)):
            return self._as_believed(found)
        return self.solve([found.design])

    def solve(self, starts: list[Array]) -> Optimum:
        """Reach PMA's optimum; a method that sees more than PMA then corrects it."""
        outer, own = self._outer, self._own
        if self._direct and self._strategy != SORA:  # The user has asked for this first.
            with suppress(AnalysisFailed):
                starts = [self.search(starts)[0].design, *starts[1:]]
        if self._direct and (optimum := self._direct(starts)):
            return optimum
        if isinstance(self._method, AdaptiveMethod) and outer.live.problem.variables.discrete:
            return self._under_discrete_inputs(self._method, starts)
        if own and not isinstance(self._method, SearchOptions):
            return self._as_believed(double_loop(outer, own, starts))
        try:
            solution, warnings = self.search(starts)
        except AnalysisFailed:
            if own or self._method.is_first_order:
                raise
            design = starts[0]
        else:
            if self._method.is_first_order or solution.stage.analysis is own:
                return self._as_believed(solution, warnings)
            design = solution.design
        events = outer.live.problem.events
        seeds = [first_order_seeds(event, self._kept) for event in events]
        solution, measured = correct(outer, events, self._method, design, self._seed, seeds)
        warnings = self._crowding() if isinstance(self._method, SearchOptions) else []
        return Optimum(solution, None, {one.limit: one for one in measured}, warnings)

    def _under_discrete_inputs(self, method: AdaptiveMethod, starts: list[Array]) -> Optimum:
        """No search crosses their steps, so each value has its own, or else samples serve."""
        outer, seed = self._outer, self._seed
        with suppress(AnalysisFailed):
            if found := by_values(outer, method, starts[0], seed):
                return Optimum(found[0], None, {one.limit: one for one in found[1]})
        try:
            sampled = _Reliable(outer, MCS(), DOUBLE_LOOP, seed, self._limits)
        except StudyError:
            raise ReliabilityError(
                "No design was found from the design points of the discrete values, and a target "
                "this small needs too many plain samples. Check that it is within reach, with "
                "assess, and give each failure mode an output of its own."
            ) from None
        optimum = sampled.solve(starts)
        optimum.warnings.append(
            "Design points for each discrete value did not serve, so the design was found on plain "
            "samples, by 'mcs'."
        )
        return optimum

    def search(self, starts: list[Array]) -> tuple[Solution, list[str]]:
        """The strategy's own loop, then the other kind where that does not end on an optimum."""
        outer, kept, strategy = self._outer, self._kept, self._strategy
        exact = self._own or PerformanceAnalysis(self._limits, self._searches)
        if strategy == DOUBLE_LOOP:
            with suppress(AnalysisFailed):
                solution = outer.solve(DOUBLE_LOOP, exact, starts[0], patient=False)
                if solution.feasible and solution.converged and self._confirms(solution):
                    return solution, []
        cycled, corrected = None, not (self._own or self._method.is_first_order)
        with suppress(AnalysisFailed):
            name = SORA if strategy == DOUBLE_LOOP else strategy
            cycled = decoupled(outer, name, kept, starts[0], corrected)
        several = kept.count > len(kept.sides)
        if (
            cycled
            and cycled.converged
            and (several or not self._own or self._method.is_first_order)
        ):
            return cycled, []
        # The double loop follows one mode of each side, and a correction needs only a fair start.
        if cycled and corrected and (several or self._is_fair(cycled)):
            return cycled, []
        if isinstance(exact, PerformanceAnalysis):
            exact.starts = [points[0].u if points else None for points in kept.points]
        solution = double_loop(outer, exact, [cycled.design if cycled else starts[0], *starts[1:]])
        if solution.feasible and not self._confirms(solution):
            return cycled or replace(solution, converged=False, feasible=False), []
        if cycled and cycled.feasible and not (solution.converged and solution.feasible):
            return cycled if not outer.is_better(solution, cycled) else solution, []
        changed = strategy != DOUBLE_LOOP and solution.feasible
        return solution, [
            f"{strategy} did not settle, so the double loop finished the run."
        ] * changed

    def _is_fair(self, solution: Solution) -> bool:
        """As a start for a correction. Among stock sizes, many a branch has no feasible one."""
        return solution.feasible or bool(self._outer.live.problem.stock)

    def _confirms(self, solution: Solution) -> bool:
        return not solution.point.outcome.points or is_confirmed(self._outer, solution, self._kept)

    def _crowding(self) -> list[str]:
        crowded = self._kept.crowded() if all(self._kept.points) else []
        return [
            f"{label}: several failure modes are near, and {self._method.name} holds each to the "
            "target alone, so together they fail more often. Use method='auto'."
            for label in dict.fromkeys(side.limit.label for side in crowded)
        ]

    def _as_believed(self, solution: Solution, warnings: Sequence[str] = ()) -> Optimum:
        """A method that holds each side of a band to the target believes the worse of the two."""
        analysis, name = solution.stage.analysis, self._method.name
        rows = list(zip(analysis.row_limits, solution.point.outcome.probabilities(), strict=True))
        believed: dict[Event, Measured] = {}
        for limit in analysis.limits:
            own = [
                replace(probability, method=name) for owner, probability in rows if owner is limit
            ]
            sides = dict(zip(("lower", "upper"), own, strict=True)) if len(own) == 2 else {}
            believed[limit] = Measured(limit, own[int(np.argmin([p.beta for p in own]))], sides)
        return Optimum(solution, None, believed, [*warnings, *self._crowding()])
