"""Studies whose runs are made by hand.

The tie's stress is load / area, so its probabilities and its optimum have closed forms.
"""

import csv
import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb
from rbdo_mdao import cli
from rbdo_mdao.reliability.kriging.regression import fitting
from tests.support.by_hand import (
    answered,
    offline_study,
    past_runs,
    rows_in,
    save_columns,
    solved_by_hand,
    to_the_end,
    write_rounded,
    write_rows,
)
from tests.support.rbdo_problems import PROBLEMS, function_of, sampled_probabilities

BEST_AREA = (1000 - 100 * ndtri(0.01)) / 250


@pytest.fixture(autouse=True)
def _without_pages(monkeypatch, request):
    """They take most of the time of a round."""
    if "pages" not in request.node.name:
        monkeypatch.setattr("rbdo_mdao.review.report.write_report", lambda path: None)
        monkeypatch.setattr("rbdo_mdao.runs.design.write_diagram", lambda *_: None)


def tie(area, load):
    return {"mass": 2 * area, "stress": load / area}


def tie_study():
    study = rb.Study.offline(outputs=["mass", "stress"])
    study.add_design_var("area", 1, 20, start=5, units="mm**2")
    study.add_random_param("load", rb.Normal(mean=1000, std=100), units="N")
    study.add_objective("mass")
    study.add_constraint("stress", upper=250, units="MPa", pf=0.01)
    return study


def assess(**place):
    return tie_study().assess(budget=60, **place)


def optimize(**place):
    return tie_study().optimize(budget=100, **place)


def first_round():
    table = assess(out="run").pending
    return table, answered(table, tie)


def exported(folder="run"):
    Path("all.csv").unlink(missing_ok=True)
    assert cli.main(["export", folder, "all.csv"]) == 0
    return rows_in("all.csv")


def test_the_first_call_only_asks():
    result = optimize(out="run")
    rows = rows_in(result.pending)
    assert list(rows[0]) == ["run", "area (mm**2)", "load (N)", "mass", "stress (MPa)"]
    assert [row["run"] for row in rows] == [str(run) for run in range(1, 11)]
    assert {row["mass"] + row["stress (MPa)"] for row in rows} == {""}
    assert (result.converged, result.meets_targets, result.calls.values) == (False, None, 0)
    assert result.x["area"] == 5
    assert str(result.pending) in result.verdict
    assert rb.load("run").pending == result.pending == optimize(resume="run").pending


def test_an_optimization_and_its_pages():
    result, sizes = to_the_end(optimize, tie)
    assert result.converged and result.meets_targets and result.pending is None
    assert result.x["area"] == pytest.approx(BEST_AREA, rel=3e-3)
    assert result.objective == 2 * result.x["area"]
    assert (result.calls + result.verification_calls).values == sum(sizes) == len(exported())
    assert {size % 10 for size in sizes} == {0}
    assert optimize(resume="run") == result
    assert "Targets met" in Path("run/report.html").read_text()


def test_an_assessment_is_not_audited_until_its_end():
    table, rows = first_round()
    write_rows(table, rows)
    so_far = assess(resume="run")
    assert so_far["stress"].pf == pytest.approx(ndtr(-2.5), rel=0.05)
    assert so_far.meets_targets is None and so_far["stress"].audit is None
    assert "not audited" in so_far.verdict and "not audited" in so_far["stress"].doubt
    write_rows(so_far.pending, answered(so_far.pending, tie))
    found = assess(resume="run")
    assert found.meets_targets and found["stress"].audit and not found.pending
    assert found["stress"].pf == pytest.approx(ndtr(-2.5), rel=0.05)


def with_semicolons(table, rows):
    rows = [
        {"note": "ok; fine"} | {k: str(v).replace(".", ",") for k, v in r.items()} for r in rows
    ]
    write_rows(table, [dict(reversed(row.items())) for row in rows[::-1]], ";")


def as_workbook(table, rows):
    book = openpyxl.Workbook()
    for row in [["Runs of the tie"], [], list(rows[0]), *(map(float, r.values()) for r in rows)]:
        book.active.append(list(row))
    book.create_sheet("Calibration", 0).append([1.02, 0.98])
    book.save(table.with_suffix(".xlsx"))


def in_other_units(table, rows):
    for row in rows:
        row["Load [kN]"] = row.pop("load (N)") / 1e3
        row["STRESS / ksi"] = row.pop("stress (MPa)") / 6.894757
    write_rows(table, rows)


