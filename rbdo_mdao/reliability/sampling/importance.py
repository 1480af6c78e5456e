"""Importance sampling from a Gaussian mixture that starts at the design points and adapts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.limit_state import LimitState, fails
from rbdo_mdao.reliability.meter import ADAPTING, CHECKING, PILOT_GROWTH, PILOT_PAYS
from rbdo_mdao.reliability.method import SearchingMethod
from rbdo_mdao.reliability.mixture import (
    Gaussian,
    Mixture,
    effective_size,
    log_normal,
    tempered,
)
from rbdo_mdao.reliability.probability import MAX_SAMPLE_FLOATS, Probability
from rbdo_mdao.reliability.sampling.clusters import fit_mixture
from rbdo_mdao.reliability.sampling.procedure import survey_and_sample
from rbdo_mdao.reliability.sampling.sequential import Draws, IntervalEstimate, integrate
from rbdo_mdao.reliability.sampling.survey.regions import Survey, counted_regions
from rbdo_mdao.reliability.sampling.survey.searches import thickness_of
from rbdo_mdao.reliability.sampling.thinning import MOST_POINTS, Surrogate, Thinning
from rbdo_mdao.reliability.sobol import Seed, SobolCopies, generator

_PURPOSE = 3
# Fewer effective points than this say little about a density's variance.
_ENOUGH = 25
# Even a sure guess is checked this often, relative to a toss-up.
_LEAST_DOUBT = 0.2
# Thin regions keep narrow parts with this share, as a fit would pass over a small island.
_ISLAND_SHARE = 0.25
_BLURS = tuple(np.geomspace(0.003, 1, 12))
_FIRST_PILOT, _LARGEST_PILOT = 128, 4096  # Enough to fit to, and still quick to fit.
_PER_VARIABLE, _PER_REGION = 6, 12  # A first pilot needs this many points for each mean to fit.
_MOST_PILOTS, _PATIENCE = 12, 6  # A density that has too few hits by then will not get them.
_ROUGH_HITS, _ROUGH_ERROR, _PILOT_ERROR = 5, 10, 3  # So few hits, or more, err by these factors.
_FIRST_RUNS, _FIRST_RUNS_IF_SAFE = 256, 64  # Fewer give no interval to trust.
_LEAST_SHARE = 0.02  # Curvature can make an unlikely region the likeliest.
_HEAVIEST = 100  # In multiples of pf. A heavier pilot point would decide a screen alone.


@dataclass(frozen=True, kw_only=True)
class Importance(SearchingMethod):
    """The method "importance": sampling about the most probable point of each failure region.

    Its estimate asks only whether a point fails. A call raises `ReliabilityError` if no search for
    such a design point converges.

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

    name: ClassVar[str] = "importance"

    def estimate(
        self, g: LimitState, seed: Seed, target: float | None = None, starts: Sequence[Array] = ()
    ) -> Probability:
        """Estimate the failure probability; raise ReliabilityError if no search converges."""

        def sample(survey: Survey, seed: Seed) -> tuple[IntervalEstimate | None, str]:
            survey.require_design_point("Importance sampling")
            sampler = MixtureSampler(survey, seed)
            sampler.adapt()
            return sampler.estimate(), sampler.method

        return survey_and_sample(sample, g, self, self.max_iterations, seed, target, starts)


class _Screen:
    """Guesses which points fail, from a pilot sample, so that mainly doubtful ones are run."""

    def __init__(self, u: Array, values: Array, weights: Array) -> None:
        failed = fails(values)
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        unit = 3 * np.median(sizes) if len(sizes) else 1.0
        # Only the neighbourhood of g = 0 matters, so wild values are tamed.
        levels = np.where(np.isnan(values), -1 / 3, np.clip(values / unit, -1e3, 1e3))
        levels = np.where(np.abs(levels) > 1, np.sign(levels) * np.cbrt(np.abs(levels)), levels)
        self._cap = weights[failed].max()
        stakes = np.minimum(weights, self._cap) / self._cap

        def loss(guesses: Array) -> float:
            return float(stakes @ ((guesses < 0) != failed) + np.abs(guesses - levels).mean())

        self._surrogate = Surrogate(u, levels, loss)
        held_out = self._surrogate.held_out
        self._blur = min(_BLURS, key=lambda blur: stakes @ (ndtr(-held_out / blur) - failed) ** 2)
        self.thinning = Thinning.best(weights * failed, *self._judge(held_out, weights))

    def guess(self, u: Array, weights: Array) -> tuple[Array, Array]:
        """Return each point's guessed score, and its priority for a run of the model."""
        return self._judge(self._surrogate(u), weights)

    def _judge(self, levels: Array, weights: Array) -> tuple[Array, Array]:
        stakes = np.minimum(weights, self._cap)
        odds = ndtr(-levels / (2 * self._blur))
        doubt = np.maximum(2 * np.sqrt(odds * (1 - odds)), _LEAST_DOUBT)
        return stakes * ndtr(-levels / self._blur), stakes * doubt


