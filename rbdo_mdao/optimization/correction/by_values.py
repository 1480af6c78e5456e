"""The optimum under discrete inputs, from a design point for each combination of their values.

With masses m, and a plane for each that has the value a at the origin and the slope s, a limit's
margin is the t at which sum(m Phi((t - a) / s)) is its aim. Unlike the probability, that quantile
has a slope where a value always fails, and where nothing else scatters.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, softmax

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.measurement import Measured, derived_seed, sample_limit
from rbdo_mdao.assessment.verification import finer
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.mdao.analysis import Analysis, AnalysisFailed, Outcome
from rbdo_mdao.optimization.outer_loop import OuterLoop, Solution
from rbdo_mdao.problem.design_problem import Limit
from rbdo_mdao.reliability.first_order.design_point import FARTHEST, tangent_plane
from rbdo_mdao.reliability.method import AdaptiveMethod
from rbdo_mdao.reliability.probability import DesignPoint, Probability

_PURPOSE = 15
_MOST_CYCLES, _MOST_STEPS = 16, 8
_TOLERANCE = 1e-6
# In deviations: the longest step of a point, and one so short that it has settled.
_LONGEST, _SETTLED = 1.5, 0.03
# A share of a target, or of a margin's slope, that changes nothing.
_NEGLIGIBLE = 1e-3
# A plane without a slope gets this share of the values as one, which makes it a sharp step.
_LEAST_SLOPE = 1e-7
# Planes that are off by more than this factor have missed a mode, or much curvature.
_MOST_ERROR = 1.35
# As a share of the accuracy: the gap below the target that lets verification tell.
_GAP = 0.4
# A probability that changes by less than this share of that gap has settled.
_OF_GAP = 0.25


class _Planes:
    """One limit's planes, for each side and combination. `error` is the true pf over theirs."""

    def __init__(
        self, limit: Limit, middles: Array, masses: Array, aim: float, room: float
    ) -> None:
        self.limit, self.aim, self._room, self.error = limit, aim, room, 1.0
        self.sides = [side for side in limit.sides for _ in masses]
        self._middles = np.tile(middles, (len(limit.sides), 1))
        self._masses = np.tile(masses, len(limit.sides))
        self._reach = -ndtri(np.minimum(_NEGLIGIBLE * aim / self._masses, 0.1))
        self.points: list[DesignPoint] = []

    def follow(self, at_design: ModelAtDesign) -> bool:
        """Move each point to where its value fails at the margin; whether little changed."""
        before = self.pf(self.values(at_design)) if self.points else np.nan
        self.points = self._linearized(at_design, [p.u for p in self.points] or list(self._middles))
        last = np.zeros(self._middles.shape)
        for step in range(_MOST_STEPS):
            values = np.array([p.value for p in self.points])
            u = np.array([p.u for p in self.points])
            origins, slopes = self._at_origin(values)
            margin, weights, _ = self.quantile(values)
            betas = np.clip((origins - margin) / slopes, -self._reach, self._reach)
            ways = np.array([p.direction if p.slope else 0 * p.u for p in self.points])
            moves = self._middles + betas[:, None] * ways - u
            lengths = np.linalg.norm(moves, axis=1)
            if (lengths * np.sqrt(weights)).max() < _SETTLED:
                pf = self.pf(values)
                is_far = self.error * max(pf, before) < self.aim / _MOST_ERROR
                return is_far or (step == 0 and abs(pf - before) <= self._room * pf)
            # On a curved limit the plain update swings to and fro; half of it settles.
            shares = np.where((moves * last).sum(axis=1) < 0, 0.5, 1.0)
            last = moves * (shares * _LONGEST / np.maximum(lengths, _LONGEST))[:, None]
            self.points = self._linearized(
                at_design, list(u + last * (lengths > _SETTLED)[:, None])
            )
        return False

    def calibrate(
        self, at_design: ModelAtDesign, method: AdaptiveMethod, seed: int
    ) -> Measured | None:
        """Measure the limit, and take up a new `error`. None if that belies the planes."""
        values = self.values(at_design)
        pf, is_step = self.pf(values), self.quantile(values)[2]
        is_near = 1 / _MOST_ERROR < self.error * pf / self.aim < _MOST_ERROR and not is_step
        effort = replace(method, accuracy=finer(method.accuracy).accuracy) if is_near else method
        measured = sample_limit(at_design, self.limit, effort, seed, self.limit.target)
        true = measured.total.pf
        if not is_near and max(true, self.error * pf) <= self.aim:
            return measured
        if not pf / _MOST_ERROR < true < pf * _MOST_ERROR or (is_step and pf <= self.aim):
            return None
        if not is_step and abs(true / (self.error * pf) - 1) > self._room:
            self.error = true / pf
        return measured

    def _linearized(self, at_design: ModelAtDesign, places: list[Array]) -> list[DesignPoint]:
        each = zip(self.sides, places, strict=True)
        planes = [tangent_plane(at_design.limit_state(side, True), u) for side, u in each]
        if not all(planes):
            raise AnalysisFailed(f"The model is undefined near {self.limit.label!r}.")
        return list(filter(None, planes))

    def values(self, at_design: ModelAtDesign) -> Array:
        outputs = at_design.outputs(np.array([p.u for p in self.points]), self.limit.columns)[:, 0]
        if not np.isfinite(outputs).all():
            raise AnalysisFailed(f"The model is undefined near {self.limit.label!r}.")
        return np.array([side.margin(y) for side, y in zip(self.sides, outputs, strict=True)])

    def _at_origin(self, values: Array) -> tuple[Array, Array]:
        least = _LEAST_SLOPE * (max(abs(p.value) + p.slope for p in self.points) or 1.0)
        origins = values - [p.gradient @ p.u for p in self.points]
        return origins, np.maximum([p.slope for p in self.points], least)

    def pf(self, values: Array) -> float:
        origins, slopes = self._at_origin(values)
        return float(self._masses @ ndtr(-origins / slopes))

    def quantile(self, values: Array) -> tuple[float, Array, bool]:
        """The margin, its derivatives to these values, and whether it lies on a step."""
        origins, slopes = self._at_origin(values)
        ends = (origins - FARTHEST * slopes).min(), (origins + FARTHEST * slopes).max()
        aim = min(self.aim / self.error, (1 - _NEGLIGIBLE) * self._masses.sum())
        margin = brentq(
            lambda t: self._masses @ ndtr((t - origins) / slopes) - aim,
            *ends,
            xtol=_TOLERANCE**2 * slopes.min(),
            maxiter=500,
        )
        weights = softmax(np.log(self._masses / slopes) - ((margin - origins) / slopes) ** 2 / 2)
        main = int(weights.argmax())
        is_step = bool(slopes[main] > self.points[main].slope)
        return float(origins[main]) if is_step else margin, weights, is_step

    def rates(self, at_design: ModelAtDesign, weights: Array) -> Array:
        rows = np.flatnonzero(weights > _NEGLIGIBLE**2)
        signs, u = zip(*((self.sides[i].sign, self.points[i].u) for i in rows), strict=True)
        return (weights[rows] * signs) @ at_design.design_rates(np.array(u), self.limit.column)


