"""Design sensitivities of a solution, after Ren and Koh (2013), section 2.

Every method solves with the solution's own factorized tangent T = dR/du, which is symmetric.
With iron it holds the reluctivity's derivative: the nonlinear adjoint of Ren, Zhang and Koh.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rbdo_magnetics.fem.device import Equations
from rbdo_magnetics.fem.jet import Jet
from rbdo_magnetics.fem.solver import Solution
from rbdo_mdao.arrays import Array


@dataclass(frozen=True)
class Reading:
    """A scalar g(p, u), and its derivative to the unknowns."""

    result: Jet
    adjoint_load: Array


Output = Callable[[Equations, Jet], Reading]
"""Takes a reading, given the equations at a design and the unknowns."""


def read(solution: Solution, output: Output) -> float:
    return float(output(solution.equations, Jet.constant(solution.unknowns)).result.value)


class Sensitivities:
    """Derivatives of outputs to the parameters numbered in `wrt`; by default, to all n."""

    def __init__(self, solution: Solution, wrt: Sequence[int] | None = None) -> None:
        self._solution = solution
        directions = np.eye(len(solution.parameters))
        self._directions = directions if wrt is None else directions[list(wrt)]

    def adjoint_gradient(self, output: Output) -> Array:
        """dg/dp = g_p - lambda R_p, with T lambda = g_u: one solve for each output."""
        reading = output(self._first_order, Jet.constant(self._solution.unknowns))
        adjoint = self._solution.tangent.solve(reading.adjoint_load)
        return reading.result.terms[1] - (self._residual_slopes * adjoint).sum(axis=-1)

    def direct_gradient(self, output: Output) -> Array:
        """dg/dp = g_p + g_u du/dp, with T du/dp = -R_p: n solves, shared by all outputs."""
        return output(self._first_order, self._moving_unknowns(order=1)).result.terms[1]

    def hessian(self, output: Output) -> Array:
        """The hybrid method, HDD-AV: the n direct solves, and one adjoint for each output.

        It is the curvature of g - lambda R while u follows its tangent du/dp. The adjoint
        cancels the second derivatives of u, so they are never formed.
        """
        reading = output(self._second_order, self._moving_unknowns(order=2))
        adjoint = self._solution.tangent.solve(reading.adjoint_load)
        hessian = reading.result.terms[2] - (self._residual_curvature * adjoint).sum(axis=-1)
        return (hessian + hessian.T) / 2

    def _equations(self, order: int) -> Equations:
        parameters = Jet.linear(self._solution.parameters, self._directions, order)
        return Equations(self._solution.equations.device, parameters)

    def _moving_unknowns(self, order: int) -> Jet:
        return Jet.linear(self._solution.unknowns, self._unknown_slopes, order)

    @cached_property
    def _first_order(self) -> Equations:
        return self._equations(order=1)

    @cached_property
    def _second_order(self) -> Equations:
        return self._equations(order=2)

    @cached_property
    def _residual_slopes(self) -> Array:
        return self._first_order.residual(Jet.constant(self._solution.unknowns)).terms[1]

    @cached_property
    def _unknown_slopes(self) -> Array:
        return -self._solution.tangent.solve(self._residual_slopes)

    @cached_property
    def _residual_curvature(self) -> Array:
        return self._second_order.residual(self._moving_unknowns(order=2)).terms[2]
