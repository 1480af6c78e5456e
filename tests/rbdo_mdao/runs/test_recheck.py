"""A resumed run never takes stored numbers that the model would no longer give."""

import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest

import rbdo_mdao as rb
from rbdo_mdao.errors import BudgetSpent
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.results.manifest import Manifest
from rbdo_mdao.runs.folders.folder import RunFolder
from tests.support.own_models import component, group, line, with_line_inputs

pytestmark = pytest.mark.usefixtures("without_slow_pages")
SAMPLE = rb.MCS(samples=400)


def of_function(function, **options):
    return with_line_inputs(rb.Study.from_function(function, **options))


def opened(study, **settings):
    backend = study._model.backend
    folder = RunFolder(Path("run"), backend, Manifest("", "", settings))
    return folder, closing(folder.store)


def in_two_components(cost=1.0, stress=1.0, shown=1.0):
    def model():
        return group(
            first=component(lambda t: {"cost": cost * t}, ["t"], ["cost"])(),
            second=component(lambda t, f: {"stress": stress * f / t}, ["t", "f"], ["stress"])(),
            third=component(lambda t: {"shown": shown * t}, ["t"], ["shown"])(),
        )

    study = rb.Study(model)
    study.add_design_var("t", 1, 5)
    study.add_random_param("f", rb.Normal(mean=10, std=1))
    study.add_objective("cost")
    study.add_constraint("stress", upper=4, pf=0.01)
    study.add_output("shown")
    return study


@pytest.mark.parametrize("edited", ["cost", "stress", "shown"])
def test_every_output_is_checked_whichever_component_gives_it(edited, monkeypatch):
    # The reported output then lies in the middle of the store, far from the rows at its ends.
    monkeypatch.setattr("rbdo_mdao.runs.folders.recheck.END_ROWS", 2)
    first = in_two_components().optimize("pma", verify=50, out="run")
    with pytest.raises(rb.StudyError, match=f"other values. At t = .*'{edited}' was .* is now"):
        in_two_components(**{edited: 1.001}).optimize("pma", verify=50, resume="run")
    assert in_two_components().optimize("pma", verify=50, resume="run") == first


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_data_file_that_changed_is_noticed(vectorized):
    study = of_function(lambda a, b: np.loadtxt("k") * a + 4 * b, vectorized=vectorized)
    Path("k").write_text("3")
    study.assess(method=SAMPLE, out="run")
    Path("k").write_text("3.001")
    with pytest.raises(rb.StudyError, match="now gives other values"):
        study.assess(method=SAMPLE, resume="run")


@pytest.mark.parametrize(
    "edited",
    [
        lambda y: min(y, 12.0),
        lambda y: max(y, 10.0),
        lambda y: np.nan if y > 12 else y,
    ],
)
def test_an_edit_to_either_tail_is_noticed(edited):
    of_function(line).assess(method=SAMPLE, out="run")
    with pytest.raises(rb.StudyError, match="now gives other values"):
        of_function(lambda a, b: edited(3 * a + 4 * b)).assess(method=SAMPLE, resume="run")


def test_a_changed_gradient_is_refused_and_a_dropped_one_is_not():
    def with_slope(slope):
        return of_function(line, gradient=lambda a, b: {"y": {"a": slope, "b": 4}})

    first = with_slope(3.001).assess(method="ria", out="run")
    with pytest.raises(rb.StudyError, match=r"other derivatives.*was 3\.001 and is now 3\.0"):
        with_slope(3).assess(method="ria", resume="run")
    assert of_function(line).assess(method="ria", resume="run") == first


def test_a_changed_hessian_is_refused():
    def with_curvature(curvature):
        class Bent(om.ExecComp):
            def compute_hessian(self, inputs, of, wrt):
                return np.diag([curvature, 0.0])

        return with_line_inputs(rb.Study(lambda: Bent("y = 3 * a**2 + 4 * b")))

    method = rb.SSMCS(samples=100)
    first = with_curvature(5.0).assess(method=method, out="run")
    assert with_curvature(5.0).assess(method=method, resume="run") == first
    with pytest.raises(rb.StudyError, match="other derivatives"):
        with_curvature(6.0).assess(method=method, resume="run")


@pytest.mark.slow
def test_noise_is_told_from_a_change():
    rng, counts = np.random.default_rng(0), []

    def noisy(shift):
        return of_function(lambda a, b: 3 * a + 4 * b + shift + 1e-3 * rng.standard_normal())

    for _ in range(30):
        folder, closed = opened(study := noisy(0.0))
        with closed:
            Evaluator(study._model.backend, store=folder.store).values(rng.random((9, 2)), (0,))
        counts.append(folder.checked_points)
        with pytest.raises(rb.StudyError, match="now gives other values"):
            opened(noisy(0.05))
    assert counts[0] == 0 and 6 <= np.median(counts) <= 8


@pytest.mark.parametrize("vectorized", [False, True])
def test_points_that_were_undefined_run_again_once_the_model_answers_there(vectorized):
    def up_to(edge):
        return of_function(
            lambda a, b: np.where(a > edge, np.nan, 3 * a + 4 * b), vectorized=vectorized
        )

    short = up_to(1.2).assess(method=SAMPLE, out="run")
    assert short["y"].undefined
    assert up_to(1.2).assess(method=SAMPLE, resume="run") == short
    assert not os.path.exists("run/superseded.json")
    assert up_to(9).assess(method=SAMPLE, resume="run") == up_to(9).assess(method=SAMPLE)
    assert rb.load("run/superseded.json") == short


@pytest.mark.parametrize("emptied", ["file", "table"])
def test_a_finished_run_without_evaluations_answers_for_no_model(emptied):
    first = of_function(line).assess(method="ria", out="run")
    with closing(sqlite3.connect("run/evaluations.sqlite", isolation_level=None)) as store:
        store.execute("DELETE FROM evaluations")
    if emptied == "file":
        os.remove("run/evaluations.sqlite")
    with pytest.raises(rb.StudyError, match="a result but no evaluations"):
        of_function(lambda a, b: a + b).assess(method="ria", resume="run")
    assert rb.load("run") == first


@pytest.mark.parametrize("vectorized", [False, True])
def test_another_budget_goes_on_from_the_stored_evaluations(vectorized):
    runs, x = [], np.random.default_rng(0).random((60, 2))
    study = of_function(lambda a, b: runs.append(np.size(a)) or a + b, vectorized=vectorized)

    def work(budget):
        folder, closed = opened(study, budget=budget)
        with closed:
            if not folder.finished:
                options = {"store": folder.store, "budget": budget, "batched": budget >= 100}
                evaluator = Evaluator(study._model.backend, **options)
                for some in np.split(x, 2):
                    evaluator.values(some, (0,))
                Path("run/result.json").write_text(str(budget))
        return folder.checked_points

    with pytest.raises(BudgetSpent):
        work(40)
    assert sum(runs) == 30
    checked = work(1000) + work(1000)
    assert not os.path.exists("run/superseded.json")
    checked += work(2000)
    # One point of the first batch also runs alone.
    assert sum(runs) == 60 + checked + vectorized
    assert [Path("run", f"{name}.json").read_text() for name in ("superseded", "result")] == [
        "1000",
        "2000",
    ]
    assert json.loads(Path("run/run.json").read_text())["settings"] == {"budget": 2000}
