"""The kernel's values against the reference designs, an independent quadrature and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rbdo_magnetics.smes.kernel import evaluate, flux_density
from tests.support import smes_quadrature as quadrature
from tests.support.smes_designs import REFERENCE_DESIGNS, named, team22_designs
from tests.support.smes_quadrature import MU_0


def values(*design):
    return evaluate(np.array(design)[:, None])[0][:, 0]


@pytest.mark.parametrize("design", REFERENCE_DESIGNS, ids=lambda design: design.name)
def test_reference_designs(design):
    assert_allclose(values(*design.inputs.values())[:6], [*design.outputs.values()], rtol=1e-6)


def test_the_quadrature_itself_matches_a_reference_design():
    _, design, expected = REFERENCE_DESIGNS[0]
    peaks = [quadrature.peak_field(design, i) for i in (1, 2)]
    found = [quadrature.energy(design), *quadrature.stray_measures(design), *peaks]
    assert_allclose(found, [*expected.values()], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "seed"), [(6, 0), pytest.param(100, 1, marks=pytest.mark.slow)])
def test_team22_range_matches_the_quadrature(count, seed):
    designs = team22_designs(count, seed, on_bounds=0.3)
    for design, found in zip(map(named, designs.T), evaluate(designs)[0].T, strict=True):
        assert found[0] == pytest.approx(quadrature.energy(design), rel=1e-6), design
        assert_allclose(found[1:4], quadrature.stray_measures(design), rtol=1e-10)
        peaks = [quadrature.peak_field(design, i) for i in (1, 2)]
        assert_allclose(found[4:6], peaks, rtol=1e-6, err_msg=str(design))


@pytest.mark.parametrize("radius", [6.5, 6.7, 9.0, 12.0])
def test_stray_field_on_both_sides_of_the_reach_of_the_series(radius):
    design = (2.0, 0.4, 3.0, radius, 0.4, 3.0, 20.0, -5.0)
    assert_allclose(values(*design)[1:4], quadrature.stray_measures(named(design)), rtol=1e-8)


@pytest.mark.slow
def test_flux_density_in_on_and_around_the_windings():
    design = REFERENCE_DESIGNS[0].inputs
    r = np.array([0.0, 1.0, 1.865, 2.0, 2.135, 2.5, 2.883, 3.1, 7.0])[:, None]
    z = np.array([-0.8, 0.0, 0.1, 0.239, 0.8, 3.0])
    expected = quadrature.flux_density(design, r, z)
    assert_allclose(flux_density(design, r, z), expected, rtol=1e-6)


@pytest.mark.parametrize("inner", [0.0, 0.5])
def test_field_at_the_centre_is_fabrys_closed_form(inner):
    outer, top = 1.0, 0.7
    design = named([(inner + outer) / 2, outer - inner, 2 * top, 3.0, 0.2, 1.0, 10.0, 0.0])
    expected = 10 * MU_0 * top * (np.arcsinh(outer / top) - np.arcsinh(inner / top))
    assert flux_density(design, 0, 0) == pytest.approx(expected, rel=1e-8)


def test_energy_of_the_thinnest_ring_is_maxwells_closed_form():
    side = 1 / 500
    log_mean_distance = np.log(side) + np.log(2) / 3 + np.pi / 3 - 25 / 12
    inductance = MU_0 * (np.log(8) - log_mean_distance - 2)
    found = values(1.0, side, side, 3.0, 0.2, 1.0, 10.0, 0.0)[0]
    assert found == pytest.approx(inductance * (10 * side**2) ** 2 / 2, rel=2e-5)


def test_touching_halves_make_one_coil():
    halves = values(1.9, 0.2, 1.0, 2.1, 0.2, 1.0, 15.0, 15.0)
    whole = values(2.0, 0.4, 1.0, 4.0, 0.2, 1.0, 15.0, 0.0)
    assert_allclose(halves[:5], whole[:5], rtol=1e-9)


def test_currents_add_where_windings_coincide():
    both = values(2.0, 0.4, 1.0, 2.0, 0.4, 1.0, 25.0, -10.0)
    net = values(2.0, 0.4, 1.0, 4.0, 0.2, 1.0, 15.0, 0.0)
    assert_allclose(both[:6], net[[0, 1, 2, 3, 4, 4]], rtol=1e-9)


@pytest.mark.parametrize("currents", [(0.0, 0.0), (10.0, -10.0)])
def test_no_net_current_gives_no_field_and_finite_partials(currents):
    found, partials = evaluate(np.array([[2.0, 0.2, 1.0, 2.0, 0.2, 1.0, *currents]]).T, True)
    assert_allclose(found[:6], 0, atol=1e-9)
    assert np.isfinite(partials).all()


def test_outputs_are_smooth_as_the_windings_touch_and_overlap():
    designs = np.tile([[1.75, 0.5, 3.0, 2.125, 0.25, 3.7, 16.3, -16.19]], (41, 1)).T
    step = 2.0**-12
    designs[3] += step * np.arange(-20, 21)
    found, partials = evaluate(designs, True)
    assert found[8, 20] == 0
    # Overlap moves the peaks to other faces, so they alone may bend at contact.
    slopes = partials[:4, 3]
    assert_allclose(np.diff(found[:4]) / step, (slopes[:, 1:] + slopes[:, :-1]) / 2, rtol=1e-4)
    assert abs(np.diff(found[4:6])).max() < step * MU_0 * (16.3 + 16.19)
