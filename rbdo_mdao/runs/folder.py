"""A run's folder: claimed at the start, never overwritten, and checked before it is resumed."""

import json
import math
import os
import platform
import re
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from importlib.metadata import PackageNotFoundError, version
from itertools import count, zip_longest
from pathlib import Path
from typing import Any

from rbdo_mdao.backends.backend import Backend, Done, Job, Port, Resolved
from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.parallel.workers import Workers
from rbdo_mdao.evaluation.store import Store
from rbdo_mdao.evaluation.stored_points import OtherModel, Reader
from rbdo_mdao.results import databases, files
from rbdo_mdao.results.manifest import read_manifest
from rbdo_mdao.results.named import Named
from rbdo_mdao.runs.recheck import recheck

PathLike = str | os.PathLike[str]
# The settings that are no part of what a run is.
_LIMITS = ("budget", "timeout", "retries")
# Those that the command line takes apart. The others are checked as the arguments that they are.
_SHAPES: dict[str, Any] = {"method": str | list, "targets": list, "at": dict, "start": dict}


def new_run_folder(name: str = "run") -> Path:
    """Choose a path under ``runs/`` that does not exist yet, for a call's `out`.

    Parameters
    ----------
    name : str, default "run"
        The start of the folder's name. It is cut to 60 characters, and any that are unsafe in a
        path become a hyphen.

    Returns
    -------
    pathlib.Path
        A relative path such as ``runs/beam-20250131-142500``, with the local date and time.
        Nothing is created yet.
    """
    stem = f"{safe_name(name)}-{datetime.now():%Y%m%d-%H%M%S}"
    paths = (Path("runs", stem if n == 1 else f"{stem}-{n}") for n in count(1))
    return next(path for path in paths if not path.exists())


@contextmanager
def reserved_folder(name: str) -> Iterator[Path]:
    """A new folder that no run started in the same second can take. If left empty, it goes."""
    while True:
        path = new_run_folder(name)
        made = [path] if path.parent.exists() else [path, path.parent]
        try:
            path.mkdir(parents=True)
            break
        except OSError as error:
            if not path.exists():
                raise _unwritable(path, error) from None
    try:
        yield path
    finally:
        with suppress(OSError):
            for folder in made:
                folder.rmdir()


def _unwritable(folder: Path, error: OSError) -> StudyError:
    return StudyError(f"The run folder {folder} cannot be made: {error.strerror}.")


def safe_name(name: str) -> str:
    return re.sub(r"[^\w.-]+", "-", name).strip(".-")[:60] or "run"


def versions() -> Named[str]:
    found = {"python": platform.python_version()}
    for package in ("rbdo-mdao", "openmdao", "numpy", "scipy"):
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return Named(found)


def check_destination(out: PathLike | None, resume: PathLike | None) -> Path | None:
    """The folder of this run, if it has one, refused now if it will not do."""
    for role, given in (("out", out), ("resume", resume)):
        if given is not None and not isinstance(given, str | os.PathLike):
            raise StudyError(f"{role} must be the path of a folder, not {given!r}.")
    if resume is not None:
        folder = Path(resume).expanduser().absolute()
        if out is not None and Path(out).expanduser().resolve() != folder.resolve():
            raise StudyError(
                "A resumed run goes on in its own folder. Give resume or out, not both."
            )
        if not (folder / files.MANIFEST).is_file():
            raise StudyError(f"{folder} is not a run folder: it has no {files.MANIFEST} to resume.")
        return folder
    if out is None:
        return None
    folder = Path(out).expanduser().absolute()
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise _taken(folder)
    return folder


def _taken(folder: Path) -> StudyError:
    return StudyError(
        f"{folder} already exists and is not empty, and a run never overwrites anything. Choose "
        "another folder, or resume the run that is in it."
    )


def read_settings(folder: Path) -> dict[str, Any]:
    read_manifest(folder)  # Refuses a file that is damaged.
    manifest = files.read_versioned(folder / files.MANIFEST, files.MANIFEST_VERSION)
    settings = {name: v for name, v in manifest.get("settings", {}).items() if v is not None}
    for name, kind in _SHAPES.items():
        if name in settings and not isinstance(settings[name], kind):
            raise StudyError(
                f"{folder / files.MANIFEST} is damaged: its {name} is {settings[name]!r}."
            )
    return settings


def interface(backend: Backend) -> dict[str, list[str]]:
    """The names and units of the model's inputs and outputs, in the order of stored numbers."""

    def described(ports: Sequence[Port], found: Sequence[Resolved]) -> list[str]:
        return [
            f"{label} in {resolved.units}" if resolved.units else label
            for port, resolved in zip(ports, found, strict=False)
            for label in resolved.labels(port.name)
        ]

    return {
        "inputs": described(backend.recipe.inputs, backend.inputs),
        "outputs": described(backend.recipe.outputs, backend.outputs),
    }


