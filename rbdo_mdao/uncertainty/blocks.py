"""Sorts variables into blocks of one family, and builds their marginals at a design."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.distributions import Distribution, Recipe
from rbdo_mdao.uncertainty.marginals import (
    LogNormalMarginals,
    Marginals,
    NormalMarginals,
    WeibullMarginals,
)
from rbdo_mdao.uncertainty.truncation import TruncatedMarginals

_SIDES = np.array([[-1.0], [1.0]])
_LEAST_MASS = 1e-250


class Block:
    """The variables at `columns`, which share a family and are all truncated or all whole."""

    def __init__(self, columns: Sequence[int], names: Sequence[str], recipes: Sequence[Recipe]):
        self.columns = np.array(columns)
        # A slice takes a view where an index array would copy.
        adjacent = columns[-1] - columns[0] + 1 == len(columns)
        self.selector = slice(columns[0], columns[-1] + 1) if adjacent else self.columns
        self._names = [names[column] for column in columns]
        own = [recipes[column] for column in columns]
        self._family, self._positive = own[0].family, own[0].positive
        self._mean = np.array([recipe.mean for recipe in own])
        self._spread = np.array([recipe.spread for recipe in own])
        self._relative = np.array([recipe.relative for recipe in own])
        self._bounds = np.array([(recipe.lower, recipe.upper) for recipe in own]).T
        self._sigmas = np.array([recipe.sigmas for recipe in own])
        self._truncated = any(_cut_sides(own[0]))
        self.scatter = np.isnan(self._mean)
        self.is_normal = self._family is NormalMarginals and not self._truncated
        self._shaped_by_cov = self._family in (LogNormalMarginals, WeibullMarginals)

    @property
    def changes_shape(self) -> NDArray[np.bool_]:
        """Where a new mean does more than shift and stretch the distribution."""
        offsets = np.isfinite(self._bounds).any(axis=0)
        return self.scatter & np.where(self._relative, offsets, self._shaped_by_cov)

    def _refuse(self, wrong: NDArray[np.bool_], mean: Array, cause: str) -> None:
        if wrong.any():
            first = int(wrong.argmax())
            raise StudyError(
                f"'{self._names[first]}' cannot have a mean of {mean[first]:g}: {cause}"
            )

    def at(self, means: Array, factors: Array) -> Marginals:
        """The marginals, given every variable's mean and the factor on its spread."""
        mean = np.where(self.scatter, means[self.selector], self._mean)
        self._refuse(~np.isfinite(mean), mean, "it must be finite.")
        if self._positive:
            self._refuse(
                mean <= 0,
                mean,
                "its distribution has only positive values. Keep its bounds and start above zero.",
            )
        spread, rate = self._spread * factors[self.selector], np.zeros(mean.size)
        if self._relative.any():
            rate = spread * np.sign(mean) * self._relative
            spread = np.where(self._relative, spread * np.abs(mean), spread)
            self._refuse(
                spread == 0,
                mean,
                "cov= gives no scatter there. Give std=, or keep its bounds away from zero.",
            )
        parent = self._family(mean, spread, rate)
        return self._truncate(parent) if self._truncated else parent

    def _truncate(self, parent: Marginals) -> Marginals:
        by_sigmas = np.isfinite(self._sigmas)
        if not parent.has_variance:
            cause = "it has no standard deviation for sigmas= to count. Give lower= and upper=."
            self._refuse(by_sigmas, parent.mean, cause)
        stated = self._bounds + np.where(self.scatter, parent.mean, 0.0)
        reach = _SIDES * self._sigmas * parent.stated_std
        nearer = _SIDES * (parent.mean + reach) < _SIDES * stated
        bounds = np.where(nearer, parent.mean + reach, stated)
        rates = 1 + np.where(nearer, reach, 0.0) * parent.spread_rate / parent.spread
        truncated = TruncatedMarginals(parent, bounds, rates)
        self._refuse(
            ~(truncated.mass > _LEAST_MASS),
            parent.mean,
            "its truncation leaves no probability. Check the bounds and their units.",
        )
        return truncated


def _cut_sides(recipe: Recipe) -> tuple[bool, bool]:
    by_sigmas = recipe.sigmas < np.inf
    return by_sigmas or recipe.lower > -np.inf, by_sigmas or recipe.upper < np.inf


def sort_into_blocks(names: Sequence[str], distributions: Sequence[Distribution]) -> list[Block]:
    """Blocks that together hold each scalar variable once."""
    recipes = [
        distribution.elements(1, name)[0]._recipe()
        for name, distribution in zip(names, distributions, strict=True)
    ]
    members: dict[object, list[int]] = {}
    for column, recipe in enumerate(recipes):
        members.setdefault((recipe.family, _cut_sides(recipe)), []).append(column)
    return [Block(columns, names, recipes) for columns in members.values()]
