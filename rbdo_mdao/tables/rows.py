"""Finds what separates the cells, and splits lines into rows."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from rbdo_mdao.tables.cells import is_label, parse_number
from rbdo_mdao.tables.text import file_error
from rbdo_mdao.tables.units import is_common_unit

SPACES = " "
ONE_COLUMN = "\x1f"  # a separator that no text file holds
SAMPLE = 500  # the rows from which the layout is judged

_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]{3,}[!?]|N/A|N[AV]\b|#*\s*$)|%|//|!)[#%/!]*")
# '#3' and a lone '!' may start a comment, or be the label of a row.
_SIGN_LABEL = re.compile(r"#\d[\w./-]*|[#!%]+")
_SIGN_LABELLED = re.compile(rf"\s*(?:(?:{_SIGN_LABEL.pattern})[,;|\t]|#\d+ +[-+]?\d)")
_COUNT = re.compile(r"[0-9]{1,18}")
_RULE = re.compile(r"[\s,;|:+]*[-=_*]{3,}[-=_*\s,;|:+]*|```\w*")
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)


class Row(NamedTuple):
    """The trimmed cells that start on one line of the file."""

    line: int
    cells: list[str]
    comment: bool = False
    # A comment's cells with its sign, where that may be a part of the first.
    as_written: list[str] | None = None

    def cell(self, index: int) -> str:
        """The cell at `index`, which is empty past the end of the row."""
        return self.cells[index] if index < len(self.cells) else ""


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        words = re.findall(r'"[^"]*"|[^ \t]+', line.strip())
        return [word.strip('"') for word in words]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def split_header(line: str, width: int) -> list[str]:
    """The headings of a table laid out with spaces, where a heading may hold spaces itself."""
    line = line[comment.end() :] if (comment := _COMMENT.match(line)) else line
    wide = re.split(r"\s{2,}|\t", line.strip())
    if len(wide) == width and '"' not in line:
        return wide
    words = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s+in\s+\S+|\s*[(\[][^)\]]*[)\]])?|\S+', line)
    after_units = re.split(r"(?<=[)\]])\s+", line.strip())
    if len(words) != width and len(after_units) == width:
        return after_units
    return [word.strip('"') for word in words]


def with_heading_of_names(lines: list[str]) -> list[str]:
    """R's write.table gives each row a name, quoted or counted, and the header no cell for it."""
    for delimiter in (SPACES, "\t", ";", ","):
        header, *rows = (_split(line, delimiter) for line in lines[:SAMPLE])
        if rows and header and all(len(row) == len(header) + 1 and row[-1] for row in rows):
            counted = [row[0] for row in rows] == [str(k + 1) for k in range(len(rows))]
            quoted = all(line.startswith('"') for line in lines[:SAMPLE])
            # Without any point, the further cell may come from a decimal comma.
            if (counted or quoted) and (delimiter != "," or "." in lines[1]):
                separator = "\t" if "\t" in lines[1] else delimiter
                return [f'""{separator}{lines[0]}', *lines[1:]]
    return lines


def _header_width(line: str, delimiter: str) -> int:
    if delimiter == SPACES:
        return len(split_header(line, 0))
    cells = _split(line, delimiter)
    is_one_phrase = len(cells) == 2 and (", " in line or is_common_unit(cells[1]))
    return 1 if is_one_phrase else len(cells)


def _one_column_or_more(
    path: str, lines: Sequence[str], data: dict[int, str], decimal: str | None
) -> str:
    """Every line reads as one number, but '10,5' and '1 250' also read as two."""
    numbers = {k: line for k, line in data.items() if parse_number(line.strip())}
    for delimiter in (SPACES,) if decimal == "," else (SPACES, ","):
        widths = {len(_split(line, delimiter)) for line in numbers.values()}
        if len(widths) != 1 or widths == {1}:
            continue
        first, width = min(numbers), widths.pop()
        header = next((line for line in reversed(lines[:first]) if line.strip()), None)
        if header is None:
            raise file_error(
                path,
                first + 1,
                f"{numbers[first].strip()!r} can be one number or {width}. Add a header line "
                "that names the columns.",
            )
        if _header_width(header, delimiter) == width:
            return delimiter
    return ONE_COLUMN


