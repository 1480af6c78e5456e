"""The files under the working folder that a model names, of which a worker needs a copy."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType

from rbdo_mdao.backends.backend import is_users_code

# These bound the search through a model that holds much data.
_LONGEST_PATH, _MOST_ITEMS, _DEEPEST = 1024, 10_000, 40


def named_files(model: object, holders: Iterable[object]) -> list[str]:
    """Follows `model` and `holders` through the user's own code. The paths may not exist yet."""
    words, level = set[str](), [model, *holders]
    # Holding the objects keeps their ids from being used again.
    seen: dict[int, object] = {}
    for _ in range(_DEEPEST):
        fresh = {id(item): item for item in level if id(item) not in seen}
        seen |= fresh
        level = [member for item in fresh.values() for member in _members(item, item is model)]
    for text in (str(item) for item in seen.values() if isinstance(item, str | os.PathLike)):
        if len(text) <= _LONGEST_PATH and "\n" not in text:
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
    if isinstance(item, partial):
        yield from (item.func, item.args, item.keywords)
    elif isinstance(item, MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, staticmethod | classmethod):
        yield item.__func__
    elif isinstance(item, FunctionType):
        if is_model or is_users_code(item.__code__.co_filename):
            yield from _mentioned(item.__code__, item)
            yield from (item.__defaults__, item.__kwdefaults__)
        for cell in item.__closure__ or ():
            with suppress(ValueError):  # a variable that is not assigned yet
                yield cell.cell_contents
    elif isinstance(item, tuple | list | dict) and len(item) <= _MOST_ITEMS:
        yield from item.values() if isinstance(item, dict) else item
    elif isinstance(item, type):
        for kind in [item] * is_model + list(filter(_is_users, item.__mro__)):
            yield from (member for name, member in vars(kind).items() if name != "__doc__")
    elif callable(item) and "__wrapped__" in getattr(item, "__dict__", ()):
        yield vars(item)["__wrapped__"]
    elif not isinstance(item, ModuleType):
        # The private attributes of an OpenMDAO system hold only the state of its last run.
        system = any(kind.__module__ == "openmdao.core.system" for kind in type(item).__mro__)
        if is_model or system or _is_users(type(item)):
            held = getattr(item, "__dict__", {}).items()
            yield type(item)
            yield from (value for name, value in held if not (system and name.startswith("_")))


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
