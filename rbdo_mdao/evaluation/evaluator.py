"""Every call of the model passes here, to be cached, counted, stored and shared out.

Which points run, and in which blocks, never depends on the workers. So results and counts are the
same for any number of them, and a stored run can be replayed.
"""

import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from typing import TypeVar

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.backend import Backend, Done, Job, Kind, Part
from rbdo_mdao.evaluation.cache import Cache, Entry, Task
from rbdo_mdao.evaluation.store import Store
from rbdo_mdao.evaluation.workers import Workers

T = TypeVar("T")
R = TypeVar("R")
Columns = tuple[int, ...]

# A larger request is a fresh sample, which nothing will ask for again.
_MOST_CACHED_ROWS = 512
_LARGEST_BLOCK = 4096
_LEAST_BLOCKS = 4
_MOST_THREADS = 64
# Quick points that are not stored run together, for about this long between reports of progress.
_SPAN_SECONDS = 0.02


class _Thread(threading.local):
    task: Task = None


class Evaluator:
    """`points` and `gradients` count the runs and linearizations, replayed ones included."""

    def __init__(
        self,
        backend: Backend,
        workers: Workers | None = None,
        store: Store | None = None,
        on_progress: Callable[[int], None] | None = None,
    ) -> None:
        self.backend = backend
        self.points = self.gradients = 0
        self.last_failure = ""
        self._workers, self._store, self._on_progress = workers, store, on_progress
        self._cache = Cache()
        self._lock = threading.Lock()
        self._parts: dict[Columns, Part] = {}
        self.port_of = [i for i, c in enumerate(backend.columns) for _ in range(c.start, c.stop)]
        # The point at which the local model stands, ready to be linearized.
        self._standing: tuple[bytes, Part] | None = None
        self._mapping = self._stopping = False
        self._maps, self._thread = 0, _Thread()
        self._finished: list[threading.Event] = []

    def part(self, columns: Columns) -> Part:
        if columns not in self._parts:
            ports = tuple(sorted({self.port_of[column] for column in columns}))
            self._parts[columns] = self.backend.part_for(ports)
        return self._parts[columns]

    def values(self, x: Array, columns: Columns, linearize: bool = False) -> Array:
        """These outputs at each row of `x`. `linearize` saves a run if derivatives will follow."""
        part, width = self.part(columns), self.backend.width
        if len(x) > _MOST_CACHED_ROWS:
            return self._compute(x, part, Kind.VALUES).take(columns, axis=1)
        eager = linearize and self.backend.keeps_state
        rows = self._fetch(x, part, Kind.VALUES, Kind.VALUES_AND_JACOBIAN if eager else Kind.VALUES)
        if len(rows) == 1:
            return rows[0].take(columns)[None]
        return np.array([row[:width] for row in rows]).reshape(len(x), width).take(columns, axis=1)

    def jacobians(self, x: Array, columns: Columns) -> Array:
        """The model's own derivatives at each row: shape (rows, columns, inputs)."""
        kind, width = Kind.VALUES_AND_JACOBIAN, self.backend.width
        if not self.backend.keeps_state:
            self.values(x, columns)
        rows = self._fetch(x, self.part(columns), kind, kind)
        flat = np.array([row[width : width * (1 + x.shape[1])] for row in rows])
        return flat.reshape(len(x), width, x.shape[1]).take(columns, axis=1)

    def hessians(self, x: Array, columns: Columns, wrt: Columns) -> Array:
        """The model's own second derivatives at one point; `wrt` is the same in every call."""
        (row,) = self._fetch(x[None], self.part(columns), Kind.HESSIANS, Kind.HESSIANS, wrt)
        own = row[self.backend.width * (1 + len(x)) :]
        return own.reshape(self.backend.width, len(wrt), len(wrt))[list(columns)]

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Apply a function that calls the model; with workers, to all items at once.

        The function returns the failures that a run can survive: what it raises stops the run.
        """
        items = list(items)
        if self._mapping or len(items) < 2:
            return [function(item) for item in items]
        self._mapping, self._standing = True, None
        self._maps += 1
        self._finished = finished = [threading.Event() for _ in items]

        def apply(position: int) -> R:
            self._thread.task = self._maps, position
            try:
                return function(items[position])
            finally:
                self._thread.task = None
                finished[position].set()

        try:
            if self._workers is None:
                return [apply(position) for position in range(len(items))]
            threads = ThreadPoolExecutor(min(len(items), _MOST_THREADS))
            futures = [threads.submit(apply, position) for position in range(len(items))]
            try:
                for future in as_completed(futures):
                    future.result()
            except BaseException:
                self._stopping = True
                raise
            finally:
                threads.shutdown(wait=not self._stopping, cancel_futures=True)
            return [future.result() for future in futures]
        finally:
            self._mapping = False

    def wait_for_turn(self, unless: Callable[[], bool]) -> None:
        """Within `map`, wait for the earlier items, so that the first in order does a thing."""
        for earlier in self._finished[: self._thread.task[1]] if self._thread.task else ():
            while not (unless() or self._stopping or earlier.wait(_SPAN_SECONDS)):
                pass

    def _fetch(
        self, x: Array, part: Part, needed: Kind, made: Kind, wrt: Columns = ()
    ) -> list[Array]:
        """The numbers of each row, from the cache or from a job of the kind `made`."""
        task = self._thread.task
        ready = threading.Event() if task and self._workers else None
        entries, ours, known = [], {}, []
        with self._lock:
            for row in range(len(x)):
                key = x[row].tobytes()
                if (entry := self._cache.find(key, part, needed, made, task)) is None:
                    if needed is Kind.VALUES_AND_JACOBIAN:
                        known.append(self._cache.find(key, part, Kind.VALUES, Kind.VALUES, task))
                    entry = Entry(part, made, ready, [task])
                    ours[row] = key, entry
                    self._cache.reserve(key, entry)
                entries.append(entry)
        if ours:
            try:
                missing = x if len(ours) == len(x) else x[list(ours)]
                numbers = self._complete(missing, part, made, wrt, known)
                with self._lock:
                    for row, (key, entry) in enumerate(ours.values()):
                        self._cache.fill(key, entry, numbers[row].copy())
            except BaseException as error:
                with self._lock:
                    for key, entry in ours.values():
                        entry.error = error
                        self._cache.withdraw(key, entry)
                raise
            finally:
                if ready:
                    ready.set()
        return [_numbers(entry) for entry in entries]

    def _complete(
        self, x: Array, part: Part, kind: Kind, wrt: Columns, known: list[Entry | None]
    ) -> Array:
        """Compute only the Jacobian, if the values are `known` and the model need not run again."""
        if known and all(known):
            stands_there = len(x) == 1 and self._standing == (x.tobytes(), part)
            if stands_there or not self.backend.keeps_state:
                values = [_numbers(entry)[: self.backend.width] for entry in filter(None, known)]
                return np.hstack([values, self._compute(x, part, Kind.JACOBIAN)])
        return self._compute(x, part, kind, wrt)

    def _compute(self, x: Array, part: Part, kind: Kind, wrt: Columns = ()) -> Array:
        if self._stopping:
            raise CancelledError
        # A lone point runs here, where its linearization can follow without another run.
        lone = len(x) == 1 and not self._mapping
        self._standing = (x.tobytes(), part) if lone else None
        if self._workers is not None and not lone:
            jobs = [Job(kind, part, block, wrt) for block in self._blocks(x, kind)]
            numbers = self._on_workers(jobs, self._workers)
        elif len(x) == 1:
            return self._here(Job(kind, part, x, wrt))[None]
        elif kind is Kind.VALUES and self._store is None and not self.backend.takes_batches:
            numbers = self._in_spans(x, part)
        else:
            numbers = [self._here(Job(kind, part, block, wrt)) for block in self._blocks(x, kind)]
        return np.concatenate(numbers).reshape(len(x), -1)

    def _here(self, job: Job) -> Array:
        done = self._store.find(job) if self._store else None
        if done is None:
            done = self.backend.execute(job)
            if self._store:
                self._store.add(job, done)
        self._count(done)
        return done.numbers

    def _in_spans(self, x: Array, part: Part) -> list[Array]:
        """For a model that takes one point at a time, so that the spans cannot change a result."""
        numbers, size = [], 1
        while len(x):
            started = time.perf_counter()
            numbers.append(self._here(Job(Kind.VALUES, part, x[:size])))
            x = x[size:]
            if time.perf_counter() - started < _SPAN_SECONDS:
                size *= 2
        return numbers

    def _on_workers(self, jobs: list[Job], workers: Workers) -> list[Array]:
        outcomes = [self._store.find(job) if self._store else None for job in jobs]
        for done in filter(None, outcomes):
            self._count(done)
        missing = [i for i, done in enumerate(outcomes) if done is None]
        for position, done in workers.run([jobs[i] for i in missing]):
            outcomes[missing[position]] = done
            if self._store:
                self._store.add(jobs[missing[position]], done)
            self._count(done)
        return [done.numbers for done in filter(None, outcomes)]

    def _blocks(self, x: Array, kind: Kind) -> list[Array]:
        wanted = min(_LARGEST_BLOCK, -(-len(x) // _LEAST_BLOCKS)) if kind is Kind.VALUES else 1
        if wanted == 1 or self.backend.block_size(wanted) == 1:
            return list(x[:, None])
        blocks = []
        while len(x):
            size = self.backend.block_size(min(wanted, len(x)))
            blocks.append(x[:size])
            x = x[size:]
        return blocks

    def _count(self, done: Done) -> None:
        with self._lock:
            self.points += done.points
            self.gradients += done.gradients
            self.last_failure = done.reason or self.last_failure
        if self._on_progress:
            self._on_progress(self.points)


def _numbers(entry: Entry) -> Array:
    if entry.numbers is None and entry.ready:
        entry.ready.wait()
    if entry.error is not None:
        raise entry.error
    assert entry.numbers is not None
    return entry.numbers
