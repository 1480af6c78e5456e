"""Dataclasses to and from strict JSON, led by their type annotations."""

import json
import math
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from rbdo_mdao.results.named import Named

# JSON has no such numbers. These spellings are read by Python's float() and JavaScript's Number().
_NOT_FINITE = {"Infinity": math.inf, "-Infinity": -math.inf, "NaN": math.nan}
_hints = cache(get_type_hints)


def encode(value: Any) -> Any:
    """`value` as dictionaries, lists, strings, finite numbers and paths."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else json.dumps(value)
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if is_dataclass(value):
        return {field.name: encode(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Named | dict):
        return {name: encode(item) for name, item in value.items()}
    return value


def dumps(data: Any, indent: str = "") -> str:
    """Indented JSON in which a list of numbers keeps to one line."""
    inner = indent + "  "
    if isinstance(data, dict) and data:
        lines = [f"{inner}{json.dumps(key)}: {dumps(item, inner)}" for key, item in data.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(data, list) and data and isinstance(data[0], dict | list):
        return "[\n" + ",\n".join(inner + dumps(item, inner) for item in data) + f"\n{indent}]"
    return json.dumps(data, allow_nan=False, default=str)


def decode(kind: Any, data: Any, where: str) -> Any:
    """`data` as a `kind`; a ValueError names the key `where` it is not one."""
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is float:
        return _number(data, where)
    if origin in (Union, UnionType):
        (present,) = set(arguments) - {NoneType}
        return None if data is None else decode(present, data, where)
    if origin is Named:
        items = _expect(dict, data, where).items()
        return Named((name, decode(arguments[0], item, f"{where}.{name}")) for name, item in items)
    if origin is tuple:
        count = len(_expect(list, data, where))
        kinds = arguments[:1] * count if arguments[-1] is Ellipsis else arguments
        if len(kinds) != count:
            raise ValueError(f"{where} should have {len(kinds)} items")
        return tuple(decode(each, item, where) for each, item in zip(kinds, data, strict=True))
    if kind is Any:
        return _number_or_array(data, where)
    if kind is Path:
        return Path(_expect(str, data, where))
    if is_dataclass(kind):
        return _dataclass(kind, _expect(dict, data, where), where)
    return _expect(kind, data, where)


def _dataclass(kind: Any, data: dict[str, Any], where: str) -> Any:
    # A field added later has a default, so that older files open.
    values = {}
    for field in fields(kind):
        key = f"{where}.{field.name}"
        if field.name in data:
            values[field.name] = decode(_hints(kind)[field.name], data[field.name], key)
        elif field.default is MISSING and field.default_factory is MISSING:
            raise ValueError(f"{key} is missing")
    return kind(**values)


def _number_or_array(data: Any, where: str) -> Any:
    if isinstance(data, list):
        return np.array([_number_or_array(item, where) for item in data], dtype=float)
    return _number(data, where)


def _number(data: Any, where: str) -> float:
    if type(data) in (float, int):
        return float(data)
    if isinstance(data, str) and data in _NOT_FINITE:
        return _NOT_FINITE[data]
    raise ValueError(f"{where} should be a number")


def _expect(kind: type, data: Any, where: str) -> Any:
    if type(data) is not kind:
        raise ValueError(f"{where} should be of type {kind.__name__}")
    return data
