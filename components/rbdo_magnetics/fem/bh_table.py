"""B-H tables from users' files and arrays, in SI units and checked against the physics."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from openmdao.utils.units import unit_conversion
from scipy.constants import mu_0

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.tables import Table, read_table
from rbdo_mdao.tables.cells import parse_number
from rbdo_mdao.tables.text import folded, listed_lines
from rbdo_mdao.tables.units import (
    has_scale,
    is_common_unit,
    openmdao_readings,
    spelled_plainly,
    split_heading,
    units_named,
)

_SI = {"H": "A/m", "B": "T", "J": "T"}
# Spellings of data sheets, in lower case: no iron meets megateslas.
_RESPELLINGS = {
    r"kilo": "k",
    r"milli": "m",
    r"teslas?|тл": "t",
    r"oersteds?": "oe",
    r"(amp(ere)?s?|a)([-*]?turns?|t)?(?=[/*_])": "a",
    r"met(er|re)": "m",
    r"^(k?a)t?\*?(m|cm|mm|inch)\*\*-1": r"\1/\2",
    r"^(k?a)t?(?:_|p|per)(m|cm|mm|in(?:ch)?)$": r"\1/\2",
    r"^м(?=t)": "m",
    r"^к": "k",
    "а/м": "a/m",  # noqa: RUF001
    r"^a/in(ch)?$": "A/inch",
}
_NAMES = {
    "J": re.compile(r"^j\b|polari[sz]ation"),
    "B": re.compile(r"(^| )b\b|flux|indu[ck]tion|flussdichte"),
    "H": re.compile(r"(^| )h\b|strength|intensity|magneti[sz]ing|feldst"),
}
# What a heading without a unit may hold. Any other word may be a unit that is not understood.
_PLAIN_NAME = re.compile(
    r"[hbj]\w{0,4}|[xy]|\d+\w?|.*(field|flux|feld|fluss|indu|polari|magnet).*|density|strength"
    r"|intensity|force|applied|measured|data|values?|peak|col(umn)?\d*"
)
_MOST_POLARIZATION = 3.0  # T; iron-cobalt, the highest in use, saturates near 2.45 T
_MOST_PERMEABILITY = 1e7  # relative; the softest alloys reach about 1e6
_ROUNDING = 0.01  # the share of B - mu0 H that a table may lose to its printed digits

_Fault = Callable[[int | None, str], StudyError]


def _checked(h: Array, b: Array, fault: _Fault) -> tuple[Array, Array]:
    """The curve in rising order. `fault` makes the error for a point, given its position."""

    def refuse(wrong: np.ndarray, points: np.ndarray, cause: str) -> None:
        if wrong.any():
            k = int(points[wrong.argmax()])
            raise fault(k, f"at H = {h[k]:g} A/m and B = {b[k]:g} T, {cause}")

    given = np.arange(h.size)
    refuse(~np.isfinite(h) | ~np.isfinite(b), given, "a value is not finite. Correct or remove it.")
    refuse((h < 0) | (b < 0), given, "a value is negative. Give the first quadrant only.")
    refuse(
        (h == 0) != (b == 0),
        given,
        "the curve misses the origin. Give the initial magnetization curve, not a hysteresis loop.",
    )
    order = np.unique(np.column_stack([h, b]), axis=0, return_index=True)[1]
    field, flux = h[order], b[order]
    if np.count_nonzero(field) < 2:
        raise fault(None, "a B-H curve needs at least two points besides the origin.")
    polarization = flux - mu_0 * field
    check_units = "Check the units, and which column is which."
    refuse(polarization > _MOST_POLARIZATION, order, f"B is beyond any material. {check_units}")
    refuse(polarization < -_ROUNDING * flux, order, f"B is less than in a vacuum. {check_units}")
    refuse(
        flux > _MOST_PERMEABILITY * mu_0 * field,
        order,
        f"the permeability is beyond any material. {check_units}",
    )
    refuse(np.diff(field) == 0, order[1:], "H repeats with another B. Keep one of the two.")
    refuse(np.diff(flux) <= 0, order[1:], "B does not rise with H. Check it and the point before.")
    refuse(
        np.maximum.accumulate(polarization) - polarization > _ROUNDING * flux,
        order,
        "B rises more slowly than in a vacuum. If this is the polarization J, add mu0 H to it.",
    )
    return field, flux


def check_bh_table(H: ArrayLike, B: ArrayLike) -> tuple[Array, Array]:
    """H in A/m and B in T, sorted and without repeats, or a StudyError if no iron has them."""
    try:
        h, b = np.asarray(H, dtype=float), np.asarray(B, dtype=float)
    except (TypeError, ValueError):
        raise StudyError("B-H table: H and B must be arrays of numbers.") from None
    if h.ndim != 1 or h.shape != b.shape:
        raise StudyError(
            f"B-H table: H and B must be flat and of one length, not {h.shape} and {b.shape}."
        )

    def fault(point: int | None, cause: str) -> StudyError:
        return StudyError(f"B-H table{'' if point is None else f', index {point}'}: {cause}")

    return _checked(h, b, fault)


def _to_si(unit: str, quantity: str) -> float | None:
    """The factor of a unit, or None if it is not one of this quantity."""
    plain = spelled_plainly(unit)
    if not plain.lower().startswith("ma/"):  # There, only the letter case tells mega from milli.
        plain = plain.lower()
    elif plain != "MA/m":
        return None
    for spelling, usual in _RESPELLINGS.items():
        plain = re.sub(spelling, usual, plain)
    readings = openmdao_readings(plain, "", _SI[quantity])
    return unit_conversion(readings[0], _SI[quantity])[0] if readings else None


def _is_magnetic(unit: str) -> bool:
    return any(_to_si(unit, quantity) for quantity in "HB")


def _name_and_unit(heading: str) -> tuple[str, str]:
    name, unit = split_heading(heading)
    if not heading.endswith((")", "]")) and not _is_magnetic(unit):
        name, unit = heading, ""
    # 'B_T', 'H kOe' and 'B/G', or a unit alone: too short to be told from a name elsewhere.
    for start in (0, *(gap.end() for gap in re.finditer(r"[\s_/,]+", heading[:200]))):
        if not unit and _is_magnetic(heading[start:]):
            name, unit = heading[:start], heading[start:]
    return folded(name), unit


def _quantity(heading: str) -> str | None:
    """'H', 'B' or 'J', by the column's name or else by its unit."""
    name, unit = _name_and_unit(heading)
    if re.search(r"[/*]|perm|^mu|^\N{GREEK SMALL LETTER MU}|^m\b", name.rstrip("/ ")):
        return None  # derived columns: B/H, mu0 H, the magnetization
    by_name = (quantity for quantity, pattern in _NAMES.items() if pattern.search(name))
    by_unit = (quantity for quantity in "HB" if _to_si(unit, quantity))
    return next(by_name, None) or next(by_unit, None)


