"""The failure regions of a limit or a system at one design, each bounded by planes.

A face is found where a line in u-space crosses the real model's limit surface. The line stays as
the design moves, so a face follows its own mode, whatever the other modes' scales. The regions
start from the sampler's design points, and more are added until they hold its failed points.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.optimization.correction.inner_crossing import crossing_from_inside
from rbdo_mdao.problem.limits import Cut, Event, Side
from rbdo_mdao.reliability.crossing import bisect
from rbdo_mdao.reliability.first_order.corner import nearest_beyond
from rbdo_mdao.reliability.first_order.design_point import rough_design_point, tangent_plane
from rbdo_mdao.reliability.first_order.modes import MOST_FRUITLESS
from rbdo_mdao.reliability.limit_state import value_at
from rbdo_mdao.reliability.probability import SAME_PLANE, SAME_REGION, DesignPoint, FailureSample

# In deviations: a search starts this far beyond a point on the limit, where its own mode is lowest.
_WITHIN = 0.02
# In deviations: points or planes this near each other serve as one.
CLOSE = 0.3
# Faces move to their region's likeliest point at most so often.
_MOST_MOVES = 4
# Modes at a larger cosine share most of their scatter, and hide each other.
_NEIGHBOUR = 0.88
# In deviations: the line of such a mode moves this far aside.
_APART = 1.5
# Regions are added until they hold all but this share of the failures.
_UNEXPLAINED = 0.05
_MOST_REGIONS = 48
# A half-space of which less than this share fails may be cut off by further faces,
_FILLED = 0.8
# if the failed points lie this many deviations to one side of it.
_LOPSIDED = 0.2

# A likely design point, with its cut set if that is known.
Hint = tuple[Cut | None, Array]


@dataclass(frozen=True)
class Face(DesignPoint):
    """A plane that follows one side's limit, on the line through `u` along its own normal.

    That of a lone, smooth mode `turns` with its design point, which gives the index its curvature.
    """

    side: Side
    turns: bool = False

    def at(self, at_design: ModelAtDesign) -> "Face":
        """The same face at another design."""
        g = at_design.limit_state(self.side, searching=True)
        if self.turns and (point := rough_design_point(g, self.u)):
            return Face(point.u, point.value, point.gradient, self.side, turns=True)
        found = crossing_from_inside(g, self, at_design.live.derivatives.noise)
        return Face(found.u, found.value, found.gradient, self.side)

    def through(self, u: Array, at_design: ModelAtDesign) -> "Face":
        """On the parallel line through `u`."""
        return replace(self, u=u, value=float(self.predict(u))).at(at_design)

    def rates(self, at_design: ModelAtDesign) -> Array:
        return at_design.limit_state(self.side, searching=True).design_gradient(self.u) / self.slope


@dataclass(frozen=True)
class Polyhedron:
    """Where all of `faces` fail."""

    cut: Cut
    faces: list[Face]

    @property
    def centre(self) -> Array:
        """Its likeliest point."""
        face, *corner = self.faces
        if not corner:
            return face.beta * face.direction
        nearest = nearest_beyond([*self.faces])
        return face.u if nearest is None else nearest

    @property
    def place(self) -> Array:
        """A point from which to find it again at another design."""
        return self.centre if len(self.faces) > 1 else self.faces[0].u

    def depth(self, u: Array) -> Array:
        return np.min([u @ face.direction - face.beta for face in self.faces], axis=0)

    def is_among(self, others: Iterable["Polyhedron"], cosine: float = SAME_PLANE) -> bool:
        """Whether one of them has each of its faces."""

        def has(other: Polyhedron, face: Face) -> bool:
            return any(
                one.direction @ face.direction > cosine and abs(one.beta - face.beta) < CLOSE
                for one in other.faces
            )

        return any(o.cut == self.cut and all(has(o, face) for face in self.faces) for o in others)


def find_regions(
    at_design: ModelAtDesign, event: Event, seeds: Iterable[Hint], failed: FailureSample | None
) -> list[Polyhedron]:
    """From the likely design points in `seeds`, then from failed points that no region holds."""
    regions: list[Polyhedron] = []
    for cut, u in seeds:
        cut = cut or _failing_cut(at_design, event, u)
        is_known = any(r.cut == cut and norm(u - r.place) < CLOSE for r in regions)
        if not is_known and len(regions) < _MOST_REGIONS:
            regions += _new_regions(at_design, cut, u, regions)
    if failed:
        regions = _covering(at_design, event, regions, failed)
    return [_set_apart(at_design, region, regions) for region in regions]


def turning(at_design: ModelAtDesign, regions: list[Polyhedron]) -> list[Polyhedron]:
    """Let each side's face follow its design point, if it is the only one and lies there."""
    sides = Counter(face.side for region in regions for face in region.faces)

    def turned(region: Polyhedron) -> Polyhedron:
        face, *corner = region.faces
        if corner or sides[face.side] > 1 or norm(face.u - region.centre) > CLOSE:
            return region
        return Polyhedron(region.cut, [replace(face, turns=True).at(at_design)])

    return list(map(turned, regions))


