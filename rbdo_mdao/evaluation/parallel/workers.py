"""Sharing jobs out among local processes, or through a `concurrent.futures` executor."""

import io
import os
import shutil
import sys
import tempfile
import threading
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from numbers import Integral
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import Backend, Done, Job, ModelError
from rbdo_mdao.backends.mishaps import Heard, crash_message, watching
from rbdo_mdao.checks import MOST_NAMED
from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.parallel import worker
from rbdo_mdao.evaluation.parallel.named_files import named_files
from rbdo_mdao.evaluation.parallel.process import Crash, Processes, execute_in_time, release
from rbdo_mdao.evaluation.parallel.worker import Order, Reply

# More than any one machine has cores. It also bounds the tasks in flight on an executor.
MAX_WORKERS = 1024
# Quick jobs travel together, until a task outweighs the cost of sending it.
QUICK_SECONDS = 0.02
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


@contextmanager
def workers_for(
    backend: Backend, workers: int, executor: Any, timeout: float | None = None
) -> Iterator["Workers | None"]:
    """Where the model runs during one call: None for this process, which cannot time it out."""
    is_whole = isinstance(workers, Integral) and not isinstance(workers, bool)
    if not (is_whole and 1 <= workers <= MAX_WORKERS):
        raise StudyError(
            f"workers must be a whole number from 1 to {MAX_WORKERS}, not {workers!r}."
        )
    if executor is not None and workers != 1:
        raise StudyError("An executor has its own workers. Give workers or executor, not both.")
    if executor is not None and not hasattr(executor, "submit"):
        raise StudyError(f"executor must be a concurrent.futures executor, not {executor!r}.")
    with watching(backend) as heard:
        if executor is None and workers == 1 and timeout is None:
            yield None
            return
        pool = Workers(backend, int(workers), executor, timeout and float(timeout), heard)
        try:
            yield pool
        except BaseException:
            pool.close(at_once=True)
            raise
        pool.close(at_once=False)


class Workers:
    """Local processes, which end with `close`, or an executor that stays its owner's.

    A point that runs for more than `timeout` seconds is undefined. Warnings go to `heard`.
    """

    def __init__(
        self, backend: Backend, workers: int, executor: Any, timeout: float | None, heard: Heard
    ) -> None:
        self._backend = backend
        self._heard = heard
        self._lock = threading.Lock()
        self._owned = executor is None
        self._slots = workers if self._owned else MAX_WORKERS
        self._seconds_a_job = QUICK_SECONDS
        path = tuple(map(os.path.abspath, sys.path))
        recipe = _pickled(backend)
        self._order = alone = Order(uuid.uuid4().hex, recipe, path, os.getcwd(), (), "", timeout)
        if self._slots > 1:
            model, *holders = backend.makings()
            files = tuple(named_files(model, holders))
            self._order = alone._replace(files=files, scratch=tempfile.mkdtemp(prefix="rbdo-"))
        self._local: Processes | None = None
        if self._owned:
            self._local = Processes(self._order, workers, _shared_cores(workers))
            executor = ThreadPoolExecutor(workers)
        elif timeout is not None:
            self._local = Processes(alone, 1, {})
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        self._executor: Any = executor

    def execute(self, job: Job) -> Done:
        """Run a lone job, where the last one ran. Only beside an executor is that this process."""
        if self._local is None:
            return self._backend.execute(job)
        reply = self._local.execute([job], self._backend.size_of(job))
        self._read(reply)
        return reply.done[0]

    def figures(self, x: Array) -> dict[str, Any]:
        return (self._local or self._backend).figures(x)

    def run(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Done]]:
        """Yield each job's position and outcome as it finishes. They differ only in inputs."""
        running: dict[Future[Reply], int] = {}
        sent = 0
        try:
            while running or sent < len(jobs):
                while sent < len(jobs) and len(running) < self._window():
                    count = self._task_size(len(jobs) - sent)
                    running[self._submit(jobs[sent : sent + count])] = sent
                    sent += count
                finished = wait(running, return_when=FIRST_COMPLETED).done
                # All that has finished is handed over, and so stored, before any error is raised.
                losses = [loss for future in finished if (loss := future.exception())]
                replies = {running.pop(f): f.result() for f in finished if not f.exception()}
                for first, reply in replies.items():
                    yield from enumerate(reply.done, first)
                for reply in replies.values():
                    self._read(reply)
                    self._seconds_a_job = reply.seconds / len(reply.done)
                if losses:
                    raise self._lost(losses[0], jobs, running) from losses[0]
        except BrokenExecutor as error:
            raise self._lost(error, jobs, running) from error
        finally:
            for future in running:
                future.cancel()

    def _submit(self, jobs: Sequence[Job]) -> Future[Reply]:
        size = self._backend.size_of(jobs[0])
        submit = self._executor.submit
        if self._local is None:
            return submit(worker.execute, self._order, jobs)
        if self._owned:
            return submit(self._local.execute, jobs, size)
        return submit(execute_in_time, self._order, jobs, size)

    def _read(self, reply: Reply) -> None:
        """Keep its warnings, and raise its error."""
        with self._lock:
            self._heard.absorb(reply.heard)
        if isinstance(reply.error, Crash):
            fate, x = reply.error.args
            raise ModelError(f"A worker was lost. {crash_message(fate, self._backend.describe(x))}")
        if reply.error is not None:
            raise reply.error

    def _lost(
        self, error: BaseException, jobs: Sequence[Job], running: dict[Any, int]
    ) -> ModelError:
        """Each executor has its own error for a worker that is gone, and none names the task."""
        firsts = list(running.values())[:MOST_NAMED]
        inputs = "; ".join(self._backend.describe(jobs[first].x[0]) for first in firsts)
        return ModelError(
            f"A worker was lost ({type(error).__name__}), as when a model crashes its process or "
            f"runs out of memory. The tasks in flight began with {inputs or 'nothing'}. With a "
            "timeout, the point at fault is named."
        )

    def _window(self) -> int:
        """Slow jobs are not queued, so that a kill loses only those that are running."""
        return self._slots * (1 if self._seconds_a_job >= QUICK_SECONDS else 2)

    def _task_size(self, left: int) -> int:
        return max(1, min(int(QUICK_SECONDS / self._seconds_a_job), left // 2))

    def close(self, at_once: bool) -> None:
        if self._local is not None:
            self._local.close(at_once)
        if self._owned:
            self._executor.shutdown(cancel_futures=True)
        release(self._order)
        if self._order.scratch:
            shutil.rmtree(self._order.scratch, ignore_errors=True)


def _shared_cores(workers: int) -> dict[str, str]:
    from loky import cpu_count

    threads = str(max(1, cpu_count() // workers))
    return {name: os.environ.get(name, threads) for name in _THREAD_VARIABLES if workers > 1}


def _pickled(backend: Backend) -> bytes:
    stream = io.BytesIO()
    pickler = _Pickler(stream)
    try:
        pickler.dump(backend.recipe)
    except Exception as error:
        raise StudyError(
            f"The model cannot be sent to workers ({error}). Open files, locks and connections "
            "inside the model's setup, or run without workers and without a timeout."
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
