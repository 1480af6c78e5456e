"""An event's probability on the surrogate, by importance sampling, with both of its errors.

The density adapts by the cross-entropy method (Rubinstein and Kroese, 2004, The Cross-Entropy
Method, Springer). The surrogate's error is the change of pf between its confidence bounds (Dubourg,
Sudret and Bourinet, 2011, "Reliability-based design optimization using kriging surrogates and
subset simulation", Structural and Multidisciplinary Optimization 44).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, stdtrit

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.kriging.events import FailureEvent, Forecast, Scatter
from rbdo_mdao.reliability.kriging.proposal import Parts, Proposals, clusters_of
from rbdo_mdao.reliability.kriging.regression.emulator import Z95
from rbdo_mdao.reliability.kriging.regression.kernel import decay
from rbdo_mdao.reliability.kriging.surrogate import Surrogate
from rbdo_mdao.reliability.mixture import Mixture, effective_size, evenly
from rbdo_mdao.reliability.probability import AuditRuns, FailureSample
from rbdo_mdao.reliability.sampling.estimate import REPLICATES, FailureStore
from rbdo_mdao.reliability.sobol import SobolCopies

# Probabilities are not resolved below this.
LEAST_PROBABILITY = 1e-10
# The density need not follow a limit into a region that is far less likely still.
_NOTHING = LEAST_PROBABILITY / 100
# The density adapts in rounds of this many rows,
_ROWS = 2048
# or of this many for each variable, since a centre in many variables is else mostly noise.
_ROWS_EACH = 40
# From nothing it takes at least so many rounds.
_COLD_ROUNDS = 3
# So many reach the least probability.
_MOST_ROUNDS = 12
# Each round moves it as near to failure as leaves this share of the rows effective.
_EFFECTIVE = 0.05
# A sharp estimate draws from copies of a Sobol sequence, whose spread is its error, until that is
# this share of what is allowed,
_SAMPLING_SHARE = 0.4
# but for no more blocks than this, each of twice a round's rows.
_MOST_BLOCKS = 128
# It stops when the spread looks small, so a 95% interval takes this level's Student factor.
_LEVEL = 0.99


class Audited(NamedTuple):
    """An estimate is `upheld` if no fresh run surprised it, and it is about where it was.

    An output that has never changed might yet do so with the probability `unseen`.
    """

    record: AuditRuns
    upheld: bool
    unseen: float


@dataclass(frozen=True)
class SurrogateEstimate:
    """`low` and `high` hold if the surrogate is off by 1.96 deviations everywhere at once.

    `sampling_error` is the half-width that sampling adds. The sample `u` has importance `weights`
    and a `forecast`. A sharp estimate has a sample of `failures` too. It is `audited` if no run
    has come after the last audit.
    """

    event: FailureEvent
    pf: float
    low: float
    high: float
    sampling_error: float
    u: Array
    weights: Array
    forecast: Forecast
    clusters: Parts
    failures: FailureSample | None = None
    audited: Audited | None = None

    @property
    def interval(self) -> tuple[float, float]:
        below, above = np.hypot([self.pf - self.low, self.high - self.pf], self.sampling_error)
        upper = np.clip(self.pf + above, LEAST_PROBABILITY, 1.0)
        return max(0.0, self.pf - float(below)), float(upper)

    @property
    def error(self) -> float:
        """The surrogate's."""
        return max(self.high - self.pf, self.pf - self.low)

    def allowed(self, accuracy: float) -> float:
        """The error that does not matter. Below a target, that is half the gap to it."""
        gap = (self.event.target or 0.0) - self.pf
        return max(accuracy * self.pf, gap / 2, LEAST_PROBABILITY)

    def matters(self, accuracy: float) -> bool:
        """Whether its limit is near enough to be worth a close look."""
        return self.high > accuracy * self.allowed(accuracy)

    def need(self, accuracy: float) -> float:
        """The surrogate's error over what is allowed of it: at most 1 when no run is needed."""
        return self.error / self.allowed(accuracy) / (1 - _SAMPLING_SHARE**2) ** 0.5


