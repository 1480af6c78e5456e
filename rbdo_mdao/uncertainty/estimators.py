"""Parameter estimates for each family, and a test of fit that allows for their being estimated.

Each family is a location-scale family in x, log x or -log x. So the distribution of the
Anderson-Darling statistic depends only on the sample's size, and one simulation gives it.

Stephens (1974), "EDF statistics for goodness of fit and some comparisons", Journal of the American
Statistical Association 69(347).

A stored run names its distributions to the last digit, so the estimates must keep their digits.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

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
from rbdo_mdao.uncertainty.sample import FittedFamily, FittedSample

# With the sample itself that makes a thousand, so the least p-value is 0.001.
_SIMULATIONS = 999
# Beyond this size, the statistic's distribution hardly changes.
_LARGEST_SIMULATED = 500


def _normal(y: Array) -> tuple[Array, Array]:
    return y.mean(axis=0), y.std(axis=0, ddof=1)


def _gumbel(y: Array) -> tuple[Array, Array]:
    """Maximum likelihood, by Newton's method on the equation for the scale."""
    least = y.min(axis=0)
    excess = y - least
    mean = excess.mean(axis=0)
    scale = mean / 2
    for _ in range(100):
        weights = special.softmax(-excess / scale, axis=0)
        centre = (weights * excess).sum(axis=0)
        variance = (weights * ((excess - centre) / scale) ** 2).sum(axis=0)
        step = (scale - mean + centre) / (1 + variance)
        scale = scale - step
        if (np.abs(step) < 1e-12 * scale).all():
            break
    return least - scale * np.log(np.exp(-excess / scale).mean(axis=0)), scale


def _uniform(y: Array) -> tuple[Array, Array]:
    """Unbiased ends: the sample's range, widened by one mean gap on each side."""
    span = np.ptp(y, axis=0)
    gap = span / (len(y) - 1)
    return y.min(axis=0) - gap, span + 2 * gap


def _exponential(y: Array) -> tuple[float, Array]:
    return 0.0, y.mean(axis=0)


def _lognormal_moments(location: float, scale: float) -> tuple[float, float]:
    mean = np.exp(location + scale**2 / 2)
    return mean, mean * np.sqrt(np.expm1(scale**2))


def _weibull_moments(location: float, scale: float) -> tuple[float, float]:
    mean = np.exp(special.gammaln(1 + scale) - location)
    return mean, mean * np.sqrt(np.expm1(weibull_log_moment(np.array(scale))))


FAMILIES: dict[type[Distribution], FittedFamily] = {
    Normal: FittedFamily(stats.norm, _normal),
    LogNormal: FittedFamily(stats.norm, _normal, 1, _lognormal_moments),
    Gumbel: FittedFamily(stats.gumbel_r, _gumbel),
    Weibull: FittedFamily(stats.gumbel_r, _gumbel, -1, _weibull_moments),
    Uniform: FittedFamily(stats.uniform, _uniform),
    Exponential: FittedFamily(stats.expon, _exponential, has_location=False),
}


class FamilyFit(NamedTuple):
    """One family's fit: its moments, Anderson-Darling statistic and Akaike criterion."""

    mean: float
    std: float
    statistic: float
    aic: float
    sample: FittedSample


def _anderson_darling(standard: Any, reduced: Array) -> Array:
    """A**2 = -n - sum((2 i - 1) (ln F(y_i) + ln(1 - F(y_(n+1-i))))) / n, for each column."""
    ordered = np.sort(reduced, axis=0)
    size = len(ordered)
    logs = standard.logcdf(ordered) + standard.logsf(np.flipud(ordered))
    return -size - np.arange(1, 2 * size, 2) @ logs / size


@np.errstate(all="ignore")  # A wild value gives an infinite statistic, which is right.
def estimate(family: type[Distribution], values: Array, censored: Array) -> FamilyFit:
    """Fit one family to `values` in its support, and to rows of the two ends of `censored` ones.

    With any of those, the statistic is NaN.
    """
    known = FAMILIES[family]
    ends = np.vstack([np.column_stack([values, values]), censored])
    if known.log_sign:
        ends = np.sort(known.log_sign * np.log(ends.clip(0)))
    if len(censored):
        location, scale = _likeliest(known, ends)
        statistic = np.nan
    else:
        y = ends[:, 0].copy()
        location, scale = known.estimate(y)
        statistic = float(_anderson_darling(known.standard, (y - location) / scale))
    log_likelihood = known.log_likelihood(ends, location, scale).item()
    if known.log_sign:
        log_likelihood -= np.log(values).sum()
    mean, std = known.moments(location, scale)
    aic = 2 * (1 + known.has_location - log_likelihood)
    sample = FittedSample(known, ends, np.array([location, scale]))
    return FamilyFit(float(mean), float(std), statistic, aic, sample)


def _likeliest(known: FittedFamily, ends: Array) -> tuple[float, float]:
    """By the simplex method, from the fit that takes every end for a value. NaN if it fails."""
    location, scale = known.estimate(ends[np.isfinite(ends)])

    def parameters(steps: Array) -> tuple[float, float]:
        return location + scale * steps[0] if known.has_location else 0.0, scale * np.exp(steps[1])

    found = optimize.minimize(
        lambda steps: -known.log_likelihood(ends, *parameters(steps)).item() / len(ends),
        np.zeros(2),
        method="Nelder-Mead",
        options={"initial_simplex": np.eye(3, 2, -1), "xatol": 1e-8, "maxiter": 2000},
    )
    return parameters(found.x) if found.success else (np.nan, np.nan)


@lru_cache(maxsize=32)
def _simulated_statistics(family: type[Distribution], size: int) -> Array:
    known = FAMILIES[family]
    samples = known.standard.rvs(size=(_SIMULATIONS, size), random_state=np.random.default_rng(0)).T
    location, scale = known.estimate(samples)
    return _anderson_darling(known.standard, (samples - location) / scale)


def p_value(family: type[Distribution], size: int, statistic: float) -> float:
    """The chance that a true sample of the family, fitted in the same way, fits no better."""
    simulated = _simulated_statistics(family, min(size, _LARGEST_SIMULATED))
    return float(np.append(simulated >= statistic, True).mean())
