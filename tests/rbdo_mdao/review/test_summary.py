import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from rbdo_mdao.results.named import Named
from tests.support import records

AWKWARD = "[bold red]<b>x</b>\x1b[2J\u202e:smile:$a_{$"


def cells(text, label):
    """What follows `label` on the first line that starts with it."""
    line = next(line.strip() for line in text.splitlines() if line.strip().startswith(label))
    return line.removeprefix(label).split()


@pytest.mark.parametrize("build", [*records.EVERY_KIND, records.out_of_reach, records.large])
def test_a_summary_is_plain_text_of_80_columns(build, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "30")
    text = repr(build())
    assert text.isascii()
    assert all(line.isprintable() and len(line) <= 80 for line in text.splitlines())


def test_a_result_gives_units_beliefs_and_evidence():
    text = str(records.result())
    assert cells(text, "R2 (mm)") == ["2344.75", "2300", "2400"]
    assert cells(text, "stray (T**2)") == ["2.5434e-08", "2.3004e-08", "+10.6%"]
    assert cells(text, "energy  ") == ["5%", "5%", "6.41%", "6.28%", "to", "6.54%", "NO"]
    assert "< 3.7e-05" in text  # No failure was sampled, which is not a probability of 0.
    guessed = records.clearance(verified=records.sampled(2e-16, interval=(0.0, 4.6e-5)))
    assert "< 4.6e-05" in str(records.result(guessed))


def test_a_comparison_is_one_table_with_a_column_a_method():
    text = str(records.comparison())
    assert sum(line.startswith("---") for line in text.splitlines()) == 1
    assert cells(text, "deterministic") == ["ria", "pma"]
    assert cells(text, "believed pf") == ["-", "5%", "5%"]
    assert cells(text, "verified pf") == ["48.5%", "6.41%", "6.41%"]
    assert cells(text, "points") == ["312"] * 3
    assert cells(text.partition("Verification")[2], "points") == ["100,000"] * 3


@pytest.mark.parametrize("methods", [4, 12])
def test_many_columns_and_long_names_cut_nothing(methods):
    name = "wing.structure." * 8 + "thickness"
    design = records.result(x=Named({name: -1.23456e-100 if methods > 4 else 1.23456}))
    results = Named((f"method{i}", design) for i in range(methods))
    text = str(replace(records.comparison(), results=results))
    assert text.count("1.23456") == text.count("6.54%") == methods
    assert "…" not in text
    assert methods > 4 or max(map(len, text.splitlines())) <= 80


def test_a_large_study_lists_every_figure_and_keeps_its_verdict_short():
    large = records.large()
    text = str(large)
    assert cells(text, "x[0] (m)") == ["1", "1", "inf", "lower"]
    assert cells(text, "x[199] (m)") == ["2", "1", "inf"]
    assert "g[49]" in text
    assert "and 47 more" in large.verdict
    assert len(large.verdict) < 800


def test_names_stay_text():
    record = replace(records.planar(AWKWARD, "b", AWKWARD), study=AWKWARD, warnings=(AWKWARD,))
    spelled = r"[bold red]<b>x</b>\x1b[2J\u202e:smile:$a_{$"
    for text in (str(record), record.verdict):
        assert spelled in text
        assert all(line.isprintable() for line in text.split("\n"))
    page = record._repr_html_()
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert not any(raw in page for raw in ("<b>", "\x1b", "\u202e"))


def test_a_failed_design_still_prints():
    nothing = replace(records.sampled(0.1), pf=np.nan, beta=np.nan, interval=None)
    broken = records.energy(value=np.nan, verified=nothing, met=None)
    text = str(records.result(broken, objective=np.nan, converged=False, meets_targets=None))
    assert cells(text, "stray (T**2)") == ["nan", "2.3004e-08", "-"]
    assert "unknown" in text


def test_the_slow_libraries_are_imported_late():
    check = (
        "import sys, rbdo_mdao.review.show;"
        "print(*{'rich', 'matplotlib', 'jinja2', 'openmdao'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == ""


def test_chosen_elements_keep_the_indices_of_the_model():
    x, labels = Named({"t": np.array([1.5, 2.5])}), ("t[3]", "t[1]")
    bounds = Named(zip(labels, [(0.0, 2.0), (2.0, 4.0)], strict=True))
    assert cells(str(records.result(x=x, bounds=bounds)), "t[1]") == ["2.5", "2", "4"]
    assert cells(str(records.assessment(at=x, labels=labels)), "t[3]") == ["1.5"]
