"""Maps between a standard normal z and each family, vectorized over variables (the last axis).

Each is x = F^-1(Phi(z)), written so that it passes through the smaller of the two tails.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from rbdo_mdao.arrays import Array

# Phi(-37.5) is about the least normal float; the maps that pass through a probability stop there.
Z_LIMIT = 37.5
_TINY = special.ndtr(-Z_LIMIT)
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
# Whatever belongs to the two ends of a distribution has a row for each, with the lower first.
SIDES = np.array([[-1.0], [1.0]])
_WHOLE_LINE = SIDES * np.inf
_POSITIVE = np.maximum(_WHOLE_LINE, 0.0)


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


class NormalMap(ABC):
    """A rising function of a standard normal variable."""

    support = _WHOLE_LINE
    has_variance = True
    # The probability of the values that the map only extrapolates, at each end.
    inexact_tails = np.zeros((2, 1))

    @abstractmethod
    def to_x(self, z: Array) -> Array:
        """The value with the same probability below it as z."""

    @abstractmethod
    def to_z(self, x: Array) -> Array:
        """The inverse of `to_x`; at most `Z_LIMIT` in size outside the support."""

    @abstractmethod
    def slope(self, z: Array) -> Array:
        """dx/dz."""


class Marginals(NormalMap):
    """Some variables of one family.

    `spread` is the family's own measure of width, in proportion to `stated_std`, the standard
    deviation before any truncation. `spread_rate` is its derivative with respect to the mean.
    """

    def __init__(self, mean: Array, spread: Array, spread_rate: Array) -> None:
        self.mean, self.spread, self.spread_rate = mean, spread, spread_rate
        self.stated_std = spread

    def mean_rate(self, z: Array) -> Array:
        """dx/d(mean) at fixed z. This form holds for a family of one fixed shape."""
        if not self.spread_rate.any():
            return np.ones_like(z)
        return 1 + (self.to_x(z) - self.mean) * (self.spread_rate / self.spread)

    @property
    def moments(self) -> tuple[Array, Array]:
        """The real mean and standard deviation, or stand-ins where there are none."""
        if self.has_variance:
            return self.mean, self.stated_std
        low, median, high = self.to_x(np.array([[-1.0], [0.0], [1.0]]))
        return median, (high - low) / 2


# Makes marginals from their means, spreads and spread rates.
Family = Callable[[Array, Array, Array], Marginals]


class Shape(NormalMap):
    """The standard variable of a location-scale family, and as a callable that family."""

    centre = 0.0
    # The scale and the standard deviation that a spread of one stands for.
    scale = 1.0
    std = 1.0

    def __call__(self, mean: Array, spread: Array, spread_rate: Array) -> Marginals:
        return LocationScale(self, mean, spread, spread_rate)


class LocationScale(Marginals):
    """x = location + scale * the shape's variable."""

    def __init__(self, shape: Shape, mean: Array, spread: Array, spread_rate: Array) -> None:
        super().__init__(mean, spread, spread_rate)
        self._shape = shape
        self._scale = spread * shape.scale
        self._location = mean - self._scale * shape.centre
        self.stated_std = spread * shape.std
        self.support = self._location + self._scale * shape.support
        self.has_variance, self.inexact_tails = shape.has_variance, shape.inexact_tails

    def to_x(self, z: Array) -> Array:
        return self._location + self._scale * self._shape.to_x(z)

    def to_z(self, x: Array) -> Array:
        return self._shape.to_z((x - self._location) / self._scale)

    def slope(self, z: Array) -> Array:
        return self._scale * self._shape.slope(z)


class _NormalShape(Shape):
    def to_x(self, z: Array) -> Array:
        return z

    def to_z(self, x: Array) -> Array:
        return x

    def slope(self, z: Array) -> Array:
        return np.ones_like(z)


class _ExponentialShape(Shape):
    """x = -log(1 - Phi(z)). The family starts at mean - spread: zero, until it is tightened."""

    centre = 1.0
    support = _POSITIVE

    def to_x(self, z: Array) -> Array:
        return -special.log_ndtr(-bounded(z))

    def to_z(self, x: Array) -> Array:
        return bounded(-special.ndtri_exp(-np.maximum(x, 0.0)))

    def slope(self, z: Array) -> Array:
        return np.sqrt(2 / np.pi) / special.erfcx(bounded(z) / np.sqrt(2))


