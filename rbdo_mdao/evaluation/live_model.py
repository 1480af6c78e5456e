"""A model in use, and its limit states in u-space at one design."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.derivatives import Derivatives
from rbdo_mdao.evaluation.evaluator import Columns, Evaluator
from rbdo_mdao.evaluation.sizes import WIDTH, Response, Sizes
from rbdo_mdao.problem.design_problem import DesignProblem, Limit, Side
from rbdo_mdao.uncertainty.transform import Transform

# In deviations. More noise than this is no excuse for a violation.
_MOST_NOISE = 0.02
# Scales that are off by less than this factor still serve.
_STALE = 4.0
# In deviations: at a failure, an input moves about this many times as far as its tolerance.
_TYPICAL_REACH = 3.0
# A probability below this share of the strictest target, or else of the second, cannot matter.
_NEGLIGIBLE, _USUAL_TARGET = 0.01, 1e-4
# No request to the model has points of more designs than this.
_MOST_LATEST = 1000


def columns_of(limits: Sequence[Limit]) -> Columns:
    return tuple(limit.column for limit in limits)


class LiveModel:
    """A model with the evaluator of one run. If `moving`, derivatives to the design are wanted."""

    def __init__(
        self, model: DesignProblem, evaluator: Evaluator, design: Array, moving: bool
    ) -> None:
        self.problem, self.evaluator = model, evaluator
        self.budget = evaluator.spending
        self.size, self.latest = len(design), deque[Array](maxlen=_MOST_LATEST)
        # The design variables without scatter, but for those that no difference may move.
        self.fixed = np.setdiff1d(np.arange(model.mean_count), [*model.random, *model.held])
        members = [member for system in model.systems if system.target for member in system.members]
        # What an optimization needs at the means: the objective, the limits, the systems' members.
        self.columns = (model.objective or 0, *columns_of([*model.limits, *members]))
        self.bounds = np.array(
            [0.0, *(one.sides[0].bound if one.sides else 0.0 for one in (*model.limits, *members))]
        )
        self.scales = np.zeros(len(model.labels))
        self.scales[model.random] = self.at(design).transform.std
        self.sizes = Sizes(model, design, model.for_design(self.scales))
        self.widths = self.sizes.first_widths
        lower, upper = np.full((2, len(self.scales)), [[-np.inf], [np.inf]])
        if moving:
            self.scales[self.fixed] = self.widths[self.fixed] / WIDTH
            lower[self.fixed], upper[self.fixed] = model.lower[self.fixed], model.upper[self.fixed]
        self.derivatives = Derivatives(evaluator, self.scales, lower, upper, self.fixed)
        evaluator.is_remote, evaluator.reserve = (
            self._is_remote,
            1 + model.statistic_points * moving,
        )
        if evaluator.store:
            evaluator.store.scales = self.scales

    def _is_remote(self, x: Array) -> bool:
        """Whether inputs as far out as these are too rare to matter to any target."""
        targets = [event.target for event in self.problem.events if event.target]
        negligible = _NEGLIGIBLE * min(targets, default=_USUAL_TARGET)
        # The evaluator does not know which of the latest designs they belong to.
        designs = {design.tobytes(): design for design in [*self.latest]}.values()
        return all(self.at(design).chance_beyond(x) < negligible for design in designs)

    @property
    def design_scales(self) -> Array:
        """As `scales`, for each element of the design."""
        of_tolerances = self.scales[self.problem.tolerances.inputs] / _TYPICAL_REACH
        return np.append(self.scales[: self.problem.mean_count], of_tolerances)

    def sizes_at(self, at_design: "ModelAtDesign") -> Array:
        """How far each design variable can move from here before it is quite another design."""
        response = self.response_at(at_design)

        def scatter() -> Array:
            u = np.resize([1.0, -0.7, 0.4], (1, at_design.dimension))
            return np.abs(np.nan_to_num(at_design.outputs(u, self.columns)[0] - response.values))

        sizes = self.sizes.by_slopes(response, scatter, self.widths)
        return self.sizes.within_bounds(
            at_design.design, np.maximum(sizes, self.problem.for_design(at_design.deviations))
        )

    def response_at(self, at_design: "ModelAtDesign") -> Response:
        slopes = np.nan_to_num(at_design.nominal_rates(self.columns))
        values = np.nan_to_num(at_design.nominal(self.columns, linearize=False))
        return Response(at_design.design, values, slopes, self.bounds)

    def rescale(self, at_design: "ModelAtDesign") -> bool:
        """Take the scales from this design, if it is far from where they came from."""
        span, scales = self.problem.upper - self.problem.lower, at_design.deviations
        sizes = self.sizes_at(at_design)
        widths = np.minimum(WIDTH * sizes, np.where(span > 0, span, np.inf))
        scales[self.fixed] = widths[self.fixed] / WIDTH
        # Too short a difference costs only a few digits, so that side has more room.
        stale = (self.scales > _STALE * scales) | (_STALE**3 * self.scales < scales)
        if not (stale.any() or ((self.widths > _STALE * widths) | (self.widths < sizes)).any()):
            return False
        self.widths, self.scales[:] = widths, np.where(scales > 0, scales, self.scales)
        self.derivatives.recalibrate(at_design.means, self.columns)
        return True

    def modes_of(self, side: Side) -> list[Side]:
        """The members of an aggregate such as KS, each of which must hold for `side` to."""
        aggregate = self.evaluator.backend.aggregates.get(side.limit.column)
        if aggregate is None or aggregate.largest != (side.sign < 0):
            return []
        return [replace(side, limit=replace(side.limit, column=c)) for c in aggregate.columns]

    def at(self, design: Array) -> "ModelAtDesign":
        return ModelAtDesign(self, np.array(design, dtype=float))

    def scaled_noise(self, least_scale: float = 0.0) -> float:
        """The model's noise, as the share of the design's widths that would cause as much."""
        scale = max(least_scale, float((self.design_scales / self.widths).max()))
        return 2 * min(self.derivatives.noise, _MOST_NOISE) * scale

    def timeout_warnings(self) -> list[str]:
        stopped, points = self.evaluator.stopped, self.evaluator.points
        return [
            f"{stopped:,} of the model's {points:,} points ran out of time, and count as "
            "undefined. If they were only slow, resume the run with a longer timeout."
        ] * bool(stopped)

    def why_undefined(self) -> str:
        return self.evaluator.failures.quote()


class ModelAtDesign:
    """The model's random inputs about one design."""

    def __init__(self, live: LiveModel, design: Array) -> None:
        self.live, self.design = live, design
        self.problem = live.problem
        live.latest.append(design)
        self.random = live.problem.random
        self.dimension = len(self.random)
        self._count = count = live.problem.mean_count
        # The standard deviations that are free.
        self.std = design[count:]
        self._base = np.append(design[:count], np.zeros(len(live.problem.labels) - count))
        self.transform = live.problem.transform(self._base[self.random], self.std)
        self._scattered = self.random < count

    @cached_property
    def means(self) -> Array:
        """The inputs at which the objective is taken: the design, and the parameters' means."""
        means = self._base.copy()
        means[self.random[~self._scattered]] = self.transform.mean[~self._scattered]
        return means

    @property
    def deviations(self) -> Array:
        """The standard deviation of each input."""
        deviations = np.zeros(len(self._base))
        deviations[self.random] = self.transform.std
        return deviations

    def inputs(self, u: Array) -> Array:
        self.live.latest.append(self.design)
        x = np.empty((len(u), len(self._base)))
        x[:] = self._base
        if self.dimension:
            x[:, self.random] = self.transform.to_x(u)
        return x

    def chance_beyond(self, x: Array) -> float:
        """Of inputs that lie as far out as the row `x`: in any one of them, or in all together."""
        if not self.dimension:
            return 1.0
        u = self.transform.to_u(x[None, self.random])[0]
        farthest = np.abs(self.transform.directions @ u).max()
        return float(np.fmin(2 * self.dimension * ndtr(-farthest), chdtrc(self.dimension, u @ u)))

    def outputs(self, u: Array, columns: Columns) -> Array:
        return self.live.evaluator.values(self.inputs(u), columns)

    def nominal(self, columns: Columns, linearize: bool) -> Array:
        run = self.live.derivatives if linearize else self.live.evaluator
        return run.values(self.means[None], columns)[0]

    def nominal_rates(self, columns: Columns) -> Array:
        """d outputs / d design at the means."""
        return self.chain_at_means(self.nominal_slopes(columns))

    def nominal_slopes(self, columns: Columns) -> Array:
        """d outputs / d inputs at the means; zero for an input that the design does not move."""
        wrt = np.union1d(np.arange(self._count), np.flatnonzero(self._drifts.any(axis=0)))
        slopes = np.zeros((len(columns), len(self._base)))
        if len(wrt):
            slopes[:, wrt] = self.live.derivatives.jacobians(self.means[None], columns, wrt)[0]
        return slopes

    def chain_at_means(self, slopes: Array) -> Array:
        """From rows of derivatives to all inputs at the means, to those to the design."""
        return np.hstack([slopes[:, : self._count], np.nan_to_num(slopes) @ self._drifts.T])

    def design_rates(self, u: Array, column: int) -> Array:
        """d output / d design at each row of `u`, which stays where it is as the design moves."""
        live, x = self.live, self.inputs(u)
        wrt = np.arange(x.shape[1])
        if not ((self._scattered.any() or len(self.std)) and self.transform.correlated):
            wrt = np.union1d(wrt[: self._count], live.problem.tolerances.inputs)
        slopes = np.zeros(x.shape)
        slopes[:, wrt] = live.derivatives.jacobians(x, (column,), wrt)[:, 0]
        return self.chain_to_design(u, slopes)

    def chain_to_design(self, u: Array, slopes: Array) -> Array:
        """From derivatives to all inputs at the rows of `u`, to those to the design."""
        rates = self.problem.for_design(slopes)
        if self._scattered.any():
            through = self.transform.gradient_to_means(u, slopes[:, self.random])
            rates[:, self.random[self._scattered]] = through[:, self._scattered]
        if len(self.std):
            rates[:, self._count :] = np.einsum("tri,ri->rt", self._widening(u), slopes)
        return rates

    def shifts(self, u: Array, at_means: np.ndarray, steps: Array) -> Array:
        """About how the inputs at each row move, for no step and then for that of each element
        of the design: shape (rows, 1 + elements, inputs)."""
        count, shifts = self._count, np.zeros((len(u), 1 + len(steps), len(self._base)))
        shifts[:, 1 : 1 + count, :count] = np.diag(steps[:count])
        if len(u):
            widening = np.where(at_means[:, None], self._drifts[:, None], self._widening(u))
            shifts[:, 1 + count :] = widening.transpose(1, 0, 2) * steps[count:, None]
        return shifts

    def _widening(self, u: Array) -> Array:
        """d inputs / d std at fixed `u`: shape (tolerances, rows, inputs). It takes no run."""
        return self._by_std(lambda transform: transform.to_x(u), len(u))

    @cached_property
    def _drifts(self) -> Array:
        """d means / d std, which only a parameter that is truncated unevenly has."""
        drifts = self._by_std(lambda transform: transform.mean[None], 1)[:, 0]
        drifts[:, : self._count] = 0
        return drifts

    def _by_std(self, figures: Callable[[Transform], Array], rows: int) -> Array:
        free, rates = self.problem.tolerances, np.zeros((len(self.std), rows, len(self._base)))
        if not free:
            return rates
        changes = np.array([figures(wide) - figures(tight) for tight, wide in self._neighbours])
        if self.transform.correlated:
            rates[..., self.random] = changes
        else:
            rates[np.arange(len(free)), :, free.inputs] = changes[0].T[free.places]
        return rates / free.spans(self.std)[:, None, None]

    @cached_property
    def _neighbours(self) -> list[tuple[Transform, Transform]]:
        """With correlation, one tolerance can move every input, so each is stepped apart."""
        model, together = self.problem, not self.transform.correlated
        return model.tolerances.neighbours(
            model.variables, self._base[self.random], self.std, together
        )

    def design_steps(self, columns: Columns) -> Array:
        """Steps within the bounds over which a term made of gradients can be differenced."""
        live = self.live
        shorter = 0.1 if live.derivatives.is_analytic(columns) else 1.0
        steps = shorter * live.derivatives.second_step(columns) * live.design_scales
        return np.where(self.design + steps > live.problem.upper, -steps, steps)

    def limit_state(self, side: Side, searching: bool) -> "ModelLimitState":
        return ModelLimitState(self, side, searching)

    def prepare_searches(self, limits: Sequence[Limit]) -> None:
        """Linearize once at the origin for all of these limits, whose searches start there."""
        if limits and self.dimension:
            origin = self.inputs(np.zeros((1, self.dimension)))
            self.live.derivatives.jacobians(origin, columns_of(limits), self.random)


