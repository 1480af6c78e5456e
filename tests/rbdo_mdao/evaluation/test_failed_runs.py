"""Runs that fail by chance, everywhere, or only where it cannot matter."""

import itertools
import re

import numpy as np
import openmdao.api as om
import pytest
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb

# The least area that holds a load of (1000, 100) below 250 with pf = 1e-3.
AREA = (1000 - 100 * ndtri(1e-3)) / 250


class Bar:
    """`fails` is told the number of each run and its load."""

    def __init__(self, fails=lambda run, load: False, error=om.AnalysisError):
        self.runs, self._fails, self._error = 0, fails, error

    def model(self, area, load):
        self.runs += 1
        if self._fails(self.runs, load):
            raise self._error(f"licence server busy at run {self.runs}")
        return {"mass": area, "stress": load / area}

    def study(self):
        study = rb.Study.from_function(self.model)
        study.add_design_var("area", 1, 20, start=8)
        study.add_random_param("load", rb.Normal(mean=1000, std=100))
        study.add_objective("mass")
        study.add_constraint("stress", upper=250, pf=1e-3)
        return study


def points(result):
    return (result.calls + result.verification_calls).values


@pytest.mark.parametrize(
    "call",
    [{}, {"budget": 30}, {"budget": 5}, {"method": "mcs"}, {"method": "subset"}],
    ids=str,
)
def test_a_model_that_never_answers_stops_an_assessment_with_its_message(call):
    bar = Bar(lambda run, load: True)
    with pytest.raises(rb.ReliabilityError, match="licence server busy"):
        bar.study().assess(**call)
    assert bar.runs <= 16


@pytest.mark.parametrize("call", [{}, {"budget": 40}, {"optimizer": "pso"}], ids=str)
def test_and_an_optimization_too(call):
    bar = Bar(lambda run, load: True)
    with pytest.raises(rb.ReliabilityError, match="licence server busy"):
        bar.study().optimize(**call)
    assert bar.runs <= 100


@pytest.mark.slow
@pytest.mark.parametrize("call", [{}, {"budget": 40}, {"method": "mcs"}], ids=str)
def test_a_warning_of_undefined_points_quotes_the_commonest_message_even_when_resumed(call):
    def model(load):
        if load > 1150:
            raise om.AnalysisError("buckled" if load > 1500 else f"mesh failed at {load:.1f} N")
        return {"stress": load / 8}

    study = rb.Study.from_function(model)
    study.add_random_param("load", rb.Normal(mean=1000, std=100))
    study.add_constraint("stress", upper=250, pf=1e-3)
    found = study.assess(out="run", **call)
    about = [text for text in found.warnings if "undefined" in text]
    assert about
    assert all("mesh failed at" in text for text in about)
    (found.folder / "result.json").unlink()
    assert study.assess(resume="run", **call).warnings == found.warnings


@pytest.mark.parametrize("error", [om.AnalysisError, RuntimeError])
@pytest.mark.parametrize("call", [{"method": "pma"}, {"budget": 80}], ids=str)
def test_retries_give_the_design_of_a_model_that_never_fails_and_count_as_points(call, error):
    bar = Bar(lambda run, load: run % 9 in (1, 2), error)
    result = bar.study().optimize(retries=2, verify="budget" in call, **call)
    assert result.x["area"] == pytest.approx(AREA, rel=2e-3)
    assert result.converged
    assert not result.warnings
    assert points(result) == bar.runs


@pytest.mark.slow
def test_retries_end_and_stay_within_the_budget():
    bar = Bar(lambda run, load: load > 1250)
    result = bar.study().optimize(retries=3, budget=40)
    assert bar.runs == points(result) <= 40
    with pytest.raises(rb.ReliabilityError, match="RuntimeError: licence server busy at run 3"):
        Bar(lambda run, load: True, RuntimeError).study().optimize(retries=2)
    with pytest.raises(rb.StudyError, match="retries"):
        bar.study().optimize(retries=-1)


def test_retries_mend_the_rows_of_a_batch():
    calls = itertools.count()

    def model(load):
        return {"stress": np.where((np.arange(len(load)) == 3) & (next(calls) < 3), np.nan, load)}

    study = rb.Study.from_function(model, vectorized=True)
    study.add_random_param("load", rb.Normal(mean=1000, std=100))
    study.add_constraint("stress", upper=2000)
    method = rb.MCS(samples=100)
    assert study.assess(method=method, retries=1)["stress"].pf == 0


@pytest.mark.slow
@pytest.mark.parametrize("failing", [{1}, {4}, {12}, {20}, {9, 10}, {5, 15, 25}], ids=str)
def test_an_isolated_failure_is_not_learned_as_physics(failing):
    result = Bar(lambda run, load: run in failing).study().optimize(budget=60)
    assert result.converged
    assert result.meets_targets
    assert result.x["area"] == pytest.approx(AREA, rel=3e-3)


def guarded(deviations):
    """The margin is normal (100, 39.05), and the model refuses a load so far below its mean."""

    def tie(load, strength):
        if load <= 1000 - 150 * deviations:
            raise ValueError("the load is out of range")
        return {"margin": strength - load / 5}

    study = rb.Study.from_function(tie)
    study.add_random_param("load", rb.Normal(mean=1000, std=150))
    study.add_random_param("strength", rb.Normal(mean=300, std=25))
    study.add_constraint("margin", lower=0, pf=0.01)
    return study


@pytest.mark.parametrize(("deviations", "is_met"), [(6.67, False), (4.8, True)])
def test_a_guard_that_cannot_matter_is_not_reached_or_is_passed_over(deviations, is_met):
    found = guarded(deviations).assess()
    assert found["margin"].pf == pytest.approx(ndtr(-100 / np.hypot(30, 25)), rel=0.05)
    assert found.meets_targets
    assert any("out of range" in w and "too far out" in w for w in found.warnings) == is_met


def test_a_guard_that_can_matter_still_stops_the_run():
    with pytest.raises(rb.ReliabilityError, match="ValueError: the load is out of range"):
        guarded(3).assess()


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.01, 0.1, 0.7])
def test_the_stated_noise_follows_the_real_one(noise):
    rng = np.random.default_rng(1)
    study = rb.Study.from_function(lambda R, L: {"g": R - L + noise * rng.standard_normal()})
    study.add_random_param("R", rb.Normal(mean=10, std=1))
    study.add_random_param("L", rb.Normal(mean=5.5, std=1))
    study.add_constraint("g", lower=0, pf=1e-3)
    stated = re.search(r"noisy, by about (\S+) of", " ".join(study.assess().warnings))[1]
    assert 1 / 2.5 < float(stated) / (noise / np.sqrt(2)) < 2.5
