"""Sampling until an accuracy or a budget is reached."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.meter import Meter
from rbdo_mdao.reliability.probability import MAX_SAMPLE_FLOATS, FailureSample
from rbdo_mdao.reliability.sobol import SobolCopies

_COPIES = 8
# An interval wholly below this part of the target needs no more work.
_FAR_BELOW = 1 / 3
# No sample can rule out errors of root finding and of far regions below this.
_ERROR_FLOOR = 0.003
_BATCH_FLOATS = 50_000
_MOST_BLANK_RUNS = 5000
_SOBOL_HELPS = 4  # In more dimensions than this, Sobol points vary about as random ones do.
_Z_INDEPENDENT, _Z_NOISE = 2.1, 2.2  # Above 1.96, as these variances are estimates too.
_MOST_LUCK = 1.6  # Eight copies seldom understate their spread by more.
_COST_MARGIN, _COST_DEVIATIONS = 1.1, 3  # A batch may cost this much more than those before.


@dataclass(frozen=True)
class IntervalEstimate:
    """A sampler's failure probability, with the ends of its 95% interval."""

    pf: float
    lower: float
    upper: float
    failures: FailureSample | None = None

    @classmethod
    def from_error(cls, pf: float, error: float) -> "IntervalEstimate":
        """Spread a relative error evenly in the logarithm, as rare-event estimates are skewed."""
        factor = float(np.exp(min(error, 50)))
        return cls(min(pf, 1.0), min(pf, 1.0) / factor, min(pf * factor, 1.0))

    @classmethod
    def sum_of(cls, parts: Sequence["IntervalEstimate"]) -> "IntervalEstimate":
        """Add independent estimates of disjoint events."""
        pf = min(1.0, sum(part.pf for part in parts))
        below = float(np.hypot.reduce([part.pf - part.lower for part in parts]))
        above = float(np.hypot.reduce([part.upper - part.pf for part in parts]))
        samples = [part.failures for part in parts if part.failures is not None]
        failures = None
        if samples:
            u = np.vstack([sample.u for sample in samples])
            weights = np.concatenate([sample.weights for sample in samples])
            if u.size > MAX_SAMPLE_FLOATS:
                # Systematic resampling keeps each part's share.
                room = MAX_SAMPLE_FLOATS // u.shape[1]
                marks = (np.arange(room) + 0.5) / room * weights.sum()
                rows, weights = np.unique(weights.cumsum().searchsorted(marks), return_counts=True)
                u = u[rows]
            failures = FailureSample(u, weights / weights.sum() * pf)
        return cls(pf, max(0.0, pf - below), min(1.0, pf + above), failures)

    @property
    def error(self) -> float:
        return (self.upper - self.lower) / (2 * self.pf) if self.pf > 0 else np.inf


@dataclass(frozen=True)
class Goal:
    """When sampling may stop: at this relative `accuracy`, or once far below `target`."""

    accuracy: float
    target: float | None

    def is_far_below(self, pf: float) -> bool:
        return self.target is not None and pf < _FAR_BELOW * self.target

    def is_met(self, estimate: IntervalEstimate) -> bool:
        accurate = estimate.error <= max(self.accuracy, 1.1 * _ERROR_FLOOR)
        return accurate or estimate.upper == 0 or self.is_far_below(estimate.upper)

    def draws_needed(self, pf: float, relative_variance: float) -> float:
        """Return how many independent draws would meet the goal."""
        error = max(self.accuracy, _ERROR_FLOOR)
        if self.target is not None and pf > 0:
            error = max(error, min(1.0, np.log(_FAR_BELOW * self.target / pf)))
        return 4 * relative_variance / error**2


class FailureStore:
    """Keeps the earliest failed points, which are as fair a sample as any."""

    def __init__(self, dimension: int) -> None:
        self.room = MAX_SAMPLE_FLOATS // (dimension + 1)
        self._u: list[Array] = []
        self._weights: list[Array] = []

    def add(self, u: Array, weights: Array, rng: np.random.Generator) -> None:
        rows = np.flatnonzero(weights > 0)
        if len(rows) > self.room:
            rows = rng.choice(rows, self.room, replace=False)
        if len(rows):
            self.room -= len(rows)
            self._u.append(u[rows])
            self._weights.append(weights[rows])

    def sample(self, pf: float) -> FailureSample | None:
        if not self._u or pf <= 0:
            return None
        weights = np.concatenate(self._weights)
        return FailureSample(np.vstack(self._u), weights / weights.sum() * min(pf, 1.0))


