"""The probability that expansions fail, from the exact distributions and no run of the model.

Each member k is sampled by lines along its own design point (Koutsourelakis, Pradlwarter and
Schueller, Probabilistic Engineering Mechanics 19, 2004). A line that crosses the limit at c fails
with probability Phi(-c). The union counts a point at which S members fail as 1 / S for each (Owen,
Maximov and Chertkov, Electronic Journal of Statistics 13, 2019):

    pf = sum over k of E[Phi(-c) / S]
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.expansions.expansion import Union
from rbdo_mdao.reliability.kriging.proposal import evenly
from rbdo_mdao.reliability.probability import density, hazard
from rbdo_mdao.reliability.sobol import SobolCopies, to_normal

# Independent copies of a Sobol sequence, whose spread gives the error; and its factor at 95%.
_COPIES, _STUDENT = 8, 2.36
# Lines of each copy that place a surface, and the least that any member gets.
_ROUGH, _LEAST = 32, 4
# Bounds the memory of the lines, and so the time of a sample.
_MOST_FLOATS, _MOST_LINES = 2**22, 2**12
# In deviations: a limit that clears its index by more than this is not sampled, nor run.
NEAR = 1.5
# In deviations: a member this far behind the first adds nothing to their union.
BEHIND = 2.5
# In deviations: the longest step along a line, and one so short that the next would not count.
_LONGEST, _SHORTEST = 2.0, 0.02
_MOST_STEPS = 8
# In deviations: a surface this near the index that was asked for is not sampled again.
_PLACED = 0.1
_NO_TIE = 30.0
_TINY = 1e-300


class Lines:
    """Standard normal points in opposite pairs. Every sample takes the first of the same ones, so
    that its error changes little from one design to the next."""

    def __init__(self, dimension: int, rng: np.random.Generator) -> None:
        self._sobol, self._rng = SobolCopies(dimension, _COPIES, rng), rng
        self.most = int(np.clip(_MOST_FLOATS // (dimension * _COPIES), _ROUGH, _MOST_LINES))
        self._u, self.depths = np.empty((0, dimension)), np.empty(0)

    def first(self, count: int) -> Array:
        """So many of each copy, with the copies in turn."""
        if (missing := count - len(self._u) // _COPIES) > 0:
            drawn = to_normal(self._sobol.draw(-(-missing // 2)))
            drawn = drawn.reshape(_COPIES, -1, self._u.shape[1]).swapaxes(0, 1)
            pairs = np.stack([drawn, -drawn], axis=1).reshape(-1, self._u.shape[1])
            self._u = np.vstack([self._u, pairs])
            self.depths = np.append(self.depths, 1 - self._rng.random(len(pairs)))
        return self._u[: count * _COPIES]


class Crossings(NamedTuple):
    """Where one member's lines cross the surface, and by how much its margin falls along them.

    `weights` sum to its part of the density of the union's margin there, and `pfs` hold its part of
    the probability by each copy. `own_pf` is its probability alone, and `centre` the mean of the
    inputs on its own limit.
    """

    distances: Array
    slopes: Array
    weights: Array
    pfs: Array
    own_pf: float
    centre: Array


@dataclass(frozen=True)
class Surface:
    """Where the union's margin equals `level`, below which it lies with probability Phi(-`index`).

    The index falls by `rate` for each unit of the level. Each member has its direction to failure,
    the distance of its design point, its own index, and its crossings if it was sampled. `error` is the sample's, relative, at 95%.
    """

    union: Union
    lines: Lines
    level: float
    index: float
    rate: float
    directions: Array
    distances: Array
    indices: Array
    crossings: dict[int, Crossings]
    error: float = 0.0

    @property
    def pf(self) -> float:
        return float(self.probability_below(0.0))

    @property
    def hazard(self) -> float:
        """d ln(probability) / d level."""
        return float(self.rate * hazard(self.index))

    def probability_below(self, level: Array | float) -> Array:
        return ndtr(self.rate * (level - self.level) - self.index)

    def reserves(self, index: float) -> Array:
        """By how many deviations each member alone is safer than this index."""
        return self.indices + self.rate * self.level - index

    def draw(self, offsets: Array, rng: np.random.Generator) -> Array:
        """Points whose margins are about `offsets` above the level, on lines that are drawn in
        proportion to their part of the surface."""
        parts = self.crossings.values()
        members = np.repeat(list(self.crossings), [len(part.weights) for part in parts])
        rows = np.concatenate([np.arange(len(part.weights)) for part in parts])
        distances, slopes, weights = np.hstack([part[:3] for part in parts])
        order = np.lexsort([distances, members])
        chosen = order[evenly(weights[order], len(offsets), rng)]
        u = self.lines.first(1 + rows.max() // _COPIES)[rows[chosen]]
        directions = self.directions[members[chosen]]
        along = distances[chosen] - offsets / slopes[chosen] - np.sum(u * directions, axis=1)
        return u + along[:, None] * directions


def surface_of(
    union: Union, lines: Lines, low: float, high: float, error: float = np.inf, least: int = 0
) -> Surface:
    """The limit itself if its index lies from `low` to `high`, and else the level at which it does.

    It is sampled to the relative `error` as far as the lines allow, by at `least` so many.
    """
    u = np.zeros(union.anchors.shape)
    for _ in range(_MOST_STEPS):
        margins, gradients = union.planes(u)
        slopes = np.linalg.norm(gradients, axis=1)
        is_flat = slopes < np.sqrt(_TINY)
        slopes[is_flat] = 1.0
        directions = -gradients / slopes[:, None]
        indices = np.sum(u * directions, axis=1) + margins / slopes
        radii = np.clip(indices, low, high)
        u, before = radii[:, None] * directions, u
        if np.abs(u - before).max() < _SHORTEST:
            break
    first = int(indices.argmin())
    level = float((indices - radii)[first] * slopes[first])
    rate, own = 1 / slopes[first], indices - level / slopes
    surface = Surface(union, lines, level, radii[first], rate, directions, indices, own, {})
    if is_flat[first] or (indices[first] > high + NEAR and not least):
        return surface
    sampled = np.flatnonzero(~is_flat & (indices < indices[first] + BEHIND))
    count = _ROUGH
    for _ in range(_MOST_STEPS):
        surface = _sampled(surface, level, indices - level / slopes, slopes, sampled, count)
        at_zero = surface.index + surface.rate * surface.level
        level = (at_zero - np.clip(at_zero, low, high)) / surface.rate
        is_placed = abs(level - surface.level) < _PLACED and (level != 0 or surface.level == 0)
        needed = max(count * (surface.error / error) ** 2, least / _COPIES)
        if is_placed and (needed <= count or count == lines.most):
            break
        if abs(level - surface.level) < _PLACED and needed > count:
            count = int(min(2 * np.ceil(needed * 0.6), lines.most))
    return surface


def _sampled(
    guess: Surface, level: float, indices: Array, slopes: Array, members: np.ndarray, count: int
) -> Surface:
    """With `count` lines of each copy, shared among these members by their first-order `indices`."""
    union, lines, indices = guess.union, guess.lines, indices.copy()
    shares = np.exp((indices[members].min() ** 2 - np.maximum(indices[members], 0) ** 2) / 2)
    counts = np.maximum(2 * (count / 2 * shares / shares.sum()).astype(int), _LEAST)
    crossings = {}
    for k, own in zip(members.tolist(), counts.tolist(), strict=True):
        crossings[k] = _cross(
            union, k, lines, own, level, guess.directions[k], indices[k], slopes[k]
        )
        indices[k] = _index(crossings[k].own_pf)
    pfs = np.sum([part.pfs for part in crossings.values()], axis=0)
    index = _index(pfs.mean())
    rate = sum(part.weights.sum() for part in crossings.values()) / density(index)
    error = _STUDENT * pfs.std(ddof=1) / np.sqrt(_COPIES) / max(pfs.mean(), _TINY)
    if not rate > 0:  # No line has crossed, as where bounded inputs cannot reach the level.
        return guess
    return replace(
        guess,
        level=level,
        index=index,
        rate=rate,
        indices=indices,
        crossings=crossings,
        error=error,
    )


def _cross(
    union: Union,
    member: int,
    lines: Lines,
    count: int,
    level: float,
    direction: Array,
    start: float,
    slope: float,
) -> Crossings:
    """By secant steps on all lines at once."""
    u = lines.first(count)
    across = u - np.outer(u @ direction, direction)

    def inputs(distances: Array, rows: np.ndarray | slice = slice(None)) -> Array:
        return union.coordinates.of(across[rows] + np.outer(distances[rows], direction))

    distances, slopes = np.full(len(u), start), np.full(len(u), slope)
    margins, rows = union.margins(inputs(distances), member) - level, np.arange(len(u))
    for _ in range(_MOST_STEPS):
        # The first step is never too short to measure the slope by.
        steps = np.clip(margins[rows] / slopes[rows], -_LONGEST, _LONGEST)
        steps = np.copysign(np.maximum(np.abs(steps), _SHORTEST / 2), steps)
        distances[rows] += steps
        after = union.margins(inputs(distances, rows), member) - level
        slopes[rows] = np.maximum((margins[rows] - after) / steps, _SHORTEST * slope)
        margins[rows] = after
        if not len(rows := rows[np.abs(after) > _SHORTEST * slopes[rows]]):
            break
    distances += np.clip(margins / slopes, -_LONGEST, _LONGEST)

    z, pfs = inputs(distances), ndtr(-distances)
    weights = density(distances) / slopes / len(u)
    own_pf, centre = float(pfs.mean()), weights @ z / max(weights.sum(), _TINY)
    if len(union.members) > 1:
        others = np.arange(len(union.members)) != member
        beyond = inputs(-ndtri(np.maximum(lines.depths[: len(u)] * pfs, _TINY)))
        pfs = pfs / (1 + np.sum(union.margins(beyond, others) < level, axis=1))
        # Members that coincide share the surface, which each would otherwise leave to the others.
        leads = np.clip((level - union.margins(z, others)) / _SHORTEST, -_NO_TIE, _NO_TIE)
        weights = weights / (1 + np.exp(leads).sum(axis=1))
    return Crossings(distances, slopes, weights, pfs.reshape(-1, _COPIES).mean(0), own_pf, centre)


def _index(pf: float) -> float:
    return float(-ndtri(np.clip(pf, _TINY, 1 - 1e-12)))
