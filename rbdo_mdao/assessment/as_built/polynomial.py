"""A sparse polynomial chaos expansion of one output, fitted to any runs about a design.

Its terms are products of polynomials that are orthonormal under each input's distribution. So the
mean is the constant, the variance is the sum of the other coefficients' squares, and an input's
total Sobol index is the part of that sum in which it has a factor (B. Sudret, 2008, "Global
sensitivity analysis using polynomial chaos expansions", Reliability Engineering and System Safety
93). Terms are taken greedily, as many as give the least leave-one-out error.
"""

from functools import cache
from itertools import combinations
from math import comb

import numpy as np
from scipy.special import softmax

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.uncertainty.transform import Transform

_DEGREE = 10
_MOST_FACTORS = 3
# Of each number of factors, which bounds the time of a fit.
_MOST_TERMS = 1000
# The numbers in the quadrature of all inputs together.
_NODES = 2**17
# In deviations: how far that reaches.
_REACH = 7.0
# A term of one degree more must explain this many times as much.
_PARSIMONY = 1.15
# An error of this share of the variance needs no further term.
_EXACT = 1e-6
# The fit ends after so many terms that have not helped.
_PATIENCE = 8


class Basis:
    """The terms for the inputs of one design. The first is the constant.

    Correlated inputs stand for the independent ones that are nearest to them, by the symmetric
    root of their correlation, so that their order does not matter.
    """

    def __init__(self, transform: Transform) -> None:
        self._transform = transform
        size = transform.dimension
        self.inputs, self._degrees = _terms(size)
        left, _, right = np.linalg.svd(transform.directions if transform.correlated else np.eye(1))
        self._turn = left @ right if transform.correlated else np.eye(size)
        self._z = np.linspace(-_REACH, _REACH, np.clip(_NODES // size, 65, 4097))[:, None]
        self._weights = softmax(-(self._z[:, 0] ** 2) / 2)
        self._x = transform.marginal_values(np.tile(self._z, size))

    def at(self, u: Array, terms: Indices | slice = slice(None)) -> Array:
        """A row for each point, and a column for each term."""
        table = self._polynomials(u @ self._turn.T)[:, len(self._z) :]
        return table[self._degrees[terms], :, self.inputs[terms]].prod(axis=1).T

    def of_tangent(self, slopes: Array) -> Array:
        """The coefficients of outputs that are linear in the inputs, from rows of slopes in u."""
        table = self._polynomials(self._x[:0])
        steepness = np.diff(
            self._transform.marginal_values(np.outer([-0.1, 0.1], self._x[0] * 0 + 1)), axis=0
        )
        each = self._weights @ (table * self._x) / np.where(steepness, 5 * steepness, np.inf)
        first = self.inputs[:, 0]
        is_single = (self._degrees > 0).sum(axis=1) == 1
        return (slopes @ self._turn.T)[:, first] * each[self._degrees[:, 0], first] * is_single

    def total_indices(self, coefficients: Array) -> Array:
        parts = coefficients[:, None] ** 2 * (self._degrees > 0)
        size = self._transform.dimension
        return np.bincount(self.inputs.ravel(), parts.ravel(), size) / np.sum(coefficients[1:] ** 2)

    def of_degree(self) -> Indices:
        return self._degrees.sum(axis=1)

    def _polynomials(self, z: Array) -> Array:
        """By degree, point and input: at the nodes, and then at the rows of `z`.

        They are in a bounded input itself, and in the normal score of one that has a tail.
        """
        transform = self._transform
        scores = np.vstack([np.broadcast_to(self._z, self._x.shape), z])
        values = np.vstack([self._x, transform.marginal_values(z)]) - self._weights @ self._x
        t = np.where(transform.is_bounded, values / (np.ptp(self._x, axis=0) + 1e-300), scores)
        nodes = len(self._z)
        table = [np.ones(t.shape)]
        for _ in range(self._degrees.max()):
            new = t * table[-1]
            for old in table[-2:]:
                new -= old * (self._weights @ (new * old)[:nodes])
            norms = np.sqrt(self._weights @ new[:nodes] ** 2)
            # An input with a few values has only so many polynomials.
            table.append(new / np.where(norms > 1e-6, norms, np.inf))
        return np.array(table)


@cache
def _terms(size: int) -> tuple[Indices, Indices]:
    """For each term and factor, the input and the degree."""
    terms = [[(0, 0)] * _MOST_FACTORS]
    for count in range(1, min(size, _MOST_FACTORS) + 1):
        affordable = [
            p for p in range(_DEGREE + 1) if comb(size, count) * comb(p, count) <= _MOST_TERMS
        ]
        most = max(*affordable, 2 if count == 1 else 0)
        for sums in combinations(range(1, most + 1), count):
            degrees = np.diff([0, *sums]).tolist()
            padding = terms[0][count:]
            terms += [
                [*zip(own, degrees, strict=True), *padding]
                for own in combinations(range(size), count)
            ]
    inputs, degrees = np.moveaxis(np.array(terms), 2, 0)
    return inputs, degrees


def sparse_fit(terms: Array, degrees: Indices, y: Array) -> Array:
    """The coefficients of these columns, of which the first is always taken.

    It is orthogonal least squares: each step takes the column that explains the most of what is
    left, and takes that column's part out of all others.
    """
    left = terms.copy()
    errors = y.copy()
    leverages = np.zeros(len(y))
    penalties = _PARSIMONY**degrees
    floors = 1e-6 * np.sum(terms**2, axis=0) + 1e-300
    taken = [0]
    scores = []
    while len(taken) < 0.8 * len(y):
        column = left[:, taken[-1]] / np.sqrt(left[:, taken[-1]] @ left[:, taken[-1]] + 1e-300)
        left -= np.outer(column, column @ left)
        errors -= column * (column @ errors)
        leverages += column**2
        scores.append(np.sum((errors / np.maximum(1 - leverages, 1e-9)) ** 2))
        if scores[-1] <= _EXACT * scores[0] or len(scores) > np.argmin(scores) + _PATIENCE:
            break
        gains = (errors @ left) ** 2 / (np.einsum("ij,ij->j", left, left) + floors)
        taken.append(int(np.argmax(gains / penalties)))
    taken = taken[: np.argmin(scores) + 1]
    coefficients = np.zeros(terms.shape[1])
    np.add.at(coefficients, taken, np.linalg.lstsq(terms[:, taken], y)[0])
    return coefficients
