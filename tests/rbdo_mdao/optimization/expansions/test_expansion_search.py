"""`optimize` by expansions. Expected values are closed forms, or those of `large_problems`."""

from dataclasses import replace

import numpy as np
import openmdao.api as om
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb
from rbdo_mdao.assessment.expansions.estimates import METHOD
from rbdo_mdao.optimization.expansions.search import ExpansionSearch
from tests.support.large_problems import LARGE, beam, series

QUICK = {
    "beam of 20": 600,
    "beam of 20 that scatter": 600,
    "beam of 29, budget 300": 300,
    "13 planes": 2600,
    "mean of 50, budget 200": 200,
    "taper, budget 300": 300,
    "series of 50, budget 200": 200,
}
SLOW = {
    "truss, budget 2,000": 2000,
    "beam of 100 that scatter": 1500,
    "300 planes": 6000,
    "sizing, 200 by 50": 5000,
    "arms": 8000,
    "blended": 8000,
}


def points_of(result):
    return (result.calls + result.verification_calls).values


def plate(reserve, others=0):
    """The `others` are planes, each on a size and a load of its own."""

    def model(t, p):
        t, p = (np.reshape(one, (-1, 1 + others)) for one in (t, p))
        return {"f": t.sum(1), "g": reserve(t[:, 0], p[:, 0]), "h": t - 3 - p}

    outputs = {"f": 1, "g": 1, "h": 1 + others}
    study = rb.Study.from_function(model, outputs=outputs, vectorized=True)
    study.add_design_var("t", 1, 20, start=np.full(1 + others, 10.0))
    study.add_random_param("p", rb.Normal(mean=np.zeros(1 + others), std=1))
    study.add_objective("f")
    study.add_constraint("g", lower=0, pf=1e-3)
    if others:
        study.add_constraint("h", lower=0, pf=1e-3, indices=list(range(1, 1 + others)))
    return study


@pytest.mark.parametrize(
    ("name", "most"),
    [*QUICK.items(), *(pytest.param(*one, marks=pytest.mark.slow) for one in SLOW.items())],
)
def test_a_large_problem_gets_its_true_optimum_for_few_points(name, most):
    assert points_to_solve(name) <= most


@pytest.mark.slow
def test_so_do_resultants_at_the_median():
    """Now and then one limit's runs scatter enough to have it sampled, at three times the cost."""
    assert np.median([points_to_solve("resultants", seed) for seed in range(3)]) <= 8000


def points_to_solve(name, seed=0):
    make, budget = LARGE[name]
    problem = make()
    result = problem.study().optimize(budget=budget, seed=seed)
    assert result.converged and result.meets_targets
    assert result.objective == pytest.approx(problem.least(), rel=0.005)
    assert problem.excess(result.x) < 1.05
    assert sum(step.points for step in result.route) == points_of(result)
    return points_of(result)


@pytest.mark.parametrize("problem", [beam(4, 0.05), series(10)], ids=["sizes", "union"])
def test_the_margins_have_the_derivatives_of_their_values(problem, monkeypatch):
    cycles, cycle = [], ExpansionSearch._cycle
    monkeypatch.setattr(ExpansionSearch, "_cycle", lambda s: cycles.append(cycle(s)) or cycles[-1])
    problem.study().optimize(verify=False)
    margins, at_design = cycles[-1].margins, cycles[-1].solution.point.at_design
    at = at_design.design * np.linspace(0.98, 1.03, len(at_design.design))

    def values(design):
        return margins.run(at_design.live.at(design)).margins

    differences = [values(at + step) - values(at - step) for step in 1e-5 * np.eye(len(at))]
    rates = margins.run(at_design.live.at(at)).margin_rates()
    assert rates == pytest.approx(np.transpose(differences) / 2e-5, abs=1e-4 * np.abs(rates).max())


def test_the_gap_to_the_target_follows_the_accuracy():
    study, gaps = plate(lambda t, p: t - np.exp(p / 2)), []
    for accuracy in (0.2, 0.05):
        result = study.optimize(rb.Auto(accuracy=accuracy))
        found, true = result.constraints["g"].verified, ndtr(-2 * np.log(result.objective))
        assert found.interval[0] < true < found.interval[1] < 1e-3
        assert (found.method, found.audit) == (METHOD, None)
        assert [*found.design_points[0].values()] == pytest.approx(
            [2 * np.log(result.objective)], 1e-2
        )
        assert points_of(result) < 1000
        gaps.append(1 - true / 1e-3)
    assert gaps[1] < gaps[0] < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("others", [0, 20])
