"""What the runs of one call share: the problem, the workers, a folder and what they learn."""

import math
import sqlite3
import time
from collections.abc import Callable, Sequence
from contextlib import closing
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
from rbdo_mdao.runs.folders.folder import RunFolder, versions
from rbdo_mdao.runs.folders.reuse import earlier_evaluations, keep_reused, kept_reused
from rbdo_mdao.runs.forecast import traits_of
from rbdo_mdao.runs.progress import Progress
from rbdo_mdao.runs.request import Settings
from rbdo_mdao.runs.routes import Trail, routes_of_run

R = TypeVar("R", bound=Record)

# The check of an earlier run takes about half as many points.
_LEAST_FOR_REUSE = 10
# Under a smaller budget points run one by one, which spares the runs that check a batch.
_BATCHED_BUDGET = 100
# A model that has given no value in so many runs never will.
_PATIENCE = 16
# A swarm, or a search among stock sizes, may well begin with more designs that have none.
_SEARCH_PATIENCE = 100
_KEPT = "This result was found before, with a larger budget, so the run was not repeated."


@dataclass
class Shared:
    """The evaluations of an `earlier` run, and the points of their check that no run has counted.

    The `surrogates` serve later branches of stock sizes and later parts of a sweep. Each knows
    the sizes that cannot be relaxed at one value, which is its key.
    """

    earlier: Earlier | None = None
    unpaid: int = 0
    surrogates: dict[bytes, Surrogate] = field(default_factory=dict)


@dataclass(frozen=True)
class Runner:
    """`definition` identifies the study in a run folder."""

    study: str
    problem: DesignProblem
    definition: list[str]
    settings: Settings
    workers: Workers | None
    shared: Shared = field(default_factory=Shared)
    started: float = field(default_factory=time.perf_counter)

    def recorded(
        self,
        kind: str,
        identity: dict[str, Any],
        work: Callable[[RunFolder | None], R],
        parts: Sequence[str] = (),
        replay: bool = False,
    ) -> R:
        """Do the work, and save its record if the call has a folder.

        A finished run that is resumed is only loaded, unless later ones need it to `replay`.
        """
        settings, backend, path = self.settings, self.problem.backend, self.settings.path
        earlier = None
        if settings.reuse and not self.shared.earlier:
            earlier = self._reused(settings.reuse)
            self.shared.earlier, self.shared.unpaid = earlier, earlier.points
        if path is None:
            return work(None)
        from rbdo_mdao.review.report import write_report

        try:
            folder = RunFolder(
                path,
                backend,
                kind=kind,
                study=self.study,
                settings=identity | settings.describe(),
                definition=self.definition,
                parts=parts,
                workers=self.workers,
                random=self.problem.random.tolist(),
            )
            with closing(folder.store):
                if earlier:
                    keep_reused(earlier, path)
                if folder.has_better_result:
                    record: Any = load(path)
                    record = replace(record, warnings=(*record.warnings, _KEPT))
                elif folder.finished and not (parts or replay):
                    record = load(path)
                else:
                    record = replace(work(folder), folder=path)
                    storage.save(record, path)
                    (path / files.UNVERIFIED).unlink(missing_ok=True)
            write_report(path)
        except (OSError, sqlite3.Error) as error:
            raise databases.writing_fault(path, error) from error
        return record

    def _reused(self, other: Path) -> Earlier:
        budget, path = self.settings.budget, self.settings.path
        if budget and budget < _LEAST_FOR_REUSE:
            raise StudyError(
                f"reuse= runs a few points again to check the model, so it needs a budget of at "
                f"least {_LEAST_FOR_REUSE}, not {budget}."
            )
        kept = path and kept_reused(path)
        return kept or earlier_evaluations(other, self.problem.backend, self.workers)

    def origin(self) -> dict[str, Any]:
        """The fields that every record has."""
        return {
            "study": self.study,
            "seed": self.settings.seed,
            "versions": versions(),
            "seconds": time.perf_counter() - self.started,
        }

    def begin(
        self,
        method: Method,
        folder: RunFolder | None,
        design: Array,
        optimizing: bool,
        verified: bool = False,
    ) -> tuple[LiveModel, Trail]:
        """The model with the one evaluator of a run, and the routes that the run will try."""
        settings, shared, backend = self.settings, self.shared, self.problem.backend
        limit = settings.budget or math.inf
        batched = limit >= _BATCHED_BUDGET
        # The model's own set-up takes runs that the evaluator does not see.
        if batched and backend.takes_batches and isinstance(backend, FunctionBackend):
            limit -= MOST_CHECKS
        if WARM_START in self.problem.description:
            limit = max(limit - 1, 1)
        progress = Progress(f"{self.study}, {method.name}", bool(settings.budget))
        evaluator = Evaluator(
            backend,
            self.workers,
            folder.store if folder else None,
            progress.points,
            limit,
            batched,
            settings.retries,
            patience=shared.unpaid + (_SEARCH_PATIENCE if optimizing else _PATIENCE),
            spent=shared.unpaid,
        )
        shared.unpaid = 0
        live = LiveModel(self.problem, evaluator, design, optimizing)
        traits = traits_of(live, optimizing, bool(shared.earlier or shared.surrogates))
        routes = routes_of_run(live, traits, method)
        return live, Trail(routes, traits, verified, live.budget, progress)