class _GumbelShape(Shape):
    """Minus the logarithm of an exponential variable."""

    centre = np.euler_gamma
    scale = np.sqrt(6) / np.pi

    def to_x(self, z: Array) -> Array:
        return -np.log(EXPONENTIAL.to_x(-z))

    def to_z(self, x: Array) -> Array:
        return -EXPONENTIAL.to_z(_exp(-x))

    def slope(self, z: Array) -> Array:
        return EXPONENTIAL.slope(-z) / EXPONENTIAL.to_x(-z)


NORMAL = _NormalShape()
EXPONENTIAL = _ExponentialShape()
GUMBEL = _GumbelShape()


def _exp(exponent: Array) -> Array:
    """exp that stops short of overflow."""
    return np.exp(np.minimum(exponent, 700.0))


class UniformMarginals(Marginals):
    """The spread is half the width. Each tail is measured from its own end, to keep its digits."""

    def __init__(self, mean: Array, spread: Array, spread_rate: Array) -> None:
        super().__init__(mean, spread, spread_rate)
        self.support = mean + SIDES * spread
        self.stated_std = spread / np.sqrt(3)

    def to_x(self, z: Array) -> Array:
        inset = 2 * self.spread * special.ndtr(-np.abs(z))
        return np.where(z < 0, self.support[0] + inset, self.support[1] - inset)

    def to_z(self, x: Array) -> Array:
        width = 2 * self.spread
        return z_from_tails((x - self.support[0]) / width, (self.support[1] - x) / width)

    def slope(self, z: Array) -> Array:
        return 2 * self.spread * np.exp(log_phi(z))


class _PositiveMarginals(Marginals):
    """A family on x > 0 whose shape follows from log(1 + cov**2)."""

    support = _POSITIVE

    def __init__(self, mean: Array, spread: Array, spread_rate: Array) -> None:
        super().__init__(mean, spread, spread_rate)
        cov = spread / mean
        self._log_moment = np.log1p(cov * cov)
        self._log_moment_rate = 2 * cov / (1 + cov * cov) * (spread_rate - cov) / mean

    def to_z(self, x: Array) -> Array:
        log_ratio = np.log(np.maximum(x / self.mean, 5e-324))
        return np.where(x <= 0, -Z_LIMIT, self._z_of(log_ratio))

    @abstractmethod
    def _z_of(self, log_ratio: Array) -> Array:
        """z, from log(x / mean)."""


class LogNormalMarginals(_PositiveMarginals):
    """x = mean * exp(s z - s**2 / 2), where s**2 = log(1 + cov**2)."""

    def to_x(self, z: Array) -> Array:
        return self.mean * _exp(np.sqrt(self._log_moment) * z - self._log_moment / 2)

    def _z_of(self, log_ratio: Array) -> Array:
        return (log_ratio + self._log_moment / 2) / np.sqrt(self._log_moment)

    def slope(self, z: Array) -> Array:
        return np.sqrt(self._log_moment) * self.to_x(z)

    def mean_rate(self, z: Array) -> Array:
        through_shape = (z / np.sqrt(self._log_moment) - 1) * self._log_moment_rate / 2
        return self.to_x(z) * (1 / self.mean + through_shape)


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
    """x = mean * e**power / Gamma(1 + power), for an exponential e. The shape is 1 / power."""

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
        return self.mean * np.exp(self._power * np.log(EXPONENTIAL.to_x(z)) - self._log_gamma)

    def _z_of(self, log_ratio: Array) -> Array:
        return EXPONENTIAL.to_z(_exp((log_ratio + self._log_gamma) / self._power))

    def slope(self, z: Array) -> Array:
        return self.to_x(z) * self._power * GUMBEL.slope(-z)

    def mean_rate(self, z: Array) -> Array:
        power_rate = self._log_moment_rate / _weibull_log_moment_slope(self._power)
        per_power = np.log(EXPONENTIAL.to_x(z)) - special.digamma(1 + self._power)
        return self.to_x(z) * (1 / self.mean + per_power * power_rate)
