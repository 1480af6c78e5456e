"""What runs in a worker process. It imports little, so that workers start quickly."""

import os
import pickle
import shutil
import sys
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import chdir, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import (
    OWN_FOLDER,
    Backend,
    Done,
    Job,
    ModelError,
    explain,
    worker_folder,
)
from rbdo_mdao.backends.folders import copy_files
from rbdo_mdao.backends.mishaps import listening

# A long-lived cluster serves one study after another.
MOST_MODELS = 4


@dataclass(frozen=True)
class Order:
    """How to set the model up: `files` are copied from `origin` into a folder under `scratch`.

    Without a `scratch`, the model has the process to itself and runs in `origin`. The `timeout`
    is infinite if there is none. `describe` gives a point in words.
    """

    token: str
    recipe: bytes
    import_path: tuple[str, ...]
    origin: str
    timeout: float
    describe: Callable[[Array], str] = field(compare=False)
    files: tuple[str, ...] = ()
    scratch: str = ""


# The working folder belongs to the whole process, so its threads take turns.
_turn = threading.Lock()


def execute(order: Order, jobs: Sequence[Job]) -> list[Done]:
    """The task of an executor's worker."""
    return [outcome_of(order, job) for job in jobs]


def outcome_of(order: Order, job: Job) -> Done:
    with _turn:
        backend, folder = set_up_once(order)
        started = time.perf_counter()
        with _working_in(folder, order), listening(backend) as heard:
            done = backend.execute(job)
    return done._replace(seconds=time.perf_counter() - started, warnings=tuple(heard.elements()))


@lru_cache(MOST_MODELS)
def set_up_once(order: Order) -> tuple[Backend, Path]:
    sys.path.extend(entry for entry in order.import_path if entry not in sys.path)
    try:
        recipe = pickle.loads(order.recipe)
        folder = _own_folder(order) if order.scratch else Path(order.origin)
        with _working_in(folder, order):
            return recipe.build(recipe), folder
    except Exception as error:
        advice = f"\n{OWN_FOLDER}" if order.scratch else ""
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
    """It lasts until `set_up_once` forgets the order, or the process ends."""
    scratch = order.scratch if os.path.isdir(order.scratch) else None
    folder = Path(tempfile.mkdtemp(prefix="rbdo-worker-", dir=scratch))
    weakref.finalize(order, shutil.rmtree, folder, ignore_errors=True)
    for name in order.files:
        copy_files(Path(order.origin, name), folder / name)
    return folder
