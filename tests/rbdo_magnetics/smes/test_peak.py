"""The search for the peak field, wherever it lies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rbdo_magnetics.smes.kernel import evaluate, flux_density
from tests.support import smes_quadrature as quadrature
from tests.support.smes_designs import named, team22_designs

# Where the peak lies: the winding, and the design.
PLACES = {
    "inner face, off the mid-plane": (1, [2.0, 0.27, 1.6, 3.08, 0.394, 0.478, 22.5, -22.5]),
    "outer face": (1, [1.977, 0.404, 3.014, 2.348, 0.233, 3.734, 16.3, -16.19]),
    "outer face, off the mid-plane": (1, [1.398, 0.242, 2.497, 3.416, 0.16, 2.565, 10.9, -13.4]),
    "end face": (2, [2.1, 0.257, 3.6, 4.958, 0.13, 3.6, 13.886, 16.334]),
    "corner": (1, [4.342, 0.569, 0.2, 4.949, 0.566, 1.268, 12.467, 30.0]),
    "beside the other's corner": (1, [2.8601, 0.1, 2.226, 2.9936, 0.1, 2.2697, 0.8361, 12.04]),
    "below the other's end": (2, [3.4816, 0.326, 3.5505, 3.6656, 0.1, 3.6, 28.92, -24.04]),
    "the other's side face": (1, [4.6282, 0.6938, 0.6066, 4.7517, 0.4473, 1.0517, 11.79, -18.31]),
    "the other's end face": (1, [4.3569, 0.3731, 3.0984, 4.2067, 0.2383, 1.4427, 17.03, -29.72]),
    "beside a crossing": (1, [4.1911, 0.3397, 2.4109, 3.8999, 0.5083, 3.5276, 11.95, 24.05]),
}


@pytest.mark.parametrize("place", PLACES)
def test_peak_matches_a_grid_search_of_the_quadrature(place):
    winding, design = PLACES[place]
    expected = quadrature.peak_field(named(design), winding)
    found = evaluate(np.array([design]).T)[0][3 + winding, 0]
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("place", PLACES)
def test_partials_follow_the_moving_peak(place):
    winding, design = PLACES[place]
    centre, steps = np.array([design]).T, 1e-6 * np.eye(8)
    rise = evaluate(centre + steps)[0] - evaluate(centre - steps)[0]
    partials = evaluate(centre, True)[1][3 + winding, :, 0]
    assert_allclose(partials, rise[3 + winding] / 2e-6, rtol=0, atol=1e-6 * abs(partials).max())


@pytest.mark.parametrize("count", [100, pytest.param(4000, marks=pytest.mark.slow)])
def test_no_point_of_close_or_overlapping_windings_exceeds_the_peak(count):
    rng = np.random.default_rng(count)
    designs = team22_designs(count, count, on_bounds=0.15)
    designs[3] = np.clip(designs[0] + rng.uniform(-0.8, 0.8, count), 1, 5)
    designs[5, ::2] = designs[2, ::2] * rng.uniform(0.85, 1.15, count // 2)
    for design, peaks in zip(map(named, designs.T), evaluate(designs)[0][4:6].T, strict=True):
        for winding, peak in enumerate(peaks, start=1):
            highest = quadrature.peak_field(design, winding, flux_density, grid=13, zooms=8)
            assert highest * (1 - 1e-7) <= peak <= highest * (1 + 1e-4), (winding, design)
