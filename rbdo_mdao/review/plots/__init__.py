"""Plots of a result. Each returns a Matplotlib figure that pyplot knows nothing of."""

from rbdo_mdao.review.plots.convergence import plot_convergence
from rbdo_mdao.review.plots.distributions import plot_distributions
from rbdo_mdao.review.plots.front import plot_front
from rbdo_mdao.review.plots.limit_states import plot_limit_states
from rbdo_mdao.review.plots.rankings import plot_tolerances
from rbdo_mdao.review.plots.sweep import plot_sweep

__all__ = [
    "plot_convergence",
    "plot_distributions",
    "plot_front",
    "plot_limit_states",
    "plot_sweep",
    "plot_tolerances",
]
