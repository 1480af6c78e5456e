"""One run of SLSQP, watched so that it ends as soon as further points would teach nothing."""

from contextlib import suppress

import numpy as np
from openmdao.core.driver import Driver
from scipy.optimize import nnls

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.site import Site
from rbdo_mdao.mdao.analysis import AnalysisFailed
from rbdo_mdao.optimization.outer_components import Scaling
from rbdo_mdao.optimization.outer_problem import OuterProblem, Point

_NEARLY = 1e-3
_MOST_ITERATIONS = 300
# Iterations without a better objective or a smaller violation, after which a run is stuck.
_PATIENCE = 8
_LEAST_STEP = 1e-10
# A line search of this many trials may have met a kink.
_CREEPING = 3
# After this many, SLSQP takes the last trial whatever its merit.
_MOST_TRIALS = 10


class _Stop(Exception):
    pass


class Descent:
    """`last` is the last iterate, and `best` the best of all the designs that ran.

    The run has `converged` when its iterate is feasible, and the next step promises to change the
    objective by less than `tolerance`, relatively.
    """

    def __init__(
        self, problem: OuterProblem, start: Point, scaling: Scaling, tolerance: float
    ) -> None:
        self._problem, self._scaling = problem, scaling
        self._tolerance = max(tolerance, scaling.noise)
        self._start = self.last = self.best = self._running = start
        self._rejected = start, start
        self.converged, self.iterations, self.obstacle = False, 0, ""
        self.gave_up = False
        self._just_linearized, self._trials = False, 0
        self._first_step, self._at_kink = 0 * start.design, False
        # A Hessian that has learnt a kink promises too little to judge convergence by.
        self.on_ridge = False
        self._idle, self._records = 0, (np.inf, np.inf)

    def run(self, driver: Driver, stage: str, watched: bool) -> None:
        """A driver that is not `watched` stops by its own tests, and its claim is believed."""
        problem = self._problem
        problem.scaled.after_run = self._after_run
        if watched:
            problem.nominal.before_run = self._before_run
            problem.nominal.objective_rates_at = self._beyond_kink
            problem.scaled.after_linearizing = self._after_linearizing
        try:
            claimed = problem.run(driver, stage, self.last.design, self._scaling)
            self.last, self.gave_up = self._running, not claimed
            self.converged = claimed and self.violation(self.last) <= self._scaling.feasible
        except AnalysisFailed as failure:
            self.obstacle = str(failure)
        except _Stop:
            pass
        finally:
            problem.nominal.before_run = lambda design: None
            problem.nominal.objective_rates_at = lambda site: site
            problem.scaled.after_run = problem.scaled.after_linearizing = lambda: None

    def end(self, prefer_last: bool) -> Point:
        """The design to go on from. One just outside is nearer the optimum than an early one."""
        nearly = self.violation(self.last) < _NEARLY and self.goal(self.last) < self.goal(self.best)
        for point in (
            self.last if self.converged or (prefer_last and nearly) else self.best,
            self.last,
        ):
            with suppress(AnalysisFailed):
                point.rates()
                return point
        return self._start

    def is_stationary(self, point: Point, first_slope: float) -> bool:
        """Whether the nearly active limits and bounds explain the gradient, or it has vanished."""
        rates, scaling, live = point.rates(), self._scaling, self._problem.live
        near = max(10 * scaling.feasible, _NEARLY)
        active = ~scaling.soft & (point.inequalities / scaling.inequalities < near)
        axes = np.eye(len(point.design))
        normals = np.vstack(
            [
                np.zeros(len(axes)),
                rates.inequalities[active],
                rates.equalities,
                -rates.equalities,
                axes[point.design - live.model.lower < near * live.widths],
                -axes[live.model.upper - point.design < near * live.widths],
            ]
        )
        gradient = self._goal_rates(point)
        allowed = 0.3 * np.linalg.norm(gradient) + np.sqrt(scaling.noise) * abs(self.goal(point))
        return bool(nnls(normals.T, gradient)[1] <= allowed + 1e-3 * first_slope)

    def gained(self, before: Point, after: Point, resolutions: float) -> bool:
        was, now = self.rank(before), self.rank(after)
        return now[0] < 0.9 * was[0] or was[1] - now[1] > resolutions * self.resolution(after)

    def goal(self, point: Point) -> float:
        return self._scaling.goal(point.objective, point.inequalities)

    def violation(self, point: Point) -> float:
        return self._scaling.violation(point.inequalities, point.equalities)

    def rank(self, point: Point) -> tuple[float, float]:
        return max(self._scaling.feasible, self.violation(point)), self.goal(point)

    def resolution(self, point: Point) -> float:
        """The change in the goal that is too small to care about."""
        size, slope = abs(self.goal(point)), float(np.linalg.norm(self._goal_rates(point)))
        scale = self._scaling.objective
        return self._tolerance * max(min(size, 10 * scale), 0.1 * slope, 1e-7 * scale)

    def _goal_rates(self, point: Point) -> Array:
        if self._scaling.soft.any():
            return self._scaling.goal_rates(point.inequalities) @ point.rates().inequalities
        return point.rates().objective

    def _before_run(self, design: Array) -> None:
        step = (design - self.last.design) / self._problem.live.widths
        self._trials += 1
        if self._just_linearized:
            self._just_linearized, self._first_step = False, design - self.last.design
            promise = abs(float(self._goal_rates(self.last) @ step))
            settled = promise <= self.resolution(self.last) and np.abs(step).max() < 0.1
            settled = settled and not self.on_ridge
            if settled and self.violation(self.last) <= min(
                self._scaling.feasible, self._tolerance
            ):
                self.converged = True
                raise _Stop("converged")
        drifts = self._problem.reliability.analysis.drifts
        if self.iterations and self._trials > 2 and drifts:
            raise _Stop("the line search has nothing to compare with")
        if self.iterations and self._trials == 1 and np.abs(step).max() < _LEAST_STEP:
            raise _Stop("there is no direction to take")

    def _after_run(self) -> None:
        try:
            point = self._problem.point(self._problem.design())
        except AnalysisFailed as failure:
            self.obstacle = str(failure)
            return
        self._rejected, self._running = (self._rejected[1], self._running), point
        self.best = min(self.best, point, key=self.rank)
        soft = self._scaling.soft
        if (
            soft.any()
            and point.inequalities[soft].min() >= 0
            and self.violation(point) <= self._scaling.feasible
        ):
            self.last = self.best = point
            self.converged = True
            raise _Stop("feasible")

    def _beyond_kink(self, site: Site) -> Site:
        """Where to take the objective's gradient for an iterate: there, or just across a kink.

        SLSQP's line search only backs off, so it creeps up to a kink and never sees it. The
        gradient from the other side teaches its Hessian to run along the ridge.
        """
        self._at_kink = False
        if self._trials < _CREEPING or self._scaling.soft.any():
            return site

        def slope(at: Site) -> float:
            return float(self._problem.nominal.rates(at)[0] @ self._first_step)

        further, nearer = (point.site for point in self._rejected)
        before, beyond = slope(self.last.site), slope(nearer)
        # Past a kink the slope stays as it is; past a smooth minimum it keeps growing.
        self._at_kink = beyond * before < 0 and abs(slope(further) - beyond) < 0.5 * abs(beyond)
        self.on_ridge |= self._at_kink
        short_of_it = abs(slope(site) - before) < 0.1 * abs(before)
        return nearer if self._at_kink and short_of_it else site

    def _after_linearizing(self) -> None:
        point = self._problem.point(self._problem.design())
        point.rates()
        if self._trials >= _MOST_TRIALS and not self._at_kink:
            raise _Stop("the line search failed")
        self.last, self._just_linearized, self._trials = point, True, 0
        self.iterations += 1
        goal, violation = self.goal(point), max(self.violation(point), self._tolerance)
        gained = (
            goal < self._records[0] - self.resolution(point) or violation < 0.9 * self._records[1]
        )
        self._idle = 0 if gained else self._idle + 1
        # An iterate that is nearly feasible sets the objective to beat, however good earlier ones.
        record = goal if violation < 0.9 * self._records[1] else min(goal, self._records[0])
        self._records = record, min(violation, self._records[1])
        if self._idle > _PATIENCE or self.iterations > _MOST_ITERATIONS + 2 * len(point.design):
            raise _Stop("no progress")
