"""Stock sizes, against the best of all combinations of a problem with a closed form."""

from itertools import product

import numpy as np
import pytest

import rbdo_mdao as rb
from rbdo_mdao.runs import branching

SIZES = [1.0, 1.6, 2.5, 4.0, 6.3]


def pair(need, price=1.7, **scatter):
    """It is safe if n * size is at least `need` + 1.5."""
    study = rb.Study.from_function(
        lambda n, size, load: {"cost": n + price * size, "g": n * size - load}, vectorized=True
    )
    study.add_design_var("n", 0.5, 6.5, integer=True)
    study.add_design_var("size", choices=SIZES[::-1], **scatter)
    study.add_random_param("load", rb.Normal(mean=need, std=0.5))
    study.add_constraint("g", lower=0, beta=3)
    study.add_objective("cost")
    return study


def least(need, price=1.7, std=0.0):
    every = product(range(1, 7), SIZES)
    return min(n + price * s for n, s in every if n * s - need >= 3 * np.hypot(0.5, n * std))


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.slow
def test_the_best_combination_is_found(seed):
    need, price = np.random.default_rng(seed).uniform([2, 0.5], [20, 3])
    std = 0.05 * (seed % 2)
    study = pair(need, price, scatter=rb.Normal(std=std) if std else None)
    result = study.optimize("pma", verify=False)
    assert result.converged
    assert result.objective == pytest.approx(least(need, price, std))
    assert result.x["size"] in SIZES
    assert dict(result.bounds) == {"n": (1, 6), "size": (1, 6.3)}


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 200])
def test_the_default_method_finds_it_and_saves_it(budget, tmp_path):
    result = pair(9).optimize(budget=budget, out=tmp_path / "run")
    assert result.converged
    assert result.meets_targets
    assert result.objective == pytest.approx(least(9))
    assert rb.load(tmp_path / "run").x == result.x


def test_a_size_combines_with_a_tolerance():
    """Size x allows a std of (x - 1) / 3, so it costs x + 0.81 / (x - 1): least at 1.9."""
    study = rb.Study.from_function(lambda x: {"f": x, "g": x - 1}, vectorized=True)
    study.add_design_var("x", choices=[1.5, 2.4, 3], scatter=rb.Normal(std=0.1))
    study.add_tolerance("x", 0.01, 1, cost=lambda std: 0.27 / std)
    study.add_objective("f")
    study.add_constraint("g", lower=0, beta=3)
    result = study.optimize("pma", verify=False)
    assert result.converged
    assert (result.x["x"], result.std["x"]) == pytest.approx((2.4, 1.4 / 3), rel=1e-3)


@pytest.mark.slow
def test_a_target_that_no_size_meets_is_out_of_reach():
    result = pair(37).optimize("pma", verify=False)
    assert result.out_of_reach
    assert dict(result.x) == {"n": 6, "size": 6.3}


@pytest.mark.parametrize(("method", "budget"), [("pma", 1), ("pma", 60), ("auto", 16)])
def test_a_run_that_is_cut_short_still_gives_stock_sizes(method, budget):
    result = pair(9).optimize(method, budget=budget)
    assert not result.converged
    assert result.more_points
    assert (result.calls + result.verification_calls).values <= budget
    assert result.x["size"] in SIZES
    assert result.x["n"] % 1 == 0


def test_too_many_branches_are_no_convergence(monkeypatch):
    monkeypatch.setattr(branching, "MOST_SEARCHES", 2)
    result = pair(9).optimize("pma", verify=False)
    assert not (result.converged or result.out_of_reach)
    assert any("better sizes may exist" in warning for warning in result.warnings)


def looked_up(count_too, in_between=False):
    """As `pair(9)`, but with a table that has no entry between the sizes."""
    table = {size: size for size in SIZES}

    def model(n, size, load):
        assert not (count_too and n % 1)
        return {"cost": n + 1.7 * size, "g": n * table[float(size)] - load}

    study = rb.Study.from_function(model)
    study.add_design_var("n", 4, 6, integer=True, in_between=not count_too)
    study.add_design_var("size", 1.5, 4.1, choices=SIZES, start=2, in_between=in_between)
    study.add_random_param("load", rb.Normal(mean=9, std=0.5))
    study.add_constraint("g", lower=0, beta=3)
    study.add_objective("cost")
    return study


@pytest.mark.parametrize(
    ("count_too", "budget"),
    [
        (True, 200),
        pytest.param(False, 200, marks=pytest.mark.slow),
        pytest.param(True, None, marks=pytest.mark.slow),
        pytest.param(False, None, marks=pytest.mark.slow),
    ],
)
def test_a_model_that_cannot_run_between_its_sizes_never_does(count_too, budget):
    result = looked_up(count_too).optimize(budget=budget)
    assert result.converged
    assert result.meets_targets
    assert result.objective == pytest.approx(least(9))


@pytest.mark.slow
def test_held_sizes_serve_in_a_sweep_and_on_reused_runs(tmp_path):
    """A size of 2.5 needs n = 4 up to an index of 2, and 5 beyond it."""
    swept = looked_up(True).sweep([0.07, 0.00135], budget=600)
    assert [result.x["n"] for result in swept.results] == [4, 5]
    looked_up(True).optimize(budget=200, out=tmp_path / "first")
    again = looked_up(True).optimize(budget=200, reuse=tmp_path / "first")
    assert again.converged
    assert again.objective == pytest.approx(least(9))


def test_a_failure_between_sizes_points_to_the_remedy():
    with pytest.raises(rb.ReliabilityError, match="in_between=False"):
        looked_up(False, in_between=True).optimize("pma")


def test_a_held_size_is_not_assessed_between_its_values():
    with pytest.raises(rb.StudyError, match=r"nearest allowed value is 2\.5"):
        looked_up(True).assess({"size": 2.4})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"choices": []}, "are empty"),
        ({"choices": ["M6", "M8"]}, "must be a number"),
        ({"choices": [1, np.nan]}, "NaN"),
        ({"choices": [[1, 2], [3, 4]]}, "flat list"),
        ({"choices": [1, 2], "lower": 3}, "no allowed value"),
        ({"choices": [1, 2], "start": 3}, "outside its bounds"),
        ({"choices": [1, 2], "integer": True}, "Give one"),
        ({"integer": True, "lower": 0}, "needs lower and upper"),
        ({"integer": True, "lower": 0.2, "upper": 0.8}, "no allowed value"),
        ({"in_between": False}, "no values to lie between"),
        ({"choices": [1, 2], "in_between": False, "scatter": rb.Normal(std=0.1)}, "deviation"),
        ({"choices": range(6), "in_between": False, "start": np.ones(3)}, "216 combinations"),
        ({"integer": "yes"}, "True or False"),
        ({"choices": [1, 2], "start": np.ones(9)}, "the limit is 8"),
    ],
)
def test_bad_sizes_are_refused_before_the_model_runs(options, cause):
    study = rb.Study.from_function(lambda x: pytest.fail("The model ran."))
    study.add_objective("f")

    def declare_and_run():
        study.add_design_var("x", **options)
        study.optimize()

    with pytest.raises(rb.StudyError, match=cause):
        declare_and_run()
