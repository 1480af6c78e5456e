"""The best design in stock sizes, by branch and bound on the continuous optimum (Dakin)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.model import UncertainModel
from rbdo_mdao.mdao.analysis import AnalysisFailed
from rbdo_mdao.runs.designing import Designed

# Each is a whole optimization.
MOST_SEARCHES = 200


@dataclass(frozen=True)
class _Branch:
    """No design within the bounds of `model` has an objective below `least`."""

    model: UncertainModel
    least: float = -np.inf


@dataclass(frozen=True)
class Branched:
    """`best` is the best feasible design in stock sizes, if any was found.

    It is `complete` if every branch was settled. `nearest` has its stock sizes fixed at those next
    to the continuous optimum. `needed` is as in `Designed`.
    """

    best: Designed | None
    complete: bool
    nearest: UncertainModel
    needed: int


def branch_and_bound(
    model: UncertainModel, search: Callable[[UncertainModel], Designed | None]
) -> Branched:
    """Depth first, and the nearer size first. `search` gives None if it has no points left."""
    pending, nearest = [_Branch(model)], _rounded(model, model.start)
    best, bar, complete, searches = None, np.inf, True, 0
    while pending:
        if (branch := pending.pop()).least >= bar:
            continue
        if (searches := searches + 1) > MOST_SEARCHES:
            return Branched(best, False, nearest, 0)
        try:
            found = search(branch.model)
        except AnalysisFailed:
            if branch.model is model:
                raise
            complete = False
            continue
        if found is None:
            return Branched(best, False, nearest, 1)
        solution = found.optimum.solution
        design, objective = solution.design, solution.point.objective
        nearest = _rounded(model, design) if branch.model is model else nearest
        halves = _halves(branch.model, design)
        if not halves and solution.feasible and objective < bar:
            best, bar = found, objective
        if found.needed:
            return Branched(best, False, nearest, found.needed)
        if not halves:
            complete &= solution.converged
        elif solution.feasible or not solution.converged:
            # A search that did not converge bounds nothing, so its halves are searched anyway.
            least = objective if solution.converged else branch.least
            pending += [_Branch(half, least) for half in halves]
    return Branched(best, complete, nearest, 0)


def concluded(found: Designed, branched: Branched) -> Designed:
    """A branch's deterministic optimum is not the study's, and so gives no price."""
    solution = found.optimum.solution
    # A feasible design that the branches did not lead to shows that one of them was misjudged.
    sure = branched.complete and (found is branched.best or not solution.feasible)
    solution = replace(solution, converged=solution.converged and sure)
    optimum = replace(found.optimum, solution=solution, deterministic=None)
    return replace(found, optimum=optimum, needed=max(found.needed, branched.needed))


def _halves(model: UncertainModel, design: Array) -> list[UncertainModel]:
    """Below and above the variable that is deepest between two sizes; the nearer comes last."""
    gaps = []
    for i, sizes in model.stock.items():
        if design[i] not in sizes:
            below, above = sizes[sizes < design[i]][-1], sizes[sizes > design[i]][0]
            share = (design[i] - below) / (above - below)
            gaps.append((abs(share - 0.5), i, share, below, above))
    if not gaps:
        return []
    _, i, share, below, above = min(gaps)
    lower, upper = model.lower.copy(), model.upper.copy()
    lower[i], upper[i] = above, below
    halves = [
        model.confined(model.lower, upper, design),
        model.confined(lower, model.upper, design),
    ]
    return halves if share >= 0.5 else halves[::-1]


def _rounded(model: UncertainModel, design: Array) -> UncertainModel:
    lower, upper = model.lower.copy(), model.upper.copy()
    for i, sizes in model.stock.items():
        lower[i] = upper[i] = sizes[np.abs(sizes - design[i]).argmin()]
    return model.confined(lower, upper, design)
