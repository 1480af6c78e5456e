"""What a long run writes to a log. The clock is the test's own: a point takes a minute."""

import threading
from types import SimpleNamespace

import pytest

import rbdo_mdao as rb
from rbdo_mdao.runs import progress


def study_at(seconds, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(perf_counter=lambda: clock.now))

    def model(t):
        clock.now += seconds
        return {"mass": t, "reserve": t - 1}

    study = rb.Study.from_function(model, name="plate")
    study.add_design_var("t", 0.5, 5, start=3, scatter=rb.Normal(std=0.1))
    study.add_objective("mass")
    study.add_constraint("reserve", lower=0, beta=3)
    return study


def test_a_long_run_tells_its_cost_its_stages_and_its_best_design(monkeypatch, capsys):
    study_at(60, monkeypatch).optimize("pma")
    first, *lines = capsys.readouterr().err.splitlines()
    assert first.startswith("plate, pma: a model point takes about 60 seconds.")
    assert "hours more. Give budget=N" in first
    assert "verifying" in lines[-1]
    assert "best so far: mass = 1.3 at t = 1.3" in lines[-1]


@pytest.mark.parametrize(("seconds", "lines"), [(1e-4, 0), (0.1, 1)])
def test_a_shorter_run_is_not_told_of_budgets(seconds, lines, monkeypatch, capsys):
    study_at(seconds, monkeypatch).optimize("pma")
    log = capsys.readouterr().err
    assert (log.count("a model point takes"), bool(log)) == (lines, bool(lines))
    assert "budget" not in log


def test_a_line_comes_each_interval_while_one_point_runs(monkeypatch):
    monkeypatch.setattr(progress, "_INTERVAL", 0.01)
    lines = threading.Semaphore(0)
    shown = progress.Progress("plate")
    monkeypatch.setattr(shown, "_write", lambda text: lines.release())
    with shown.shown():
        assert all(lines.acquire(timeout=30) for _ in range(2))


def test_a_forecast_counts_our_own_time_between_the_points(monkeypatch, capsys):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    shown = progress.Progress("plate")
    shown.expected = 103
    for count in range(3):
        clock.now += 29
        shown.points(count)
        clock.now += 1
        shown.points(count + 1)
    forecast = capsys.readouterr().err.splitlines()[0]
    assert "takes about 1 second, and our own work on it 29 seconds" in forecast
    assert "about 50 minutes more" in forecast  # 100 points of 30 seconds
