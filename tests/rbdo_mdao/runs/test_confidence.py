"""Targets that are to hold although the inputs were fitted to few measurements.

The expected values are the exact tolerance limits of SciPy's noncentral t and chi-squared
distributions, or simulated coverage under known laws.
"""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb
from tests.support import review_problems as review
from tests.support.review_problems import magnet, tolerance_factor

pytestmark = pytest.mark.filterwarnings("ignore:.* fits the measurements poorly")

READINGS = np.random.default_rng(0).normal(1.26, 0.02, 10)
FIT = rb.fit_distribution(READINGS)
LIMIT = FIT.mean - tolerance_factor(10, 1e-3, 0.9) * FIT.std


def exact_bound(least, confidence, count=10):
    """Of the probability that Br is below `least`."""
    factor = (FIT.mean - least) / FIT.std
    return ndtr(-brentq(lambda z: tolerance_factor(count, ndtr(-z), confidence) - factor, 0.01, 15))


@pytest.mark.parametrize("family", ["normal", "lognormal"])
@pytest.mark.parametrize("case", [(5, 1e-3, 0.95), (10, 1e-4, 0.9), (1000, 1e-2, 0.99)])
def test_one_input_gets_its_exact_tolerance_limit(family, case):
    assert review.over_tolerance_limit(family, *case) == approx(1, abs=0.005)


def test_a_budget_gets_it_by_kriging():
    assert review.over_tolerance_limit("normal", 10, 1e-3, 0.9, budget=60) == approx(1, abs=0.003)


def test_without_confidence_the_design_stays_and_the_verdict_gives_the_range():
    fitted = magnet(FIT.distribution).optimize()
    exact = magnet(rb.Normal(mean=FIT.mean, std=FIT.std)).optimize()
    assert (fitted.x, fitted.calls, fitted.meets_targets) == (exact.x, exact.calls, True)
    ends = [exact_bound(6 / fitted.x["A"], end) for end in (0.025, 0.975)]
    assert fitted.constraints["force"].verified.sample_range == approx(ends, rel=0.05)
    assert "10 measurements of Br" in fitted.verdict and "crosses its target" in fitted.verdict
    assert "too few" in fitted.warnings[0]
    assert exact.constraints["force"].verified.sample_range is None
    assert "measurements" not in exact.verdict and not exact.warnings


def test_a_range_that_stays_below_the_target_draws_no_remark():
    found = magnet(FIT.distribution).assess({"A": 5.5})
    assert 0 < found["force"].sample_range[1] < 1e-3
    assert "measurements" not in found.verdict and not found.warnings


@pytest.mark.parametrize("method", ["auto", "kriging", "importance"])
@pytest.mark.parametrize(("ratio", "meets"), [(0.997, False), (1.003, True)])
def test_an_assessment_is_judged_by_its_bound(method, ratio, meets):
    area = ratio * 6 / LIMIT
    found = magnet(FIT.distribution, 0.9).assess({"A": area}, method)
    assert found["force"].pf < 1e-4
    assert found["force"].assurance.bound == approx(exact_bound(6 / area, 0.9), rel=0.05)
    assert found.meets_targets is meets
    assert ("are not met" in found.verdict) != meets


def test_twice_the_measurements_gain_what_their_tolerance_limit_does():
    result = magnet(FIT.distribution, 0.9).optimize()
    area = 6 / (FIT.mean - tolerance_factor(20, 1e-3, 0.9) * FIT.std)
    assert result.gains["Br"] == approx(6 / LIMIT - area, rel=0.03)
    assert "Twice as many measurements of Br would improve area" in result.verdict
    assert "assumes the fitted families" in result.verdict
    assert result.deterministic_objective == approx(6 / FIT.mean)
    assert result.constraints["force"].target == 1e-3


