"""Cheap stand-ins for PMA, which let the outer loop run without a search at each design."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import TypeVar

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.live_model import ModelAtDesign, ModelLimitState, columns_of
from rbdo_mdao.mdao.analysis import Analysis, Outcome, for_each_side
from rbdo_mdao.optimization.kept_points import KeptPoints
from rbdo_mdao.reliability.first_order.design_point import plane_at_origin
from rbdo_mdao.reliability.first_order.ria import from_index
from rbdo_mdao.reliability.limit_state import value_at
from rbdo_mdao.reliability.probability import Probability

T = TypeVar("T")

# Far inside is this many deviations; moving alike is to within this share of the gradient.
_SLACK, _STEADY = 2.0, 0.1
# In deviations: the single loop leaves a point that would move less where it is.
_LEAST_TURN = 1e-3


def _at_means(at_design: ModelAtDesign, analysis: Analysis) -> tuple[Array, Callable[[], Array]]:
    """The margin of each side at the means, and its rates."""
    columns = columns_of(analysis.row_limits)
    signs, bounds = np.transpose([(side.sign, side.bound) for side in analysis.sides])
    margins = signs * (at_design.nominal(columns, linearize=False) - bounds)
    return margins, lambda: signs[:, None] * at_design.nominal_rates(columns)


class Shifted(Analysis):
    """SORA's deterministic problem (Du and Chen): each limit at the points that PMA has found.

    A side with one mode costs no point of its own if it is far inside its target, or if it moves
    with the design much as it does at the means. Its value there is then shifted by what PMA found,
    and by the slope of that shift in the design. Further modes have rows after those of the sides.
    """

    def __init__(
        self, at_design: ModelAtDesign, found: Outcome, kept: KeptPoints, kinked: bool
    ) -> None:
        super().__init__(kept.limits)
        self._design = at_design.design
        margins, rates = _at_means(at_design, self)
        self._shifts = found.margins - margins
        self._shift_rates = found.margin_rates() - rates()
        drift, slope = np.linalg.norm(
            [
                self._shift_rates * at_design.live.widths,
                found.margin_rates() * at_design.live.widths,
            ],
            axis=2,
        )
        self._planes = [points[0] for points in kept.points]
        self._owners = list(range(self.rows))
        self._near = [
            row
            for row, (side, point) in enumerate(zip(self.sides, self._planes, strict=True))
            if (
                point.slope > 0
                and (kinked or kept.has_several(row) or point is not found.points[row])
            )
            or (point.beta < side.limit.beta + _SLACK and drift[row] > _STEADY * slope[row])
        ]
        for row, (worst, *others) in enumerate(kept.points):
            others += [replace(worst, u=u) for u in kept.left[row]]
            self._planes += others
            self._owners += [row] * len(others)
        # Points of the sphere are true limits at any design, and a shift is only right nearby.
        self.is_rough = len(self._near) < self.rows
        self._near += range(self.rows, len(self._owners))
        self.points, self.rows = [plane.u for plane in self._planes], len(self._owners)

    def run(self, at_design: ModelAtDesign, warm: bool = True) -> Outcome:
        sides = [self.sides[self._owners[row]] for row in self._near]
        points, further = [self.points[row] for row in self._near], self.rows - len(self.sides)

        def at_each_point(work: Callable[[ModelLimitState, Array], T]) -> list[T]:
            return for_each_side(
                at_design, sides, lambda i: work(at_design.limit_state(sides[i], True), points[i])
            )

        nominal, nominal_rates = _at_means(at_design, self)
        margins = nominal + self._shifts + self._shift_rates @ (at_design.design - self._design)
        margins = np.pad(margins, (0, further))
        margins[self._near] = at_each_point(value_at)

        @cache
        def rates() -> Array:
            rates = np.pad(nominal_rates() + self._shift_rates, ((0, further), (0, 0)))
            if self._near:
                rates[self._near] = at_each_point(ModelLimitState.design_gradient)
            self._after_linearizing(lambda: at_each_point(ModelLimitState.gradient))
            return rates

        def probabilities() -> list[Probability]:
            moved = [replace(p, value=v) for p, v in zip(self._planes, margins, strict=True)]
            own = [
                [p for p, o in zip(moved, self._owners, strict=True) if o == row]
                for row in range(len(self.sides))
            ]
            worst = [min(planes, key=lambda p: p.beta) for planes in own]
            return [from_index(point.beta, "pma", point) for point in worst]

        return Outcome(margins, rates, probabilities, spreads=[p.slope for p in self._planes])

    def direction_at(self, at_design: ModelAtDesign, row: int) -> tuple[int, Array]:
        """A row's side, and the way to failure of the mode that decides the row at this design."""
        side = self._owners[row]
        return side, -at_design.limit_state(self.sides[side], searching=True).gradient(
            self.points[row]
        )

    def _after_linearizing(self, gradients: Callable[[], list[Array]]) -> None:
        """SORA's points stay where they are."""


class SingleLoop(Shifted):
    """Each point takes one mean-value step for each design (Liang, Mourelatos and Tu)."""

    drifts = True

    def __init__(
        self, at_design: ModelAtDesign, found: Outcome, kept: KeptPoints, kinked: bool
    ) -> None:
        super().__init__(at_design, found, kept, kinked)
        self._turns = [0 * u for u in self.points]

    def _after_linearizing(self, gradients: Callable[[], list[Array]]) -> None:
        for row, gradient in zip(self._near, gradients(), strict=True):
            beta, u = self.sides[self._owners[row]].limit.beta, self.points[row]
            slope = np.linalg.norm(gradient)
            if not slope > 0:
                continue
            turn = -beta * gradient / slope - u
            # On a concave limit state the plain update swings to and fro; half of it settles.
            u = u + (0.5 if turn @ self._turns[row] < 0 else 1.0) * turn
            self._turns[row] = turn
            if np.linalg.norm(turn) > _LEAST_TURN and (radius := np.linalg.norm(u)) > 0:
                self.points[row] = abs(beta) * u / radius


class MeanValue(Analysis):
    """Each limit linearized at the origin: rough, but enough for a swarm to choose a basin by."""

    def run(self, at_design: ModelAtDesign, warm: bool = True) -> Outcome:
        def margin(row: int) -> float:
            plane = plane_at_origin(at_design.limit_state(self.sides[row], searching=True))
            return plane.value - self.sides[row].limit.beta * plane.slope

        at_design.prepare_searches(self.limits)
        margins = np.array(for_each_side(at_design, self.sides, margin))
        return Outcome(margins, _at_means(at_design, self)[1], tuple)