class RunFolder:
    """Holds the folder's lock, which is that of its evaluation store, until it is closed.

    A run that is in the folder must be of the same study and model. `checked_points` counts the
    model runs, through `workers` if there are any, that it took to see that. `random` are the
    inputs to which Hessians are taken. `budget` and `timeout` are stored, but may change: the run
    is then no longer `finished`, and starts again on the evaluations that it has. But a run
    `has_better_result` than a smaller budget would give, and keeps that.
    """

    def __init__(
        self,
        path: Path,
        backend: Backend,
        *,
        kind: str,
        study: str,
        settings: Mapping[str, Any],
        definition: Sequence[str],
        parts: Sequence[str] = (),
        budget: int | None = None,
        timeout: float | None = None,
        retries: int = 0,
        workers: Workers | None = None,
        random: Sequence[int] = (),
    ) -> None:
        self.path, self.checked_points, self.has_better_result = path, 0, False
        limits = {"budget": budget, "timeout": timeout, "retries": retries or None}
        manifest: dict[str, Any] = {
            "format_version": files.MANIFEST_VERSION,
            "kind": kind,
            "study": study,
            "settings": {**settings, **{name: v for name, v in limits.items() if v is not None}},
            "definition": list(definition),
            "versions": dict(versions()),
            "parts": list(parts),
            **interface(backend),
        }
        manifest = json.loads(json.dumps(manifest, default=float))
        earlier = None
        if (path / files.MANIFEST).exists():
            read_manifest(path)  # Refuses a file that is damaged.
            earlier = files.read_versioned(path / files.MANIFEST, files.MANIFEST_VERSION)
            _refuse_other_study(path, earlier, manifest)
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise _unwritable(path, error) from None
        with ExitStack() as undo:
            try:
                self.store = Store(path / files.EVALUATIONS)
                undo.callback(self.store.close)
                if earlier is None:
                    self._write(manifest)
            except (OSError, sqlite3.Error, KeyboardInterrupt) as error:
                undo.close()
                # Without its manifest the folder could be neither resumed nor used again.
                if not (path / files.MANIFEST).exists() and not databases.is_in_use(path, error):
                    for leftover in path.glob(f"{files.EVALUATIONS}*"):
                        leftover.unlink()
                raise
            if earlier is not None:
                reader = Reader(backend, tuple(map(int, random)))
                self._resume(earlier, manifest, reader, (workers or backend).execute)
            undo.pop_all()

    @property
    def finished(self) -> bool:
        return (self.path / files.RESULT).exists()

    def _write(self, manifest: Mapping[str, Any]) -> None:
        files.write_atomically(self.path / files.MANIFEST, json.dumps(manifest, indent=1) + "\n")

    def _resume(
        self,
        earlier: Mapping[str, Any],
        now: Mapping[str, Any],
        reader: Reader,
        execute: Callable[[Job], Done],
    ) -> None:
        try:
            same_libraries = earlier.get("versions") == now["versions"]
            self.checked_points, mended = recheck(
                reader, self.store.rows(), execute, same_libraries
            )
        except OtherModel as difference:
            raise StudyError(
                f"{self.path} holds a run of a different study: {difference}. Start a new run."
            ) from None
        had, has = earlier.get("settings", {}), now["settings"]
        outdated = self.store.stopped_before(has.get("timeout", 0.0))
        if mended:
            outdated += [row.number for row in self.store.rows() if reader.has_gaps(row)]
        # A run in parts has no evaluations of its own, and is always put together anew.
        answers = self.finished and not now["parts"]
        before, budget = had.get("budget") or math.inf, has.get("budget", math.inf)
        is_smaller = isinstance(before, int | float) and budget < before
        self.has_better_result = answers and is_smaller and not outdated
        if answers and (outdated or budget != before) and not self.has_better_result:
            # This comes first, so that a kill never leaves the old result to pass for the new.
            (self.path / files.REPORT).unlink(missing_ok=True)
            (self.path / files.RESULT).replace(self.path / files.SUPERSEDED)
        elif answers and not self.checked_points:
            raise StudyError(
                f"{self.path} has a result but no evaluations, so nothing shows that it is of "
                "this model. Read it with rbdo_mdao.load or `rbdo show`, or start a new run."
            )
        self.store.forget(outdated)
        if had != has and not self.has_better_result:
            self._write({**earlier, "settings": has})


def _refuse_other_study(path: Path, earlier: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    def lines(manifest: Mapping[str, Any]) -> list[str]:
        settings = manifest.get("settings", {}).items()
        # A run holds what it reused, so the other folder may move or go.
        identity = [
            "a reused run" if name == "reuse" else f"{name} = {value}"
            for name, value in settings
            if name not in _LIMITS
        ]
        for side in filter(earlier.get, ("inputs", "outputs")):
            identity += manifest[side]
        return [f"kind = {manifest.get('kind')}", *manifest.get("definition", ()), *identity]

    for was, is_now in zip_longest(lines(earlier), lines(now), fillvalue="nothing"):
        if was != is_now:
            raise StudyError(
                f"{path} holds a run of a different study or with other settings. Resume it as it "
                f"was, or start a new run.\n  It had: {was}\n  This has: {is_now}"
            )
