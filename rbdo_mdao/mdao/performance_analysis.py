"""PMA as a function of the design, with sensitivities from the inverse design point.

    margin = min g(u) on |u| = beta,    d margin / d design = (d g / d design)(u*)

Tu, Choi and Park, 1999, A new study on reliability-based design optimization, Journal of Mechanical
Design 121.
"""

from dataclasses import replace

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.live_model import ModelLimitState
from rbdo_mdao.mdao.analysis import SearchAnalysis, Searched
from rbdo_mdao.reliability.first_order.design_point import (
    SearchFailed,
    SearchStalled,
    plane_at_origin,
)
from rbdo_mdao.reliability.first_order.pma import Performance, performance_measure

# A limit this many deviations inside its target needs only a rough search.
_SLACK = 1.5
# In deviations: the precision of that search.
_ROUGH = 0.2


class PerformanceAnalysis(SearchAnalysis):
    # Whether the point at which a search stalls will do, as it must in noise.
    lenient = False

    def _search(self, g: ModelLimitState, start: Array | None) -> Searched:
        try:
            found = self._descend(g, start)
        except SearchFailed as stall:
            in_noise = isinstance(stall, SearchStalled) and g.at_design.live.derivatives.noise
            if stall.last is None or not (self.lenient or in_noise):
                raise
            found = Performance(stall.last.value, stall.last)
        return Searched(found.point, found.margin, found.point.beta)

    def _descend(self, g: ModelLimitState, start: Array | None) -> Performance:
        beta = g.side.limit.beta
        if self.optimizing and plane_at_origin(g).beta > beta + _SLACK:
            options = replace(self.options, tolerance=max(self.options.tolerance, _ROUGH))
            rough = performance_measure(g, beta, options, start)
            if rough.point.beta > beta + _SLACK / 2:
                return rough
        return performance_measure(g, beta, self._options_for(g), start)
