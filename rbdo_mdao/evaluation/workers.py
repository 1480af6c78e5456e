"""Sending jobs through a `concurrent.futures` executor."""

import functools
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from importlib.machinery import PathFinder
from numbers import Integral
from typing import Any

import cloudpickle

from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation import worker
from rbdo_mdao.evaluation.backend import Backend, Done, Job, ModelError

MAX_WORKERS = 1024
# Quick jobs travel together, until a task outweighs the cost of sending it.
_TASK_SECONDS = 0.02
_MOST_JOBS_IN_TASK = 1000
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
        recipe = _pickled(backend)
        self._scratch = tempfile.mkdtemp(prefix="rbdo-")
        self._order = worker.Order(
            uuid.uuid4().hex,
            recipe,
            tuple(map(os.path.abspath, sys.path)),
            os.getcwd(),
            tuple(backend.files),
            self._scratch,
        )
        self._owned = executor is None
        self._slots = workers if self._owned else MAX_WORKERS
        self._seconds_a_job = _TASK_SECONDS
        if self._owned:
            executor = _local_pool(workers, self._scratch)
        elif hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        self._executor: Any = executor

    def run(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Done]]:
        """Yield each job's position and outcome as it finishes."""
        running: dict[Future[worker.Reply], int] = {}
        sent = 0
        try:
            while running or sent < len(jobs):
                while sent < len(jobs) and len(running) < self._window():
                    count = self._task_size(len(jobs) - sent)
                    task = jobs[sent : sent + count]
                    running[self._executor.submit(worker.execute, self._order, task)] = sent
                    sent += count
                errors = []
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    reply = future.result()
                    yield from enumerate(reply.done, running.pop(future))
                    if reply.error is not None:
                        errors.append(reply.error)
                    else:
                        self._seconds_a_job = reply.seconds / len(reply.done)
                if errors:
                    raise errors[0]
        except BrokenExecutor as error:
            inputs = "; ".join(self._backend.describe(jobs[i].x[0]) for i in running.values())
            raise ModelError(
                "A worker process died, as it does when a model crashes or runs out of memory. "
                f"The inputs in flight were {inputs or 'none'}."
            ) from error
        finally:
            if not self._owned:
                for future in running:
                    future.cancel()

    def _window(self) -> int:
        """Slow jobs are not queued, so that a kill loses only those that are running."""
        return self._slots * (1 if self._seconds_a_job >= _TASK_SECONDS else 2)

    def _task_size(self, left: int) -> int:
        quick = int(_TASK_SECONDS / max(self._seconds_a_job, 1e-9))
        return max(1, min(quick, _MOST_JOBS_IN_TASK, left // 2))

    def close(self, at_once: bool) -> None:
        if self._owned:
            self._executor.shutdown(kill_workers=at_once)
        shutil.rmtree(self._scratch, ignore_errors=True)


def _local_pool(workers: int, scratch: str) -> Executor:
    """Loky's processes neither fork the caller's threads nor run its script again."""
    import loky

    threads = str(max(1, loky.cpu_count() // workers))
    names = [f"{prefix}_NUM_THREADS" for prefix in _THREAD_VARIABLES]
    return loky.ProcessPoolExecutor(
        workers,
        initializer=worker.follow_parent,
        initargs=(os.getpid(), scratch),
        env={name: os.environ.get(name, threads) for name in names},
    )


def _pickled(backend: Backend) -> bytes:
    """Send the model's module along if a worker could not import it."""
    model = getattr(backend.recipe.model, "function", backend.recipe.model)
    while isinstance(model, functools.partial):
        model = model.func
    name = getattr(model, "__module__", None) or "__main__"
    module = sys.modules.get(name)
    registered = cloudpickle.list_registry_pickle_by_value()
    by_value = module and name != "__main__" and name not in registered and not _importable(name)
    if by_value:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(backend.recipe)
    except Exception as error:
        raise StudyError(
            f"The model cannot be sent to workers ({error}). Open files, locks and connections "
            "inside the model's setup, or run without workers."
        ) from error
    finally:
        if by_value:
            cloudpickle.unregister_pickle_by_value(module)


def _importable(module: str) -> bool:
    return PathFinder.find_spec(module.partition(".")[0]) is not None
