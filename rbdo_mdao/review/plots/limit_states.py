"""The limit states in the plane of two design variables."""

from itertools import chain, repeat
from typing import TYPE_CHECKING

import numpy as np

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results.evidence import ConstraintResult
from rbdo_mdao.results.records import ResultData
from rbdo_mdao.review import selection
from rbdo_mdao.review.plots import style
from rbdo_mdao.review.plots.style import GREY, INK, RED, SERIES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Of more outputs than this, the others only add to the shade.
_MOST_LINES = 20


def plot_limit_states(result: ResultData) -> "Figure":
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
    style.expect(result, ResultData, "Result")
    if (plane := result.plane) is None:
        raise StudyError(
            "This result has no grid of its limit states. Verification makes one for a study "
            "with exactly two design variables."
        )
    figure, (axes,) = style.new_figure(1, 5.2)
    design = selection.design_of(result)
    labels, optimum = zip(*(design[name] for name in plane.names), strict=True)
    drawn = [c for c in selection.outputs(result) if c.name in plane.values]
    grids = {c.name: np.ma.masked_invalid(plane.values[c.name]).T for c in drawn}
    for shade in _shades(result, {c.name: selection.margin(c, grids[c.name]) for c in drawn}):
        if shade.min() < 0:
            axes.contourf(*plane.axes, shade, [shade.min(), 0], colors=[RED], alpha=0.09)

    legend: dict = {}
    colours = {}
    for c, colour in zip(drawn[:_MOST_LINES], chain(SERIES, repeat(GREY)), strict=False):
        colours[c.name] = colour
        values = grids[c.name]
        crossed = [
            x for x in {c.lower, c.upper} if x is not None and values.min() < x < values.max()
        ]
        if crossed:
            axes.contour(*plane.axes, values, sorted(crossed), colors=[colour], linestyles="solid")
            name = "other constraints" if colour == GREY else style.label(c.name)
            (legend[name],) = axes.plot([], [], color=colour)
    for c in selection.critical(result):
        colour = colours.get(c.name, GREY)
        for point in _design_points(c) if c.name in colours or c.fails_if else ():
            if point.keys() & plane.names:
                # A design variable with no scatter keeps its value at a design point.
                place: list = [*map(point.get, plane.names, optimum)]
                axes.plot(*zip(optimum, place, strict=True), ":", color=colour)
                axes.plot(*place, "o", color=colour, mec="white", ms=8)
                (legend["design point"],) = axes.plot([], [], "o", color=GREY)
    (legend["design"],) = axes.plot(*optimum, "*", ms=15, color=INK, mec="white")
    (legend["failure"],) = axes.fill([], [], color=RED, alpha=0.15, lw=0)

    across, up = plane.axes
    axes.set(xlabel=style.label(labels[0]), xlim=(across[0], across[-1]))
    axes.set(ylabel=style.label(labels[1]), ylim=(up[0], up[-1]))
    style.add_legend(figure, legend, "outside right upper", ncols=1)
    return figure


def _shades(result: ResultData, margins: dict[str, np.ndarray]) -> list[np.ndarray]:
    """The margin of each constraint, and of each cut set of a system: all of its members fail."""
    every = (cut for c in selection.events(result) for cut in c.fails_if or [(c.name,)])
    scaled = {name: margin / (np.ma.ptp(margin) or 1) for name, margin in margins.items()}
    shades = [
        np.ma.stack([scaled[name] for name in cut]).max(axis=0)
        for cut in dict.fromkeys(every)
        if margins.keys() >= set(cut)
    ]
    # So many shades would add up to a solid colour.
    return [np.ma.stack(shades).min(axis=0)] if len(shades) > _MOST_LINES else shades


def _design_points(c: ConstraintResult) -> list[dict[str, float]]:
    found = next((e.design_points for e in (c.estimate, c.verified) if e and e.design_points), ())
    return [*map(dict, found)]
