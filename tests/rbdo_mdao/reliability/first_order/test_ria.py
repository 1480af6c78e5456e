import numpy as np
import pytest
from scipy.special import ndtr

from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.reliability.first_order.ria import RIA, ria
from tests.support.limit_states import limit_state, parabola, plane, quartic
from tests.support.reliability_problems import PUBLIC


@pytest.mark.parametrize("beta", [-3.0, 0.0, 1.5, 30.0])
def test_is_exact_for_a_plane(beta):
    result = ria(plane(beta), RIA())
    assert result.beta == pytest.approx(beta, abs=1e-7)
    assert result.pf == pytest.approx(ndtr(-beta), rel=1e-5, abs=0)
    assert (result.method, result.interval, result.warnings) == ("ria", None, ())


def test_table_1_of_the_drm_digest():
    assert 100 * ria(quartic(), RIA()).pf == pytest.approx(5.00, abs=0.01)


@pytest.mark.parametrize(
    ("name", "pf"),
    [
        ("RP8", 6.59899e-4),
        ("RP14", 7.002509e-4),
        ("RP22", 6.209665e-3),
        ("axial-stressed-beam", 0.0299828),
    ],
)
def test_agrees_with_the_form_of_openturns(name, pf):
    assert ria(PUBLIC[name].limit_state(), RIA()).pf == pytest.approx(pf, rel=2e-4)


def test_leaves_a_saddle_for_the_nearer_point_beside_it():
    """On ``b - x - k y^2 / 2`` with k b > 1, the least distance is ``sqrt(2 k b - 1) / k``."""
    assert ria(parabola(4, -0.5), RIA()).beta == pytest.approx(np.sqrt(3) / 0.5, abs=1e-4)


def test_warns_of_a_region_on_the_opposite_side():
    result = ria(limit_state(lambda x, y: np.minimum(2 - x, 2 * (2.2 + x)), 2), RIA())
    assert result.beta == pytest.approx(2)
    assert "opposite" in result.warnings[0]


@pytest.mark.parametrize(
    "function",
    [lambda x, y: (2 - x) ** 2, lambda x, y: np.floor(3 - x)],
    ids=["double root", "differences across a jump at the origin"],
)
def test_refuses_a_point_where_the_sign_does_not_change(function):
    with pytest.raises(ReliabilityError, match="does not change sign"):
        ria(limit_state(function, 2, differenced=True), RIA())


def test_refuses_the_far_side_of_a_slab():
    with pytest.raises(ReliabilityError, match="far side"):
        ria(limit_state(lambda x, y: (x - 2) * (x - 3), 2), RIA(), np.array([3.2, 0.0]))


def test_accepts_a_flat_zero_that_is_crossed():
    assert ria(limit_state(lambda x, y: (2 - x) ** 3, 2), RIA()).beta == pytest.approx(2, abs=1e-3)
