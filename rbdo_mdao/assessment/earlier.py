"""Runs of the model that were paid for before, as a surrogate's first data."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.evaluation.stored_points import StoredPoint
from rbdo_mdao.reliability.kriging.surrogate import MOST_RUNS

# In the inputs' scales: nearer points add nothing. A resumed run's own points were all chosen for
# its surrogate, so they need only be the square of this apart.
_GAP = 0.02
# More points of another run would leave a surrogate too little room for new ones.
MOST_REUSED = 200
# Inputs within this share of each other are the same, but for a table's rounding.
AS_ROUNDED = 1e-5


class Earlier(NamedTuple):
    """A row for each distinct point, in the order in which they ran, and a column for each of the
    backend's.

    `known` marks the `values` that were computed: NaN among those means undefined. `jacobians`
    holds the model's own derivatives, (columns, inputs), for the rows that have any; they are NaN
    for a column without them. `points` counts the model runs that it took to check them, and
    if it `is_table`, `notes` say which rows were left out.
    """

    x: Array
    values: Array
    known: np.ndarray
    jacobians: Mapping[int, Array]
    points: int
    notes: tuple[str, ...] = ()
    is_table: bool = False

    @classmethod
    def of(cls, stored: Sequence[StoredPoint], points: int) -> "Earlier":
        """Of each set of outputs, no more points than a surrogate can hold."""
        kinds = defaultdict(list)
        for row, point in enumerate(stored):
            kinds[point.known.tobytes()].append(row)
        rows = sorted(row for own in kinds.values() for row in evenly(own, MOST_RUNS))
        stored = [stored[row] for row in rows]
        slopes = {row: point.numbers[:, 1:] for row, point in enumerate(stored)}
        return cls(
            np.array([point.x for point in stored]),
            np.array([point.values for point in stored]),
            np.array([point.known for point in stored]),
            {row: jacobian for row, jacobian in slopes.items() if np.isfinite(jacobian).any()},
            points,
        )

    def sharing(self, x: Array, inputs: np.ndarray) -> "Earlier":
        """Only the runs that agree with the row `x` in these inputs."""
        agrees = np.isclose(self.x, x, AS_ROUNDED, 0)[:, inputs].all(axis=1, keepdims=True)
        return self._replace(known=self.known & agrees)

    def rows_for(
        self, columns: tuple[int, ...], scales: Array, is_own: bool = False
    ) -> tuple[list[int], Indices]:
        """A spread of the runs that gave all of these outputs and, if they are too many, the rest.

        The spread then leaves half of the room for those of the rest that prove to matter.
        """
        usable = np.flatnonzero(self.known[:, columns].all(axis=1))
        kept: list[int] = []
        gap, most = (_GAP**2, MOST_RUNS) if is_own else (_GAP, MOST_REUSED)
        z = self.x[:, scales > 0] / scales[scales > 0]
        # Failed runs come last, so that one right beside a run with values is left out as chance.
        failed = set(np.flatnonzero(np.isnan(self.values[:, columns]).any(axis=1)).tolist())
        for row in sorted(evenly(usable.tolist(), MOST_RUNS), key=failed.__contains__):
            if (np.abs(z[kept] - z[row]) > (_GAP if row in failed else gap)).any(axis=1).all():
                kept.append(row)
        kept.sort()
        if len(kept) <= most and len(usable) <= MOST_RUNS:
            return kept, usable[:0]
        kept = evenly(kept, most // 2)
        return kept, np.setdiff1d(usable, kept)


def evenly(rows: Sequence[int], most: int) -> list[int]:
    return [rows[int(at)] for at in np.linspace(0, len(rows) - 1, min(len(rows), most))]
