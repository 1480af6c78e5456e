"""Rows from the sheets of a workbook, and from a DataFrame."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from numbers import Integral, Real
from typing import Any

import numpy as np

from rbdo_mdao.errors import StudyError
from rbdo_mdao.tables import text
from rbdo_mdao.tables.cells import Stored, Uncalculated, parse_number
from rbdo_mdao.tables.layout import Layout
from rbdo_mdao.tables.rows import Row, row_of_cells
from rbdo_mdao.tables.text import Grid, file_error, folded, visible
from rbdo_mdao.tables.units import is_common_unit

ZIP_START = b"PK\x03\x04"
FRAME = Grid("The DataFrame")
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


def _open(raw: bytes, formulas: bool) -> Any:
    """The reader that `load_workbook` uses, which also knows where each sheet's XML is."""
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(raw), read_only=True, data_only=not formulas, keep_links=False)
    reader.read()
    return reader


def _stored_rows(sheet: Any) -> Iterator[tuple[int, Any]]:
    # Some programs store a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    return enumerate(sheet.iter_rows(), 1)


def _rows(path: Grid, raw: bytes, reader: Any, sheet: Any) -> list[Row]:
    from openpyxl.cell.read_only import EMPTY_CELL
    from openpyxl.utils import range_boundaries

    # A writer that calculates nothing stores no result, or a zero and a request to calculate.
    is_stale = re.search(
        rb'CalcOnLoad="(1|true)"', reader.archive.read(reader.parser.workbook_part_name)
    )
    grid, unsure, size = {}, set(), 0
    for line, stored in _stored_rows(sheet):
        cells = [""] * len(stored)
        for k, cell in enumerate(stored):
            cells[k] = _cell(cell.value, cell.number_format or "")
            is_number = cell is not EMPTY_CELL and cell.data_type == "n"
            if is_number and (cell.value is None or (is_stale and cell.value == 0)):
                unsure.add((line, k))
        # Measured as the same sheet would be in text.
        length = len(cells) + sum(map(len, cells))
        size += length
        text.check_size(path, size)
        text.check_line(path, line, length)
        if cells:
            grid[line] = cells
    if unsure:
        with closing(_open(raw, formulas=True).wb) as book:
            for line, stored in _stored_rows(book[sheet.title]):
                for k, cell in enumerate(stored):
                    if cell.data_type == "f" and (line, k) in unsure:
                        grid[line][k] = Uncalculated("0")
    # A sheet that is read row by row does not tell of its merged cells.
    (part,) = (to.target for own, to in reader.parser.find_sheets() if own.name == sheet.title)
    width = max(map(len, grid.values()), default=0)
    for span in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', reader.archive.read(part)):
        first, line, last, _ = range_boundaries(span.decode())
        cells, last = grid.get(line, []), min(last, width)
        if first <= len(cells) and is_common_unit(cells[first - 1].strip("()[]")):
            cells[first:last] = [cells[first - 1]] * (last - first)
    return [row_of_cells(line, cells) for line, cells in grid.items() if any(cells)]


def _chosen(path: str, sheets: list[Any], sheet: str | int | None) -> list[Any]:
    if sheet is None:
        return [each for each in sheets if each.sheet_state == "visible"]
    if isinstance(sheet, str):
        for spelling in (str, folded):
            if found := [each for each in sheets if spelling(each.title) == spelling(sheet)]:
                return found
    elif isinstance(sheet, Integral) and not isinstance(sheet, bool) and 0 <= sheet < len(sheets):
        return [sheets[sheet]]
    raise file_error(
        path,
        None,
        f"sheet={sheet!r} is not the name or the position, from 0, of a sheet. There are: "
        f"{', '.join(repr(each.title) for each in sheets)}.",
    )


def _read_sheet(path: str, raw: bytes, sheet: str | int | None) -> tuple[Grid, list[Row]]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        # zipfile never unpacks more of a member than this stated size.
        text.check_size(path, sum(part.file_size for part in archive.infolist()), " unpacked")
    with closing((reader := _open(raw, formulas=False)).wb) as book:
        sheets, found = _chosen(path, book.worksheets, sheet), []
        for each in sheets:
            name = Grid(f"{path}, sheet {each.title!r}")
            rows = _rows(name, raw, reader, each)
            if len(sheets) == 1 or any(parse_number(cell) for row in rows for cell in row.cells):
                found.append((name, rows))
            if len(found) > 1:
                titles = ", ".join(repr(each.title) for each in sheets)
                cause = f"several sheets hold numbers. Choose one with sheet=. There are: {titles}."
                raise file_error(path, None, cause)
    if not found:
        raise file_error(path, None, "no sheet holds a number. Check that it was saved.")
    return found[0]


def read_sheet(path: str, raw: bytes, sheet: str | int | None) -> tuple[Grid, list[Row]]:
    """The rows of one sheet, and its name for messages. By default, the only one with numbers."""
    try:
        with warnings.catch_warnings():
            # They tell of styles and extensions that openpyxl could not write back.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _read_sheet(path, raw, sheet)
    except (StudyError, ImportError):
        raise
    except Exception as error:  # A damaged workbook can raise nearly anything.
        raise file_error(
            path, None, "this is a damaged workbook or another archive. Save it as .xlsx or CSV."
        ) from error


def is_frame(source: object) -> bool:
    """Whether this is a DataFrame, of pandas or another library, none of which is imported."""
    return hasattr(source, "columns") and hasattr(source, "__array__")


def _heading(name: object) -> str:
    """The lower levels of a heading go in brackets, as the last is often the unit."""
    levels = name if isinstance(name, tuple) else (name,)
    top, *lower = ("" if str(level).startswith("Unnamed: ") else _cell(level) for level in levels)
    return " ".join([top, *(f"({level.strip('()[]')})" for level in lower if level)]).strip()


def frame_layout(frame: Any) -> tuple[Layout, int]:
    """The table, and how many columns of labels from the index stand before the frame's own."""
    headings, values = [_heading(name) for name in frame.columns], np.asarray(frame, dtype=object)
    index = np.asarray(getattr(frame, "index", []))
    labelled = int(index.dtype.kind in "OU" and len(index) == len(values))
    rows = []
    for position, row in enumerate(values):
        cells = ["" if str(value) in ("nan", "<NA>", "NaT") else _cell(value) for value in row]
        rows.append(Row(position, [_cell(index[position]), *cells] if labelled else cells))
    if not (filled := [row for row in rows if any(row.cells)]):
        raise file_error(FRAME, None, "it is empty.")
    empty = [row for row in rows if not any(row.cells)]
    return Layout(None, ["index"] * labelled + headings, filled, empty, []), labelled
