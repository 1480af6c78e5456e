"""report.html: one self-contained page, from the saved files of a run alone."""

import os
from pathlib import Path
from urllib.parse import quote

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results import files
from rbdo_mdao.results.manifest import Manifest, read_manifest
from rbdo_mdao.results.records import DesignRecord, Record
from rbdo_mdao.review import layout, selection
from rbdo_mdao.review.gallery import Gallery
from rbdo_mdao.review.saved import SavedRun, Unfinished, open_run, summarize

_LINKED = {
    files.REPORT: "Report",
    files.N2: "N2 diagram",
    files.HISTORY: "Recorder file",
    files.RESULT: "Result as JSON",
}


def write_report(folder: files.AnyPath) -> Path:
    """Write report.html in a run folder, finished or not, and return its path."""
    return write_page(open_run(folder))


def write_page(run: SavedRun) -> Path:
    """The report of a run that `open_run` gave."""
    folder = run.folder
    assert folder is not None
    gallery = Gallery(run)
    manifest = Manifest("", "")
    if (folder / files.MANIFEST).exists():
        try:
            manifest = read_manifest(folder)
        except StudyError as error:
            gallery.omitted.append(str(error))
    facts = {name: _text(v) for name, v in manifest.settings.items() if v is not None}
    versions = manifest.versions
    if isinstance(run, Record):
        facts |= {"seed": str(run.seed), "wall time": f"{run.seconds:,.1f} s"}
        versions = run.versions
    steps = run.route if isinstance(run, DesignRecord) else ()
    route = layout.SummaryTable(
        ("Step", "why", "points"), [(s.what, s.why, f"{s.points:,}") for s in steps]
    )
    template = layout.templates().get_template("report.html")
    page = template.render(
        summary=summarize(run),
        gallery=gallery,
        route=route,
        links=_links(run, folder.absolute()),
        facts=facts,
        versions=versions,
        definition=manifest.definition,
    )
    files.write_atomically(folder / files.REPORT, page)
    return folder / files.REPORT


def _text(setting: object) -> str:
    if isinstance(setting, dict):
        return ", ".join(f"{name} = {_text(value)}" for name, value in setting.items())
    if isinstance(setting, list):
        return ", ".join(dict.fromkeys(_text(item) for item in setting if item is not None))
    return str(setting)


def _links(run: SavedRun, folder: Path) -> dict[str, dict[str, str]]:
    """The addresses of the files that exist, for the run and for each of its parts."""
    places = {name: result.folder for name, result in selection.parts_of(run).items()}
    if isinstance(run, Unfinished):
        places = {part.name: part for part in run.manifest.parts}
    return {
        name: {
            text: "./" + quote(os.fsencode((place / file).relative_to(folder).as_posix()))
            for file, text in _LINKED.items()
            if (place / file).is_file() and place / file != folder / files.REPORT
        }
        for name, place in [("this run", folder), *places.items()]
        if place
    }
