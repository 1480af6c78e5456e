"""One run of SLSQP, watched so that it ends as soon as further points would teach nothing."""

import warnings
from contextlib import suppress

import numpy as np
from openmdao.core.driver import Driver
from scipy.optimize import Bounds, minimize

from rbdo_mdao.arrays import Array
from rbdo_mdao.mdao.analysis import AnalysisFailed
from rbdo_mdao.optimization.scaled import ScaledStage, run_driver
from rbdo_mdao.optimization.stage import Point, Scaling, Stage

# An iterate that violates no more than this is nearer the optimum than an early, feasible one.
_NEARLY = 1e-3
# SLSQP's own test never ends a run: it is stopped by tests that do not depend on the scaling.
_MOST_ITERATIONS, _NEVER = 300, 1e-15
# Iterations without a better objective or a smaller violation, after which a run is stuck.
_PATIENCE = 8
# A violation that falls to this share of the least so far is progress.
_LESS = 0.9
# In widths: a step too short to lead anywhere, and one too long to show that a run has settled.
_LEAST_STEP, _LONG_STEP = 1e-10, 0.1
# After this many, SLSQP takes the last trial of a line search whatever its merit.
_MOST_TRIALS = 10
# Beyond this factor, the tangent of a reciprocal is no guide.
_MOST_FALL, _AT_THE_FLOOR = 8.0, 1.01
# A goal is judged by its value, unless a constant term puts that this far from its slopes. At a
# minimum of zero both vanish, and the second share of its first slope serves.
_DECADE, _ZERO = 10.0, 1e-7


class _Stop(Exception):
    pass


class Descent:
    """`last` is the last iterate, and `best` the best of all the designs that ran.

    The run has `settled` when its iterate is feasible, and the next step promises to change the
    objective by less than `tolerance`, relatively. That is no proof of an optimum.
    """

    def __init__(self, stage: Stage, start: Point, scaling: Scaling, tolerance: float) -> None:
        self._stage, self._scaling = stage, scaling
        self._tolerance = max(tolerance, scaling.noise)
        self._start = self.last = self.best = self._running = start
        self.scaled = ScaledStage(stage, start.design, scaling, self._note, start)
        self.settled = False
        self._trials = self._idle = 0
        self._records = np.inf, np.inf
        self._tried, self._floor = self.scaled.start, np.full(len(start.design), -np.inf)

    def run(self, cautious: bool) -> None:
        """A bound that keeps a variable off zero hints at a pole there, so that one falls by steps.

        If `cautious`, so does one whose bound is zero.
        """
        scaled, start, model = self.scaled, self._start.design, self._stage.live.problem
        floors = (model.lower > 0) | (cautious & (model.lower == 0))
        self._floor = np.where(
            floors & (start / _MOST_FALL > self._stage.lower), start / _MOST_FALL, -np.inf
        )
        lower = np.maximum(
            scaled.lower, scaled.start + (self._floor - start) / self._stage.live.widths
        )
        constraints = [
            {
                "type": kind,
                "fun": lambda z, part=part: self._values(z)[part],
                "jac": lambda z, part=part: scaled.rates(z)[part],
            }
            for kind, part, rows in (("ineq", 1, scaled.inequalities), ("eq", 2, scaled.equalities))
            if rows
        ]
        with suppress(_Stop, AnalysisFailed), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            self.settled = minimize(
                lambda z: self._values(z)[0],
                scaled.start,
                jac=self._linearize,
                method="SLSQP",
                bounds=Bounds(lower, scaled.upper),
                constraints=constraints,
                options={"ftol": _NEVER, "maxiter": _MOST_ITERATIONS + 2 * len(scaled.start)},
            ).success

    def is_held_back(self, point: Point) -> bool:
        return bool((point.design < _AT_THE_FLOOR * self._floor).any())

    def run_with(self, driver: Driver) -> bool:
        """Let another driver run to its own end instead, and return its claim of success."""
        claimed = run_driver(driver, self.scaled)
        self.last = self._running
        return claimed

    def end(self) -> Point:
        """The design to go on from."""
        scaling = self._scaling
        if (
            scaling.inside
            and not self.settled
            and self.best.inequalities[~scaling.soft].min(initial=0) < 0
        ):
            # Among modes that mask each other, a small violation says nothing of how near it is.
            return self._start
        nearly = not scaling.inside and scaling.violation(self.last) < _NEARLY
        ahead = nearly and scaling.goal(self.last) < scaling.goal(self.best)
        for point in (self.last if self.settled or ahead else self.best, self.last):
            with suppress(AnalysisFailed):
                point.rates()
                return point
        return self._start

    def gained(self, point: Point, resolutions: float) -> bool:
        was, now = self._scaling.rank(self._start), self._scaling.rank(point)
        return now[0] < _LESS * was[0] or was[1] - now[1] > resolutions * self._resolution(point)

    def _resolution(self, point: Point) -> float:
        """The change in the goal that is too small to care about."""
        size, scale = abs(self._scaling.goal(point)), self._scaling.objective
        slope = float(np.linalg.norm(self._scaling.goal_rates(point) * self._stage.live.widths))
        return self._tolerance * max(min(size, _DECADE * scale), slope / _DECADE, _ZERO * scale)

    def _note(self, point: Point) -> None:
        self._running, self.best = point, min(self.best, point, key=self._scaling.rank)
        if self._scaling.has_arrived(point):
            self.last = self.best = point
            self.settled = True
            raise _Stop("feasible")

    def _values(self, z: Array) -> tuple[float, Array, Array]:
        if not np.isfinite(z).all():
            raise _Stop("its subproblem has broken down")
        if not np.array_equal(z, self._tried):
            self._tried, self._trials = z.copy(), self._trials + 1
            self._judge_step(self.scaled.design(z) - self.last.design)
        return self.scaled.values(z)

    def _judge_step(self, step: Array) -> None:
        scaling = self._scaling
        if self._trials == 1:
            length = np.abs(step / self._stage.live.widths).max()
            promise = abs(float(scaling.goal_rates(self.last) @ step))
            holds = scaling.violation(self.last) <= self._tolerance
            self.settled = holds and promise <= self._resolution(self.last) and length < _LONG_STEP
            if self.settled or length < _LEAST_STEP:
                raise _Stop("there is nothing to gain")
        if self._trials > 2 and self._stage.analysis.drifts:
            raise _Stop("the line search has nothing to compare with")

    def _linearize(self, z: Array) -> Array:
        if self._trials >= _MOST_TRIALS or (point := self.scaled.point(z)) is None:
            raise _Stop("the line search failed")
        rates = self.scaled.rates(z)[0]
        self.last, self._trials = point, 0
        self._stage.path.append(point.design)
        goal = self._scaling.goal(point)
        violation = max(self._scaling.violation(point), self._tolerance)
        nearer = violation < _LESS * self._records[1]
        gained = nearer or goal < self._records[0] - self._resolution(point)
        self._idle = 0 if gained else self._idle + 1
        # An iterate that is nearly feasible sets the objective to beat, however good earlier ones.
        record = goal if nearer else min(goal, self._records[0])
        self._records = record, min(violation, self._records[1])
        if self._idle > _PATIENCE:
            raise _Stop("no progress")
        return rates
