"""Which runs a search makes: the first ones, those that make its optimum surer, and far ones."""

from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.model_surrogate import ModelSurrogate, scatter_at
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.evaluation.objective import Objective
from rbdo_mdao.optimization.surrogate.planner import BACKOFF, Optima
from rbdo_mdao.optimization.surrogate.sizing import box_about, sizes_at
from rbdo_mdao.optimization.surrogate.subproblem import Subproblem
from rbdo_mdao.reliability.kriging import acquisition
from rbdo_mdao.reliability.kriging.estimation import SurrogateEstimate
from rbdo_mdao.reliability.sobol import SobolCopies

# In the sizes: the typical step of each design variable in the first runs.
_FIRST_STEP = 0.2
# In the sizes: how far a space-filling design goes where there is no bound.
_FAR_AFIELD = 4.0


def first_runs(
    model: ModelSurrogate, start: ModelAtDesign, rng: np.random.Generator, batch: int
) -> list[Array]:
    """Rows of inputs: a simplex about the start, in the design and the scatter together."""
    varying = np.flatnonzero(model.surrogate.scales)
    u = acquisition.first_runs(len(varying), model.has_all_gradients, rng, batch)[1:]
    spread = u @ np.eye(len(start.means))[varying]
    sizes = _FIRST_STEP * sizes_at(start)
    designs = start.design + sizes * start.problem.for_design(spread) / np.sqrt(np.mean(u**2))
    designs = np.clip(designs, *box_about(start.problem, start.design, 2 * sizes))
    pairs = zip(designs, spread[:, None, start.random], strict=True)
    return [start.live.at(design).inputs(own) for design, own in pairs]


def space_filling(optima: Optima, everywhere: bool, count: int, rng: np.random.Generator) -> Array:
    """Designs within one size of the optimum, or `everywhere` within the bounds."""
    problem = optima.subproblem.at_design.problem
    reach = optima.subproblem.sizes
    if everywhere:
        span = problem.upper - problem.lower
        reach = np.where(np.isfinite(span), span, _FAR_AFIELD * reach)
    lower, upper = box_about(problem, optima.design, reach)
    return lower + SobolCopies(len(reach), 1, rng).draw(count) * (upper - lower)


class _Doubted(NamedTuple):
    """The points of one function at a design. A `u` of None is the means."""

    at_design: ModelAtDesign
    u: Array | None
    estimate: SurrogateEstimate | None = None


def next_runs(optima: Optima, known: Array, count: int, rng: np.random.Generator) -> Array:
    """Rows of inputs: where the improvement may be greatest, or the limits are least known."""
    first = _most_doubted(optima.subproblem, optima.design, with_objective=False)
    second = _most_doubted(optima.subproblem, optima.optimistic.design, with_objective=True)
    if optima.improvement > max(optima.uncertainty, optima.step):
        first, second = second, first
    elif (found := first[0].estimate) and optima.step < 1 and found.error:
        return acquisition.next_runs([found], scatter_at(first[0].at_design), count, rng)
    live = optima.subproblem.at_design.live
    runs: list[Array] = []
    for at_design, points, _ in islice(cycle(first + second), count):
        u = np.zeros((1, at_design.dimension)) if points is None else rng.choice(points, 1)
        x = at_design.means[None] if points is None else at_design.inputs(u)
        # A point that has run would teach nothing, and be asked for again and again.
        is_known = (live.evaluator.as_run(x) == known).all(axis=1).any()
        is_alike = any((np.abs(x - run) <= acquisition.ALIKE * live.scales).all() for run in runs)
        if is_known or is_alike:
            x = at_design.inputs(rng.normal(u, acquisition.APART))
        runs.append(x)
    return np.vstack(runs)


def toward_failures(model: ModelSurrogate, x: Array, rng: np.random.Generator) -> Array:
    """Move about half of the rows whose design may lack values half way to one that did.

    A run only says on which side of that edge it lies, so those at the design never place it.
    """
    surrogate = model.surrogate
    fixed = model.live.fixed[surrogate.scales[model.live.fixed] > 0]
    failed = surrogate.x[np.isnan(surrogate.values).any(axis=1)]
    if not (len(failed) and len(fixed)):
        return x
    scales = np.where(surrogate.scales, surrogate.scales, np.inf)
    nearest = failed[cdist(x / scales, failed / scales).argmin(axis=1)]
    scores = surrogate.domain_scores(x)
    is_moved = (scores > 0) & (scores < BACKOFF) & (rng.random(len(x)) < 1 / 2)
    places = np.ix_(is_moved, fixed)
    problem = model.live.problem
    moved = x.copy()
    moved[places] = np.clip((x + nearest)[places] / 2, problem.lower[fixed], problem.upper[fixed])
    return moved


def _most_doubted(subproblem: Subproblem, design: Array, with_objective: bool) -> list[_Doubted]:
    """The objective and the constraints, by how far their doubt could move the design."""
    stakes = subproblem.stds_at(design)[:, 0]
    stakes[1:] -= np.maximum(subproblem.at(design)[1:, 0], 0) / BACKOFF
    if not with_objective:
        stakes[0] = 0
    stakes /= np.where(subproblem.changes, subproblem.changes, 1.0)
    at_design = subproblem.at_design.live.at(design)
    objective = Objective(at_design)
    u = objective.u
    if u is not None:
        u = u[[subproblem.objective_stds(objective, objective.inputs[:, None]).argmax()]]
    each = [_Doubted(at_design, u)]
    each += [_Doubted(at_design, one.u, one.estimate) for one in subproblem.constraints]
    order = np.argsort(-stakes, kind="stable")
    return [each[place] for place in order[: max(np.sum(stakes > 0), 1)]]
