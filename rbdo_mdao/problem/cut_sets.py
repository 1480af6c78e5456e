"""From cut sets whose members may each fail in several ways to plain, minimal ones."""

import math
from collections.abc import Hashable, Sequence
from itertools import product
from typing import TypeVar

from rbdo_mdao.errors import StudyError

# Enough for a series system of as many bands as a study may have constraints.
MAX_CUTS = 4_000

Way = TypeVar("Way", bound=Hashable)


def minimal_cuts(
    system: str, choices: Sequence[Sequence[Sequence[Way]]]
) -> tuple[tuple[Way, ...], ...]:
    """`choices` holds, for each member of each cut set, the ways in which it can fail."""
    count = sum(math.prod(map(len, members)) for members in choices)
    if count > MAX_CUTS:
        raise StudyError(
            f"The system {system!r} has {count:,} cut sets once its arrays and bands are "
            f"multiplied out, and the limit is {MAX_CUTS:,}. Name only the elements that matter."
        )
    cuts: dict[frozenset[Way], tuple[Way, ...]] = {}
    for members in choices:
        for ways in product(*members):
            cuts.setdefault(frozenset(ways), tuple(dict.fromkeys(ways)))
    longest = max(map(len, cuts))
    shorter = [cut for cut in cuts if len(cut) < longest]
    return tuple(ways for cut, ways in cuts.items() if not any(other < cut for other in shorter))
