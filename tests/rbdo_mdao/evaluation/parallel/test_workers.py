"""Workers and executors change neither results nor counts."""

import json
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest

import rbdo_mdao as rb
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.parallel.workers import workers_for
from tests.support.own_models import (
    LINE_BETA,
    component,
    group,
    with_line_inputs,
    with_youn_choi_design,
    youn_choi,
)
from tests.support.processes import finish, is_running, start_under_mpi

SAMPLE = rb.MCS(samples=40)


def logged_study(log):
    """Its function needs only the standard library and notes the process of each run."""

    def model(x1, x2):
        with open(log, "a") as stream:
            stream.write(f"{os.getpid()}\n")
        return {"cost": x1 + x2, "g1": x1**2 * x2 / 20 - 1, "g2": x2 - 2, "g3": 9 - x1}

    return with_youn_choi_design(rb.Study.from_function(model))


@pytest.mark.slow
def test_local_processes_give_the_same_result_and_end(tmp_path, capfd):
    log = tmp_path / "log"
    study = logged_study(str(log))
    shared = study.optimize("pma", verify=500, workers=2)
    runs = list(map(int, log.read_text().split()))
    assert len(runs) == shared.calls.values + shared.verification_calls.values
    assert not any(map(is_running, set(runs)))
    assert shared == study.optimize("pma", verify=500)
    assert capfd.readouterr() == ("", "")
    assert os.listdir() == ["log"]


def chain():
    """Each constraint needs the components of those before it, and all searches share points."""
    return group(
        first=om.ExecComp(["g1 = x1**2 * x2 / 20 - 1", "cost = x1 + x2"]),
        second=om.ExecComp("g2 = 2 * g1"),
        third=om.ExecComp("g3 = 4 * g2"),
    )


