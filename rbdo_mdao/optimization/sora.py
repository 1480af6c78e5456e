"""Cheap stand-ins for PMA, which let the outer loop run without a search at each design."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import TypeVar

import numpy as np
from numpy.linalg import norm

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.live_model import ModelAtDesign, ModelLimitState
from rbdo_mdao.mdao.analysis import Analysis, Outcome, for_each_side
from rbdo_mdao.optimization.kept_points import FAR, KeptPoints
from rbdo_mdao.optimization.stage import StageResult, at_means
from rbdo_mdao.reliability.first_order.design_point import plane_at_origin
from rbdo_mdao.reliability.first_order.ria import from_index
from rbdo_mdao.reliability.limit_state import value_at
from rbdo_mdao.reliability.probability import DesignPoint, Probability

T = TypeVar("T")

# A side moves with the design as it does at the means, if to within this share of its gradient.
_STEADY = 0.1


class Shifted(Analysis):
    """SORA's deterministic problem: g(design, u*) >= 0 at each point u* that PMA has found.

    Du and Chen, 2004, Sequential optimization and reliability assessment method for efficient
    probabilistic design, Journal of Mechanical Design 126.

    A side with one mode costs no point of its own if it is far inside its target, or if it moves
    with the design much as it does at the means. Its value there is then shifted by what PMA found,
    and by the slope of that shift in the design. Further modes have rows after those of the sides.
    """

    def __init__(
        self, at_design: ModelAtDesign, found: Outcome, kept: KeptPoints, kinked: bool
    ) -> None:
        super().__init__(kept.limits)
        self._design = at_design.design
        self._precision = kept.options.tolerance
        nominal = at_means(at_design, self.sides)
        widths = at_design.live.widths
        self._shifts = found.margins - nominal.margins
        self._shift_rates = found.margin_rates() - nominal.margin_rates()
        drifts = norm(self._shift_rates * widths, axis=1)
        slopes = norm(found.margin_rates() * widths, axis=1)
        # Each row's plane and side, and the rows that run the model.
        self._planes = [points[0] for points in kept.points]
        self._owners = list(range(self.rows))
        self._run = []
        for row, (worst, *others) in enumerate(kept.points):
            has_modes = kinked or kept.has_several(row) or worst is not found.points[row]
            is_near = worst.beta < self.sides[row].limit.beta + FAR
            if (has_modes and worst.slope > 0) or (is_near and drifts[row] > _STEADY * slopes[row]):
                self._run.append(row)
            others += [replace(worst, u=u) for u in kept.left[row]]
            self._planes += others
            self._owners += [row] * len(others)
        # Points of the sphere are true limits at any design, and a shift is only right nearby.
        self.is_exact = len(self._run) == self.rows
        self._run += range(self.rows, len(self._owners))
        self.points = [plane.u for plane in self._planes]
        self.rows = len(self._owners)

    def run(self, at_design: ModelAtDesign, warm: bool = True) -> Outcome:
        sides = [self.sides[self._owners[row]] for row in self._run]
        points = [self.points[row] for row in self._run]

        def at_each_point(work: Callable[[ModelLimitState, Array], T]) -> list[T]:
            return for_each_side(
                at_design, sides, lambda i: work(at_design.limit_state(sides[i], True), points[i])
            )

        nominal = at_means(at_design, self.sides)
        shifted = (
            nominal.margins + self._shifts + self._shift_rates @ (at_design.design - self._design)
        )
        margins = shifted[self._owners]
        margins[self._run] = at_each_point(value_at)

        @cache
        def rates() -> Array:
            rates = (nominal.margin_rates() + self._shift_rates)[self._owners]
            if self._run:
                rates[self._run] = at_each_point(ModelLimitState.design_gradient)
            if self.drifts:
                self._turn(at_each_point(ModelLimitState.gradient))
            return rates

        def probabilities() -> list[Probability]:
            worst: dict[int, DesignPoint] = {}
            for owner, plane, value in zip(self._owners, self._planes, margins, strict=True):
                moved = replace(plane, value=value)
                worst[owner] = min(worst.get(owner, moved), moved, key=lambda point: point.beta)
            return [from_index(point.beta, "pma", point) for point in worst.values()]

        return Outcome(margins, rates, probabilities, spreads=[p.slope for p in self._planes])

    def hints(self, solution: StageResult) -> list[tuple[int, Array]]:
        """For each mode that the check found to bind: its side, and its way to failure."""
        hints = []
        for design, inequality in solution.supports:
            if (row := inequality - solution.stage.certain) >= 0:
                g = solution.stage.live.at(design).limit_state(self.sides[self._owners[row]], True)
                hints.append((self._owners[row], -g.gradient(self.points[row])))
        return hints

    def _turn(self, gradients: list[Array]) -> None:
        """SORA's points stay where they are."""


class SingleLoop(Shifted):
    """Each point takes one mean-value step for each design: u <- -beta grad g / |grad g|.

    Liang, Mourelatos and Tu, 2008, A single-loop method for reliability-based design optimisation,
    International Journal of Product Development 5.
    """

    drifts = True

    @cached_property
    def _turns(self) -> Array:
        return np.zeros_like(self.points)

    def _turn(self, gradients: list[Array]) -> None:
        for row, gradient in zip(self._run, gradients, strict=True):
            beta = self.sides[self._owners[row]].limit.beta
            u = self.points[row]
            slope = norm(gradient)
            if not slope > 0:
                continue
            turn = -beta * gradient / slope - u
            # On a concave limit state the plain update swings to and fro; half of it settles.
            u = u + (0.5 if turn @ self._turns[row] < 0 else 1.0) * turn
            self._turns[row] = turn
            if norm(turn) > self._precision and (radius := norm(u)) > 0:
                self.points[row] = abs(beta) * u / radius


class MeanValue(Analysis):
    """Each limit linearized at the origin: rough, but enough for a swarm to choose a basin by."""

    def run(self, at_design: ModelAtDesign, warm: bool = True) -> Outcome:
        def margin(row: int) -> float:
            plane = plane_at_origin(at_design.limit_state(self.sides[row], searching=True))
            return plane.value - self.sides[row].limit.beta * plane.slope

        at_design.prepare_searches(self.limits)
        margins = np.array(for_each_side(at_design, self.sides, margin))
        return Outcome(margins, at_means(at_design, self.sides).margin_rates)
