"""What `rbdo show` prints."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results import codec, storage
from rbdo_mdao.results.records import DesignRecord, Record
from rbdo_mdao.results.wording import plain
from rbdo_mdao.review import layout, report, selection, summary, terminal
from rbdo_mdao.review.unfinished import Unfinished


def show(folders: Sequence[str | os.PathLike[str]], as_json: bool = False) -> str:
    """The summary of a run, or one table of several; each run's page is rebuilt if it can be.

    As JSON, one run is an object and several are a list.
    """
    if not folders:
        raise StudyError("Give at least one run folder to show.")
    runs = [report.open_run(folder) for folder in folders]
    pages = [_rebuild(run) for run in runs]
    if as_json:
        documents = [_document(run) for run in runs]
        return codec.dumps(documents if len(runs) > 1 else documents[0])
    summaries = _compared(runs) if len(runs) > 1 else [report.summary_of(runs[0])]
    return "\n\n".join([*map(terminal.as_text, summaries), "\n".join(map(plain, pages))])


def _rebuild(run: Record | Unfinished) -> str:
    try:
        return f"Report: {report.write_page(run)}"
    except OSError as error:
        return f"The report in {run.folder} was not rebuilt: {error.strerror}."


def _document(run: Record | Unfinished) -> dict[str, Any]:
    if isinstance(run, Record):
        return storage.to_data(run)
    return {
        "format_version": storage.FORMAT_VERSION,
        "kind": "unfinished",
        "study": run.manifest.study,
        "live": run.live,
        "calls": None if run.live else codec.encode(run.stored),
        "last_design": codec.encode(run.design),
        "unverified": run.optimum and storage.to_data(run.optimum),
        "results": {name: storage.to_data(result) for name, result in run.results.items()},
        "warnings": run.problems,
        "folder": run.folder.absolute(),
    }


def _compared(runs: list[Record | Unfinished]) -> list[layout.Summary]:
    """One table of the finished runs, then the state of each unfinished one."""
    finished = [run for run in runs if isinstance(run, Record)]
    columns: dict[str, DesignRecord] = {}
    for name, run in zip(_names([run.folder or Path() for run in finished]), finished, strict=True):
        if isinstance(run, DesignRecord):
            columns[name] = run
        columns |= {f"{name}/{part}": result for part, result in selection.parts_of(run).items()}
    studies = ", ".join(dict.fromkeys(run.study for run in finished))
    table = [summary.of_several(studies, "comparison of runs", columns)] if columns else []
    return [*table, *(report.summary_of(run) for run in runs if isinstance(run, Unfinished))]


def _names(folders: list[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    paths = [folder.resolve().parts for folder in folders]
    for depth in range(1, max(map(len, paths), default=0) + 1):
        names = ["/".join(parts[-depth:]) for parts in paths]
        if len(set(names)) == len(set(paths)):
            return names
    return []
