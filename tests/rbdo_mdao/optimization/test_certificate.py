"""The rule for "converged", and that for the trust region."""

import pytest

from rbdo_mdao.optimization.certificate import TrustRegion, is_converged


def test_only_a_feasible_design_with_nothing_to_gain_or_lose_has_converged():
    assert is_converged(True, 5e-5, rtol=1e-4)
    assert not is_converged(False, 0.0, rtol=1e-4)
    assert not is_converged(True, 2e-4, rtol=1e-4)
    assert not is_converged(True, -2e-4, rtol=1e-4)
    assert not is_converged(True, float("nan"), rtol=1e-4)


def test_a_small_trust_region_does_not_hide_a_gain():
    assert is_converged(True, 5e-5, rtol=1e-4, stopped_at=0.5)
    assert not is_converged(True, 5e-5, rtol=1e-4, stopped_at=0.005)


@pytest.mark.parametrize(
    ("length", "achieved", "radius"),
    [(0.5, 1.0, 0.8), (0.2, 1.0, 0.5), (0.5, 0.5, 0.5), (0.2, 0.1, 0.1), (1e-6, -1.0, 0.01)],
)
def test_the_radius_follows_the_share_of_a_promise_that_is_kept(length, achieved, radius):
    assert TrustRegion(most=0.8).after(length, achieved, promised=1.0).radius == radius
