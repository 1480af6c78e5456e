"""Tells a table's header and data from the titles, notes and totals around them."""

import re
from itertools import pairwise
from statistics import mode

from rbdo_mdao.tables.cells import is_label, parse_number
from rbdo_mdao.tables.rows import (
    SAMPLE,
    SPACES,
    Rows,
    TableRow,
    mostly,
    split_header,
    with_sign_labels,
)
from rbdo_mdao.tables.table import Table
from rbdo_mdao.tables.text import file_error, folded
from rbdo_mdao.tables.units import is_common_unit, is_same_unit, split_heading

_YEAR = re.compile(r"(19|20)\d\d")
_NEAR_A_YEAR = re.compile(r"[12]\d{3}\b")
# The digits before the decimal mark, of a number long enough to be a measurement.
_WHOLE_DIGITS = re.compile(r"(?<![\w.,])(?=\d[\d.,]{2})\d+")
_NO_UNIT = ("", "-", "unit", "units")

# The columns that hold numbers in most rows.
_Places = frozenset[int]


def find_table(path: str, lines: list[str], rows: Rows, delimiter: str, expected: str) -> Table:
    """Where the header and the data are. `lines` serve only a table laid out with spaces."""
    rows = with_sign_labels(path, rows)
    plain = [row for row in rows if not row.comment][:SAMPLE]
    numeric = _with_numbers(path, plain)
    years = numeric.pop(0).line if _has_years(rows, numeric, expected) else None
    places = mode(row.numeric for row in reversed(numeric))
    first = _first_data(rows, numeric, places)
    above = rows[: rows.index(first)]
    if delimiter == SPACES:
        width = len(first.cells)
        above = [row._replace(cells=split_header(lines[row.line - 1], width)) for row in above]

    header = _find_header(above, places, years)
    if rows[0].cell(0) == "TOA5" and len(rows) > 4:
        # A Campbell logger writes its station, the names, the units and how it sampled.
        _, names, units, _, *rows = rows
        header = [names, units]
    if len(header) == len(places) == 1 and not years:
        _check_lone_heading(path, header[0], above, first, *places)
    if header:
        top = header[-1].line + 1
    else:
        top = next(row.line for row in plain if row is first or not is_label(row.label))
    data = _below(rows, top, header)
    if not data:
        raise file_error(path, top, "there are no rows below the header.")
    data = _without_footer(data, places, delimiter)
    _check_widths(path, data, header, places, delimiter)
    used = {row.line for row in data + header}
    others = [row for row in rows if row.line not in used]
    return Table(
        path,
        top_line=(header or data)[0].line,
        headings=_headings(path, *header) if header else [],
        rows=data,
        left_out=[row for row in others if row.line >= top],
        above=[row for row in others if row.line < top],
        delimiter=delimiter,
    )


def _with_numbers(path: str, rows: Rows) -> Rows:
    if not rows:
        raise file_error(path, None, "the file is empty. Check that it was saved.")
    if numeric := [row for row in rows if row.numeric]:
        return numeric
    cause = "no column of numbers down to here. Save a table with one number in each cell."
    raise file_error(path, rows[-1].line, cause)


def _below(rows: Rows, top: int, header: Rows) -> Rows:
    """The rows from the line `top` on, less comments and repeats of the header."""
    repeats = [[*map(folded, row.cells)] for row in header]
    return [
        row
        for row in rows
        if row.line >= top and not row.comment
        if row.label[0].isdigit() or [*map(folded, row.cells)] not in repeats
    ]


def _has_years(rows: Rows, numeric: Rows, expected: str) -> bool:
    """The first numbers are headings if they are years, and plainly unlike those below."""
    if len(numeric) < 2:
        return False
    first, second = numeric[:2]
    years = [*filter(parse_number, first.cells)]
    is_apart = not any(_NEAR_A_YEAR.match(second.cell(k)) for k in first.numeric)
    in_order = is_apart and len(years) > 1 and years == sorted(set(years))
    has_names = first is rows[0] and any(is_label(first.cell(k)) for k in second.numeric)
    return all(map(_YEAR.fullmatch, years)) and (in_order or has_names or expected in years)


def _first_data(rows: Rows, numeric: Rows, places: _Places) -> TableRow:
    """The first row of numbers, past settings such as 'Batch; 12' that stand above a header."""
    like_data = [row for row in numeric if places <= row.numeric]
    for count, (setting, following) in enumerate(pairwise(like_data[:21])):
        if not is_label(setting.label):
            break
        *before, header = rows[: rows.index(following)]
        if not header.comment and _heads(header, places):
            set_apart = header.line > before[-1].line + 1 and count < 3
            is_short = len(setting.filled) < len(header.filled)
            if set_apart or is_short or setting.label.endswith((":", "=")):
                return following
    return like_data[0]


