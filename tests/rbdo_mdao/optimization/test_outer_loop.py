"""Small problems whose optima have closed forms."""

import sys

import numpy as np
import openmdao.api as om
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb
from tests.support.rbdo_problems import PROBLEMS, study_of

SMOOTH = ["ria", "pma", "sorm", "drm"]
ALL = [*SMOOTH, "fs-mcs", "ss-mcs", "mcs", "auto"]


def one_variable(function, *, std=0.1, bounds=(-5, 5), start=3, **limit):
    """Minimize x, with `function(x)` as the constrained output."""
    study = rb.Study.from_function(lambda x: {"f": x, "g": function(x)}, vectorized=True)
    study.add_design_var("x", *bounds, start=start, scatter=rb.Normal(std=std))
    study.add_objective("f")
    study.add_constraint("g", **(limit or {"lower": 0, "beta": 2}))
    return study


def plane(unit=1.0, size=1.0, offset=0.0, start=(4.0, 4.0)):
    """Minimize a**2 + b**2 with a + b >= 2 at beta = 2: both are 1 + 0.1 * sqrt(2)."""

    def model(a, b):
        a, b = a / unit, b * unit
        return {"f": offset + size * (a**2 + b**2), "g": (a + b - 2) / size}

    study = rb.Study.from_function(model, vectorized=True)
    for name, scale, first in (("a", unit, start[0]), ("b", 1 / unit, start[1])):
        scatter = rb.Normal(std=0.1 * scale)
        study.add_design_var(name, -5 * scale, 5 * scale, start=first * scale, scatter=scatter)
    study.add_objective("f")
    study.add_constraint("g", lower=0, beta=2)
    return study


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    unit=st.sampled_from([1e-9, 1.0, 1e9]),
    size=st.sampled_from([1e-8, 1.0, 1e8]),
    offset=st.sampled_from([0.0, -2.6, 100.0]),
    start=st.tuples(*[st.integers(-5, 5)] * 2),
    how=st.sampled_from([("ria", None), ("pma", None), ("pma", "sora"), ("pma", "single-loop")]),
)
def test_neither_scale_nor_start_changes_the_optimum(unit, size, offset, start, how):
    result = plane(unit, size, offset * size, start).optimize(how[0], strategy=how[1], verify=False)
    assert result.converged
    found = [result.x["a"] / unit, result.x["b"] * unit]
    np.testing.assert_allclose(found, 1 + 0.1 * np.sqrt(2), rtol=2e-3)
    assert result.deterministic_objective == pytest.approx(size * (offset + 2), rel=1e-4)


@pytest.mark.parametrize("method", ALL)
def test_a_start_that_fails_for_certain_is_left(method):
    result = one_variable(lambda x: x, std=0.01, start=-5).optimize(method, verify=False)
    assert result.x["x"] == pytest.approx(0.02, abs=1e-3)


@pytest.mark.parametrize("method", [*SMOOTH, "ss-mcs", "auto"])
@pytest.mark.parametrize("start", [0, 0.5, 4])
def test_a_band_written_as_a_square_works(method, start):
    result = one_variable(lambda x: 1 - x**2, start=start).optimize(method, verify=False)
    assert result.x["x"] == pytest.approx(-0.8, abs=3e-3)


@pytest.mark.slow
def test_first_order_holds_each_side_of_a_band_and_auto_their_sum():
    def both_sides(x):
        return ndtr((-1 - x) / 0.49) + ndtr((x - 1) / 0.49)

    study = one_variable(lambda x: x, std=0.49, lower=-1, upper=1, pf=0.05)
    first_order, true = study.optimize("pma"), study.optimize()
    limit = first_order.constraints["g"]
    assert first_order.x["x"] == pytest.approx(-1 - 0.49 * ndtri(0.05), abs=1e-5)
    assert limit.estimate.pf == pytest.approx(0.05, rel=1e-3)
    assert limit.verified.pf == pytest.approx(both_sides(first_order.x["x"]), rel=0.01)
    assert first_order.meets_targets is False
    assert 0.048 < both_sides(true.x["x"]) < 0.05
    assert true.meets_targets is True


