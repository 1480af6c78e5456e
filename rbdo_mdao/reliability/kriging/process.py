"""A Gaussian process with a quadratic trend, conditioned on values and gradients.

The trend's coefficients have normal priors and are integrated out apart from the kernel, as in
universal kriging. So the process is defined for any number of runs, and an exact polynomial is
fitted to rounding error without spoiling the kernel's matrix.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dlauum, dpotrf, dtpqrt, dtrtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.kriging.prior import NOISE, ROUGH, SLOPE_NOISE, SMOOTH, prior_for

# Of the kernel's variance: the least noise, which keeps close runs from making it singular.
_JITTER = 1e-11
# Rows times observations in one block of a prediction, which then stays in the processor's cache.
_BLOCK = 2**14
_LEAST_ROWS = 256
# Columns that LAPACK factors at a time.
_QR_BLOCK = 16


@dataclass(frozen=True)
class Sites:
    """Values are observed at `points`, gradients at `sloped`; `blur` adds to each value's noise."""

    points: Array
    sloped: Array
    blur: Array | float = 0.0

    @cached_property
    def terms(self) -> Array:
        prior = prior_for(self.points.shape[1])
        return np.vstack([prior.terms(self.points), prior.term_gradients(self.sloped)])


class Process:
    """`observed` holds the values, then the gradients; `logs` are the hyperparameters."""

    def __init__(self, at_designs: Sites, observed: Array, logs: Array) -> None:
        self.at_designs, self.logs = at_designs, logs
        self._prior = prior_for(at_designs.points.shape[1])
        self._kernel = kernel = self._prior.kernel(logs)
        self.noise_variance = float(np.exp(logs[NOISE]))
        self.jitter = _JITTER * kernel.variance
        self._slope_noise = (np.exp(logs[SLOPE_NOISE]) + self.jitter) * kernel.rates
        covariance = kernel.of_observations(at_designs.points, at_designs.sloped)
        diagonal = np.einsum("ii->i", covariance)
        diagonal[: len(at_designs.points)] += self.noise_variance + self.jitter + at_designs.blur
        diagonal[len(at_designs.points) :] += np.tile(self._slope_noise, len(at_designs.sloped))
        factor, failed = dpotrf(covariance.T, lower=1, overwrite_a=1)
        if failed:
            raise LinAlgError
        self._whiten = dtrtri(factor, lower=1)[0]
        # In units of their priors, the coefficients solve a ridge regression.
        self._spreads = np.sqrt(self._prior.term_variances(logs))
        self._terms, whitened = (
            self._whiten @ at_designs.terms * self._spreads,
            self._whiten @ observed,
        )
        count = len(self._spreads)
        known = np.column_stack([self._terms, whitened])
        identity = np.eye(count + 1, order="F")
        identity[count, count] = 0
        # The QR factor of the two stacked, which takes the first's being triangular into account.
        upper = dtpqrt(0, min(count, _QR_BLOCK), identity, known, overwrite_a=1)[0]
        self._unmix = dtrtri(upper[:count, :count])[0]
        self._coefficients = self._unmix @ upper[:count, count]
        self.weights = self._whiten.T @ (whitened - self._terms @ self._coefficients)
        pivots = np.concatenate([factor.diagonal(), np.abs(upper.diagonal()[:count])])
        # The negative log likelihood, less a constant.
        self.misfit = float(upper[count, count] ** 2 / 2 + np.log(pivots).sum())

    @cached_property
    def precision(self) -> Array:
        """The inverse of the observations' covariance, the trend's included."""
        lower = dlauum(self._whiten, lower=1)[0]
        explained = self._whiten.T @ (self._terms @ self._unmix)
        whole = lower + lower.T
        np.fill_diagonal(whole, lower.diagonal())
        return whole - explained @ explained.T

    def left_out(self) -> tuple[Array, Array]:
        """How far each value is from what the other runs predict, and the deviation of that."""
        count = len(self.at_designs.points)
        variances = 1 / np.maximum(self.precision.diagonal()[:count], np.finfo(float).eps)
        return self.weights[:count] * variances, np.sqrt(variances)

    def misfit_gradient(self) -> Array:
        """To `logs`. That to the observations is `weights`."""
        at_designs, kernel, count = self.at_designs, self._kernel, len(self.at_designs.points)
        weights = (self.precision - np.outer(self.weights, self.weights)) / 2
        unexplained = 1 - np.sum(self._unmix**2, axis=1) - self._coefficients**2
        gradient = unexplained / 2 @ self._prior.to_terms
        rates, variances = kernel.sensitivities(at_designs.points, at_designs.sloped, weights)
        on_values = weights.diagonal()[:count].sum()
        on_slopes = weights.diagonal()[count:].reshape(at_designs.sloped.shape).sum(axis=0)
        on_jitter = _JITTER * (on_values + on_slopes @ kernel.rates)
        gradient[self._prior.rates] += rates + on_slopes * self._slope_noise
        gradient[[ROUGH, SMOOTH]] += variances + on_jitter * np.array([kernel.rough, kernel.smooth])
        gradient[NOISE] += on_values * self.noise_variance
        gradient[SLOPE_NOISE] += on_slopes @ kernel.rates * np.exp(self.logs[SLOPE_NOISE])
        return gradient

    @cached_property
    def _trend(self) -> tuple[float, Array, Array]:
        return self._prior.polynomial(self._coefficients * self._spreads)

    def _trend_at(self, z: Array) -> Array:
        constant, slopes, hessian = self._trend
        return constant + np.einsum("ij,ij->i", z, slopes + z @ hessian / 2)

    def _blocks(self, z: Array) -> list[Array]:
        rows = max(_LEAST_ROWS, _BLOCK // len(self.weights))
        return np.array_split(z, 1 + len(z) // rows)

    def mean(self, z: Array) -> Array:
        known = self.at_designs.points, self.at_designs.sloped, self.weights
        residuals = [self._kernel.combined(some, *known) for some in self._blocks(z)]
        return self._trend_at(z) + np.concatenate(residuals)

    def gradient(self, z: Array) -> Array:
        known = self.at_designs.points, self.at_designs.sloped, self.weights
        residuals = [self._kernel.combined_gradient(some, *known) for some in self._blocks(z)]
        return self._trend[1] + z @ self._trend[2] + np.concatenate(residuals)

    def predict(self, z: Array) -> tuple[Array, Array]:
        """The mean and the variance, without the noise."""
        means, variances = [], []
        for some in self._blocks(z):
            residual, known, open_terms = self._projections(some)
            means.append(residual)
            left = self._kernel.variance - np.einsum("ij,ij->i", known, known)
            variances.append(
                np.maximum(left, self.jitter) + np.einsum("ij,ij->i", open_terms, open_terms)
            )
        return self._trend_at(z) + np.concatenate(means), np.concatenate(variances)

    def covariance(self, z: Array) -> Array:
        _, known, open_terms = self._projections(z)
        before = self._kernel.at(self._kernel.distances(z, z))
        return before - known @ known.T + open_terms @ open_terms.T

    def _projections(self, z: Array) -> tuple[Array, Array, Array]:
        """The residual's mean, and factors of what the runs explain and the trend leaves open."""
        across = self._kernel.of_values(z, self.at_designs.points, self.at_designs.sloped)
        residual = across @ self.weights
        known = dtrmm(1.0, self._whiten, across.T, lower=1, overwrite_b=1).T
        open_terms = (self._prior.terms(z) * self._spreads - known @ self._terms) @ self._unmix
        return residual, known, open_terms
