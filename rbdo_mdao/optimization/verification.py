"""Checking a design by sampling the real model, with samples that played no part in finding it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.model import Limit, sides_of
from rbdo_mdao.evaluation.site import Site, columns_of
from rbdo_mdao.optimization.any_failure import any_failure
from rbdo_mdao.optimization.measurement import (
    Measured,
    calls_so_far,
    derived_seed,
    measure,
    sample_limit,
)
from rbdo_mdao.reliability.auto import Auto
from rbdo_mdao.reliability.monte_carlo import MCS
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.reliability.taylor import FSMCS
from rbdo_mdao.review.evidence import Plane
from rbdo_mdao.review.named import Named

_PURPOSE = 1
# A probability within this factor of its target is measured again, more closely.
_CLOSE = 1.35
FINE = Auto(accuracy=0.01, budget=10_000)
_FINEST = Auto(accuracy=0.004, budget=20_000)
# With less for each side, shared plain samples say more than searches would.
_LEAST_BUDGET_A_SIDE = 150
_HISTOGRAM_POINTS = 512
_GRID_POINTS = 13


@dataclass(frozen=True)
class Verification:
    measured: dict[Limit, Measured] = field(default_factory=dict)
    any_failure: Probability | None = None
    samples: dict[Limit, Array] = field(default_factory=dict)
    plane: Plane | None = None


def meets(probability: Probability, target: float) -> bool | None:
    """None where the interval holds the target. An approximation never shows that it is met."""
    if probability.interval is None:
        return False if probability.pf > 1.01 * target else None
    lower, upper = probability.interval
    return True if upper <= target else False if lower > target else None


def all_met(verdicts: Sequence[bool | None]) -> bool | None:
    return False if False in verdicts else None if None in verdicts else True


def verify(
    site: Site, believed: Mapping[Limit, Probability | None], seed: int, cap: int | None
) -> Verification:
    """`cap` limits the model points. `believed` gives the limits, and where to look first."""
    seed, limits = derived_seed(seed, _PURPOSE), list(believed)
    end = calls_so_far(site).values + (cap or 2**62)

    def left() -> int:
        return end - calls_so_far(site).values

    if not site.dimension or left() < _LEAST_BUDGET_A_SIDE * len(sides_of(limits)):
        shared, union = measure(site, limits, MCS(samples=cap), seed)
        return Verification(dict(zip(limits, shared, strict=True)), union)
    spare = min(left() // 10, _HISTOGRAM_POINTS)
    samples = _output_samples(site, limits, spare, seed)
    # The safest go first: they stop early, and leave the budget to those that need it.
    ordered = sorted(limits, key=lambda limit: getattr(believed[limit], "pf", 0.0))
    measured: dict[Limit, Measured] = {}
    for done, limit in enumerate(ordered):
        starts = [point.u for point in getattr(believed[limit], "design_points", ())]
        share = (left() - spare) * len(limit.sides) // len(sides_of(ordered[done:]))
        effort = Auto(budget=max(1, min(share, Auto.budget)))
        measured[limit] = sample_limit(site, limit, effort, seed, limit.target, starts)
    for look, (effort, wanted) in enumerate([(FINE, _is_close), (_FINEST, _is_decidable)]):
        again = [limit for limit in ordered if wanted(measured[limit], believed[limit])]
        for done, limit in enumerate(again):
            share = min((left() - spare) // (len(again) - done), effort.budget)
            if share >= measured[limit].calls.values:
                fresh = derived_seed(seed, look)
                measured[limit] = _closer(
                    site, measured[limit], replace(effort, budget=share), fresh
                )
    union = any_failure(site, list(measured.values()), seed, left())
    plane = _plane(site, limits) if left() >= _GRID_POINTS**2 else None
    return Verification(measured, union, samples, plane)


def relative_error(probability: Probability) -> float:
    if probability.interval is None:
        return 0.0
    width = probability.interval[1] - probability.interval[0]
    return width / (2 * probability.pf) if probability.pf else np.inf


def _is_close(measured: Measured, believed: Probability | None) -> bool:
    ratio = measured.total.pf / (measured.limit.target or 1.0)
    return 1 / _CLOSE < ratio < _CLOSE and relative_error(measured.total) > FINE.accuracy


def _is_decidable(measured: Measured, believed: Probability | None) -> bool:
    """Undecided, though the design keeps a gap to its target that a closer look would show."""
    target = measured.limit.target or 1.0
    has_gap = believed is not None and believed.pf < (1 - FINE.accuracy) * target
    return has_gap and meets(measured.total, target) is None


def _closer(site: Site, first: Measured, effort: Auto, seed: int) -> Measured:
    starts = [point.u for point in first.total.design_points]
    second = sample_limit(site, first.limit, effort, seed, None, starts)
    best = min(first, second, key=lambda measured: relative_error(measured.total))
    # That the second look ran out of budget is no news, if the first was accurate enough.
    total = replace(best.total, warnings=first.total.warnings)
    return replace(best, total=total, calls=first.calls + second.calls)


def _output_samples(site: Site, limits: list[Limit], count: int, seed: int) -> dict[Limit, Array]:
    u = np.concatenate(list(FSMCS().draw(site.dimension, count, seed)))
    outputs = site.outputs(u, columns_of(limits)).T
    return {limit: y[np.isfinite(y)] for limit, y in zip(limits, outputs, strict=True)}


def _plane(site: Site, limits: list[Limit]) -> Plane | None:
    """The limits about the design, if it has two variables that can be drawn."""
    live, model = site.live, site.live.model
    if len(site.design) != 2 or (model.lower == model.upper).any():
        return None
    beta = max(3.0, *(limit.beta + 1.5 for limit in limits))
    reach = np.maximum(0.15 * live.widths * np.isin([0, 1], live.fixed), beta * live.scales[:2])
    # Scatter carries a variable beyond its bounds; without it the model has never run there.
    lower, upper = site.design - reach, site.design + reach
    lower[live.fixed] = np.maximum(lower, model.lower)[live.fixed]
    upper[live.fixed] = np.minimum(upper, model.upper)[live.fixed]
    axes = np.linspace(lower, upper, _GRID_POINTS).T
    x = np.tile(site.means, (_GRID_POINTS**2, 1))
    x[:, :2] = np.reshape(np.meshgrid(*axes, indexing="ij"), (2, -1)).T
    grids = live.evaluator.values(x, columns_of(limits)).T.reshape(-1, _GRID_POINTS, _GRID_POINTS)
    return Plane(
        (model.labels[0], model.labels[1]),
        (tuple(axes[0].tolist()), tuple(axes[1].tolist())),
        Named(
            (limit.label, tuple(map(tuple, grid.tolist())))
            for limit, grid in zip(limits, grids, strict=True)
        ),
    )