def _covering(
    at_design: ModelAtDesign, event: Event, known: list[Polyhedron], failed: FailureSample
) -> list[Polyhedron]:
    """The `known` regions with their corners, and those of the failed points that they leave."""
    rng = np.random.default_rng(0)
    strays = failed.weights / failed.weights.sum()
    fruitless = 0
    while fruitless < MOST_FRUITLESS and len(known) < _MOST_REGIONS:
        for region in known:
            strays[region.depth(failed.u) > -CLOSE] = 0
        if strays.sum() < _UNEXPLAINED:
            break
        u = rng.choice(failed.u, p=strays / strays.sum())
        new = _new_regions(at_design, _failing_cut(at_design, event, u), u, known)
        fruitless = fruitless + 1 if all(one.is_among(known, SAME_REGION) for one in new) else 0
        known = known + new
    cornered = [_cornered(at_design, region, failed) for region in known]
    cornered.sort(key=lambda region: -len(region.faces))
    return [region for k, region in enumerate(cornered) if not region.is_among(cornered[:k])]


def _new_regions(
    at_design: ModelAtDesign, cut: Cut, u: Array, known: list[Polyhedron]
) -> list[Polyhedron]:
    """That of `u`, with its faces moved towards its likeliest point while that brings them nearer.

    A surface that bends towards the origin needs a plane on each flank too.
    """
    flank = region = _through(at_design, cut, u)
    if not flank.faces:
        return []
    for _ in range(_MOST_MOVES):
        if all(norm(face.u - region.centre) < CLOSE for face in region.faces):
            break
        moved = _through(at_design, cut, region.centre)
        if not moved.faces or norm(moved.place) > norm(region.place) + _WITHIN:
            break
        region = moved
    new = [] if region.is_among(known) else [region]
    if not ((new and region.depth(u) > -CLOSE) or flank.is_among(known + new)):
        new.append(flank)
    return new


def _through(at_design: ModelAtDesign, cut: Cut, u: Array) -> Polyhedron:
    """Each side's face on the line through `u` along its gradient. One without any is left out."""
    u = u * (1 + _WITHIN / max(float(norm(u)), 1.0))
    faces = []
    for side in cut:
        plane = tangent_plane(at_design.limit_state(side, searching=True), u)
        if plane and plane.slope:
            value = np.clip(plane.value, -plane.slope, plane.slope)
            faces.append(Face(u, value, plane.gradient, side).at(at_design))
    return Polyhedron(cut, faces)


def _failing_cut(at_design: ModelAtDesign, event: Event, u: Array) -> Cut:
    """The cut set that is nearest to failing at `u`, as a share of the way from the origin."""
    if len(event.cuts) == 1:
        return event.cuts[0]
    columns = tuple(side.limit.column for side in event.sides)
    way = {
        side: np.nan_to_num(side.margin(there) / (abs(there - origin) or 1e-300), nan=-np.inf)
        for side, origin, there in zip(
            event.sides, *at_design.outputs(np.array([0 * u, u]), columns).tolist(), strict=True
        )
    }
    return min(event.cuts, key=lambda cut: max(way[side] for side in cut))


def _set_apart(
    at_design: ModelAtDesign, region: Polyhedron, regions: list[Polyhedron]
) -> Polyhedron:
    """With its line moved away from the modes that could hide it, if it still crosses there."""
    face, *corner = region.faces
    away = 0 * face.u
    for other in (one.faces[0] for one in regions if one is not region):
        if other.side == face.side and (cosine := other.direction @ face.direction) > _NEIGHBOUR:
            away += cosine * face.direction - other.direction
    if corner or not away.any() or norm(face.u - region.centre) > _APART / 2:
        return region
    there = face.through(face.u + _APART * away / norm(away), at_design)
    return Polyhedron(region.cut, [there]) if abs(there.beta - face.beta) < CLOSE / 2 else region


def _cornered(at_design: ModelAtDesign, region: Polyhedron, failed: FailureSample) -> Polyhedron:
    """Add the faces of modes that hide in one output, and must fail together with this one.

    The failed points then fill only a part of the half-space, and the way from their middle to the
    empty part leaves through another face.
    """
    face, *corner = faces = list(region.faces)
    weights = failed.weights * (region.depth(failed.u) > 0)
    if corner or not 0 < weights.sum() < _FILLED * ndtr(-face.beta):
        return region
    g = at_design.limit_state(face.side, searching=True)
    middle = weights @ failed.u / weights.sum()
    inside = middle + face.direction / 2
    while value_at(g, inside) < 0:
        directions = np.array([known.direction for known in faces])
        across = middle - middle @ np.linalg.pinv(directions) @ directions
        length = norm(across)
        if length < _LOPSIDED or value_at(g, empty := inside - across - across / length) < 0:
            break
        edge = tangent_plane(g, bisect(g, empty, inside)[1])
        if not (edge and edge.slope) or max(directions @ edge.direction) > SAME_REGION:
            break
        faces.append(Face(edge.u, edge.value, edge.gradient, face.side).at(at_design))
    if len(faces) == 1:
        return region
    # Each line lies a deviation inside the other faces, where its own decides.
    deep = Polyhedron(region.cut, faces).centre + sum(known.direction for known in faces)
    return Polyhedron(region.cut, [known.through(deep, at_design) for known in faces])
