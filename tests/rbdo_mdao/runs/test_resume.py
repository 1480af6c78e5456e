"""A stopped run goes on from its folder, and a folder that is not its own is refused."""

import os
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import rbdo_mdao as rb
from rbdo_mdao.runs.folders import folder
from tests.support.own_models import (
    component,
    line,
    with_line_inputs,
    with_youn_choi_design,
    youn_choi,
)

SAMPLE = rb.MCS(samples=2000)

pytestmark = pytest.mark.usefixtures("without_slow_pages")


def stoppable(kind, runs, stops):
    """Ctrl-C comes during the runs whose numbers are in `stops`."""

    def model(x1, x2):
        runs.append(x1)
        if len(runs) in stops:
            raise KeyboardInterrupt
        return youn_choi(x1, x2)

    class WithPartials(component(model, ("x1", "x2"), ("cost", "g1", "g2", "g3"))):
        def setup_partials(self):
            self.declare_partials("*", "*")

        def compute_partials(self, inputs, partials):
            x = dict(inputs.items())
            for wrt in x:
                for name, value in youn_choi(**{**x, wrt: x[wrt] + 1e-30j}).items():
                    partials[name, wrt] = value.imag / 1e-30

    if kind == "component":
        return with_youn_choi_design(rb.Study(WithPartials))
    return with_youn_choi_design(rb.Study.from_function(model, vectorized=kind == "vectorized"))


CALLS = {
    "optimize": lambda study, **where: study.optimize("pma", verify=600, **where),
    "assess": lambda study, **where: study.assess(
        {"x1": 3.4, "x2": 3.3}, rb.Auto(budget=300), **where
    ),
    "compare": lambda study, **where: study.compare(["deterministic", "pma"], verify=9, **where),
    "sweep": lambda study, **where: study.sweep([0.1, 0.01], "pma", verify=9, **where),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "call"),
    [
        *(("function", call) for call in CALLS),
        ("vectorized", "optimize"),
        ("component", "optimize"),
    ],
)
def test_only_the_point_in_flight_and_the_check_are_repeated(kind, call, monkeypatch):
    whole, runs, checks, recheck = [], [], [], folder.recheck

    def set_apart(*arguments):
        before, stops[:] = (len(runs), stops.copy()), []
        checked = recheck(*arguments)
        checks.append(len(runs) - before[0])
        assert checked[0] == checks[-1] <= 4
        del runs[before[0] :]
        stops[:] = before[1]
        return checked

    monkeypatch.setattr(folder, "recheck", set_apart)
    expected = CALLS[call](stoppable(kind, whole, []))
    stops = [1, 5, len(whole) // 3, len(whole) - 1]
    study = stoppable(kind, runs, stops)
    for stop in stops.copy():
        with pytest.raises(KeyboardInterrupt):
            CALLS[call](study, **{"out" if stop == 1 else "resume": "run"})
    assert CALLS[call](study, resume="run") == expected
    assert len(runs) == len(whole) + len(stops)
    assert CALLS[call](study, resume="run") == rb.load("run") == expected
    assert len(runs) == len(whole) + len(stops)
    assert checks[-1] > 0


def test_the_work_before_a_crash_is_kept_for_the_mended_model():
    runs = []

    def mended(a, b):
        runs.append(a)
        return line(a, b)

    def crashing(a, b):
        return 1 / 0 if len(runs) == 1500 else mended(a, b)

    with pytest.raises(rb.ReliabilityError, match="ZeroDivisionError"):
        with_line_inputs(rb.Study.from_function(crashing)).assess(method=SAMPLE, out="run")
    study = with_line_inputs(rb.Study.from_function(mended))
    resumed = study.assess(method=SAMPLE, resume="run")
    # The last point and the two extremes show that the new code gives the stored values.
    assert len(runs) == 2000 + 3
    assert resumed == study.assess(method=SAMPLE)


@pytest.fixture
def finished():
    study = with_line_inputs(rb.Study.from_function(line))
    study.assess(method="ria", out="run")
    return study


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda s: s.assess(method="ria", out="run"), "never overwrites"),
        (lambda s: s.assess(method="ria", resume="run", out="other"), "resume or out"),
        (lambda s: s.assess(method="ria", resume="run", seed=1), "It had: seed = 0"),
        (lambda s: s.assess(method="sorm", resume="run"), "It had: method = ria"),
        (
            lambda s: s.add_constraint("y", 0, alias="low") or s.assess(method="ria", resume="run"),
            "This has: constraint 'y', key='low', lower=0.0",
        ),
    ],
)
def test_other_settings_are_refused(finished, other, message):
    before = Path("run/result.json").read_bytes()
    with pytest.raises(rb.StudyError, match=message):
        other(finished)
    assert Path("run/result.json").read_bytes() == before


