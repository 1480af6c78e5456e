"""How the parts come out, against closed forms."""

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy import stats

import rbdo_mdao as rb
from tests.support.review_problems import ishigami


def study_of(model, **laws):
    study = rb.Study.from_function(model, vectorized=True)
    for name, law in laws.items():
        study.add_random_param(name, law)
    return study


@pytest.mark.parametrize("seed", range(3))
def test_ishigamis_function_needs_no_limit(seed):
    study, mean, std, totals = ishigami()
    found = study.assess(seed=seed)
    part = found.as_built["y"]
    assert (part.mean, part.std) == approx((mean, std), abs=0.02)
    assert dict(part.shares) == approx(totals, abs=0.01)
    assert (part.cpk, part.ppm, found.meets_targets) == (None, None, None)
    assert part.basis == f"{found.calls.values} runs" and found.calls.values <= 128
    assert "x1 56%" in str(found)


def test_ppm_is_the_true_probability_and_cpk_the_usual_index():
    law = stats.lognorm(0.5)
    study = study_of(lambda a: {"y": a}, a=rb.LogNormal(mean=law.mean(), std=law.std()))
    study.add_constraint("y", lower=0.01, upper=4)
    part = study.assess().as_built["y"]
    assert part.ppm == approx(1e6 * law.sf(4), rel=0.05)
    assert part.cpk == approx((law.mean() - 0.01) / (3 * law.std()), rel=0.02)


def bar():
    def model(area, load, field):
        return {"mass": area, "reserve": area - load, "shown": np.stack([field, field * load], -1)}

    study = rb.Study.from_function(
        model, vectorized=True, outputs={"mass": 1, "reserve": 1, "shown": 2}
    )
    study.add_design_var("area", 1, 30, scatter=rb.Normal(std=0.6))
    study.add_random_param("load", rb.Normal(mean=10, std=0.8))
    study.add_random_param("field", rb.Uniform(mean=1.2345, std=0.1))
    study.add_objective("mass")
    study.add_constraint("reserve", lower=0, beta=3)
    study.add_output("shown", units="T")
    return study


@pytest.mark.parametrize(("budget", "basis"), [(None, "80 runs"), (70, "the surrogate")])
def test_a_design_has_every_output_for_no_further_run(budget, basis):
    result = bar().optimize(budget=budget, out="run")
    parts = result.as_built
    assert "as built" not in [step.what for step in result.route]
    assert {part.basis for part in parts.values()} == {basis}
    assert (parts["mass"].mean, parts["mass"].std) == approx((result.x["area"], 0.6), rel=0.01)
    assert dict(parts["reserve"].shares) == approx(
        {"load": 0.64, "area": 0.36, "field": 0}, abs=0.01
    )
    assert parts["reserve"].cpk == approx(1, rel=0.01)
    assert parts["reserve"].ppm == 1e6 * result.constraints["reserve"].verified.pf
    product = np.sqrt(1.2345**2 * 0.64 + 1 + 0.0064)
    assert parts["shown"].std == approx([0.1, product], rel=0.02)
    assert rb.load("run") == result and not result.warnings[1:]


def test_the_terminal_and_the_report_show_outputs_and_inputs():
    result = bar().optimize(out="run")
    page = (result.folder / "report.html").read_text()
    for text in (str(result), page):
        assert "shown[0] (T)" in text and "1.2345" in text
    assert "Uniform(mean=1.2345, std=0.1)" in page
    assert result.inputs["area"].mean == result.x["area"]


def test_a_limit_without_a_target_gets_the_ppm_of_its_polynomial():
    study = bar()
    study.add_constraint("mass", upper=13.6, alias="heavy")
    result = study.optimize()
    part = result.as_built["heavy"]
    assert part.ppm == approx(1e6 * stats.norm.sf(13.6, result.x["area"], 0.6), rel=0.01)
    assert "ppm from that too" in part.basis


def test_a_first_order_method_gives_a_tangent_and_says_so():
    study = study_of(lambda a: {"y": a**2}, a=rb.Normal(mean=3, std=0.1))
    study.add_constraint("y", upper=11)
    part = study.assess(method="ria").as_built["y"]
    assert (part.mean, part.std) == approx((9, 0.6), rel=1e-3)
    assert "tangent" in part.basis


def test_a_correlated_input_has_what_the_others_leave_to_it():
    """That is its conditional variance, one over its entry in the inverse of the correlations."""
    unit = rb.Normal(mean=0, std=1)
    study = study_of(lambda a, b, c: {"y": a + b}, a=unit, b=unit, c=unit)
    matrix = [[1, 0.5, 0.4], [0.5, 1, 0], [0.4, 0, 1]]
    study.correlate(["a", "b", "c"], matrix=matrix)
    study.add_output("y")
    part = study.assess().as_built["y"]
    assert part.std == approx(np.sqrt(3), rel=1e-3)
    a, b, _ = 1 / np.linalg.inv(matrix).diagonal() / 3
    assert dict(part.shares) == approx({"a": a, "b": b, "c": 0}, abs=1e-3)


