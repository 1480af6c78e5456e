"""A design that verification shows to just miss its target gives way to a safer one."""

from dataclasses import replace

import pytest
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb
from rbdo_mdao.runs import design, optimize, step_back

BETA = -ndtri(1e-3)


def assert_solved(result, objective, rel=0.01):
    assert (result.converged, result.meets_targets) == (True, True), result.verdict
    assert result.objective == pytest.approx(objective, rel=rel)


@pytest.mark.parametrize(("method", "anew"), [("line", False), ("importance", True)])
def test_a_sampled_design_that_just_misses_steps_back(method, anew, monkeypatch):
    """The search is made to end a little too far out, as by an unlucky sample."""
    find, calls = design.find_optimum, []

    def too_bold(outer, *arguments):
        optimum = find(outer, *arguments)
        calls.append(optimum)
        if len(calls) == 1:
            point = optimum.solution.stage.point(0.998 * optimum.solution.design)
            optimum.solution = replace(optimum.solution, point=point)
        return optimum

    monkeypatch.setattr(design, "find_optimum", too_bold)
    if anew:
        monkeypatch.setattr(step_back, "step_back", lambda *_: None)
    study = rb.Study.from_function(lambda A, P: {"mass": A, "stress": P / A}, vectorized=True)
    study.add_design_var("A", 1, 20)
    study.add_random_param("P", rb.Normal(mean=1000, std=100))
    study.add_objective("mass")
    study.add_constraint("stress", upper=250, pf=1e-3)
    result = study.optimize(method)
    assert len(calls) == 1 + anew
    assert "step back" in [step.what for step in result.route]
    assert_solved(result, (1000 + 100 * BETA) / 250)
    assert ndtr((1000 - 250 * result.x["A"]) / 100) <= 1e-3
    assert result.constraints["stress"].target == 1e-3


@pytest.mark.slow
def test_stock_sizes_that_just_miss_step_back_to_the_next(monkeypatch):
    """Verification is made to find a little more than there is, the first time."""
    verify, calls = optimize.verify, []

    def unlucky(*arguments):
        found = verify(*arguments)
        calls.append(found)
        if len(calls) == 1:
            for event, one in found.measured.items():
                total = replace(one.total, pf=1.2e-3, interval=(1.1e-3, 1.3e-3))
                found.measured[event] = replace(one, total=total)
        return found

    monkeypatch.setattr(optimize, "verify", unlucky)
    study = rb.Study.from_function(lambda A, P: {"mass": A, "stress": P / A}, vectorized=True)
    study.add_design_var("A", choices=[4, 5.25, 5.5, 7])
    study.add_random_param("P", rb.Normal(mean=1000, std=100))
    study.add_objective("mass")
    study.add_constraint("stress", upper=250, pf=1e-3)
    result = study.optimize()
    assert_solved(result, 5.5, rel=1e-9)
    assert result.bounds["A"] == (4, 7)
