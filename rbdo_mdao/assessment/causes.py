"""What lies behind measured probabilities: each mode's share, and the inputs that play no part."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.dependence import Trial, mask_of, positions, sloped
from rbdo_mdao.assessment.measurement import Measured
from rbdo_mdao.assessment.tolerances import effects_of, significance
from rbdo_mdao.evaluation.events import Margins, columns_for
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.problem.design_problem import Limit, System
from rbdo_mdao.reliability.probability import FailureSample, Probability
from rbdo_mdao.results.wording import listed

# These give a share to within about 5 points in 100; with fewer than the least it says little.
_SHARE_POINTS, _LEAST_SHARE_POINTS = 256, 20
# A member's own interval gives its share better if it spans less than this part of the whole.
_SHARE_ERROR = 0.1
# Failed points from which an input is moved: typical ones, and those that it may have caused.
_TYPICAL, _UNEXPLAINED = 6, 3
# An input is said to affect nothing only after it was moved from this many points.
_LEAST_BASES = 3
# In standard errors of a sampled effect: one that chance seldom gives, and one that it never does.
_UNLIKELY, _CERTAIN = 4.0, 8.0
# In deviations: beyond this an input is too seldom to matter to most targets.
_TAIL = 4.5
# A design point is moved outwards by this factor, so that it fails.
_BEYOND = 1.02


def with_shares(
    at_design: ModelAtDesign, measured: Measured, others: Sequence[Measured], budget: int
) -> Measured:
    """Each member's share of a system's failures; `others` may have the members' probabilities."""
    system, pf = measured.limit, measured.total.pf
    if not isinstance(system, System) or measured.shares or not pf:
        return measured
    if len(system.cuts) == 1:
        return replace(measured, shares=dict.fromkeys(system.members, 1.0))
    # A member that is a cut by itself fails the system whenever it fails.
    alone, known = {cut[0] for cut in system.cuts if len(cut) == 1}, dict[Limit, float]()
    for other in others:
        lower, upper = other.total.interval or (0.0, 1.0)
        is_close = upper - lower < _SHARE_ERROR * pf
        if isinstance(other.limit, Limit) and is_close and alone.issuperset(other.limit.sides):
            known[other.limit] = min(1.0, other.total.pf / pf)
    if len(known) == len(system.members):
        return replace(measured, shares=known)
    sampled = _sampled_shares(at_design, system, measured.total, budget)
    return replace(measured, shares=sampled | known if sampled else {})


def _sampled_shares(
    at_design: ModelAtDesign, system: System, total: Probability, budget: int
) -> dict[Limit, float]:
    """Run the model at some of the failed points, to see which cuts fail there."""
    if (sample := _failures(total)) is None or budget < _LEAST_SHARE_POINTS:
        return {}
    # In order of their regions, even steps through the weights give each region its due.
    centres = [np.zeros(at_design.dimension), *(p.direction for p in total.design_points)]
    order = np.argsort(np.argmax(sample.u @ np.transpose(centres), axis=1), kind="stable")
    rows, repeats = _evenly(sample.weights[order], min(budget, _SHARE_POINTS))
    margins = Margins([system])
    blamed = margins.culprits(system, at_design.outputs(sample.u[order[rows]], margins.columns))
    failed = repeats @ blamed.any(axis=1)
    return dict(zip(system.members, repeats @ blamed / failed, strict=True)) if failed else {}


def with_idle(
    at_design: ModelAtDesign, measured: Measured, budget: int, frugal: bool = False
) -> Measured:
    """Clear the inputs that a sample credits with an effect only by chance.

    The suspects have a sampled effect and no slope. If `frugal`, the model runs only for one whose
    effect is hard to put down to chance.
    """
    total = measured.total
    if total.failures is None or (effects := effects_of(at_design, measured)) is None:
        return measured
    acting = sloped(at_design, total.design_points) | mask_of(at_design, measured.acting)
    suspects = (effects != 0) & np.isfinite(effects) & ~acting
    if not suspects.any():
        return measured
    evidence = significance(at_design, total.failures)
    doubted = suspects & (evidence > _UNLIKELY) if frugal else suspects.copy()
    if not total.design_points:
        # Without a gradient most suspects are innocent, and their samples must speak for them.
        acting |= evidence > (_UNLIKELY if frugal else _CERTAIN)
        doubted &= ~acting
    trial = Trial(at_design, columns_for([measured.limit]), budget)
    bases = _bases(at_design, total, doubted)
    trial.run(bases, doubted)
    acting |= trial.acting | ((trial.tried < len(bases)) & (evidence > _CERTAIN))
    return replace(
        measured, acting=positions(acting), idle=measured.idle | positions(suspects & ~acting)
    )


