"""A definition resolved against its model: flat vectors of inputs, scalar limits, systems."""

import copy
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from rbdo_mdao import checks
from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.backends.backend import Backend, Recipe, Resolved
from rbdo_mdao.backends.function_backend import FunctionBackend, FunctionModel
from rbdo_mdao.backends.openmdao.backend import OpenMDAOBackend
from rbdo_mdao.errors import StudyError
from rbdo_mdao.problem.correlation import RankCorrelated
from rbdo_mdao.problem.cut_sets import minimal_cuts
from rbdo_mdao.problem.definition import (
    MAX_INPUTS,
    MAX_LIMITS,
    Constraint,
    Definition,
    FailureRule,
    no_equality,
    refuse_equality,
)
from rbdo_mdao.problem.statistics import MOST_INPUTS, Chaos
from rbdo_mdao.problem.stock import MOST_STOCKED, nearest_size, refuse_held, within
from rbdo_mdao.problem.tolerances import Tolerances
from rbdo_mdao.uncertainty.distributions import Centred, Distribution
from rbdo_mdao.uncertainty.transform import RandomVariables, Transform

_MOST_NAMED = 6
# A start may lie outside its bounds by this share of the variable's size.
_ROUNDING = 1e-7
WARM_START = "solvers start from their answer at the start"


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


Cut = tuple[Side, ...]


@dataclass(frozen=True)
class Limit:
    """A constraint on one output element, `column`. Without a `target` it holds at the means.

    It is `nominal` if the user declared it a rule for the nominal design.
    """

    label: str
    key: str
    units: str | None
    column: int
    lower: float
    upper: float
    target: float | None
    nominal: bool = False

    @property
    def beta(self) -> float:
        assert self.target is not None
        return float(-ndtri(self.target))

    @property
    def is_equality(self) -> bool:
        return self.lower == self.upper

    @property
    def may_be_physics(self) -> bool:
        """Whether it is an equality that might have to hold under scatter too."""
        return self.is_equality and not self.nominal

    @property
    def sides(self) -> list[Side]:
        pairs = ((1.0, self.lower), (-1.0, self.upper))
        return [Side(self, sign, bound) for sign, bound in pairs if np.isfinite(bound)]

    @property
    def cuts(self) -> tuple[Cut, ...]:
        return tuple((side,) for side in self.sides)

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    def margin(self, output: Any) -> Any:
        return np.minimum(output - self.lower, self.upper - output)


@dataclass(frozen=True)
class System:
    """It fails if every side of any one of its `cuts` does. No cut holds another."""

    label: str
    target: float | None
    cuts: tuple[Cut, ...] = field(hash=False, repr=False)

    @property
    def key(self) -> str:
        return self.label

    @property
    def beta(self) -> float:
        assert self.target is not None
        return float(-ndtri(self.target))

    @cached_property
    def sides(self) -> list[Side]:
        return list(dict.fromkeys(side for cut in self.cuts for side in cut))

    @cached_property
    def members(self) -> list[Limit]:
        return list(dict.fromkeys(side.limit for side in self.sides))

    @cached_property
    def columns(self) -> tuple[int, ...]:
        """One for each of `members`."""
        return tuple(limit.column for limit in self.members)


Event = Limit | System


def sides_of(events: Iterable[Event]) -> list[Side]:
    return [side for event in events for side in event.sides]


