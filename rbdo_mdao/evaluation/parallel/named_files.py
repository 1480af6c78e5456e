"""The files under the working folder that a model names, of which a worker needs a copy."""

import gc
import os
import sys
from collections.abc import Iterable, Iterator
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType

from rbdo_mdao.backends.backend import is_users_code

# A longer text or container holds data, not settings.
_LONGEST_SETTING = 10_000
# All that these hold is a part of the model.
_WRAPPERS = partial, MethodType, staticmethod, classmethod, CellType


def named_files(model: object, holders: Iterable[object]) -> list[str]:
    """Follows `model` and `holders` through the user's own code. The paths may not exist yet."""
    words = set[str]()
    pending = [model, *holders]
    # Holding the objects keeps their ids from being used again.
    seen: dict[int, object] = {}
    while pending:
        if id(item := pending.pop()) in seen:
            continue
        seen[id(item)] = item
        pending += _members(item, item is model)
        text = str(item) if isinstance(item, str | os.PathLike) else ""
        if len(text) <= _LONGEST_SETTING and "\n" not in text:
            words.update([text, *text.split()])
    return sorted(
        path
        for path in set(map(os.path.normpath, words))
        if not os.path.isabs(path)
        and path.split(os.sep)[0].strip(".")
        and (os.path.exists(path) or os.path.isdir(os.path.dirname(path)))
    )


def _members(item: object, is_model: bool) -> Iterator[object]:
    """The model's own code counts even if it is installed as a library."""
    is_short = isinstance(item, tuple | list | dict) and len(item) <= _LONGEST_SETTING
    if is_short or isinstance(item, _WRAPPERS):
        yield from gc.get_referents(item)
    elif isinstance(item, FunctionType):
        yield item.__closure__
        if is_model or is_users_code(item.__code__.co_filename):
            yield from _mentioned(item.__code__, item)
            yield from (item.__defaults__, item.__kwdefaults__)
    elif isinstance(item, type):
        for kind in item.__mro__:
            if _is_users(kind) or (is_model and kind is item):
                yield from (member for name, member in vars(kind).items() if name != "__doc__")
    elif not isinstance(item, ModuleType):
        yield from _attributes(item, is_model)


def _attributes(item: object, is_model: bool) -> list[object]:
    held = getattr(item, "__dict__", {})
    kind = type(item)
    if callable(item) and "__wrapped__" in held:
        return [held["__wrapped__"]]
    # The private attributes of an OpenMDAO system hold only the state of its last run.
    if any(base.__module__ == "openmdao.core.system" for base in kind.__mro__):
        return [kind, *(value for name, value in held.items() if not name.startswith("_"))]
    return [kind, *held.values()] if is_model or _is_users(kind) else []


def _mentioned(code: CodeType, function: FunctionType) -> Iterator[object]:
    yield from map(function.__globals__.get, code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _mentioned(constant, function)
        elif constant is not function.__doc__:
            yield constant


def _is_users(kind: type) -> bool:
    """A class of a notebook has no file."""
    filename = getattr(sys.modules.get(kind.__module__), "__file__", None)
    if filename is None:
        return kind.__module__ not in sys.builtin_module_names
    return is_users_code(filename)
