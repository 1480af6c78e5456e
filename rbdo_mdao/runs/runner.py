"""What the runs of one call share: the model, the workers, a folder and what they learn."""

import math
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.earlier import Earlier
from rbdo_mdao.backends.batch_check import MOST_CHECKS
from rbdo_mdao.backends.function_backend import FunctionBackend
from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.live_model import LiveModel
from rbdo_mdao.evaluation.parallel.workers import Workers
from rbdo_mdao.problem.design_problem import WARM_START, DesignProblem
from rbdo_mdao.reliability.kriging.surrogate import Surrogate
from rbdo_mdao.reliability.method import Method
from rbdo_mdao.results import databases, files, storage
from rbdo_mdao.results.records import Record
from rbdo_mdao.review.outcomes import load
from rbdo_mdao.runs.earlier import earlier_evaluations, keep_reused, kept_reused
from rbdo_mdao.runs.folder import RunFolder, versions
from rbdo_mdao.runs.progress import Progress
from rbdo_mdao.runs.request import Settings

R = TypeVar("R", bound=Record)

# The check of an earlier run takes about half as many points.
_LEAST_FOR_REUSE = 10
# Under a smaller budget points run one by one, which spares the runs that check a batch.
_BATCHED_BUDGET = 100
# A model that has given no value in so many runs never will. A swarm, or a search among stock
# sizes, may well begin with many designs that have none.
_PATIENCE, _SEARCH_PATIENCE = 16, 100
_KEPT = "This result was found before, with a larger budget, so the run was not repeated."


@dataclass
class Shared:
    """The evaluations of an `earlier` run, the points of their check that no run has counted yet,
    and the `surrogate` of the last part of a sweep."""

    earlier: Earlier | None = None
    unpaid: int = 0
    surrogate: Surrogate | None = None


@dataclass(frozen=True)
class Runner:
    """What the runs of one call share. `definition` identifies the study in a run folder."""

    study: str
    model: DesignProblem
    definition: list[str]
    settings: Settings
    workers: Workers | None
    shared: Shared = field(default_factory=Shared)

    @property
    def seed(self) -> int:
        return self.settings.seed

    def recorded(
        self,
        path: Path | None,
        kind: str,
        identity: dict[str, Any],
        work: Callable[[RunFolder | None], R],
        parts: tuple[str, ...] = (),
        replay: bool = False,
    ) -> R:
        """Do the work and save its record.

        A finished run that is resumed is only loaded, unless later ones need it to `replay`.
        """
        if reuse := self.settings.reuse:
            identity = identity | {"reuse": str(reuse)}
        self._read_earlier(path)
        if path is None:
            return work(None)
        from rbdo_mdao.review.report import write_report

        with _saving(path), ExitStack() as stack:
            folder = RunFolder(
                path,
                self.model.backend,
                kind=kind,
                study=self.study,
                settings={**identity, "seed": self.seed},
                definition=self.definition,
                parts=parts,
                budget=self.settings.budget,
                timeout=self.settings.timeout,
                retries=self.settings.retries,
                workers=self.workers,
                random=self.model.random.tolist(),
            )
            stack.callback(folder.store.close)
            if self.shared.earlier and path == self.settings.path:
                keep_reused(self.shared.earlier, path)
            if folder.has_better_result:
                record: Any = load(path)
                record = replace(record, warnings=(*record.warnings, _KEPT))
            elif folder.finished and not (parts or replay):
                record = load(path)
            else:
                record = replace(work(folder), folder=path)
                storage.save(record, path)
                (path / files.UNVERIFIED).unlink(missing_ok=True)
            stack.close()
            write_report(path)
        return record

    def _read_earlier(self, path: Path | None) -> None:
        if not self.settings.reuse or self.shared.earlier:
            return
        budget = self.settings.budget
        if budget is not None and budget < _LEAST_FOR_REUSE:
            raise StudyError(
                f"reuse= runs a few points again to check the model, so it needs a budget of at "
                f"least {_LEAST_FOR_REUSE}, not {budget}."
            )
        earlier = kept_reused(path) if path else None
        earlier = earlier or earlier_evaluations(
            self.settings.reuse, self.model.backend, self.workers
        )
        self.shared.earlier, self.shared.unpaid = earlier, earlier.points

    def origin(self, started: float) -> dict[str, Any]:
        seconds = time.perf_counter() - started
        return {"study": self.study, "seed": self.seed, "versions": versions(), "seconds": seconds}

    def live(
        self, folder: RunFolder | None, progress: Progress, design: Array, moving: bool
    ) -> LiveModel:
        store = folder.store if folder else None
        budget = math.inf if self.settings.budget is None else self.settings.budget
        backend, batched = self.model.backend, budget >= _BATCHED_BUDGET
        # The model's own set-up takes runs that the evaluator does not see.
        if batched and backend.takes_batches and isinstance(backend, FunctionBackend):
            budget -= MOST_CHECKS
        if WARM_START in self.model.description:
            budget = max(budget - 1, 1)
        patience = self.shared.unpaid + (_SEARCH_PATIENCE if moving else _PATIENCE)
        evaluator = Evaluator(
            backend,
            self.workers,
            store,
            progress.points,
            budget,
            batched,
            self.settings.retries,
            patience,
        )
        # The check of an earlier run is this run's expense.
        evaluator.points = self.shared.unpaid
        self.shared.unpaid = 0
        return LiveModel(self.model, evaluator, design, moving)

    def progress(self, method: Method) -> Progress:
        return Progress(f"{self.study}, {method.name}", self.settings.budget is not None)


@contextmanager
def _saving(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        raise databases.writing_fault(path, error) from error
