"""Counts the linear algebra that the finite element solver asks of SciPy."""

from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

from rbdo_magnetics.fem import cholesky


@contextmanager
def count_solves():
    """Yields `factorizations` and `solves`, set on exit. Each right-hand side is one solve."""
    counts = SimpleNamespace()
    with (
        patch.object(cholesky, "cholesky_banded", wraps=cholesky.cholesky_banded) as factorize,
        patch.object(cholesky, "cho_solve_banded", wraps=cholesky.cho_solve_banded) as solve,
    ):
        yield counts
    counts.factorizations = factorize.call_count
    counts.solves = sum(call.args[1][0].size for call in solve.call_args_list)
