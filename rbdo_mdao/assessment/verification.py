"""Checking a design by sampling the real model, with samples that played no part in finding it."""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.interpolate import CubicSpline

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.any_failure import any_failure
from rbdo_mdao.assessment.causes import unused_inputs, with_idle, with_shares
from rbdo_mdao.assessment.expansions.estimates import (
    LEAN_POINTS,
    Evidence,
    expandable,
    measure_by_expansions,
    sampled_alone,
)
from rbdo_mdao.assessment.expansions.local_model import LocalModel
from rbdo_mdao.assessment.measurement import (
    UNLIMITED,
    Aside,
    Measured,
    calls_so_far,
    derived_seed,
    measure,
    meets,
    sample_limit,
)
from rbdo_mdao.errors import BudgetSpent
from rbdo_mdao.evaluation.events import columns_for, members_of
from rbdo_mdao.evaluation.live_model import ModelAtDesign, columns_of
from rbdo_mdao.problem.design_problem import Event, Limit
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
# New expansions take about so many gradients, and those of a search at least so many points.
_GRADIENTS, _LEAST_EXPANDED = 5, 20
_HISTOGRAM_POINTS = 512
_GRID_POINTS, _SMOOTH_GRID_POINTS = 13, 6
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


def is_active(event: Event, *found: Probability | None) -> bool:
    """A system without a target is there to be looked at, so it always is."""
    return any(one.pf >= _ACTIVE_SHARE * (event.target or 0.0) for one in found if one)


def all_met(verdicts: Sequence[bool | None]) -> bool | None:
    return False if False in verdicts else None if None in verdicts else True