def _find_columns(table: Table) -> dict[str, int]:
    """The columns of H and of B or J; empty for two columns that the header does not explain."""
    numeric, line = table.numeric_columns(), table.top_line
    kinds = {index: _quantity(table.heading(index)) for index in numeric}
    found = {}
    for quantity in ("H", "J" if "J" in kinds.values() and "B" not in kinds.values() else "B"):
        columns = [index for index, kind in kinds.items() if kind == quantity]
        if len(columns) > 1:
            raise table.error(
                line, f"{table.describe(columns)} could each be {quantity}. Keep one of them."
            )
        if columns:
            found[quantity] = columns[0]
    if len(found) < 2 and (found or len(numeric) != 2):
        raise table.error(
            line,
            f"cannot tell H and B among the columns of numbers ({table.describe(numeric)}). "
            "Head them 'H (A/m)' and 'B (T)', with your own units.",
        )
    return found


def _scale(table: Table, quantity: str, unit: str) -> float:
    if scale := _to_si(unit or _SI[quantity], quantity):
        return scale
    choices = "A/m, kA/m, A/cm or Oe" if quantity == "H" else "T, mT, G or kG"
    raise table.error(table.top_line, f"{unit!r} is not a unit of {quantity}. Use {choices}.")


def _check_si_is_meant(table: Table, index: int, other_has_unit: bool) -> None:
    """Refuse a column without a unit if its heading or a title may be giving one."""
    words = folded(table.heading(index)).split()
    unknown = [word for word in words if not _PLAIN_NAME.fullmatch(word)]
    if unknown and (other_has_unit or any(is_common_unit(w) or _is_magnetic(w) for w in unknown)):
        raise _not_understood(table, index)
    for row in table.above:
        for unit in filter(_is_magnetic, units_named(" ".join(row.cells))):
            if 1 not in (_to_si(unit, "H"), _to_si(unit, "B")):
                raise table.error(
                    row.line,
                    f"this speaks of {unit!r}, but a column without a unit is taken to be in A/m "
                    "or T. Put the units in the headings, as in 'H (Oe)'.",
                )


