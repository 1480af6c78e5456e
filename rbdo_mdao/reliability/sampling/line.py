"""Line sampling: the probability along each line is exact, and only the lines are random."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.crossing import find_crossings
from rbdo_mdao.reliability.limit_state import LimitState
from rbdo_mdao.reliability.meter import ADAPTING, CHECKING, PILOT_GROWTH, PILOT_PAYS
from rbdo_mdao.reliability.method import SearchingMethod
from rbdo_mdao.reliability.mixture import choose, effective_size, log_normal
from rbdo_mdao.reliability.probability import MAX_SAMPLE_FLOATS, Probability
from rbdo_mdao.reliability.sampling.line_bundle import SPAN, Bundle, check_lines
from rbdo_mdao.reliability.sampling.procedure import survey_and_sample
from rbdo_mdao.reliability.sampling.sequential import Draws, IntervalEstimate, integrate
from rbdo_mdao.reliability.sampling.survey.regions import Survey, counted_regions
from rbdo_mdao.reliability.sampling.thinning import Thinning
from rbdo_mdao.reliability.sobol import FEW_DIMENSIONS, Seed, SobolCopies, generator

_PURPOSE = 2
# The part of the probability that the checks may move before the lines count as irregular.
_IRREGULAR = 0.04
# A line that would outweigh this many average ones is drawn too seldom to be accounted for.
_OUTLIER = 30
# A line that is guessed to be safe is still run this often, relative to an average one.
_LEAST_PRIORITY = 0.3
# Pilot lines are all kept, so their number must not grow with the budget.
_MOST_PILOT_LINES = 4000
_FIRST_LINES, _FIRST_LINES_IF_SAFE = 64, 16  # Fewer give no interval to trust.
_PILOT_SIZES, _LARGEST_PILOT = (32, 64), 1024  # Enough to fit to, and still quick to fit.
_EVEN_AT_FIRST, _EVEN = 0.7, 0.1  # Shares spread evenly: curvature can favour a far region.
_ENOUGH = 12  # Fewer effective lines say little about their variance.
_WORTH_A_FIT = 0.03  # Below this relative variance, a fit only adds its own noise.
_SOBOL_GAINS, _SOBOL_GAIN = {1: 8, 2: 8, 3: 4}, 1.5  # By dimension. Thinning gives that up.
_THINNING_LINES, _THINNING_GAIN = 100, 1.5  # For fewer lines or less gain it is not worth its risk.
_RIVAL_IN_FEW, _RIVAL = 1.0, 100.0  # Importance sampling's variance for each model point.
_FAIR_TRIAL = 20  # Lines for each variable, before they are judged against it.


@dataclass(frozen=True, kw_only=True)
class Line(SearchingMethod):
    """The method "line": sampling along lines towards the most probable failure points.

    It is best for a smooth output, in any number of inputs. A call raises `ReliabilityError` if no
    search for such a design point converges.

    Parameters
    ----------
    accuracy : float, default 0.05
        Sampling stops when the 95% interval's half-width is this fraction of the probability.
    budget : int, default 100_000
        The most model points for one estimate of one probability, searches included.
    max_iterations : int, default 100
        The most steps of each search for a design point.

    Raises
    ------
    StudyError
        If `accuracy` is not between 0 and 1, or a count is not a positive whole number.
    """

    name: ClassVar[str] = "line"

    def estimate(
        self, g: LimitState, seed: Seed, target: float | None = None, starts: Sequence[Array] = ()
    ) -> Probability:
        """Estimate the failure probability; raise ReliabilityError if no search converges."""

        def sample(survey: Survey, seed: Seed) -> tuple[IntervalEstimate | None, str]:
            survey.require_design_point("Line sampling")
            sampler = LineSampler(survey, seed, strict=False)
            return sampler.estimate(), sampler.method

        return survey_and_sample(sample, g, self, self.max_iterations, seed, target, starts)


class Unsuitable(Exception):
    """Lines cross the limit surface more than once, or too few of them carry the probability."""


@dataclass(frozen=True)
class _Lines:
    """Drawn lines ``feet + t * directions``; each is its region's for t above `entries`."""

    picks: np.ndarray
    across: Array
    feet: Array
    weights: Array
    entries: Array
    guesses: Array
    uniform: Array

    def __getitem__(self, rows: np.ndarray) -> "_Lines":
        return _Lines(*(column[rows] for column in vars(self).values()))


