"""Quantiles and probabilities of a sample that are smooth enough to differentiate.

A count of failures is a staircase in the design. A weighted mean of neighbouring order statistics
is not, and on common random numbers its derivative is the same mean of the samples' derivatives.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from rbdo_mdao.arrays import Array, Indices

# Each sample of a window can cost a gradient of the model.
_WIDEST_HALF_WINDOW = 100


@dataclass(frozen=True)
class Window:
    """A value whose change is ``weights @ (the change of samples[rows])``."""

    value: float
    rows: Indices
    weights: Array


def smooth_quantile(samples: Array, probability: float) -> Window:
    """The value below which that share of the samples lies."""
    ranks, weights = _kernel(probability * len(samples), len(samples))
    rows = _lowest(samples, ranks[-1])[ranks]
    return Window(float(weights @ samples[rows]), rows, weights)


def smooth_share_below_zero(samples: Array) -> Window:
    """The probability at which `smooth_quantile` is zero."""
    count = len(samples)
    below = int((samples < 0).sum())
    reach = _WIDEST_HALF_WINDOW + 2
    rows = _lowest(samples, min(count - 1, below + 2 * reach))

    def quantile(rank: float) -> float:
        ranks, weights = _kernel(rank, count)
        return float(weights @ samples[rows[ranks]])

    lowest = max(0, below - reach)
    highest = min(count, below + reach)
    if quantile(lowest) < 0 < quantile(highest):
        rank = brentq(quantile, lowest, highest, xtol=1e-12)
        slope = (quantile(rank + 1e-4) - quantile(rank - 1e-4)) / 2e-4
        if slope > 0:
            ranks, weights = _kernel(rank, count)
            return Window(rank / count, rows[ranks], -weights / (slope * count))
    return Window(below / count, rows[:0], np.empty(0))


def _kernel(rank: float, count: int) -> tuple[Indices, Array]:
    """Triweight weights about `rank`, narrow enough to bias a tail probability by under 1%."""
    half = 1.5 + min(_WIDEST_HALF_WINDOW, max(0.0, rank * (count - rank) / count) / 4)
    centre = rank - 0.5
    ranks = np.arange(max(0, int(np.ceil(centre - half))), min(count - 1, int(centre + half)) + 1)
    weights = (1 - ((ranks - centre) / half) ** 2) ** 3
    return ranks, weights / weights.sum()


def _lowest(samples: Array, rank: int) -> Indices:
    """The rows of the order statistics up to this one, without sorting the rest."""
    rows = np.argpartition(samples, rank)[: rank + 1]
    return rows[np.argsort(samples[rows])]
