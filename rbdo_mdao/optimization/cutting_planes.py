"""Tangent planes from several designs, as a model of functions that have kinks (Kiwiel's bundle).

Function 0 is to be minimized, and each other must be <= 0. Each is modelled by its highest plane.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from rbdo_mdao.arrays import Array, Indices

# A plane taken at a distance s is lowered by this times s^2, so that only near ones prove anything.
_DOUBT = 0.05
# In radians for each size: a turn so slight is the error of differences.
_FLAT = 1e-4
# In radians: the least turn that is a kink, and the most that a smooth function makes in one size.
_LEAST_KINK, _MOST_CURVATURE = 0.2, 10.0
# The level of the objective gets this much curvature, so that a step is a least-distance problem.
_LEVEL_CURVATURE = 0.02
# A least-distance problem whose residual is below this has no solution (Lawson and Hanson).
_INCOMPATIBLE = 1e-13
# A solution that misses a plane by this share of the box is an artefact of rounding.
_MISSED = 1e-4
# Ten times SciPy's own limit for each plane, since nearly parallel planes make NNLS cycle.
_NNLS_ITERATIONS = 30
_TINY = 1e-300


class Step(NamedTuple):
    """`level` is the model's objective after the step, and `weights` the planes' multipliers."""

    move: Array
    level: float
    weights: Array


@dataclass(frozen=True)
class Model:
    """The planes about one design: ``heights + slopes @ move``, for the functions in `rows`."""

    rows: Indices
    heights: Array
    slopes: Array

    @property
    def violation(self) -> float:
        """How far outside the furthest plane the design lies, whatever the units of its mode."""
        return float(self.heights[self.rows > 0].max(initial=0.0))

    def step(self, lower: Array, upper: Array, reach: float, inside: Array | float) -> Step | None:
        """Minimize the objective plus ``|move|^2 / (2 reach)``; None if the planes forbid all."""
        goal = self.rows == 0
        return _solve(goal, self.heights + ~goal * inside, self.slopes, lower, upper, reach)

    def restoring_step(self, lower: Array, upper: Array, reach: float) -> Step | None:
        """Minimize the largest violation instead."""
        limits = self.rows > 0
        step = _solve(
            limits[limits], self.heights[limits], self.slopes[limits], lower, upper, reach
        )
        if step is None:
            return None
        weights = np.zeros(len(self.rows))
        weights[limits] = step.weights
        return step._replace(weights=weights)


def shortest_move(slopes: Array, needed: Array, lower: Array, upper: Array) -> Array | None:
    """The shortest move within a box with ``slopes @ move >= needed``, if there is one."""
    lengths = np.linalg.norm(slopes, axis=1).clip(_TINY)
    planes = np.pad(np.column_stack([needed, -slopes]) / lengths[:, None], ((1, 0), (0, 0)))
    span = max(upper.max(), -lower.min(), _TINY)
    step = _solve(np.arange(len(planes)) == 0, planes[:, 0], planes[:, 1:], lower, upper, span)
    return step.move if step else None


def _solve(
    goal: np.ndarray, heights: Array, slopes: Array, lower: Array, upper: Array, reach: float
) -> Step | None:
    """With z = (move, level) scaled and shifted, find the shortest z with ``left z >= right``."""
    size, top = slopes.shape[1], heights[goal].max()
    steepest = max(float(np.linalg.norm(slopes[goal], axis=1).max()), 1.0)
    span = max(upper.max(), -lower.min(), _TINY)
    # The level falls by no more than this, over which its curvature must stay slight.
    fall = steepest * min(reach * steepest, span * np.sqrt(size))
    offset = fall / _LEVEL_CURVATURE
    stretch = np.sqrt(reach / offset)
    axes = np.eye(size, size + 1) * stretch
    left = np.vstack([np.column_stack([-slopes * stretch, goal]), axes, -axes])
    right = np.concatenate([heights + goal * (offset - top), lower, -upper]) / offset
    lengths = np.linalg.norm(left, axis=1)
    lengths[lengths == 0] = 1.0
    matrix, unit = (np.column_stack([left, right]) / lengths[:, None]).T, np.eye(size + 2)[-1]
    try:
        multipliers = nnls(matrix, unit, maxiter=_NNLS_ITERATIONS * len(right))[0]
    except RuntimeError:
        return None
    residual = matrix @ multipliers - unit
    if -residual[-1] < _INCOMPATIBLE:
        return None
    move = np.clip(-residual[:size] / residual[-1] * stretch * offset, lower, upper)
    weights = (multipliers / lengths)[: len(heights)]
    after = heights + slopes @ move
    if after[~goal].max(initial=0) > _MISSED * span:
        return None
    return Step(move, float(after[goal].max()), weights / (weights[goal].sum() or 1.0))


class Bundle:
    """The planes that are kept, newest last."""

    def __init__(self, size: int) -> None:
        self.rows: Indices = np.empty(0, dtype=np.intp)
        self.designs, self._slopes = np.empty((2, 0, size))
        self._values, self._idle, self.doubts = np.empty((3, 0))

    def add(self, design: Array, values: Array, slopes: Array, sizes: Array | None) -> None:
        """A plane for each function. Given `sizes`, one that repeats a slope replaces the older.

        Such a mode is flat, so its plane holds afar.
        """
        rows, doubts = np.arange(len(values)), np.full(len(values), _DOUBT)
        if sizes is not None:
            turns = np.linalg.norm((self._slopes - slopes[self.rows]) * sizes, axis=1)
            lengths = np.linalg.norm(self._slopes * sizes, axis=1)
            again = turns < _FLAT * lengths * self.distances(design, sizes)
            doubts[self.rows[again]] = 0.0
            self.keep(~again)
        self.doubts = np.append(self.doubts, doubts)
        self.rows = np.append(self.rows, rows)
        self.designs = np.vstack([self.designs, np.tile(design, (len(rows), 1))])
        self._slopes = np.vstack([self._slopes, slopes])
        self._values = np.append(self._values, values)
        self._idle = np.append(self._idle, np.zeros(len(rows)))

    def model(self, design: Array, values: Array, sizes: Array, objective_scale: float) -> Model:
        """In units of `sizes`, with each constraint's plane scaled to a slope of one."""
        slopes, offsets = self._slopes * sizes, (design - self.designs) / sizes
        lengths, true = np.linalg.norm(slopes, axis=1), values[self.rows]
        # Where a function is not convex a plane may lie above it, and is mirrored to below.
        error = np.abs(true - self._values - np.einsum("ij,ij->i", slopes, offsets))
        heights = true - error - self.doubts * lengths * np.abs(offsets).max(axis=1) ** 2
        goal = self.rows == 0
        divisors = np.where(lengths > 0, lengths, np.abs(true) + (true == 0))
        divisors[goal] = objective_scale
        return Model(self.rows, (heights - goal * true) / divisors, slopes / divisors[:, None])

    def distances(self, design: Array, sizes: Array) -> Array:
        return np.abs((design - self.designs) / sizes).max(axis=1)

    def has_kink(self, sizes: Array, rows: range) -> bool:
        """Whether one of these functions has just turned more than curvature explains."""
        slopes = self._slopes * sizes
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), _TINY)
        distances = self.distances(self.designs[-1], sizes)
        newest = {row: at for at, row in enumerate(self.rows.tolist())}
        turns = np.linalg.norm(slopes - slopes[[newest[row] for row in self.rows]], axis=1)
        counted = np.isin(self.rows, rows)
        return bool((turns > _LEAST_KINK + _MOST_CURVATURE * distances)[counted].any())

    def prune(self, weights: Array, most: int) -> None:
        """Forget the planes that have been of no use for longest, beyond `most`."""
        self._idle = np.where(weights > 0, 0, self._idle + 1)
        newest_first = np.arange(len(self.rows))[::-1]
        self.keep(np.sort(newest_first[np.argsort(self._idle[::-1], kind="stable")][:most]))

    def keep(self, kept: np.ndarray) -> None:
        self.rows, self.designs = self.rows[kept], self.designs[kept]
        self._slopes, self._values = self._slopes[kept], self._values[kept]
        self._idle, self.doubts = self._idle[kept], self.doubts[kept]
