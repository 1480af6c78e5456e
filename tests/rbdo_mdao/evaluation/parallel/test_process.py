"""Models that hang or crash. A model that returns NaN in their place gives the expected results."""

import ctypes
import os
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import openmdao.api as om
import psutil
import pytest
from matplotlib.figure import Figure

import rbdo_mdao as rb
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.live_model import LiveModel
from rbdo_mdao.evaluation.parallel.workers import workers_for
from tests.support.own_models import with_line_inputs
from tests.support.processes import is_running, wait_until

posix = pytest.mark.skipif(os.name != "posix", reason="uses a shell or signals")
SAMPLE = rb.MCS(samples=40)
# One of those samples has a larger `a`.
EDGE = 1.181


def failing(mishap, edge=EDGE, **options):
    def model(a, b):
        if np.any(a > edge):
            mishap()
        return np.where(a > edge, np.nan, 3 * a + 4 * b)

    return with_line_inputs(rb.Study.from_function(model, **options))


def assert_as_if_undefined(found):
    expected = failing(lambda: None).assess(method=SAMPLE)["y"]
    assert (found["y"].pf, found["y"].undefined) == (expected.pf, 1)


def assert_ended(log):
    programs = list(map(int, Path(log).read_text().split()))
    assert len(programs) == 2
    wait_until(lambda: not any(map(is_running, programs)), 10)


@pytest.mark.slow
@posix
@pytest.mark.parametrize("where", ["alone", "workers", "executor"])
def test_a_point_that_hangs_is_undefined_and_its_programs_end(where, tmp_path):
    # The first program loses its parent at once.
    command = '(sleep 100 & echo $! >> "$0"); sleep 100 & echo $! >> "$0"; wait'
    log = str(tmp_path / "programs")
    study = failing(lambda: subprocess.run(["sh", "-c", command, log]))
    with ThreadPoolExecutor(2) if where == "executor" else nullcontext() as executor:
        workers = 2 if where == "workers" else 1
        found = study.assess(method=SAMPLE, timeout=0.7, workers=workers, executor=executor)
    assert_as_if_undefined(found)
    assert found.calls.values == 40
    assert_ended(log)
    assert not [p for p in psutil.Process().children() if "--process-name" in p.cmdline()]


@pytest.mark.slow
@posix
def test_an_external_code_that_hangs_in_a_session_of_its_own():
    class External(om.ExternalCodeComp):
        def setup(self):
            self.add_input("a")
            self.add_input("b")
            self.add_output("y")
            command = "(sleep 100 & echo $! >> programs); echo $$ >> programs; exec sleep 100"
            self.options["command"] = ["sh", "-c", command]

        def compute(self, inputs, outputs):
            if inputs["a"] > EDGE:
                super().compute(inputs, outputs)
            outputs["y"] = 3 * inputs["a"] + 4 * inputs["b"]

        def draw_device(self):
            return {str(os.getpid()): Figure()}

    study = with_line_inputs(rb.Study(External))
    with workers_for(backend := study._model.backend, 1, None, timeout=3) as workers:
        evaluator = Evaluator(backend, workers)
        values = evaluator.values(np.array([[1.0, 2], [2, 2], [0, 2]]), (0,))
        assert str(os.getpid()) not in (figures := workers.figures(np.ones(2))) and figures
    np.testing.assert_equal(values[:, 0], [11, np.nan, 8])
    (warning,) = LiveModel(study._model, evaluator, np.empty(0), False).timeout_warnings()
    assert warning.startswith("1 of the model's 3 points ran out of time")
    # Without workers, the model runs in the caller's folder.
    assert_ended("programs")


@pytest.mark.slow
@posix
def test_a_batch_that_hangs_in_compiled_code_loses_only_the_point_at_fault():
    study = failing(lambda: ctypes.PyDLL(None).sleep(100), vectorized=True)
    found = study.assess(method=SAMPLE, timeout=0.5)
    assert_as_if_undefined(found)
    assert 40 < found.calls.values <= 40 + 10 + 2


@pytest.mark.slow
def test_a_point_that_ran_out_of_time_runs_again_only_when_given_more():
    def model(a, b):
        if a > EDGE:
            Path("tries").write_text(Path("tries").read_text() + ".")
            time.sleep(1.5)
        return 3 * a + 4 * b

    Path("tries").touch()
    study = with_line_inputs(rb.Study.from_function(model))
    first = study.assess(method=SAMPLE, timeout=0.5, out="run")
    assert first["y"].undefined == 1
    os.remove("run/result.json")
    assert study.assess(method=SAMPLE, resume="run") == first
    assert Path("tries").read_text() == "."
    assert study.assess(method=SAMPLE, timeout=60, resume="run")["y"].undefined == 0
    assert Path("tries").read_text() == ".."


@posix
@pytest.mark.parametrize(
    ("crash", "fate", "vectorized"),
    [
        (lambda: ctypes.CDLL(None).exit(0), "exit status 0", False),
        pytest.param(
            lambda: os.kill(os.getpid(), signal.SIGKILL), "SIGKILL", True, marks=pytest.mark.slow
        ),
    ],
)
def test_a_crash_names_the_point_at_fault(crash, fate, vectorized):
    with pytest.raises(rb.ReliabilityError, match=fate) as raised:
        failing(crash, vectorized=vectorized).assess(method=SAMPLE, workers=2)
    (a,) = re.findall(r"a = ([\d.]+)", str(raised.value))
    assert float(a) > EDGE


def test_a_crash_at_a_lone_point_spares_the_caller():
    with pytest.raises(rb.ReliabilityError, match=r"status 3\. Its inputs were a = 1\.0, b = 2\.0"):
        failing(lambda: os._exit(3), edge=0).assess(method="ria", workers=2)


@pytest.mark.slow
def test_a_lone_point_is_linearized_where_it_ran(tmp_path):
    log = str(tmp_path / "runs")

    class Logged(om.ExplicitComponent):
        def setup(self):
            self.add_input("a")
            self.add_input("b")
            self.add_output("y")
            self.declare_partials("y", "a", val=3)
            self.declare_partials("y", "b", val=4)

        def compute(self, inputs, outputs):
            with open(log, "a") as stream:
                stream.write(".")
            outputs["y"] = 3 * inputs["a"] + 4 * inputs["b"]

    backend = with_line_inputs(rb.Study(Logged))._model.backend
    with workers_for(backend, 2, None) as workers:
        evaluator = Evaluator(backend, workers)
        for x in np.arange(8.0).reshape(4, 1, 2):
            evaluator.values(x, (0,))
            assert evaluator.jacobians(x, (0,)).tolist() == [[[3, 4]]]
    assert Path(log).read_text() == "." * evaluator.points == "...."


def test_an_error_ends_the_other_workers_without_any_program_on_the_path(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    first = str(tmp_path / "first")

    def model(a, b):
        os.mkdir(first)  # The second point raises.
        subprocess.run([sys.executable, "-S", "-c", "import time; time.sleep(1000)"])

    with pytest.raises(rb.ReliabilityError, match="FileExistsError"):
        with_line_inputs(rb.Study.from_function(model)).assess(method=SAMPLE, workers=2)
    assert not [p for p in psutil.Process().children() if "--process-name" in p.cmdline()]
