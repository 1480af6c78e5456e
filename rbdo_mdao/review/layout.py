"""A summary as plain data, and as HTML."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING

from rbdo_mdao.results.wording import plain

if TYPE_CHECKING:
    from jinja2 import Environment

# The entries of a ranking that get a row or a bar.
MOST_RANKED = 8


@dataclass(frozen=True)
class Marked:
    """A text that the page colours by its tone: "good", "bad", "unsure" or none."""

    text: str
    tone: str

    def __str__(self) -> str:
        return self.text


# For each word of `selection.outcome`.
HEADLINES = {
    "met": Marked("Targets met", "good"),
    "missed": Marked("Targets missed", "bad"),
    "out of reach": Marked("Targets out of reach", "bad"),
    "infeasible": Marked("The search failed", "bad"),
    "unconverged": Marked("Not converged", "bad"),
    "budget spent": Marked("The budget ran out", "unsure"),
    "in doubt": Marked("In doubt", "unsure"),
    "too close": Marked("Too close to call", "unsure"),
    "too few runs": Marked("Too few runs to tell", "unsure"),
    "unverified": Marked("Not verified", "unsure"),
    "no targets": Marked("No targets set", ""),
}

Cell = str | Marked
Cells = Sequence[Cell]


def marked(outcome: str) -> Marked:
    return Marked(outcome, HEADLINES[outcome].tone)


@dataclass
class Fold:
    """The labels of the rows and sections that are left out, and sentences to stand for them."""

    hidden: set[str] = field(default_factory=set)
    sentences: list[str] = field(default_factory=list)


@dataclass
class SummaryTable:
    """Labels in the first column and figures in the rest; a row of one cell heads a section.

    Below a table that is folded, a page has the whole of it too, closed.
    """

    header: Sequence[str]
    rows: list[Cells]
    fold: Fold = field(default_factory=Fold)

    @property
    def shown(self) -> list[Cells]:
        rows = []
        section = None
        for row in self.rows:
            if len(row) == 1:
                section = row[0]
            if self.fold.hidden.isdisjoint([section, row[0]]):
                rows.append(row)
        return rows


@dataclass(frozen=True)
class Summary:
    """`verdict` is in sentences; `details` are paragraphs on the designs of a comparison."""

    title: str
    subtitle: str
    status: Marked
    verdict: list[str]
    tables: list[SummaryTable]
    warnings: Sequence[str]
    notes: list[str]
    details: Sequence[tuple[str, str]] = ()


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
