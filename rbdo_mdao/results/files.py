"""The files of a run folder: their names, and how one is written and read."""

import json
import os
from pathlib import Path
from typing import Any

from rbdo_mdao.errors import StudyError

AnyPath = str | os.PathLike[str]

MANIFEST = "run.json"
RESULT = "result.json"
UNVERIFIED = "unverified.json"
SUPERSEDED = "superseded.json"
HISTORY = "history.sqlite"
EVALUATIONS = "evaluations.sqlite"
REUSED = "reused.json"
N2 = "n2.html"
REPORT = "report.html"
DEVICE = "device.json"

# The newest formats of run.json and reused.json.
MANIFEST_VERSION = REUSED_VERSION = 1


def write_atomically(path: Path, text: str) -> None:
    """Leave either the whole new file or the old one, whatever stops the process."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("w", encoding="utf-8") as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read_versioned(path: Path, newest: int) -> dict[str, Any]:
    """A JSON object whose "format_version" is at most `newest`."""
    try:
        data = json.loads(path.read_bytes())
    except OSError as error:
        raise StudyError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise StudyError(f"{path} is damaged: it is not JSON ({error}).") from error
    version = data.get("format_version") if isinstance(data, dict) else None
    if type(version) is not int or version < 1:
        raise StudyError(f"{path} is damaged, or is not from rbdo: it has no format_version.")
    if version > newest:
        raise StudyError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({newest}). Upgrade rbdo-mdao to open it."
        )
    return data
