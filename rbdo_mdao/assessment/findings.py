"""All that `assess` finds at one design."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace

from rbdo_mdao.assessment.any_failure import any_failure
from rbdo_mdao.assessment.causes import unused_inputs, with_idle, with_shares
from rbdo_mdao.assessment.earlier import Earlier
from rbdo_mdao.assessment.equalities import open_equalities
from rbdo_mdao.assessment.expansions.estimates import (
    Evidence,
    expandable,
    measure_by_expansions,
    sampled_alone,
)
from rbdo_mdao.assessment.kriging import measure_by_kriging
from rbdo_mdao.assessment.measurement import (
    SAMPLED,
    UNLIMITED,
    Aside,
    Measured,
    binding,
    calls_so_far,
    measure,
    sample_limit,
    within_the_data,
)
from rbdo_mdao.errors import Declined
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.problem.design_problem import DesignProblem, Event, Limit, System
from rbdo_mdao.reliability.kriging.analysis import Kriging
from rbdo_mdao.reliability.method import AdaptiveMethod, Method
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.reliability.sampling.auto import Auto
from rbdo_mdao.reliability.sampling.monte_carlo import MCS

# A mode that is far below this part of its systems' probabilities is only bounded.
_NEGLIGIBLE_MODE = 0.03
# The checks may add this part to plain samples; whoever asks for few is counting every run.
_EXTRA, _FEW_SAMPLES = 0.05, 1000


@dataclass(frozen=True)
class Findings:
    """`measured` has the constraints, the systems and then the modes."""

    measured: list[Measured]
    any_failure: Probability | None
    warnings: list[str]


def assessed_events(model: DesignProblem) -> list[Event]:
    """A rule for the nominal design has no probability."""
    limits = [limit for limit in model.limits if not (limit.nominal and limit.is_equality)]
    return [*limits, *model.systems, *model.modes]


def assess(
    at_design: ModelAtDesign,
    method: Method,
    seed: int,
    aside: Aside,
    earlier: Earlier | None = None,
    expanding: bool = False,
) -> Findings:
    """A sampler has its budget for each event, and the checks make do with what those leave.

    If `expanding`, it samples only the events for which expansions do not hold, and raises
    `Declined` if that is all of them.
    """
    events, notes = assessed_events(at_design.problem), list[str]()
    adaptive = method if isinstance(method, AdaptiveMethod) and at_design.dimension else None
    each = adaptive.budget if adaptive else UNLIMITED

    end = calls_so_far(at_design).values + len(events) * each

    def left() -> int:
        return int(min(end - calls_so_far(at_design).values, at_design.live.evaluator.remaining))

    equalities = open_equalities(at_design, min(each, left()) // 2)
    if isinstance(method, Kriging) and at_design.dimension:
        measured, union = measure_by_kriging(at_design, events, method, seed, earlier)
        spare = at_design.live.evaluator.remaining / len(events)
        if SAMPLED <= spare < math.inf and any(m.total.doubtful for m in measured):
            with aside("sampling", "Kriging was still unsure, and the budget had room."):
                return _sampled_instead(at_design, method.accuracy, int(spare), seed, aside)
        # The surrogate has told the causes, and more runs would not be worth their cost.
        end = calls_so_far(at_design).values
    elif adaptive:
        found = _expanded(at_design, events, adaptive.accuracy, seed, left()) if expanding else None
        known, union = (found.measured, found.union) if found else ({}, None)
        if rest := [event for event in events if event not in known]:
            shared = replace(adaptive, budget=max(1, min(each, left() // len(rest))))
            with aside(*sampled_alone(found.alone)) if found and found.alone else nullcontext():
                sampled = _sample_each(at_design, rest, shared if found else adaptive, seed)
            known = known | dict(zip(rest, sampled, strict=True))
        measured, notes = [known[event] for event in events], [*found.warnings] if found else []
        if rest and (counted := set(binding(at_design, events))):
            union = any_failure(
                at_design, [m for m in measured if m.limit in counted], seed, left()
            )
    else:
        measured, union = measure(at_design, events, method, seed)
    if isinstance(method, MCS):
        samples = method.samples or method.default_samples
        end = calls_so_far(at_design).values + int(_EXTRA * samples) * (samples >= _FEW_SAMPLES)
    measured = [with_shares(at_design, one, measured, left()) for one in measured]
    measured = [with_idle(at_design, one, left()) for one in measured]
    unused = unused_inputs(at_design, measured, left(), assessing=True)
    measured = [within_the_data(at_design, equalities.mark(one)) for one in measured]
    if union and any(one.total.doubtful for one in measured):
        union = replace(union, doubtful=True)
    return Findings(measured, union, [*notes, *equalities.warnings, *unused])


def _expanded(
    at_design: ModelAtDesign, events: list[Event], accuracy: float, seed: int, most: int
) -> Evidence:
    # Under a budget, a limit that is far below its target is not worth runs of its own.
    bounding = at_design.live.evaluator.budget < math.inf
    found = measure_by_expansions(at_design, expandable(events), accuracy, seed, most, bounding)
    if not found.measured:
        event, reason = next(iter(found.alone.items()))
        raise Declined(f"they do not hold for {event.label}: {reason}")
    return found


def _sampled_instead(
    at_design: ModelAtDesign, accuracy: float, each: int, seed: int, aside: Aside
) -> Findings:
    note = (
        f"Kriging was still unsure after {calls_so_far(at_design).values:,} runs, "
        "so the method 'auto' served instead, within the rest of the budget."
    )
    found = assess(at_design, Auto(accuracy=accuracy, budget=min(each, Auto.budget)), seed, aside)
    return replace(found, warnings=[note, *found.warnings])


def _sample_each(
    at_design: ModelAtDesign, events: list[Event], method: AdaptiveMethod, seed: int
) -> list[Measured]:
    modes, measured = set(at_design.problem.modes), list[Measured]()
    # The test of the equalities has run, and is paid for by each of them.
    shorter = replace(method, budget=max(1, method.budget - calls_so_far(at_design).values))
    enough: dict[Limit, float] = {}
    for event in events:
        effort = shorter if isinstance(event, Limit) and event.is_equality else method
        target = enough.get(event) if isinstance(event, Limit) and event in modes else None
        measured.append(sample_limit(at_design, event, effort, seed, target))
        if isinstance(event, System):
            total = measured[-1].total
            level = _NEGLIGIBLE_MODE * (total.pf or (total.interval or (0, 0))[1])
            enough |= {limit: min(level, enough.get(limit, 1.0)) for limit in event.members}
    return measured
