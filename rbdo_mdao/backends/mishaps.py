"""What a model does besides answering: it warns, or ends the process that it runs in."""

import atexit
import ctypes
import os
import signal
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rbdo_mdao.backends.backend import Backend

# The one warning quotes the commonest of a model's, and must stay readable.
_MOST_QUOTED = 3
_LONGEST_QUOTE = 300
# Python cannot be entered if a library's own thread exits while the caller holds its lock. After
# this many seconds the process then ends by a signal, without a message.
_EXIT_PATIENCE = 3


class Heard:
    """Python warnings by category and place: how many there were, and the first text of each."""

    def __init__(self) -> None:
        self.counts: Counter[tuple[type[Warning], str]] = Counter()
        self.texts: dict[tuple[type[Warning], str], str] = {}

    def absorb(self, other: "Heard") -> None:
        self.counts.update(other.counts)
        self.texts = other.texts | self.texts

    def warn(self) -> None:
        """Give one warning for all, of the commonest one's category."""
        total = self.counts.total()
        if not total:
            return
        lines = [f"The model gave {total:,} Python warning{'s' if total > 1 else ''}:"]
        quoted = self.counts.most_common(_MOST_QUOTED)
        for kind, count in quoted:
            which = ", the first" if count > 1 else ""
            lines.append(f"  {count:,} from {kind[1]}{which}: {self.texts[kind]}")
        if others := len(self.counts) - len(quoted):
            lines.append(f"  The rest came from {others} more.")
        warnings.warn("\n".join(lines), quoted[0][0][0], stacklevel=2)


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
        key = category, f"{file}:{line}"
        self.heard.counts[key] += 1
        self.heard.texts.setdefault(key, f"{kind.__name__}: {text}"[:_LONGEST_QUOTE])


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
    # A forked child inherits the handler, and must not act on it.
    process: int | None = os.getpid()

    @ctypes.CFUNCTYPE(None, ctypes.c_void_p)
    def on_exit(_: object) -> None:
        signal.alarm(0)
        if backend.in_flight is not None and os.getpid() == process:
            first, *others = np.atleast_2d(backend.in_flight)
            batch = f", or those of {len(others)} more points in its batch" if others else ""
            inputs = backend.describe(first) + batch
            print(crash_message("ended the process", inputs), file=sys.stderr, flush=True)
            libc.exit(1)

    def remove() -> None:
        nonlocal process
        process = None
        timer = signal.getitimer(signal.ITIMER_REAL)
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
