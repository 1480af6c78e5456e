"""A table read from a file, and the numbers in its columns."""

from __future__ import annotations

import difflib
import os
import reprlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.tables import extras, sheets
from rbdo_mdao.tables.cells import Number, Uncalculated, parse_number
from rbdo_mdao.tables.layout import Layout, find_layout
from rbdo_mdao.tables.rows import SAMPLE, find_delimiter, split_rows, with_heading_of_names
from rbdo_mdao.tables.text import file_error, folded, read_bytes, split_lines
from rbdo_mdao.tables.units import is_common_unit, is_same_unit, split_heading

_MARK_NAMES = {".": "point", ",": "comma"}
_NO_DELIMITER = ""
_UNIT_HEADINGS = ("unit", "units", "uom", "einheit")


@dataclass(frozen=True, eq=False)
class Column:
    """A column's numbers, the line of each, and the lines where its cell is empty."""

    name: str
    unit: str  # as written, or empty
    values: Array
    lines: list[int]
    empty_lines: list[int]


def _only_marks(numbers: Iterable[Number | None]) -> set[str]:
    return {mark for n in numbers if n and len(n.readings) == 1 for mark in n.readings}


@dataclass(frozen=True)
class Table:
    """The cells of a file, with its header found."""

    path: str
    layout: Layout
    delimiter: str
    decimal: str | None
    # A DataFrame's index stands before the columns that the user counts.
    index_columns: int = 0

    def error(self, line: int | None, cause: str) -> StudyError:
        """The error for a fault at a line of this file."""
        return file_error(self.path, line, cause)

    @property
    def top_line(self) -> int | None:
        """The header's line, or the first row's if there is none; None for a DataFrame."""
        layout = self.layout
        return layout.header_line if layout.headings else layout.rows[0].line

    def without_extras(self, *used: int) -> Table:
        """Leave out the rows that their labels show to be no data of these columns."""
        return self._without(extras.by_labels(self.layout.rows, self.layout.headings, used))

    def measurements(self, index: int) -> tuple[Table, Column]:
        """The table without the rows that sum up a column or set its limits, and that column."""
        table = self.without_extras(index)
        column, rows = table.column(index), [row for row in table.layout.rows if row.cell(index)]
        if lines := extras.by_values(self.path, rows, column.values, index):
            table = table._without(lines)
            column = table.column(index)
        return table, column

    def _without(self, lines: set[int]) -> Table:
        rows = self.layout.rows
        if len(lines) == len(rows):
            raise self.error(rows[0].line, "there are only totals here. Give the values.")
        left_out = self.layout.left_out + [row for row in rows if row.line in lines]
        kept = [row for row in rows if row.line not in lines]
        return replace(self, layout=self.layout._replace(rows=kept, left_out=left_out))

    def heading(self, index: int) -> str:
        """A column's heading as written; empty if it has none."""
        headings = self.layout.headings
        return headings[index] if index < len(headings) else ""

    def numeric_columns(self) -> list[int]:
        """The columns in which at least half of the filled cells are numbers."""
        rows = self.layout.rows[:SAMPLE]
        found = []
        for index in range(self.index_columns, max(len(row.cells) for row in rows)):
            cells = [cell for row in rows if (cell := row.cell(index))]
            if cells and 2 * sum(parse_number(cell) is not None for cell in cells) >= len(cells):
                found.append(index)
        return found

    def describe(self, columns: Iterable[int]) -> str:
        """The columns, listed for a message."""
        names = [repr(self.heading(k)[:60]) if self.heading(k) else f"column {k}" for k in columns]
        return ", ".join(names[:20]) + (" and more" if len(names) > 20 else "") or "none"

    def find(self, name: str) -> int:
        """The column with this heading, in any letter case, with or without its unit."""
        headings, line = self.layout.headings, self.layout.header_line
        if not headings:
            raise self.error(
                self.layout.rows[0].line,
                f"no header above this row names {name!r}. Add one, or give the column's position.",
            )
        bare = [split_heading(heading)[0] for heading in headings]
        for spelling in (str.strip, folded):
            for names in (headings, bare):
                found = [k for k, own in enumerate(names) if spelling(own) == spelling(name)]
                if len(found) == 1:
                    return found[0]
                if found:
                    raise self.error(
                        line, f"columns {found} are all named {name!r}. Give one's position."
                    )
        known = {folded(own): own for own in bare}
        nearest = difflib.get_close_matches(folded(name), known, n=1)
        advice = f" Did you mean {known[nearest[0]]!r}?" if nearest else ""
        if not all(map(str.isascii, headings)):
            advice += " If the names look garbled, give the file's encoding=."
        listed = self.describe(k for k, heading in enumerate(headings) if heading)
        raise self.error(line, f"no column is named {name!r}; there are {listed}.{advice}")

    def column(self, index: int) -> Column:
        """The numbers in a column. A filled cell that is not a finite number is an error."""
        name, unit = split_heading(self.heading(index))
        numbers, cells, empty_lines = {}, {}, []
        has_unit_column = self._holds_units(index + 1)
        for row in self.layout.rows:
            if not (cell := row.cell(index)):
                empty_lines.append(row.line)
                continue
            if isinstance(cell, Uncalculated):
                raise self.error(
                    row.line,
                    f"the formula in {self.describe([index])} has no stored result. Open the "
                    "workbook in a spreadsheet program, and save it again.",
                )
            number = parse_number(cell)
            if number is None or not all(abs(v) < np.inf for v in number.readings.values()):
                raise self.error(
                    row.line,
                    f"{reprlib.repr(cell)} in {self.describe([index])} is not a finite number. "
                    "Correct it, or delete the row.",
                )
            own = number.unit or (row.cell(index + 1) if has_unit_column else "")
            unit = unit or own
            if own and not is_same_unit(own, unit):
                shown = cell if number.unit else f"{cell} {own}"
                raise self.error(
                    row.line, f"{shown!r} is not in {unit!r} like its column. Use one unit."
                )
            numbers[row.line], cells[row.line] = number, cell
        mark = self._decimal_mark(numbers, cells)
        for line, number in numbers.items():
            if mark not in number.readings:
                raise self.error(
                    line,
                    f"{cells[line]!r} does not fit the decimal {_MARK_NAMES[mark]} of its column. "
                    "Use one decimal mark throughout.",
                )
        values = np.array([number.readings[mark] for number in numbers.values()])
        return Column(name, unit, values, list(numbers), empty_lines)

    def _holds_units(self, index: int) -> bool:
        """Whether this column gives each row's unit. A 'unit' may be a machine or a part, too."""
        cells = [cell for row in self.layout.rows[:SAMPLE] if (cell := row.cell(index))]
        heading = folded(self.heading(index))
        if heading in _UNIT_HEADINGS:
            return bool(cells) and all(map(is_common_unit, cells))
        return not heading and all(len(cell) > 1 and is_common_unit(cell) for cell in cells or [""])

    def _decimal_mark(self, numbers: dict[int, Number], cells: dict[int, str]) -> str:
        """The mark that the column shows, or else the table; '1,234' alone shows neither."""
        if self.decimal:
            return self.decimal
        if _only_marks(numbers.values()):
            return max(".,", key=lambda mark: sum(mark in n.readings for n in numbers.values()))
        unsure = [line for line, n in numbers.items() if n.readings["."] != n.readings[","]]
        if not unsure:
            return "."
        others = _only_marks(
            parse_number(c) for row in self.layout.rows[:SAMPLE] for c in row.cells
        )
        if len(others) == 1:
            return others.pop()
        mark = "," if self.delimiter == ";" else "."  # the custom that goes with the separator
        whole = [
            abs(n.readings["."]) for n in numbers.values() if n.readings["."] == n.readings[","]
        ]
        least = min(abs(numbers[line].readings[mark]) for line in unsure)
        # Beside 950, the value 1.020 looks like a thousand and twenty.
        if all(mark in cells[line] for line in unsure) and max(whole, default=0) < 30 * least:
            return mark
        low, high = sorted(numbers[unsure[0]].readings.values(), key=abs)
        raise self.error(
            unsure[0],
            f"{cells[unsure[0]]!r} can be {low:g} or {high:g}, and no other cell shows which. "
            "Give decimal='.' or decimal=','.",
        )


