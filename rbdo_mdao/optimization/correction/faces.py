"""The failure regions of a limit or a system at one design, each bounded by planes.

A face is found where a line in u-space crosses the real model's limit surface. The line stays as
the design moves, so a face follows its own mode, whatever the other modes' scales.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.problem.design_problem import Cut, Event, Side
from rbdo_mdao.reliability.first_order.corner import nearest_beyond
from rbdo_mdao.reliability.first_order.design_point import (
    SearchFailed,
    find_design_point,
    tangent_plane,
)
from rbdo_mdao.reliability.limit_state import value_at
from rbdo_mdao.reliability.meter import Meter
from rbdo_mdao.reliability.probability import DesignPoint, FailureSample
from rbdo_mdao.reliability.sampling.survey.searches import edge_between

# In deviations: a crossing is extrapolated over this, found to the second, and followed no further
# than the third.
_GAP, _EXACT, _ROOT_REACH = 3e-3, 3e-5, 8.0
# Above this noise such a slope is useless, and the first two are these shares of the noise.
_NOISY, _NOISY_GAP, _NOISY_EXACT = _GAP / 10, 0.25, 0.05
# Until the crossing is bracketed, strides grow by this factor; after so many they beat the slope.
_GROWTH, _CAREFUL_STEPS, _MOST_ROOT_STEPS = 3.0, 3, 40
# A search from the last design point is short, and an index errs by the square of its tolerance.
_TURN_TOLERANCE, _MOST_TURNS = 1e-3, 8
# In deviations: gradients are taken this far inside a region, where its own mode is lowest.
_WITHIN = 0.02
# In deviations: a point this near a region's likeliest one serves as well, and a failed point this
# near a region belongs to it.
_CLOSE = 0.3
# Faces move to that point so often, unless it takes them this many deviations further out.
_MOST_MOVES, _NO_FURTHER = 4, 0.03
# Planes at a larger cosine are the same, and those at a larger one than the second add little.
_SAME, _SIMILAR = 0.997, 0.95
# A line whose plane has another at a larger cosine moves this many deviations away from that.
_NEIGHBOUR, _APART = 0.88, 1.5
# Regions are added until they hold all but this share of the failures.
_UNEXPLAINED = 0.05
_MOST_REGIONS = 48
# Failed points in a row that may lead to nothing new.
_PATIENCE = 3
# A half-space of which less than this share fails may be cut off by further faces, if the failed
# points lie this many deviations to one side of it.
_FILLED, _LOPSIDED = 0.8, 0.2
_MOST_FACES = 8
# In deviations: this far inside a face, another one decides.
_DEEP = 0.5


# A likely design point, with its cut set if that is known.
Seed = tuple[Cut | None, Array]


@dataclass(frozen=True)
class Face:
    """The line ``foot + t * direction`` fails beyond t = `beta`, where g falls by `slope`.

    `u` is the last point of it at which the model was defined.
    """

    side: Side
    foot: Array
    direction: Array
    beta: float
    slope: float
    u: Array
    # Whether its line may turn towards the design point, which is safe for a lone, smooth mode.
    turns: bool = False
    # At a corner within one output: the way further into the other faces.
    deeper: Array | None = None

    def at(self, at_design: ModelAtDesign) -> "Face":
        if self.turns:
            g, reach = (
                at_design.limit_state(self.side, searching=True),
                abs(self.beta) + _ROOT_REACH,
            )
            with suppress(SearchFailed):
                point = find_design_point(
                    g,
                    self.u,
                    tolerance=_TURN_TOLERANCE,
                    max_iterations=_MOST_TURNS,
                    max_radius=reach,
                )
                if point.slope > 0 and abs(point.beta) <= reach:
                    return Face(
                        self.side,
                        0 * self.foot,
                        point.direction,
                        point.beta,
                        point.slope,
                        point.u,
                        True,
                    )
        face = self._on_its_line(at_design)
        if self.deeper is not None and face.beta > self.beta + _ROOT_REACH / 2:
            # The corner's other faces have moved past this line.
            face = replace(self, foot=self.foot + _ROOT_REACH / 2 * self.deeper)._on_its_line(
                at_design
            )
        return replace(face, foot=self.foot)

    def _on_its_line(self, at_design: ModelAtDesign) -> "Face":
        """Extrapolate from two failed points, and confirm that the line is safe just short of that.

        Safe points give no slope, since a mode of a smaller scale may be lowest there. In noise, at
        a jump and at the edge of where the model is defined, the crossing is bisected.
        """
        g, noise = (
            at_design.limit_state(self.side, searching=True),
            at_design.live.derivatives.noise,
        )
        noisy = noise > _NOISY
        gap, exact = max(_GAP, _NOISY_GAP * noise), max(_EXACT, noisy * _NOISY_EXACT * noise)
        safe, failed, t = -np.inf, np.inf, self.beta + gap
        face, last, root = self, np.nan, np.nan
        for step in range(_MOST_ROOT_STEPS):
            u = self.foot + t * self.direction
            value, confirming = value_at(g, u), t == root - exact
            if value >= 0 and confirming:
                return replace(face, beta=root)
            if value >= 0:
                safe = t
                face = face if last < 0 else replace(face, u=u)
            else:
                slope = np.nan if confirming or noisy else (value - last) / (failed - t or np.inf)
                if (
                    slope > 0
                    or (value < 0 and not (confirming or last < 0))
                    or (noisy and value < 0)
                ):
                    face = replace(face, u=u, slope=slope if slope > 0 else face.slope)
                failed, last, root = t, value, t + value / slope if slope > 0 else np.nan
            if failed - safe < 2 * exact:
                return replace(face, beta=(safe + failed) / 2)
            if abs(t - self.beta) > _ROOT_REACH - _GAP and np.isinf(failed - safe):
                # Bounded scatter may never reach the surface; the old slope says how far off it is.
                return replace(face, beta=t + np.nan_to_num(value) / self.slope, slope=self.slope)
            stride, distance = gap * _GROWTH**step, np.nan_to_num(abs(value) / face.slope)
            if np.isinf(failed):
                t += max(distance + gap, stride)
            elif failed - root < 2 * gap:
                t = root - exact
            elif np.isfinite(root):
                t = root + gap
            elif value < 0 and not (noisy or confirming):
                t -= max(distance - gap, distance / 2, 2 * exact, stride * (step > _CAREFUL_STEPS))
            else:
                t = failed - max(distance * noisy, stride) if np.isinf(safe) else safe
            if not safe < t < failed and not (t == root - exact and root > safe):
                t, root = (safe + failed) / 2, np.nan
            t = float(np.clip(t, self.beta - _ROOT_REACH, self.beta + _ROOT_REACH))
        return replace(face, beta=t)

    def rates(self, at_design: ModelAtDesign) -> Array:
        return at_design.limit_state(self.side, searching=True).design_gradient(self.u) / self.slope


@dataclass(frozen=True)
class Region:
    """Where all of `faces` fail."""

    cut: Cut
    faces: tuple[Face, ...]

    @property
    def centre(self) -> Array:
        """Its likeliest point."""
        planes = [DesignPoint(0 * f.u, f.beta, -f.direction) for f in self.faces]
        if len(planes) == 1:
            return planes[0].beta * planes[0].direction
        if max(plane.beta for plane in planes) <= 0:
            return 0 * planes[0].u
        nearest = nearest_beyond(planes)
        return self.faces[0].u if nearest is None else nearest

    @property
    def place(self) -> Array:
        """A point from which to find it again at another design."""
        face, *corner = self.faces
        return self.centre if corner else face.foot + face.beta * face.direction

    def depth(self, u: Array) -> Array:
        return np.min([u @ face.direction - face.beta for face in self.faces], axis=0)

    def resembles(self, other: "Region", cosine: float) -> bool:
        """Whether each face of the one with fewer is also the other's."""
        few, many = sorted([self.faces, other.faces], key=len)
        return self.cut == other.cut and all(
            any(f.direction @ g.direction > cosine and abs(f.beta - g.beta) < _CLOSE for g in many)
            for f in few
        )


