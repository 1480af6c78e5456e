"""What each method believes, against what sampling shows."""

from typing import TYPE_CHECKING

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results.evidence import Estimate
from rbdo_mdao.results.wording import bound, estimated, evidence, probability
from rbdo_mdao.review import selection
from rbdo_mdao.review.plots import style
from rbdo_mdao.review.plots.style import AMBER, GREEN, GREY, INK, RED
from rbdo_mdao.review.selection import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = {True: GREEN, False: RED, None: AMBER}


def plot_beliefs(results: Results) -> "Figure":
    """A panel for each constraint that is active in some design, and in it a row a design."""
    critical = (c for result in results.values() for c in selection.critical(result))
    names = list(dict.fromkeys(c.name for c in critical if c.target and c.verified))
    if not names:
        raise StudyError("No active constraint was verified, so no probabilities are plotted.")
    figure, panels = style.new_figure(len(names), 1.3 + 0.36 * len(results))
    legend: dict = {}
    for axes, name in zip(panels, names, strict=False):
        for row, result in enumerate(results.values()):
            c = result.constraints[name]
            if c.target:
                legend["target"] = axes.vlines(c.target, row - 0.5, row + 0.5, INK, lw=1)
            if c.estimate and c.estimate.pf > 0:
                (legend["believed"],) = axes.plot(
                    c.estimate.pf, row, "o", ms=9, mfc="white", mec=INK
                )
            if c.verified:
                _draw_checked(axes, row, c.verified, _COLOURS[c.met])
                entry = f"{evidence(c.verified)}, with 95% interval"
                (legend[entry],) = axes.plot([], [], "o-", color=GREY)
        least, most = axes.dataLim.intervalx
        if style.spans_decades([least, most]):
            axes.set_xscale("log")
            axes.set_xticks([], minor=True)
            axes.set_xlim(right=most * (most / least) ** 0.25)
        else:
            axes.set_xlim(0, 1.25 * most)
        axes.xaxis.set_major_formatter(lambda pf, _: probability(pf) if pf <= 1 else "")
        axes.set_yticks(range(len(results)), [*map(style.label, results)])
        axes.set(ylim=(len(results) - 0.5, -0.5), xlabel="failure probability")
        style.set_title(axes, style.label(name))
    style.add_legend(figure, legend, "outside lower center")
    return figure


def _draw_checked(axes: "Axes", row: int, checked: Estimate, colour: str) -> None:
    low, high = checked.interval or (checked.pf, checked.pf)
    ceiling = bound(checked)
    place = ceiling or checked.pf
    axes.plot([low or place, high], [row, row], color=colour, lw=2.5)
    axes.plot(place, row, "<" if ceiling else "o", color=colour)
    text = estimated(checked)
    axes.annotate(text, (high, row), (9, 0), textcoords="offset points", va="center", color=colour)
