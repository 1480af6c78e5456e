"""A stage as an OpenMDAO problem, for a swarm or the user's own driver to run on."""

import io
import sys
from collections.abc import Callable
from contextlib import nullcontext, redirect_stdout

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver
from openmdao.jacobians.jacobian import Jacobian
from openmdao.vectors.vector import Vector

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.openmdao.problem import quiet_problem
from rbdo_mdao.mdao.analysis import AnalysisFailed
from rbdo_mdao.optimization.stage import Point, Scaling, Stage

# What an optimizer sees at a design where the model or a method fails, so that it steps back.
_PENALTY = 1e3
# A design this near the start, in widths, differs from it only by the scaling and back.
_ROUNDING = 4e-15


class ScaledStage:
    """What an optimizer sees: variables, a goal and constraints >= 0, all of order one.

    `on_point` hears of each design that runs.
    """

    def __init__(
        self,
        stage: Stage,
        start: Array,
        scaling: Scaling,
        on_point: Callable[[Point], None],
        known: Point | None = None,
    ) -> None:
        self._stage, self._scaling, self._on_point = stage, scaling, on_point
        self._start, self._widths = start, stage.live.widths
        # A lower bound that is only nominal must not cost the variable its digits.
        self._zero = np.where(start - stage.lower <= self._widths, stage.lower, 0.0)
        self.start, self.lower, self.upper = (
            np.array([start, stage.lower, stage.upper]) - self._zero
        ) / self._widths
        self.inequalities, self.equalities = len(scaling.inequalities), len(scaling.equalities)
        self._last = (start.tobytes() if known else b"", known)
        self._last_good = 0.0

    def design(self, z: Array) -> Array:
        if (np.abs(z - self.start) <= _ROUNDING * (1 + np.abs(z))).all():
            return self._start
        return np.clip(self._zero + z * self._widths, self._stage.lower, self._stage.upper)

    def point(self, z: Array) -> Point | None:
        design = self.design(z)
        if self._last[0] != design.tobytes():
            self._last = design.tobytes(), (point := self._stage.trial(design))
            if point:
                self._on_point(point)
        return self._last[1]

    def values(self, z: Array) -> tuple[float, Array, Array]:
        point, scaling = self.point(z), self._scaling
        if point is None:
            broken = np.full(self.inequalities, -_PENALTY)
            return self._last_good + _PENALTY, broken, np.zeros(self.equalities)
        self._last_good = scaling.goal(point) / scaling.objective
        inequalities = np.where(scaling.soft, 1, point.inequalities / scaling.inequalities)
        return self._last_good, inequalities - scaling.inside, point.equalities / scaling.equalities

    def rates(self, z: Array) -> tuple[Array, Array, Array]:
        point, scaling = self.point(z), self._scaling
        if point is None:
            raise AnalysisFailed(self._stage.obstacle)
        rates, widths = point.rates(), self._widths
        return (
            scaling.goal_rates(point) * widths / scaling.objective,
            rates.inequalities * widths * (~scaling.soft / scaling.inequalities)[:, None],
            rates.equalities * widths / scaling.equalities[:, None],
        )


class _ScaledComp(om.ExplicitComponent):
    def __init__(self, scaled: ScaledStage) -> None:
        super().__init__()
        self.scaled = scaled
        self.sizes = {
            "objective": 1,
            "inequalities": scaled.inequalities,
            "equalities": scaled.equalities,
        }

    def setup(self) -> None:
        self.add_input("design", self.scaled.start)
        for name, size in self.sizes.items():
            if size:
                self.add_output(name, shape=size)
        self.declare_partials("*", "*")

    def compute(self, inputs: Vector, outputs: Vector) -> None:
        for name, value in zip(self.sizes, self.scaled.values(inputs["design"]), strict=True):
            if self.sizes[name]:
                outputs[name] = value

    def compute_partials(self, inputs: Vector, partials: Jacobian) -> None:
        for name, rates in zip(self.sizes, self.scaled.rates(inputs["design"]), strict=True):
            if self.sizes[name]:
                partials[name, "design"] = rates


def run_driver(driver: Driver, scaled: ScaledStage) -> bool:
    """Run a driver, and return its own claim of success."""
    problem = quiet_problem()
    problem.model.add_subsystem("scaled", _ScaledComp(scaled), promotes=["*"])
    bounds = {"lower": scaled.lower, "upper": scaled.upper}
    finite = {key: bound for key, bound in bounds.items() if np.isfinite(bound).any()}
    problem.model.add_design_var("design", **finite)
    problem.model.add_objective("objective")
    if scaled.inequalities:
        problem.model.add_constraint("inequalities", lower=0.0)
    if scaled.equalities:
        problem.model.add_constraint("equalities", equals=0.0)
    problem.driver = driver
    problem.setup()
    # SciPy's prints a failure whatever `disp` says, though a restart may yet succeed.
    quiet = isinstance(driver, om.ScipyOptimizeDriver) and not driver.options["disp"]
    with redirect_stdout(_WithoutFailureNotice()) if quiet else nullcontext():
        return problem.run_driver().success


class _WithoutFailureNotice(io.TextIOBase):
    """Passes on all that is printed, but for the three lines of SciPy's driver on a failure."""

    def __init__(self) -> None:
        self._target, self._lines_to_drop = sys.stdout, 0

    def write(self, text: str) -> int:
        if text == "Optimization FAILED.":
            self._lines_to_drop = 3
        if not self._lines_to_drop:
            return self._target.write(text)
        self._lines_to_drop -= text.count("\n")
        return len(text)

    def flush(self) -> None:
        self._target.flush()
