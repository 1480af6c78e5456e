"""Units as people write them in a header, and their names in OpenMDAO."""

import re
import unicodedata
from itertools import product

_SYMBOLS = (
    "m km cm mm um nm inch ft kg g mg lbm s ms us min h N kN MN mN lbf Pa kPa MPa GPa bar psi ksi "
    "N/mm**2 N/m**2 N/m N/mm N*m kN*m J kJ MJ mJ W kW MW mW V kV mV A kA mA MA A/m kA/m A/cm A/mm "
    "A/m**2 A/mm**2 MA/m**2 T mT uT ohm Hz kHz MHz rpm K degC degF deg rad percent m/s m**2 mm**2 "
    "m**3 mm**3 kg/m**3 g/cm**3 Mg MV N*mm"
)
_COMMON = _SYMBOLS.split()
_BY_LOWER_CASE: dict[str, list[str]] = {}
for _unit in _COMMON:
    _BY_LOWER_CASE.setdefault(_unit.lower(), []).append(_unit)

_WORDS = {
    "in": "inch",
    "inches": "inch",
    "micron": "um",
    "microns": "um",
    "sec": "s",
    "amp": "A",
    "amps": "A",
    "celsius": "degC",
    "fahrenheit": "degF",
    "kelvin": "K",
    "tonne": "t",
    "tonnes": "t",
    "°": "deg",
    "%": "percent",
    "ω": "ohm",
}
_PREFIXES = {
    "": "",
    "nano": "n",
    "micro": "u",
    "milli": "m",
    "centi": "c",
    "kilo": "k",
    "mega": "M",
    "giga": "G",
}
_BASES = {
    "meter": "m",
    "metre": "m",
    "gram": "g",
    "second": "s",
    "newton": "N",
    "pascal": "Pa",
    "volt": "V",
    "watt": "W",
    "tesla": "T",
    "degree": "deg",
}
_WORDS |= {
    prefix + base + plural: short + symbol
    for prefix, short in _PREFIXES.items()
    for base, symbol in _BASES.items()
    for plural in ("", "s")
}
# Units that OpenMDAO lacks or cannot convert.
_GAUSS = "0.0001*T"
_MIL = "0.001*inch"
_KGF = "9.80665*N"
_TF = "9806.65*N"
# What a label may mean, in any letter case.
_MEANINGS = {
    "t": f"t T {_TF}",
    "c": "degC C",
    "f": "degF F",
    "g": f"g {_GAUSS} 9.80665*m/s**2",
    "kg": f"kg 0.1*T {_KGF}",
    "mg": "mg 0.0000001*T",
    "nm": "nm N*m",
    "kn": "kN knot",
    "ton": "t ton",
    "kgf": _KGF,
    "kgs": "kg 0.1*T",
    "tf": _TF,
    "kip": "1000*lbf",
    "mph": "mi/h",
    "kph": "km/h",
    "at/m": "A/m",
    "wb/m**2": "Wb/m**2",
    "koe": "kOe",
    "lb": "lbm lbf",
    "lbs": "lbm lbf",
    "oe": "Oe",
    "oersted": "Oe",
    "gs": _GAUSS,
    "gauss": _GAUSS,
    "kgauss": "0.1*T",
    "kilogauss": "0.1*T",
    "mil": _MIL,
    "mils": _MIL,
    "thou": _MIL,
}
# Where no unit is asked for, a column's name may tell which of several is meant.
_QUANTITIES = {
    "kg": "mass|weight",
    "N": "force|load",
    "K": "temp",
    "N*m": "torque|moment",
    "T": r"flux|induction|remanence|^br?\b",
    "F": "capacit",
    "C": "charge",
    "m": "thick|length|width|gap",
}
# In brackets, these leave the numbers as they are: places, counts and scales of their own.
_NO_UNIT = re.compile(
    r"[-#$€£]|\d{1,2}|left|right|top|bottom|inner|outer|front|rear|before|after|measured|actual"
    r"|pcs?|pts?|ph|counts?|cycles|ppm|dba?|hr[abc]|h[vb]w?\d*|a\.?u\.?",
    re.IGNORECASE,
)
_SCALE = re.compile(
    r"(?:(?<=[\s(\[_)])x|(?<!\d)[\N{MULTIPLICATION SIGN}*/]) ?(?:100+|0[.,]0*1)(?!\d)"
    r"|10(?:\^|\*\*|[⁻²³⁴-⁹])|(?<![a-z\d])1e[-+]?\d",
    re.IGNORECASE,
)
_FACTOR = r"[A-Za-z]{1,12}(?:\*\*-?\d)?"
_EXPRESSION = re.compile(rf"(?:1|{_FACTOR})(?:[*/]{_FACTOR}){{0,5}}")
_BRACKETED = re.compile(r"(.*?)[\s,/_]*[(\[{]([^()\[\]{}]*)[)\]}]")
_IN_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_STATED = re.compile(r"\b(?:in|units?\s*[:=]?)\s+([^\s,;)\]]+)", re.IGNORECASE)
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d\u3010\u3011", "()[][]")
_SEPARATOR = re.compile(r"\s+in\s+|\s*[,/]\s*|[\s_]+", re.IGNORECASE)
# In this order, after Unicode's own normalization.
_RESPELLINGS = {
    "\N{MINUS SIGN}": "-",
    "[\N{GREEK SMALL LETTER MU}\N{GREEK CAPITAL LETTER MU}]": "u",
    r"(?i)[\s_]per[\s_]|\s*[/\N{DIVISION SLASH}]\s*": "/",
    r"(?<=[A-Za-z])\^?(-?\d)\b": r"**\1",
    r"(?<=[A-Za-z\d])[ ·⋅.](?=[A-Za-z])": "*",
    "\N{GREEK CAPITAL LETTER OMEGA}": "ohm",
    r"(?i)(?:deg(?:rees?)?|°)[*_]?c\w*": "degC",
    r"(?i)(?:deg(?:rees?)?|°)[*_]?f\w*": "degF",
    r"\b([Mkcm]?N)-?([cm]?m)\b": r"\1*\2",  # Only its letter case tells a torque from a nanometre.
}


