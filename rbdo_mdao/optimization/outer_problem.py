"""The one OpenMDAO problem that every stage of an optimization runs on and is recorded from."""

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver
from openmdao.recorders.recording_iteration_stack import Recording

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.model import sides_of
from rbdo_mdao.evaluation.openmdao_problem import quiet_problem
from rbdo_mdao.evaluation.site import LiveModel, Site
from rbdo_mdao.mdao.analysis import Analysis, AnalysisFailed, Outcome
from rbdo_mdao.mdao.design_component import design_variables, variable_name
from rbdo_mdao.mdao.reliability_component import ReliabilityComp
from rbdo_mdao.optimization.outer_components import NominalComp, ScaledComp, Scaling, staged

# A margin in standard deviations is divided by this, and any other by its change over the bounds.
_DEVIATIONS = 10.0
# However tight the scatter, a violation that counts as none must be small beside it.
_MOST_SPREADS = 300.0


class Rates(NamedTuple):
    """Derivatives to the design, with each variable in units of its width."""

    objective: Array
    inequalities: Array
    equalities: Array


@dataclass(frozen=True)
class Point:
    """A design under one stage's analysis. The objective is signed to be minimized."""

    site: Site
    objective: float
    inequalities: Array
    equalities: Array
    outcome: Outcome
    rates: Callable[[], Rates]

    @property
    def design(self) -> Array:
        return self.site.design


