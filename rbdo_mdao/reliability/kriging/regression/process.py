"""A Gaussian process with a quadratic trend, conditioned on values and gradients.

The trend's coefficients have normal priors and are integrated out apart from the kernel (Rasmussen
and Williams, 2006, Gaussian Processes for Machine Learning, MIT Press, section 2.7). So the process
is defined for any number of runs, and an exact polynomial is fitted to rounding error without
spoiling the kernel's matrix.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtpqrt, dtrtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.kriging.regression.kernel import Kernel
from rbdo_mdao.reliability.kriging.regression.prior import (
    NOISE,
    ROUGH,
    SLOPE_NOISE,
    SMOOTH,
    prior_for,
)

# Of the kernel's variance: the least noise, which keeps close runs from making it singular.
_JITTER = 1e-11
# Rows in one block of a prediction, which then stays in the processor's cache.
_BLOCK = 512


@dataclass(frozen=True)
class TrainingPoints:
    """Values are observed at `points`, gradients at `sloped`; `blur` adds to each value's noise."""

    points: Array
    sloped: Array
    blur: Array | float = 0.0

    @cached_property
    def terms(self) -> Array:
        prior = prior_for(self.points.shape[1])
        return np.vstack([prior.terms(self.points), prior.term_gradients(self.sloped)])


class GaussianProcess:
    """`observed` holds the values, then the gradients; `logs` are the hyperparameters.

    `misfit` is the negative log likelihood, less a constant. A singular fit raises `LinAlgError`.
    """

    def __init__(self, known: TrainingPoints, observed: Array, logs: Array) -> None:
        self.logs = logs
        self._points = known.points, known.sloped
        self._count, size = known.points.shape
        self._prior = prior = prior_for(size)
        scales = np.exp(logs)
        self._kernel = kernel = Kernel(scales[prior.rates], scales[ROUGH], scales[SMOOTH])
        self._variance = kernel.rough + kernel.smooth
        self.noise_variance = float(scales[NOISE])
        self.jitter = _JITTER * self._variance
        self._slope_noise = (scales[SLOPE_NOISE] + self.jitter) * kernel.rates
        covariance = kernel.of_observations(*self._points)
        diagonal = np.einsum("ii->i", covariance)
        diagonal[: self._count] += self.noise_variance + self.jitter + known.blur
        diagonal[self._count :] += np.tile(self._slope_noise, len(known.sloped))
        factor = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        self._whiten = dtrtri(factor, lower=1)[0]

        # In units of their priors, the coefficients solve a ridge regression.
        self._spreads = np.sqrt(prior.term_variances(logs))
        self._terms = self._whiten @ known.terms * self._spreads
        whitened = self._whiten @ observed
        ridge = np.diag(np.append(np.ones_like(self._spreads), 0))
        # The QR factor of the two stacked, which takes the first's being triangular into account.
        upper = dtpqrt(0, 1 + size, ridge, np.column_stack([self._terms, whitened]))[0]
        self._unmix = dtrtri(upper[:-1, :-1])[0]
        self._coefficients = self._unmix @ upper[:-1, -1]
        self.weights = self._whiten.T @ (whitened - self._terms @ self._coefficients)
        pivots = np.append(factor.diagonal(), np.abs(upper.diagonal()[:-1]))
        self.misfit = float(upper[-1, -1] ** 2 / 2 + np.log(pivots).sum())

    @cached_property
    def _precision(self) -> Array:
        """The inverse of the observations' covariance, the trend's included."""
        explained = self._whiten.T @ (self._terms @ self._unmix)
        return self._whiten.T @ self._whiten - explained @ explained.T

    def left_out(self) -> tuple[Array, Array]:
        """How far each value is from what the other runs predict, and the deviation of that
        (Dubrule, 1983, "Cross validation of kriging in a unique neighborhood", Mathematical
        Geology 15)."""
        variances = 1 / np.maximum(self._precision.diagonal()[: self._count], np.finfo(float).eps)
        return self.weights[: self._count] * variances, np.sqrt(variances)

    def misfit_gradient(self) -> Array:
        """To `logs`. That to the observations is `weights`."""
        kernel = self._kernel
        prior = self._prior
        weights = (self._precision - np.outer(self.weights, self.weights)) / 2
        unexplained = 1 - np.sum(self._unmix**2, axis=1) - self._coefficients**2
        gradient = unexplained / 2 @ prior.to_terms
        gradient[ROUGH : prior.rates.stop] += kernel.sensitivities(*self._points, weights)
        on_values = weights.diagonal()[: self._count].sum()
        on_slopes = weights.diagonal()[self._count :].reshape(-1, prior.size).sum(axis=0)
        gradient[prior.rates] += on_slopes * self._slope_noise
        on_slope_noise = on_slopes @ kernel.rates
        on_jitter = _JITTER * (on_values + on_slope_noise)
        noises = [NOISE, SLOPE_NOISE, ROUGH, SMOOTH]
        gradient[noises] += np.exp(self.logs[noises]) * [
            on_values,
            on_slope_noise,
            on_jitter,
            on_jitter,
        ]
        return gradient

    def mean(self, z: Array) -> Array:
        return np.concatenate([self._mean(*self._features(some)) for some in _blocks(z)])

    def gradient(self, z: Array) -> Array:
        trend = self._prior.trend_gradient(z, self._coefficients * self._spreads)
        return trend + self._kernel.gradient(z, *self._points, self.weights)

    def predict(self, z: Array) -> Array:
        """A row of means, and one of variances without the noise."""
        found = []
        for some in _blocks(z):
            features = self._features(some)
            explained, unknown = (np.vecdot(one, one) for one in self._projections(*features))
            variance = np.maximum(self._variance - explained, self.jitter) + unknown
            found.append([self._mean(*features), variance])
        return np.hstack(found)

    def covariance(self, z: Array) -> Array:
        explained, unknown = self._projections(*self._features(z))
        return self._kernel.at(z, z) - explained @ explained.T + unknown @ unknown.T

    def _features(self, z: Array) -> tuple[Array, Array]:
        """The covariances with all observations, and the trend's terms."""
        return self._kernel.of_values(z, *self._points), self._prior.terms(z) * self._spreads

    def _mean(self, across: Array, terms: Array) -> Array:
        return across @ self.weights + terms @ self._coefficients

    def _projections(self, across: Array, terms: Array) -> tuple[Array, Array]:
        """Factors of the covariance that the runs explain, and of what the trend leaves open."""
        explained = dtrmm(1.0, self._whiten, across.T, lower=1).T
        return explained, (terms - explained @ self._terms) @ self._unmix


def _blocks(z: Array) -> list[Array]:
    return np.array_split(z, 1 + len(z) // _BLOCK)
