"""A part of `benchmarks/claims.py`: problems with known optima are solved, with no false claim."""

import statistics

import pytest

from tests.support.generated_problems import COUNT, Verdict, attempt, judge, problem, recipe

RECIPES = [recipe(number) for number in range(COUNT)]
# The first of their size, and not those that the product does best on.
SMALL = [kind for kind in RECIPES if kind.variables <= 4 and (kind.target or 1) >= 1e-3][:24]
QUICK = [kind for place, kind in enumerate(SMALL) if kind.method != "auto" or place % 4 == 0]
OTHERS = [kind for kind in RECIPES if kind not in SMALL][:20]


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[] if kind in QUICK else pytest.mark.slow) for kind in SMALL],
    ids=lambda kind: f"{kind.number}-{kind.form}-{kind.method}",
)
def test_a_generated_problem_is_solved(kind):
    judgement = attempt(kind.number)
    assert judgement.verdict == Verdict.SOLVED, f"{kind.label}: {judgement}"


@pytest.mark.slow
def test_larger_problems_get_no_false_claim_and_95_percent_are_solved():
    judgements = {kind.number: attempt(kind.number) for kind in OTHERS}
    others = {k: one for k, one in judgements.items() if one.verdict != Verdict.SOLVED}
    assert all(one.verdict == Verdict.UNSOLVED for one in others.values()), others
    assert len(others) <= 0.05 * len(judgements), others


@pytest.mark.slow
def test_a_design_that_noise_keeps_off_its_limits_is_corrected_closely():
    """Its outputs are whole numbers. A rough measurement alone leaves it 0.9% too dear."""
    noisy = problem(149)
    # A single seed ends anywhere from 0.2% to 0.7%.
    found = [judge(noisy, noisy.optimize(verify=False, seed=seed)) for seed in range(3)]
    assert all(judgement.verdict == Verdict.SOLVED for judgement in found)
    assert statistics.median(judgement.error for judgement in found) < 0.005
