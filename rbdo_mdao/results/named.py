"""A read-only mapping in which an array's name gathers its elements."""

from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, TypeVar

import numpy as np

T_co = TypeVar("T_co", covariant=True)


class Elements(tuple[Any, ...]):
    """The results for each element of an array. An attribute gives that of every element."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        values = [getattr(element, name) for element in self]
        return np.array(values) if all(isinstance(v, Real) for v in values) else Elements(values)


class Named(Mapping[str, T_co]):
    """Items by name. Beside "g[0]" and "g[1]", "g" gives both."""

    def __init__(self, items: Mapping[str, T_co] | Iterable[tuple[str, T_co]] = ()) -> None:
        self._items = dict(items)
        for value in self._items.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __getitem__(self, name: str) -> T_co:
        if name in self._items:
            return self._items[name]
        elements: Any = Elements(v for key, v in self._items.items() if key.startswith(f"{name}["))
        if not elements:
            raise KeyError(f"{name!r} is not one of {list(self._items)}")
        return elements

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping) or self._items.keys() != other.keys():
            return False
        return all(
            np.array_equal(value, other[key], equal_nan=True)
            if isinstance(value, np.ndarray | float) and isinstance(other[key], np.ndarray | float)
            else value == other[key]
            for key, value in self._items.items()
        )

    def __repr__(self) -> str:
        return repr(self._items)
