"""Effects, warnings and verdicts that rest on evidence. Expected values are closed forms."""

from dataclasses import replace

import numpy as np
import openmdao.api as om
import pytest
from scipy.special import ndtr

import rbdo_mdao as rb
from rbdo_mdao import cli
from rbdo_mdao.assessment.expansions import estimates
from rbdo_mdao.assessment.measurement import Measured, meets, summed
from rbdo_mdao.assessment.verification import combined
from rbdo_mdao.problem.design_problem import Limit
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.runs import design, optimize

STANDARD = rb.Normal(mean=0, std=1)


def effects(estimate):
    return {tolerance.name: tolerance.effect for tolerance in estimate.tolerances}


def plate(mass=lambda t, mach, paint: t + 0.001 * (mach + paint), correlated=False):
    """Its stress depends on neither `mach` nor `paint`."""

    def model(t, load, mach, paint):
        return {"stress": load / t, "mass": mass(t, mach, paint)}

    study = rb.Study.from_function(model, vectorized=True)
    study.add_design_var("t", 0.1, 5, scatter=rb.Normal(cov=0.03))
    study.add_random_param("mach", rb.Normal(mean=0.84, std=0.01))
    study.add_random_param("load", rb.LogNormal(mean=1, cov=0.08))
    study.add_random_param("paint", rb.Normal(mean=1, std=0.1))
    if correlated:
        study.correlate("mach", "load", 0.6)
    study.add_objective("mass")
    study.add_constraint("stress", upper=1, pf=0.05)
    return study


def of_a_and_b(function):
    study = rb.Study.from_function(function, vectorized=True)
    for name in ("a", "b", "unused"):
        study.add_random_param(name, STANDARD)
    study.add_constraint("g", lower=0)
    return study


@pytest.mark.parametrize("correlated", [False, True])
class TestAnInputThatPlaysNoPartHasNoEffect:
    @pytest.mark.slow
    @pytest.mark.parametrize(
        "method",
        ["auto", "importance", rb.Subset(accuracy=0.2), rb.MCS(samples=5000), "ria", "ss-mcs"],
        ids=lambda method: getattr(method, "name", method),
    )
    def test_in_an_assessment(self, method, correlated):
        study = plate(correlated=correlated)
        for seed in range(2 if method == "ss-mcs" else 12):
            found = study.assess({"t": 1.2}, method, seed=seed)
            own = effects(found["stress"])
            assert (own["mach"], own["paint"], found.warnings) == (0, 0, ())
            assert own["load"] > 2

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("method", "verify"), [("pma", 140), ("pma", 300), ("pma", True), ("auto", False)]
    )
    def test_at_an_optimum(self, method, verify, correlated):
        study = plate(correlated=correlated)
        for seed in range(4):
            own = effects(study.optimize(method, verify=verify, seed=seed).constraints["stress"])
            assert (own["mach"], own["paint"]) == (0, 0)


@pytest.mark.parametrize("method", ["auto", "mcs"])
@pytest.mark.parametrize(
    ("function", "effect"),
    [
        # By quadrature over b of Phi(0.15 b**2 - 3), with b's deviation differenced.
        (lambda a, b, unused: 3 - a - 0.15 * b**2, 2.26),
        # The band's probability, and so most of pf, is inversely proportional to b's deviation.
        (lambda a, b, unused: 3.5 - a - 2.0 * (abs(b) < 0.2), -0.97),
        # Nearly all of pf is P(b > 2.5), whose effect is 2.5 phi(2.5) / Phi(-2.5).
        (lambda a, b, unused: 4.5 - a - 20.0 * (b > 2.5), 7.05),
    ],
    ids=["square", "band", "tail"],
)
def test_an_input_without_a_slope_keeps_its_effect_and_is_not_called_unused(
    function, effect, method
):
    # One sample gives an effect to about 18%.
    found, *others = (of_a_and_b(function).assess(method=method, seed=seed) for seed in range(3))
    sampled = [effects(one["g"])["b"] for one in (found, *others)]
    assert np.median(sampled) == pytest.approx(effect, rel=0.35)
    assert effects(found["g"])["unused"] == 0
    (warning,) = (text for text in found.warnings if "nothing" in text)
    assert "input 'unused' affects nothing" in warning


