"""The designs that an optimization tries, as the driver cases of OpenMDAO's recorder."""

from collections.abc import Callable, Mapping
from itertools import count
from pathlib import Path
from typing import TypeVar

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver
from openmdao.recorders.recording_iteration_stack import Recording
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.measurement import Measured
from rbdo_mdao.backends.openmdao.problem import quiet_problem
from rbdo_mdao.evaluation.live_model import LiveModel
from rbdo_mdao.mdao.design_component import design_variables, known_units, variable_name
from rbdo_mdao.problem.design_problem import DesignProblem, Event
from rbdo_mdao.problem.inputs import InputsAtDesign
from rbdo_mdao.results.wording import grouped

T = TypeVar("T")
# Gives each event's index by its label, which is worth the time only for a recorder.
Beliefs = Callable[[], Mapping[str, float]]


class _Host(Driver):
    """Cases are named after the run of a driver, so this one runs a stage's work."""

    work: Callable[[], None]

    def run(self) -> bool:
        self.work()
        return False


class History:
    """Without a `path` it records nothing. `problem` is the one that is being searched.

    Outputs go by the user's names, with their values at the means, and NaN where that costs a run.
    An event's index and probability are those that the stage believes.
    """

    def __init__(self, live: LiveModel, path: Path | None) -> None:
        self._live = live
        self.problem = problem = live.problem
        self._recorder = path and om.SqliteRecorder(path.absolute())
        if not self._recorder:
            return
        self._cases = quiet_problem()
        group = self._cases.model
        design = group.add_subsystem("design", om.IndepVarComp(), promotes=["*"])
        variables = design_variables(problem)
        for name, arguments in variables.items():
            design.add_output(name, **arguments)
            group.add_design_var(name)
        self._outputs = {
            name: own for name, own in _outputs_of(problem).items() if name not in variables
        }
        self._events = grouped((variable_name(e.key), e.label) for e in problem.events)
        responses = group.add_subsystem("responses", om.IndepVarComp(), promotes=["*"])
        for name, (columns, units) in self._outputs.items():
            responses.add_output(name, shape=len(columns), units=known_units(units))
        for key, labels in list(self._events.items()):
            if {f"{key}_beta", f"{key}_pf"} & {*variables, *self._outputs}:
                del self._events[key]
            else:
                responses.add_output(f"{key}_beta", shape=len(labels))
                responses.add_output(f"{key}_pf", shape=len(labels))
        scaled = group.add_subsystem("scaled", om.IndepVarComp())
        scaled.add_output("objective_value", desc="the study's objective, in its own units")
        scaled.add_output("violation", desc="the largest scaled violation of a constraint")
        group.add_objective("scaled.objective_value")
        group.add_constraint("scaled.violation", upper=0.0)
        self._cases.driver = self._host = _Host()
        self._host.add_recorder(self._recorder)
        self._host.recording_options["includes"] = ["*"]
        self._cases.setup().final_setup()
        self._numbers = count()
        # A resumed run records its history anew, so a commit need not wait for the disk.
        self._recorder.connection.execute("PRAGMA synchronous = OFF")

    def during(self, stage: str, work: Callable[[], T]) -> T:
        """Do `work`, whose cases get the name of the stage."""
        if not self._recorder:
            return work()
        # Each run of a driver stores the model with its values, and warns of a NaN among them.
        for name in self._cases.model.get_io_metadata("output"):
            self._cases.set_val(name, 0.0)
        done: list[T] = []
        self._host.work = lambda: done.append(work())
        self._cases.run_driver(stage, reset_iter_counts=False)
        return done[0]

    def add(
        self,
        design: Array,
        objective: float = np.nan,
        violation: float = np.nan,
        indices: Beliefs = dict,
    ) -> None:
        if not self._recorder:
            return
        values = self._values_at(design)
        known = indices()
        with Recording("Driver", next(self._numbers), self._host):
            for name, value in self.problem.design_by_name(design).items():
                self._cases.set_val(variable_name(name), value)
            for name, (columns, _) in self._outputs.items():
                self._cases.set_val(name, values[columns])
            for key, labels in self._events.items():
                betas = np.array([known.get(label, np.nan) for label in labels])
                self._cases.set_val(f"{key}_beta", betas)
                self._cases.set_val(f"{key}_pf", ndtr(-betas))
            self._cases.set_val("scaled.objective_value", objective)
            self._cases.set_val("scaled.violation", violation)

    def _values_at(self, design: Array) -> Array:
        """A design that kriging has not run has the surrogate's objective and limits."""
        evaluator = self._live.evaluator
        x = InputsAtDesign(self.problem, design).means
        values = evaluator.recalled(evaluator.as_run(x[None])[0])
        if unknown := [column for column in self._live.columns if np.isnan(values[column])]:
            values[unknown] = evaluator.guess(x[None], unknown)[0]
        return values

    def close(self) -> None:
        if self._recorder:
            self._recorder.shutdown()


def indices_of(believed: Mapping[Event, Measured]) -> dict[str, float]:
    return {event.label: one.total.beta for event, one in believed.items()}


def _outputs_of(problem: DesignProblem) -> dict[str, tuple[list[int], str | None]]:
    """The columns and the units of each, by its name in a component."""
    outputs = {
        name: (list(range(columns.start, columns.stop)), port.units)
        for name, (port, columns) in problem.reported.items()
    }
    if problem.objective is not None:
        outputs[problem.objective_label] = [problem.objective], problem.objective_units
    for key, own in grouped((one.key, one) for one in [*problem.limits, *problem.modes]).items():
        outputs[key] = [limit.column for limit in own], own[0].units
    return {variable_name(name): own for name, own in outputs.items()}
