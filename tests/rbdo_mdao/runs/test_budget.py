"""`budget=` and `reuse=`. In closed form, the best strength is 4 + beta * hypot(0.6, 0.8)."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb
from rbdo_mdao import cli


class Bar:
    """It counts its own runs, apart from the product's count."""

    def __init__(self, factor=1.0):
        self.runs, self.factor = 0, factor

    def __call__(self, strength, load):
        self.runs += 1
        return {"cost": strength, "reserve": strength - self.factor * load, "twice": 2 * strength}

    def study(self):
        study = rb.Study.from_function(self)
        study.add_design_var("strength", 1, 20, start=10, scatter=rb.Normal(std=0.6))
        study.add_random_param("load", rb.Normal(mean=4, std=0.8))
        study.add_objective("cost")
        study.add_constraint("reserve", lower=0, beta=3)
        study.add_output("twice")
        return study


def spent(result):
    return (result.calls + result.verification_calls).values


@pytest.mark.parametrize("budget", [1, 2, 7, 33])
@pytest.mark.parametrize("method", ["auto", "pma", "ria", "line", "mcs", "deterministic"])
def test_no_optimization_passes_its_budget_or_claims_too_much(method, budget):
    bar = Bar()
    result = bar.study().optimize(method, budget=budget)
    assert bar.runs == spent(result) <= budget
    assert result.outputs["twice"] == 2 * result.x["strength"] == 2 * result.objective
    assert not result.meets_targets or result.objective >= 7
    assert not result.out_of_reach
    if budget < 8:
        assert not result.converged
        assert f"about {result.more_points:,} more points" in result.verdict


@pytest.mark.parametrize("budget", [1, 3, 40, 2000])
@pytest.mark.parametrize("method", ["auto", "ria", "sorm", "subset", "mcs", "ss-mcs"])
def test_no_assessment_passes_its_budget(method, budget):
    bar = Bar()
    found = bar.study().assess({"strength": 6}, method, budget=budget)
    estimate = found["reserve"]
    assert bar.runs == found.calls.values <= budget
    assert not found.meets_targets
    if found.more_points:
        assert np.isnan(estimate.pf)
        assert "budget ran out" in found.verdict
    elif not estimate.doubt:
        low, high = estimate.interval or (0.95 * estimate.pf, 1.05 * estimate.pf)
        assert 0.9 * low <= ndtr(-2) <= 1.1 * high


@pytest.mark.parametrize("budget", [100, 1500])
def test_the_check_of_a_vectorized_function_stays_within_the_budget(budget):
    points = []
    study = rb.Study.from_function(lambda x: points.append(len(x)) or x, vectorized=True)
    study.add_random_param("x", rb.Normal(mean=1, std=1))
    study.add_constraint("g", lower=0)
    study.assess(method="mcs", budget=budget)
    assert budget - 10 < sum(points) <= budget


def test_a_small_budget_ends_on_an_audited_optimum():
    result = Bar().study().optimize(budget=60)
    assert result.converged
    assert result.meets_targets
    assert 7 <= result.objective < 7.02
    assert spent(result) < 40
    assert "surrogate audited by" in result.verdict


def test_a_large_budget_samples_the_real_model():
    result = Bar().study().optimize(budget=50_000)
    assert result.constraints["reserve"].verified.audit is None
    assert result.meets_targets


def test_many_inputs_and_few_runs_get_first_order_and_are_told():
    weights = np.full(60, 60**-0.5)
    study = rb.Study.from_function(
        lambda x: {"g": 3 - x @ weights}, gradient=lambda x: {"g": {"x": -weights}}
    )
    study.add_random_param("x", rb.Normal(mean=np.zeros(60), std=1))
    study.add_constraint("g", lower=0, pf=0.01)
    found = study.assess(budget=20)
    assert found["g"].beta == pytest.approx(3)
    assert found.meets_targets is None
    assert "first-order method 'ria' served" in found.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "small"), [("auto", 8), ("pma", 12)])
def test_a_larger_budget_goes_on_from_where_the_last_ran_out(method, small, tmp_path):
    first = Bar().study().optimize(method, budget=small, out=tmp_path)
    assert first.more_points
    assert rb.load(tmp_path) == first
    fresh, again = Bar(), Bar()
    whole = fresh.study().optimize(method, budget=100)
    resumed = again.study().optimize(method, budget=100, resume=tmp_path)
    assert resumed.converged
    assert resumed.objective == pytest.approx(whole.objective, rel=2e-3)
    # All that was paid for counts, and only the check of the model runs twice.
    total, before = ((r.calls + r.verification_calls).values for r in (resumed, first))
    assert before + again.runs <= total + 5


def test_the_parts_of_a_call_share_its_budget():
    bar = Bar()
    comparison = bar.study().compare(["deterministic", "pma", "kriging"], budget=150)
    assert bar.runs == sum(map(spent, comparison.results.values())) <= 150
    assert comparison.results["kriging"].meets_targets


@pytest.mark.slow
def test_a_sweep_shares_one_surrogate_and_resumes(tmp_path):
    bar, targets = Bar(), [1e-2, 1e-3, 1e-4]
    sweep = bar.study().sweep(targets, budget=100, out=tmp_path)
    assert bar.runs <= 100
    assert [r.objective for r in sweep.results] == pytest.approx(4 - ndtri(targets), rel=3e-3)
    assert all(result.meets_targets for result in sweep.results)
    assert max(r.calls.values for r in sweep.results[1:]) < sweep.results[0].calls.values / 2
    assert Bar().study().sweep(targets, budget=100, resume=tmp_path) == sweep


@pytest.mark.slow
@pytest.mark.parametrize("earlier", ["kriging", "pma"])
def test_reuse_spares_the_first_runs(earlier, tmp_path):
    Bar().study().optimize(earlier, out=tmp_path)
    bar, alone = Bar(), Bar().study().optimize("kriging", seed=1)
    result = bar.study().optimize("kriging", seed=1, reuse=tmp_path)
    assert bar.runs == spent(result)
    assert result.calls.values < alone.calls.values
    assert result.meets_targets
    found = Bar().study().assess({"strength": 6}, reuse=tmp_path)
    assert found["reserve"].pf == pytest.approx(ndtr(-2), rel=0.05)
    with pytest.raises(rb.StudyError, match="different model"):
        Bar(1.01).study().optimize("kriging", reuse=tmp_path)
    with pytest.raises(rb.StudyError, match="'pma' has none"):
        Bar().study().optimize("pma", reuse=tmp_path)


@pytest.mark.parametrize("budget", [0, -3, 2.5, "100", True, np.nan, np.inf])
def test_a_budget_must_be_a_positive_whole_number(budget):
    bar = Bar()
    with pytest.raises(rb.StudyError, match="budget must be a whole number"):
        bar.study().optimize(budget=budget)
    assert not bar.runs


@pytest.mark.slow
def test_a_run_that_is_stopped_while_verifying_keeps_its_optimum(tmp_path, capsys):
    searching = Bar().study().optimize("pma").calls.values

    class Stopped(Bar):
        def __call__(self, strength, load):
            if self.runs > searching + 5:
                raise KeyboardInterrupt
            return super().__call__(strength, load)

    with pytest.raises(KeyboardInterrupt):
        Stopped().study().optimize("pma", out=tmp_path)
    assert cli.main(["show", str(tmp_path)]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert "strength 7 " in shown
    assert "which is unverified" in shown
    assert Bar().study().optimize("pma", resume=tmp_path).constraints["reserve"].verified
    assert not (tmp_path / "unverified.json").exists()
