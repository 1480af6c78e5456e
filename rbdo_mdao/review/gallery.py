"""The pictures of a report, as data addresses."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results.device import read_device_figures
from rbdo_mdao.results.records import ComparisonData, DesignRecord, ResultData, SweepData
from rbdo_mdao.review import plots, selection
from rbdo_mdao.review.plots.audits import plot_audits
from rbdo_mdao.review.plots.beliefs import plot_beliefs
from rbdo_mdao.review.plots.convergence import draw_stages
from rbdo_mdao.review.plots.rankings import plot_shares
from rbdo_mdao.review.saved import SavedRun, Unfinished
from rbdo_mdao.review.selection import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Plot = Callable[[Any], "Figure"]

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


class Gallery:
    """The pictures of a run. `omitted` says why one is missing.

    Of several designs only one is drawn, since each has a page of its own. That is a comparison's
    best, or the strictest of a sweep that meets its target.
    """

    def __init__(self, run: SavedRun) -> None:
        self.plots: list[Picture] = []
        self.device: list[Picture] = []
        self.omitted: list[str] = []
        self._suffix = ""  # It names the part of a comparison or a sweep that is drawn.
        self._add_device(run.folder)
        parts = selection.parts_of(run)
        if isinstance(run, DesignRecord):
            self._add_design(run)
        elif isinstance(run, ComparisonData) and parts:
            self._add("Believed and checked", plot_beliefs, parts)
            self._add_part(parts, selection.featured(parts))
        elif isinstance(run, SweepData) and parts:
            self._add("Price of reliability", plots.plot_sweep, run)
            met = [name for name, result in parts.items() if selection.outcome(result) == "met"]
            self._add_part(parts, met[-1] if met else next(iter(parts)))
        elif isinstance(run, Unfinished) and run.stages:
            self._add("Convergence", draw_stages, run.stages)

    def _add_part(self, parts: Results, name: str) -> None:
        self._suffix = f": {name}"
        self._add_design(parts[name])
        self._add_device(parts[name].folder)

    def _add_design(self, run: DesignRecord) -> None:
        if isinstance(run, ResultData):
            self._add("Convergence", plots.plot_convergence, run)
            self._add("Outputs against their limits", plots.plot_distributions, run)
        if selection.audits_of(run):
            self._add("Audit of the surrogate", plot_audits, run)
        if selection.shares_of(run):
            self._add("Which modes fail", plot_shares, run)
        if isinstance(run, ResultData) or selection.ranked_tolerances(run):
            self._add("Which tolerances matter", plots.plot_tolerances, run)
        if isinstance(run, ResultData) and run.plane:
            self._add("Limit states", plots.plot_limit_states, run)

    def _add(self, title: str, plot: _Plot, data: object) -> None:
        try:
            address = _address("svg+xml", _svg(plot, data))
            self.plots.append(Picture(title + self._suffix, _CAPTIONS[title], address))
        except StudyError as error:
            self.omitted.append(str(error))
        except (ValueError, ArithmeticError) as error:
            # Numbers that Matplotlib cannot place must not cost a finished run its page.
            self.omitted.append(f'"{title}" could not be drawn: {error}')

    def _add_device(self, folder: Path | None) -> None:
        try:
            for title, data in read_device_figures(folder) if folder else ():
                self.device.append(Picture(title + self._suffix, "", _address("png", data)))
        except StudyError as error:
            self.omitted.append(str(error))


def _svg(plot: _Plot, data: object) -> bytes:
    import matplotlib.style

    # The page looks the same whatever the user's style, and the browser sets its text, so that
    # glyphs which Matplotlib's font lacks are no loss.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "rbdo"}
    stream = io.BytesIO()
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = plot(data)
        # Laid out here, it is drawn once: savefig would rehearse the whole drawing first.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(stream, format="svg", dpi=150, metadata={"Date": None})
    return stream.getvalue()


def _address(kind: str, data: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
