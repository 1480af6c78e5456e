"""Plots of a result. Each returns a Matplotlib figure that pyplot knows nothing of."""

from rbdo_mdao.review.plots.convergence import plot_convergence
from rbdo_mdao.review.plots.distributions import plot_distributions
from rbdo_mdao.review.plots.limit_states import plot_limit_states
from rbdo_mdao.review.plots.sweep import plot_sweep
from rbdo_mdao.review.plots.tolerances import plot_tolerances

__all__ = [
    "plot_convergence",
    "plot_distributions",
    "plot_limit_states",
    "plot_sweep",
    "plot_tolerances",
]
