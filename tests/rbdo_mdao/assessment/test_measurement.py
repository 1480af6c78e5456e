"""`assess` and verification through a study. Expected values are closed forms."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import rbdo_mdao as rb

SEARCHES = ["ria", "pma", "sorm", "drm"]
TAYLOR = ["fs-mcs", "ss-mcs"]
SAMPLERS = ["mcs", "auto", "importance", "line", "subset"]
STANDARD = rb.Normal(mean=0, std=1)


def study_of(function, limits=None, **distributions):
    study = rb.Study.from_function(function, vectorized=True)
    for name, distribution in distributions.items():
        study.add_random_param(name, distribution)
    for name, bounds in (limits or {"g": {"lower": 0}}).items():
        study.add_constraint(name, **bounds)
    return study


@pytest.mark.parametrize("method", [*SEARCHES, *TAYLOR, *SAMPLERS])
class TestEveryMethod:
    def test_a_band_fails_on_either_side(self, method):
        study = study_of(lambda x: x, {"g": {"lower": -1.5, "upper": 2}}, x=STANDARD)
        assert study.assess(method=method)["g"].pf == pytest.approx(ndtr(-1.5) + ndtr(-2), rel=0.08)

    def test_failure_is_impossible(self, method):
        uniforms = {"r": rb.Uniform(lower=2, upper=3), "s": rb.Uniform(lower=0, upper=1)}
        estimate = study_of(lambda r, s: r - s, **uniforms).assess(method=method)["g"]
        assert (estimate.pf, estimate.design_points) == (0, ())

    def test_failure_is_certain(self, method):
        assert study_of(lambda x: x - 5000, x=STANDARD).assess(method=method)["g"].pf == 1

    def test_the_mean_fails(self, method):
        study = study_of(lambda x: x - 0.9, x=rb.Uniform(lower=0, upper=1))
        assert study.assess(method=method)["g"].pf == pytest.approx(0.9, abs=0.045)

    def test_bad_scaling_and_idle_variables_change_nothing(self, method):
        study = study_of(
            lambda a, b, idle: 1e-8 * (2 + 1e9 * a - (1e-9 * b + 1)),
            a=rb.Normal(mean=0, std=0.6e-9),
            b=rb.Normal(mean=-1e9, std=0.8e9),
            idle=rb.Gumbel(mean=3, std=1),
        )
        assert study.assess(method=method)["g"].pf == pytest.approx(ndtr(-2), rel=0.08)

    def test_a_limit_that_ignores_every_variable(self, method):
        limits = {"safe": {"lower": 0}, "broken": {"upper": 0}}
        study = study_of(lambda x: {"safe": 1 + 0 * x, "broken": 1 + 0 * x}, limits, x=STANDARD)
        assert [estimate.pf for estimate in study.assess(method=method).values()] == [0, 1]


@pytest.mark.parametrize("method", [*SEARCHES, "auto"])
def test_a_zero_gradient_at_the_mean(method):
    study = study_of(lambda a, b: 3 - a * b, a=STANDARD, b=STANDARD)
    estimate = study.assess(method=method)["g"]
    if method == "auto":
        assert estimate.pf == pytest.approx(9.82e-3, rel=0.1)
    else:
        assert abs(estimate.design_points[0]["a"]) == pytest.approx(np.sqrt(3), rel=1e-3)
        assert "opposite" in estimate.warnings[0]


@pytest.mark.parametrize("method", ["mcs", "auto"])
def test_undefined_points_count_once_and_never_as_safe(method):
    study = study_of(lambda x: np.sqrt(x + 1.5), {"g": {"lower": -1, "upper": 2}}, x=STANDARD)
    estimate = study.assess(method=method)["g"]
    assert estimate.pf == pytest.approx(ndtr(-1.5) + ndtr(-2.5), rel=0.08)
    assert estimate.undefined > 0


@pytest.mark.parametrize("method", ["mcs", "auto"])
@pytest.mark.parametrize(
    ("second", "union"),
    [
        (lambda a, b: 1.5 - b, 1 - ndtr(1.5) ** 2),
        (lambda a, b: 1.6 - a, ndtr(-1.5)),
        (lambda a, b: 1.5 + a, 2 * ndtr(-1.5)),
    ],
    ids=["independent", "nested", "disjoint"],
)
def test_the_chance_that_any_constraint_fails(method, second, union):
    limits = {"g": {"lower": 0}, "h": {"lower": 0}}
    study = study_of(lambda a, b: {"g": 1.5 - a, "h": second(a, b)}, limits, a=STANDARD, b=STANDARD)
    found = study.assess(method=method).any_failure
    assert found.pf == pytest.approx(union, rel=0.04)
    assert found.interval[0] <= union <= found.interval[1]


@pytest.mark.parametrize(("method", "error"), [("ria", 1e-3), ("auto", 0.05), ("mcs", 0.08)])
def test_tolerances_are_ranked_with_their_derivatives(method, error):
    stds = {"small": 0.6, "large": 0.8, "idle": 1.0}
    laws = {name: rb.Normal(mean=0, std=std) for name, std in stds.items()}
    study = study_of(lambda small, large, idle: 1.5 - small - large, **laws)
    ranked = study.assess(method=method)["g"].tolerances
    assert [tolerance.name for tolerance in ranked] == ["large", "small", "idle"]
    # pf = Phi(-1.5 / s) with s**2 the sum of the variances, here 1.
    expected = stats.norm.pdf(1.5) * 1.5 * np.array([0.8, 0.6, 0])
    np.testing.assert_allclose([t.derivative for t in ranked], expected, rtol=error, atol=1e-6)


@pytest.mark.parametrize("method", ["ria", "auto"])
def test_the_tolerance_of_a_bounded_variable(method):
    # pf = 1/2 - c / (2 sqrt(3) std), for c = 1.2 and std = 1.
    study = study_of(lambda x: 1.2 - x, x=rb.Uniform(lower=-np.sqrt(3), upper=np.sqrt(3)))
    (tolerance,) = study.assess(method=method)["g"].tolerances
    assert tolerance.derivative == pytest.approx(1.2 / (2 * np.sqrt(3)), rel=0.05)


def counted_study():
    points = []

    def model(x, y):
        points.append(np.size(x))
        return {"f": x + y, "g": x * y, "h": x + 0.1 * y**2}

    study = rb.Study.from_function(model, vectorized=True)
    for name in "xy":
        study.add_design_var(name, 0.5, 5, start=3, scatter=rb.Normal(std=0.2))
    study.add_objective("f")
    study.add_constraint("g", lower=2, upper=9, pf=0.01)
    study.add_constraint("h", lower=0.5, pf=0.01)
    return study, points


@pytest.mark.parametrize("cap", [1, 50, 449, 450, 700, 3000])
def test_a_number_caps_the_cost_of_verification(cap):
    study, points = counted_study()
    result = study.optimize("pma", verify=cap)
    assert 0 < result.verification_calls.values <= cap
    # The check of the first batches runs one or two of their points alone as well.
    assert 0 <= sum(points) - (result.calls + result.verification_calls).values <= 2 * (cap > 1)
    truth = study.assess(result.x, rb.MCS(samples=10**6))["g"].pf
    lower, upper = result.constraints["g"].verified.interval
    assert lower <= 1.02 * truth and 0.98 * truth <= upper


def test_without_verification_nothing_is_claimed():
    result = counted_study()[0].optimize("pma", verify=False)
    assert (result.meets_targets, result.constraints["g"].verified) == (None, None)
    assert result.verification_calls.values == 0
    assert result.constraints["g"].tolerances


def test_verification_draws_fresh_samples():
    limit = counted_study()[0].optimize().constraints["g"]
    assert limit.verified.pf != limit.estimate.pf
    assert limit.verified.pf == pytest.approx(limit.estimate.pf, rel=0.03)


@pytest.mark.parametrize("budget", [10, 150, 400])
def test_a_budget_holds_for_a_whole_band(budget):
    study = study_of(lambda a, b: a * b, {"g": {"lower": -4, "upper": 5}}, a=STANDARD, b=STANDARD)
    estimate = study.assess(method=rb.Auto(budget=budget))["g"]
    assert estimate.calls.values <= budget
    assert "budget" in " ".join(estimate.warnings)


def test_the_second_order_model_is_exact_for_a_quadratic():
    study = study_of(lambda a, b: 3 - a * b, a=STANDARD, b=STANDARD)
    full, diagonal = (study.assess(method=rb.SSMCS(hessian=h))["g"] for h in ("full", "diagonal"))
    assert full.pf == pytest.approx(9.82e-3, rel=0.01)
    assert (diagonal.pf, full.interval) == (0, None)
