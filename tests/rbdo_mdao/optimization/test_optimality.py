"""Designs that pass for feasible or optimal and are not: masked modes, ties, valleys, saddles."""

import numpy as np
import openmdao.api as om
import pytest
from scipy.optimize import brentq, linprog, minimize_scalar
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb


def seeds(quick, slow):
    return [*quick, *(pytest.param(seed, marks=pytest.mark.slow) for seed in slow)]


def study_of(f, lower, upper, start, g=None, h=None, maximize=False):
    """An objective of the array x, with g >= 0 and h = 0."""
    outputs = {name: each for name, each in {"f": f, "g": g, "h": h}.items() if each}
    study = rb.Study.from_function(
        lambda x: {name: each(x) for name, each in outputs.items()},
        outputs=dict.fromkeys(outputs, 1),
    )
    lower, upper, start = np.broadcast_arrays(lower, upper, np.asarray(start, dtype=float))
    study.add_design_var("x", lower, upper, start=start)
    study.add_objective("f", maximize=maximize)
    if g:
        study.add_constraint("g", lower=0)
    if h:
        study.add_constraint("h", equals=0)
    return study


def two_units(steep, upper, start, cov=None):
    def model(x, y):
        return {"f": x + y, "g": np.minimum(steep * (1 - 3 / x), 0.01 * (1 - 6 / y))}

    study = rb.Study.from_function(model, vectorized=True)
    for name in "xy":
        study.add_design_var(name, 0.1, upper, start=start, scatter=cov and rb.Normal(cov=cov))
    study.add_objective("f")
    study.add_constraint("g", lower=0, pf=cov and 1e-3)
    return study


@pytest.mark.parametrize(("steep", "start"), [(1e4, 10), (1e4, None), (1e4, 1), (250e6, 1)])
def test_a_steep_mode_does_not_mask_a_flat_one(steep, start):
    result = two_units(steep, 100, start).optimize()
    assert result.converged and result.meets_targets
    assert [result.x["x"], result.x["y"]] == pytest.approx([3, 6], rel=1e-3)


