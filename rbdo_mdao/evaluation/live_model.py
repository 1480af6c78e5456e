"""A model in use, and its limit states in u-space at one design."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.backends.backend import Columns
from rbdo_mdao.evaluation.derivatives import Derivatives
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.sizes import WIDTH, Response, Sizes
from rbdo_mdao.problem.design_problem import DesignProblem
from rbdo_mdao.problem.inputs import InputsAtDesign
from rbdo_mdao.problem.limits import Limit, Side, columns_of

# In deviations. More noise than this is no excuse for a violation.
_MOST_NOISE = 0.02
# Scales that are off by less than this factor still serve.
_STALE = 4.0
# In deviations: at a failure, an input moves about this many times as far as its tolerance.
_TYPICAL_REACH = 3.0
# A probability below this share of the strictest target cannot matter.
_NEGLIGIBLE = 0.01
# It stands in for the strictest target in a study that has none.
_USUAL_TARGET = 1e-4
# No request to the model has points of more designs than this.
_MOST_LATEST = 1000
# Of a sample, so many runs are enough for a polynomial.
_MOST_KEPT = 512


class LiveModel:
    """A model with the evaluator of one run. If `moving`, derivatives to the design are wanted."""

    def __init__(
        self, problem: DesignProblem, evaluator: Evaluator, design: Array, moving: bool
    ) -> None:
        self.problem = problem
        self.evaluator = evaluator
        self.budget = evaluator.budget
        self.size = len(design)
        self._latest = deque[Array](maxlen=_MOST_LATEST)
        # The design variables without scatter, but for those that no difference may move.
        self.fixed = np.setdiff1d(np.arange(problem.mean_count), [*problem.random, *problem.held])
        members = [limit for system in problem.systems if system.target for limit in system.members]
        limits = problem.limits + members
        # What an optimization needs at the means: the objective, the limits, the systems' members.
        self.columns = (problem.objective or 0, *columns_of(limits))
        self.bounds = np.array([0.0, *(limit.sides[0].bound for limit in limits)])
        # Of each input, for differences: its standard deviation, or a design variable's size.
        self.scales = self.at(design).deviations
        self.sizes = Sizes(problem, design, problem.for_design(self.scales))
        self.widths = self.sizes.first_widths
        lower, upper = np.outer([-np.inf, np.inf], np.ones(len(self.scales)))
        reserve = 1
        fixed = self.fixed
        if moving:
            reserve += problem.statistic_points
            self.scales[fixed] = self.widths[fixed] / WIDTH
            lower[fixed] = problem.lower[fixed]
            upper[fixed] = problem.upper[fixed]
        self.derivatives = Derivatives(evaluator, self.scales, lower, upper, fixed)
        evaluator.serve(reserve, self._is_remote, self.scales)

    def at(self, design: Array) -> "ModelAtDesign":
        at_design = ModelAtDesign(self, np.array(design, dtype=float))
        self.note_use(at_design.design)
        return at_design

    def note_use(self, design: Array) -> None:
        """A point that reaches the evaluator may belong to any of the latest designs."""
        self._latest.append(design)

    def _is_remote(self, x: Array) -> bool:
        """Whether inputs as far out as these are too rare to matter to any target."""
        targets = [event.target for event in self.problem.events if event.target]
        negligible = _NEGLIGIBLE * min(targets, default=_USUAL_TARGET)
        designs = np.unique(list(self._latest), axis=0)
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
        sizes = self.sizes_at(at_design)
        scales = at_design.deviations
        widths = np.minimum(WIDTH * sizes, self.sizes.spans)
        scales[self.fixed] = widths[self.fixed] / WIDTH
        # Too short a difference costs only a few digits, so that side has more room.
        stale = (self.scales > _STALE * scales) | (_STALE**3 * self.scales < scales)
        if not (stale.any() or ((self.widths > _STALE * widths) | (self.widths < sizes)).any()):
            return False
        self.widths = widths
        # In place, since the derivatives and the evaluator follow these scales.
        np.copyto(self.scales, scales, where=scales > 0)
        self.derivatives.recalibrate(at_design.means, self.columns)
        return True

    def modes_of(self, side: Side) -> list[Side]:
        """The members of an aggregate such as KS, each of which must hold for `side` to."""
        aggregate = self.evaluator.backend.aggregates.get(side.limit.column)
        if aggregate is None or aggregate.largest != (side.sign < 0):
            return []
        return [replace(side, limit=replace(side.limit, column=c)) for c in aggregate.columns]

    def scaled_noise(self, least_scale: float = 0.0) -> float:
        """The model's noise, as the share of the design's widths that would cause as much."""
        scale = np.max(self.design_scales / self.widths, initial=least_scale)
        return 2 * min(self.derivatives.noise, _MOST_NOISE) * scale

    def timeout_warnings(self) -> list[str]:
        if not (stopped := self.evaluator.stopped):
            return []
        return [
            f"{stopped:,} of the model's {self.evaluator.points:,} points ran out of time, and "
            "count as undefined. If they were only slow, resume the run with a longer timeout."
        ]

    def why_undefined(self) -> str:
        return self.evaluator.failures.quote()


class ModelAtDesign(InputsAtDesign):
    """The live model about one design.

    `samples` has the first runs of a plain sample, under True, and of one with inflated scatter:
    their points, and their outputs by column.
    """

    def __init__(self, live: LiveModel, design: Array) -> None:
        super().__init__(live.problem, design)
        self.live = live
        self.samples: dict[bool, tuple[Array, dict[int, Array]]] = {}

    def inputs(self, u: Array) -> Array:
        self.live.note_use(self.design)
        return super().inputs(u)

    def outputs(self, u: Array, columns: Columns) -> Array:
        return self.live.evaluator.values(self.inputs(u), columns)

    def sampled(self, u: Array, columns: Columns, is_plain: bool = True) -> Array:
        """As `outputs`, of a sample that also shows how the parts come out."""
        if is_plain in self.samples:
            return self.outputs(u, columns)
        evaluator = self.live.evaluator
        backend = evaluator.backend
        free = [
            c for c in backend.columns_in(evaluator.part(columns)) if c < backend.declared_width
        ]
        outputs = self.outputs(u, (*columns, *free))
        kept = outputs[:_MOST_KEPT, len(columns) :].T.copy()
        self.samples[is_plain] = u[:_MOST_KEPT], dict(zip(free, kept, strict=True))
        return outputs[:, : len(columns)]

    def nominal(self, columns: Columns, linearize: bool) -> Array:
        run = self.live.derivatives if linearize else self.live.evaluator
        return run.values(self.means[None], columns)[0]

    def nominal_rates(self, columns: Columns) -> Array:
        """d outputs / d design at the means."""
        wrt = np.union1d(np.arange(self._count), np.flatnonzero(self._drifts.any(axis=0)))
        return self.chain_at_means(self._slopes(self.means[None], columns, wrt)[0])

    def design_rates(self, u: Array, column: int) -> Array:
        """d output / d design at each row of `u`, which stays where it is as the design moves."""
        wrt = np.union1d(np.arange(self._count), self.problem.tolerances.inputs)
        if self.transform.correlated and (self._scattered.any() or len(self.std)):
            wrt = np.arange(len(self._base))
        return self.chain_to_design(u, self._slopes(self.inputs(u), (column,), wrt)[:, 0])

    def _slopes(self, x: Array, columns: Columns, wrt: Indices) -> Array:
        """d outputs / d inputs at each row; zero for an input that the design does not move."""
        slopes = np.zeros((len(x), len(columns), x.shape[1]))
        if len(wrt):
            slopes[..., wrt] = self.live.derivatives.jacobians(x, columns, wrt)
        return slopes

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
        self.at_design = at_design
        self.side = side
        self._searching = searching
        self.dimension = at_design.dimension
        self._columns = side.limit.columns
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
        if self._searching and len(u) == 1:
            outputs = self._derivatives.values(self.at_design.inputs(u), self._columns)
        else:
            outputs = self.at_design.outputs(u, self._columns)
        return self.side.margin(outputs[:, 0])

    def gradient(self, u: Array) -> Array:
        if not self.dimension:
            return np.empty(0)
        row = u[None]
        at_design = self.at_design
        slopes = self._derivatives.jacobians(at_design.inputs(row), self._columns, at_design.random)
        return self.side.sign * at_design.transform.gradient_to_u(row, slopes[:, 0])[0]

    def design_gradient(self, u: Array) -> Array:
        return self.side.sign * self.at_design.design_rates(u[None], self._columns[0])[0]
