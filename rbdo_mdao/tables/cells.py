"""What one cell holds: a number in some country's spelling, perhaps with a unit, or text."""

import re
from typing import NamedTuple

from rbdo_mdao.tables.units import is_common_unit

# Typographic and full-width forms of the signs in a number.
_RESPELLED = str.maketrans(
    "\u2212\u2013\u2010\u2011\uff0d\xa0\u2009\u202f\u2019\uff0e\uff0c\uff0b", "-----   '.,+"
)
# A number by its decimal mark, with the thousands marks that go with that.
_SPELLINGS = {
    mark: re.compile(
        r"(?P<number>[+-]?(?:(?:"
        rf"(?!0)\d{{1,3}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*|\d+"
        rf")(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?)"
        r" ?(?P<unit>[^\d\s.,'].*)?"
    )
    for mark, other in (".,", ",.")
}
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


def parse_number(cell: str) -> Number | None:
    """The number in a cell, or None."""
    if isinstance(cell, Stored):
        digits, _, shown = cell.partition(" ")
        return Number(dict.fromkeys(_SPELLINGS, float(digits)), shown)
    if len(cell) > 80:
        return None
    # A leading apostrophe and ="..." are how spreadsheets keep a number as text.
    text = cell.translate(_RESPELLED).lstrip("'=").strip('"')
    readings = {}
    unit = ""
    for mark, spelling in _SPELLINGS.items():
        match = spelling.fullmatch(text)
        if match and (not match["unit"] or is_common_unit(match["unit"])):
            digits = match["number"].replace(match["group"] or " ", "")
            readings[mark] = float(re.sub("[dD]", "e", digits.replace(mark, ".")))
            unit = match["unit"] or ""
    return Number(readings, unit) if readings else None


def is_label(cell: str) -> bool:
    """Whether a cell can be a name: not a number, a mistyped one, or a mark for a missing one."""
    letters = sum(map(str.isalpha, cell))
    digits = sum(map(str.isdigit, cell))
    mistyped = digits >= letters and re.match(r"[-+<>~.(/ ±≤≥]*\d", cell)
    return bool(cell) and not (mistyped or _MISSING.fullmatch(cell) or parse_number(cell))
