"""The failure probability of each limit or system at one design, by any method."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.dependence import positions, trending
from rbdo_mdao.assessment.systems import SystemLimitState
from rbdo_mdao.assessment.undefined import Observed, stated
from rbdo_mdao.evaluation.events import Margins, members_of
from rbdo_mdao.evaluation.live_model import BandLimitState, ModelAtDesign
from rbdo_mdao.mdao.analysis import above_noise, for_each_side, naming
from rbdo_mdao.mdao.expansion import expand
from rbdo_mdao.problem.design_problem import Event, Limit, System, sides_of
from rbdo_mdao.reliability.first_order.ria import SearchOptions, ria
from rbdo_mdao.reliability.limit_state import LimitState
from rbdo_mdao.reliability.method import AdaptiveMethod, Method
from rbdo_mdao.reliability.probability import DesignPoint, FailureSample, Probability
from rbdo_mdao.reliability.sampling.monte_carlo import SamplingOptions, monte_carlo
from rbdo_mdao.reliability.sampling.taylor import TaylorModel, TaylorOptions
from rbdo_mdao.results.evidence import Calls

# A smaller budget leaves nothing over for examining the model's derivatives.
_LEAST_BUDGET_FOR_GRADIENTS = 100
# The part of a system's budget that may go to finding its cuts' design points.
_CUT_SEARCH_SHARE = 0.2
# So many samples show the trend with every input that matters.
_TREND_ROWS = 4096
# What counts twice in a band may be this share of the accuracy, and errs to the safe side.
_NEGLIGIBLE_OVERLAP = 0.1
UNLIMITED = 2**62
# Points for each event: a sampler's typical run, and the least with which it is chosen.
SAMPLED = 1500

# Counts the points that follow as a step of the route: what it is, and why it is taken.
Aside = Callable[[str, str], AbstractContextManager[None]]


@dataclass(frozen=True)
class Measured:
    """An event's probability; `sides` are those of a band's bounds, if they were treated apart.

    `shares` holds the part of a system's failures in which each member is in a failed cut.
    `acting` are the random inputs, by position, that are shown to move the event's outputs, and
    `idle` those found not to. `doubt` says why the total is doubtful, if the model is the cause.
    """

    limit: Event
    total: Probability
    sides: dict[str, Probability] = field(default_factory=dict)
    calls: Calls = field(default_factory=Calls)
    shares: dict[Limit, float] = field(default_factory=dict)
    acting: frozenset[int] = frozenset()
    idle: frozenset[int] = frozenset()
    doubt: str = ""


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


def calls_so_far(at_design: ModelAtDesign) -> Calls:
    return Calls(at_design.live.evaluator.points, at_design.live.evaluator.gradients)


def derived_seed(seed: int, *purpose: int) -> int:
    """A seed whose samples are independent of those of any other purpose."""
    return int(np.random.SeedSequence(seed, spawn_key=purpose).generate_state(1)[0])


def measure(
    at_design: ModelAtDesign, events: Sequence[Event], method: Method, seed: int
) -> tuple[list[Measured], Probability | None]:
    """Each event's probability, and that of any failure where shared samples give it."""
    before = calls_so_far(at_design)
    if not at_design.dimension:
        measured, union = _certain(at_design, events, method.name), None
    elif isinstance(method, SamplingOptions):
        measured, union = _by_shared_samples(at_design, events, method, seed)
    elif isinstance(method, SearchOptions):
        limits = [event for event in events if isinstance(event, Limit)]
        assert len(limits) == len(events), "a search is refused a system before the run"
        measured, union = _by_searches(at_design, limits, method), None
    else:
        assert isinstance(method, AdaptiveMethod)
        return [sample_limit(at_design, event, method, seed) for event in events], None
    # These methods share their points among the events.
    return [replace(m, calls=calls_so_far(at_design) - before) for m in measured], union


def within_the_data(at_design: ModelAtDesign, measured: Measured) -> Measured:
    """In doubt, if it and its target are rarer than anything that the measured inputs can show."""
    rarest = max(measured.total.pf, measured.limit.target or 0.0)
    if measured.doubt or not (why := at_design.problem.variables.unsupported(rarest)):
        return measured
    return replace(measured, total=replace(measured.total, doubtful=True), doubt=why)


