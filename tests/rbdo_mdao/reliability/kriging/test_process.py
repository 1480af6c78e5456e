"""The process against the textbook formulas, with gradients' covariances by differences."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from rbdo_mdao.reliability.kriging.regression.prior import (
    NOISE,
    ROUGH,
    SLOPE_NOISE,
    SMOOTH,
    prior_for,
)
from rbdo_mdao.reliability.kriging.regression.process import GaussianProcess, TrainingPoints

pytestmark = pytest.mark.filterwarnings("error")
SIZE, PRIOR = 3, prior_for(3)


def example(sloped):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(9, SIZE))
    logs = PRIOR.mean + rng.normal(size=len(PRIOR.mean))
    logs[[NOISE, SLOPE_NOISE]] = -3
    return TrainingPoints(points, points[:sloped]), rng.normal(size=9 + sloped * SIZE), logs


def covariance(a, b, logs):
    """Rasmussen and Williams's equations 4.9 and 4.17, and a trend with normal coefficients."""
    squared = ((a[:, None] - b) ** 2) @ np.exp(logs[PRIOR.rates])
    matern = (1 + np.sqrt(5 * squared) + 5 * squared / 3) * np.exp(-np.sqrt(5 * squared))
    trend = PRIOR.terms(a) * PRIOR.term_variances(logs) @ PRIOR.terms(b).T
    return np.exp(logs[ROUGH]) * matern + np.exp(logs[SMOOTH] - squared) + trend


@pytest.mark.parametrize("sloped", [0, 4])
def test_it_is_the_conditional_normal_distribution(sloped):
    known, observed, logs = example(sloped)
    # Each observation is a linear combination of values: itself, or a central difference.
    step = 1e-3
    moves = np.kron(np.eye(SIZE), [[step], [-step]])
    nodes = np.vstack([known.points, (known.sloped[:, None] + moves).reshape(-1, SIZE)])
    mix = np.zeros((len(observed), len(nodes)))
    mix[:9, :9], mix[9:, 9:] = np.eye(9), np.kron(np.eye(sloped * SIZE), [1, -1]) / (2 * step)
    noise = np.exp(-3) * np.r_[np.ones(9), np.tile(np.exp(logs[PRIOR.rates]), sloped)]
    joint = mix @ covariance(nodes, nodes, logs) @ mix.T + np.diag(noise)
    z = np.random.default_rng(1).normal(size=(5, SIZE))
    across = covariance(z, nodes, logs) @ mix.T
    mean = across @ np.linalg.solve(joint, observed)
    left = covariance(z, z, logs) - across @ np.linalg.solve(joint, across.T)

    process = GaussianProcess(known, observed, logs)
    assert process.mean(z) == pytest.approx(mean, abs=1e-3)
    assert np.array(process.predict(z)) == pytest.approx(
        np.array([mean, left.diagonal()]), abs=1e-3
    )
    assert process.covariance(z) == pytest.approx(left, abs=1e-4)
    constant = len(observed) / 2 * np.log(2 * np.pi)
    density = multivariate_normal(cov=joint).logpdf(observed)
    assert process.misfit + constant == pytest.approx(-density, rel=1e-4)


@pytest.mark.parametrize("sloped", [0, 4])
def test_its_derivatives_match_differences(sloped):
    known, observed, logs = example(sloped)
    process, step = GaussianProcess(known, observed, logs), 1e-5
    changes = [
        GaussianProcess(known, observed, logs + move).misfit
        - GaussianProcess(known, observed, logs - move).misfit
        for move in step * np.eye(len(logs))
    ]
    assert process.misfit_gradient() == pytest.approx(np.array(changes) / (2 * step), abs=1e-5)
    z, moves = np.array([[0.3, -0.2, 0.9]]), step * np.eye(SIZE)
    slopes = (process.mean(z + moves) - process.mean(z - moves)) / (2 * step)
    assert process.gradient(z)[0] == pytest.approx(slopes, abs=1e-6)
