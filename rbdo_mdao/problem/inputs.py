"""The inputs of the model about one design, and how they move with it. Nothing here runs it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.problem.design_problem import DesignProblem
from rbdo_mdao.uncertainty.blocks import STEP
from rbdo_mdao.uncertainty.transform import Transform


class InputsAtDesign:
    """The map from u to all inputs. `std` has the standard deviations that are free."""

    def __init__(self, problem: DesignProblem, design: Array) -> None:
        self.problem = problem
        self.design = design
        self.random = problem.random
        self.dimension = len(self.random)
        self._count = count = problem.mean_count
        self.std = design[count:]
        # The design's means, and zero for each parameter.
        self._base = np.zeros(len(problem.labels))
        self._base[:count] = design[:count]
        # Which of the random inputs are design variables.
        self._scattered = self.random < count
        self.transform = self._transform(self.std)

    def _transform(self, std: Array) -> Transform:
        factors = self.problem.tolerances.factors(std)
        return Transform(self.problem.variables, self._base[self.random], factors)

    def _placed(self, of_random: Array) -> Array:
        """Figures of the random inputs in the last axis, with zero for each of the others."""
        placed = np.zeros((*of_random.shape[:-1], len(self._base)))
        placed[..., self.random] = of_random
        return placed

    @cached_property
    def means(self) -> Array:
        """The inputs at which the objective is taken: the design, and the parameters' means."""
        means = self._placed(self.transform.mean)
        means[: self._count] = self.design[: self._count]
        return means

    @property
    def deviations(self) -> Array:
        """The standard deviation of each input."""
        return self._placed(self.transform.std)

    def inputs(self, u: Array) -> Array:
        x = self._base[None].repeat(len(u), axis=0)
        x[:, self.random] = self.transform.to_x(u)
        return x

    def chance_beyond(self, x: Array) -> float:
        """Of inputs that lie as far out as the row `x`: in any one of them, or in all together."""
        if not self.dimension:
            return 1.0
        u = self.transform.to_u(x[None, self.random])[0]
        farthest = np.abs(self.transform.directions @ u).max()
        return np.fmin(2 * self.dimension * ndtr(-farthest), chdtrc(self.dimension, u @ u))

    def chain_at_means(self, slopes: Array) -> Array:
        """From rows of derivatives to all inputs at the means, to those to the design."""
        return np.hstack([slopes[:, : self._count], np.nan_to_num(slopes) @ self._drifts.T])

    def chain_to_design(self, u: Array, slopes: Array) -> Array:
        """From derivatives to all inputs at the rows of `u`, to those to the design."""
        to_means = slopes.copy()
        to_means[:, self.random] = self.transform.gradient_to_means(u, slopes[:, self.random])
        rates = self.problem.for_design(to_means)
        rates[:, self._count :] = np.einsum("tri,ri->rt", self._widening(u), slopes)
        return rates

    def shifts(self, u: Array, at_means: np.ndarray, steps: Array) -> Array:
        """About how the inputs at each row move, for no step and then for that of each element
        of the design: shape (rows, 1 + elements, inputs)."""
        count = self._count
        shifts = np.zeros((len(u), 1 + len(steps), len(self._base)))
        shifts[:, 1 : 1 + count, :count] = np.diag(steps[:count])
        if len(u):
            widening = np.where(at_means[:, None], self._drifts[:, None], self._widening(u))
            shifts[:, 1 + count :] = widening.swapaxes(0, 1) * steps[count:, None]
        return shifts

    def _widening(self, u: Array) -> Array:
        """d inputs / d std at fixed `u`: shape (tolerances, rows, inputs)."""
        return self._by_std(lambda transform: transform.to_x(u), len(u))

    @cached_property
    def _drifts(self) -> Array:
        """d means / d std, which only a parameter that is truncated unevenly has."""
        drifts = self._by_std(lambda transform: transform.mean[None], 1)[:, 0]
        drifts[:, : self._count] = 0
        return drifts

    def _by_std(self, figures: Callable[[Transform], Array], rows: int) -> Array:
        """Central differences of some rows of figures of the random inputs."""
        if not (free := self.problem.tolerances):
            return np.zeros((0, rows, len(self._base)))
        changes = np.array([figures(wide) - figures(tight) for tight, wide in self._neighbours])
        if not self.transform.correlated:
            is_own = free.inputs[:, None, None] == self.random
            changes = np.where(is_own, changes, 0)
        return self._placed(changes / (2 * STEP * self.std[:, None, None]))

    @cached_property
    def _neighbours(self) -> list[tuple[Transform, Transform]]:
        """With correlation, one tolerance can move every input, so each is stepped apart."""
        std = self.std
        steps = STEP * (np.diag(std) if self.transform.correlated else std[None])
        return [(self._transform(std - step), self._transform(std + step)) for step in steps]
