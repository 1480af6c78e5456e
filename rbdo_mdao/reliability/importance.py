"""Importance sampling from a Gaussian mixture that starts at the design points and adapts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.clusters import fit_mixture
from rbdo_mdao.reliability.limit_state import LimitState
from rbdo_mdao.reliability.meter import Meter, fails
from rbdo_mdao.reliability.mixture import Gaussian, Mixture, effective_size, log_normal, tempered
from rbdo_mdao.reliability.probability import MAX_SAMPLE_FLOATS, Probability
from rbdo_mdao.reliability.regions import Survey, count_of
from rbdo_mdao.reliability.sequential import Estimate, Goal, SearchEffort, integrate
from rbdo_mdao.reliability.shortcuts import (
    LEAST_BUDGET,
    on_a_shoestring,
    plain_sample,
    without_sampling,
)
from rbdo_mdao.reliability.sobol import Seed, SobolCopies, generator

_PURPOSE = 3
# Fewer effective points than this say little about a density's variance.
_ENOUGH = 25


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
    meter, goal = Meter(g, options.budget), Goal(options.accuracy, target)
    if options.budget < LEAST_BUDGET:
        return on_a_shoestring(meter, goal, seed)
    survey = Survey(meter, goal, seed, starts, options.max_iterations)
    if settled := without_sampling(survey, seed):
        return settled
    survey.require_design_point("Importance sampling")
    sampler = MixtureSampler(survey, seed)
    sampler.adapt()
    if estimate := sampler.estimate():
        return survey.conclude(estimate, sampler.method)
    return survey.conclude(plain_sample(meter, 1024, seed), "Monte Carlo")


class MixtureSampler:
    """Adapts a density on pilot samples, then estimates from fresh ones, so without bias."""

    def __init__(self, survey: Survey, seed: Seed) -> None:
        self._meter, self._goal = survey.meter, survey.goal
        self._rng = generator(seed, _PURPOSE)
        self._n = survey.meter.dimension
        regions = survey.relevant_regions()
        self.method = "importance sampling" + (f", {count_of(regions)}" if regions else "")
        self._planes = [(region.direction, region.beta) for region in regions]
        self._pool = survey.exploration.pool()
        centres = [max(region.beta, 0) * region.direction for region in regions]
        parts = [Gaussian.round(centre) for centre in centres]
        shares = list(tempered(log_normal(np.array(centres)), 2) + 0.02) if centres else []
        if len(self._pool.u):
            explored = self._fit(self._pool.u, self._pool.log_weights)
            parts += explored.parts
            shares += list(explored.shares / 2)
        self._density = Mixture.of(parts, shares) if parts else Mixture.standard(self._n)
        self.relative_variance = np.inf

    def restart_from(self, failed: Array) -> None:
        """Start again from an equally weighted sample of the failure set."""
        self._density = self._fit(failed, np.zeros(len(failed)))

    def adapt(self) -> bool:
        """Refit while that saves more than it costs; return whether the density can be trusted."""
        size, drawn, worth = max(128, 6 * self._n, 12 * len(self._planes)), 0, 0.0
        with self._meter.at_most(self._meter.left / 3):
            for attempt in range(12):
                uniform = SobolCopies(self._n, 1, self._rng).draw(size)
                scores, u, _ = self._draw(uniform)
                drawn += size
                self._pool.add(self._density, size, u[scores > 0])
                if len(self._pool.u):
                    self._density = self._fit(self._pool.u, self._pool.log_weights)
                worth = effective_size(scores)
                self.relative_variance = size / max(worth, 1e-9) - 1
                needed = self._goal.draws_needed(scores.mean(), self.relative_variance)
                if worth >= _ENOUGH and needed < (16 if self._n <= 3 else 5) * drawn:
                    break
                if (attempt >= 6 and worth < _ENOUGH) or not len(self._pool.u):
                    break
                size = min(int(1.5 * size), 2 * MAX_SAMPLE_FLOATS // self._n + 128, 4096)
        return worth >= _ENOUGH

    def estimate(self) -> Estimate | None:
        if not len(self._pool.u):
            return None
        first = 64 if self._goal.is_far_below(3 * self._pool.integral) else 256
        return integrate(self._draw, self._n, first, self._meter, self._goal, self._rng)

    def _fit(self, u: Array, log_weights: Array) -> Mixture:
        return fit_mixture(u, log_weights, self._planes, self._rng)

    def _draw(self, uniform: Array) -> tuple[Array, Array, Array]:
        u = self._density.place(uniform)
        failed = fails(self._meter.values(u))
        scores = np.zeros(len(u))
        scores[failed] = np.exp(log_normal(u[failed]) - self._density.log_density(u[failed]))
        return scores, u, scores
