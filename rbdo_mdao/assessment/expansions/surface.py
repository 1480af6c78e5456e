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
from scipy.special import log_ndtr, ndtr, ndtri, softmax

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
# In deviations: the step over which an input's curvature is taken, and the widest spread of lines.
_CURVING, _WIDEST = 1.5, 1.8
# A sampled rate is at least this share of the planes'.
_LEAST_RATE = 0.1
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


class Guide(NamedTuple):
    """How to draw one member's lines: along its `direction`, through normal points with these
    `means` and `spreads`. Its plane lies at `distance`, and its margin falls by `slope` there.

    The lines are then drawn apart along `ridge`, across the direction, by one more than its square.
    """

    direction: Array
    distance: float
    slope: float
    means: Array
    spreads: Array
    ridge: Array

    def across(self, normals: Array) -> tuple[Array, Array]:
        """Where the lines pass the origin, and their true density over the one that drew them."""
        u = self.means + self.spreads * normals
        along = u @ self.direction
        across = u - np.outer(along, self.direction)
        across += np.outer(across @ self.ridge, self.ridge)
        # Both are densities of whole lines, so the part along them is taken out of each.
        steepness = self.direction / self.spreads
        drawn = np.sum(normals**2, axis=1) - (normals @ steepness) ** 2 / (steepness @ steepness)
        volume = np.log(self.spreads).sum() + np.log(steepness @ steepness) / 2
        volume += np.log1p(self.ridge @ self.ridge)
        return across, np.exp((drawn - np.sum(across**2, axis=1)) / 2 + volume)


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

    The index falls by `rate` for each unit of the level. Each member has its guide, its own index,
    and its crossings if it was sampled. `error` is the sample's, relative, at 95%.
    """

    union: Union
    lines: Lines
    level: float
    index: float
    rate: float
    guides: list[Guide]
    indices: Array
    crossings: dict[int, Crossings]
    error: float = 0.0

    @property
    def pf(self) -> float:
        return float(self.probability_below(0.0))

    @property
    def beta(self) -> float:
        """The index of the limit itself."""
        return self.index + self.rate * self.level

    @property
    def betas(self) -> Array:
        """That of each member alone."""
        return self.indices + self.rate * self.level

    @property
    def hazard(self) -> float:
        """d ln(probability) / d level."""
        return float(self.rate * hazard(self.index))

    def probability_below(self, level: Array | float) -> Array:
        return ndtr(self.rate * level - self.beta)

    def design_point(self, member: int) -> Array:
        """As far out as the member is likely, in the direction of its likeliest failure."""
        return self.indices[member] * self.guides[member].direction

    def draw(self, offsets: Array, rng: np.random.Generator) -> Array:
        """Points whose margins are about `offsets` above the level, on lines that are drawn in
        proportion to their part of the surface."""
        parts = self.crossings.values()
        members = np.repeat(list(self.crossings), [len(part.weights) for part in parts])
        rows = np.concatenate([np.arange(len(part.weights)) for part in parts])
        distances, slopes, weights = np.hstack([part[:3] for part in parts])
        order = np.lexsort([distances, members])
        chosen = order[evenly(weights[order], len(offsets), rng)]
        normals, points = self.lines.first(1 + rows.max() // _COPIES), []
        for line, offset in zip(chosen, offsets, strict=True):
            guide, along = self.guides[members[line]], distances[line] - offset / slopes[line]
            points.append(guide.across(normals[[rows[line]]])[0][0] + along * guide.direction)
        return np.array(points)


def surface_of(
    union: Union, lines: Lines, low: float, high: float, error: float = np.inf, least: int = 0
) -> Surface:
    """The limit itself if its index lies from `low` to `high`, and else the level at which it does.

    It is sampled to the relative `error` as far as the lines allow, by at `least` so many.
    """
    guides = _guides(union, low, high)
    distances, slopes = np.transpose([(guide.distance, guide.slope) for guide in guides])
    levels = (distances - np.clip(distances, low, high)) * slopes
    first = int(np.lexsort([distances, levels])[0])
    index, level = float(np.clip(distances[first], low, high)), levels[first]
    surface = Surface(
        union, lines, level, index, 1 / slopes[first], guides, distances - level / slopes, {}
    )
    if not guides[first].direction.any() or (distances[first] > high + NEAR and not least):
        return surface
    count = _ROUGH
    for _ in range(_MOST_STEPS):
        surface = _sampled(surface, level, count)
        # Where few lines cross, the rate is too small to step by.
        surface = replace(surface, rate=max(surface.rate, _LEAST_RATE / slopes.max()))
        level = (surface.beta - np.clip(surface.beta, low, high)) / surface.rate
        if abs(level - surface.level) > _PLACED:
            continue
        needed = max(count * (surface.error / error) ** 2, least / _COPIES)
        if needed > count and count < lines.most:
            count = int(min(2 * np.ceil(0.6 * needed), lines.most))
        elif level or not surface.level:
            break
    return surface


def _guides(union: Union, low: float, high: float) -> list[Guide]:
    """By HL-RF from each member's run, with its distance held from `low` to `high`.

    A line's probability grows as exp(-distance * margin / slope), so where an input curves towards
    failure, as a skewed load does, the lines that count are spread wider in it.
    """
    u = np.array([one.u for one in union.members])
    for _ in range(_MOST_STEPS):
        margins, gradients = union.planes(u)
        slopes = np.linalg.norm(gradients, axis=1)
        slopes[slopes == 0] = 1.0
        directions = -gradients / slopes[:, None]
        distances = np.sum(u * directions, axis=1) + margins / slopes
        radii = np.clip(distances, low, high)[:, None]
        u, before = radii * directions, u
        if np.abs(u - before).max() < _SHORTEST:
            break

    def curvatures(ways: Array) -> Array:
        """Each input's part of it, from the change of the gradient over a step these `ways`."""
        changes = gradients - union.planes(u + _CURVING * ways)[1]
        return changes * ways / _CURVING * radii / slopes[:, None]

    spreads = _spread(curvatures(np.copysign(1.0, directions)))
    ridges = union.sharpest_ridges(u)
    if ridges.any():
        ridges -= np.sum(ridges * directions, axis=1, keepdims=True) * directions
        ridges /= np.linalg.norm(ridges, axis=1, keepdims=True) + _TINY
        ridges *= np.sqrt(_spread(curvatures(ridges).sum(axis=1, keepdims=True)) - 1)
        spreads[ridges.any(axis=1)] = 1
    return [
        Guide(*each) for each in zip(directions, distances, slopes, u, spreads, ridges, strict=True)
    ]


