"""A run's folder: claimed at the start, never overwritten, and checked before it is resumed."""

import json
import os
import platform
import re
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from importlib.metadata import PackageNotFoundError, version
from itertools import count, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.backend import Backend, Job, Kind
from rbdo_mdao.evaluation.store import Store
from rbdo_mdao.review import files
from rbdo_mdao.review.named import Named

PathLike = str | os.PathLike[str]


def new_run_folder(name: str = "run") -> Path:
    """A path under `runs/` that no run has used, for `out=`. Nothing is created yet."""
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
    manifest = files.read_versioned(folder / files.MANIFEST, files.MANIFEST_VERSION)
    settings = manifest.get("settings")
    return settings if isinstance(settings, dict) else {}


class RunFolder:
    """Holds the folder's lock, which is that of its evaluation store, until it is closed."""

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
    ) -> None:
        self.path = path
        manifest = {
            "format_version": files.MANIFEST_VERSION,
            "kind": kind,
            "study": study,
            "settings": dict(settings),
            "definition": list(definition),
            "model": backend.inventory().digest(),
            "versions": dict(versions()),
            "parts": list(parts),
        }
        manifest = json.loads(json.dumps(manifest))
        earlier = None
        if (path / files.MANIFEST).exists():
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
                    text = json.dumps(manifest, indent=1) + "\n"
                    files.write_atomically(path / files.MANIFEST, text)
            except (OSError, sqlite3.Error, KeyboardInterrupt):
                undo.close()
                # Without its manifest the folder could be neither resumed nor used again.
                if not (path / files.MANIFEST).exists():
                    for leftover in path.glob(f"{files.EVALUATIONS}*"):
                        leftover.unlink()
                raise
            if earlier and (earlier.get("model") != manifest["model"] or not manifest["model"]):
                self._refuse_other_model(backend)
            undo.pop_all()

    @property
    def finished(self) -> bool:
        return (self.path / files.RESULT).exists()

    def _refuse_other_model(self, backend: Backend) -> None:
        """The model's code has changed, so see whether its answers have."""
        stored = self.store.last_point(len(backend.defaults), backend.width)
        if stored is None:
            return
        x, expected = stored
        known = np.isfinite(expected)
        part = backend.part_for(tuple(i for i, c in enumerate(backend.columns) if known[c].any()))
        found = backend.execute(Job(Kind.VALUES, part, x[None])).numbers
        if not np.allclose(found[known], expected[known], rtol=1e-9, atol=0):
            raise StudyError(
                f"{self.path} holds a run of a different study: the model now gives other values "
                f"at {backend.describe(x)}. Start a new run."
            )


def _refuse_other_study(path: Path, earlier: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    def lines(manifest: Mapping[str, Any]) -> list[str]:
        settings = [f"{name} = {value}" for name, value in manifest.get("settings", {}).items()]
        return [f"kind = {manifest.get('kind')}", *manifest.get("definition", ()), *settings]

    for was, is_now in zip_longest(lines(earlier), lines(now), fillvalue="nothing"):
        if was != is_now:
            raise StudyError(
                f"{path} holds a run of a different study or with other settings. Resume it as it "
                f"was, or start a new run.\n  It had: {was}\n  This has: {is_now}"
            )
