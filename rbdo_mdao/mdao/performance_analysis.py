"""PMA as a function of the design, with sensitivities from the inverse design point."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.mdao.analysis import Analysis, Outcome, for_each_side
from rbdo_mdao.problem.design_problem import Limit
from rbdo_mdao.reliability.first_order.design_point import (
    SearchFailed,
    SearchStalled,
    plane_at_origin,
)
from rbdo_mdao.reliability.first_order.pma import Performance, performance_measure
from rbdo_mdao.reliability.first_order.ria import SearchOptions, from_index
from rbdo_mdao.reliability.probability import DesignPoint, Probability

# A limit this many deviations inside its target needs only a rough search.
_SLACK = 1.5
_ROUGH_TOLERANCE = 0.2


def believed(points: Sequence[DesignPoint], method: str) -> list[Probability]:
    """The probability beyond each tangent plane, which is the target's where a margin is zero."""
    return [from_index(point.beta, method, point) for point in points]


class PerformanceAnalysis(Analysis):
    # Whether the point at which a search stalls will do, as it must in noise.
    lenient = False

    def __init__(
        self, limits: Sequence[Limit], options: SearchOptions, optimizing: bool = True
    ) -> None:
        super().__init__(limits, optimizing)
        self.options = options
        self.starts: list[Array | None] = [None] * len(self.sides)

    def run(self, at_design: ModelAtDesign, warm: bool = True) -> Outcome:
        at_design.prepare_searches(self.limits)
        found = for_each_side(at_design, self.sides, lambda row: self._search(at_design, row, warm))
        points = [performance.point for performance in found]
        if warm:
            self.starts = [point.u for point in points]

        def rate(row: int) -> Array:
            return at_design.limit_state(self.sides[row], True).design_gradient(points[row].u)

        margins = np.array([performance.margin for performance in found])
        return Outcome(
            self.kept_inside(at_design, margins, [point.slope == 0 for point in points]),
            cache(lambda: np.array(for_each_side(at_design, self.sides, rate))),
            lambda: believed(points, self.options.name),
            spreads=[point.slope for point in points],
            points=points,
        )

    def _search(self, at_design: ModelAtDesign, row: int, warm: bool) -> Performance:
        try:
            return self._descend(at_design, row, warm)
        except SearchFailed as stall:
            in_noise = isinstance(stall, SearchStalled) and at_design.live.derivatives.noise
            if stall.last is None or not (self.lenient or in_noise):
                raise
            return Performance(stall.last.value, stall.last)

    def _descend(self, at_design: ModelAtDesign, row: int, warm: bool) -> Performance:
        g = at_design.limit_state(self.sides[row], searching=True)
        beta, start = self.sides[row].limit.beta, self.starts[row] if warm else None
        if self.optimizing and plane_at_origin(g).beta > beta + _SLACK:
            options = replace(self.options, tolerance=max(self.options.tolerance, _ROUGH_TOLERANCE))
            rough = performance_measure(g, beta, options, start)
            if rough.point.beta > beta + _SLACK / 2:
                return rough
        options = replace(self.options, tolerance=self.search_tolerance(self.options.tolerance, g))
        return performance_measure(g, beta, options, start)