@pytest.mark.parametrize("verify", [False, 400, True])
def test_an_optimization_names_the_inputs_that_affect_nothing(verify):
    (warning, *_) = plate(lambda t, mach, paint: t).optimize("pma", verify=verify).warnings
    assert "inputs 'mach' and 'paint' affect nothing" in warning


def test_an_input_of_the_objective_alone_is_in_use():
    (warning,) = plate(lambda t, mach, paint: t + mach).optimize("pma").warnings
    assert "input 'paint' affects nothing" in warning


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pma", "importance"])
def test_the_checks_add_one_point_where_nothing_is_amiss(method, monkeypatch):
    checked = plate().optimize(method, verify=False).calls.values
    monkeypatch.setattr(optimize, "_with_frugal_checks", lambda optimum: optimum)
    assert checked - plate().optimize(method, verify=False).calls.values == 1


def spring(deflection):
    """The optimizer, and not a solver, finds the displacement u of a spring under a random load."""
    equations = ["residual = k*u - load", "link = v - 2*u", "cost = k + w", "thick = w"]
    study = rb.Study(lambda: om.ExecComp([*equations, f"deflection = {deflection}"]))
    study.add_design_var("k", 1, 100, start=20)
    study.add_design_var("u", 0, 5, start=0.5)
    study.add_design_var("v", 0, 10, start=1)
    study.add_design_var("w", 0, 10, start=5, scatter=rb.Normal(std=0.01))
    study.add_random_param("load", rb.Normal(mean=10, std=1))
    study.add_objective("cost")
    study.add_constraint("residual", equals=0)
    study.add_constraint("link", equals=0)
    study.add_constraint("deflection", upper=1, pf=1e-3)
    study.add_constraint("thick", lower=1, pf=1e-3)
    return study


@pytest.mark.slow
@pytest.mark.parametrize(
    ("deflection", "seen"),
    [("u", "none"), ("v / 2", "none"), ("u + 0.001*load", "only a part")],
    ids=["blind", "through another equality", "partly"],
)
def test_a_limit_on_a_state_that_an_equality_holds_is_not_met(deflection, seen):
    study = spring(deflection)
    result, assessment = study.optimize(), study.assess()
    assert (result.constraints["deflection"].met, result.constraints["thick"].met) == (None, True)
    for record in (result, assessment):
        assert record.meets_targets is None
        assert f"deflection is in doubt: it sees {seen} of the scatter" in record.verdict
        assert "too close" not in str(record) and "budget would" not in record.verdict
        (warning,) = (text for text in record.warnings if "equality" in text)
        assert "equality 'residual'" in warning and "BalanceComp" in warning


def test_a_system_shares_the_doubt_of_its_member():
    study = spring("u")
    study.add_system("yield", pf=0.01)
    assert "member deflection sees none" in study.assess()["yield"].doubt


@pytest.mark.parametrize(("rule", "warned"), [("a - 2*b", True), ("c - 2*b", False)])
def test_a_rule_for_the_nominal_design_leaves_the_targets_met(rule, warned):
    study = rb.Study(lambda: om.ExecComp(["f = a + b + c", f"rule = {rule}", "g = a"]))
    study.add_design_var("a", 0, 10, start=1, scatter=rb.Normal(std=0.5))
    study.add_design_var("b", 0, 10, start=1)
    study.add_design_var("c", 0, 10, start=1)
    study.add_objective("f", maximize=True)
    study.add_constraint("rule", equals=0)
    study.add_constraint("g", upper=5, beta=2)
    result = study.optimize()
    assert result.meets_targets
    assert ["equality 'rule'" in text for text in result.warnings] == [True] * warned


LIMIT = Limit("g", "g", None, 0, 0.0, 1.0, 0.01)


def look(pf, error, **changes):
    return Measured(LIMIT, Probability(pf, "auto", (pf - error, pf + error), **changes))


def test_a_doubt_about_the_far_side_of_a_band_is_kept():
    far = look(1e-9, 1e-10, doubtful=True, warnings=("odd.",)).total
    total = summed(LIMIT, {"lower": look(0.005, 1e-4).total, "upper": far}).total
    assert (meets(total, 0.01), total.warnings) == (None, ("odd.",))


