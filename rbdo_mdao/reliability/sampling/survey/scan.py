"""Where to look for bands and jumps: along all inputs at once, and about surprising points."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.sampling.survey.edges import WINDOW, Edge, EdgeFinder
from rbdo_mdao.reliability.sampling.survey.regions import FINE, Survey
from rbdo_mdao.reliability.sampling.survey.searches import fails_at
from rbdo_mdao.reliability.sobol import Seed, generator

_PURPOSE = 5
# In deviations. The lines' steps interleave, so together they leave gaps of STEP / _LINES.
STEP = 0.2
_LINES = 4
# A mode may show its band only near its own surface, so this many regions get a line each.
_MOST_REGIONS = 15
# Shorter lines have too few steps for a trend. Longer ones reach a probability below 1e-12.
_SHORTEST, _LONGEST = 2.5, 7.0
# In deviations of g. A lower edge changes pf only over a width that sampling does not miss.
_LEAST_HEIGHT = 0.3
# With fewer distinct values, the gaps between them are the jumps themselves and no rounding.
_ROUNDED_LEVELS = 4
# A point is surprising if g falls short of the regions' planes by this many usual errors.
_SURPRISE = 8
# So many points of each kind are followed up: those of one band all lead to the same place.
_SUSPECTS = 2
# Of the points that are left, the first line may take this share, and then the rest of the scan.
_FIRST_LINE_SHARE, _BUDGET_SHARE = 0.5, 0.25
# Slopes within this factor may be those of one mode, within this many deviations of its plane.
_STEEP, _NEAR_A_PLANE = 3.0, 1.0
# The cosine from which a direction is that of one input.
_ALONG_AN_INPUT = 0.9
_MAD_TO_STD = 1.4826
_TINY = 1e-100


class Scan:
    """Lines on which every input moves by one step at a time, so their cost is the same for any
    number of inputs. `reach` is how far out, in deviations, a band could matter, and
    `deviation` is the usual scatter of g."""

    def __init__(self, survey: Survey, inputs: Array, seed: Seed) -> None:
        # Row i of `inputs` reads input i off u; that of `moves` moves it alone.
        self.inputs, self.moves = inputs, np.linalg.inv(inputs).T
        self.survey, self._meter = survey, survey.meter
        self.rng = generator(seed, _PURPOSE)
        goal = survey.goal
        scale = max(survey.first_order_pf, (goal.target or 0) / 3 * survey.looks_inactive)
        self.reach = float(np.clip(-ndtri(goal.accuracy * scale), _SHORTEST, _LONGEST))
        seen = survey.exploration
        plain = seen.values[np.isfinite(seen.values) & (seen.scales == 1)]
        plain = plain if len(plain) else np.zeros(1)
        self._margin = float(np.median(plain))
        self.deviation = _MAD_TO_STD * float(np.median(np.abs(plain - self._margin)))
        self.finder = EdgeFinder(self._meter, self._least_height())
        # Whether the budget allowed no line at all.
        self.is_skipped = True

    def sweep(self, starts: Sequence[Array]) -> list[Edge]:
        """Return the edges along the inputs, and near `starts` and what the survey left open."""
        survey, edges = self.survey, []
        stray = survey.exploration.u[survey.unexplained()]
        stray = stray[np.argsort(np.linalg.norm(stray, axis=1))[:_SUSPECTS]]
        self._meter.start_record()
        # A search that stalled, and not at a corner, may have run into the side of a band.
        stalled = [r.u for r in survey.likely_regions() if not (r.converged or r.faces)]
        first, *lines = self._lines()
        with self._meter.at_most(_FIRST_LINE_SHARE * self._meter.left):
            edges += self.finder.along(first)
            self.is_skipped = False
        with self._meter.at_most(_BUDGET_SHARE * self._meter.left):
            for line in lines:
                edges += self.finder.along(line)
            # A start may lie in a band that is too narrow for the lines to meet.
            for start in starts:
                edges += self._about(np.asarray(start, dtype=float), WINDOW + 1)
            surprises = self._surprises(survey.exploration.u, survey.exploration.values)
            for u in [*stalled[:_SUSPECTS], *stray, *surprises]:
                edges += self._about(u, 2 * WINDOW)
        return edges

    def follow_up(self, u: Array, values: Array) -> list[Edge]:
        """Return the edges near the most surprising of these points."""
        edges = []
        with self._meter.at_most(self._meter.left):
            for point in self._surprises(u, values):
                edges += self._about(point, 2 * WINDOW)
        return edges

    def is_steep_mode(self, edge: Edge) -> bool:
        """Return whether a flank is the limit surface of a known mode of a much larger scale."""
        slope = abs(edge.values[1] - edge.values[0]) / np.linalg.norm(edge.step)
        return any(
            region.converged
            and region.point
            and region.point.slope > max(_STEEP * self.deviation, slope / _STEEP)
            and region.depth(edge.middle[None])[0] > -_NEAR_A_PLANE
            # A search may also end on a peak in one input, behind which g is safe again.
            and (
                np.abs(self.inputs @ region.direction).max() < _ALONG_AN_INPUT
                or fails_at(self._meter, region.u + _NEAR_A_PLANE * region.direction)
            )
            for region in self.survey.regions
        )

    def _least_height(self) -> float:
        values = self.survey.exploration.values
        # Far from its limit, only an edge that takes a good part of the margin can matter.
        clearance = (abs(self._margin) - 2 * self.reach * self.deviation) / 4
        levels = np.unique(values[np.isfinite(values)])
        rounding = np.diff(levels).min() if len(levels) >= _ROUNDED_LEVELS else 0.0
        return float(max(_LEAST_HEIGHT * self.deviation, clearance, 1.5 * rounding)) or _TINY

    def _lines(self) -> list[Array]:
        """Half of the lines pass the origin, and the others the regions' likeliest points."""
        origin = np.zeros(self._meter.dimension)
        regions = [] if self.survey.looks_inactive else self.survey.likely_regions()
        anchors = [(region.u, region.direction) for region in regions[:_MOST_REGIONS]]
        anchors = (2 * anchors if len(anchors) == 1 else anchors) or [(origin, origin)] * 2
        anchors = [(origin, origin)] * 2 + anchors
        if self.survey.goal.accuracy <= FINE and regions:
            anchors += anchors[:_LINES]
        # In this order, the lines that a short budget pays for are evenly spaced too.
        phases = self.rng.random() + np.array([0, 2, 1, 3]) / _LINES
        steps = np.arange(-np.ceil(self.reach / STEP), np.ceil(self.reach / STEP) + 1)[:, None]
        lines = []
        for index, (u, direction) in enumerate(anchors):
            phase = phases[index % _LINES] + index // _LINES % 2 / (2 * _LINES)
            base = STEP * (np.round(self.inputs @ u / STEP - phase) + phase)
            signs = self._signs(self.moves @ direction, index)
            lines.append((base + STEP * steps * signs) @ self.moves)
        return lines

    def _signs(self, direction: Array, index: int) -> Array:
        """Choose which way each input moves, so as to stay near a plane across `direction`."""
        n = len(direction)
        signs = self.rng.choice([-1.0, 1.0], n)
        if index < 2:
            # One of these moves the sum of two neighbouring inputs, the other their difference.
            return np.where(index * np.arange(n) % 2, -1.0, 1.0)
        drift = 0.0
        for j in np.argsort(-np.abs(direction)):
            if abs(drift + signs[j] * direction[j]) > abs(drift - signs[j] * direction[j]) + STEP:
                signs[j] *= -1
            drift += signs[j] * direction[j]
        # An input that outweighs all the others together moves only as far as they make up for.
        top = int(np.argmax(np.abs(direction)))
        if n > 1 and drift * signs[top] * direction[top] > STEP / 2:
            signs[top] -= drift / direction[top]
        return signs

    def _about(self, u: Array, steps: int) -> list[Edge]:
        signs = self.rng.choice([-1.0, 1.0], len(u)) @ self.moves
        line = u + STEP * np.arange(-steps, steps + 1)[:, None] * signs
        return self.finder.along(line)

    def _surprises(self, u: Array, values: Array) -> Array:
        """Return the points where g is lowest for what the regions' planes predict."""
        planes = self.survey.design_points
        if not planes or not len(u):
            return u[:0]
        predicted = np.array([p.value + (u - p.u) @ p.gradient for p in planes])
        owners = np.argmin(predicted, axis=0)
        shortfalls = predicted.min(axis=0) - np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)
        # Curvature alone makes the error grow with the square of the distance.
        centres = np.array([plane.u for plane in planes])[owners]
        errors = shortfalls / (1 + np.mean((u - centres) ** 2, axis=1))
        least = _SURPRISE * np.median(np.abs(errors))
        rows = np.flatnonzero((errors > least) & (shortfalls > 3 * self.finder.least_height))
        return u[rows[np.argsort(-errors[rows])[:_SUSPECTS]]]
