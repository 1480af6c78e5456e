"""What the files of an interrupted or live run tell of it."""

from dataclasses import dataclass, field
from pathlib import Path

from rbdo_mdao.errors import StudyError
from rbdo_mdao.review import databases, files, selection, storage, summary, wording
from rbdo_mdao.review.evidence import Calls
from rbdo_mdao.review.layout import Cell, Marked, Summary, Table
from rbdo_mdao.review.manifest import Manifest, read_manifest
from rbdo_mdao.review.result import Result


@dataclass
class Unfinished:
    """`results` are the parts that finished; `stages` and `design` are of the one cut short.

    `problems` says which files could not be read.
    """

    folder: Path
    manifest: Manifest
    results: dict[str, Result] = field(default_factory=dict)
    stages: list[databases.Stage] = field(default_factory=list)
    design: dict[str, float] = field(default_factory=dict)
    stored: Calls = field(default_factory=Calls)
    live: bool = False
    problems: list[str] = field(default_factory=list)


def read_unfinished(folder: Path) -> Unfinished:
    run = Unfinished(folder, read_manifest(folder))
    for place in [folder, *(folder / part for part in run.manifest.parts)]:
        for read in (_read_progress, _read_evaluations):
            try:
                read(run, place)
            except databases.InUseError:
                run.live = True
            except StudyError as error:
                run.problems.append(str(error))
    return run


def summarize(run: Unfinished) -> Summary:
    finished = summary.of_several("", "", run.results)
    if run.live:
        verdict = ["This run is still going, so it has no result yet."]
    else:
        verdict = [
            "This run is unfinished, so it has no result.",
            f"To continue it, repeat its command with --resume {run.folder}",
        ]
    if parts := run.manifest.parts:
        verdict.insert(1, f"Parts finished: {len(run.results)} of {len(parts)}.")
    stages: list[tuple[Cell, ...]] = [
        (
            stage.name,
            f"{len(stage.objective):,}",
            wording.number(stage.objective[-1]),
            wording.number(max(stage.violation[-1], 0.0), 3),
        )
        for stage in run.stages
    ]
    design: list[tuple[Cell, ...]] = [(n, wording.number(v)) for n, v in run.design.items()]
    return Summary(
        title=run.manifest.study,
        subtitle=f"unfinished {run.manifest.kind.replace('result', 'optimization')}",
        status=Marked("Still going" if run.live else "Unfinished", "unsure"),
        verdict=verdict,
        details=finished.details,
        tables=[
            *finished.tables,
            Table(("Stage", "designs tried", "last objective", "last violation"), stages),
            Table(("Last design tried (not an optimum)", "value"), design),
        ],
        warnings=[*finished.warnings, *run.problems],
        notes=[] if run.live else [f"Model evaluations stored: {wording.calls(run.stored)}."],
    )


def _read_progress(run: Unfinished, place: Path) -> None:
    if (place / files.RESULT).exists():
        if isinstance(record := storage.load(place), Result):
            run.results[place.name] = record
    elif (place / files.HISTORY).exists():
        run.stages = databases.read_stages(place)
        design = selection.elements(databases.read_last_design(place), {})
        run.design = {name: value for name, _, value in design}


def _read_evaluations(run: Unfinished, place: Path) -> None:
    if (place / files.EVALUATIONS).exists():
        run.stored += databases.count_evaluations(place)