def test_scatter_is_unsure_only_of_its_spread():
    study = rb.Study.from_function(lambda t: {"mass": t, "wall": t}, vectorized=True)
    study.add_design_var("t", 1, 3, scatter=FIT.scatter)
    study.add_objective("mass")
    study.add_constraint("wall", lower=1.5, pf=1e-3, confidence=0.9)
    std = FIT.std * np.sqrt(9 / stats.chi2.ppf(0.1, 9))
    assert study.optimize().x["t"] - 1.5 == approx(-ndtri(1e-3) * std, rel=0.01)


def test_elements_that_share_a_fit_share_its_error():
    """Their mean has a quarter of the variance, and all of the error of the fitted mean."""
    study = rb.Study.from_function(lambda h, b: {"height": h, "room": h - b.mean()})
    study.add_design_var("h", 1, 2)
    study.add_random_param("b", FIT.distribution, indices=range(4))
    study.set_val("b", np.ones(4))
    study.add_objective("height")
    study.add_constraint("room", lower=0, pf=1e-3, confidence=0.9)
    factor = tolerance_factor(10, ndtr(ndtri(1e-3) / 2), 0.9)
    result = study.optimize()
    assert result.x["h"] - FIT.mean == approx(factor * FIT.std, rel=0.01)
    assert "rests on 10 measurements of b, and" in result.verdict


def test_a_system_has_a_confidence_and_other_targets_keep_theirs():
    def model(A, B, Br):
        return {"area": A + B, "first": A * Br, "second": A * Br - 1, "other": B * Br}

    study = rb.Study.from_function(model, vectorized=True)
    for name in "AB":
        study.add_design_var(name, 1, 20)
    study.add_random_param("Br", FIT.distribution)
    study.add_objective("area")
    study.add_failure_mode("first", lower=6)
    study.add_failure_mode("second", lower=4)
    study.add_system("fails", ["first", "second"], pf=1e-3, confidence=0.9)
    study.add_constraint("other", lower=6, pf=1e-3)
    result = study.optimize()
    assert result.converged and result.meets_targets
    plain = FIT.mean + ndtri(1e-3) * FIT.std
    assert dict(result.x) == approx({"A": 6 / LIMIT, "B": 6 / plain}, rel=0.001)
    assert result.constraints["other"].verified.assurance is None


def test_a_uniform_fit_is_designed_beyond_its_ends():
    """The lower end is the least value less the range times (1 - c)**(-1 / (n - 1)) - 1."""
    result = magnet(rb.fit_distribution(READINGS, family="uniform").distribution, 0.9).optimize()
    beyond = np.ptp(READINGS) * (0.1 ** (-1 / 9) - 1)
    assert READINGS.min() - 6 / result.x["A"] == approx(beyond, rel=0.03)
    assert result.meets_targets and "wider than its fit" in result.warnings[0]


def test_a_fit_that_is_cut_at_sigmas_is_designed_beyond_its_cut():
    result = magnet(FIT.distribution.truncated(sigmas=3), 0.9).optimize()
    quantile = stats.truncnorm(-3, 3).ppf(1e-3)
    factor = tolerance_factor(10, ndtr(quantile), 0.9)
    assert result.converged and result.meets_targets
    assert FIT.mean - 6 / result.x["A"] == approx(factor * FIT.std, rel=0.01)


@pytest.mark.parametrize(
    "other",
    [rb.fit_distribution(READINGS + 1e-6).distribution, rb.Normal(mean=1.26, std=0.019)],
    ids=["as unsure", "likelier under the fits, but exact"],
)
def test_a_further_mode_never_makes_a_design_cheaper(other):
    def model(A, Br, other):
        return {"area": A, "first": A * Br, "second": A * other}

    study = rb.Study.from_function(model, vectorized=True)
    study.add_design_var("A", 1, 20)
    study.add_random_param("Br", FIT.distribution)
    study.add_random_param("other", other)
    study.add_objective("area")
    for name in ("first", "second"):
        study.add_failure_mode(name, lower=6)
    study.add_system("fails", pf=1e-3, confidence=0.9)
    result = study.optimize()
    assert result.converged and result.meets_targets
    assert 6 / LIMIT <= result.x["A"] < 1.003 * 6 / LIMIT
    assert result.constraints["fails"].verified.assurance.bound <= 1e-3