def spelled_plainly(unit: str) -> str:
    """A unit in ASCII, with OpenMDAO's operators: 'N·mm⁻²' becomes 'N*mm**-2'."""
    unit = re.sub("⁻?[¹²³⁴]", r"^\g<0>", unit.strip()).replace("º", "°")
    unit = unicodedata.normalize("NFKC", unit)
    for spelling, plain in _RESPELLINGS.items():
        unit = re.sub(spelling, plain, unit)
    return re.sub(r"[^*/]+", lambda word: _WORDS.get(word[0].lower(), word[0]), unit)


def is_common_unit(text: str) -> bool:
    """Whether text without brackets can be taken for a unit."""
    plain = spelled_plainly(text[:40]).lower()
    return plain in _BY_LOWER_CASE or plain in _MEANINGS


def split_heading(heading: str) -> tuple[str, str]:
    """The name and the unit, as written, of 'H (A/m)', 'H in A/m', 'H_A_per_m' and the like."""
    if len(heading) > 200:
        return heading, ""
    if match := _BRACKETED.fullmatch(heading.translate(_WIDE_BRACKETS)):
        name = match[1]
        unit = match[2].strip()
        # As in 'Gap (mm) (left)'.
        inner = split_heading(name)[1] if is_no_unit(unit) else ""
        return (heading, inner) if inner else (name, unit)
    for gap in _SEPARATOR.finditer(heading):
        name = heading[: gap.start()]
        unit = heading[gap.end() :]
        # The A of 'Sample A' is not an ampere.
        is_label = len(unit) == 1 and unit.isalpha() and gap[0] in " _"
        if name and ((not is_label and is_common_unit(unit)) or _joined(unit)):
            return name, unit
    # As in 'Gap (mm) left'.
    groups = [match for match in _IN_BRACKETS.finditer(heading) if is_common_unit(match[1])]
    return (heading, groups[0][1]) if len(groups) == 1 else (heading, "")