class MixtureSampler:
    """Adapts a density on pilot samples, then estimates from fresh ones, so without bias."""

    def __init__(self, survey: Survey, seed: Seed) -> None:
        self._meter, self._goal = survey.meter, survey.goal
        self._rng = generator(seed, _PURPOSE)
        self._n = survey.meter.dimension
        regions = survey.relevant_regions()
        self.method = "importance sampling" + (f", {counted_regions(regions)}" if regions else "")
        self._planes = [(region.direction, region.beta) for region in regions]
        self._pool = survey.exploration.pool()
        self._screen: _Screen | None = None
        self._islands: list[Gaussian] = []
        with self._meter.at_most(CHECKING / 2 * self._meter.left):
            for region in regions:
                if thickness := thickness_of(self._meter, region):
                    middle = region.u + thickness / 2 * region.direction
                    self._islands.append(Gaussian.round(middle, thickness / 2 / self._n**0.5))
        centres = [max(region.beta, 0) * region.direction for region in regions]
        parts = [Gaussian.round(centre) for centre in centres]
        shares = list(tempered(log_normal(np.array(centres)), 2) + _LEAST_SHARE) if centres else []
        if len(self._pool.u):
            explored = self._fit(self._pool.u, self._pool.log_weights)
            parts += explored.parts
            shares += list(explored.shares / 2)
        self._density = (
            Mixture(parts, shares) if parts else Mixture([Gaussian.round(np.zeros(self._n))])
        )

    def restart_from(self, failed: Array) -> None:
        """Start again from an equally weighted sample of the failure set."""
        self._density = self._fit(failed, np.zeros(len(failed)))

    def adapt(self) -> bool:
        """Refit while that saves more than it costs; return whether the density can be trusted."""
        n, drawn, worth = self._n, 0, 0.0
        size = max(_FIRST_PILOT, _PER_VARIABLE * n, _PER_REGION * len(self._planes))
        largest = min(2 * MAX_SAMPLE_FLOATS // n + _FIRST_PILOT, _LARGEST_PILOT)
        recent = np.empty((0, n + 2))
        with self._meter.at_most(ADAPTING * self._meter.left):
            for attempt in range(_MOST_PILOTS):
                u, weights = self._place(SobolCopies(n, 1, self._rng).draw(size))
                values = self._meter.values(u)
                failed = fails(values)
                drawn += size
                self._pool.add(self._density, size, u[failed])
                if not len(self._pool.u):
                    break
                self._density = self._fit(self._pool.u, self._pool.log_weights)
                worth, pf = effective_size(weights * failed), self._pool.integral
                recent = np.vstack([recent, np.column_stack([u, values, weights])])[-MOST_POINTS:]
                if worth >= _ROUGH_HITS and self._goal.is_far_below(_ROUGH_ERROR * pf):
                    return True
                if worth >= _ENOUGH:
                    variance = self._choose_screen(recent, size / worth - 1)
                    if self._goal.draws_needed(pf, variance) < PILOT_PAYS * drawn:
                        break
                elif attempt >= _PATIENCE:
                    break
                size = min(int(PILOT_GROWTH * size), largest)
        return worth >= _ENOUGH

    def estimate(self) -> IntervalEstimate | None:
        if not len(self._pool.u):
            return None
        is_safe = self._goal.is_far_below(_PILOT_ERROR * self._pool.integral)
        runs = _FIRST_RUNS_IF_SAFE if is_safe else _FIRST_RUNS
        rate = self._screen.thinning.rate if self._screen else 1.0
        return integrate(self._draw, self._n, runs / rate, rate, self._meter, self._goal, self._rng)

    def _choose_screen(self, recent: Array, variance: float) -> float:
        """Use a screen if it pays, and return the relative variance for each model point."""
        u, values, pf = recent[:, :-2], recent[:, -2], self._pool.integral
        self._screen = None
        if self._goal.draws_needed(pf, variance) > _FIRST_RUNS and fails(values).any():
            screen = _Screen(u, values, np.minimum(recent[:, -1], _HEAVIEST * pf))
            if screen.thinning.variance < variance:
                self._screen, variance = screen, screen.thinning.variance
        return variance

    def _fit(self, u: Array, log_weights: Array) -> Mixture:
        fitted = fit_mixture(u, log_weights, self._planes, self._rng)
        shares = [_ISLAND_SHARE / len(self._islands) for _ in self._islands]
        return Mixture([*fitted.parts, *self._islands], [*fitted.shares, *shares])

    def _place(self, uniform: Array) -> tuple[Array, Array]:
        u = self._density.place(uniform)
        return u, np.exp(log_normal(u) - self._density.log_density(u))

    def _draw(self, uniform: Array) -> Draws:
        u, weights = self._place(uniform)
        scores, rows, chances, surprise = np.zeros(len(u)), np.arange(len(u)), np.ones(len(u)), 0.0
        if self._screen:
            scores, priorities = self._screen.guess(u, weights)
            rows, chances = self._screen.thinning.select(priorities, self._rng)
            surprise = 1 / (self._screen.thinning.scale * _LEAST_DOUBT)
        found = weights[rows] * fails(self._meter.values(u[rows]))
        errors = (found - scores[rows]) / chances
        scores[rows] += errors
        noise = errors * np.sqrt(1 - chances)
        return Draws(scores, u[rows], found / chances, len(rows), surprise, noise)
