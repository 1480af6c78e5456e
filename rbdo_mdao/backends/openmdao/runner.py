"""Running some of the components of one OpenMDAO problem, on one point or on a batch."""

import copy
import dis
import logging
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import compress
from types import FunctionType

import numpy as np
from openmdao.core.analysis_error import AnalysisError
from openmdao.core.system import System
from openmdao.solvers.nonlinear.broyden import BroydenSolver
from openmdao.utils.shell_proc import ShellProc

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.backends.backend import Undefined
from rbdo_mdao.backends.openmdao import private, self_checks
from rbdo_mdao.backends.openmdao.solvers import (
    arose_in_a_solver,
    iterates,
    make_thorough,
    systems_in,
)
from rbdo_mdao.backends.openmdao.structure import Structure, lineage, owner
from rbdo_mdao.backends.openmdao.wiring import Wire, conversions, numbered
from rbdo_mdao.errors import StudyError

# How OpenMDAO's direct solver reports a Jacobian that it cannot factor.
_NUMERICAL_FAILURES = ("NaN entries found", "Singular entry found", "is not full rank")


@contextmanager
def undefined_on_failure() -> Iterator[None]:
    """Turn OpenMDAO's ways of having no answer into `Undefined`."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        # It does not reach an external code, which would go on to write a resumed run's files.
        for frame, _ in traceback.walk_tb(interrupt.__traceback__):
            if isinstance(program := frame.f_locals.get("self"), ShellProc):
                with suppress(OSError):
                    program.terminate()
        raise
    except Exception as error:
        # OpenMDAO fails to prefix the message of an error whose first argument is no string.
        masked = isinstance(error, TypeError) and "concatenate str" in str(error)
        cause = (error.__context__ if masked else None) or error
        text = str(cause)
        singular = isinstance(cause, RuntimeError) and any(t in text for t in _NUMERICAL_FAILURES)
        if singular or isinstance(cause, AnalysisError):
            if "failed to converge in" in text:
                text += " Raise its maxiter, or loosen its tolerances."
            raise Undefined(text) from cause
        if cause is error:
            raise
        raise cause from None


class _Absent:
    """Stands for an attribute that is not set yet."""


class State:
    """All that one run of a model leaves behind for the next, as it is now, to go back to."""

    def __init__(self, model: System) -> None:
        systems = list(systems_in(model))
        roots = [system for system in systems if not system.pathname]
        solved = any(map(iterates, systems))
        # A `guess_nonlinear` may read the inputs and residuals before anything has updated them.
        kept = slice(None) if solved else slice(1, 2)
        vectors = (vector for root in roots for vector in root.get_nonlinear_vectors()[kept])
        self._arrays = [(array := vector.asarray(), array.copy()) for vector in vectors]
        self._attributes = [
            (vars(system), name, copy.copy(vars(system).get(name, _Absent)))
            for system in systems
            for name in _set_by_guess(system)
        ]
        solvers = (system.nonlinear_solver for system in systems)
        self._broydens = [solver for solver in solvers if isinstance(solver, BroydenSolver)]

    def restore(self) -> None:
        for array, values in self._arrays:
            array[:] = values
        for attributes, name, value in self._attributes:
            if value is _Absent:
                attributes.pop(name, None)
            else:
                attributes[name] = copy.copy(value)
        for solver in self._broydens:
            private.forget_jacobian(solver)


def _set_by_guess(system: System) -> set[str]:
    """pyCycle's components, for one, note their last guess and do not make it twice."""
    guess = getattr(type(system), "guess_nonlinear", None)
    steps = dis.get_instructions(guess) if isinstance(guess, FunctionType) else ()
    return {step.argval for step in steps if step.opname == "STORE_ATTR"}


