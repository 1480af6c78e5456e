"""Tells the measurements below a header from the nominal, limit and summary rows among them.

The labels' pattern decides first, and then the arithmetic of a column.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal
from itertools import groupby, pairwise

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.tables.cells import is_label, parse_number
from rbdo_mdao.tables.rows import SAMPLE, Row
from rbdo_mdao.tables.text import file_error, folded

_NEVER_A_NAME = re.compile(
    r"((grand |sub ?)?total|sum(me)?|mean|average|avg|median|count|minimum|maximum|range"
    r"|std?\.? ?dev|std|standard deviation|mittelwert|moyenne|gesamt|평균|합계|平均|合計)\.?:?"
)
# These are people and initials too, so such a row must also hold the statistic.
_NAME_OR_STATISTIC = {"min": "least", "max": "most", "sd": "std", "st": "std"}
# Fewer labels show no pattern, and fewer values no statistic.
_FEWEST_LABELS, _FEWEST_VALUES = 4, 3
# The share of the rows, from the first to the last that has it, that a pattern must hold for.
_REGULAR = 0.75
# A block of summaries or limits has no more rows than this.
_LONGEST_BLOCK = 20
# In ranges of the other values. Of five normal values, one is this far out 0.1% of the time.
_FAR = 10
# In deviations. A measurement is seldom this far out and equal to a statistic as well.
_UNUSUAL = 4


def _label(row: Row) -> str:
    return next(filter(None, row.cells))


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _is_word(cell: str) -> bool:
    return not _has_digit(cell) and any(map(str.isalpha, cell)) and is_label(cell)


def _first_column(rows: Sequence[Row]) -> int:
    return min(row.cells.index(_label(row)) for row in rows[:SAMPLE])


def _off_pattern(rows: Sequence[Row], first: int, is_headed: bool) -> list[bool] | None:
    """Which rows break the first column's pattern: numbers, codes or dates; letters; or blanks."""
    patterns: list[Callable[[str], bool]] = [
        _has_digit,
        lambda cell: len(cell) == 1 and "A" <= cell <= "Z",
        lambda cell: not (cell or is_headed),
    ]
    for pattern in patterns:
        fits = np.array([pattern(row.cell(first)) for row in rows])
        at = np.flatnonzero(fits)
        if len(at) >= _FEWEST_LABELS and len(at) > _REGULAR * np.ptp(at):
            return (~fits).tolist()
    return None


def by_labels(rows: Sequence[Row], headings: Sequence[str], used: Collection[int]) -> set[int]:
    """The lines of totals, and of words at either end of a table whose rows are numbered."""
    worded = (row for row in rows if not _label(row)[0].isdigit())
    lines = {row.line for row in worded if _NEVER_A_NAME.fullmatch(folded(_label(row)))}
    rest = [row for row in rows if row.line not in lines] or rows
    first = _first_column(rows)
    if first in used:
        # Any other word here may be a spoilt value.
        return lines | {row.line for row in rows if _statistic_named(_label(row))}
    is_headed = any(headings[first : first + 1]) or not headings
    off = _off_pattern(rest, first, is_headed)
    if off is None:
        return lines
    words = {
        row.line for row, odd in zip(rest, off, strict=True) if odd and _is_word(_label(row))
    } | lines
    for is_words, group in groupby(rows, key=lambda row: row.line in words):
        block = list(group)
        at_an_end = block[0] is rows[0] or block[-1] is rows[-1]
        # A label that repeats names a batch. Text inside the table may head a second one.
        if is_words and len(set(map(_label, block))) == len(block):
            numbers = all(parse_number(row.cell(k)) for row in block for k in used)
            if at_an_end or (numbers and any(row.line in lines for row in block)):
                lines |= {row.line for row in block}
    return lines


def _statistic_named(label: str) -> str | None:
    return _NAME_OR_STATISTIC.get(label.lower().rstrip(".:"))


def _statistics(values: Array) -> dict[str, float]:
    n, mean, std = len(values), values.mean(), values.std(ddof=1)
    return {
        "mean": mean,
        "median": float(np.median(values)),
        "least": values.min(),
        "most": values.max(),
        "range": np.ptp(values),
        "sum": values.sum(),
        "count": n,
        "std": std,
        "std of all": values.std(),
        "variance": std**2,
        "variance of all": values.var(),
        "standard error": std / np.sqrt(n),
    }


def _decimals(value: float) -> int:
    return max(0, -int(Decimal(f"{value:.12g}").as_tuple().exponent))


def far_out(values: Array) -> np.ndarray:
    """Which values a wide gap parts from most of the others."""
    distances = np.abs(values - np.median(values))
    order = np.argsort(distances)
    ordered = values[order]
    ranges = np.maximum.accumulate(ordered) - np.minimum.accumulate(ordered)
    inside = np.arange(1, len(values))
    # A handful of values, or equal ones, can be close together by chance.
    is_gap = (inside > max(len(values) / 2, _FEWEST_VALUES)) & (ranges[:-1] > 0)
    is_gap &= np.diff(ranges) > _FAR * ranges[:-1]
    if not is_gap.any():
        return np.zeros(len(values), dtype=bool)
    return distances >= distances[order[inside[is_gap.argmax()]]]


