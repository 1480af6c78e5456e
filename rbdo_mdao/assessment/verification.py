"""Checking a design by sampling the real model, with samples that played no part in finding it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.any_failure import any_failure
from rbdo_mdao.assessment.causes import unused_inputs, with_idle, with_shares
from rbdo_mdao.assessment.kriging import ModelSurrogate
from rbdo_mdao.assessment.measurement import (
    UNLIMITED,
    Measured,
    calls_so_far,
    derived_seed,
    measure,
    sample_limit,
)
from rbdo_mdao.assessment.sharpening import SurrogateSite, sharpened
from rbdo_mdao.evaluation.events import members_of
from rbdo_mdao.evaluation.model import Event, Limit
from rbdo_mdao.evaluation.site import Site, columns_of
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.reliability.sampling.auto import Auto
from rbdo_mdao.reliability.sampling.monte_carlo import MCS
from rbdo_mdao.reliability.sampling.taylor import FSMCS
from rbdo_mdao.results.evidence import Plane
from rbdo_mdao.results.named import Named
from rbdo_mdao.results.wording import probability as in_words

_PURPOSE = 1
# A probability within this factor of its target is measured again, more closely.
_CLOSE = 1.35
# The closer looks: their share of the accuracy that is asked for, and their budgets.
_FINE, _FINEST = (0.2, 10_000), (0.08, 20_000)
# With less for each side, shared plain samples say more than searches would.
_LEAST_BUDGET_A_SIDE = 150
# A sharpened estimate takes fewer points than this, at the usual accuracy.
_SHARPENED = 500
_HISTOGRAM_POINTS = 512
_GRID_POINTS = 13
# Shared samples leave this many points, at most, for finding out which inputs act.
_TRIAL_POINTS = 40
# An event is active if it fails at least this share of what it may.
_ACTIVE_SHARE = 0.5
# Two looks that differ by this many of their joint 95% half-widths are not both right.
_CONTRADICTION = 2.0


@dataclass(frozen=True)
class Verification:
    measured: dict[Event, Measured] = field(default_factory=dict)
    any_failure: Probability | None = None
    samples: dict[Limit, Array] = field(default_factory=dict)
    plane: Plane | None = None
    warnings: tuple[str, ...] = ()


def finer(accuracy: float, look: tuple[float, int] = _FINE) -> Auto:
    """The effort that tells a probability from a target which is about `accuracy` away."""
    return Auto(accuracy=look[0] * accuracy, budget=look[1])


def meets(probability: Probability, target: float) -> bool | None:
    """None where the interval holds the target.

    Neither an approximation nor a doubtful estimate ever shows that it is met.
    """
    if probability.interval is None:
        return False if probability.pf > 1.01 * target else None
    lower, upper = probability.interval
    if lower > target:
        return False
    return True if upper <= target and not probability.doubtful else None


def is_active(event: Event, *found: Probability | None) -> bool:
    """A system without a target is there to be looked at, so it always is."""
    return any(one.pf >= _ACTIVE_SHARE * (event.target or 0.0) for one in found if one)


def all_met(verdicts: Sequence[bool | None]) -> bool | None:
    return False if False in verdicts else None if None in verdicts else True


def verify(
    site: Site,
    believed: Mapping[Event, Probability | None],
    seed: int,
    cap: int | None,
    accuracy: float = Auto.accuracy,
    model: ModelSurrogate | None = None,
) -> Verification:
    """`cap` limits the model points. `believed` gives the events, and where to look first.

    A `model` whose surrogate a scan with this seed has upheld sharpens the samples, and stands in
    for the runs that only pictures need.
    """
    scanned, seed, events = seed, derived_seed(seed, _PURPOSE), list(believed)
    end = calls_so_far(site).values + (cap or UNLIMITED)

    def left() -> int:
        return end - calls_so_far(site).values

    limits, samples = members_of(events), {}
    is_shared = not site.dimension or left() < _LEAST_BUDGET_A_SIDE * _sides(events)
    drawn = site
    union: Probability | None
    if model and left() >= _SHARPENED * len(events) * Auto.accuracy / accuracy:
        drawn, is_shared = SurrogateSite(model, site.design), False
        each = left() // len(events)
        measured: dict[Event, Measured] = {
            e: sharpened(model, site, e, accuracy, seed, scanned, each) for e in events if e.target
        }
        # The surrogate has learned nothing for a system without a target.
        unsure = {
            e: believed[e] for e in events if not (e.target and meets(measured[e].total, e.target))
        }
        for event, one in _sample_each(site, unsure, seed, end, accuracy).items():
            measured[event] = combined(measured[event], one) if event in measured else one
        samples = _output_samples(drawn, limits, _HISTOGRAM_POINTS, seed)
        union = any_failure(drawn, list(measured.values()), seed, UNLIMITED)
    elif is_shared:
        count = cap and cap - min(cap // 10, _TRIAL_POINTS)
        shared, union = measure(site, events, MCS(samples=count), seed)
        measured = dict(zip(events, shared, strict=True))
    else:
        spare = min(left() // 10, _HISTOGRAM_POINTS)
        samples = _output_samples(site, limits, spare, seed)
        measured = _sample_each(site, believed, seed, end - spare, accuracy)
        union = any_failure(site, list(measured.values()), seed, left())
    for event, one in measured.items():
        one = with_shares(
            drawn if event.target else site, one, list(measured.values()), left() // 2
        )
        active = is_active(event, one.total, believed[event])
        measured[event] = with_idle(site, one, left() // 2) if active else one
    seen = [Measured(event, belief) for event, belief in believed.items() if belief]
    warnings = unused_inputs(site, [*measured.values(), *seen], left())
    plane = _plane(drawn, events) if not is_shared and left() >= _GRID_POINTS**2 else None
    return Verification(measured, union, samples, plane, tuple(warnings))


def _sides(events: Sequence[Event]) -> int:
    """Their claim on the budget. A system has a band's, as it is sampled whole."""
    return sum(min(2, len(event.sides)) for event in events)


