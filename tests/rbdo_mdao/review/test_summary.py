import html
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from rich.cells import cell_len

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
    # No failure was sampled, which is not a probability of 0.
    assert "< 3.7e-05" in text
    guessed = records.sampled(2e-16, interval=(0.0, 4.6e-5))
    assert "< 4.6e-05" in str(records.result(records.clearance(target=1e-4, verified=guessed)))


@pytest.mark.parametrize("width", [60, 80, 120])
@pytest.mark.parametrize("name", ["t", "wing.box.spar-cap.thickness_at_root", "a." * 28, "幅" * 25])
def test_no_terminal_breaks_a_name_or_a_number(width, name, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", str(width))
    one = replace(records.planar(name, "b", name), objective_name=name)
    several = Named((f"method-number-{i}", one) for i in range(5))
    for record in (one, replace(records.comparison(), results=several), records.sweep()):
        text = str(record)
        assert max(map(cell_len, text.splitlines())) <= width
        # The page breaks nothing, so each word of its tables is whole.
        page = html.unescape(" ".join(re.findall(r"<t[hd]\b[^>]*>([^<]*)", record._repr_html_())))
        assert set(page.split()) <= set(text.split())


def test_a_wide_terminal_keeps_a_table_in_one_piece(monkeypatch):
    several = Named((f"method{i}", records.result()) for i in range(6))
    record = replace(records.comparison(), results=several)
    assert str(record).count("\n---") == 2
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "120")
    assert str(record).count("\n---") == 1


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
    assert {line for line in text.splitlines() if len(line) > 80} == {name}


def test_a_large_study_keeps_its_verdict_short():
    large = records.large()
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


def test_a_system_lists_its_ten_largest_shares():
    shares = Named((f"mode{i}", 0.5 / (i + 1)) for i in range(12))
    system = records.energy(verified=records.sampled(0.06, shares=shares), fails_if=(("mode0",),))
    text = str(records.result(system))
    assert "energy (top 10 of 12)" in text
    assert cells(text, "mode9") == ["5%"]
    assert "mode10" not in text