class _Column:
    """A column's values, and what the label of each one's row says."""

    def __init__(self, rows: Sequence[Row], values: Array, index: int) -> None:
        self.rows, self.values = rows, values
        self.labels = [
            next((cell for k, cell in enumerate(row.cells) if cell and k != index), "")
            for row in rows
        ]
        first = _first_column(rows)
        off = None if first == index else _off_pattern(rows, first, is_headed=True)
        self.off_pattern = off or [False] * len(rows)
        counts, forms = Counter(self.labels), Counter(map(_form, self.labels[:SAMPLE]))
        # A label that may be that of a summary: no number or code like those of the other rows.
        self.stands_alone = [
            odd
            or (counts[label] == 1 and ((_is_word(label) and not off) or _is_rare(label, forms)))
            for label, odd in zip(self.labels, self.off_pattern, strict=True)
        ]

    def summaries(self, block: Sequence[int], body: Sequence[int]) -> int:
        """How many rows of `block` hold a statistic of `body`, and hardly by chance."""
        if not all(self.stands_alone[k] or not self.labels[k] for k in block):
            return 0
        values = self.values[body]
        statistics, decimals = _statistics(values), max(map(_decimals, values[:SAMPLE]))
        first, last, near = (self.rows[k].line for k in (body[0], body[-1], block[0]))
        is_hinted = abs(last - first) < len(body) and abs(near - last) > 1  # by an empty row
        sure = matches = 0
        for k in block:
            value, own, label = self.values[k], _decimals(self.values[k]), self.labels[k]
            tolerance = 0.501 * 10.0 ** -max(own, decimals) + 1e-10 * abs(value)
            held = {name for name, known in statistics.items() if abs(known - value) < tolerance}
            if not held:
                if not label:
                    return 0
                continue
            distance = abs(value - statistics["mean"])
            matches += 1
            is_hinted |= bool(label) and distance > _UNUSUAL * statistics["std"]
            sure += bool(
                own > decimals
                or distance > _FAR * statistics["range"]
                or (self.off_pattern[k] and held - {"least", "most"})
                or _statistic_named(label) in held
            )
        return sure or (matches if is_hinted and matches == len(block) else 0)

    def summaries_at_end(self, order: list[int]) -> list[int]:
        """The shortest block at the end of `order` that holds the most statistics of the rest."""
        best, most = [], 0
        for size in range(1, min(_LONGEST_BLOCK, len(order) - _FEWEST_VALUES) + 1):
            if (count := self.summaries(order[-size:], order[:-size])) > most:
                best, most = order[-size:], count
        return best

    def subtotals(self, order: list[int]) -> list[int]:
        """The rows off the labels' pattern that hold statistics of the batch above them."""
        runs = [list(run) for _, run in groupby(order, key=self.off_pattern.__getitem__)]
        return [
            k
            for body, block in pairwise(runs)
            if self.off_pattern[block[0]] and len(block) <= _LONGEST_BLOCK
            if len(body) >= _FEWEST_VALUES and self.summaries(block, body)
            for k in block
        ]

    def limits_at_end(self, order: list[int]) -> list[int]:
        """Two or three named rows whose values enclose all others, and look chosen."""
        for size in (2, 3):
            block, values = order[-size:], self.values[order[:-size]]
            if len(values) <= _FEWEST_VALUES or not all(self.stands_alone[k] for k in block):
                break
            low, *middle, high = np.sort(self.values[block])
            usual = np.median([_decimals(value) for value in values[:SAMPLE]])
            is_round = all(_decimals(value) < usual for value in self.values[block])
            is_even = any(np.isclose(nominal - low, high - nominal, atol=0) for nominal in middle)
            named = {_statistic_named(self.labels[k]) for k in block} >= {"least", "most"}
            if low < values.min() and values.max() < high and (is_round or is_even or named):
                return block
        return []


def _form(label: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", label))


def _is_rare(label: str, forms: Counter[str]) -> bool:
    return any(map(str.isalpha, label)) and forms[_form(label)] <= 1 and not parse_number(label)


def by_values(path: str, rows: Sequence[Row], values: Array, index: int) -> set[int]:
    """The lines that hold statistics of the others. One that may be a limit is refused."""
    if len(values) <= _FEWEST_VALUES:
        return set()
    column, kept = _Column(rows, values, index), list(range(len(values)))
    with np.errstate(all="ignore"):
        for find, step in (
            (column.summaries_at_end, 1),
            (column.summaries_at_end, -1),
            (column.subtotals, 1),
        ):
            found = set(find(kept[::step]))
            kept = [k for k in kept if k not in found]
        ends = {*kept[:_LONGEST_BLOCK], *kept[-_LONGEST_BLOCK:]}
        doubtful = [
            k
            for k, is_far in zip(kept, far_out(values[kept]), strict=True)
            if is_far and column.stands_alone[k] and (k in ends or column.off_pattern[k])
        ]
        doubtful = doubtful or column.limits_at_end(kept) or column.limits_at_end(kept[::-1])
    if doubtful:
        k = min(doubtful)
        raise file_error(
            path,
            rows[k].line,
            f"the row {column.labels[k][:60]!r} with {values[k]:g} can be a measurement, or a "
            "limit or a summary. Delete such rows, or number the measurements in a first column.",
        )
    return {row.line for row in rows} - {rows[k].line for k in kept}
