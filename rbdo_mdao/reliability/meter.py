"""A limit state that keeps count of its model points and refuses to pass a budget."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.limit_state import LimitState
from rbdo_mdao.reliability.probability import MAX_SAMPLE_FLOATS

# Most estimates are done in fewer points, and a review takes fewer too.
_REVIEW_POINTS = 1500
ADAPTING, CHECKING = 1 / 3, 1 / 4  # Shares of what is left; most stays for the estimate.
PILOT_GROWTH, PILOT_PAYS = 1.5, 4  # Pilots grow until the estimate needs under 4 times their draws.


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
        self._record: list[tuple[Array, Array]] = []
        self._room = self._review_at = 0
        self._review: Callable[[], None] | None = None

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

    def start_record(self, review: Callable[[], None] | None = None) -> None:
        """Keep the next points and their values, as many as memory allows.

        During a long stage, `review` is called now and then, after which the record starts anew.
        """
        self._record = [(np.empty((0, self.dimension)), np.empty(0))]
        self._room = MAX_SAMPLE_FLOATS // (self.dimension + 1)
        self._review, self._review_at = review, self.spent + max(_REVIEW_POINTS, self.spent // 2)

    def stop_reviews(self) -> None:
        self._review = None

    def recorded(self) -> tuple[Array, Array]:
        points, values = zip(*self._record, strict=True)
        return np.vstack(points), np.concatenate(values)

    def values(self, u: Array) -> Array:
        if len(u) == 0:
            return np.empty(0)
        has_room = self.left > 2 * len(u) + _REVIEW_POINTS
        if self._review and self.spent >= self._review_at and has_room:
            review, self._review = self._review, None
            review()
            self.start_record(review)
        self._charge(len(u))
        self._last_row = u.tobytes() if len(u) == 1 else b""
        values = self._g.values(u)
        self.undefined += int(np.isnan(values).sum())
        if self._room > 0:
            self._record.append((u[: self._room].copy(), values[: self._room].copy()))
            self._room -= len(u)
        return values

    def gradient(self, u: Array) -> Array:
        self._charge(self.gradient_cost + (u.tobytes() != self._last_row))
        return self._g.gradient(u)

    def _charge(self, points: int) -> None:
        if points > self.left:
            raise OutOfBudget
        self.spent += points
