"""RIA, SORM and DRM as functions of the design, with sensitivities from the design point u*.

    d beta / d design = (d g / d design)(u*) / |grad g(u*)|

Hohenbichler and Rackwitz, 1986, Sensitivity and importance measures in structural reliability,
Civil Engineering Systems 3.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.evaluation.live_model import ModelAtDesign, ModelLimitState
from rbdo_mdao.mdao.analysis import Outcome, SearchAnalysis, for_each_side
from rbdo_mdao.reliability.first_order.curvature import design_point_shifts, hessian
from rbdo_mdao.reliability.first_order.design_point import FARTHEST, plane_at_origin, tangent_plane
from rbdo_mdao.reliability.first_order.ria import from_index
from rbdo_mdao.reliability.probability import DesignPoint

# In deviations: an optimizer needs no design point this far beyond the target.
_SEARCH_REACH = 5.0
# In deviations: nor does it need a correction this far from the target.
_CORRECTION_REACH = 3.0


class _Index(NamedTuple):
    g: ModelLimitState
    point: DesignPoint
    beta: float
    corrected: bool

    @property
    def reserve(self) -> float:
        """A limit that no random input moves holds or fails for certain: g itself is its margin."""
        return self.beta - _target(self.g) if self.point.slope else self.point.value


def _target(g: ModelLimitState) -> float:
    return g.side.limit.beta if g.side.limit.target else 0.0


class IndexAnalysis(SearchAnalysis):
    def run(self, at_design: ModelAtDesign, warm: bool = True) -> Outcome:
        at_design.prepare_searches(self.limits)
        rows = for_each_side(at_design, self.sides, lambda row: self._search(at_design, row, warm))
        if warm:
            self.starts = [row.point.u for row in rows]
        idle = np.array([row.point.slope == 0 for row in rows])
        margins = np.array([row.reserve for row in rows])

        @cache
        def rates() -> Array:
            return np.array(for_each_side(at_design, self.sides, lambda i: self._rates(rows[i])))

        return Outcome(
            self.kept_inside(at_design, margins, idle.tolist()),
            rates,
            lambda: [from_index(row.beta, self.options.name, row.point) for row in rows],
            lambda: np.where(idle[:, None], 0.0, rates()),
            (~idle).tolist(),
            points=[row.point for row in rows],
        )

    def _search(self, at_design: ModelAtDesign, row: int, warm: bool) -> _Index:
        g = at_design.limit_state(self.sides[row], searching=True)
        target = _target(g)
        radius = min(FARTHEST, abs(target) + _SEARCH_REACH) if self.optimizing else FARTHEST
        corrected = self.options.corrects_index
        options = self._options_for(g, corrected)
        # A warm start that is precise enough does not move, which a check of partials would see.
        start = self.starts[row] if warm and (self.optimizing or not corrected) else None
        point = options.search(g, start, radius)
        # The nearest failure may have changed sides, as in a two-sided limit written as a square.
        if start is not None and point.gradient @ plane_at_origin(g).gradient < 0:
            point = min(point, options.search(g, None, radius), key=lambda p: abs(p.beta))
        near = not self.optimizing or abs(point.beta - target) < _CORRECTION_REACH
        if corrected and near and abs(point.beta) <= radius:
            return _Index(g, point, options.corrected_index(g, point), True)
        return _Index(g, point, point.beta, False)

    def _rates(self, row: _Index) -> Array:
        value_rates = row.g.design_gradient(row.point.u)
        rates = value_rates / (row.point.slope or 1.0)
        return rates + self._correction_rates(row, value_rates) if row.corrected else rates

    def _correction_rates(self, row: _Index, value_rates: Array) -> Array:
        """Difference the correction alone, at design points that are predicted, not searched."""
        g, point, at_design = row.g, row.point, row.g.at_design
        steps = at_design.design_steps((g.side.limit.column,))
        moved = [
            at_design.live.at(design).limit_state(g.side, searching=True)
            for design in at_design.design + np.diag(steps)
        ]
        turns = np.array([other.gradient(point.u) - point.gradient for other in moved])
        shifts = design_point_shifts(point, hessian(g, point), value_rates, turns / steps[:, None])
        pivot = int(np.argmax(np.abs(point.direction)))
        corrections = []
        for other, shift, step in zip(moved, shifts, steps, strict=True):
            if (there := tangent_plane(other, point.u + step * shift)) is None:
                raise ReliabilityError("the model is undefined right beside the design point.")
            corrections.append(self.options.corrected_index(other, there, pivot) - there.beta)
        return (np.array(corrections) - (row.beta - point.beta)) / steps
