"""From a user's names, indices and units to places in a model's output vector."""

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from openmdao.core.problem import Problem
from openmdao.utils.units import is_compatible, unit_conversion, valid_units
from openmdao.vectors.vector import Vector

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.backends.backend import Port, Resolved
from rbdo_mdao.backends.openmdao.structure import Structure, owner
from rbdo_mdao.checks import numbers, spread, suggestion
from rbdo_mdao.errors import StudyError


class Wire(NamedTuple):
    """Elements of the output `source`, where ``model's value = (user's + offset) * factor``."""

    resolved: Resolved
    source: str
    positions: Indices
    factor: float
    offset: float | Array

    def to_model(self, values: Array) -> Array:
        return (values + self.offset) * self.factor

    def to_user(self, values: Array) -> Array:
        return values / self.factor - self.offset


def output_vector(problem: Problem) -> Vector:
    return problem.model.get_nonlinear_vectors()[1]


def storage(problem: Problem, source: str) -> Array:
    """A flat, writable view of an output."""
    return output_vector(problem).get_val(source, flat=True)


class Wiring:
    def __init__(self, problem: Problem, structure: Structure) -> None:
        self._problem, self._structure = problem, structure
        self._meta = structure.continuous("input") | structure.continuous("output")
        self._variables: dict[str, dict[str, list[str]]] = {"input": {}, "output": {}}
        for role, variables in self._variables.items():
            for absolute, meta in structure.variables[role].items():
                if not absolute.startswith("_auto_ivc."):
                    for name in dict.fromkeys([meta["prom_name"], absolute]):
                        variables.setdefault(name, []).append(absolute)

    def set_value(self, port: Port, value: Any) -> None:
        source = self._source(port.name, "input")
        if not self._structure.takes_guesses(owner(source)):
            self._require_independent(port.name, source)
        if source not in self._meta:
            self._problem.set_val(port.name, value)
            return
        wire = self._wire(port, source)
        what = f"The value of {port.name!r}"
        values = spread(numbers(value, what), wire.positions.size, what)
        storage(self._problem, source)[wire.positions] = wire.to_model(values)

    def is_discrete(self, name: str) -> bool:
        return self._source(name, "input") not in self._meta

    def input(self, port: Port) -> Wire:
        source = self._source(port.name, "input")
        if not self._structure.may_be_designed(source):
            self._require_independent(port.name, source)
        return self._wire(port, source)

    def output(self, port: Port) -> Wire:
        return self._wire(port, self._source(port.name, "output"))

    def name_of(self, source: str, preferred: Sequence[str]) -> str:
        """A name that stands for the whole of this output, in its own order."""
        inputs = self._structure.variables["input"]
        fed = (name for name in inputs if self._problem.model.get_source(name) == source)
        own = self._structure.variables["output"][source]["prom_name"]
        for name in chain(preferred, [own], (inputs[name]["prom_name"] for name in fed)):
            known = any(name in variables for variables in self._variables.values())
            if known and self._source(name, "output") == source:
                positions = self.output(Port(name)).positions
                if np.array_equal(positions, np.arange(self._meta[source]["size"])):
                    return name
        raise StudyError(
            f"{preferred[0]!r} is only a part of the variable that feeds it. Declare that variable."
        )

    def feeding(self, target: str) -> Wire:
        """The input with this absolute name, as its component sees it."""
        source = self._problem.model.get_source(target)
        units, source_units = self._meta[target]["units"], self._meta[source]["units"]
        factor, offset = unit_conversion(units, source_units) if units and source_units else (1, 0)
        read = self._positions_read(target, source).reshape(self._meta[target]["shape"])
        resolved = Resolved(units, np.arange(read.size).reshape(read.shape), read.size)
        return Wire(resolved, source, read.ravel(), factor, offset)

    def _source(self, name: str, role: str) -> str:
        if name in self._variables["output"]:
            return self._variables["output"][name][0]
        if name in self._variables["input"]:
            return self._problem.model.get_source(self._variables["input"][name][0])
        known = [meta["prom_name"] for meta in self._structure.variables[role].values()]
        known = [name for name in known if name in self._variables[role]]
        raise StudyError(f"The model has no {role} {name!r}. {suggestion(name, known)}")

    def _require_independent(self, name: str, source: str) -> None:
        if not self._structure.is_independent(owner(source)):
            kind = "an output" if name in self._variables["output"] else "fed by an output"
            raise StudyError(
                f"{name!r} is {kind} that the model computes ({source}), so it cannot be set or "
                "varied. Choose an input, or constrain it."
            )

    def _wire(self, port: Port, source: str) -> Wire:
        if source not in self._meta:
            raise StudyError(f"{port.name!r} is discrete. It can only be fixed, with set_val.")
        source_units = self._meta[source]["units"]
        own_units = source_units
        positions = np.arange(self._meta[source]["size"]).reshape(self._meta[source]["shape"])
        if port.name not in self._variables["output"]:
            targets = self._variables["input"][port.name]
            target_units = {self._meta[target]["units"] for target in targets}
            if len(target_units) == 1 and not (
                source.startswith("_auto_ivc.") and port.name not in self._meta
            ):
                own_units = target_units.pop() or source_units
            positions = self._positions_read(port.name, source)
        units = port.units or own_units
        _check_units(port.name, units, own_units)
        factor, offset = unit_conversion(units, source_units or own_units) if units else (1.0, 0.0)
        elements = port.select(positions.shape)
        resolved = Resolved(units, elements, positions.size)
        return Wire(resolved, source, positions.ravel()[elements.ravel()], factor, offset)

    def _positions_read(self, name: str, source: str) -> Indices:
        """The elements of its source that an input reads, whatever `src_indices` lie between."""
        values = storage(self._problem, source)
        saved = values.copy()
        values[:] = np.arange(values.size)
        try:
            read = self._problem.get_val(name, units=self._meta[source]["units"])
            return np.rint(read).astype(np.intp)
        finally:
            values[:] = saved


def _check_units(name: str, units: str | None, model_units: str | None) -> None:
    if units is None:
        return
    try:
        valid = valid_units(units)
    except Exception:  # OpenMDAO evaluates them as an expression.
        valid = False
    if not valid:
        raise StudyError(f"The units {units!r} of {name!r} are not ones that OpenMDAO knows.")
    if model_units is None:
        raise StudyError(f"{name!r} has no units in the model, so leave out units={units!r}.")
    if not is_compatible(units, model_units):
        raise StudyError(
            f"The units {units!r} of {name!r} cannot be converted to the model's {model_units!r}."
        )