@pytest.mark.slow
@pytest.mark.parametrize("method", ALL)
def test_a_target_out_of_reach_gives_the_safest_design(method):
    result = one_variable(lambda x: x, bounds=(-5, 0.1), start=0).optimize(method)
    assert result.x["x"] == pytest.approx(0.1)
    assert (result.feasible, result.converged, result.meets_targets) == (False, False, False)
    assert result.out_of_reach
    limit = result.constraints["g"]
    assert limit.verified.pf == pytest.approx(ndtr(-1), rel=0.05)
    # beta = 0.1 / std, so the target needs std = 0.05.
    assert limit.tolerances[0].needed_std == pytest.approx(0.05, rel=0.05)
    assert "tighten" in result.verdict


@pytest.mark.slow
def test_the_advice_is_enough_to_meet_the_target():
    def study(std):
        built = one_variable(lambda x: x, std=std, lower=-1, upper=1, pf=0.01)
        return built.optimize()

    needed = study(0.5).constraints["g"].tolerances[0].needed_std
    assert needed == pytest.approx(-1 / ndtri(0.005), rel=0.02)
    assert study(needed).meets_targets


@pytest.mark.slow
def test_deterministic_limits_that_contradict_are_reported():
    study = one_variable(lambda x: x, lower=1)
    study.add_constraint("f", upper=0)
    result = study.optimize(verify=False)
    assert (result.feasible, result.converged, result.meets_targets) == (False, False, False)


@pytest.mark.parametrize("method", ["deterministic", "pma", "auto"])
def test_equalities_plain_limits_and_maximizing(method):
    def model(a, b, c):
        return {"f": a + b + c, "same": a - 2 * b, "g": a, "cap": c}

    study = rb.Study.from_function(model)
    study.add_design_var("a", 0, 10, start=1, scatter=rb.Normal(std=0.5))
    study.add_design_var("b", start=1)
    study.add_design_var("c", lower=0, start=0)
    study.add_objective("f", maximize=True)
    study.add_constraint("same", equals=0)
    study.add_constraint("cap", upper=3)
    study.add_constraint("g", upper=5, beta=2)
    result = study.optimize(method)
    a = 5 if method == "deterministic" else 4
    assert list(result.x.values()) == pytest.approx([a, a / 2, 3], abs=0.01)
    assert result.objective == pytest.approx(1.5 * a + 3, abs=0.01)
    assert result.constraints["same"].met and result.constraints["cap"].active


@pytest.mark.parametrize("method", ALL)
@pytest.mark.slow
def test_a_limit_that_ignores_the_scatter_holds_at_the_means(method):
    study = rb.Study.from_function(lambda x, d: {"f": x + d, "g": x, "h": d - 1}, vectorized=True)
    study.add_design_var("x", -5, 5, start=3, scatter=rb.Normal(std=0.1))
    study.add_design_var("d", -5, 5, start=-2)
    study.add_objective("f")
    study.add_constraint("g", lower=0, beta=2)
    study.add_constraint("h", lower=0, beta=2)
    result = study.optimize(method)
    assert list(result.x.values()) == pytest.approx([0.2, 1], abs=0.01)
    assert result.converged
    assert result.constraints["h"].met


@pytest.mark.parametrize("method", ["ria", "pma", "mcs", "auto"])
def test_bounded_scatter_beyond_which_failure_is_impossible(method):
    study = rb.Study.from_function(lambda x: {"f": x, "g": x}, vectorized=True)
    study.add_design_var("x", -5, 5, start=4, scatter=rb.Uniform(std=1 / np.sqrt(3)))
    study.add_objective("f")
    study.add_constraint("g", lower=0, pf=0.01)
    assert study.optimize(method, verify=False).x["x"] == pytest.approx(0.98, abs=0.005)


