"""Running some of the components of one OpenMDAO problem, on one point or on a batch."""

import traceback
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import TracebackType

import numpy as np
from openmdao.core.analysis_error import AnalysisError
from openmdao.core.problem import Problem
from openmdao.utils.shell_proc import ShellProc

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import Undefined
from rbdo_mdao.backends.openmdao import private, self_checks
from rbdo_mdao.backends.openmdao.solvers import arose_in_a_solver, make_thorough
from rbdo_mdao.backends.openmdao.state import State
from rbdo_mdao.backends.openmdao.structure import Structure, lineage, owner
from rbdo_mdao.backends.openmdao.wiring import Wire, output_vector, storage
from rbdo_mdao.errors import StudyError

# How OpenMDAO's direct solver reports a Jacobian that it cannot factor.
_NUMERICAL_FAILURES = ("NaN entries found", "Singular entry found", "is not full rank")
_GAVE_UP = "failed to converge in"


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
            advice = " Raise its maxiter, or loosen its tolerances." * (_GAVE_UP in str(cause))
            raise Undefined(f"{cause}{advice}") from cause
        if cause is not error:
            raise cause from None


def _stop_programs(trace: TracebackType | None) -> None:
    """Ctrl-C does not reach an external code, which would go on to write a resumed run's files."""
    for frame, _ in traceback.walk_tb(trace):
        if isinstance(program := frame.f_locals.get("self"), ShellProc):
            with suppress(OSError):
                program.terminate()


class ProblemRunner:
    """Every run starts from the same state, so that no result depends on the one before."""

    def __init__(
        self,
        problem: Problem,
        structure: Structure,
        inputs: Sequence[Wire],
        outputs: Sequence[Wire],
        nodes: int,
    ) -> None:
        self.problem, self._systems, self._nodes = problem, structure.systems, nodes
        self._state = output_vector(problem).asarray()
        self._inputs, self._outputs = self._places(inputs), self._places(outputs)
        self._input_units, self._output_units = _conversions(inputs), _conversions(outputs)
        self._sources = [wire.source for wire in inputs for _ in wire.positions]
        # The inputs that are states of an implicit component, which it must leave alone.
        self._states = np.flatnonzero(
            [not structure.is_independent(owner(s)) for s in self._sources]
        )
        self._running: frozenset[str] = frozenset(self._systems)
        self._needed: frozenset[str] | None = None
        self._idle = frozenset(filter(structure.is_independent, structure.components))
        self._skips = self_checks.passes(self_checks.skipped_components)
        direct = self_checks.passes(self_checks.direct_runs)
        self._run_model = partial(private.run, problem) if direct else problem.run_model
        self._cold = State(problem.model)
        self._warm: State | None = None
        # An iterative linear solver starts from what its last solve left, NaN included.
        self._leftovers = [
            vector.asarray()
            for vector in problem.model.get_linear_vectors()[1:]
            if structure.has_solvers()
        ]

    def _places(self, wires: Sequence[Wire]) -> np.ndarray:
        """Where each node's elements lie in the output vector: a row for each node."""
        initial = self._state.copy()
        self._state[:] = np.arange(self._state.size)
        places = [
            storage(self.problem, wire.source).reshape(self._nodes, -1)[:, wire.positions]
            for wire in wires
        ]
        self._state[:] = initial
        return np.hstack([np.empty((self._nodes, 0)), *places]).astype(np.intp)

    def settle_at(self, x: Array, needed: frozenset[str], iterated: Sequence[str]) -> None:
        """Start all later runs with the `iterated` outputs as they are at `x`, if they converge."""
        self._cold.restore()
        first = self._state.copy()
        # An error left here would show as noise in the differences about this point.
        make_thorough(self.problem.model, reduction=0.0)
        try:
            self.run(x, needed, 0)
        except Exception:  # If the fault matters, a point of the study will meet it too.
            return
        finally:
            make_thorough(self.problem.model)
        guesses = {name: storage(self.problem, name).copy() for name in iterated}
        self._state[:] = first
        self._take(guesses)

    def start_like(self, other: "ProblemRunner", iterated: Sequence[str]) -> None:
        """Give each node the start that `other` has for its one."""
        if other._warm is not None:
            other._warm.restore()
            self._cold.restore()
            self._take({name: storage(other.problem, name) for name in iterated})

    def _take(self, guesses: Mapping[str, Array]) -> None:
        for name, values in guesses.items():
            own = storage(self.problem, name)
            if own.size in (values.size, self._nodes * values.size):
                own[:] = np.resize(values, own.size)
        self._warm = State(self.problem.model)

    def _run_from(self, start: State, x: Array) -> None:
        factors, offsets = self._input_units
        start.restore()
        self._state[self._inputs] = given = (x + offsets) * factors
        for vector in self._leftovers:
            vector[:] = 0.0
        with UndefinedOnFailure():
            self._run_model()
        if self._states.size:
            self._refuse_overwritten(given[:, self._states])

    def _refuse_overwritten(self, given: Array) -> None:
        kept = np.isclose(self._state[self._inputs[:, self._states]], given, atol=0).all(axis=0)
        if not kept.all():
            raise StudyError(
                f"{self._sources[self._states[kept.argmin()]]!r} is a state that the model solves "
                "for, so it cannot be set or varied. Choose an input, or constrain it."
            )

    def run(self, x: Array, needed: frozenset[str], width: int) -> Array:
        """The first `width` columns at the rows of `x`; only `needed` components' mean anything."""
        if self._skips and needed is not self._needed:
            # A group's solver would go on to iterate its components, skipped or not.
            running = frozenset(path for name in needed - self._idle for path in lineage(name)) | {
                ""
            }
            for path in running - self._running:
                private.unskip(self._systems[path])
            for path in self._running - running:
                private.skip(self._systems[path])
            self._needed, self._running = needed, running
        try:
            self._run_from(self._warm or self._cold, x)
        except Exception as error:
            # A batch that fails is split, and then each point gets its second try.
            if self._warm is None or len(x) > 1 or not arose_in_a_solver(error):
                raise
            self._run_from(self._cold, x)
        factors, offsets = self._output_units
        return self._state[self._outputs[:, :width]] / factors[:width] - offsets[:width]


def _conversions(wires: Sequence[Wire]) -> tuple[Array, Array]:
    factors = (np.full(wire.positions.size, wire.factor) for wire in wires)
    offsets = (np.full(wire.positions.size, wire.offset) for wire in wires)
    return np.concatenate([np.empty(0), *factors]), np.concatenate([np.empty(0), *offsets])
