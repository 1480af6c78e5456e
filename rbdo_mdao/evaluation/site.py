"""A model in use, and its limit states in u-space at one design."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.derivatives import Derivatives
from rbdo_mdao.evaluation.evaluator import Columns, Evaluator
from rbdo_mdao.evaluation.model import Limit, Side, UncertainModel

# A design variable without scatter is differenced as if its range were this many deviations.
_DEVIATIONS_IN_RANGE = 20
# Bounds further apart than this only stand for none.
_NOMINAL_SPAN = 1e12
# In deviations. More noise than this is no excuse for a violation.
_MOST_NOISE = 0.02


def columns_of(limits: Sequence[Limit]) -> Columns:
    return tuple(limit.column for limit in limits)


class LiveModel:
    """A model with the evaluator of one run. If `moving`, derivatives to the design are wanted."""

    def __init__(
        self, model: UncertainModel, evaluator: Evaluator, design: Array, moving: bool
    ) -> None:
        self.model, self.evaluator = model, evaluator
        self.size = len(design)
        self.fixed = np.setdiff1d(np.arange(self.size), model.random)
        self.scales = np.zeros(len(model.labels))
        self.scales[model.random] = self.at(design).transform.std
        self.widths = _widths(design, model.lower, model.upper, self.scales[: self.size])
        lower, upper = np.full((2, len(self.scales)), [[-np.inf], [np.inf]])
        if moving:
            self.scales[self.fixed] = self.widths[self.fixed] / _DEVIATIONS_IN_RANGE
            lower[self.fixed], upper[self.fixed] = model.lower[self.fixed], model.upper[self.fixed]
        self.derivatives = Derivatives(evaluator, self.scales, lower, upper)

    def at(self, design: Array) -> "Site":
        return Site(self, np.array(design, dtype=float))

    def scaled_noise(self, least_scale: float = 0.0) -> float:
        """The model's noise, as the share of the design's widths that would cause as much."""
        scale = max(least_scale, float((self.scales[: self.size] / self.widths).max()))
        return 2 * min(self.derivatives.noise, _MOST_NOISE) * scale

    def why_undefined(self) -> str:
        reason = self.evaluator.last_failure
        return f" The model last said: {reason}" if reason else ""


def _widths(design: Array, lower: Array, upper: Array, std: Array) -> Array:
    """The range of each design variable, unless its bounds are absent or only nominal."""
    span = upper - lower
    typical = np.maximum(np.abs(design), _DEVIATIONS_IN_RANGE * std)
    bounded = (span > 0) & (span < _NOMINAL_SPAN)
    guess = np.where(typical > 0, typical, np.where(bounded, span, 1.0))
    # A start next to zero says nothing of the variable's size.
    least = np.minimum(1e-4 * np.where(bounded, span, 0), 1.0)
    return np.where(bounded, np.clip(20 * guess, least, span), guess)


class Site:
    """The model's random inputs about one design."""

    def __init__(self, live: LiveModel, design: Array) -> None:
        self.live, self.design = live, design
        self.random = live.model.random
        self.dimension = len(self.random)
        self._base = np.append(design, np.zeros(len(live.model.labels) - len(design)))
        self.transform = live.model.variables.at(self._base[self.random])
        self._scattered = self.random < len(design)

    @cached_property
    def means(self) -> Array:
        """The inputs at which the objective is taken: the design, and the parameters' means."""
        means = self._base.copy()
        means[self.random[~self._scattered]] = self.transform.mean[~self._scattered]
        return means

    def inputs(self, u: Array) -> Array:
        x = np.empty((len(u), len(self._base)))
        x[:] = self._base
        if self.dimension:
            x[:, self.random] = self.transform.to_x(u)
        return x

    def outputs(self, u: Array, columns: Columns) -> Array:
        return self.live.evaluator.values(self.inputs(u), columns)

    def nominal(self, columns: Columns, linearize: bool) -> Array:
        run = self.live.derivatives if linearize else self.live.evaluator
        return run.values(self.means[None], columns)[0]

    def nominal_rates(self, columns: Columns) -> Array:
        """d outputs / d design at the means."""
        wrt = np.arange(len(self.design))
        return self.live.derivatives.jacobians(self.means[None], columns, wrt)[0]

    def design_rates(self, u: Array, column: int) -> Array:
        """d output / d design at each row of `u`, which stays where it is as the design moves."""
        live, x = self.live, self.inputs(u)
        wrt = np.arange(x.shape[1])
        if not (self._scattered.any() and self.transform.correlated):
            wrt = wrt[: len(self.design)]
        slopes = np.zeros(x.shape)
        slopes[:, wrt] = live.derivatives.jacobians(x, (column,), wrt)[:, 0]
        return self.chain_to_design(u, slopes)

    def chain_to_design(self, u: Array, slopes: Array) -> Array:
        """From derivatives to all inputs at the rows of `u`, to those to the design."""
        rates = slopes[:, : len(self.design)].copy()
        if self._scattered.any():
            through = self.transform.gradient_to_means(u, slopes[:, self.random])
            rates[:, self.random[self._scattered]] = through[:, self._scattered]
        return rates

    def design_steps(self, columns: Columns) -> Array:
        """Steps within the bounds over which a term made of gradients can be differenced."""
        live = self.live
        shorter = 0.1 if live.derivatives.is_analytic(columns) else 1.0
        steps = shorter * live.derivatives.second_step(columns) * live.scales[: len(self.design)]
        return np.where(self.design + steps > live.model.upper, -steps, steps)

    def limit_state(self, side: Side, searching: bool) -> "ModelLimitState":
        return ModelLimitState(self, side, searching)

    def prepare_searches(self, limits: Sequence[Limit]) -> None:
        """Linearize once at the origin for all of these limits, whose searches start there."""
        if limits and self.dimension:
            origin = self.inputs(np.zeros((1, self.dimension)))
            self.live.derivatives.jacobians(origin, columns_of(limits), self.random)


