"""Tells the measurements below a header from the nominal, limit and summary rows among them.

The labels' pattern decides first, and then the arithmetic of a column, so that labels can be in any
language. Where every row is labelled by a word, a lone nominal value among the measurements cannot
be told from them, and is read.
"""

import re
from collections import Counter
from collections.abc import Collection
from itertools import groupby, pairwise

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.tables.cells import is_label, parse_number
from rbdo_mdao.tables.rows import SAMPLE, Rows
from rbdo_mdao.tables.text import file_error, folded

_NEVER_A_NAME = re.compile(
    r"((grand |sub ?)?total|sum(me)?|mean|average|avg|median|count|minimum|maximum|range"
    r"|std?\.? ?dev|std|standard deviation|mittelwert|moyenne|gesamt|평균|합계|平均|合計)\.?:?"
)
# These are people and initials too, so such a row must also hold the statistic.
_NAME_OR_STATISTIC = ("min", "max", "sd", "st")
# The labels of measurements: numbers, codes or dates; letters; or, without a heading, blanks.
_PATTERNS = (r"\d", "^[A-Z]$", "^$")
# Fewer values have no statistic, and no more labels than this show no pattern.
_FEWEST = 3
# The share of the rows, from the first to the last that has it, that a pattern must hold for.
_REGULAR = 0.75
# A block of summaries or limits has no more rows than this.
_LONGEST_BLOCK = 20
# In ranges of the other values. Of five normal values, one is this far out 0.1% of the time.
_FAR = 10
# In deviations. A measurement is seldom this far out and equal to a statistic as well.
_UNUSUAL = 4

# Rows by their positions.
_Block = list[int]


def _bare(label: str) -> str:
    return label.lower().rstrip(".:")


def _is_word(label: str) -> bool:
    return not re.search(r"\d", label) and any(map(str.isalpha, label)) and is_label(label)


def _first_column(rows: Rows) -> int:
    return min(row.cells.index(row.label) for row in rows[:SAMPLE])


def _off_pattern(rows: Rows, column: int, is_headed: bool = True) -> set[int]:
    """The lines that break the pattern of a column of labels, if it has one."""
    for pattern in _PATTERNS[:2] if is_headed else _PATTERNS:
        at = [k for k, row in enumerate(rows) if re.search(pattern, row.cell(column))]
        if len(at) > _FEWEST and len(at) > _REGULAR * np.ptp(at):
            return {row.line for row in rows} - {rows[k].line for k in at}
    return set()


def by_labels(rows: Rows, headings: list[str], used: Collection[int]) -> set[int]:
    """The lines of totals, and of words at either end of a table whose rows are numbered."""
    totals = {row.line for row in rows if _NEVER_A_NAME.fullmatch(folded(row.label))}
    first = _first_column(rows)
    if first in used:
        # Any other word here may be a spoilt value.
        return totals | {row.line for row in rows if _bare(row.label) in _NAME_OR_STATISTIC}
    is_headed = any(headings[first : first + 1]) or not headings
    off = _off_pattern([row for row in rows if row.line not in totals], first, is_headed)
    words = totals | {row.line for row in rows if row.line in off and _is_word(row.label)}
    found = set(totals)
    for is_words, (*block,) in groupby(rows, key=lambda row: row.line in words):
        lines = {row.line for row in block}
        # A label that repeats names a batch.
        if is_words and len({row.label for row in block}) == len(block):
            at_an_end = lines & {rows[0].line, rows[-1].line}
            # Text inside the table may head a second one.
            if at_an_end or (lines & totals and all(row.numeric >= set(used) for row in block)):
                found |= lines
    return found


@np.errstate(all="ignore")
def by_values(path: str, rows: Rows, values: Array, index: int) -> set[int]:
    """The lines that hold statistics of the others. One that may be a limit is refused."""
    if len(values) <= _FEWEST:
        return set()
    rows = [row for row in rows if row.cell(index)]
    column = _LabelledValues(rows, values, index)
    kept = column.without_last_summaries(list(range(len(values))))
    kept = column.without_last_summaries(kept[::-1])[::-1]
    kept = column.without_subtotals(kept)
    doubtful = column.outliers(kept) or column.last_limits(kept) or column.last_limits(kept[::-1])
    if doubtful:
        k = min(doubtful)
        raise file_error(
            path,
            rows[k].line,
            f"the row {column.labels[k][:60]!r} with {values[k]:g} can be a measurement, or a "
            "limit or a summary. Delete such rows, or number the measurements in a first column.",
        )
    return set(np.delete(column.lines, kept))


@np.errstate(all="ignore")
def far_out(values: Array) -> np.ndarray:
    """Which values a wide gap parts from most of the others."""
    distances = np.abs(values - np.median(values))
    order = np.argsort(distances)
    ranges = np.maximum.accumulate(values[order]) - np.minimum.accumulate(values[order])
    # A handful of values, or equal ones, can be close together by chance.
    is_gap = np.arange(1, len(values)) > max(len(values) / 2, _FEWEST)
    is_gap &= (np.diff(ranges) > _FAR * ranges[:-1]) & (ranges[:-1] > 0)
    return distances >= distances[order[1:][is_gap]].min(initial=np.inf)