class LineSampler:
    """Each region's lines cover the part of space that lies deepest beyond that region's plane.

    If `strict`, `estimate` raises Unsuitable where importance sampling would do better.
    """

    def __init__(self, survey: Survey, seed: Seed, strict: bool) -> None:
        self._meter, self._goal, self._strict = survey.meter, survey.goal, strict
        self._rng = generator(seed, _PURPOSE)
        self._pf, self._looks_inactive = survey.first_order_pf, survey.looks_inactive
        regions = survey.relevant_regions()
        self.method = f"line sampling, {counted_regions(regions)}"
        self._bundles = [Bundle(region) for region in regions]
        self._directions = np.array([bundle.direction for bundle in self._bundles])
        self._betas = np.array([bundle.beta for bundle in self._bundles])
        self._slopes = np.array([bundle.slope for bundle in self._bundles])
        for flank in survey.flanks:
            self._bundles[np.argmax(self._directions @ flank - self._betas)].reach_for(flank)
        self._witnesses = survey.witnesses()
        self._share_out(ndtr(-self._betas), _EVEN)
        self._thinning: Thinning | None = None
        self._cost = 4.0
        self._believed = self._corrected = 0.0
        # One to pick the region and n - 1 across it share n - 1; the rest serve along the line.
        self._coordinates = max(self._meter.dimension - 1, 1) + 2

    def estimate(self) -> IntervalEstimate | None:
        lines = _FIRST_LINES_IF_SAFE if self._looks_inactive else _FIRST_LINES
        if not self._looks_inactive:
            with self._meter.at_most(ADAPTING * self._meter.left):
                self._adapt()
        if self._strict:
            with self._meter.at_most(CHECKING * self._meter.left):
                self._hear_witnesses()
        rate = self._thinning.rate if self._thinning else 1.0
        first, cost = lines / rate, self._cost * rate
        return integrate(
            self._draw, self._coordinates, first, cost, self._meter, self._goal, self._rng
        )

    def _share_out(self, probabilities: Array, evenness: float) -> None:
        floored = probabilities + 1e-300
        self._shares = (1 - evenness) * floored / floored.sum() + evenness / len(floored)

    def _adapt(self) -> None:
        """Move the lines to where the probability is, while that saves more than it costs."""
        n, drawn, regions = self._meter.dimension, 0, len(self._bundles)
        size = max(int(np.clip(16 * regions, *_PILOT_SIZES)), 3 * regions)
        size = min(size, max(8, self._meter.left // 6))
        self._share_out(self._shares, _EVEN_AT_FIRST)
        while True:
            spent = self._meter.spent
            lines = self._place(SobolCopies(self._coordinates, 1, self._rng).draw(size))
            roots, draws = self._run(lines)
            self._cost, drawn = (self._meter.spent - spent) / size, drawn + size
            worth = max(effective_size(draws.scores), 1.0)
            variance = size / worth - 1
            held_out = self._learn(lines, roots, refit=variance > _WORTH_A_FIT)
            variance /= _SOBOL_GAINS.get(n, _SOBOL_GAIN)
            self._thinning = None
            if worth > _ENOUGH and self._goal.draws_needed(self._pf, variance) > _THINNING_LINES:
                guesses = lines.weights * ndtr(-np.maximum(held_out, lines.entries))
                thinning = Thinning.best(draws.scores, guesses, self._priorities(guesses))
                if thinning.variance < variance / _THINNING_GAIN:
                    self._thinning, variance = thinning, thinning.variance
            if worth > _ENOUGH and self._goal.draws_needed(self._pf, variance) < PILOT_PAYS * drawn:
                return
            rival = _RIVAL_IN_FEW if n <= FEW_DIMENSIONS else _RIVAL
            if self._strict and drawn > _FAIR_TRIAL * n and variance * self._cost > rival:
                raise Unsuitable
            if drawn > _MOST_PILOT_LINES:
                return
            size = min(int(PILOT_GROWTH * size), _LARGEST_PILOT)

    def _learn(self, lines: _Lines, roots: Array, refit: bool) -> Array:
        """Update each region's bundle, and return the held-out guesses of these roots."""
        held_out = lines.guesses.copy()
        for index in np.unique(lines.picks):
            rows, bundle = lines.picks == index, self._bundles[index]
            held_out[rows] = bundle.learn(lines.across[rows], roots[rows], lines.entries[rows])
            if refit:
                bundle.refit(partial(self._entries, index=index), self._rng)
        probabilities = np.array([bundle.pool.integral for bundle in self._bundles])
        unseen = np.array([not len(bundle.pool.u) for bundle in self._bundles])
        self._pf = float(probabilities.sum())
        self._share_out(np.where(unseen, self._shares * self._pf, probabilities), _EVEN)
        return held_out

    def _hear_witnesses(self) -> None:
        """Raise Unsuitable if the lines would miss a likely point that is known to fail."""
        u = self._witnesses
        picks = np.argmax(u @ self._directions.T - self._betas, axis=1)
        t = np.einsum("ij,ij->i", u, self._directions[picks])
        across = np.empty((len(u), u.shape[1] - 1))
        for row, index in enumerate(picks):
            across[row] = self._bundles[index].axes @ u[row]
        lines = self._lines(picks, across, np.empty((len(u), 0)))

        def missed(roots: Array, rows: np.ndarray | slice) -> np.ndarray:
            # In many dimensions importance sampling is no better at rare lines.
            rare = lines.weights[rows] * ndtr(-roots) > _OUTLIER * self._pf
            return (roots > t[rows] + 0.05) | (rare & (u.shape[1] <= 8))

        suspects = np.flatnonzero(missed(np.maximum(lines.guesses, lines.entries), slice(None)))
        rows = np.union1d(suspects[:12], np.arange(min(4, len(u))))
        if missed(self._roots(lines[rows]), rows).any():
            raise Unsuitable

    def _priorities(self, guesses: Array) -> Array:
        return guesses + _LEAST_PRIORITY * self._pf

    def _entries(self, feet: Array, index: int) -> Array:
        """Return where lines enter their own region's part of space, never to leave it."""
        gaps = feet @ self._directions.T - self._betas + self._betas[index]
        crossings = gaps / np.maximum(1 - self._directions @ self._directions[index], 1e-12)
        crossings[:, index] = -np.inf
        return crossings.max(axis=1)

    def _place(self, uniform: Array) -> _Lines:
        picks, uniform = choose(self._shares, uniform)
        across = uniform[:, : self._meter.dimension - 1].copy()
        for index in np.unique(picks):
            across[picks == index] = self._bundles[index].density.place(across[picks == index])
        return self._lines(picks, across, uniform[:, -2:])

    def _lines(self, picks: np.ndarray, across: Array, uniform: Array) -> _Lines:
        feet = np.empty((len(picks), self._meter.dimension))
        weights, entries, guesses = np.empty((3, len(picks)))
        for index in np.unique(picks):
            bundle, rows = self._bundles[index], picks == index
            feet[rows] = across[rows] @ bundle.axes
            log_ratio = log_normal(across[rows]) - bundle.density.log_density(across[rows])
            weights[rows] = np.exp(log_ratio) / self._shares[index]
            entries[rows] = self._entries(feet[rows], index)
            guesses[rows] = bundle.guess(feet[rows])
        return _Lines(picks, across, feet, weights, entries, guesses, uniform)

    def _draw(self, uniform: Array) -> Draws:
        lines = self._place(uniform)
        if self._thinning is None:
            return self._run(lines)[1]
        scores = lines.weights * ndtr(-np.maximum(lines.guesses, lines.entries))
        rows, chances = self._thinning.select(self._priorities(scores), self._rng)
        chosen = lines[rows]
        draws = self._run(replace(chosen, weights=chosen.weights / chances))[1]
        errors = draws.scores - scores[rows] / chances
        scores[rows] += errors
        return replace(draws, scores=scores, noise=errors * np.sqrt(1 - chances))

    def _roots(self, lines: _Lines) -> Array:
        betas = self._betas[lines.picks]
        directions = self._directions[lines.picks]
        return find_crossings(
            lambda t, rows: self._meter.values(lines.feet[rows] + t[:, None] * directions[rows]),
            lines.guesses,
            self._slopes[lines.picks],
            np.maximum(lines.entries, np.minimum(betas, 0) - SPAN),
            np.maximum(betas, 0) + SPAN,
        )[0]

    def _run(self, lines: _Lines) -> tuple[Array, Draws]:
        feet, directions = lines.feet, self._directions[lines.picks]
        roots, betas = self._roots(lines), self._betas[lines.picks]
        believed = ndtr(-roots)
        checked, corrections = check_lines(
            self._meter, feet, directions, lines.entries, roots, betas, lines.uniform[:, 0]
        )
        self._believed += float(lines.weights @ believed)
        self._corrected += float(lines.weights @ np.abs(corrections))
        if self._strict and self._corrected > _IRREGULAR * self._believed:
            raise Unsuitable

        # Points along each line's failed part cost nothing; a failed check stands for its own.
        each = int(np.clip(MAX_SAMPLE_FLOATS // (4 * feet.size + 1), 1, 8))
        tails = (np.arange(each)[:, None] + lines.uniform[:, 1]) / each * believed
        t = np.vstack([-ndtri(np.maximum(tails, 1e-320)), checked])
        masses = np.vstack([*[believed * (corrections >= 0) / each] * each, corrections])
        u = (feet + t[:, :, None] * directions).reshape(-1, feet.shape[1])
        scores = lines.weights * (believed + corrections)
        return roots, Draws(scores, u, (masses * lines.weights).ravel(), len(roots))