def binding(at_design: ModelAtDesign, events: Sequence[Event]) -> list[Event]:
    """Those whose failure is the product's: a mode's counts only through a system."""
    modes = set(at_design.problem.modes)
    return [event for event in events if event not in modes]


def _certain(at_design: ModelAtDesign, events: Sequence[Event], name: str) -> list[Measured]:
    measured, margins = [], Margins(events)
    values = margins(at_design.nominal(margins.columns, False)[None])[0]
    for event, margin in zip(events, values, strict=True):
        pf = 0.0 if margin >= 0 else 1.0
        note = ("no input is random, so the outcome is certain.",)
        measured.append(Measured(event, Probability(pf, name, (pf, pf), note)))
    return measured


def _by_searches(
    at_design: ModelAtDesign, limits: Sequence[Limit], method: SearchOptions
) -> list[Measured]:
    at_design.prepare_searches(limits)
    sides = sides_of(limits)
    method = replace(method, tolerance=above_noise(method.tolerance, at_design))
    found = for_each_side(
        at_design, sides, lambda row: ria(at_design.limit_state(sides[row], True), method)
    )
    by_side = dict(zip(sides, found, strict=True))
    return [summed(limit, {s.name: by_side[s] for s in limit.sides}) for limit in limits]


def _by_shared_samples(
    at_design: ModelAtDesign, events: Sequence[Event], method: SamplingOptions, seed: int
) -> tuple[list[Measured], Probability | None]:
    margins, counted = Margins(events), set(binding(at_design, events))
    in_union = [event in counted for event in events]
    limits = members_of(events)
    taylor = expand(at_design, limits, method) if isinstance(method, TaylorOptions) else None
    blamed = {e: np.zeros(len(e.members)) for e in events if isinstance(e, System)}
    trends: list[np.ndarray] = []

    def with_union(u: Array) -> Array:
        outputs = (
            taylor(at_design.transform.to_x(u)) if taylor else at_design.outputs(u, margins.columns)
        )
        for system, counts in blamed.items():
            counts += margins.culprits(system, outputs).sum(axis=0)
        each = margins(outputs)
        if not (trends or taylor):
            trends.extend(trending(at_design, u[:_TREND_ROWS], each[:_TREND_ROWS]))
        return np.column_stack([each, each[:, in_union].min(axis=1, initial=np.inf)])

    *found, union = monte_carlo(with_union, at_design.dimension, method, seed)
    if taylor:
        *found, union = (replace(probability, interval=None) for probability in (*found, union))
    measured, samples = [], method.samples or method.default_samples
    for row, (event, probability) in enumerate(zip(events, found, strict=True)):
        shares = {}
        if isinstance(event, System) and probability.pf:
            parts = blamed[event] / round(probability.pf * samples)
            shares = dict(zip(event.members, parts.tolist(), strict=True))
        acts = _in_model(taylor, margins.places(event)) if taylor else trends[row]
        idle = positions(~acts) if taylor else frozenset()
        measured.append(
            Measured(event, probability, shares=shares, acting=positions(acts), idle=idle)
        )
    return measured, union if counted else None


def _in_model(taylor: TaylorModel, outputs: list[int]) -> np.ndarray:
    """The inputs that have a term in these outputs."""
    terms = [taylor.gradients[outputs]]
    terms += [] if taylor.hessians is None else list(taylor.hessians[outputs])
    return np.asarray(np.vstack(terms).any(axis=0))


def sample_limit(
    at_design: ModelAtDesign,
    event: Event,
    method: AdaptiveMethod,
    seed: int,
    target: float | None = None,
    starts: Sequence[Array] = (),
) -> Measured:
    """Run a sampler within one budget. It may stop early far below `target`."""
    if isinstance(event, System):
        return _sample_system(at_design, event, method, seed, target, starts)
    return _sample_sides(at_design, event, method, seed, target, starts)


def _estimate(
    at_design: ModelAtDesign,
    method: AdaptiveMethod,
    g: LimitState,
    seed: int,
    target: float | None,
    starts: Sequence[Array],
) -> tuple[Probability, float]:
    """The probability of failure, and the part of it in which the model is undefined."""
    found = method.estimate(
        observed := Observed(g, at_design.problem.variables.steps()), seed, target, starts
    )
    undefined = observed.undefined_probability(found)
    return stated(found, undefined), undefined


