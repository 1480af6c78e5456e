import numpy as np
import pytest

from rbdo_mdao.reliability.sampling.thinning import KernelRidge, Thinning


def fit(x, y):
    return KernelRidge(x, y, lambda held_out: np.abs(held_out - y).mean())


@pytest.mark.parametrize(
    ("dimension", "function"),
    [
        (3, lambda x: x[:, 0] * x[:, 1] - x[:, 2]),
        (1, lambda x: np.sin(2 * x[:, 0])),
        (100, lambda x: (x**2).sum(axis=1) + 0.3 * (x**3).sum(axis=1)),
    ],
)
def test_guesses_fresh_points_from_few(dimension, function):
    known, fresh = np.random.default_rng(0).standard_normal((2, 80, dimension))
    errors = fit(known, function(known))(fresh) - function(fresh)
    assert np.median(np.abs(errors)) < 0.15 * function(fresh).std()


def test_held_out_guesses_do_not_flatter_a_fit_to_noise():
    x, y = np.random.default_rng(0).standard_normal((2, 200, 1))
    assert np.std(fit(x, y[:, 0]).held_out - y[:, 0]) > 0.95 * y.std()


def test_thinning_pays_only_if_the_guesses_are_good():
    scores = np.random.default_rng(0).exponential(size=1000)
    good, blind = (Thinning.best(scores, guess, scores + 1) for guess in (scores, 0 * scores))
    assert good.variance < 0.1 < blind.variance
    assert good.rate < blind.rate


def test_each_draw_runs_with_the_chance_that_is_reported():
    priorities = np.tile([1.0, 4.0, 100.0], 20_000)
    rows, chances = Thinning(0.1, 0.5, 0.0).select(priorities, np.random.default_rng(0))
    assert np.bincount(rows % 3, weights=1 / chances) == pytest.approx([20_000] * 3, rel=0.06)
