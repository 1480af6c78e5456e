"""A process's hyperparameters, and their normal prior.

All are logarithms of variances or rates, for inputs and an output of about unit spread.
"""

from functools import cache

import numpy as np
from scipy.linalg import block_diag

from rbdo_mdao.arrays import Array

# These come first in a vector of hyperparameters; each input's rate follows, then its slope.
NOISE, SLOPE_NOISE, SQUARES, PRODUCTS, ROUGH, SMOOTH, _SCALARS = range(7)
# With more inputs, products of two would outnumber the runs; the kernel then stands for them.
_MOST_CROSSED = 16
# The sum of the rates at which two typical runs are still well correlated.
_USUAL_RATE = 0.3
# Until the runs say otherwise, a model is mostly linear,
_USUAL_BEND = 0.1
# and has no noise.
_USUAL_NOISE = 1e-8
# The standard deviation of a log variance. A few exact fits outweigh it.
_VARIANCE_SPREAD = 4.0
# That of a noise, which may be anything from rounding error to the output's spread.
_NOISE_SPREAD = 6.0
# That of what all inputs share.
_SHARED_SPREAD = 1.5
# That of one input's slope: wide, so that an idle input is soon found out.
_SLOPE_SPREAD = 3.0
# That of one input's rate. A rough output's rates are higher by as much.
_RATE_SPREAD = 2.0
# An input with a steep slope tends to bend the output too.
_SLOPE_TO_RATE = 0.4
# A variance of rounding error.
LEAST_LOG = -46.0
# One far above the output's spread, as the constant term has, which is all but free.
MOST_LOG = 9.0


class Prior:
    """The terms of the trend are 1, each input, and products of two inputs.

    `mean` is the guess of a smooth output, and `rough` that of a rough one.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.rates = slice(_SCALARS, _SCALARS + size)
        inputs = np.arange(size)
        self._pairs = np.triu_indices(size) if size <= _MOST_CROSSED else (inputs, inputs)
        each = np.full(size, 1 / size)
        self.mean = np.log(np.r_[[_USUAL_NOISE] * 2, [_USUAL_BEND] * 4, _USUAL_RATE * each, each])
        self.rough = self.mean.copy()
        self.rough[self.rates] += _RATE_SPREAD
        self.rough[[ROUGH, SMOOTH]] = 0.0

        own = np.eye(size)
        scalars = np.diag([_NOISE_SPREAD] * 2 + [_VARIANCE_SPREAD] * 4) ** 2
        shared = np.full(own.shape, _SHARED_SPREAD**2)
        loadings = _SLOPE_SPREAD * np.vstack([_SLOPE_TO_RATE * own, own])
        of_inputs = block_diag(shared + _RATE_SPREAD**2 * own, shared) + loadings @ loadings.T
        self.precision = np.linalg.inv(block_diag(scalars, of_inputs))

        # The log variance of each term is linear in the hyperparameters.
        first, second = self._pairs
        picks = np.eye(len(self.mean))
        products = picks[np.where(first == second, SQUARES, PRODUCTS)]
        products += picks[_SCALARS + first] + picks[_SCALARS + second]
        self.to_terms = np.vstack([np.zeros(len(picks)), picks[-size:], products])
        self._offsets = np.repeat([MOST_LOG, 0, -2 * np.log(_USUAL_RATE)], [1, size, len(first)])

    def term_variances(self, logs: Array) -> Array:
        return np.exp(self.to_terms @ logs + self._offsets)

    def terms(self, z: Array) -> Array:
        first, second = self._pairs
        return np.hstack([np.ones((len(z), 1)), z, z[:, first] * z[:, second]])

    def term_gradients(self, z: Array) -> Array:
        """A row for each point and input. For a quadratic, central differences are exact."""
        steps = np.eye(self.size)
        ahead = self.terms((z[:, None] + steps).reshape(-1, self.size))
        behind = self.terms((z[:, None] - steps).reshape(-1, self.size))
        return (ahead - behind) / 2

    def trend_gradient(self, z: Array, coefficients: Array) -> Array:
        upper = np.zeros((self.size, self.size))
        upper[self._pairs] = coefficients[1 + self.size :]
        return coefficients[1 : 1 + self.size] + z @ (upper + upper.T)


prior_for = cache(Prior)
