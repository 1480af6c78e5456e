"""A scipy.stats distribution as a family: one fixed shape, moved and narrowed about its mean."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.uncertainty.marginals import Marginals, bounded, log_phi, z_from_tails

# In standard deviations: an error in x that no model resolves.
_CLOSE = 1e-6
# The quantiles by which moments are checked, and the z beyond which a tail is far.
_NODES, _NEAR_TAIL = 161, 5.0
# In standard deviations: the error below which that check counts, and a difference that is none.
_SURE, _SAME_MOMENT = 0.02, 1e-3


@contextmanager
def _quiet() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


class ScipyShape:
    """One scalar scipy.stats distribution, of the frozen kind or the newer one.

    Many of them lose their quantiles somewhere in a tail. Past the last z at which the quantile
    and the probability still agree, the map carries on along its tangent, within the support.
    """

    def __init__(self, source: Any) -> None:
        newer = hasattr(source, "icdf")
        self._ppf = source.icdf if newer else source.ppf
        self._isf = source.iccdf if newer else source.isf
        self._sf = source.ccdf if newer else source.sf
        self._cdf, self._logpdf = source.cdf, source.logpdf
        with _quiet():
            self.lower, self.upper = (float(end) for end in source.support())
            mean = float(source.mean())
            std = float(source.standard_deviation() if newer else source.std())
            self.quantiles = tuple(self._quantile(np.array([-1.0, 0.0, 1.0])).tolist())
        low, median, high = self.quantiles
        self.std = (high - low) / 2
        mean, std = self._checked(mean, std)
        self.has_mean, self.has_variance = bool(np.isfinite(mean)), bool(0 < std < np.inf)
        self.centre = mean if self.has_mean else median
        self.std = std if self.has_variance else self.std

    def _checked(self, mean: float, std: float) -> tuple[float, float]:
        """SciPy may integrate for the moments, and miss a narrow peak. The quantiles show that.

        Their own error is taken from a coarser rule that stops short of the far tails.
        """
        z = np.linspace(-8, 8, _NODES)
        x, fine = self.to_x(z) - self.quantiles[1], np.exp(log_phi(z))
        rough = fine * (np.abs(z) < _NEAR_TAIL) * (np.arange(_NODES) % 2)
        with _quiet():
            means = np.array([np.average(x, weights=w) for w in (fine, rough)])
            sizes = [np.average(np.abs(x), weights=w) for w in (fine, rough)]
            stds = np.sqrt([np.average((x - means[0]) ** 2, weights=w) for w in (fine, rough)])

        def better(stated: float, by_rule: float, error: float) -> float:
            is_sure = error < _SURE * self.std and not np.isinf(stated)
            agrees = abs(stated - by_rule) <= 3 * error + _SAME_MOMENT * self.std
            return float(by_rule) if is_sure and not agrees else stated

        # Heavy tails may cancel in the mean, but not in the size.
        mean = better(mean, means[0] + self.quantiles[1], max(np.ptp(means), np.ptp(sizes)))
        return mean, better(std, stds[0], np.ptp(stds))

    def __call__(self, mean: Array, spread: Array, spread_rate: Array) -> Marginals:
        return _ScipyMarginals(self, mean, spread, spread_rate)

    def _quantile(self, z: Array) -> Array:
        x = np.full(z.shape, np.nan)
        for side, inverse in ((z <= 0, self._ppf), (z > 0, self._isf)):
            if side.any():
                x[side] = inverse(ndtr(-np.abs(z[side])))
        return x

    def _probit(self, x: Array) -> Array:
        return z_from_tails(self._cdf(x), self._sf(x))

    def _last_good(self, side: float) -> tuple[float, float, float]:
        """z, x and dx/dz at the far end of what SciPy gets right on one side."""
        good = (0.0, self.quantiles[1], self.std)
        for size in (*np.arange(1, 9, 0.5), 10, 12, 15, 20, 25, 30, 37.5):
            z = np.array([side * size])
            try:
                x = self._quantile(z)
                error = np.abs(self._probit(x) - z)[0]
                slope = np.exp(log_phi(z) - self._logpdf(x))[0]
            except (ArithmeticError, ValueError, RuntimeError):  # SciPy's root search gave up
                break
            if not (error < 1e-3 and abs(x[0]) < 1e150 and 0 < slope < 1e150):
                break
            good = (z[0], x[0], slope)
        return good

    @cached_property
    def _edges(self) -> Array:
        with _quiet():
            return np.array([self._last_good(-1.0), self._last_good(1.0)]).T

    @property
    def accurate_between(self) -> Array:
        """Close to an end of the support, the tangent cannot be far out."""
        edges, ends = self._edges[1], np.array([self.lower, self.upper])
        return np.where(np.abs(edges - ends) < _CLOSE * self.std, [-np.inf, np.inf], edges)

    def to_x(self, z: Array) -> Array:
        edge_z, _, edge_slope = self._edges
        inner = np.clip(z, *edge_z)
        with np.errstate(all="ignore"):
            x = self._quantile(inner) + (z - inner) * np.where(z < 0, *edge_slope)
        return np.clip(x, self.lower, self.upper)

    def to_z(self, x: Array) -> Array:
        _, edge_x, edge_slope = self._edges
        inner = np.clip(x, *edge_x)
        with np.errstate(all="ignore"):
            return bounded(self._probit(inner) + (x - inner) / np.where(x < inner, *edge_slope))

    def slope(self, z: Array) -> Array:
        inner = np.clip(z, *self._edges[0])
        x = self.to_x(z)
        with np.errstate(all="ignore"):
            slope = np.exp(log_phi(inner) - self._logpdf(self._quantile(inner)))
        return np.where((x <= self.lower) | (x >= self.upper), 0.0, slope)

    def log_density(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._logpdf(x)


class _ScipyMarginals(Marginals):
    """The spread multiplies the shape's own width."""

    def __init__(self, shape: ScipyShape, mean: Array, spread: Array, spread_rate: Array) -> None:
        super().__init__(mean, spread, spread_rate)
        self._shape = shape
        self._shift = mean - spread * shape.centre
        self.lower = self._shift + spread * shape.lower
        self.upper = self._shift + spread * shape.upper

    def to_x(self, z: Array) -> Array:
        return self._shift + self.spread * self._shape.to_x(z)

    def to_z(self, x: Array) -> Array:
        return self._shape.to_z((x - self._shift) / self.spread)

    def slope(self, z: Array) -> Array:
        return self.spread * self._shape.slope(z)

    def log_density(self, x: Array) -> Array:
        return self._shape.log_density((x - self._shift) / self.spread) - np.log(self.spread)

    @property
    def accurate_between(self) -> Array:
        return self._shift + self.spread * self._shape.accurate_between[:, None]

    @property
    def stated_std(self) -> Array:
        return self.spread * self._shape.std

    @property
    def has_variance(self) -> bool:
        return self._shape.has_variance


Family = Callable[[Array, Array, Array], Marginals]
