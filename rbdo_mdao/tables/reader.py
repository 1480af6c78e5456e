"""From a user's text file, workbook or DataFrame to a table."""

import os
import reprlib
from dataclasses import replace
from typing import Any

from rbdo_mdao.errors import StudyError
from rbdo_mdao.tables import sheets
from rbdo_mdao.tables.layout import find_table
from rbdo_mdao.tables.rows import find_delimiter, split_rows, with_heading_of_names
from rbdo_mdao.tables.table import Table
from rbdo_mdao.tables.text import file_error, read_bytes, split_lines


def read_table(
    source: Any,
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    expected: str = "",
) -> Table:
    """`expected` is a heading that it should have, which helps to tell its code page."""
    if decimal not in (None, ".", ","):
        raise StudyError(f"decimal must be '.' or ',', not {decimal!r}.")
    if sheets.is_frame(source):
        if sheet is not None or encoding:
            raise StudyError("sheet= and encoding= are for a file, not for a DataFrame.")
        return replace(sheets.read_frame(source), decimal=decimal)
    if not isinstance(source, str | os.PathLike) or "\x00" in os.fsdecode(source):
        raise StudyError(f"Expected the path of a table, not {reprlib.repr(source)}.")
    path = os.path.expanduser(os.fsdecode(source))
    raw = read_bytes(path)
    if raw.startswith(b"PK\x03\x04"):  # a ZIP archive, as a workbook is
        path, rows = sheets.read_sheet(path, raw, sheet, expected)
        return replace(find_table(path, [], rows, "", expected), decimal=decimal)
    if sheet is not None:
        raise file_error(path, None, "this is no .xlsx workbook, so leave sheet= out.")
    lines = with_heading_of_names(split_lines(path, raw, encoding, expected))
    delimiter = find_delimiter(path, lines, decimal)
    rows = split_rows(path, lines, delimiter)
    return replace(find_table(path, lines, rows, delimiter, expected), decimal=decimal)
