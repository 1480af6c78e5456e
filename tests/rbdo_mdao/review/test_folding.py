"""Long arrays print as a few rows and their counts. Each count is that of the made-up record."""

import re
from dataclasses import replace

import numpy as np
import pytest

import rbdo_mdao as rb
from rbdo_mdao.results.named import Named
from tests.support import records

MISSED, DOUBTED, UNDECIDED = 77, 200, 299
TALLY = "1 missed, 1 in doubt, 1 undecided, 297 met"


def estimates():
    """Against a target of 5%. Of those that are met, the first are the nearest to it."""
    found = [records.sampled(0.04 / (1 + i)) for i in range(300)]
    found[MISSED] = records.sampled(0.06)
    found[DOUBTED] = records.sampled(1e-6, doubt="two samples disagree")
    found[UNDECIDED] = records.sampled(1e-3, interval=(0.0, 0.07))
    return found


def result(name="g[{}]"):
    verdicts = {MISSED: False, DOUBTED: None, UNDECIDED: None}
    limits = [
        records.energy(name=name.format(i), verified=e, met=verdicts.get(i, True), active=i < 10)
        for i, e in enumerate(estimates())
    ]
    return records.result(*limits, records.clearance())


def assessment():
    found = Named((f"g[{i}]", e) for i, e in enumerate(estimates()))
    return records.assessment(estimates=found, targets=Named((name, 0.05) for name in found))


def comparison():
    met = [replace(c, met=True, active=False) for c in result().constraints.values()]
    results = Named({"pma": result(), "auto": records.result(*met)})
    return replace(records.comparison(), results=results)


def prose(record):
    return " ".join(str(record).split())


def rows(record, pattern=r"g\[(\d+)\]"):
    """The elements that begin a row of a table, of which the tolerances are the last."""
    tables = re.split(r"^(?:Tolerances|Every row)", str(record), flags=re.M)[0]
    return {int(i) for i in re.findall(rf"^ *{pattern} ", tables, re.M)}


@pytest.mark.parametrize(
    ("build", "worst", "tally"),
    [
        (result, {0, 1}, f"In all: {TALLY}; 10 active."),
        (assessment, {0, 1}, f"In all: {TALLY}."),
        (comparison, set(), f"pma: {TALLY}; 10 active. auto: 300 met."),
    ],
)
def test_an_array_shows_its_worst_limits_and_counts_them_all(build, worst, tally):
    record = build()
    assert rows(record) == {MISSED, DOUBTED, UNDECIDED, *worst}
    assert "g has 300 limits" in prose(record)
    assert tally in prose(record)
    assert len(str(record).splitlines()) < 80
    page = record._repr_html_()
    at_first = re.sub("<details>.*?</details>", "", page, flags=re.S)
    assert tally in at_first
    assert "g[150]" in page and "g[150]" not in at_first


def test_a_single_limit_keeps_its_rows_beside_an_array():
    assert "clearance (mm)" in str(result())


def test_many_limits_with_names_of_their_own_fold_together():
    record = result("bar{}")
    assert rows(record, r"bar(\d+)") == {0, 1, MISSED, DOUBTED, UNDECIDED}
    assert "There are 301 limits" in prose(record)


@pytest.mark.parametrize(("size", "shown"), [(12, 12), (13, 5)])
def test_only_a_long_array_is_folded(size, shown):
    record = records.result(*(records.energy(name=f"g[{i}]") for i in range(size)))
    assert len(rows(record)) == shown
    assert ("<details>" in record._repr_html_()) == ("Every row" in str(record)) == (shown < size)


def test_limits_without_a_target_are_ranked_by_their_margin():
    nominal = {"target": None, "estimate": None, "verified": None, "active": False}
    limits = [
        records.clearance(name=f"g[{i}]", value=48.5 - i, met=i < 49, **nominal) for i in range(50)
    ]
    record = records.result(*limits)
    assert rows(record) == {45, 46, 47, 48, 49}
    assert "1 violated, 49 within bounds" in prose(record)


def test_a_long_design_shows_its_first_elements_and_its_range():
    large = records.large()
    sweep = replace(records.sweep(), results=(large,) * 3)
    both = replace(records.comparison(), results=Named({"pma": large, "ria": large}))
    for record in (large, records.assessment(at=large.x, units=large.units), sweep, both):
        assert rows(record, r"x\[(\d+)\]") == {0, 1, 2, 3, 4}
        assert "x (m) has 200 elements" in prose(record)
        assert "range from 1 to 2" in prose(record)
        assert "x[199] (m)" in record._repr_html_()
    assert "with 1 at the lower bound" in prose(large)


def test_hundreds_of_limit_states_are_twenty_lines_and_one_shade_of_all():
    planar = records.planar()
    limit, grid = planar.constraints["g"], planar.plane.values["g"]
    lowers = {f"g[{i}]": lower for i, lower in enumerate(np.linspace(1, 4, 300))}
    record = replace(
        planar,
        constraints=Named((n, replace(limit, name=n, lower=low)) for n, low in lowers.items()),
        plane=replace(planar.plane, values=Named((name, grid) for name in lowers)),
    )
    drawn = rb.plot_limit_states(record).axes[0].collections
    assert [contours.filled for contours in drawn] == [True] + [False] * 20
    # The last limit, a + b >= 4, has no line and still bounds the shade.
    assert drawn[0].get_paths()[0].vertices.sum(axis=1).max() == pytest.approx(4)
