"""The map between a study's random variables x and independent standard normals u.

u -> z mixes the correlated variables (the Nataf model); z -> x applies each one's marginal.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.blocks import sort_into_blocks
from rbdo_mdao.uncertainty.distributions import Distribution
from rbdo_mdao.uncertainty.nataf import Correlations, checked_pairs


class RandomVariables:
    """Scalar random variables, with Pearson correlations in x-space keyed by pairs of positions."""

    def __init__(
        self,
        names: Sequence[str],
        distributions: Sequence[Distribution],
        correlations: Mapping[tuple[int, int], float],
    ) -> None:
        self.names = tuple(names)
        pairs = checked_pairs(self.names, correlations)
        correlated = {column for pair in pairs for column in pair}
        self._blocks = sort_into_blocks(self.names, distributions, correlated)
        self._correlations = Correlations(self.names, self._blocks, pairs)
        self._scatter = np.zeros(len(self.names), dtype=bool)
        for block in self._blocks:
            self._scatter[block.columns] = block.scatter

    def at(self, means: Array) -> Transform:
        """The transform at a design. The entries of `means` for parameters are ignored."""
        means = np.array(means, dtype=float)
        if means.shape != self._scatter.shape:
            raise StudyError(f"Expected {len(self.names)} means, but got shape {means.shape}.")
        return Transform(self, means, np.ones(means.size))


class Transform:
    """The joint distribution at one design. Points are rows: arrays have shape (m, dimension)."""

    def __init__(self, variables: RandomVariables, means: Array, factors: Array) -> None:
        self._variables, self._means, self._factors = variables, means, factors
        self._marginals = [block.at(means, factors) for block in variables._blocks]
        self._selectors = [block.selector for block in variables._blocks]
        correlations = variables._correlations
        self._correlated = correlations.columns
        self._copula = None
        if self._correlated.size:
            self._copula = correlations.copula(self._marginals, tightened=bool((factors < 1).any()))
            self._factor = self._copula.factor

    @property
    def dimension(self) -> int:
        """The number of random variables."""
        return self._means.size

    @property
    def correlated(self) -> bool:
        return self._copula is not None

    def _joined(self, parts: Sequence[Any]) -> Array:
        joined = np.empty(self.dimension)
        for selector, part in zip(self._selectors, parts, strict=True):
            joined[selector] = part
        joined.flags.writeable = False
        return joined

    @cached_property
    def _moments(self) -> list[tuple[Array, Array]]:
        return [marginal.moments() for marginal in self._marginals]

    @cached_property
    def mean(self) -> Array:
        """The real means, after truncation; the median of a variable with no finite variance."""
        return self._joined([mean for mean, _ in self._moments])

    @cached_property
    def std(self) -> Array:
        """The real standard deviations; half the 16-84% range where there is none."""
        return self._joined([std for _, std in self._moments])

    @cached_property
    def stated_std(self) -> Array:
        """The standard deviations as the user gave them, before truncation."""
        return self._joined([marginal.stated_std for marginal in self._marginals])

    @cached_property
    def moving_support(self) -> NDArray[np.bool_]:
        """Where tightening a variable moves an end of its support."""
        moved = []
        for block, old in zip(self._variables._blocks, self._marginals, strict=True):
            new = block.at(self._means, self._factors * (1 - 1e-4))
            moved.append((new.lower != old.lower) | (new.upper != old.upper))
        moving = self._joined(moved) > 0
        moving.flags.writeable = False
        return moving

    def tightened(self, factors: Array) -> Transform:
        """The same means and correlations, with each stated standard deviation times its factor."""
        factors = np.asarray(factors, dtype=float)
        if factors.shape != self._means.shape or not ((factors > 0) & (factors <= 1)).all():
            raise StudyError(f"Tightening needs {self.dimension} factors in (0, 1], not {factors}.")
        return Transform(self._variables, self._means, self._factors * factors)

    def _each(self, method: str, points: Array) -> Array:
        """Apply a method of the marginals to each block's columns."""
        if len(self._marginals) == 1:
            return getattr(self._marginals[0], method)(points)
        result = np.empty(points.shape)
        for selector, marginal in zip(self._selectors, self._marginals, strict=True):
            result[..., selector] = getattr(marginal, method)(points[..., selector])
        return result

    def _mixed(self, points: Array, matrix: Array) -> Array:
        if self._correlated.size == self.dimension:
            return points @ matrix
        mixed = points.copy()
        mixed[..., self._correlated] = points[..., self._correlated] @ matrix
        return mixed

    def _to_z(self, u: Array) -> Array:
        u = np.asarray(u, dtype=float)
        return u if self._copula is None else self._mixed(u, self._factor.T)

    def to_x(self, u: Array) -> Array:
        """The physical values at standard normal points."""
        return self._each("to_x", self._to_z(u))

    def to_u(self, x: Array) -> Array:
        """The inverse of `to_x`. A value outside its support counts as 37.5 deviations out."""
        z = self._each("to_z", np.asarray(x, dtype=float))
        return z if self._copula is None else self._mixed(z, self._copula.inverse.T)

    def gradient_to_u(self, u: Array, dg_dx: Array) -> Array:
        """dg/du, from dg/dx at the same points."""
        dg_dz = dg_dx * self._each("slope", self._to_z(u))
        return dg_dz if self._copula is None else self._mixed(dg_dz, self._factor)

    def gradient_to_means(self, u: Array, dg_dx: Array) -> Array:
        """dg/d(means) at fixed u, from dg/dx at the same points; zero for parameters."""
        z = self._to_z(u)
        gradient = np.where(self._variables._scatter, dg_dx * self._each("mean_rate", z), 0.0)
        if self._copula is not None and self._copula.stated.changing_pairs.size:
            dg_dz, columns = dg_dx * self._each("slope", z), self._correlated
            u = np.broadcast_to(np.asarray(u, dtype=float), dg_dz.shape)
            gradient[:, columns] += self._copula.gradient_to_means(u[:, columns], dg_dz[:, columns])
        return gradient

    def log_density(self, x: Array) -> Array:
        """The log of the joint density at each point; -inf outside the support."""
        x = np.asarray(x, dtype=float)
        total = self._each("log_density", x).sum(axis=-1)
        if self._copula is None:
            return total
        z = self._each("to_z", x)[..., self._correlated]
        u = z @ self._copula.inverse.T
        log_determinant = np.log(self._factor.diagonal()).sum()
        return total + (z * z - u * u).sum(axis=-1) / 2 - log_determinant

    def spread_scores(self, x: Array) -> Array:
        """d ln(density) / d ln(stated std) of each variable; it misses a `moving_support`."""
        step = 1e-5
        factors = np.full(self.dimension, 1 - step)
        scores = self._each("log_density", x) - self.tightened(factors)._each("log_density", x)
        for column in self._correlated:
            alone = np.where(np.arange(self.dimension) == column, factors, 1.0)
            scores[:, column] = self.log_density(x) - self.tightened(alone).log_density(x)
        return scores / step
