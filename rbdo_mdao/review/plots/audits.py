"""What a surrogate predicted of fresh runs, against what the model gave."""

from typing import TYPE_CHECKING

import numpy as np

from rbdo_mdao.results.records import DesignRecord
from rbdo_mdao.results.wording import counted
from rbdo_mdao.review import selection
from rbdo_mdao.review.plots import style
from rbdo_mdao.review.plots.style import BLUE, GREY, INK, RED

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_audits(run: DesignRecord) -> "Figure":
    """A panel for each probability that rests on an audited surrogate. It needs one that does."""
    audits = selection.audits_of(run)
    figure, panels = style.new_figure(len(audits), 3.2)
    for axes, (name, audit) in zip(panels, audits.items(), strict=False):
        runs = np.array([audit.real, audit.predicted, audit.std])
        real, predicted, std = runs[:, np.isfinite(runs).all(axis=0)]
        axes.axline((0, 0), slope=1, color=GREY, lw=1)
        axes.axhline(0, color=INK, lw=0.6)
        axes.axvline(0, color=INK, lw=0.6)
        for rows, colour in ((real >= 0, BLUE), (real < 0, RED)):
            bars = 1.96 * std[rows]  # a 95% interval
            axes.errorbar(real[rows], predicted[rows], bars, fmt="o", ms=4, lw=1, color=colour)
        title = f"{style.label(name)}: {counted(len(audit.real), 'fresh run')}"
        if undrawn := len(audit.real) - len(real):
            title += f", {undrawn} undefined"
        style.set_title(axes, title)
        axes.set(xlabel="real margin", ylabel="predicted margin")
    return figure
