"""Rows from the sheets of a workbook, hidden rows included, and from a DataFrame."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from rbdo_mdao.errors import StudyError
from rbdo_mdao.tables.cells import Stored, Uncalculated
from rbdo_mdao.tables.rows import Rows, TableRow, row_of_cells
from rbdo_mdao.tables.table import Table
from rbdo_mdao.tables.text import Grid, check_line, check_size, file_error, folded, visible
from rbdo_mdao.tables.units import is_common_unit, split_heading

# A format's text, its padding as in _%, and its colours and conditions.
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^]]*]')
# After commas that divide by a thousand, these multiply again.
_MULTIPLES = ("k", "K", "M", "B", "bn", "mn")


def _cell(value: object, number_format: str = "") -> str:
    """A number keeps all of its digits, and the percent sign or unit that its format shows."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return "" if value is None else " ".join(visible(str(value)).split())
    if not math.isfinite(value):
        return str(value)
    section = number_format.partition(";")[0]
    unit = "".join(map("".join, _LITERAL.findall(section))).strip()
    digits = _LITERAL.sub("", section)
    if "%" in digits:
        return Stored(f"{100 * value:.15g} %")
    if scaling := re.search(r"[0#?](,+)(?![0#?,])", digits):
        if unit in _MULTIPLES:
            unit = ""
        elif re.search(r"\[[<>=]", section):
            return f"{value} in a format that scales only some values"
        else:
            value /= 1000 ** len(scaling[1])
    digits = repr(float(value)).removesuffix(".0")
    return Stored(f"{digits} {unit}" if unit and is_common_unit(unit) else digits)


def _open(raw: bytes, data_only: bool) -> Any:
    """The reader that `load_workbook` uses, which also knows where each sheet's XML is."""
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(raw), read_only=True, data_only=data_only, keep_links=False)
    reader.read()
    return reader


def _rows(path: Grid, title: str, results: Any, formulas: Any) -> Rows:
    """A sheet is read twice in step, since openpyxl gives either a formula or its result."""
    from openpyxl.utils import range_boundaries

    archive = results.archive
    parser = results.parser
    # A writer that calculates nothing stores no result, or a zero and a request to calculate.
    is_stale = re.search(rb'CalcOnLoad="(1|true)"', archive.read(parser.workbook_part_name))
    placeholders = (None, 0) if is_stale else (None,)
    twins = [reader.wb[title] for reader in (results, formulas)]
    for sheet in twins:
        # Some programs store a wrong size, which would cut the table short.
        sheet.reset_dimensions()
    grid = {}
    size = 0
    for line, pair in enumerate(zip(*twins, strict=True), 1):
        cells = [
            Uncalculated("0")
            if written.data_type == "f" and cell.data_type == "n" and cell.value in placeholders
            else _cell(cell.value, cell.number_format or "")
            for cell, written in zip(*pair, strict=True)
        ]
        # Measured as the same sheet would be in text.
        length = len(cells) + sum(map(len, cells))
        size += length
        check_size(path, size)
        check_line(path, line, length)
        if any(cells):
            grid[line] = cells
    # A sheet that is read row by row does not tell of its merged cells.
    (part,) = (to.target for own, to in parser.find_sheets() if own.name == title)
    width = max(map(len, grid.values()), default=0)
    for span in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', archive.read(part)):
        first, line, last, _ = range_boundaries(span.decode())
        cells = grid.get(line, [])
        if first <= len(cells) and is_common_unit(cells[first - 1].strip("()[]")):
            cells[first:last] = [cells[first - 1]] * (min(last, width) - first)
    return [*map(row_of_cells, grid, grid.values())]


