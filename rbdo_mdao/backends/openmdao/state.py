"""What one run of a model leaves behind for the next."""

import copy
import dis
from types import FunctionType

from openmdao.core.system import System
from openmdao.solvers.nonlinear.broyden import BroydenSolver

from rbdo_mdao.backends.openmdao import private
from rbdo_mdao.backends.openmdao.solvers import iterates, systems_in


class _Absent:
    """Stands for an attribute that is not set yet."""


class State:
    """A model as it is now, to go back to."""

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
