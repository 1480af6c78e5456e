"""Units as people write them in a header, and their names in OpenMDAO."""

from __future__ import annotations

import re
import unicodedata

_COMMON = (
    "m km cm mm um nm inch ft kg g mg lbm s ms us min h N kN MN mN lbf Pa kPa MPa GPa bar psi ksi "
    "N/mm**2 N/m**2 N/m N/mm N*m kN*m J kJ MJ mJ W kW MW mW V kV mV A kA mA MA A/m kA/m A/cm A/mm "
    "A/m**2 A/mm**2 MA/m**2 T mT uT ohm Hz kHz MHz rpm K degC degF deg rad percent m/s m**2 mm**2 "
    "m**3 mm**3 kg/m**3 g/cm**3"
)
_BY_LOWER_CASE: dict[str, list[str]] = {}
for _unit in _COMMON.split():
    _BY_LOWER_CASE.setdefault(_unit.lower(), []).append(_unit)

_WORDS = {
    "in": "inch",
    "inches": "inch",
    "micron": "um",
    "microns": "um",
    "°c": "degC",
    "°f": "degF",
    "°": "deg",
    "%": "percent",
    "ω": "ohm",
    "tesla": "T",
    "teslas": "T",
}
_MAGNETIC = {"oe", "koe", "oersted", "gauss", "gs", "kgauss", "at/m", "wb/m**2"}
_FACTOR = r"[A-Za-z]{1,12}(?:\*\*-?\d)?"
_EXPRESSION = re.compile(rf"(?:1|{_FACTOR})(?:[*/]{_FACTOR}){{0,5}}")
_BRACKETED = re.compile(r"(.*?)[\s,/_]*[(\[{]([^()\[\]{}]*)[)\]}]")
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d\u3010\u3011", "()[][]")
_SEPARATOR = re.compile(r"\s+in\s+|\s*[,/]\s*|[\s_]+", re.IGNORECASE)


def spelled_plainly(unit: str) -> str:
    """A unit in ASCII, with OpenMDAO's operators: 'N·mm⁻²' becomes 'N*mm**-2'."""
    unit = re.sub("⁻?[¹²³⁴]", r"^\g<0>", unit.strip()).replace("º", "°")
    unit = unicodedata.normalize("NFKC", unit).replace("\N{MINUS SIGN}", "-")
    unit = re.sub("[\N{GREEK SMALL LETTER MU}\N{GREEK CAPITAL LETTER MU}]", "u", unit)
    unit = re.sub(r"[\s_]per[\s_]|\s*[/\N{DIVISION SLASH}]\s*", "/", unit, flags=re.IGNORECASE)
    unit = re.sub(r"(?<=[A-Za-z])\^?(-?\d)\b", r"**\1", unit)
    unit = re.sub(r"(?<=[A-Za-z\d])[ ·⋅.](?=[A-Za-z])", "*", unit)
    return _WORDS.get(unit.lower(), unit)


def is_common_unit(text: str) -> bool:
    """Whether text without brackets can be taken for a unit."""
    plain = spelled_plainly(text[:40]).lower()
    return plain in _BY_LOWER_CASE or plain in _MAGNETIC


def split_heading(heading: str) -> tuple[str, str]:
    """The name and the unit, as written, of 'H (A/m)', 'H in A/m', 'H_A_per_m' and the like."""
    if len(heading) > 200:
        return heading, ""
    if match := _BRACKETED.fullmatch(heading.translate(_WIDE_BRACKETS)):
        return match[1], match[2].strip()
    for gap in _SEPARATOR.finditer(heading):
        name, unit = heading[: gap.start()], heading[gap.end() :]
        # The A of 'Sample A' is not an ampere.
        is_label = len(unit) == 1 and unit.isalpha() and gap[0] in " _"
        if name and not is_label and is_common_unit(unit):
            return name, unit
    return heading, ""


def is_openmdao_unit(unit: str) -> bool:
    """Whether OpenMDAO knows the unit. It evaluates the text, so the form is checked first."""
    if unit in _BY_LOWER_CASE.get(unit.lower(), ()):
        return True
    from openmdao.utils.units import valid_units

    return bool(_EXPRESSION.fullmatch(unit) and valid_units(unit))


def openmdao_readings(unit: str, name: str) -> list[str]:
    """The OpenMDAO units that a header can mean: several if its letter case has been lost."""
    plain = spelled_plainly(unit)
    alike = _BY_LOWER_CASE.get(plain.lower(), [])
    shouted = len(name) > 2 and name.isupper() and plain.isupper()
    if plain in alike and not shouted:
        return [plain]
    if alike and (plain.isupper() or plain.islower() or plain.istitle()):
        return alike
    return [plain] if is_openmdao_unit(plain) else alike
