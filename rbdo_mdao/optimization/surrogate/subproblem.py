"""The design problem on a surrogate, about one design: as expected, with caution, or with hope."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.evaluation.objective import Objective
from rbdo_mdao.optimization.surrogate.rows import Face, Row
from rbdo_mdao.reliability.kriging.pooled import Pooled
from rbdo_mdao.reliability.kriging.response import Response

# In the sizes: how far about an optimum a better design is sought.
NEARBY = 0.15
# An objective near zero is judged by this share of its change nearby.
_LEAST_OBJECTIVE = 5e-4
# In deviations: caution keeps a limit with scatter no farther off than this.
_MOST_CAUTION = 1.5
# The tolerance is a share of the objective's size.
_MOST_ITERATIONS, _TOLERANCE = 25, 3e-5
# A last step, which has a spring, gets this share of the slack, or it would use up the gap between
# an aim and its target.
_LAST_SLACK = 0.2
# In the sizes: a variable this near a bound is on it.
_ON_BOUND = 1e-8
# In the sizes: the step by which a deviation of the surrogate is differenced.
_STEP = 1e-3
# So many points of a sampled boundary tell how well the surrogate knows it.
_DOUBT_POINTS = 5
# Beyond this index, probabilities are no longer told apart.
_FARTHEST = 30.0
# A size is stretched by at most this factor, where the search looks beyond it.
_MOST_STRETCH = 30.0


@dataclass(frozen=True)
class Plan:
    """`shortfall` is by how many deviations the worst row misses its aim, if one must."""

    design: Array
    objective: float
    shortfall: float

    def gain_over(self, other: "Plan", tolerance: float, deviations: float) -> float:
        """In units of the `tolerance` of the objective, or of these `deviations` of shortfall."""
        if other.shortfall:
            return (other.shortfall - self.shortfall) / deviations + (not self.shortfall)
        return -np.inf if self.shortfall else (other.objective - self.objective) / tolerance


class Subproblem:
    """The `rows` are to hold and the `equal` ones to be zero. The objective follows from
    `response`, and is no lower than `floor`. Steps are measured in the variables' `sizes`. A row
    that is missed by less than `slack` deviations holds."""

    def __init__(
        self,
        at_design: ModelAtDesign,
        sizes: Array,
        response: Response | Pooled,
        floor: float,
        rows: Sequence[Row],
        equal: Sequence[Row],
        slack: float,
    ) -> None:
        self.at_design, self.sizes, self._response, self._slack = at_design, sizes, response, slack
        self.rows, self._count = [*rows, *equal], len(rows)
        self._ends = np.cumsum([0, *(len(row.faces) for row in self.rows)])
        faces = [face for row in self.rows for face in row.faces]
        places: dict[tuple[int, float, float], list[int]] = {}
        for i, face in enumerate(faces):
            places.setdefault((id(face.response), face.sign, face.level), []).append(i)
        self._faces: list[tuple[Face, Indices]] = [
            (faces[p[0]], np.array(p)) for p in places.values()
        ]
        origin = np.zeros((1, at_design.dimension))
        self._u = np.vstack([origin[:0], *(origin if r.u is None else r.u for r in self.rows)])
        self._at_means = np.repeat([row.u is None for row in self.rows], np.diff(self._ends)) > 0
        self._rates = np.concatenate([[], *(row.rates for row in self.rows)])
        self._offsets = np.concatenate([[], *(row.offsets for row in self.rows)])
        self._aims = np.array([row.aim for row in self.rows])
        self.doubts = np.array([row.doubt for row in self.rows])
        # The share of each point in its row's doubt.
        self._telling = np.zeros((len(self.rows), len(faces)))
        for row, (first, end) in enumerate(zip(self._ends, self._ends[1:], strict=False)):
            count = min(_DOUBT_POINTS, end - first)
            self._telling[
                row, first + ((np.arange(count) + 0.5) * (end - first) / count).astype(int)
            ] = 1 / count
        self.values, slopes = self.at(at_design.design)
        # The change of the objective and of each row over the sizes.
        self.changes = np.linalg.norm(slopes * sizes, axis=1)
        self.floor, self.objective = floor, max(float(self.values[0]), floor)
        outputs = response.mean((objective := Objective(at_design)).inputs)
        stretches = np.abs(objective.of(outputs)[1]) @ response.warp.stretch(outputs)
        self.objective_noise = response.noise * float(stretches)
        ahead, behind = (objective.after(way * NEARBY * sizes, response.mean) for way in (1, -1))
        changes = np.abs([ahead - self.values[0], behind - self.values[0]]).max(axis=0)
        # What a change of it is judged against: its value, unless that is near zero or an offset.
        # The size of a variable without bounds may be far too large, so others have the first word.
        bounded = changes[~at_design.live.sizes.is_free].max(initial=0)
        least = _LEAST_OBJECTIVE * (bounded or changes.max())
        most = changes.sum() / NEARBY
        self.objective_size = float(min(max(abs(self.objective), least), most)) or 1.0
        curvatures = np.abs(ahead + behind - 2 * self.values[0]) / NEARBY**2
        self._curvatures = np.maximum(curvatures / self.objective_size, 1.0)
        self.steepness = float(self._curvatures.max())

    def stretched(self) -> "Subproblem":
        """The same in sizes over which each variable has about as much say as the others.

        SLSQP takes a faint slope for none, and a trust region cuts its gain short.
        """
        slopes = np.abs(self.at(self.at_design.design)[1]) * self.sizes
        say = (slopes / np.maximum(slopes.max(axis=1, keepdims=True), np.finfo(float).tiny)).max(0)
        model, stretch = self.at_design.problem, 1 / np.clip(say, 1 / _MOST_STRETCH, 1)
        sizes = np.minimum(self.sizes * stretch, model.upper - model.lower)
        rows, equal = self.rows[: self._count], self.rows[self._count :]
        return Subproblem(
            self.at_design, sizes, self._response, self.floor, rows, equal, self._slack
        )

    def is_equality(self, row: int) -> bool:
        return row >= self._count

    def inputs(self, at_design: ModelAtDesign) -> Array:
        x = at_design.inputs(self._u)
        x[self._at_means] = at_design.means
        return x

    def at(self, design: Array) -> tuple[Array, Array]:
        """The objective and then each row, with their derivatives to the design."""
        at_design = self.at_design.live.at(design)
        x = self.inputs(at_design)
        indices, slopes = np.empty(len(x)), np.empty(x.shape)
        for face, places in self._faces:
            indices[places], slopes[places] = face.margins(x[places]), face.slopes(x[places])
        indices = indices * self._rates + self._offsets
        slopes = self._to_design(at_design, slopes) * self._rates[:, None]
        values, rates = indices[self._ends[:-1]], slopes[self._ends[:-1]]
        for row in np.flatnonzero(np.diff(self._ends) > 1):
            own = slice(self._ends[row], self._ends[row + 1])
            each = np.clip(indices[own], -_FARTHEST, _FARTHEST)
            # By the side that is the less likely, which keeps its digits.
            side = 1.0 if np.median(each) > 0 else -1.0
            values[row] = -side * ndtri_exp(logsumexp(log_ndtr(-side * each)) - np.log(len(each)))
            rates[row] = np.exp((values[row] ** 2 - each**2) / 2) @ slopes[own] / len(each)
        objective = Objective(at_design)
        value, weights = objective.of(self._response.mean(objective.inputs))
        slope = objective.rates(weights, self._response.gradient(objective.inputs))
        return np.append(value, values - self._aims), np.vstack([slope, rates])

    def doubts_at(self, design: Array) -> tuple[Array, Array]:
        """The surrogate's deviations of the same, with their derivatives."""
        at_design, size = self.at_design.live.at(design), len(design)
        x = self.inputs(at_design)
        steps = at_design.shifts(self._u, self._at_means, _STEP * self.sizes)
        found, telling = np.zeros((len(x), size + 1)), self._telling.sum(axis=0) > 0
        for face, places in self._faces:
            if len(places := places[telling[places]]):
                moved = (x[places, None] + steps[places]).reshape(-1, x.shape[1])
                found[places] = face.doubt(moved).reshape(len(places), -1)
        objective, warp = Objective(at_design), self._response.warp
        moved = objective.moved(_STEP * self.sizes)
        mean, std = self._response.warped(moved.reshape(-1, x.shape[1]))
        outputs = warp.inverse(mean).reshape(len(moved), -1)
        weights = np.abs(objective.of(outputs[:, 0])[1])
        own = weights @ (std.reshape(outputs.shape) * warp.stretch(outputs))
        found = np.vstack([own, self._telling @ (found * self._rates[:, None])])
        lengths = np.where(self.sizes > 0, _STEP * self.sizes, 1.0)
        return found[:, 0], (found[:, 1:] - found[:, :1]) / lengths

    def least_known(self, at_design: ModelAtDesign) -> Array | None:
        """The row of u-space that leaves a statistic most in doubt; None for a plain objective."""
        if (objective := Objective(at_design)).u is None:
            return None
        (mean, std), warp = self._response.warped(objective.inputs), self._response.warp
        outputs = warp.inverse(mean)
        return objective.u[
            [np.argmax(np.abs(objective.of(outputs)[1]) * std * warp.stretch(outputs))]
        ]

    @cached_property
    def doubts_here(self) -> Array:
        return self.doubts_at(self.at_design.design)[0]

    def _to_design(self, at_design: ModelAtDesign, slopes: Array) -> Array:
        rates = at_design.chain_at_means(slopes)
        if len(slopes):
            rates[~self._at_means] = at_design.chain_to_design(self._u, slopes)[~self._at_means]
        return rates

    def solve(
        self,
        box: tuple[Array, Array],
        start: Array,
        caution: float = 0.0,
        hope: float = 0.0,
        stiffness: float = 0.0,
        stricter: Array | float = 0.0,
    ) -> Plan:
        """The best design in the `box` or, if none holds every row, the nearest to that.

        Rows are held with `caution` times their doubt to spare, and `stricter` by so many
        deviations. With `hope`, all is that many of the surrogate's deviations better than
        expected, as far as it is less known than here. `stiffness` holds the design back, like a
        spring.
        """
        centre, count = self.at_design.design, self._count
        # SLSQP starts from a curvature of one in every variable, and has one tolerance for all.
        steepness = self.steepness
        sizes = np.where(self.sizes > 0, self.sizes, 1.0) * np.sqrt(steepness / self._curvatures)
        slack = self._slack * (_LAST_SLACK if stiffness else 1.0)
        # A row is scaled so that SLSQP's tolerance is half of the slack.
        row_scales = np.full(len(self.rows), slack / 2 / _TOLERANCE)
        scales = np.r_[self.objective_size, row_scales] * steepness
        slsqp = partial(_slsqp, tolerance=_TOLERANCE / steepness)
        signs = np.r_[-1.0, np.ones(count), np.zeros(len(self.rows) - count)]
        most = [np.inf if row.is_rigid else _MOST_CAUTION for row in self.rows]
        spared = np.r_[
            self.values[0], np.minimum(caution * self.doubts, most) * signs[1:] + stricter
        ]
        last: dict[bytes, tuple[Array, Array]] = {}

        def scaled(z: Array) -> tuple[Array, Array]:
            if (key := z.tobytes()) not in last:
                design = np.clip(centre + z * sizes, *box)
                values, slopes = self.at(design)
                if hope:
                    doubts, rates = self.doubts_at(design)
                    values = values + hope * signs * (doubts - self.doubts_here)
                    slopes = slopes + hope * signs[:, None] * rates
                last.clear()
                last[key] = (values - spared) / scales, slopes * sizes / scales[:, None]
            return last[key]

        def missed(z: Array) -> float:
            rows = scaled(z)[0][1:] * scales[1:]
            return float(np.max(np.r_[-rows[:count], np.abs(rows[count:])], initial=0.0))

        def shortfall(z: Array) -> float:
            return missed(z) * (missed(z) > slack)

        def goal(z: Array) -> tuple[float, Array]:
            values, slopes = scaled(z)
            return values[0] + stiffness * z @ z / 2, slopes[0] + stiffness * z

        bounds = np.transpose([(end - centre) / sizes for end in box])
        first = (np.clip(start, *box) - centre) / sizes
        tried = [first, slsqp(goal, scaled, count, bounds, first)]
        if shortfall(tried[-1]):
            tried.append(
                _nearest(
                    lambda z: _times(scaled(z), steepness), count, bounds, min(tried, key=shortfall)
                )
            )
            if not shortfall(tried[-1]):
                tried.append(slsqp(goal, scaled, count, bounds, tried[-1]))
        # A last step is there to close even a small gap to a limit.
        price = bool(stiffness) / steepness
        z = min(tried, key=lambda z: (shortfall(z), goal(z)[0] + price * missed(z)))
        objective = float(scaled(z)[0][0] * scales[0] + self.values[0])
        design = np.clip(centre + z * sizes, *box)
        for end in box:
            design = np.where(np.abs(design - end) < _ON_BOUND * self.sizes, end, design)
        return Plan(design, max(objective, self.floor), shortfall(z))