def find_regions(
    at_design: ModelAtDesign,
    event: Event,
    seeds: Iterable[Seed],
    failed: FailureSample | None,
) -> list[Region]:
    """From the likely design points in `seeds`, then from failed points that no region holds."""
    regions: list[Region] = []

    def keep(region: Region | None) -> bool:
        if region is None or any(region.resembles(known, _SAME) for known in regions):
            return False
        regions.append(region)
        return True

    for cut, u in seeds:
        cut = cut or _failing_cut(at_design, event, u)
        near = any(cut == r.cut and np.linalg.norm(u - r.faces[0].u) < _CLOSE for r in regions)
        if not near and len(regions) < _MOST_REGIONS:
            region = _through(at_design, cut, u)
            if not keep(_settled(at_design, region)):
                keep(region)
    if failed is None:
        return _set_apart(at_design, regions)
    weights, rng, fruitless = failed.weights / failed.weights.sum(), np.random.default_rng(0), 0
    while fruitless < _PATIENCE and len(regions) < _MOST_REGIONS:
        depths = np.max([np.full(len(weights), -np.inf), *(r.depth(failed.u) for r in regions)], 0)
        stray = weights * (depths < -_CLOSE)
        if stray.sum() < _UNEXPLAINED:
            break
        u = failed.u[rng.choice(len(stray), p=stray / stray.sum())]
        flank = _through(at_design, _failing_cut(at_design, event, u), u)
        known, settled = list(regions), _settled(at_design, flank)
        # A surface that bends towards the origin is one region, and needs a plane on each flank.
        if flank and not (keep(settled) and settled and settled.depth(u[None])[0] > -_CLOSE):
            keep(flank)
        new = [r for r in regions[len(known) :] if not any(r.resembles(k, _SIMILAR) for k in known)]
        fruitless = 0 if new else fruitless + 1
    found, regions = [_cornered(at_design, region, failed) for region in regions], []
    for region in sorted(found, key=lambda region: -len(region.faces)):
        keep(region)
    return _set_apart(at_design, regions)


