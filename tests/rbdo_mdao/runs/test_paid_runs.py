"""A run that was paid for is never lost: not to last digits, another budget or a moved folder."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rbdo_mdao as rb
from rbdo_mdao.evaluation.live_model import ModelAtDesign


class Rib:
    def __init__(self, statistic=None, pf=1e-3):
        self.runs = 0
        self.study = study = rb.Study.from_function(self.model)
        for name in "tw":
            study.add_design_var(name, 1, 20, scatter=rb.Normal(std=0.05))
        study.add_random_param("load", rb.Gumbel(mean=100, std=10))
        study.add_objective("mass", statistic=statistic)
        study.add_constraint("use", upper=1, pf=pf)

    def model(self, t, w, load):
        self.runs += 1
        return {"mass": t + 2 * w, "use": load / (4 * t * w)}


def points(result):
    return (result.calls + result.verification_calls).values


def with_other_digits(monkeypatch, share):
    inputs = ModelAtDesign.inputs
    monkeypatch.setattr(
        ModelAtDesign, "inputs", lambda at_design, u: inputs(at_design, u * (1 + share))
    )


@pytest.mark.slow
@pytest.mark.parametrize("share", [1e-15, 1e-4])
def test_kriging_resumes_on_its_stored_runs_though_its_replay_strays(share, monkeypatch):
    first = Rib().study.optimize(budget=80, out="run")
    Path("run/result.json").unlink()
    with_other_digits(monkeypatch, share)
    result = (again := Rib()).study.optimize(budget=80, resume="run")
    assert result.converged
    assert result.meets_targets
    assert result.objective == pytest.approx(first.objective, rel=1e-3)
    assert again.runs <= 8 < points(first) / 3


def test_an_assessment_by_kriging_does_too(monkeypatch):
    call = {"at": {"t": 8.5, "w": 4.5}, "budget": 60}
    first = Rib().study.assess(out="run", **call)
    Path("run/result.json").unlink()
    with_other_digits(monkeypatch, 1e-4)
    found = (again := Rib()).study.assess(resume="run", **call)
    assert found["use"].pf == pytest.approx(first["use"].pf, rel=0.1)
    assert again.runs <= 8 < first.calls.values / 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "pma"])
def test_other_routes_find_their_points_in_spite_of_last_digits(method, monkeypatch):
    first = Rib().study.optimize(method, out="run")
    Path("run/result.json").unlink()
    with_other_digits(monkeypatch, 1e-15)
    result = (again := Rib()).study.optimize(method, resume="run")
    assert result.objective == pytest.approx(first.objective, rel=1e-4)
    assert again.runs <= 0.05 * points(first)


SCRIPT = """
import sys
from tests.rbdo_mdao.runs.test_paid_runs import Rib
rib = Rib()
result = rib.study.optimize(budget=eval(sys.argv[2]), **{sys.argv[1]: "run"})
print(rib.runs, result.converged)
"""


@pytest.mark.slow
@pytest.mark.parametrize("budget", ["100", "None"])
def test_a_resume_with_other_threads_and_another_processor_s_kernels(budget):
    def runs(keyword, **environment):
        environment |= {"PYTHONPATH": str(Path(__file__).parents[3])}
        command = [sys.executable, "-c", SCRIPT, keyword, budget]
        ended = subprocess.run(
            command, env=os.environ | environment, capture_output=True, text=True
        )
        count, converged = ended.stdout.split()
        assert converged == "True"
        return int(count)

    first = runs("out", OPENBLAS_NUM_THREADS="1")
    Path("run/result.json").unlink()
    assert runs("resume", OPENBLAS_NUM_THREADS="2", OPENBLAS_CORETYPE="Nehalem") <= max(
        8, first / 20
    )


@pytest.mark.slow
@pytest.mark.parametrize(("statistic", "small", "large"), [(None, 20, 60), (rb.Mean(), 80, 130)])
def test_a_larger_budget_is_the_total_of_both_runs(statistic, small, large):
    (rib := Rib(statistic)).study.optimize(budget=small, out="run")
    result = rib.study.optimize(budget=large, resume="run")
    assert result.converged
    # The check of the model is the only thing that runs twice.
    assert rib.runs <= points(result) + 6 <= large + 6


@pytest.mark.slow
def test_a_smaller_budget_leaves_a_result_as_it_is():
    first = (rib := Rib()).study.optimize(budget=60, out="run")
    for budget in (10, 12):
        kept = rib.study.optimize(budget=budget, resume="run")
        assert kept.x == first.x
        assert "found before, with a larger budget" in kept.warnings[-1]
    assert rb.load("run") == first
    assert not Path("run/superseded.json").exists()


@pytest.mark.slow
def test_and_the_parts_of_a_sweep():
    first = (rib := Rib()).study.sweep([0.1, 0.01], budget=120, out="run")
    kept = rib.study.sweep([0.1, 0.01], budget=20, resume="run")
    assert [result.x for result in kept.results] == [result.x for result in first.results]


@pytest.mark.slow
@pytest.mark.parametrize("reuse", ["runs/a", "moved/a", None])
def test_a_run_holds_what_it_reused(reuse):
    Rib(pf=0.01).study.optimize(budget=15, out="runs/a")
    first = Rib().study.optimize(budget=50, reuse="runs/a", out="runs/b")
    os.rename("runs", "moved")
    shutil.rmtree("moved/a")
    Path("moved/b/result.json").unlink()
    assert (again := Rib()).study.optimize(budget=50, reuse=reuse, resume="moved/b") == first
    assert again.runs <= 5


@pytest.mark.slow
def test_a_damaged_copy_of_reused_points_is_named():
    Rib(pf=0.01).study.optimize(budget=15, out="a")
    Rib().study.optimize(budget=20, reuse="a", out="b")
    Path("b/reused.json").write_text('{"format_version": 1, "x": 3}')
    with pytest.raises(rb.StudyError, match=r"reused\.json is damaged"):
        Rib().study.optimize(budget=20, resume="b")
