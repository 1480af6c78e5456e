"""Which output of the model each column of its numbers belongs to."""

from functools import cache

import numpy as np

from rbdo_mdao.backends.backend import Backend, Part

Columns = tuple[int, ...]


class Layout:
    """A part is the outputs that one run of some of the model yields."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._output_of = [i for i, port in enumerate(backend.outputs) for _ in port.elements.flat]
        # For each column, its place among the recipe's outputs; a member has its aggregate's.
        self.port_of = [backend.declared_as[output] for output in self._output_of]
        # The columns of which the model claims derivatives.
        self.analytic = np.fromiter(map(backend.has_partials, self.port_of), bool)
        self.part = cache(self._part)

    def _part(self, columns: Columns) -> Part:
        """The least that gives these columns."""
        return self.backend.part_for(tuple(sorted({self._output_of[c] for c in columns})))

    def columns_in(self, part: Part) -> list[int]:
        return np.flatnonzero(np.isin(self._output_of, part)).tolist()
