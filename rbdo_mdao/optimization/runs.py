"""One assessment or optimization from start to end: resources, stages, record and files."""

import errno
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import openmdao.api as om

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.evaluation.backend import explain
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.model import UncertainModel
from rbdo_mdao.evaluation.site import LiveModel
from rbdo_mdao.evaluation.workers import Workers
from rbdo_mdao.optimization import records
from rbdo_mdao.optimization.any_failure import MOST_POINTS, any_failure
from rbdo_mdao.optimization.diagram import diagram_problem
from rbdo_mdao.optimization.measurement import calls_so_far, measure
from rbdo_mdao.optimization.methods import SAMPLERS, method_name
from rbdo_mdao.optimization.optimizers import chosen_driver, optimizer_name
from rbdo_mdao.optimization.outer_loop import OuterLoop
from rbdo_mdao.optimization.outer_problem import OuterProblem
from rbdo_mdao.optimization.plan import Optimum, find_optimum
from rbdo_mdao.optimization.progress import Progress
from rbdo_mdao.optimization.requests import Request
from rbdo_mdao.optimization.run_folder import RunFolder, versions
from rbdo_mdao.optimization.verification import Verification, all_met, meets, verify
from rbdo_mdao.review import files, storage
from rbdo_mdao.review.named import Named
from rbdo_mdao.review.result import Assessment, Record, Result

R = TypeVar("R", bound=Record)


@dataclass(frozen=True)
class Runner:
    """What the runs of one call share. `definition` identifies the study in a run folder."""

    study: str
    model: UncertainModel
    definition: list[str]
    seed: int
    workers: Workers | None

    def recorded(
        self,
        path: Path | None,
        kind: str,
        settings: dict[str, Any],
        work: Callable[[RunFolder | None], R],
        parts: tuple[str, ...] = (),
    ) -> R:
        """Do the work and save its record; a finished run that is resumed is only loaded."""
        if path is None:
            return work(None)
        from rbdo_mdao.review.report import write_report

        with _saving(path), ExitStack() as stack:
            folder = RunFolder(
                path,
                self.model.backend,
                kind=kind,
                study=self.study,
                settings={**settings, "seed": self.seed},
                definition=self.definition,
                parts=parts,
            )
            stack.callback(folder.store.close)
            if folder.finished and not parts:
                record: Any = storage.load(path)
            else:
                record = replace(work(folder), folder=path)
                storage.save(record, path)
            stack.close()
            write_report(path)
        return record

    def origin(self, started: float) -> dict[str, Any]:
        seconds = time.perf_counter() - started
        return {"study": self.study, "seed": self.seed, "versions": versions(), "seconds": seconds}

    def _live(
        self, folder: RunFolder | None, progress: Progress, design: Array, moving: bool
    ) -> LiveModel:
        store = folder.store if folder else None
        evaluator = Evaluator(self.model.backend, self.workers, store, progress.points)
        return LiveModel(self.model, evaluator, design, moving)

    def assess(self, options: Any, design: Array, folder: RunFolder | None) -> Assessment:
        started, progress = time.perf_counter(), Progress(f"{self.study}, {options.name}")
        limits = self.model.limits
        with progress.shown():
            progress.stage("assessing")
            site = self._live(folder, progress, design, moving=False).at(design)
            measured, union = measure(site, limits, options, self.seed)
            if type(options) in SAMPLERS and site.dimension:
                unspent = len(limits) * options.budget - calls_so_far(site).values
                union = any_failure(site, measured, self.seed, min(unspent, MOST_POINTS))
        verdicts = [meets(m.total, m.limit.target) for m in measured if m.limit.target]
        return Assessment(
            **self.origin(started),
            method=options.name,
            at=Named(self.model.design_by_name(design)),
            labels=tuple(self.model.labels[: len(design)]),
            units=records.units_of(site.live),
            estimates=Named((m.limit.label, records.estimate_of(site, m, True)) for m in measured),
            targets=Named((limit.label, limit.target) for limit in limits),
            meets_targets=all_met(verdicts) if verdicts else None,
            any_failure=records.union_estimate(union),
            calls=calls_so_far(site),
            warnings=tuple(records.derivative_warnings(site.live)),
        )

    def optimize(
        self, request: Request, folder: RunFolder | None, warm: Result | None = None
    ) -> Result:
        """`warm` is the result for a neighbouring target, to start from."""
        started, method = time.perf_counter(), method_name(request.options)
        progress = Progress(f"{self.study}, {method}")
        with progress.shown():
            live = self._live(folder, progress, self.model.start, moving=True)
            if folder:
                diagram = diagram_problem(self.model, request.options and request.component)
                n2 = str(folder.path / files.N2)
                om.n2(diagram, n2, show_browser=False, display_in_notebook=False)
            history = folder.path / files.HISTORY if folder else None
            problem = OuterProblem(live, request.component, history)
            near = self.model.design_from(warm.x) if warm else None
            try:
                outer = OuterLoop(
                    problem, chosen_driver(request.optimizer, self.seed), progress.stage
                )
                optimum = find_optimum(outer, request.options, request.strategy, self.seed, near)
            finally:
                problem.close()
            site = optimum.solution.point.site
            outputs = records.reported_outputs(site)
            calls = calls_so_far(site)
            progress.stage("verifying")
            verification = self._verify(optimum, request.verify)
            spent = calls_so_far(site) - calls
            fields = records.design_fields(optimum, verification)
            if warm:
                fields["deterministic_objective"] = warm.deterministic_objective
            if folder:
                fields["warnings"] += self._draw_device(site.means, folder.path)
        return Result(
            **self.origin(started),
            **fields,
            method=method,
            strategy=request.strategy,
            optimizer=optimizer_name(request.optimizer),
            outputs=outputs,
            calls=calls_so_far(site) - spent,
            verification_calls=spent,
        )

    def _draw_device(self, x: Array, path: Path) -> tuple[str, ...]:
        """A picture that fails is worth a warning, and not the loss of the result."""
        from rbdo_mdao.review.device import save_device_figures

        try:
            save_device_figures(self.model.backend.figures(x), path)
        except Exception as error:
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EFBIG):
                raise
            return (f"The device could not be drawn: {explain(error)}",)
        return ()

    def _verify(self, optimum: Optimum, wanted: bool | int) -> Verification:
        believed = {
            limit: optimum.believed[limit].total if limit in optimum.believed else None
            for limit in self.model.limits
            if limit.target
        }
        if wanted is False or not believed:
            return Verification()
        cap = None if wanted is True else wanted
        return verify(optimum.solution.point.site, believed, self.seed, cap)


@contextmanager
def _saving(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        raise ReliabilityError(
            f"The run could not write to {path}: {error}. What it had stored is kept: make room, "
            "and resume it."
        ) from error