def _joined(unit: str) -> list[str]:
    """What 'N_mm2' can mean, as a program writes it. The A of 'Gap_A_mm' is a label."""
    first, _, second = unit.partition("_")
    readings = [spelled_plainly(first + sign + second) for sign in "/*" if first != "A"]
    return [each for each in readings if each in _COMMON]


def has_scale(heading: str) -> bool:
    """Whether a heading holds a factor such as 'x1000', which may multiply or divide."""
    return bool(_SCALE.search(heading))


def is_no_unit(text: str) -> bool:
    return bool(_NO_UNIT.fullmatch(text))


def units_named(title: str) -> list[str]:
    """The units that a title states, as in 'All sizes in inches' or 'Units: mm'."""
    title = title[:500]
    found = _IN_BRACKETS.findall(title) + [unit.rstrip(".") for unit in _STATED.findall(title)]
    return [unit for unit in found if is_common_unit(unit)]


def is_same_unit(a: str, b: str) -> bool:
    """'MM' is 'mm', since its case may have been lost, but 'mPa' is not 'MPa'."""
    a = spelled_plainly(a)
    b = spelled_plainly(b)
    if a.lower() != b.lower():
        return False
    # Only the prefixes milli and mega differ by their case alone.
    if {a[:1], b[:1]} != {"m", "M"}:
        return True
    has_lost_case = any(unit.isupper() or unit.islower() for unit in (a, b))
    is_unique = len(_BY_LOWER_CASE.get(a.lower(), ())) == 1
    return has_lost_case and is_unique and not (a.istitle() or b.istitle())


def is_openmdao_unit(unit: str) -> bool:
    """Whether OpenMDAO knows the unit. It evaluates the text, so the form is checked first."""
    if unit in _COMMON:
        return True
    from openmdao.utils.units import valid_units

    return bool(_EXPRESSION.fullmatch(unit) and valid_units(unit))


def convertible(unit: str) -> str:
    """As OpenMDAO's conversions know it: of the common units they lack only 'ksi'."""
    return "kpsi" if unit == "ksi" else unit


def openmdao_readings(unit: str, name: str, wanted: str | None = None) -> list[str]:
    """What a header can mean, in OpenMDAO's units and with a factor for those that it lacks.

    Only those count that convert to the `wanted` unit, or else that suit the column's `name`.
    """
    from openmdao.utils.units import is_compatible, valid_units

    def converting(readings: list[str], *kinds: str) -> list[str]:
        known = [*map(convertible, kinds)]
        return [one for one in readings if any(is_compatible(convertible(one), k) for k in known)]

    plain = spelled_plainly(unit)
    alike = _BY_LOWER_CASE.get(plain.lower(), [])
    is_shouted = len(name) > 2 and name.isupper() and plain.isupper()
    is_exact = plain in alike and not is_shouted
    usual = _joined(unit)
    if is_exact:
        usual = [plain]
    elif not usual and plain in (plain.upper(), plain.lower(), plain.title()):
        usual = alike  # Its letter case may have been lost.
    others = [*filter(valid_units, _meanings(plain))] or alike
    if wanted:
        return converting(usual, wanted) or converting(others, wanted)
    if is_exact or is_no_unit(plain):
        return usual
    readings = list(dict.fromkeys(usual + others))
    kinds = [kind for kind, words in _QUANTITIES.items() if re.search(words, name.lower())]
    # A mass is taken for its weight only where a force is asked for.
    suited = converting([each for each in readings if each not in (_KGF, _TF)], *kinds)
    return suited or (usual if plain in ("KG", "Kg") else readings)


def _meanings(plain: str) -> list[str]:
    """Those of a label, or of each of its factors, as in 'kgf/mm**2'."""
    if whole := _MEANINGS.get(plain.lower()):
        return whole.split()
    if not _EXPRESSION.fullmatch(plain):
        return []
    choices = [
        re.sub(r"(?<!\S)\d\S*", r"(\g<0>)", _MEANINGS[word]).split()
        if word in _MEANINGS
        else [word]
        for word in re.split(r"([A-Za-z]+)", plain)
    ]
    return [*map("".join, product(*choices))]
