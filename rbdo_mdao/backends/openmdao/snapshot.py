"""Independent copies of an OpenMDAO problem, just as it stands.

Setting a model up again would undo whatever its script changed after `setup`, such as a solver's
options. Neither `copy.deepcopy` nor `pickle` will do: a problem holds weak references to its
systems, and each of their vectors is a view of one array.
"""

import io
import pickle
import weakref
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import PurePath
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple, Self

import numpy as np
from openmdao.core import constants
from openmdao.recorders.case_recorder import CaseRecorder
from openmdao.recorders.recording_manager import RecordingManager
from scipy.sparse import csc_array
from scipy.sparse.linalg import SuperLU, splu

# The next protocol leaves each array in a buffer that NumPy does not own.
_PROTOCOL = 4
# OpenMDAO tells these by their identity.
_MARKERS = {id(item): name for name, item in vars(constants).items() if name.startswith("_DEFAULT")}
_MARKERS[id(vars(constants)["_UNDEFINED"])] = "_UNDEFINED"


class Snapshot:
    """Copies share the original's code, and what cannot be copied, such as an open file.

    They have no recorders, and None in place of all that is `left_out`. A copy may be given
    another path in place of `folder`, wherever the original holds that.
    """

    def __init__(self, original: object, left_out: Iterable[object] = (), folder: str = "") -> None:
        writer = _SharingPickler(original, left_out, folder)
        self._data = writer.stream.getvalue()
        self._shared = writer.shared
        self.folder = folder

    def copy(self, folder: str = "") -> Any:
        return _SharingUnpickler(self._data, self._shared, folder or self.folder).load()

    def __deepcopy__(self, memo: object) -> Self:
        return self


@contextmanager
def undone(original: object, left_out: Iterable[object] = ()) -> Iterator[None]:
    """Afterwards, all that a snapshot would copy is put back as it was, in place."""
    met = _SharingPickler(original, left_out, "").met
    steps = [step for item in met.values() for step in _undoing(item)]
    try:
        yield
    finally:
        for step in steps:
            step()


def _undoing(item: Any) -> Iterator[Callable[[], object]]:
    if isinstance(item, np.ndarray) and item.flags.writeable:
        yield partial(np.copyto, item, item.copy())
    elif type(item) in (list, deque, dict, defaultdict, OrderedDict, set):
        yield partial(_put_back, item, item.copy())
    if isinstance(attributes := getattr(item, "__dict__", None), dict):
        yield from _undoing(attributes)
    if hasattr(type(item), "__slots__") and isinstance(state := object.__getstate__(item), tuple):
        yield partial(_restore, item, (None, state[1]))


def _put_back(container: Any, saved: Any) -> None:
    """One that has not changed is left alone, since another thread may be using it."""

    def identities(held: Any) -> list[int]:
        return [*map(id, held), *map(id, held.values() if isinstance(held, dict) else ())]

    if identities(container) != identities(saved):
        container.clear()
        (container.extend if isinstance(saved, list | deque) else container.update)(saved)


class _Uncopied(NamedTuple):
    item: object


class _SharingUnpickler(pickle.Unpickler):
    def __init__(self, data: bytes, shared: dict[int, object], folder: str) -> None:
        super().__init__(io.BytesIO(data))
        self._shared = shared
        self._folder = folder

    def persistent_load(self, key: int | tuple[type, list[str]]) -> object:
        if isinstance(key, int):
            return self._shared[key]
        kind, around_folder = key
        return kind(self._folder.join(around_folder))