def without_inputs(table, rows):
    write_rows(table, [{k: v for k, v in r.items() if k[0] in "rms"} for r in rows])


@pytest.mark.parametrize(
    "save", [write_rounded, with_semicolons, as_workbook, in_other_units, without_inputs]
)
def test_a_table_comes_back_as_people_save_it(save):
    found, _ = to_the_end(assess, tie, save)
    assert found["stress"].pf == pytest.approx(ndtr(-2.5), rel=0.05)
    for row in exported():
        assert float(row["stress (MPa)"]) == pytest.approx(float(row["load (N)"]) / 5, rel=1e-5)


def test_a_run_counts_where_it_was_made():
    """The rig sets two digits, so even the design's own run is elsewhere, and some runs repeat."""
    result, sizes = to_the_end(optimize, tie, setting=lambda value: float(f"{value:.2g}"))
    assert result.converged and result.meets_targets
    assert result.x["area"] == pytest.approx(BEST_AREA, rel=3e-3)
    assert result.objective == pytest.approx(2 * result.x["area"], rel=1e-4)
    assert any("made at other inputs" in warning for warning in result.warnings)
    loads = np.array([float(row["load (N)"]) for row in exported()])
    assert len(loads) == sum(sizes)
    assert loads == pytest.approx(loads.round(-1))


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        (lambda value: min(value, 1100), "reach 1233, but no run came nearer than 1100"),
        (lambda value: max(value, 6), "no run came nearer than 6"),
    ],
    ids=["load", "area"],
)
def test_a_rig_that_cannot_reach_the_limit_shows_nothing_to_be_met(setting, cause):
    result, sizes = to_the_end(optimize, tie, setting=setting)
    assert (result.converged, result.meets_targets) == (False, None)
    assert len(sizes) <= 3 and any(cause in warning for warning in result.warnings)


def test_an_empty_row_is_asked_for_again_and_no_table_is_written_twice():
    table, rows = first_round()
    rows[2] |= {"mass": "", "stress (MPa)": ""}
    rows[6]["stress (MPa)"] = ""
    write_rows(table, rows)
    saved = table.read_bytes()
    again = assess(resume="run")
    asked = rows_in(again.pending)
    assert [(row["run"], row["mass"]) for row in asked] == [("3", ""), ("7", "10.0")]
    assert float(asked[0]["load (N)"]) == rows[2]["load (N)"]
    assert again.verdict.startswith("Nothing is known yet")
    assert again.calls.values == 8 and table.read_bytes() == saved
    table.unlink()
    write_rows(again.pending, [row | tie_cells(row) for row in asked])
    assert rows_in(assess(resume="run").pending)[0]["run"] == "11"
    assert len(exported()) == 10


def tie_cells(row):
    return {"mass": 10, "stress (MPa)": float(row["load (N)"]) / 5}


@pytest.mark.slow
@pytest.mark.parametrize("column", ["stress (MPa)", "status"])
def test_a_failed_run_is_undefined(column):
    def save(table, rows):
        for row in rows:
            row.setdefault("status", "")
            if row["load (N)"] > 1200:
                row |= {"mass": "", "stress (MPa)": "", column: "Failed"}
        write_rows(table, rows)

    found, _ = to_the_end(partial(tie_study().assess, budget=100), tie, save)
    assert found["stress"].pf == pytest.approx(ndtr(-2), rel=0.1)
    assert found.meets_targets is False
    failed = [row for row in exported() if row["stress (MPa)"] == "failed"]
    assert len(failed) >= found["stress"].undefined > 0


@pytest.mark.slow
def test_a_region_of_failed_runs_near_the_optimum_is_placed():
    def save(table, rows):
        failure = {"mass": "failed", "stress (MPa)": "failed"}
        write_rows(table, [row | failure if row["area (mm**2)"] < 4.2 else row for row in rows])

    result, _ = to_the_end(optimize, tie, save)
    assert result.converged and result.meets_targets
    assert result.x["area"] == pytest.approx(BEST_AREA, rel=0.01)


@pytest.mark.parametrize("run", ["1", "4", "15"], ids=["start", "first runs", "design"])
def test_a_run_that_fails_by_chance_is_not_asked_for_again_and_does_no_harm(run):
    asked = []

    def save(table, rows):
        asked.extend((row["area (mm**2)"], row["load (N)"]) for row in rows)
        failure = {"mass": "failed", "stress (MPa)": "failed"}
        write_rows(table, [row | failure if row["run"] == run else row for row in rows])

    result, sizes = to_the_end(optimize, tie, save)
    assert result.converged and result.meets_targets and min(sizes) >= 10
    assert result.x["area"] == pytest.approx(BEST_AREA, rel=3e-3)
    assert len(set(asked)) == len(asked)
    assert any("undefined at 1 of its points but not right beside" in w for w in result.warnings)


