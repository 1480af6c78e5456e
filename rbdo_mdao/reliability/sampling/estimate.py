"""What a sampler gives, and when that is good enough."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.probability import MAX_SAMPLE_FLOATS, DesignPoint, FailureSample

# An interval wholly below this part of the target needs no more work.
FAR_BELOW = 1 / 3
# No sample can rule out errors of root finding, of a slab's width and of far regions below this.
ERROR_FLOOR = 0.003
# A sample with few hits may be this many times too low by chance, but hardly more.
ROUGH_ERROR = 10
# Independent estimates whose spread gives an interval. Fewer widen it by Student's factor.
REPLICATES = 8


@dataclass(frozen=True)
class IntervalEstimate:
    """A failure probability with the ends of its 95% interval, and how it was found.

    A `doubt` is a warning that puts the interval itself in question.
    """

    pf: float
    lower: float
    upper: float
    method: str
    failures: FailureSample | None = None
    design_points: Sequence[DesignPoint] = ()
    warnings: Sequence[str] = ()
    doubt: str = ""

    @property
    def error(self) -> float:
        return (self.upper - self.lower) / (2 * self.pf) if self.pf > 0 else np.inf


def with_error(pf: float, error: float, method: str) -> IntervalEstimate:
    """Spread a relative error evenly in the logarithm, as rare-event estimates are skewed."""
    pf = min(pf, 1.0)
    factor = float(np.exp(min(error, 50)))
    return IntervalEstimate(pf, pf / factor, min(pf * factor, 1.0), method)


def relative_half_width(means: Array) -> float:
    """Student's 95% half-width of the mean of independent estimates, over that mean."""
    spread = np.std(means / means.mean(), ddof=1) / np.sqrt(len(means))
    return float(stdtrit(len(means) - 1, 0.975) * spread)


@dataclass(frozen=True)
class Goal:
    """Sampling may stop at this relative `accuracy`, or once far below a positive `target`."""

    accuracy: float
    target: float = 0.0

    def is_far_below(self, pf: float) -> bool:
        return pf < FAR_BELOW * self.target

    def is_met(self, estimate: IntervalEstimate) -> bool:
        accurate = estimate.error <= max(self.accuracy, 1.1 * ERROR_FLOOR)
        return accurate or estimate.upper == 0 or self.is_far_below(estimate.upper)

    def draws_needed(self, pf: float, relative_variance: float) -> float:
        """How many independent draws would meet the goal."""
        error = max(self.accuracy, ERROR_FLOOR)
        if pf > 0 and self.is_far_below(pf):
            error = max(error, min(1.0, np.log(FAR_BELOW * self.target / pf)))
        return 4 * relative_variance / error**2


class FailureStore:
    """Keeps the earliest failed points, which are as fair a sample as any."""

    def __init__(self, dimension: int) -> None:
        self._room = MAX_SAMPLE_FLOATS // (dimension + 1)
        self._u: list[Array] = []
        self._weights: list[Array] = []

    def add(self, u: Array, weights: Array) -> None:
        rows = np.flatnonzero(weights > 0)
        if count := min(len(rows), self._room):
            rows = rows[np.arange(count) * len(rows) // count]
            self._room -= count
            self._u.append(u[rows])
            self._weights.append(weights[rows])

    def sample(self, pf: float) -> FailureSample | None:
        if not self._u:
            return None
        weights = np.concatenate(self._weights)
        return FailureSample(np.vstack(self._u), weights / weights.sum() * pf)
