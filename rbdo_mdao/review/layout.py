"""A summary as plain data, and its two renderings: terminal text and HTML."""

import io
import textwrap
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Literal

from rbdo_mdao.results.wording import plain

if TYPE_CHECKING:
    from jinja2 import Environment

Tone = Literal["good", "bad", "unsure", ""]

_WIDTH = 80
_NARROWEST_NAMES = 20
_LONGEST_TITLE = 13
_SECTION = "#"
_UNBOUNDED = 1_000_000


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
    """Names in the first column and figures in the rest; a row of one cell heads a section."""

    header: tuple[str, ...]
    rows: list[tuple[Cell, ...]]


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


def as_text(summary: Summary) -> str:
    """Plain text for 80 columns. A table that cannot fit grows wider, and never cuts a number."""
    blocks = [
        paragraph(f"{summary.title}: {summary.subtitle}"),
        *(_table_text(table) for table in summary.tables if table.rows),
        "\n".join(paragraph(note, "  ") for note in summary.notes),
        *(paragraph(f"{name}: {text}", "  ") for name, text in summary.details),
        paragraph(" ".join(summary.verdict)),
        "\n".join(paragraph(f"Warning: {warning}", "  ") for warning in summary.warnings),
    ]
    return "\n\n".join(block for block in blocks if block)


def as_html(summary: Summary) -> str:
    """A fragment for a notebook."""
    return templates().get_template("notebook.html").render(summary=summary)


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(
        plain(text),
        _WIDTH,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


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


def _table_text(table: Table) -> str:
    from rich.box import Box
    from rich.cells import cell_len
    from rich.console import Console
    from rich.padding import Padding
    from rich.table import Table as RichTable
    from rich.text import Text

    def indented(text: str, spaces: int) -> Padding:
        return Padding(Text(text), (0, 0, 0, spaces))

    def measure(column: int) -> int:
        cells = [row[column] for row in rows if len(row) > 1]
        widest = max((cell_len(line) for cell in cells for line in cell.split("\n")), default=0)
        return max(widest, min(cell_len(header[column]), longest_title))

    header, *rows = ([plain(str(cell)) for cell in row] for row in [table.header, *table.rows])
    sections = [row[0] for row in rows if len(row) == 1]
    indent = 2 if sections else 0
    names = max(1, cell_len(header[0]), *(cell_len(row[0]) + indent for row in rows if row[1:]))
    longest_title = _UNBOUNDED
    widths = [measure(column) for column in range(1, len(header))]
    if min(names, _NARROWEST_NAMES) + sum(widths) + 2 * len(widths) > _WIDTH:
        # Put ranges and long titles on two lines before growing wider.
        rows = [[name, *(c.replace(" to ", " to\n") for c in cells)] for name, *cells in rows]
        longest_title = _LONGEST_TITLE
        widths = [measure(column) for column in range(1, len(header))]
    room = max(_WIDTH - sum(widths) - 2 * len(widths), _NARROWEST_NAMES)

    # ASCII, so that a pipe or an old console of any encoding takes it.
    rule = Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)
    grid = RichTable(box=rule, show_edge=False, padding=0)
    grid.add_column(Text(header[0]), overflow="fold", width=min(room, names))
    for title, width in zip(header[1:], widths, strict=True):
        grid.add_column(indented(title, 1), justify="right", overflow="fold", width=width + 1)
    for name, *cells in rows:
        grid.add_row(
            indented(name, indent) if cells else _SECTION, *(indented(c, 1) for c in cells)
        )

    stream = io.StringIO()
    Console(file=stream, width=_UNBOUNDED, height=25, color_system=None, force_jupyter=False).print(
        grid
    )
    # Rich has no cell that spans columns, so the sections' headings go in afterwards.
    lines = [line.rstrip() for line in stream.getvalue().splitlines()]
    return "\n".join(
        paragraph(sections.pop(0)) if sections and line == _SECTION else line for line in lines
    )
