"""What runs in a worker process. It imports little, so that workers start quickly."""

import atexit
import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import chdir, suppress
from pathlib import Path
from typing import NamedTuple

from rbdo_mdao.evaluation.backend import Backend, Done, Job

# A long-lived cluster serves one study after another.
_MOST_MODELS = 4
_PARENT_CHECK_SECONDS = 0.1


class Order(NamedTuple):
    """How to set the model up: `files` are copied from `origin` into a folder under `scratch`."""

    token: str
    recipe: bytes
    import_path: tuple[str, ...]
    origin: str
    files: tuple[str, ...]
    scratch: str


class Reply(NamedTuple):
    """The jobs that finished, in order, and the error that stopped the next."""

    done: list[Done]
    seconds: float
    error: Exception | None


_models: dict[str, tuple[Backend, Path]] = {}
# The working folder belongs to the whole process, so its threads take turns.
_turn = threading.Lock()


def execute(order: Order, jobs: Sequence[Job]) -> Reply:
    with _turn:
        backend, folder = _models.get(order.token) or _set_up(order)
        done: list[Done] = []
        started = time.perf_counter()
        with chdir(folder):
            try:
                for job in jobs:
                    done.append(backend.execute(job))
            except Exception as error:
                return Reply(done, time.perf_counter() - started, error)
        return Reply(done, time.perf_counter() - started, None)


def _set_up(order: Order) -> tuple[Backend, Path]:
    if len(_models) >= _MOST_MODELS:
        shutil.rmtree(_models.pop(next(iter(_models)))[1], ignore_errors=True)
    sys.path.extend(entry for entry in order.import_path if entry not in sys.path)
    recipe = pickle.loads(order.recipe)
    scratch = order.scratch if os.path.isdir(order.scratch) else None
    folder = Path(tempfile.mkdtemp(prefix="rbdo-worker-", dir=scratch))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    for name in order.files:
        source = Path(order.origin, name)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if source.is_file():
            shutil.copy2(source, folder / name)
        elif source.is_dir():
            (folder / name).mkdir(exist_ok=True)
    with chdir(folder):
        _models[order.token] = recipe.build(recipe), folder
    return _models[order.token]


def follow_parent(parent: int, scratch: str) -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""
    signal.signal(signal.SIGINT, lambda *_: None)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_PARENT_CHECK_SECONDS)
        with suppress(OSError):
            shutil.rmtree(scratch)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
