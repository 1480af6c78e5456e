import numpy as np
import pytest
from scipy.special import ndtr

from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.reliability.first_order.drm import DRM
from rbdo_mdao.reliability.first_order.ria import ria
from tests.support.limit_states import limit_state, parabola, plane, quartic
from tests.support.reliability_problems import expectation


@pytest.mark.parametrize(("points", "percent"), [(1, 5.00), (3, 3.58), (5, 3.37)])
def test_table_1_of_the_drm_digest(points, percent):
    """As recomputed by an independent code; the digest prints 3.59 and 3.39."""
    assert 100 * ria(quartic(), DRM(points=points)).pf == pytest.approx(percent, abs=0.01)


@pytest.mark.parametrize("points", [2, 3, 8])
def test_is_exact_for_a_plane(points):
    assert ria(plane(2.5, 6), DRM(points=points)).beta == pytest.approx(2.5)


def test_converges_to_the_integral_for_a_parabola():
    exact = expectation(lambda z: ndtr(-2 - 0.15 * z**2))
    assert ria(parabola(2, 0.3), DRM(points=25)).pf == pytest.approx(exact, rel=1e-5)


def test_multiplies_the_factors_of_the_axes():
    """Three nodes lie at 0 and +-sqrt(3), with weights 2/3 and 1/6."""
    g = limit_state(lambda x, y, z: 2 - x + 0.1 * y**2 + 0.2 * z**2, 3)
    factors = [2 / 3 + ndtr(-2 - 3 * bend) / ndtr(-2) / 3 for bend in (0.1, 0.2)]
    assert ria(g, DRM()).pf == pytest.approx(ndtr(-2) * np.prod(factors))


def test_a_failing_origin_gives_the_complement():
    safe = parabola(2, 0.4)
    failing = limit_state(lambda *u: -safe.values(np.column_stack(u)), 2)
    assert ria(failing, DRM()).pf == pytest.approx(1 - ria(safe, DRM()).pf)


def test_an_undefined_node_is_an_error():
    with pytest.raises(ReliabilityError, match="undefined at a quadrature point"):
        ria(limit_state(lambda x, y: 2 - x + 0 * np.sqrt(1 + y), 2), DRM())


def test_a_probability_above_one_is_an_error():
    g = limit_state(lambda x, *rest: 1 - x - 0.2 * np.sum(np.square(rest), axis=0), 30)
    with pytest.raises(ReliabilityError, match="above 1"):
        ria(g, DRM())
