"""Every call of the model passes here, to be cached, counted, stored and shared out.

Which points run, and in which blocks, never depends on the workers. So results and counts are the
same for any number of them, and a stored run can be replayed.
"""

import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from itertools import takewhile
from typing import TypeVar

import numpy as np

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.backends.backend import Backend, Done, Job, Kind, ModelError, Part
from rbdo_mdao.budget import Budget
from rbdo_mdao.errors import BudgetSpent, ReplayStrayed
from rbdo_mdao.evaluation.cache import Cache, Entry, Task
from rbdo_mdao.evaluation.failures import Failures
from rbdo_mdao.evaluation.parallel.workers import Workers
from rbdo_mdao.evaluation.store import Row, Store

T = TypeVar("T")
R = TypeVar("R")
Columns = tuple[int, ...]
# Runs jobs, and gives each one's position and outcome as it finishes.
Run = Callable[[Sequence[Job]], Iterator[tuple[int, Done]]]

# A larger request is a fresh sample, which nothing will ask for again.
_MOST_CACHED_ROWS = 512
_LARGEST_BLOCK = 4096
_LEAST_BLOCKS = 4
_MOST_THREADS = 64
# Under a budget, a request up to this long is one call. The store keeps the inputs of so many.
_WHOLE_BLOCK = 64
# A block that fails as a whole is split and run again, up to this many times in all.
_MOST_RERUNS, _MOST_WHOLE_RERUNS = 6, 3
# A block this short that fails is split into its points at once.
_SHORT_BLOCK = 8
# Quick points that are not stored run together, for about this long between reports of progress.
_SPAN_SECONDS = 0.02


class _Thread(threading.local):
    task: Task = None


