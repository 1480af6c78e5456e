"""An event's probability on the surrogate, by importance sampling, with both of its errors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtr, stdtrit

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.kriging.events import Event, Forecast, Scatter
from rbdo_mdao.reliability.kriging.proposal import Proposal
from rbdo_mdao.reliability.kriging.surrogate import Surrogate
from rbdo_mdao.reliability.kriging.widened import Widened
from rbdo_mdao.reliability.probability import MAX_SAMPLE_FLOATS, FailureSample
from rbdo_mdao.reliability.sobol import SobolCopies

# Probabilities are not resolved below this.
LEAST_PROBABILITY = 1e-10
# The half-width of a 95% interval, in standard deviations.
Z95 = 1.96
# An event below its target is settled when its interval takes at most this share of the gap.
_SHARE_OF_GAP = 0.5
# The density adapts in rounds of this many rows; from nothing, it takes at least the second.
_ROWS, _COLD_ROUNDS, _MOST_ROUNDS = 2000, 3, 12
# A centre in many variables is mostly noise, unless there are this many rows for each.
_ROWS_EACH = 40
# Each round moves it as near to failure as leaves this share of the rows effective.
_EFFECTIVE = 0.05
# On the way, importance weights count to this power: in many variables they are too uneven.
_TEMPER = 0.5
# Probabilities within this factor of each other are of about the same region.
_PROGRESS = 2.0
# It need not follow a limit into a region with less probability than this.
_NOTHING = 0.01 * LEAST_PROBABILITY
# Weights stay above this exponent, so that their squares do not vanish.
_LEAST_EXPONENT = -300.0
# The density covers what would fail if the surrogate were off by about this many deviations more.
_REACH = 1.0
# So many of the failed runs, the likeliest first, get a component of the density.
_FAILED_RUNS = 16
# So does each bound's design point: after so many steps, if within the second in deviations.
_SEARCH_STEPS, _FARTHEST = 3, 7.0
# In deviations: the step by which a slope in u-space is taken.
SLOPE_STEP = 1e-3
# A sharp estimate draws blocks of copies of a Sobol sequence, whose spread is its error, until
# that is this share of what is allowed.
_COPIES, _BLOCK, _MOST_BLOCKS, _SAMPLING_SHARE = 16, 256, 128, 0.4
# It stops when the spread looks small, so a 95% interval takes this level's Student factor.
_LEVEL = 0.995


@dataclass(frozen=True)
class Estimate:
    """`low` and `high` hold if the surrogate is off by 1.96 deviations everywhere at once.

    `sampling_error` is the half-width that sampling adds. The sample `u` has importance `weights`,
    and its `Forecast`'s `scores` and `margins`. A sharp estimate has a sample of `failures` too.
    """

    event: Event
    pf: float
    low: float
    high: float
    sampling_error: float
    u: Array
    weights: Array
    scores: Array
    margins: Array
    clusters: Proposal
    failures: FailureSample | None = None

    @property
    def interval(self) -> tuple[float, float]:
        below, above = np.hypot([self.pf - self.low, self.high - self.pf], self.sampling_error)
        upper = min(1.0, max(self.pf + float(above), LEAST_PROBABILITY))
        return max(0.0, self.pf - float(below)), upper

    def allowed(self, accuracy: float) -> float:
        """The error that does not matter."""
        gap = (self.event.target or 0.0) - self.pf
        return max(accuracy * self.pf, _SHARE_OF_GAP * gap, LEAST_PROBABILITY)

    def matters(self, accuracy: float) -> bool:
        """Whether its limit is near enough to be worth a close look."""
        return self.high > accuracy * self.allowed(accuracy)

    def need(self, accuracy: float) -> float:
        """The surrogate's error over what is allowed of it: at most 1 when no run is needed."""
        error = max(self.high - self.pf, self.pf - self.low)
        return error / (self.allowed(accuracy) * float(np.sqrt(1 - _SAMPLING_SHARE**2)))


