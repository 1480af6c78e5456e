import numpy as np
import pytest
from scipy import stats

from rbdo_mdao.reliability.mixture import (
    Gaussian,
    Mixture,
    Pool,
    effective_size,
    fit_gaussian,
    log_normal,
    tempered,
)
from rbdo_mdao.reliability.sampling.clusters import fit_mixture

AXIS = np.array([[0.6], [0.8], [0.0]])
STRETCHED = Gaussian(np.array([1.0, -2.0, 0.5]), np.array([1.0, 2.0, 0.5]), AXIS, np.array([3.0]))
ROOT = np.diag(STRETCHED.scales) @ (np.eye(3) + 2 * AXIS @ AXIS.T)


def test_the_density_is_scipys():
    u = np.random.default_rng(0).standard_normal((5, 3))
    expected = stats.multivariate_normal(STRETCHED.mean, ROOT @ ROOT.T).logpdf(u)
    assert Mixture([STRETCHED]).log_density(u) == pytest.approx(expected + 1.5 * np.log(2 * np.pi))


def test_points_follow_the_density_that_weighs_them():
    mixture = Mixture([STRETCHED, Gaussian.round(np.zeros(3), 1.2)], [3, 1])
    u = mixture.place(stats.qmc.Sobol(3, rng=0).random(2**14))
    weights = np.exp(log_normal(u) - mixture.log_density(u))
    assert u.mean(axis=0) == pytest.approx(0.75 * STRETCHED.mean, abs=0.01)
    assert weights.mean() == pytest.approx(1, rel=0.01)
    assert np.mean(weights * (u[:, 0] > 1)) == pytest.approx(stats.norm.sf(1), rel=0.02)


def test_a_pool_of_unlike_densities_integrates_without_bias():
    pool, rng = Pool(1), np.random.default_rng(0)
    for centre, count in ((0.0, 2000), (3.0, 8000)):
        density = Mixture([Gaussian.round(np.array([centre]))], [1.0])
        u = density.place(rng.random((count, 1)))
        pool.add(density, count, u[u[:, 0] > 3])
    assert pool.integral == pytest.approx(stats.norm.sf(3), rel=0.06)


def test_a_fit_in_many_variables_keeps_the_shift_and_drops_the_noise():
    u = np.random.default_rng(0).standard_normal((200, 100)) + 3 * np.eye(100)[0]
    mean = fit_gaussian(u, np.ones(200)).mean
    assert mean[0] == pytest.approx(3, abs=0.2)
    assert np.linalg.norm(mean[1:]) < np.linalg.norm(u.mean(axis=0)[1:]) / 2


def test_a_mixture_separates_two_clouds():
    rng = np.random.default_rng(0)
    u = 0.3 * rng.standard_normal((400, 2)) + np.repeat([[3, 0], [-3, 0]], 200, axis=0)
    left, middle, right = fit_mixture(u, np.zeros(400), (), rng).log_density(
        np.array([[-3.0, 0], [0, 0], [3, 0]])
    )
    assert min(left, right) > middle + np.log(10)


def test_tempering_restores_the_effective_size():
    log_weights = 10 * np.random.default_rng(0).standard_normal(200)
    assert effective_size(np.exp(log_weights)) < 5
    assert 30 <= effective_size(tempered(log_weights, 30)) < 60