def _sample_each(
    site: Site, believed: Mapping[Event, Probability | None], seed: int, end: int, accuracy: float
) -> dict[Event, Measured]:
    """Measure each event, and again where that is close, until the run has `end` points."""

    def left() -> int:
        return end - calls_so_far(site).values

    # The safest go first: they stop early, and leave the budget to those that need it.
    ordered = sorted(believed, key=lambda event: getattr(believed[event], "pf", 0.0))
    measured: dict[Event, Measured] = {}
    for done, event in enumerate(ordered):
        starts = [point.u for point in getattr(believed[event], "design_points", ())]
        share = left() * _sides([event]) // _sides(ordered[done:])
        effort = Auto(accuracy=accuracy, budget=max(1, min(share, Auto.budget)))
        measured[event] = sample_limit(site, event, effort, seed, event.target, starts)
    fine, finest = finer(accuracy), finer(accuracy, _FINEST)
    for look, (effort, wanted) in enumerate([(fine, _is_close), (finest, _is_decidable)]):
        again = [e for e in ordered if e.target and wanted(measured[e], believed[e], fine.accuracy)]
        for done, event in enumerate(again):
            share = min(left() // (len(again) - done), effort.budget)
            if share >= measured[event].calls.values:
                fresh = derived_seed(seed, look)
                measured[event] = _closer(
                    site, measured[event], replace(effort, budget=share), fresh
                )
    return measured


def relative_error(probability: Probability) -> float:
    if probability.interval is None:
        return 0.0
    width = probability.interval[1] - probability.interval[0]
    return width / (2 * probability.pf) if probability.pf else np.inf


def _is_close(measured: Measured, believed: Probability | None, fine: float) -> bool:
    ratio = measured.total.pf / (measured.limit.target or 1.0)
    return 1 / _CLOSE < ratio < _CLOSE and relative_error(measured.total) > fine


def _is_decidable(measured: Measured, believed: Probability | None, fine: float) -> bool:
    """Undecided, though the design keeps a gap to its target that a closer look would show."""
    target = measured.limit.target or 1.0
    has_gap = believed is not None and believed.pf < (1 - fine) * target
    return has_gap and not measured.total.doubtful and meets(measured.total, target) is None


def _closer(site: Site, first: Measured, effort: Auto, seed: int) -> Measured:
    starts = [point.u for point in first.total.design_points]
    second = sample_limit(site, first.limit, effort, seed, None, starts)
    return combined(first, second)


def combined(first: Measured, second: Measured) -> Measured:
    """The more accurate of two looks at one event, with the doubts of both."""
    best = min(first, second, key=lambda measured: relative_error(measured.total))
    a, b = first.total, second.total
    # That the second look ran out of budget is no news, if the first was accurate enough.
    warnings = [*a.warnings, *(b.warnings if b.doubtful else ())]
    doubtful = a.doubtful or b.doubtful
    low, high = sorted((a, b), key=lambda probability: probability.pf)
    above, below = (low.interval or (0, low.pf))[1], (high.interval or (high.pf, 1))[0]
    if high.pf - low.pf > _CONTRADICTION * np.hypot(above - low.pf, high.pf - below):
        # A sampler errs by missing failures, not by inventing them.
        best, doubtful = first if high is a else second, True
        warnings.append(
            f"two independent samples disagree, at {in_words(a.pf)} and {in_words(b.pf)}, so one "
            "of them missed some failures. The higher is given. Check it with method='mcs'."
        )
    total = replace(
        best.total,
        warnings=tuple(dict.fromkeys(warnings)),
        undefined=best.total.undefined or a.undefined or b.undefined,
        doubtful=doubtful,
    )
    return replace(best, total=total, calls=first.calls + second.calls)


def _output_samples(site: Site, limits: list[Limit], count: int, seed: int) -> dict[Limit, Array]:
    u = np.concatenate(list(FSMCS().draw(site.dimension, count, seed)))
    outputs = site.outputs(u, columns_of(limits)).T
    return {limit: y[np.isfinite(y)] for limit, y in zip(limits, outputs, strict=True)}


def _plane(site: Site, events: list[Event]) -> Plane | None:
    """The limits about the design, if it has two variables that can be drawn."""
    live, model, limits = site.live, site.live.model, members_of(events)
    if len(site.design) != 2 or model.tolerances or (model.lower == model.upper).any():
        return None
    beta = max([3.0, *(event.beta + 1.5 for event in events if event.target)])
    reach = np.maximum(0.15 * live.widths * np.isin([0, 1], live.fixed), beta * live.scales[:2])
    # Scatter carries a variable beyond its bounds; without it the model has never run there.
    lower, upper = site.design - reach, site.design + reach
    lower[live.fixed] = np.maximum(lower, model.lower)[live.fixed]
    upper[live.fixed] = np.minimum(upper, model.upper)[live.fixed]
    axes = np.linspace(lower, upper, _GRID_POINTS).T
    x = np.tile(site.means, (_GRID_POINTS**2, 1))
    x[:, :2] = np.reshape(np.meshgrid(*axes, indexing="ij"), (2, -1)).T
    run = site if isinstance(site, SurrogateSite) else live.evaluator
    grids = run.values(x, columns_of(limits)).T.reshape(-1, _GRID_POINTS, _GRID_POINTS)
    return Plane(
        (model.labels[0], model.labels[1]),
        (tuple(axes[0].tolist()), tuple(axes[1].tolist())),
        Named(
            (limit.label, tuple(map(tuple, grid.tolist())))
            for limit, grid in zip(limits, grids, strict=True)
        ),
    )
