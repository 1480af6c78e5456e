"""Running some of the components of one OpenMDAO problem, on one point or on a batch."""

import traceback
from collections.abc import Sequence
from contextlib import suppress
from types import TracebackType

import numpy as np
from openmdao.core.analysis_error import AnalysisError
from openmdao.core.problem import Problem
from openmdao.solvers.nonlinear.broyden import BroydenSolver
from openmdao.utils.shell_proc import ShellProc

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.backend import Undefined
from rbdo_mdao.evaluation.openmdao_structure import Structure
from rbdo_mdao.evaluation.openmdao_wiring import Wire, storage

# How OpenMDAO's direct solver reports a Jacobian that it cannot factor.
_NUMERICAL_FAILURES = ("NaN entries found", "Singular entry found", "is not full rank")


class UndefinedOnFailure:
    """A context that turns OpenMDAO's ways of having no answer into `Undefined`."""

    def __enter__(self) -> None:
        pass

    def __exit__(
        self, kind: object, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if error is None:
            return
        if isinstance(error, KeyboardInterrupt):
            _stop_programs(trace)
        # OpenMDAO fails to prefix the message of an error whose first argument is no string.
        masked = isinstance(error, TypeError) and "concatenate str" in str(error)
        cause = (error.__context__ if masked else None) or error
        singular = isinstance(cause, RuntimeError) and any(
            phrase in str(cause) for phrase in _NUMERICAL_FAILURES
        )
        if singular or isinstance(cause, AnalysisError):
            raise Undefined(str(cause)) from cause
        if cause is not error:
            raise cause from None


def _stop_programs(trace: TracebackType | None) -> None:
    """Ctrl-C does not reach an external code, which would go on to write a resumed run's files."""
    for frame, _ in traceback.walk_tb(trace):
        if isinstance(program := frame.f_locals.get("self"), ShellProc):
            with suppress(OSError):
                program.terminate()


def _skip() -> None:
    pass


class ProblemRunner:
    """Every run starts from the same guesses, so that no result depends on the one before."""

    def __init__(
        self,
        problem: Problem,
        structure: Structure,
        inputs: Sequence[Wire],
        outputs: Sequence[Wire],
        nodes: int,
    ) -> None:
        self.problem, self._components, self._nodes = problem, structure.components, nodes
        self._state = problem.model._outputs.asarray()
        self._initial = self._state.copy()
        self._inputs, self._outputs = self._places(inputs), self._places(outputs)
        self._input_units, self._output_units = _conversions(inputs), _conversions(outputs)
        self._running: frozenset[str] = frozenset(self._components)
        self._needed = self._running
        self._idle = frozenset(filter(structure.is_independent, self._components))
        solvers = (system.nonlinear_solver for system in structure.systems.values())
        self._broydens = [solver for solver in solvers if isinstance(solver, BroydenSolver)]
        # An iterative linear solver starts from what its last solve left, NaN included.
        self._leftovers = [
            vector.asarray()
            for vector in (problem.model._doutputs, problem.model._dresiduals)
            if structure.has_solvers()
        ]

    def _places(self, wires: Sequence[Wire]) -> np.ndarray:
        """Where each node's elements lie in the output vector: a row for each node."""
        self._state[:] = np.arange(self._state.size)
        places = [
            storage(self.problem, wire.source).reshape(self._nodes, -1)[:, wire.positions]
            for wire in wires
        ]
        self._state[:] = self._initial
        return np.hstack([np.empty((self._nodes, 0)), *places]).astype(np.intp)

    def place(self, x: Array) -> None:
        factors, offsets = self._input_units
        self._state[:] = self._initial
        self._state[self._inputs] = (x + offsets) * factors
        for vector in self._leftovers:
            vector[:] = 0.0
        for solver in self._broydens:
            solver._recompute_jacobian = True

    def run(self, x: Array, needed: frozenset[str]) -> Array:
        """All outputs at the rows of `x`; those of components not `needed` mean nothing."""
        if needed is not self._needed:
            running = needed - self._idle
            for path in running - self._running:
                del self._components[path]._solve_nonlinear
            for path in self._running - running:
                self._components[path]._solve_nonlinear = _skip
            self._needed, self._running = needed, running
        self.place(x)
        self.problem.model._clear_iprint()
        with UndefinedOnFailure():
            self.problem.model.run_solve_nonlinear()
        factors, offsets = self._output_units
        return self._state[self._outputs] / factors - offsets


def _conversions(wires: Sequence[Wire]) -> tuple[Array, Array]:
    sizes = np.array([wire.positions.size for wire in wires], dtype=int)
    return (
        np.repeat([wire.factor for wire in wires], sizes),
        np.repeat([wire.offset for wire in wires], sizes),
    )
