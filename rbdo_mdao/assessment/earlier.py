"""Runs of the model that were paid for before, as a surrogate's first data."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rbdo_mdao.arrays import Array, Indices

# More than so many runs would leave a surrogate too little room for new ones.
_MOST = 200
# So many, at even steps through all, are looked at.
_MOST_CANDIDATES = 2000
# In the inputs' scales: nearer points, such as those of a difference, add nothing.
_LEAST_GAP = 0.02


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

    def sharing(self, x: Array, inputs: list[int]) -> "Earlier":
        """Only the runs that agree with the row `x` in these inputs."""
        agrees = (self.x[:, inputs] == x[inputs]).all(axis=1, keepdims=True)
        return self._replace(known=self.known & agrees)

    def rows_for(self, columns: tuple[int, ...], scales: Array) -> Indices:
        """A spread of the runs that gave all of these outputs."""
        rows = np.flatnonzero(self.known[:, columns].all(axis=1))
        rows, kept = _evenly(rows, _MOST_CANDIDATES), list[int]()
        z = self.x[:, scales > 0] / scales[scales > 0]
        for row in rows.tolist():
            if np.abs(z[kept] - z[row]).max(axis=1, initial=0).min(initial=np.inf) > _LEAST_GAP:
                kept.append(row)
        return _evenly(np.array(kept, dtype=np.intp), _MOST)


def _evenly(rows: Indices, most: int) -> Indices:
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]
