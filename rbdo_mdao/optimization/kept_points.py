"""Every design point found so far, for each side of the limits that have a target."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.mdao.analysis import above_noise, for_each_side
from rbdo_mdao.problem.design_problem import Limit, Side, sides_of
from rbdo_mdao.reliability.first_order.design_point import (
    generic_directions,
    is_flat,
    plane_at_origin,
)
from rbdo_mdao.reliability.first_order.modes import SAME_MODE, Modes
from rbdo_mdao.reliability.first_order.ria import SearchOptions
from rbdo_mdao.reliability.limit_state import value_at
from rbdo_mdao.reliability.probability import DesignPoint

# In deviations: a mode this near its target may bind, and a side that is further inside is let be.
_NEAR, _FAR = 1.0, 2.0
# In deviations: a point this near failing holds the design.
_BINDING = 0.02
# The updates in which a smooth mode settles, and the most old points that are kept for a side.
_SETTLING, _MOST_LEFT = 2, 32
# With more inputs than this, random directions are probed instead of each axis.
_MOST_AXES = 50
# Design points at a smaller cosine than this are worth a warning: their failures add up.
_DISTINCT = 0.98


class KeptPoints:
    """`points` holds a list for each side, the worst mode first."""

    def __init__(self, limits: Sequence[Limit], options: SearchOptions) -> None:
        self.limits, self.sides, self.options = list(limits), sides_of(limits), options
        self.points: list[list[DesignPoint]] = [[] for _ in self.sides]
        # Points that a search has left for another mode. The design must be safe there too.
        self.left: list[list[Array]] = [[] for _ in self.sides]
        self._updates = 0

    @property
    def count(self) -> int:
        return sum(map(len, self.points)) + sum(map(len, self.left))

    def has_several(self, row: int) -> bool:
        return len(self.points[row]) + len(self.left[row]) > 1

    def update(
        self,
        at_design: ModelAtDesign,
        found: Sequence[DesignPoint],
        kinked: bool,
        afresh: bool,
        hints: Sequence[tuple[int, Array]] = (),
    ) -> None:
        """Follow each mode to this design, where a method has `found` one point for each side.

        Further modes are sought in the directions of `hints`, each with its side; `afresh` from the
        means; and all round, where a side may have several.
        """

        def modes_of(row: int) -> Modes:
            side, point = self.sides[row], found[row]
            g = at_design.limit_state(side, searching=True)
            tolerance = above_noise(self.options.tolerance, at_design)
            modes = Modes(g, side.limit.beta, replace(self.options, tolerance=tolerance), [point])
            if side.limit.beta <= 0 or not g.dimension:
                return modes
            starts = [direction for owner, direction in hints if owner == row]
            if self.has_several(row):
                starts += [known.u for known in self.points[row]]
                starts += [u for u in self.left[row] if value_at(g, u) < _BINDING * point.slope]
            for start in starts:
                modes.follow(start)
            origin, inner = plane_at_origin(g), at_design.live.modes_of(side)
            if min(point.beta, origin.beta) > side.limit.beta + _FAR and not (kinked or inner):
                return modes
            for plane in (plane_at_origin(at_design.limit_state(mode, True)) for mode in inner):
                if plane.slope > 0 and plane.beta < side.limit.beta + _FAR:
                    modes.follow(plane.direction)
            if afresh or kinked:
                modes.look_afresh()
            if not inner and (kinked or is_flat(origin) or len(modes.points) > 1 or self.left[row]):
                modes.look_along(_directions(g.dimension))
            return modes

        searched = for_each_side(at_design, self.sides, modes_of)
        self._updates += 1
        for row, modes in enumerate(searched):
            points = sorted(modes.points, key=lambda point: point.beta)
            left: list[Array] = []
            # A single smooth mode settles within a few cycles, and needs no old points.
            swings = (
                self._updates > _SETTLING and points[0].beta < self.sides[row].limit.beta - _BINDING
            )
            if self.has_several(row) or kinked or len(points) > 1 or swings:
                for u in [*(point.u for point in self.points[row]), *self.left[row]]:
                    left += [u] * _is_apart(u, [*(p.u for p in points), *left], SAME_MODE)
            self.points[row], self.left[row] = points, left[:_MOST_LEFT]

    def crowded(self) -> list[Side]:
        """The sides on which more than one mode is near the target."""
        return [
            side
            for side, (worst, *others) in zip(self.sides, self.points, strict=True)
            if any(p.beta < side.limit.beta + _NEAR and _is_apart(p.u, [worst.u]) for p in others)
        ]


def _is_apart(u: Array, others: Sequence[Array], cosine: float = _DISTINCT) -> bool:
    length = np.linalg.norm(u)
    return bool(length) and all(u @ v <= cosine * length * np.linalg.norm(v) for v in others)


def _directions(dimension: int) -> Array:
    if dimension > _MOST_AXES:
        return generic_directions(dimension, _MOST_AXES)
    return np.vstack([np.eye(dimension), -np.eye(dimension)])
