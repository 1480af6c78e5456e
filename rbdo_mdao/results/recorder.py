"""The cases in a user's own file of OpenMDAO's `SqliteRecorder`.

`om.CaseReader` would open the pickles in it, which can run any code. The cases are plain JSON.
"""

import json
import sqlite3
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from rbdo_mdao import checks
from rbdo_mdao.errors import StudyError
from rbdo_mdao.results import databases, files

# The first of these that has cases serves.
_TABLES = ("driver_iterations", "problem_cases", "system_iterations")


def is_database(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            return stream.read(16) == b"SQLite format 3\x00"
    except OSError:
        return False


def read_cases(path: Path, labels: Iterable[str]) -> tuple[list[str], list[list[Any]]]:
    """Headings with units, and a row for each case, of the variables that have these elements.

    The last column says whether the case has failed.
    """
    metadata, cases = databases.read_only(path, _contents)
    if not (metadata and cases):
        raise StudyError(
            f"{path} is no file of OpenMDAO's recorder with both cases and their names."
        )
    headings = []
    columns = []
    with files.unpacking(path):
        promoted, about, sources = (json.loads(zlib.decompress(blob)) for blob in metadata)
        values = [(json.loads(ins) or {}) | json.loads(outs) for _, ins, outs in cases]
        for name in dict.fromkeys(checks.split(label)[0] for label in labels):
            own = promoted["output"].get(name) or promoted["input"].get(name, [name])
            found = [each for each in [sources.get(own[0]), *own] if each in values[0]]
            if found:
                table = np.array([case[found[0]] for case in values], float).reshape(len(cases), -1)
                units = about[found[0]].get("units")
                names = [f"{name}[{i}]" for i in range(table.shape[1])]
                names = names if len(names) > 1 else [name]
                headings += [f"{one} ({units})" if units else one for one in names]
                columns += table.T.tolist()
    statuses = ["" if success else "failed" for success, _, _ in cases]
    return [*headings, ""], [*map(list, zip(*columns, statuses, strict=True))]


def _contents(database: sqlite3.Connection) -> tuple[Any, list[Any]]:
    tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
    if not tables >= {"metadata", *_TABLES}:
        return None, []
    metadata = database.execute("SELECT prom2abs, abs2meta, conns FROM metadata").fetchone()
    each = (database.execute(f"SELECT success, inputs, outputs FROM {t}") for t in _TABLES)
    return metadata, next(filter(None, map(list, each)), [])
