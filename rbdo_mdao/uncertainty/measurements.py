"""A sample of measurements, from a column of a file or from an array, in known units."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, pairwise
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbdo_mdao.arrays import Array, as_array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.tables import Column, Table, read_table
from rbdo_mdao.tables.cells import parse_number
from rbdo_mdao.tables.conversion import in_units
from rbdo_mdao.tables.extras import by_values, far_out
from rbdo_mdao.tables.sheets import is_frame
from rbdo_mdao.tables.text import file_error, folded, listed_lines
from rbdo_mdao.tables.units import (
    is_openmdao_unit,
    openmdao_readings,
)

# Fewer values say next to nothing of their scatter.
_FEWEST = 5
# Of censored data, so many must have two ends, and as many different numbers be among all ends.
_FEWEST_OBSERVED = 3
# The headings of a column that numbers the rows.
_COUNTERS = {"", "#", "n", "no", "no.", "nr", "nr.", "id", "index", "sample", "part", "specimen"}


@dataclass(frozen=True, eq=False)
class Measurements:
    """Finite values, with the file's line for each where they came from a file.

    Of each `censored` one, a row has the two ends within which it lies.
    """

    values: Array
    units: str | None
    name: str = ""
    path: str | None = None
    lines: Sequence[int] = ()
    notes: tuple[str, ...] = ()
    censored: Array = field(default_factory=lambda: np.empty((0, 2)))

    def error(self, position: int | None, cause: str) -> StudyError:
        """The error for one value, or for the sample as a whole."""
        if self.path is None:
            place = "" if position is None else f", index {position}"
            return StudyError(f"Measurements{place}: {cause}")
        return file_error(self.path, None if position is None else self.lines[position], cause)


def from_array(source: ArrayLike, units: str | None) -> Measurements:
    """The values of a flat array; masked entries are left out."""
    array = as_array(source)
    if array.dtype.kind not in "iuf" or array.squeeze().ndim > 1:
        raise StudyError("Measurements: give the path of a table, or a flat array of numbers.")
    sample = Measurements(np.ma.compressed(source).astype(float), units)
    for position in np.flatnonzero(~np.isfinite(sample.values)).tolist():
        raise sample.error(position, "the value is not finite. Correct or remove it.")
    return sample


def from_censored(source: Any, units: str | None) -> Measurements:
    """SciPy's `CensoredData` shows its values by no public name."""
    left = [(-np.inf, end) for end in source._left]
    right = [(end, np.inf) for end in source._right]
    censored = np.reshape([*left, *right, *source._interval], (-1, 2))
    return replace(from_array(source._uncensored, units), censored=censored)


def _counts_rows(table: Table, index: int) -> bool:
    if folded(table.heading(index)) not in _COUNTERS:
        return False
    cells = [cell for row in table.rows if parse_number(cell := row.cell(index))]
    if not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return False
    return all(int(first) < int(second) for first, second in pairwise(cells))


def _choose_column(table: Table, column: str | int | None) -> int:
    if isinstance(column, str):
        return table.find(column)
    numeric = table.numeric_columns()
    is_position = isinstance(column, Integral) and not isinstance(column, bool)
    if column is None:
        if len(numeric) == 2 and _counts_rows(table, numeric[0]):
            return numeric[1]
        if len(numeric) == 1:
            return numeric[0]
        cause = "choose a column of numbers with column="
    elif is_position and column + table.index_columns in numeric:
        return column + table.index_columns
    else:
        cause = (
            f"column={column!r} is not a heading or the position, from 0, of a column of numbers"
        )
    raise table.error(table.top_line, f"{cause}. There are: {table.describe(numeric)}.")


def _rows_to_name(table: Table, index: int, found: Column) -> dict[str, list[int]]:
    return {
        "Left out as empty": found.empty_lines
        + [r.line for r in table.left_out if not any(r.cells)],
        "Left out as totals or notes": [row.line for row in table.left_out if any(row.cells)],
        "Left out above the table": [r.line for r in table.above if parse_number(r.cell(index))],
        "Kept, although far from all other values": [*compress(found.lines, far_out(found.values))],
    }


def from_table(
    source: Any, column: str | int | None, units: str | None, **options: Any
) -> Measurements:
    """One column of a file or a DataFrame, converted to `units` if those are given."""
    expected = column if isinstance(column, str) else ""
    table = read_table(source, expected=expected, **options)
    index = _choose_column(table, column)
    table = table.without_extras(index)
    found = table.column(index)
    if summaries := by_values(table.path, table.rows, found.values, index):
        table = table.without(summaries)
        found = table.column(index)
    heading = table.heading(index)
    if not found.lines:
        raise table.error(table.top_line, f"{table.describe([index])} has no values.")
    values, units = in_units(table, heading, found, units, folded(expected) == folded(heading))
    notes = [
        f"{what}: {listed_lines(table.path, lines)}."
        for what, lines in _rows_to_name(table, index, found).items()
        if lines
    ]
    if found.unit and units is None:
        fault = "is not a unit that OpenMDAO knows."
        if len(openmdao_readings(found.unit, found.name)) > 1:
            fault = "can mean several units, so the numbers have none. Give units= to convert them."
        notes.insert(0, f"{found.unit!r} in the header {fault}")
    return Measurements(values, units, found.name, table.path, found.lines, tuple(notes))


def _check_sample(sample: Measurements) -> None:
    values = sample.values
    censored = sample.censored
    if (count := values.size + len(censored)) < _FEWEST:
        raise sample.error(None, f"a distribution needs at least {_FEWEST} values, not {count}.")
    if len(censored):
        observed = values.size + np.isfinite(censored).all(axis=1).sum()
        values = np.unique([*values, *censored[np.isfinite(censored)]])
        if min(observed, values.size) < _FEWEST_OBSERVED:
            raise sample.error(
                None,
                f"censored data need at least {_FEWEST_OBSERVED} different values that were "
                "observed, exactly or within an interval. Test for longer, or test more parts.",
            )
    if (largest := np.abs(values)).max() > 1e150:
        raise sample.error(int(largest.argmax()), "the value is too large. Correct or remove it.")
    if np.ptp(values) <= max(1e-14 * largest.max(), 1e-150):
        raise sample.error(
            None,
            f"every value is {values[0]:g}, so there is no scatter. Record more digits, or fix "
            "the input with set_val.",
        )


def read_measurements(
    source: Any, column: str | int | None, units: str | None, **options: Any
) -> Measurements:
    """From a table or an array, with enough scatter. The `options` are those of `read_table`."""
    from scipy.stats import CensoredData

    if units is not None and not (isinstance(units, str) and is_openmdao_unit(units)):
        raise StudyError(f"units={units!r} is not a unit that OpenMDAO knows, such as 'mm'.")
    if isinstance(source, str | os.PathLike) or is_frame(source):
        sample = from_table(source, column, units, **options)
    elif any(option is not None for option in (column, *options.values())):
        raise StudyError(
            "column=, sheet=, decimal= and encoding= are for a file. Pass the values alone."
        )
    elif isinstance(source, CensoredData):
        sample = from_censored(source, units)
    else:
        sample = from_array(source, units)
    _check_sample(sample)
    return sample