def _statistics(values: Array) -> dict[str, float]:
    """By the labels that they may go by."""
    std = values.std(ddof=1)
    return {
        "mean": values.mean(),
        "median": np.median(values),
        "min": values.min(),
        "max": values.max(),
        "range": np.ptp(values),
        "sum": values.sum(),
        "count": len(values),
        "sd": std,
        "st": std,
        "sd of all": values.std(),
        "variance": std**2,
        "variance of all": values.var(),
        "standard error": std / np.sqrt(len(values)),
    }


def _decimals(value: float) -> int:
    return len(
        np.format_float_positional(value, 12, fractional=False).partition(".")[2].rstrip("0")
    )


def _form(label: str) -> str:
    """Codes such as 'P-12' and 'Q-7' have one form, and so have letters. A word is its own."""
    if re.search(r"\d|^[A-Z]$", label):
        return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", label))
    return label


class _LabelledValues:
    """A column's values, and what the label of each one's row says."""

    def __init__(self, rows: Rows, values: Array, index: int) -> None:
        self.values = values
        self.lines = [row.line for row in rows]
        self.labels = [
            next((cell for k, cell in enumerate(row.cells) if cell and k != index), "")
            for row in rows
        ]
        first = _first_column(rows)
        off = () if first == index else _off_pattern(rows, first)
        self.off_pattern = np.array([line in off for line in self.lines])
        forms = Counter(map(_form, self.labels))
        is_unique = [
            forms[_form(label)] == 1 and any(map(str.isalpha, label)) and not parse_number(label)
            for label in self.labels
        ]
        # A label that may be that of a summary: no number or code like those of the other rows.
        self.stands_alone = self.off_pattern | is_unique

    def summaries(self, block: _Block, body: _Block) -> int:
        """How many rows of `block` hold a statistic of `body`, and hardly by chance."""
        if any(self.labels[k] and not self.stands_alone[k] for k in block):
            return 0
        statistics = _statistics(self.values[body])
        decimals = max(map(_decimals, self.values[body[:SAMPLE]]))
        first, last, near = (self.lines[k] for k in (body[0], body[-1], block[0]))
        is_hinted = abs(last - first) < len(body) and abs(near - last) > 1  # by an empty row
        sure = matches = 0
        for k in block:
            value = self.values[k]
            label = self.labels[k]
            atol = 0.501 * 10.0 ** -max(_decimals(value), decimals) + 1e-10 * abs(value)
            held = {name for name, known in statistics.items() if abs(known - value) < atol}
            if not (held or label):
                return 0
            if not held:
                continue
            matches += 1
            distance = abs(value - statistics["mean"])
            if label and distance > _UNUSUAL * statistics["sd"]:
                is_hinted = True
            if (
                _decimals(value) > decimals
                or distance > _FAR * statistics["range"]
                or (self.off_pattern[k] and held - {"min", "max"})
                or _bare(label) in held
            ):
                sure += 1
        return sure or (matches if is_hinted and matches == len(block) else 0)

    def without_last_summaries(self, order: _Block) -> _Block:
        """Less the shortest block at its end that holds the most statistics of the rest."""
        ends = range(len(order), _FEWEST - 1, -1)[: _LONGEST_BLOCK + 1]
        counts = [0, *(self.summaries(order[end:], order[:end]) for end in ends[1:])]
        return order[: ends[np.argmax(counts)]]

    def without_subtotals(self, order: _Block) -> _Block:
        """Less the rows off the labels' pattern that hold statistics of the batch above them."""
        runs = [list(run) for _, run in groupby(order, key=self.off_pattern.item)]
        kept = [*runs[0]]
        for body, block in pairwise(runs):
            may_sum_up = len(body) >= _FEWEST and len(block) <= _LONGEST_BLOCK
            if not (may_sum_up and self.off_pattern[block[0]] and self.summaries(block, body)):
                kept += block
        return kept

    def outliers(self, order: _Block) -> _Block:
        """Those with a label of their own, near an end or off the pattern."""
        inner = set(order[_LONGEST_BLOCK:-_LONGEST_BLOCK])
        far = np.extract(far_out(self.values[order]) & self.stands_alone[order], order).tolist()
        return [k for k in far if k not in inner or self.off_pattern[k]]

    def last_limits(self, order: _Block) -> _Block:
        """Two or three named rows whose values enclose all others, and look chosen."""
        for size in (2, 3):
            block = order[-size:]
            values = self.values[order[:-size]]
            if len(values) <= _FEWEST or not self.stands_alone[block].all():
                break
            low, *middle, high = limits = np.sort(self.values[block])
            is_round = max(map(_decimals, limits)) < np.median([*map(_decimals, values[:SAMPLE])])
            is_even = any(np.isclose(nominal - low, high - nominal, atol=0) for nominal in middle)
            is_named = {_bare(self.labels[k]) for k in block} >= {"min", "max"}
            if low < values.min() and values.max() < high and (is_round or is_even or is_named):
                return block
        return []
