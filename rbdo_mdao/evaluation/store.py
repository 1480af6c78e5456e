"""Finished evaluations on disk, so that a run can be replayed from where it stopped."""

import hashlib
import sqlite3
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.backend import Done, Job, Kind

FORMAT_VERSION = 1
# Larger blocks are samples, whose inputs follow from the seed; only their first row is kept.
_MOST_ROWS_WITH_INPUTS = 64
# Ends the key of a point that is copied out of such a block, so that it is never replayed.
_COPY = b"+"
_FLOAT = "<f8"


class Row(NamedTuple):
    """A stored job. `stopped` says that some of its points ran out of time."""

    number: int
    kind: Kind
    key: bytes
    points: int
    inputs: Array
    outputs: Array
    stopped: bool

    def is_of(self, job: Job) -> bool:
        return self.key.startswith(_key(job))


def rows_of(database: sqlite3.Connection, path: Path) -> Iterator[Row]:
    """Every stored job, the oldest first. `path` is the file's name for the user."""
    if not _version(database, path):
        return
    # Release 0.1.0 had no such table.
    timed = database.execute("SELECT 1 FROM sqlite_master WHERE name = 'timeouts'").fetchone()
    stopped = "rowid IN (SELECT evaluation FROM timeouts)" if timed else "0"
    query = f"SELECT rowid, kind, key, points, inputs, outputs, {stopped} FROM evaluations"
    for number, kind, key, points, inputs, outputs, late in database.execute(query):
        try:
            x, y = np.frombuffer(inputs, _FLOAT), np.frombuffer(outputs, _FLOAT)
            row = Row(number, Kind(kind), bytes(key), int(points), x, y, bool(late))
        except (TypeError, ValueError):
            raise StudyError(f"{path} is damaged: its row {number} cannot be read.") from None
        yield row


def _version(database: sqlite3.Connection, path: Path) -> int:
    """Zero for a new file."""
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version not in (0, FORMAT_VERSION):
        raise StudyError(
            f"{path} has format version {version}, which this release does not know. "
            "Upgrade rbdo-mdao."
        )
    return version


class Store:
    """Holds its file's lock until closed; the system frees it if the process is killed."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        self._db = sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)
        try:
            self._open()
        except BaseException:
            self._db.close()
            raise

    def _open(self) -> None:
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        # Each evaluation writes a page. This has no effect on a file that exists.
        self._db.execute("PRAGMA page_size = 1024")
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA wal_autocheckpoint = 4000")
        self._db.execute("PRAGMA synchronous = NORMAL")
        with self._transaction():
            if not _version(self._db, self._path):
                self._db.execute(
                    "CREATE TABLE evaluations (kind INTEGER, key BLOB, points INTEGER, "
                    "gradients INTEGER, inputs BLOB, outputs BLOB)"
                )
                self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            self._db.execute(
                "CREATE TABLE IF NOT EXISTS timeouts "
                "(evaluation INTEGER PRIMARY KEY, points INTEGER, seconds REAL)"
            )
            self._earlier = self._last_row()
            if self._earlier:
                self._db.execute("CREATE INDEX IF NOT EXISTS by_key ON evaluations (key)")

    @property
    def is_resumed(self) -> bool:
        return bool(self._earlier)

    def _last_row(self) -> int:
        return self._db.execute("SELECT max(rowid) FROM evaluations").fetchone()[0] or 0

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN EXCLUSIVE")
        with self._db:
            yield

    def find(self, job: Job) -> Done | None:
        """What an earlier run stored for this very job."""
        if not self._earlier:
            return None
        with self._lock:
            row = self._db.execute(
                "SELECT outputs, e.points, gradients, t.points, seconds FROM evaluations e "
                "LEFT JOIN timeouts t ON evaluation = e.rowid WHERE key = ? AND e.rowid <= ?",
                (_key(job), self._earlier),
            ).fetchone()
        if row is None:
            return None
        numbers = np.frombuffer(row[0], _FLOAT).copy()
        return Done(numbers, row[1], row[2], stopped=row[3] or 0, timeout=row[4] or 0.0)

    def add(self, job: Job, done: Done) -> None:
        with self._lock:
            if len(job.x) <= _MOST_ROWS_WITH_INPUTS and not done.stopped:
                self._insert(job.kind, _key(job), job.x, done)
                return
            with self._transaction():
                large = len(job.x) > _MOST_ROWS_WITH_INPUTS
                self._insert(job.kind, _key(job), job.x[0] if large else job.x, done)
                if large:
                    self._copy_unusual_points(job, done)

    def _copy_unusual_points(self, job: Job, done: Done) -> None:
        """Keep the inputs of a large block's best and least defined points, to run them again."""
        values = done.numbers.reshape(len(job.x), -1)
        if not (missing := np.isnan(values)).any():
            return
        counts = missing.sum(axis=1)
        for row in sorted({int(counts.argmin()), int(counts.argmax())} - {0}):
            key = _key(job._replace(x=job.x[row])) + _COPY
            self._insert(job.kind, key, job.x[row], done._replace(numbers=values[row], points=0))

    def _insert(self, kind: Kind, key: bytes, x: Array, done: Done) -> None:
        number = self._db.execute(
            "INSERT INTO evaluations VALUES (?, ?, ?, ?, ?, ?)",
            (int(kind), key, done.points, done.gradients, _bytes(x), _bytes(done.numbers)),
        ).lastrowid
        if done.stopped:
            self._db.execute(
                "INSERT INTO timeouts VALUES (?, ?, ?)", (number, done.stopped, done.timeout)
            )

    def rows(self) -> Iterator[Row]:
        return rows_of(self._db, self._path)

    def stopped_before(self, seconds: float) -> list[int]:
        """The rows with a point that was given less time than this, and ran out of it."""
        query = "SELECT evaluation FROM timeouts WHERE seconds < ?"
        return [number for (number,) in self._db.execute(query, (seconds,))]

    def forget(self, rows: Iterable[int]) -> None:
        numbers = [(number,) for number in rows]
        with self._lock, self._transaction():
            self._db.executemany("DELETE FROM evaluations WHERE rowid = ?", numbers)
            self._db.executemany("DELETE FROM timeouts WHERE evaluation = ?", numbers)
            self._earlier = self._last_row()

    def close(self) -> None:
        with self._lock:
            self._db.close()


def _bytes(numbers: Array) -> bytes:
    return numbers.astype(_FLOAT, copy=False).tobytes()


def _key(job: Job) -> bytes:
    head = f"{int(job.kind)} {job.part} {job.wrt}".encode()
    return hashlib.sha256(head + _bytes(job.x)).digest()[:16]