def test_a_slip_is_named_before_it_costs_many_rounds():
    table, rows = first_round()
    rows[3]["stress (MPa)"] *= 3
    write_rows(table, rows)
    for _ in range(3):
        found = assess(resume="run")
        if found.warnings:
            break
        write_rows(found.pending, answered(found.pending, tie))
    assert f"'stress' = {rows[3]['stress (MPa)']:g} at" in found.warnings[0]


def test_a_correction_counts_even_after_the_end():
    found, _ = to_the_end(assess, tie)
    for table in Path("run").glob("round-*.csv"):
        write_rows(
            table, [r | {"stress (MPa)": float(r["load (N)"]) / 4.8} for r in rows_in(table)]
        )
    assert assess(resume="run")["stress"].pf == pytest.approx(ndtr(-2), rel=0.05)
    assert rb.load("run/superseded.json") == found


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"stress (MPa)": "tbd"}, "round-1.csv, line 4: 'tbd'"),
        ({"run": 77}, "line 4: this `run` was not asked for"),
        ({"run": 1}, "line 4: run 1 is also in round-1.csv"),
        ({"area (mm**2)": 5.1}, "'area' is 5.1, but 5 was asked for"),
        ({"load (N)": 1.234e10}, "decimal mark"),
    ],
)
def test_a_doubtful_row_is_refused_and_nothing_is_lost(change, cause):
    table, rows = first_round()
    write_rows(table, [*rows[:2], rows[2] | change, *rows[3:]])
    saved = table.read_bytes()
    with pytest.raises(rb.StudyError, match=cause):
        assess(resume="run")
    assert table.read_bytes() == saved
    write_rows(table, rows)
    assert assess(resume="run").calls.values == 10


def test_failed_beside_numbers_is_refused_unless_it_is_the_runs_status():
    table, rows = first_round()
    write_rows(table, [row | {"check": "FAILED" * (row["run"] == "3")} for row in rows])
    with pytest.raises(rb.StudyError, match="line 4: 'check' says 'failed', yet"):
        assess(resume="run")
    write_rows(table, [row | {"Status": "failed (mesh)" * (row["run"] == "3")} for row in rows])
    assess(resume="run")
    assert [row["run"] for row in exported() if row["stress (MPa)"] == "failed"] == ["3"]


@given(st.lists(st.text("=+-@' \t,;\"()[]#%µxX", min_size=1, max_size=6), min_size=3, max_size=3))
@settings(max_examples=25, derandomize=True, deadline=None)
def test_any_name_stays_text_and_comes_back(starts):
    load, setting, stress = (start + end for start, end in zip(starts, "abc", strict=True))
    shutil.rmtree("run", ignore_errors=True)
    study = rb.Study.offline([stress])
    study.add_random_param(load, rb.Normal(mean=0, std=1))
    study.set_val(setting, -2.5)
    study.add_constraint(stress, upper=3)
    table = study.assess(out="run").pending
    with table.open(newline="", encoding="utf-8-sig") as stream:
        header, *rows = csv.reader(stream)
    assert not [cell for cell in header if cell.lstrip().startswith(tuple("=+-@"))]
    with table.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([header, *([*row[:3], row[1]] for row in rows)])
    assert study.assess(resume="run")[stress].pf == pytest.approx(ndtr(-3), rel=0.1)


def test_arrays_have_a_column_for_each_element():
    study = rb.Study.offline({"y": 2, "spare": 1})
    study.add_random_param("x", rb.Normal(mean=[0, 1], std=1), units="mm")
    study.add_constraint("y", upper=3)

    def model(**x):
        return {"y[0]": x["x[0]"], "y[1]": x["x[1]"]}

    found, _ = to_the_end(partial(study.assess, budget=60), model)
    header = ["run", "x[0] (mm)", "x[1] (mm)", "y[0]", "y[1]", "spare"]
    assert list(rows_in("run/round-1.csv")[0]) == header
    assert found["y"].pf == pytest.approx(ndtr([-3, -2]), rel=0.05)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda study: study.optimize(), "Give out="),
        (lambda study: study.assess(method="mcs", out="run"), "needs 'kriging' or 'auto'"),
        (lambda study: study.optimize(workers=2, out="run"), "runs no model"),
        (lambda study: study.optimize(verify=100, out="run"), "runs no model"),
        (lambda study: study.sweep([0.1], out="run"), "cannot sweep"),
        (lambda study: study.compare(["auto"], out="run"), "cannot compare"),
        (lambda study: rb.Study.offline([]), "needs the names"),
        (lambda study: study.set_val("1a", 2) or study.assess(out="run"), "'1a' would pass"),
        (
            lambda study: (
                study.add_random_param("run", rb.Normal(mean=0, std=1)) or study.assess(out="run")
            ),
            "two columns 'run'",
        ),
    ],
)
def test_what_it_cannot_do_is_refused(call, cause):
    with pytest.raises(rb.StudyError, match=cause):
        call(tie_study())
    assert not Path("run").exists()


