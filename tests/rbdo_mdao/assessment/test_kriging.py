"""`assess(method="kriging")`. Values are closed forms, or from the problems' modules."""

from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from scipy.special import ndtr
from scipy.stats import expon, norm, truncnorm

import rbdo_mdao as rb
from rbdo_mdao.assessment.kriging import measure_on
from rbdo_mdao.assessment.model_surrogate import ModelSurrogate
from rbdo_mdao.assessment.verification import meets
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.live_model import LiveModel
from rbdo_mdao.reliability.kriging.surrogate import MOST_INPUTS
from tests.support.kriging_problems import SMOOTH, conditional_pf, study_of
from tests.support.reliability_problems import PUBLIC, SHAPES, standard

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PROBLEMS = PUBLIC | SHAPES | SMOOTH


def assess(study, budget=150, seed=0, method="kriging", **options):
    found = study.assess(method=method, budget=budget, seed=seed, **options)
    assert found.calls.values <= budget
    return found


def assert_right(estimate, pf):
    assert estimate.pf == pytest.approx(pf, rel=0.06)
    assert estimate.interval[1] - estimate.interval[0] < 0.13 * pf
    assert not estimate.doubt


def normals(function, names="xy", **options):
    study = rb.Study.from_function(function, vectorized=True, **options)
    for name in names:
        study.add_random_param(name, rb.Normal(mean=0, std=1))
    return study


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("RP28", "RP53", "failing mean", "fin"),
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("noise", "undefined part")),
    ],
)
def test_kinds_of_problem(name):
    assert_right(assess(study_of(PROBLEMS[name]), 200)["g"], PROBLEMS[name].pf)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["RP111", "RP110", "hidden curved region", "slab", "staircase", "step"]
)
def test_what_fools_a_surrogate_is_right_or_doubtful(name):
    estimate = assess(study_of(PROBLEMS[name]), 120)["g"]
    assert estimate.doubt or estimate.pf == pytest.approx(PROBLEMS[name].pf, rel=0.1)
    assert bool(estimate.warnings) == bool(estimate.doubt)


@pytest.mark.parametrize("name", SMOOTH)
def test_the_stated_probabilities_of_the_smooth_problems(name):
    assert conditional_pf(name, 17, seed=2) == pytest.approx(SMOOTH[name].pf, rel=0.05)


