"""Running some of the components of one OpenMDAO problem, on one point or on a batch."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import openmdao.api as om

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.backend import Undefined
from rbdo_mdao.evaluation.openmdao_structure import Structure
from rbdo_mdao.evaluation.openmdao_wiring import Wire, storage

# How OpenMDAO's direct solver reports a Jacobian that it cannot factor.
_NUMERICAL_FAILURES = ("NaN entries found", "Singular entry found", "is not full rank")


@contextmanager
def undefined_on_failure() -> Iterator[None]:
    try:
        yield
    except om.AnalysisError as error:
        raise Undefined(str(error)) from error
    except RuntimeError as error:
        if any(phrase in str(error) for phrase in _NUMERICAL_FAILURES):
            raise Undefined(str(error)) from error
        raise
    except TypeError as error:
        # OpenMDAO fails to prefix the message of an error whose first argument is no string.
        original = error.__context__
        if original is None or "concatenate str" not in str(error):
            raise
        if isinstance(original, om.AnalysisError):
            raise Undefined(str(original)) from original
        raise original from None


def _skip() -> None:
    pass


class Runner:
    """Every run starts from the same guesses, so that no result depends on the one before."""

    def __init__(
        self,
        problem: om.Problem,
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

    def run(self, x: Array, needed: frozenset[str]) -> Array:
        """All outputs at the rows of `x`; those of components not `needed` mean nothing."""
        if needed is not self._running:
            for path in needed - self._running:
                del self._components[path]._solve_nonlinear
            for path in self._running - needed:
                self._components[path]._solve_nonlinear = _skip
            self._running = needed
        self.place(x)
        self.problem.model._clear_iprint()
        with undefined_on_failure():
            self.problem.model.run_solve_nonlinear()
        factors, offsets = self._output_units
        return self._state[self._outputs] / factors - offsets


def _conversions(wires: Sequence[Wire]) -> tuple[Array, Array]:
    sizes = np.array([wire.positions.size for wire in wires], dtype=int)
    return (
        np.repeat([wire.factor for wire in wires], sizes),
        np.repeat([wire.offset for wire in wires], sizes),
    )
