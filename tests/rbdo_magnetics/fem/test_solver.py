"""The solver against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from openmdao.api import AnalysisError
from scipy.constants import mu_0
from scipy.integrate import quad_vec
from scipy.special import ellipe, ellipk

from rbdo_magnetics.fem.device import Device, Layout
from rbdo_magnetics.fem.jet import Jet
from rbdo_magnetics.fem.materials import Iron, Magnet
from rbdo_magnetics.fem.mesh import Mesh, OpenSpan, Span
from rbdo_magnetics.fem.points import LOW_SIDE, Points, gauss
from rbdo_magnetics.fem.solver import solve
from rbdo_magnetics.loudspeaker.materials import STEEL_1010

RADIUS, HALF_HEIGHT, REMANENCE = 0.02, 0.01, 1.2
WINDING = 0.005


def magnet_in_air(refinement):
    """The whole cylinder, with open boundaries above, below and outside."""
    inside, outside, open_span = Span(4, end=0.2), Span(5, start=0.1), OpenSpan(4, reach=0.05)
    mesh = Mesh(
        (inside, outside, open_span),
        (open_span, Span(5, end=0.1), Span(6, 0.3, 0.3), outside, open_span),
        refinement,
    )

    def layout(sizes):
        radius, half = sizes[0], sizes[1]
        return Layout(Jet.stack([0.0, radius, 0.05]), Jet.stack([-0.05, -half, half, 0.05]))

    device = Device(mesh, layout, {(0, 2): Magnet(REMANENCE)})
    return solve(device, np.array([RADIUS, HALF_HEIGHT]))


def axial_field_error(solution):
    """The worst error on the axis out to infinity, against the textbook formula, over Br."""
    mesh = solution.equations.device.mesh
    axis = Points(mesh, np.arange(1), np.arange(mesh.z.size), LOW_SIDE, gauss())
    at = solution.equations.layout.place(axis)
    b_r, b_z = at.flux_density(Jet.constant(solution.unknowns))
    assert not b_r.value.any()
    bottom, top = at.z.value + HALF_HEIGHT, at.z.value - HALF_HEIGHT
    exact = (bottom / np.hypot(RADIUS, bottom) - top / np.hypot(RADIUS, top)) / 2
    return np.abs(b_z.value / REMANENCE - exact).max()


def test_a_magnet_in_air_converges_to_its_closed_form_on_the_axis():
    coarse, fine = (axial_field_error(magnet_in_air(refinement)) for refinement in (2, 4))
    assert fine < 1e-4
    assert coarse / fine > 2**2


def test_the_flux_round_a_magnet_matches_maxwells_formula_beyond_the_last_edge():
    """The magnet acts as a current sheet; each of its loops links a known flux."""
    solution = magnet_in_air(refinement=4)
    mesh = solution.equations.device.mesh
    outside = Points(mesh, mesh.r.cells(2)[:8], mesh.z.cells(1, 2, 3), LOW_SIDE, LOW_SIDE)
    at = solution.equations.layout.place(outside)
    r, z = at.r.value, at.z.value

    def linked(height):
        m = 4 * RADIUS * r / ((RADIUS + r) ** 2 + (z - height) ** 2)
        return np.sqrt(RADIUS * r / m) * ((2 - m) * ellipk(m) - 2 * ellipe(m))

    exact = REMANENCE * quad_vec(linked, -HALF_HEIGHT, HALF_HEIGHT)[0]
    assert_allclose(at.flux(Jet.constant(solution.unknowns)).value, exact, rtol=1e-3)


def endless_solenoid(core):
    """Its parameters are the core's radius and the field strength that the winding drives."""

    def layout(parameters):
        radius, field_strength = parameters[0], parameters[1]
        r_edges = Jet.stack([0.0, radius, radius + WINDING])
        return Layout(r_edges, Jet.constant([0.0, 0.01]), {(1, 0): field_strength / WINDING})

    return Device(Mesh((Span(2), Span(16)), (Span(1),)), layout, {(0, 0): core})


def core_flux_density(solution):
    _, b_z = solution.equations.quadrature.flux_density(Jet.constant(solution.unknowns))
    return b_z.value[solution.equations.device.cells((0, 0))]


@pytest.mark.parametrize(("h", "b"), list(zip(*STEEL_1010, strict=True)))
def test_an_iron_core_reaches_its_tables_flux_density_by_amperes_law(h, b):
    solution = solve(endless_solenoid(Iron(*STEEL_1010)), np.array([RADIUS, h]))
    assert_allclose(core_flux_density(solution), b, rtol=1e-4)


def test_a_magnet_follows_its_recoil_line():
    solution = solve(endless_solenoid(Magnet(REMANENCE, 1.3)), np.array([RADIUS, -2e5]))
    assert_allclose(core_flux_density(solution), REMANENCE - 1.3 * mu_0 * 2e5, rtol=1e-5)


def test_the_line_search_copes_with_an_abrupt_knee():
    iron = Iron(np.array([10.0, 20.0, 1e5]), np.array([1.0, 1.9, 2.03]))
    solution = solve(endless_solenoid(iron), np.array([RADIUS, 1e5]))
    assert_allclose(core_flux_density(solution), 2.03, rtol=1e-4)
    assert solution.iterations < 15


def test_no_current_gives_no_field():
    assert not solve(endless_solenoid(Iron(*STEEL_1010)), np.array([RADIUS, 0.0])).unknowns.any()


def test_a_solve_that_does_not_converge_raises():
    with pytest.raises(AnalysisError, match="did not converge in 2 Newton iterations"):
        solve(endless_solenoid(Iron(*STEEL_1010)), np.array([RADIUS, 1e5]), max_iterations=2)


def test_a_current_that_is_not_finite_raises():
    with pytest.raises(AnalysisError, match="not finite"):
        solve(endless_solenoid(Magnet(REMANENCE)), np.array([RADIUS, np.nan]))


@pytest.mark.parametrize("radius", [-0.001, 0.0, np.nan])
def test_an_inverted_element_raises_with_its_place(radius):
    with pytest.raises(AnalysisError, match=r"elements between r = .* inverted or collapsed"):
        solve(endless_solenoid(Magnet(REMANENCE)), np.array([radius, 1e3]))
