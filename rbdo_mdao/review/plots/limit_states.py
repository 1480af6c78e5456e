"""The limit states in the plane of two design variables."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results.evidence import ConstraintResult
from rbdo_mdao.results.records import Result
from rbdo_mdao.review import selection
from rbdo_mdao.review.plots import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = len(style.SERIES)
# Of more outputs than this, the others only add to the shade.
_MOST_LINES = 20


def plot_limit_states(result: Result) -> "Figure":
    """Plot where each constraint reaches its limit, in the plane of two design variables.

    The design is a star and the failing side is shaded. A dot marks each design point, which is
    the likeliest way to fail. The lines have the random parameters at their means. Of many
    constraints, the twenty most critical get a line.

    Parameters
    ----------
    result : Result
        A verified result of a study with exactly two design variables.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which pyplot does not know of. Write it to a file with its `savefig`.

    Raises
    ------
    StudyError
        If `result` is no Result, or has no grid of its limits in `plane`.
    """
    style.expect(result, Result)
    if (plane := result.plane) is None:
        raise StudyError(
            "This result has no grid of its limit states. Verification makes one for a study "
            "with exactly two design variables."
        )
    figure, (axes,) = style.new_figure(1, 5.2)
    design = {name: (label, value) for name, label, value in selection.design_of(result)}
    optimum = [design[name][1] for name in plane.names]
    critical = {c.name: c for c in selection.critical(result)}
    drawn = [c for c in selection.outputs(result) if c.name in plane.values]
    grids = {c.name: np.ma.masked_invalid(np.array(plane.values[c.name]).T) for c in drawn}
    margins = {c.name: _margin(c, grids[c.name]) for c in drawn}
    for margin in _failure_margins(result, margins):
        if margin.count() and margin.min() < 0:
            axes.contourf(*plane.axes, margin, [margin.min(), 0], colors=[style.RED], alpha=0.09)

    legend: dict[str, Any] = {}

    def mark_design_points(c: ConstraintResult, colour: str) -> None:
        for point in _design_points(c, plane.names, optimum) if c.name in critical else ():
            axes.plot(*zip(optimum, point, strict=True), ":", color=colour)
            axes.plot(*point, "o", color=colour, mec="white", ms=8)
            (legend["design point"],) = axes.plot([], [], "o", color=style.GREY)

    for index, c in enumerate(drawn[:_MOST_LINES]):
        colour, values = style.SERIES[index] if index < _MOST_NAMED else style.GREY, grids[c.name]
        crossed = [
            limit
            for limit in (c.lower, c.upper)
            if limit is not None and values.count() and values.min() < limit < values.max()
        ]
        if crossed:
            axes.contour(
                *plane.axes, values, sorted(set(crossed)), colors=[colour], linestyles="solid"
            )
            name = style.label(c.name) if index < _MOST_NAMED else "other constraints"
            (legend[name],) = axes.plot([], [], color=colour)
        mark_design_points(c, colour)
    for system in (c for c in critical.values() if c.fails_if):
        mark_design_points(system, style.GREY)
    (legend["design"],) = axes.plot(*optimum, "*", ms=15, color=style.INK, mec="white")
    (legend["failure"],) = axes.fill([], [], color=style.RED, alpha=0.15, lw=0)

    across, up = (style.label(design[name][0]) for name in plane.names)
    axes.set(xlabel=across, ylabel=up)
    axes.set(xlim=(plane.axes[0][0], plane.axes[0][-1]), ylim=(plane.axes[1][0], plane.axes[1][-1]))
    figure.legend(legend.values(), legend, loc="outside right upper", frameon=False)
    return figure


def _failure_margins(
    result: Result, margins: dict[str, np.ma.MaskedArray]
) -> list[np.ma.MaskedArray]:
    """What is shaded: each output that fails alone, and where any whole cut set of several does."""
    every = (cut for c in result.constraints.values() for cut in c.fails_if or [(c.name,)])
    cuts = [cut for cut in dict.fromkeys(every) if margins.keys() >= set(cut)]
    scaled = {name: margin / (np.ma.ptp(margin) or 1) for name, margin in margins.items()}
    if len(cuts) > _MOST_LINES:
        # So many shades would add up to a solid colour.
        each = [np.ma.stack([scaled[name] for name in cut]).max(axis=0) for cut in cuts]
        return [np.ma.stack(each).min(axis=0)]
    joint = [np.ma.stack([scaled[name] for name in cut]).max(axis=0) for cut in cuts if cut[1:]]
    alone = [margins[cut[0]] for cut in cuts if len(cut) == 1]
    return [*alone, np.ma.stack(joint).min(axis=0)] if joint else alone


def _margin(c: ConstraintResult, values: np.ma.MaskedArray) -> np.ma.MaskedArray:
    """The distance inside the nearer limit."""
    lower, upper = -np.inf if c.lower is None else c.lower, np.inf if c.upper is None else c.upper
    return np.ma.minimum(values - lower, upper - values)


def _design_points(
    c: ConstraintResult, names: tuple[str, str], optimum: list[float]
) -> list[list[float]]:
    """A design variable with no scatter keeps its value at a design point."""
    points = next((e.design_points for e in (c.estimate, c.verified) if e and e.design_points), ())
    return [
        [dict(point).get(name, value) for name, value in zip(names, optimum, strict=True)]
        for point in points
        if any(name in point for name in names)
    ]
