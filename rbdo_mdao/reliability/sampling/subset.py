"""Subset simulation (Au and Beck): a rare event as a chain of likelier ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.limit_state import LimitState
from rbdo_mdao.reliability.meter import Meter
from rbdo_mdao.reliability.method import AdaptiveMethod
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.reliability.sampling.procedure import (
    MONTE_CARLO,
    NOTHING_FOUND,
    anchors,
    conclude,
    plain_sample,
    without_scatter,
)
from rbdo_mdao.reliability.sampling.sequential import (
    FailureStore,
    Goal,
    IntervalEstimate,
    relative_half_width,
)
from rbdo_mdao.reliability.sobol import Seed, generator

_PURPOSE = 4
# One point in this many starts a chain of this length at the next level.
_CHAIN = 5
_SMALLEST = 1e-15
_LEAST_RUNS = 8
_RUN_FLOATS = 1_000_000
_QUICK_PILOT, _PILOT = 100, 300  # Points a level. With fewer than 100, chains may be stuck.
_BELOW_TARGET, _BELOW_PILOT = 100, 1e-4  # A run that gets this far without failure adds nothing.
_CORRELATION = 2.5  # A level of chains has about this many times the variance of the first.
_FIRST_SPREAD, _ACCEPTANCE = 0.6, 0.44  # As Papaioannou and others advise.


@dataclass(frozen=True, kw_only=True)
class Subset(AdaptiveMethod):
    """The method "subset": Au and Beck's subset simulation.

    It needs no gradient and no design point, but tens of thousands of model points.

    Parameters
    ----------
    accuracy : float, default 0.1
        Sampling stops when the 95% interval's half-width is this fraction of the probability.
    budget : int, default 200_000
        The most model points for one estimate of one probability.

    Raises
    ------
    StudyError
        If `accuracy` is not between 0 and 1, or `budget` is not a positive whole number.
    """

    name: ClassVar[str] = "subset"
    accuracy: float = 0.1
    budget: int = 200_000

    def estimate(
        self, g: LimitState, seed: Seed, target: float | None = None, starts: Sequence[Array] = ()
    ) -> Probability:
        """Estimate the failure probability from independent runs. It has no use for `starts`."""
        meter, goal = Meter(g, self.budget), Goal(self.accuracy, target)
        if g.dimension == 0:
            return without_scatter(meter, goal)
        sampler = SubsetSampler(meter, goal, seed)
        pilot = sampler.pilot(_QUICK_PILOT if target else _PILOT)
        if pilot and not pilot.pf:
            return conclude(IntervalEstimate(0.0, 0.0, pilot.bound), NOTHING_FOUND, meter, goal)
        estimate = sampler.estimate(pilot) if pilot else None
        if estimate is None:
            return conclude(plain_sample(meter, meter.left, seed), MONTE_CARLO, meter, goal)
        return conclude(estimate, "subset simulation", meter, goal, anchors(meter, estimate))


@dataclass(frozen=True)
class Run:
    """One pass through the levels. With no failed points, `reached` is the last level's mass."""

    reached: float
    failed: Array
    levels: int
    size: int

    @property
    def pf(self) -> float:
        return self.reached if len(self.failed) else 0.0

    @property
    def bound(self) -> float:
        """An upper end for a run that met no failure. A small run's chains may simply be stuck."""
        return min(1.0, self.reached ** min(1, self.size / _QUICK_PILOT) * self.levels)


class SubsetSampler:
    def __init__(self, meter: Meter, goal: Goal, seed: Seed) -> None:
        self._meter, self._goal = meter, goal
        self._rng = generator(seed, _PURPOSE)

    def pilot(self, size: int) -> Run | None:
        """Make one run, which gives up far below the target; None if it cannot be paid for."""
        smallest = _SMALLEST if self._goal.target is None else self._goal.target / _BELOW_TARGET
        with self._meter.at_most(self._meter.left / 2):
            return self._run(min(size, max(10, self._meter.left // 20)), smallest)
        return None

    def estimate(self, pilot: Run) -> IntervalEstimate | None:
        """Average independent runs, sized from the pilot; their spread gives the interval."""
        meter = self._meter
        variance = (_CHAIN - 1) * (1 + _CORRELATION * (pilot.levels - 1))
        wanted = self._goal.draws_needed(pilot.pf, variance)
        size = min(wanted, 0.9 * meter.left / pilot.levels) / _LEAST_RUNS
        size = int(np.clip(size, 20, max(200, _RUN_FLOATS // meter.dimension)))
        store, estimate = FailureStore(meter.dimension), None
        pfs: list[float] = []
        with meter.at_most(meter.left - min(meter.left // 20, meter.gradient_cost + 10)):
            while len(pfs) < _LEAST_RUNS or estimate is None or not self._goal.is_met(estimate):
                run = self._run(size, _BELOW_PILOT * pilot.pf)
                pfs.append(run.pf)
                weights = np.full(len(run.failed), run.pf / max(len(run.failed), 1))
                store.add(run.failed, weights, self._rng)
                if len(pfs) > 1 and any(pfs):
                    # Few runs can agree by luck, but never better than independent points.
                    least = 2 * np.sqrt(run.levels * (1 - max(pfs) ** (1 / run.levels)))
                    least /= np.sqrt(max(pfs) ** (1 / run.levels) * size * len(pfs))
                    error = max(relative_half_width(np.array(pfs)), least, 3 / (size * len(pfs)))
                    estimate = IntervalEstimate.from_error(float(np.mean(pfs)), error)
        return estimate and replace(estimate, failures=store.sample(estimate.pf))

    def _run(self, size: int, smallest: float) -> Run:
        seeds = max(2, size // _CHAIN)
        u = self._rng.standard_normal((seeds * _CHAIN, self._meter.dimension))
        values = self._values(u)
        reached, spread, levels = 1.0, _FIRST_SPREAD, 1
        while (failed := values < 0).sum() < seeds and reached > smallest:
            # Where g is flat, the levels move outwards instead.
            radii = np.linalg.norm(u, axis=1)
            order = np.lexsort((-radii, values))
            edge, kept = order[seeds], order[:seeds]
            u, values, spread = self._spread(
                u[kept], values[kept], values[edge], radii[edge], spread
            )
            reached, levels = reached / _CHAIN, levels + 1
        return Run(reached * (failed.mean() if failed.any() else 1.0), u[failed], levels, len(u))

    def _spread(
        self, u: Array, values: Array, level: float, radius: float, spread: float
    ) -> tuple[Array, Array, float]:
        """Run a chain from each point by conditional sampling (Papaioannou and others)."""
        all_u, all_values = [u], [values]
        for _ in range(_CHAIN - 1):
            trial = np.sqrt(1 - spread**2) * u + spread * self._rng.standard_normal(u.shape)
            found = self._values(trial)
            further = np.linalg.norm(trial, axis=1) >= radius
            inside = (found < level) | ((found == level) & further)
            u, values = np.where(inside[:, None], trial, u), np.where(inside, found, values)
            all_u.append(u)
            all_values.append(values)
            spread = min(1.0, spread * np.exp(0.5 * (inside.mean() - _ACCEPTANCE)))
        return np.vstack(all_u), np.concatenate(all_values), spread

    def _values(self, u: Array) -> Array:
        values = self._meter.values(u)
        return np.where(np.isnan(values), -np.inf, values)
