"""What a surrogate predicted of fresh runs, against what the model gave."""

from typing import TYPE_CHECKING

import numpy as np

from rbdo_mdao.results import wording
from rbdo_mdao.results.records import Assessment, Result
from rbdo_mdao.review import selection
from rbdo_mdao.review.plots import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The bars are 95% intervals.
_DEVIATIONS = 1.96


def plot_audits(run: Result | Assessment) -> "Figure":
    """A panel for each probability that rests on an audited surrogate. It needs one that does."""
    audits = selection.audits_of(run)
    names = list(audits)[: style.MOST_PANELS]
    figure, panels = style.new_figure(len(names), 3.2, of=len(audits))
    for axes, name in zip(panels, names, strict=True):
        audit = audits[name]
        runs = np.array([audit.real, audit.predicted, audit.std])
        real, predicted, std = runs[:, np.isfinite(runs).all(axis=0)]
        axes.axline((0, 0), slope=1, color=style.GREY, lw=1)
        axes.axhline(0, color=style.INK, lw=0.6)
        axes.axvline(0, color=style.INK, lw=0.6)
        for rows, colour in ((real >= 0, style.BLUE), (real < 0, style.RED)):
            bars = _DEVIATIONS * std[rows]
            axes.errorbar(real[rows], predicted[rows], bars, fmt="o", ms=4, lw=1, color=colour)
        title = f"{style.label(name)}: {wording.counted(len(audit.real), 'fresh run')}"
        if undrawn := len(audit.real) - len(real):
            title += f", {undrawn} undefined"
        axes.set_title(title, loc="left", fontsize=10)
        axes.set(xlabel="real margin", ylabel="predicted margin")
    return figure