def _spread(curvature: Array) -> Array:
    return 1 / np.sqrt(np.clip(1 - curvature, 1 / _WIDEST**2, 1))


def _sampled(guess: Surface, level: float, count: int) -> Surface:
    """With `count` lines of each copy, which the members share by their probabilities."""
    indices = np.array([guide.distance - level / guide.slope for guide in guess.guides])
    members = np.flatnonzero(indices <= indices.min() + BEHIND)
    shares = softmax(log_ndtr(-indices[members]))
    counts = np.maximum(2 * (count / 2 * shares).astype(int), _LEAST)
    crossings = {}
    for k, own in zip(members.tolist(), counts.tolist(), strict=True):
        if guess.guides[k].direction.any():
            crossings[k] = _cross(guess, k, members[members != k], own, level)
            indices[k] = _index(crossings[k].own_pf)
    pfs = np.sum([part.pfs for part in crossings.values()], axis=0)
    index = _index(pfs.mean())
    rate = sum(part.weights.sum() for part in crossings.values()) / density(index)
    if not rate > 0:  # No line has crossed, as where bounded inputs cannot reach the level.
        return guess
    error = _STUDENT * pfs.std(ddof=1) / np.sqrt(_COPIES) / max(pfs.mean(), _TINY)
    return Surface(
        guess.union, guess.lines, level, index, rate, guess.guides, indices, crossings, error
    )


def _cross(
    surface: Surface, member: int, others: np.ndarray, count: int, level: float
) -> Crossings:
    """By secant steps on all lines at once."""
    union, guide = surface.union, surface.guides[member]
    across, masses = guide.across(surface.lines.first(count))

    def inputs(distances: Array, rows: np.ndarray | slice = slice(None)) -> Array:
        return union.coordinates.of(across[rows] + np.outer(distances[rows], guide.direction))

    rows, slopes = np.arange(len(across)), np.full(len(across), guide.slope)
    distances = guide.distance - level / slopes
    margins = union.margins(inputs(distances), member) - level
    for _ in range(_MOST_STEPS):
        # No step is too short to measure the slope by.
        steps = np.clip(margins[rows] / slopes[rows], -_LONGEST, _LONGEST)
        steps = np.copysign(np.maximum(np.abs(steps), _SHORTEST / 2), steps)
        distances[rows] += steps
        after = union.margins(inputs(distances, rows), member) - level
        slopes[rows] = np.maximum((margins[rows] - after) / steps, _SHORTEST * guide.slope)
        margins[rows] = after
        if not len(rows := rows[np.abs(after) > _SHORTEST * slopes[rows]]):
            break
    z = inputs(distances)
    distances += np.clip(margins / slopes, -_LONGEST, _LONGEST)

    weights, tails = masses * density(distances) / slopes / len(across), ndtr(-distances)
    pfs, centre = masses * tails, weights @ z / max(weights.sum(), _TINY)
    own_pf = float(pfs.mean())
    if len(others):
        beyond = inputs(-ndtri(np.maximum(surface.lines.depths[: len(z)] * tails, _TINY)))
        pfs /= 1 + np.sum(union.margins(beyond, others) < level, axis=1)
        # Members that coincide share the surface, which each would otherwise leave to another.
        ahead = union.margins(z, member)[:, None] - union.margins(z, others)
        weights /= 1 + np.exp(np.clip(ahead / _SHORTEST, -_NO_TIE, _NO_TIE)).sum(axis=1)
    return Crossings(distances, slopes, weights, pfs.reshape(-1, _COPIES).mean(0), own_pf, centre)


def _index(pf: float) -> float:
    return float(-ndtri(np.clip(pf, _TINY, 1 - 1e-12)))
