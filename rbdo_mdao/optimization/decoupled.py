"""Cheap stand-ins for PMA, which let the outer loop run without a search at each design."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import TypeVar

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.model import Limit
from rbdo_mdao.evaluation.site import ModelLimitState, Site
from rbdo_mdao.mdao.analysis import Analysis, AtTheMeans, Outcome, for_each_side
from rbdo_mdao.mdao.performance_analysis import PerformanceOutcome, believed
from rbdo_mdao.reliability.design_point import plane_at_origin
from rbdo_mdao.reliability.limit_state import value_at
from rbdo_mdao.reliability.probability import Probability

T = TypeVar("T")


# Far inside is this many deviations; moving alike is to within this share of the gradient.
_SLACK, _STEADY = 2.0, 0.1
_LEAST_TURN = 1e-3


class Shifted(Analysis):
    """SORA's deterministic problem (Du and Chen): each limit at the point that PMA last found.

    A limit costs no point of its own if it is far inside its target, or if it moves with the design
    much as it does at the means. Its value there is then shifted by what PMA found, and by the
    slope of that shift in the design.
    """

    def __init__(self, limits: Sequence[Limit], site: Site, found: PerformanceOutcome) -> None:
        super().__init__(limits)
        self.points = [point.u for point in found.points]
        self._nominal, self._found, self._design = AtTheMeans(limits), found, site.design
        nominal = self._nominal.run(site)
        self._shifts = found.margins - nominal.margins
        self._shift_rates = found.margin_rates() - nominal.margin_rates()
        drift, slope = np.linalg.norm(
            [self._shift_rates * site.live.widths, found.margin_rates() * site.live.widths], axis=2
        )
        self._near = [
            row
            for row, (side, point) in enumerate(zip(self.sides, found.points, strict=True))
            if point.beta < side.limit.beta + _SLACK and drift[row] > _STEADY * slope[row]
        ]

    def run(self, site: Site, warm: bool = True) -> Outcome:
        states = [site.limit_state(self.sides[row], searching=True) for row in self._near]
        points = [self.points[row] for row in self._near]

        def at_each_point(work: Callable[[ModelLimitState, Array], T]) -> list[T]:
            sides = [g.side for g in states]
            return for_each_side(site, sides, lambda i: work(states[i], points[i]))

        nominal = self._nominal.run(site)
        margins = nominal.margins + self._shifts + self._shift_rates @ (site.design - self._design)
        margins[self._near] = at_each_point(value_at)

        @cache
        def rates() -> Array:
            rates = nominal.margin_rates() + self._shift_rates
            for row, own in zip(
                self._near, at_each_point(ModelLimitState.design_gradient), strict=True
            ):
                rates[row] = own
            self._after_linearizing(lambda: at_each_point(ModelLimitState.gradient))
            return rates

        def probabilities() -> list[Probability]:
            changes = zip(self._found.points, margins - self._found.margins, strict=True)
            return believed([replace(p, value=p.value + change) for p, change in changes], "pma")

        return Outcome(margins, rates, probabilities, spreads=self._found.spreads)

    def _after_linearizing(self, gradients: Callable[[], list[Array]]) -> None:
        """SORA's points stay where they are."""


class SingleLoop(Shifted):
    """Each point takes one mean-value step for each design (Liang, Mourelatos and Tu)."""

    drifts = True

    def __init__(self, limits: Sequence[Limit], site: Site, found: PerformanceOutcome) -> None:
        super().__init__(limits, site, found)
        self._turns = [0 * u for u in self.points]

    def _after_linearizing(self, gradients: Callable[[], list[Array]]) -> None:
        for row, gradient in zip(self._near, gradients(), strict=True):
            beta, u, slope = self.sides[row].limit.beta, self.points[row], np.linalg.norm(gradient)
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

    def run(self, site: Site, warm: bool = True) -> Outcome:
        def margin(row: int) -> float:
            plane = plane_at_origin(site.limit_state(self.sides[row], searching=True))
            return plane.value - self.sides[row].limit.beta * plane.slope

        site.prepare_searches(self.limits)
        margins = np.array(for_each_side(site, self.sides, margin))
        return Outcome(margins, AtTheMeans(self.limits).run(site).margin_rates, tuple)
