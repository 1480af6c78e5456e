"""Tables and recorder files as past runs, and a run as a table.

The tie's stress is load / area, so its probabilities and its optimum have closed forms.
"""

import json
import pickle
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import openmdao.api as om
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb
from rbdo_mdao import cli
from rbdo_mdao.runs.folders.past_runs import past_runs as read_past
from tests.support.by_hand import past_runs, rows_in, save_columns
from tests.support.rbdo_problems import PROBLEMS, sampled_probabilities, study_of

BEST_AREA = (1000 - 100 * ndtri(0.01)) / 250


def tie(area, load, density=2.0):
    return {"mass": density * area, "stress": load / area}


def declared(study):
    study.add_design_var("area", 1, 20, start=15, units="mm**2")
    study.add_random_param("load", rb.Normal(mean=1000, std=100), units="N")
    study.add_objective("mass")
    study.add_constraint("stress", upper=250, units="MPa", pf=0.01)
    return study


def tie_study():
    return declared(rb.Study.from_function(tie))


def frame(count=60, areas=(4, 6), loads=(700, 1300), seed=0):
    rng = np.random.default_rng(seed)
    inputs = {"area": rng.uniform(*areas, count), "load": rng.uniform(*loads, count)}
    return pd.DataFrame(inputs | tie(**inputs))


def read(table, study=None):
    table.to_csv("past.csv", index=False)
    return read_past(
        Path("past.csv").absolute(), (study or tie_study())._model.backend, [0, 1], None
    )


def points(result):
    return (result.calls + result.verification_calls).values


def assert_solved_from_past_runs(result):
    assert result.converged and result.meets_targets
    assert result.x["area"] == pytest.approx(BEST_AREA, rel=3e-3)
    assert points(result) <= 22


@pytest.mark.parametrize("kind", ["csv", "xlsx", "frame"])
def test_a_table_by_names_and_units(kind):
    table = frame()
    table = pd.DataFrame(
        {
            "Stress [GPa]": table.stress / 1e3,
            "who": "rig 2",
            "load (kN)": table.load / 1e3,
            "mass": table.mass,
            "area (cm²)": table.area / 100,
        }
    )
    table.to_csv("past.csv", sep=";", decimal=",", float_format="%.5g")
    table.to_excel("past.xlsx")
    assert_solved_from_past_runs(
        tie_study().optimize(reuse=table if kind == "frame" else f"past.{kind}")
    )


def test_a_run_on_a_frame_resumes_without_it():
    first = tie_study().assess({"area": 5}, reuse=frame(), out="run")
    assert first["stress"].pf == pytest.approx(ndtr(-2.5), rel=0.05)
    assert tie_study().assess({"area": 5}, resume="run") == first


@given(st.sampled_from([".3g", ".4g", ".2f", ".1f", ".8e"]), st.integers(0, 1000))
@settings(max_examples=20, derandomize=True, deadline=None)
def test_rounding_passes_the_check_and_a_change_beyond_it_does_not(form, seed):
    table = frame(areas=(3, 9), seed=seed)

    def rounded(table):
        return table.map(lambda value: float(format(value, form)))

    assert len(read(rounded(table)).x) == 60
    table["stress"] *= 1.1 if form in (".3g", ".1f") else 1.02
    with pytest.raises(rb.StudyError, match=r"past\.csv: .*different model.*'stress' was"):
        read(rounded(table))


