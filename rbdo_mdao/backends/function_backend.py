"""A plain Python function as the model."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import (
    Backend,
    Part,
    Recipe,
    Resolved,
    Undefined,
    is_analysis_error,
)
from rbdo_mdao.backends.batch_check import BatchCheck
from rbdo_mdao.checks import as_numbers, check_name, numbers, spread, suggestion
from rbdo_mdao.errors import StudyError

_FLOATS = frozenset({float, np.float64})
_BY_ROWS = "A vectorized one returns a row for each point: reduce and stack along the last axis."


@dataclass(frozen=True)
class FunctionModel:
    """See `Study.from_function`."""

    function: Callable[..., Any]
    gradient: Callable[..., Any] | None = None
    vectorized: bool = False
    outputs: Sequence[str] | Mapping[str, int | tuple[int, ...]] | None = None

    def __post_init__(self) -> None:
        for role, given in (("function", self.function), ("gradient", self.gradient)):
            if not callable(given) and (role == "function" or given is not None):
                raise StudyError(f"{role} must be callable, not {given!r}.")
        _declared(self.outputs)


def _declared(outputs: Any) -> dict[str, tuple[int, ...] | None]:
    """The shape of each output that the user names, if it is given."""
    outputs = [outputs] if isinstance(outputs, str) else () if outputs is None else outputs
    if not np.iterable(outputs):
        raise StudyError(f"outputs must be names, or map names to sizes, not be {outputs!r}.")
    shapes: dict[str, tuple[int, ...] | None] = {}
    for name in outputs:
        if check_name(name) in shapes:
            raise StudyError(f"The output {name!r} is a duplicate.")
        shapes[name] = None
        if isinstance(outputs, Mapping):
            shape = tuple(outputs[name]) if np.iterable(outputs[name]) else (outputs[name],)
            if not all(isinstance(size, Integral) and int(size) > 0 for size in shape):
                raise StudyError(
                    f"The size of {name!r} must be a positive whole number or a shape, "
                    f"not {outputs[name]!r}."
                )
            shapes[name] = shape
    return shapes


class FunctionBackend(Backend):
    keeps_state = False

    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe)
        self._model: FunctionModel = recipe.model
        self.takes_batches = bool(self._model.vectorized)
        self._bind_inputs()
        self._bind_outputs()
        self._lay_out()
        self._constants: dict[str, bytes] = {}
        self._batch_check = BatchCheck()

    def _bind_outputs(self) -> None:
        declared = _declared(self._model.outputs)
        self._names = list(declared)
        self._shapes = {name: shape for name, shape in declared.items() if shape is not None}
        for port in self.recipe.outputs:
            if port.name in self._varied:
                # The function may return something else by that name, of which nothing is known.
                if port.indices is not None or (declared and port.name not in declared):
                    self._shapes.setdefault(port.name, self._varied[port.name].shape or (1,))
            elif declared and port.name not in declared:
                raise self._no_output(port.name, declared)
            if port.indices is None and port.shape:
                self._shapes.setdefault(port.name, port.shape)
        self.outputs = []
        for port in self.recipe.outputs:
            if port.name not in self._shapes and port.indices is not None:
                raise StudyError(f"indices need the size of {port.name!r}. {_declare(port.name)}")
            shape = self._shapes.setdefault(port.name, (1,))
            self.outputs.append(Resolved(port.units, port.select(shape), int(np.prod(shape))))
        self._wanted = [port.name for port in self.recipe.outputs]
        computed = [name for name in self._shapes if name not in self._varied]
        # What the function's result stands for, unless it has names of its own.
        self._unnamed = self._names or computed or list(self._shapes)
        self._scalar_outputs = all(output.whole_size == 1 for output in self.outputs)

    def _bind_inputs(self) -> None:
        try:
            parameters = inspect.signature(self._model.function).parameters.values()
        except ValueError:
            parameters = None
        if parameters is None or any(p.kind is p.POSITIONAL_ONLY for p in parameters):
            raise StudyError(
                "The function must take its inputs by keyword. Wrap it, as in lambda a, b: f(a, b)."
            )
        named = {
            p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        }
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
        for port in (*(port for port, _ in self.recipe.settings), *self.recipe.inputs):
            if port.name not in named and not takes_any:
                raise StudyError(
                    f"The function takes no argument {port.name!r}. {suggestion(port.name, named)}"
                )
        known = {name: p.default for name, p in named.items() if p.default is not p.empty}
        self._fixed: dict[str, Any] = {}
        for port, value in self.recipe.settings:
            if port.indices is not None:
                whole = numbers(known.get(port.name), f"The whole of {port.name!r}")
                chosen = port.select(whole.shape).ravel()
                whole.ravel()[chosen] = spread(np.asarray(value), chosen.size, repr(port.name))
                value = whole
            known[port.name] = self._fixed[port.name] = value

        self._varied: dict[str, Array] = {}
        self.inputs, self._wires = [], []
        first = 0
        for port in self.recipe.inputs:
            if port.name not in self._varied:
                given = known.get(port.name)
                if given is None and port.indices is not None:
                    raise StudyError(
                        f"indices need the whole of {port.name!r}: give it by set_val."
                    )
                whole = np.array(np.nan) if given is None else numbers(given, repr(port.name))
                if port.indices is None and whole.size == 1 and port.shape:
                    whole = np.full(port.shape, whole.item())
                self._varied[port.name] = whole
            elements = port.select(self._varied[port.name].shape)
            self.inputs.append(Resolved(port.units, elements, self._varied[port.name].size))
            self._wires.append((port.name, elements.ravel(), slice(first, first + elements.size)))
            first += elements.size
        self.defaults = np.concatenate(
            [np.empty(0), *(self._varied[name].ravel()[at] for name, at, _ in self._wires)]
        )
        self._all_scalar = all(whole.ndim == 0 for whole in self._varied.values())
        if missing := [name for name in named if name not in known and name not in self._varied]:
            raise StudyError(
                f"The function needs {missing[0]!r}. Declare it with set_val, add_design_var or "
                "add_random_param."
            )

    def makings(self) -> Sequence[object]:
        return [self._model.function, self._model.gradient, self._fixed]

    def part_for(self, outputs: Part) -> Part:
        return tuple(range(len(self.outputs)))

    def has_partials(self, output: int) -> bool:
        return self._model.gradient is not None

    def block_size(self, wanted: int) -> int:
        return wanted if self.takes_batches else 1

    def _arguments(self, x: Array) -> dict[str, Any]:
        """`x` is one point, or has a row for each."""
        arguments = self._fixed.copy()
        if self._all_scalar:
            each = x.T.copy() if x.ndim == 2 else x
            for position, name in enumerate(self._varied):
                arguments[name] = each[position]
        else:
            rows = {
                name: np.tile(v.ravel(), (*x.shape[:-1], 1)) for name, v in self._varied.items()
            }
            for name, elements, columns in self._wires:
                rows[name][..., elements] = x[..., columns]
            for name, whole in self._varied.items():
                arguments[name] = rows[name].reshape(x.shape[:-1] + whole.shape)[()]
        return arguments

    def _call(self, function: Callable[..., Any], x: Array) -> Any:
        arguments = self._arguments(x)
        try:
            return function(**arguments)
        except Exception as error:
            if is_analysis_error(error):
                raise Undefined(str(error)) from error
            raise

    def _point(self, x: Array, part: Part) -> Sequence[float] | Array:
        if self.takes_batches:
            return self._values(x[None], part)[0]
        returned = self._by_name(self._call(self._model.function, x))
        if self._scalar_outputs:
            values = list(map(returned.get, self._wanted))
            if _FLOATS.issuperset(map(type, values)):
                return values  # type: ignore[return-value]
        return self._gather(returned, x)[0]

    def _values(self, x: Array, part: Part) -> Array:
        values = self._batch(x)
        if (mixed := self._batch_check.mixed(x, values, self._batch)) is not None:
            raise StudyError(
                f"The function gives {self.output_labels()[mixed.column]!r} = {mixed.alone!r} for "
                f"{self.describe(mixed.x)} alone, but {mixed.together!r} among {len(x)} points. "
                f"{_BY_ROWS}"
            )
        return values

    def _batch(self, x: Array) -> Array:
        return self._gather(self._by_name(self._call(self._model.function, x)), x)

    def _gather(self, returned: Mapping[str, Any], x: Array) -> Array:
        points = len(x) if x.ndim == 2 else 1
        values = np.empty((points, self.width))
        for name, output, columns in zip(self._wanted, self.outputs, self.columns, strict=True):
            if name in returned:
                value = _real(returned[name], name)
            elif name in self._varied:
                value = np.asarray(self._arguments(x)[name])
            else:
                raise self._no_output(name, map(str, returned))
            if self.takes_batches:
                value = self._by_rows(value, name, points, output.whole_size)
            if value.size != points * output.whole_size:
                raise StudyError(
                    f"The function returned {value.size // points} values of {name!r} for a point, "
                    f"not {output.whole_size}. {_declare(name)}"
                )
            rows = value.reshape(points, -1)
            values[:, columns] = rows if rows.shape[1] == 1 else rows[:, output.elements.ravel()]
        return values

    def _by_rows(self, value: Array, name: str, points: int, size: int) -> Array:
        """One number may stand for all points, unless it changes, as a sum over them does."""
        if value.ndim == 0 and size == 1:
            if self._constants.setdefault(name, value.tobytes()) == value.tobytes() or points == 1:
                return np.full(points, value)
        elif value.shape[:1] == (points,) or (points == 1 and value.ndim == 1):
            return value
        raise StudyError(
            f"The function returned shape {value.shape} for {name!r} at {points} point(s). "
            f"{_BY_ROWS}"
        )

    def _by_name(self, returned: Any) -> Mapping[str, Any]:
        if isinstance(returned, dict | Mapping):
            return returned
        names = self._unnamed
        if (labelled := _labelled(returned)) is not None:
            # Labels that name no output may be those of an array's elements.
            fits = len(names) if len(names) > 1 else np.prod(self._shapes.get(names[0], 1))
            if len(labelled) != fits or not labelled.keys().isdisjoint(self._wanted):
                return labelled
        if len(names) == 1:
            return {names[0]: returned}
        if self._names and np.iterable(returned) and len(each := list(returned)) == len(names):
            return dict(zip(names, each, strict=True))
        raise StudyError(
            f"The function returned {type(returned).__name__}, but the study needs {names}. Return "
            "a dict by name, or a tuple in the order of outputs=[...]."
        )

    def _jacobian(self, x: Array, part: Part) -> Array:
        assert self._model.gradient is not None
        returned = self._call(self._model.gradient, x[None] if self.takes_batches else x)
        partials = self._by_pair(returned)
        jacobian = np.zeros((self.width, len(x)))
        for port, output, rows in zip(self.recipe.outputs, self.outputs, self.columns, strict=True):
            for name, elements, columns in self._wires:
                if name == port.name and not any(of == name for of, _ in partials):
                    jacobian[rows, columns] = output.elements.ravel()[:, None] == elements
                if (port.name, name) not in partials:
                    continue
                block = _real(partials[port.name, name], port.name)
                shape = (output.whole_size, self._varied[name].size)
                # The reverse order has the right size, and would be scrambled.
                if block.size != shape[0] * shape[1] or (
                    1 not in shape and block.shape[-2:] == shape[::-1] != shape
                ):
                    raise StudyError(
                        f"The gradient of {port.name!r} to {name!r} has shape {block.shape}, "
                        f"not {shape}."
                    )
                jacobian[rows, columns] = block.reshape(shape)[output.elements.ravel()][:, elements]
        return jacobian

    def _by_pair(self, returned: Any) -> dict[tuple[str, str], Any]:
        if (by_output := _labelled(returned)) is None:
            raise StudyError(
                "gradient must return {output: {input: derivative}}, "
                f"not {type(returned).__name__}."
            )
        pairs: dict[tuple[str, str], Any] = {}
        computed = [name for name in self._shapes if name not in self._varied] or [*self._shapes]
        for key, value in by_output.items():
            by_input = _labelled(value)
            if by_input is not None and (key in self._shapes or isinstance(value, Mapping)):
                pairs.update({(key, name): slope for name, slope in by_input.items()})
            elif isinstance(key, tuple):
                pairs[key] = value
            elif len(computed) == 1:
                pairs[computed[0], key] = value
        return pairs

    @staticmethod
    def _no_output(name: str, known: Any) -> StudyError:
        return StudyError(f"The function returns no output {name!r}. {suggestion(name, known)}")


def _declare(name: str) -> str:
    return f"Declare an array's size with outputs={{{name!r}: size, ...}}."


def _labelled(returned: Any) -> Mapping[Any, Any] | None:
    """A mapping, or one from a pandas Series or DataFrame whose labels are names."""
    if isinstance(returned, Mapping):
        return returned
    items = dict(returned.items()) if hasattr(returned, "items") else {}
    return items if items and all(isinstance(key, str) for key in items) else None


def _real(value: Any, name: str) -> Array:
    array = as_numbers(value)
    if array.dtype.kind == "c":
        return np.where(array.imag == 0, array.real, np.nan)
    if array.dtype.kind not in "iuf":
        raise StudyError(f"The function gave {value!r} for {name!r}, which is not a number.")
    return array
