"""What a model said where it gave no value, and what the user is told of that."""

import re
from collections import Counter
from collections.abc import Iterable

from rbdo_mdao.backends.backend import RAISED, abridged


class Failures:
    """Messages that differ only in their numbers count as one. Their order plays no part.

    `isolated` counts the failures that were not repeated right beside their points.
    """

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self.isolated = 0

    def add(self, messages: Iterable[str]) -> None:
        for message in messages:
            kind = re.sub(r"-?\d[\d.]*(e[-+]?\d+)?", "", message)
            self._counts[kind] += 1
            self._examples[kind] = min(self._examples.get(kind, message), message)

    def quote(self) -> str:
        """A sentence with the commonest message, to follow another."""
        message = self._commonest(self._counts)
        return f" The model's commonest message: {message}" if message else ""

    def explained(self, warnings: Iterable[str]) -> tuple[str, ...]:
        """Each warning about undefined points gets the quote."""
        quote = self.quote()
        return tuple(text + quote if "undefined" in text else text for text in warnings)

    def passed_over(self) -> list[str]:
        """A note on each kind of failure that the run did not take for one of the design."""
        notes = []
        if crashes := [kind for kind in self._counts if kind.startswith(RAISED)]:
            count = sum(self._counts[kind] for kind in crashes)
            notes.append(
                f"{self._commonest(crashes)}. That was at {count:,} of its points, each too far "
                "out in the tails to matter to a target, so the run went on."
            )
        if self.isolated:
            notes.append(
                f"The model was undefined at {self.isolated:,} of its points but not right beside "
                f"them, so those do not count as failures of the design.{self.quote()}"
            )
        return notes

    def _commonest(self, kinds: Iterable[str]) -> str:
        kind = max(sorted(kinds), key=self._counts.__getitem__, default="")
        return abridged(self._examples.get(kind, ""))
