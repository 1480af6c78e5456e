"""Reading a run's two SQLite files, which a kill may have cut off. No pickle in them is opened."""

import json
import shutil
import sqlite3
import tempfile
import zlib
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.review import files
from rbdo_mdao.review.evidence import Calls

_OBJECTIVE = "scaled.objective_value"
_VIOLATION = "scaled.violation"
_EVALUATIONS_VERSION = 1
_PATIENCE = 0.2  # Seconds to wait for a lock.


class InUseError(StudyError):
    """A live run has locked the file."""


@dataclass(frozen=True)
class Stage:
    """The designs that one run of a driver tried. Violations are scaled; above 0 is infeasible."""

    name: str
    objective: Array
    violation: Array


def read_stages(folder: Path) -> list[Stage]:
    """The recorder's driver cases, in order."""
    path = folder / files.HISTORY
    rows = _query(path, "SELECT iteration_coordinate, outputs FROM driver_iterations ORDER BY id")
    stages = []
    try:
        for name, cases in groupby(rows, key=lambda row: row[0].rpartition("_rank0:")[0]):
            outputs = (json.loads(text) for _, text in cases)
            pairs = np.array([(o[_OBJECTIVE], o[_VIOLATION]) for o in outputs], dtype=float)
            stages.append(Stage(name, *pairs.reshape(-1, 2).T))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise StudyError(f"{path} is damaged: a case cannot be read ({error!r}).") from error
    return stages


def read_last_design(folder: Path) -> dict[str, Array]:
    """The design variables of the last recorded case, by name; empty if there is none."""
    path = folder / files.HISTORY
    rows = _query(
        path,
        "SELECT var_settings, outputs FROM metadata, driver_iterations ORDER BY id DESC LIMIT 1",
    )
    if not rows:
        return {}
    try:
        settings, outputs = json.loads(zlib.decompress(rows[0][0])), json.loads(rows[0][1])
        # Of the driver's variables, only the responses have a type.
        return {
            name: np.squeeze(np.array(outputs[about["source"]], dtype=float))
            for name, about in settings.items()
            if isinstance(about, dict) and "type" not in about
        }
    except (AttributeError, KeyError, TypeError, ValueError, zlib.error) as error:
        raise StudyError(f"{path} is damaged: a case cannot be read ({error!r}).") from error


def count_evaluations(folder: Path) -> Calls:
    """The model evaluations that a resumed run would not repeat."""
    path = folder / files.EVALUATIONS
    ((version,),) = _query(path, "PRAGMA user_version")
    if version > _EVALUATIONS_VERSION:
        raise StudyError(f"{path} has format version {version}, newer than this release reads.")
    ((points, gradients),) = _query(path, "SELECT total(points), total(gradients) FROM evaluations")
    return Calls(int(points), int(gradients))


def _query(path: Path, statement: str) -> list[Any]:
    if not path.is_file():
        raise StudyError(f"{path} does not exist.")
    try:
        try:
            # The second option keeps SQLite from leaving an index of its log in the run folder.
            return _fetch(path, "mode=ro&readonly_shm=1", statement)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
                raise InUseError(f"{path} is in use by a run that is still going.") from error
            if not error.sqlite_errorname.startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN")):
                raise
        # A kill leaves a journal that only a writer may replay: do so on a copy.
        with tempfile.TemporaryDirectory() as scratch:
            for suffix in ("", "-journal", "-wal"):
                if (source := path.with_name(path.name + suffix)).is_file():
                    shutil.copyfile(source, Path(scratch, source.name))
            return _fetch(Path(scratch, path.name), "mode=rw", statement)
    except (sqlite3.Error, OSError) as error:
        raise StudyError(f"{path} cannot be read: {error}.") from error


def _fetch(path: Path, options: str, statement: str) -> list[Any]:
    address = f"{path.absolute().as_uri()}?{options}"
    with closing(sqlite3.connect(address, uri=True, timeout=_PATIENCE)) as database:
        return database.execute(statement).fetchall()
