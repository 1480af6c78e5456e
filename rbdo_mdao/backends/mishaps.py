"""What a model does besides answering: it warns, or ends the process that it runs in."""

import atexit
import ctypes
import os
import signal
import sys
import threading
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rbdo_mdao.backends.backend import Backend, ModelWarning, abridged, blame
from rbdo_mdao.checks import MOST_NAMED

# A process that is ending has so many seconds to do so in good order.
PARTING_SECONDS = 5

Heard = Counter[ModelWarning]

# A thread that saw another's alarm would set it again, as if it were the user's.
_timer_lock = threading.Lock()


class _Listener:
    """Stands in for `warnings.showwarning`, so that the user's filters still come first.

    Unlike `catch_warnings`, it leaves nothing broken if two threads' calls overlap.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend: Backend | None = backend
        self.heard = Heard()
        self.previous: Any = warnings.showwarning

    def __call__(self, text: object, kind: type[Warning], file: str, line: int, *rest: Any) -> None:
        if self.backend is None or self.backend.in_flight is None:
            self.previous(text, kind, file, line, *rest)
            return
        # A class of the model's own may not exist in the process that hears of it.
        category = next(base for base in kind.__mro__ if base.__module__ == "builtins")
        quote = abridged(f"{kind.__name__}: {text}")
        self.heard[ModelWarning(category, f"{file}:{line}", quote)] += 1


@contextmanager
def listening(backend: Backend) -> Iterator[Heard]:
    """Keep the warnings that arise while the model runs in this process."""
    warnings.showwarning = listener = _Listener(backend)  # type: ignore[assignment]
    try:
        yield listener.heard
    finally:
        listener.backend = None
        while isinstance(shown := warnings.showwarning, _Listener) and shown.backend is None:
            warnings.showwarning = shown.previous


@contextmanager
def watching(backend: Backend) -> Iterator[Heard]:
    """For one call: its model's warnings come as one at the end, and its exit is no success."""
    with listening(backend) as heard, _exit_as_failure(backend):
        try:
            yield heard
        finally:
            if heard:
                _warn_of_all(heard)


def _warn_of_all(heard: Heard) -> None:
    """In the category of the commonest."""
    total = heard.total()
    quoted = heard.most_common(MOST_NAMED)
    lines = [f"The model gave {total:,} Python warning{'s' if total > 1 else ''}. The commonest:"]
    lines += [f"  {count:,} from {first.place}, as {first.text}" for first, count in quoted]
    warnings.warn("\n".join(lines), quoted[0][0].category, stacklevel=2)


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
            first, *others = backend.in_flight
            batch = f", or those of {len(others)} more points in its batch" if others else ""
            inputs = backend.describe(first) + batch
            print("The model ended the process.", blame(inputs), file=sys.stderr, flush=True)
            libc.exit(1)

    def remove() -> None:
        nonlocal process
        process = None
        with _timer_lock:
            timer = signal.getitimer(signal.ITIMER_REAL)
            libc.__cxa_finalize(on_exit)  # This runs both handlers, which then do nothing.
            signal.setitimer(signal.ITIMER_REAL, *timer)

    # Handlers run in reverse order, and the last argument groups them for removal.
    libc.__cxa_atexit(on_exit, None, on_exit)
    # Python cannot be entered if a library's own thread exits while the caller holds its lock.
    # The alarm then ends the process, without a message.
    libc.__cxa_atexit(libc.alarm, ctypes.c_void_p(PARTING_SECONDS), on_exit)
    atexit.register(remove)  # Python may end while another thread is in this call.
    try:
        yield
    finally:
        atexit.unregister(remove)
        remove()
