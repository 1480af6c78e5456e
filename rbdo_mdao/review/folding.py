"""Long arrays, cut down to a few rows and a sentence that counts them all."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rbdo_mdao.results.wording import listed, number
from rbdo_mdao.review.layout import Cell, Table

# An array of more elements than this is folded.
_LONGEST = 12
# The limits that are left then are folded as one group, if there are more than this.
_MOST_OTHERS = 24
_SHOWN = 5
# In a comparison each limit takes up to seven rows.
_SHOWN_OF_SEVERAL = 3
# An element's index, which its units may follow.
_INDEX = re.compile(r"\[\d+\](?=( \(.*\))?$)")
# The states that a reader must hear of come first. Any other has a severity of zero.
_SEVERITY = {"violated": 4, "missed": 4, "in doubt": 3, "undecided": 2, "unverified": 1}


class Standing(NamedTuple):
    """A limit's state in a word or two. Among equal states, a larger `nearness` is worse."""

    state: str
    nearness: float
    active: bool = False


@dataclass
class Fold:
    """The names whose rows are left out, and the sentences that stand for them."""

    hidden: set[str] = field(default_factory=set)
    sentences: list[str] = field(default_factory=list)

    def table(
        self, header: tuple[str, ...], rows: list[tuple[Cell, ...]], names: Iterable[str] = ()
    ) -> Table:
        """The first rows go by `names`; by default each goes by its first cell."""
        names = list(names) or [str(row[0]) for row in rows]
        places = frozenset(at for at, name in enumerate(names) if name in self.hidden)
        return Table(header, rows, places, tuple(self.sentences))


def of_limits(runs: Mapping[str, Mapping[str, Standing]]) -> Fold:
    """Keep the worst few of each long array. `runs` is by column; a lone one may be named ""."""
    names = list(dict.fromkeys(name for run in runs.values() for name in run))
    arrays = _long_arrays(names)
    groups = {f"{array} has {len(own):,} limits": own for array, own in arrays.items()}
    others = [name for name in names if _INDEX.sub("", name) not in arrays]
    if len(others) > _MOST_OTHERS:
        groups[f"There are {len(others):,} {'other limits' if arrays else 'limits'}"] = others

    def badness(name: str) -> tuple[int, float]:
        each = [run[name] for run in runs.values() if name in run]
        nearness = sum(one.nearness for one in each)
        severity = sum(_SEVERITY.get(one.state, 0) for one in each)
        return severity, math.inf if math.isnan(nearness) else nearness

    fold, shown = Fold(), _SHOWN if len(runs) == 1 else _SHOWN_OF_SEVERAL
    for opening, own in groups.items():
        fold.hidden.update(sorted(own, key=badness, reverse=True)[shown:])
        words = [f"{opening}, of which the worst {shown} are shown."]
        for column, run in runs.items():
            if standings := [run[name] for name in own if name in run]:
                words.append(f"{column or 'In all'}: {_tally(standings)}.")
        fold.sentences.append(" ".join(words))
    return fold


def of_design(values: Iterable[tuple[str, float]], marks: Mapping[str, str] | None = None) -> Fold:
    """Keep the first few of each long array. A label may have several values, and one mark."""
    by_label: dict[str, list[float]] = {}
    for label, value in values:
        by_label.setdefault(label, []).append(value)
    fold = Fold()
    for array, labels in _long_arrays(by_label).items():
        fold.hidden.update(labels[_SHOWN:])
        every = [value for label in labels for value in by_label[label]]
        counts = Counter(marks[label] for label in labels if marks and marks[label])
        bounds = [f"{count:,} at the {bound} bound" for bound, count in sorted(counts.items())]
        fold.sentences.append(
            f"{array} has {len(labels):,} elements, of which the first {_SHOWN} are shown. They "
            f"range from {number(min(every))} to {number(max(every))}"
            + (f", with {listed(bounds)}." if bounds else ".")
        )
    return fold


def _long_arrays(labels: Iterable[str]) -> dict[str, list[str]]:
    arrays: dict[str, list[str]] = {}
    for label in filter(_INDEX.search, labels):
        arrays.setdefault(_INDEX.sub("", label), []).append(label)
    return {array: own for array, own in arrays.items() if len(own) > _LONGEST}


def _tally(standings: Sequence[Standing]) -> str:
    counts = Counter(one.state for one in standings)
    states = sorted(counts, key=lambda state: -_SEVERITY.get(state, 0))
    words = ", ".join(f"{counts[state]:,} {state}" for state in states)
    active = sum(one.active for one in standings)
    return f"{words}; {active:,} active" if active else words
