"""Surrogates of functions that are known in closed form."""

import numpy as np
import pytest
from scipy.special import logsumexp

from rbdo_mdao.reliability.kriging.surrogate import MOST_RUNS, Bound, Surrogate

pytestmark = pytest.mark.filterwarnings("error")
SAFE = Bound(0, 1.0, 0.0)


def trained(function, x, sloped=False, bounds=(SAFE,)):
    surrogate, gradients = Surrogate(x.std(axis=0) / 3, 1, bounds), None
    if sloped:
        steps = 1e-30j * np.eye(x.shape[1])
        gradients = np.stack([function(x + step).imag / 1e-30 for step in steps], axis=1)[:, None]
    surrogate.add(x, function(x)[:, None], gradients)
    return surrogate


def errors(surrogate, function, x):
    return np.abs(surrogate.mean(x, [0])[:, 0] - function(x))


def normal(count, size, seed=0):
    return np.random.default_rng(seed).normal(size=(count, size))


def beam(x):
    load, width, depth, strength = x.T
    return 1 - 600 * load * (1 / depth + 0.5 / width) / (width * depth * strength)


def beams(count, seed=0):
    """Designs from all over wide bounds, on which the output spans three decades."""
    return np.random.default_rng(seed).uniform([700, 1, 1, 3e4], [1300, 10, 10, 5e4], (count, 4))


def test_a_few_runs_of_a_plane_give_that_plane_and_some_doubt():
    def plane(x):
        return 3 + x @ [1, -2, 0.5, 0, 1]

    surrogate, x = trained(plane, 2 * normal(7, 5)), normal(200, 5, seed=1)
    assert np.median(errors(surrogate, plane, x)) < 0.1 * plane(x).std()
    assert np.all(errors(surrogate, plane, x) < 3 * surrogate.std(x, 0))


def test_idle_inputs_are_found_with_fewer_runs_than_a_quadratic_has_terms():
    def sparse(x):
        return x[:, 0] * x[:, 1] + np.sin(x[:, 2])

    surrogate = trained(sparse, normal(35, 11))
    assert np.median(errors(surrogate, sparse, normal(200, 11, seed=1))) < 0.01


def test_warps_straighten_a_power_law_and_the_deviations_stay_honest():
    surrogate, x = trained(beam, beams(30)), beams(500, seed=1)
    assert np.median(errors(surrogate, beam, x) / (1 - beam(x))) < 0.005
    assert np.mean(errors(surrogate, beam, x) < 3 * surrogate.std(x, 0)) > 0.9
    moves = 1e-4 * np.diag(x[0])
    change = surrogate.mean(x[0] + moves, [0]) - surrogate.mean(x[0] - moves, [0])
    slopes = change[:, 0] / (2 * moves.diagonal())
    assert surrogate.gradient(x[:1], [0])[0, 0] == pytest.approx(slopes, rel=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_output_of_many_decades_keeps_the_digits_of_its_small_values(sign):
    def life(x):
        return sign * np.exp(12 * x[:, 0] + x[:, 1])

    surrogate = trained(life, normal(20, 2), bounds=[Bound(0, 1.0, sign * 1e-9)])
    x = normal(50, 2, seed=1).clip(-1.5, 1.5)
    assert surrogate.mean(x, [0])[:, 0] == pytest.approx(life(x), rel=0.02, abs=0)


@pytest.mark.parametrize("bound", [-1e20, 1e20])
def test_a_remote_bound_costs_no_digits(bound):
    surrogate, x = trained(beam, beams(30), bounds=[Bound(0, 1.0, bound)]), beams(50, seed=1)
    assert np.all(errors(surrogate, beam, x) < 10 * surrogate.std(x, 0))


def test_gradients_are_worth_many_runs():
    x = beams(500, seed=1)
    plain, sloped = (errors(trained(beam, beams(8), on), beam, x) for on in (False, True))
    assert np.median(sloped) < np.median(plain) / 20


def test_noise_is_smoothed_and_counted_in_the_deviation():
    rng, x = np.random.default_rng(2), normal(200, 2, seed=1)
    surrogate = trained(lambda x: x[:, 0] + 0.1 * rng.normal(size=len(x)), normal(100, 2))
    assert np.median(errors(surrogate, lambda x: x[:, 0], x)) < 0.03
    assert np.median(surrogate.std(x, 0)) == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize(
    "is_bad",
    [lambda x: x[:, 0] > 1, lambda x: np.hypot(*x.T) > 1.6, lambda x: np.sin(2 * x[:, 0]) > 0.6],
    ids=["plane", "circle", "stripes"],
)
def test_it_is_undefined_where_the_model_is(is_bad):
    surrogate = trained(lambda x: np.where(is_bad(x), np.nan, x[:, 1]), normal(120, 2))
    x = normal(500, 2, seed=1)
    assert np.mean(np.isnan(surrogate.mean(x, [0])[:, 0]) == is_bad(x)) > 0.88
    assert surrogate.emulator(0).mean(x) == pytest.approx(x[:, 1], abs=1e-4)


@pytest.mark.parametrize("sharpness", [4.0, -4.0])
def test_a_ks_function_of_planes_is_exact(sharpness):
    def outputs(x):
        return np.column_stack([logsumexp(sharpness * x, axis=1) / sharpness, x])

    surrogate = Surrogate(np.ones(3), 4, [SAFE], {0: ([1, 2, 3], sharpness)})
    surrogate.add(normal(14, 3), outputs(normal(14, 3)))
    x = normal(50, 3, seed=1)
    assert surrogate.mean(x, [0]) == pytest.approx(outputs(x)[:, :1], abs=1e-4)
    shares = np.exp(sharpness * (x - outputs(x)[:, :1]))
    assert surrogate.gradient(x, [0])[:, 0] == pytest.approx(shares, abs=1e-3)


def test_a_rounded_output_fails_half_a_step_beyond_its_bound():
    surrogate = trained(lambda x: np.round(x[:, 0] + 0.3 * x[:, 1], 1), 0.5 * normal(120, 2))
    level = surrogate.emulator(0).warp.inverse(surrogate.surface(SAFE).level)
    assert level == pytest.approx(-0.05, abs=0.005)


@pytest.mark.slow
def test_repeated_and_surplus_runs_are_left_out():
    x = normal(MOST_RUNS + 200, 2)
    surrogate = trained(lambda x: x[:, 0], np.vstack([x, x[:10]]))
    assert len(surrogate) == len(x)
    assert len(surrogate.emulator(0).process.weights) == MOST_RUNS
    assert errors(surrogate, lambda x: x[:, 0], x).max() < 1e-6
