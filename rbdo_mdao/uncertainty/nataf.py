"""The Nataf model: the normal correlations that give stated Pearson correlations.

Expand each standardized variable in orthonormal Hermite polynomials of its z, with coefficients
a_k and b_k. By Mehler's formula, normals with correlation r give the pair a Pearson correlation of
sum(a_k b_k r**k). The series has one term if either variable is normal, and holds up to r = 1.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.blocks import Block
from rbdo_mdao.uncertainty.marginals import Marginals, normal_quadrature

_PAIRS_AT_ONCE = 4096


@cache
def _hermite_projection() -> Array:
    """The matrix from values at the quadrature nodes to the coefficients of order 1 and up."""
    nodes, weights = normal_quadrature()
    rows = [weights, weights * nodes[:, 0]]
    for order in range(1, weights.size - 1):
        rows.append((nodes[:, 0] * rows[-1] - np.sqrt(order) * rows[-2]) / np.sqrt(order + 1))
    return np.array(rows[1:]).T


def _series(terms: Array, r: Array) -> tuple[Array, Array]:
    """sum(terms_k r**k) from k = 1, and its derivative, for each row."""
    scaled = terms * np.vander(r, terms.shape[1], increasing=True)
    return r * scaled.sum(axis=1), scaled @ np.arange(1.0, terms.shape[1] + 1)


def _invert_series(terms: Array, pearson: Array) -> Array:
    """Newton's method, kept in a bracket; the series rises with r."""
    low, high, r = -np.ones_like(pearson), np.ones_like(pearson), pearson
    for _ in range(100):
        value, slope = _series(terms, r)
        done = np.abs(value - pearson) < 4e-15
        if done.all():
            break
        low, high = np.where(value < pearson, r, low), np.where(value > pearson, r, high)
        newton = r - (value - pearson) / np.maximum(slope, 1e-300)
        inside = (newton > low) & (newton < high)
        r = np.where(done, r, np.where(inside, newton, (low + high) / 2))
    return r


def _batches(pairs: Indices) -> Iterator[Indices]:
    for start in range(0, pairs.size, _PAIRS_AT_ONCE):
        yield pairs[start : start + _PAIRS_AT_ONCE]


def checked_pairs(
    names: Sequence[str], stated: Mapping[tuple[int, int], float]
) -> dict[tuple[int, int], float]:
    """The correlations that are not zero, each once."""
    merged: dict[tuple[int, int], float] = {}
    for (i, j), value in stated.items():
        subject = f"The correlation of '{names[i]}' and '{names[j]}'"
        if i == j:
            raise StudyError(f"{subject} needs two different variables.")
        if not -1 < value < 1:
            raise StudyError(
                f"{subject} must lie strictly between -1 and 1, not {value}. If one fixes the "
                "other, compute it from the other in the model."
            )
        if merged.setdefault((min(i, j), max(i, j)), value) != value:
            raise StudyError(f"{subject} is given twice, with different values. Keep one.")
    return {pair: value for pair, value in merged.items() if value}


