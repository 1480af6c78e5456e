"""Finds what separates the cells, and splits lines into rows."""

import csv
import re
from collections.abc import Callable, Container, Iterable
from itertools import chain, islice
from statistics import mode
from typing import NamedTuple

import numpy as np

from rbdo_mdao.tables.cells import is_label, parse_number
from rbdo_mdao.tables.text import file_error
from rbdo_mdao.tables.units import is_common_unit

SPACES = " "
ONE_COLUMN = "\x1f"  # a separator that no text file holds
SAMPLE = 500  # the rows from which the layout is judged

_COMMENT = re.compile(r"^\s*(?:#(?![A-Z/0]{3,}[!?]|N/A|N[AV]\b|#*\s*$)|%|//|!)[#%/!]*")
# '#3' and a lone '!' may start a comment, or be the label of a row.
_SIGN_LABEL = re.compile(r"#\d[\w./-]*|[#!%]+")
_SIGN_LABELLED = re.compile(rf"\s*(?:(?:{_SIGN_LABEL.pattern})[,;|\t]|#\d+ +[-+]?\d)")
_RULE = re.compile(r"[\s,;|:+]*[-=_*]{3,}[-=_*\s,;|:+]*|```\w*|\"?sep=.\"?[,;\t]*", re.IGNORECASE)
_DECLARED = re.compile(r'"?sep=([^"])"?[,;\t]*', re.IGNORECASE)


class TableRow(NamedTuple):
    """The trimmed cells that start on one line of the file."""

    line: int
    cells: list[str]
    # Of a comment alone: its cells with the sign, which may be a part of the first.
    comment: list[str] | None = None

    def cell(self, index: int) -> str:
        """The cell at `index`, which is empty past the end of the row."""
        return self.cells[index] if index < len(self.cells) else ""

    def without(self, places: Container[int | None]) -> "TableRow":
        """With these cells empty."""
        return self._replace(cells=["" if k in places else c for k, c in enumerate(self.cells)])

    @property
    def filled(self) -> list[str]:
        return [*filter(None, self.cells)]

    @property
    def label(self) -> str:
        """Its first cell that holds something."""
        return next(filter(None, self.cells), "")

    @property
    def numeric(self) -> frozenset[int]:
        """The columns in which it has a number."""
        return frozenset(k for k, cell in enumerate(self.cells) if parse_number(cell))


Rows = list[TableRow]


def mostly(answers: Iterable[object]) -> bool:
    votes = [*map(bool, answers)]
    return 2 * sum(votes) > len(votes)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return [word.strip('"') for word in re.findall(r'"[^"]*"|[^ \t]+', line.strip())]
    (cells,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in cells] or [""]


def split_header(line: str, width: int) -> list[str]:
    """The headings of a table laid out with spaces, where a heading may hold spaces itself."""
    line = _COMMENT.sub("", line).strip()
    words = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s+in\s+\S+|\s*[(\[][^)\]]*[)\]])?|\S+', line)
    at_wide_gaps = re.split(r"\s{2,}|\t", line)
    after_units = re.split(r"(?<=[)\]])\s+", line)
    cells = next((each for each in (at_wide_gaps, words, after_units) if len(each) == width), words)
    return [cell.strip('"') for cell in cells]


def with_heading_of_names(lines: list[str]) -> list[str]:
    """R's write.table gives each row a name, quoted or counted, and the header no cell for it."""
    head = lines[:SAMPLE]
    for delimiter in ("\t", SPACES, ";", ","):
        header, *rows = (_split(line, delimiter) for line in head)
        if rows and any(header) and all(len(row) == len(header) + 1 and row[-1] for row in rows):
            counted = all(row[0] == str(k) for k, row in enumerate(rows, 1))
            quoted = all(line.startswith('"') for line in head)
            # Without any point, the further cell may come from a decimal comma.
            if (counted or quoted) and (delimiter != "," or "." in lines[1]):
                return [f'""{delimiter}{lines[0]}', *lines[1:]]
    return lines


