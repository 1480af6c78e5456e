"""A continuous scipy.stats distribution as the shape of a location-scale family."""

import warnings
from typing import Any

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.uncertainty.marginals import Z_LIMIT, Shape, bounded, log_phi, z_from_tails

# In standard deviations: a difference in x that no model resolves.
NEGLIGIBLE = 1e-6
# In standard deviations: an error in a quantile or a moment that counts as none.
_AGREEMENT = 1e-3
# In standard deviations: a moment by quadrature overrules SciPy's only if its error is below this.
_SURE = 0.02


class ScipyShape(Shape):
    """One scalar scipy.stats distribution, of the frozen kind or the newer one.

    Many of them lose their quantiles somewhere in a tail, typically beyond 7 deviations. Past the
    last z at which the quantile and the probability still agree, the map carries on along its
    tangent, within the support.
    """

    def __init__(self, source: Any) -> None:
        newer = hasattr(source, "icdf")
        self._source = source
        self._ppf = source.icdf if newer else source.ppf
        self._isf = source.iccdf if newer else source.isf
        self._sf = source.ccdf if newer else source.sf
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            self.support = np.vstack(source.support(), dtype=float)
            low, median, high = self._quantile(np.array([-1.0, 0.0, 1.0]))
            self.centre = median
            self.std = (high - low) / 2
            edges = [self._last_good(-1.0), self._last_good(1.0)]
            self._edge_z, self._edge_x, self._edge_slope = np.transpose(edges)
            stated_std = source.standard_deviation() if newer else source.std()
            mean, std = self._checked(float(source.mean()), float(stated_std))
        self.has_mean = np.isfinite(mean)
        self.has_variance = 0 < std < np.inf
        if self.has_mean:
            self.centre = mean
        if self.has_variance:
            self.std = std
        # Close to an end of the support, the tangent cannot be far out.
        is_close = np.abs(self._edge_x - self.support[:, 0]) < NEGLIGIBLE * self.std
        self.inexact_tails = np.where(is_close, 0.0, ndtr(-np.abs(self._edge_z)))[:, None]

    def _checked(self, mean: float, std: float) -> tuple[float, float]:
        """SciPy may integrate for the moments, and miss a narrow peak. The quantiles show that.

        They give the moments by the trapezoidal rule in z. Its own error is taken from a rule of
        every other node, which stops short of the far tails.
        """
        z = np.linspace(-8, 8, 161)
        x = self.to_x(z) - self.centre
        fine = np.exp(log_phi(z))
        rough = np.where(np.abs(z) < 5, fine, 0.0)
        rough[::2] = 0.0

        def expected(values: Array) -> Array:
            return np.array([np.average(values, weights=rule) for rule in (fine, rough)])

        def better(stated: float, by_rule: float, error: float) -> float:
            is_sure = error < _SURE * self.std and not np.isinf(stated)
            agrees = abs(stated - by_rule) <= 3 * error + _AGREEMENT * self.std
            return float(by_rule) if is_sure and not agrees else stated

        means = expected(x)
        stds = np.sqrt(expected((x - means[0]) ** 2))
        # Heavy tails may cancel in the mean, but not in the size.
        error = max(np.ptp(means), np.ptp(expected(np.abs(x))))
        return better(mean, means[0] + self.centre, error), better(std, stds[0], np.ptp(stds))

    def _quantile(self, z: Array) -> Array:
        x = np.full(z.shape, np.nan)
        for side, inverse in ((z <= 0, self._ppf), (z > 0, self._isf)):
            if side.any():
                x[side] = inverse(ndtr(-np.abs(z[side])))
        return x

    def _probit(self, x: Array) -> Array:
        return z_from_tails(self._source.cdf(x), self._sf(x))

    def _slope_at(self, z: Array, x: Array) -> Array:
        return np.exp(log_phi(z) - self._source.logpdf(x))

    def _last_good(self, side: float) -> Array:
        """z, x and dx/dz at the far end of what SciPy gets right on one side."""
        good = np.array([0.0, self.centre, self.std])
        for size in (*np.arange(1, 9, 0.5), 10, 12, 15, 20, 25, 30, Z_LIMIT):
            z = np.array([side * size])
            try:
                x = self._quantile(z)
                error = abs(self._probit(x) - z)
                slope = self._slope_at(z, x)
            except (ArithmeticError, ValueError, RuntimeError):  # SciPy's root search gave up
                break
            if not (error < _AGREEMENT and abs(x) < 1e150 and 0 < slope < 1e150):
                break
            good = np.concatenate([z, x, slope])
        return good

    @np.errstate(all="ignore")
    def to_x(self, z: Array) -> Array:
        inner = np.clip(z, *self._edge_z)
        x = self._quantile(inner) + (z - inner) * np.where(z < 0, *self._edge_slope)
        return np.clip(x, *self.support)

    @np.errstate(all="ignore")
    def to_z(self, x: Array) -> Array:
        inner = np.clip(x, *self._edge_x)
        return bounded(self._probit(inner) + (x - inner) / np.where(x < inner, *self._edge_slope))

    @np.errstate(all="ignore")
    def slope(self, z: Array) -> Array:
        x = self.to_x(z)
        slope = self._slope_at(np.clip(z, *self._edge_z), np.clip(x, *self._edge_x))
        return np.where(np.isin(x, self.support), 0.0, slope)