def unused_inputs(
    at_design: ModelAtDesign,
    measured: Sequence[Measured],
    budget: int,
    frugal: bool = False,
    assessing: bool = False,
) -> list[str]:
    """A warning of the random inputs that change no constraint, mode or objective.

    If `frugal`, it stops after one point unless that shows every suspect to be idle.
    """
    model, suspects = at_design.problem, np.ones(at_design.dimension, dtype=bool)
    for one in measured:
        suspects &= ~sloped(at_design, one.total.design_points) & ~mask_of(at_design, one.acting)
    # Whatever made an estimate doubtful may be the work of a suspect.
    if not (measured and suspects.any()) or any(one.total.doubtful for one in measured):
        return []
    columns, evaluator = columns_for([*model.limits, *model.modes]), at_design.live.evaluator
    if model.objective is not None:
        # An assessment must not run a part of the model that it has no other use for.
        if assessing and evaluator.part((*columns, model.objective)) != evaluator.part(columns):
            return []
        columns = (*columns, model.objective)
    trial = Trial(at_design, columns, budget)
    if frugal and trial.changes_the_means(suspects):
        return []
    each = [_bases(at_design, one.total, suspects) for one in measured]
    # Every event's most telling points, and more of them where the events are few.
    count = max(_UNEXPLAINED, (_UNEXPLAINED + _TYPICAL) // len(each))
    # A suspect may act only in a tail, or only while another input is away from its mean.
    others = np.random.default_rng(1).standard_normal(at_design.dimension)
    around = at_design.transform.to_x(np.outer([1, -1], np.where(suspects, _TAIL, others)))
    bases = np.vstack([at_design.means[at_design.random], *(some[:count] for some in each), around])
    trial.run(bases, suspects)
    names = [repr(model.labels[i]) for i in at_design.random[suspects & ~trial.acting]]
    needed = 1 + sum(min(len(some), _UNEXPLAINED) for some in each)
    if not names or trial.tried < max(needed, _LEAST_BASES):
        return []
    subject = f"input {names[0]} affects" if len(names) == 1 else f"inputs {listed(names)} affect"
    return [
        f"The random {subject} nothing: no constraint, failure mode or objective changed with "
        f"{'it' if len(names) == 1 else 'them'} at any point tried. Check the model's connections."
    ]


def _failures(probability: Probability) -> FailureSample | None:
    """The failed sample or, for a first-order estimate, a point just beyond each design point."""
    points = [point for point in probability.design_points if point.beta > 0]
    if probability.failures is not None or not points or not probability.pf:
        return probability.failures
    u = np.array([point.u for point in points])
    return FailureSample(_BEYOND * u, ndtr(-np.linalg.norm(u, axis=1)) + np.finfo(float).tiny)


def _bases(at_design: ModelAtDesign, probability: Probability, suspects: np.ndarray) -> Array:
    """Failed inputs: first those that the other inputs do least to explain, then typical ones."""
    if (sample := _failures(probability)) is None:
        return np.empty((0, at_design.dimension))
    x = at_design.transform.to_x(sample.u)
    without = np.where(suspects, at_design.transform.to_x(np.zeros((1, at_design.dimension))), x)
    nearest = np.argsort(np.linalg.norm(at_design.transform.to_u(without), axis=1), kind="stable")
    rows = [*nearest[:_UNEXPLAINED], *_evenly(sample.weights, _TYPICAL)[0]]
    return x[list(dict.fromkeys(rows))]


def _evenly(weights: Array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows at `count` even steps through the weights, and how often each is met."""
    steps = (np.arange(count) + 0.5) / count * weights.sum()
    return np.unique(np.searchsorted(np.cumsum(weights), steps), return_counts=True)