def _not_understood(table: Table, index: int) -> StudyError:
    return table.error(
        table.top_line,
        f"the unit of {table.describe([index])} is not understood. Head the columns 'H (A/m)' "
        "and 'B (T)', with your own units.",
    )


def _curve(table: Table, places: dict[str, int]) -> tuple[Array, Array]:
    table = table.without_extras(*places.values())
    columns = [table.column(index) for index in places.values()]
    if unpaired := set(columns[0].lines) ^ set(columns[1].lines):
        raise table.error(min(unpaired), "only one of H and B is given. Fill or delete the row.")
    units = [
        _name_and_unit(table.heading(index))[1] or column.unit
        for index, column in zip(places.values(), columns, strict=True)
    ]
    scales = [_scale(table, quantity, unit) for quantity, unit in zip(places, units, strict=True)]
    if not all(units) and scales != [1.0, 1.0]:
        raise table.error(table.top_line, "one column has a unit and the other none. Give both.")
    for index, unit in zip(places.values(), units, strict=True):
        if has_scale(table.heading(index)):
            raise _not_understood(table, index)
        if not unit:
            _check_si_is_meant(table, index, other_has_unit=any(units))
    left_out = [
        row.line
        for rows, holds in ((table.above, all), (table.left_out, any))
        for row in rows
        if holds(parse_number(row.cell(index)) for index in places.values())
    ]
    if left_out:
        where = listed_lines(table.path, left_out)
        warnings.warn(f"{table.path}: left out of the B-H curve: {where}.", stacklevel=3)
    h, b = (scale * column.values for scale, column in zip(scales, columns, strict=True))

    def fault(point: int | None, cause: str) -> StudyError:
        return table.error(columns[0].lines[-1 if point is None else point], cause)

    return _checked(h, b + mu_0 * h if "J" in places else b, fault)


def read_bh_table(
    source: Any,
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> tuple[Array, Array]:
    """Read an initial magnetization curve from a table.

    The headings give the columns' order and units. Without units, they are taken as A/m and T.

    Parameters
    ----------
    source : str, path-like or DataFrame
        A text table, an .xlsx workbook or a DataFrame, with a column of H and one of B or of the
        polarization J.
    sheet : str or int, optional
        A sheet's name, or its position from 0. A workbook with one sheet of numbers needs none.
    decimal : {".", ","}, optional
        The decimal mark, for a table in which it cannot be told.
    encoding : str, optional
        The encoding of a text file, such as "cp1252". By default it is detected.

    Returns
    -------
    H : ndarray
        The field strength in A/m, in rising order.
    B : ndarray
        The flux density in T.

    Raises
    ------
    StudyError
        If the table cannot be read without doubt, or no iron has such a curve. The message gives
        the line.

    Warns
    -----
    UserWarning
        If a row of numbers is left out.

    Examples
    --------
    >>> from pathlib import Path
    >>> from rbdo_magnetics import read_bh_table
    >>> _ = Path("steel.csv").write_text("B [mT];H [kA/m]\\n500;0,25\\n1500;2,5\\n")
    >>> read_bh_table("steel.csv")
    (array([ 250., 2500.]), array([0.5, 1.5]))
    """
    table = read_table(source, sheet=sheet, decimal=decimal, encoding=encoding)
    if places := _find_columns(table):
        return _curve(table, places)
    # Nothing names the two columns. In SI units, H is the one that runs to larger numbers.
    numeric = table.numeric_columns()
    peaks = {k: np.abs(table.without_extras(*numeric).column(k).values).max() for k in numeric}
    flux, field = sorted(peaks, key=peaks.__getitem__)
    if peaks[field] <= _MOST_POLARIZATION:
        raise table.error(
            table.rows[0].line,
            "either column could be B. Head them 'H (A/m)' and 'B (T)', with your own units.",
        )
    return _curve(table, {"H": field, "B": flux})
