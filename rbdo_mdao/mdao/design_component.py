"""A component whose inputs are a study's design variables."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.utils.units import valid_units

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.live_model import LiveModel, ModelAtDesign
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


def design_variables(model: DesignProblem) -> dict[str, dict[str, Any]]:
    """The arguments that declare each design variable, by its name in a component."""
    starts = model.design_by_name(model.start)
    return {
        variable_name(name): {"val": starts[name], "units": known_units(model.design_units[at[0]])}
        for name, at in model.design_elements.items()
    }


class DesignComp(om.ExplicitComponent):
    live: LiveModel
    _at_design: ModelAtDesign | None = None

    def _add_design_inputs(self) -> None:
        for name, arguments in design_variables(self.live.problem).items():
            self.add_input(name, **arguments)
        self._elements = {
            variable_name(name): at for name, at in self.live.problem.design_elements.items()
        }
        self._order = np.concatenate([np.empty(0, dtype=int), *self._elements.values()])

    def design_of(self, values: Array) -> Array:
        """The design vector, from the variables' values laid end to end."""
        design = np.empty(len(values))
        design[self._order] = values
        return design

    def _model_at(self, inputs: Any) -> ModelAtDesign:
        design = self.design_of(inputs.asarray().real)
        if self._at_design is None or not np.array_equal(design, self._at_design.design):
            self._at_design = self.live.at(design)
        return self._at_design

    def _set_rates(self, partials: Any, output: str, rates: Array) -> None:
        for name, at in self._elements.items():
            partials[output, name] = rates[:, at]
