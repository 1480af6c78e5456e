"""Finished evaluations on disk, so that a run can be replayed from where it stopped."""

import hashlib
import sqlite3
import threading
from pathlib import Path

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.backend import Done, Job, Kind

FORMAT_VERSION = 1
# Larger blocks are samples, whose inputs follow from the seed; only their first row is kept.
_MOST_ROWS_WITH_INPUTS = 64
_FLOAT = "<f8"


class Store:
    """Holds its file's lock until closed; the system frees it if the process is killed."""

    def __init__(self, path: Path) -> None:
        self._lock = threading.Lock()
        self._db = sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)
        try:
            self._open(path)
        except BaseException:
            self._db.close()
            raise

    def _open(self, path: Path) -> None:
        try:
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            # Each evaluation writes a page. This has no effect on a file that exists.
            self._db.execute("PRAGMA page_size = 1024")
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA wal_autocheckpoint = 4000")
            self._db.execute("PRAGMA synchronous = NORMAL")
            self._db.execute("BEGIN EXCLUSIVE")
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorname.startswith("SQLITE_BUSY"):
                raise StudyError(
                    f"{path.parent} is in use by a run that is still going. Wait, or stop it."
                ) from None
            if error.sqlite_errorname in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
                raise StudyError(f"{path} is damaged: {error}. Start a new run.") from None
            raise
        version = self._db.execute("PRAGMA user_version").fetchone()[0]
        if version == 0:
            self._db.execute(
                "CREATE TABLE evaluations (kind INTEGER, key BLOB, points INTEGER, "
                "gradients INTEGER, inputs BLOB, outputs BLOB)"
            )
            self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        elif version != FORMAT_VERSION:
            raise StudyError(
                f"{path} has format version {version}, which this release does not know. "
                "Upgrade rbdo-mdao."
            )
        self._earlier = self._db.execute("SELECT max(rowid) FROM evaluations").fetchone()[0] or 0
        if self._earlier:
            self._db.execute("CREATE INDEX IF NOT EXISTS by_key ON evaluations (key)")
        self._db.execute("COMMIT")

    def find(self, job: Job) -> Done | None:
        """What an earlier run stored for this very job."""
        if not self._earlier:
            return None
        with self._lock:
            row = self._db.execute(
                "SELECT outputs, points, gradients FROM evaluations WHERE key = ? AND rowid <= ?",
                (_key(job), self._earlier),
            ).fetchone()
        return row and Done(np.frombuffer(row[0], _FLOAT).copy(), row[1], row[2])

    def add(self, job: Job, done: Done) -> None:
        inputs = _bytes(job.x if len(job.x) <= _MOST_ROWS_WITH_INPUTS else job.x[0])
        outputs = _bytes(done.numbers)
        with self._lock:
            self._db.execute(
                "INSERT INTO evaluations VALUES (?, ?, ?, ?, ?, ?)",
                (int(job.kind), _key(job), done.points, done.gradients, inputs, outputs),
            )

    def last_point(self, inputs: int, outputs: int) -> tuple[Array, Array] | None:
        """The inputs and outputs of one stored point at which the model was defined."""
        rows = self._db.execute(
            "SELECT inputs, outputs FROM evaluations WHERE kind != ? ORDER BY rowid DESC",
            (int(Kind.JACOBIAN),),
        )
        for x, y in rows:
            x, y = np.frombuffer(x, _FLOAT)[:inputs], np.frombuffer(y, _FLOAT)[:outputs]
            if np.isfinite(y).any():
                rows.close()
                return x, y
        return None

    def close(self) -> None:
        with self._lock:
            self._db.close()


def _bytes(numbers: Array) -> bytes:
    return numbers.astype(_FLOAT, copy=False).tobytes()


def _key(job: Job) -> bytes:
    head = f"{int(job.kind)} {job.part} {job.wrt}".encode()
    return hashlib.sha256(head + _bytes(job.x)).digest()[:16]