def find_delimiter(path: str, lines: Sequence[str], decimal: str | None) -> str:
    """The separator that the file declares, or the one that sets its numbers apart."""
    if declared := _DECLARED.fullmatch(lines[0]):
        return declared[1] if declared[1] != '"' else ","
    data = {}
    for index, line in enumerate(lines):
        if re.search(r"\d", line) and (not _COMMENT.match(line) or _SIGN_LABELLED.match(line)):
            data[index] = line
            if len(data) == SAMPLE:
                break
    # A title can hold digits too, so the later lines decide.
    body = list(data.values())[len(data) // 2 :]

    def mostly(delimiter: str, test: Callable[[list[str]], bool]) -> bool:
        return 2 * sum(test(_split(line, delimiter)) for line in body) > len(body)

    def parts_a_number(cells: list[str]) -> bool:
        only_padding = any(re.search(r"\d[,;]$", cell) for cell in cells[:-1])
        return len(cells) > 1 and not only_padding and any(map(parse_number, cells))

    def all_numbers(cells: list[str]) -> bool:
        return all(map(parse_number, cells))

    for delimiter in "\t;|":
        if mostly(delimiter, parts_a_number):
            return delimiter
    if mostly(ONE_COLUMN, all_numbers):
        return _one_column_or_more(path, lines, data, decimal)
    if mostly(SPACES, lambda cells: parts_a_number(cells) and all_numbers(cells)):
        return SPACES
    names = [line for line in lines[:SAMPLE] if all(map(is_label, _split(line, SPACES) or [""]))]
    spaced_header = bool(names) and not any("," in line for line in names)
    order = (SPACES, ",") if spaced_header and mostly(SPACES, _ends_in_number) else (",", SPACES)
    return next((d for d in order if mostly(d, parts_a_number)), ONE_COLUMN)


def _ends_in_number(cells: list[str]) -> bool:
    return len(cells) > 1 and parse_number(cells[-1]) is not None and not cells[-2].endswith(",")


def _quoted_record(
    path: str, lines: Sequence[str], start: int, delimiter: str
) -> tuple[list[str], int]:
    """The cells of a record that may run over several lines, and how many lines it takes."""
    window = [line + "\n" for line in lines[start : start + 50]]
    reader = csv.reader(window, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return [" ".join(cell.split()) for cell in next(reader)], reader.line_num
    except csv.Error:
        raise file_error(path, start + 1, "a quotation mark is not closed. Remove it.") from None


def split_rows(path: str, lines: Sequence[str], delimiter: str) -> list[Row]:
    """Every row that holds something, comments included."""
    opens_quote = re.compile(rf'(?:^|{re.escape(delimiter)}) *"(?:[^"]|"")*$')
    rows, index = [], 1 if _DECLARED.fullmatch(lines[0]) else 0
    while index < len(lines):
        line, taken = lines[index], 1
        if comment := _COMMENT.match(line):
            cells = _split(line[comment.end() :], delimiter)
        elif line.count('"') % 2 and opens_quote.search(line):
            cells, taken = _quoted_record(path, lines, index, delimiter)
        else:
            cells = _split(line, delimiter)
        if any(cells) and not _RULE.fullmatch(line[:500]):
            as_written = _split(line, delimiter) if comment else None
            rows.append(Row(index + 1, cells, comment is not None, as_written))
        index += taken
    return rows


def row_of_cells(line: int, cells: list[str]) -> Row:
    """A row of a sheet, which is a comment if its line of text would be."""
    if comment := _COMMENT.match(cells[0] + ","):
        return Row(line, [cells[0][comment.end() :].strip(), *cells[1:]], True, cells)
    return Row(line, cells)


def with_sign_labels(path: str, rows: list[Row]) -> list[Row]:
    """Take rows that start with '#3' or '!' as data, where the first column holds labels."""
    signed = {
        row.line: cells
        for row in rows
        if (cells := row.as_written) and _SIGN_LABEL.fullmatch(cells[0])
        if any(map(parse_number, cells[1:]))
    }
    if not signed:
        return rows
    plain = [row.cells for row in rows if not row.comment and any(map(parse_number, row.cells))]
    width = Counter(map(len, [*plain, *signed.values()])).most_common(1)[0][0]
    firsts = [cells[0] for cells in plain]
    is_numbered = 2 * sum(parse_number(first) is not None for first in firsts) > len(firsts)
    steps = [int(b) - int(a) for a, b in pairwise(f for f in firsts if _COUNT.fullmatch(f))]
    labelled = {}
    for line, cells in signed.items():
        if is_numbered and _SIGN_LABEL.fullmatch(cells[0].rstrip("#!%")):
            if 2 * steps.count(1) > len(steps) and len(cells) == width:
                raise file_error(
                    path,
                    line,
                    f"{cells[0]!r} can label a row or comment it out. Remove the # to keep the "
                    "row, or put a space after it to leave the row out.",
                )
        elif len(cells) == width:
            labelled[line] = Row(line, cells)
    return [labelled.get(row.line, row) for row in rows]
