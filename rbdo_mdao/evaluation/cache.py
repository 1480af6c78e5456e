"""A bounded memory of the points at which the model ran."""

import threading
from collections import OrderedDict
from dataclasses import dataclass

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import Kind, Part

MAX_BYTES = 96 * 2**20
# What Python's own objects add to an entry.
_ENTRY_BYTES = 700


# Which call of `Evaluator.map` asks, and for which of its items; None outside one.
Task = tuple[int, int] | None


@dataclass(slots=True)
class Entry:
    """The numbers of one point, as `Backend.execute` lays them out; None until `ready` is set."""

    part: Part
    kind: Kind
    ready: threading.Event | None
    askers: list[Task]
    numbers: Array | None = None
    error: BaseException | None = None


class Cache:
    """Forgets the least recently used point first. The caller holds a lock."""

    def __init__(self) -> None:
        self._points: OrderedDict[bytes, list[Entry]] = OrderedDict()
        self._bytes = 0

    def find(self, key: bytes, part: Part, needed: Kind, made: Kind, task: Task) -> Entry | None:
        """An entry with at least these outputs and derivatives.

        Tasks that run side by side share only what each would have `made` itself. Otherwise the
        count would depend on which came first.
        """
        twin = None
        for entry in self._points.get(key, ()):
            if entry.kind >= needed and (entry.part == part or set(part).issubset(entry.part)):
                first = entry.askers[0]
                if not (task and first and task[0] == first[0]) or task in entry.askers:
                    self._points.move_to_end(key)
                    return entry
                if (entry.part, entry.kind) == (part, made):
                    twin = entry
        if twin is not None:
            twin.askers.append(task)
        return twin

    def reserve(self, key: bytes, entry: Entry) -> None:
        self._points.setdefault(key, []).append(entry)

    def fill(self, key: bytes, entry: Entry, numbers: Array) -> None:
        entry.numbers = numbers
        if key in self._points:
            self._bytes += _size(key, entry)
        while self._bytes > MAX_BYTES and len(self._points) > 1:
            oldest, entries = self._points.popitem(last=False)
            self._bytes -= sum(_size(oldest, old) for old in entries)

    def withdraw(self, key: bytes, entry: Entry) -> None:
        if key in self._points:
            self._points[key] = [other for other in self._points[key] if other is not entry]


def _size(key: bytes, entry: Entry) -> int:
    return 0 if entry.numbers is None else _ENTRY_BYTES + len(key) + entry.numbers.nbytes
