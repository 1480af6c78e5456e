"""Dataclasses to and from strict JSON, led by their type annotations."""

import json
import math
import re
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from itertools import repeat
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from rbdo_mdao.results.named import Named

# JSON has no such numbers. These spellings are read by Python's float() and JavaScript's Number().
# NaN comes back as one object, so that tuples which hold it compare equal.
_NOT_FINITE = {"Infinity": math.inf, "-Infinity": -math.inf, "NaN": math.nan}
# JSON breaks a line only between values, so this cannot start or end within a string.
_FLAT_LIST = re.compile(r"\[\n[^][{}]*\n *]")
_hints = cache(get_type_hints)


def encode(value: Any) -> Any:
    """`value` as dictionaries, lists, strings, finite numbers and paths."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, Named | dict):
        return {name: encode(item) for name, item in value.items()}
    return value


def dumps(data: Any) -> str:
    """Indented JSON in which a list of numbers keeps to one line."""
    text = json.dumps(data, indent=2, allow_nan=False, default=str)
    return _FLAT_LIST.sub(lambda found: json.dumps(json.loads(found[0])), text)


def decode(kind: Any, data: Any, where: str) -> Any:
    """`data` as a `kind`; a ValueError names the key `where` it is not one.

    `Any` stands for a number or an array of them.
    """
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is Any and isinstance(data, list):
        return np.array([decode(Any, item, where) for item in data], dtype=float)
    if kind in (float, Any):
        number: Any = _NOT_FINITE.get(data) if isinstance(data, str) else data
        if type(number) in (float, int):
            return float(number)
        raise ValueError(f"{where} should be a number")
    if origin in (Union, UnionType):
        (present,) = set(arguments) - {NoneType}
        return None if data is None else decode(present, data, where)
    if origin is Named:
        items = decode(dict, data, where).items()
        return Named((name, decode(arguments[0], item, f"{where}.{name}")) for name, item in items)
    if origin is tuple:
        count = len(decode(list, data, where))
        kinds = arguments[:1] * count if Ellipsis in arguments else arguments
        if len(kinds) != count:
            raise ValueError(f"{where} should have {len(kinds)} items")
        return tuple(map(decode, kinds, data, repeat(where)))
    if kind is Path:
        return Path(decode(str, data, where))
    if is_dataclass(kind):
        return _dataclass(kind, decode(dict, data, where), where)
    if type(data) is not kind:
        raise ValueError(f"{where} should be of type {kind.__name__}")
    return data


def _dataclass(kind: Any, data: dict[str, Any], where: str) -> Any:
    # A field added later has a default, so that older files open.
    values = {}
    for field in fields(kind):
        name = field.name
        if name in data:
            values[name] = decode(_hints(kind)[name], data[name], f"{where}.{name}")
        elif field.default is field.default_factory is MISSING:
            raise ValueError(f"{where}.{name} is missing")
    return kind(**values)
