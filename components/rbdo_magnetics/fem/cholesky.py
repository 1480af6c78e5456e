"""Assembly and direct solution of the mesh's symmetric, positive definite band matrices."""

import numpy as np
from openmdao.api import AnalysisError
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

from rbdo_mdao.arrays import Array, Indices


class Factorization:
    """A Cholesky factor, for any number of solves."""

    def __init__(self, band: Array) -> None:
        try:
            self._factor = cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
        except LinAlgError as error:
            raise AnalysisError(
                "The stiffness matrix is not positive definite. Check the sizes and the "
                "materials for extreme values."
            ) from error

    def solve(self, loads: Array) -> Array:
        """The solution for one load vector, or for each row of several."""
        return cho_solve_banded((self._factor, True), loads.T, check_finite=False).T


class BandPattern:
    """Where each entry of each element matrix goes in LAPACK's lower band storage."""

    def __init__(self, cell_nodes: Indices, size: int) -> None:
        rows, columns = np.broadcast_arrays(cell_nodes[:, :, None], cell_nodes[:, None, :])
        kept = (rows >= columns) & (rows < size)
        below_diagonal = (rows - columns)[kept]
        self._shape = (size, int(below_diagonal.max()) + 1)
        self._entries = np.flatnonzero(kept)
        self._places = columns[kept] * self._shape[1] + below_diagonal

    def factorize(self, element_matrices: Array) -> Factorization:
        band = np.bincount(
            self._places,
            element_matrices.take(self._entries),
            minlength=self._shape[0] * self._shape[1],
        )
        return Factorization(np.asarray(band, dtype=float).reshape(self._shape).T)
