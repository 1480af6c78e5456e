"""Robust objectives, against closed forms for normal inputs."""

import numpy as np
import pytest
from scipy.special import ndtri

import rbdo_mdao as rb
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.live_model import LiveModel
from rbdo_mdao.evaluation.objective import Objective
from rbdo_mdao.problem.statistics import Chaos


@pytest.mark.parametrize("dimension", [2, 3, 8, 12])
def test_the_moments_and_shares_of_a_polynomial_are_exact(dimension):
    chaos, joint = Chaos(dimension), dimension <= 8
    a, b = chaos.nodes.T[[0, -1]]
    outputs = 5 + a**4 + 3 * b + 2 * a * b * joint
    assert chaos.mean(outputs)[0] == pytest.approx(8)
    assert chaos.std(outputs)[0] ** 2 == pytest.approx(96 + 9 + 4 * joint)
    shares = np.array([96 + 2 * joint, 9 + 2 * joint]) / (105 + 4 * joint)
    assert chaos.shares(outputs)[[0, -1]] == pytest.approx(shares)


def blend(statistic, maximize=False):
    """Normal, with a mean of 10 and a variance of w**2 + 4 (1 - w)**2, least at w = 0.8."""
    study = rb.Study.from_function(lambda w, a, b: {"f": w * a + (1 - w) * b}, vectorized=True)
    study.add_design_var("w", 0, 1, start=0.3)
    study.add_random_param("a", rb.Normal(mean=10, std=1))
    study.add_random_param("b", rb.Normal(mean=10, std=2))
    study.add_objective("f", statistic=statistic, maximize=maximize)
    return study


@pytest.mark.parametrize(
    ("statistic", "maximize", "mean", "deviations", "budget"),
    [
        (rb.Std(), False, 0, 1, None),
        (rb.Mean(plus_std=3), False, 10, 3, None),
        (rb.Mean(plus_std=3), True, 10, -3, None),
        (rb.Quantile(0.95), False, 10, ndtri(0.95), None),
        (rb.Quantile(0.01), True, 10, ndtri(0.01), None),
        (rb.Std(), False, 0, 1, 120),
    ],
)
def test_a_blend_reaches_its_closed_optimum(statistic, maximize, mean, deviations, budget):
    result = blend(statistic, maximize).optimize(budget=budget)
    assert result.converged
    assert result.x["w"] == pytest.approx(0.8, abs=0.02)
    assert result.objective == pytest.approx(mean + deviations * 0.8**0.5, rel=2e-3)
    assert result.statistic.verified == pytest.approx(result.objective)
    assert dict(result.statistic.shares) == pytest.approx({"a": 0.8, "b": 0.2}, abs=0.04)
    assert (result.calls + result.verification_calls).values <= (budget or np.inf)


def with_tolerance(statistic):
    study = rb.Study.from_function(lambda x: {"f": x**2, "g": x - 1}, vectorized=True)
    study.add_design_var("x", 0, 5, start=3, scatter=rb.Normal(std=0.3))
    study.add_tolerance("x", 0.05, 1, cost=lambda std: 2 / std)
    study.add_constraint("g", lower=0, beta=2)
    study.add_objective("f", statistic=statistic)
    return study


@pytest.mark.slow
def test_a_statistic_combines_with_a_tolerance_and_is_saved(tmp_path):
    """(1 + 2 s)**2 + s**2 + 2 / s is least where 5 s**3 + 2 s**2 = 1."""
    result = with_tolerance(rb.Mean()).optimize("pma", out=tmp_path / "run")
    assert result.std["x"] == pytest.approx(np.roots([5, 2, 0, -1]).real.max(), rel=5e-3)
    assert result.objective == pytest.approx(result.statistic.value + 2 / result.std["x"])
    assert rb.load(tmp_path / "run").statistic == result.statistic
    assert "mean of f" in (tmp_path / "run" / "report.html").read_text("utf-8")


@pytest.mark.parametrize("statistic", [rb.Mean(plus_std=2), rb.Std(), rb.Quantile(0.9)], ids=repr)
def test_rates_agree_with_differences(statistic):
    model, design = with_tolerance(statistic)._model, np.array([2.0, 0.4])
    live = LiveModel(model, Evaluator(model.backend), design, True)
    ahead, behind = (
        np.array([Objective(live.at(design + s)).real(np.nan)[0] for s in way * np.eye(2)])
        for way in (1e-5, -1e-5)
    )
    objective = Objective(live.at(design))
    rates = objective.real_rates(objective.real(np.nan)[1])
    assert rates == pytest.approx((ahead - behind) / 2e-5, rel=1e-4)


@pytest.mark.parametrize("height", [5.0, np.nan])
def test_what_the_polynomial_misses_is_found_by_the_check(height):
    def bumped(x, e):
        return {"f": x**2 + e + np.where(abs(e - 0.7) < 0.3, height, 0)}

    study = rb.Study.from_function(bumped, vectorized=True)
    study.add_design_var("x", -1, 1, start=0.5)
    study.add_random_param("e", rb.Normal(mean=0, std=1))
    study.add_objective("f", statistic=rb.Mean())
    result = study.optimize()
    assert not result.converged
    assert "may not be the best" in result.warnings[-1]
    if height > 0:
        low, high = result.statistic.interval
        assert low < 5 * 0.1859 < high  # The chance that e lies between 0.4 and 1.


def certain():
    study = rb.Study.from_function(lambda x: pytest.fail("The model ran."))
    study.add_design_var("x", 0, 1)
    study.add_objective("f", statistic=rb.Mean())
    return study


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: rb.Quantile(95), "between 0 and 1"),
        (lambda: rb.Quantile(0), "between 0 and 1"),
        (lambda: rb.Quantile(1e-6), "rarer event"),
        (lambda: rb.Quantile("high"), "must be a number"),
        (lambda: rb.Mean(plus_std=-1), "not be negative"),
        (lambda: blend("mean"), "statistic must be"),
        (lambda: blend(rb.Std(), maximize=True), "only be minimized"),
        (lambda: blend(rb.Std()).optimize(budget=20), "at least 50"),
        (lambda: certain().optimize(), "no input is random"),
    ],
)
def test_bad_statistics_are_refused(call, cause):
    with pytest.raises(rb.StudyError, match=cause):
        call()
