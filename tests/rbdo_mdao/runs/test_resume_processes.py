"""Real signals and a really full disk, through the command line."""

import json
import os
import signal
import sys
from pathlib import Path

import pytest

from rbdo_mdao import catalog, load
from rbdo_mdao.cli import main
from tests.support.processes import RBDO, finish, is_running, start, wait_until

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.slow

# While the file `hold` exists, the model starts a program that hangs, after its first runs.
STUDY = """
import os, subprocess, time
import rbdo_mdao as rb

HERE = os.path.dirname(__file__)

def model(x1, x2):
    with open(HERE + "/runs", "a") as log:
        log.write(f"{os.getpid():9}\\n")
    held, runs = os.path.exists(HERE + "/hold"), os.path.getsize(HERE + "/runs") // 10
    time.sleep(0.025 * held)
    if held and runs > 200:
        program = subprocess.Popen(["sleep", "100"])
        with open(HERE + "/held", "a") as log:
            log.write(f"{program.pid}\\n")
        program.wait()
    return {"cost": x1 + x2, "g": x1**2 * x2 / 20 - 1, "h": x2 - 2}

study = rb.Study.from_function(model)
study.add_design_var("x1", 1, 10, scatter=rb.Normal(std=0.3))
study.add_design_var("x2", 1, 10, scatter=rb.Normal(std=0.3))
study.add_objective("cost")
study.add_constraint("g", lower=0, pf=0.01)
study.add_constraint("h", lower=0, pf=0.01)
"""
# The last stored point and the two extremes run again.
CHECK = 3
RUN = ["run", "study.py", "--method", "pma", "--verify", "700", "--seed", "3", "--json"]


def numbers_in(name):
    return list(map(int, Path(name).read_text().split())) if os.path.exists(name) else []


@pytest.fixture(autouse=True)
def _study_file(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("study.py").write_text(STUDY)


def repeated_by_resuming(capfd):
    """Resume, compare with a run that nothing stopped, and count the points that ran twice."""
    assert main(["run", "study.py", "--resume", "run", "--json"]) == 0
    resumed, runs = json.loads(capfd.readouterr().out), len(numbers_in("runs"))
    whole = catalog.load_study("study.py").optimize("pma", verify=700, seed=3)
    assert load(resumed["folder"]) == whole
    return runs - whole.calls.values - whole.verification_calls.values


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_signal_loses_only_the_points_in_flight(stop, workers, capfd, tmp_path):
    Path("hold").touch()
    Path("tmp").mkdir()
    environment = os.environ | {"TMPDIR": str(tmp_path / "tmp")}
    process = start(*RBDO, *RUN, "--out", "run", "--workers", str(workers), env=environment)
    try:
        wait_until(lambda: numbers_in("held") or process.poll() is not None)
        assert main(["run", "study.py", "--resume", "run"]) == 2
        assert "in use" in capfd.readouterr().err
        # A terminal sends Ctrl-C to the whole group. Only workers can clear up after a kill.
        (os.kill if (stop, workers) == (signal.SIGKILL, 2) else os.killpg)(process.pid, stop)
        status, out, err = finish(process, 60)
        wait_until(lambda: not any(map(is_running, {*numbers_in("runs"), *numbers_in("held")})), 30)
    finally:
        process.kill()
    if stop == signal.SIGINT:
        assert (status, out) == (130, "")
        said = [
            line for line in err.splitlines() if not line.startswith("model, pma: ")
        ]  # progress
        assert said == ["rbdo: interrupted.", "The work so far is kept: go on with --resume run"]
    assert os.listdir("tmp") == []
    Path("hold").unlink()
    assert 1 + CHECK <= repeated_by_resuming(capfd) <= workers + CHECK


def on_a_full_disk(room, *command):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    process = start(*RBDO, *command, "--out", "run", preexec_fn=limit, env=environment)
    status, out, err = finish(process)
    assert (status, out) == (1, ""), err
    assert "could not write" in err and "Traceback" not in err


def test_a_disk_that_is_full_at_the_start_leaves_the_folder_usable():
    on_a_full_disk(600, *RUN)
    assert os.listdir("run") == []


def test_a_disk_that_fills_with_the_diagram(capfd):
    on_a_full_disk(100_000, *RUN)
    assert repeated_by_resuming(capfd) == 0


def test_a_disk_that_fills_with_evaluations():
    on_a_full_disk(100_000, "assess", "study.py", "--at", "x2=3")
    assert numbers_in("runs")
    assert main(["assess", "study.py", "--resume", "run"]) == 0
    assert len(numbers_in("runs")) == load("run").calls.values + 1 + CHECK
    assert load("run") == catalog.load_study("study.py").assess({"x2": 3})


EXTERNAL = """
import openmdao.api as om
import rbdo_mdao as rb

def model():
    code = om.ExternalCodeComp(command=["sh", "-c", "echo $$ > held; exec sleep 100"])
    code.add_input("x")
    code.add_output("y")
    return code

study = rb.Study(model)
study.add_random_param("x", rb.Normal(mean=0, std=1))
study.add_constraint("y", upper=1)
"""


def test_ctrl_c_stops_an_external_code():
    Path("study.py").write_text(EXTERNAL)
    process = start(*RBDO, "assess", "study.py")
    wait_until(lambda: numbers_in("held") or process.poll() is not None)
    os.killpg(process.pid, signal.SIGINT)
    assert finish(process, 60)[0] == 130
    wait_until(lambda: not is_running(numbers_in("held")[0]), 30)