@pytest.mark.slow
def test_nor_does_it_put_a_target_out_of_reach():
    def cost(x):  # with y just large enough, since the two modes are independent
        return x + 6 / (1 - 0.03 * ndtri((1 - 1e-3) / ndtr((1 - 3 / x) / 0.03)))

    result = two_units(250e6, 20, 1, cov=0.03).optimize(verify=False)
    assert result.converged
    assert result.objective == pytest.approx(minimize_scalar(cost, bounds=(3.31, 4)).fun, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("steep", [1, 1e4, 250e6])
def test_a_flat_mode_that_cannot_hold_is_not_met(steep):
    result = two_units(steep, 5.9, 4).optimize()
    assert not (result.feasible or result.meets_targets or result.constraints["g"].met)
    assert "verification" not in result.verdict


@pytest.mark.parametrize("seed", seeds(range(4), range(4, 30)))
def test_bands_in_mixed_units_within_one_output(seed):
    rng = np.random.default_rng(seed)
    count = 2 + seed % 4
    inside, prices = rng.uniform(2, 8, count), rng.uniform(0.5, 2, count)
    normals, level = rng.normal(size=(count + 2, count)), rng.normal(size=count) * (seed % 2)
    units = np.tile(10 ** rng.uniform(-5, 5, count + 2), 2)
    normals = np.vstack([normals, -normals])
    limits = normals @ inside + rng.uniform(0.1, 1.5, len(normals))
    result = study_of(
        lambda x: prices @ x,
        0.1,
        100,
        rng.uniform(0.1, 10, count),
        g=lambda x: np.min(units * (limits - normals @ x)),
        h=(lambda x: level @ (x - inside)) if level.any() else None,
    ).optimize()
    least = linprog(prices, normals, limits, [level], [level @ inside], (0.1, 100)).fun
    assert result.converged and result.meets_targets
    assert result.objective == pytest.approx(least, rel=2e-3)
    assert (limits - normals @ result.x["x"]).min() > -1e-4


def test_two_limits_that_amount_to_an_equality_are_met():
    result = study_of(sum, 0.1, 20, [9, 9], g=lambda x: min(x[0] - np.pi, np.pi - x[0])).optimize()
    assert result.converged and result.meets_targets
    assert result.x["x"] == pytest.approx([np.pi, 0.1], rel=1e-3)


@pytest.mark.parametrize("complex_step", [False, True])
@pytest.mark.parametrize("bounds", [((0, 5), (-5, 5)), ((0, 2), (-2, 0)), ((-5, 5), (-5, 0))])
def test_a_start_on_a_ridge_that_leads_down(bounds, complex_step):
    study = rb.Study.from_function(lambda x, y: 1 + abs(x - 1) + 2 * abs(x + y))
    if complex_step:
        study = rb.Study(lambda: om.ExecComp("f = 1 + abs(x - 1) + 2 * abs(x + y)"))
    for name, own in zip("xy", bounds, strict=True):
        study.add_design_var(name, *own, start=0)
    study.add_objective("f")
    result = study.optimize()
    assert result.converged
    assert result.objective == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("norm", [np.sum, np.max], ids=["L1", "Chebyshev"])
@pytest.mark.parametrize("seed", seeds(range(2), range(2, 12)))
def test_a_polynomial_fit_reaches_the_optimum_of_its_linear_program(seed, norm):
    count, t = 2 + seed % 3, np.linspace(0, 1, 12)
    basis, data = np.vander(t, count), np.exp(t) + np.random.default_rng(seed).normal(0, 0.05, 12)
    errors = np.eye(12) if norm is np.sum else np.ones((12, 1))
    least = linprog(
        np.append(np.zeros(count), np.ones(errors.shape[1])),
        np.block([[basis, -errors], [-basis, -errors]]),
        np.append(data, -data),
        bounds=(None, None),
    ).fun
    result = study_of(lambda x: norm(abs(basis @ x - data)), -99, 99, np.zeros(count)).optimize()
    assert result.converged
    assert result.objective == pytest.approx(least, rel=2e-3)


@pytest.mark.parametrize(
    ("f", "lower", "start", "most"),
    [
        (lambda x: 1 + x[0] * x[1], -5, [0, 0], 3),
        (lambda x: 1 - x[0] * x[1], -5, [0, 0], 3),
        (lambda x: 1 + x[0] * x[1], 0, [0, 0], 3),
        (lambda x: 1 + x[0] * x[1] - x[2] ** 2, -5, [0, 0, 1], 3),
        (lambda x: 1 + x.prod(), -5, [0, 0, 0], 1 + (4 / 3) ** 1.5),
    ],
)
def test_a_saddle_in_a_ball_is_left(f, lower, start, most):
    result = study_of(f, lower, 5, start, g=lambda x: 4 - x @ x, maximize=True).optimize()
    assert result.converged
    assert result.objective == pytest.approx(most, rel=1e-3)


def test_a_saddle_of_a_constraint_is_not_out_of_reach():
    result = study_of(lambda x: x @ x, -5, 5, [0, 0], g=lambda x: x.prod() - 1).optimize()
    assert result.converged
    assert result.objective == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("constant", [-36, 1e3, 1e5])
def test_a_constant_term_does_not_move_the_optimum(constant):
    needs = np.arange(1, 9)
    study = study_of(lambda x: constant + x.sum(), 0.1, 30, [15] * 8, g=lambda x: min(x - needs))
    assert study.optimize().x["x"] == pytest.approx(needs, abs=5e-3)


def test_nor_does_it_cut_short_the_sharing_of_a_target():
    def model(a, b):
        return {"f": 1e4 + a + 20 * b, "g": np.minimum(a, b)}

    study = rb.Study.from_function(model, vectorized=True)
    for name in "ab":
        study.add_design_var(name, 0.1, 20, start=9, scatter=rb.Normal(std=1))
    study.add_objective("f")
    study.add_constraint("g", lower=0, pf=0.01)

    def cost(a):
        return a + 20 * brentq(lambda b: ndtr(a) * ndtr(b) - 0.99, 0, 9)

    least = minimize_scalar(cost, bounds=(2.4, 6)).fun
    assert study.optimize(verify=False).objective - 1e4 == pytest.approx(least, rel=6e-3)