class OuterProblem:
    def __init__(
        self, live: LiveModel, component: type[ReliabilityComp], history: Path | None
    ) -> None:
        self.live = live
        self.nominal, self.reliability = NominalComp(live), staged(component, live)
        sides = len(sides_of(live.model.targeted))
        self.scaled = ScaledComp(self.nominal, max(1, sides))
        self._problem = quiet_problem()
        self._build(self._problem.model)
        self._problem.setup()
        self._recorder = history and om.SqliteRecorder(history.absolute())
        self._recorded: list[Driver] = []
        self._problem.final_setup()

    def _build(self, group: om.Group) -> None:
        model, variables = self.live.model, design_variables(self.live.model)
        design = group.add_subsystem("design", om.IndepVarComp(), promotes=["*"])
        for (name, arguments), at in zip(
            variables.items(), model.design_elements.values(), strict=True
        ):
            design.add_output(name, **arguments)
            zero = np.where(np.isfinite(model.lower[at]), model.lower[at], 0.0)
            # A lower bound that is only nominal must not cost the variable its digits.
            zero = np.where(model.start[at] - zero > self.live.widths[at], 0.0, zero)
            bounds = {"lower": model.lower[at], "upper": model.upper[at]}
            finite = {key: bound for key, bound in bounds.items() if np.isfinite(bound).any()}
            group.add_design_var(name, ref0=zero, ref=zero + self.live.widths[at], **finite)
        group.add_subsystem("nominal", self.nominal, promotes_inputs=["*"])
        group.add_subsystem("reliability", self.reliability, promotes_inputs=["*"])
        group.add_subsystem("scaled", self.scaled)
        group.connect("nominal.rbdo:values", "scaled.values")
        group.connect("reliability.rbdo:margins", "scaled.margins")
        group.add_objective("scaled.objective")
        group.add_constraint("scaled.inequalities", lower=0.0)
        if self.nominal.equalities:
            group.add_constraint("scaled.equalities", equals=0.0)

    def stage(self, analysis: Analysis) -> None:
        self.reliability.stage(analysis)

    def point(self, design: Array) -> Point:
        """Raises `AnalysisFailed` where the model or the method has no answer."""
        site = self.live.at(design)
        values = self.nominal.values(site)
        if not np.isfinite(values).all():
            raise self._undefined("is undefined", site)
        outcome = self.reliability.outcome(site)
        if not np.isfinite(outcome.margins).all():
            raise self._undefined("is undefined", site)
        spare = self.reliability.rows - len(outcome.margins)

        @cache
        def rates() -> Rates:
            margins = np.vstack([outcome.margin_rates(), np.zeros((spare, len(design)))])
            found = Rates(
                *(r * self.live.widths for r in self.scaled.sort(self.nominal.rates(site), margins))
            )
            if not all(np.isfinite(part).all() for part in found):
                raise self._undefined("has no derivatives", site)
            return found

        sorted_values = self.scaled.sort(values, np.append(outcome.margins, np.ones(spare)))
        return Point(site, *sorted_values, outcome, rates)

    def _undefined(self, fault: str, site: Site) -> AnalysisFailed:
        where = self.live.evaluator.backend.describe(site.means)
        return AnalysisFailed(
            f"The model {fault} at or near {where}. Start from another design."
            f"{self.live.why_undefined()}"
        )

    def scaling_at(self, point: Point) -> Scaling:
        """Each function's change over the widths of the design variables becomes about one."""
        rates = point.rates()

        def divisors(values: Array, slopes: Array) -> Array:
            sizes = np.maximum(np.linalg.norm(slopes, axis=-1), 1e-3 * np.abs(values))
            return np.where(sizes > 0, sizes, 1.0)

        inequalities = divisors(point.inequalities, rates.inequalities)
        inequalities[len(self.nominal.sides) + np.flatnonzero(point.outcome.in_deviations)] = (
            _DEVIATIONS
        )
        for row, spread in enumerate(point.outcome.spreads, len(self.nominal.sides)):
            if spread > 0:
                inequalities[row] = min(inequalities[row], _MOST_SPREADS * spread)
        objective = float(np.linalg.norm(rates.objective)) or abs(point.objective) or 1.0
        equalities = divisors(point.equalities, rates.equalities)
        soft = np.zeros(len(inequalities), bool)
        noise = self.live.scaled_noise(1 / _DEVIATIONS if any(point.outcome.in_deviations) else 0)
        return Scaling(objective, inequalities, equalities, soft, noise)

    def unit_scaling(self) -> Scaling:
        rows = len(self.nominal.sides) + self.reliability.rows
        return Scaling(
            1.0, np.ones(rows), np.ones(len(self.nominal.equalities)), np.zeros(rows, bool)
        )

    def run(self, driver: Driver, stage: str, start: Array, scaling: Scaling) -> bool:
        """Run a driver from `start`, and return its own claim of success."""
        self._place(driver, start, scaling)
        if isinstance(driver, om.ScipyOptimizeDriver) and not driver.options["disp"]:
            # It prints a failure whatever `disp` says, though a restart may yet succeed.
            with redirect_stdout(_WithoutFailureNotice()):
                return self._problem.run_driver(stage, reset_iter_counts=False).success
        return self._problem.run_driver(stage, reset_iter_counts=False).success

    @contextmanager
    def searching_widely(self, after_run: Callable[[], None]) -> Iterator[None]:
        """For a driver without gradients, whose designs are too far apart for warm starts."""
        self.nominal.linearize = self.reliability.warm = False
        self.scaled.after_run = after_run
        try:
            yield
        finally:
            self.nominal.linearize = self.reliability.warm = True
            self.scaled.after_run = lambda: None

    def standing(self) -> tuple[float, float]:
        """The scaled violation and objective of the last run; infinite if it failed."""
        violation, objective = (self.scaled._outputs[n].item() for n in ("violation", "objective"))
        return (violation, objective) if np.isfinite(violation) else (np.inf, np.inf)

    def design(self) -> Array:
        """Where the problem stands."""
        return self.nominal.design_of(self.nominal._inputs.asarray())

    def record(self, driver: Driver, point: Point) -> None:
        """End the history on the design that is returned."""
        if self._recorder:
            self._place(driver, point.design, self.scaled.scaling)
            self.reliability.prepared = {point.design.tobytes(): point.outcome}
            self._problem.final_setup()
            self._problem._recording_iter.prefix = "optimum"
            with Recording(driver._get_name(), 0, driver):
                self._problem.model.run_solve_nonlinear()

    def _place(self, driver: Driver, design: Array, scaling: Scaling) -> None:
        self.scaled.scaling = scaling
        self.nominal.origin = self.reliability.origin = design
        for name, value in self.live.model.design_by_name(design).items():
            self._problem.set_val(variable_name(name), value)
        self._problem.driver = driver
        if self._recorder and driver not in self._recorded:
            driver.add_recorder(self._recorder)
            driver.recording_options["includes"] = ["*"]
            driver.recording_options["record_inputs"] = False
            self._recorded.append(driver)
            self._problem.final_setup()
            # A resumed run records its history anew, so a commit need not wait for the disk.
            self._recorder.connection.execute("PRAGMA synchronous = OFF")

    def close(self) -> None:
        for driver in self._recorded:
            driver._rec_mgr._recorders.remove(self._recorder)
        if self._recorded and self._recorder:
            self._recorder.shutdown()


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
