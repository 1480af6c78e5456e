"""Finished evaluations on disk, so that a run can be replayed from where it stopped."""

import hashlib
import json
import sqlite3
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import Done, Job, Kind
from rbdo_mdao.errors import StudyError

FORMAT_VERSION = 1
# Larger blocks are samples, whose inputs follow from the seed; only their first row is kept.
_MOST_ROWS_WITH_INPUTS = 64
# Ends the key of a point that is copied out of such a block, so that it is never replayed.
_COPY, _KEY_BYTES = b"+", 16
_FLOAT = "<f8"
# Inputs are the same if they differ by this share of their scales, a tenth of the shortest step of
# a difference, or by the second share of their values.
_SAME, _LAST_DIGITS = 1e-7, 1e-15
# One point may be stored for several kinds of job and parts of the model.
_CANDIDATES = 16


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
    """Holds its file's lock until closed; the system frees it if the process is killed.

    `notes` are those of an earlier run. `scales` are the inputs' deviations or the like.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        self.scales: Array = np.zeros(1)
        self._replayed, self._recalled = set[int](), set[int]()
        self._left: _Neighbours | None = None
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
            self._db.execute(
                "CREATE TABLE IF NOT EXISTS failures (evaluation INTEGER PRIMARY KEY, reasons TEXT)"
            )
            self._db.execute("CREATE TABLE IF NOT EXISTS notes (name TEXT PRIMARY KEY, value TEXT)")
            notes = self._db.execute("SELECT name, value FROM notes")
            self.notes: dict[str, Any] = {name: json.loads(value) for name, value in notes}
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

    def find(self, job: Job) -> int | None:
        """The row in which an earlier run stored this job.

        Another processor gives other last digits, so inputs that near those of a row serve too.
        """
        if not self._earlier:
            return None
        with self._lock:
            return self._number_of(job) or self._nearest(job)

    def replay(self, number: int) -> Done:
        """A row's points count once, even if it is asked for in several ways."""
        with self._lock:
            done, is_counted = self.stored(number), number in self._recalled
            self._replayed.add(number)
        return done._replace(points=0, gradients=0) if is_counted else done

    def _number_of(self, job: Job) -> int | None:
        query = "SELECT min(rowid) FROM evaluations WHERE key = ? AND rowid <= ?"
        number: int | None = self._db.execute(query, (_key(job), self._earlier)).fetchone()[0]
        return number

    def _nearest(self, job: Job) -> int | None:
        """Each row serves once, or a search that closes in on a point would see no change."""
        if self._left is None:
            self._left = _Neighbours(self.unreplayed(), job.x.shape[1], self.scales)
        rows = self._left.near(job, self.scales)
        return next((row.number for row in rows if row.number not in self._replayed), None)

    def stored(self, number: int) -> Done:
        outputs, points, gradients, stopped, seconds, reasons = self._db.execute(
            "SELECT outputs, e.points, gradients, t.points, seconds, reasons FROM evaluations e "
            "LEFT JOIN timeouts t ON t.evaluation = e.rowid "
            "LEFT JOIN failures f ON f.evaluation = e.rowid WHERE e.rowid = ?",
            (number,),
        ).fetchone()
        numbers, said = np.frombuffer(outputs, _FLOAT).copy(), tuple(json.loads(reasons or "[]"))
        return Done(numbers, points, gradients, said, stopped or 0, seconds or 0.0)

    def unreplayed(self) -> list[Row]:
        """The rows of an earlier run that this one has not asked for yet."""
        if len(self._replayed) == self._earlier:
            return []
        rows = (row for row in self.rows() if not row.key.endswith(_COPY, _KEY_BYTES))
        return [r for r in rows if r.number <= self._earlier and r.number not in self._replayed]

    def recall(self, row: Row) -> Done:
        """Replay a row that no job has asked for."""
        done = self.replay(row.number)
        self._recalled.add(row.number)
        return done

    def note(self, name: str, value: Any) -> None:
        """Keep what a resumed run cannot tell from the evaluations, in place of the last."""
        self._db.execute("REPLACE INTO notes VALUES (?, ?)", (name, json.dumps(value)))

    def add(self, job: Job, done: Done) -> None:
        with self._lock:
            if len(job.x) <= _MOST_ROWS_WITH_INPUTS and not done.reasons:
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
            self._insert(
                job.kind, key, job.x[row], done._replace(numbers=values[row], points=0, reasons=())
            )

    def _insert(self, kind: Kind, key: bytes, x: Array, done: Done) -> None:
        number = self._db.execute(
            "INSERT INTO evaluations VALUES (?, ?, ?, ?, ?, ?)",
            (int(kind), key, done.points, done.gradients, _bytes(x), _bytes(done.numbers)),
        ).lastrowid
        if done.stopped:
            self._db.execute(
                "INSERT INTO timeouts VALUES (?, ?, ?)", (number, done.stopped, done.timeout)
            )
        if done.reasons:
            self._db.execute(
                "REPLACE INTO failures VALUES (?, ?)", (number, json.dumps(done.reasons))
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
            for table in ("timeouts", "failures"):
                self._db.executemany(f"DELETE FROM {table} WHERE evaluation = ?", numbers)
            self._earlier = self._last_row()

    def close(self) -> None:
        with self._lock:
            self._db.close()


class _Neighbours:
    """Rows by their first point, for finding those that a job differs from only by rounding."""

    def __init__(self, rows: list[Row], inputs: int, scales: Array) -> None:
        self._rows = [row for row in rows if len(row.inputs) >= inputs > 0]
        firsts = np.reshape([row.inputs[:inputs] for row in self._rows], (len(self._rows), inputs))
        sizes = _SAME * scales + _LAST_DIGITS * np.abs(firsts).max(axis=0, initial=0)
        self._sizes = np.where(sizes > 0, sizes, 1.0)
        self._tree = KDTree(firsts / self._sizes) if self._rows else None

    def near(self, job: Job, scales: Array) -> Iterator[Row]:
        """The nearest first."""
        if self._tree is None or not np.isfinite(job.x).all():
            return
        gaps, places = self._tree.query(job.x[0] / self._sizes, _CANDIDATES, p=np.inf)
        allowed = _SAME * scales + _LAST_DIGITS * np.abs(job.x)
        for row in (self._rows[place] for place in places[np.isfinite(gaps)]):
            if row.inputs.size == job.x.size:
                x = row.inputs.reshape(job.x.shape)
                if (np.abs(x - job.x) <= allowed).all() and row.is_of(job._replace(x=x)):
                    yield row


def _bytes(numbers: Array) -> bytes:
    return numbers.astype(_FLOAT, copy=False).tobytes()


def _key(job: Job) -> bytes:
    head = f"{int(job.kind)} {job.part} {job.wrt}".encode()
    return hashlib.sha256(head + _bytes(job.x)).digest()[:_KEY_BYTES]
