"""The look that the plots share."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results.wording import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, RED, GREEN, AMBER, GREY, INK = (
    "#2f6fb3",
    "#d0342c",
    "#1a8c50",
    "#be7800",
    "#8793a3",
    "#1e293b",
)
SERIES = (BLUE, "#e07b1a", GREEN, "#8a5cc2", "#1b9aaa", "#c2548f", "#7a6a2f")
MOST_PANELS = 6

_WIDTH = 9.0
_LONGEST_NAME = 40


def new_figure(
    panels: int, height: float, columns: int = 2, of: int = 0
) -> tuple["Figure", list["Axes"]]:
    """Panels `height` inches tall, for the most critical `of` some constraints."""
    from matplotlib.figure import Figure

    columns = min(columns, panels)
    rows = math.ceil(panels / columns)
    figure = Figure(figsize=(_WIDTH, rows * height))
    figure.set_layout_engine("constrained", h_pad=0.08, w_pad=0.1)
    if of > panels:
        figure.suptitle(f"The {panels} most critical of {of} constraints", fontsize=10)
    every = [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]
    for axes in every:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[:].set_color(GREY)
        axes.tick_params(which="both", color=GREY, labelsize=9)
        axes.set_axisbelow(True)
        axes.grid(color=GREY, alpha=0.18)
    return figure, every


def label(name: str, units: str | None = None) -> str:
    """A user's name, short enough for a plot and not read as mathtext."""
    if len(name) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME // 2 - 1]}…{name[-_LONGEST_NAME // 2 :]}"
    return plain(f"{name} ({units})" if units else name).replace("$", r"\$")


def spans_decades(values: Sequence[float]) -> bool:
    """Whether a logarithmic axis shows `values` better."""
    finite = [value for value in values if math.isfinite(value)]
    return bool(finite) and min(finite) > 0 and max(finite) > 30 * min(finite)


def tick_decades(axes: "Axes") -> None:
    """Plain labels on a logarithmic y axis: mathtext and minor ticks double a plot's time."""
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_yticks([], minor=True)


def expect(record: object, *kinds: type) -> None:
    if not isinstance(record, kinds):
        hint = " Pass one of its .results." if hasattr(record, "results") else ""
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise StudyError(f"This plot takes a {wanted}, and got: {type(record).__name__}.{hint}")
