"""An equality that is declared a rule for the nominal design puts no limit in doubt."""

import numpy as np
import openmdao.api as om
import pytest
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb

SIGMA = np.sqrt(np.log1p(0.1**2))
# The lognormal q exceeds this once in a thousand. So the lightest wing has
# t = Q * (1 + 0.02 * twist), and its lift asks for twist = 5 + 0.2 / t: a quadratic in t.
Q = np.exp(-ndtri(1e-3) * SIGMA - SIGMA**2 / 2)
THICKNESS = np.roots([1, -1.1 * Q, -0.004 * Q]).max()


def wing(twist, t, q):
    return {"mass": t, "CL": 0.1 * twist - 0.02 * q / t, "stress": q * (1 + 0.02 * twist) / t}


def wing_study():
    study = rb.Study.from_function(wing, vectorized=True)
    study.add_design_var("twist", 0, 10, start=4)
    study.add_design_var("t", 0.5, 4, start=2)
    study.add_random_param("q", rb.LogNormal(mean=1, cov=0.1))
    study.add_objective("mass")
    study.add_constraint("stress", upper=1, pf=1e-3)
    study.add_constraint("CL", equals=0.5)
    return study


def two_rules():
    """Each element of g ties one variable to the load, and the last is no equality."""

    def model(x, q):
        return {"g": np.append(x - q, 0), "first": x[0] + q, "second": x[1] + q}

    study = rb.Study.from_function(model)
    study.add_design_var("x", [0, 0], 5, start=1)
    study.add_random_param("q", rb.Normal(mean=1, std=0.1))
    study.add_constraint("g", [0, 0, -1], [0, 0, 1], alias="rule")
    study.add_constraint("first", upper=2.3, pf=0.01)
    study.add_constraint("second", upper=2.3, pf=0.01)
    return study


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 100])
def test_the_optimum_under_a_nominal_rule_is_met(budget):
    study = wing_study()
    study.hold_at_means("CL")
    result = study.optimize(budget=budget)
    assert (result.converged, result.meets_targets, result.warnings) == (True, True, ())
    assert result.x["t"] == pytest.approx(THICKNESS, rel=0.005)
    assert result.constraints["CL"].value == pytest.approx(0.5, abs=1e-4)
    margin = np.log(result.x["t"] / (1 + 0.02 * result.x["twist"]))
    assert ndtr(-(margin + SIGMA**2 / 2) / SIGMA) <= 1.05e-3


def test_the_warning_names_the_remedy_which_also_saves_the_test_of_the_equality():
    study = wing_study()
    doubted = study.optimize("pma", verify=False)
    assert "study.hold_at_means('CL')" in doubted.warnings[0]
    study.hold_at_means("CL")
    declared = study.optimize("pma", verify=False)
    assert (declared.warnings, declared.constraints["stress"].doubt) == ((), "")
    # The test moves the scatter once, and each of two design variables.
    assert doubted.calls.values - declared.calls.values == 3


@pytest.mark.parametrize(
    ("names", "doubted"),
    [([], ["first", "second"]), (["rule[0]"], ["second"]), (["rule"], [])],
    ids=str,
)
def test_an_equality_that_is_not_declared_keeps_its_doubt(names, doubted):
    study = two_rules()
    for name in names:
        study.hold_at_means(name)
    found = study.assess(method="ria")
    assert [name for name in ("first", "second") if found[name].doubt] == doubted


def test_it_serves_an_equality_of_a_finished_problem():
    problem = om.Problem(reports=False)
    lift = om.ExecComp(["CL = twist - q", "stress = twist + q"])
    problem.model.add_subsystem("wing", lift, promotes=["*"])
    problem.model.add_design_var("twist", lower=0, upper=5)
    problem.model.add_constraint("CL", equals=0)
    problem.model.add_constraint("stress", upper=2.3)
    study = rb.Study.from_problem(problem)
    study.set_scatter("q", rb.Normal(std=0.1))
    study.set_target("stress", pf=0.01)
    assert study.assess(method="ria")["stress"].doubt
    study.hold_at_means("CL")
    assert not study.assess(method="ria")["stress"].doubt


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("rules", "no constraint 'rules'. Did you mean 'rule'"),
        ("g", "Use its alias, 'rule'"),
        ("first", "'first' is not an equality"),
        ("rule[2]", r"'rule\[2\]' is not an equality"),
        ("rule[3]", "no element of a constraint"),
        (["rule"], "must be a string"),
    ],
)
def test_a_wrong_name_is_refused(name, message):
    study = two_rules()
    with pytest.raises(rb.StudyError, match=message):
        study.hold_at_means(name)
        study.assess(method="ria")


def test_it_is_a_part_of_what_a_run_is():
    study = wing_study()
    study.assess(method="ria", out="run")
    study.hold_at_means("CL")
    with pytest.raises(rb.StudyError, match="This has: hold 'CL' at the means"):
        study.assess(method="ria", resume="run")
