"""Line sampling: the probability along each line is exact, and only the lines are random."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.limit_state import LimitState
from rbdo_mdao.reliability.line_roots import check_lines, find_roots
from rbdo_mdao.reliability.meter import Meter
from rbdo_mdao.reliability.mixture import (
    Mixture,
    Pool,
    choose,
    effective_size,
    fit_gaussian,
    log_normal,
    tempered,
)
from rbdo_mdao.reliability.probability import MAX_SAMPLE_FLOATS, Probability
from rbdo_mdao.reliability.regions import Survey, count_of
from rbdo_mdao.reliability.searches import Region
from rbdo_mdao.reliability.sequential import Estimate, Goal, SearchEffort, integrate
from rbdo_mdao.reliability.shortcuts import (
    LEAST_BUDGET,
    on_a_shoestring,
    plain_sample,
    without_sampling,
)
from rbdo_mdao.reliability.sobol import Seed, SobolCopies, generator

_PURPOSE = 2
# The part of the probability that the checks may move before the lines count as irregular.
_IRREGULAR = 0.04


@dataclass(frozen=True, kw_only=True)
class Line(SearchEffort):
    """Line sampling towards each design point. Best where g is smooth, in any dimension."""

    name: ClassVar[str] = "line"


def line_sampling(
    g: LimitState,
    options: Line,
    seed: Seed,
    *,
    target: float | None = None,
    starts: Sequence[Array] = (),
) -> Probability:
    """Estimate the failure probability; raise ReliabilityError if no search converges."""
    meter, goal = Meter(g, options.budget), Goal(options.accuracy, target)
    if options.budget < LEAST_BUDGET:
        return on_a_shoestring(meter, goal, seed)
    survey = Survey(meter, goal, seed, starts, options.max_iterations)
    if settled := without_sampling(survey, seed):
        return settled
    survey.require_design_point("Line sampling")
    sampler = LineSampler(survey, seed, strict=False)
    if estimate := sampler.estimate():
        return survey.conclude(estimate, sampler.method)
    return survey.conclude(plain_sample(meter, 1024, seed), "Monte Carlo")


class Unsuitable(Exception):
    """Lines cross the limit surface more than once, or too few of them carry the probability."""


class _Bundle:
    """The parallel lines of one region, placed by their n - 1 coordinates across it."""

    def __init__(self, region: Region) -> None:
        self.direction, self.beta = region.direction, region.beta
        gradient = region.point.gradient if region.point else np.zeros_like(region.u)
        self.slope = max(0.0, float(-gradient @ self.direction))
        # A reflection that takes the direction to its nearest axis turns the others least.
        self._axis = int(np.argmax(np.abs(self.direction)))
        self._mirror = self.direction.copy()
        self._mirror[self._axis] += np.sign(self.direction[self._axis])
        self._mirror /= np.linalg.norm(self._mirror)
        self.density = Mixture.standard(len(region.u) - 1)
        self.pool = Pool(len(region.u) - 1)

    def feet(self, across: Array) -> Array:
        """Return the point of each line that is nearest to the origin."""
        u = np.insert(across, self._axis, 0.0, axis=1)
        return u - 2 * np.outer(u @ self._mirror, self._mirror)

    def refit(self) -> None:
        n = self.pool.u.shape[1]
        if n == 0 or len(self.pool.u) < 8:
            return
        fitted = fit_gaussian(self.pool.u, tempered(self.pool.log_weights, 12 + n / 4))
        self.density = Mixture.of([fitted, fitted.widened()], [7, 1])


class LineSampler:
    """Each region's lines cover the part of space that lies deepest beyond that region's plane.

    If `strict`, `estimate` raises Unsuitable where importance sampling would do better.
    """

    def __init__(self, survey: Survey, seed: Seed, strict: bool) -> None:
        self._meter, self._goal, self._strict = survey.meter, survey.goal, strict
        self._rng = generator(seed, _PURPOSE)
        self._first_order_pf = survey.first_order_pf
        regions = survey.relevant_regions()
        self.method = f"line sampling, {count_of(regions)}"
        self._bundles = [_Bundle(region) for region in regions]
        self._directions = np.array([bundle.direction for bundle in self._bundles])
        self._betas = np.array([bundle.beta for bundle in self._bundles])
        self._shares = self._shares_for(ndtr(-self._betas))
        self._believed = self._corrected = 0.0
        self._coordinates = self._meter.dimension + 2

    def estimate(self) -> Estimate | None:
        first = 16
        if not self._goal.is_far_below(3 * self._first_order_pf):
            first = 64
            with self._meter.at_most(self._meter.left / 3):
                self._adapt()
        self._believed = self._corrected = 0.0
        return integrate(self._draw, self._coordinates, first, self._meter, self._goal, self._rng)

    @staticmethod
    def _shares_for(probabilities: Array) -> Array:
        return 0.9 * probabilities / probabilities.sum() + 0.1 / len(probabilities)

    def _adapt(self) -> None:
        """Move the lines to where the probability is, while that saves more than it costs."""
        n = self._meter.dimension
        size, drawn = max(32, 8 * len(self._bundles)), 0
        while True:
            spent = self._meter.spent
            uniform = SobolCopies(self._coordinates, 1, self._rng).draw(size)
            scores = self._draw(uniform, learn=True)[0]
            drawn += size
            worth = max(effective_size(scores), 1.0)
            variance = size / worth - 1
            self._shares = self._shares_for(
                np.array([bundle.pool.integral for bundle in self._bundles]) + 1e-300
            )
            if variance > 0.05:
                for bundle in self._bundles:
                    bundle.refit()
            needed = self._goal.draws_needed(scores.mean(), variance)
            if n <= 3:
                needed /= 8
            if worth > 12 and needed < 5 * drawn:
                return
            # Importance sampling has about this variance for each model point.
            rival = 2.0 if n <= 3 else 4 + n / 4
            cost = (self._meter.spent - spent) / size
            if self._strict and drawn > 60 + 10 * n * (n > 3) and variance * cost > rival:
                raise Unsuitable
            size = min(int(1.5 * size), 2048)

    def _draw(self, uniform: Array, learn: bool = False) -> tuple[Array, Array, Array]:
        picks, uniform = choose(self._shares, uniform)
        feet, weights = np.empty((len(picks), self._meter.dimension)), np.empty(len(picks))
        across = np.empty((len(picks), self._meter.dimension - 1))
        for index in np.unique(picks):
            bundle, rows = self._bundles[index], picks == index
            across[rows] = z = bundle.density.place(uniform[rows, :-3])
            feet[rows] = bundle.feet(z)
            ratio = np.exp(log_normal(z) - bundle.density.log_density(z))
            weights[rows] = ratio / self._shares[index]
        directions, betas = self._directions[picks], self._betas[picks]
        slopes = np.array([bundle.slope for bundle in self._bundles])[picks]
        entries = self._entries(feet, picks)
        roots = find_roots(self._meter, feet, directions, entries, betas, slopes)
        believed = ndtr(-roots)
        checked, corrections = check_lines(
            self._meter, feet, directions, entries, roots, betas, uniform[:, -2]
        )
        self._judge(float(weights @ believed), float(weights @ np.abs(corrections)))
        if learn:
            for index in np.unique(picks):
                bundle, rows = self._bundles[index], picks == index
                live = rows & (believed > 0)
                bundle.pool.add(bundle.density, int(rows.sum()), across[live], believed[live])

        # Points along each line's failed part cost nothing; a failed check stands for its own.
        each = int(np.clip(MAX_SAMPLE_FLOATS // (4 * feet.size), 1, 8))
        tails = (np.arange(each)[:, None] + uniform[:, -1]) / each * believed
        t = np.vstack([-ndtri(np.maximum(tails, 1e-320)), checked])
        masses = np.vstack([*[believed * (corrections >= 0) / each] * each, corrections])
        u = (feet + t[:, :, None] * directions).reshape(-1, feet.shape[1])
        return weights * (believed + corrections), u, (masses * weights).ravel()

    def _entries(self, feet: Array, picks: np.ndarray) -> Array:
        """Return where each line enters its own region's part of space, never to leave it."""
        gaps = feet @ self._directions.T - self._betas + self._betas[picks, None]
        rates = 1 - self._directions[picks] @ self._directions.T
        crossings = gaps / np.maximum(rates, 1e-12)
        crossings[np.arange(len(picks)), picks] = -np.inf
        return crossings.max(axis=1)

    def _judge(self, believed: float, corrected: float) -> None:
        self._believed += believed
        self._corrected += corrected
        if self._strict and self._corrected > _IRREGULAR * self._believed:
            raise Unsuitable
