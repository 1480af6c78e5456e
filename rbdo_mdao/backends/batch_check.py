"""Whether a vectorized function keeps its points apart, as a reduction without `axis` fails to."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import Undefined

# In a smaller batch, the point that is tried may well be the one that holds a maximum over all.
_TELLING_ROWS = 8
# A function that iterates until all its points converge differs by this much: of the size of an
# output's terms, and of its range in the batch.
_SHARE_OF_TERMS, _SHARE_OF_RANGE = 1e-5, 1e-2
_ROUNDING = 1e-12
# A difference within those limits may also be a mistake that the first batches hardly show.
_MOST_DOUBTS = 3
# Each doubt takes up to two runs, and a small first batch one more.
MOST_CHECKS = 2 * _MOST_DOUBTS + 1


class Mixed(NamedTuple):
    x: Array
    column: int
    alone: float
    together: float


class BatchCheck:
    """Runs one point of the first batch again, alone; and of the first larger one, if need be."""

    def __init__(self) -> None:
        self._trusted_rows: float = 1
        self._doubts = 0

    def mixed(self, x: Array, values: Array, run: Callable[[Array], Array]) -> Mixed | None:
        """`values` are what `run` gave for the rows of `x`."""
        if len(x) <= self._trusted_rows:
            return None
        # A running sum is right at one end or the other.
        row = len(x) // 2

        def alone() -> Array:
            try:
                return run(x[row : row + 1])[0]
            except Undefined:
                return np.full(values.shape[1], np.nan)

        own, finite = alone(), np.ma.masked_invalid(values)
        ranges = (finite.max(axis=0) - finite.min(axis=0)).filled(0.0)
        moves = np.ptp(x, axis=0) / np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny)
        terms = np.abs(finite).max(axis=0).filled(0.0) + ranges / (moves.max(initial=0) or 1.0)
        gaps = _gaps(own, values[row])
        wrong = gaps > _SHARE_OF_TERMS * terms + _SHARE_OF_RANGE * ranges
        # An output that differs from one run to the next is noisy, whatever the batch.
        if wrong.any() and (wrong := wrong & (_gaps(own, alone()) == 0)).any():
            column = int(wrong.argmax())
            return Mixed(x[row], column, float(own[column]), float(values[row, column]))
        if (gaps <= _ROUNDING * np.maximum(np.abs(np.nan_to_num(own)), ranges)).all():
            self._trusted_rows = np.inf if len(x) >= _TELLING_ROWS else _TELLING_ROWS - 1
        else:
            self._doubts += 1
            self._trusted_rows = np.inf if self._doubts >= _MOST_DOUBTS else self._trusted_rows
        return None


def _gaps(first: Array, second: Array) -> Array:
    """Infinite where only one of the two is defined."""
    defined = np.isfinite([first, second])
    gaps = np.where(defined.all(axis=0), np.abs(first - second), np.inf)
    return np.where(defined.any(axis=0), gaps, 0.0)
