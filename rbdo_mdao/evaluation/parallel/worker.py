"""What runs in a worker process. It imports little, so that workers start quickly."""

import atexit
import os
import pickle
import re
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import NamedTuple

from rbdo_mdao.backends.backend import Backend, Done, Job, ModelError, explain, worker_folder
from rbdo_mdao.backends.folders import copy_files
from rbdo_mdao.backends.mishaps import Heard, listening

# A long-lived cluster serves one study after another.
MOST_MODELS = 4
_OWN_FOLDER = (
    "A worker runs in a folder of its own, so give a file that it lacks by its absolute path."
)
_MISSING_FILE = re.compile(r"no such file|not ?found|(cannot|can't|could not) (open|find)", re.I)


class Order(NamedTuple):
    """How to set the model up: `files` are copied from `origin` into a folder under `scratch`.

    Without a `scratch`, the model has the process to itself and runs in `origin`.
    """

    token: str
    recipe: bytes
    import_path: tuple[str, ...]
    origin: str
    files: tuple[str, ...]
    scratch: str
    timeout: float | None


class Reply(NamedTuple):
    """The jobs that finished, in order, and the error that stopped the next."""

    done: list[Done]
    seconds: float
    error: Exception | None
    heard: Heard


_models: dict[str, tuple[Backend, Path]] = {}
# The working folder belongs to the whole process, so its threads take turns.
_turn = threading.Lock()


def gathered(outcomes: Iterable[Done], heard: Heard) -> Reply:
    """Those that come before an error."""
    done = []
    failure = None
    started = time.perf_counter()
    try:
        for outcome in outcomes:
            done.append(outcome)
    except Exception as error:
        failure = error
    return Reply(done, time.perf_counter() - started, failure, heard)


def execute(order: Order, jobs: Sequence[Job]) -> Reply:
    heard = Heard()
    return gathered(outcomes(order, jobs, heard), heard)


def outcomes(order: Order, jobs: Sequence[Job], heard: Heard) -> Iterator[Done]:
    with _turn:
        backend, folder = set_up_once(order)
        with _working_in(folder, order), listening(backend, heard):
            for done in map(backend.execute, jobs):
                yield _advised(done) if order.scratch else done


def _advised(done: Done) -> Done:
    """A model that lacks a file here may have it where it was started."""

    def advised(text: str) -> str:
        return f"{text.rstrip()} {_OWN_FOLDER}" if _MISSING_FILE.search(text) else text

    crashes = tuple((x, ModelError(advised(str(error)))) for x, error in done.crashes)
    return done._replace(reasons=tuple(map(advised, done.reasons)), crashes=crashes)


def set_up_once(order: Order) -> tuple[Backend, Path]:
    if order.token in _models:
        return _models[order.token]
    if len(_models) >= MOST_MODELS:
        shutil.rmtree(_models.pop(next(iter(_models)))[1], ignore_errors=True)
    sys.path.extend(entry for entry in order.import_path if entry not in sys.path)
    try:
        recipe = pickle.loads(order.recipe)
        folder = _own_folder(order) if order.scratch else Path(order.origin)
        with _working_in(folder, order):
            return _models.setdefault(order.token, (recipe.build(recipe), folder))
    except Exception as error:
        advice = f"\n{_OWN_FOLDER}" if order.scratch else ""
        raise ModelError(f"A worker could not set the model up: {explain(error)}{advice}") from None


@contextmanager
def _working_in(folder: Path, order: Order) -> Iterator[None]:
    token = worker_folder.set(folder if order.scratch else None)
    try:
        with chdir(folder):
            yield
    finally:
        worker_folder.reset(token)


def _own_folder(order: Order) -> Path:
    scratch = order.scratch if os.path.isdir(order.scratch) else None
    folder = Path(tempfile.mkdtemp(prefix="rbdo-worker-", dir=scratch))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    for name in order.files:
        copy_files(Path(order.origin, name), folder / name)
    return folder