class ModelLimitState:
    """One side of a limit as a `LimitState`. While `searching`, a gradient follows most values."""

    def __init__(self, at_design: ModelAtDesign, side: Side, searching: bool) -> None:
        self.at_design, self.side, self._searching = at_design, side, searching
        self.dimension = at_design.dimension
        self._columns = (side.limit.column,)
        self._derivatives = at_design.live.derivatives

    @property
    def gradient_cost(self) -> int:
        return self._derivatives.cost(self._columns, self.dimension)

    @property
    def gradient_step(self) -> float:
        return self._derivatives.second_step(self._columns)

    @property
    def input_directions(self) -> Array:
        return self.at_design.transform.directions

    def values(self, u: Array) -> Array:
        run = (
            self._derivatives if self._searching and len(u) == 1 else self.at_design.live.evaluator
        )
        return self.side.margin(run.values(self.at_design.inputs(u), self._columns)[:, 0])

    def gradient(self, u: Array) -> Array:
        if not self.dimension:
            return np.empty(0)
        row, at_design = u[None], self.at_design
        slopes = self._derivatives.jacobians(at_design.inputs(row), self._columns, at_design.random)
        return self.side.sign * at_design.transform.gradient_to_u(row, slopes[:, 0])[0]

    def design_gradient(self, u: Array) -> Array:
        return self.side.sign * self.at_design.design_rates(u[None], self._columns[0])[0]


class BandLimitState:
    """The nearer of a band's two sides, as one `LimitState`."""

    def __init__(self, at_design: ModelAtDesign, limit: Limit) -> None:
        self._at_design, self._limit = at_design, limit
        self._sides = [at_design.limit_state(side, searching=False) for side in limit.sides]
        self.dimension = at_design.dimension
        self.gradient_cost = self._sides[0].gradient_cost
        self.gradient_step = self._sides[0].gradient_step
        self.input_directions = at_design.transform.directions

    def values(self, u: Array) -> Array:
        return self._limit.margin(self._at_design.outputs(u, (self._limit.column,))[:, 0])

    def gradient(self, u: Array) -> Array:
        return min(self._sides, key=lambda side: side.values(u[None])[0]).gradient(u)
