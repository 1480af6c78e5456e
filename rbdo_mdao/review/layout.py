"""A summary as plain data, and as HTML."""

from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Literal

from rbdo_mdao.results.wording import plain

if TYPE_CHECKING:
    from jinja2 import Environment

Tone = Literal["good", "bad", "unsure", ""]


@dataclass(frozen=True)
class Marked:
    """A cell that the page colours."""

    text: str
    tone: Tone

    def __str__(self) -> str:
        return self.text


Cell = str | Marked


@dataclass(frozen=True)
class Table:
    """Names in the first column and figures in the rest; a row of one cell heads a section.

    The rows at `folded` are left out, and the sentences `instead` stand for them. A page has the
    whole table too, closed.
    """

    header: tuple[str, ...]
    rows: list[tuple[Cell, ...]]
    folded: frozenset[int] = frozenset()
    instead: tuple[str, ...] = ()

    @property
    def shown(self) -> list[tuple[Cell, ...]]:
        return [row for at, row in enumerate(self.rows) if at not in self.folded]


@dataclass(frozen=True)
class Summary:
    """`verdict` is in sentences; `details` are paragraphs on the designs of a comparison."""

    title: str
    subtitle: str
    status: Marked
    verdict: list[str]
    tables: list[Table]
    warnings: list[str]
    notes: list[str]
    details: tuple[tuple[str, str], ...] = ()


def as_html(summary: Summary) -> str:
    """A fragment for a notebook."""
    return templates().get_template("notebook.html").render(summary=summary)


@cache
def templates() -> "Environment":
    """The HTML templates, which escape every value."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    return Environment(
        loader=PackageLoader("rbdo_mdao.review"),
        autoescape=True,
        finalize=lambda value: plain(value) if type(value) is str else value,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