def estimate(
    surrogate: Surrogate,
    scatter: Scatter,
    event: Event,
    rng: np.random.Generator,
    earlier: Estimate | None = None,
    accuracy: float | None = None,
) -> Estimate:
    """Rough (about 10% of sampling error) unless an `accuracy` is given, which costs more rows.

    An `earlier` estimate of the event, at this design or one nearby, saves rounds.
    """
    space = Widened(surrogate, scatter)
    failed = space.from_u(_failed_runs(surrogate, scatter, event))
    points = space.from_u(_design_points(surrogate, scatter, event))
    clusters, ceiling = earlier.clusters if earlier else None, np.inf
    rows = max(_ROWS, _ROWS_EACH * scatter.dimension)
    least = 1 + (accuracy is not None) if earlier else _COLD_ROUNDS
    for done in range(1, 1 + (_COLD_ROUNDS if earlier and accuracy is None else _MOST_ROUNDS)):
        drawn, logs = Proposal.about(failed, points, clusters).draw(rows, rng)
        u, logs = space.to_u(drawn, logs)
        forecast, before = Forecast(surrogate, event, scatter.to_x(u)), ceiling
        scores = forecast.score_of_a_run()
        weights, ceiling, is_there = _towards_failure(logs, scores)
        clusters = Proposal.fitted(drawn, weights / weights.sum(), rng)
        # A margin may have a least value above zero, where the density comes to rest.
        is_nothing = ceiling < _NOTHING or (scores.min() > 0 and _PROGRESS * ceiling > before)
        if done >= least and (is_there or is_nothing):
            break
    assert clusters is not None
    if accuracy is None:
        return _tallied(event, clusters, u, logs, forecast)
    proposal = Proposal.about(failed, points, clusters)
    found = _sharp(surrogate, scatter, space, event, clusters, proposal, accuracy, rng)
    if not (is_there or is_nothing) and found.high < LEAST_PROBABILITY:
        # The density has not come to the limit, so an empty sample shows no more than this.
        return replace(found, sampling_error=ceiling)
    return found


def _sharp(
    surrogate: Surrogate,
    scatter: Scatter,
    space: Widened,
    event: Event,
    clusters: Proposal,
    proposal: Proposal,
    accuracy: float,
    rng: np.random.Generator,
) -> Estimate:
    points = SobolCopies(1 + scatter.dimension, _COPIES, rng)
    sums, first, failed = np.zeros(_COPIES), None, np.empty((0, 1 + scatter.dimension))
    for blocks in range(1, _MOST_BLOCKS + 1):
        u, logs = space.to_u(*proposal.at(points.draw(_BLOCK)))
        # The surrogate's error is a ratio that one block gives well, so the rest need only means.
        forecast = Forecast(surrogate, event, scatter.to_x(u), hasty=first is not None)
        first = first or _tallied(event, clusters, u, logs, forecast)
        weights, scores = np.exp(logs), forecast.score_if_off(0.0)
        sums += (weights * ndtr(-scores)).reshape(_COPIES, -1).mean(axis=1)
        if failed.size < MAX_SAMPLE_FLOATS:
            failed = np.vstack([failed, np.c_[weights, u][(scores < 0) & (weights > 0)]])
        found = _rescaled(first, sums / blocks)
        enough = _SAMPLING_SHARE * max(found.allowed(accuracy), found.high - found.pf)
        if found.sampling_error <= enough:
            break
    if not len(failed) or found.pf < LEAST_PROBABILITY:
        return found
    weights = failed[:, 0] * found.pf / failed[:, 0].sum()
    return replace(found, failures=FailureSample(failed[:, 1:], weights))