class DesignProblem:
    """The inputs x are the design variables' elements, then the random parameters'.

    A design has the first `mean_count` of these, and then the standard deviations that are free.
    Unless `cold`, solvers start from their answer at the start, with the parameters at their means.
    """

    lower: Array
    upper: Array
    start: Array

    def __init__(self, definition: Definition, cold: bool = False) -> None:
        self.backend = _backend(definition)
        self.labels = self.backend.input_labels
        self.units = [p.units for p in self.backend.inputs for _ in range(p.elements.size)]
        checks.refuse_too_many(len(self.labels), MAX_INPUTS, "design and random variables")
        _refuse_repeats(self.labels)
        laws = self._free_tolerances(definition, self._read_inputs(definition))
        # The size of each element of the design by its script, or zero.
        self.refs = np.zeros(len(self.start))
        for name, refs in definition.refs.items():
            self.refs[self.design_elements[name]] = np.resize(refs, self.design_elements[name].size)
        self.random: Indices = np.flatnonzero([law is not None for law in laws])
        names = [self.labels[i] for i in self.random]
        self.variables = self._variables(definition, names, [laws[i] for i in self.random])
        self._read_outputs(definition)
        # Two models that agree in these lines are the same study.
        self.description = [*definition.describe(), *self._centres]
        self.warnings = [*definition.warnings, *self._ignored(definition)]
        if not cold and isinstance(self.backend, OpenMDAOBackend) and self.backend.can_start_warm:
            self.backend.start_solvers_at(self._first_means())
            self.description.append(WARM_START)

    def _first_means(self) -> Array:
        count = self.mean_count
        means = np.append(self.start[:count], self.backend.defaults[count:])
        parameters = self.random >= count
        # An assessment elsewhere does not need the scatter to be valid at the start.
        with suppress(StudyError):
            transform = self.transform(means[self.random], self.start[count:])
            means[self.random[parameters]] = transform.mean[parameters]
        return means

    def transform(self, means: Array, std: Array) -> Transform:
        """At these means of the random inputs, and these free standard deviations."""
        if not len(std):
            return self.variables.at(means)
        return self.tolerances.transform(self.variables, means, std)

    def for_design(self, by_input: Array) -> Array:
        """Of figures for each input in the last axis: the design's, with zero for a tolerance."""
        own = by_input[..., : self.mean_count]
        return np.concatenate([own, np.zeros((*own.shape[:-1], len(self.tolerances)))], axis=-1)

    def _free_tolerances(self, definition: Definition, laws: list[Any]) -> list[Any]:
        count = self.mean_count = len(self.start)
        free = self.tolerances = Tolerances(definition.tolerances, self.labels, laws, self.start)
        self.lower, self.upper = (
            np.append(self.lower, free.lower),
            np.append(self.upper, free.upper),
        )
        self.start = np.append(self.start, np.clip(free.stated, free.lower, free.upper))
        self.design_labels = [
            *self.labels[:count],
            *(f"std({self.labels[i]})" for i in free.inputs),
        ]
        self.design_units = [self.units[i] for i in (*range(count), *free.inputs)]
        for name, at in free.elements.items():
            self.design_elements[f"std({name})"] = count + at
            self._design_shapes[f"std({name})"] = at.shape if len(at) > 1 else ()
        return free.laws

    def _ignored(self, definition: Definition) -> list[str]:
        if not isinstance(self.backend, OpenMDAOBackend):
            return []
        keys = [limit.key for limit in (*definition.constraints, *definition.modes)]
        objective = None if self.objective is None else len(self.backend.recipe.outputs) - 1
        found = self.backend.ignored(dict(enumerate(keys)), objective)
        named = [f"{role} {name!r}" for role, name in found]
        more = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
        return [
            f"The model declares the {', the '.join(named[:_MOST_NAMED])}{more}, which this study "
            "ignores. Declare the same here, or start from Study.from_problem."
        ] * bool(named)

    def _read_inputs(self, definition: Definition) -> list[Any]:
        laws: list[Distribution | None] = []
        rows: list[Array] = [np.empty((3, 0))]
        self.design_elements: dict[str, Indices] = {}
        self._design_shapes: dict[str, tuple[int, ...]] = {}
        # The allowed values of each element of the design that comes in stock sizes.
        self.stock: dict[int, Array] = {}
        # Those of them at no other value of which the model may run.
        self.held: list[int] = []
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
            if variable.choices is not None:
                checks.refuse_too_many(
                    len(self.stock) + size, MOST_STOCKED, "variables in stock sizes"
                )
                for i, low, high in zip(at.tolist(), lower, upper, strict=True):
                    self.stock[i] = within(variable.choices, low, high)
                self.held += at.tolist() * variable.choices_only
            laws.extend(
                variable.scatter.elements(size, name) if variable.scatter else [None] * size
            )
            shape = () if port.whole_size == 1 else port.elements.shape or (1,)
            if name in self.design_elements:
                at = np.append(self.design_elements[name], at)
                shape = at.shape
            self.design_elements[name], self._design_shapes[name] = at, shape
        self.lower, self.upper, self.start = np.hstack(rows)
        for label, law in definition.element_scatter.items():
            laws[_place(label, self.labels[: len(laws)], "design variable")] = law
        for i in self.held:
            self.start[i] = nearest_size(self.stock[i], self.start[i])
        refuse_held({self.labels[i]: (self.stock[i], laws[i]) for i in self.held})
        self._centres: list[str] = []
        for parameter, port in zip(definition.random_params, resolved, strict=True):
            for law in parameter.distribution.elements(port.elements.size, parameter.port.name):
                if parameter.about_value:
                    label, value = self.labels[len(laws)], float(self.backend.defaults[len(laws)])
                    if not np.isfinite(value):
                        raise StudyError(f"{label!r} has no value to scatter about. Use set_val.")
                    self._centres.append(f"mean of {label!r} = {value!r}")
                    law = Centred(law, value)
                laws.append(law)
        return laws

    def _variables(
        self, definition: Definition, names: list[str], laws: list[Any]
    ) -> RandomVariables:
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
        pairs = {(places[a], places[b]): rho for (a, b), rho in definition.correlations.items()}
        if ranked := [(places[a], places[b]) for a, b in definition.ranked]:
            return RankCorrelated(names, laws, pairs, ranked)
        return RandomVariables(names, laws, pairs)

    def _read_outputs(self, definition: Definition) -> None:
        ports = iter(zip(self.backend.outputs, self.backend.columns, strict=True))
        self.limits = _limits(definition.constraints, ports, 0)
        for label, target in definition.element_targets.items():
            at = _place(label, [limit.label for limit in self.limits], "constraint")
            refuse_equality(label, self.limits[at].lower, self.limits[at].upper)
            self.limits[at] = replace(self.limits[at], target=target)
        for name in sorted(definition.nominal):
            self._hold_at_means(name)
        self.modes = _limits(definition.modes, ports, len(self.limits))
        names = [limit.label for limit in (*self.limits, *self.modes)]
        _refuse_repeats([*names, *(rule.name for rule in definition.systems)])
        self._rules = list(definition.systems)
        self.systems = [self._system(rule) for rule in self._rules]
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
        self.statistic, self.statistic_name = definition.statistic, ""
        if self.statistic:
            self.statistic_name = self.statistic.label(self.objective_name, self.sense)
            self.objective_name = self.statistic_name
        if self.tolerances:
            joined = f"{self.objective_name} {'-' if self.maximize else '+'} "
            self.objective_name = joined * (self.objective is not None) + "tolerance cost"

    def _hold_at_means(self, name: str) -> None:
        places = [at for at, limit in enumerate(self.limits) if limit.key == name]
        places = places or [_place(name, [limit.label for limit in self.limits], "constraint")]
        if not any(self.limits[at].is_equality for at in places):
            raise no_equality(name)
        for at in places:
            self.limits[at] = replace(self.limits[at], nominal=True)

    def _system(self, rule: FailureRule) -> System:
        limits = [*self.limits, *self.modes]
        if rule.fails_if is None:
            sides = sides_of(limit for limit in limits if not limit.is_equality)
            if not sides:
                raise StudyError(
                    f"The system {rule.name!r} has no members. Add a failure mode, or a "
                    "constraint with lower or upper."
                )
            return System(rule.name, rule.target, tuple((side,) for side in sides))
        named: dict[str, list[Limit]] = {}
        for limit in limits:
            for name in {limit.key, limit.label}:
                named.setdefault(name, []).append(limit)
        choices = [[self._member(rule, name, named) for name in cut] for cut in rule.fails_if]
        return System(rule.name, rule.target, minimal_cuts(rule.name, choices))

    def _member(self, rule: FailureRule, name: str, named: dict[str, list[Limit]]) -> list[Side]:
        if any(other.name == name for other in self._rules):
            raise StudyError(
                f"The system {rule.name!r} names the system {name!r}. Only constraints and "
                "failure modes can be members: write out its cut sets."
            )
        if name not in named:
            raise StudyError(
                f"The system {rule.name!r} names {name!r}, which is not a constraint or a failure "
                f"mode. {checks.suggestion(name, sorted(named))}"
            )
        for limit in named[name]:
            if limit.is_equality:
                raise StudyError(
                    f"The system {rule.name!r} names {limit.label!r}, an equality, which any "
                    "scatter breaks. Give it a band, or leave it out."
                )
        return sides_of(named[name])

    def is_stocked(self, design: Array) -> bool:
        return all(design[i] in sizes for i, sizes in self.stock.items())

    def confined(self, lower: Array, upper: Array, near: Array) -> Self:
        """A copy with narrower bounds, which starts as `near` this design as they allow."""
        model = copy.copy(self)
        model.lower, model.upper, model.start = lower, upper, np.clip(near, lower, upper)
        return model

    def retargeted(self, names: Collection[str], target: float) -> Self:
        """A copy in which these constraints, elements and systems have another target."""
        model = copy.copy(self)
        model.limits = [
            replace(limit, target=target) if limit.key in names or limit.label in names else limit
            for limit in self.limits
        ]
        model._rules = [replace(r, target=target) if r.name in names else r for r in self._rules]
        model.systems = [model._system(rule) for rule in model._rules]
        return model

    @cached_property
    def chaos(self) -> Chaos | None:
        """The polynomial that gives the objective's statistic, if it has one."""
        if not self.statistic:
            return None
        if not len(self.random):
            raise StudyError(
                "The objective has a statistic, but no input is random. Give a design variable "
                "scatter=, or add a random parameter."
            )
        if self.variables.listed:
            raise StudyError(
                f"A statistic of the objective needs smooth distributions, and "
                f"{self.variables.listed[0]!r} is discrete or measured. Fit a distribution to it."
            )
        checks.refuse_too_many(len(self.random), MOST_INPUTS, "random inputs under a statistic")
        return self.statistic.chaos(len(self.random))

    @property
    def statistic_points(self) -> int:
        """The runs that the objective takes at one design, beyond that at the means."""
        return len(self.chaos.nodes) if self.chaos else 0

    @property
    def sense(self) -> float:
        """The sign that makes the objective one to minimize."""
        return -1.0 if self.maximize else 1.0

    @property
    def targeted(self) -> list[Limit]:
        return [limit for limit in self.limits if limit.target]

    @property
    def events(self) -> list[Event]:
        """All that has a target: the constraints, then the systems."""
        return [*self.targeted, *(system for system in self.systems if system.target)]

    def design_by_name(self, design: Array) -> dict[str, Any]:
        return {
            name: design[at].reshape(shape) if shape else float(design[at[0]])
            for (name, at), shape in zip(
                self.design_elements.items(), self._design_shapes.values(), strict=True
            )
        }

    def means_by_name(self, design: Array) -> dict[str, Any]:
        each = self.design_by_name(design).items()
        return {name: x for name, x in each if self.design_elements[name][0] < self.mean_count}

    def std_by_name(self, design: Array) -> dict[str, Any]:
        return self.tolerances.by_name(design[self.mean_count :])

    def design_from(
        self, values: Mapping[str, Any] | None, std: Mapping[str, Any] | None = None
    ) -> Array:
        """The start and the declared scatter, with these in place of some variables or elements."""
        count = self.mean_count
        design = self.start.copy()
        if values is not None and not isinstance(values, Mapping):
            raise StudyError(f"at must map design variables to values, not be {values!r}.")
        places = {label: np.array([i]) for i, label in enumerate(self.labels[:count])}
        names = list(self.means_by_name(design))
        places.update((name, self.design_elements[name]) for name in names)
        for name, value in (values or {}).items():
            if name not in places:
                raise StudyError(
                    f"{name!r} is not a design variable. {checks.suggestion(name, names)}"
                )
            what = f"The value of {name!r}"
            design[places[name]] = checks.spread(
                checks.numbers(value, what), places[name].size, what
            )
        for i in self.held:
            if design[i] not in self.stock[i]:
                raise StudyError(
                    f"{self.labels[i]!r} has in_between=False, so the model cannot run at "
                    f"{design[i]:g}. The nearest allowed value is "
                    f"{nearest_size(self.stock[i], design[i]):g}."
                )
        design[count:] = self.tolerances.chosen(std, design[:count])
        return design

    def start_from(self, values: Mapping[str, Any]) -> Array:
        """As `design_from`, but within the bounds."""
        if not isinstance(values, Mapping):
            raise StudyError(
                "start must map design variables to values, as a result's x does, not be of "
                f"type {type(values).__name__}."
            )
        design = self.design_from(values)
        start = np.clip(design, self.lower, self.upper)
        figures = np.abs([self.lower, self.upper, self.start])
        sizes = figures.max(axis=0, where=np.isfinite(figures), initial=0)
        for i in range(self.mean_count):
            if abs(design[i] - start[i]) > _ROUNDING * sizes[i]:
                raise StudyError(
                    f"The start of {self.labels[i]!r}, {design[i]:.9g}, is outside its bounds, "
                    f"{self.lower[i]:.9g} to {self.upper[i]:.9g}."
                )
        return start