def read_table(
    source: Any,
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    expected: str = "",
) -> Table:
    """Read a text table, a workbook or a DataFrame. `expected` is a heading that it should have."""
    if decimal not in (None, ".", ","):
        raise StudyError(f"decimal must be '.' or ',', not {decimal!r}.")
    if sheets.is_frame(source):
        if (sheet, encoding) != (None, None):
            raise StudyError("sheet= and encoding= are for a file, not for a DataFrame.")
        layout, index_columns = sheets.frame_layout(source)
        return Table(sheets.FRAME, layout, _NO_DELIMITER, decimal, index_columns)
    if not isinstance(source, str | os.PathLike) or "\x00" in os.fsdecode(source):
        raise StudyError(f"Expected the path of a table, not {reprlib.repr(source)}.")
    name = os.path.expanduser(os.fsdecode(source))
    raw = read_bytes(name)
    if raw.startswith(sheets.ZIP_START):
        name, rows = sheets.read_sheet(name, raw, sheet)
        return Table(
            name, find_layout(name, [], rows, _NO_DELIMITER, expected), _NO_DELIMITER, decimal
        )
    if sheet is not None:
        raise file_error(name, None, "this is no .xlsx workbook, so leave sheet= out.")
    lines = with_heading_of_names(split_lines(name, raw, encoding, expected))
    delimiter = find_delimiter(name, lines, decimal)
    layout = find_layout(name, lines, split_rows(name, lines, delimiter), delimiter, expected)
    return Table(name, layout, delimiter, decimal)
