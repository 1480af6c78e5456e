"""A bounded memory of the points at which the model ran, or is running."""

import threading
from collections import OrderedDict
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import Kind, Part

MAX_BYTES = 96 * 2**20
# What Python's own objects add to an entry.
_ENTRY_BYTES = 700

# Which call of `Evaluator.map` asks, and for which of its items; None outside one.
Task = tuple[int, int] | None


@dataclass(slots=True)
class Entry:
    """One point's job. The first of its `askers` holds `running` until there is an outcome.

    That is the numbers as `Backend.execute` lays them out, or the error that came in their place.
    """

    part: Part
    kind: Kind
    size: int
    running: AbstractContextManager[object]
    askers: list[Task]
    outcome: Array | BaseException | None = None

    def numbers(self) -> Array:
        with self.running:
            if isinstance(self.outcome, BaseException):
                raise self.outcome
        assert self.outcome is not None
        return self.outcome


class Cache:
    """Forgets the least recently used point first. The caller holds the `lock`."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._points: OrderedDict[bytes, list[Entry]] = OrderedDict()
        self._bytes = 0

    def find(self, key: bytes, part: Part, needed: Kind, made: Kind, task: Task) -> Entry | None:
        """An entry with at least these outputs and derivatives.

        Tasks that run side by side share only what each would have `made` itself. Otherwise the
        count would depend on which came first.
        """
        twin = None
        for entry in self._points.get(key, ()):
            has_failed = isinstance(entry.outcome, BaseException)
            if has_failed or entry.kind < needed or not set(part).issubset(entry.part):
                continue
            first = entry.askers[0]
            if not (task and first and task[0] == first[0]) or task in entry.askers:
                self._points.move_to_end(key)
                return entry
            if entry.part == part and entry.kind == made:
                twin = entry
        if twin:
            twin.askers.append(task)
        return twin

    def finished(self, key: bytes) -> list[Entry]:
        return [one for one in self._points.get(key, ()) if isinstance(one.outcome, np.ndarray)]

    def add(self, key: bytes, entry: Entry) -> None:
        self._points.setdefault(key, []).append(entry)
        self._bytes += _bytes(key, entry)
        while self._bytes > MAX_BYTES and len(self._points) > 1:
            oldest, entries = self._points.popitem(last=False)
            self._bytes -= sum(_bytes(oldest, old) for old in entries)


def _bytes(key: bytes, entry: Entry) -> int:
    return _ENTRY_BYTES + len(key) + 8 * entry.size
