"""The largest flux density in a winding, with its gradient.

The peak lies where the current density jumps: on a face of the winding or, if the two overlap,
on a face of the other one inside it. The upper half of these faces is cut into segments, at the
other coil's corners, along which the field is smooth. Each is scanned for changes in the sign
of the slope, and every summit that could be the highest is converged to rounding.

A summit is stationary along its segment, so the gradient is that of the field at a point that
moves with the faces it lies on.
"""

import math
from typing import NamedTuple

import numpy as np

from rbdo_magnetics.smes.compiled import compiled, inlined
from rbdo_magnetics.smes.field import CURL, HALF_HEIGHT, Coils, dot, unit_field
from rbdo_mdao.arrays import Array

# Stations along a segment. They stop short of its ends, where the slope jumps, diverges or, on
# the mid-plane, vanishes.
_INSET = 1e-6
_STATIONS = np.array([_INSET, 0.15, 0.5, 0.85, 1 - _INSET])
_TOLERANCE = 1e-11  # of the last step, relative to the bracket
_MAX_STEPS = 100
_FREE = -1


class _Coordinate(NamedTuple):
    """A radius or height, and the size that it is tied to: 4 * coil + field of Coil, or _FREE."""

    at: float
    tie: int


class _Segment(NamedTuple):
    vertical: bool
    level: _Coordinate
    start: _Coordinate
    stop: _Coordinate


class _Sample(NamedTuple):
    at: float
    square: float  # of the field
    slope: float  # of the square, along the segment


class _Summit(NamedTuple):
    square: float
    r: _Coordinate
    z: _Coordinate


@compiled
def _sample(coils: Coils, segment: _Segment, at: float) -> _Sample:
    r, z = (segment.level.at, at) if segment.vertical else (at, segment.level.at)
    field = change = 0j
    for coil in coils:
        unit = unit_field(coil, r, z)
        field += coil.curl * unit.value
        change += coil.curl * (unit.by_z if segment.vertical else unit.by_r)
    return _Sample(at, dot(field, field), 2 * dot(field, change))


@inlined
def _higher(best: _Summit, segment: _Segment, square: float, place: _Coordinate) -> _Summit:
    if square <= best.square:
        return best
    if segment.vertical:
        return _Summit(square, segment.level, place)
    return _Summit(square, place, segment.level)


@compiled
def _climb(coils: Coils, segment: _Segment, low: _Sample, high: _Sample) -> _Sample:
    """The summit between a rising and a falling sample, by secant steps kept in the bracket."""
    tolerance = _TOLERANCE * high.at
    last, latest = low, high
    step = step_before = 2 * (high.at - low.at)
    for _ in range(_MAX_STEPS):
        # Dividing the slope by the coordinate removes its root on the mid-plane.
        rate, last_rate = latest.slope / latest.at, last.slope / last.at
        at = latest.at - rate * (latest.at - last.at) / (rate - last_rate)
        if abs(at - latest.at) <= tolerance or high.at - low.at <= tolerance:
            return _Sample(at if low.at <= at <= high.at else latest.at, latest.square, 0.0)
        if not (low.at < at < high.at and abs(at - latest.at) < step_before / 2):
            at = (low.at + high.at) / 2
        step_before, step = step, abs(at - latest.at)
        last, latest = latest, _sample(coils, segment, at)
        low, high = (latest, high) if latest.slope > 0 else (low, latest)
    return latest


@inlined
def _hidden_turn(low: _Sample, high: _Sample) -> float:
    """Where the cubic through two samples of like slope turns most the other way, or NaN."""
    secant = (high.square - low.square) / (high.at - low.at)
    bend = 3 * (low.slope + high.slope - 2 * secant)
    tilt = high.slope - low.slope - bend
    where = -tilt / (2 * bend)
    turns = 0 < where < 1 and (low.slope + tilt * where / 2) * low.slope < 0
    if turns and low.slope * high.slope > 0:
        return low.at + where * (high.at - low.at)
    return math.nan