def test_the_evidence_is_named_and_it_stops_when_it_is_sure():
    study = normals(lambda x, y: {"g": 3 - x - 0.1 * y**2})
    study.add_constraint("g", lower=0)
    found = assess(study, out="run")
    fresh, runs = len(found["g"].audit.real), found.calls.values
    assert found["g"].method == f"kriging, audited by {fresh} runs"
    assert 12 <= fresh < runs < 40
    assert f"a surrogate audited by {fresh} runs of the model, of {runs}" in found.verdict
    assert rb.load("run") == found
    assert "Audit of the surrogate" in Path("run/report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_models_gradients_save_runs():
    problem = SMOOTH["borehole"]
    plain, sloped = (assess(study_of(problem, derivatives)) for derivatives in (False, True))
    assert_right(sloped["g"], problem.pf)
    assert sloped.calls.gradients > 0
    assert sloped.calls.values < plain.calls.values - 15


def test_wrong_gradients_are_not_taken_as_data():
    study = normals(
        lambda x, y: {"g": 3 - 0.6 * x - 0.8 * y},
        gradient=lambda x, y: {"g": {"x": -0.6, "y": 0.0}},
    )
    study.add_constraint("g", lower=0)
    found = assess(study)
    assert_right(found["g"], ndtr(-3))
    assert found.calls.values < 45


def test_a_band_of_correlated_inputs():
    study = normals(lambda x, y: {"sum": x + y})
    study.correlate("x", "y", 0.5)
    study.add_constraint("sum", lower=-5, upper=5.5)
    assert_right(assess(study)["sum"], ndtr(-5 / 3**0.5) + ndtr(-5.5 / 3**0.5))


@pytest.mark.slow
def test_a_system_and_its_modes_share_their_runs():
    study = normals(lambda x, y, z: {"a": np.exp(x / 3), "b": y, "c": z**3 + z}, "xyz")
    study.add_failure_mode("a", upper=np.e)
    study.add_failure_mode("b", upper=1.5)
    study.add_failure_mode("c", upper=10)
    study.add_system("collapse", fails_if=["a", ["b", "c"]])
    found, alone, both = assess(study), ndtr(-3), ndtr(-1.5) * ndtr(-2)
    pf = alone + both - alone * both
    for name, right in {"a": alone, "b": ndtr(-1.5), "c": ndtr(-2), "collapse": pf}.items():
        assert_right(found[name], right)
    assert found["collapse"].shares["a"] == pytest.approx(alone / pf, abs=0.03)
    assert found.calls.values < 70


def test_any_failure_and_a_limit_that_is_never_reached():
    study = normals(lambda x, y: {"a": x, "b": y, "far": x + y})
    for name, upper in {"a": 1, "b": 1.5, "far": 40}.items():
        study.add_constraint(name, upper=upper)
    found = assess(study)
    assert found.any_failure.pf == pytest.approx(1 - ndtr(1) * ndtr(1.5), rel=0.03)
    assert (found["far"].pf, found["far"].doubt) == (0, "")
    assert found["far"].interval[1] < 1e-9


def stepped_bar():
    group, ones = om.Group(), np.ones(4)
    stress = om.ExecComp("stress = 100 / h**2", h=ones, stress=ones)
    group.add_subsystem("bar", stress, promotes=["*"])
    group.add_subsystem("ks", om.KSComp(width=4, upper=100.0))
    group.connect("stress", "ks.g")
    return group


@pytest.mark.slow
def test_it_sees_through_a_ks_function():
    """KS exceeds the largest stress by at most ln(4) / 50, and only where two are as large."""
    study = rb.Study(stepped_bar)
    study.add_design_var("h", 0.5, 2, start=1.06, scatter=rb.Normal(std=0.02))
    study.add_constraint("ks.KS", upper=0)
    found = assess(study)
    assert_right(found["ks.KS"], 1 - norm.cdf(3) ** 4)
    assert found.calls.values < 45


@pytest.mark.slow
def test_a_rounded_output_is_not_taken_for_noise_about_its_bound():
    study = normals(lambda x, y: {"g": np.round(0.6 * x + 0.8 * y, 1)})
    study.add_constraint("g", upper=3)
    assert_right(assess(study, 300)["g"], ndtr(-3.05))


def test_an_input_that_plays_no_part_has_no_effect():
    study = normals(lambda x, y, z: {"g": 3 - x - np.sin(y) / 2}, "xyz")
    study.add_constraint("g", lower=0)
    effects = {t.name: t.effect for t in assess(study)["g"].tolerances}
    assert effects["x"] > 5
    assert effects.get("z", 0) == 0


@pytest.mark.parametrize("budget", [1, 2, 7, 12, 25])
def test_too_few_runs_give_a_doubtful_answer_that_says_so(budget):
    estimate = assess(study_of(SMOOTH["resonance"]), budget)["g"]
    assert estimate.doubt
    assert any("more" in warning for warning in estimate.warnings)


def test_an_output_that_has_a_value_only_at_the_means_is_doubtful():
    study = normals(lambda x, y: {"g": np.where(abs(x) < 1e-9, 1.0, np.nan)})
    study.add_constraint("g", lower=0)
    estimate = assess(study, 40)["g"]
    assert estimate.doubt or estimate.pf > 0.9
    assert estimate.warnings


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_a_constant_is_met_on_runs_all_round(value):
    study = normals(lambda x, y: {"g": value + 0 * x})
    study.add_constraint("g", lower=0, pf=1e-3)
    found = assess(study, 40)
    assert found.meets_targets
    assert found["g"].pf == 0


@pytest.mark.slow
@pytest.mark.parametrize("angle", np.arange(0, 6.28, 0.7))
def test_a_pass_or_fail_output_is_not_taken_for_a_constant(angle):
    """It fails beyond a plane at 2.9 deviations, with twice its target."""
    study = normals(lambda x, y: {"g": 1.0 * (x * np.cos(angle) + y * np.sin(angle) < 2.88)})
    study.add_constraint("g", lower=0.5, pf=1e-3)
    assert not assess(study, 30).meets_targets


@pytest.mark.slow
def test_batches_give_the_same_result_on_any_workers():
    study, method = study_of(PUBLIC["RP53"]), rb.Kriging(batch=4)
    alone, shared = (assess(study, method=method, workers=count)["g"] for count in (1, 2))
    assert_right(alone, PUBLIC["RP53"].pf)
    assert (alone.pf, alone.interval, alone.calls) == (shared.pf, shared.interval, shared.calls)


def test_beyond_its_size_it_falls_back_and_says_so():
    problem = standard(MOST_INPUTS + 1, lambda x, *rest: 2 - x, ndtr(-2))
    found = study_of(problem).assess(method="kriging", seed=0)
    assert found["g"].pf == pytest.approx(problem.pf, rel=0.1)
    assert any(f"at most {MOST_INPUTS} inputs" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    "options", [{"batch": 0}, {"batch": 2.5}, {"batch": True}, {"accuracy": 5}, {"accuracy": "5%"}]
)
def test_bad_options_are_named(options):
    with pytest.raises(rb.StudyError, match=next(iter(options))):
        rb.Kriging(**options)


def test_a_limit_far_behind_another_is_only_bounded():
    study = normals(lambda x, y: {"near": x, "far": y + np.sin(3 * x)})
    study.add_constraint("near", upper=2.5, pf=0.01)
    study.add_constraint("far", upper=8, pf=0.01)
    found = assess(study)
    assert_right(found["near"], ndtr(-2.5))
    assert found["far"].interval[1] < 3e-4
    assert found.meets_targets
    assert found.calls.values < 60


@pytest.mark.slow
def test_every_family_of_distribution():
    """Each limit is a quantile of one input, from SciPy."""
    inputs = {
        "a": (rb.Weibull(mean=1, std=1), expon.isf(0.01)),
        "b": (rb.Uniform(lower=2, upper=4), 3.98),
        "c": (rb.Truncated(rb.Normal(mean=0, std=1), lower=-1), truncnorm(-1, 99).isf(0.01)),
    }
    study = rb.Study.from_function(lambda a, b, c: {"ya": a, "yb": b, "yc": c}, vectorized=True)
    for name, (distribution, upper) in inputs.items():
        study.add_random_param(name, distribution)
        study.add_constraint(f"y{name}", upper=upper)
    for estimate in assess(study).values():
        assert_right(estimate, 0.01)


def test_a_trained_surrogate_is_audited_on_fresh_runs_within_the_budget():
    study = normals(lambda x, y: {"g": 3 - x - np.sin(y) / 4})
    study.add_constraint("g", lower=0, pf=0.01)
    model, design = study._model, np.empty(0)
    at_design = LiveModel(model, Evaluator(model.backend, budget=30), design, False).at(design)
    trained = ModelSurrogate(at_design.live, model.limits, at_design.deviations, None)
    trained.add(at_design.inputs(2 * np.random.default_rng(0).normal(size=(20, 2))))
    (found,) = measure_on(
        trained, at_design, model.limits, rb.Kriging(), 0, trained.share(), verifying=True
    ).measured.values()
    assert meets(found.total, 0.01)
    assert (len(found.total.audit.real), found.total.audit.runs) == (10, 30)
    assert found.total.audit.predicted == pytest.approx(found.total.audit.real, abs=0.3)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_an_outputs_units_do_not_matter(unit):
    study = normals(lambda x, y: {"g": unit * (3 - x)})
    study.add_constraint("g", lower=0)
    assert_right(assess(study)["g"], ndtr(-3))


@pytest.mark.slow
def test_a_large_budget_goes_on_by_sampling_where_kriging_is_unsure():
    study = normals(lambda x, y: {"g": np.where(x > 3, 0.0, 1.0), "h": x + y})
    study.add_constraint("g", lower=0.5)
    study.add_constraint("h", upper=2)
    found = assess(study, 5000)
    assert found["h"].pf == pytest.approx(ndtr(-(2**0.5)), rel=0.1)
    assert found["h"].audit is None
    assert any("'auto' served instead" in warning for warning in found.warnings)
