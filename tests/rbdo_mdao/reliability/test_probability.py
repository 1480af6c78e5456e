import numpy as np
import pytest

from rbdo_mdao.reliability.probability import DesignPoint, Probability


def test_the_index_is_the_distance_to_the_tangent_plane_from_any_of_its_points():
    """The plane is 10 - 3 x - 4 y."""
    point = DesignPoint(np.array([1.0, 1.0]), 3.0, np.array([-3.0, -4.0]))
    assert (point.slope, point.beta) == (5, 2)
    assert point.direction == pytest.approx([0.6, 0.8])


@pytest.mark.parametrize(("value", "beta"), [(1.0, np.inf), (0.0, np.inf), (-1.0, -np.inf)])
def test_a_level_plane_is_safe_or_failed_everywhere(value, beta):
    assert DesignPoint(np.zeros(2), value, np.zeros(2)).beta == beta


def test_the_index_follows_the_probability_unless_it_is_given():
    assert Probability(0.05, "mcs").beta == pytest.approx(1.6449, abs=1e-4)
    assert Probability(1.0, "ria", index=-12.0).beta == -12
