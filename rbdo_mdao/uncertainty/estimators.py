"""Parameter estimates for each family, and a test of fit that allows for their being estimated.

Each family is a location-scale family in x, log x or -log x. So the distribution of the
Anderson-Darling statistic depends only on the sample's size, and one simulation gives it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from rbdo_mdao.arrays import Array
from rbdo_mdao.uncertainty.distributions import (
    Distribution,
    Exponential,
    Gumbel,
    LogNormal,
    Normal,
    Uniform,
    Weibull,
)
from rbdo_mdao.uncertainty.marginals import weibull_log_moment

SIMULATIONS = 999
_LARGEST_SIMULATED = 500  # beyond this size, the statistic's distribution hardly changes

# Estimators take samples along the last axis, and return a location and a scale for each.
_Estimator = Callable[[Array], tuple[Array, Array]]


def _normal(y: Array) -> tuple[Array, Array]:
    return y.mean(axis=-1, keepdims=True), y.std(axis=-1, ddof=1, keepdims=True)


def _gumbel(y: Array) -> tuple[Array, Array]:
    """Maximum likelihood, by Newton's method on the equation for the scale."""
    least = y.min(axis=-1, keepdims=True)
    excess = y - least
    mean = excess.mean(axis=-1, keepdims=True)
    scale = mean / 2
    for _ in range(100):
        weights = special.softmax(-excess / scale, axis=-1)
        centre = (weights * excess).sum(axis=-1, keepdims=True)
        variance = (weights * ((excess - centre) / scale) ** 2).sum(axis=-1, keepdims=True)
        step = (scale - mean + centre) / (1 + variance)
        scale = scale - step
        if (np.abs(step) < 1e-12 * scale).all():
            break
    return least - scale * np.log(np.exp(-excess / scale).mean(axis=-1, keepdims=True)), scale


def _uniform(y: Array) -> tuple[Array, Array]:
    """Unbiased ends: the sample's range, widened by one mean gap on each side."""
    least, span = y.min(axis=-1, keepdims=True), np.ptp(y, axis=-1, keepdims=True)
    gap = span / (y.shape[-1] - 1)
    return least - gap, span + 2 * gap


def _exponential(y: Array) -> tuple[Array, Array]:
    mean = y.mean(axis=-1, keepdims=True)
    return np.zeros_like(mean), mean


def _lognormal_moments(location: float, scale: float) -> tuple[float, float]:
    mean = np.exp(location + scale**2 / 2)
    return mean, mean * np.sqrt(np.expm1(scale**2))


def _weibull_moments(location: float, scale: float) -> tuple[float, float]:
    mean = np.exp(special.gammaln(1 + scale) - location)
    return mean, mean * np.sqrt(np.expm1(weibull_log_moment(np.array(scale))))


class _FittedFamily(NamedTuple):
    standard: Any
    estimate: _Estimator
    log_sign: int = 0  # the family is location-scale in log_sign * log(x); in x itself for 0
    moments: Callable[[float, float], tuple[float, float]] | None = None


FAMILIES: dict[type[Distribution], _FittedFamily] = {
    Normal: _FittedFamily(stats.norm, _normal),
    LogNormal: _FittedFamily(stats.norm, _normal, 1, _lognormal_moments),
    Gumbel: _FittedFamily(stats.gumbel_r, _gumbel),
    Weibull: _FittedFamily(stats.gumbel_r, _gumbel, -1, _weibull_moments),
    Uniform: _FittedFamily(stats.uniform, _uniform),
    Exponential: _FittedFamily(stats.expon, _exponential),
}


class FamilyFit(NamedTuple):
    """One family's fit: its moments, Anderson-Darling statistic and Akaike criterion."""

    mean: float
    std: float
    statistic: float
    aic: float


def _anderson_darling(standard: Any, reduced: Array) -> Array:
    ordered, size = np.sort(reduced, axis=-1), reduced.shape[-1]
    logs = standard.logcdf(ordered) + standard.logsf(ordered)[..., ::-1]
    return -size - logs @ np.arange(1.0, 2 * size, 2) / size


def estimate(family: type[Distribution], values: Array) -> FamilyFit:
    """Fit one family to values that lie in its support and are not all equal."""
    known = FAMILIES[family]
    y = known.log_sign * np.log(values) if known.log_sign else values
    with np.errstate(all="ignore"):  # a wild value gives an infinite statistic, which is right
        location, scale = (part.item() for part in known.estimate(y))
        reduced = (y - location) / scale
        log_likelihood = known.standard.logpdf(reduced).sum() - y.size * np.log(scale)
        if known.moments:
            mean, std = known.moments(location, np.float64(scale))
            log_likelihood -= np.log(values).sum()
        else:
            mean, std = location + scale * known.standard.mean(), scale * known.standard.std()
        statistic = _anderson_darling(known.standard, reduced)
    parameters = 1 if family is Exponential else 2
    return FamilyFit(
        float(mean), float(std), float(statistic), float(2 * (parameters - log_likelihood))
    )


@lru_cache(maxsize=32)
def _simulated_statistics(family: type[Distribution], size: int) -> Array:
    known = FAMILIES[family]
    samples = known.standard.rvs(size=(SIMULATIONS, size), random_state=np.random.default_rng(0))
    location, scale = known.estimate(samples)
    return _anderson_darling(known.standard, (samples - location) / scale)


def p_value(family: type[Distribution], size: int, statistic: float) -> float:
    """The chance that a true sample of the family, fitted in the same way, fits no better."""
    simulated = _simulated_statistics(family, min(size, _LARGEST_SIMULATED))
    return (1 + int(np.count_nonzero(simulated >= statistic))) / (SIMULATIONS + 1)