def _position(at_design: ModelAtDesign, event: Event) -> int:
    """What sets an event's samples apart. The modes have one, so that they share many points."""
    model = at_design.problem
    labels = [*(limit.label for limit in model.limits), None, *(s.label for s in model.systems)]
    return labels.index(event.label if event.label in labels else None)


def _sample_system(
    at_design: ModelAtDesign,
    system: System,
    method: AdaptiveMethod,
    seed: int,
    target: float | None,
    starts: Sequence[Array],
) -> Measured:
    before = calls_so_far(at_design)
    with naming(system, at_design):
        # A central difference takes two points for each input.
        affordable = method.budget >= 2 * (_LEAST_BUDGET_FOR_GRADIENTS + at_design.dimension)
        g = SystemLimitState(at_design, system, linearize=affordable)
        near = [*g.cut_points(int(_CUT_SEARCH_SHARE * method.budget)), *starts]
        left = method.budget - (calls_so_far(at_design) - before).values
        own_seed = derived_seed(seed, _position(at_design, system), 0)
        total, _ = _estimate(
            at_design, replace(method, budget=max(1, left)), g, own_seed, target, near
        )
    return Measured(system, total, calls=calls_so_far(at_design) - before)


def _sample_sides(
    at_design: ModelAtDesign,
    limit: Limit,
    method: AdaptiveMethod,
    seed: int,
    target: float | None,
    starts: Sequence[Array],
) -> Measured:
    before, position = calls_so_far(at_design), _position(at_design, limit)
    undefined: dict[int, float] = {}

    def run(g: LimitState, purpose: int, share: float, enough: float | None) -> Probability:
        left = method.budget - (calls_so_far(at_design) - before).values
        effort = replace(method, budget=max(1, int(share * left)))
        near = [u for u in starts if len(limit.sides) == 1 or _faces(g, u)]
        with naming(limit, at_design):
            own_seed = derived_seed(seed, position, purpose)
            found, undefined[purpose] = _estimate(at_design, effort, g, own_seed, enough, near)
        return found

    sides = limit.sides
    if method.budget < _LEAST_BUDGET_FOR_GRADIENTS * len(sides):
        found = summed(limit, {}, run(BandLimitState(at_design, limit), 2, 1.0, target))
        return replace(found, calls=calls_so_far(at_design) - before)
    at_design.prepare_searches([limit])
    origin = at_design.outputs(np.zeros((1, at_design.dimension)), (limit.column,))[0, 0]
    first, *others = sorted(sides, key=lambda side: side.margin(origin))
    by_side = {
        first.name: run(at_design.limit_state(first, False), 0, 0.6 if others else 1.0, target)
    }
    whole = None
    for second in others:
        nearer = by_side[first.name]
        if undefined[0] > _NEGLIGIBLE_OVERLAP * method.accuracy * nearer.pf:
            # An undefined point fails both sides, and must count once.
            by_side, whole = {}, run(BandLimitState(at_design, limit), 2, 1.0, target)
        else:
            # The farther side needs only the accuracy that it lends to the sum.
            negligible = method.accuracy * nearer.pf
            enough = target if target and nearer.pf < target / 3 else negligible or target
            by_side[second.name] = run(at_design.limit_state(second, False), 1, 1.0, enough)
    return replace(summed(limit, by_side, whole), calls=calls_so_far(at_design) - before)


def _faces(g: LimitState, u: Array) -> bool:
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
    telling = [
        p for p in parts if p is parts[0] or p.doubtful or (p.interval or (0, p.pf))[1] > 0.02 * pf
    ]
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
        doubtful=any(part.doubtful for part in parts),
    )
    return Measured(limit, total, {name: sides[name] for name in sorted(sides)})


def _joined(samples: Sequence[FailureSample]) -> FailureSample | None:
    if not samples:
        return None
    return FailureSample(
        np.concatenate([sample.u for sample in samples]),
        np.concatenate([sample.weights for sample in samples]),
    )
