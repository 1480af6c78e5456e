"""The look that the plots share."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results.records import ResultData
from rbdo_mdao.results.wording import plain, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE = "#2f6fb3"
RED = "#d0342c"
GREEN = "#1a8c50"
AMBER = "#be7800"
GREY = "#8793a3"
INK = "#1e293b"
SERIES = (BLUE, "#e07b1a", GREEN, "#8a5cc2", "#1b9aaa", "#c2548f", "#7a6a2f")

# More panels would not fit on one screen.
_MOST_PANELS = 6


def new_figure(count: int, height: float) -> tuple["Figure", list["Axes"]]:
    """Two panels a row, `height` inches tall. Of many, only the first get one."""
    from matplotlib.figure import Figure

    panels = min(count, _MOST_PANELS)
    rows = math.ceil(panels / 2)
    figure = Figure(figsize=(9, rows * height))
    figure.set_layout_engine("constrained", h_pad=0.08, w_pad=0.1)
    if count > panels:
        figure.suptitle(f"The {panels} most critical of {count} constraints", fontsize=10)
    for index in range(panels):
        axes = figure.add_subplot(rows, min(panels, 2), index + 1, axisbelow=True)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[:].set_color(GREY)
        axes.tick_params(which="both", color=GREY, labelsize=9)
        axes.grid(color=GREY, alpha=0.18)
    return figure, figure.axes


def set_title(axes: "Axes", title: str) -> None:
    axes.set_title(title, loc="left", fontsize=10)


def add_legend(
    figure: "Figure", entries: dict, loc: Any = "outside upper center", ncols: int = 4
) -> None:
    figure.legend(entries.values(), entries, loc=loc, ncols=ncols, frameon=False)


def label(name: str, units: str | None = None) -> str:
    """A user's name, short enough for a plot and not read as mathtext."""
    if len(name) > 40:
        name = f"{name[:19]}…{name[-20:]}"
    return plain(with_units(name, units)).replace("$", r"\$")


def objective_label(result: ResultData) -> str:
    return label(result.objective_name, result.units.get(result.objective_name))


def spans_decades(values: Iterable[float]) -> bool:
    """Whether a logarithmic axis shows `values` better."""
    finite = [*filter(math.isfinite, values)]
    return bool(finite) and max(finite) > 30 * min(finite) > 0


def by_decades(axes: "Axes", scale: str = "log", **options: float) -> None:
    """A logarithmic y axis with plain labels: mathtext and minor ticks double a plot's time."""
    axes.set_yscale(scale, **options)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_yticks([], minor=True)


def expect(record: object, kind: type, wanted: str) -> None:
    if not isinstance(record, kind):
        hint = " Pass one of its .results." if hasattr(record, "results") else ""
        raise StudyError(f"This plot takes a {wanted}, and got: {type(record).__name__}.{hint}")
