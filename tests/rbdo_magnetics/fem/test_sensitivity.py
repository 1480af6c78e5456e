"""Direct, adjoint and hybrid sensitivities against central differences of whole solutions."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rbdo_magnetics.fem.device import Device, Layout
from rbdo_magnetics.fem.jet import Jet
from rbdo_magnetics.fem.materials import Iron, Magnet
from rbdo_magnetics.fem.mesh import Mesh, OpenSpan, Span
from rbdo_magnetics.fem.outputs import BlockFace, MeanRadialField, coil_energy, peak_field
from rbdo_magnetics.fem.sensitivity import Sensitivities, read
from rbdo_magnetics.fem.solver import solve
from rbdo_magnetics.loudspeaker.materials import STEEL_1010
from tests.support.solves import count_solves

# A coil round a core: the core's radius, the coil's thickness, the half-height, and J.
DESIGN = np.array([0.02, 0.01, 0.04, 3e7])
CORE, COIL = (0, 0), (2, 0)
MESH = Mesh(
    (Span(3), Span(2), Span(3), Span(3), OpenSpan(2, 0.08)), (Span(5), Span(3), OpenSpan(2, 0.08))
)
OUTPUTS = {
    "energy": coil_energy,
    "mean": MeanRadialField(MESH, (1, 0)),
    "peak": partial(
        peak_field, [BlockFace(MESH, COIL, side) for side in ("inner", "outer", "top")]
    ),
}
CORES = {"air": {}, "magnet": {CORE: Magnet(1.2, 1.05)}, "iron": {CORE: Iron(*STEEL_1010)}}


def layout(parameters):
    radius, thickness, height, current = (parameters[i] for i in range(4))
    bore = radius + 0.005
    return Layout(
        Jet.stack([0.0, radius, bore, bore + thickness, 0.08]),
        Jet.stack([0.0, height, 0.08]),
        {COIL: current},
    )


@pytest.fixture(scope="module", params=CORES)
def solutions(request):
    """At the design, and a step either way along each parameter."""
    device = Device(MESH, layout, CORES[request.param])
    pairs = [
        [solve(device, DESIGN + sign * step) for sign in (1, -1)] for step in np.diag(1e-5 * DESIGN)
    ]
    return solve(device, DESIGN), pairs


def log_differences(function, pairs):
    """Derivatives to each parameter's logarithm, so that sizes and currents compare."""
    return np.array([(function(above) - function(below)) / 2e-5 for above, below in pairs])


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize("method", ["direct_gradient", "adjoint_gradient"])
def test_gradients(solutions, method, name):
    solution, pairs = solutions
    expected = log_differences(partial(read, output=OUTPUTS[name]), pairs)
    gradient = getattr(Sensitivities(solution), method)(OUTPUTS[name])
    assert_allclose(gradient * DESIGN, expected, rtol=1e-5)


@pytest.mark.parametrize("name", OUTPUTS)
def test_hessians(solutions, name):
    solution, pairs = solutions
    output = OUTPUTS[name]
    expected = DESIGN * log_differences(lambda s: Sensitivities(s).adjoint_gradient(output), pairs)
    hessian = Sensitivities(solution).hessian(output) * np.outer(DESIGN, DESIGN)
    assert_allclose(hessian, expected, rtol=1e-3, atol=1e-7 * np.abs(expected).max())


def test_the_iron_core_saturates():
    solution = solve(Device(MESH, layout, CORES["iron"]), DESIGN)
    _, b_z = solution.equations.quadrature.flux_density(Jet.constant(solution.unknowns))
    assert b_z.value.max() > 2.0


@pytest.mark.parametrize(("method", "solves"), [("adjoint_gradient", 3), ("direct_gradient", 4)])
def test_gradients_of_three_outputs_to_four_parameters_reuse_the_factor(solutions, method, solves):
    with count_solves() as counts:
        gradient = getattr(Sensitivities(solutions[0]), method)
        for output in OUTPUTS.values():
            gradient(output)
    assert (counts.factorizations, counts.solves) == (0, solves)