@pytest.mark.parametrize(
    ("first", "second", "pf", "met"),
    [
        (look(0.0098, 4e-4), look(0.0096, 1e-4), 0.0096, True),
        (look(0.0098, 4e-4, doubtful=True), look(0.0096, 1e-4), 0.0096, None),
        (look(0.0098, 4e-4), look(0.0096, 9e-4, doubtful=True), 0.0098, None),
        (look(0.009, 4e-4), look(0.02, 2e-3), 0.02, False),
        (look(0.0095, 4e-4), look(0.005, 1e-4), 0.0095, None),
    ],
)
def test_two_looks_keep_their_doubts_and_their_contradictions(first, second, pf, met):
    total = combined(first, second).total
    assert (total.pf, meets(total, 0.01)) == (pf, met)
    assert bool(total.warnings) == (abs(first.total.pf - second.total.pf) > 1e-3)


def test_a_doubtful_estimate_is_never_met(monkeypatch):
    sampler = rb.Auto.estimate

    def doubting(*arguments, **keywords):
        return replace(sampler(*arguments, **keywords), doubtful=True, warnings=("odd.",))

    monkeypatch.setattr(rb.Auto, "estimate", doubting)
    monkeypatch.setattr(estimates, "obstacle", lambda at_design: "this test wants the sampler")
    for record in (plate().assess({"t": 2}), plate().optimize()):
        assert record.meets_targets is None
        assert "stress is in doubt" in record.verdict and "too close" not in str(record)
        assert record.warnings == ("stress: odd.",)
        assert "Read the 1 warning" in record.verdict


@pytest.mark.parametrize(("gap", "warned"), [(0.1, True), (3.0, False)])
def test_a_first_order_design_is_warned_of_a_second_mode(gap, warned):
    study = rb.Study.from_function(
        lambda x, a, b: {"f": x, "g": np.minimum(x - a, x + gap - b)}, vectorized=True
    )
    study.add_design_var("x", 0, 10, start=5)
    study.add_random_param("a", STANDARD)
    study.add_random_param("b", STANDARD)
    study.add_objective("f")
    study.add_constraint("g", lower=0, beta=3)
    result = study.optimize("pma")
    truth = 1 - ndtr(result.x["x"]) * ndtr(result.x["x"] + gap)
    assert result.constraints["g"].verified.pf == pytest.approx(truth, rel=0.08)
    assert any("Several failure modes are near for 'g'" in w for w in result.warnings) == warned
    assert not any("nothing" in warning for warning in result.warnings)


def test_a_crash_at_a_point_that_only_a_check_asked_for_costs_no_result():
    def model(a, b):
        if b < -2:
            raise ValueError("out of the table")
        return 3 - a

    study = rb.Study.from_function(model)
    study.add_random_param("a", STANDARD)
    study.add_random_param("b", STANDARD)
    study.add_constraint("g", lower=0)
    found = study.assess(method="ria")
    assert (found["g"].beta, found.warnings) == (pytest.approx(3), ())


@pytest.mark.slow
@pytest.mark.parametrize("converged", [True, False])
def test_only_a_search_that_converged_finds_a_target_out_of_reach(converged, monkeypatch, capsys):
    search = design.find_optimum

    def ending(*arguments):
        optimum = search(*arguments)
        return replace(optimum, solution=replace(optimum.solution, converged=converged))

    monkeypatch.setattr(design, "find_optimum", ending)
    study = rb.Study.from_function(lambda x: {"f": x, "g": x}, vectorized=True)
    study.add_design_var("x", 0, 1, scatter=rb.Normal(std=1))
    study.add_objective("f")
    study.add_constraint("g", lower=0, beta=3)
    monkeypatch.setattr(cli.catalog, "load_study", lambda name: study)
    assert cli.main(["run", "study", "--out", "run"]) == (0 if converged else 1)
    result = rb.load("run")
    assert (result.feasible, result.out_of_reach) == (False, converged)
    assert (result.constraints["g"].tolerances[0].needed_std is not None) == converged
    assert ("tighten the" in result.verdict) == converged
    assert ("search failed" in " ".join(capsys.readouterr().out.split())) != converged
