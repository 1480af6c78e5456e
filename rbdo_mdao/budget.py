"""Counting model points against a cap, for a whole call or for one stage within it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from rbdo_mdao.errors import BudgetSpent

# What is left of a budget without a limit, so that shares of it are whole numbers too.
UNLIMITED = 2**62


class Budget:
    """`spent` points of at most `limit`. A stage lowers the limit only for a `with` block.

    A subclass with a `refusal` of its own can end its stages without hiding that the call's
    budget is spent.
    """

    refusal: type[Exception] = BudgetSpent

    def __init__(self, limit: float = math.inf, spent: int = 0) -> None:
        self.limit = limit
        self.spent = spent

    @property
    def is_limited(self) -> bool:
        return self.limit < math.inf

    @property
    def left(self) -> int:
        return int(min(self.limit - self.spent, UNLIMITED))

    def require(self, points: int) -> None:
        if points > self.left:
            raise self.refusal

    def spend(self, points: int) -> None:
        self.require(points)
        self.spent += points

    def share(self, most: float) -> "Share":
        """At most this many of the next points. A share only counts them, and refuses none."""
        return Share(self, self.spent + most)

    @contextmanager
    def limited_to(self, limit: float) -> Iterator[None]:
        """Refuse points beyond this count of all that are spent."""
        outer = self.limit
        self.limit = min(outer, limit)
        try:
            yield
        finally:
            self.limit = outer

    @contextmanager
    def at_most(self, points: float) -> Iterator[None]:
        """Run a stage on so many points, and end it quietly when it asks for more."""
        with self.limited_to(self.spent + points), suppress(self.refusal):
            yield


@dataclass(frozen=True)
class Share:
    """What a stage may plan with: the points until the `whole` has spent `end`, or its limit."""

    whole: Budget
    end: float

    @property
    def left(self) -> int:
        return int(max(min(self.end - self.whole.spent, self.whole.left), 0))

    def share(self, most: float) -> "Share":
        return self.whole.share(min(most, self.left))
