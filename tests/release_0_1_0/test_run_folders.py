"""Run folders of release 0.1.0 load, show and resume, now and later.

Never regenerate them: they stand for what users have saved. `CALLS` made them, from `plate.py` and
`bar.py` as they are here. The HTML pages are left out, and the histories are vacuumed.
"""

import json
import runpy
import shutil
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from scipy.special import ndtri

import rbdo_mdao as rb
from rbdo_mdao import cli

HERE = Path(__file__).parent
CALLS = {
    "result": ("bar.py", lambda study, **where: study.optimize("pma", verify=40, **where)),
    "assessment": (
        "plate.py",
        lambda study, **where: study.assess(
            {"a": 18, "b": 9}, rb.Auto(budget=500), seed=3, **where
        ),
    ),
    "comparison": (
        "plate.py",
        lambda study, **where: study.compare(["deterministic", "ria"], verify=100, **where),
    ),
    "sweep": (
        "plate.py",
        lambda study, **where: study.sweep([0.1, 0.01], "pma", verify=False, **where),
    ),
    "interrupted_plate": ("plate.py", lambda study, **where: study.optimize(**where)),
    "interrupted_bar": ("bar.py", lambda study, **where: study.optimize(**where)),
}
FINISHED = ["result", "assessment", "comparison", "sweep"]
HISTORIES = sorted(str(path.parent.relative_to(HERE)) for path in HERE.rglob("history.sqlite"))

BETA = -ndtri(0.01)
LOAD_VARIANCE, A_VARIANCE = np.log1p(0.2**2), np.log1p(0.05**2)
# load / a is lognormal, so a*b has a least value; a + 2b is then least at a = 2b.
AREA = 100 * np.exp((A_VARIANCE - LOAD_VARIANCE) / 2 + BETA * np.sqrt(LOAD_VARIANCE + A_VARIANCE))
OPTIMA = {
    "interrupted_plate": 2 * np.sqrt(2 * AREA),
    # Each step is fully stressed by the load's quantile. KS adds about 0.01% to the volume.
    "interrupted_bar": (0.5 + 0.4 + 0.3) * np.sqrt(1 + 0.1 * BETA),
}


def copied(name):
    """Showing and resuming write to the folder."""
    return shutil.copytree(HERE / name, Path(name))


def resumed(name, script=None):
    own, call = CALLS[name]
    return call(runpy.run_path(str(script or HERE / own))["study"], resume=copied(name))


def assert_holds(loaded, stored, where):
    """Whatever the file has, the record has."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            is_record = hasattr(loaded, "__dataclass_fields__")
            assert is_record or isinstance(loaded, Mapping), where
            assert_holds(
                getattr(loaded, key) if is_record else loaded[key], value, f"{where}.{key}"
            )
    elif isinstance(stored, list):
        for place, (item, value) in enumerate(zip(loaded, stored, strict=True)):
            assert_holds(item, value, f"{where}[{place}]")
    elif isinstance(loaded, Path):
        assert loaded.name == stored, where
    elif isinstance(loaded, float):
        np.testing.assert_equal(loaded, float(stored), where)
    else:
        assert loaded == stored, where


@pytest.mark.parametrize("name", FINISHED)
def test_a_record_loads_whole(name):
    stored = json.loads((HERE / name / "result.json").read_text("utf-8"))
    record = rb.load(HERE / name)
    assert stored.pop("format_version") == 1
    assert isinstance(record, getattr(rb, stored.pop("kind").capitalize()))
    assert_holds(record, stored, name)


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("result", "0.555169"),
        ("assessment", "Every target is met"),
        ("comparison", "28.2843"),
        ("sweep", "31.94"),
        ("interrupted_plate", "17.7707"),
        ("interrupted_bar", "0.554683"),
    ],
)
def test_a_run_is_shown(name, printed, capsys):
    folder = copied(name)
    assert cli.main(["show", name]) == 0
    assert printed in capsys.readouterr().out
    page = (folder / "report.html").read_text("utf-8")
    assert printed in page
    assert ("Steps" in page) == (folder / "device.json").exists()
    assert cli.main(["show", name, "--json"]) == 0
    kind = json.loads(capsys.readouterr().out)["kind"]
    assert kind == (name if name in FINISHED else "unfinished")


@pytest.mark.parametrize("name", HISTORIES)
def test_a_history_opens_in_openmdao(name):
    folder = copied(name)
    reader = om.CaseReader(folder / "history.sqlite")
    last = reader.get_case(reader.list_cases("driver", out_stream=None)[-1])
    objective = last.get_val("scaled.objective_value").item()
    if name in OPTIMA:
        assert objective == pytest.approx(OPTIMA[name], rel=0.01)
    else:
        assert objective == pytest.approx(rb.load(folder).objective)


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_resumes_to_the_same_record(name):
    assert resumed(name) == rb.load(HERE / name)


def assert_finished_at_the_optimum(name):
    result = rb.load(name)
    assert result.converged
    assert result.meets_targets
    assert result.objective == pytest.approx(OPTIMA[name], rel=0.005)


@pytest.mark.parametrize("name", OPTIMA)
def test_an_interrupted_run_resumes_in_python(name):
    assert resumed(name) == rb.load(name)
    assert_finished_at_the_optimum(name)


@pytest.mark.parametrize("name", OPTIMA)
def test_an_interrupted_run_resumes_by_the_command_line_after_its_script_is_edited(name):
    Path("edited.py").write_text((HERE / CALLS[name][0]).read_text("utf-8") + "# Edited.\n")
    assert cli.main(["run", "edited.py", "--resume", str(copied(name))]) == 0
    assert_finished_at_the_optimum(name)


@pytest.mark.parametrize("name", OPTIMA)
def test_an_interrupted_run_still_refuses_a_model_with_other_values(name):
    source = (HERE / CALLS[name][0]).read_text("utf-8")
    Path("other.py").write_text(source.replace("load /", "2 * load /").replace("h**2", "h**3"))
    with pytest.raises(rb.StudyError, match="now gives other values"):
        resumed(name, "other.py")