def _heads(row: TableRow, places: _Places) -> bool:
    """Whether a row names the numeric columns. An index column may go unnamed."""
    # A header that is too short is still the header; the widths are checked later.
    cells = [row.cell(k) for k in sorted(places) if k < len(row.cells) or len(row.cells) == 1]
    if len(cells) > 1 and not cells[0]:
        del cells[0]
    return mostly(cells) and all(map(is_label, filter(None, cells)))


def _is_units(row: TableRow) -> bool:
    cells = row.filled
    if len(cells) > 1 and folded(cells[0]).rstrip(":") in _NO_UNIT:
        del cells[0]
    return all(cell == "-" or is_common_unit(cell) or not split_heading(cell)[0] for cell in cells)


def _find_header(above: Rows, places: _Places, years: int | None) -> Rows:
    """The row of names, or the line of `years`, and then any row of units."""
    # A comment serves if no other row does.
    for rows in ([row for row in above if not row.comment], above):
        heads = [row.line == years or _heads(row, places) for row in rows]
        for k in reversed(range(len(rows))):
            if k and heads[k - 1] and _is_units(rows[k]):
                return rows[k - 1 : k + 1]
            if heads[k]:
                return [rows[k]]
    return []


def _check_lone_heading(
    path: str, header: TableRow, above: Rows, first: TableRow, place: int
) -> None:
    """Over the only numbers, 'about 10.2', or 'broken' under 'Load (N)', may be the first value."""
    cell = header.cell(place)
    if header.comment or split_heading(cell)[1]:
        return
    upper = next((row.cell(place) for row in above if row.line == header.line - 1), "")
    under_a_heading = upper.endswith((")", "]")) and is_common_unit(split_heading(upper)[1])
    own, below = (_WHOLE_DIGITS.search(text) for text in (cell, first.cell(place)))
    if under_a_heading or (own and below and len(own[0]) == len(below[0])):
        raise file_error(
            path,
            header.line,
            f"{cell[:60]!r} can be a heading or a spoilt value. Correct the value, or add the "
            "unit to the heading, as in 'Load (N)'.",
        )


def _without_footer(rows: Rows, places: _Places, delimiter: str) -> Rows:
    # Between spaces, the words of a note spread over the columns.
    is_spread = delimiter == SPACES and 0 in places
    end = len(rows)
    while end > 1 and is_label((last := rows[end - 1]).label):
        if places & last.numeric and not is_spread:
            break
        end -= 1
    if end == len(rows):
        return rows
    # Text straight below the numbers, and only in their columns, may be a mistyped value.
    note = rows[end]
    set_apart = note.line > rows[end - 1].line + 1
    is_note = (is_spread or len(note.filled) == 1) and note.cell(0) and places != {0}
    return rows[:end] if set_apart or is_note else rows


def _check_widths(path: str, rows: Rows, header: Rows, places: _Places, delimiter: str) -> None:
    """Refuse a row whose cells may have slipped out of their columns. Those of a sheet cannot."""
    usual = mode(len(row.cells) for row in rows)
    width = len(header[0].cells) if header else usual
    advice = "Give every row one cell for each column."
    for row in rows if delimiter else ():
        count = len(row.cells)
        extra = row.cells[width:]
        if delimiter == SPACES:
            slipped = count != width
        elif delimiter == ",":
            slipped = any(extra) or (count > max(usual, width) and len(row.numeric) > len(places))
            advice = "If numbers hold commas, separate the cells with semicolons."
        else:
            slipped = any(map(parse_number, extra))
        if slipped:
            cause = f"{count} cell(s) here, but the table has {width} column(s). {advice}"
            raise file_error(path, row.line, cause)


def _headings(path: str, names: TableRow, units: TableRow | None = None) -> list[str]:
    if not units:
        return names.cells
    headings = []
    for index, heading in enumerate(names.cells):
        unit = units.cell(index).strip("()[]{}")
        own = split_heading(heading)[1]
        if folded(unit).rstrip(":") in _NO_UNIT or is_same_unit(unit, own):
            headings.append(heading)
        elif is_common_unit(own) and is_common_unit(unit):
            raise file_error(path, units.line, f"{unit!r} contradicts the heading {heading!r}.")
        else:
            headings.append(f"{heading} ({unit})")
    return headings
