"""Sorts variables into blocks of one family, and builds their marginals at a design."""

from __future__ import annotations

from collections.abc import Container, Sequence

import numpy as np
from numpy.typing import NDArray

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.distributions import Distribution, MarginalRecipe
from rbdo_mdao.uncertainty.marginals import (
    LogNormalMarginals,
    Marginals,
    NormalMarginals,
    WeibullMarginals,
)
from rbdo_mdao.uncertainty.offsets import OffsetMarginals
from rbdo_mdao.uncertainty.tabulated import DiscreteShape
from rbdo_mdao.uncertainty.truncation import TruncatedMarginals

_SIDES = np.array([[-1.0], [1.0]])
_LEAST_MASS = 1e-250


class Block:
    """The variables at `columns`, which share a family and are all truncated or all whole."""

    def __init__(
        self, columns: Sequence[int], names: Sequence[str], recipes: Sequence[MarginalRecipe]
    ):
        self.columns = np.array(columns)
        # A slice takes a view where an index array would copy.
        adjacent = columns[-1] - columns[0] + 1 == len(columns)
        self.selector = slice(columns[0], columns[-1] + 1) if adjacent else self.columns
        self._names = [names[column] for column in columns]
        own = [recipes[column] for column in columns]
        self.family, self._positive = own[0].family, own[0].positive
        self._mean = np.array([recipe.mean for recipe in own])
        self._spread = np.array([recipe.spread for recipe in own])
        self._relative = np.array([recipe.relative for recipe in own])
        self._bounds = np.array([(recipe.lower, recipe.upper) for recipe in own]).T
        self._sigmas = np.array([recipe.sigmas for recipe in own])
        self._truncated = any(_cut_sides(own[0]))
        self._is_offset = own[0].nominal is not None
        self._nominal = np.array([recipe.nominal or 0.0 for recipe in own])
        self._centred = np.isnan(self._mean)
        self.scatter = self._centred | np.isnan(self._nominal)
        self.moved = np.array([recipe.moved for recipe in own])
        self.is_normal = self.family is NormalMarginals and not self._truncated
        self._shaped_by_cov = self.family in (LogNormalMarginals, WeibullMarginals)

    @property
    def changes_shape(self) -> NDArray[np.bool_]:
        """Where a new mean does more than shift and stretch the distribution."""
        offsets = np.isfinite(self._bounds).any(axis=0)
        return self._centred & np.where(self._relative, offsets, self._shaped_by_cov)

    def _refuse(self, wrong: NDArray[np.bool_], cause: str, mean: Array | None = None) -> None:
        if wrong.any():
            first = int(wrong.argmax())
            if mean is not None:
                cause = f"cannot have a mean of {mean[first]:g}: {cause}"
            raise StudyError(f"'{self._names[first]}' {cause}")

    def at(self, means: Array, factors: Array) -> Marginals:
        """The marginals, given every variable's mean and the factor on its spread."""
        return self._build(means[self.selector], factors[self.selector])

    def specimen(self) -> Marginals:
        """The marginals at some valid design, for what depends on their shapes alone."""
        return self._build(np.where(self._relative, 1.0, self._spread), 1.0)

    def _build(self, means: Array, factors: Array | float) -> Marginals:
        self._refuse(self.scatter & ~np.isfinite(means), "it must be finite.", means)
        mean = np.where(self._centred, means, self._mean)
        if self._positive:
            self._refuse(
                mean <= 0,
                "its distribution has only positive values. Keep its bounds and start above zero.",
                mean,
            )
        spread, rate = self._spread * factors, np.zeros(mean.size)
        if self._relative.any():
            rate = spread * np.sign(mean) * self._relative
            spread = np.where(self._relative, spread * np.abs(mean), spread)
            self._refuse(
                spread == 0,
                "cov= gives no scatter there. Give std=, or keep its bounds away from zero.",
                mean,
            )
        parent = self.family(mean, spread, rate)
        law = self._truncate(parent) if self._truncated else parent
        if self._is_offset:
            return OffsetMarginals(law, np.where(self.scatter, means, self._nominal))
        return law

    def _truncate(self, parent: Marginals) -> Marginals:
        by_sigmas = np.isfinite(self._sigmas)
        if not parent.has_variance:
            self._refuse(
                by_sigmas, "has no standard deviation for sigmas= to count. Give lower= and upper=."
            )
        stated = self._bounds + np.where(self._centred, parent.mean, 0.0)
        reach = _SIDES * self._sigmas * parent.stated_std
        nearer = _SIDES * (parent.mean + reach) < _SIDES * stated
        bounds = np.where(nearer, parent.mean + reach, stated)
        rates = 1 + np.where(nearer, reach, 0.0) * parent.spread_rate / parent.spread
        truncated = TruncatedMarginals(parent, bounds, rates)
        self._refuse(
            ~(truncated.mass > _LEAST_MASS),
            "has no probability left after truncation. Check the bounds and their units.",
        )
        return truncated


def _cut_sides(recipe: MarginalRecipe) -> tuple[bool, bool]:
    by_sigmas = recipe.sigmas < np.inf
    return by_sigmas or recipe.lower > -np.inf, by_sigmas or recipe.upper < np.inf


def sort_into_blocks(
    names: Sequence[str], distributions: Sequence[Distribution], correlated: Container[int]
) -> list[Block]:
    """Blocks that hold each scalar variable once, the correlated ones apart from the rest."""
    recipes = [
        distribution.elements(1, name)[0]._recipe()
        for name, distribution in zip(names, distributions, strict=True)
    ]
    members: dict[object, list[int]] = {}
    for column, recipe in enumerate(recipes):
        if isinstance(recipe.family, DiscreteShape) and recipe.spread != 1:
            raise StudyError(f"'{names[column]}' is discrete, so it has no tolerance to choose.")
        kind = recipe.family, _cut_sides(recipe), recipe.nominal is None, column in correlated
        members.setdefault(kind, []).append(column)
    return [Block(columns, names, recipes) for columns in members.values()]