@pytest.mark.parametrize("method", ["deterministic", "ria", "pma", "auto"])
def test_the_optimizer_steps_back_from_where_the_model_fails(method):
    def model(x):
        if x < 0.5:
            raise om.AnalysisError("no solution")
        return {"f": x, "g": 1 - 1 / x**4}

    study = rb.Study.from_function(model)
    study.add_design_var("x", -50, 50, start=20, scatter=rb.Normal(std=0.05))
    study.add_objective("f")
    study.add_constraint("g", lower=0, beta=2)
    result = study.optimize(method, verify=False)
    assert result.converged
    assert result.x["x"] == pytest.approx(1 if method == "deterministic" else 1.1, abs=2e-3)


def test_an_optimum_at_the_edge_of_where_the_model_runs_is_not_called_converged():
    study = rb.Study.from_function(lambda x: np.where(x > 1, x, np.nan))
    study.add_design_var("x", 0, 5, start=3)
    study.add_objective("f")
    result = study.optimize()
    assert result.x["x"] == pytest.approx(1, abs=1e-3)
    assert not result.converged
    assert "undefined" in result.message


def test_a_start_where_the_model_fails_is_an_error():
    with pytest.raises(rb.ReliabilityError, match=r"undefined at or near x = -1"):
        one_variable(np.sqrt, start=-1).optimize()


@pytest.mark.parametrize("method", [rb.RIA, rb.PMA, rb.SORM])
def test_no_optimum_is_built_on_an_unconverged_search(method):
    with pytest.raises(rb.ReliabilityError, match="did not converge"):
        study_of("cantilever").optimize(method(max_iterations=1, tolerance=1e-9))


def test_slsqp_follows_a_curved_kink():
    # A ridge along b = a**2, lowest at (1, 1).
    study = rb.Study.from_function(
        lambda a, b: 1 + (a - 1) ** 2 + 2 * abs(b - a**2),
        gradient=lambda a, b: {
            "a": 2 * (a - 1) - 4 * a * np.sign(b - a**2),
            "b": 2 * np.sign(b - a**2),
        },
    )
    study.add_design_var("a", -2, 2, start=-1)
    study.add_design_var("b", -2, 2, start=0)
    study.add_objective("f")
    assert study.optimize().objective == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("worst", "probability"),
    [(np.maximum, lambda d: 1 - ndtr(d) ** 2), (np.minimum, lambda d: ndtr(-d) ** 2)],
    ids=["either part fails", "both parts fail"],
)
@pytest.mark.slow
def test_auto_designs_for_a_limit_with_a_kink(worst, probability):
    study = rb.Study.from_function(lambda d, p, q: {"f": d, "g": d - worst(p, q)}, vectorized=True)
    study.add_design_var("d", 0, 10, start=5)
    for name in "pq":
        study.add_random_param(name, rb.Normal(mean=0, std=1))
    study.add_objective("f")
    study.add_constraint("g", lower=0, pf=1e-3)
    result = study.optimize()
    assert 0.85e-3 < probability(result.x["d"]) < 1.05e-3
    assert result.converged


def two_basins():
    """The start lies in the shallow basin. The deep one is at x = 4, where the limit binds."""

    def model(x):
        return {"f": -np.exp(-((x + 3) ** 2)) - 2 * np.exp(-((x - 4) ** 2)), "g": 4 - x}

    study = rb.Study.from_function(model, vectorized=True)
    study.add_design_var("x", -5, 5, start=-3.2, scatter=rb.Normal(std=0.1))
    study.add_objective("f")
    study.add_constraint("g", lower=0, beta=2)
    return study


@pytest.mark.parametrize("method", ["deterministic", "pma", "fs-mcs", "auto"])
def test_a_swarm_finds_the_basin_that_slsqp_misses(method):
    swarm = rb.SwarmDriver(particles=10, iterations=10)
    assert two_basins().optimize(method, verify=False).x["x"] == pytest.approx(-3, abs=0.01)
    result = two_basins().optimize(method, optimizer=swarm, verify=False)
    assert result.x["x"] == pytest.approx(4 if method == "deterministic" else 3.8, abs=0.01)
    assert result.deterministic_objective == pytest.approx(-2, abs=1e-4)


