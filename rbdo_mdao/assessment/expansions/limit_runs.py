"""Real runs on the expansions' own limits, which correct their probabilities.

The expansions are a control variate. If the real margin at a run is greater than theirs by e, the
real limit lies there at their level -e, and so

    pf = E[F(-e)]

with F the distribution of their margin, and the runs drawn as that surface carries probability. It
is line sampling of the real model, in which the expansion finds each line's crossing from one run.
A run serves every event on whose surface it lies, by the weights of multiple importance sampling
(Veach and Guibas, SIGGRAPH 1995).
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.expansions.expansion import Expansion
from rbdo_mdao.assessment.expansions.local_model import UNDEFINED, LocalModel
from rbdo_mdao.assessment.expansions.surface import Surface
from rbdo_mdao.problem.design_problem import Event
from rbdo_mdao.reliability.probability import density

# In deviations: runs lie this far to either side of a surface. A wider slab would serve more
# limits at once, and bias the estimate by the square of its width.
_SLAB = 0.15
# Each event in turn draws this share of the runs that it lacks, so that it gains from the others'.
_TURN = 1 / 3
# A member is bent to its own runs if it has so many.
_LEAST_TO_FIT = 5
# The gradients that show where a member curves, and the directions that are taken from them.
_GRADIENTS, _AXES = 10, 4
# In deviations: how far a bound relies on the slope that lies beyond its runs.
_MOST_TRUSTED = 0.8
# With fewer effective runs, their scatter is no measure of the error.
LEAST_RUNS = 6
MOST_RUNS = 400
# The lines that runs are drawn from, which must be many more than the runs.
LINES = 1024
# Beyond this scatter of one run's probability, a single run no longer finds a line's crossing.
MOST_SCATTER = 0.6
SCATTERED = "real runs scatter too widely about them"
# An interval allows for one run more, which is off by as much as the worst or by this share.
_UNSEEN = 0.15


class LimitRuns:
    """`u` and `outputs` have a row for each run."""

    def __init__(
        self, local: LocalModel, surfaces: Mapping[Event, Surface], rng: np.random.Generator
    ) -> None:
        self._local, self.surfaces, self._rng = local, dict(surfaces), rng
        self._place = {event: place for place, event in enumerate(surfaces)}
        self.u, self._z = np.empty((2, 0, local.at_design.dimension))
        self.outputs = np.empty((0, len(local.columns)))
        # For each run and event: the density of the event's draws over that of the inputs.
        self._densities = np.empty((0, len(surfaces)))
        self._drawn, self._scatters = np.zeros(len(surfaces)), dict(local.scatters)
        self._axes: dict[Expansion, Array] = {}

    def count(self, event: Event) -> float:
        """The number of its own runs that its share of all runs is worth (Kish)."""
        weights = self._weights(event)[1]
        return float(1 / (weights @ weights)) if len(weights) else 0.0

    def extend(self, wanted: Mapping[Event, float], most: float) -> bool:
        """Run a batch of at `most` so many, to bring events to these counts; False if none ran."""
        first = len(self.u)
        while len(self.u) - first < most:
            before = len(self.u)
            for event, count in wanted.items():
                if event not in self._local.expansions:
                    continue
                lacking = np.ceil(_TURN * (count - self.count(event) - _TURN))
                room = np.ceil((most + first - len(self.u)) / len(wanted))
                if (count := int(min(lacking, room))) > 0:
                    self._draw(event, count)
            if len(self.u) == before:
                break
        if len(self.u) == first:
            return False
        outputs = self._local.at_design.outputs(self.u[first:], self._local.columns)
        self.outputs = np.vstack([self.outputs, outputs])
        for event in self.surfaces if np.isnan(outputs).any() else ():
            if np.isnan(self.errors(event)).any():
                self._local.give_up(event, UNDEFINED)
        return True

    def errors(self, event: Event) -> Array:
        """By how many deviations the real margin is the greater, at each run that serves."""
        rows = self._weights(event)[0]
        return self._local.errors(self.surfaces[event].union, self._z[rows], self.outputs[rows])[1]

    def estimate(self, event: Event, cautious: bool = False) -> tuple[float, float]:
        """The probability, and the relative half-width that the runs give its 95% interval.

        If `cautious`, it does not trust the expansions far beyond a surface that is not the limit.
        """
        surface, weights, count = self.surfaces[event], self._weights(event)[1], self.count(event)
        beyond = surface.level + self.errors(event)
        if cautious:
            beyond = np.minimum(beyond, np.minimum(beyond / 2, _MOST_TRUSTED).clip(0))
        each = surface.probability_below(surface.level - beyond)
        pf = max(float(weights @ each), np.finfo(float).tiny)
        deviations = each / pf - 1
        variance = float(weights**2 @ deviations**2) * count / (count - 1)
        # The errors are skewed, so runs that agree by luck are apt to be too low as well.
        variance = max(variance, self._scatters.get(event, 0.0) ** 2 / count)
        unseen = np.abs(deviations).max(initial=_UNSEEN) / count
        return pf, float(np.hypot(stdtrit(count - 1, 0.975) * np.sqrt(variance), unseen))

    def correct(self, event: Event) -> float:
        """Fit the event's expansions to its runs, and give the scatter of what one run then says of
        the probability. Each call starts from the expansions that the surface was sampled on.

        A fit is about its run, which therefore stays where it is.
        """
        surface, (rows, weights) = self.surfaces[event], self._weights(event)
        union, members, z = surface.union, list(surface.union.members), self._z[rows]
        margins, errors, owners = self._local.errors(union, z, self.outputs[rows])
        none = np.empty((0, z.shape[1]))
        for k in np.flatnonzero(np.bincount(owners) >= _LEAST_TO_FIT).tolist():
            own = owners == k
            above = union.margins(z[own], k) - margins[own]
            members[k], errors[own] = union.fitted(
                k, z[own], errors[own] - above, self._axes.get(members[k], none)
            )
        ratios = np.exp(np.clip(-surface.hazard * errors, -10, 10))
        mean = float(weights @ ratios)
        shift = -np.log(mean) / surface.hazard
        self._local.expansions[event] = [
            replace(m, offset=m.offset + shift, stride=0.0) for m in members
        ]
        return float(np.sqrt(weights @ (ratios / mean - 1) ** 2))

    def seek_ridges(self, event: Event) -> None:
        """Let later fits curve along the directions in which the real gradients stray the most
        (Constantine, Active Subspaces, 2015), or without those, among the steepest inputs."""
        at_design, union, rows = (
            self._local.at_design,
            self.surfaces[event].union,
            self._weights(event)[0],
        )
        derivatives = at_design.live.derivatives
        owners = self._local.errors(union, self._z[rows], self.outputs[rows])[2]
        for k in np.flatnonzero(np.bincount(owners) >= _LEAST_TO_FIT).tolist():
            member, x = union.members[k], at_design.inputs(self.u[rows[owners == k][:_GRADIENTS]])
            slopes, columns = member.slopes[at_design.random], member.side.limit.columns
            if member in self._axes or at_design.live.evaluator.remaining < 2 * len(x):
                continue
            strays = np.diag(slopes)
            if derivatives.is_analytic(columns):
                real = derivatives.jacobians(x, columns, at_design.random)[:, 0]
                strays = np.nan_to_num(member.side.sign * real - slopes)
            axes = np.linalg.svd(strays * union.coordinates.std, full_matrices=False)[2]
            self._axes[member] = axes[:_AXES]

    def _weights(self, event: Event) -> tuple[np.ndarray, Array]:
        """The runs that serve the event, and their shares."""
        own = self._densities[:, self._place[event]]
        rows = np.flatnonzero(own)
        weights = own[rows] / (self._densities[rows] @ self._drawn)
        return rows, weights / (weights.sum() or 1.0)

    def _draw(self, event: Event, count: int) -> None:
        rng, place = self._rng, self._place[event]
        offsets = _SLAB * (2 * (rng.permutation(count) + rng.random(count)) / count - 1)
        u = self.surfaces[event].draw(offsets, rng)
        z = self._local.coordinates.of(u)
        densities = np.zeros((count, len(self.surfaces)))
        for column, surface in enumerate(self.surfaces.values()):
            heights = surface.union.margins(z).min(axis=1) - surface.level
            if column == place:
                heights = offsets
            if (inside := np.abs(heights) <= _SLAB).any():
                on_surface = surface.rate * density(surface.index)
                densities[inside, column] = np.exp(-surface.hazard * heights[inside]) / on_surface
        self.u, self._z = np.vstack([self.u, u]), np.vstack([self._z, z])
        self._densities = np.vstack([self._densities, densities])
        self._drawn[place] += count
