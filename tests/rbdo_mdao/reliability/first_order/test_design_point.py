import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from rbdo_mdao.reliability.first_order.design_point import (
    FARTHEST,
    SearchFailed,
    bfgs_update,
    find_design_point,
    hlrf,
)
from rbdo_mdao.reliability.limit_state import value_at
from tests.support.limit_states import limit_state, parabola, plane


def cubic():
    """Wang and Grandhi's example, on which the plain update cycles."""
    return limit_state(lambda a, b: (10 + 5 * a) ** 3 + (9.9 + 5 * b) ** 3 - 18, 2)


def quartic_sum():
    return limit_state(lambda a, b: (10 + 5 * a) ** 4 + 2 * (10 + 5 * b) ** 4 - 20, 2)


def wavy():
    return limit_state(lambda x, y: 3 - y + np.sin(2 * x + 0.5), 2)


def nearest_by_scanning(g):
    """An independent answer in two variables: the first failing circle of a fine scan."""
    angles = np.linspace(0, 2 * np.pi, 20_000)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])

    def lowest(radius):
        return g.values(radius * circle).min()

    outer = next(radius for radius in np.arange(0.2, 6, 0.2) if lowest(radius) < 0)
    return brentq(lowest, outer - 0.2, outer)


@pytest.mark.parametrize("beta", [-2.0, 0.0, 0.5, 3.0, 20.0])
def test_a_plane_takes_one_step_and_the_index_is_signed(beta):
    g = plane(beta, 4)
    point = find_design_point(g)
    assert point.beta == pytest.approx(beta, abs=1e-7)
    assert point.u == pytest.approx(np.full(4, beta / 2), abs=1e-7)
    assert g.points <= 2


@pytest.mark.parametrize("make", [cubic, quartic_sum, wavy])
def test_converges_where_the_plain_update_oscillates(make):
    g, u = make(), np.zeros(2)
    for _ in range(200):
        gradient = g.gradient(u)
        last, u = u, gradient * (gradient @ u - value_at(g, u)) / (gradient @ gradient)
    assert np.linalg.norm(u - last) > 0.1

    g = make()
    point = find_design_point(g)
    assert g.points < 60
    assert point.beta == pytest.approx(nearest_by_scanning(g), abs=1e-4)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(0.5, 6), st.floats(-0.8, 20), st.floats(0, 6.28), st.floats(-2, 2))
def test_finds_the_apex_of_any_parabola_from_any_start(beta, bend, angle, offset):
    g = parabola(beta, bend / beta, angle)
    point = find_design_point(g, np.array([offset, 1.0]))
    assert point.beta == pytest.approx(beta, abs=1e-4)
    assert point.direction == pytest.approx([np.cos(angle), np.sin(angle)], abs=2e-3)


def test_a_start_at_the_answer_costs_one_point():
    found = find_design_point(cubic())
    g = cubic()
    assert find_design_point(g, found.u).beta == found.beta
    assert g.points == 1


def test_an_undefined_start_falls_back_to_the_origin():
    g = limit_state(lambda x: np.sqrt(4 + x) - 1, 1)
    assert find_design_point(g, np.array([-9.0])).beta == pytest.approx(3, abs=1e-4)


def test_steps_back_from_infinite_values():
    g = limit_state(lambda x, y: np.where(x > 3.5, -np.inf, np.exp(3) - np.exp(x)), 2)
    assert find_design_point(g).beta == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize("dimension", [1, 2, 3, 5])
@pytest.mark.parametrize("beta", [8.5, 12, -12, 20])
def test_a_plane_beyond_the_radius_ends_the_search_early(beta, dimension):
    g = plane(beta, dimension)
    assert find_design_point(g, max_radius=8).beta == pytest.approx(beta)
    assert g.points <= 12


def test_a_bowl_that_never_fails_has_no_design_point():
    assert find_design_point(limit_state(lambda x: 1 + x**2, 1)).beta > FARTHEST


def test_too_few_iterations_is_an_error_that_keeps_the_last_point():
    with pytest.raises(SearchFailed, match="did not converge in 2 iterations") as error:
        find_design_point(cubic(), max_iterations=2)
    assert error.value.last.u.any()


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x, y: np.maximum(2 - x, 3 - y), "kink"),
        (lambda x, y: np.where(x > 2, -1.0, 1.0), "jump"),
        (lambda x, y: np.sqrt(x - 1), "undefined at the median"),
    ],
)
def test_a_surface_without_a_design_point_is_an_error_with_the_cause(function, cause):
    with pytest.raises(SearchFailed, match=cause):
        find_design_point(limit_state(function, 2))


def test_the_update_meets_the_secant_condition():
    shift, change = np.array([1.0, 0.5]), np.array([2.0, 0.3])
    assert bfgs_update(np.eye(2), shift, change) @ change == pytest.approx(shift)


def test_the_update_stays_positive_definite():
    for shift, change in np.random.default_rng(0).standard_normal((200, 2, 3)):
        assert np.linalg.eigvalsh(bfgs_update(np.eye(3), shift, change)).min() > 0


def test_plain_hlrf_solves_each_plane_and_holds_a_far_one_at_its_radius():
    gradients = np.array([[-2.0, 0.0], [0.0, 1.0]])

    def planes(u):
        return np.array([6, 9]) + np.sum(u * gradients, axis=1), gradients

    u, betas, _ = hlrf(planes, np.ones((2, 2)), high=5, steps=3)
    assert u == pytest.approx(np.array([[3, 0], [0, -5]]))
    assert betas == pytest.approx([3, 9])
