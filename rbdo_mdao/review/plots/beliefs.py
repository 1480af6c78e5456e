"""What each method believes, against what sampling shows."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results import wording
from rbdo_mdao.results.records import Result
from rbdo_mdao.review import selection
from rbdo_mdao.review.plots import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = {True: style.GREEN, False: style.RED, None: style.AMBER}


def plot_beliefs(results: Mapping[str, Result]) -> "Figure":
    """A panel for each constraint that is active in some design, and in it a row a design."""
    critical = (c for result in results.values() for c in selection.critical(result))
    names = list(dict.fromkeys(c.name for c in critical if c.target and c.verified))
    if not names:
        raise StudyError("No active constraint was verified, so no probabilities are plotted.")
    shown = names[: style.MOST_PANELS]
    figure, panels = style.new_figure(len(shown), 1.3 + 0.36 * len(results), of=len(names))
    checked = wording.evidence(
        *(r.constraints[name].verified for r in results.values() for name in shown)
    )
    legend: dict[str, Any] = {}
    for axes, name in zip(panels, shown, strict=True):
        for row, result in enumerate(results.values()):
            c = result.constraints[name]
            if c.target:
                legend["target"] = axes.vlines(c.target, row - 0.5, row + 0.5, style.INK, lw=1)
            if c.estimate and c.estimate.pf > 0:
                (legend["believed"],) = axes.plot(
                    c.estimate.pf, row, "o", ms=9, mfc="white", mec=style.INK
                )
            if c.verified:
                low, high = c.verified.interval or (c.verified.pf, c.verified.pf)
                ceiling, colour = wording.bound(c.verified), _COLOURS[c.met]
                place = ceiling or c.verified.pf
                axes.plot([low or place, high], [row, row], color=colour, lw=2.5)
                axes.plot(place, row, "<" if ceiling else "o", color=colour)
                axes.annotate(
                    wording.estimated(c.verified),
                    (high, row),
                    xytext=(9, 0),
                    textcoords="offset points",
                    va="center",
                    color=colour,
                )
                (legend[f"{checked}, with 95% interval"],) = axes.plot(
                    [], [], "o-", color=style.GREY
                )
        if style.spans_decades(axes.dataLim.intervalx.tolist()):
            axes.set_xscale("log")
            axes.set_xticks([], minor=True)
            axes.set_xlim(right=axes.dataLim.x1 * (axes.dataLim.x1 / axes.dataLim.x0) ** 0.25)
        else:
            axes.set_xlim(0, 1.25 * axes.dataLim.x1)
        axes.xaxis.set_major_formatter(lambda pf, _: wording.probability(pf) if pf <= 1 else "")
        axes.set_yticks(range(len(results)), [style.label(method) for method in results])
        axes.set(ylim=(len(results) - 0.5, -0.5), xlabel="failure probability")
        axes.set_title(style.label(name), loc="left", fontsize=10)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)
    return figure