def test_rows_that_cannot_serve_are_named():
    table = frame(20).astype(object)
    table["density"] = 2.0
    table.loc[1, "stress"] = None
    table.loc[3, "density"] = 7.8
    table.loc[20] = ["mean", 1000, 10, 200, 2]
    study = tie_study()
    study.set_val("density", 2.0)
    earlier = read(table, study)
    assert len(earlier.x) == 18
    assert [note.rpartition(", ")[2] for note in earlier.notes] == [
        "line 3.",
        "line 5.",
        "line 22.",
    ]
    assert set(earlier.notes) <= set(study.assess(reuse="past.csv", budget=30).warnings)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda table: table.drop(columns="load"), "no column is named 'load'"),
        (lambda table: table.rename(columns={"stress": "stres"}), "Did you mean 'stres'"),
        (lambda table: table.rename(columns={"load": "load (mm)"}), "cannot convert"),
        (lambda table: table.rename(columns={"load": "load (x1000)"}), "cannot convert"),
        (lambda table: table.assign(stress=None), "no row can be reused"),
        (lambda table: "lost.csv", "lost.csv does not exist"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(change, cause):
    with pytest.raises(rb.StudyError, match=cause):
        tie_study().optimize(reuse=change(frame()))


def test_an_input_that_no_past_run_varied_is_still_learned():
    result = tie_study().optimize(reuse=frame(loads=(1000, 1000)), budget=80)
    assert result.meets_targets and result.x["area"] == pytest.approx(BEST_AREA, rel=3e-3)


@pytest.mark.slow
def test_of_a_large_table_the_rows_that_matter_serve():
    """Only 60 rows in 5,000 are near the optimum, and the others cannot tell of the bump there."""

    def bumpy(area, load):
        return tie(area, load * (1 + 0.1 * np.exp(-((area - 5) ** 2))))

    table = pd.concat([frame(2500, (9, 20)), frame(60, (4.5, 6.5)), frame(2440, (9, 20), seed=1)])
    table["stress"] = bumpy(table.area, table.load)["stress"]
    result = declared(rb.Study.from_function(bumpy)).optimize(reuse=table.reset_index(drop=True))
    assert result.converged and result.meets_targets and points(result) <= 25
    assert bumpy(result.x["area"], 250 * BEST_AREA)["stress"] == pytest.approx(250, rel=3e-3)
    assert any("5,000 past runs are too many" in warning for warning in result.warnings)


class Tie(om.ExplicitComponent):
    def setup(self):
        self.add_input("area", units="cm**2")
        self.add_input("load", units="kN")
        self.add_output("mass")
        self.add_output("stress", units="GPa", ref=0.1)
        self.declare_partials("*", "*", method="fd")

    def compute(self, inputs, outputs):
        if inputs["load"] < 0.8:
            raise om.AnalysisError("too slack")
        outputs["mass"] = 200 * inputs["area"]
        outputs["stress"] = inputs["load"] / inputs["area"] / 100


# On a grid, the mass rightly stays as it was while only the load changes.
GRID = [[("area", a), ("load", f)] for a in np.linspace(4, 6, 8) for f in np.linspace(0.7, 1.3, 8)]


def recorded(generator=None):
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("tie", Tie(), promotes=["*"])
    # OpenMDAO's releases differ in whether a listed case is scaled.
    ref = None if isinstance(generator, om.ListGenerator) else 5
    problem.model.add_design_var("area", 4, 6, units="mm**2", ref=ref)
    problem.model.add_design_var("load", 0.7, 1.3, ref=ref)
    problem.model.add_objective("mass", ref=10)
    problem.model.add_constraint("stress", upper=250, units="MPa")
    problem.driver = om.DOEDriver(generator or om.UniformGenerator(60, seed=1))
    problem.driver.add_recorder(om.SqliteRecorder(Path("doe.sql").absolute()))
    problem.setup()
    problem.run_driver()
    problem.cleanup()
    return Path("doe.sql")


@pytest.mark.parametrize("generator", [om.UniformGenerator(64, seed=1), om.ListGenerator(GRID)])
def test_the_recorder_file_of_a_doe_driver(generator):
    backend = declared(rb.Study(Tie))._model.backend
    earlier = read_past(recorded(generator), backend, [0, 1], None)
    area, load = earlier.x.T
    cases = om.CaseReader("doe.sql").get_cases("driver")
    assert 40 < (load >= 800).sum() == sum(case["load"] >= 0.8 for case in cases) < 64
    # A failed case is undefined, or is left out where OpenMDAO does not say that it failed.
    stress = np.where(load < 800, np.nan, load / area)
    assert earlier.values[:, 0] == pytest.approx(stress, nan_ok=True)
    assert len(area) == 64 or "left out for lack of a value" in earlier.notes[0]


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung").absolute(),)


def test_no_pickle_of_a_recorder_file_is_opened():
    with closing(sqlite3.connect(recorded())) as database, database:
        database.execute("UPDATE driver_metadata SET model_viewer_data = ?", [pickle.dumps(Trap())])
        database.execute("UPDATE system_metadata SET scaling_factors = ?", [pickle.dumps(Trap())])
    assert declared(rb.Study(Tie)).assess({"area": 5}, reuse="doe.sql", budget=20).calls.values
    assert not Path("sprung").exists()


def test_another_database_is_refused():
    tie_study().assess(method="ria", out="run")
    with pytest.raises(rb.StudyError, match="no file of OpenMDAO's recorder"):
        tie_study().assess(reuse="run/evaluations.sqlite")


@pytest.mark.slow
def test_an_export_has_every_evaluation_and_can_be_reused(capsys):
    def model(area, load):
        return tie(area, load) | ({"stress": np.nan} if load < 700 else {})

    study = declared(rb.Study.from_function(model))
    sweep = study.sweep([0.05, 0.02], "kriging", budget=150, out="run")
    assert cli.main(["export", "run", "runs.csv", "--json"]) == 0
    rows = rows_in("runs.csv")
    assert json.loads(capsys.readouterr().out) == {"runs": len(rows), "left_out": 0}
    assert len(rows) == sum(map(points, sweep.results))
    assert list(rows[0]) == ["run", "area (mm**2)", "load (N)", "stress (MPa)", "mass"]
    for _, area, load, stress, mass in map(dict.values, rows):
        expected = model(float(area), float(load))
        assert (stress.replace("failed", "nan"), float(mass)) == (
            str(expected["stress"]),
            expected["mass"],
        )
    assert "failed" in {row["stress (MPa)"] for row in rows}
    assert len(read_past(Path("runs.csv"), study._model.backend, [0, 1], None).x) == len(rows)

    saved = Path("runs.csv").read_bytes()
    assert cli.main(["export", "run", "runs.csv"]) == 2
    assert Path("runs.csv").read_bytes() == saved


def test_an_output_that_was_not_computed_is_not_exported_as_failed():
    def model():
        group = om.Group()
        group.add_subsystem("a", om.ExecComp("mass = 2 * area"), promotes=["*"])
        group.add_subsystem("b", om.ExecComp("stress = load / area"), promotes=["*"])
        return group

    study = rb.Study(model)
    study.add_design_var("area", 1, 20, start=5)
    study.add_random_param("load", rb.Normal(mean=1000, std=100))
    study.add_objective("mass")
    study.add_constraint("stress", upper=250)
    study.assess(method="ria", out="run")
    assert cli.main(["export", "run", "runs.csv"]) == 0
    assert {row["mass"] for row in rows_in("runs.csv")} == {""}


def test_an_export_has_the_large_samples_of_a_vectorized_model():
    study = declared(rb.Study.from_function(tie, vectorized=True))
    found = study.assess({"area": 5}, rb.MCS(samples=5000), out="run")
    assert cli.main(["export", "run", "runs.csv"]) == 0
    table = pd.read_csv("runs.csv")
    assert len(table) == found.calls.values
    assert table["stress (MPa)"].to_numpy() == pytest.approx(table["load (N)"] / 5)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_sixty_past_runs_halve_the_new_ones(name):
    past = save_columns("past.csv", past_runs(name), ".6g")
    without, result = (study_of(name, False).optimize(budget=100, reuse=r) for r in (None, past))
    assert result.converged and result.meets_targets
    assert points(result) <= points(without) / 2
    worst = sampled_probabilities(name, result.x, 10**6).max()
    assert worst == pytest.approx(ndtr(-PROBLEMS[name].beta), rel=0.12)