@pytest.mark.parametrize(
    ("reserve", "hidden"),
    [
        (lambda t, p: t - 3 - p - 9 * (abs(p + 3.3) < 0.1), ndtr(-3.2) - ndtr(-3.4)),
        (lambda t, p: np.minimum(t - 3 - p, 50 * (p + 3.3)), ndtr(-3.3)),
    ],
    ids=["band", "second region"],
)
def test_what_an_expansion_cannot_see_is_designed_for(reserve, hidden, others):
    result = plate(reserve, others).optimize()
    best = brentq(lambda t: ndtr(3 - t) + hidden - 1e-3, 3, 10)
    sizes = np.ravel(result.x["t"])
    assert result.converged and result.meets_targets
    assert best < sizes[0] < 1.01 * best
    assert sizes[1:] == pytest.approx([3 - ndtri(1e-3)] * others, rel=0.005)
    methods = {c.verified.method for name, c in result.constraints.items() if name != "g"}
    assert methods <= {METHOD}


@pytest.mark.slow
def test_a_sharp_ks_function_is_expanded_by_its_members():
    model = om.Group()
    sizes = {name: np.ones(30) for name in ("g", "t", "p")}
    model.add_subsystem("bars", om.ExecComp(["g = p - t", "f = sum(t)"], **sizes), promotes=["*"])
    model.add_subsystem("ks", om.KSComp(width=30, rho=500), promotes=["KS"])
    model.connect("g", "ks.g")
    problem = om.Problem(model, reports=False).setup()
    study = rb.Study.from_problem(problem)
    study.add_design_var("t", 1, 20, start=np.full(30, 10.0))
    study.add_random_param("p", rb.Normal(mean=np.full(30, 3.0), std=1))
    study.add_objective("f")
    study.add_constraint("KS", upper=0, pf=1e-2)
    result = study.optimize()
    assert result.converged and result.meets_targets
    assert 0.9e-2 < 1 - ndtr(result.x["t"] - 3).prod() < 1e-2
    assert result.objective == pytest.approx(30 * (3 + ndtri(0.99 ** (1 / 30))), rel=0.005)
    assert points_of(result) < 1500


@pytest.mark.parametrize("factor", [0.99, 1.03], ids=["too thin", "needlessly safe"])
def test_a_design_that_its_verification_belies_moves_and_is_verified_anew(factor, monkeypatch):
    concluded, first = ExpansionSearch._concluded, []

    def displaced(search, solution):
        """Only the first time."""
        if not first:
            first.append(factor * solution.point.design)
            believed = concluded(search, solution)[1]
            at_design = search.local.at_design.live.at(first[0])
            search.local.move_to(at_design, {})
            search.local.step(search.local.events)
            return replace(solution, point=solution.stage.point(first[0])), believed
        return concluded(search, solution)

    monkeypatch.setattr(ExpansionSearch, "_concluded", displaced)
    result = plate(lambda t, p: t - 3 - p).optimize()
    assert result.converged and 1e-3 > ndtr(3 - result.objective) > 0.9e-3
    assert result.meets_targets
    assert "step back" in [step.what for step in result.route]


@pytest.mark.slow
def test_a_target_out_of_reach_is_not_called_met():
    result = plate(lambda t, p: np.tanh(t) * 2 - p, others=3).optimize()
    assert result.meets_targets is False and not result.converged
    assert result.constraints["g"].verified.pf == pytest.approx(ndtr(-2), rel=0.05)


@pytest.mark.parametrize("budget", [None, 1500])
def test_the_limits_step_together_in_whole_batches(budget):
    batches = []

    def model(t, p):
        batches.append(len(t))
        return {"f": t.sum(-1), "g": t - np.exp(p / 3)}

    study = rb.Study.from_function(model, outputs={"f": 1, "g": 6}, vectorized=True)
    study.add_design_var("t", 1, 20, start=np.full(6, 10.0))
    study.add_random_param("p", rb.Normal(mean=np.zeros(6), std=1))
    study.add_objective("f")
    study.add_constraint("g", lower=0, pf=1e-3)
    result = study.optimize(budget=budget)
    assert result.meets_targets
    assert len(batches) < points_of(result) / 4


@pytest.mark.slow
def test_a_resumed_run_and_one_with_workers_end_as_a_plain_one(tmp_path):
    study = beam(20, 0.05).study()
    plain = study.optimize(budget=500, out=tmp_path / "run")
    for name in "result.json", "unverified.json":
        (tmp_path / "run" / name).unlink(missing_ok=True)
    resumed = study.optimize(budget=500, resume=tmp_path / "run")
    for other in resumed, study.optimize(budget=500, workers=2):
        assert (other.objective, other.route) == (plain.objective, plain.route)
