"""The Nataf model: the normal correlations that give stated Pearson correlations.

Expand each standardized variable in orthonormal Hermite polynomials of its z, with coefficients
a_k and b_k. By Mehler's formula, normals with correlation r give the pair a Pearson correlation of
sum(a_k b_k r**k). The series has one term if either variable is normal, and holds up to r = 1.

Liu and Der Kiureghian (1986), "Multivariate distribution models with prescribed marginals and
covariances", Probabilistic Engineering Mechanics 1(2).
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.blocks import Block, Blocks
from rbdo_mdao.uncertainty.distributions import MarginalRecipe
from rbdo_mdao.uncertainty.marginals import normal_quadrature

# Each pair takes a row of a kilobyte, and there may be millions.
_PAIRS_AT_ONCE = 4096

Pair = tuple[int, int]


@cache
def _hermite_projection() -> Array:
    """The matrix from values at the quadrature nodes to the coefficients of order 1 and up."""
    nodes, weights = normal_quadrature()
    z = nodes.ravel()
    rows = [weights, weights * z]
    for order in range(1, weights.size - 1):
        rows.append((z * rows[-1] - np.sqrt(order) * rows[-2]) / np.sqrt(order + 1))
    return np.array(rows[1:]).T


def _series(terms: Array, r: Array) -> tuple[Array, Array]:
    """sum(terms_k r**k) from k = 1, and its derivative, for each row."""
    scaled = terms * np.vander(r, terms.shape[1], increasing=True)
    return r * scaled.sum(axis=1), scaled @ np.arange(1.0, terms.shape[1] + 1)


def _invert_series(terms: Array, pearson: Array) -> Array:
    """Newton's method, kept in a bracket; the series rises with r."""
    low, high = -np.ones_like(pearson), np.ones_like(pearson)
    r = pearson
    for _ in range(100):
        value, slope = _series(terms, r)
        excess = value - pearson
        done = np.abs(excess) < 4e-15
        if done.all():
            break
        low = np.where(excess < 0, r, low)
        high = np.where(excess > 0, r, high)
        newton = r - excess / np.maximum(slope, 1e-300)
        inside = (newton > low) & (newton < high)
        r = np.select([done, inside], [r, newton], (low + high) / 2)
    return r


