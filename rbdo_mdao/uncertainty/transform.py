"""The map between a study's random variables x and independent standard normals u.

u -> z mixes the correlated variables (the Nataf model); z -> x applies each one's marginal.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.blocks import sort_into_blocks
from rbdo_mdao.uncertainty.distributions import Distribution
from rbdo_mdao.uncertainty.nataf import Correlations, checked_pairs
from rbdo_mdao.uncertainty.tabulated import DiscreteShape, MeasuredShape

# An error of this share of a probability shows in its second digit.
_NOTABLE_SHARE = 0.01
# A count of fewer readings than this gives a probability to no better than a factor of two.
_FEWEST_READINGS = 10
# In deviations: the steps further out are too rare to be worth a part of space each.
_FARTHEST_STEP = 5.2
# Each part costs some hundreds of points. This allows three values in each of three inputs.
_MOST_PARTS = 27
# Each costs a few points at every design, so more would be as dear as plain samples.
_MOST_COMBINATIONS = 256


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
        families = {int(i): block.family for block in self._blocks for i in block.columns}
        ordered = sorted(families.items())
        self.discrete = {i: shape for i, shape in ordered if isinstance(shape, DiscreteShape)}
        # How many readings each measured variable has.
        self.readings = {i: shape.count for i, shape in ordered if isinstance(shape, MeasuredShape)}
        if refused := correlated & {*self.discrete, *self.readings}:
            raise StudyError(
                f"'{self.names[min(refused)]}' is discrete or measured, so it cannot be "
                "correlated. Fit a distribution to it, or compute the other input from it."
            )
        self._correlations = Correlations(self.names, self._blocks, pairs)
        self._scatter = np.zeros(len(self.names), dtype=bool)
        for block in self._blocks:
            self._scatter[block.columns] = block.scatter

    @property
    def listed(self) -> list[str]:
        """The discrete and the measured variables, whose slopes in u cannot be relied on."""
        return [self.names[i] for i in (*self.discrete, *self.readings)]

    def steps(self) -> dict[int, Array]:
        """Where to cut u along each discrete variable, so that no part hides a step.

        If that makes too many parts, only the rare values between likelier ones are set apart.
        """
        steps = {i: s.edges[np.abs(s.edges) < _FARTHEST_STEP] for i, s in self.discrete.items()}
        if math.prod(edges.size + 1 for edges in steps.values()) > _MOST_PARTS:
            hidden = {i: shape.hidden for i, shape in self.discrete.items() if shape.hidden.size}
            each = max(_MOST_PARTS // 2 // max(len(hidden), 1), 1)
            steps = {i: np.unique(ends[:each]) for i, ends in hidden.items()}
        return {i: steps.get(i, np.empty(0)) for i in self.discrete}

    def combinations(self, negligible: float) -> tuple[Array, Array] | None:
        """A point of u for each combination of discrete values, and its probability.

        The rarest, which hold a `negligible` probability, are left out. None if too many remain.
        """
        u, masses = np.zeros((1, len(self.names))), np.ones(1)
        for i, shape in self.discrete.items():
            joint = np.outer(masses, shape.weights).ravel()
            order = np.argsort(joint, kind="stable")
            kept = order[joint[order].cumsum() > negligible / len(self.discrete)]
            if kept.size > _MOST_COMBINATIONS:
                return None
            rows, values = np.divmod(kept, shape.weights.size)
            u, masses = u[rows], joint[kept]
            u[:, i] = shape.middles[values]
        return u, masses

    def unsupported(self, pf: float) -> str:
        """Why the measurements cannot show a probability to be as low as this, if they cannot."""
        for i, count in sorted(self.readings.items(), key=lambda item: item[1]):
            if count * pf < _FEWEST_READINGS:
                return (
                    f"the {count:,} measurements of {self.names[i]!r} are too few to show a "
                    f"probability below {min(_FEWEST_READINGS / count, 1):.2g}"
                )
        return ""

    @property
    def warnings(self) -> list[str]:
        """Of scatter that is not used where it was written to lie."""
        moved = {
            self.names[column]: mean
            for block in self._blocks
            for column, mean in zip(block.columns, block.moved, strict=True)
            if mean
        }
        if not moved:
            return []
        (name, mean), others = next(iter(moved.items())), len(moved) - 1
        return [
            f"The SciPy scatter of {name!r} has a mean of {mean:.4g}, and was moved so that its "
            f"mean is the nominal value{f', as was that of {others} more' * bool(others)}. To add "
            "it to the nominal value as it is written, put it in rb.Offset(...)."
        ]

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
        """The real standard deviations; half the 16-84% range where there is none.

        They scale every small move of an input, so a discrete parameter, which allows none, has 0.
        """
        movable = self._variables._scatter | ~self._is_discrete
        return self._joined([std for _, std in self._moments]) * movable

    @property
    def _is_discrete(self) -> NDArray[np.bool_]:
        return np.isin(np.arange(self.dimension), list(self._variables.discrete))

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

    @cached_property
    def inexact_tails(self) -> Array:
        """For each variable, the probability of the values that the map only extrapolates."""
        tails = []
        for marginal in self._marginals:
            edges, shares = marginal.accurate_between, np.zeros((2, 1))
            if edges is not None:
                inside = (edges > marginal.lower) & (edges < marginal.upper)
                z = marginal.to_z(np.where(inside, edges, marginal.mean))
                shares = np.where(inside, ndtr(-np.abs(z)), 0.0)
            tails.append(shares.sum(axis=0))
        return self._joined(tails)

    def cautions(self, pf: float, target: float | None) -> tuple[str, ...]:
        """Warnings where such a tail could change this probability, or its verdict."""
        tails, variables = self.inexact_tails, self._variables
        unknown = tuple(
            f"{variables.names[i]!r} takes only the range of its {count:,} measurements, and its "
            f"tails are unknown: a share of up to {1 - 0.05 ** (1 / count):.2g} may lie beyond "
            "either end. The interval does not allow for that, nor for the chance in the sample."
            for i, count in variables.readings.items()
        )
        return unknown + tuple(
            f"SciPy's quantiles of {self._variables.names[i]!r} are not accurate in a tail of "
            f"probability {tails[i]:.1g}, so this probability may be off by that much. A built-in "
            "distribution has no such limit."
            for i in np.flatnonzero(tails > _NOTABLE_SHARE * max(pf, target or 0.0))
        )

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

    @cached_property
    def directions(self) -> Array:
        """Unit rows: each variable is a function of its row times u."""
        return self._to_z(np.eye(self.dimension)).T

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
        scores[:, self._is_discrete] = np.nan
        return scores / step
