"""What lies behind measured probabilities: each mode's share, and the inputs that play no part."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.dependence import mask_of, positions, probe, sloped
from rbdo_mdao.assessment.measurement import Findings, Measured
from rbdo_mdao.assessment.tolerances import effects_of, significance
from rbdo_mdao.budget import Share
from rbdo_mdao.evaluation.events import Margins, columns_for
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.problem.design_problem import Event, Limit, System
from rbdo_mdao.reliability.probability import FailureSample, Probability
from rbdo_mdao.results.wording import listed

# These give a share to within about 5 points in 100.
_SHARE_POINTS = 256
# With fewer failed points, a share of them says little.
LEAST_SHARE_POINTS = 20
# A member's own interval gives its share better if it spans less than this part of the whole.
_SHARE_ERROR = 0.1
# An input is moved from so many failed points that it may have caused, and twice as many typical
# ones. It is said to affect nothing only after it was moved from as many.
_BASES = 3
# In standard errors: a sampled effect that chance seldom gives. It never gives twice as much.
_UNLIKELY = 4.0
# In deviations: beyond this an input is too seldom to matter to most targets.
_TAIL = 4.5
# A design point is moved outwards by this factor, so that it fails.
_BEYOND = 1.02


def with_causes(
    at_design: ModelAtDesign,
    found: Findings,
    ranked: Collection[Event],
    budget: Share,
    seen: Sequence[Measured] = (),
    frugal: bool = False,
    assessing: bool = False,
) -> Findings:
    """With the members' shares, the idle inputs of the events whose tolerances will be `ranked`,
    and a warning of the inputs that affect nothing, there or in what else was `seen`.

    If `frugal`, it takes one point unless something is amiss, and gives no shares.
    """
    measured = dict(found.measured)
    for event, one in measured.items():
        if isinstance(event, System) and one.total.pf and not (one.shares or frugal):
            one = replace(one, shares=_shares(at_design, event, measured, budget.left // 2))
        if event in ranked:
            one = _with_idle(at_design, one, budget.left // 2, frugal)
        measured[event] = one
    unused = _unused_inputs(at_design, [*measured.values(), *seen], budget, frugal, assessing)
    return replace(found, measured=measured).warned(unused)


def _shares(
    at_design: ModelAtDesign, system: System, measured: dict[Event, Measured], most: int
) -> dict[Limit, float]:
    """Each member's share of a system's failures."""
    total = measured[system].total
    if len(system.cuts) == 1:
        return dict.fromkeys(system.members, 1.0)
    # A member that is a cut by itself fails the system whenever it fails.
    known = {}
    for member in system.members:
        if member in measured and set(member.cuts) <= set(system.cuts):
            own = measured[member].total
            if np.ptp(own.interval or (0, 1)) < _SHARE_ERROR * total.pf:
                known[member] = min(1.0, own.pf / total.pf)
    if len(known) == len(system.members):
        return known
    # Else the model runs at some of the failed points, to see which cuts fail there.
    if (sample := _failures(total)) is None or most < LEAST_SHARE_POINTS:
        return {}
    # In order of their regions, even steps through the weights give each region its due.
    centres = [np.zeros(at_design.dimension), *(p.direction for p in total.design_points)]
    order = np.argsort(np.argmax(sample.u @ np.transpose(centres), axis=1), kind="stable")
    rows, repeats = _evenly(sample.weights[order], min(most, _SHARE_POINTS))
    outputs = at_design.outputs(sample.u[order[rows]], system.columns)
    blamed = Margins([system]).culprits(system, outputs)
    if not (failed := repeats @ blamed.any(axis=1)):
        return {}
    return dict(zip(system.members, repeats @ blamed / failed, strict=True)) | known


def _known_to_act(at_design: ModelAtDesign, one: Measured) -> np.ndarray:
    return sloped(at_design, one.total.design_points) | mask_of(at_design, one.acting)


def _with_idle(at_design: ModelAtDesign, one: Measured, most: int, frugal: bool) -> Measured:
    """Clear the inputs that a sample credits with an effect only by chance.

    The suspects have a sampled effect and no slope. If `frugal`, the model runs only for one whose
    effect is hard to put down to chance, and a weaker effect is given as zero.
    """
    total = one.total
    if total.failures is None or (effects := effects_of(at_design, one)) is None:
        return one
    acting = _known_to_act(at_design, one)
    suspects = (effects != 0) & np.isfinite(effects) & ~acting
    if not suspects.any():
        return one
    evidence = significance(at_design, total.failures)
    is_unlikely, is_certain = evidence > _UNLIKELY, evidence > 2 * _UNLIKELY
    if not total.design_points:
        # Without a gradient most suspects are innocent, and their samples must speak for them.
        acting |= is_unlikely if frugal else is_certain
    doubted = suspects & ~acting
    if frugal:
        doubted &= is_unlikely
    bases = _bases(at_design, total, doubted)
    moved, tried = probe(at_design, one.limit.columns, bases, doubted, most)
    acting |= moved
    if tried < len(bases):
        acting |= is_certain
    return replace(one, acting=positions(acting), idle=one.idle | positions(suspects & ~acting))


def _unused_inputs(
    at_design: ModelAtDesign,
    measured: Sequence[Measured],
    budget: Share,
    frugal: bool,
    assessing: bool,
) -> list[str]:
    """A warning of the random inputs that change no constraint, mode or objective."""
    problem, evaluator = at_design.problem, at_design.live.evaluator
    # Whatever made an estimate doubtful may be the work of a suspect.
    if not measured or any(one.total.doubtful for one in measured):
        return []
    suspects = ~np.logical_or.reduce([_known_to_act(at_design, one) for one in measured])
    columns = needed = columns_for([*problem.limits, *problem.modes])
    if problem.objective is not None:
        columns += (problem.objective,)
    # An assessment must not run a part of the model that it has no other use for.
    is_extra = assessing and evaluator.part(columns) != evaluator.part(needed)
    if is_extra or not suspects.any():
        return []
    means = at_design.means[None, at_design.random]
    if frugal:
        # It goes on only if one point shows every suspect to be idle.
        acting, tried = probe(at_design, columns, means, suspects, min(1, budget.left))
        if acting.any() or not tried:
            return []
    each = [_bases(at_design, one.total, suspects) for one in measured]
    # Every event's most telling points, and more of them where the events are few.
    count = max(_BASES, 3 * _BASES // len(each))
    # A suspect may act only in a tail, or only while another input is away from its mean.
    others = np.random.default_rng(1).standard_normal(at_design.dimension)
    around = at_design.transform.to_x(np.outer([1, -1], np.where(suspects, _TAIL, others)))
    bases = np.vstack([means, *(some[:count] for some in each), around])
    acting, tried = probe(at_design, columns, bases, suspects, budget.left)
    names = [repr(problem.labels[i]) for i in problem.random[suspects & ~acting]]
    if not names or tried < max(1 + sum(len(some[:_BASES]) for some in each), _BASES):
        return []
    subject = f"input {names[0]} affects" if len(names) == 1 else f"inputs {listed(names)} affect"
    return [
        f"The random {subject} nothing: no constraint, failure mode or objective changed with "
        f"{'it' if len(names) == 1 else 'them'} at any point tried. Check the model's connections."
    ]


def _failures(probability: Probability) -> FailureSample | None:
    """The failed sample or, for a first-order estimate, a point just beyond each design point."""
    u = np.array([point.u for point in probability.design_points if point.beta > 0])
    if probability.failures is not None or not (len(u) and probability.pf):
        return probability.failures
    return FailureSample(_BEYOND * u, ndtr(-np.linalg.norm(u, axis=1)) + np.finfo(float).tiny)


def _bases(at_design: ModelAtDesign, probability: Probability, suspects: np.ndarray) -> Array:
    """Failed inputs: first those that the other inputs do least to explain, then typical ones."""
    if (sample := _failures(probability)) is None:
        return np.empty((0, at_design.dimension))
    transform = at_design.transform
    x = transform.to_x(sample.u)
    without = np.where(suspects, transform.to_x(0 * sample.u[:1]), x)
    nearest = np.argsort(np.linalg.norm(transform.to_u(without), axis=1), kind="stable")
    rows = [*nearest[:_BASES], *_evenly(sample.weights, 2 * _BASES)[0]]
    return x[list(dict.fromkeys(rows))]


def _evenly(weights: Array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows at `count` even steps through the weights, and how often each is met."""
    steps = (np.arange(count) + 0.5) / count * weights.sum()
    return np.unique(np.searchsorted(np.cumsum(weights), steps), return_counts=True)