def test_a_fitted_input_that_leads_to_undefined_points_leaves_a_doubt():
    def model(Br, load):
        return {"reserve": np.where(Br > 1.2, 3.3 - load, np.nan)}

    study = rb.Study.from_function(model, vectorized=True)
    study.add_random_param("Br", FIT.distribution)
    study.add_random_param("load", rb.Normal(mean=0, std=1))
    study.add_constraint("reserve", lower=0, pf=1e-3, confidence=0.9)
    found = study.assess()
    assert found["reserve"].pf < 1e-3 < exact_bound(1.2, 0.9)
    assert found.meets_targets is None and "undefined" in found["reserve"].doubt


def test_a_design_that_ignores_the_confidence_misses():
    result = magnet(FIT.distribution, 0.9).optimize("deterministic")
    assert result.meets_targets is False


def test_it_is_stored_and_another_sample_is_another_study():
    result = magnet(FIT.distribution, 0.9).optimize(out="run")
    assert rb.load("run") == result
    with pytest.raises(rb.StudyError, match="different study"):
        magnet(FIT.distribution, 0.95).optimize(resume="run")
    # A run that took the same numbers as exact goes on with the fit.
    magnet(rb.Normal(mean=FIT.mean, std=FIT.std)).optimize(out="exact")
    assert magnet(FIT.distribution).optimize(resume="exact").converged


@pytest.mark.parametrize("confidence", [0, 1, 90, -0.1, np.nan, "high"])
def test_a_confidence_is_a_fraction(confidence):
    study = magnet(FIT.distribution)
    for declare in (
        lambda: study.set_target("force", pf=0.01, confidence=confidence),
        lambda: study.add_constraint("area", upper=9, pf=0.01, confidence=confidence),
        lambda: study.add_system("any", pf=0.01, confidence=confidence),
    ):
        with pytest.raises(rb.StudyError, match="confidence of"):
            declare()


def test_a_confidence_needs_a_target_and_a_fitted_input():
    study = rb.Study.from_function(lambda Br: pytest.fail("The model ran."), outputs=["g"])
    study.add_random_param("Br", rb.Normal(mean=1, std=0.1))
    with pytest.raises(rb.StudyError, match="no target"):
        study.add_constraint("g", lower=0, confidence=0.9)
    study.add_constraint("g", lower=0, pf=0.01, confidence=0.9)
    with pytest.raises(rb.StudyError, match="no input was fitted"):
        study.assess()


def test_a_later_target_replaces_the_confidence():
    study = magnet(FIT.distribution, 0.9)
    study.set_target("force", pf=1e-3)
    assert study.assess({"A": 5}, "ria")["force"].assurance is None


@pytest.mark.parametrize("family", review.LAWS)
def test_the_bound_of_a_quantile_covers_it_as_often_as_it_says(family):
    """The sample's own limit, without any model: 300 samples give 90% to about 3.5 points."""
    rng = np.random.default_rng(0)
    law = review.LAWS[family]
    holds = []
    for _ in range(300):
        values = law.rvs(8, random_state=rng)
        sample = rb.fit_distribution(values, family=family).distribution._fitted.sample
        y = sample.draws[0] @ [1, sample.family.reduced(np.array(3.0))]
        sign = sample.family.log_sign
        x = np.exp(sign * y) if sign else y
        holds.append(sample.near(sample.normal_scores(x), ndtri(0.9)) @ x >= law.ppf(ndtr(3)))
    assert 0.86 <= np.mean(holds) <= 0.94


@pytest.mark.slow
def test_three_inputs_together_keep_their_confidence():
    rng = np.random.default_rng(0)
    holds = [review.three_inputs_hold(["normal"] * 3, rng, 8 + at % 43) for at in range(100)]
    assert 0.84 <= np.mean(holds) <= 0.96
