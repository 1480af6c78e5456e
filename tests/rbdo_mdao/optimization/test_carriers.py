"""Parallel systems, in which each member that could carry the target alone is a local optimum."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb

STDS = {"a": 0.1, "b": 1.0, "c": 0.3}


def members(price, fails_if, uppers=(20, 20, 20), starts=(None, None, None)):
    def model(a, b, c):
        return {"f": price * a + b + c, "A": a - 5, "B": b - 5, "C": c - 5}

    study = rb.Study.from_function(model, vectorized=True)
    for (name, std), upper, start in zip(STDS.items(), uppers, starts, strict=True):
        study.add_design_var(name, 1, upper, start=start, scatter=rb.Normal(std=std))
        study.add_failure_mode(name.upper(), lower=0)
    study.add_objective("f")
    study.add_system("fall", fails_if=fails_if, pf=1e-3)
    return study


def carrying(name, pf=1e-3):
    return 5 - STDS[name] * ndtri(pf)


@pytest.mark.slow
@pytest.mark.parametrize("price", [1.2, 1.5, 3])
@pytest.mark.parametrize("cut", ["AB", "ABC"])
def test_the_cheapest_member_carries(price, cut):
    extra = {"A": price * (carrying("a") - 1), "B": carrying("b") - 1, "C": carrying("c") - 1}
    result = members(price, [list(cut)]).optimize(verify=False)
    assert result.converged
    assert result.objective == pytest.approx(price + 2 + min(map(extra.get, cut)), rel=3e-3)


@pytest.mark.slow
def test_a_member_that_shares_a_load_with_the_other():
    study = rb.Study.from_function(
        lambda a, b, load: {"f": 1.5 * a + b, "A": a - load, "B": b - load}, vectorized=True
    )
    study.add_random_param("load", rb.Normal(mean=5, std=0.5))
    for name in "ab":
        study.add_design_var(name, 1, 20, scatter=rb.Normal(std=STDS[name]))
        study.add_failure_mode(name.upper(), lower=0)
    study.add_objective("f")
    study.add_system("fall", fails_if=[["A", "B"]], pf=1e-3)
    result = study.optimize()
    assert result.converged and result.meets_targets
    assert result.objective == pytest.approx(1.5 + 5 - np.hypot(1, 0.5) * ndtri(1e-3), rel=3e-3)


@pytest.mark.slow
def test_a_parallel_pair_in_series_with_another_member():
    def cost(c):  # with b just strong enough, and a at its bound
        return 2 + c + carrying("b", 1 - (1 - 1e-3) / ndtr((c - 5) / STDS["c"]))

    result = members(2, ["C", ["A", "B"]], starts=(9, 2, 9)).optimize(verify=False)
    assert result.converged
    assert result.objective == pytest.approx(minimize_scalar(cost, bounds=(5.93, 7)).fun, rel=3e-3)


@pytest.mark.parametrize("method", ["deterministic", pytest.param("auto", marks=pytest.mark.slow)])
def test_a_member_that_cannot_carry_leaves_it_to_the_other(method):
    study = members(1, [["A", "B"]], uppers=(4.9, 20, 20), starts=(4.8, 1, 1))
    result = study.optimize(method, verify=False)
    assert result.converged
    assert result.objective == pytest.approx(2 + (carrying("b") if method == "auto" else 5), 3e-3)


def test_the_deterministic_design_chooses_too():
    result = members(3, [["A", "B"]], starts=(9, 2, 2)).optimize("deterministic", verify=False)
    assert list(result.x.values()) == pytest.approx([1, 5, 1], abs=1e-3)