def turning(at_design: ModelAtDesign, regions: list[Region]) -> list[Region]:
    """Let each side's face follow its design point, if it is the only one and lies there."""
    sides = Counter(face.side for region in regions for face in region.faces)

    def turned(region: Region) -> Region:
        face, *corner = region.faces
        if corner or sides[face.side] > 1 or np.linalg.norm(face.foot) > _CLOSE:
            return region
        return Region(region.cut, (replace(face, turns=True).at(at_design),))

    return [turned(region) for region in regions]


def _set_apart(at_design: ModelAtDesign, regions: list[Region]) -> list[Region]:
    """Modes that share most of their scatter hide each other, so each line moves aside."""
    faces = [region.faces[0] for region in regions]

    def moved(region: Region) -> Region:
        face, *corner = region.faces
        others = [f.direction for f in faces if f is not face and f.side == face.side]
        near = [other for other in others if other @ face.direction > _NEIGHBOUR]
        if corner or not near or np.linalg.norm(face.foot) > _APART / 2:
            return region
        away = np.sum([(other @ face.direction) * face.direction - other for other in near], 0)
        foot = face.foot + _APART * away / (np.linalg.norm(away) or 1.0)
        there = replace(face, foot=foot).at(at_design)
        return Region(region.cut, (there,)) if abs(there.beta - face.beta) < _CLOSE / 2 else region

    return [moved(region) for region in regions]


def _failing_cut(at_design: ModelAtDesign, event: Event, u: Array) -> Cut:
    """The cut set that is nearest to failing at `u`, as a share of the way from the origin."""
    if len(event.cuts) == 1:
        return event.cuts[0]
    columns = tuple(side.limit.column for side in event.sides)
    origin, there = at_design.outputs(np.array([0 * u, u]), columns)
    way = {
        side: np.nan_to_num(side.margin(b) / (abs(b - a) or 1e-300), nan=-np.inf)
        for side, a, b in zip(event.sides, origin.tolist(), there.tolist(), strict=True)
    }
    return min(event.cuts, key=lambda cut: max(way[side] for side in cut))