STUDY_FILE = """
import os, subprocess, sys
import openmdao.api as om
import rbdo_mdao as rb
import {helper} as helper

FACTOR = float(os.environ["FACTOR"])
SETTINGS = dict(factor=float(os.environ["ENTRY"]))

def model(a, b):
    return FACTOR * SETTINGS["factor"] * helper.scaled(a) + b

class Model(om.ExplicitComponent):
    def setup(self):
        self.add_input("a")
        self.add_input("b")
        self.add_output("y")

    def compute(self, inputs, outputs):
        outputs["y"] = model(inputs["a"], inputs["b"])

studies = [rb.Study.from_function(model, vectorized=True), rb.Study(Model)]
"""


@pytest.mark.parametrize("kind", [0, 1])
@pytest.mark.parametrize("change", ["FACTOR", "ENTRY", "helper"])
def test_a_model_that_changed_outside_its_file_is_refused(kind, change, monkeypatch, tmp_path):
    helper = f"helper_{kind}_{change}"
    monkeypatch.syspath_prepend(tmp_path)
    Path("own.py").write_text(STUDY_FILE.format(helper=helper))

    def assess(**values):
        where = values.pop("where")
        Path(f"{helper}.py").write_text(f"def scaled(a):\n    return {values['helper']} * a\n")
        sys.modules.pop(helper, None)
        for name, value in values.items():
            monkeypatch.setenv(name, str(value))
        monkeypatch.setitem(sys.modules, "own", None)
        del sys.modules["own"]
        study = with_line_inputs(__import__("own").studies[kind])
        return study.assess(method=rb.MCS(samples=300), **{where: "run"})

    same = {"FACTOR": 1, "ENTRY": 1, "helper": 1}
    assert assess(**same, where="out") == assess(**same, where="resume")
    with pytest.raises(rb.StudyError, match="the model now gives other values"):
        assess(**same | {change: 1.5}, where="resume")


def test_a_folder_in_use_is_refused():
    refusals = []

    def model(a, b):
        if not refusals:
            refusals.append(None)
            with pytest.raises(rb.StudyError, match="in use by a run that is still going"):
                study.assess(method="ria", resume="run")
        return line(a, b)

    study = with_line_inputs(rb.Study.from_function(model))
    assert study.assess(method="ria", out="run") == rb.load("run")


def test_the_store_is_versioned_and_holds_plain_numbers(finished):
    with closing(sqlite3.connect("run/evaluations.sqlite")) as store:
        inputs, outputs = store.execute("SELECT inputs, outputs FROM evaluations").fetchone()
        store.execute("PRAGMA user_version = 2")
    assert [*memoryview(inputs).cast("d"), *memoryview(outputs).cast("d")] == [1, 2, 11]
    with pytest.raises(rb.StudyError, match="format version 2"):
        finished.assess(method="ria", resume="run")
    Path("run/evaluations.sqlite").write_text("not a database, " * 100)
    with pytest.raises(rb.StudyError, match="damaged"):
        finished.assess(method="ria", resume="run")


@pytest.mark.parametrize("fails", [False, True])
def test_the_device_is_drawn_at_the_optimum_or_warned_of(fails):
    drawn_at = []

    class Drawn(component(youn_choi, ("x1", "x2"), ("cost", "g1", "g2", "g3"))):
        def draw_device(self):
            drawn_at.append(self.get_val("x1").item())
            return 1 / 0 if fails else {"Section": Figure(figsize=(1, 1))}

    result = with_youn_choi_design(rb.Study(Drawn)).optimize("pma", verify=False, out="run")
    assert drawn_at == [result.x["x1"]]
    assert os.path.exists("run/device-1.png") != fails
    assert ("could not be drawn: ZeroDivisionError" in str(result.warnings)) == fails


def test_a_folder_can_be_moved(finished):
    os.rename("run", "moved")
    assert finished.assess(method="ria", resume="moved").folder == Path("moved").absolute()
