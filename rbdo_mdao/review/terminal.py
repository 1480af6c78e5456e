"""A summary as plain text that fits the terminal, and breaks no name or number to do so."""

import shutil
import sys
from collections.abc import Iterator, Sequence

from rbdo_mdao.results.wording import plain
from rbdo_mdao.review.layout import Summary, Table

# Of prose, which is hard to read when wider, and of all that goes to a file or a pipe.
_WIDTH = 80
# Figures leave so much room for the names. A name that lacks room gets a line of its own.
_NARROWEST_NAMES = 20
_GAP = "  "

# The lines of each cell.
_Row = list[list[str]]


def as_text(summary: Summary) -> str:
    width = _available()

    def prose(text: str, indent: str = "") -> str:
        return "\n".join(_wrapped(plain(text), min(width, _WIDTH), indent))

    blocks = [prose(f"{summary.title}: {summary.subtitle}")]
    for table in summary.tables:
        blocks += [*_blocks(table, width), "\n".join(prose(text, _GAP) for text in table.instead)]
    notes = summary.notes
    if any(table.folded for table in summary.tables):
        notes = ["Every row is in the report, in --json and in the record's fields.", *notes]
    blocks += [
        "\n".join(prose(note, _GAP) for note in notes),
        *(prose(f"{name}: {text}", _GAP) for name, text in summary.details),
        prose(" ".join(summary.verdict)),
        "\n".join(prose(f"Warning: {warning}", _GAP) for warning in summary.warnings),
    ]
    return "\n\n".join(block for block in blocks if block)


def _available() -> int:
    try:
        return shutil.get_terminal_size().columns if sys.stdout.isatty() else _WIDTH
    except (AttributeError, ValueError):  # There is no stream, or it is closed.
        return _WIDTH


def _length(text: str) -> int:
    """In the terminal's cells, of which a Chinese letter takes two."""
    from rich.cells import cell_len

    return cell_len(text)


def _wrapped(text: str, width: int, indent: str = "") -> list[str]:
    """Broken at spaces alone."""
    first, *words = text.split(" ")
    lines = [first]
    for word in words:
        if _length(joined := f"{lines[-1]} {word}") <= width:
            lines[-1] = joined
        elif word:
            lines.append(indent * (_length(indent + word) <= width) + word)
    return lines


def _blocks(table: Table, width: int) -> Iterator[str]:
    """The table, or several with a part of its columns each if it cannot fit."""
    if not (shown := table.shown):
        return
    indent = _GAP * any(len(row) == 1 for row in shown)
    header = [[plain(title)] for title in table.header]
    rows = [
        [[indent * bool(cells) + plain(str(name))], *([plain(str(cell))] for cell in cells)]
        for name, *cells in shown
    ]
    names = _widths([header, *rows])[0]
    room = width - min(names, _NARROWEST_NAMES)
    if _span(_widths([header, *rows])[1:]) > room:
        widths = _widths([[[""]] * len(header), *rows])
        header[1:] = [_heading(t, w) for (t,), w in zip(header[1:], widths[1:], strict=True)]
    if _span(_widths([header, *rows])[1:]) > room:
        rows = [[row[0], *(_range(cell) for (cell,) in row[1:])] for row in rows]
    widths = _widths([header, *rows])
    groups: list[list[int]] = [[]]
    for column in range(1, len(header)):
        if groups[-1] and _span([widths[c] for c in (*groups[-1], column)]) > room:
            groups.append([])
        groups[-1].append(column)
    for group in groups:
        parts = [[row[c] for c in (0, *group) if c < len(row)] for row in (header, *rows)]
        yield "\n".join(_lines(parts, width))


def _heading(title: str, width: int) -> list[str]:
    return _wrapped(title, max(width, *map(_length, title.split(" "))))


def _range(cell: str) -> list[str]:
    return cell.replace(" to ", " to\n").split("\n")


def _widths(rows: Sequence[_Row]) -> list[int]:
    columns = zip(*(row for row in rows if len(row) > 1), strict=True)
    return [max(_length(line) for cell in column for line in cell) for column in columns]


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GAP) * len(widths)


def _lines(rows: Sequence[_Row], width: int) -> Iterator[str]:
    """The first row is the header."""
    _, *widths = _widths(rows)
    lengths = [_length(row[0][0]) for row in rows if len(row) > 1]
    names = max((length for length in lengths if length + _span(widths) <= width), default=0)
    for at, ((name,), *cells) in enumerate(rows):
        if not cells:
            yield from _wrapped(name, width, _GAP)
            continue
        if _length(name) > names:
            yield from [name] if _length(name) <= width else _wrapped(name.lstrip(), width, _GAP)
            name = ""
        height = max(map(len, cells))
        # Titles stand on the rule, and figures hang from their name's line.
        for line in range(-height, 0) if at == 0 else range(height):
            own = name if line in (0, -1) else ""
            texts = [cell[line] if -len(cell) <= line < len(cell) else "" for cell in cells]
            padded = [" " * (w - _length(t)) + t for t, w in zip(texts, widths, strict=True)]
            yield _GAP.join([own + " " * (names - _length(own)), *padded]).rstrip()
        if at == 0:
            yield "-" * (names + _span(widths))
