import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rbdo_mdao.reliability.first_order.design_point import SearchFailed
from rbdo_mdao.reliability.first_order.pma import PMA, performance_measure
from rbdo_mdao.reliability.first_order.ria import RIA, ria
from tests.support.limit_states import limit_state, plane, quartic


def convex():
    """Example 1 of Youn, Choi and Park's hybrid mean-value paper."""
    return limit_state(lambda a, b: -np.exp(6 + 0.8 * a - 7) - (6 + 0.8 * b) + 10, 2)


def concave():
    """Their example 2, on which the mean-value update cycles."""

    def g(a, b):
        x1, x2 = 4 + 0.8 * a, 5 + 0.8 * b
        return (np.exp(0.8 * x1 - 1.2) + np.exp(0.7 * x2 - 0.6) - 5) / 10

    return limit_state(g, 2)


def on_circle(g, radius):
    angles = np.linspace(0, 2 * np.pi, 50_000)
    return g.values(radius * np.column_stack([np.cos(angles), np.sin(angles)]))


@pytest.mark.parametrize("beta", [-1.0, 0.0, 2.0, 4.0])
def test_is_exact_for_a_plane_in_two_points(beta):
    g = plane(3, 4)
    found = performance_measure(g, beta, PMA())
    assert found.margin == pytest.approx(3 - beta)
    assert found.point.u == pytest.approx(np.full(4, beta / 2))
    assert g.points <= 2


@pytest.mark.parametrize(("make", "beta"), [(convex, 3), (concave, 3), (quartic, 2)])
def test_finds_the_least_value_on_the_circle(make, beta):
    g = make()
    found = performance_measure(g, beta, PMA())
    assert g.points <= 12
    assert found.margin == pytest.approx(on_circle(g, beta).min(), abs=1e-6)
    assert np.linalg.norm(found.point.u) == pytest.approx(beta)


def test_the_plain_update_does_cycle_on_the_concave_example():
    g, u = concave(), np.zeros(2)
    for _ in range(200):
        last, u = u, -3 * g.gradient(u) / np.linalg.norm(g.gradient(u))
    assert np.linalg.norm(u - last) > 1


def test_a_negative_index_takes_the_greatest_value():
    found = performance_measure(concave(), -1, PMA())
    assert found.margin == pytest.approx(on_circle(concave(), 1).max(), abs=1e-6)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(0.5, 4), st.floats(-0.1, 2), st.floats(-1, 1))
def test_any_shifted_parabola(beta, bend, shift):
    g = limit_state(lambda x, y: 3 - x + bend * (y - shift) ** 2, 2)
    found = performance_measure(g, beta, PMA())
    assert found.margin == pytest.approx(on_circle(g, beta).min(), abs=1e-5)


def test_the_margin_is_zero_at_the_index_of_ria():
    beta = ria(quartic(), RIA()).beta
    assert performance_measure(quartic(), beta, PMA()).margin == pytest.approx(0, abs=1e-6)


def test_a_warm_start_saves_the_search():
    start, g = performance_measure(concave(), 3, PMA()).point.u, concave()
    performance_measure(g, 3, PMA(), start)
    assert g.points == 2


def test_a_warm_start_on_the_wrong_side_is_dropped():
    g = limit_state(lambda x, y: 4 - (x + 0.5) ** 2, 2)
    found = performance_measure(g, 1, PMA(), np.array([-1.0, 0.0]))
    assert found.margin == pytest.approx(4 - 1.5**2)


def test_a_bowl_is_judged_by_its_inside():
    found = performance_measure(limit_state(lambda x, y: x**2 + y**2 - 1, 2), 3, PMA())
    assert found.margin == pytest.approx(-1)


def test_an_undefined_sphere_is_never_safe():
    failing = performance_measure(limit_state(lambda x: np.sqrt(2.25 + x) - 0.5, 1), 3, PMA())
    assert failing.margin < 0
    with pytest.raises(SearchFailed, match="undefined within 3"):
        performance_measure(limit_state(lambda x: np.sqrt(2 + x) + 5, 1), 3, PMA())
