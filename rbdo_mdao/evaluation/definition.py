"""What a user declares about a model: its fixed values, variables, scatter and limits."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.arrays import Array, as_array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation import checks
from rbdo_mdao.evaluation.backend import Port
from rbdo_mdao.evaluation.function_backend import FunctionModel
from rbdo_mdao.uncertainty.distributions import Distribution, as_distribution

MAX_INPUTS = 2_000
MAX_LIMITS = 2_000
# Its failure probability, 6e-300, is about the least that a float holds.
_HIGHEST_BETA = 37.0
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


@dataclass(frozen=True)
class DesignVar:
    port: Port
    lower: Array
    upper: Array
    start: Array | None
    scatter: Distribution | None


@dataclass(frozen=True)
class RandomParam:
    port: Port
    distribution: Distribution


@dataclass(frozen=True)
class Constraint:
    """`key` is the alias or else the name; `target` is the allowed failure probability."""

    port: Port
    key: str
    lower: Array
    upper: Array
    target: Array | None


class Definition:
    """Declarations, each checked as far as it can be without the model.

    The methods take the arguments of `Study`'s, which describes them.
    """

    def __init__(self, model: Callable[..., Any] | FunctionModel) -> None:
        if not (callable(model) or isinstance(model, FunctionModel)):
            raise StudyError(
                f"The model must be a callable that returns an OpenMDAO component or group, not "
                f"an instance of {type(model).__name__}. Pass the class, or lambda: MyModel(...)."
            )
        self.model = model
        self.settings: list[tuple[Port, Any]] = []
        self.design_vars: list[DesignVar] = []
        self.random_params: list[RandomParam] = []
        self.correlations: dict[tuple[str, str], float] = {}
        self.constraints: list[Constraint] = []
        self.objective: Port | None = None
        self.maximize = False
        self.outputs: list[Port] = []

    def set_val(self, port: Port, value: Any) -> None:
        _check_port(port)
        if _holds_floats(value):
            checks.numbers(value, f"The value of {port.name!r}", finite=False)
        if isinstance(value, np.ndarray):
            value = value.copy()
        self.settings.append((port, value))

    def add_design_var(self, port: Port, lower: Any, upper: Any, start: Any, scatter: Any) -> None:
        name = self._new_input(port)
        low, high = checks.bounds(name, lower, upper)
        first = None if start is None else checks.numbers(start, f"start of {name!r}")
        law = None if scatter is None else as_distribution(scatter, name, scatter=True)
        shapes = [a.shape for a in (first, low, high) if a is not None and a.shape]
        if first is not None:
            size = max(first.size, low.size, high.size)
            each = [checks.spread(a, size, f"An argument of {name!r}") for a in (low, first, high)]
            if ((each[1] < each[0]) | (each[1] > each[2])).any():
                raise StudyError(
                    f"The start of {name!r}, {start}, is outside its bounds, {lower} to {upper}."
                )
        port = replace(port, shape=shapes[0] if shapes else _shape_of(law))
        self._make_room(port)
        self.design_vars.append(DesignVar(port, low, high, first, law))

    def add_random_param(self, port: Port, distribution: Any) -> None:
        law = as_distribution(distribution, self._new_input(port), scatter=False)
        port = replace(port, shape=_shape_of(law))
        self._make_room(port)
        self.random_params.append(RandomParam(port, law))

    def correlate(self, first: str, second: str, rho: float) -> None:
        pair = checks.check_name(first), checks.check_name(second)
        if first == second:
            raise StudyError(f"{first!r} cannot be correlated with itself. Name two variables.")
        if pair in self.correlations or pair[::-1] in self.correlations:
            raise StudyError(f"The correlation of {first!r} and {second!r} is a duplicate.")
        self.correlations[pair] = checks.check_correlation(first, second, rho)

    def add_objective(self, port: Port, maximize: bool) -> None:
        _check_port(port)
        if self.objective is not None:
            raise StudyError(
                f"{port.name!r} would be a second objective, beside {self.objective.name!r}. "
                "Combine them in the model, or constrain one."
            )
        self.objective, self.maximize = port, maximize

    def add_output(self, port: Port) -> None:
        _check_port(port)
        if any(other.name == port.name for other in self.outputs):
            raise StudyError(f"The output {port.name!r} is a duplicate.")
        self.outputs.append(port)

    def add_constraint(
        self, port: Port, alias: str | None, lower: Any, upper: Any, pf: Any, beta: Any
    ) -> None:
        _check_port(port)
        key = port.name if alias is None else checks.check_name(alias)
        if any(other.key == key and _overlap(other.port, port) for other in self.constraints):
            raise StudyError(
                f"The constraint {key!r} is a duplicate. Give both bounds in one call, or name "
                "this one with alias=."
            )
        low, high = checks.bounds(key, lower, upper)
        if (np.isinf(low).ravel() & np.isinf(high).ravel()).any():
            raise StudyError(f"The constraint {key!r} has no bound. Give lower, upper or both.")
        target = _target(key, pf, beta)
        if target is not None and (low.ravel() == high.ravel()).any():
            raise StudyError(
                f"The bounds of {key!r} are equal, so it fails for certain. Give it a band, or "
                "leave out pf and beta."
            )
        shapes = [a.shape for a in (low, high, target) if a is not None and a.size > 1]
        port = replace(port, shape=shapes[0] if shapes else ())
        checks.refuse_too_many(len(self.constraints) + 1, MAX_LIMITS, "constraints")
        self.constraints.append(Constraint(port, key, low, high, target))

    def _make_room(self, port: Port) -> None:
        """The model may show later that the variables have more elements still."""
        count = len(self.design_vars) + len(self.random_params) + math.prod(port.shape)
        checks.refuse_too_many(count, MAX_INPUTS, "design and random variables")

    def _new_input(self, port: Port) -> str:
        _check_port(port)
        others = [*(v.port for v in self.design_vars), *(v.port for v in self.random_params)]
        if any(other.name == port.name and _overlap(other, port) for other in others):
            raise StudyError(
                f"{port.name!r} is a duplicate: it is already a design variable or a random "
                "parameter. Give a design variable its tolerance with scatter=."
            )
        return port.name

    def describe(self) -> list[str]:
        """A line for each declaration; two definitions that agree in these are the same study."""
        goal = "maximize" if self.maximize else "minimize"
        with np.printoptions(threshold=2**31, floatmode="unique", linewidth=2**31):
            lines = [
                *(f"set {_words(port)} to {value!r}" for port, value in self.settings),
                *(f"design variable {_words(variable)}" for variable in self.design_vars),
                *(f"random parameter {_words(parameter)}" for parameter in self.random_params),
                *(f"constraint {_words(constraint)}" for constraint in self.constraints),
                *(f"correlation {pair} = {rho!r}" for pair, rho in self.correlations.items()),
                *(f"{goal} {_words(port)}" for port in [self.objective] if port),
                *(f"output {_words(port)}" for port in self.outputs),
            ]
        return [_ADDRESS.sub("", line) for line in lines]


def _words(declared: Port | DesignVar | RandomParam | Constraint) -> str:
    """Its name, and each field that is given."""
    words = []
    for field, value in vars(declared).items():
        if isinstance(value, Port):
            words.append(_words(value))
        elif field == "name":
            words.append(repr(value))
        elif value is not None and value is not False and field != "shape":
            words.append(f"{field}={value.tolist() if isinstance(value, np.ndarray) else value!r}")
    return ", ".join(words)


def _check_port(port: Port) -> None:
    checks.check_name(port.name)
    if port.units is not None and not isinstance(port.units, str):
        raise StudyError(f"The units of {port.name!r} must be a string, not {port.units!r}.")


def _holds_floats(value: Any) -> bool:
    """A function or a discrete input may take anything else."""
    array = as_array(value)
    return array.size > 0 and array.dtype.kind == "f"


def _overlap(first: Port, second: Port) -> bool:
    """Whether they surely overlap; other overlaps show once the model's shapes are known."""
    return first.indices is None or second.indices is None


def _shape_of(law: Distribution | None) -> tuple[int, ...]:
    return (law.size,) if law is not None and law.size > 1 else ()


def _target(key: str, pf: Any, beta: Any) -> Array | None:
    if pf is not None and beta is not None:
        raise StudyError(f"The constraint {key!r} has both pf and beta. Give one.")
    if beta is not None:
        index = checks.numbers(beta, f"beta of {key!r}")
        if (index > _HIGHEST_BETA).any() or (ndtr(-index) == 1).any():
            raise StudyError(f"beta of {key!r} must lie between -8 and 37, not {beta!r}.")
        return np.asarray(ndtr(-index))
    return None if pf is None else check_target(pf, f"pf of {key!r}")


def check_target(pf: Any, what: str) -> Array:
    target = checks.numbers(pf, what)
    if ((target <= 0) | (target >= 1)).any():
        raise StudyError(f"{what} must be a fraction between 0 and 1 (5% is 0.05), not {pf!r}.")
    return target