class Correlations:
    """Stated Pearson correlations. `pairs` count within `columns`, the correlated variables."""

    def __init__(
        self, names: Sequence[str], blocks: Sequence[Block], stated: Mapping[tuple[int, int], float]
    ) -> None:
        self.columns, places = np.unique(np.array(list(stated), dtype=np.intp), return_inverse=True)
        self.pairs = places.reshape(-1, 2)
        self.pearson = np.array(list(stated.values()), dtype=float)
        self.names = [names[column] for column in self.columns]
        self._blocks = blocks
        normal, changing = np.zeros((2, len(names)), dtype=bool)
        for block in blocks:
            normal[block.columns], changing[block.columns] = block.is_normal, block.changes_shape
        self.changing = changing[self.columns]
        self._non_normal_pairs = np.flatnonzero(~normal[self.columns][self.pairs].all(axis=1))
        self.changing_pairs = np.flatnonzero(self.changing[self.pairs].any(axis=1))
        # Each block of correlated variables, by its number, and their places in `columns`.
        self._places = {
            number: np.searchsorted(self.columns, block.columns)
            for number, block in enumerate(blocks)
            if block.columns[0] in self.columns
        }

    def expand(self, marginals: Sequence[Marginals], *, rate: bool = False) -> Array:
        """A row of Hermite coefficients for each correlated x, or for its dx/d(mean)."""
        nodes, projection = normal_quadrature()[0], _hermite_projection()
        coefficients = np.empty((self.columns.size, projection.shape[1]))
        for number, places in self._places.items():
            marginal = marginals[number]
            if not marginal.has_variance:
                raise StudyError(
                    f"'{self.names[places[0]]}' has no finite variance, so it has no Pearson "
                    "correlation. Truncate it on both sides, or leave it uncorrelated."
                )
            z = np.broadcast_to(nodes, (nodes.size, marginal.mean.size))
            values = marginal.mean_rate(z) if rate else marginal.to_x(z)
            coefficients[places] = (values - values[nodes.size // 2]).T @ projection
        return coefficients

    def copula(self, marginals: Sequence[Marginals], *, tightened: bool) -> Copula:
        """The copula for these marginals. Tightening can change any shape; new means, only some."""
        if tightened:
            return self._solve(marginals, self._non_normal_pairs, self.pearson)
        if self.changing_pairs.size:
            return self._solve(marginals, self.changing_pairs, self._for_any_means.r)
        return self._for_any_means

    @cached_property
    def _for_any_means(self) -> Copula:
        """Right for every pair whose shapes do not change with the means."""
        fixed = np.setdiff1d(self._non_normal_pairs, self.changing_pairs)
        return self._solve([block.specimen() for block in self._blocks], fixed, self.pearson)

    def _solve(self, marginals: Sequence[Marginals], unknown: Indices, known: Array) -> Copula:
        coefficients, r = self.expand(marginals), known.copy()
        std = np.linalg.norm(coefficients, axis=1, keepdims=True)
        unit = coefficients / std
        for batch in _batches(unknown):
            terms = unit[self.pairs[batch, 0]] * unit[self.pairs[batch, 1]]
            self._check_reach(batch, terms)
            r[batch] = _invert_series(terms, self.pearson[batch])
        return Copula(self, marginals, unit, std, r)

    def _check_reach(self, batch: Indices, terms: Array) -> None:
        most, least = terms.sum(axis=1), terms[:, 1::2].sum(axis=1) - terms[:, ::2].sum(axis=1)
        pearson = self.pearson[batch]
        beyond = ~((least < pearson) & (pearson < most))
        if beyond.any():
            k = beyond.argmax()
            first, second = (self.names[place] for place in self.pairs[batch[k]])
            raise StudyError(
                f"'{first}' and '{second}' cannot have a correlation of {pearson[k]:g}: their "
                f"distributions allow only {least[k]:.4f} to {most[k]:.4f}. Choose a value in "
                "that range, or distributions of more similar shape."
            )

    def _matrix(self, values: Array) -> Array:
        matrix = np.eye(self.columns.size)
        first, second = self.pairs.T
        matrix[first, second] = matrix[second, first] = values
        return matrix

    def factorize(self, r: Array) -> Array:
        """The Cholesky factor of the matrix of normal correlations."""
        matrix = self._matrix(r)
        factor, failed_order = lapack.dpotrf(matrix, lower=True)
        if not failed_order:
            return factor
        # The direction of negative variance shows which variables are in conflict.
        weights = np.abs(np.linalg.eigh(matrix[:failed_order, :failed_order])[1][:, 0])
        culprits = [f"'{self.names[k]}'" for k in np.flatnonzero(weights > 1e-6)]
        listed = ", ".join(culprits[:12]) + (" and others" if len(culprits) > 12 else "")
        stated_is_valid = not lapack.dpotrf(self._matrix(self.pearson), lower=True)[1]
        qualifier = " once adjusted for their distributions" if stated_is_valid else ""
        raise StudyError(
            f"The correlations among {listed} cannot all hold: their matrix is not positive "
            f"definite{qualifier}. Weaken them, or state the missing pairs, which count as zero."
        )


@dataclass(frozen=True, eq=False)
class Copula:
    """z = factor @ u for the correlated variables, with r the normal correlation of each pair."""

    stated: Correlations
    marginals: Sequence[Marginals]
    unit: Array
    std: Array
    r: Array

    @cached_property
    def factor(self) -> Array:
        """The lower triangular factor; a StudyError if there is none."""
        return self.stated.factorize(self.r)

    @cached_property
    def inverse(self) -> Array:
        """The inverse of the factor."""
        return solve_triangular(self.factor, np.eye(len(self.factor)), lower=True)

    @cached_property
    def _r_rates(self) -> Array:
        """Entry (i, j) is d(r_ij)/d(mean_i), with the Pearson correlation held."""
        stated, unit = self.stated, self.unit
        rate = stated.expand(self.marginals, rate=True) / self.std
        unit_rate = rate - unit * (unit * rate).sum(axis=1, keepdims=True)
        rates = np.zeros_like(self.factor)
        for batch in _batches(stated.changing_pairs):
            first, second = stated.pairs[batch].T
            slope = _series(unit[first] * unit[second], self.r[batch])[1]
            for i, j in ((first, second), (second, first)):
                rates[i, j] = -_series(unit_rate[i] * unit[j], self.r[batch])[0] / slope
        return rates

    def gradient_to_means(self, u: Array, dg_dz: Array) -> Array:
        """The part of dg/d(means) that comes from the change of the factor L.

        dL = L tril(L^-1 dR L^-T), with the diagonal halved. One mean changes one row and column
        of R, so the bracket is p q' + q p', and running sums apply its triangle.
        """
        gradient, dg_du = np.zeros_like(u), dg_dz @ self.factor
        for i in np.flatnonzero(self.stated.changing):
            p, q = self.inverse[:, i], self.inverse @ self._r_rates[i]
            for left, right in ((p, q * u), (q, p * u)):
                gradient[:, i] += (dg_du * (right.cumsum(axis=1) - right / 2)) @ left
        return gradient