class ModelLimitState:
    """One side of a limit as a `LimitState`. While `searching`, a gradient follows most values."""

    def __init__(self, site: Site, side: Side, searching: bool) -> None:
        self.site, self.side, self._searching = site, side, searching
        self.dimension = site.dimension
        self._columns = (side.limit.column,)
        self._derivatives = site.live.derivatives

    @property
    def gradient_cost(self) -> int:
        return self._derivatives.cost(self._columns, self.dimension)

    @property
    def gradient_step(self) -> float:
        return self._derivatives.second_step(self._columns)

    def values(self, u: Array) -> Array:
        run = self._derivatives if self._searching and len(u) == 1 else self.site.live.evaluator
        return self.side.margin(run.values(self.site.inputs(u), self._columns)[:, 0])

    def gradient(self, u: Array) -> Array:
        if not self.dimension:
            return np.empty(0)
        row, site = u[None], self.site
        slopes = self._derivatives.jacobians(site.inputs(row), self._columns, site.random)
        return self.side.sign * site.transform.gradient_to_u(row, slopes[:, 0])[0]

    def design_gradient(self, u: Array) -> Array:
        return self.side.sign * self.site.design_rates(u[None], self._columns[0])[0]


class BandLimitState:
    """The nearer of a band's two sides, as one `LimitState`."""

    def __init__(self, site: Site, limit: Limit) -> None:
        self._site, self._limit = site, limit
        self._sides = [site.limit_state(side, searching=False) for side in limit.sides]
        self.dimension = site.dimension
        self.gradient_cost = self._sides[0].gradient_cost
        self.gradient_step = self._sides[0].gradient_step

    def values(self, u: Array) -> Array:
        return self._limit.margin(self._site.outputs(u, (self._limit.column,))[:, 0])

    def gradient(self, u: Array) -> Array:
        return min(self._sides, key=lambda side: side.values(u[None])[0]).gradient(u)
