"""Whether a vectorized function keeps its points apart, as a reduction without `axis` fails to."""

from collections.abc import Callable

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import Backend, Undefined
from rbdo_mdao.errors import StudyError

# In a smaller batch, the point that is tried may well be the one that holds a maximum over all.
_TELLING_ROWS = 8
# A function that iterates until all its points converge differs by this share of the size of an
# output's terms,
_SHARE_OF_TERMS = 1e-5
# and by this share of its range in the batch.
_SHARE_OF_RANGE = 1e-2
# A difference above rounding and within those limits may be a mistake that the first batches
# hardly show, so this many are tried.
_MOST_DOUBTS = 3
_ROUNDING = 1e-12
# Each doubt takes up to two runs, and a small first batch one more.
MOST_CHECKS = 2 * _MOST_DOUBTS + 1
BY_ROWS = "A vectorized one returns a row for each point: reduce and stack along the last axis."


class BatchCheck:
    """Runs one point of the first batch again, alone; and of the first larger one, if need be."""

    def __init__(self, backend: Backend, run: Callable[[Array], Array]) -> None:
        self._backend = backend
        self._run = run
        self._trusted_rows: float = 1
        self._doubts = 0

    def run(self, x: Array) -> Array:
        """The outputs at the rows of `x`, or a StudyError if they depend on each other."""
        values = self._run(x)
        if len(x) <= self._trusted_rows:
            return values
        # A running sum is right at one end or the other.
        row = len(x) // 2
        alone = self._alone(x[row])
        finite = np.ma.masked_invalid(values)
        ranges = np.ma.ptp(finite, axis=0).filled(0.0)
        moves = np.ptp(x, axis=0) / np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny)
        terms = np.abs(finite).max(axis=0).filled(0.0) + ranges / (moves.max(initial=0) or 1.0)
        wrong = ~_agree(alone, values[row], _SHARE_OF_TERMS * terms + _SHARE_OF_RANGE * ranges)
        if wrong.any():
            # An output that differs from one run to the next is noisy, whatever the batch.
            for column in np.flatnonzero(wrong & _agree(alone, self._alone(x[row]), 0.0)):
                raise StudyError(
                    f"The function gives {self._backend.output_labels()[column]!r} = "
                    f"{alone[column]} for {self._backend.describe(x[row])} alone, but "
                    f"{values[row, column]} among {len(x)} points. {BY_ROWS}"
                )
        if _agree(alone, values[row], _ROUNDING * np.fmax(np.abs(alone), ranges)).all():
            self._trusted_rows = np.inf if len(x) >= _TELLING_ROWS else _TELLING_ROWS - 1
        else:
            self._doubts += 1
            if self._doubts >= _MOST_DOUBTS:
                self._trusted_rows = np.inf
        return values

    def _alone(self, point: Array) -> Array:
        try:
            return self._run(point[None])[0]
        except Undefined:
            return np.full(self._backend.width, np.nan)


def _agree(first: Array, second: Array, atol: Array | float) -> np.ndarray:
    """Two that are both undefined agree too."""
    defined = np.isfinite([first, second])
    return np.where(defined.all(axis=0), np.abs(first - second) <= atol, ~defined.any(axis=0))
