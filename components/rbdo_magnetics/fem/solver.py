"""The field solution: one direct solve without iron, Newton's method with it."""

from dataclasses import dataclass

import numpy as np
from openmdao.api import AnalysisError
from scipy.optimize import brentq

from rbdo_magnetics.fem.cholesky import Factorization
from rbdo_magnetics.fem.device import Device, Equations
from rbdo_magnetics.fem.jet import Jet
from rbdo_mdao.arrays import Array

MAX_ITERATIONS = 200
# The last step, relative to the largest flux density. The error left is about its square, and
# the last tangent, which the sensitivities reuse, is off by about this much.
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Solution:
    """A converged field, with the factorized tangent that its sensitivities reuse."""

    parameters: Array
    equations: Equations
    unknowns: Array
    tangent: Factorization
    iterations: int


def solve(
    device: Device,
    parameters: Array,
    start: Array | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Solution:
    """Solve from the unknowns `start`, or from no field; raise AnalysisError on failure."""
    equations = Equations(device, Jet.constant(parameters))
    unknowns = np.zeros(device.mesh.size) if start is None else start
    change = np.inf
    for iteration in range(1, max_iterations + 1):
        residual = equations.residual(Jet.constant(unknowns)).value
        tangent = equations.factorize_tangent(unknowns)
        step = -tangent.solve(residual)
        if not np.isfinite(step).all():
            raise AnalysisError("The field is not finite. Check the currents and the materials.")
        line = _LineEnergy(equations, unknowns, step)
        change = line.relative_change() if device.iron_cells else 0.0
        if change <= _TOLERANCE:
            return Solution(parameters, equations, unknowns + step, tangent, iteration)
        unknowns = unknowns + line.search(initial_slope=float((residual * step).sum())) * step
    raise AnalysisError(
        f"The field did not converge in {max_iterations} Newton iterations: the last step changed "
        f"the flux density by {change:.1e} of its peak. Check the sizes, and add points where the "
        "B-H table bends abruptly."
    )


class _LineEnergy:
    """The energy along a Newton step. It is convex, since H rises with B."""

    def __init__(self, equations: Equations, unknowns: Array, step: Array) -> None:
        at = equations.quadrature
        self._device = equations.device
        self._volume = at.volume.value
        self._start = np.array([b.value for b in at.flux_density(Jet.constant(unknowns))])
        self._step = np.array([b.value for b in at.flux_density(Jet.constant(step))])

    def relative_change(self) -> float:
        change = np.abs(self._step).max()
        return float(change and change / np.abs(self._start + self._step).max())

    def search(self, initial_slope: float) -> float:
        """The full step if the energy falls all along it, or nearly; else the lowest point."""
        offset = initial_slope - self._work(0.0)

        def slope(length: float) -> float:
            return self._work(length) + offset if length else initial_slope

        if slope(1.0) <= -0.1 * initial_slope:
            return 1.0
        return float(brentq(slope, 0.0, 1.0, xtol=1e-12, rtol=0.02))

    def _work(self, length: float) -> float:
        b_r, b_z = self._start + length * self._step
        h_r, h_z = self._device.field_strength(Jet.constant(b_r), Jet.constant(b_z))
        return float(((h_r.value * self._step[0] + h_z.value * self._step[1]) * self._volume).sum())
