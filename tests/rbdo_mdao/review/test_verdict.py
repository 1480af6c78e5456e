from dataclasses import replace

import pytest

from rbdo_mdao.results.evidence import Allocation, Tolerance
from rbdo_mdao.results.named import Named
from rbdo_mdao.review.plots import plot_sweep
from rbdo_mdao.review.summary import warnings_of
from tests.support import records
from tests.support.records import clearance, energy, reliable, result, sampled


def test_a_first_order_design_is_told_its_true_failure_rate():
    verdict = result().verdict
    assert verdict.startswith("The targets are not met: energy is believed to fail 5% of the time")
    assert "really fails about 6.4% of the time" in verdict
    assert "10.6% worse than the deterministic" in verdict  # 2.5434 / 2.3004 = 1.1056
    assert 'Use the method "auto"' in verdict


def test_a_target_out_of_reach_gives_the_best_found_and_the_tolerance_to_tighten():
    verdict = records.out_of_reach().verdict
    assert "lowest failure probability found for energy is about 5.4%" in verdict
    assert "tighten the standard deviation of R2 from 10 to about 9.74 mm" in verdict
    assert "991 times the deterministic" in verdict
    assert '"auto"' not in verdict


def test_the_smallest_relative_cut_is_advised():
    tolerances = (Tolerance("a", None, 1, 1, 3, 0.5), Tolerance("b", None, 10, 1, 2, 8))
    verdict = result(energy(verified=sampled(0.07, tolerances=tolerances))).verdict
    assert "of b from 10 to about 8." in verdict


def test_where_no_single_tolerance_would_do_it_says_so():
    verified = sampled(0.3, tolerances=(Tolerance("a", None, 1, 1, 3),))
    verdict = result(energy(verified=verified), feasible=False).verdict
    assert "scatter of a matters most" in verdict
    assert "Tighten several tolerances" in verdict


def test_a_near_miss_does_not_print_as_its_target():
    assert "about 5.02% of the time (target 5%)" in result(energy(verified=sampled(0.0502))).verdict


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        (reliable(), "Every target is met"),
        (reliable(converged=False), "The optimizer did not converge"),
        (reliable(feasible=False), "yet verification shows that this one does"),
        (result(energy(met=None, verified=None), meets_targets=None), "is not verified"),
        (reliable(), "The nearest: energy fails about 5.8% of the time (target 6%)."),
        (result(clearance(target=None), meets_targets=True), "No constraint has a reliability"),
        (
            result(clearance(target=None, met=False, value=-2.0), feasible=False),
            "clearance is -2 mm and should be >= 0",
        ),
        (result(energy(met=None, verified=None, target=0.01), feasible=False), "5% (unverified)"),
        (reliable(maximize=True, objective=9.0, deterministic_objective=10.0), "10% worse"),
        (reliable(objective=-9.0, deterministic_objective=-10.0), "10% worse"),
        (reliable(objective=9.0, deterministic_objective=10.0), "10% better"),
        (reliable(objective=1.0, deterministic_objective=0.0), "is worse than"),
        (reliable(objective=1.0, deterministic_objective=-1.0), "is worse than"),
        (reliable(objective=1.0, deterministic_objective=1.0), "costs nothing"),
        (
            reliable(objective=4e-19, deterministic_objective=2e-19, objective_resolution=1e-12),
            "costs nothing",
        ),
        (records.assessment(estimates=Named({"energy": sampled(0.9)})), "change the design"),
        (records.assessment(), "energy fails about 6.4% of the time (target 5%)"),
        (records.assessment(targets=Named(), meets_targets=None), "no target set"),
        (records.assessment(estimates=Named({"energy": records.believed(0.1)})), "unknown error"),
        (records.comparison(), "No design meets its targets."),
        (records.sweep(), "met at 20% and 6%. It is out of reach at 5%."),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_outcome_is_put_in_words(record, expected):
    assert expected in record.verdict
    assert expected in " ".join(str(record).split())


