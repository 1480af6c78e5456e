"""Whether limits and systems fail, from the outputs of the model."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.sparse import csr_array

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import MOST_FLOATS, Columns
from rbdo_mdao.problem.limits import Event, System, columns_of, members_of


def columns_for(events: Iterable[Event]) -> Columns:
    return columns_of(members_of(events))


class Logic:
    """A system as arithmetic on arrays with a row for each point."""

    def __init__(self, system: System) -> None:
        place = {side: i for i, side in enumerate(system.sides)}
        column = {limit: i for i, limit in enumerate(system.members)}
        self.cuts = [[place[side] for side in cut] for cut in system.cuts]
        self._flat = np.concatenate(self.cuts)
        self._ends = np.cumsum([0, *map(len, self.cuts)])
        self._owners = np.array([column[side.limit] for side in system.sides])
        self._signs, self._bounds = np.transpose([(s.sign, s.bound) for s in system.sides])

    def side_margins(self, outputs: Array) -> Array:
        """`outputs` has the system's columns."""
        return self._signs * (outputs[:, self._owners] - self._bounds)

    def cut_margins(self, sides: Array) -> Array:
        """An undefined side has failed, so its cut is safe only if another side holds."""
        spread = sides[:, self._flat]
        firsts = self._ends[:-1]
        safest = np.fmax.reduceat(spread, firsts, axis=1)
        undefined = np.logical_or.reduceat(np.isnan(spread), firsts, axis=1)
        return np.where(undefined & (safest < 0), np.nan, safest)

    def margin(self, sides: Array) -> Array:
        return np.concatenate([self.cut_margins(some).min(axis=1) for some in self._split(sides)])

    def culprits(self, sides: Array) -> np.ndarray:
        """For each point and member, whether the member belongs to a cut that has failed."""
        members = csr_array((np.ones(len(self._flat)), self._owners[self._flat], self._ends))
        return np.vstack(
            [~(self.cut_margins(some) >= 0) @ members > 0 for some in self._split(sides)]
        )

    def _split(self, sides: Array) -> list[Array]:
        """A system with thousands of cuts would take too much memory on a large sample."""
        return np.array_split(sides, 1 + len(sides) * len(self._flat) // MOST_FLOATS)


class Margins:
    """The margins of several events, from outputs in the order of `columns`."""

    def __init__(self, events: Sequence[Event]) -> None:
        self._events = events
        self.columns = columns_for(events)
        self._place = {column: i for i, column in enumerate(self.columns)}
        self._logic = {event: Logic(event) for event in events if isinstance(event, System)}

    def __call__(self, outputs: Array) -> Array:
        """A column for each event: negative or NaN where it fails."""
        return np.column_stack([self._margin(event, outputs) for event in self._events])

    def places(self, event: Event) -> list[int]:
        """Where its outputs are among `columns`."""
        return [self._place[column] for column in event.columns]

    def culprits(self, system: System, outputs: Array) -> np.ndarray:
        return self._logic[system].culprits(self._sides(system, outputs))

    def _margin(self, event: Event, outputs: Array) -> Array:
        if isinstance(event, System):
            return self._logic[event].margin(self._sides(event, outputs))
        return event.margin(outputs[:, self._place[event.column]])

    def _sides(self, system: System, outputs: Array) -> Array:
        return self._logic[system].side_margins(outputs[:, self.places(system)])
