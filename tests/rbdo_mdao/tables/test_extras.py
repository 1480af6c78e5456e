"""Which rows are measurements. The summaries are those of Python's `statistics`."""

import statistics
from pathlib import Path

import numpy as np
import pytest

from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.measurements import from_table

VALUES = [403.1, 404.6, 405.2, 402.8, 404.0, 403.7, 404.9, 403.5]
NUMBERS = [str(k) for k in range(1, 9)]
NAMES = ["Anna", "Ben", "Cleo", "Dev", "Eva", "Finn", "Gus", "Hana"]
ORDERED = {
    "numbers": NUMBERS,
    "codes": [f"P-{k}" for k in NUMBERS],
    "dates": [f"2024-03-0{k}" for k in NUMBERS],
    "letters": list("ABCDEFGH"),
}
LABELS = ORDERED | {"names": NAMES, "shifts": ["early", "late"] * 4, "none": [""] * 8}
LIMITS = ["Soll,404", "OTG,406", "UTG,402"]


def read(labels, above=(), below=(), values=VALUES):
    rows = [f"{label},{value}" for label, value in zip(labels, values, strict=True)]
    Path("t.csv").write_text("\n".join(["part,gap (mm)", *above, *rows, *below]), "utf-8")
    return from_table("t.csv", "gap", None)


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
@pytest.mark.parametrize(
    "summaries",
    [
        [f"Streuung,{statistics.stdev(VALUES):.2f}"],
        [f"Media,{statistics.mean(VALUES):.3f}", "Minimo,402.8", "Cpk,0.77"],
        [f",{statistics.mean(VALUES):.3f}", f",{statistics.variance(VALUES):.4f}"],
        ["Min,402.8", "Max,405.2", "Anzahl,8"],
    ],
    ids=lambda rows: rows[0],
)
def test_summaries_in_any_language_are_left_out_and_named(labels, summaries):
    for above, below, first in (([], summaries, 10), (summaries, [], 2)):
        found = read(labels, above, below)
        lines = ", ".join(str(first + k) for k in range(len(summaries)))
        assert found.values.tolist() == VALUES
        assert found.notes == (f"Left out as totals or notes: line {lines}.",)


@pytest.mark.parametrize("labels", ORDERED.values(), ids=ORDERED)
def test_words_around_numbered_rows_are_left_out_whatever_they_hold(labels):
    found = read(labels, [*LIMITS, "Tol,±2"], ["Cpk,#DIV/0!", "Scrap,2%"])
    assert found.values.tolist() == VALUES
    assert found.notes == ("Left out as totals or notes: line 2, 3, 4, 5, 14, 15.",)


@pytest.mark.parametrize(
    ("labels", "above", "below", "message"),
    [
        (NAMES, LIMITS, [], "line 2: the row 'Soll' with 404 can be a measurement, or a limit"),
        (NAMES, [], ["Max,406.25", "Min,401.75"], "line 10: the row 'Max'"),
        (NAMES, [], ["Cpk,0.77"], "line 10: the row 'Cpk'"),
        (NUMBERS, [], ["3 Sigma,2.58"], "line 10: the row '3 Sigma'"),
        (["1", "2", "#3", *NUMBERS[3:]], [], [], "line 4: '#3' can label a row or comment it out"),
        (NUMBERS, [], ["", "item,width", "1,20.1", "2,20.2"], "line 11: 'width'"),
    ],
)
def test_a_row_that_can_be_either_is_refused(labels, above, below, message):
    with pytest.raises(StudyError, match=message):
        read(labels, above, below)


@pytest.mark.parametrize(
    "labels",
    [
        [f"#{k}" for k in NUMBERS],
        ["A1", "A2", "#3", "A4", "#5", "A6", "A7", "A8"],
        ["", "", "!", "", "", "", "!", ""],
        ["Max", "Anna", "Max", "Min", "SD", "Ben", "Eva", "Max"],
        [*NAMES[:7], "Max"],
        ["1", "2", "3", "spare", "5", "6", "7", "7b"],
        [*NUMBERS[:6], "reference", "reference"],
    ],
    ids=" ".join,
)
def test_an_odd_label_loses_no_measurement(labels):
    found = read(labels)
    assert (found.values.tolist(), found.notes) == (VALUES, ())


def test_a_row_that_is_commented_out_is_named():
    found = read(NUMBERS, below=["# 9,404.4", "10,404.1"])
    assert found.values.tolist() == [*VALUES, 404.1]
    assert found.notes == ("Left out as totals or notes: line 10.",)


def test_the_mean_of_each_batch_is_left_out():
    values = [*VALUES[:4], 403.925, *VALUES[4:], 404.025]
    found = read([*NUMBERS[:4], "Lot A", *NUMBERS[4:], "Lot B"], values=values)
    assert found.values.tolist() == VALUES


def test_a_numbered_outlier_is_kept_and_named():
    found = read(NUMBERS, below=["9,4041"])
    assert found.values.tolist() == [*VALUES, 4041]
    assert found.notes == ("Kept, although far from all other values: line 10.",)


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_plain_samples_are_read_whole(labels):
    rng = np.random.default_rng(0)
    for _ in range(10):
        for values in (rng.normal(400, 1, 8).round(1), rng.lognormal(0, 0.5, 8).round(2)):
            assert read(labels, values=values).values.tolist() == values.tolist()
