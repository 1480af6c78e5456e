"""What a model is made of, as far as can be seen without running it: code, numbers and files."""

import hashlib
import inspect
import os
import sysconfig
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_FRAMEWORK = str(Path(__file__).parents[1]) + os.sep
_SCRIPTS = (".py", ".sh", ".bat", ".m", ".jl")
_LONGEST_PATH = 1024
_MOST_ITEMS = 10_000
_DEEPEST = 40


def is_users_code(filename: str) -> bool:
    return not filename.startswith((*_LIBRARIES, _FRAMEWORK, "<frozen"))


def attributes(item: object) -> dict[str, object]:
    """Without the private ones of an OpenMDAO system, which hold the state of its last run."""
    system = any(kind.__module__.startswith("openmdao.") for kind in type(item).__mro__)
    held = getattr(item, "__dict__", {})
    return {name: value for name, value in held.items() if not (system and name.startswith("_"))}


class Inventory:
    """Follows `model`, and the `parts` that it is built of, through the user's own code."""

    def __init__(self, model: object, parts: Iterable[object] = ()) -> None:
        self._sources: set[str] = set()
        self._values: list[str] = []
        self._words: set[str] = set()
        # Holding the objects keeps their ids from being used again.
        self._seen: dict[int, object] = {}
        self._visit(model, True, 0)
        for part in parts:
            self._visit(part, True, 1)

    def digest(self) -> str | None:
        """Of the source files, the bound values and the programs; None if one cannot be read."""
        programs = [
            word
            for word in sorted(self._words)
            if os.path.isfile(word) and (word.endswith(_SCRIPTS) or os.access(word, os.X_OK))
        ]
        digest = hashlib.sha256("\n".join(self._values).encode(errors="replace"))
        try:
            for path in [*sorted(self._sources), *programs]:
                with open(path, "rb") as stream:
                    digest.update(hashlib.file_digest(stream, "sha256").digest())
        except OSError:
            return None
        return digest.hexdigest()

    def local_paths(self) -> list[str]:
        """The paths under the working folder that the model names, which may not exist yet."""
        paths = {os.path.normpath(word) for word in self._words}
        return sorted(
            path
            for path in paths
            if not os.path.isabs(path)
            and path.split(os.sep)[0].strip(".")
            and (os.path.exists(path) or os.path.isdir(os.path.dirname(path)))
        )

    def _visit(self, item: object, bound: bool, depth: int) -> None:
        """Of what is not `bound` to the model only real numbers count: the rest may be counters."""
        if isinstance(item, str | os.PathLike):
            self._note_words(str(item))
        if isinstance(item, float) or (bound and isinstance(item, int | str | os.PathLike)):
            self._values.append(repr(item))
        elif isinstance(item, np.ndarray) and item.dtype.kind == "f":
            self._values.append(hashlib.sha256(item.tobytes()).hexdigest())
        elif id(item) not in self._seen and depth < _DEEPEST:
            self._seen[id(item)] = item
            for member, held in self._members(item, bound, depth):
                self._visit(member, held, depth + 1)

    def _members(self, item: object, bound: bool, depth: int) -> Iterator[tuple[object, bool]]:
        if isinstance(item, partial):
            yield item.func, True
            self._values.extend(item.keywords)
            for value in (*item.args, *item.keywords.values()):
                yield (tuple(value) if isinstance(value, list) else value), True
        elif isinstance(item, MethodType):
            yield from ((item.__func__, True), (item.__self__, True))
        elif isinstance(item, FunctionType):
            yield from self._inside(item, depth)
        elif isinstance(item, tuple | list | dict) and len(item) <= _MOST_ITEMS:
            for member in item.values() if isinstance(item, dict) else item:
                # A list often logs the model's own calls.
                if not isinstance(item, list) or isinstance(member, str | os.PathLike):
                    yield member, bound and isinstance(item, tuple)
        elif isinstance(item, ModuleType):
            self._note_source(getattr(item, "__file__", None), depth)
        elif isinstance(item, type):
            for kind in item.__mro__:
                if self._note_source(_file_of(kind), depth if kind is item else depth + 1):
                    self._values.append(kind.__qualname__)
                    yield from ((member, False) for member in list(vars(kind).values()))
        elif isinstance(item, staticmethod | classmethod):
            yield item.__func__, True
        elif callable(item) and "__wrapped__" in getattr(item, "__dict__", ()):
            yield vars(item)["__wrapped__"], True
        elif (filename := _file_of(type(item))) and (not depth or is_users_code(filename)):
            yield type(item), True
            yield attributes(item), False

    def _inside(self, function: FunctionType, depth: int) -> Iterator[tuple[object, bool]]:
        code = function.__code__
        if self._note_source(code.co_filename, depth):
            self._values.append(f"{code.co_qualname}:{code.co_firstlineno}")
            for inner in _nested(code):
                for constant in inner.co_consts:
                    for word in constant if isinstance(constant, tuple) else (constant,):
                        if isinstance(word, str) and word != function.__doc__:
                            self._note_words(word)
                yield from ((function.__globals__.get(name), False) for name in inner.co_names)
            yield (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()), True
        for cell in function.__closure__ or ():
            try:
                yield cell.cell_contents, True
            except ValueError:  # a variable that is not assigned yet
                continue

    def _note_source(self, filename: str | None, depth: int) -> bool:
        """The model's own file counts even if it is installed as a library."""
        if not filename or (depth and not is_users_code(filename)):
            return False
        self._sources.add(filename)
        return True

    def _note_words(self, text: str) -> None:
        if len(text) <= _LONGEST_PATH and "\n" not in text:
            self._words.update([text, *text.split()])


def _file_of(kind: type) -> str | None:
    if kind.__module__ == "builtins":
        return None
    try:
        return inspect.getfile(kind)
    except (OSError, TypeError):
        # A class of a notebook has no file, so that its digest is None.
        return "<unknown>" if kind.__module__ == "__main__" else None


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
