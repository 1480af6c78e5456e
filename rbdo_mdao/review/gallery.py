"""The pictures of a report, as data addresses."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results.device import read_device_figures
from rbdo_mdao.results.records import Assessment, Comparison, Record, Result, Sweep
from rbdo_mdao.review import plots, selection, tables
from rbdo_mdao.review.plots.audits import plot_audits
from rbdo_mdao.review.plots.beliefs import plot_beliefs
from rbdo_mdao.review.plots.convergence import draw_stages
from rbdo_mdao.review.plots.shares import plot_shares
from rbdo_mdao.review.unfinished import Unfinished

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CAPTIONS = {
    "Convergence": "Each point is a design that the optimizer tried. A violation of 0 is feasible.",
    "Outputs against their limits": (
        "The scatter of each active output. Red fails; the dashed line is its value at the means."
    ),
    "Which modes fail": (
        "How often each member is in a cut set that has failed. Members that fail together each "
        "count, so the shares may add up to more than 100%."
    ),
    "Which tolerances matter": "Tightening the longest bar lowers the failure probability most.",
    "Limit states": (
        "A design point is the likeliest way to fail. The lines have the random parameters at "
        "their means, so a point at which those differ lies off its line."
    ),
    "Audit of the surrogate": (
        "Each point is a fresh run of the model, with the 95% interval that the surrogate gave it "
        "beforehand. A margin below zero fails. Errors matter most near zero."
    ),
    "Believed and checked": "What each method believes, and what a check on fresh runs shows.",
    "Price of reliability": "The best objective for each allowed failure probability.",
}


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    address: str


@dataclass
class Gallery:
    """`omitted` says why a picture is missing."""

    plots: list[Picture] = field(default_factory=list)
    device: list[Picture] = field(default_factory=list)
    omitted: list[str] = field(default_factory=list)

    def add_plot(self, title: str, draw: Callable[[], "Figure"], of: str = "") -> None:
        try:
            address = _address("svg+xml", _svg(draw))
        except StudyError as error:
            self.omitted.append(str(error))
        except (ValueError, ArithmeticError) as error:
            # Numbers that Matplotlib cannot place must not cost a finished run its page.
            self.omitted.append(f'"{title}" could not be drawn: {error}')
        else:
            self.plots.append(Picture(title + of, _CAPTIONS[title], address))

    def add_device(self, folder: Path | None, of: str = "") -> None:
        try:
            for title, data in read_device_figures(folder) if folder else ():
                self.device.append(Picture(title + of, "", _address("png", data)))
        except StudyError as error:
            self.omitted.append(str(error))

    def add_shares(self, run: Result | Assessment, of: str = "") -> None:
        if selection.shares_of(run):
            self.add_plot("Which modes fail", lambda: plot_shares(run), of)

    def add_audits(self, run: Result | Assessment, of: str = "") -> None:
        if selection.audits_of(run):
            self.add_plot("Audit of the surrogate", lambda: plot_audits(run), of)

    def add_result(self, result: Result, of: str = "") -> None:
        self.add_plot("Convergence", lambda: plots.plot_convergence(result), of)
        self.add_plot("Outputs against their limits", lambda: plots.plot_distributions(result), of)
        self.add_audits(result, of)
        self.add_shares(result, of)
        self.add_plot("Which tolerances matter", lambda: plots.plot_tolerances(result), of)
        if result.plane:
            self.add_plot("Limit states", lambda: plots.plot_limit_states(result), of)
        self.add_device(result.folder, of)


def gallery_of(run: Record | Unfinished) -> Gallery:
    """Of several designs only one is drawn, since each has a page of its own.

    That is a comparison's best, or the strictest of a sweep that meets its target.
    """
    gallery = Gallery()
    if isinstance(run, Result):
        gallery.add_result(run)
        return gallery
    if isinstance(run, Assessment):
        gallery.add_audits(run)
        gallery.add_shares(run)
        if selection.ranked_tolerances(run):
            gallery.add_plot("Which tolerances matter", lambda: plots.plot_tolerances(run))
    elif isinstance(run, Comparison) and run.results:
        gallery.add_plot("Believed and checked", lambda: plot_beliefs(run.results))
        name = selection.featured(run.results)
        gallery.add_result(run.results[name], f": {name}")
    elif isinstance(run, Sweep):
        gallery.add_plot("Price of reliability", lambda: plots.plot_sweep(run))
        if results := selection.by_target(run):
            met = [name for name, r in results.items() if tables.outcome(r).text == "met"]
            name = met[-1] if met else next(iter(results))
            gallery.add_result(results[name], f": {name}")
    elif isinstance(run, Unfinished) and run.stages:
        gallery.add_plot("Convergence", lambda: draw_stages(run.stages))
    gallery.add_device(run.folder)
    return gallery


def _svg(draw: Callable[[], "Figure"]) -> bytes:
    import matplotlib.style

    # The page looks the same whatever the user's style, and the browser sets its text, so that
    # glyphs which Matplotlib's font lacks are no loss.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "rbdo"}
    stream = io.BytesIO()
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = draw()
        # Laid out here, it is drawn once: savefig would rehearse the whole drawing first.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(stream, format="svg", dpi=150, metadata={"Date": None})
    return stream.getvalue()


def _address(kind: str, data: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
