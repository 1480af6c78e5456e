"""The optimization that a user's problem poses, as a definition."""

from typing import Any

import numpy as np
from openmdao.core.indepvarcomp import IndepVarComp
from openmdao.core.problem import Problem

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.backends.backend import Port, explain
from rbdo_mdao.backends.openmdao.problem import quiet_problem
from rbdo_mdao.backends.openmdao.script import open_script
from rbdo_mdao.backends.openmdao.solvers import quietly_finish
from rbdo_mdao.backends.openmdao.structure import Structure
from rbdo_mdao.backends.openmdao.wiring import Wiring, storage
from rbdo_mdao.errors import StudyError
from rbdo_mdao.problem.definition import Definition

# Scripts write these for no bound, after SNOPT, IPOPT and Dymos; and any beyond OpenMDAO's own.
_NO_BOUNDS, _OPENMDAOS_NO_BOUND = (1e20, 1e21), 1e30
# Even such a bound is real, if the variable's scale, value or other bound is this share of it.
_COMPARABLE = 1e-8
Meta = dict[str, Any]


def definition_of(source: object) -> Definition:
    """`source` is a problem, or a function that builds one."""
    try:
        script, problem = open_script(source)
        quietly_finish(problem)
        variables = problem.model.get_design_vars(use_prom_ivc=True)
        responses = problem.model.get_responses(use_prom_ivc=True)
    except StudyError:
        raise
    except Exception as error:
        raise StudyError(f"The problem cannot be set up: {explain(error)}") from error
    reader = _Reader(problem, Definition(script))
    reader.definition.warnings += script.warnings
    for key, meta in variables.items():
        reader.design_var(key, meta)
    for key, meta in responses.items():
        (reader.objective if meta["type"] == "obj" else reader.constraint)(key, meta)
    return reader.definition


class _Reader:
    def __init__(self, problem: Problem, definition: Definition) -> None:
        self.definition, self._problem = definition, problem
        self._structure = Structure(problem.model)
        self._wiring = Wiring(problem, self._structure)
        self._bounds_are_scaled = _bounds_are_scaled()

    def design_var(self, key: str, meta: Meta) -> None:
        elements = self._elements(key, meta)
        port = self._port(key, meta, elements)
        wire = self._wiring.input(port)
        values = wire.to_user(storage(self._problem, wire.source)[elements])
        lower, upper = self._bounds(meta, values)
        inside = np.clip(values, lower, upper)
        start = None if np.array_equal(inside, values) else _compact(inside)
        self.definition.add_design_var(port, _compact(lower), _compact(upper), start, None)
        if any(meta[key] is not None for key in ("ref", "scaler")):
            self.definition.refs[port.name] = np.abs(1 / _scaling(meta)[1])

    def objective(self, key: str, meta: Meta) -> None:
        port = self._port(key, meta, self._elements(key, meta))
        self.definition.add_objective(port, maximize=bool(np.all(_scaling(meta)[1] < 0)))

    def constraint(self, key: str, meta: Meta) -> None:
        elements = self._elements(key, meta)
        lower, upper = self._bounds(meta, storage(self._problem, meta["source"])[elements])
        bounded = np.isfinite(lower) | np.isfinite(upper)
        turned = (_scaling(meta)[1] < 0) & (np.isfinite(lower) != np.isfinite(upper))
        if not bounded.any():
            return
        port = self._port(key, meta, elements[bounded])
        lower, upper = _compact(lower[bounded]), _compact(upper[bounded])
        self.definition.add_constraint(port, key, lower, upper, None, None)
        if turned.any():
            self.definition.warnings.append(
                f"The constraint {key!r} has a negative scaler, with which OpenMDAO's drivers "
                "take an upper bound for a lower one and the reverse. So does this study."
            )

    def _elements(self, key: str, meta: Meta) -> Indices:
        """Flat positions in the source, to which a declaration's indices and units refer."""
        variable = self._structure.variables["output"][meta["source"]]
        if variable["discrete"]:
            raise StudyError(
                f"The problem declares {key!r}, which is discrete. Only continuous variables can "
                "be designed or constrained: fix it with the problem's set_val."
            )
        positions = np.arange(variable["size"])
        return positions if meta["indices"] is None else positions[meta["indices"].as_array()]

    def _port(self, key: str, meta: Meta, elements: Indices) -> Port:
        name = self._wiring.name_of(meta["source"], preferred=[key, meta["name"]])
        variable = self._structure.variables["output"][meta["source"]]
        units = meta["units"] or variable["units"]
        if np.array_equal(elements, np.arange(variable["size"])):
            return Port(name, units)
        return Port(name, units, elements.tolist(), flat_indices=True)

    def _bounds(self, meta: Meta, values: Array) -> tuple[Array, Array]:
        """The bounds that a driver holds the unscaled variable to."""
        adder, scaler = _scaling(meta)

        def read(side: str) -> Array:
            given = meta[side] if meta.get("equals") is None else meta["equals"]
            stored = np.broadcast_to(_or(given, np.inf), values.size)
            value = stored / scaler - adder if self._bounds_are_scaled else stored
            return np.where(np.isinf(stored) | (abs(stored) == _OPENMDAOS_NO_BOUND), np.nan, value)

        bounds = np.array([read("lower"), read("upper")])
        outward = bounds * [[-1], [1]]
        stands_for_none = np.isclose(outward[..., None], _NO_BOUNDS).any(axis=-1)
        stands_for_none |= outward >= _OPENMDAOS_NO_BOUND
        other = np.where(stands_for_none, 0.0, bounds)[::-1]
        size = np.fmax(np.abs(other), np.maximum(np.abs(values), np.abs(1 / scaler)))
        absent = stands_for_none & (size < _COMPARABLE * outward)
        if "type" in meta and np.isnan(bounds).all(axis=1).any() and absent.any(axis=0).all():
            # Nobody declares a constraint with one bound, and means none.
            absent[:] = False
        lower, upper = np.where(absent, np.nan, bounds)
        # A driver scales the bounds and does not swap them.
        turned = (scaler < 0) & ~(lower < upper)
        lower, upper = np.where(turned, upper, lower), np.where(turned, lower, upper)
        return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def _scaling(meta: Meta) -> tuple[Array, Array]:
    """The adder and the scaler, which act after any change of units."""
    ref, ref0 = meta["ref"], meta["ref0"]
    if ref is None and ref0 is None:
        adder, scaler = meta["adder"], meta["scaler"]
        return _or(adder, 0.0), _or(scaler, 1.0)
    return -_or(ref0, 0.0), 1 / (_or(ref, 1.0) - _or(ref0, 0.0))


def _or(given: Any, default: float) -> Array:
    return np.ravel(default if given is None else given).astype(float)


def _bounds_are_scaled() -> bool:
    """Whether this OpenMDAO keeps a declaration's bounds scaled, as 3.43 does."""
    problem = quiet_problem()
    problem.model.add_subsystem("probe", IndepVarComp("x"))
    problem.model.add_design_var("probe.x", upper=1.0, scaler=2.0)
    problem.setup()
    problem.final_setup()
    return bool(problem.model.get_design_vars()["probe.x"]["upper"] != 1)


def _compact(values: Array) -> Array:
    return values[0] if (values == values[0]).all() else values