class ProblemRunner:
    """Every run starts from the same state, so that no result depends on the one before.

    That is the cold one, of the model's own guesses, until `start_from` gives a warm one. A point
    that fails from there gets a second try from the cold one.
    """

    def __init__(
        self, structure: Structure, inputs: Sequence[Wire], outputs: Sequence[Wire], nodes: int
    ) -> None:
        self._structure = structure
        self._nodes = nodes
        problem = structure.problem
        self._model = problem.model
        self._vector = structure.vector.asarray()
        self.inputs = self.places(inputs)
        self._outputs = self.places(outputs)
        self._input_units = conversions(inputs)
        self._output_units = conversions(outputs)
        # An input may be a state of an implicit component, which must then leave it alone.
        self._sources = [wire.source for wire in inputs for _ in wire.positions]
        self._has_states = not structure.independent.issuperset(map(owner, self._sources))
        self._running = set(structure.systems)
        self._needed: set[str] | None = None
        self._skips = self_checks.passes(self_checks.skipped_components)
        direct = self_checks.passes(self_checks.direct_runs)
        self._run_model = partial(private.run, problem) if direct else problem.run_model
        self._start = self._cold = State(self._model)
        # An iterative linear solver starts from what its last solve left, NaN included.
        self._leftovers = self._model.get_linear_vectors()[1:] if structure.guessing else ()

    def places(self, wires: Sequence[Wire]) -> Indices:
        """Where each node's elements lie in the output vector: a row for each node."""
        with numbered(self._vector):
            places = [
                self._structure.values(wire.source).reshape(self._nodes, -1)[:, wire.positions]
                for wire in wires
            ]
        return np.hstack([np.empty((self._nodes, 0)), *places]).astype(int)

    def settle_at(self, x: Array, iterated: set[str]) -> dict[str, Array]:
        """Solve these components at `x`, and start from their outputs there, if they converge."""
        structure = self._structure
        self._cold.restore()
        first = self._vector.copy()
        # An error left here would show as noise in the differences about this point.
        make_thorough(self._model, reduction=0.0)
        try:
            self.run(x[None], structure.needed_by(iterated))
        except Exception as error:  # If the fault matters, a point of the study will meet it too.
            logging.getLogger(__name__).info("Solvers start from their own guesses: %s", error)
            return {}
        finally:
            make_thorough(self._model)
        guesses = {
            name: structure.values(name).copy()
            for name in structure.continuous
            if owner(name) in iterated
        }
        self._vector[:] = first
        self._take(guesses)
        return guesses

    def start_from(self, guesses: Mapping[str, Array]) -> None:
        """Give each node what `settle_at` found for a single one."""
        make_thorough(self._model)
        if guesses:
            self._cold.restore()
            self._take(guesses)

    def _take(self, guesses: Mapping[str, Array]) -> None:
        for name, values in guesses.items():
            own = self._structure.values(name)
            if own.size in (values.size, self._nodes * values.size):
                own[:] = np.resize(values, own.size)
        self._start = State(self._model)

    def run(self, x: Array, needed: set[str]) -> Array:
        """All columns at the rows of `x`; only those of `needed` components mean anything."""
        if self._skips and needed is not self._needed:
            self._skip_all_but(needed)
        try:
            self._run_from(self._start, x)
        except Exception as error:
            # A batch that fails is split, and then each point gets its second try.
            if self._start is self._cold or len(x) > 1 or not arose_in_a_solver(error):
                raise
            self._run_from(self._cold, x)
        factors, offsets = self._output_units
        return self._vector[self._outputs] / factors - offsets

    def _skip_all_but(self, needed: set[str]) -> None:
        """Groups are skipped too, since a solver would go on to iterate skipped components."""
        running = {""}.union(*map(lineage, needed - self._structure.independent))
        for path in running ^ self._running:
            switch = private.unskip if path in running else private.skip
            switch(self._structure.systems[path])
        self._needed = needed
        self._running = running

    def _run_from(self, start: State, x: Array) -> None:
        factors, offsets = self._input_units
        start.restore()
        self._vector[self.inputs] = given = (x + offsets) * factors
        for vector in self._leftovers:
            vector.asarray().fill(0.0)
        with undefined_on_failure():
            self._run_model()
        if self._has_states:
            kept = np.isclose(self._vector[self.inputs], given, atol=0, equal_nan=True)
            for source in compress(self._sources, ~kept.all(axis=0)):
                raise StudyError(
                    f"{source!r} is a state that the model solves for, so it cannot be set or "
                    "varied. Choose an input, or constrain it."
                )
