"""What a model does besides answering: it warns, or ends the process that it runs in."""

import atexit
import ctypes
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rbdo_mdao.backends.backend import Backend

_MOST_QUOTED = 3
_LONGEST_QUOTE = 300
# Python cannot be entered if a library's own thread exits while the caller holds its lock. After
# this many seconds the process then ends by a signal, without a message.
_EXIT_PATIENCE = 3


@dataclass
class Heard:
    """Python warnings by category and place: the first text of each, and how many there were."""

    kinds: dict[tuple[type[Warning], str], tuple[str, int]] = field(default_factory=dict)

    def add(self, category: type[Warning], place: str, text: str, count: int = 1) -> None:
        first, before = self.kinds.get((category, place), (text, 0))
        self.kinds[category, place] = first, before + count

    def absorb(self, other: "Heard") -> None:
        for kind, told in other.kinds.items():
            self.add(*kind, *told)

    def warn(self) -> None:
        """Give one warning for all, of the commonest one's category."""
        kinds = sorted(self.kinds.items(), key=lambda kind: -kind[1][1])
        if not kinds:
            return
        total = sum(count for _, (_, count) in kinds)
        lines = [f"The model gave {total:,} Python warning{'s' * (total > 1)}:"]
        for (_, place), (text, count) in kinds[:_MOST_QUOTED]:
            lines.append(f"  {count:,} from {place}{', the first' * (count > 1)}: {text}")
        if len(kinds) > _MOST_QUOTED:
            lines.append(f"  The rest came from {len(kinds) - _MOST_QUOTED} more.")
        warnings.warn("\n".join(lines), kinds[0][0][0], stacklevel=2)


class _Listener:
    """Stands in for `warnings.showwarning`, so that the user's filters still come first.

    Unlike `catch_warnings`, it leaves nothing broken if two threads' calls overlap.
    """

    def __init__(self, backend: Backend, heard: Heard) -> None:
        self.backend: Backend | None = backend
        self.heard = heard
        self.previous: Any = warnings.showwarning

    def __call__(self, text: object, kind: type[Warning], file: str, line: int, *rest: Any) -> None:
        if self.backend is None or self.backend.in_flight is None:
            self.previous(text, kind, file, line, *rest)
            return
        # A class of the model's own may not exist in the process that hears of it.
        category = next(base for base in kind.__mro__ if base.__module__ == "builtins")
        self.heard.add(category, f"{file}:{line}", f"{kind.__name__}: {text}"[:_LONGEST_QUOTE])


@contextmanager
def listening(backend: Backend, heard: Heard) -> Iterator[None]:
    """Keep the warnings that arise while the model runs in this process."""
    warnings.showwarning = listener = _Listener(backend, heard)  # type: ignore[assignment]
    try:
        yield
    finally:
        listener.backend = None
        while isinstance(shown := warnings.showwarning, _Listener) and shown.backend is None:
            warnings.showwarning = shown.previous


@contextmanager
def watching(backend: Backend) -> Iterator[Heard]:
    """For one call: its model's warnings come as one at the end, and its exit is no success."""
    heard = Heard()
    try:
        with listening(backend, heard), _exit_as_failure(backend):
            yield heard
    finally:
        heard.warn()


@contextmanager
def _exit_as_failure(backend: Backend) -> Iterator[None]:
    """Fortran's STOP and C's exit(0) would end the caller in silence, with the status of success.

    Only the GNU C library is known to let a handler of exits be removed again, and exit itself.
    """
    if sys.platform != "linux" or not hasattr(libc := ctypes.CDLL(None), "gnu_get_libc_version"):
        yield
        return
    process, active = os.getpid(), True

    @ctypes.CFUNCTYPE(None, ctypes.c_void_p)
    def on_exit(_: object) -> None:
        signal.alarm(0)
        if active and backend.in_flight is not None and os.getpid() == process:
            first, *others = np.atleast_2d(backend.in_flight)
            batch = f", or those of {len(others)} more points in its batch" * bool(others)
            inputs = backend.describe(first) + batch
            print(crash_message("ended the process", inputs), file=sys.stderr, flush=True)
            libc.exit(1)

    def remove() -> None:
        nonlocal active
        active, timer = False, signal.getitimer(signal.ITIMER_REAL)
        libc.__cxa_finalize(on_exit)  # This runs both handlers, which then do nothing.
        signal.setitimer(signal.ITIMER_REAL, *timer)

    # Handlers run in reverse order, and the last argument groups them for removal.
    libc.__cxa_atexit(on_exit, None, on_exit)
    libc.__cxa_atexit(libc.alarm, ctypes.c_void_p(_EXIT_PATIENCE), on_exit)
    atexit.register(remove)  # Python may end while another thread is in this call.
    try:
        yield
    finally:
        atexit.unregister(remove)
        remove()


def crash_message(fate: str, inputs: str) -> str:
    return (
        f"The model {fate}. Its inputs were {inputs}. If it has no answer there, raise "
        "openmdao.api.AnalysisError or return NaN."
    )
