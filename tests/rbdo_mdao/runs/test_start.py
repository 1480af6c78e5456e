"""`start=` moves where one call's search begins, and nothing else."""

import json
import runpy
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest

import rbdo_mdao as rb
from rbdo_mdao import cli

# Each element of x has a valley at -1 and one at 1, and a local search ends in the nearer.
SCRIPT = """
import rbdo_mdao as rb

def valleys(x, y, load):
    return {"cost": ((x**2 - 1) ** 2).sum() + y, "reserve": y - load}

study = rb.Study.from_function(valleys)
study.add_design_var("x", -1.5, 1.5, start=[0.8, 0.8])
study.add_design_var("y", 0, 10, start=5)
study.add_random_param("load", rb.Normal(mean=2, std=0.5))
study.add_objective("cost")
study.add_constraint("reserve", lower=0, beta=2)
"""


@pytest.fixture
def study():
    Path("valleys.py").write_text(SCRIPT)
    return runpy.run_path("valleys.py")["study"]


def settings(folder):
    return json.loads(Path(folder, "run.json").read_text("utf-8"))["settings"]


@pytest.mark.parametrize(
    ("start", "valleys"), [({"x": -0.8}, [-1, -1]), ({"x[1]": -0.8}, [1, -1]), ({}, [1, 1])]
)
def test_the_search_begins_there_for_that_call_alone(study, start, valleys):
    before = study.optimize("pma", verify=False)
    result = study.optimize("pma", verify=False, start=start)
    assert result.x["x"] == pytest.approx(valleys, abs=0.01)
    assert result.x["y"] == pytest.approx(2 + 2 * 0.5)
    assert study.optimize("pma", verify=False) == before


def test_an_earlier_design_starts_a_comparison_and_a_sweep(study):
    earlier = study.optimize("pma", verify=False, start={"x": -0.8})
    compared = study.compare(["deterministic", "ria"], verify=False, start=earlier.x)
    swept = study.sweep([0.1, 0.01], "pma", verify=False, start=earlier.x)
    for result in (*compared.results.values(), *swept.results):
        assert result.x["x"] == pytest.approx([-1, -1], abs=0.01)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"yy": 1}, "'yy' is not a design variable. Did you mean 'y'"),
        ({"load": 1}, "'load' is not a design variable"),
        ({"x": [1, 1, 1]}, "has 3 values, but the variable has 2"),
        ({"x": [1, 1.501]}, r"start of 'x\[1\]', 1.501, is outside its bounds, -1.5 to 1.5"),
        ({"y": np.nan}, "is NaN"),
        ([1, 1, 5], "start must map design variables to values"),
    ],
)
def test_a_wrong_start_is_refused_before_a_folder_is_made(study, start, message):
    with pytest.raises(rb.StudyError, match=message):
        study.optimize(start=start, out="run")
    assert not Path("run").exists()


@pytest.mark.slow
def test_a_start_is_stored_within_its_bounds_and_only_if_given(study):
    study.optimize("deterministic", verify=False, out="plain")
    assert "start" not in settings("plain")
    rounded = {"x[0]": 1.5 + 1e-12, "y": -1e-12}
    study.optimize("deterministic", verify=False, start=rounded, out="started")
    assert settings("started")["start"] == {"x[0]": 1.5, "x[1]": 0.8, "y": 0}
    for folder, start in [("plain", rounded), ("started", None), ("started", {"y": 1})]:
        with pytest.raises(rb.StudyError, match="other settings"):
            study.optimize("deterministic", verify=False, start=start, resume=folder)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "arguments"),
    [("optimize", ["pma"]), ("compare", [["pma", "ria"]]), ("sweep", [[0.1], "pma"])],
)
def test_the_command_line_resumes_from_the_same_start(study, call, arguments):
    first = getattr(study, call)(*arguments, verify=False, start={"x[1]": -0.8}, out="run")
    for finished in Path("run").rglob("result.json"):
        finished.unlink()
    assert cli.main(["run", "valleys.py", "--resume", "run"]) == 0
    assert rb.load("run") == first


def test_it_serves_stock_sizes_and_a_free_tolerance():
    study = rb.Study.from_function(lambda t, sheets: {"mass": t + sheets, "depth": t * sheets})
    study.add_design_var("t", 1, 20, start=2, scatter=rb.Normal(cov=0.1))
    study.add_design_var("sheets", choices=[1, 2], in_between=False)
    # At the new start the declared scatter is 1.5, which is beyond these bounds.
    study.add_tolerance("t", 0.05, 0.6, cost=lambda std: 0.18 / std)
    study.add_objective("mass")
    study.add_constraint("depth", lower=8, beta=2)
    result = study.optimize("pma", verify=False, start={"t": 15, "sheets": 2})
    # Two sheets need t = 4 + 2 * std, and 2 * std + 0.18 / std is least at 0.3.
    assert dict(result.x) == pytest.approx({"t": 4.6, "sheets": 2}, rel=1e-3)
    assert result.allocation["t"].std_before == pytest.approx(0.2)
    with pytest.raises(rb.StudyError, match="nearest allowed value is 2"):
        study.optimize(start={"sheets": 1.8})


def test_a_model_with_a_solver_gives_the_same_values_from_any_start():
    def root():
        group = om.Group()
        group.add_subsystem("cube", om.ExecComp("cubed = u**3 + u"), promotes=["*"])
        balance = om.BalanceComp("u", lhs_name="cubed", rhs_name="x", normalize=False)
        group.add_subsystem("balance", balance, promotes=["*"])
        group.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, maxiter=30, iprint=-1)
        group.linear_solver = om.DirectSolver()
        return group

    study = rb.Study(root)
    study.add_design_var("x", 2, 30, start=10)
    study.add_objective("u")
    before = study.optimize("deterministic")
    assert study.optimize("deterministic", start={"x": 30}).objective == pytest.approx(1)
    assert study.optimize("deterministic") == before