@pytest.mark.parametrize(
    ("ends", "said", "unsaid"),
    [
        ((0.045, 0.055), "too close to call", "too few"),
        ((0.03, 0.08), "too few runs to tell", "too close"),
        ((0.0, 0.066), "too few runs to tell", "too close"),
    ],
)
def test_only_a_narrow_interval_is_too_close_to_call(ends, said, unsaid):
    verified = sampled(0.05, interval=ends)
    one = result(energy(met=None, verified=verified), clearance(), meets_targets=None)
    sweep = replace(records.sweep(), targets=(0.05,), results=(one,))
    for record in (
        one,
        sweep,
        replace(records.comparison(), results=Named({"pma": one})),
        records.assessment(estimates=Named({"energy": verified}), meets_targets=None),
    ):
        assert said in record.verdict
        for shown in (" ".join(str(record).split()), record._repr_html_()):
            assert said in shown.lower() and unsaid not in shown.lower()
    assert plot_sweep(sweep).legends[0].texts[0].get_text() == said


def test_chosen_tolerances_are_told_with_their_cost_and_the_runs():
    chosen = {
        "D2": Allocation("mm", 9.9997, 0.5, 5.0, 1.0, 0.5, 10.0, 0.3),
        "R2": Allocation("mm", 8.0, 1.25, 10.0, 1.0, 1.0, 20.0, 0.7),
    }
    record = reliable(allocation=Named(chosen))
    assert record.verdict.endswith(
        "The chosen standard deviations are 8 mm for R2 (was 10) and 10 mm for D2 (was 5), at a "
        "cost of 1.75 T**2 (was 2). The run took 100,312 model points in all."
    )
    assert "30% upper" in " ".join(str(record).split())


def test_warnings_reach_every_summary():
    verified = sampled(0.06, warnings=("The budget ran out.",), undefined=12)
    doubtful = result(energy(verified=verified), warnings=("SORA cycled.",), converged=False)
    for record in (
        doubtful,
        replace(records.comparison(), results=Named({"pma": doubtful, "auto": reliable()})),
        replace(records.sweep(), targets=(0.05,), results=(doubtful,)),
    ):
        assert "3 warnings" in record.verdict
        for shown in (" ".join(str(record).split()), record._repr_html_()):
            assert "SORA cycled." in shown
            assert "energy: The budget ran out." in shown
            assert "no value at 12 sampled points" in shown
            assert "did not converge" in shown


def failed_search():
    return replace(records.out_of_reach(), out_of_reach=False)


@pytest.mark.parametrize(
    "record",
    [
        failed_search(),
        replace(records.comparison(), results=Named({"auto": failed_search()})),
        replace(records.sweep(), targets=(0.05,), results=(failed_search(),)),
    ],
    ids=lambda record: type(record).__name__,
)
def test_a_search_that_failed_claims_nothing_about_the_targets(record):
    shown = " ".join(str(record).split())
    for words in ("search failed", "design may exist", 'tighter bounds or optimizer="pso"'):
        assert words in record.verdict
    for words in ("out of reach", "tighten ", "9.74", "No design meets"):
        assert words not in shown


def test_the_warnings_that_a_verdict_counts_are_on_the_record():
    rows = [energy(name=f"g[{i}]", verified=sampled(0.06, warnings=("odd.",))) for i in range(9)]
    one = result(*rows, warnings=("SORA cycled.",))
    one = replace(one, warnings=warnings_of(one))
    assert one.warnings == ("SORA cycled.", "g[0], g[1], g[2] and 6 more: odd.")
    for record in (
        replace(records.comparison(), results=Named({"pma": one})),
        replace(records.sweep(), targets=(0.05,), results=(one,)),
        one,
    ):
        assert len(record.warnings) == 2
        assert "Read the 2 warnings" in record.verdict
