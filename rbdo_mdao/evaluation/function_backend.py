"""A plain Python function as the model."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.backend import (
    Backend,
    Part,
    Recipe,
    Resolved,
    Undefined,
    is_analysis_error,
)
from rbdo_mdao.evaluation.checks import numbers, spread, suggestion


@dataclass(frozen=True)
class FunctionModel:
    """See `Study.from_function`."""

    function: Callable[..., Any]
    gradient: Callable[..., Any] | None = None
    vectorized: bool = False
    outputs: Sequence[str] | Mapping[str, int] | None = None


class FunctionBackend(Backend):
    keeps_state = False

    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe)
        self._model: FunctionModel = recipe.model
        declared = self._model.outputs or ()
        declared = [declared] if isinstance(declared, str) else declared
        self._sizes = dict(declared) if isinstance(declared, Mapping) else {}
        self._names = list(declared)
        self._bind_inputs()
        self.outputs = []
        for port in recipe.outputs:
            if self._names and port.name not in self._names:
                raise self._no_output(port.name, self._names)
            if port.indices is None and port.shape:
                self._sizes.setdefault(port.name, int(np.prod(port.shape)))
        for port in recipe.outputs:
            size = self._sizes.setdefault(port.name, 1)
            self.outputs.append(Resolved(port.units, port.select((size,)), size))
        self._lay_out()

    def _bind_inputs(self) -> None:
        parameters = inspect.signature(self._model.function).parameters.values()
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

    def part_for(self, outputs: Part) -> Part:
        return tuple(range(len(self.outputs)))

    def has_partials(self, output: int) -> bool:
        return self._model.gradient is not None

    def block_size(self, wanted: int) -> int:
        return wanted if self._model.vectorized else 1

    def _call(self, function: Callable[..., Any], x: Array, batched: bool) -> Any:
        if self._all_scalar:
            arguments = dict(zip(self._varied, x.T.copy() if batched else x[0], strict=True))
        else:
            rows = {name: np.tile(v.ravel(), (len(x), 1)) for name, v in self._varied.items()}
            for name, elements, columns in self._wires:
                rows[name][:, elements] = x[:, columns]
            rows = {name: v.reshape(len(x), *self._varied[name].shape) for name, v in rows.items()}
            arguments = rows if batched else {name: v[0] for name, v in rows.items()}
        try:
            return function(**{**self._fixed, **arguments})
        except Exception as error:
            if is_analysis_error(error):
                raise Undefined(str(error)) from error
            raise

    def _values(self, x: Array, part: Part) -> Array:
        returned = self._by_name(self._call(self._model.function, x, self._model.vectorized))
        values = np.empty((len(x), self.width))
        for port, output, columns in zip(
            self.recipe.outputs, self.outputs, self.columns, strict=True
        ):
            if port.name not in returned:
                raise self._no_output(port.name, map(str, returned))
            value = _real(returned[port.name], port.name)
            if value.size == len(x) * output.whole_size:
                values[:, columns] = value.reshape(len(x), -1)[:, output.elements.ravel()]
            elif value.size == 1 and output.whole_size == 1:
                values[:, columns] = value.item()
            else:
                raise StudyError(
                    f"The function returned {value.size} values of {port.name!r} for {len(x)} "
                    f"point(s), not {output.whole_size} for each. Declare an array's size with "
                    f"outputs={{{port.name!r}: size, ...}}."
                )
        return values

    def _by_name(self, returned: Any) -> Mapping[str, Any]:
        if isinstance(returned, Mapping):
            return returned
        names = self._names or list(self._sizes)
        if len(names) == 1:
            return {names[0]: returned}
        if self._names and np.iterable(returned) and len(returned) == len(names):
            return dict(zip(names, returned, strict=True))
        raise StudyError(
            f"The function returned {type(returned).__name__}, but the study needs {names}. Return "
            "a dict by name, or a tuple in the order of outputs=[...]."
        )

    def _jacobian(self, x: Array, part: Part) -> Array:
        assert self._model.gradient is not None
        returned = self._call(self._model.gradient, x[None], batched=False)
        partials = self._by_pair(returned)
        jacobian = np.zeros((self.width, len(x)))
        for port, output, rows in zip(self.recipe.outputs, self.outputs, self.columns, strict=True):
            for name, elements, columns in self._wires:
                if (port.name, name) not in partials:
                    continue
                block = _real(partials[port.name, name], port.name)
                shape = (output.whole_size, self._varied[name].size)
                if block.size != shape[0] * shape[1]:
                    raise StudyError(
                        f"The gradient of {port.name!r} to {name!r} has {block.size} values, "
                        f"not shape {shape}."
                    )
                jacobian[rows, columns] = block.reshape(shape)[output.elements.ravel()][:, elements]
        return jacobian

    def _by_pair(self, returned: Any) -> dict[tuple[str, str], Any]:
        if not isinstance(returned, Mapping):
            raise StudyError(
                "gradient must return {output: {input: derivative}}, "
                f"not {type(returned).__name__}."
            )
        pairs: dict[tuple[str, str], Any] = {}
        for key, value in returned.items():
            if isinstance(value, Mapping):
                pairs.update({(key, name): slope for name, slope in value.items()})
            elif isinstance(key, tuple):
                pairs[key] = value
            elif len(self._sizes) == 1:
                pairs[next(iter(self._sizes)), key] = value
        return pairs

    @staticmethod
    def _no_output(name: str, known: Any) -> StudyError:
        return StudyError(f"The function returns no output {name!r}. {suggestion(name, known)}")


def _real(value: Any, name: str) -> Array:
    array = np.asarray(value)
    if array.dtype.kind == "c":
        return np.where(array.imag == 0, array.real, np.nan)
    if array.dtype.kind not in "iuf":
        raise StudyError(f"The function gave {value!r} for {name!r}, which is not a number.")
    return array