def relative_half_width(means: Array) -> float:
    """Return the 95% half-width of the mean of independent estimates, over that mean."""
    spread = np.std(means / means.mean(), ddof=1) / np.sqrt(len(means))
    return float(stdtrit(len(means) - 1, 0.975) * spread)


@dataclass(frozen=True)
class Draws:
    """Scores whose mean estimates pf, and the failed points behind them.

    `runs` counts the draws that ran the model. `surprise` is a score that one of them might
    have had, although none of them did.
    """

    scores: Array
    failed: Array
    weights: Array
    runs: int
    surprise: float = 0.0
    # What thinning added to each score. It is independent noise, so its variance is well known.
    noise: Array | float = 0.0


class _Tally:
    """Running sums of the scores of each Sobol copy, and the error that they imply."""

    def __init__(self, nearly_independent: bool) -> None:
        self._nearly_independent = nearly_independent
        self.sums = np.zeros(_COPIES)
        self.count = self.runs = 0
        self._length = self._noise = self._largest = self._earlier = 0.0

    def add(self, draws: Draws) -> None:
        self.sums += draws.scores.reshape(_COPIES, -1).sum(axis=1)
        self.count += len(draws.scores) // _COPIES
        self.runs += draws.runs
        # Lengths, not sums of squares, which underflow for very rare events.
        self._length = np.hypot.reduce(np.append(draws.scores, self._length))
        self._noise = np.hypot.reduce(np.append(draws.noise, self._noise))
        self._largest = max(self._largest, np.abs(draws.scores).max(), draws.surprise)

    def end_stage(self) -> None:
        self._earlier = self.count * relative_half_width(self.sums) if self.sums.sum() > 0 else 0.0

    def estimate(self) -> IntervalEstimate | None:
        """Eight copies can agree by luck, so their spread is held up by what else is known."""
        total, draws = self.sums.sum(), _COPIES * self.count
        if total <= 0:
            return None
        spread = relative_half_width(self.sums)
        if self._nearly_independent:
            independent = _Z_INDEPENDENT * np.sqrt(max(0, (self._length / total) ** 2 - 1 / draws))
            spread = max(spread, min(independent, _MOST_LUCK * spread))
        spread = max(spread, self._earlier / self.count, _Z_NOISE * self._noise / total)
        # The next draws may be as far off as any so far.
        unseen = max(2 / max(self.runs, 1), self._largest / total)
        error = float(np.linalg.norm([spread, unseen, _ERROR_FLOOR]))
        return IntervalEstimate.from_error(float(total / draws), error)


def integrate(
    draw: Callable[[Array], Draws],
    coordinates: int,
    first: float,
    cost: float,
    meter: Meter,
    goal: Goal,
    rng: np.random.Generator,
) -> IntervalEstimate | None:
    """Average `draw` over ever more points of the unit cube, about `first` of them at least.

    `cost` is a draw's likely model points. None means that no draw failed or could be paid for.
    """
    sobol = SobolCopies(coordinates, _COPIES, rng)
    store = FailureStore(meter.dimension)
    tally = _Tally(nearly_independent=meter.dimension > _SOBOL_HELPS)
    planned = 2 ** max(1, round(np.log2(first / _COPIES)))
    with meter.at_most(meter.left):
        # The last of the budget stays unused: to stop on an overdraft would favour cheap batches.
        while (room := meter.left - _COST_DEVIATIONS * meter.left**0.5) > 0:
            if not (affordable := int(room / (_COST_MARGIN * cost * _COPIES))):
                break
            batch = min(planned - tally.count, affordable, _BATCH_FLOATS // coordinates + 1)
            spent = meter.spent
            draws = draw(sobol.draw(batch))
            tally.add(draws)
            store.add(draws.failed, draws.weights, rng)
            cost += ((meter.spent - spent) / _COPIES - batch * cost) / (tally.count + 1)
            if tally.count == planned:
                estimate = tally.estimate()
                if goal.is_met(estimate) if estimate else tally.runs > _MOST_BLANK_RUNS:
                    break
                tally.end_stage()
                # Sobol points are most even at powers of two, and next at half-way between.
                planned += 2 ** int(np.log2(planned)) // 2
    estimate = tally.estimate()
    return estimate and replace(estimate, failures=store.sample(estimate.pf))