def _rescaled(first: Estimate, copies: Array) -> Estimate:
    pf = min(float(copies.mean()), 1.0)
    error = float(stdtrit(_COPIES - 1, _LEVEL) * copies.std(ddof=1) / np.sqrt(_COPIES))
    ratio = pf / first.pf if first.pf > LEAST_PROBABILITY else 1.0
    low, high = min(ratio * first.low, pf), float(np.clip(ratio * first.high, pf, 1.0))
    return replace(first, pf=pf, low=low, high=high, sampling_error=error)


def _tallied(
    event: Event, clusters: Proposal, u: Array, logs: Array, forecast: Forecast
) -> Estimate:
    weights, as_predicted = np.exp(logs), forecast.score_if_off(0.0)
    terms = weights * ndtr(-as_predicted)
    pf, error = float(terms.mean()), Z95 * float(terms.std() / np.sqrt(len(u)))
    others = [forecast.score_if_off(Z95), forecast.score_if_off(-Z95), forecast.score_of_a_run()]
    low, high, expected = (ndtr(-np.array(others)) @ weights / len(u)).tolist()
    # A small chance of being wrong where the density is high can outweigh a rare event.
    high = max(high, expected)
    # What passes for noise may be neither normal nor even, so its effect is itself in doubt.
    by_noise = abs(pf - float(np.mean(weights * (as_predicted < 0))))
    pf, low, high = np.clip([pf, low - by_noise, high + by_noise], 0.0, 1.0).tolist()
    sample = u, weights / len(u), forecast.score(), forecast.margin()
    return Estimate(event, pf, low, high, error, *sample, clusters)


def _failed_runs(surrogate: Surrogate, scatter: Scatter, event: Event) -> Array:
    x = surrogate.x[event.real_margin(surrogate.values) < 0]
    u = scatter.to_u(x) if len(x) else np.empty((0, scatter.dimension))
    u = u[np.isfinite(u).all(axis=1)]
    return u[np.argsort(np.sum(u**2, axis=1), kind="stable")[:_FAILED_RUNS]]


def _design_points(surrogate: Surrogate, scatter: Scatter, event: Event) -> Array:
    """Roughly, by steps of HL-RF, for each bound that fails the event by itself."""
    found, steps = [], SLOPE_STEP * np.eye(1 + scatter.dimension)[:, 1:]
    for bound, *others in event.cuts:
        if others or (response := surrogate.response(bound.column)) is None:
            continue
        u, level = np.zeros(scatter.dimension), surrogate.level(bound)
        for _ in range(_SEARCH_STEPS):
            gaps = response.warped_mean(scatter.to_x(u + steps)) - level
            slopes = (gaps[1:] - gaps[0]) / SLOPE_STEP
            length, offset = np.linalg.norm(slopes), gaps[0] - slopes @ u
            if not 0 < bound.sign * offset < _FARTHEST * length:
                break
            u = -offset / length * slopes / length
        else:
            found.append(u)
    return np.reshape(found, (len(found), scatter.dimension))


def _towards_failure(logs: Array, scores: Array) -> tuple[Array, float, bool]:
    """Weights for the next density, a ceiling for pf, and whether they are those of failure itself.

    If too few rows fail, those nearest to failure stand in, as in the cross-entropy method.
    """

    def exp(exponents: Array) -> Array:
        return np.exp(np.maximum(exponents, _LEAST_EXPONENT))

    chances, enough = log_ndtr(_REACH - scores), _EFFECTIVE * len(logs)
    weights = exp(logs + chances)
    if weights.sum() ** 2 >= enough * (weights @ weights) and weights.mean() > _NOTHING:
        return weights, float(weights.mean()), True
    order = np.argsort(scores, kind="stable")
    nearest = exp(_TEMPER * logs[order])
    effective = np.cumsum(nearest) ** 2 / np.cumsum(nearest**2)
    level = chances[order[np.argmax(effective >= min(enough, effective.max()))]]
    chances = np.minimum(chances - level, 0)
    ceiling = float(exp(logs + chances).mean())
    return exp(_TEMPER * logs + chances), ceiling, bool(ceiling < _PROGRESS * weights.mean())