class Evaluator:
    """`points` and `gradients` count the runs and linearizations, replayed ones included.
    `stopped` counts those among them that ran out of time.

    A request that would take `points` past the `budget` raises `BudgetSpent`, and runs nothing.
    Unless `batched`, even a vectorized model gets its points one by one.

    A point without a value is run again up to `retries` times, but never on the last `reserve`
    points of the budget. If the model raises, that ends the run, unless the point `is_remote`. So
    does a model that has given no value after `patience` points.
    """

    def __init__(
        self,
        backend: Backend,
        workers: Workers | None = None,
        store: Store | None = None,
        on_progress: Callable[[int], None] | None = None,
        budget: float = math.inf,
        batched: bool = True,
        retries: int = 0,
        patience: float = math.inf,
        spent: int = 0,
    ) -> None:
        self.backend, self.spending = backend, Budget(budget, spent)
        self.gradients = self.stopped = 0
        self.retries, self.reserve, self.failures = retries, 0, Failures()
        self.is_remote: Callable[[Array], bool] = lambda x: False
        self._patience, self._has_answered = patience, False
        # The points of the present request that are not counted yet.
        self._promised = 0
        self._awaited: Callable[[], list[Row]] = list
        self._workers, self.store, self._on_progress = workers, store, on_progress
        self._batched, self._wasteful = batched, False
        self._cache = Cache()
        self._lock = threading.Lock()
        self._parts: dict[Columns, Part] = {}
        self._output_of = [i for i, c in enumerate(backend.columns) for _ in range(c.start, c.stop)]
        # For each column, its place among the recipe's outputs; a member has its aggregate's.
        self.port_of = [backend.declared_as[output] for output in self._output_of]
        # The point at which the local model stands, ready to be linearized.
        self._standing: tuple[bytes, Part] | None = None
        self._mapping = self._stopping = False
        self._maps, self._thread = 0, _Thread()
        self._finished: list[threading.Event] = []

    @property
    def budget(self) -> float:
        return self.spending.limit

    @budget.setter
    def budget(self, limit: float) -> None:
        self.spending.limit = limit

    @property
    def points(self) -> int:
        return self.spending.spent

    @points.setter
    def points(self, spent: int) -> None:
        self.spending.spent = spent

    @property
    def remaining(self) -> float:
        return self.budget - self.points

    @contextmanager
    def retrying(self) -> Iterator[None]:
        """For a point that a search cannot do without: it gets a second try, unasked."""
        asked, self.retries = self.retries, max(self.retries, 1)
        try:
            yield
        finally:
            self.retries = asked

    def retry_beside(
        self, x: Array, steps: Array, columns: Columns, linearize: bool
    ) -> tuple[Array, Array] | None:
        """The first point `x + step` that has values, with those; `x` then failed by chance.

        A plain retry would not do: the failure at `x` may be in the cache or the store already.
        """
        for beside in x + steps:
            if self.remaining <= self.reserve:
                break
            values = self.values(beside[None], columns, linearize)[0]
            if not np.isnan(values).any():
                self.failures.isolated += 1
                return beside, values
        return None

    @contextmanager
    def replaying(self, awaited: Callable[[], list[Row]]) -> Iterator[None]:
        """Raise `ReplayStrayed` instead of running the model, while stored rows are `awaited`."""
        self._awaited = awaited
        try:
            yield
        finally:
            self._awaited = list

    def _strays(self, found: list[int | None]) -> bool:
        if any(row.number not in found for row in self._awaited()):
            return True
        self._awaited = list
        return False

    def recall(self, rows: Iterable[Row], kept: int) -> list[Row]:
        """Count stored rows that no request has found, as many as leave `kept` points."""
        assert self.store is not None
        taken = []
        for row in rows:
            if row.points <= self.remaining - kept:
                self._count(self.store.recall(row))
                self._has_answered |= not np.isnan(row.outputs).all()
                taken.append(row)
        return taken

    def refuse_silence(self) -> None:
        """A model that never answers has a fault of its own, which says nothing of the design."""
        if self.points and not self._has_answered:
            raise ModelError(
                f"The model gave no value in any of its first {self.points:,} runs, so nothing is "
                f"known of the design.{self.failures.quote() or ' It returned NaN.'}"
            )

    def part(self, columns: Columns) -> Part:
        if columns not in self._parts:
            outputs = tuple(sorted({self._output_of[column] for column in columns}))
            self._parts[columns] = self.backend.part_for(outputs)
        return self._parts[columns]

    def values(self, x: Array, columns: Columns, linearize: bool = False) -> Array:
        """These outputs at each row of `x`. `linearize` saves a run if derivatives will follow."""
        part = self.part(columns)
        if len(x) > _MOST_CACHED_ROWS:
            if max(columns, default=0) < self.backend.declared_width:
                part = self.backend.without_inner(part)
            return self._compute(x, part, Kind.VALUES).take(columns, axis=1)
        eager = linearize and self.backend.keeps_state
        made = Kind.VALUES_AND_JACOBIAN if eager else Kind.VALUES
        rows = [_numbers(entry) for entry in self._fetch(x, part, Kind.VALUES, made)]
        if len(rows) == 1:
            return rows[0].take(columns)[None]
        width = self.backend.width_of(part)
        return np.array([row[:width] for row in rows]).reshape(len(x), width).take(columns, axis=1)

    def jacobians(self, x: Array, columns: Columns) -> Array:
        """The model's own derivatives at each row: shape (rows, columns, inputs)."""
        kind, inputs = Kind.VALUES_AND_JACOBIAN, x.shape[1]
        if not self.backend.keeps_state:
            self.values(x, columns)
        jacobians = np.empty((len(x), len(columns), inputs))
        for row, entry in enumerate(self._fetch(x, self.part(columns), kind, kind)):
            width = self.backend.width_of(entry.part)
            own = _numbers(entry)[width : width * (1 + inputs)]
            jacobians[row] = own.reshape(width, inputs).take(columns, axis=0)
        return jacobians

    def hessians(self, x: Array, columns: Columns, wrt: Columns) -> Array:
        """The model's own second derivatives at one point; `wrt` is the same in every call."""
        (entry,) = self._fetch(x[None], self.part(columns), Kind.HESSIANS, Kind.HESSIANS, wrt)
        width = self.backend.width_of(entry.part)
        own = _numbers(entry)[width * (1 + len(x)) :]
        return own.reshape(width, len(wrt), len(wrt))[list(columns)]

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
            # Threads would race for the last points of a budget.
            if self._workers is None or self.budget < math.inf:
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
    ) -> list[Entry]:
        """The entry of each row, from the cache or from a job of the kind `made`."""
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
        return entries

    def _complete(
        self, x: Array, part: Part, kind: Kind, wrt: Columns, known: list[Entry | None]
    ) -> Array:
        """Compute only the Jacobian, if the values are `known` and the model need not run again."""
        if known and all(known):
            stands_there = len(x) == 1 and self._standing == (x.tobytes(), part)
            if stands_there or not self.backend.keeps_state:
                width = self.backend.width_of(part)
                values = [_numbers(entry)[:width] for entry in filter(None, known)]
                if stands_there and np.isnan(values).all():
                    # The model would run again to get there, unseen by the budget, and fail again.
                    return np.full((1, width * (1 + x.shape[1])), np.nan)
                return np.hstack([values, self._compute(x, part, Kind.JACOBIAN)])
        return self._compute(x, part, kind, wrt)

    def _compute(self, x: Array, part: Part, kind: Kind, wrt: Columns = ()) -> Array:
        if self._stopping:
            raise CancelledError
        if kind is not Kind.JACOBIAN and len(x) > self.remaining:
            raise BudgetSpent
        first = max(self._patience - self.points, 1)
        if not (self._has_answered or self.backend.takes_batches) and len(x) > first:
            head, rest = np.split(x, [int(first)])
            return np.vstack([self._compute(rows, part, kind, wrt) for rows in (head, rest)])
        numbers = self._run(x, part, kind, wrt)
        self._has_answered = self._has_answered or not np.isnan(numbers).all()
        if self.points >= self._patience:
            self.refuse_silence()
        return numbers

    def _run(self, x: Array, part: Part, kind: Kind, wrt: Columns) -> Array:
        self._promised = len(x) * (kind is not Kind.JACOBIAN)
        if self._on_progress:  # Before as well as after, which tells what a point costs.
            self._on_progress(self.points)
        # A lone point's linearization can follow in the same process, without another run.
        lone = len(x) == 1 and not self._mapping
        self._standing = (x.tobytes(), part) if lone else None
        on_workers = self._workers is not None and not lone
        if len(x) == 1 and not on_workers:
            return self._here(Job(kind, part, x, wrt))[None]
        unseen = self.store is None and not on_workers
        if kind is Kind.VALUES and unseen and not self.backend.takes_batches:
            return np.concatenate(self._in_spans(x, part)).reshape(len(x), -1)
        numbers: list[Array] = []
        for blocks in self._rounds(x, part, kind):
            jobs, before = [Job(kind, part, block, wrt) for block in blocks], self.points
            numbers += self._outcomes(jobs, self._workers.run if self._workers else self._in_turn)
            self._wasteful |= self.points - before > sum(map(len, blocks))
        return np.concatenate(numbers).reshape(len(x), -1)

    def _here(self, job: Job) -> Array:
        return self._outcomes([job], self._in_turn)[0]

    def _in_turn(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Done]]:
        return enumerate(map((self._workers or self.backend).execute, jobs))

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

    def _outcomes(self, jobs: list[Job], run: Run) -> list[Array]:
        """From the store, or else from the model. Each is stored as soon as it is final."""
        rows = [self.store.find(job) if self.store else None for job in jobs]
        if None in rows and self._strays(rows):
            raise ReplayStrayed
        outcomes = [self.store.replay(row) if self.store and row else None for row in rows]
        for job, done in zip(jobs, outcomes, strict=True):
            if done:
                self._count(done, len(job.x))
        missing = [i for i, done in enumerate(outcomes) if done is None]
        for position, done in self._retried([jobs[i] for i in missing], run):
            for x, error in done.crashes:
                if not self.is_remote(x):
                    raise error
            outcomes[missing[position]] = done
            if self.store:
                self.store.add(jobs[missing[position]], done)
            self._count(done, len(jobs[missing[position]].x))
        return [done.numbers for done in filter(None, outcomes)]

    def _retried(self, jobs: list[Job], run: Run) -> Iterator[tuple[int, Done]]:
        """As `run`. Jobs with undefined points come last, when those have had their retries."""
        failed = []
        for position, done in run(jobs):
            if self.retries and len(self._gaps(jobs[position], done)):
                failed.append((position, done))
            else:
                yield position, done
        for position, done in sorted(failed, key=lambda pair: pair[0]):
            job, spare = jobs[position], self.remaining - self._promised - self.reserve
            for _ in range(self.retries):
                rows = self._gaps(job, done)
                if not 0 < len(rows) <= spare - (done.points - len(job.x)):
                    break
                again = dict(run([job._replace(x=job.x[[row]]) for row in rows]))
                numbers = done.numbers.reshape(len(job.x), -1).copy()
                done = Done.joined([again[i] for i in range(len(rows))], done.points)
                numbers[rows] = done.numbers.reshape(len(rows), -1)
                done = done._replace(numbers=numbers.ravel())
            yield position, done

    def _gaps(self, job: Job, done: Done) -> Indices:
        """The rows that lack a value which was asked for."""
        outputs = () if job.kind is Kind.JACOBIAN else job.part
        columns = [column for column, output in enumerate(self._output_of) if output in outputs]
        values = done.numbers.reshape(len(job.x), -1)[:, columns]
        return np.flatnonzero(np.isnan(values).any(axis=1))

    def _rounds(self, x: Array, part: Part, kind: Kind) -> Iterator[list[Array]]:
        """Blocks that may run side by side. The budget holds even if all those of a round fail."""
        rows = len(x)
        shared = min(_LARGEST_BLOCK, -(-rows // _LEAST_BLOCKS))
        if kind is not Kind.VALUES or not self.backend.takes_batches:
            yield list(x[:, None])
        elif stored := self._stored_blocks(x, part, (shared, _WHOLE_BLOCK, _SHORT_BLOCK)):
            yield stored
        elif not self._batched:
            yield list(x[:, None])
        elif self.budget == math.inf or rows > _MOST_CACHED_ROWS:
            yield self._split(x, shared if _MOST_RERUNS * rows <= self.remaining else 1)
        elif _MOST_WHOLE_RERUNS * rows <= self.remaining and not self._wasteful:
            yield self._split(x, _WHOLE_BLOCK)
        else:
            # A model that has failed a whole block would go on to spend the budget on reruns.
            while len(x) and len(x) + _SHORT_BLOCK <= self.remaining and not self._wasteful:
                yield self._split(x[:_SHORT_BLOCK], _SHORT_BLOCK)
                x = x[_SHORT_BLOCK:]
            yield list(x[:, None])

    def _stored_blocks(self, x: Array, part: Part, sizes: tuple[int, ...]) -> list[Array]:
        """The blocks in which an earlier run took these points, perhaps under another budget."""
        if self.store is None or not self.store.is_resumed:
            return []
        for size in sizes:
            blocks = self._split(x, size)
            rows = (self.store.find(Job(Kind.VALUES, part, block)) for block in blocks)
            points = [self.store.stored(row).points for row in takewhile(bool, rows) if row]
            if len(points) == len(blocks) and sum(points) <= self.remaining:
                return blocks
        return list(x[:, None]) if self.store.find(Job(Kind.VALUES, part, x[:1])) else []

    def _split(self, x: Array, wanted: int) -> list[Array]:
        blocks = []
        while len(x):
            size = self.backend.block_size(min(wanted, len(x)))
            blocks.append(x[:size])
            x = x[size:]
        return blocks

    def _count(self, done: Done, promised: int = 0) -> None:
        with self._lock:
            self._promised = max(self._promised - promised, 0)
            self.points += done.points
            self.gradients += done.gradients
            self.stopped += done.stopped
            if done.reasons:
                self.failures.add(done.reasons)
        if self._on_progress:
            self._on_progress(self.points)


def _numbers(entry: Entry) -> Array:
    if entry.numbers is None and entry.ready:
        entry.ready.wait()
    if entry.error is not None:
        raise entry.error
    assert entry.numbers is not None
    return entry.numbers