def _chosen(path: str, sheets: list[Any], sheet: str | int | None) -> list[str]:
    """The titles of the sheets that may be meant."""
    titles = [each.title for each in sheets]
    if sheet is None:
        return [each.title for each in sheets if each.sheet_state == "visible"]
    if isinstance(sheet, str):
        for spelling in (str, folded):
            if found := [title for title in titles if spelling(title) == spelling(sheet)]:
                return found
    elif isinstance(sheet, Integral) and not isinstance(sheet, bool) and 0 <= sheet < len(titles):
        return [titles[sheet]]
    raise file_error(
        path,
        None,
        f"sheet={sheet!r} is not the name or the position, from 0, of a sheet. There are: "
        f"{', '.join(map(repr, titles))}.",
    )


def read_sheet(path: str, raw: bytes, sheet: str | int | None, expected: str) -> tuple[Grid, Rows]:
    """The rows of one sheet, and its name for messages.

    By default it is the only one with numbers, or with those and the `expected` heading.
    """
    found = []
    try:
        # zipfile never unpacks more of a member than its stated size.
        parts = zipfile.ZipFile(io.BytesIO(raw)).infolist()
        check_size(path, sum(part.file_size for part in parts), " unpacked")
        with warnings.catch_warnings():
            # They tell of styles and extensions that openpyxl could not write back.
            warnings.filterwarnings("ignore", module="openpyxl")
            results = _open(raw, data_only=True)
            formulas = _open(raw, data_only=False)
            titles = _chosen(path, results.wb.worksheets, sheet)
            for title in titles:
                name = Grid(f"{path}, sheet {title!r}")
                rows = _rows(name, title, results, formulas)
                if len(titles) == 1 or any(row.numeric for row in rows):
                    found.append((name, rows))
    except (StudyError, ImportError):
        raise
    except Exception as error:  # A damaged workbook can raise nearly anything.
        raise file_error(
            path, None, "this is a damaged workbook or another archive. Save it as .xlsx or CSV."
        ) from error
    if not found:
        raise file_error(path, None, "no sheet holds a number. Check that it was saved.")
    if len(found) > 1:
        found = [(name, rows) for name, rows in found if _has_heading(rows, expected)]
    if len(found) != 1:
        raise file_error(
            path,
            None,
            "several sheets hold numbers. Save one alone or, in a call that takes it, give sheet=. "
            f"There are: {', '.join(map(repr, titles))}.",
        )
    return found[0]


def _has_heading(rows: Rows, name: str) -> bool:
    headings = (cell for row in rows if not row.numeric for cell in row.cells if cell)
    return any(folded(name) in (folded(one), folded(split_heading(one)[0])) for one in headings)


def is_frame(source: object) -> bool:
    """Whether this is a DataFrame, of pandas or another library, none of which is imported."""
    return hasattr(source, "columns") and hasattr(source, "__array__")


def _heading(name: object) -> str:
    """The lower levels of a heading go in brackets, as the last is often the unit."""
    levels = name if isinstance(name, tuple) else (name,)
    top, *lower = ("" if str(level).startswith("Unnamed: ") else _cell(level) for level in levels)
    return " ".join([top, *(f"({level.strip('()[]')})" for level in lower if level)]).strip()


def read_frame(frame: Any) -> Table:
    """An index of text becomes a first column, of labels."""
    headings = [*map(_heading, frame.columns)]
    values = np.asarray(frame, dtype=object)
    index = np.asarray(getattr(frame, "index", []))
    is_labelled = index.dtype.kind in "OU" and len(index) == len(values)
    if is_labelled:
        headings.insert(0, "index")
        values = np.column_stack([index, values])
    cells = ([None if str(x) in ("nan", "<NA>", "NaT") else x for x in row] for row in values)
    return replace(table_of(Grid("The DataFrame"), headings, cells), index_columns=int(is_labelled))


def table_of(path: Grid, headings: list[str], values: Iterable[Iterable[object]]) -> Table:
    rows = [TableRow(line, [*map(_cell, row)]) for line, row in enumerate(values)]
    if not (filled := [row for row in rows if row.label]):
        raise file_error(path, None, "it is empty.")
    empty = [row for row in rows if not row.label]
    return Table(path, None, headings, filled, empty, above=[])
