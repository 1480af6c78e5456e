import numpy as np
import pytest

from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.reliability.first_order.curvature import design_point_shifts, hessian, tangent_axes
from rbdo_mdao.reliability.first_order.design_point import find_design_point, tangent_plane
from tests.support.limit_states import limit_state


def test_the_hessian_of_a_quadratic():
    g = limit_state(lambda x, y: 3 - x + x**2 + 3 * x * y - 2 * y**2, 2)
    point = tangent_plane(g, np.array([0.3, -1.0]))
    assert hessian(g, point) == pytest.approx(np.array([[2, 3], [3, -4]]), abs=1e-5)


def test_an_undefined_neighbour_is_an_error():
    g = limit_state(lambda x: np.sqrt(1e-4 - x), 1)
    with pytest.raises(ReliabilityError, match="curvature is unknown"):
        hessian(g, tangent_plane(g, np.zeros(1)))


@pytest.mark.parametrize("pivot", [None, 0, 3])
def test_the_axes_complete_the_direction_to_an_orthonormal_basis(pivot):
    for direction in np.random.default_rng(0).standard_normal((10, 5)):
        direction /= np.linalg.norm(direction)
        basis = np.vstack([direction, tangent_axes(direction, pivot)])
        assert basis @ basis.T == pytest.approx(np.eye(5), abs=1e-12)


def test_an_idle_variable_keeps_its_axis():
    assert [0, 0, 1] in tangent_axes(np.array([0.6, -0.8, 0.0])).tolist()


def test_the_shift_of_the_design_point_agrees_with_searching_again():
    def found(p):
        g = limit_state(lambda x, y: 3 + p - x - p * y + 0.2 * (y - 1) ** 2, 2)
        return g, find_design_point(g, tolerance=1e-7)

    g, point = found(0.5)
    shifts = design_point_shifts(
        point, hessian(g, point), np.array([1 - point.u[1]]), np.array([[0.0, -1.0]])
    )
    assert shifts[0] == pytest.approx((found(0.51)[1].u - found(0.49)[1].u) / 0.02, abs=1e-3)
