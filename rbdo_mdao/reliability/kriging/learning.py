"""Which runs to make: the first ones, then those that most cut the error of the estimates."""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.kriging.estimation import Estimate
from rbdo_mdao.reliability.kriging.events import Forecast, Scatter
from rbdo_mdao.reliability.kriging.proposal import evenly
from rbdo_mdao.reliability.kriging.response import Response
from rbdo_mdao.reliability.kriging.surrogate import Surrogate, farthest
from rbdo_mdao.reliability.probability import hazard

# The first runs lie this many deviations out, where most limits are, or at the typical radius.
_FIRST_RADIUS = 3.0
# Fewer first runs show too little of a model; with gradients, each shows more.
_LEAST_FIRST, _LEAST_FIRST_SLOPED = 8, 4
# Doubtful points, which are both the candidates and the places where a gain is counted.
_POOL, _POOL_PER_RUN = 300, 4
# An event's claim on the next run grows with its need, but no one event may take them all.
_MOST_NEED = 10.0


def first_count(dimension: int, sloped: bool) -> int:
    return _LEAST_FIRST_SLOPED if sloped else max(_LEAST_FIRST, dimension + 2)


def first_runs(dimension: int, sloped: bool, rng: np.random.Generator) -> Array:
    """In u-space: the origin, and a randomly turned simplex about it, filled up if it is small.

    If the model gives gradients (`sloped`), a few of its corners are enough.
    """
    corners = np.linalg.svd(np.eye(dimension + 1) - 1 / (dimension + 1))[0][:, :dimension]
    corners = corners @ np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    radius = max(_FIRST_RADIUS, float(np.sqrt(dimension)))
    u = np.vstack([np.zeros(dimension), radius * corners / np.linalg.norm(corners[0])])
    count = first_count(dimension, sloped)
    more = rng.normal(size=(_POOL, dimension))
    more *= radius * rng.uniform(1 / 2, 4 / 3, (_POOL, 1)) / np.linalg.norm(more, axis=1)[:, None]
    return np.vstack([u, more[farthest(more, u, count - len(u))]])[:count]


def next_runs(
    surrogate: Surrogate,
    scatter: Scatter,
    estimates: Sequence[Estimate],
    accuracy: float,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Up to `count` rows of inputs; none if every estimate is as good as it need be."""
    wanting = [found for found in estimates if found.need(accuracy) > 1]
    if not wanting:
        return surrogate.x[:0]
    needs = np.minimum([found.need(accuracy) for found in wanting], _MOST_NEED)
    shares = needs / needs.sum() * (_POOL + _POOL_PER_RUN * count)
    pool, stakes, deciders = [], [], list[Response | None]()
    for found, share in zip(wanting, shares, strict=True):
        with np.errstate(divide="ignore"):
            doubt = np.log(found.weights) + log_ndtr(-np.abs(found.scores))
        drawn = evenly(np.exp(doubt - doubt.max()), int(np.ceil(share)), rng)
        rows, repeats = np.unique(drawn, return_counts=True)
        pool.append(scatter.to_x(found.u[rows]))
        stakes.append(repeats)
        deciders += Forecast(surrogate, found.event, pool[-1]).deciders()
    x = np.vstack(pool)
    return x[_most_telling(x, np.concatenate(stakes), deciders, count)]


def _most_telling(
    x: Array, stakes: Array, deciders: Sequence[Response | None], count: int
) -> list[int]:
    """One after another, the row whose run most shrinks the deviations at all rows.

    A covariance does not depend on the values, so each choice allows for those before it.
    """
    outlooks = [
        _Outlook(response, x, stakes * np.array([one is response for one in deciders]))
        for response in {id(one): one for one in deciders if one}.values()
    ]
    chosen: list[int] = []
    for _ in range(min(count, len(x))):
        gains = sum((outlook.gains() for outlook in outlooks), np.zeros(len(x)))
        gains[chosen] = -np.inf
        chosen.append(int(np.argmax(gains)))
        for outlook in outlooks:
            outlook.run(chosen[-1])
    return chosen


class _Outlook:
    """One process's covariance over the pool, with the stakes of the rows that it decides."""

    def __init__(self, response: Response, x: Array, stakes: Array) -> None:
        process = response.process
        self._covariance = process.covariance(response.coordinates(x))
        self._least, self._noise = process.jitter, process.noise_variance + process.jitter
        # The share of its variance that a run resolves: a sign tells nothing where it is foreseen.
        self._telling = np.ones(len(x))
        if response.of_signs:
            scores = np.abs(np.divide(*response.warped(x)))
            self._telling = hazard(scores) * hazard(-scores)
        self._rows = np.flatnonzero(stakes)
        self._stakes = stakes[self._rows] / np.sqrt(self._variances()[self._rows])

    def _variances(self) -> Array:
        return np.maximum(self._covariance.diagonal(), self._least)

    def gains(self) -> Array:
        variances = self._variances()
        before = variances[self._rows, None]
        after = before - self._covariance[self._rows] ** 2 * self._telling / (
            variances + self._noise
        )
        return self._stakes @ (np.sqrt(before) - np.sqrt(np.maximum(after, 0)))

    def run(self, row: int) -> None:
        shared = self._covariance[row] / np.sqrt(self._variances()[row] + self._noise)
        self._covariance = self._covariance - self._telling[row] * np.outer(shared, shared)
