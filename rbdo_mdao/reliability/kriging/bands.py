"""Bands and jumps in one input: runs that would meet one, and the search for its edges.

No smooth process can hold a jump. So a run that the others do not explain is followed up on the
real model, and a band that is found becomes a coordinate of every process.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.kriging.events import Scatter
from rbdo_mdao.reliability.kriging.surrogate import Outlier, Run, Surrogate
from rbdo_mdao.reliability.kriging.warps import Band

# In deviations: beyond this a band matters only if it is wide, so a scan's steps are twice as long.
_CORE = 2.8
# In widths: just under one such step, so that a run at a scan's reach leaves no gap beyond it.
_OVERHANG = 1.99
# In deviations: a nudge leaves a band that is narrower, and shows one edge of many a wider one.
_NUDGE = 0.6
# A band's other edge is sought within so many nudges.
_MOST_NUDGES = 4
# A change is a jump if this share of it is left after so many halvings of its step.
_LEFT, _HALVINGS = 0.4, 4
# Each edge is then placed to this share of the band's width, or of a nudge, in so many at most.
_EXACT, _MOST_HALVINGS = 0.015, 8
# After so many outliers that were none, the model is taken to be rough.
_MOST_FALSE_ALARMS = 2
# In deviations: a run that lies farther out, as one of another design may, says nothing here.
FARTHEST_SCORE = 8.0


def scan(
    scatter: Scatter, known: Array, reach: float, width: float, most: int, rng: np.random.Generator
) -> Array:
    """Up to `most` rows of u that leave no input a gap of `width` among the `known` rows.

    Every run serves all inputs at once, so their number does not grow with that of the inputs.
    """
    end = reach + _OVERHANG * width
    real = np.array([-end, -_CORE, _CORE, end])
    even = (real + real.clip(-_CORE, _CORE)) / 2
    places = np.sort(np.interp(known @ scatter.directions.T, real, even), axis=0)
    places = np.pad(places, ((1, 1), (0, 0)), constant_values=((even[0], even[-1]), (0, 0)))
    gaps, inputs = np.diff(places, axis=0), np.arange(scatter.dimension)
    parts = np.ones(gaps.shape, int)
    for _ in range(most):
        if (gaps / parts).max() < width:
            break
        parts[(gaps / parts).argmax(axis=0), inputs] += 1
    steps = [
        np.concatenate([a + gap * np.arange(1, n) / n for a, gap, n in zip(*own, strict=False)])
        for own in zip(places.T, gaps.T, parts.T, strict=True)
    ]
    scores = np.interp(np.transpose(steps), even, real)
    # Paired as a sample's are, so that correlated inputs stay together.
    sample = rng.normal(size=scores.shape) @ scatter.directions.T
    return scatter.from_scores(np.take_along_axis(scores, sample.argsort(0).argsort(0), axis=0))


def follow_up(
    surrogate: Surrogate,
    scatter: Scatter,
    outlier: Outlier | None,
    left: Callable[[], int],
    run: Run,
    rng: np.random.Generator,
) -> bool:
    """Whether the runs that are `left` showed a sharp change beside the outlier. The surrogate
    takes them, with the band that they bound."""
    if outlier is None or left() < 2 or surrogate.false_alarms >= _MOST_FALSE_ALARMS:
        return False
    first, x = len(surrogate), surrogate.x[outlier.row]
    surrogate.examined.add(outlier.row)
    scores = scatter.directions @ scatter.to_u(x[None])[0]
    if not np.abs(scores).max() < FARTHEST_SCORE:
        return False
    runs: list[tuple[Array, Array, Array | None]] = []

    def inputs(scores: Array) -> Array:
        moved = x[None].copy()
        moved[:, scatter.random] = scatter.to_x(scatter.from_scores(scores[None]))[
            :, scatter.random
        ]
        return moved

    def value(scores: Array) -> float:
        if left() < 1:
            raise _OutOfRuns
        runs.append((at := inputs(scores), *run(at)))
        return float(runs[-1][1][0, outlier.column])

    here = _Point(scores, float(surrogate.values[outlier.row, outlier.column]))
    search = _Search(value, rng)
    edges = []
    with suppress(_OutOfRuns):
        edges = search.edges(here, outlier.size)
    if edges:
        column = int(scatter.random[edges[0].input])
        low, high = -np.inf, np.inf
        for edge in edges:
            at = float(inputs(edge.middle)[0, column])
            low, high = (low, at) if edge.step > 0 else (at, high)
        surrogate.add_band(Band(column, low, high))
    surrogate.has_other_jump |= search.may_jump and not edges
    surrogate.false_alarms += not edges
    for one in runs:
        surrogate.add(*one)
    surrogate.examined.update(range(first, len(surrogate)))
    return search.saw_bend


class _OutOfRuns(Exception):
    pass


@dataclass(frozen=True)
class _Point:
    """A run, by the normal score of each random input."""

    scores: Array
    value: float


def _change(one: float, other: float) -> float:
    """Between two values; it has no bound where just one of them is undefined."""
    if np.isnan(one) or np.isnan(other):
        return 0.0 if np.isnan(one) and np.isnan(other) else np.inf
    return abs(one - other)


@dataclass(frozen=True)
class _Edge:
    """Two runs with a sharp change between them. `inner` is on the outlier's side."""

    inner: _Point
    outer: _Point

    @property
    def height(self) -> float:
        return _change(self.inner.value, self.outer.value)

    @property
    def input(self) -> int:
        return int(np.abs(self.outer.scores - self.inner.scores).argmax())

    @property
    def step(self) -> float:
        return float((self.outer.scores - self.inner.scores)[self.input])

    @property
    def middle(self) -> Array:
        return (self.inner.scores + self.outer.scores) / 2

    def split(self, between: _Point) -> "_Edge":
        """The part with the greater change."""
        parts = _Edge(self.inner, between), _Edge(between, self.outer)
        return max(parts, key=lambda part: part.height)


