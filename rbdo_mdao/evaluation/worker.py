"""What runs in a worker process. It imports little, so that workers start quickly."""

import atexit
import gc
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
from itertools import accumulate
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from rbdo_mdao.evaluation.backend import Backend, Done, Job, ModelError, explain

# A long-lived cluster serves one study after another.
_MOST_MODELS = 4
_PARENT_CHECK_SECONDS = 0.1
# A larger folder holds results, not templates; a worker gets an empty one of its name.
_MOST_FOLDER_BYTES = 2**28
_OWN_FOLDER = (
    "A worker runs in a folder of its own, so give a file that it lacks by its absolute path."
)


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
        if isinstance(found := _set_up_once(order), ModelError):
            return Reply([], 0.0, found)
        backend, folder = found
        done: list[Done] = []
        started = time.perf_counter()
        with chdir(folder):
            try:
                for job in jobs:
                    done.append(backend.execute(job))
            except Exception as error:
                lacks_file = isinstance(error.__cause__, FileNotFoundError)
                failure = ModelError(f"{error} {_OWN_FOLDER}") if lacks_file else error
                return Reply(done, time.perf_counter() - started, failure)
        return Reply(done, time.perf_counter() - started, None)


def _set_up_once(order: Order) -> tuple[Backend, Path] | ModelError:
    try:
        return _models.get(order.token) or _set_up(order)
    except Exception as error:
        return ModelError(f"A worker could not set the model up: {explain(error)}\n{_OWN_FOLDER}")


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
        elif source.is_dir() and _is_small(source) and not folder.is_relative_to(source):
            shutil.copytree(
                source, folder / name, dirs_exist_ok=True, ignore_dangling_symlinks=True
            )
        elif source.is_dir():
            (folder / name).mkdir(exist_ok=True)
    with chdir(folder):
        _models[order.token] = recipe.build(recipe), folder
    return _models[order.token]


def _is_small(folder: Path) -> bool:
    sizes = (max(path.lstat().st_size, 2**14) for path in folder.rglob("*"))
    return all(total <= _MOST_FOLDER_BYTES for total in accumulate(sizes))


def start(parent: int, order: Order) -> None:
    """Set a local worker up at once, while the parent is busy with the first points."""
    _follow_parent(parent, order.scratch)
    # Collecting garbage is a good part of the time that imports take, and of that to exit.
    gc.disable()
    _set_up_once(order)
    gc.freeze()
    gc.enable()


def _follow_parent(parent: int, scratch: str) -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""
    from loky.backend.utils import kill_process_tree

    signal.signal(signal.SIGINT, lambda *_: None)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_PARENT_CHECK_SECONDS)
        shutil.rmtree(scratch, ignore_errors=True)
        # The programs that the model started go too.
        with suppress(Exception):
            kill_process_tree(SimpleNamespace(pid=os.getpid()))
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
