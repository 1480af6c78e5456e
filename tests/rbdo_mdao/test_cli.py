"""The `rbdo` command: what it prints, what it leaves, and its exit status."""

import io
import json
import os
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pytest

import rbdo_mdao as rb
from rbdo_mdao.cli import main
from rbdo_mdao.runs.folders.folder import reserved_folder
from tests.support.processes import RBDO, finish, start

STUDY = """
import rbdo_mdao as rb

def bar(area, load):
    return {"mass": 2 * area, "stress": load / area}

study = rb.Study.from_function(bar, vectorized=True)
study.add_design_var("area", 1, 20, start=10)
study.add_random_param("load", rb.Normal(mean=10, std=1))
study.add_objective("mass")
study.add_constraint("stress", upper=1, beta=2)
"""


@pytest.fixture
def rbdo(capfd, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def run(command, source=STUDY):
        Path("bar.py").write_text(source)
        return main(command.split()), *capfd.readouterr()

    return run


def test_a_run_prints_its_result_and_writes_one_folder(rbdo):
    status, out, err = rbdo("run bar.py --method pma")
    (folder,) = Path("runs").iterdir()
    assert (status, err) == (0, "")
    assert "stress" in out and str(folder / "report.html") in out
    assert sorted(os.listdir()) == ["bar.py", "runs"]
    assert sorted(os.listdir(folder)) == [
        *("evaluations.sqlite", "history.sqlite", "n2.html"),
        *("report.html", "result.json", "run.json"),
    ]
    assert rb.load(folder).x["area"] == pytest.approx(12)
    assert json.loads(rbdo(f"show {folder} --json")[1])["x"] == dict(rb.load(folder).x)


def test_runs_that_start_together_get_folders_of_their_own():
    with reserved_folder("bar") as first, reserved_folder("bar") as second:
        assert first != second
    assert os.listdir() == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    ["--method deterministic --method pma --strategy sora", "--method ria --sweep 0.1 0.01"],
)
def test_resume_restores_the_settings(rbdo, options):
    status, first, _ = rbdo(f"run bar.py {options} --no-verify --seed 5 --out run --json")
    again, second, _ = rbdo("run bar.py --resume run --json")
    assert (status, again) == (0, 0)
    assert json.loads(first)["results"] == json.loads(second)["results"]


def test_assess_at_a_design_by_several_methods(rbdo):
    status, out, _ = rbdo("assess bar.py --at area=13 --method ria --method sorm --json")
    betas = [found["estimates"]["stress"]["beta"] for found in json.loads(out)]
    assert (status, betas) == (0, pytest.approx([3, 3]))
    assert os.listdir() == ["bar.py"]


def test_a_missed_target_matters_only_if_required(rbdo):
    assert rbdo("assess bar.py")[0] == 0
    assert rbdo("assess bar.py --require-targets")[0] == 3
    assert rbdo("assess bar.py --require-targets --at area=13")[0] == 0


def test_list_names_the_registered_studies(rbdo):
    assert {"smes", "team22", "loudspeaker"} <= json.loads(rbdo("list --json")[1]).keys()


@pytest.mark.parametrize(
    ("command", "change", "message"),
    [
        ("run smez", (), "Did you mean 'smes'"),
        ("run absent.py", (), "Check the path"),
        ("run bar.py --method pmb", (), "Did you mean 'pma'"),
        ("run bar.py --workers 0", (), "workers must be"),
        ("run bar.py --sweep 5", (), "5% is 0.05"),
        ("run bar.py --out .", (), "never overwrites"),
        ("run bar.py --out bar.py/run", (), "cannot be made"),
        ("run bar.py --resume absent", (), "not a run folder"),
        ("assess bar.py --at area", (), "NAME=VALUE"),
        ("assess bar.py --at area=nan", (), "NaN"),
        ("assess bar.py --at area=1 --at area=2", (), "duplicate"),
        ("show absent", (), "absent"),
        ("run bar.py", ("beta=2", "pf=5"), "bar.py, line 11: pf of 'stress'"),
        ("run bar.py", ("1, 20", "20, 1"), "crossed"),
        ("run bar.py", ("std=1", "std=0"), "line 9"),
        ("run bar.py", ('("load"', '("lod"'), "Did you mean 'load'"),
        ("run bar.py", ("study", "problem"), "does not define `study`"),
        ("run bar.py", ("def bar", "deff bar"), "SyntaxError"),
        ("run bar.py", ("beta=2)", "beta=2)\ndef study(): return 1 / 0"), "line 12: ZeroDivision"),
        ("run bar.py", ("beta=2)", "beta=2)\nraise SystemExit(0)"), "SystemExit"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(rbdo, command, change, message):
    status, out, err = rbdo(command, STUDY.replace(*change) if change else STUDY)
    assert (status, out) == (2, "")
    assert message in err and "Traceback" not in err
    assert os.listdir() == ["bar.py"]


def test_a_crash_exits_with_1_and_says_how_to_resume(rbdo):
    status, out, err = rbdo("assess bar.py --out run", STUDY.replace("load / area", "undefined"))
    assert (status, out) == (1, "")
    assert "NameError" in err and "bar.py, line 5" in err
    assert "area = 10.0, load = 10.0" in err and "--resume run" in err


def test_help_imports_nothing_slow():
    status, out, err = finish(start(sys.executable, "-X", "importtime", *RBDO[1:], "--help"))
    assert status == 0 and "assess" in out
    assert not any(package in err for package in ("numpy", "openmdao", "rich"))


@pytest.mark.slow
def test_json_is_alone_on_standard_output_whatever_the_model_prints():
    noise = (
        "    import ctypes, os, sys\n    print('python'), sys.__stdout__.write('raw')\n"
        "    os.system('echo shell'), ctypes.CDLL(None).puts(b'library')\n    return"
    )
    Path("bar.py").write_text("print('loading')" + STUDY.replace("    return", noise))
    command = ["assess", "bar.py", "--method", "ria", "--workers", "2", "--json"]
    status, out, err = finish(start(*RBDO, *command))
    assert (status, json.loads(out)["kind"]) == (0, "assessment")
    assert all(word in err for word in ("loading", "python", "raw", "shell", "library"))


def test_progress_shows_on_a_terminal(rbdo, monkeypatch):
    pty = pytest.importorskip("pty")
    screen, terminal = pty.openpty()
    monkeypatch.setenv("TERM", "xterm")
    with open(terminal, "w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        status, out, _ = rbdo("assess bar.py --method ria")
        shown = os.read(screen, 4096).decode()
    os.close(screen)
    assert status == 0 and "model points" in shown and "\x1b" not in out


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_name_that_the_terminal_cannot_encode_is_spelled_out(rbdo, encoding):
    source = STUDY.replace("beta=2", r'beta=2, alias="\u03c3_max", units="\u00b5m"')
    for command in ("run bar.py --method pma --out a", "assess bar.py --method ria", "show a"):
        stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
        with redirect_stdout(stream):
            assert rbdo(command, source)[0] == 0
        assert b"\\u03c3_max" in stream.buffer.getvalue()
