"""Saving a record as result.json, and loading it again."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results import codec, files
from rbdo_mdao.results.named import Named
from rbdo_mdao.results.records import AssessmentData, ComparisonData, Record, ResultData, SweepData

FORMAT_VERSION = 1
KINDS = {
    "result": ResultData,
    "assessment": AssessmentData,
    "comparison": ComparisonData,
    "sweep": SweepData,
}


def to_data(record: Record) -> dict[str, Any]:
    """What result.json holds, with the path of the run folder."""
    return _document(record, record.folder) | {"folder": record.folder}


def save(record: Record, folder: str | os.PathLike[str], name: str = files.RESULT) -> None:
    """Write result.json, or a file of another `name`, in `folder`: whole, or not at all."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    files.write_atomically(folder / name, codec.dumps(_document(record, folder)) + "\n")


def read(folder_or_file: str | os.PathLike[str], classes: Sequence[type[Record]] = ()) -> Record:
    """The record that a run saved, as the one of `classes` that extends its kind, if any does."""
    path = _locate(Path(folder_or_file).expanduser())
    data = files.read_versioned(path, FORMAT_VERSION)
    kind = data.get("kind")
    if not isinstance(kind, str) or kind not in KINDS:
        raise StudyError(f"{path} is damaged: its kind is {kind!r}, not one of {list(KINDS)}.")
    cls = next((cls for cls in classes if issubclass(cls, KINDS[kind])), KINDS[kind])
    try:
        return _placed(codec.decode(cls, data, kind), path.absolute().parent)
    except (ValueError, OverflowError, RecursionError) as error:
        raise StudyError(f"{path} is damaged: {error}.") from error


def is_unfinished(folder: Path) -> bool:
    """Whether a run began in `folder` and has saved no result."""
    return os.path.isfile(folder / files.MANIFEST) and not os.path.exists(folder / files.RESULT)


def _locate(path: Path) -> Path:
    folder = path.parent if path.name == files.RESULT else path
    if is_unfinished(folder):
        raise StudyError(
            f"The run in {folder} is unfinished: it was interrupted, or is still going. "
            "`rbdo show` tells how far it got, and --resume (resume= in Python) continues it."
        )
    if not os.path.exists(path):
        raise StudyError(f"{path} does not exist. Give a run folder or its {files.RESULT}.")
    if path.is_dir() and not os.path.exists(path / files.RESULT):
        raise StudyError(f"{path} is not a run folder: it has no {files.RESULT}.")
    return path / files.RESULT if path.is_dir() else path


def _document(record: Record, folder: Path | None) -> dict[str, Any]:
    kind = next(name for name, cls in KINDS.items() if isinstance(record, cls))
    data = {"format_version": FORMAT_VERSION, "kind": kind, **codec.encode(record)}
    del data["folder"]
    parts = data.get("results", ())
    for part in parts.values() if isinstance(parts, dict) else parts:
        part["folder"] = _relative(part["folder"], folder)
    return data


def _relative(part: Path | None, folder: Path | None) -> str | None:
    if part is None or folder is None:
        return None
    part, folder = part.resolve(), folder.resolve()
    return part.relative_to(folder).as_posix() if part.is_relative_to(folder) else None


def _placed(record: Record, folder: Path) -> Record:
    """`record` in `folder`, and each of its results in its subfolder."""

    def inside(part: ResultData) -> ResultData:
        if part.folder is None:
            return part
        if part.folder.anchor or ".." in part.folder.parts:
            raise ValueError(f"the subfolder {str(part.folder)!r} lies outside the run")
        return replace(part, folder=folder / part.folder)

    if isinstance(record, ComparisonData):
        record = replace(record, results=Named((n, inside(r)) for n, r in record.results.items()))
    if isinstance(record, SweepData):
        if len(record.targets) != len(record.results):
            raise ValueError("its targets and results differ in number")
        record = replace(record, results=tuple(map(inside, record.results)))
    return replace(record, folder=folder)
