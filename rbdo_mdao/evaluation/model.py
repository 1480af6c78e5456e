"""A definition resolved against its model: flat vectors of inputs, and scalar limits."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation import checks
from rbdo_mdao.evaluation.backend import Backend, Recipe
from rbdo_mdao.evaluation.definition import MAX_INPUTS, MAX_LIMITS, Definition
from rbdo_mdao.evaluation.function_backend import FunctionBackend, FunctionModel
from rbdo_mdao.uncertainty.distributions import Distribution
from rbdo_mdao.uncertainty.transform import RandomVariables


@dataclass(frozen=True)
class Side:
    """One bound of a limit: ``g = sign * (output - bound)``, safe where g >= 0."""

    limit: "Limit"
    sign: float
    bound: float

    @property
    def name(self) -> str:
        return "lower" if self.sign > 0 else "upper"

    def margin(self, output: Any) -> Any:
        return self.sign * (output - self.bound)


@dataclass(frozen=True)
class Limit:
    """A constraint on one output element, `column`. Without a `target` it holds at the means."""

    label: str
    key: str
    units: str | None
    column: int
    lower: float
    upper: float
    target: float | None

    @property
    def beta(self) -> float:
        assert self.target is not None
        return float(-ndtri(self.target))

    @property
    def is_equality(self) -> bool:
        return self.lower == self.upper

    @property
    def sides(self) -> list[Side]:
        pairs = ((1.0, self.lower), (-1.0, self.upper))
        return [Side(self, sign, bound) for sign, bound in pairs if np.isfinite(bound)]

    def margin(self, output: Any) -> Any:
        return np.minimum(output - self.lower, self.upper - output)


def sides_of(limits: Iterable[Limit]) -> list[Side]:
    return [side for limit in limits for side in limit.sides]


class UncertainModel:
    """The inputs x are the design variables' elements, then the random parameters'."""

    def __init__(self, definition: Definition) -> None:
        self.backend = _backend(definition)
        self.labels = self.backend.input_labels
        self.units = [p.units for p in self.backend.inputs for _ in range(p.elements.size)]
        checks.refuse_too_many(len(self.labels), MAX_INPUTS, "design and random variables")
        _refuse_repeats(self.labels)
        laws = self._read_inputs(definition)
        self.random: Indices = np.flatnonzero([law is not None for law in laws])
        names = [self.labels[i] for i in self.random]
        self.variables = RandomVariables(
            names, [laws[i] for i in self.random], self._correlations(definition, names)
        )
        self._read_outputs(definition)

    def _read_inputs(self, definition: Definition) -> list[Any]:
        laws: list[Distribution | None] = []
        rows: list[Array] = [np.empty((3, 0))]
        self.design_elements: dict[str, Indices] = {}
        self._design_shapes: dict[str, tuple[int, ...]] = {}
        resolved = iter(self.backend.inputs)
        for variable, port in zip(definition.design_vars, resolved, strict=False):
            name, size = variable.port.name, port.elements.size
            at = np.arange(len(laws), len(laws) + size)
            lower = checks.spread(variable.lower, size, f"lower of {name!r}")
            upper = checks.spread(variable.upper, size, f"upper of {name!r}")
            if variable.start is None:
                start = _default_start(name, self.backend.defaults[at], lower, upper)
            else:
                start = checks.spread(variable.start, size, f"start of {name!r}")
            rows.append(np.array([lower, upper, start]))
            laws.extend(
                variable.scatter.elements(size, name) if variable.scatter else [None] * size
            )
            shape = () if port.whole_size == 1 else port.elements.shape or (1,)
            if name in self.design_elements:
                at = np.append(self.design_elements[name], at)
                shape = at.shape
            self.design_elements[name], self._design_shapes[name] = at, shape
        self.lower, self.upper, self.start = np.hstack(rows)
        for parameter, port in zip(definition.random_params, resolved, strict=True):
            laws.extend(parameter.distribution.elements(port.elements.size, parameter.port.name))
        return laws

    def _correlations(
        self, definition: Definition, names: list[str]
    ) -> dict[tuple[int, int], float]:
        def position(name: str) -> int:
            elements = [i for i, n in enumerate(names) if n == name or n.startswith(f"{name}[")]
            if len(elements) == 1:
                return elements[0]
            if elements:
                raise StudyError(f"Correlate one element of {name!r}, as {names[elements[0]]!r}.")
            if name in self.labels:
                raise StudyError(f"{name!r} has no scatter, so it cannot be correlated.")
            raise StudyError(
                f"There is no random variable {name!r} to correlate. "
                f"{checks.suggestion(name, names)}"
            )

        places = {name: position(name) for name in set().union(*definition.correlations)}
        return {(places[a], places[b]): rho for (a, b), rho in definition.correlations.items()}

    def _read_outputs(self, definition: Definition) -> None:
        ports = iter(zip(self.backend.outputs, self.backend.columns, strict=True))
        self.limits: list[Limit] = []
        for constraint, (port, columns) in zip(definition.constraints, ports, strict=False):
            key, size = constraint.key, port.elements.size
            checks.refuse_too_many(len(self.limits) + size, MAX_LIMITS, "constraints")
            lower = checks.spread(constraint.lower, size, f"lower of {key!r}").tolist()
            upper = checks.spread(constraint.upper, size, f"upper of {key!r}").tolist()
            targets: list[Any] = [None] * size
            if constraint.target is not None:
                targets = checks.spread(constraint.target, size, f"The target of {key!r}").tolist()
            labels = [key] if size == 1 and key != constraint.port.name else port.labels(key)
            self.limits.extend(
                Limit(label, key, port.units, columns.start + i, lower[i], upper[i], targets[i])
                for i, label in enumerate(labels)
            )
        _refuse_repeats([limit.label for limit in self.limits])
        self.reported = {
            output.name: (port, columns)
            for output, (port, columns) in zip(definition.outputs, ports, strict=False)
        }
        self.objective: int | None = None
        self.objective_name, self.objective_units, self.maximize = "", None, definition.maximize
        if definition.objective is not None:
            port, columns = next(ports)
            if port.elements.size > 1:
                raise StudyError(
                    f"The objective {definition.objective.name!r} has {port.elements.size} "
                    "elements. Choose one with index=."
                )
            self.objective, self.objective_units = columns.start, port.units
            self.objective_name = port.labels(definition.objective.name)[0]

    @property
    def sense(self) -> float:
        """The sign that makes the objective one to minimize."""
        return -1.0 if self.maximize else 1.0

    @property
    def targeted(self) -> list[Limit]:
        return [limit for limit in self.limits if limit.target]

    def design_by_name(self, design: Array) -> dict[str, Any]:
        return {
            name: design[at].reshape(shape) if shape else float(design[at[0]])
            for (name, at), shape in zip(
                self.design_elements.items(), self._design_shapes.values(), strict=True
            )
        }

    def design_from(self, values: Mapping[str, Any] | None) -> Array:
        """The start, with `values` in place of some variables or elements."""
        design = self.start.copy()
        if values is not None and not isinstance(values, Mapping):
            raise StudyError(f"at must map design variables to values, not be {values!r}.")
        places = {label: np.array([i]) for i, label in enumerate(self.labels[: len(design)])}
        places.update(self.design_elements)
        for name, value in (values or {}).items():
            if name not in places:
                raise StudyError(
                    f"{name!r} is not a design variable. "
                    f"{checks.suggestion(name, self.design_elements)}"
                )
            what = f"The value of {name!r}"
            design[places[name]] = checks.spread(
                checks.numbers(value, what), places[name].size, what
            )
        return design


def _backend(definition: Definition) -> Backend:
    build: Any = FunctionBackend
    if not isinstance(definition.model, FunctionModel):
        from rbdo_mdao.evaluation.openmdao_backend import OpenMDAOBackend

        build = OpenMDAOBackend
    inputs = [
        *(v.port for v in definition.design_vars),
        *(v.port for v in definition.random_params),
    ]
    outputs = [*(c.port for c in definition.constraints), *definition.outputs]
    if definition.objective is not None:
        outputs.append(definition.objective)
    settings = tuple(definition.settings)
    return build(Recipe(build, definition.model, settings, tuple(inputs), tuple(outputs)))


def _default_start(name: str, defaults: Array, lower: Array, upper: Array) -> Array:
    """The model's own value where that is within the bounds, and else their middle."""
    with np.errstate(invalid="ignore"):
        middle = (lower + upper) / 2
    fallback = np.where(np.isfinite(middle), middle, np.clip(defaults, lower, upper))
    start = np.where((lower <= defaults) & (defaults <= upper), defaults, fallback)
    if not np.isfinite(start).all():
        raise StudyError(f"The design variable {name!r} has no value. Give it a start.")
    return start


def _refuse_repeats(labels: list[str]) -> None:
    for label, count in Counter(labels).items():
        if count > 1:
            raise StudyError(f"{label!r} is a duplicate: it is declared {count} times.")
