"""Which tolerances matter."""

from typing import TYPE_CHECKING

import numpy as np

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results import wording
from rbdo_mdao.results.records import Assessment, Result
from rbdo_mdao.review import selection
from rbdo_mdao.review.plots import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BARS = 8


def plot_tolerances(result: Result | Assessment) -> "Figure":
    """Plot which inputs' scatter matters most to each active constraint.

    A bar is d ln(pf) / d ln(std): the percentage by which the failure probability grows for 1% more
    scatter. The six most critical constraints get a panel, each with its eight largest bars.

    Parameters
    ----------
    result : Result or Assessment
        A record in which a failure probability has derivatives to the scatter.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which pyplot does not know of. Write it to a file with its `savefig`.

    Raises
    ------
    StudyError
        If `result` is of another type, or ranks no tolerances.
    """
    style.expect(result, Result, Assessment)
    ranked = selection.ranked_tolerances(result)
    if not ranked:
        raise StudyError(
            "This result ranks no tolerances: no active constraint has a failure probability "
            "with derivatives to the scatter."
        )
    names = list(ranked)[: style.MOST_PANELS]
    bars = min(max(len(ranked[name]) for name in names), _MOST_BARS)
    figure, panels = style.new_figure(len(names), 1.1 + 0.28 * bars, of=len(ranked))
    for axes, name in zip(panels, names, strict=True):
        shown = ranked[name][:bars]
        effects = np.array([t.effect for t in shown])
        drawn = axes.barh(
            range(len(shown)),
            np.where(np.isfinite(effects), effects, 0.0),
            height=0.62,
            color=[style.BLUE if effect >= 0 else style.GREY for effect in effects],
        )
        axes.bar_label(drawn, [wording.number(e, 2) for e in effects], padding=3, fontsize=9)
        axes.set_yticks(range(len(shown)), [style.label(t.name) for t in shown])
        axes.set(ylim=(bars - 0.5, -0.5), xlabel="% change in pf for 1% more scatter")
        axes.margins(x=0.18)
        axes.grid(visible=False, axis="y")
        cut = f" (top {bars} of {len(ranked[name])})" if len(ranked[name]) > bars else ""
        axes.set_title(style.label(name) + cut, loc="left", fontsize=10)
    return figure