Scaled = Callable[[Array], tuple[Array, Array]]


def _times(functions: tuple[Array, Array], factor: float) -> tuple[Array, Array]:
    return factor * functions[0], factor * functions[1]


def _slsqp(
    goal: Callable[[Array], tuple[float, Array]],
    scaled: Scaled,
    count: int,
    bounds: Array,
    first: Array,
    tolerance: float = _TOLERANCE,
) -> Array:
    """`scaled` gives the objective, `count` inequalities, and then the equalities."""

    def constraint(kind: str, own: slice) -> dict[str, object]:
        return {
            "type": kind,
            "fun": lambda z: scaled(z)[0][own],
            "jac": lambda z: scaled(z)[1][own],
        }

    kinds = {"ineq": slice(1, 1 + count), "eq": slice(1 + count, None)}
    constraints = [constraint(k, own) for k, own in kinds.items() if len(scaled(first)[0][own])]
    options = {"maxiter": _MOST_ITERATIONS, "ftol": tolerance}
    found = minimize(
        goal,
        first,
        jac=True,
        method="SLSQP",
        bounds=bounds,
        constraints=constraints,
        options=options,
    )
    return np.clip(found.x, *bounds.T) if np.isfinite(found.x).all() else first


def _nearest(scaled: Scaled, count: int, bounds: Array, first: Array) -> Array:
    """The least worst shortfall, which joins the variables as a share of that at `first`."""
    values = scaled(first)[0][1:]
    rows = np.r_[np.arange(len(values)), np.arange(count, len(values))]
    signs = np.where(np.arange(len(rows)) < len(values), 1.0, -1.0)
    worst = np.full(len(rows), np.max(-signs * values[rows]))

    def elastic(z: Array) -> tuple[Array, Array]:
        values, slopes = scaled(z[:-1])
        slopes = np.column_stack([signs[:, None] * slopes[1 + rows], worst])
        last = np.eye(len(z))[-1]
        return np.r_[z[-1], signs * values[1 + rows] + worst * z[-1]], np.vstack([last, slopes])

    def goal(z: Array) -> tuple[float, Array]:
        return z[-1], np.eye(len(z))[-1]

    return _slsqp(goal, elastic, len(rows), np.vstack([bounds, [0, 2]]), np.append(first, 1))[:-1]