class _Search:
    def __init__(self, value: Callable[[Array], float], rng: np.random.Generator) -> None:
        self._value, self._rng = value, rng
        self.saw_bend = self.may_jump = False

    def _at(self, scores: Array) -> _Point:
        return _Point(scores, self._value(scores))

    def edges(self, here: _Point, size: float) -> list[_Edge]:
        """Of the band in one input that holds `here`, which is `size` off its prediction."""
        nudge = _NUDGE * self._rng.choice([-1.0, 1.0], len(here.scores))
        sides = [_Edge(here, self._at(here.scores + way * nudge)) for way in (1, -1)]
        straight = (sides[0].outer.value + sides[1].outer.value) / 2
        if np.isnan(straight) or _change(here.value, straight) < _LEFT * size:
            return []
        self.saw_bend = self.may_jump = True
        rough = self._in_one_input(max(sides, key=lambda side: side.height))
        if (first := self._as_jump(rough)) is None:
            self.may_jump = False
            return []
        if not self._stays(first):
            return []
        if (second := self._other_edge(rough, first)) is None:
            return [self._narrowed(first, _NUDGE)]
        width = min(abs((first.middle - second.middle)[first.input]), _NUDGE)
        return [self._narrowed(edge, width) for edge in (first, second)]

    def _in_one_input(self, edge: _Edge) -> _Edge:
        while len(moving := np.flatnonzero(edge.outer.scores != edge.inner.scores)) > 1:
            scores, half = edge.inner.scores.copy(), moving[: len(moving) // 2]
            scores[half] = edge.outer.scores[half]
            edge = edge.split(self._at(scores))
        return edge

    def _as_jump(self, edge: _Edge) -> _Edge | None:
        least = _LEFT * edge.height
        for _ in range(_HALVINGS):
            if (edge := edge.split(self._at(edge.middle))).height < least:
                return None
        return edge

    def _stays(self, edge: _Edge) -> bool:
        """Whether the other inputs leave it in its place, as they do not a band in a ratio."""
        aside = _NUDGE / 2 * self._rng.normal(size=len(edge.middle))
        aside[edge.input] = 0
        if not aside.any():
            return True
        moved = _Edge(self._at(edge.inner.scores + aside), self._at(edge.outer.scores + aside))
        return moved.height >= _LEFT * edge.height

    def _other_edge(self, rough: _Edge, first: _Edge) -> _Edge | None:
        """Walk the other way, until the output strays from its slope beside the jump."""
        jump = first.outer.value - first.inner.value
        drift = np.nan_to_num(rough.outer.value - rough.inner.value - jump)
        point, stride = rough.inner, rough.outer.scores - rough.inner.scores
        for _ in range(_MOST_NUDGES):
            edge = _Edge(point, point := self._at(point.scores - stride))
            if _change(edge.inner.value - drift, point.value) >= _LEFT * first.height:
                return self._as_jump(edge)
        return None

    def _narrowed(self, edge: _Edge, width: float) -> _Edge:
        for _ in range(_MOST_HALVINGS):
            if abs(edge.step) > _EXACT * width:
                edge = edge.split(self._at(edge.middle))
        return edge
