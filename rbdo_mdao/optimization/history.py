"""The designs that an optimization tries, as the driver cases of OpenMDAO's recorder."""

from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import TypeVar

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver
from openmdao.recorders.recording_iteration_stack import Recording

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.openmdao.problem import quiet_problem
from rbdo_mdao.mdao.design_component import design_variables, variable_name
from rbdo_mdao.problem.design_problem import DesignProblem

T = TypeVar("T")


class _Host(Driver):
    """Cases are named after the run of a driver, so this one runs a stage's work."""

    work: Callable[[], None]

    def run(self) -> bool:
        self.work()
        return False


class History:
    """Without a `path` it records nothing."""

    def __init__(self, problem: DesignProblem, path: Path | None) -> None:
        self._problem = problem
        self._recorder = path and om.SqliteRecorder(path.absolute())
        if not self._recorder:
            return
        self._cases = quiet_problem()
        group = self._cases.model
        design = group.add_subsystem("design", om.IndepVarComp(), promotes=["*"])
        for name, arguments in design_variables(problem).items():
            design.add_output(name, **arguments)
            group.add_design_var(name)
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
        done: list[T] = []
        self._host.work = lambda: done.append(work())
        self._cases.run_driver(stage, reset_iter_counts=False)
        return done[0]

    def add(self, design: Array, objective: float = np.nan, violation: float = np.nan) -> None:
        if not self._recorder:
            return
        with Recording("Driver", next(self._numbers), self._host):
            for name, value in self._problem.design_by_name(design).items():
                self._cases.set_val(variable_name(name), value)
            self._cases.set_val("scaled.objective_value", objective)
            self._cases.set_val("scaled.violation", violation)

    def close(self) -> None:
        if self._recorder:
            self._recorder.shutdown()
