"""Solving one stage of an optimization: scaling, restarts, and the nearest to a feasible design."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from openmdao.core.driver import Driver

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.mdao.analysis import Analysis, AnalysisFailed
from rbdo_mdao.mdao.swarm_driver import SwarmDriver
from rbdo_mdao.optimization import optimizers
from rbdo_mdao.optimization.descent import Descent
from rbdo_mdao.optimization.outer_components import Scaling
from rbdo_mdao.optimization.outer_problem import OuterProblem, Point

TOLERANCE = 1e-7
_MOST_RESTARTS = 8
_ENDLESS = 1e12
# SLSQP's first step, as a share of the widths.
_FIRST_STEP = 0.3
# A deterministic limit that cannot hold weighs this much more than a missed target.
_CERTAIN_WEIGHT = 100.0


@dataclass(frozen=True)
class Solution:
    """If no design is `feasible`, `point` is the nearest to it that was found.

    `obstacle` is the failure of the model or the method that the search last stepped back from.
    """

    point: Point
    analysis: Analysis
    feasible: bool
    converged: bool
    obstacle: str = ""

    @property
    def design(self) -> Array:
        return self.point.design


class OuterLoop:
    def __init__(
        self, problem: OuterProblem, driver: Driver | None, on_stage: Callable[[str], None]
    ) -> None:
        self.problem, self.live, self.on_stage = problem, problem.live, on_stage
        self._slsqp = optimizers.slsqp()
        # The objective's change over the widths, at the first design.
        self.first_scale: float | None = None
        by_gradients = driver is None or optimizers.uses_gradients(driver)
        self._local = driver if by_gradients and driver else self._slsqp
        # A driver without gradients searches the whole space once, and SLSQP does the rest.
        self._explorer = None if by_gradients else driver

    @property
    def explores(self) -> bool:
        return self._explorer is not None

    def solve(
        self, stage: str, analysis: Analysis, start: Array, tolerance: float = TOLERANCE
    ) -> Solution:
        """Raises `AnalysisFailed` if the model or the method has no answer at `start`."""
        self.on_stage(stage)
        self.problem.stage(analysis)
        if analysis.drifts:
            return self._follow(stage, self.problem.point(start), tolerance)
        solution = self._minimize(stage, self.problem.point(start), tolerance)
        if solution.feasible:
            return solution
        nearest = self._descend(f"{stage}-nearest", solution.point, tolerance, soft=True)
        if not nearest.feasible:
            return nearest
        again = self._minimize(stage, nearest.point, tolerance)
        return again if again.feasible else replace(nearest, converged=False)

    def explore(self, stage: str, analysis: Analysis, start: Array, final: bool) -> Solution:
        """Search the whole space. A `final` search is polished, unless a swarm asks for none."""
        driver, problem = self._explorer, self.problem
        assert driver is not None
        self.on_stage(f"{stage}, searching")
        problem.stage(analysis)
        try:
            scaling = problem.scaling_at(problem.point(start))
        except AnalysisFailed:
            scaling = problem.unit_scaling()
        # A driver may end on a worse design than it has seen, or on an infeasible one.
        best: list[tuple[float, float, Array]] = [(np.inf, np.inf, start)]

        def note() -> None:
            violation, objective = problem.standing()
            if (max(violation, scaling.feasible), objective) < best[0][:2]:
                best[0] = max(violation, scaling.feasible), objective, problem.design()

        with problem.searching_widely(note), optimizers.tidy(driver, self._screen):
            claimed = problem.run(driver, f"{stage}-search", start, scaling)
        violation, _, design = best[0]
        if final and (not isinstance(driver, SwarmDriver) or driver.options["polish"]):
            return self.solve(stage, analysis, design)
        feasible = violation <= scaling.feasible
        return Solution(problem.point(design), analysis, feasible, feasible and claimed)

    def _screen(self, members: Array, bars: Array) -> list[bool]:
        """Run a generation's means as a batch, then analyze those that beat their bars."""
        problem, evaluator = self.problem, self.live.evaluator
        sites = [self.live.at(problem.nominal.design_of(member)) for member in members]
        values = evaluator.values(np.array([site.means for site in sites]), problem.nominal.columns)
        sign = self.live.model.sense
        worthwhile = (sign * values[:, 0] / problem.scaled.scaling.objective < bars).tolist()
        chosen = {site.design.tobytes(): site for site in compress(sites, worthwhile)}
        analysis = problem.reliability.analysis
        outcomes = evaluator.map(lambda site: analysis.attempt(site, warm=False), chosen.values())
        problem.reliability.prepared = dict(zip(chosen, outcomes, strict=True))
        return worthwhile

    def _minimize(self, stage: str, point: Point, tolerance: float) -> Solution:
        """Run the user's driver, rescaled for as long as that helps; SLSQP then confirms it."""
        failures = 0
        for _ in range(0 if self._local is self._slsqp else _MOST_RESTARTS):
            descent = Descent(self.problem, point, self._scaling(point, 1.0, False), tolerance)
            with optimizers.tidy(self._local):
                descent.run(self._local, stage, watched=False)
            before, point = point, descent.end(prefer_last=True)
            failures += descent.gave_up
            if not descent.gained(before, point, 1e3):
                break
            if failures > 1:  # It is out of iterations, and that limit is the user's.
                return self._solution(point, False, descent.obstacle)
        return self._descend(stage, point, tolerance)

    def _descend(self, stage: str, point: Point, tolerance: float, soft: bool = False) -> Solution:
        """Run SLSQP until it converges, or until a fresh start gains nothing."""
        step, converged = _FIRST_STEP, False
        for restart in range(_MOST_RESTARTS):
            descent = Descent(self.problem, point, self._scaling(point, step, soft), tolerance)
            descent.run(self._slsqp, stage, watched=True)
            before, point = point, descent.end(prefer_last=restart < _MOST_RESTARTS - 2)
            gained = descent.gained(before, point, 10)
            self._refuse_unbounded(point)
            # A Hessian spoilt by a wild step promises nothing, wherever it is.
            if descent.converged and (soft or descent.is_stationary(point, self.first_scale or 0)):
                converged = True
                break
            if restart and not gained:
                # Stopped by failures or noise, it cannot tell that no better design lies beyond.
                blocked = descent.obstacle and not descent.converged
                noisy = self.live.derivatives.noise and not descent.on_ridge
                converged = not blocked and (not noisy or descent.is_stationary(point, 0))
                break
            step /= 1 if gained else 100
        return self._solution(point, converged, descent.obstacle)

    def _solution(self, point: Point, converged: bool, obstacle: str = "") -> Solution:
        analysis = self.problem.reliability.analysis
        return Solution(point, analysis, self._is_feasible(point), converged, obstacle)

    def _refuse_unbounded(self, point: Point) -> None:
        model = self.live.model
        travelled = np.abs(point.design - model.start) / self.live.widths
        travelled[np.isfinite(model.upper - model.lower)] = 0
        if travelled.max() > _ENDLESS:
            at = int(travelled.argmax())
            raise ReliabilityError(
                f"The objective improves without end as {model.labels[at]!r} goes to "
                f"{point.design[at]:.1g}. Give it a bound, or add the constraint that holds it."
            )

    def _follow(self, stage: str, point: Point, tolerance: float) -> Solution:
        """One run, to its last iterate: earlier ones were judged by other margins."""
        descent = Descent(self.problem, point, self._scaling(point, _FIRST_STEP, False), tolerance)
        descent.run(self._slsqp, stage, watched=True)
        return self._solution(descent.last, descent.converged)

    def _scaling(self, point: Point, step: float, soft: bool) -> Scaling:
        scaling = self.problem.scaling_at(point)
        self.first_scale = self.first_scale or scaling.objective
        if soft:
            weights = np.ones(len(point.inequalities))
            weights[: len(self.problem.nominal.sides)] = _CERTAIN_WEIGHT
            short = point.inequalities / scaling.inequalities < -scaling.feasible
            divisors = scaling.inequalities / np.where(short, weights, 1.0)
            scaling = replace(scaling, soft=short, inequalities=divisors)
            slopes = scaling.goal_rates(point.inequalities) @ point.rates().inequalities
            scaling = replace(scaling, objective=float(np.linalg.norm(slopes)) or scaling.objective)
        return replace(scaling, objective=scaling.objective / step)

    def _is_feasible(self, point: Point) -> bool:
        scaling = self.problem.scaling_at(point)
        return scaling.violation(point.inequalities, point.equalities) <= scaling.feasible

    def holds_at_means(self, point: Point) -> bool:
        """Whether the deterministic limits hold."""
        certain = np.arange(len(point.inequalities)) < len(self.problem.nominal.sides)
        return self._is_feasible(replace(point, inequalities=point.inequalities * certain))

    def finish(self, solution: Solution) -> None:
        if self.problem.reliability.analysis is not solution.analysis:
            self.problem.stage(solution.analysis)
        self.problem.record(self._local, solution.point)