def estimate(
    surrogate: Surrogate,
    scatter: Scatter,
    rng: np.random.Generator,
    event: FailureEvent,
    earlier: SurrogateEstimate | None = None,
    accuracy: float | None = None,
) -> SurrogateEstimate:
    """Rough (about 10% of sampling error) unless an `accuracy` is given, which costs more rows.

    An `earlier` estimate of the event, at this design or one nearby, saves rounds.
    """
    proposals = Proposals(surrogate, scatter, event)
    shape = max(_ROWS, _ROWS_EACH * scatter.dimension), scatter.dimension
    clusters = earlier.clusters if earlier else []
    ceiling = np.inf
    for done in range(1, 1 + _MOST_ROUNDS):
        density = proposals.about(clusters)
        u = density.points(evenly(density.shares, shape[0], rng), rng.normal(size=shape))
        logs = density.log_weights(u)
        forecast = Forecast(surrogate, event, scatter.to_x(u))
        scores = forecast.score_of_a_run()
        before = ceiling
        weights, ceiling, is_there = _towards_failure(logs, scores)
        clusters = clusters_of(u, weights, rng)
        # A margin may have a least value above zero, where the density comes to rest.
        is_there |= ceiling < _NOTHING or (scores.min() > 0 and 2 * ceiling > before)
        if is_there and (earlier or done >= _COLD_ROUNDS):
            break
    if accuracy is None:
        return _tallied(forecast, u, np.exp(logs), clusters)
    found = _sharp(surrogate, scatter, event, proposals.about(clusters), clusters, accuracy, rng)
    if not is_there and found.high < LEAST_PROBABILITY:
        # The density has not come to the limit, so an empty sample shows no more than this.
        return replace(found, sampling_error=ceiling)
    return found


def _sharp(
    surrogate: Surrogate,
    scatter: Scatter,
    event: FailureEvent,
    density: Mixture,
    clusters: Parts,
    accuracy: float,
    rng: np.random.Generator,
) -> SurrogateEstimate:
    points = SobolCopies(scatter.dimension, REPLICATES, rng)
    first = None
    blocks = []
    failed = FailureStore(scatter.dimension)
    for _ in range(_MOST_BLOCKS):
        u = density.place(points.draw(2 * _ROWS // REPLICATES))
        weights = np.exp(density.log_weights(u))
        # The surrogate's error is a ratio that one block gives well, so the rest need only means.
        forecast = Forecast(surrogate, event, scatter.to_x(u), hasty=bool(first))
        first = first or _tallied(forecast, u, weights, clusters)
        scores = forecast.score_if_off(0.0)
        blocks.append((weights * ndtr(-scores)).reshape(REPLICATES, -1).mean(axis=1))
        failed.add(u, np.where(scores < 0, weights, 0.0))
        found = _rescaled(first, np.mean(blocks, axis=0))
        enough = _SAMPLING_SHARE * max(found.allowed(accuracy), found.high - found.pf)
        if found.sampling_error <= enough:
            break
    if found.pf < LEAST_PROBABILITY:
        return found
    return replace(found, failures=failed.sample(found.pf))


def _rescaled(first: SurrogateEstimate, copies: Array) -> SurrogateEstimate:
    pf = min(float(copies.mean()), 1.0)
    error = stdtrit(REPLICATES - 1, _LEVEL) * copies.std(ddof=1) / np.sqrt(REPLICATES)
    ratio = pf / first.pf if first.pf > LEAST_PROBABILITY else 1.0
    low = min(ratio * first.low, pf)
    high = np.clip(ratio * first.high, pf, 1.0)
    return replace(first, pf=pf, low=low, high=high, sampling_error=error)


def _tallied(forecast: Forecast, u: Array, weights: Array, clusters: Parts) -> SurrogateEstimate:
    weights = weights / len(u)
    as_predicted = forecast.score_if_off(0.0)
    terms = weights * ndtr(-as_predicted)
    pf = terms.sum()
    error = Z95 * terms.std() * np.sqrt(len(u))
    others = [forecast.score_if_off(Z95), forecast.score_if_off(-Z95), forecast.score_of_a_run()]
    low, high, expected = ndtr(-np.array(others)) @ weights
    # A small chance of being wrong where the density is high can outweigh a rare event.
    high = max(high, expected)
    # What passes for noise may be neither normal nor even, so its effect is itself in doubt.
    by_noise = abs(pf - weights @ (as_predicted < 0))
    pf, low, high = np.clip([pf, low - by_noise, high + by_noise], 0.0, 1.0).tolist()
    return SurrogateEstimate(forecast.event, pf, low, high, error, u, weights, forecast, clusters)


def _towards_failure(logs: Array, scores: Array) -> tuple[Array, float, bool]:
    """Weights for the next density, a ceiling for pf, and whether they are those of failure itself.

    The density covers what would fail if the surrogate were off by one deviation more. If too few
    rows fail, those nearest to failure stand in. On that way only the roots of the importance
    weights count, since in many variables they are too uneven.
    """
    chances = log_ndtr(1 - scores)
    enough = _EFFECTIVE * len(logs)
    weights = decay(-logs - chances)
    if effective_size(weights) >= enough and weights.mean() > _NOTHING:
        return weights, weights.mean(), True
    order = np.argsort(scores, kind="stable")
    nearest = decay(-logs[order] / 2)
    effective = np.cumsum(nearest) ** 2 / np.cumsum(nearest**2)
    level = chances[order[np.argmax(effective >= min(enough, effective.max()))]]
    chances = np.minimum(chances - level, 0)
    ceiling = decay(-logs - chances).mean()
    return decay(-logs / 2 - chances), ceiling, ceiling < 2 * weights.mean()