@compiled
def _search(coils: Coils, segment: _Segment, best: _Summit) -> _Summit:
    """The highest of `best` and the summits of one segment."""
    start, length = segment.start.at, segment.stop.at - segment.start.at
    low = _sample(coils, segment, start + length * _STATIONS[0])
    if low.slope <= 0 and low.square * (1 + 1e-3) > best.square:
        best = _higher(best, segment, _sample(coils, segment, start).square, segment.start)
    for station in _STATIONS[1:]:
        end = _sample(coils, segment, start + length * station)
        turn = _hidden_turn(low, end)
        for part in range(1 if math.isnan(turn) else 0, 2):
            high = end if part else _sample(coils, segment, turn)
            width = high.at - low.at
            ceiling = max(low.square + low.slope * width, high.square - high.slope * width)
            if low.slope > 0 >= high.slope and ceiling > best.square:
                top = _climb(coils, segment, low, high)
                best = _higher(best, segment, top.square, _Coordinate(top.at, _FREE))
            low = high
    if low.slope > 0 and low.square * (1 + 1e-3) > best.square:
        best = _higher(best, segment, _sample(coils, segment, segment.stop.at).square, segment.stop)
    return best


@compiled
def _find_summit(coils: Coils, winding: int) -> _Summit:
    own, other = coils[winding], coils[1 - winding]
    own_tie, other_tie = 4 * winding, 4 * (1 - winding)
    inner, outer = _Coordinate(own.inner, own_tie), _Coordinate(own.outer, own_tie + 1)
    top = _Coordinate(own.half_height, own_tie + HALF_HEIGHT)
    # The other coil's faces, clipped to this winding: those outside it leave empty segments.
    radii = (
        inner,
        _clip(_Coordinate(other.inner, other_tie), inner, outer),
        _clip(_Coordinate(other.outer, other_tie + 1), inner, outer),
        outer,
    )
    middle = _Coordinate(0.0, _FREE)
    heights = (middle, _clip(_Coordinate(other.half_height, other_tie + 2), middle, top), top)

    best = _Summit(-1.0, inner, middle)
    for i in range(4):
        is_own = i == 0 or i == 3
        for j in range(2):
            is_face = is_own or (j == 0 and radii[i].tie // 4 != winding)
            if is_face and heights[j].at < heights[j + 1].at:
                best = _search(coils, _Segment(True, radii[i], heights[j], heights[j + 1]), best)
    for i in range(3):
        for j in range(1, 3):
            is_face = j == 2 or (i == 1 and heights[j].at < top.at)
            if is_face and radii[i].at < radii[i + 1].at:
                best = _search(coils, _Segment(False, heights[j], radii[i], radii[i + 1]), best)
    return best


@inlined
def _clip(coordinate: _Coordinate, low: _Coordinate, high: _Coordinate) -> _Coordinate:
    return low if coordinate.at <= low.at else high if coordinate.at >= high.at else coordinate


@compiled
def peak_field(coils: Coils, winding: int, gradient: Array) -> float:
    """The peak in T. Adds its derivatives to `gradient[coil, field of Coil]`."""
    _, r, z = _find_summit(coils, winding)
    units = (unit_field(coils[0], r.at, z.at), unit_field(coils[1], r.at, z.at))
    field = coils[0].curl * units[0].value + coils[1].curl * units[1].value
    peak = abs(field)
    if peak == 0:
        return 0.0
    direction = field * (1 / peak)
    for i in range(2):
        curl, unit = coils[i].curl, units[i]
        for j in range(4):
            gradient[i, j] += dot(direction, unit[j]) * (1.0 if j == CURL else curl)
        for tie, change in ((r.tie, unit.by_r), (z.tie, unit.by_z)):
            if tie != _FREE:
                gradient[tie // 4, tie % 4] += curl * dot(direction, change)
    return peak
