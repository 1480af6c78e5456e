import numpy as np
import pytest
from scipy import stats

from rbdo_mdao.reliability.sampling.monte_carlo import monte_carlo
from rbdo_mdao.reliability.sampling.taylor import FSMCS, SSMCS, TaylorModel


def test_the_second_order_model_is_exact_for_quadratics():
    """The outputs are x y and x^2, about (2, 3)."""
    model = TaylorModel(
        centre=np.array([2.0, 3.0]),
        values=np.array([6.0, 4.0]),
        gradients=np.array([[3.0, 2.0], [4.0, 0.0]]),
        hessians=np.array([[[0.0, 1.0], [1.0, 0.0]], [[2.0, 0.0], [0.0, 0.0]]]),
    )
    x = np.random.default_rng(0).standard_normal((5, 2))
    assert model(x) == pytest.approx(np.column_stack([x[:, 0] * x[:, 1], x[:, 0] ** 2]))


def test_first_order_sampling_is_far_closer_than_random_points_would_be():
    model = TaylorModel(np.zeros(2), np.array([10.0]), np.array([[3.0, 4.0]]), None)
    assert monte_carlo(model, 2, FSMCS(), 0)[0].pf == pytest.approx(stats.norm.sf(2), rel=2e-3)


def test_second_order_sampling_gives_the_chi_squared_tail():
    model = TaylorModel(np.zeros(3), np.array([9.0]), np.zeros((1, 3)), -2 * np.eye(3)[None])
    assert monte_carlo(model, 3, SSMCS(), 0)[0].pf == pytest.approx(stats.chi2.sf(9, 3), rel=5e-3)


@pytest.mark.filterwarnings("error")
def test_any_count_of_truncated_points_is_drawn_quietly():
    u = np.vstack(list(FSMCS(confidence=0.95).draw(3, 40_001, 0)))
    edge = stats.norm.ppf(0.975)
    assert u.shape == (40_001, 3)
    assert np.abs(u).max() == pytest.approx(edge, abs=1e-3)
    assert u.std() == pytest.approx(stats.truncnorm.std(-edge, edge), rel=1e-3)
