"""A line on standard error that shows how a run is going, if that is a terminal."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rbdo_mdao.review.wording import plain


class Progress:
    def __init__(self, title: str) -> None:
        self._title, self._stage, self._points = plain(title), "setting up", 0

    def stage(self, name: str) -> None:
        self._stage = name

    def points(self, count: int) -> None:
        self._points = count

    @contextmanager
    def shown(self) -> Iterator[None]:
        if sys.stderr is None or not sys.stderr.isatty():
            yield
            return
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner
        from rich.text import Text

        spinner = Spinner("dots")

        def line() -> Any:
            spinner.update(
                text=Text(f"{self._title}: {self._stage}, {self._points:,} model points")
            )
            return spinner

        console = Console(stderr=True)
        with Live(get_renderable=line, console=console, transient=True, redirect_stdout=False):
            yield
