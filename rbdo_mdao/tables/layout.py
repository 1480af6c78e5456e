"""Tells a table's header and data from the titles, notes and totals around them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from rbdo_mdao.tables.cells import Year, is_label, parse_number
from rbdo_mdao.tables.rows import SAMPLE, SPACES, Row, split_header, with_sign_labels
from rbdo_mdao.tables.text import file_error, folded
from rbdo_mdao.tables.units import is_common_unit, is_same_unit, split_heading

_YEAR = re.compile(r"(19|20)\d\d")
_NEAR_A_YEAR = re.compile(r"[12]\d{3}\b")


class Layout(NamedTuple):
    """`headings` is empty without a header. `left_out` holds the rows below it that are not
    data, and `above` the titles and settings."""

    header_line: int | None
    headings: list[str]
    rows: list[Row]
    left_out: list[Row]
    above: list[Row]


def _numeric_places(row: Row) -> frozenset[int]:
    return frozenset(k for k, cell in enumerate(row.cells) if parse_number(cell))


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _heads(row: Row, places: frozenset[int]) -> bool:
    """Whether a row names the numeric columns. An index column may go unnamed."""
    # A header that is too short is still the header; the widths are checked later.
    cells = [row.cell(k) for k in sorted(places) if k < len(row.cells) or len(row.cells) == 1]
    if len(cells) > 1 and not cells[0]:
        cells = cells[1:]
    named = sum(map(is_label, cells))
    return 2 * named > len(cells) and all(is_label(cell) for cell in cells if cell)


def _is_units(row: Row) -> bool:
    cells = _filled(row)
    if len(cells) > 1 and folded(cells[0]).rstrip("s:") == "unit":
        cells = cells[1:]
    return all(cell == "-" or is_common_unit(cell) or not split_heading(cell)[0] for cell in cells)


def _with_years(rows: list[Row], expected: str) -> list[Row]:
    """The first numbers are headings if they are years, and plainly unlike those below."""
    numeric = (k for k, row in enumerate(rows) if not row.comment and _numeric_places(row))
    if (first := next(numeric, None)) is None or (second := next(numeric, None)) is None:
        return rows
    row, places = rows[first], _numeric_places(rows[first])
    years = [row.cells[k] for k in sorted(places)]
    is_apart = not any(_NEAR_A_YEAR.match(rows[second].cell(k)) for k in places)
    in_order = is_apart and len(years) > 1 and years == sorted(set(years))
    has_names = not first and any(is_label(row.cell(k)) for k in _numeric_places(rows[second]))
    if all(map(_YEAR.fullmatch, years)) and (in_order or has_names or expected in years):
        rows[first] = row._replace(cells=[Year(c) if c in years else c for c in row.cells])
    return rows


def _first_data(rows: Sequence[Row], places: frozenset[int]) -> int:
    """The first row of numbers, past settings such as 'Batch; 12' that stand above a header."""
    like_data = [
        k for k, row in enumerate(rows) if not row.comment and places <= _numeric_places(row)
    ]
    for count, index in enumerate(like_data[:20]):
        if not is_label(_filled(rows[index])[0]):
            break
        if count + 1 == len(like_data):
            break
        following = like_data[count + 1]
        header = rows[following - 1]
        if following - 1 > index and not header.comment and _heads(header, places):
            set_apart = header.line > rows[following - 2].line + 1 and count < 3
            is_setting = _filled(rows[index])[0].endswith((":", "="))
            if set_apart or is_setting or len(_filled(rows[index])) < len(_filled(header)):
                return following
    return like_data[0]


def _whole_digits(cell: str) -> int | None:
    """The digits before the decimal mark, of a number long enough to be a measurement."""
    match = re.search(r"(?<![\w.,])(?=\d[\d.,]{2})\d+", cell)
    return len(match[0]) if match else None


def _check_lone_heading(
    path: str, header: Row, above: Sequence[Row], first: Row, place: int
) -> None:
    """Over the only numbers, 'about 10.2', or 'broken' under 'Load (N)', may be the first value."""
    cell = header.cell(place)
    if header.comment or split_heading(cell)[1]:
        return
    upper = next((row.cell(place) for row in above if row.line == header.line - 1), "")
    under_a_heading = upper.endswith((")", "]")) and is_common_unit(split_heading(upper)[1])
    digits = _whole_digits(cell)
    if under_a_heading or (digits and digits == _whole_digits(first.cell(place))):
        raise file_error(
            path,
            header.line,
            f"{cell[:60]!r} can be a heading or a spoilt value. Correct the value, or add the "
            "unit to the heading, as in 'Load (N)'.",
        )


def _find_header(above: Sequence[Row], places: frozenset[int]) -> tuple[Row | None, Row | None]:
    """The row of names and the row of units, either of which may be absent."""
    for candidates in ([row for row in above if not row.comment], above):
        for index in reversed(range(len(candidates))):
            row = candidates[index]
            if index and _is_units(row) and _heads(candidates[index - 1], places):
                return candidates[index - 1], row
            if _heads(row, places):
                return row, None
    return None, None


def _check_widths(
    path: str, rows: Sequence[Row], header: Row | None, places: frozenset[int], delimiter: str
) -> None:
    """Refuse a row whose cells may have slipped out of their columns."""
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    width = len(header.cells) if header else usual
    for row in rows:
        extra = row.cells[width:]
        if delimiter == SPACES:
            slipped = len(row.cells) != width
        elif delimiter == ",":
            slipped = any(extra) or (
                len(row.cells) > max(usual, width) and len(_numeric_places(row)) > len(places)
            )
        else:
            # The cells of a sheet cannot slip.
            slipped = bool(delimiter) and any(map(parse_number, extra))
        if slipped:
            advice = "Give every row one cell for each column."
            if delimiter == ",":
                advice = "If numbers hold commas, separate the cells with semicolons."
            raise file_error(
                path,
                row.line,
                f"{len(row.cells)} cell(s) here, but the table has {width} column(s). {advice}",
            )


def _without_footer(rows: list[Row], places: frozenset[int], delimiter: str) -> list[Row]:
    end = len(rows)
    while end > 1 and is_label(_filled(rows[end - 1])[0]):
        row = rows[end - 1]
        if any(parse_number(row.cell(k)) for k in places) and not (
            delimiter == SPACES and 0 in places
        ):
            break
        end -= 1
    if end == len(rows):
        return rows
    # Text straight below the numbers, and only in their columns, may be a mistyped value.
    set_apart = rows[end].line > rows[end - 1].line + 1
    one_phrase = len(_filled(rows[end])) == 1 or (delimiter == SPACES and 0 in places)
    is_note = one_phrase and rows[end].cell(0) and places != {0}
    return rows[:end] if set_apart or is_note else rows


def _headings(path: str, header: Row, units: Row | None) -> list[str]:
    headings = list(header.cells)
    for index, heading in enumerate(headings if units else ()):
        assert units is not None
        unit, own = units.cell(index).strip("()[]{}"), split_heading(heading)[1]
        if folded(unit).rstrip(":") in ("", "-", "unit", "units") or is_same_unit(unit, own):
            continue
        if is_common_unit(own) and is_common_unit(unit):
            raise file_error(path, units.line, f"{unit!r} contradicts the heading {heading!r}.")
        headings[index] = f"{heading} ({unit})"
    return headings


def find_layout(
    path: str, lines: Sequence[str], rows: list[Row], delimiter: str, expected: str
) -> Layout:
    """Where the header and the data are. `lines` serve only a table laid out with spaces."""
    rows = _with_years(with_sign_labels(path, rows), expected)
    plain = [row for row in rows if not row.comment][:SAMPLE]
    patterns = Counter(filter(None, map(_numeric_places, reversed(plain))))
    if not patterns:
        if not plain:
            raise file_error(path, None, "the file is empty. Check that it was saved.")
        raise file_error(
            path,
            plain[-1].line,
            "no column of numbers down to here. Save a table with one number in each cell.",
        )
    places = patterns.most_common(1)[0][0]
    head = [row for row in rows if row.line <= plain[-1].line]
    start = _first_data(head, places)
    above = head[:start]
    if delimiter == SPACES:
        width = len(head[start].cells)
        above = [
            row
            if Year in map(type, row.cells)
            else row._replace(cells=split_header(lines[row.line - 1], width))
            for row in above
        ]
    header, units = _find_header(above, places)
    if rows[0].cell(0) == "TOA5" and len(rows) > 4:
        # A Campbell logger writes its station, the names, the units and how it sampled.
        _, header, units, _, *rows = rows
    if header and not units and len(places) == 1:
        _check_lone_heading(path, header, above, head[start], min(places))
    if header:
        first_line = (units or header).line + 1
    else:
        first_line = next(
            r.line for r in plain if r.line == head[start].line or not is_label(_filled(r)[0])
        )
    below = [row for row in rows if row.line >= first_line and not row.comment]
    repeats = [list(map(folded, row.cells)) for row in (header, units) if row]
    data = [
        r for r in below if _filled(r)[0][0].isdigit() or list(map(folded, r.cells)) not in repeats
    ]
    if not data:
        raise file_error(path, first_line, "there are no rows below the header.")
    kept = _without_footer(data, places, delimiter)
    _check_widths(path, kept, header, places, delimiter)
    lines_used = {row.line for row in (*kept, header, units) if row}
    others = [row for row in rows if row.line not in lines_used]
    return Layout(
        header.line if header else None,
        _headings(path, header, units) if header else [],
        kept,
        [row for row in others if row.line >= first_line],
        [row for row in others if row.line < first_line],
    )
