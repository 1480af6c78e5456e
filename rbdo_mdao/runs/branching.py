"""The best design in stock sizes, by branch and bound on the continuous optimum (Dakin)."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.evaluation.live_model import LiveModel
from rbdo_mdao.evaluation.objective import Objective
from rbdo_mdao.mdao.analysis import AnalysisFailed
from rbdo_mdao.optimization.optimum import WORST
from rbdo_mdao.problem.design_problem import DesignProblem
from rbdo_mdao.problem.stock import MOST_SEARCHES, nearest_size
from rbdo_mdao.results.wording import listed
from rbdo_mdao.runs.designing import Designed


@dataclass(frozen=True)
class _Branch:
    """No design within the bounds of `model` has an objective below `least`."""

    model: DesignProblem
    least: float = -np.inf
    is_root: bool = False


@dataclass(frozen=True)
class Branched:
    """`best` is the best feasible design in stock sizes, if any was found.

    It is `complete` if every branch was settled. `nearest` has its stock sizes fixed at those next
    to the most promising continuous optimum. `needed` is as in `Designed`.
    """

    best: Designed | None
    complete: bool
    nearest: DesignProblem
    needed: int


def branch_and_bound(
    model: DesignProblem,
    search: Callable[[DesignProblem, bool], Designed | None],
    least: Callable[[DesignProblem], float],
) -> Branched:
    """Depth first, and the nearer size first.

    `search` is told whether a branch is a root, and gives None if it has no points left. `least`
    gives a cheap bound on a root's objective.
    """
    roots = [_Branch(root, least(root), True) for root in _roots(model)]
    pending, nearest = (
        sorted(roots, key=lambda root: root.least)[::-1],
        _rounded(model, model.start),
    )
    best, bar, complete, searches, promise = None, np.inf, True, 0, (np.inf, np.inf)
    while pending:
        if (branch := pending.pop()).least >= bar:
            continue
        if (searches := searches + 1) > MOST_SEARCHES:
            return Branched(best, False, nearest, 0)
        try:
            found = search(branch.model, branch.is_root)
        except AnalysisFailed:
            if branch.is_root and len(roots) == 1:
                raise
            complete = False
            continue
        if found is None:
            return Branched(best, False, nearest, 1)
        solution = found.optimum.solution
        design, objective = solution.design, solution.point.objective
        if branch.is_root and (rank := (found.optimum.shortfall, objective)) < promise:
            nearest, promise = _rounded(model, design), rank
        halves = _halves(branch.model, design)
        if not halves and solution.feasible and objective < bar:
            best, bar = found, objective
        if found.needed:
            return Branched(best, False, nearest, found.needed)
        if not halves:
            complete &= solution.converged
        elif solution.feasible or not solution.converged:
            # A search that did not converge bounds nothing, so its halves are searched anyway.
            bound = objective if solution.converged else branch.least
            pending += [_Branch(half, bound) for half in halves]
    return Branched(best, complete, nearest, 0)


@contextmanager
def hint_on_failure(model: DesignProblem) -> Iterator[None]:
    """A model that looks its sizes up fails at the first value between them."""
    try:
        yield
    except ReliabilityError as error:
        if relaxed := [repr(model.labels[i]) for i in model.stock if i not in model.held]:
            error.args = (
                f"{error}\nThe search runs the model between the allowed values of "
                f"{listed(relaxed)}. If it cannot run there, declare in_between=False.",
            )
        raise


def fixed_objective(live: LiveModel) -> float:
    """The objective of a branch that leaves nothing to choose, if one run gives it."""
    model, at_design = live.problem, live.at(live.problem.start)
    if (model.lower < model.upper).any() or model.statistic:
        return -np.inf
    value = Objective(at_design).real(at_design.nominal(live.columns, linearize=False)[0])[0]
    return value if np.isfinite(value) else WORST


def concluded(found: Designed, branched: Branched) -> Designed:
    """A branch's deterministic optimum is not the study's, and so gives no price."""
    solution = found.optimum.solution
    # A feasible design that the branches did not lead to shows that one of them was misjudged.
    sure = branched.complete and (found is branched.best or not solution.feasible)
    solution = replace(solution, converged=solution.converged and sure)
    optimum = replace(found.optimum, solution=solution, deterministic=None)
    return replace(found, optimum=optimum, needed=max(found.needed, branched.needed))


def _roots(model: DesignProblem) -> list[DesignProblem]:
    """One for each combination of the values that cannot be relaxed, the start's own first."""
    roots, held = [], model.held
    for values in product(*(model.stock[i] for i in held)):
        lower, upper = model.lower.copy(), model.upper.copy()
        lower[held] = upper[held] = values
        roots.append(model.confined(lower, upper, model.start))
    spans = np.maximum(model.upper - model.lower, np.finfo(float).tiny)[held]
    return sorted(roots, key=lambda root: np.abs((root.start - model.start)[held] / spans).sum())


def _halves(model: DesignProblem, design: Array) -> list[DesignProblem]:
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


def _rounded(model: DesignProblem, design: Array) -> DesignProblem:
    lower, upper = model.lower.copy(), model.upper.copy()
    for i, sizes in model.stock.items():
        lower[i] = upper[i] = nearest_size(sizes, design[i])
    return model.confined(lower, upper, design)
