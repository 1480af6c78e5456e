"""What one cell holds: a number in some country's spelling, perhaps with a unit, or text."""

from __future__ import annotations

import re
from typing import NamedTuple

from rbdo_mdao.tables.units import is_common_unit

_RESPELLED = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011\uff0d", "-")
    | dict.fromkeys("\xa0\u2009\u202f", " ")
    | {"\u2019": "'", "\uff0e": ".", "\uff0c": ",", "\uff0b": "+"}
)


def _spelling(mark: str, separators: str) -> re.Pattern[str]:
    grouped = rf"(?!0)\d{{1,3}}(?P<group>[{separators}])\d{{3}}(?:(?P=group)\d{{3}})*"
    return re.compile(
        rf"(?P<number>[+-]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?)"
        r" ?(?P<unit>[^\d\s.,'].*)?"
    )


_SPELLINGS = {".": _spelling(".", ", '"), ",": _spelling(",", ". '")}
_MISSING = re.compile(
    r"[+-]?(nan|inf(inity)?)|n[./]?a\.?|null|none|[-?\u2013\u2014]|#[A-Z/0]{3,}[!?]?", re.I
)


class Number(NamedTuple):
    """A cell's value for each decimal mark that it can be read with, and any unit after it."""

    readings: dict[str, float]
    unit: str


class Stored(str):
    """A cell that was stored as a number, so that its point can be no thousands mark."""


class Uncalculated(Stored):
    """What stands in for the result of a formula that was never calculated."""


class Year(str):
    """A heading that would read as a number."""


def parse_number(cell: str) -> Number | None:
    """The number in a cell, or None."""
    if isinstance(cell, Stored):
        digits, _, shown = cell.partition(" ")
        return Number(dict.fromkeys(_SPELLINGS, float(digits)), shown)
    if len(cell) > 80 or isinstance(cell, Year):
        return None
    # A leading apostrophe and ="..." are how spreadsheets keep a number as text.
    text = cell.translate(_RESPELLED).lstrip("'=").strip('"')
    readings, unit = {}, ""
    for mark, spelling in _SPELLINGS.items():
        match = spelling.fullmatch(text)
        if match and (not match["unit"] or is_common_unit(match["unit"])):
            digits = match["number"].replace(match["group"] or " ", "")
            readings[mark] = float(digits.replace(mark, ".").lower().replace("d", "e"))
            unit = match["unit"] or ""
    return Number(readings, unit) if readings else None


def is_label(cell: str) -> bool:
    """Whether a cell can be a name: not a number, a mistyped one, or a mark for a missing one."""
    if isinstance(cell, Year):
        return True
    letters, digits = sum(map(str.isalpha, cell)), sum(map(str.isdigit, cell))
    mistyped = digits >= letters and cell.lstrip("+-<>~.(/ ±≤≥")[:1].isdigit()
    return bool(cell) and not (mistyped or _MISSING.fullmatch(cell) or parse_number(cell))
