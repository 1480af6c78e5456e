"""Checks of what a user declares, each naming the variable and the cause."""

import difflib
import re
from collections.abc import Container, Iterable, Mapping
from typing import Any

import numpy as np

from rbdo_mdao.arrays import Array, Indices, as_array
from rbdo_mdao.errors import StudyError

# A message lists at most so many of the things that it is about.
MOST_NAMED = 12
# Numbers that a user computed may be off by this share.
ROUNDING = 1e-7
# OpenMDAO writes this for an absent bound.
NO_BOUND = 1e30
_ELEMENT = re.compile(r"(.+)\[([0-9]{1,9})\]")
_PLAIN = frozenset({float, int, np.float64})
# A broadcast array takes no memory until it is copied, and a larger one would take all.
MOST_NUMBERS = 10**8


def listed(names: Iterable[str]) -> str:
    """For a message, which counts those that it has no room for."""
    names = list(names)
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return ", ".join(names[:MOST_NAMED]) + more


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists some."""
    known = list(dict.fromkeys(known))
    folded = {candidate.lower(): candidate for candidate in known}
    text = str(name).lower()
    nearest = [full for full in folded if full.endswith(f".{text}")]
    nearest = nearest or difflib.get_close_matches(text, folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from {listed(map(repr, known))}." if known else "There are none."


def refuse_too_many(count: int, most: int, what: str) -> None:
    if count > most:
        raise StudyError(
            f"The study has {count:,} {what}, and the limit is {most:,}. Fix or merge those that "
            "matter least."
        )


def check_name(name: object) -> str:
    if not isinstance(name, str) or not name:
        raise StudyError(f"A name must be a string, not {name!r}.")
    return name


def as_numbers(value: Any) -> np.ndarray:
    """As `as_array`, with NaN for what NumPy masks or pandas marks as missing."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "iufc":
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if isinstance(value, list | tuple) and not _PLAIN.issuperset(map(type, value)):
        return as_array([as_numbers(item) for item in value])
    if type(value).__name__ == "NAType":
        return np.array(np.nan)
    array = as_array(value)
    return as_numbers(array.tolist()) if array.dtype == object and array.ndim else array


def numbers(value: object, what: str, *, finite: bool = True) -> Array:
    """`value` as a new array of floats."""
    array = as_numbers(value)
    if array.dtype.kind not in "iuf" or array.size == 0:
        raise StudyError(f"{what} must be a number or an array of numbers, not {value!r}.")
    if array.size > MOST_NUMBERS:
        raise StudyError(f"{what} has {array.size:,} numbers, and the limit is {MOST_NUMBERS:,}.")
    if np.isnan(array).any():
        raise StudyError(f"{what} is NaN. Give a number.")
    if finite and not np.isfinite(array).all():
        raise StudyError(f"{what} must be finite, not {value!r}.")
    return array.astype(float)


def number(value: object, what: str) -> float:
    if (array := numbers(value, what)).size > 1:
        raise StudyError(f"{what} must be one number, not {value!r}.")
    return array.item()


def bounds(name: str, lower: object, upper: object) -> tuple[Array, Array]:
    """Bounds with infinities where there is none."""
    low = numbers(-np.inf if lower is None else lower, f"lower of {name!r}", finite=False)
    high = numbers(np.inf if upper is None else upper, f"upper of {name!r}", finite=False)
    low = np.where(low == -NO_BOUND, -np.inf, low)
    high = np.where(high == NO_BOUND, np.inf, high)
    if 1 not in (low.size, high.size) and low.size != high.size:
        raise StudyError(f"{name!r} has {low.size} lower bounds but {high.size} upper ones.")
    if (low.ravel() > high.ravel()).any() or (low == np.inf).any() or (high == -np.inf).any():
        raise StudyError(
            f"The bounds of {name!r} are crossed: lower is {lower} and upper is {upper}. Swap them."
        )
    return low, high


def spread(values: Array, size: int, what: str) -> Array:
    """One value for each of `size` elements."""
    if values.size not in (1, size):
        raise StudyError(f"{what} has {values.size} values, but the variable has {size}.")
    return np.broadcast_to(values.ravel(), size).copy()


def split(name: str, whole_names: Container[str] = ()) -> tuple[str, int | None]:
    """The array and the flat position that a name such as "x[2]" stands for."""
    found = _ELEMENT.fullmatch(name)
    return (found[1], int(found[2])) if found and name not in whole_names else (name, None)


def places(labels: list[str]) -> dict[str, Indices]:
    """Where among `labels` each array's elements are, and each single one."""
    found: dict[str, list[int]] = {}
    for place, label in enumerate(labels):
        for name in dict.fromkeys([split(label)[0], label]):
            found.setdefault(name, []).append(place)
    return {name: np.array(at) for name, at in found.items()}


def assigned(
    defaults: Array, given: object, places: Mapping[str, Indices], usage: str, unknown: str
) -> Array:
    """The `defaults`, with the numbers that are `given` by name in their `places`."""
    if not isinstance(given, Mapping | None):
        raise StudyError(f"{usage}, not be of type {type(given).__name__}.")
    values = defaults.copy()
    for name, value in (given or {}).items():
        if name not in places:
            raise StudyError(f"{name!r} {unknown}. {suggestion(name, places)}")
        what = f"The value of {name!r}"
        values[places[name]] = spread(numbers(value, what), places[name].size, what)
    return values
