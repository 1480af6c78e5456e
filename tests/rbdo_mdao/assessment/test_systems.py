"""Systems through `assess`, verification and the records. Expected values are closed forms."""

from pathlib import Path

import numpy as np
import pytest

import rbdo_mdao as rb
from tests.support.system_problems import PROBLEMS, either, q

MIXED = PROBLEMS["mixed"]


@pytest.mark.parametrize("method", ["auto", "line", rb.MCS(samples=10**6), "fs-mcs"], ids=str)
def test_an_assessment_has_the_system_its_modes_and_their_shares(method):
    found = MIXED.study(pf=2e-3).assess(method=method)
    expected = {"s": MIXED.pf, "g": q(2), "h": q(2), "shear": q(3.3)}
    assert {name: e.pf for name, e in found.items()} == pytest.approx(expected, rel=0.1)
    links, shear = q(2) ** 2 / MIXED.pf, q(3.3) / MIXED.pf
    assert dict(found["s"].shares) == pytest.approx(
        {"g": links, "h": links, "shear": shear}, abs=0.06
    )
    # The links alone fail twenty times as often, which is no failure of the product.
    assert found.any_failure.pf == found["s"].pf
    assert found.meets_targets is (None if method == "fs-mcs" else True)
    assert found.warnings == ()


def test_a_negligible_mode_costs_little():
    problem = PROBLEMS["series"]._replace(modes=lambda a, b: {"g": 3 - a, "far": 8 - b})
    found = problem.study().assess(method="importance")
    assert found["far"].calls.values < found["g"].calls.values / 3
    assert found["far"].interval[0] <= q(8) <= found["far"].interval[1] < found["s"].pf / 10


def test_the_tolerances_of_a_parallel_system():
    ranked = PROBLEMS["parallel"].study().assess(method=rb.Auto(accuracy=0.02))["s"].tolerances
    # pf is a product, so each input has the effect that it has on its own mode.
    betas = np.array([2.5, 2])
    effects = betas * np.exp(-(betas**2) / 2) / np.sqrt(2 * np.pi) / q(betas)
    assert [t.name for t in ranked] == ["u[1]", "u[0]"]
    np.testing.assert_allclose([t.effect for t in ranked], effects, rtol=0.05)


def test_a_missed_system_is_told_its_leading_mode():
    found = PROBLEMS["series"].study(pf=1e-3).assess()
    assert found.meets_targets is False
    assert "s fails about 0.2" in found.verdict
    assert "involve g most often" in found.verdict


def test_a_mode_in_no_system_is_warned_of():
    found = MIXED._replace(fails_if=[["g", "h"]]).study().assess()
    (warning,) = found.warnings
    assert "'shear' is in no system" in warning
    assert found.any_failure.pf == pytest.approx(q(2) ** 2, rel=0.08)


def ropes():
    """Its optimum has a = 3 and b = 2.5, where the spare rope fails with beta = 1."""

    def model(a, b):
        return {"cost": a + b, "first": a, "second": b, "spare": b}

    study = rb.Study.from_function(model, vectorized=True)
    for name in "ab":
        study.add_design_var(name, 0, 8, start=6, scatter=rb.Normal(std=1))
    study.add_objective("cost")
    study.add_constraint("first", lower=0, beta=3)
    study.add_constraint("second", lower=0, beta=2.5)
    study.add_failure_mode("spare", lower=1.5)
    study.add_system("both", [["first", "spare"]])
    study.add_system("either", ["first", "second"])
    return study


@pytest.mark.slow
def test_a_system_without_a_target_is_verified_and_binds_nothing():
    result = ropes().optimize(out="run")
    a, b = result.x.values()
    assert (a, b) == pytest.approx((3, 2.5), abs=0.02)
    assert list(result.constraints) == ["first", "second", "both", "either"]
    both = result.constraints["both"]
    assert both.verified.pf == pytest.approx(q(a) * q(b - 1.5), rel=0.08)
    assert (both.target, both.met, both.fails_if) == (None, None, (("first", "spare"),))
    assert result.modes["spare"].value == b
    assert result.any_failure.pf == pytest.approx(either(q(a), q(b)), rel=0.08)
    assert result.meets_targets

    shares = result.constraints["either"].verified.shares
    assert dict(shares) == pytest.approx({"second": 0.82, "first": 0.18}, abs=0.04)
    assert rb.load("run") == result
    page = Path("run/report.html").read_text("utf-8")
    assert "Which modes fail" in page and "could not be drawn" not in page
    for shown in (page, str(result)):
        assert f"{shares['second']:.0%}" in shown
    assert {axes.get_xlabel() for axes in rb.plot_distributions(result).axes} >= {"spare"}


@pytest.mark.parametrize("cap", [1, 60, 899, 900, 2500])
def test_systems_keep_to_the_cap_of_verification(cap):
    assert 0 < ropes().optimize("pma", verify=cap).verification_calls.values <= cap


def test_a_sweep_leaves_a_system_without_a_target_alone():
    (result,) = ropes().sweep([0.01], "pma").results
    assert [c.target for c in result.constraints.values()] == [0.01, 0.01, None, None]
    assert result.constraints["either"].verified.pf == pytest.approx(either(0.01, 0.01), rel=0.08)
    assert "System either" in str(rb.Comparison(study="s", seed=0, results={"a": result}))