MODELS = {
    "chain": lambda: rb.Study(chain),
    "differenced": lambda: rb.Study(component(youn_choi, ("x1", "x2"), ("cost", "g1", "g2", "g3"))),
    "vectorized": lambda: rb.Study.from_function(youn_choi, vectorized=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pma", "ria", "ss-mcs"])
@pytest.mark.parametrize("model", MODELS)
def test_any_executor_gives_the_same_result(model, method):
    study = with_youn_choi_design(MODELS[model]())
    with ThreadPoolExecutor(3) as executor:
        shared = study.optimize(method, verify=False, executor=executor)
    assert shared == study.optimize(method, verify=False)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_a_swarm_gives_the_same_result(model):
    study, submitted = with_youn_choi_design(MODELS[model]()), []

    class Counting(ThreadPoolExecutor):
        def submit(self, *task):
            submitted.append(task)
            return super().submit(*task)

    def run(**options):
        swarm = rb.SwarmDriver(particles=6, iterations=3, seed=1)
        return study.optimize("pma", optimizer=swarm, verify=False, **options)

    with Counting(3) as executor:
        assert run(executor=executor) == run()
    assert len(submitted) > 6


def test_tasks_that_run_side_by_side_can_take_turns():
    study, tasks = with_line_inputs(rb.Study.from_function(lambda a, b: a + b)), range(4)
    model, second_is_waiting = study._model, threading.Event()
    with ThreadPoolExecutor(2) as executor, workers_for(model.backend, 1, executor) as workers:
        evaluator = Evaluator(model.backend, workers)
        done = []

        def task(position):
            second_is_waiting.set() if position else second_is_waiting.wait()
            evaluator.wait_for_turn(unless=lambda: False)
            done.append(position)

        evaluator.map(task, tasks)
    assert done == list(tasks)


def test_a_worker_gets_the_files_that_the_model_names():
    Path("data").mkdir()
    Path("data/b.txt").write_text("4")
    Path("a.txt").write_text("3")
    Path("scratch").mkdir()

    def model(a, b):
        Path("scratch/deck").write_text(repr(a))
        return np.loadtxt("a.txt") * a + float(Path("data", "b.txt").read_text()) * b

    study = with_line_inputs(rb.Study.from_function(model))
    with ThreadPoolExecutor(1) as executor:
        shared = study.assess(method=SAMPLE, executor=executor)
    assert os.listdir("scratch") == []
    assert shared == study.assess(method=SAMPLE)


def test_a_file_that_a_worker_lacks_is_explained():
    Path("table7").write_text("3")
    study = rb.Study.from_function(lambda a, b, n=7: float(Path(f"table{n}").read_text()))
    with (
        ThreadPoolExecutor(1) as executor,
        pytest.raises(rb.ReliabilityError, match="absolute path"),
    ):
        with_line_inputs(study).assess(method=SAMPLE, executor=executor)


def test_an_error_in_a_worker_names_the_inputs():
    study = with_line_inputs(rb.Study.from_function(lambda a, b: 1 / 0 if a > 1.1 else a))
    with pytest.raises(rb.ReliabilityError, match=r"(?s)ZeroDivisionError.*a = 1\.[1-4]\d+, b = "):
        study.assess(method=SAMPLE, workers=2)


def test_a_model_that_cannot_be_sent_is_refused():
    lock = threading.Lock()
    study = with_line_inputs(rb.Study.from_function(lambda a, b: a + lock.locked()))
    with pytest.raises(rb.StudyError, match="cannot be sent to workers"):
        study.assess(workers=2)


@pytest.mark.slow
def test_each_worker_sets_an_external_code_up_once_in_its_own_folder(tmp_path):
    Path("solver.py").write_text(
        "a, b = map(float, open('in').read().split())\n"
        "open('out', 'w').write(f'{3 * a + 4 * b:.5e}')\n"
    )
    log = str(tmp_path / "set-ups")

    class External(om.ExternalCodeComp):
        def setup(self):
            self.add_input("a")
            self.add_input("b")
            self.add_output("y")
            self.options.update(
                {"command": [sys.executable, "-S", "solver.py"], "poll_delay": 0.01}
            )
            with open(log, "a") as stream:
                stream.write(f"{os.getpid()} {os.getcwd()}\n")

        def compute(self, inputs, outputs):
            Path("in").write_text(f"{inputs['a'][0]} {inputs['b'][0]}")
            super().compute(inputs, outputs)
            outputs["y"] = float(Path("out").read_text())

    study, method = with_line_inputs(rb.Study(External)), rb.MCS(samples=100)
    shared = study.assess(method=method, workers=2)
    pids, folders = zip(
        *(row.split(" ", 1) for row in Path(log).read_text().splitlines()), strict=True
    )
    assert len(set(pids)) == len(set(folders)) == len(pids) > 1
    assert not any(map(os.path.exists, folders[1:]))
    assert not os.path.exists("in")
    assert shared == study.assess(method=method)
    assert study.assess(method="ria")["y"].beta == pytest.approx(LINE_BETA, abs=1e-3)


@pytest.mark.slow
def test_a_dask_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    log = tmp_path / "log"
    study = logged_study(str(log))
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        shared = study.optimize("pma", verify=500, executor=client)
        assert len(set(log.read_text().split())) == 3
        assert shared == study.optimize("pma", verify=500)
        other = with_line_inputs(rb.Study.from_function(lambda a, b: 1 / 0))
        with pytest.raises(rb.ReliabilityError, match="ZeroDivisionError"):
            other.assess(method=SAMPLE, executor=client.get_executor())
        hanging = rb.Study.from_function(lambda a, b: a if a < 1.181 else time.sleep(100))
        timed = with_line_inputs(hanging).assess(method=SAMPLE, executor=client, timeout=1)
        assert timed["y"].undefined == 1


MPI_SCRIPT = """
import json, os
import openmdao.api as om
from mpi4py.futures import MPIPoolExecutor
import rbdo_mdao as rb

LOG = os.path.abspath("log")

class Model(om.ExplicitComponent):
    def setup(self):
        self.add_input("x")
        self.add_output("y")

    def compute(self, inputs, outputs):
        with open(LOG, "a") as stream:
            stream.write(f"{os.getpid()}\\n")
        outputs["y"] = inputs["x"] ** 2

study = rb.Study(Model)
study.add_design_var("x", 1, 9, scatter=rb.Normal(std=0.1))
study.add_objective("y")
study.add_constraint("y", lower=4, beta=2)

if __name__ == "__main__":
    with MPIPoolExecutor() as executor:
        shared = study.optimize("pma", verify=500, executor=executor, out="run")
    print(json.dumps([shared.x["x"], shared == study.optimize("pma", verify=500)]))
"""


@pytest.mark.slow
def test_mpiexec():
    Path("script.py").write_text(MPI_SCRIPT)
    status, out, err = finish(start_under_mpi("script.py"))
    assert status == 0, err
    assert json.loads(out) == [pytest.approx(2.2), True]
    assert len(set(Path("log").read_text().split())) == 3
    assert rb.load("run").converged
    assert sorted(os.listdir()) == ["log", "run", "script.py"]


OPENMDAO_UNDER_MPI = """
import openmdao.api as om, rbdo_mdao as rb
from mpi4py.futures import MPIPoolExecutor
if __name__ == "__main__":
    study = rb.Study(lambda: om.ExecComp("stress = load / 12"))
    study.add_random_param("load", rb.Normal(mean=10, std=1))
    study.add_constraint("stress", upper=1, pf=0.05)
    with MPIPoolExecutor() as executor:
        calls = {"executor": executor, "timeout": 60}, {"workers": 2}
        print([study.assess(method="ria", **call)["stress"].beta for call in calls])
"""


@pytest.mark.slow
def test_an_openmdao_model_has_workers_and_a_timeout_under_mpiexec():
    Path("script.py").write_text(OPENMDAO_UNDER_MPI)
    status, out, err = finish(start_under_mpi("script.py"))
    assert status == 0, err
    assert json.loads(out) == pytest.approx([2, 2])


WITHOUT_STDERR = """
import sys
sys.stderr = None
"""


@pytest.mark.slow
def test_workers_start_without_standard_error(monkeypatch):
    """As under pythonw.exe."""
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(WITHOUT_STDERR)
    monkeypatch.setenv("PYTHONPATH", str(Path("site").absolute()))
    study = rb.Study.from_function(lambda load: {"stress": load / 12 * (sys.stderr is None)})
    study.add_random_param("load", rb.Normal(mean=10, std=1))
    study.add_constraint("stress", upper=1)
    assert study.assess(method="ria", workers=2)["stress"].beta == pytest.approx(2)
