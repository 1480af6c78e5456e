"""What the files of an interrupted or live run tell of it."""

from dataclasses import dataclass, field
from pathlib import Path

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results import databases, files, storage, wording
from rbdo_mdao.results.evidence import Calls
from rbdo_mdao.results.manifest import Manifest, read_manifest
from rbdo_mdao.results.records import ResultData
from rbdo_mdao.review import selection, summary, tables
from rbdo_mdao.review.layout import Cells, Marked, Summary, SummaryTable


@dataclass
class Unfinished:
    """`results` are the parts that finished; `stages` and `design` are of the one cut short.

    If that was being verified, its `optimum` stands in their place. `problems` says which files
    could not be read.
    """

    folder: Path
    manifest: Manifest
    results: dict[str, ResultData] = field(default_factory=dict)
    stages: list[databases.RecordedStage] = field(default_factory=list)
    design: dict[str, float] = field(default_factory=dict)
    optimum: ResultData | None = None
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
            f"To continue it, repeat its command with --resume {wording.for_shell(run.folder)}",
        ]
    if parts := run.manifest.parts:
        verdict.insert(1, f"Parts finished: {len(run.results)} of {len(parts)}.")
    stages: list[Cells] = [
        (
            stage.name,
            f"{len(stage.objective):,}",
            wording.number(stage.objective[-1]),
            wording.number(max(stage.violation[-1], 0.0), 3),
        )
        for stage in run.stages
    ]
    if run.optimum:
        verdict[0] = verdict[0].replace("no result", "no verified result")
        verdict.insert(1, "Its search had ended, on the design below, which is unverified.")
        design = tables.of_result(run.optimum)
    else:
        design = [tables.of_designs(("Last design tried (not an optimum)", "value"), [run.design])]
    return Summary(
        title=run.manifest.study,
        subtitle=f"unfinished {run.manifest.kind.replace('result', 'optimization')}",
        status=Marked("Still going" if run.live else "Unfinished", "unsure"),
        verdict=verdict,
        details=finished.details,
        tables=[
            *finished.tables,
            SummaryTable(("Stage", "designs tried", "last objective", "last violation"), stages),
            *design,
        ],
        warnings=[
            *finished.warnings,
            *(run.optimum.warnings if run.optimum else ()),
            *run.problems,
        ],
        notes=[] if run.live else [f"Model evaluations stored: {wording.calls(run.stored)}."],
    )


def _read_progress(run: Unfinished, place: Path) -> None:
    if (place / files.RESULT).exists():
        if isinstance(record := storage.read(place), ResultData):
            run.results[place.name] = record
    elif (place / files.UNVERIFIED).exists():
        if isinstance(record := storage.read(place / files.UNVERIFIED), ResultData):
            run.optimum = record
            run.design = {name: x for name, (_, x) in selection.design_of(record).items()}
    elif (place / files.HISTORY).exists():
        run.stages = databases.read_stages(place)
        run.design = dict(selection.scalars(databases.read_last_design(place), {}).values())


def _read_evaluations(run: Unfinished, place: Path) -> None:
    if (place / files.EVALUATIONS).exists():
        run.stored += databases.count_evaluations(place)