def _face(
    at_design: ModelAtDesign, side: Side, plane: DesignPoint | None, through: Array
) -> Face | None:
    if plane is None or plane.slope == 0:
        return None
    along = float(through @ plane.direction)
    foot, guess = through - along * plane.direction, np.clip(plane.beta, along - 1, along + 1)
    return Face(side, foot, plane.direction, float(guess), plane.slope, plane.u).at(at_design)


def _through(at_design: ModelAtDesign, cut: Cut, u: Array) -> Region | None:
    """Each side's face on the line through `u` along its gradient. One without any is left out."""
    u = u * (1 + _WITHIN / max(float(np.linalg.norm(u)), 1.0))
    planes = [tangent_plane(at_design.limit_state(side, searching=True), u) for side in cut]
    found = [_face(at_design, side, plane, u) for side, plane in zip(cut, planes, strict=True)]
    faces = tuple(face for face in found if face)
    return Region(cut, faces) if faces else None


def _settled(at_design: ModelAtDesign, region: Region | None) -> Region | None:
    """Move the faces to the region's likeliest point, for as long as that brings them nearer."""
    if region is None:
        return None
    for _ in range(_MOST_MOVES):
        centre = region.centre
        if _offset(region.faces, centre) < _CLOSE:
            return region
        moved = _through(at_design, region.cut, centre)
        if moved is None or _distance(moved) > _distance(region) + _NO_FURTHER:
            break
        region = moved
    return region


def _offset(faces: Sequence[Face], u: Array) -> float:
    """How far `u` lies from the furthest of these lines."""
    return max(float(np.linalg.norm(u - (u @ f.direction) * f.direction - f.foot)) for f in faces)


def _distance(region: Region) -> float:
    return float(np.linalg.norm(region.faces[0].u if len(region.faces) == 1 else region.centre))


def _cornered(at_design: ModelAtDesign, region: Region, failed: FailureSample) -> Region:
    """Add the faces of modes that hide in one output, and must fail together with this one.

    The failed points then fill only a part of the half-space, and the way from their middle to the
    empty part leaves through another face.
    """
    face, *others = region.faces
    within = region.depth(failed.u) > 0
    mass = failed.weights[within].sum()
    if others or not 0 < mass < _FILLED * ndtr(-face.beta):
        return region
    g = at_design.limit_state(face.side, searching=True)
    middle = failed.weights[within] @ failed.u[within] / mass
    inside = middle + _DEEP * face.direction
    for _ in range(_MOST_FACES if value_at(g, inside) < 0 else 0):
        basis = np.linalg.qr(np.transpose([known.direction for known in region.faces]))[0]
        across = middle - basis @ (basis.T @ middle)
        if (length := np.linalg.norm(across)) < _LOPSIDED:
            break
        empty = inside - across * (1 + 1 / length)
        if value_at(g, empty) < 0:
            break
        edge = edge_between(Meter(g, _MOST_ROOT_STEPS), empty, inside)
        new = _face(at_design, face.side, tangent_plane(g, edge), edge)
        if new is None or any(new.direction @ f.direction > _SIMILAR for f in region.faces):
            break
        region = Region(region.cut, (*region.faces, new))
    if len(region.faces) == 1:
        return region
    # Each line lies well inside the other faces, where its own decides.
    inwards = np.sum([known.direction for known in region.faces], axis=0)
    deep, faces = region.centre + 2 * _DEEP * inwards, []
    for known in region.faces:
        foot, deeper = (v - (v @ known.direction) * known.direction for v in (deep, inwards))
        faces.append(replace(known, foot=foot, deeper=deeper).at(at_design))
    return Region(region.cut, tuple(faces))
