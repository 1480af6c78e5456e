"""Solving one stage of an optimization: a driver, the check of its end, and the nearest design."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import TypeVar

import numpy as np
from openmdao.core.driver import Driver

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.evaluation.live_model import LiveModel, ModelAtDesign
from rbdo_mdao.evaluation.objective import Objective
from rbdo_mdao.mdao.analysis import Analysis, AnalysisFailed, Outcome
from rbdo_mdao.mdao.swarm_driver import SwarmDriver
from rbdo_mdao.optimization import drivers, optimality
from rbdo_mdao.optimization.descent import Descent
from rbdo_mdao.optimization.history import History
from rbdo_mdao.optimization.optimality import Check, Slopes
from rbdo_mdao.optimization.scaled import ScaledStage, run_driver
from rbdo_mdao.optimization.stage import FEASIBLE, Point, Scaling, Stage
from rbdo_mdao.problem.design_problem import Limit

T = TypeVar("T")

TOLERANCE = 1e-7
# A design that is better by more than this does not owe that to a slight violation.
CLEAR_GAIN = 1e-3
_MOST_RESTARTS = 8
# Runs of SLSQP, each of which may take a variable about a power of ten further.
_MOST_RUNS = 24
# A variable without bounds that has moved this many of its first widths will never stop.
_ENDLESS = 1e12
# SLSQP's first step, as a share of the widths.
_FIRST_STEP = 0.3
# A deterministic limit that cannot hold weighs this much more than a missed target.
_CERTAIN_WEIGHT = 100.0
# A mode that only just fails can mask one of a smaller scale that fails badly. So once modes have
# been met, optimizers aim this far inside, and no violation is small enough.
# In noise they aim inside by as much as that, up to the second.
_INSIDE, _MOST_INSIDE = 2e-6, 5e-5
# A driver is run again if it gained this many times its tolerance.
_WORTH_A_RESTART = 1e3


@dataclass(frozen=True)
class Solution:
    """If no design is `feasible`, `point` is the nearest to it that was found.

    It has `converged` only if it passed the check of an optimum.
    """

    point: Point
    stage: Stage
    feasible: bool
    converged: bool
    # At a kink: the designs at which the modes that bind were met, each with its inequality.
    supports: Sequence[tuple[Array, int]] = ()
    # Of an infeasible design: the deterministic limits that fail.
    broken: frozenset[Limit] = frozenset()

    @property
    def design(self) -> Array:
        return self.point.design

    @property
    def obstacle(self) -> str:
        return self.stage.obstacle


class OuterLoop:
    """`driver` is None for SLSQP."""

    def __init__(
        self,
        live: LiveModel,
        history: History,
        driver: Driver | None,
        on_stage: Callable[[str], None],
    ) -> None:
        self.live, self.history, self.on_stage = live, history, on_stage
        self._first_widths = live.widths
        self.slopes = Slopes()
        # Whether a check has met several modes in one function.
        self.kinked = self._probed = False
        by_gradients = driver is None or drivers.uses_gradients(driver)
        self._local = driver if by_gradients else None
        # A driver without gradients searches the whole space once, and SLSQP does the rest.
        self._explorer = None if by_gradients else driver
        self._scaling: Scaling | None = None

    @property
    def explores(self) -> bool:
        return self._explorer is not None

    def solve(
        self,
        name: str,
        analysis: Analysis,
        start: Array,
        tolerance: float = TOLERANCE,
        patient: bool = True,
        trust: Array | None = None,
    ) -> Solution:
        """Raises `AnalysisFailed` if the model or the method has no answer at `start`.

        Unless `patient`, it gives up where SLSQP does not reach a smooth optimum. No variable
        moves further than its `trust`.
        """
        stage = Stage(self.live, analysis)
        if trust is not None:
            stage.confine(start, trust)
        patient = patient and not analysis.drifts

        def minimize(point: Point) -> Solution:
            return self._recorded(
                name, stage, lambda: self._minimize(stage, point, tolerance, patient)
            )

        self.on_stage(name)
        solution = minimize(stage.point(start))
        if solution.feasible or not patient:
            return solution
        nearest = self._recorded(
            f"{name}-nearest",
            stage,
            lambda: self._descend(stage, solution.point, tolerance, soft=True),
        )
        if not (nearest.feasible or self.kinked):
            return nearest
        # A shortfall is in the units of the mode that fails most. The check's planes have none.
        again = minimize(nearest.point)
        barred = nearest.converged and again.converged and not nearest.feasible
        return again if again.feasible else replace(nearest, converged=barred)

    def explore(self, name: str, analysis: Analysis, start: Array, final: bool) -> Solution:
        """Search the whole space. A `final` search is polished, unless a swarm asks for none."""
        driver, stage = self._explorer, Stage(self.live, analysis)
        assert driver is not None
        self.on_stage(f"{name}, searching")
        try:
            scaling = stage.scaling_at(stage.point(start))
        except AnalysisFailed:
            scaling = stage.unit_scaling()
        # A driver may end on a worse design than it has seen, or on an infeasible one.
        best: list[Point] = []

        def note(point: Point) -> None:
            best[:] = [min([*best, point], key=scaling.rank)]

        def screen(members: Array, bars: Array) -> list[bool]:
            at_designs = [self.live.at(scaled.design(z)) for z in members]
            return self._screen(stage, at_designs, bars * scaling.objective)

        self._scaling, stage.warm = scaling, False
        scaled = ScaledStage(stage, start, scaling, note)
        with drivers.tidy(driver, screen):
            self._recorded(f"{name}-search", stage, lambda: run_driver(driver, scaled))
        design, stage.warm, stage.prepared = best[0].design if best else start, True, {}
        if final and (not isinstance(driver, SwarmDriver) or driver.options["polish"]):
            return self.solve(name, analysis, design)
        point = stage.point(design)
        passed = final and self._check(stage, point, soft=False).passes_at_once()
        return self._solution(stage, point, passed)

    def _screen(self, stage: Stage, at_designs: list[ModelAtDesign], bars: Array) -> list[bool]:
        """Run a generation's means as a batch, then analyze those that beat their bars."""
        live = self.live
        values = live.evaluator.values(
            np.array([at_design.means for at_design in at_designs]), live.columns
        )
        objectives = [
            Objective(s).real(y)[0] for s, y in zip(at_designs, values[:, 0], strict=True)
        ]
        worthwhile = (np.array(objectives) < bars).tolist()
        chosen = {
            at_design.design.tobytes(): at_design for at_design in compress(at_designs, worthwhile)
        }

        def attempt(at_design: ModelAtDesign) -> Outcome | AnalysisFailed:
            try:
                return stage.analysis.run(at_design, warm=False)
            except AnalysisFailed as failure:
                return failure

        outcomes = live.evaluator.map(attempt, chosen.values())
        stage.prepared = dict(zip(chosen, outcomes, strict=True))
        return worthwhile

    def _recorded(self, name: str, stage: Stage, work: Callable[[], T]) -> T:
        stage.on_trial = self._record
        return self.history.during(name, work)

    def _record(self, design: Array, point: Point | None) -> None:
        if point is None or self._scaling is None:
            self.history.add(design)
        else:
            violation = self._scaling.violation(point, soft_too=True)
            self.history.add(design, self.live.problem.sense * point.objective, violation)

    def _minimize(self, stage: Stage, point: Point, tolerance: float, patient: bool) -> Solution:
        """Run the user's driver, rescaled for as long as that helps; SLSQP then confirms it."""
        failures = 0
        for _ in range(_MOST_RESTARTS if self._local and not stage.analysis.drifts else 0):
            assert self._local is not None
            descent = Descent(stage, point, self._scaled(stage, point, 1.0, False), tolerance)
            with drivers.tidy(self._local), suppress(AnalysisFailed):
                failures += not descent.run_with(self._local)
            point = descent.end()
            if not descent.gained(point, _WORTH_A_RESTART):
                break
            if failures > 1:  # It is out of iterations, and that limit is the user's.
                return self._solution(stage, point, False)
        return self._descend(stage, point, tolerance, patient=patient)

    def _descend(
        self, stage: Stage, point: Point, tolerance: float, soft: bool = False, patient: bool = True
    ) -> Solution:
        """Run SLSQP for as long as that serves; the check then proves its end, or goes on."""
        live, recalibrated, restart = self.live, False, 0
        for run in range(_MOST_RUNS):
            descent = Descent(
                stage, point, self._scaled(stage, point, _FIRST_STEP, soft), tolerance
            )
            self._record(point.design, point)
            descent.run(cautious=run % 2 == 1)
            if stage.analysis.drifts:  # Earlier iterates were judged by other margins.
                return self._solution(stage, descent.last, False)
            point = descent.end()
            self._refuse_unbounded(point)
            if soft and stage.is_feasible(point):
                return self._solution(stage, point, True)
            again = live.rescale(point.at_design)
            if descent.is_held_back(point) and descent.gained(point, _WORTH_A_RESTART):
                point = _renewed(stage, point) if again else point
                continue
            if not again and (check := self._check(stage, point, soft)).passes_at_once():
                return self._looked_beyond(
                    check, self._solution(stage, point, True), tolerance, soft
                )
            if not (again or recalibrated):
                again = live.derivatives.recalibrate(point.at_design.means, live.columns)
                recalibrated = True
            if again:
                point, recalibrated = _renewed(stage, point), True
            elif (
                self.kinked
                or (restart := restart + 1) > 1
                or (run and not descent.gained(point, _WORTH_A_RESTART))
            ):
                break
        if not patient:
            return self._solution(stage, point, False)
        verdict = (check := self._check(stage, point, soft)).run()
        self.kinked |= verdict.kinked
        self._refuse_unbounded(verdict.point)
        solution = self._solution(stage, verdict.point, verdict.passed)
        solution = replace(solution, feasible=verdict.feasible, supports=verdict.supports)
        return self._looked_beyond(check, solution, tolerance, soft)

    def _looked_beyond(
        self, check: Check, solution: Solution, tolerance: float, soft: bool
    ) -> Solution:
        """A check sees only as far as the variables' sizes, and only what has a slope."""
        if not (soft and solution.feasible) and check.finds_undersized():
            self.live.rescale(solution.point.at_design)
            return self._descend(
                solution.stage, _renewed(solution.stage, solution.point), tolerance, soft
            )
        return solution if soft else self._past_saddle(check, solution, tolerance)

    def _past_saddle(self, check: Check, solution: Solution, tolerance: float) -> Solution:
        """Only the first optimum is probed: later stages start from it, and have its symmetry."""
        if self._probed or not (solution.feasible and solution.converged):
            return solution
        self._probed, stage = True, solution.stage
        if (start := check.off_the_saddle()) is None:
            return solution
        with suppress(AnalysisFailed):
            other = self._descend(stage, start, tolerance)
            if other.feasible and self.gain(other.point, solution.point) > CLEAR_GAIN:
                return other
        return solution

    def _check(self, stage: Stage, point: Point, soft: bool) -> Check:
        return Check(stage, point, self._scaled(stage, point, 1.0, soft), self.slopes)

    def _solution(self, stage: Stage, point: Point, converged: bool) -> Solution:
        broken = stage.broken_limits(point)
        return Solution(point, stage, stage.is_feasible(point), converged, broken=broken)

    def _refuse_unbounded(self, point: Point) -> None:
        model = self.live.problem
        travelled = np.abs(point.design - model.start) / self._first_widths
        travelled[np.isfinite(model.upper - model.lower)] = 0
        if travelled.max() > _ENDLESS:
            at = int(travelled.argmax())
            raise ReliabilityError(
                f"The objective improves without end as {model.design_labels[at]!r} goes to "
                f"{point.design[at]:.1g}. Give it a bound, or add the constraint that holds it."
            )

    def _scaled(self, stage: Stage, point: Point, step: float, soft: bool) -> Scaling:
        scaling = stage.scaling_at(point)
        self.slopes.first = self.slopes.first or scaling.objective
        self.slopes.add(point)
        if soft:
            weights = np.ones(len(point.inequalities))
            weights[: stage.certain] = _CERTAIN_WEIGHT
            short = point.inequalities / scaling.inequalities < -FEASIBLE
            divisors = scaling.inequalities / np.where(short, weights, 1.0)
            scaling = replace(scaling, soft=short, inequalities=divisors)
            slope = float(np.linalg.norm(scaling.goal_rates(point) * self.live.widths))
            scaling = replace(scaling, objective=slope or scaling.objective)
        self._scaling, noise = scaling, scaling.noise
        inside = max(_INSIDE * self.kinked, min(noise, _MOST_INSIDE) * (noise > _INSIDE))
        return replace(scaling, objective=scaling.objective / step, inside=inside)

    def gain(self, point: Point, over: Point) -> float:
        """By what share the objective is lower. A constant term in it plays no part."""
        self.slopes.add(over)
        scale = self.slopes.scale(over, self.live.sizes_at(over.at_design))
        return (over.objective - point.objective) / scale

    def is_better(self, one: Solution, other: Solution) -> bool:
        return one.feasible and (
            not other.feasible or self.gain(one.point, other.point) > optimality.TOLERANCE
        )

    def holds_at_means(self, stage: Stage, point: Point) -> bool:
        """Whether the deterministic limits hold."""
        return not stage.broken_limits(point)

    def finish(self, solution: Solution) -> None:
        """End the history on the design that is returned."""
        with suppress(AnalysisFailed):
            self._scaling = None
            self._scaling = solution.stage.scaling_at(solution.point)
        self.history.during("optimum", lambda: self._record(solution.design, solution.point))


def _renewed(stage: Stage, point: Point) -> Point:
    """The same design, with derivatives by the present stencil."""
    with suppress(AnalysisFailed):
        (fresh := stage.point(point.design)).rates()
        return fresh
    return point
