"""The failure probability of each limit at one design, by any method."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.model import Limit, sides_of
from rbdo_mdao.evaluation.site import BandLimitState, Site, columns_of
from rbdo_mdao.mdao.analysis import above_noise, for_each_side, naming
from rbdo_mdao.mdao.expansion import expand
from rbdo_mdao.optimization.methods import SAMPLERS
from rbdo_mdao.reliability.monte_carlo import SamplingOptions, monte_carlo
from rbdo_mdao.reliability.probability import DesignPoint, FailureSample, Probability
from rbdo_mdao.reliability.ria import SearchOptions, ria
from rbdo_mdao.reliability.taylor import TaylorOptions
from rbdo_mdao.review.evidence import Calls

# A smaller budget leaves nothing over for examining the model's derivatives.
_LEAST_BUDGET_FOR_GRADIENTS = 100


@dataclass(frozen=True)
class Measured:
    """A limit's probability; `sides` are those of its bounds, where they were treated apart."""

    limit: Limit
    total: Probability
    sides: dict[str, Probability] = field(default_factory=dict)
    calls: Calls = field(default_factory=Calls)


def calls_so_far(site: Site) -> Calls:
    return Calls(site.live.evaluator.points, site.live.evaluator.gradients)


def derived_seed(seed: int, *purpose: int) -> int:
    """A seed whose samples are independent of those of any other purpose."""
    return int(np.random.SeedSequence(seed, spawn_key=purpose).generate_state(1)[0])


def measure(
    site: Site, limits: Sequence[Limit], options: Any, seed: int
) -> tuple[list[Measured], Probability | None]:
    """Each limit's probability, and that of any failure where shared samples give it."""
    before = calls_so_far(site)
    if not site.dimension:
        measured, union = _certain(site, limits, options.name), None
    elif isinstance(options, SamplingOptions):
        measured, union = _by_shared_samples(site, limits, options, seed)
    elif isinstance(options, SearchOptions):
        measured, union = _by_searches(site, limits, options), None
    else:
        return [sample_limit(site, limit, options, seed) for limit in limits], None
    # These methods share their points among the limits.
    return [replace(m, calls=calls_so_far(site) - before) for m in measured], union


def _certain(site: Site, limits: Sequence[Limit], method: str) -> list[Measured]:
    measured = []
    for limit, value in zip(limits, site.nominal(columns_of(limits), False), strict=True):
        pf = 0.0 if limit.margin(value) >= 0 else 1.0
        note = ("no input is random, so the outcome is certain.",)
        measured.append(Measured(limit, Probability(pf, method, (pf, pf), note)))
    return measured


def _by_searches(site: Site, limits: Sequence[Limit], options: SearchOptions) -> list[Measured]:
    site.prepare_searches(limits)
    sides = sides_of(limits)
    options = replace(options, tolerance=above_noise(options.tolerance, site))
    found = for_each_side(site, sides, lambda row: ria(site.limit_state(sides[row], True), options))
    by_side = dict(zip(sides, found, strict=True))
    return [summed(limit, {s.name: by_side[s] for s in limit.sides}) for limit in limits]


def _by_shared_samples(
    site: Site, limits: Sequence[Limit], options: SamplingOptions, seed: int
) -> tuple[list[Measured], Probability]:
    columns = columns_of(limits)
    taylor = expand(site, list(limits), options) if isinstance(options, TaylorOptions) else None

    def margins(u: Array) -> Array:
        outputs = taylor(site.transform.to_x(u)) if taylor else site.outputs(u, columns)
        each = [limit.margin(y) for limit, y in zip(limits, outputs.T, strict=True)]
        return np.column_stack([*each, np.min(each, axis=0)])

    found = monte_carlo(margins, site.dimension, options, seed)
    if taylor:
        found = [replace(probability, interval=None) for probability in found]
    return [Measured(limit, p) for limit, p in zip(limits, found, strict=False)], found[-1]


def sample_limit(
    site: Site,
    limit: Limit,
    options: Any,
    seed: int,
    target: float | None = None,
    starts: Sequence[Array] = (),
) -> Measured:
    """Run a sampler on each side, within one budget. It may stop early far below `target`."""
    before, sampler = calls_so_far(site), SAMPLERS[type(options)]
    position = site.live.model.limits.index(limit)

    def run(g: Any, purpose: int, share: float, enough: float | None) -> Probability:
        left = options.budget - (calls_so_far(site) - before).values
        effort = replace(options, budget=max(1, int(share * left)))
        near = [u for u in starts if len(limit.sides) == 1 or _faces(g, u)]
        with naming(limit, site):
            return sampler(
                g, effort, derived_seed(seed, position, purpose), target=enough, starts=near
            )

    sides = limit.sides
    if options.budget < _LEAST_BUDGET_FOR_GRADIENTS * len(sides):
        found = summed(limit, {}, run(BandLimitState(site, limit), 2, 1.0, target))
        return replace(found, calls=calls_so_far(site) - before)
    site.prepare_searches([limit])
    origin = site.outputs(np.zeros((1, site.dimension)), (limit.column,))[0, 0]
    first, *others = sorted(sides, key=lambda side: side.margin(origin))
    by_side = {first.name: run(site.limit_state(first, False), 0, 0.6 if others else 1.0, target)}
    whole = None
    for second in others:
        nearer = by_side[first.name]
        if nearer.undefined:
            # An undefined point fails both sides, and must count once.
            by_side, whole = {}, run(BandLimitState(site, limit), 2, 1.0, target)
        else:
            # The farther side needs only the accuracy that it lends to the sum.
            negligible = options.accuracy * nearer.pf
            enough = target if target and nearer.pf < target / 3 else negligible or target
            by_side[second.name] = run(site.limit_state(second, False), 1, 1.0, enough)
    return replace(summed(limit, by_side, whole), calls=calls_so_far(site) - before)


def _faces(g: Any, u: Array) -> bool:
    """Whether `u` lies towards this side of a band."""
    return not isinstance(g, BandLimitState) and bool(g.gradient(0 * u) @ u < 0)


def summed(
    limit: Limit, sides: dict[str, Probability], whole: Probability | None = None
) -> Measured:
    """A band fails on one side or the other, so their probabilities add."""
    if whole is not None or len(sides) == 1:
        return Measured(limit, whole or next(iter(sides.values())))
    parts = sorted(sides.values(), key=lambda part: part.beta)
    pf = min(1.0, sum(part.pf for part in parts))
    interval = None
    if all(part.interval for part in parts):
        below, above = np.linalg.norm([np.subtract(p.interval, p.pf) for p in parts], axis=0)  # type: ignore[arg-type]
        interval = (max(0.0, pf - float(below)), min(1.0, pf + float(above)))
    # What is said of a side that cannot matter would only mislead.
    telling = [p for p in parts if p is parts[0] or (p.interval or (0, p.pf))[1] > 0.02 * pf]
    points: list[DesignPoint] = [point for part in parts for point in part.design_points]
    samples = [part.failures for part in parts if part.failures is not None]
    total = Probability(
        pf,
        parts[0].method,
        interval,
        tuple(dict.fromkeys(warning for part in telling for warning in part.warnings)),
        tuple(points),
        _joined(samples),
        sum(part.undefined for part in parts),
        parts[0].index if pf == parts[0].pf else None,
    )
    return Measured(limit, total, {name: sides[name] for name in sorted(sides)})


def _joined(samples: Sequence[FailureSample]) -> FailureSample | None:
    if not samples:
        return None
    return FailureSample(
        np.concatenate([sample.u for sample in samples]),
        np.concatenate([sample.weights for sample in samples]),
    )
