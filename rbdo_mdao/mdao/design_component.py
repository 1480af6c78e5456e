"""A study's names, units and design variables, as an OpenMDAO component can hold them."""

import re
from contextlib import suppress
from typing import Any

from openmdao.utils.units import valid_units

from rbdo_mdao.problem.design_problem import DesignProblem

# OpenMDAO evaluates units as Python, so only products of names and their powers may reach it.
_POWER = r"\*\*[( ]*+-?\d++(?:[./]\d++)?"
_FACTOR = rf"[( ]*+(?:[A-Za-z]\w*+[) ]*+(?:{_POWER})?|\d[\d.]*+(?:e-?\d++)?)[) ]*+"
_UNITS = re.compile(rf"{_FACTOR}(?:[*/]{_FACTOR})*", re.ASCII)


def variable_name(name: str) -> str:
    """A user's name as that of a component's variable, which can hold no dot, for one."""
    return re.sub(r"[*?!\[\]\s]", "_", name.replace(".", ":"))


def known_units(units: str | None) -> str | None:
    """A plain function's units are only labels, which OpenMDAO may not know."""
    if units and _UNITS.fullmatch(units):
        with suppress(Exception):  # Such as a SyntaxError for 'in', or a TypeError for 'degC/s'.
            return units if valid_units(units) else None
    return None


def design_variables(problem: DesignProblem) -> dict[str, dict[str, Any]]:
    """The arguments that declare each design variable, by its name in a component."""
    starts = problem.design_by_name(problem.start)
    return {
        variable_name(name): {
            "val": starts[name],
            "units": known_units(problem.design_units[at[0]]),
        }
        for name, at in problem.design_elements.items()
    }
