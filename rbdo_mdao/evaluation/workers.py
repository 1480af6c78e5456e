"""Sending jobs through a `concurrent.futures` executor."""

import io
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from numbers import Integral
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation import worker
from rbdo_mdao.evaluation.backend import Backend, Done, Job, ModelError

MAX_WORKERS = 1024
# Quick jobs travel together, until a task outweighs the cost of sending it.
_TASK_SECONDS = 0.02
_MOST_JOBS_IN_TASK = 1000
_MOST_NAMED = 16
_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "NUMBA")


@contextmanager
def workers_for(backend: Backend, workers: object, executor: Any) -> Iterator["Workers | None"]:
    """None if the model is to run in this process."""
    if (
        isinstance(workers, bool)
        or not isinstance(workers, Integral)
        or not 1 <= int(workers) <= MAX_WORKERS
    ):
        raise StudyError(
            f"workers must be a whole number from 1 to {MAX_WORKERS}, not {workers!r}."
        )
    if executor is not None and workers != 1:
        raise StudyError("An executor has its own workers. Give workers or executor, not both.")
    if executor is not None and not hasattr(executor, "submit"):
        raise StudyError(f"executor must be a concurrent.futures executor, not {executor!r}.")
    if executor is None and workers == 1:
        yield None
        return
    pool = Workers(backend, int(workers), executor)
    try:
        yield pool
    except BaseException:
        pool.close(at_once=True)
        raise
    pool.close(at_once=False)


class Workers:
    """Local processes, which end with `close`, or an executor that stays its owner's."""

    def __init__(self, backend: Backend, workers: int, executor: Any) -> None:
        self._backend = backend
        recipe, files = _pickled(backend), tuple(backend.inventory().local_paths())
        self._scratch = tempfile.mkdtemp(prefix="rbdo-")
        self._order = worker.Order(
            uuid.uuid4().hex,
            recipe,
            tuple(map(os.path.abspath, sys.path)),
            os.getcwd(),
            files,
            self._scratch,
        )
        self._owned = executor is None
        self._used = False
        self._slots = workers if self._owned else MAX_WORKERS
        self._seconds_a_job = _TASK_SECONDS
        if self._owned:
            executor = _local_pool(workers, self._order)
        elif hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        self._executor: Any = executor

    def run(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Done]]:
        """Yield each job's position and outcome as it finishes."""
        running: dict[Future[worker.Reply], int] = {}
        sent = 0
        self._used = self._used or bool(jobs)
        try:
            while running or sent < len(jobs):
                while sent < len(jobs) and len(running) < self._window():
                    count = self._task_size(len(jobs) - sent)
                    task = jobs[sent : sent + count]
                    running[self._executor.submit(worker.execute, self._order, task)] = sent
                    sent += count
                errors: list[BaseException] = []
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    if (loss := future.exception()) is not None:
                        errors.append(self._lost(loss, [jobs[i] for i in running.values()]))
                        continue
                    reply = future.result()
                    yield from enumerate(reply.done, running.pop(future))
                    if reply.error is not None:
                        errors.append(reply.error)
                    else:
                        self._seconds_a_job = reply.seconds / len(reply.done)
                if errors:
                    raise errors[0]
        except BrokenExecutor as error:
            raise self._lost(error, [jobs[i] for i in running.values()]) from error
        finally:
            if not self._owned:
                for future in running:
                    future.cancel()

    def _lost(self, error: BaseException, in_flight: list[Job]) -> ModelError:
        """Each executor has its own error for a worker that is gone."""
        inputs = "; ".join(self._backend.describe(job.x[0]) for job in in_flight[:_MOST_NAMED])
        lost = ModelError(
            f"A worker was lost ({type(error).__name__}), as when a model crashes its process or "
            f"runs out of memory. The tasks in flight began with {inputs or 'nothing'}."
        )
        lost.__cause__ = error
        return lost

    def _window(self) -> int:
        """Slow jobs are not queued, so that a kill loses only those that are running."""
        return self._slots * (1 if self._seconds_a_job >= _TASK_SECONDS else 2)

    def _task_size(self, left: int) -> int:
        quick = int(_TASK_SECONDS / max(self._seconds_a_job, 1e-9))
        return max(1, min(quick, _MOST_JOBS_IN_TASK, left // 2))

    def close(self, at_once: bool) -> None:
        if self._owned:
            self._executor.shutdown(kill_workers=at_once or not self._used)
        shutil.rmtree(self._scratch, ignore_errors=True)


def _local_pool(workers: int, order: worker.Order) -> Executor:
    """Loky's processes neither fork the caller's threads nor run its script again."""
    import loky

    threads = str(max(1, loky.cpu_count() // workers))
    names = [f"{prefix}_NUM_THREADS" for prefix in _THREAD_VARIABLES]
    pool = loky.ProcessPoolExecutor(
        workers,
        initializer=worker.start,
        initargs=(os.getpid(), order),
        env={name: os.environ.get(name, threads) for name in names},
    )
    pool.submit(os.getpid)  # The first task starts the processes.
    return pool


def _pickled(backend: Backend) -> bytes:
    stream = io.BytesIO()
    pickler = _Pickler(stream)
    try:
        pickler.dump(backend.recipe)
    except Exception as error:
        raise StudyError(
            f"The model cannot be sent to workers ({error}). Open files, locks and connections "
            "inside the model's setup, or run without workers."
        ) from error
    finally:
        for module in pickler.sent_along:
            cloudpickle.unregister_pickle_by_value(module)
    return stream.getvalue()


class _Pickler(cloudpickle.Pickler):
    """Sends the code of any module along that a worker could not import, such as a study file."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.sent_along: list[ModuleType] = []
        self._met = {"__main__", *cloudpickle.list_registry_pickle_by_value()}

    def reducer_override(self, item: Any) -> Any:
        name = item.__module__ if isinstance(item, type | FunctionType) else "__main__"
        if name not in self._met and name in sys.modules:
            self._met.add(name)
            package = name.partition(".")[0]
            if not any(finder.find_spec(package, None) for finder in sys.meta_path):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                self.sent_along.append(sys.modules[name])
        return super().reducer_override(item)
