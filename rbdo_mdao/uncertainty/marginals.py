"""Maps between a standard normal z and each family, vectorized over variables (the last axis).

Each is x = F^-1(Phi(z)), written so that it passes through the smaller of the two tails.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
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
_POSITIVE = np.array([[0.0], [np.inf]])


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

    support = SIDES * np.inf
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
    """Some variables of one family, with their mean and deviation before any truncation."""

    mean: Array
    stated_std: Array

    @property
    def moments(self) -> tuple[Array, Array]:
        """The real mean and standard deviation, or stand-ins where there are none."""
        if self.has_variance:
            return self.mean, self.stated_std
        low, median, high = self.to_x(np.array([[-1.0], [0.0], [1.0]]))
        return median, (high - low) / 2


# Makes marginals from their means and spreads. A spread is the family's own measure of width, in
# proportion to the standard deviation.
Family = Callable[[Array, Array], Marginals]


class Shape(NormalMap):
    """The standard variable of a location-scale family, and as a callable that family."""

    centre = 0.0
    # The scale and the standard deviation that a spread of one stands for.
    scale = 1.0
    std = 1.0

    def __call__(self, mean: Array, spread: Array) -> Marginals:
        return LocationScale(self, mean, spread)


class LocationScale(Marginals):
    """x = location + scale * the shape's variable."""

    def __init__(self, shape: Shape, mean: Array, spread: Array) -> None:
        self.mean = mean
        self._shape = shape
        self._scale = spread * shape.scale
        self._location = mean - self._scale * shape.centre
        self.stated_std = spread * shape.std
        self.support = self._location + self._scale * shape.support
        self.has_variance = shape.has_variance
        self.inexact_tails = shape.inexact_tails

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

    def __init__(self, mean: Array, spread: Array) -> None:
        self.mean = mean
        self.stated_std = spread / np.sqrt(3)
        self.support = mean + SIDES * spread
        self._width = 2 * spread

    def to_x(self, z: Array) -> Array:
        inset = self._width * special.ndtr(-np.abs(z))
        return np.where(z < 0, self.support[0] + inset, self.support[1] - inset)

    def to_z(self, x: Array) -> Array:
        below = x - self.support[0]
        above = self.support[1] - x
        return z_from_tails(below / self._width, above / self._width)

    def slope(self, z: Array) -> Array:
        return self._width * np.exp(log_phi(z))


@dataclass(eq=False)
class _LogLocationScale(Marginals):
    """-log(x / mean) = location + scale * the shape's variable, which falls as x rises."""

    mean: Array
    stated_std: Array
    shape: Shape
    location: Array
    scale: Array

    support = _POSITIVE

    def to_x(self, z: Array) -> Array:
        return self.mean * _exp(-self.location - self.scale * self.shape.to_x(-z))

    def to_z(self, x: Array) -> Array:
        log_ratio = np.log(np.maximum(x / self.mean, 5e-324))
        z = -self.shape.to_z(-(log_ratio + self.location) / self.scale)
        return np.where(x <= 0, -Z_LIMIT, z)

    def slope(self, z: Array) -> Array:
        return self.to_x(z) * self.scale * self.shape.slope(-z)


def lognormal(mean: Array, std: Array) -> Marginals:
    """x = mean * exp(s z - s**2 / 2), where s**2 = log(1 + cov**2)."""
    log_moment = np.log1p((std / mean) ** 2)
    return _LogLocationScale(mean, std, NORMAL, log_moment / 2, np.sqrt(log_moment))


_ORDERS = np.arange(2, 12)
_WEIBULL_SERIES = (-1.0) ** _ORDERS * special.zeta(_ORDERS) * (2.0**_ORDERS - 2) / _ORDERS


def weibull_log_moment(power: Array) -> Array:
    """log(1 + cov**2) of a Weibull variable of shape 1/power."""
    direct = special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power)
    # The two terms cancel for a narrow distribution; their Taylor series does not.
    return np.where(power < 0.01, power[..., None] ** _ORDERS @ _WEIBULL_SERIES, direct)


def weibull(mean: Array, std: Array) -> Marginals:
    """x = mean * e**power / Gamma(1 + power), for an exponential e. The shape is 1 / power."""
    log_moment = np.log1p((std / mean) ** 2)
    power = np.sqrt(6 * log_moment) / np.pi + 0.4 * log_moment
    for _ in range(30):  # Newton's method on a convex, rising function
        slope = 2 * (special.digamma(1 + 2 * power) - special.digamma(1 + power))
        step = (weibull_log_moment(power) - log_moment) / slope
        power = power - step
        if (np.abs(step) < 1e-8 * power).all():
            break
    return _LogLocationScale(mean, std, GUMBEL, special.gammaln(1 + power), power)