def find_delimiter(path: str, lines: list[str], decimal: str | None) -> str:
    """The separator that the file declares, or the one that sets its numbers apart."""
    if declared := _DECLARED.fullmatch(lines[0]):
        return declared[1]
    data = [*islice(filter(_may_be_data, lines), SAMPLE)]
    # A title can hold digits too, so the later lines decide.
    body = data[len(data) // 2 :]

    def sets_apart(delimiter: str, numbers: Callable = any, start: int = 0) -> bool:
        """Whether it gives several cells, with `any` or `all` numbers from `start` on."""
        rows = (_split(line, delimiter) for line in body)
        return mostly(_is_parted(row) and numbers(map(parse_number, row[start:])) for row in rows)

    for delimiter in "\t;|":
        if sets_apart(delimiter):
            return delimiter
    if mostly(parse_number(line.strip()) for line in body):
        return _one_column_or_more(path, lines, data, decimal)
    # A comma is a decimal mark between spaced numbers, or below names that it does not part.
    names = [line for line in lines[:SAMPLE] if all(map(is_label, _split(line, SPACES) or [""]))]
    has_spaced_names = names and "," not in "".join(names)
    if sets_apart(SPACES, all, -1 if has_spaced_names else 0):
        return SPACES
    return next(filter(sets_apart, (",", SPACES)), ONE_COLUMN)


def _may_be_data(line: str) -> object:
    return re.search(r"\d", line) and (not _COMMENT.match(line) or _SIGN_LABELLED.match(line))


def _is_parted(cells: list[str]) -> bool:
    """Cells that end in another separator were split at their padding."""
    return len(cells) > 1 and not any(re.search(r"\d[,;]$|\w,$", cell) for cell in cells[:-1])


def _one_column_or_more(path: str, lines: list[str], data: list[str], decimal: str | None) -> str:
    """Every line reads as one number, but '10,5' and '1 250' also as two. The header decides."""
    numbers = [line for line in data if parse_number(line.strip())]
    first = lines.index(numbers[0])
    above = [*filter(str.strip, lines[:first])]
    for delimiter in (SPACES,) if decimal == "," else (SPACES, ","):
        width, *others = {len(_split(line, delimiter)) for line in numbers}
        if others or width == 1:
            continue
        if not above:
            raise file_error(
                path,
                first + 1,
                f"{numbers[0].strip()!r} can be one number or {width}. Add a header line that "
                "names the columns.",
            )
        if _header_width(above[-1], delimiter) == width:
            return delimiter
    return ONE_COLUMN


def _header_width(line: str, delimiter: str) -> int:
    if delimiter == SPACES:
        return len(split_header(line, 0))
    cells = _split(line, delimiter)
    is_one_phrase = len(cells) == 2 and (", " in line or is_common_unit(cells[1]))
    return 1 if is_one_phrase else len(cells)


def split_rows(path: str, lines: list[str], delimiter: str) -> Rows:
    """Every row that holds something, comments included."""
    opens_quote = re.compile(rf'(?:^|{re.escape(delimiter)}) *"(?:[^"]|"")*$')
    rows = []
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        row = TableRow(number, _split(line, delimiter))
        if _COMMENT.match(line):
            row = TableRow(number, _split(_COMMENT.sub("", line), delimiter), row.cells)
        elif line.count('"') % 2 and opens_quote.search(line):
            # The reader takes as many of the next lines as the quoted cell runs over.
            record = (f"{text}\n" for _, text in chain([(number, line)], islice(numbered, 50)))
            reader = csv.reader(record, delimiter=delimiter, skipinitialspace=True, strict=True)
            try:
                row = TableRow(number, [" ".join(cell.split()) for cell in next(reader)])
            except csv.Error:
                cause = "a quotation mark is not closed. Remove it."
                raise file_error(path, number, cause) from None
        if row.label and not _RULE.fullmatch(line[:500]):
            rows.append(row)
    return rows


def row_of_cells(line: int, cells: list[str]) -> TableRow:
    """A row of a sheet, which is a comment if its line of text would be."""
    if comment := _COMMENT.match(cells[0] + ","):
        return TableRow(line, [cells[0][comment.end() :].strip(), *cells[1:]], cells)
    return TableRow(line, cells)


def with_sign_labels(path: str, rows: Rows) -> Rows:
    """Take rows that start with '#3' or '!' as data, where the first column holds labels."""
    signed = {
        row.line: cells
        for row in rows
        if (cells := row.comment) and _SIGN_LABEL.fullmatch(cells[0])
        if any(map(parse_number, cells[1:]))
    }
    if not signed:
        return rows
    plain = [row.cells for row in rows if not row.comment and row.numeric]
    width = mode(map(len, [*plain, *signed.values()]))
    is_numbered = mostly(parse_number(cells[0]) for cells in plain)
    labelled = {}
    for line, cells in signed.items():
        if len(cells) != width:
            continue
        if not (is_numbered and cells[0].strip("#!%")):
            labelled[line] = TableRow(line, cells)
        elif mostly(np.diff([float(first) for first, *_ in plain if first.isdecimal()]) == 1):
            raise file_error(
                path,
                line,
                f"{cells[0]!r} can label a row or comment it out. Remove the # to keep the row, "
                "or put a space after it to leave the row out.",
            )
    return [labelled.get(row.line, row) for row in rows]
