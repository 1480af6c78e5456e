"""How a run is going, on standard error: one live line on a terminal, and plain lines in a log."""

import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rbdo_mdao.results.wording import plain

# So many of the latest requests tell what a point costs, and no fewer points.
_TIMED, _LEAST_TIMED = 8, 3
# In seconds: a run is long if points that cost the first will take the second, or after a minute.
_SLOW_POINT, _LONG_RUN = 0.02, 2.0
# In seconds: between the lines of a log, and the length from which a budget is advised.
_INTERVAL, _TOO_LONG = 60.0, 600.0
# In seconds: with less of our own time, it is mostly that of setting up.
_TELLING = 10.0
_UNITS = (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1))


class Progress:
    """A short run writes nothing to a log. `budgeted` says whether the call has a budget."""

    def __init__(self, title: str, budgeted: bool = False) -> None:
        self._title, self._stage, self._points, self._best = plain(title), "setting up", 0, ""
        self._budgeted, self.expected = budgeted, 0
        self._is_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._started = self._asked = time.perf_counter()
        self._timed: deque[tuple[int, float]] = deque(maxlen=_TIMED)
        self._is_long = False
        # Our own seconds, and the cost of a point in the last forecast with the time of that.
        self._own = self._told = self._told_at = 0.0

    def stage(self, name: str) -> None:
        if name != self._stage:
            self._stage = name
            self._log()

    def best(self, design: str) -> None:
        self._best = plain(design)

    def points(self, count: int) -> None:
        """Called before and after the model runs: the time between is its, and the rest ours."""
        now = time.perf_counter()
        if count > self._points:
            self._timed.append((count - self._points, now - self._asked))
        else:
            self._own += now - self._asked
        self._points, self._asked = count, now
        if self._timed and now - self._told_at >= _INTERVAL * bool(self._told):
            self._forecast()

    def _forecast(self) -> None:
        """It is given again whenever the last one proves far off."""
        # The first point often pays for setting up, and replayed ones cost nothing.
        costs = sorted(seconds / count for count, seconds in self._timed)
        if sum(count for count, _ in self._timed) < _LEAST_TIMED and sum(costs) < _INTERVAL:
            return
        model, own = costs[(len(costs) - 1) // 2], self._own / self._points * (self._own > _TELLING)
        cost = model + own
        left = cost * max(self.expected - self._points, 0)
        if cost < _SLOW_POINT or left < _LONG_RUN or self._told / 2 < cost < 2 * self._told:
            return
        self._told, self._told_at = cost, self._asked
        ours = f", and our own work on it {_duration(own)}" if own > model / 10 else ""
        advice = " Give budget=N (--budget N) to cap them." * (
            left > _TOO_LONG and not self._budgeted
        )
        if left > _TOO_LONG and self._budgeted:
            advice = " A smaller budget= would shorten it."
        # The count is a guess, which more digits would hide.
        expected = int(float(f"{self.expected:.2g}"))
        self._write(
            f"a model point takes about {_duration(model)}{ours}. If the run needs {expected:,} "
            f"points, it will take about {_duration(left)} more.{advice}"
        )
        self._is_long = True
        self._log()

    def _status(self) -> str:
        best = f"; best so far: {self._best}" if self._best else ""
        elapsed = _duration(time.perf_counter() - self._started)
        return f"{self._stage}, {self._points:,} model points in {elapsed}{best}"

    def _log(self) -> None:
        if self._is_long and not self._is_terminal:
            self._write(self._status())

    def _write(self, text: str) -> None:
        # A log that has gone away is no reason to lose the run.
        with suppress(OSError, ValueError):
            if sys.stderr is not None:
                print(f"{self._title}: {text}", file=sys.stderr, flush=True)

    @contextmanager
    def shown(self) -> Iterator[None]:
        with self._live_line() if self._is_terminal else self._each_minute():
            yield

    @contextmanager
    def _each_minute(self) -> Iterator[None]:
        """From a thread, since one point may take hours."""
        done = threading.Event()

        def tell() -> None:
            while not done.wait(_INTERVAL):
                self._is_long = True
                self._log()

        thread = threading.Thread(target=tell, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    @contextmanager
    def _live_line(self) -> Iterator[None]:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner
        from rich.text import Text

        spinner = Spinner("dots")

        def line() -> Any:
            spinner.update(text=Text(f"{self._title}: {self._status()}"))
            return spinner

        console = Console(stderr=True)
        with Live(get_renderable=line, console=console, transient=True, redirect_stdout=False):
            yield


def _duration(seconds: float) -> str:
    name, length = next((unit for unit in _UNITS if seconds >= 2 * unit[1]), _UNITS[-1])
    count = f"{float(f'{seconds / length:.2g}'):g}"
    return f"{count} {name}{'s' * (count != '1')}"
