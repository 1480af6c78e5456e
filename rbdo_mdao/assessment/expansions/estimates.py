"""Failure probabilities from expansions: corrected by real runs, and measured on fresh ones."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.expansions.correction import correct
from rbdo_mdao.assessment.expansions.expansion import Union
from rbdo_mdao.assessment.expansions.limit_runs import (
    LEAST_RUNS,
    LINES,
    MOST_RUNS,
    MOST_SCATTER,
    LimitRuns,
)
from rbdo_mdao.assessment.expansions.local_model import LocalModel
from rbdo_mdao.assessment.expansions.scan import (
    Exploration,
    follow_leads,
    scan_lines,
    scan_warnings,
)
from rbdo_mdao.assessment.expansions.surface import Lines, Surface, surface_of
from rbdo_mdao.assessment.measurement import Measured, binding, calls_so_far, meets
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.problem.design_problem import Event, Limit, System
from rbdo_mdao.reliability.probability import DesignPoint, Probability
from rbdo_mdao.reliability.sampling.auto import Auto
from rbdo_mdao.reliability.sobol import generator
from rbdo_mdao.results.wording import listed

METHOD = "expansions, corrected by runs"
# Of one side of a limit.
_MOST_DESIGN_POINTS = 5
_PURPOSE = 14
# About the points of a measurement with a thin scan, beside those of its gradients.
LEAN_POINTS = 110
# In deviations: the range of indices in which a probability is measured. Above it is only bounded.
LOWEST, _HIGHEST = -3.0, 6.0
# In deviations: an event that is safer than its target by this much need only be bounded.
_SLACK = 0.35
# The first runs of an event, and of all events together, which may show a dent in a lone limit.
_FIRST_RUNS, _FIRST_IN_ALL = 10, 48
# The worst estimate is measured again, to so many times its runs.
_AGAIN = 3
# Rounds of fresh runs, each after the last has led to a further mode.
_MOST_ROUNDS = 4
# A bound that is below this share of the target needs no further run.
_BOUNDED = 0.5
# No interval need be narrower than this share of the accuracy.
_FINEST = 0.2
# An interval that is wider than the accuracy by this factor gets a warning.
_WIDER = 1.5
# A design is needlessly safe if a limit that binds fails less than this share of what was believed.
FAR_BELOW = 0.78
# A member with less than this share of the failures has no design point to report.
_NOTABLE = 0.01
# An interval that is this many times as wide as one run's scatter allows shows the same.
_UNFIT = 3.0
# In deviations: so does a mean error above this.
_MOST_ERROR = 0.25
# Expansions that cannot be sampled to this relative error curve too much for lines.
_TOO_CURVED = 0.12
# A further exploration leaves room for so many times its runs.
_ROOM = 5
# The runs with inflated scatter, and the least that bound anything.
_EXPLORED, _LEAST_EXPLORED = 80, 12
# No interval is narrower than this share of its probability, for the bias of the runs' slab.
_BIAS = 0.003
_HISTOGRAM_LINES = 64
# The runs that the last lines of a scan leave, to look into what they meet.
_TO_NARROW = 10
# The shares of the runs that are left which may go to the scan, and to a correction.
SCANNING, CORRECTING = 0.3, 0.3
# The expansions are sampled to this share of the error that is asked of the runs.
_SAMPLING = 0.4
# More noise than this share of the scatter moves a rounded output's limit by too much.
_MOST_NOISE = 2e-3


@dataclass(frozen=True)
class Evidence:
    """The events that were `measured`, and why each of the others must be sampled `alone`.

    `union` is the probability that any of them fails, if all were measured.
    """

    measured: dict[Event, Measured]
    alone: dict[Event, str]
    union: Probability | None = None
    histograms: dict[Limit, Array] = field(default_factory=dict)
    warnings: Sequence[str] = ()


def obstacle(at_design: ModelAtDesign) -> str:
    """Why no expansion can serve this model; empty if they may."""
    if at_design.live.derivatives.noise > _MOST_NOISE:
        return "the outputs are noisy"
    return ""


def expandable(events: Sequence[Event]) -> list[Event]:
    """Those that fail if any one side does."""
    series = [event for event in events if all(len(cut) == 1 for cut in event.cuts)]
    return [event for event in series if not (isinstance(event, Limit) and event.is_equality)]


def measure_by_expansions(
    at_design: ModelAtDesign,
    events: Sequence[Event],
    accuracy: float,
    seed: int,
    most: float,
    bounding: bool,
    local: LocalModel | None = None,
) -> Evidence:
    """In about `most` runs. If `bounding`, an event far below its target is only bounded.

    A `local` model of a search has been scanned for bands, and is corrected by these runs in turn.
    """
    before, rng = calls_so_far(at_design), generator(seed, _PURPOSE)

    def left() -> float:
        return most - (calls_so_far(at_design) - before).values

    lines = Lines(at_design.dimension, rng)
    is_new, local = local is None, local or LocalModel(at_design, events, seed, designing=False)
    local.lines, local.designing = lines, False
    _expand(local, events, bounding, left)
    if not local.expansions:
        return Evidence({}, local.alone)
    # Where there was one further mode there may be more.
    for _ in range(_MOST_ROUNDS):
        count = int(np.clip(SCANNING * left(), _LEAST_EXPLORED, _EXPLORED))
        if not (explored := Exploration(local, count, rng)).gained or left() < _ROOM * count:
            break
    measured: dict[Event, Measured] = {}
    pending = list(local.expansions)
    for _ in range(_MOST_ROUNDS):
        new = [e for e in pending if e not in local.scatters and not local.surface(e).level]
        if new:
            correct(local, new, lambda _: accuracy, CORRECTING * left(), rng)
        runs = LimitRuns(local, _surfaces(local, pending, explored, accuracy), rng)
        _run_until_decided(local, runs, accuracy, left)
        for event in pending:
            if event in local.expansions:
                measured[event] = _measured(local, event, runs, explored)
        unfit = [e for e in runs.surfaces if e in local.expansions and _is_unfit(runs, e)]
        _learn_from_surprises(local, runs, measured)
        gained = follow_leads(local, runs.u, runs.outputs)
        if left() > len(runs.surfaces):
            explored.check_depths(
                {e: runs.surfaces[e] for e in runs.surfaces if e not in {*gained, *unfit}}, rng
            )
        for event in unfit:
            local.scatters.pop(event, None)
        if not (pending := [e for e in local.expansions if e in gained or e in unfit]):
            break
    for event in pending:
        local.give_up(event, "fresh runs keep belying them")
    if is_new:
        _give_up_rings(local)
    if all(map(_is_met, measured.values())):
        # No step back will need the runs that are left.
        scan_lines(local, left() - _TO_NARROW)
    if not bounding:
        # No search has gone before, whose runs might have met a band.
        scan_lines(local, SCANNING * left(), again=True)
    calls = calls_so_far(at_design) - before
    measured = {
        e: replace(one, calls=calls) for e, one in measured.items() if e in local.expansions
    }
    warnings = scan_warnings(local) + ([] if bounding else _too_wide(measured, accuracy))
    union = _any_failure(local, measured, accuracy) if len(measured) == len(events) else None
    histograms = explored.histograms(lines.first(_HISTOGRAM_LINES)) if bounding else {}
    return Evidence(measured, local.alone, union, histograms, warnings)


def _give_up_rings(local: LocalModel) -> None:
    """Many tangents of one curved limit overlap, and a few runs cannot correct their union."""
    for event, members in list(local.expansions.items()):
        if max(Counter(one.side for one in members).values(), default=0) > _MOST_DESIGN_POINTS:
            local.give_up(event, "it has too many design points, as if it curved round the means")


def _learn_from_surprises(
    local: LocalModel, runs: LimitRuns, measured: Mapping[Event, Measured]
) -> None:
    for event in runs.surfaces:
        # A step back will learn from the runs of those that were not as expected.
        if (
            event in local.expansions
            and runs.count(event) >= LEAST_RUNS
            and _is_a_surprise(measured[event], runs.surfaces[event])
        ):
            if runs.count(event) > _FIRST_IN_ALL:
                runs.seek_ridges(event)
            scatter = max(runs.correct(event), local.scatters.pop(event, 0.0))
            if not runs.surfaces[event].level:
                local.scatters[event] = scatter


def _expand(
    local: LocalModel, events: Sequence[Event], bounding: bool, left: Callable[[], float]
) -> None:
    """At the design points, and with a scan unless a search has made one."""
    highest = {e: e.beta + _SLACK if bounding and e.target else _HIGHEST for e in events}
    is_known = local.indices.keys() >= set(events)
    local.watch({event: (LOWEST, highest[event]) for event in events})
    for event in list(local.expansions) if (reason := obstacle(local.at_design)) else ():
        local.give_up(event, reason)
    if not is_known:
        for event in local.settle():
            local.give_up(event, "its design point did not settle")
        scan_lines(local, SCANNING * left())


def _too_wide(measured: Mapping[Event, Measured], accuracy: float) -> list[str]:
    wide = [
        event.label
        for event, one in measured.items()
        if one.total.interval and 0 < one.total.interval[0] < (1 - _WIDER * accuracy) * one.total.pf
    ]
    return [
        f"The interval of {listed(wide)} is wider than the accuracy that was asked for."
    ] * bool(wide)


def _is_met(measured: Measured) -> bool:
    return not measured.limit.target or bool(meets(measured.total, measured.limit.target))


def _is_a_surprise(measured: Measured, surface: Surface) -> bool:
    return not _is_met(measured) or (not surface.level and is_far_below(measured, surface.pf))


def is_far_below(measured: Measured, believed: float, share: float = FAR_BELOW) -> bool:
    return (measured.total.interval or (0, 1))[1] < share * believed


def _is_unfit(runs: LimitRuns, event: Event) -> bool:
    count = runs.count(event)
    if runs.surfaces[event].level or count < LEAST_RUNS:
        return False
    if np.abs(runs.errors(event)).mean() > _MOST_ERROR or runs.surfaces[event].error > _TOO_CURVED:
        return True
    return runs.estimate(event)[1] * np.sqrt(count) > _UNFIT * MOST_SCATTER


def _surfaces(
    local: LocalModel, events: Sequence[Event], explored: Exploration, accuracy: float
) -> dict[Event, Surface]:
    """Of the events that need runs of their own, since the exploration does not bound them."""
    surfaces = {}
    for event in events:
        if event not in local.expansions:
            continue
        surface, error = local.surface(event), accuracy
        if surface.level > 0 and explored.upper_bound(event) <= _BOUNDED * (event.target or np.inf):
            continue
        if event.target:
            error = np.clip(event.target / max(surface.pf, 1e-300) - 1, _FINEST * error, error)
        if surface.level > 0:
            surface = local.surface(event, least=1)
        else:
            surface = local.surface(event, _SAMPLING * error, LINES)
        if surface.level < 0 or not surface.crossings:
            local.give_up(event, "it has no slope that leads to its limit")
        else:
            surfaces[event] = surface
    return surfaces


def _run_until_decided(
    local: LocalModel, runs: LimitRuns, accuracy: float, left: Callable[[], float]
) -> None:
    measuring = [event for event, surface in runs.surfaces.items() if not surface.level]
    # An event's count can fall as others' runs come to share its surface.
    least = dict.fromkeys(runs.surfaces, LEAST_RUNS + 1.0)
    wanted = dict.fromkeys(measuring, max(_FIRST_RUNS, _FIRST_IN_ALL / max(len(measuring), 1)))
    repeated, most = set(), MOST_RUNS * max(Auto.accuracy / accuracy, 1) ** 2
    while runs.extend(least | wanted, left()):
        wanted, excesses = {}, {}
        for event in measuring:
            if event not in local.expansions or (count := runs.count(event)) < LEAST_RUNS:
                continue
            needed = _runs_needed(runs, event, accuracy, most)
            if needed > count and not _is_unfit(runs, event):
                wanted[event] = min(needed + 2, 2 * count)
            if event.target:
                excesses[event] = runs.estimate(event)[0] / event.target
        # A verdict names the worst, and the highest of many noisy estimates is too high by chance.
        worst = max(excesses, key=excesses.__getitem__, default=None)
        if worst and not wanted and worst not in repeated:
            repeated.add(worst)
            close = _runs_needed(runs, worst, _FINEST * accuracy, most)
            if excesses[worst] > 1:
                wanted = {worst: close}
            elif len(excesses) > 1:
                wanted = {worst: min(close, _AGAIN * runs.count(worst))}


def _runs_needed(runs: LimitRuns, event: Event, accuracy: float, most: float) -> float:
    """For the accuracy, and to tell the probability from its target if that is within reach."""
    (pf, error), count = runs.estimate(event), runs.count(event)

    def to_reach(half_width: float) -> float:
        room = half_width**2 - runs.surfaces[event].error ** 2 - _BIAS**2
        return count * error**2 / room if room > 0 else np.inf

    needed = min(to_reach(max(accuracy, 2 * runs.surfaces[event].error, 2 * _BIAS)), most)
    deciding = to_reach(abs(event.target / pf - 1)) if event.target else 0.0
    return max(needed, deciding) if deciding < most else needed


def _measured(local: LocalModel, event: Event, runs: LimitRuns, explored: Exploration) -> Measured:
    surface, upper = runs.surfaces.get(event) or local.surface(event), explored.upper_bound(event)
    pf = surface.pf if surface.crossings else 0.0
    if event in runs.surfaces and runs.count(event) >= LEAST_RUNS:
        pf, error = runs.estimate(event)
        if not surface.level:
            return described(event, surface, pf, math.hypot(error, surface.error, _BIAS))
        cautious, error = runs.estimate(event, cautious=True)
        upper = cautious * (1 + error + surface.error)
    found = described(event, surface, pf, 0.0)
    return replace(found, total=replace(found.total, interval=(0.0, min(max(upper, pf), 1.0))))


def described(event: Event, surface: Surface, pf: float, error: float) -> Measured:
    """With the design points and the shares, which the expansions give. `error` is relative."""
    members = surface.union.members
    own = ndtr(-surface.betas) / max(surface.pf, np.finfo(float).tiny)
    u = np.array([guide.means for guide in surface.guides])
    gradients = surface.union.planes(u, sloped_only=True)[1]
    points = []
    for k in np.argsort(-own, kind="stable"):
        if own[k] > _NOTABLE and (length := np.linalg.norm(gradients[k])):
            way = -gradients[k] / length
            points.append(
                DesignPoint(surface.guides[k].distance * way, 0.0, -members[k].scale * way)
            )
    spread = error * min(pf, 1.0)
    total = Probability(pf, METHOD, (max(pf - spread, 0), min(pf + spread, 1)), (), tuple(points))
    shares = {
        side: min(float(own[[one.limited == side for one in members]].sum()), 1.0)
        for side in event.sides
    }
    if isinstance(event, System):
        parts = dict.fromkeys(event.members, 0.0)
        for side, share in shares.items():
            parts[side.limit] += share
        return Measured(event, total, shares=parts if pf else {})
    sides = {side.name: Probability(pf * share, METHOD) for side, share in shares.items()}
    return Measured(event, total, sides if len(sides) > 1 else {})


def _any_failure(
    local: LocalModel, measured: Mapping[Event, Measured], accuracy: float
) -> Probability | None:
    """The expansions' own, which is as uncertain as the least certain event that was measured."""
    totals = {e: measured[e].total for e in binding(local.at_design, list(measured))}
    if len(totals) < 2:
        return next((replace(total, design_points=()) for total in totals.values()), None)
    members = [one for event in totals for one in local.expansions[event]]
    union = Union(local.at_design, local.coordinates, members)
    surface = surface_of(union, local.lines, -_HIGHEST, _HIGHEST, _SAMPLING * accuracy)
    pfs, (lowers, uppers) = (
        np.array([t.pf for t in totals.values()]),
        np.transpose([total.interval for total in totals.values()]),
    )
    pf, is_bound = float(np.clip(surface.pf, pfs.max(), pfs.sum())), lowers == 0
    error = np.hypot(surface.error, (uppers[~is_bound] / pfs[~is_bound] - 1).max(initial=0))
    upper = min(pf * (1 + error) + uppers[is_bound].sum(), uppers.sum(), 1.0)
    return Probability(pf, METHOD, (0.0 if is_bound.all() else pf * max(1 - error, 0), upper))


def sampled_alone(alone: Mapping[Event, str]) -> tuple[str, str]:
    """The step of the route that samples these events: what it is, and why."""
    reasons = "; ".join(dict.fromkeys(alone.values()))
    names = listed([event.label for event in alone])
    return f"sampling {names} alone", f"Expansions do not hold, as {reasons}."
