"""The cases in a user's own file of OpenMDAO's `SqliteRecorder`.

`om.CaseReader` would open the pickles in it, which can run any code. The cases are plain JSON.
"""

import json
import sqlite3
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from rbdo_mdao import checks
from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.results import databases, files
from rbdo_mdao.results.wording import with_units

# The first of these that has cases serves.
_TABLES = ("driver_iterations", "problem_cases", "system_iterations")


def is_database(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(16) == b"SQLite format 3\x00"


def read_cases(
    path: Path, inputs: Collection[str], outputs: Collection[str]
) -> tuple[list[str], Array]:
    """Headings with units and a row for each case, of those of these elements that were recorded.

    The outputs of a case that has failed are NaN, and None where they may be another case's.
    """
    metadata, cases = databases.read_only(path, _contents)
    if not (metadata and cases):
        raise StudyError(f"{path} is no file of OpenMDAO's recorder with cases and their names.")
    headings = {}
    columns = []
    if '"scaled.violation"' in cases[0][2]:
        raise StudyError(
            f"{path} is a run's history, in which values may be predictions. Give its folder."
        )
    with files.unpacking(path):
        promoted, about, sources = (json.loads(zlib.decompress(blob)) for blob in metadata)
        values = [(json.loads(ins) or {}) | json.loads(outs) for _, ins, outs in cases]
        for label in dict.fromkeys([*inputs, *outputs]):
            name, element = checks.split(label)
            own = promoted["output"].get(name) or promoted["input"].get(name, [name])
            source = next((one for one in [sources.get(own[0]), *own] if one in values[0]), None)
            if source and np.size(values[0][source]) > (element or 0):
                headings[label] = with_units(label, about[source].get("units"))
                columns.append([np.take(case[source], element or 0) for case in values])
        table = np.array(columns, float).reshape(-1, len(cases)).T
    first = len(headings.keys() & inputs)
    cells = table.astype(object)
    cells[_are_stale(*np.hsplit(table, [first])), first:] = None
    cells[[not success for success, _, _ in cases], first:] = np.nan
    return [*headings.values()], cells


def _contents(database: sqlite3.Connection) -> tuple[Any, list[Any]]:
    tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
    if not tables >= {"metadata", *_TABLES}:
        return None, []
    metadata = database.execute("SELECT prom2abs, abs2meta, conns FROM metadata").fetchone()
    each = (database.execute(f"SELECT success, inputs, outputs FROM {t}") for t in _TABLES)
    return metadata, next(filter(None, map(list, each)), [])


def _are_stale(x: Array, y: Array) -> np.ndarray:
    """A `DOEDriver` of OpenMDAO 3.45 records a failed case as a success, with the outputs of the
    case before. It shows in an output that stays put, though the same inputs move it elsewhere."""
    stays = np.vstack([np.isin(y[0], (0, 1)), np.diff(y, axis=0) == 0])
    moved = np.diff(x, axis=0, prepend=np.nan) != 0
    # Only a change from a value that is fresh itself shows what moves an output.
    responds = ~stays[1:] & ~stays[:-1]
    stale = np.zeros(len(x), bool)
    for inputs in np.unique(moved[1:], axis=0):
        outputs = responds[(moved[1:] == inputs).all(axis=1)].any(axis=0)
        stale |= moved[:, inputs].all(axis=1) & stays[:, outputs].any(axis=1)
    return stale
