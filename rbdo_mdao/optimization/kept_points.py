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
from rbdo_mdao.reliability.first_order.modes import Modes
from rbdo_mdao.reliability.first_order.ria import SearchOptions
from rbdo_mdao.reliability.limit_state import LimitState, value_at
from rbdo_mdao.reliability.probability import SAME_PLANE, DesignPoint, are_aligned

# In deviations: a mode this near its target may bind.
_NEAR = 1.0
# In deviations: a side that is further inside its target is let be.
FAR = 2.0
# In deviations: a point this near failing holds the design.
_BINDING = 0.02
# In deviations: a mode that misses its target by less does not overturn an optimum.
SHORTFALL = 0.01
# The updates in which a smooth mode settles.
_SETTLING = 2
# The most old points that are kept for a side, each of which costs a run at every design.
_MOST_LEFT = 32
# With more inputs than this, random directions are probed instead of each axis.
_MOST_AXES = 50
# Design points at a smaller cosine than this are worth a warning: their failures add up.
_DISTINCT = 0.98


class KeptPoints:
    """`points` holds a list for each side, the worst mode first."""

    def __init__(self, limits: Sequence[Limit], options: SearchOptions) -> None:
        self.limits = list(limits)
        self.sides = sides_of(limits)
        self.options = options
        self.points: list[list[DesignPoint]] = [[] for _ in self.sides]
        # Points that a search has left for another mode. The design must be safe there too.
        self.left: list[list[Array]] = [[] for _ in self.sides]
        self._updates = 0

    @property
    def shortfall(self) -> float:
        """By how many deviations the worst mode misses its target."""
        return max(
            side.limit.beta - own[0].beta for side, own in zip(self.sides, self.points, strict=True)
        )

    @property
    def any_has_several(self) -> bool:
        return any(map(self.has_several, range(len(self.sides))))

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

        def modes_of(row: int) -> list[DesignPoint]:
            side = self.sides[row]
            point = found[row]
            g = at_design.limit_state(side, searching=True)
            beta = side.limit.beta
            if beta <= 0 or not g.dimension:
                return [point]
            modes = Modes(g, beta, options, [point])
            for start in [u for owner, u in hints if owner == row] + self._starts(row, g, point):
                modes.follow(start)
            origin = plane_at_origin(g)
            inner = at_design.live.modes_of(side)
            if min(point.beta, origin.beta) > beta + FAR and not (kinked or inner):
                return modes.points
            for plane in (plane_at_origin(at_design.limit_state(mode, True)) for mode in inner):
                if plane.slope > 0 and plane.beta < beta + FAR:
                    modes.follow(plane.direction)
            if afresh or kinked:
                modes.look_afresh()
            if not inner and (kinked or is_flat(origin) or len(modes.points) > 1 or self.left[row]):
                modes.look_along(_directions(g.dimension))
            return modes.points

        options = replace(self.options, tolerance=above_noise(self.options.tolerance, at_design))
        searched = for_each_side(at_design, self.sides, modes_of)
        self._updates += 1
        for row, points in enumerate(searched):
            self._keep(row, sorted(points, key=lambda point: point.beta), kinked)

    def _starts(self, row: int, g: LimitState, found: DesignPoint) -> list[Array]:
        """Of a side with several modes: each mode's last point, and the old points that bind."""
        if not self.has_several(row):
            return []
        binding = [u for u in self.left[row] if value_at(g, u) < _BINDING * found.slope]
        return [known.u for known in self.points[row]] + binding

    def _keep(self, row: int, points: list[DesignPoint], kinked: bool) -> None:
        # A single smooth mode settles within a few cycles, and needs no old points.
        swings = (
            self._updates > _SETTLING and points[0].beta < self.sides[row].limit.beta - _BINDING
        )
        places = [point.u for point in points]
        if self.has_several(row) or kinked or len(points) > 1 or swings:
            for u in [point.u for point in self.points[row]] + self.left[row]:
                if u.any() and not any(are_aligned(u, other, SAME_PLANE) for other in places):
                    places.append(u)
        self.points[row] = points
        self.left[row] = places[len(points) :][:_MOST_LEFT]

    def confirm(self, at_design: ModelAtDesign, found: Sequence[DesignPoint], kinked: bool) -> bool:
        """Whether a fresh search from the means finds no mode that is worse, and fails."""
        self.update(at_design, found, kinked, afresh=True)
        slack = above_noise(SHORTFALL, at_design)
        return all(
            own[0] is point or own[0].beta > min(side.limit.beta, point.beta) - slack
            for side, own, point in zip(self.sides, self.points, found, strict=True)
        )

    def crowded(self) -> list[Side]:
        """A side for each further mode that is near the target."""
        return [
            side
            for side, own in zip(self.sides, self.points, strict=True)
            for other in own[1:]
            if other.beta < side.limit.beta + _NEAR
            and not are_aligned(other.u, own[0].u, _DISTINCT)
        ]


def _directions(dimension: int) -> Array:
    if dimension > _MOST_AXES:
        return generic_directions(dimension, _MOST_AXES)
    return np.vstack([np.eye(dimension), -np.eye(dimension)])