@pytest.mark.parametrize("command", ["run", "assess"])
def test_the_command_line_exits_with_4_while_it_waits(command, capsys):
    Path("tie.py").write_text(f"from {__name__} import tie_study as study")
    place = ["--out", "run", "--batch", "8", "--budget", "64"]
    rounds = 0
    while (status := cli.main([command, "tie.py", "--json", *place])) == 4:
        out, err = capsys.readouterr()
        rows = answered(table := json.loads(out)["pending"], tie)
        assert len(rows) % 8 == 0 and "--resume run" in err
        write_rows(table, rows)
        place = ["--resume", "run"]
        rounds += 1
    assert status == 0 and rounds > 1
    assert json.loads(capsys.readouterr().out)["meets_targets"]


def test_past_runs_alone_give_an_estimate_and_ask_for_the_audit():
    name = "youn-choi"
    past = save_columns("past.csv", past_runs(name), ".6g")
    first = offline_study(name).optimize(reuse=past, out="run")
    assert list(first.x.values()) == pytest.approx(PROBLEMS[name].optimum, rel=0.01)
    assert (first.converged, first.meets_targets, first.calls.values) == (False, None, 0)
    assert "not audited" in first.verdict
    assert {(c.verified, c.met) for c in first.constraints.values()} == {(None, None)}
    Path(past).unlink()
    write_rows(first.pending, rows := answered(first.pending, function_of(PROBLEMS[name])))
    result = offline_study(name).optimize(resume="run")
    assert result.meets_targets and len(result.constraints["g0"].verified.audit.real) == len(rows)


@pytest.mark.parametrize("bias", [0.97, 0.995])
def test_past_runs_of_another_model_are_set_aside(bias):
    rng = np.random.default_rng(0)
    columns = {"area": rng.uniform(4, 6, 60), "load": rng.uniform(700, 1300, 60)}
    past = save_columns("past.csv", columns | tie(columns["area"], bias * columns["load"]))
    first = optimize(reuse=past, out="run")
    assert bias * BEST_AREA < first.x["area"] < BEST_AREA
    result, _ = to_the_end(lambda **_: optimize(resume="run"), tie)
    assert result.meets_targets and BEST_AREA < result.x["area"] < 1.003 * BEST_AREA
    assert any("past runs were set aside" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_classic_problem_takes_at_most_8_full_rounds(name):
    result, sizes = solved_by_hand(name, budget=100, save=write_rounded)
    assert result.converged and result.meets_targets
    assert len(sizes) <= 8 and {size % 10 for size in sizes} == {0}
    worst = sampled_probabilities(name, result.x, 10**6).max()
    assert worst == pytest.approx(ndtr(-PROBLEMS[name].beta), rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "batch", "most"), [("short-column", 10, 8), ("youn-choi", 1, 16)])
def test_every_round_may_be_on_another_machine(name, batch, most, monkeypatch):
    """Fits that end elsewhere stand for other last digits. The folder moves too."""
    result = offline_study(name).optimize(rb.Kriging(batch=batch), budget=100, out="run-0")
    rounds = 0
    while result.pending:
        write_rows(result.pending, answered(result.pending, function_of(PROBLEMS[name])))
        rounds += 1
        assert rounds <= most
        monkeypatch.setattr(fitting, "_COLD_STEPS", 40 - rounds)
        monkeypatch.setattr(fitting, "_RTOL", 1e-4 * 2 ** (rounds % 4))
        folder = result.folder.rename(f"run-{rounds}")
        result = offline_study(name).optimize(rb.Kriging(batch=batch), budget=100, resume=folder)
    assert result.converged and result.meets_targets
    assert result.objective == pytest.approx(PROBLEMS[name].least, rel=5e-3)
    assert len(exported(str(folder))) == (result.calls + result.verification_calls).values
