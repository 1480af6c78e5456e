"""The optimization that a user's problem poses, as a definition."""

from functools import cache
from typing import Any

import numpy as np
from openmdao.core.indepvarcomp import IndepVarComp
from openmdao.utils.general_utils import determine_adder_scaler

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import Port
from rbdo_mdao.backends.openmdao.copies import open_script
from rbdo_mdao.backends.openmdao.problem import assemble, blaming_set_up, quietly_finish
from rbdo_mdao.backends.openmdao.structure import Structure
from rbdo_mdao.backends.openmdao.wiring import Wiring
from rbdo_mdao.checks import NO_BOUND
from rbdo_mdao.errors import StudyError
from rbdo_mdao.problem.definition import Definition

# Scripts write these for no bound, after SNOPT, IPOPT and Dymos, and any beyond OpenMDAO's own.
_NO_BOUNDS = (1e20, 1e21)
# Even such a bound is real, if the variable's scale, value or other bound is this share of it.
_COMPARABLE = 1e-8
Meta = dict[str, Any]


def definition_of(source: object) -> Definition:
    """`source` is a problem, or a function that builds one."""
    with blaming_set_up("problem"):
        script, problem, doubts = open_script(source)
        quietly_finish(problem)
        variables = problem.model.get_design_vars(use_prom_ivc=True)
        responses = problem.model.get_responses(use_prom_ivc=True)
    structure = Structure(problem)
    wiring = Wiring(structure)
    definition = Definition(script)
    definition.warnings += doubts
    for key, meta in variables.items():
        _Declaration(key, meta, structure, wiring).add_design_var(definition)
    for key, meta in responses.items():
        declaration = _Declaration(key, meta, structure, wiring)
        if meta["type"] == "obj":
            definition.add_objective(declaration.port(), bool(np.all(declaration.scaler < 0)))
        else:
            declaration.add_constraint(definition)
    return definition


class _Declaration:
    """A design variable or a response. As for a driver, its indices and units are its source's."""

    def __init__(self, key: str, meta: Meta, structure: Structure, wiring: Wiring) -> None:
        self._key = key
        self._meta = meta
        self._wiring = wiring
        self._source = structure.outputs[meta["source"]]
        if self._source["discrete"]:
            raise StudyError(
                f"The problem declares {key!r}, which is discrete. Only continuous variables can "
                "be designed or constrained: fix it with the problem's set_val."
            )
        self._every = self._elements = np.arange(self._source["size"])
        if meta["indices"] is not None:
            self._elements = self._every[meta["indices"].as_array()]
        self._values = structure.values(meta["source"])[self._elements]
        # These act after any change of units. Some releases store them beside the references.
        if meta["ref"] is None and meta["ref0"] is None:
            scaling = None, None, meta["adder"], meta["scaler"]
        else:
            scaling = meta["ref0"], meta["ref"], None, None
        self._adder, self.scaler = determine_adder_scaler(*scaling)

    def port(self, chosen: Any = ...) -> Port:
        name = self._wiring.name_of(self._meta["source"], [self._key, self._meta["name"]])
        units = self._meta["units"] or self._source["units"]
        elements = self._elements[chosen]
        if np.array_equal(elements, self._every):
            return Port(name, units)
        return Port(name, units, elements.tolist(), flat_indices=True)

    def add_design_var(self, definition: Definition) -> None:
        port = self.port()
        values = self._wiring.input(port).read()
        lower, upper = self._bounds(values)
        inside = np.clip(values, lower, upper)
        start = None if np.array_equal(inside, values) else _compact(inside)
        is_scaled = self._meta["ref"] is not None or self._meta["scaler"] is not None
        ref = np.abs(1 / self.scaler) if is_scaled else 0.0
        definition.add_design_var(port, _compact(lower), _compact(upper), start, None, ref=ref)

    def add_constraint(self, definition: Definition) -> None:
        lower, upper = bounds = self._bounds(self._values)
        sides = np.isfinite(bounds).sum(axis=0)
        bounded = sides > 0
        if not bounded.any():
            return
        lower = _compact(lower[bounded])
        upper = _compact(upper[bounded])
        definition.add_constraint(self.port(bounded), self._key, lower, upper, None, None)
        if np.any((self.scaler < 0) & (sides == 1)):
            definition.warnings.append(
                f"The constraint {self._key!r} has a negative scaler, with which OpenMDAO's "
                "drivers take an upper bound for a lower one and the reverse. So does this study."
            )

    def _stated(self, side: str) -> Array:
        """One bound without its scaling, or NaN."""
        given = self._meta[side] if self._meta.get("equals") is None else self._meta["equals"]
        stored = np.resize(np.array(given, dtype=float), self._elements.size)
        stored[np.isinf(stored) | (abs(stored) == NO_BOUND)] = np.nan
        return stored / self.scaler - self._adder if _bounds_are_scaled() else stored

    def _bounds(self, values: Array) -> Array:
        """Rows of the lower and upper bounds that a driver holds the unscaled variable to."""
        bounds = np.array([self._stated("lower"), self._stated("upper")])
        outward = bounds * [[-1], [1]]
        stands_for_none = np.isclose(outward[..., None], _NO_BOUNDS).any(axis=-1)
        stands_for_none |= outward >= NO_BOUND
        other = np.flipud(np.where(stands_for_none, 0.0, bounds))
        size = np.fmax(abs(other), np.maximum(abs(values), abs(1 / self.scaler)))
        absent = stands_for_none & (size < _COMPARABLE * outward)
        # Nobody declares a constraint with one bound, and means none.
        is_one_sided = "type" in self._meta and np.isnan(bounds).all(axis=1).any()
        if not (is_one_sided and absent.any(axis=0).all()):
            bounds[absent] = np.nan
        # A driver scales the bounds and does not swap them.
        turned = (self.scaler < 0) & ~np.less(*bounds)
        bounds = np.where(turned, np.flipud(bounds), bounds)
        return np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)


@cache
def _bounds_are_scaled() -> bool:
    """Whether this OpenMDAO keeps a declaration's bounds scaled, as 3.43 does."""
    probe = IndepVarComp("x")
    probe.add_design_var("x", upper=1.0, scaler=2.0)
    problem = assemble(probe)
    problem.final_setup()
    return bool(problem.model.get_design_vars()["x"]["upper"] != 1)


def _compact(values: Array) -> Array:
    return values[0] if (values == values[0]).all() else values
