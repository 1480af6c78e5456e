"""From a request to a design: by the outer loop or by kriging, and as far as the budget goes."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.kriging import ModelSurrogate
from rbdo_mdao.assessment.verification import Verification
from rbdo_mdao.errors import BudgetSpent
from rbdo_mdao.evaluation.live_model import LiveModel
from rbdo_mdao.optimization.history import History
from rbdo_mdao.optimization.optimum import Optimum
from rbdo_mdao.optimization.stage import FEASIBLE
from rbdo_mdao.optimization.surrogate.search import Search, solution_at
from rbdo_mdao.problem.design_problem import DesignProblem
from rbdo_mdao.reliability.kriging.analysis import Kriging
from rbdo_mdao.results.evidence import Calls
from rbdo_mdao.results.wording import listed, number
from rbdo_mdao.runs.progress import Progress

T = TypeVar("T")


@dataclass(frozen=True)
class Designed:
    """An optimum with its `audit` and what that took, if a surrogate found it.

    `rates` gives an output's derivatives to the design where the model cannot be asked for them.
    `needed` is about the number of points in all that would finish a search which was cut short.
    If it is `beyond_kriging`, only sampling would.
    """

    optimum: Optimum
    audit: Verification | None = None
    audit_calls: Calls = field(default_factory=Calls)
    rates: Callable[[int], Array] | None = None
    needed: int = 0
    beyond_kriging: bool = False


class Watched(History):
    """A history that keeps the best design of the latest stage, and shows it as progress."""

    def __init__(self, model: DesignProblem, path: Path | None, progress: Progress) -> None:
        super().__init__(model, path)
        self._progress, self.best, self.holds = progress, model.start, False
        self._rank = (np.inf, np.inf)

    def during(self, stage: str, work: Callable[[], T]) -> T:
        self._rank = (np.inf, np.inf)
        return super().during(stage, work)

    def add(self, design: Array, objective: float = np.nan, violation: float = np.nan) -> None:
        super().add(design, objective, violation)
        if (rank := (max(violation, FEASIBLE), self._model.sense * objective)) < self._rank:
            self._rank, self.holds = rank, violation <= 0
            self.show(design, objective)

    def show(self, design: Array, objective: float) -> None:
        model, self.best = self._model, design
        values = [
            f"{name} = {number(x, 4)}" for name, x in zip(model.design_labels, design, strict=True)
        ]
        self._progress.best(f"{model.objective_name} = {number(objective, 5)} at {listed(values)}")


def best_so_far(live: LiveModel, history: Watched, is_reliable: bool, needed: int) -> Designed:
    """Of a search that has run out of points. No stage before the last shows a target to hold."""
    at_design = live.at(history.best)
    with suppress(BudgetSpent):
        at_design.nominal(tuple(range(live.evaluator.backend.width)), linearize=False)
    solution = solution_at(at_design, history.holds and not is_reliable, False)
    return Designed(Optimum(solution), rates=lambda _: np.zeros(live.size), needed=needed)


def by_kriging(
    model: ModelSurrogate,
    history: Watched,
    progress: Progress,
    options: Kriging,
    seed: int,
    start: Array,
    most: float,
    is_branch: bool,
) -> Designed:
    def tell(design: Array, objective: float, shortfall: float) -> None:
        History.add(history, design, objective, shortfall)
        history.show(design, objective)

    search = Search(model, options, seed, progress.stage, tell, is_branch)
    found = history.during(options.name, lambda: search.run(start, most))
    at_design, solution = (
        found.at_design,
        solution_at(found.at_design, found.feasible, found.converged, found.broken),
    )
    history.during("optimum", lambda: tell(at_design.design, found.objective, found.shortfall))

    def rates(column: int) -> Array:
        slopes = model.surrogate.gradient(at_design.means[None], [model.place[column]])[0]
        return at_design.chain_at_means(slopes)[0]

    believed = {event: one for event, one in found.measured.items() if event.target}
    optimum = Optimum(
        solution, None, believed, objective_scale=found.outlook.problem.objective_size
    )
    audit = Verification(found.measured, found.any_failure)
    return Designed(optimum, audit, search.audit_calls, rates, found.needed, found.is_hopeless)
