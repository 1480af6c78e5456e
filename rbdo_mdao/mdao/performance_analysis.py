"""PMA as a function of the design, with sensitivities from the inverse design point.

    margin = min g(u) on |u| = beta,    d margin / d design = (d g / d design)(u*)

Tu, Choi and Park, 1999, A new study on reliability-based design optimization, Journal of Mechanical
Design 121.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.mdao.analysis import Outcome, SearchAnalysis, for_each_side
from rbdo_mdao.reliability.first_order.design_point import (
    SearchFailed,
    SearchStalled,
    plane_at_origin,
)
from rbdo_mdao.reliability.first_order.pma import Performance, performance_measure
from rbdo_mdao.reliability.first_order.ria import from_index

# A limit this many deviations inside its target needs only a rough search.
_SLACK = 1.5
# In deviations: the precision of that search.
_ROUGH = 0.2


class PerformanceAnalysis(SearchAnalysis):
    # Whether the point at which a search stalls will do, as it must in noise.
    lenient = False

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
            lambda: [from_index(point.beta, self.options.name, point) for point in points],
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
        beta = g.side.limit.beta
        start = self.starts[row] if warm else None
        if self.optimizing and plane_at_origin(g).beta > beta + _SLACK:
            options = replace(self.options, tolerance=max(self.options.tolerance, _ROUGH))
            rough = performance_measure(g, beta, options, start)
            if rough.point.beta > beta + _SLACK / 2:
                return rough
        return performance_measure(g, beta, self._options_for(g), start)
