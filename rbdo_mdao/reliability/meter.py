"""A limit state that keeps count of its model points and refuses to pass a budget."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.limit_state import LimitState


class OutOfBudget(Exception):
    """A request would pass the budget, so none of it was run."""


class Meter:
    """Wraps a limit state; `spent` includes difference stencils."""

    def __init__(self, g: LimitState, budget: int) -> None:
        self._g = g
        self._limit = budget
        self._last_row = b""
        self.dimension = g.dimension
        self.budget = budget
        self.spent = 0
        self.undefined = 0

    @property
    def gradient_cost(self) -> int:
        # A model may move to a wider stencil once it has seen its own noise.
        return self._g.gradient_cost

    @property
    def gradient_step(self) -> float:
        return self._g.gradient_step

    @property
    def left(self) -> int:
        return self._limit - self.spent

    @contextmanager
    def at_most(self, points: float) -> Iterator[None]:
        """Run a stage on part of what is left, and end it quietly when that is used up."""
        outer = self._limit
        self._limit = min(outer, self.spent + int(points))
        try:
            with suppress(OutOfBudget):
                yield
        finally:
            self._limit = outer

    def values(self, u: Array) -> Array:
        if len(u) == 0:
            return np.empty(0)
        self._charge(len(u))
        self._last_row = u.tobytes() if len(u) == 1 else b""
        values = self._g.values(u)
        self.undefined += int(np.isnan(values).sum())
        return values

    def gradient(self, u: Array) -> Array:
        self._charge(self.gradient_cost + (u.tobytes() != self._last_row))
        return self._g.gradient(u)

    def _charge(self, points: int) -> None:
        if points > self.left:
            raise OutOfBudget
        self.spent += points
