"""Which modes make a system fail."""

from typing import TYPE_CHECKING

from rbdo_mdao.results import wording
from rbdo_mdao.results.records import Assessment, Result
from rbdo_mdao.review import selection
from rbdo_mdao.review.plots import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BARS = 8


def plot_shares(run: Result | Assessment) -> "Figure":
    """For each system, its members by their share of its failures. It needs one that has them."""
    shares = selection.shares_of(run)
    names = list(shares)[: style.MOST_PANELS]
    bars = min(max(len(shares[name]) for name in names), _MOST_BARS)
    figure, panels = style.new_figure(len(names), 1.1 + 0.28 * bars, of=len(shares))
    for axes, name in zip(panels, names, strict=True):
        shown = dict(list(shares[name].items())[:bars])
        drawn = axes.barh(range(len(shown)), list(shown.values()), height=0.62, color=style.BLUE)
        axes.bar_label(drawn, [wording.share(s) for s in shown.values()], padding=3, fontsize=9)
        axes.set_yticks(range(len(shown)), [style.label(member) for member in shown])
        axes.set(ylim=(bars - 0.5, -0.5), xlabel="share of the system's failures")
        axes.margins(x=0.18)
        axes.xaxis.set_major_formatter(lambda part, _: f"{100 * part:.3g}%" if part <= 1 else "")
        axes.grid(visible=False, axis="y")
        cut = f" (top {bars} of {len(shares[name])})" if len(shares[name]) > bars else ""
        axes.set_title(style.label(name) + cut, loc="left", fontsize=10)
    return figure