def verify(
    at_design: ModelAtDesign,
    believed: Mapping[Event, Probability | None],
    seed: int,
    cap: int | None,
    accuracy: float = Auto.accuracy,
    aside: Aside | None = None,
    local: LocalModel | None = None,
) -> Verification:
    """`cap` limits the model points. `believed` gives the events, and where to look first.

    Given an `aside`, expansions are tried first: the `local` ones of a search, or else new ones.
    """
    seed, events = derived_seed(seed, _PURPOSE), list(believed)
    end = calls_so_far(at_design).values + (cap or UNLIMITED)

    def left() -> int:
        return end - calls_so_far(at_design).values

    found = _expanded(at_design, events, accuracy, seed, cap, local) if aside else Evidence({}, {})
    measured, union, samples = dict(found.measured), found.union, found.histograms
    rest = {event: belief for event, belief in believed.items() if event not in measured}
    is_shared = not at_design.dimension or left() < _LEAST_BUDGET_A_SIDE * _sides(list(rest))
    with aside(*sampled_alone(found.alone)) if aside and found.alone else nullcontext():
        if is_shared and left():
            count = cap and left() - min(left() // 10, _TRIAL_POINTS)
            shared, union = measure(at_design, list(rest), MCS(samples=count), seed)
            measured |= zip(rest, shared, strict=True)
        elif rest and left():
            spare = min(left() // 10, _HISTOGRAM_POINTS)
            samples = samples | _output_samples(at_design, members_of(rest), spare, seed)
            measured |= _sample_each(at_design, rest, seed, end - spare, accuracy)
    if rest and measured and (found.measured or not is_shared):
        union = any_failure(at_design, list(measured.values()), seed, left())
    for event, one in measured.items():
        one = with_shares(at_design, one, list(measured.values()), left() // 2)
        active = is_active(event, one.total, believed[event])
        measured[event] = with_idle(at_design, one, left() // 2) if active else one
    seen = [Measured(event, belief) for event, belief in believed.items() if belief]
    warnings = unused_inputs(at_design, [*measured.values(), *seen], left())
    # A picture must not cost more runs than the verification itself.
    runs = _GRID_POINTS if rest else _SMOOTH_GRID_POINTS
    plane = _plane(at_design, events, runs) if not is_shared and left() >= runs**2 else None
    return Verification(measured, union, samples, plane, (*found.warnings, *warnings))


def _expanded(
    at_design: ModelAtDesign,
    events: list[Event],
    accuracy: float,
    seed: int,
    cap: int | None,
    local: LocalModel | None,
) -> Evidence:
    """New expansions pay only if several outputs share their runs."""
    series, evaluator = expandable(events), at_design.live.evaluator
    columns = columns_for(series)
    gradients = _GRADIENTS * at_design.live.derivatives.cost(columns, at_design.dimension)
    has_room = (cap or UNLIMITED) >= (_LEAST_EXPANDED if local else LEAN_POINTS + gradients)
    if local:
        series = [event for event in series if set(event.columns) <= set(local.columns)]
    elif len(columns) < 2 or not at_design.dimension or at_design.problem.variables.listed:
        has_room = False
    if not has_room:
        return Evidence({}, {})
    whole, most = evaluator.budget, cap or math.inf
    evaluator.budget = min(whole, evaluator.points + most)
    try:
        return measure_by_expansions(at_design, series, accuracy, seed, most, True, local)
    except BudgetSpent:
        return Evidence({}, dict.fromkeys(series, "the points ran out before they were checked"))
    finally:
        evaluator.budget = whole


def _sides(events: Sequence[Event]) -> int:
    """Their claim on the budget. A system has a band's, as it is sampled whole."""
    return sum(min(2, len(event.sides)) for event in events)


def _sample_each(
    at_design: ModelAtDesign,
    believed: Mapping[Event, Probability | None],
    seed: int,
    end: int,
    accuracy: float,
) -> dict[Event, Measured]:
    """Measure each event, and again where that is close, until the run has `end` points."""

    def left() -> int:
        return end - calls_so_far(at_design).values

    # The safest go first: they stop early, and leave the budget to those that need it.
    ordered = sorted(believed, key=lambda event: getattr(believed[event], "pf", 0.0))
    measured: dict[Event, Measured] = {}
    for done, event in enumerate(ordered):
        starts = [point.u for point in getattr(believed[event], "design_points", ())]
        share = left() * _sides([event]) // _sides(ordered[done:])
        effort = Auto(accuracy=accuracy, budget=max(1, min(share, Auto.budget)))
        measured[event] = sample_limit(at_design, event, effort, seed, event.target, starts)
    fine, finest = finer(accuracy), finer(accuracy, _FINEST)
    for look, (effort, wanted) in enumerate([(fine, _is_close), (finest, _is_decidable)]):
        again = [e for e in ordered if e.target and wanted(measured[e], believed[e], fine.accuracy)]
        for done, event in enumerate(again):
            share = min(left() // (len(again) - done), effort.budget)
            if share >= measured[event].calls.values:
                fresh = derived_seed(seed, look)
                measured[event] = _closer(
                    at_design, measured[event], replace(effort, budget=share), fresh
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


def _closer(at_design: ModelAtDesign, first: Measured, effort: Auto, seed: int) -> Measured:
    starts = [point.u for point in first.total.design_points]
    second = sample_limit(at_design, first.limit, effort, seed, None, starts)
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


def _output_samples(
    at_design: ModelAtDesign, limits: list[Limit], count: int, seed: int
) -> dict[Limit, Array]:
    u = np.concatenate(list(FSMCS().draw(at_design.dimension, count, seed)))
    outputs = at_design.outputs(u, columns_of(limits)).T
    return {limit: y[np.isfinite(y)] for limit, y in zip(limits, outputs, strict=True)}


def _plane(at_design: ModelAtDesign, events: list[Event], runs: int) -> Plane | None:
    """The limits about the design, if it has two variables that can be drawn.

    The model runs on a grid of so many `runs` each way, and a spline fills in the rest.
    """
    live, model, limits = at_design.live, at_design.problem, members_of(events)
    if len(at_design.design) != 2 or model.tolerances or (model.lower == model.upper).any():
        return None
    beta = max([3.0, *(event.beta + 1.5 for event in events if event.target)])
    reach = np.maximum(0.15 * live.widths * np.isin([0, 1], live.fixed), beta * live.scales[:2])
    # Scatter carries a variable beyond its bounds; without it the model has never run there.
    lower, upper = at_design.design - reach, at_design.design + reach
    lower[live.fixed] = np.maximum(lower, model.lower)[live.fixed]
    upper[live.fixed] = np.minimum(upper, model.upper)[live.fixed]
    axes = np.linspace(lower, upper, _GRID_POINTS).T
    x, nodes = np.tile(at_design.means, (runs**2, 1)), np.linspace(lower, upper, runs).T
    x[:, :2] = np.reshape(np.meshgrid(*nodes, indexing="ij"), (2, -1)).T
    grids = live.evaluator.values(x, columns_of(limits)).T.reshape(-1, runs, runs)
    if runs < _GRID_POINTS and np.isfinite(grids).all():
        for axis in (0, 1):
            grids = CubicSpline(nodes[axis], grids, axis=axis + 1)(axes[axis])
    else:
        axes = nodes
    return Plane(
        (model.labels[0], model.labels[1]),
        (tuple(axes[0].tolist()), tuple(axes[1].tolist())),
        Named(
            (limit.label, tuple(map(tuple, grid.tolist())))
            for limit, grid in zip(limits, grids, strict=True)
        ),
    )