class _SharingPickler(pickle.Pickler):
    def __init__(self, original: object, left_out: Iterable[object], folder: str) -> None:
        self.stream = io.BytesIO()
        super().__init__(self.stream, _PROTOCOL)
        self._left_out = set(map(id, left_out))
        self._folder = folder
        # By id: what copies share with the original, and what they get a copy of.
        self.shared: dict[int, object] = {}
        self.met: dict[int, object] = {}
        self.dump(original)

    def persistent_id(self, item: Any) -> int | tuple[type, list[str]] | None:
        if isinstance(item, str | PurePath) and self._folder and self._folder in str(item):
            return type(item), str(item).split(self._folder)
        if isinstance(item, _Uncopied):
            item = item.item
        elif not isinstance(item, type | ModuleType | CodeType | FunctionType) or _is_bound(item):
            self.met[id(item)] = item
            return None
        self.shared[id(item)] = item
        return id(item)

    def reducer_override(self, item: Any) -> Any:
        if id(item) in self._left_out or isinstance(item, CaseRecorder):
            return _same, (None,)
        if isinstance(item, RecordingManager):
            return RecordingManager, ()
        if id(item) in _MARKERS:
            return getattr, (constants, _MARKERS[id(item)])
        if type(item) is weakref.ref:
            return _weak, (item(),)
        if isinstance(item, np.ndarray):
            return _as_view(item)
        if isinstance(item, SuperLU):
            return _factorized, ((item.L @ item.U)[item.perm_r][:, item.perm_c],)
        if isinstance(item, FunctionType):
            held = _contents(item), item.__defaults__, item.__kwdefaults__
            return _emptied, (_Uncopied(_emptied(item)),), held, None, None, _fill
        if _misleads_pickle(type(item)):
            return object.__new__, (type(item),), object.__getstate__(item), None, None, _restore
        try:
            if not isinstance(item.__reduce_ex__(_PROTOCOL), str):
                return NotImplemented
        except Exception:  # Each extension has its own way to refuse.
            pass
        return _same, (_Uncopied(item),)


def _is_openmdaos(code: object) -> bool:
    return (getattr(code, "__module__", None) or "").startswith("openmdao.")


def _misleads_pickle(kind: Any) -> bool:
    """OpenMDAO's own states omit some options, and a `__getattr__` may invent `__setstate__`."""
    invents = hasattr(kind, "__getattr__") and not hasattr(kind, "__setstate__")
    plain = kind.__new__ is object.__new__ and kind.__reduce__ is object.__reduce__
    return plain and (invents or _is_openmdaos(kind.__getstate__))


def _contents(function: FunctionType) -> dict[int, object]:
    """Of those cells of its closure that are not empty."""
    cells = enumerate(function.__closure__ or ())
    return {place: cell.cell_contents for place, cell in cells if cell != CellType()}


def _is_bound(item: object) -> bool:
    """Whether it is a function that holds a part of the problem, as a lambda in `setup` may."""
    if not isinstance(item, FunctionType):
        return False
    held = *_contents(item).values(), *(item.__defaults__ or ())
    owners = (getattr(each, "__self__", each) for each in held)
    return any(any(map(_is_openmdaos, type(owner).__mro__)) for owner in owners)


def _emptied(function: FunctionType) -> FunctionType:
    cells = tuple(CellType() for _ in function.__closure__ or ())
    return FunctionType(function.__code__, function.__globals__, function.__name__, None, cells)


def _fill(function: Any, held: tuple[dict[int, object], Any, Any]) -> None:
    contents, function.__defaults__, function.__kwdefaults__ = held
    for place, value in contents.items():
        function.__closure__[place].cell_contents = value


def _as_view(array: np.ndarray) -> Any:
    base = array.base
    plain = type(array) is np.ndarray and type(base) is np.ndarray and not base.dtype.hasobject
    if not (plain and array.size and base.flags.forc):  # type: ignore[union-attr]
        return NotImplemented
    offset = array.ctypes.data - base.ctypes.data  # type: ignore[union-attr]
    return np.ndarray, (array.shape, array.dtype, base, offset, array.strides)


def _same(item: object) -> object:
    return item


def _restore(item: object, state: Any) -> None:
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    if attributes:
        vars(item).update(attributes)
    for name, value in slots.items():
        object.__setattr__(item, name, value)


def _weak(target: object) -> object:
    return weakref.ref(set() if target is None else target)


def _factorized(matrix: Any) -> SuperLU | None:
    try:
        return splu(csc_array(matrix))
    except RuntimeError:  # what a failed solve left behind
        return None
