"""Runs of the model that were paid for before, as a surrogate's first data."""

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
_MOST_REUSED = 200
# So many, at even steps through all, are looked at.
_MOST_CANDIDATES = 2000


class Earlier(NamedTuple):
    """A row for each distinct point, in the order in which they ran, and a column for each of the
    backend's.

    `known` marks the `values` that were computed: NaN among those means undefined. `jacobians`
    holds the model's own derivatives, (columns, inputs), for the rows that have any; they are NaN
    for a column without them. `points` counts the model runs that it took to check them.
    """

    x: Array
    values: Array
    known: np.ndarray
    jacobians: Mapping[int, Array]
    points: int

    @classmethod
    def of(cls, stored: Sequence[StoredPoint], points: int) -> "Earlier":
        slopes = {row: point.numbers[:, 1:] for row, point in enumerate(stored)}
        return cls(
            np.array([point.x for point in stored]),
            np.array([point.values for point in stored]),
            np.array([point.known for point in stored]),
            {row: jacobian for row, jacobian in slopes.items() if np.isfinite(jacobian).any()},
            points,
        )

    def thinned(self) -> "Earlier":
        """No more of each set of outputs than a surrogate looks at."""
        kinds = np.unique(self.known, axis=0, return_inverse=True)[1].ravel()
        each = (_evenly(np.flatnonzero(kinds == kind), _MOST_CANDIDATES) for kind in set(kinds))
        rows = np.sort(np.concatenate(list(each))).tolist()
        jacobians = {
            at: self.jacobians[row] for at, row in enumerate(rows) if row in self.jacobians
        }
        return Earlier(self.x[rows], self.values[rows], self.known[rows], jacobians, self.points)

    def sharing(self, x: Array, inputs: list[int]) -> "Earlier":
        """Only the runs that agree with the row `x` in these inputs."""
        agrees = (self.x[:, inputs] == x[inputs]).all(axis=1, keepdims=True)
        return self._replace(known=self.known & agrees)

    def rows_for(self, columns: tuple[int, ...], scales: Array, is_own: bool = False) -> Indices:
        """A spread of the runs that gave all of these outputs."""
        rows = np.flatnonzero(self.known[:, columns].all(axis=1))
        kept: list[int] = []
        gap, most = (_GAP**2, MOST_RUNS) if is_own else (_GAP, _MOST_REUSED)
        z = self.x[:, scales > 0] / scales[scales > 0]
        for row in _evenly(rows, _MOST_CANDIDATES):
            if (np.abs(z[kept] - z[row]) > gap).any(axis=1).all():
                kept.append(row)
        return _evenly(np.array(kept, dtype=np.intp), most)


def _evenly(rows: Indices, most: int) -> Indices:
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]
