"""Maps between a standard normal z and each family, vectorized over variables (the last axis)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cache

import numpy as np
from scipy import special

from rbdo_mdao.arrays import Array

# Phi(-37.5) is about the least normal float; the maps that pass through a probability stop there.
Z_LIMIT = 37.5
_TINY = float(special.ndtr(-Z_LIMIT))
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def log_phi(z: Array) -> Array:
    """The log of the standard normal density."""
    return -0.5 * z * z - _LOG_ROOT_TWO_PI


def bounded(z: Array) -> Array:
    """z, held where its tail probability is still a float."""
    return np.minimum(np.maximum(z, -Z_LIMIT), Z_LIMIT)


def z_from_tails(below: Array, above: Array) -> Array:
    """The z with these probabilities below and above it, from the smaller and so the exact one."""
    z = special.ndtri(np.maximum(np.minimum(below, above), _TINY))
    return np.where(below <= above, z, -z)


@cache
def normal_quadrature() -> tuple[Array, Array]:
    """Gauss-Hermite nodes, as a column, and weights for an expectation over z."""
    nodes, weights = special.roots_hermitenorm(128)
    return nodes[:, None], weights / weights.sum()


class Marginals(ABC):
    """Some variables of one family.

    `spread` is the family's own measure of width, in proportion to the standard deviation, and
    `spread_rate` is its derivative with respect to the mean.
    """

    lower: Array | float = -np.inf
    upper: Array | float = np.inf

    def __init__(self, mean: Array, spread: Array, spread_rate: Array) -> None:
        self.mean, self.spread, self.spread_rate = mean, spread, spread_rate

    @abstractmethod
    def to_x(self, z: Array) -> Array:
        """The value with the same probability below it as z."""

    @abstractmethod
    def to_z(self, x: Array) -> Array:
        """The inverse of `to_x`; at most `Z_LIMIT` in size outside the support."""

    @abstractmethod
    def slope(self, z: Array) -> Array:
        """dx/dz."""

    @abstractmethod
    def log_density(self, x: Array) -> Array:
        """The log of the density; -inf outside the support."""

    def mean_rate(self, z: Array) -> Array:
        """dx/d(mean) at fixed z. This form holds for a family of one fixed shape."""
        if not self.spread_rate.any():
            return np.ones_like(z)
        return 1 + (self.to_x(z) - self.mean) * (self.spread_rate / self.spread)

    @property
    def accurate_between(self) -> Array | None:
        """Rows of the least and the greatest x that the map gets right; None if it gets all."""
        return None

    @property
    def stated_std(self) -> Array:
        """The standard deviation before any truncation."""
        return self.spread

    @property
    def has_variance(self) -> bool:
        """Whether the variance is finite."""
        return True

    def moments(self) -> tuple[Array, Array]:
        """The real mean and standard deviation, or stand-ins where there are none."""
        if self.has_variance:
            return self.mean, self.stated_std
        low, median, high = self.to_x(np.array([[-1.0], [0.0], [1.0]]))
        return median, (high - low) / 2


class NormalMarginals(Marginals):
    def to_x(self, z: Array) -> Array:
        return self.mean + self.spread * z

    def to_z(self, x: Array) -> Array:
        return (x - self.mean) / self.spread

    def slope(self, z: Array) -> Array:
        return self.spread * np.ones_like(z)

    def log_density(self, x: Array) -> Array:
        return log_phi(self.to_z(x)) - np.log(self.spread)


class UniformMarginals(Marginals):
    """The spread is half the width."""

    def __init__(self, mean: Array, spread: Array, spread_rate: Array) -> None:
        super().__init__(mean, spread, spread_rate)
        self.lower, self.upper = mean - spread, mean + spread

    def to_x(self, z: Array) -> Array:
        inset = 2 * self.spread * special.ndtr(-np.abs(z))
        return np.where(z < 0, self.lower + inset, self.upper - inset)

    def to_z(self, x: Array) -> Array:
        width = 2 * self.spread
        return z_from_tails((x - self.lower) / width, (self.upper - x) / width)

    def slope(self, z: Array) -> Array:
        return 2 * self.spread * np.exp(log_phi(z))

    def log_density(self, x: Array) -> Array:
        return np.where((x >= self.lower) & (x <= self.upper), -np.log(2 * self.spread), -np.inf)

    @property
    def stated_std(self) -> Array:
        return self.spread / np.sqrt(3)


def _hazard(z: Array) -> Array:
    """-log(1 - Phi(z)): a unit exponential variable."""
    return -special.log_ndtr(-bounded(z))


def _hazard_slope(z: Array) -> Array:
    return np.sqrt(2 / np.pi) / special.erfcx(bounded(z) / np.sqrt(2))


def _z_from_hazard(hazard: Array) -> Array:
    return bounded(-special.ndtri_exp(-np.maximum(hazard, 0.0)))


def _exp(exponent: Array) -> Array:
    """exp that stops short of overflow."""
    return np.exp(np.minimum(exponent, 700.0))


class ExponentialMarginals(Marginals):
    """Starts at mean - spread, which is zero until the variable is tightened."""

    def __init__(self, mean: Array, spread: Array, spread_rate: Array) -> None:
        super().__init__(mean, spread, spread_rate)
        self.lower = mean - spread

    def to_x(self, z: Array) -> Array:
        return self.lower + self.spread * _hazard(z)

    def to_z(self, x: Array) -> Array:
        return _z_from_hazard((x - self.lower) / self.spread)

    def slope(self, z: Array) -> Array:
        return self.spread * _hazard_slope(z)

    def log_density(self, x: Array) -> Array:
        hazard = (x - self.lower) / self.spread
        return np.where(hazard >= 0, -hazard - np.log(self.spread), -np.inf)


class GumbelMarginals(Marginals):
    def __init__(self, mean: Array, spread: Array, spread_rate: Array) -> None:
        super().__init__(mean, spread, spread_rate)
        self._scale = spread * (np.sqrt(6) / np.pi)
        self._mode = mean - np.euler_gamma * self._scale

    def to_x(self, z: Array) -> Array:
        return self._mode - self._scale * np.log(_hazard(-z))

    def to_z(self, x: Array) -> Array:
        return -_z_from_hazard(_exp((self._mode - x) / self._scale))

    def slope(self, z: Array) -> Array:
        return self._scale * (_hazard_slope(-z) / _hazard(-z))

    def log_density(self, x: Array) -> Array:
        log_hazard = (self._mode - x) / self._scale
        return log_hazard - _exp(log_hazard) - np.log(self._scale)


class _PositiveMarginals(Marginals):
    """A family on x > 0 whose shape follows from log(1 + cov**2)."""

    lower = 0.0

    def __init__(self, mean: Array, spread: Array, spread_rate: Array) -> None:
        super().__init__(mean, spread, spread_rate)
        cov = spread / mean
        self._log_moment = np.log1p(cov * cov)
        self._log_moment_rate = 2 * cov / (1 + cov * cov) * (spread_rate - cov) / mean

    def _log_ratio(self, x: Array) -> Array:
        return np.log(np.maximum(x / self.mean, 5e-324))


class LogNormalMarginals(_PositiveMarginals):
    def __init__(self, mean: Array, spread: Array, spread_rate: Array) -> None:
        super().__init__(mean, spread, spread_rate)
        self._log_std = np.sqrt(self._log_moment)

    def to_x(self, z: Array) -> Array:
        return self.mean * _exp(self._log_std * z - self._log_moment / 2)

    def _unbounded_z(self, x: Array) -> Array:
        return (self._log_ratio(x) + self._log_moment / 2) / self._log_std

    def to_z(self, x: Array) -> Array:
        return np.where(x <= 0, -Z_LIMIT, self._unbounded_z(x))

    def slope(self, z: Array) -> Array:
        return self._log_std * self.to_x(z)

    def mean_rate(self, z: Array) -> Array:
        return self.to_x(z) * (1 / self.mean + (z / self._log_std - 1) * self._log_moment_rate / 2)

    def log_density(self, x: Array) -> Array:
        log_slope = self._log_ratio(x) + np.log(self._log_std * self.mean)
        return np.where(x > 0, log_phi(self._unbounded_z(x)) - log_slope, -np.inf)


_ORDERS = np.arange(2, 12)
_WEIBULL_SERIES = (-1.0) ** _ORDERS * special.zeta(_ORDERS) * (2.0**_ORDERS - 2) / _ORDERS


def weibull_log_moment(power: Array) -> Array:
    """log(1 + cov**2) of a Weibull variable of shape 1/power."""
    direct = special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power)
    # The two terms cancel for a narrow distribution; their Taylor series does not.
    return np.where(power < 0.01, power[..., None] ** _ORDERS @ _WEIBULL_SERIES, direct)


def _weibull_log_moment_slope(power: Array) -> Array:
    return 2 * (special.digamma(1 + 2 * power) - special.digamma(1 + power))


class WeibullMarginals(_PositiveMarginals):
    """x = mean * hazard**power / Gamma(1 + power), where power is one over the shape."""

    def __init__(self, mean: Array, spread: Array, spread_rate: Array) -> None:
        super().__init__(mean, spread, spread_rate)
        power = np.sqrt(6 * self._log_moment) / np.pi + 0.4 * self._log_moment
        for _ in range(30):  # Newton's method on a convex, rising function
            step = (weibull_log_moment(power) - self._log_moment) / _weibull_log_moment_slope(power)
            power = power - step
            if (np.abs(step) < 1e-8 * power).all():
                break
        self._power = power
        self._log_gamma = special.gammaln(1 + power)

    def to_x(self, z: Array) -> Array:
        return self.mean * np.exp(self._power * np.log(_hazard(z)) - self._log_gamma)

    def _log_hazard(self, x: Array) -> Array:
        return (self._log_ratio(x) + self._log_gamma) / self._power

    def to_z(self, x: Array) -> Array:
        return np.where(x <= 0, -Z_LIMIT, _z_from_hazard(_exp(self._log_hazard(x))))

    def slope(self, z: Array) -> Array:
        return self.to_x(z) * self._power * (_hazard_slope(z) / _hazard(z))

    def mean_rate(self, z: Array) -> Array:
        power_rate = self._log_moment_rate / _weibull_log_moment_slope(self._power)
        per_power = np.log(_hazard(z)) - special.digamma(1 + self._power)
        return self.to_x(z) * (1 / self.mean + per_power * power_rate)

    def log_density(self, x: Array) -> Array:
        log_hazard = self._log_hazard(x)
        log_scale = self._log_ratio(x) + np.log(self._power * self.mean)
        return np.where(x > 0, log_hazard - _exp(log_hazard) - log_scale, -np.inf)
