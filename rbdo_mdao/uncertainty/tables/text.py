"""From a path to lines of text, whatever the encoding and line ends."""

from __future__ import annotations

import codecs
import os
import re
import stat
import unicodedata

from rbdo_mdao.errors import StudyError

MAX_BYTES = 50_000_000
MAX_LINES = 1_000_000

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp949", "cp932", "gbk", "big5")
_UNIT_SIGNS = re.compile(
    r"[(\[ ](?:[µμ][mTAsFHΩ]|°[CF]|[㎜㎛℃]|[кмМ]?(?:\u0410/м|Тл))|m[²³]|\d\xa0\d{3}"
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"%PDF": "a PDF",
    b"{\\rtf": "rich text",
    b"\x1f\x8b": "a gzip archive",
}
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u202a-\u202e\u2060\x0c\x1a]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")


def file_error(path: str, line: int | None, cause: str) -> StudyError:
    """The error for a fault in a file, or at one line of it."""
    return StudyError(f"{path}{f', line {line}' if line else ''}: {cause}")


def folded(name: str) -> str:
    """A name without the differences that people ignore: case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def _read_bytes(path: str) -> bytes:
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise file_error(path, None, "this is not a file. Give the path of a text table.")
        if status.st_size > MAX_BYTES:
            raise file_error(
                path,
                None,
                f"the file has {status.st_size:,} bytes, and the limit is "
                f"{MAX_BYTES // 10**6} MB. Save only the columns needed, or pass an array.",
            )
        with open(path, "rb") as file:
            return file.read(MAX_BYTES)
    except OSError as error:
        raise file_error(path, None, f"{error.strerror}. Check the path.") from None


def _detect_encoding(raw: bytes, expected: str) -> str:
    head = raw[:4096]
    if head.count(0) > len(head) / 4:  # UTF-16 without its mark: digits have a zero byte
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    # Numbers are the same in every code page, so only the names and units can tell them apart.
    evidence = {}
    for encoding in ("utf-8", *_CODE_PAGES):
        try:
            start = raw.decode(encoding)[:20_000]
        except UnicodeError:
            continue
        if encoding == "utf-8":
            return encoding
        evidence[encoding] = (folded(expected) in folded(start), len(_UNIT_SIGNS.findall(start)))
    return max(evidence, key=evidence.__getitem__)


def read_lines(path: str, encoding: str | None, expected: str) -> list[str]:
    """The file's lines. `expected`, a name that should be in it, helps to tell its code page."""
    raw = _read_bytes(path)
    for start, kind in _NOT_TEXT.items():
        if raw.startswith(start):
            raise file_error(path, None, f"this is {kind}, not plain text. Save the table as CSV.")
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    encoding = marked or encoding or _detect_encoding(raw, expected)
    try:
        text = raw.decode(encoding)
    except (LookupError, TypeError):
        raise StudyError(f"Unknown encoding {encoding!r}. Give one such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise file_error(path, line, f"not valid {encoding}. Save it again as UTF-8.") from None
    text = _INVISIBLE.sub("", re.sub("\r*\n|[\r\x85\u2028]", "\n", text)).rstrip("\x00\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise file_error(path, line, "this is binary data, not text. Save the table as CSV.")
    if text.count("\n") >= MAX_LINES:
        raise file_error(
            path, None, f"the limit is {MAX_LINES:,} lines. Keep fewer rows, or pass an array."
        )
    return text.split("\n")
