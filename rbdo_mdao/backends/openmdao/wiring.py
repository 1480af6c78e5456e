"""From a user's names, indices and units to places in a model's output vector."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from openmdao.components.ks_comp import KSComp
from openmdao.utils.units import is_compatible, unit_conversion, valid_units

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.backends.backend import Port, Resolved
from rbdo_mdao.backends.openmdao.structure import Structure, inherits, owner
from rbdo_mdao.checks import numbers, spread, suggestion
from rbdo_mdao.errors import StudyError

# The component with which OpenMDAO feeds the inputs that have no source of their own.
AUTOMATIC = "_auto_ivc"


class Wire(NamedTuple):
    """Elements of the output `source`, where ``model's value = (user's + offset) * factor``.

    `values` is a view of the whole source, in the model for one point.
    """

    resolved: Resolved
    source: str
    values: Array
    positions: Indices
    factor: float
    offset: float | Array

    def read(self) -> Array:
        return self.values[self.positions] / self.factor - self.offset


def source_sizes(wires: Sequence[Wire]) -> dict[str, int]:
    return {wire.source: wire.values.size for wire in wires}


def conversions(wires: Sequence[Wire]) -> Array:
    """A row of factors and one of offsets, for all elements end to end."""
    each = (np.broadcast_arrays(wire.factor, wire.offset, wire.positions)[:2] for wire in wires)
    return np.hstack([np.empty((2, 0)), *each])


class Wiring:
    """A name is promoted or absolute, and an output's comes before an input's."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._sources: dict[str, str] = {}
        # For a name that only inputs have, the units of all of them.
        self._input_units: defaultdict[str, set[str | None]] = defaultdict(set)
        for target, meta in structure.inputs.items():
            for name in (meta["prom_name"], target):
                self._sources[name] = structure.sources[target]
                self._input_units[name].add(meta.get("units"))
        for source, meta in structure.outputs.items():
            if owner(source) != AUTOMATIC:
                for name in (meta["prom_name"], source):
                    self._sources[name] = source
                    self._input_units.pop(name, None)

    def set_value(self, port: Port, value: Any) -> None:
        """Fix an input, or give a solver its first guess."""
        source = self._source(port.name, "input")
        if owner(source) not in self._structure.guessing:
            self._require_independent(port.name, source)
        if self.is_discrete(port.name):
            self._structure.problem.set_val(port.name, value)
            return
        wire = self.output(port)
        what = f"The value of {port.name!r}"
        values = spread(numbers(value, what), wire.positions.size, what)
        wire.values[wire.positions] = (values + wire.offset) * wire.factor

    def is_discrete(self, name: str) -> bool:
        return self._structure.outputs[self._sources[name]]["discrete"]

    def input(self, port: Port) -> Wire:
        source = self._source(port.name, "input")
        # As OpenMDAO has it: an implicit component may leave some of its states free.
        if "openmdao:allow_desvar" not in self._structure.outputs[source].get("tags", ()):
            self._require_independent(port.name, source)
        return self.output(port)

    def output(self, port: Port) -> Wire:
        """Any continuous variable can be read, an input as its components see it."""
        name = port.name
        source = self._source(name, "output")
        if self.is_discrete(name):
            raise StudyError(f"{name!r} is discrete. It can only be fixed, with set_val.")
        meta = self._structure.outputs[source]
        own_units = meta["units"]
        positions = np.arange(meta["size"]).reshape(meta["shape"])
        if input_units := self._input_units.get(name):
            # A promoted input without a source has the units of its defaults.
            has_defaults = owner(source) == AUTOMATIC and name not in self._structure.inputs
            if len(input_units) == 1 and not has_defaults:
                own_units = next(iter(input_units)) or own_units
            positions = self._positions_read(name, source)
        units = port.units or own_units
        factor = 1.0
        offset = 0.0
        if units:
            _check_units(name, units, own_units)
            factor, offset = unit_conversion(units, meta["units"] or own_units)
        elements = port.select(positions.shape)
        return Wire(
            Resolved(units, elements, positions.size),
            source,
            self._structure.values(source),
            positions.take(elements.ravel()),
            factor,
            offset,
        )

    def name_of(self, source: str, preferred: Sequence[str]) -> str:
        """A name that stands for the whole of this output, in its own order."""
        own = self._structure.outputs[source]["prom_name"]
        promoted = (meta["prom_name"] for meta in self._structure.inputs.values())
        for name in chain(preferred, [own], promoted):
            if self._sources.get(name) == source:
                wire = self.output(Port(name))
                if np.array_equal(wire.positions, np.arange(wire.values.size)):
                    return name
        raise StudyError(
            f"{preferred[0]!r} is only a part of the variable that feeds it. Declare that variable."
        )

    def _source(self, name: str, role: str) -> str:
        if name in self._sources:
            return self._sources[name]
        variables = self._structure.inputs if role == "input" else self._structure.outputs
        known = filter(self._sources.get, (meta["prom_name"] for meta in variables.values()))
        raise StudyError(f"The model has no {role} {name!r}. {suggestion(name, known)}")

    def _require_independent(self, name: str, source: str) -> None:
        if owner(source) not in self._structure.independent:
            kind = "fed by an output" if name in self._input_units else "an output"
            raise StudyError(
                f"{name!r} is {kind} that the model computes ({source}), so it cannot be set or "
                "varied. Choose an input, or constrain it."
            )

    def _positions_read(self, name: str, source: str) -> Indices:
        """The elements of its source that an input reads, whatever `src_indices` lie between."""
        structure = self._structure
        with numbered(structure.values(source)):
            read = structure.problem.get_val(name, units=structure.outputs[source]["units"])
            return np.rint(read).astype(int)


def members_of(
    output: Wire, structure: Structure, wiring: Wiring
) -> tuple[Wire, bool, float] | None:
    """What `output` aggregates, with an `Aggregate`'s largest and blur; None if it is no KS.

    The wire has a row for each element of `output`, in that one's scale, sign and units. The
    component gives a smooth maximum, or with `minimum` a smooth minimum, of each row of
    ``sign * (g - upper)``, where `lower_flag` makes the sign negative.

    Kreisselmeier and Steinhauser (1979), "Systematic control design by optimizing a vector
    performance index", IFAC Proceedings Volumes 12(7). Their log(sum(exp(rho g))) / rho of n
    members lies within log(n) / rho of the largest.
    """
    path, _, name = output.source.rpartition(".")
    component = structure.components[path]
    options = component.options
    if not (inherits(component, KSComp.compute) and name == "KS" and np.min(options["rho"]) > 0):
        return None
    g = wiring.output(Port(f"{path}.g"))
    every_row = g.positions.reshape(output.values.size, -1)
    rows = every_row[output.positions]
    upper = np.broadcast_to(options["upper"], every_row.shape)[output.positions].ravel()
    scale = (-1.0 if options["lower_flag"] else 1.0) / output.factor
    wire = g._replace(
        resolved=Resolved(
            output.resolved.units, np.arange(rows.size).reshape(rows.shape), rows.size
        ),
        positions=rows.ravel(),
        factor=g.factor / scale,
        offset=output.offset + scale * (g.offset + upper),
    )
    blur = abs(scale) * np.log(rows.shape[1]) / np.min(options["rho"])
    return wire, not options["minimum"], float(blur)


@contextmanager
def numbered(values: Array) -> Iterator[None]:
    """For the while, each element holds its own position, and so shows where it goes."""
    saved = values.copy()
    values[:] = np.arange(values.size)
    try:
        yield
    finally:
        values[:] = saved


def _check_units(name: str, units: str, model_units: str | None) -> None:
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
