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
    rows = _rows_of(samples, ranks)
    return Window(float(weights @ samples[rows]), rows, weights)


def smooth_share_below_zero(samples: Array) -> Window:
    """The probability at which `smooth_quantile` is zero."""
    count, below = len(samples), int((samples < 0).sum())
    unmoved = Window(below / count, np.empty(0, dtype=np.intp), np.empty(0))
    if below in (0, count):
        return unmoved
    reach = _WIDEST_HALF_WINDOW + 3
    nearby = np.arange(max(0, below - 2 * reach), min(count, below + 2 * reach))
    rows = _rows_of(samples, nearby)

    def quantile(rank: float) -> float:
        ranks, weights = _kernel(rank, count)
        return float(weights @ samples[rows[ranks - nearby[0]]])

    lowest, highest = max(0, below - reach + 1), min(count, below + reach - 1)
    if not quantile(lowest) < 0 < quantile(highest):
        return unmoved
    rank = brentq(quantile, lowest, highest, xtol=1e-12)
    slope = (quantile(rank + 1e-4) - quantile(rank - 1e-4)) / 2e-4
    ranks, weights = _kernel(rank, count)
    if slope <= 0:
        return unmoved
    return Window(rank / count, rows[ranks - nearby[0]], -weights / (slope * count))


def _kernel(rank: float, count: int) -> tuple[Indices, Array]:
    """Triweight weights about `rank`, narrow enough to bias a tail probability by under 1%."""
    half = 1.5 + min(_WIDEST_HALF_WINDOW, max(0.0, rank * (count - rank) / count) / 4)
    centre = rank - 0.5
    ranks = np.arange(max(0, int(np.ceil(centre - half))), min(count - 1, int(centre + half)) + 1)
    weights = (1 - ((ranks - centre) / half) ** 2) ** 3
    return ranks, weights / weights.sum()


def _rows_of(samples: Array, ranks: Indices) -> Indices:
    """The rows that hold a run of order statistics, without sorting the rest."""
    rows = np.argpartition(samples, [ranks[0], ranks[-1]])[ranks[0] : ranks[-1] + 1]
    return rows[np.argsort(samples[rows])]