def _batches(pairs: Indices) -> list[Indices]:
    return np.array_split(pairs, pairs.size // _PAIRS_AT_ONCE + 1)


def checked_pairs(names: Sequence[str], stated: Mapping[Pair, float]) -> dict[Pair, float]:
    """The correlations that are not zero, each once. An element may go by two names."""
    merged: dict[Pair, float] = {}
    for (i, j), value in stated.items():
        subject = f"The correlation of '{names[i]}' and '{names[j]}'"
        if i == j:
            raise StudyError(f"{subject} needs two different variables.")
        if merged.setdefault((min(i, j), max(i, j)), value) != value:
            raise StudyError(f"{subject} is given twice, with different values. Keep one.")
    return {pair: value for pair, value in merged.items() if value}


class Correlations:
    """Stated correlations. `pairs` count within `columns`, the correlated variables.

    They are Pearson's, or Spearman's for the pairs that are `ranked`. Ranks do not depend on the
    marginals, so there the normals have r = 2 sin(pi rho / 6) at any design.
    """

    def __init__(
        self,
        names: Sequence[str],
        recipes: Sequence[MarginalRecipe],
        stated: Mapping[Pair, float],
        ranked: Collection[Pair],
    ) -> None:
        self.columns, places = np.unique(np.array(list(stated), dtype=int), return_inverse=True)
        self.pairs = places.reshape(-1, 2)
        self._names = np.array(names)[self.columns]
        self._blocks = Blocks(self._names, [recipes[column] for column in self.columns])
        by_rank = np.array([pair in ranked or pair[::-1] in ranked for pair in stated], dtype=bool)
        rho = np.fromiter(stated.values(), float)
        self._stated = np.where(by_rank, 2 * np.sin(np.pi * rho / 6), rho)
        self.changing = self._blocks.changes_shape
        is_known = by_rank | self._blocks.is_normal[self.pairs].all(axis=1)
        self._non_normal_pairs = np.flatnonzero(~is_known)
        self.changing_pairs = np.flatnonzero(~is_known & self.changing[self.pairs].any(axis=1))

    def copula(self, means: Array, factors: Array) -> "Copula":
        """The copula at a design. Tightening can change any shape; new means, only some."""
        if (factors < 1).any():
            unknown, r = self._non_normal_pairs, self._stated
        elif self.changing_pairs.size:
            unknown, r = self.changing_pairs, self._for_any_means.r
        else:
            return self._for_any_means
        return self._solve(self._blocks.at(means[self.columns], factors[self.columns]), unknown, r)

    @cached_property
    def _for_any_means(self) -> "Copula":
        """Right for every pair whose shapes do not change with the means."""
        fixed = np.setdiff1d(self._non_normal_pairs, self.changing_pairs)
        return self._solve(self._blocks.specimen(), fixed, self._stated)

    def expand(self, blocks: Sequence[Block], method: str) -> Array:
        """A row of Hermite coefficients for each variable, of this method of its marginal."""
        nodes, projection = normal_quadrature()[0], _hermite_projection()
        z = np.tile(nodes, self.columns.size)
        coefficients = np.empty((self.columns.size, projection.shape[1]))
        for columns, marginals in blocks:
            if not marginals.has_variance:
                raise StudyError(
                    f"'{self._names[columns][0]}' has no finite variance, so it has no "
                    "Pearson correlation. Truncate it on both sides, or leave it uncorrelated."
                )
            values = getattr(marginals, method)(z[:, columns])
            coefficients[columns] = (values - values[nodes.size // 2]).T @ projection
        return coefficients

    def _solve(self, blocks: Sequence[Block], unknown: Indices, known: Array) -> "Copula":
        coefficients = self.expand(blocks, "to_x")
        std = np.linalg.norm(coefficients, axis=1, keepdims=True)
        unit = coefficients / std
        r = known.copy()
        for batch in _batches(unknown):
            terms = unit[self.pairs[batch]].prod(axis=1)
            self._check_reach(batch, terms)
            r[batch] = _invert_series(terms, self._stated[batch])
        return Copula(self, blocks, unit, std, r)

    def _check_reach(self, batch: Indices, terms: Array) -> None:
        least = _series(terms, -np.ones(batch.size))[0]
        most = terms.sum(axis=1)
        pearson = self._stated[batch]
        for k in np.flatnonzero(~((least < pearson) & (pearson < most))):
            first, second = self._names[self.pairs[batch[k]]]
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
        culprits = [f"'{self._names[k]}'" for k in np.flatnonzero(weights > 1e-6)]
        listed = ", ".join(culprits[:12]) + (" and others" if len(culprits) > 12 else "")
        stated_is_valid = not lapack.dpotrf(self._matrix(self._stated), lower=True)[1]
        qualifier = " once adjusted for their distributions" if stated_is_valid else ""
        raise StudyError(
            f"The correlations among {listed} cannot all hold: their matrix is not positive "
            f"definite{qualifier}. Weaken them, or state the missing pairs, which count as zero."
        )


@dataclass(frozen=True, eq=False)
class Copula:
    """z = factor @ u for the correlated variables, with r the normal correlation of each pair.

    `unit` has the Hermite coefficients of the variables, each divided by its `std`.
    """

    stated: Correlations
    blocks: Sequence[Block]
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
        rate = stated.expand(self.blocks, "mean_rate") / self.std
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
        gradient = np.zeros_like(dg_dz)
        dg_du = dg_dz @ self.factor
        for i in np.flatnonzero(self.stated.changing):
            p, q = self.inverse[:, i], self.inverse @ self._r_rates[i]
            for left, right in ((p, q * u), (q, p * u)):
                gradient[:, i] += (dg_du * (right.cumsum(axis=-1) - right / 2)) @ left
        return gradient
