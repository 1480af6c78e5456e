"""A table with its header found, and the numbers in its columns."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.checks import listed, suggestion
from rbdo_mdao.errors import StudyError
from rbdo_mdao.tables import extras
from rbdo_mdao.tables.cells import Number, Uncalculated, parse_number
from rbdo_mdao.tables.rows import SAMPLE, Rows, mostly
from rbdo_mdao.tables.text import file_error, folded
from rbdo_mdao.tables.units import is_common_unit, is_same_unit, split_heading

_MARK_NAMES = {".": "point", ",": "comma"}
_UNIT_HEADINGS = ("unit", "units", "uom", "einheit")


@dataclass(eq=False)
class Column:
    """A column's numbers, the line of each, and the lines where its cell is empty."""

    name: str
    unit: str  # as written, or empty
    values: Array
    lines: list[int]
    empty_lines: list[int]


@dataclass(frozen=True)
class Table:
    """The cells of a file, a sheet or a DataFrame."""

    path: str
    top_line: int | None  # of the header, or else of the first row; a DataFrame has none
    headings: list[str]  # empty without a header
    rows: Rows
    left_out: Rows  # the rows below the header that are not data
    above: Rows  # titles and settings
    delimiter: str = ""
    decimal: str | None = None
    index_columns: int = 0  # a DataFrame's index stands before the columns that the user counts

    def error(self, line: int | None, cause: str) -> StudyError:
        """The error for a fault at a line of this file."""
        return file_error(self.path, line, cause)

    def without_extras(self, *used: int) -> Table:
        """Leave out the rows that their labels show to be no data of these columns."""
        return self.without(extras.by_labels(self.rows, self.headings, used))

    def without(self, lines: set[int]) -> Table:
        kept = [row for row in self.rows if row.line not in lines]
        if not kept:
            raise self.error(min(lines), "there are only totals here. Give the values.")
        left_out = self.left_out + [row for row in self.rows if row.line in lines]
        return replace(self, rows=kept, left_out=left_out)

    def heading(self, index: int) -> str:
        """A column's heading as written; empty if it has none."""
        return self.headings[index] if index < len(self.headings) else ""

    def _sample(self, index: int) -> list[str]:
        return [cell for row in self.rows[:SAMPLE] if (cell := row.cell(index))]

    def numeric_columns(self) -> list[int]:
        """The columns in which at least half of the filled cells are numbers."""
        width = max(len(row.cells) for row in self.rows[:SAMPLE])
        return [
            k
            for k in range(self.index_columns, width)
            if (cells := self._sample(k)) and not mostly(not parse_number(cell) for cell in cells)
        ]

    def describe(self, columns: Iterable[int]) -> str:
        """The columns, listed for a message."""
        names = [repr(self.heading(k)[:60]) if self.heading(k) else f"column {k}" for k in columns]
        return listed(names) or "none"

    def named(self, name: str) -> list[int]:
        """The columns with this heading, in any letter case, with or without its unit."""
        bare = [split_heading(heading)[0] for heading in self.headings]
        for spelling in (str.strip, folded):
            for names in (self.headings, bare):
                if found := [k for k, own in enumerate(names) if spelling(own) == spelling(name)]:
                    return found
        return []

    def find(self, name: str) -> int:
        """The one column that is so `named`."""
        headings = self.headings
        line = self.top_line
        if not headings:
            raise self.error(
                line,
                f"no header above this row names {name!r}. Add one, or give the column's position.",
            )
        if len(found := self.named(name)) == 1:
            return found[0]
        if found:
            raise self.error(
                line, f"columns {found} are all named {name!r}. Rename one, or give its position."
            )
        bare = (split_heading(heading)[0] for heading in headings)
        advice = suggestion(name, (own[:60] for own in bare if own))
        if not "".join(headings).isascii():
            advice += " If the names look garbled, give the file's encoding=."
        raise self.error(line, f"no column is named {name!r}. {advice}")

    def column(self, index: int) -> Column:
        """The numbers in a column. A filled cell that is not a finite number is an error."""
        name, unit = split_heading(self.heading(index))
        has_unit_column = self._holds_units(index + 1)
        numbers = {}
        cells = {}
        empty_lines = []
        for row in self.rows:
            line = row.line
            cell = row.cell(index)
            if not cell:
                empty_lines.append(line)
                continue
            number = self._number(line, cell, index)
            own = number.unit or (row.cell(index + 1) if has_unit_column else "")
            unit = unit or own
            if own and not is_same_unit(own, unit):
                shown = cell if number.unit else f"{cell} {own}"
                raise self.error(
                    line, f"{shown!r} is not in {unit!r} like its column. Use one unit."
                )
            numbers[line] = number.readings
            cells[line] = cell
        mark = self.decimal or self._decimal_mark(numbers, cells)
        for line, readings in numbers.items():
            if mark not in readings:
                raise self.error(
                    line,
                    f"{cells[line]!r} does not fit the decimal {_MARK_NAMES[mark]} of its column. "
                    "Use one decimal mark throughout.",
                )
        values = np.array([readings[mark] for readings in numbers.values()])
        return Column(name, unit, values, list(numbers), empty_lines)

    def _number(self, line: int, cell: str, index: int) -> Number:
        if isinstance(cell, Uncalculated):
            raise self.error(
                line,
                f"the formula in {self.describe([index])} has no stored result. Open the workbook "
                "in a spreadsheet program, and save it again.",
            )
        number = parse_number(cell)
        if number and all(map(math.isfinite, number.readings.values())):
            return number
        raise self.error(
            line,
            f"{reprlib.repr(cell)} in {self.describe([index])} is not a finite number. Correct "
            "it, or delete the row.",
        )

    def _holds_units(self, index: int) -> bool:
        """Whether this column gives each row's unit. A 'unit' may be a machine or a part, too."""
        cells = self._sample(index)
        heading = folded(self.heading(index))
        is_headed = heading in _UNIT_HEADINGS
        if not (cells and (is_headed or not heading)):
            return False
        return all(is_common_unit(cell) and (is_headed or len(cell) > 1) for cell in cells)

    def _decimal_mark(self, numbers: dict[int, dict[str, float]], cells: dict[int, str]) -> str:
        """The mark that the column shows, or else the table; '1,234' alone shows neither."""
        every = numbers.values()
        if 1 in map(len, every):
            return max(".,", key=lambda mark: sum(mark in readings for readings in every))
        unsure = [line for line, readings in numbers.items() if readings["."] != readings[","]]
        if not unsure:
            return "."
        others = (parse_number(cell) for row in self.rows[:SAMPLE] for cell in row.cells)
        marks = {mark for n in others if n and len(n.readings) == 1 for mark in n.readings}
        if len(marks) == 1:
            return marks.pop()
        mark = "," if self.delimiter == ";" else "."  # the custom that goes with the separator
        whole = [abs(readings["."]) for readings in every if readings["."] == readings[","]]
        least = min(abs(numbers[line][mark]) for line in unsure)
        # Beside 950, the value 1.020 looks like a thousand and twenty.
        if all(mark in cells[line] for line in unsure) and max(whole, default=0) < 30 * least:
            return mark
        line = unsure[0]
        low, high = sorted(numbers[line].values(), key=abs)
        raise self.error(
            line,
            f"{cells[line]!r} can be {low:g} or {high:g}, and no other cell shows which. Give "
            "decimal='.' or decimal=','.",
        )
