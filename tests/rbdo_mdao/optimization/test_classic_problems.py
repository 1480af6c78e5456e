"""Expected optima: an independent double-loop PMA. Probabilities: plain NumPy sampling."""

import numpy as np
import pytest
from scipy.special import ndtr

import rbdo_mdao as rb
from rbdo_mdao.optimization import strategies
from tests.support.rbdo_problems import (
    PROBLEMS,
    Formulas,
    function_of,
    sampled_probabilities,
    study_of,
)


def assert_first_order_optimum(result, name):
    assert result.converged
    assert result.objective == pytest.approx(PROBLEMS[name].least, rel=1e-4)
    np.testing.assert_allclose(list(result.x.values()), PROBLEMS[name].optimum, rtol=1e-3)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    ("method", "strategy"),
    [("ria", None), ("pma", None), ("pma", "sora"), ("pma", "single-loop"), ("ria", "sora")],
)
def test_each_strategy_reaches_the_optimum(name, method, strategy):
    result = study_of(name, derivatives=False).optimize(method, strategy=strategy, verify=False)
    assert_first_order_optimum(result, name)
    assert result.warnings == ()


@pytest.mark.parametrize(("name", "most"), [("short-column", 40), ("cantilever", 80)])
def test_sora_takes_fewer_points_than_dakota(name, most):
    Formulas.runs = 0
    result = study_of(name).optimize("pma", strategy="sora", verify=False)
    assert_first_order_optimum(result, name)
    assert result.calls.values == Formulas.runs <= most


def test_sora_without_derivatives_stays_cheap():
    result = study_of("youn-choi", derivatives=False).optimize("pma", strategy="sora", verify=False)
    assert result.calls.values <= 200
    assert result.calls.gradients == 0


@pytest.mark.parametrize("strategy", ["sora", "single-loop"])
def test_cycles_that_do_not_settle_fall_back_on_the_double_loop(strategy, monkeypatch):
    monkeypatch.setattr(strategies, "_MOST_CYCLES", 1)
    result = study_of("youn-choi-highly-nonlinear").optimize("pma", strategy=strategy, verify=False)
    assert_first_order_optimum(result, "youn-choi-highly-nonlinear")
    assert "double loop finished" in result.warnings[0]


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (n != "youn-choi")) for n in PROBLEMS],
)
def test_auto_truly_meets_the_target_with_no_needless_margin(name):
    result = study_of(name, derivatives=False).optimize()
    ratios = sampled_probabilities(name, result.x, 3_000_000) / ndtr(-PROBLEMS[name].beta)
    assert 0.85 < ratios.max() < 1.05
    assert result.converged
    assert result.meets_targets


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ria", "pma", "auto"])
@pytest.mark.parametrize("digits", [4, 5, 6])
def test_a_model_that_prints_few_digits_still_converges(method, digits):
    exact = function_of(PROBLEMS["youn-choi"])

    def printed(x1, x2):
        outputs = exact(x1=x1, x2=x2)
        return {name: float(f"{y + 1:.{digits}g}") - 1 for name, y in outputs.items()}

    study = rb.Study.from_function(printed)
    for name in ("x1", "x2"):
        study.add_design_var(name, 0, 10, start=5, scatter=rb.Normal(std=0.3))
    study.add_objective("f")
    for name in ("g0", "g1", "g2"):
        study.add_constraint(name, lower=0, beta=3)
    result = study.optimize(method, verify=False)
    assert result.converged
    assert result.objective == pytest.approx(PROBLEMS["youn-choi"].least, rel=4e-3)
    assert ("noisy" in " ".join(result.warnings)) == (digits == 4)


def test_verification_shows_where_first_order_misses():
    result = study_of("side-impact", derivatives=False).optimize("pma", strategy="sora")
    missed = result.constraints["g7"]
    assert missed.estimate.beta == pytest.approx(1.28155, abs=1e-3)
    assert missed.verified.beta == pytest.approx(0.802, abs=0.03)  # independent Monte Carlo
    assert (missed.met, result.meets_targets) == (False, False)
    # The scatter of x11 acts through its square, which no design point shows.
    assert "x11" in [tolerance.name for tolerance in missed.tolerances[:2]]


@pytest.mark.parametrize(
    ("method", "strategy", "error"),
    [
        ("sorm", None, 0.06),
        ("drm", None, 0.06),
        ("drm", "sora", 0.06),
        ("mcs", None, 0.25),
        ("ss-mcs", None, 0.25),
        ("ss-mcs", "single-loop", 0.25),
        ("importance", None, 0.12),
        ("line", "double-loop", 0.12),
        (rb.Subset(accuracy=0.1), None, 0.3),
    ],
    ids=str,
)
@pytest.mark.slow
def test_each_further_method_designs_for_about_its_target(method, strategy, error):
    study = study_of("youn-choi", derivatives=False)
    result = study.optimize(method, strategy=strategy, verify=False)
    ratios = sampled_probabilities("youn-choi", result.x, 2_000_000)[:2] / ndtr(-3)
    assert result.converged
    np.testing.assert_allclose(ratios, 1, atol=error)
