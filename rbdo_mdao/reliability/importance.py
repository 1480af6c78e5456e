"""Importance sampling from a Gaussian mixture that starts at the design points and adapts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.clusters import fit_mixture
from rbdo_mdao.reliability.limit_state import LimitState, fails
from rbdo_mdao.reliability.mixture import Gaussian, Mixture, effective_size, log_normal, tempered
from rbdo_mdao.reliability.options import SearchEffort
from rbdo_mdao.reliability.probability import MAX_SAMPLE_FLOATS, Probability
from rbdo_mdao.reliability.procedure import survey_and_sample
from rbdo_mdao.reliability.regions import Survey, counted_regions
from rbdo_mdao.reliability.sequential import Draws, IntervalEstimate, integrate
from rbdo_mdao.reliability.sobol import Seed, SobolCopies, generator
from rbdo_mdao.reliability.surrogate import MOST_POINTS, Surrogate, Thinning

_PURPOSE = 3
# Fewer effective points than this say little about a density's variance.
_ENOUGH = 25
# Even a sure guess is checked this often, relative to a toss-up.
_LEAST_DOUBT = 0.2
_BLURS = tuple(np.geomspace(0.003, 1, 12))


@dataclass(frozen=True, kw_only=True)
class Importance(SearchEffort):
    """Importance sampling about every design point. It asks only whether a point fails."""

    name: ClassVar[str] = "importance"


def importance_sampling(
    g: LimitState,
    options: Importance,
    seed: Seed,
    *,
    target: float | None = None,
    starts: Sequence[Array] = (),
) -> Probability:
    """Estimate the failure probability; raise ReliabilityError if no search converges."""

    def sample(survey: Survey) -> tuple[IntervalEstimate | None, str]:
        survey.require_design_point("Importance sampling")
        sampler = MixtureSampler(survey, seed)
        sampler.adapt()
        return sampler.estimate(), sampler.method

    return survey_and_sample(sample, g, options, options.max_iterations, seed, target, starts)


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
        self._blur = min(
            _BLURS, key=lambda blur: stakes @ (self._odds(held_out, blur) - failed) ** 2
        )
        self.thinning = Thinning.best(weights * failed, *self._judge(held_out, weights))

    def guess(self, u: Array, weights: Array) -> tuple[Array, Array]:
        """Return each point's guessed score, and its priority for a run of the model."""
        return self._judge(self._surrogate(u), weights)

    @staticmethod
    def _odds(levels: Array, blur: float) -> Array:
        return ndtr(-levels / blur)

    def _judge(self, levels: Array, weights: Array) -> tuple[Array, Array]:
        stakes = np.minimum(weights, self._cap)
        odds = self._odds(levels, 2 * self._blur)
        doubt = np.maximum(2 * np.sqrt(odds * (1 - odds)), _LEAST_DOUBT)
        return stakes * self._odds(levels, self._blur), stakes * doubt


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
        centres = [max(region.beta, 0) * region.direction for region in regions]
        parts = [Gaussian.round(centre) for centre in centres]
        shares = list(tempered(log_normal(np.array(centres)), 2) + 0.02) if centres else []
        if len(self._pool.u):
            explored = self._fit(self._pool.u, self._pool.log_weights)
            parts += explored.parts
            shares += list(explored.shares / 2)
        self._density = Mixture.of(parts, shares) if parts else Mixture.standard(self._n)

    def restart_from(self, failed: Array) -> None:
        """Start again from an equally weighted sample of the failure set."""
        self._density = self._fit(failed, np.zeros(len(failed)))

    def adapt(self) -> bool:
        """Refit while that saves more than it costs; return whether the density can be trusted."""
        n, drawn, worth = self._n, 0, 0.0
        size = max(128, 6 * n, 12 * len(self._planes))
        recent = np.empty((0, n + 2))
        with self._meter.at_most(self._meter.left / 3):
            for attempt in range(12):
                u, weights = self._place(SobolCopies(n, 1, self._rng).draw(size))
                values = self._meter.values(u)
                failed = fails(values)
                drawn += size
                self._pool.add(self._density, size, u[failed])
                if not len(self._pool.u):
                    break
                self._density = self._fit(self._pool.u, self._pool.log_weights)
                worth = effective_size(weights * failed)
                recent = np.vstack([recent, np.column_stack([u, values, weights])])[-MOST_POINTS:]
                if worth >= 5 and self._goal.is_far_below(10 * self._pool.integral):
                    return True
                if worth >= _ENOUGH:
                    variance = self._choose_screen(recent, size / worth - 1)
                    if self._goal.draws_needed(self._pool.integral, variance) < 4 * drawn:
                        break
                elif attempt >= 6:
                    break
                size = min(int(1.5 * size), 2 * MAX_SAMPLE_FLOATS // n + 128, 4096)
        return worth >= _ENOUGH

    def estimate(self) -> IntervalEstimate | None:
        if not len(self._pool.u):
            return None
        runs = 64 if self._goal.is_far_below(3 * self._pool.integral) else 256
        rate = self._screen.thinning.rate if self._screen else 1.0
        return integrate(self._draw, self._n, runs / rate, rate, self._meter, self._goal, self._rng)

    def _choose_screen(self, recent: Array, variance: float) -> float:
        """Use a screen if it pays, and return the relative variance for each model point."""
        u, values = recent[:, :-2], recent[:, -2]
        # Sobol points gain about this much in few dimensions; thinning gives that up.
        variance /= 3 if self._n <= 3 else 1
        self._screen = None
        if self._goal.draws_needed(self._pool.integral, variance) > 256 and fails(values).any():
            screen = _Screen(u, values, np.minimum(recent[:, -1], 100 * self._pool.integral))
            if screen.thinning.variance < variance:
                self._screen, variance = screen, screen.thinning.variance
        return variance

    def _fit(self, u: Array, log_weights: Array) -> Mixture:
        return fit_mixture(u, log_weights, self._planes, self._rng)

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