@pytest.mark.parametrize("polish", [False, True])
def test_a_swarm_never_calls_an_infeasible_design_a_success(polish):
    swarm = rb.SwarmDriver(particles=5, iterations=5, polish=polish)
    study = one_variable(lambda x: x, bounds=(-5, 0.1), start=0)
    result = study.optimize("pma", optimizer=swarm, verify=False)
    assert (result.converged, result.meets_targets) == (False, False)


@pytest.mark.parametrize("optimizer", ["SLSQP", "COBYLA", "trust-constr"])
def test_a_users_own_driver(optimizer, capsys):
    driver = om.ScipyOptimizeDriver(optimizer=optimizer, disp=False)
    result = plane().optimize("pma", optimizer=driver, verify=False)
    assert result.converged
    assert result.x["a"] == pytest.approx(1 + 0.1 * np.sqrt(2), rel=2e-3)
    assert capsys.readouterr() == ("", "")


def test_a_driver_that_runs_out_of_iterations_is_not_called_converged():
    study = rb.Study.from_function(lambda a, b: (1 - a) ** 2 + 100 * (b - a**2) ** 2)
    study.add_design_var("a", -2, 2, start=-1.2)
    study.add_design_var("b", -2, 2, start=-1)
    study.add_objective("f")
    result = study.optimize(optimizer=om.ScipyOptimizeDriver(maxiter=2, disp=False))
    assert not result.converged
    assert "did not converge" in result.verdict


@pytest.mark.parametrize(
    "optimizer", ["SLSQP", pytest.param("ALPSO", marks=pytest.mark.slow), "PSQP", "CONMIN"]
)
@pytest.mark.parametrize("method", ["pma", "auto"])
def test_pyoptsparse(optimizer, method, tmp_path):
    pytest.importorskip("pyoptsparse")
    result = study_of("youn-choi", False).optimize(
        method, optimizer=f"pyoptsparse:{optimizer}", verify=False
    )
    assert result.converged
    assert result.objective == pytest.approx(PROBLEMS["youn-choi"].least, rel=2e-3)
    assert not list(tmp_path.iterdir())


def test_pyoptsparse_names_what_it_lacks():
    pytest.importorskip("pyoptsparse")
    with pytest.raises(rb.StudyError, match="Did you mean 'SLSQP'"):
        plane().optimize(optimizer="pyoptsparse:SLSPQ")


def test_without_pyoptsparse_the_message_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyoptsparse", None)
    with pytest.raises(rb.StudyError, match="conda install -c conda-forge pyoptsparse"):
        plane().optimize(optimizer="pyoptsparse:SLSQP")


def test_the_history_has_every_stage_and_ends_on_the_optimum(tmp_path):
    result = plane().optimize("pma", out=tmp_path / "run", verify=False)
    cases = om.CaseReader(tmp_path / "run" / "history.sqlite").get_cases("driver")
    assert {case.name.partition("_")[0] for case in cases} == {
        "deterministic",
        "double-loop",
        "optimum",
    }
    assert cases[-1].get_design_vars(scaled=False)["a"] == result.x["a"]
    assert cases[-1]["scaled.objective_value"] == result.objective


def test_a_sweep_follows_the_closed_form():
    targets = [0.01, 0.1, 1e-4]
    sweep = one_variable(lambda x: x).sweep(targets, "pma", verify=False)
    assert sweep.targets == tuple(targets)
    assert [r.objective for r in sweep.results] == pytest.approx(-0.1 * ndtri(targets), rel=1e-4)
    assert [r.deterministic_objective for r in sweep.results] == pytest.approx([0] * 3, abs=1e-6)
    cold, warm = sweep.results[1], sweep.results[0]
    assert warm.calls.values < cold.calls.values


def test_sampled_constraints_refuse_a_target_that_they_cannot_show():
    study = one_variable(lambda x: x, lower=0, pf=1e-7)
    with pytest.raises(rb.StudyError, match="cannot show the target"):
        study.optimize(rb.MCS(samples=1000))
    with pytest.raises(rb.StudyError, match="which is the limit"):
        study.optimize("ss-mcs")
