"""A sample of measurements, from a column of a file or from an array, in known units."""

from __future__ import annotations

import os
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.tables import Column, Table, read_table
from rbdo_mdao.uncertainty.tables.text import file_error, folded
from rbdo_mdao.uncertainty.tables.units import openmdao_readings

_COUNTERS = {"", "#", "n", "no", "no.", "nr", "nr.", "id", "index", "sample", "part", "specimen"}


@dataclass(frozen=True, eq=False)
class Measurements:
    """Finite values, with the file's line for each where they came from a file."""

    values: Array
    units: str | None
    name: str = ""
    path: str | None = None
    lines: list[int] | None = None
    notes: tuple[str, ...] = ()

    def error(self, position: int | None, cause: str) -> StudyError:
        """The error for one value, or for the sample as a whole."""
        if self.path is None:
            return StudyError(
                f"Measurements{'' if position is None else f', index {position}'}: {cause}"
            )
        line = self.lines[position] if self.lines and position is not None else None
        return file_error(self.path, line, cause)


def from_array(source: ArrayLike, units: str | None) -> Measurements:
    """The values of a flat array; masked entries are left out."""
    try:
        array: np.ma.MaskedArray = np.ma.asarray(source)
    except ValueError:
        array = np.ma.asarray(None)
    if array.dtype.kind not in "iuf" or array.squeeze().ndim > 1:
        raise StudyError("Measurements: give the path of a table, or a flat array of numbers.")
    sample = Measurements(array.compressed().astype(float), units)
    if not (finite := np.isfinite(sample.values)).all():
        raise sample.error(int(finite.argmin()), "the value is not finite. Correct or remove it.")
    return sample


def _counts_rows(table: Table, index: int) -> bool:
    if folded(table.heading(index)) not in _COUNTERS:
        return False
    cells = [row.cell(index) for row in table.layout.rows]
    return all(c.isdecimal() and len(c) < 19 for c in cells) and bool(
        (np.diff(list(map(int, cells))) > 0).all()
    )


def _choose_column(table: Table, column: str | int | None) -> int:
    if isinstance(column, str):
        return table.find(column)
    line = table.layout.header_line or table.layout.rows[0].line
    numeric = table.numeric_columns()
    if column is None:
        if len(numeric) == 2 and _counts_rows(table, numeric[0]):
            return numeric[1]
        if len(numeric) == 1:
            return numeric[0]
        cause = "choose a column of numbers with column="
    elif isinstance(column, Integral) and not isinstance(column, bool) and column in numeric:
        return column
    else:
        cause = (
            f"column={column!r} is not a heading or the position, from 0, of a column of numbers"
        )
    raise table.error(line, f"{cause}. There are: {table.describe(numeric)}.")


def _in_units(table: Table, column: Column, wanted: str | None) -> tuple[Array, str | None]:
    readings = openmdao_readings(column.unit, column.name) if column.unit else []
    line = table.layout.header_line or table.layout.rows[0].line
    if not column.unit or wanted in readings or not (readings or wanted):
        return column.values, wanted
    if len(readings) > 1:
        choices = " or ".join(f"units={unit!r}" for unit in readings)
        raise table.error(line, f"the unit {column.unit!r} is ambiguous. Give {choices}.")
    if wanted is None:
        return column.values, readings[0]
    from openmdao.utils.units import is_compatible, unit_conversion

    if not (readings and is_compatible(readings[0], wanted)):
        raise table.error(
            line,
            f"cannot convert the column's {column.unit!r} to {wanted!r}. Correct the header, or "
            "leave units= out to take the numbers as they are.",
        )
    factor, offset = unit_conversion(readings[0], wanted)
    return (column.values + offset) * factor, wanted


def _listed(lines: list[int]) -> str:
    return ", ".join(map(str, lines[:8])) + (f" and {len(lines) - 8} more" if lines[8:] else "")


def from_file(
    path: str | os.PathLike[str],
    column: str | int | None,
    units: str | None,
    decimal: str | None,
    encoding: str | None,
) -> Measurements:
    """One column of a table, converted to `units` if those are given."""
    expected = column if isinstance(column, str) else ""
    table = read_table(path, decimal=decimal, encoding=encoding, expected=expected)
    found = table.column(_choose_column(table, column))
    values, units = _in_units(table, found, units)
    notes = []
    if found.unit and units is None:
        notes.append(f"{found.unit!r} in the header is not a unit that OpenMDAO knows.")
    if found.empty_lines:
        notes.append(f"Left out as empty: line {_listed(found.empty_lines)}.")
    if left_out := [row.line for row in table.layout.left_out]:
        notes.append(f"Left out as totals or notes: line {_listed(left_out)}.")
    return Measurements(values, units, found.name, table.path, found.lines, tuple(notes))