def test_a_rare_discrete_value_counts():
    rare = rb.Discrete([0, 100], [0.99, 0.01])
    study = study_of(lambda a, k: {"y": a + k}, a=rb.Normal(mean=0, std=1), k=rare)
    study.add_constraint("y", upper=6)
    part = study.assess().as_built["y"]
    assert (part.mean, part.std) == approx((1, 10), rel=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_a_kink_does_not_send_the_polynomial_astray(seed):
    laws = {"a": rb.Normal(mean=0, std=1), "b": rb.Normal(mean=0, std=0.1)}
    study = study_of(lambda a, b: {"y": np.abs(a) + b}, **laws)
    study.add_constraint("y", upper=3, pf=0.01)
    part = study.assess(seed=seed).as_built["y"]
    assert (part.mean, part.std) == approx(
        (np.sqrt(2 / np.pi), np.sqrt(1.01 - 2 / np.pi)), rel=0.05
    )


def test_a_study_by_hand_asks_for_the_runs():
    study = rb.Study.offline(["y"])
    study.add_random_param("a", rb.Normal(mean=1, std=0.1))
    study.add_output("y")
    table = study.assess(out="run").pending
    head, *rows = table.read_text().splitlines()
    table.write_text("\n".join([head, *(f"{row}{float(row.split(',')[1]) ** 2}" for row in rows)]))
    found = study.assess(resume="run")
    assert found.pending is None and found.calls.values == len(rows) == 16
    assert found.as_built["y"].mean == approx(1.01)


def test_a_discrete_input_has_its_share():
    coin = rb.Discrete([0, 2], [0.5, 0.5])
    study = study_of(lambda a, b: {"y": a * b}, a=coin, b=rb.Normal(mean=1, std=1))
    study.add_output("y")
    part = study.assess().as_built["y"]
    assert (part.mean, part.std) == approx((1, np.sqrt(3)), rel=0.01)
    assert dict(part.shares) == approx({"a": 2 / 3, "b": 2 / 3}, abs=0.01)


def test_an_output_that_no_polynomial_fits_has_its_samples_moments_and_no_shares():
    study = study_of(lambda a: {"y": np.sin(40 * a)}, a=rb.Normal(mean=0, std=1))
    study.add_output("y")
    part = study.assess().as_built["y"]
    assert (part.mean, part.std) == approx((0, np.sqrt(0.5)), abs=0.03)
    assert not part.shares and "no polynomial fits" in part.basis


def test_many_inputs_take_a_tangent_and_a_few_runs():
    weights = np.linspace(0.1, 2, 60)
    study = rb.Study.from_function(
        lambda a: {"y": a @ weights}, gradient=lambda a: {"y": {"a": weights}}
    )
    study.add_random_param("a", rb.Gumbel(mean=np.ones(60), std=0.1))
    study.add_output("y")
    found = study.assess()
    part = found.as_built["y"]
    assert (part.mean, part.std) == approx((weights.sum(), 0.1 * np.linalg.norm(weights)), rel=0.01)
    assert part.shares["a[59]"] == approx(4 / (weights @ weights), rel=0.01)
    assert found.calls.values < 70


@pytest.mark.parametrize(("floor", "warns"), [(0.002, True), (50, False)])
def test_an_objective_whose_mean_is_far_from_nominal_draws_a_warning(floor, warns):
    study = rb.Study.from_function(
        lambda x: {"loss": floor + (x - 2) ** 2, "g": x}, vectorized=True
    )
    study.add_design_var("x", -9, 9, scatter=rb.Normal(std=1))
    study.add_objective("loss")
    study.add_constraint("g", upper=9, pf=0.01)
    result = study.optimize()
    assert result.as_built["loss"].mean == approx(floor + 1, rel=1e-3)
    assert any("rb.Mean" in warning for warning in result.warnings) == warns


def test_a_study_without_any_output_has_nothing_to_assess():
    with pytest.raises(rb.StudyError, match="add_output"):
        study_of(lambda a: a, a=rb.Normal(mean=0, std=1)).assess()


@pytest.mark.parametrize("method", ["auto", "pma", "ria", "importance", "kriging"])
def test_the_history_has_outputs_and_indices_by_the_users_names(method):
    result = bar().optimize(method, out="run")
    cases = om.CaseReader(result.folder / "history.sqlite").get_cases("driver")
    for case in cases:
        area = case["area"].item()
        assert (case["mass"].item(), case["reserve"].item()) == approx((area, area - 10), abs=0.01)
        assert case["scaled.objective_value"] == approx(area, abs=0.01)
    believing = [case for case in cases if np.isfinite(case["reserve_beta"])]
    assert believing[-1] is cases[-1] and (len(believing) > 1 or method == "kriging")
    for case in believing:
        assert case["reserve_beta"] == approx(case["area"] - 10, abs=0.03)
        assert case["reserve_pf"] == approx(stats.norm.sf(case["reserve_beta"]))
    assert cases[-1]["shown"] == approx([1.2345, 12.345])


@pytest.mark.parametrize("name", ["scaled", "responses", "a.b c[*]", "Δ|`x`", "x_beta", "<b>"])
def test_the_history_takes_any_name_of_an_output(name):
    study = rb.Study.from_function(lambda x: {"x": x, name: 2 * x})
    study.add_design_var("x", 0, 9, scatter=rb.Normal(std=1))
    study.add_objective(name)
    study.add_constraint("x", lower=1, beta=3)
    study.optimize("pma", verify=False, out="run")
    last = om.CaseReader("run/history.sqlite").get_case(-1)
    assert sorted(value.item() for value in last.outputs.values())[-2:] == approx([8, 8])


def test_a_history_is_no_table_of_past_runs():
    bar().optimize(budget=70, out="run")
    with pytest.raises(rb.StudyError, match="Give its folder"):
        bar().optimize(reuse="run/history.sqlite")