class _Quantiles(Analysis):
    by_side = False

    def __init__(self, planes: Sequence[_Planes]) -> None:
        super().__init__([own.limit for own in planes])
        self._planes = planes

    def run(self, at_design: ModelAtDesign, warm: bool = True) -> Outcome:
        each = [(own, own.values(at_design)) for own in self._planes]
        margins, weights, steps = zip(*(own.quantile(v) for own, v in each), strict=True)
        pairs = list(zip(self._planes, weights, strict=True))
        return Outcome(
            self.kept_inside(at_design, np.array(margins), steps),
            cache(lambda: np.array([own.rates(at_design, w) for own, w in pairs])),
            lambda: [Probability(min(own.error * own.pf(v), 1.0), "planes") for own, v in each],
            spreads=[float(w @ [p.slope for p in own.points]) for own, w in pairs],
        )


def by_values(
    outer: OuterLoop, method: AdaptiveMethod, start: Array, seed: int
) -> tuple[Solution, list[Measured]] | None:
    """Nothing where the values are too many, or the measurements belie the planes."""
    model, seed = outer.live.problem, derived_seed(seed, _PURPOSE)
    targets = [limit.target or 1.0 for limit in model.targeted]
    if (listed := model.variables.combinations(_NEGLIGIBLE * min(targets))) is None:
        return None
    gap = _GAP * method.accuracy
    planes = [
        _Planes(limit, *listed, target - gap * min(target, 1 - target), _OF_GAP * gap)
        for limit, target in zip(model.targeted, targets, strict=True)
    ]
    at_design, solution = outer.live.at(start), None
    for cycle in range(1, _MOST_CYCLES + 1):
        settled = [own.follow(at_design) for own in planes]
        if solution and all(settled):
            outer.on_stage("measuring")
            errors = [own.error for own in planes]
            found = [own.calibrate(at_design, method, seed) for own in planes]
            if not all(found):
                return None
            if errors == [own.error for own in planes]:
                return solution, list(filter(None, found))
        solution = outer.solve(
            f"by-values-{cycle}", _Quantiles(planes), at_design.design, _TOLERANCE
        )
        at_design = solution.point.at_design
    return None