def _limits(
    declared: Sequence[Constraint], ports: Iterator[tuple[Resolved, slice]], before: int
) -> list[Limit]:
    """One for each element. It takes a port for each declaration; `before` limits exist."""
    limits: list[Limit] = []
    for constraint, (port, columns) in zip(declared, ports, strict=False):
        key, size = constraint.key, port.elements.size
        checks.refuse_too_many(before + len(limits) + size, MAX_LIMITS, "constraints")
        lower = checks.spread(constraint.lower, size, f"lower of {key!r}").tolist()
        upper = checks.spread(constraint.upper, size, f"upper of {key!r}").tolist()
        targets: list[Any] = [None] * size
        if constraint.target is not None:
            targets = checks.spread(constraint.target, size, f"The target of {key!r}").tolist()
        labels = [key] if size == 1 and key != constraint.port.name else port.labels(key)
        limits.extend(
            Limit(label, key, port.units, columns.start + i, lower[i], upper[i], targets[i])
            for i, label in enumerate(labels)
        )
    return limits


def _place(label: str, labels: list[str], role: str) -> int:
    if label not in labels:
        raise StudyError(f"{label!r} is no element of a {role}. {checks.suggestion(label, labels)}")
    return labels.index(label)


def _backend(definition: Definition) -> Backend:
    build = FunctionBackend if isinstance(definition.model, FunctionModel) else OpenMDAOBackend
    inputs = [
        *(v.port for v in definition.design_vars),
        *(v.port for v in definition.random_params),
    ]
    outputs = [*(c.port for c in (*definition.constraints, *definition.modes)), *definition.outputs]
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
