"""Searches for the most likely point of one failure region, at a kink or a jump too."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.first_order.corner import nearest_beyond
from rbdo_mdao.reliability.first_order.design_point import (
    generic_directions,
    misalignment,
    tangent_plane,
)
from rbdo_mdao.reliability.limit_state import fails
from rbdo_mdao.reliability.meter import Meter
from rbdo_mdao.reliability.probability import DesignPoint

# Distances in u below this change a probability too little to matter for a sampling density.
_CLOSE = 0.05
# In deviations: several steps of a rounded output, and still mostly within one mode.
_WIDE_STEP = 0.5
# In deviations. Points of unit scatter meet a thicker region often enough.
_THIN = 1.0
_ALIGNED = 0.005  # So little misalignment leaves no error in beta that a sampler would notice.
_BRACKET_PARTS = 20  # Far from its goal, a walk needs the surface only roughly.
_PATIENCE = 4  # Steps in a row without gain, after which a walk is circling a jump or noise.
_STEP_BACK = 0.9  # A point this far towards the origin is safe if the region is convex.
_CORNER = 0.8  # Planes at a larger cosine may be tangents of one curved face.


@dataclass(frozen=True)
class Region:
    """The most likely point found of a failure region, with its gradient if it has one."""

    u: Array
    point: DesignPoint | None
    converged: bool = False
    # Whether the supporting planes showed that no failed point nearby is more likely.
    bracketed: bool = False
    # The planes that meet at a corner.
    faces: tuple[DesignPoint, ...] = ()

    @property
    def beta(self) -> float:
        return self.point.beta if self.point and self.converged else float(np.linalg.norm(self.u))

    @property
    def direction(self) -> Array:
        return self.point.direction if self.point and self.converged else self.u / self.beta

    def depth(self, u: Array) -> Array:
        """Return how far inside the region's planes each row is."""
        depths = [u @ face.direction - face.beta for face in self.faces]
        return np.min([u @ self.direction - self.beta, *depths], axis=0)


def anchor_at(meter: Meter, u: Array) -> DesignPoint | None:
    """Return the tangent plane at `u`, if it has a slope."""
    point = tangent_plane(meter, u)
    return point if point and point.slope > 0 else None


def secant_plane(meter: Meter, u: Array) -> DesignPoint | None:
    """Return a plane from differences wide enough to span the steps of a rounded output."""
    steps = _WIDE_STEP * np.eye(len(u))
    ahead, behind = meter.values(np.vstack([u + steps, u - steps])).reshape(2, -1)
    if not np.isfinite([ahead, behind]).all() or (ahead == behind).all():
        return None
    return DesignPoint(u, 0.0, (ahead - behind) / (2 * _WIDE_STEP))


def fails_at(meter: Meter, u: Array) -> bool:
    return bool(fails(meter.values(u[None]))[0])


def edge_between(meter: Meter, safe: Array, failed: Array, gap: float = _CLOSE) -> Array:
    """Bisect to the limit surface, and return the failed end."""
    while np.linalg.norm(failed - safe) > gap:
        middle = (safe + failed) / 2
        safe, failed = (safe, middle) if fails_at(meter, middle) else (middle, failed)
    return failed


def is_pointed(meter: Meter, region: Region) -> bool:
    """Return whether g rises linearly across a region's point; a smooth one rises as a square."""
    rays = generic_directions(len(region.u))
    rays -= np.outer(rays @ region.direction, region.direction)
    tip, far, near = (
        np.mean(meter.values(region.u + steps))
        for steps in (0 * rays[:1], _WIDE_STEP * rays, _WIDE_STEP / 2 * rays)
    )
    # Half of the step gives half of the rise at a corner, and a quarter on a curve.
    return bool(np.isfinite([tip, far, near]).all() and near - tip > 3 / 8 * (far - tip) > 0)


def thickness_of(meter: Meter, region: Region) -> float | None:
    """Return how far failure reaches behind a design point; None unless the region is thin."""
    behind = region.u + _THIN * region.direction
    if not region.converged or region.beta <= 0 or fails_at(meter, behind):
        return None
    return max(_CLOSE, float(np.linalg.norm(edge_between(meter, behind, region.u) - region.u)))


def walk_in(
    meter: Meter, inside: Array | None, is_known: Callable[[DesignPoint], bool], iterations: int
) -> Region | None:
    """Approach the origin by supporting planes (Veinott), from the failed point `inside`.

    Gradients are taken on the failed side, so that the walk keeps to its own branch of a series
    system; the planes pile up, so that it finds the corner of a parallel one. Without `inside`
    they are taken on the safe side until a point fails. None: no failure, or a known region.
    """
    planes: list[DesignPoint] = []
    aim = edge = bound = np.zeros(meter.dimension)
    best, idle = None, 0
    for _ in range(iterations):
        if inside is not None:
            gap = max(_CLOSE, float(np.linalg.norm(inside - aim)) / _BRACKET_PARTS)
            edge = edge_between(meter, aim, inside, gap)
        point = anchor_at(meter, edge)
        if point and is_known(point):
            return None
        if inside is not None:
            if point and misalignment(point) < _ALIGNED and abs(point.value) < _CLOSE * point.slope:
                return Region(edge, point, converged=True)
            gain = np.inf if best is None else best.beta - np.linalg.norm(edge)
            best = Region(edge, point) if gain > 0 else best
            idle = 0 if gain > _CLOSE else idle + 1
            if planes and best and _is_bracketed(best, bound):
                return _at_corner(best, planes, bound)
            if point and planes and aim @ point.direction > point.beta - _CLOSE / 5:
                # Beside a corner this is a known face again; the new one is on the safe side.
                back = gap / max(gap, float(np.linalg.norm(aim - edge)))
                point = anchor_at(meter, edge + back * (aim - edge))
        nearest = nearest_beyond([*planes, point]) if point else None
        if point is None or nearest is None or idle > _PATIENCE:
            return best
        planes.append(point)
        aim = edge = bound = nearest
        if best and _is_bracketed(best, bound):
            return _at_corner(best, planes, bound)
        if fails_at(meter, beyond := aim * (1 + _CLOSE / 2 / np.linalg.norm(aim))):
            inside, aim = beyond, _STEP_BACK * aim
            if fails_at(meter, aim):
                # The planes have cut off part of a region that is not convex.
                inside, aim, planes = aim, 0 * aim, []
    return best


def _is_bracketed(best: Region, bound: Array) -> bool:
    return bool(best.beta - np.linalg.norm(bound) < 2 * _CLOSE)


def _at_corner(best: Region, planes: list[DesignPoint], u: Array) -> Region:
    """Add the planes that meet at `u`, if they meet at a real angle."""
    faces = tuple(plane for plane in planes if abs(plane.direction @ u - plane.beta) < _CLOSE)
    if not any(a.direction @ b.direction < _CORNER for a in faces for b in faces):
        return replace(best, bracketed=True)
    # Right on a corner, one-sided differences see no slope or a false one.
    point = min(faces, key=lambda face: float(np.linalg.norm(face.u - u)))
    return Region(best.u, point, bracketed=True, faces=faces)


def pull_in(meter: Meter, u: Array) -> Array:
    """Move a failed point towards the origin without gradients, by dropping idle coordinates."""
    groups = [np.argsort(np.abs(u))]
    while groups:
        group = groups.pop()
        trial = u.copy()
        trial[group] = 0
        if trial.any() and (not u[group].any() or fails_at(meter, trial)):
            u = trial
        elif len(group) > 1:
            groups += np.array_split(group, 2)[::-1]
    return edge_between(meter, 0 * u, u)
