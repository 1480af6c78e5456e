"""A column's numbers in the units that are wanted."""

import re

from rbdo_mdao.arrays import Array
from rbdo_mdao.tables.table import Column, Table
from rbdo_mdao.tables.units import (
    convertible,
    has_scale,
    is_no_unit,
    openmdao_readings,
    units_named,
)


def _check_titles(table: Table, wanted: str) -> None:
    """Refuse to take numbers as being in `wanted` below a title that says otherwise."""
    for row in table.above:
        named = units_named(" ".join(row.cells))
        rivals = [r for unit in named for r in openmdao_readings(unit, "", wanted)]
        if rivals and wanted not in rivals:
            raise table.error(
                row.line,
                f"this speaks of {rivals[0]!r}, but units={wanted!r} is given and the column's "
                "heading has no unit. Add the unit to the heading.",
            )


def in_units(
    table: Table, heading: str, column: Column, wanted: str | None, is_named_whole: bool
) -> tuple[Array, str | None]:
    from openmdao.utils.units import is_compatible, unit_conversion

    line = table.top_line
    is_scaled = has_scale(heading)
    if not (column.unit or is_scaled):
        if wanted:
            _check_titles(table, wanted)
        return column.values, wanted
    readings = [] if is_scaled else openmdao_readings(column.unit, column.name, wanted)
    if wanted in readings:
        return column.values, wanted
    known = [*map(convertible, readings)]
    if len(known) > 1 and all(is_compatible(each, known[0]) for each in known):
        choices = " or ".join(f"units={unit!r}" for unit in readings)
        raise table.error(line, f"the unit {column.unit!r} is ambiguous. Give {choices}.")
    if len(readings) == 1:
        wanted = wanted or re.sub(r"\(?[\d.]+\*([^()]+)\)?", r"\1", readings[0], count=1)
        factor, offset = unit_conversion(known[0], convertible(wanted))
        return (column.values + offset) * factor, wanted
    if wanted:
        raise table.error(
            line,
            f"cannot convert the column {heading[:60]!r} to {wanted!r}. Correct the header, or "
            "leave units= out.",
        )
    if readings or is_named_whole or (is_no_unit(column.unit) and not is_scaled):
        return column.values, None
    raise table.error(
        line,
        f"the unit of {heading[:60]!r} is not understood. Write it as OpenMDAO does, such as "
        f"'mm', or give column={heading[:60]!r} to take the numbers as they are.",
    )
