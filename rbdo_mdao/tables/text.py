"""From a path to lines of text, whatever the encoding and line ends."""

import codecs
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import groupby
from pathlib import Path

from rbdo_mdao.checks import MOST_NAMED
from rbdo_mdao.errors import StudyError

MAX_BYTES = 50_000_000  # A larger table would take gigabytes as cells.
MAX_LINES = 1_000_000  # About the rows of a spreadsheet.
MAX_LINE_LENGTH = 20_000  # It bounds the time that any pattern takes on a line.

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_CODE_PAGES = ("mac_roman", "cp850", "cp1250", "cp1251", "cp949", "cp932", "gbk", "big5")
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_UNIT_SIGNS = re.compile(
    r"[(\[ ](?:[µμ][mTAsFHΩ]|°[CF]|[㎜㎛℃]|[кмМ]?(?:\u0410/м|Тл))|m[²³]|\d\xa0\d{3}"
)
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"%PDF": "a PDF",
    b"{\\rtf": "rich text",
    b"\x1f\x8b": "a gzip archive",
}
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u202a-\u202e\u2060\x0c\x1a]")
_LINE_END = re.compile("\r\r?\n|[\r\x85\u2028]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")


class Grid(str):
    """In place of a path, the name of a sheet or a DataFrame, which has rows and no lines."""


def line_word(path: str) -> str:
    return "row" if isinstance(path, Grid) else "line"


def file_error(path: str, line: int | None, cause: str) -> StudyError:
    """The error for a fault in a file, or at one line of it."""
    return StudyError(f"{path}{'' if line is None else f', {line_word(path)} {line}'}: {cause}")


def listed_lines(path: str, lines: Iterable[int]) -> str:
    """Every one of these lines, with a long run given by its ends."""
    parts = []
    for _, pairs in groupby(enumerate(sorted(lines)), key=lambda pair: pair[1] - pair[0]):
        run = [str(line) for _, line in pairs]
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > MOST_NAMED else run
    return f"{line_word(path)} {', '.join(parts)}"


def visible(text: str) -> str:
    return _INVISIBLE.sub("", text)


def check_size(path: str, size: int, state: str = "") -> None:
    if size > MAX_BYTES:
        raise file_error(
            path,
            None,
            f"it has at least {size:,} bytes{state}, and the limit is {MAX_BYTES // 10**6} MB. "
            "Save only the columns needed, or pass an array.",
        )


def check_line(path: str, line: int, length: int) -> None:
    if line > MAX_LINES:
        cause = f"the limit is {MAX_LINES:,} {line_word(path)}s. Keep fewer, or pass an array."
        raise file_error(path, None, cause)
    if length > MAX_LINE_LENGTH:
        cause = f"the limit is {MAX_LINE_LENGTH:,} characters a line. Put one value on each row."
        raise file_error(path, line, cause)


def folded(name: str) -> str:
    """A name without the differences that people ignore: case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def read_bytes(path: str) -> bytes:
    try:
        check_size(path, os.path.getsize(path))
        if not os.path.isfile(path):
            raise file_error(path, None, "this is not a file. Give the path of a table.")
        return Path(path).read_bytes()
    except OSError as error:
        raise file_error(path, None, f"{error.strerror}. Check the path.") from None


def _unmarked_utf16(raw: bytes) -> str | None:
    """UTF-16 without its mark shows in the zero byte of each digit."""
    head = raw[:4096]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _marked(raw: bytes) -> str | None:
    return next((name for name, marks in _MARKS.items() if raw.startswith(marks)), None)


def readings(raw: bytes) -> Iterator[str]:
    """The texts that these bytes may be, the likeliest first, with plain line ends."""
    if encoding := _marked(raw) or _unmarked_utf16(raw):
        yield _LINE_END.sub("\n", raw.decode(encoding, "replace").removeprefix("\ufeff"))
        return
    # This reads both Windows-1252 and UTF-8 with a few of its bytes pasted in.
    text = raw.decode("utf-8", "surrogateescape")
    western = text.translate(_WESTERN)
    yield _LINE_END.sub("\n", western)
    for code_page in _CODE_PAGES if western != text else ():
        with suppress(UnicodeError):
            yield _LINE_END.sub("\n", raw.decode(code_page))


def split_lines(path: str, raw: bytes, encoding: str | None, expected: str) -> list[str]:
    """The file's lines. `expected`, a name that should be in it, helps to tell its code page."""
    for start, kind in _NOT_TEXT.items():
        if raw.startswith(start):
            raise file_error(path, None, f"this is {kind}. Save the table as .xlsx or CSV.")

    def evidence(text: str) -> tuple[bool, int]:
        """Numbers are the same in every code page, so only names and units tell them apart."""
        start = text[:20_000]
        return folded(expected) in folded(start), len(_UNIT_SIGNS.findall(start))

    encoding = _marked(raw) or encoding or _unmarked_utf16(raw)
    try:
        text = raw.decode(encoding) if encoding else max(readings(raw), key=evidence)
    except (LookupError, TypeError):
        raise StudyError(f"Unknown encoding {encoding!r}. Give one such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise file_error(path, line, f"not valid {encoding}. Save it again as UTF-8.") from None
    text = visible(_LINE_END.sub("\n", text)).rstrip("\x00\n")
    lines = text.split("\n", MAX_LINES)
    for line, content in enumerate(lines, 1):
        if _CONTROL.search(content):
            raise file_error(path, line, "there are control characters. Save it as plain CSV text.")
        check_line(path, line, len(content))
    return lines
