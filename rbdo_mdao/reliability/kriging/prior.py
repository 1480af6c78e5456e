"""A process's hyperparameters, and what is believed of them before any run.

All are logarithms of variances or rates, for inputs and an output of about unit spread.
"""

from functools import cache

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.kriging.kernel import Kernel

# These come first in a vector of hyperparameters; each input's slope follows, then its rate.
ROUGH, SMOOTH, NOISE, SLOPE_NOISE, SQUARES, PRODUCTS, _SCALARS = range(7)
# With more inputs, products of two would outnumber the runs; the kernel then stands for them.
_MOST_CROSSED = 16
# The constant term is all but free.
_CONSTANT_VARIANCE = 100.0
# The sum of the rates at which two typical runs are still well correlated.
_USUAL_RATE = 0.3
# Until the runs say otherwise, a model is mostly linear and has no noise.
_USUAL_BEND, _USUAL_NOISE = 0.1, 1e-8
# Standard deviations of the logarithms. A few exact fits outweigh that of a variance.
_VARIANCE_SPREAD, _NOISE_SPREAD = 4.0, 6.0
# What all inputs share, and what each has alone: wide, so that an idle one is soon found out.
_SHARED_SPREAD, _SLOPE_SPREAD, _RATE_SPREAD = 1.5, 3.0, 2.0
# An input with a steep slope tends to bend the output too.
_SLOPE_TO_RATE = 0.4
# From rounding error to far above the output's spread; from idle to a thirtieth of the spread.
_VARIANCE_RANGE, _RATE_RANGE = (-46.0, 12.0), (-18.0, 7.0)


class Prior:
    """The terms of the trend are 1, each input, and the products of the pairs `first, second`."""

    def __init__(self, size: int) -> None:
        self.size, inputs = size, np.arange(size)
        self.slopes = slice(_SCALARS, _SCALARS + size)
        self.rates = slice(_SCALARS + size, _SCALARS + 2 * size)
        crossed = size <= _MOST_CROSSED
        self.first, self.second = np.triu_indices(size) if crossed else (inputs, inputs)
        bend, noise = np.log(_USUAL_BEND), np.log(_USUAL_NOISE)
        each = np.full(size, -np.log(size))
        self.mean = np.r_[bend, bend, noise, noise, bend, bend, each, each + np.log(_USUAL_RATE)]
        self.bounds = np.array([_VARIANCE_RANGE] * (_SCALARS + size) + [_RATE_RANGE] * size)
        self.precision = np.linalg.inv(self._covariance())
        # The log variance of each term is linear in the hyperparameters.
        pairs = 1 + size + np.arange(len(self.first))
        self.to_terms = np.zeros((pairs[-1] + 1, len(self.mean)))
        self.to_terms[1 + inputs, _SCALARS + inputs] = 1
        self.to_terms[pairs, np.where(self.first == self.second, SQUARES, PRODUCTS)] = 1
        self.to_terms[pairs, self.rates.start + self.first] += 1
        self.to_terms[pairs, self.rates.start + self.second] += 1
        self._offsets = np.zeros(len(self.to_terms))
        self._offsets[0], self._offsets[pairs] = (
            np.log(_CONSTANT_VARIANCE),
            -2 * np.log(_USUAL_RATE),
        )

    def _covariance(self) -> Array:
        covariance, own = np.zeros((len(self.mean),) * 2), np.eye(self.size)
        scalars = np.full(_SCALARS, _VARIANCE_SPREAD)
        scalars[[NOISE, SLOPE_NOISE]] = _NOISE_SPREAD
        covariance[:_SCALARS, :_SCALARS] = np.diag(scalars**2)
        loadings = _SLOPE_SPREAD * np.vstack([own, _SLOPE_TO_RATE * own])
        covariance[_SCALARS:, _SCALARS:] = loadings @ loadings.T
        covariance[self.slopes, self.slopes] += _SHARED_SPREAD**2
        covariance[self.rates, self.rates] += _SHARED_SPREAD**2 + _RATE_SPREAD**2 * own
        return covariance

    def kernel(self, logs: Array) -> Kernel:
        return Kernel(np.exp(logs[self.rates]), np.exp(logs[ROUGH]), np.exp(logs[SMOOTH]))

    def term_variances(self, logs: Array) -> Array:
        return np.exp(self.to_terms @ logs + self._offsets)

    def terms(self, z: Array) -> Array:
        return np.hstack([np.ones((len(z), 1)), z, z[:, self.first] * z[:, self.second]])

    def term_gradients(self, z: Array) -> Array:
        """A row for each point and input."""
        inputs, pairs = np.arange(self.size), 1 + self.size + np.arange(len(self.first))
        gradients = np.zeros((len(z), self.size, len(self.to_terms)))
        gradients[:, inputs, 1 + inputs] = 1
        gradients[:, self.first, pairs] += z[:, self.second]
        gradients[:, self.second, pairs] += z[:, self.first]
        return gradients.reshape(z.size, len(self.to_terms))

    def polynomial(self, coefficients: Array) -> tuple[float, Array, Array]:
        """The trend as a constant, a gradient and a Hessian."""
        upper = np.zeros((self.size, self.size))
        upper[self.first, self.second] = coefficients[1 + self.size :]
        return float(coefficients[0]), coefficients[1 : 1 + self.size], upper + upper.T


@cache
def prior_for(size: int) -> Prior:
    return Prior(size)
