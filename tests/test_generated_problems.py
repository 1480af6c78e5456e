"""The generated problems' references against plain sampling and other searches, and their judge."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import ndtri

import rbdo_mdao as rb
from tests.support.generated_problems import (
    COUNT,
    FORMS,
    METHODS,
    Verdict,
    judge,
    problem,
    recipe,
    solve,
    to_digits,
)

RECIPES = [recipe(number) for number in range(COUNT)]
REACHABLE = [kind for kind in RECIPES if not kind.out_of_reach]


def first_of_each(kinds, key):
    """The number of the first problem for each value of `key`."""
    return sorted({key(kind): kind.number for kind in reversed(kinds)}.values())


def laws(kind):
    return kind.scatter, kind.fixed_std, kind.strength, kind.additive


def values_at(law, mean, u):
    """Written again, from the moments of each family."""
    std = law.spread * (mean if law.relative else 1)
    if not law.lognormal:
        return mean + std * u
    widening = 1 + (std / mean) ** 2
    return mean / np.sqrt(widening) * np.exp(np.sqrt(np.log(widening)) * u)


def dimension(case):
    return len(case.lower) + 1 + len(case.members.demand)


def inputs_at(case, x, u):
    members, count = case.members, len(x)
    inputs = {"x": np.broadcast_to(x, u[..., :count].shape)}
    if members.scatter:
        inputs["x"] = values_at(members.scatter, x, u[..., :count])
    if members.load:
        inputs["load"] = values_at(members.load, 1.0, u[..., count])
    if members.strength:
        inputs["strength"] = values_at(members.strength, 1.0, u[..., count + 1 :])
    return inputs


def fails(case, **inputs):
    g = case.model(**inputs)["g"]
    return (g < case.bound.get("lower", -np.inf)) | (g > case.bound.get("upper", np.inf))


SAMPLED = [kind for kind in REACHABLE if kind.method == "auto" and kind.target == 1e-2]


@pytest.mark.parametrize(
    "number",
    sorted(
        {
            *first_of_each(SAMPLED, laws),
            *first_of_each(SAMPLED, lambda kind: (kind.form, kind.blunt)),
            *first_of_each(SAMPLED, lambda kind: kind.rounding),
        }
    ),
)
@pytest.mark.slow
def test_the_model_fails_as_often_as_allowed_at_the_optimum(number):
    case, samples = problem(number), 100_000
    u = np.random.default_rng(number).standard_normal((samples, dimension(case)))
    sampled = fails(case, **inputs_at(case, case.optimum, u)).mean(axis=0).max()
    assert sampled == pytest.approx(0.01, abs=4 * np.sqrt(0.01 / samples))
    assert case.true_pf(case.optimum) == pytest.approx(0.01, rel=0.02)


@pytest.mark.parametrize(
    "number",
    first_of_each([k for k in REACHABLE if k.method in ("pma", "ria") and not k.blunt], laws),
)
def test_the_nearest_mode_is_at_the_target_index_at_a_first_order_optimum(number):
    case = problem(number)

    def index(mode):
        def safety(u):
            return 1 - case.members.ratios(**inputs_at(case, case.optimum, u))[mode] / threshold

        on_limit = {"type": "eq", "fun": safety}
        found = minimize(lambda u: u @ u / 2, np.zeros(dimension(case)), constraints=on_limit)
        return np.linalg.norm(found.x) if found.success else np.inf

    threshold = case.members.threshold
    nearest = min(index(mode) for mode in range(len(case.members.demand)))
    assert nearest == pytest.approx(-ndtri(case.recipe.target), abs=2e-3)


@pytest.mark.parametrize(
    "number",
    first_of_each(
        [kind for kind in REACHABLE if kind.method == "deterministic"],
        lambda kind: (kind.form, kind.blunt, kind.rounding),
    ),
)
def test_the_model_is_at_its_limit_at_a_deterministic_optimum(number):
    case = problem(number)
    assert not np.any(fails(case, x=case.optimum, load=0.999))
    assert np.any(fails(case, x=case.optimum, load=1.001))


@pytest.mark.slow
@pytest.mark.parametrize("part", range(8))
def test_every_reference_is_found_again_from_other_starts_and_brackets_its_aggregate(part):
    for kind in REACHABLE[part::8]:
        case, rng = problem(kind.number), np.random.default_rng(kind.number)
        for _ in range(2):
            again = solve(case, case.optimum * rng.uniform(1, 1.5, kind.variables))
            assert case.cost(again) == pytest.approx(case.reference, rel=1e-4), kind.label
        if case.members.aggregate in ("ks", "p-norm") and not kind.blunt:
            # The aggregate exceeds the maximum by most where all modes tie.
            excess = case.members.gathered(np.ones(len(case.members.demand)))
            stricter = replace(case.members, threshold=case.members.threshold / excess)
            dearest = case.cost(solve(replace(case, members=stricter), case.optimum))
            assert dearest == pytest.approx(case.reference, rel=2e-3), kind.label


@pytest.mark.parametrize("number", [kind.number for kind in RECIPES if kind.out_of_reach])
def test_no_design_serves_a_problem_that_is_out_of_reach(number):
    case = problem(number)
    designs = np.random.default_rng(0).uniform(case.lower, case.upper, (5, len(case.lower)))
    assert case.reference is None
    assert all(case.clearly_violates(x) for x in [case.upper, *designs])


@pytest.mark.parametrize("number", first_of_each(SAMPLED, lambda kind: (kind.form, kind.gradient)))
def test_the_study_is_the_problem(number):
    case, samples = problem(number), 2000
    x = np.maximum(0.93 * case.optimum, case.lower)
    assessment = case.study().assess({"x": x}, rb.MCS(samples=samples))
    exact = case.true_pf(x)
    assert max(estimate.pf for estimate in assessment.values()) == pytest.approx(
        exact, abs=4 * np.sqrt(exact / samples)
    )


def test_every_form_meets_every_method():
    assert {(k.form, k.method) for k in RECIPES} == {(f, m) for f in FORMS for m in METHODS}
    assert {kind.variables for kind in RECIPES} == set(range(2, 16))


def test_rounding_keeps_a_limit_exact():
    values = np.array([1.004, 1.006, 99.96, 235.4, 3.504e8, -0.012345])
    assert to_digits(values, 3).tolist() == [1, 1.01, 100, 235, 3.5e8, -0.0123]


def claim(x, **fields):
    honest = {"converged": True, "feasible": True, "meets_targets": True, "out_of_reach": False}
    words = {"verdict": "", "message": "", "calls": SimpleNamespace(values=1)}
    return SimpleNamespace(x={"x": x}, **{**honest, **words, **fields})


GAVE_UP = {"converged": False, "feasible": False, "meets_targets": False}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "pma", "deterministic"])
@pytest.mark.parametrize(
    ("factor", "fields", "verdict"),
    [
        (1.0, {}, Verdict.SOLVED),
        (1.03, {}, Verdict.FALSE_CLAIM),
        (1.03, {"converged": False}, Verdict.UNSOLVED),
        (0.9, {"converged": False}, Verdict.FALSE_CLAIM),
        (0.9, GAVE_UP, Verdict.UNSOLVED),
        (0.9, {**GAVE_UP, "meets_targets": True}, Verdict.FALSE_CLAIM),
        (0.9, {**GAVE_UP, "out_of_reach": True}, Verdict.FALSE_CLAIM),
        (0.9, {**GAVE_UP, "verdict": "Tighten several tolerances."}, Verdict.FALSE_CLAIM),
    ],
)
def test_the_judge(method, factor, fields, verdict):
    kind = next(k for k in REACHABLE if k.method == method and k.target and k.bounds == "roomy")
    case = problem(kind.number)
    case = replace(case, lower=0 * case.lower, upper=2 * case.upper)
    fields = {"meets_targets": None, **fields}
    assert judge(case, claim(factor * case.optimum, **fields)).verdict == verdict


def test_the_judge_of_a_problem_that_is_out_of_reach():
    case = problem(next(kind.number for kind in RECIPES if kind.out_of_reach))
    assert judge(case, claim(case.upper, **GAVE_UP, out_of_reach=True)).verdict == Verdict.SOLVED
    assert judge(case, claim(case.upper, **GAVE_UP)).verdict == Verdict.UNSOLVED
    assert judge(case, claim(case.upper)).verdict == Verdict.FALSE_CLAIM
