"""Without any one private part of OpenMDAO, a study is slower and as right.

The model is y = 3 a + 4 b, with a ~ N(1, 0.1) m and b ~ N(2, 0.1), so that beta has a closed form.
"""

import subprocess
import sys
from functools import cache

import numpy as np
import openmdao.api as om
import pytest

import rbdo_mdao as rb
from rbdo_mdao.backends.openmdao import private, self_checks
from tests.support.own_models import LINE_BETA, component, group, line, with_line_inputs

CHECKS = (
    "direct_runs",
    "skipped_components",
    "reused_totals",
    "kinds_of_partials",
    "thorough_solves",
)


@pytest.fixture(autouse=True)
def _unchecked():
    self_checks.passes.cache_clear()
    yield
    self_checks.passes.cache_clear()


def study_of(runs, idle_runs, method="exact"):
    class Line(component(line, "ab", "y", runs)):
        def setup_partials(self):
            self.declare_partials("y", "*", method=method)

        def compute_partials(self, inputs, partials):
            partials["y", "a"], partials["y", "b"] = 3, 4

    def model():
        idle = component(lambda a: {"f": a}, "a", "f", idle_runs)()
        return group(idle=idle, line=Line())

    return with_line_inputs(rb.Study(model))


def missing(*arguments):
    raise AttributeError("renamed in this release")


def stale_totals(problem, of, wrt, reusable=private.reusable_totals):
    return cache(lambda: reusable(problem, of, wrt)().copy())


@pytest.mark.parametrize("check", CHECKS)
def test_the_installed_release_passes(check):
    assert getattr(self_checks, check)()


@pytest.mark.parametrize(
    ("name", "broken", "check"),
    [
        ("run", missing, "direct_runs"),
        ("run", lambda problem: None, "direct_runs"),
        ("skip", lambda component: None, "skipped_components"),
        ("unskip", lambda component: None, "skipped_components"),
        ("reusable_totals", missing, "reused_totals"),
        ("reusable_totals", stale_totals, "reused_totals"),
    ],
)
def test_the_public_route_gives_the_same_result_and_counts(name, broken, check, monkeypatch):
    expected = study_of([], []).assess(method="ria")
    self_checks.passes.cache_clear()
    monkeypatch.setattr(private, name, broken)
    runs, idle_runs = [], []
    with pytest.warns(RuntimeWarning, match=check) as caught:
        found = study_of(runs, idle_runs).assess(method="ria")
    assert len(caught) == 1
    assert found == expected
    assert found["y"].beta == pytest.approx(LINE_BETA)
    assert found.calls.gradients > 0
    assert len(runs) == found.calls.values
    assert len(idle_runs) == (len(runs) if check == "skipped_components" else 0)


@pytest.mark.parametrize("broken", [missing, lambda solver: 0.0])
def test_solvers_that_cannot_be_carried_on_start_from_the_models_own_guess(broken, monkeypatch):
    def model():
        cycle = group(ahead=om.ExecComp("y = t + 2*b"), back=om.ExecComp("t = 1.5*a + y/2"))
        cycle.nonlinear_solver = om.NonlinearBlockGS(maxiter=100)
        return cycle

    monkeypatch.setattr(private, "iterate_once", broken)
    with pytest.warns(RuntimeWarning, match="thorough_solves"):
        found = with_line_inputs(rb.Study(model)).assess(method="ria")
    assert found["y"].beta == pytest.approx(LINE_BETA)


def test_all_public_routes_at_once_on_solvers_and_batches(monkeypatch):
    def model(num_nodes):
        each = {"shape": num_nodes}
        # At the solution, y = 3 a + 4 b.
        cycle = group(
            ahead=om.ExecComp("y = t + 2*b", y=each, t=each, b=each),
            back=om.ExecComp("t = 1.5*a + y/2", y=each, t=each, a=each),
        )
        cycle.nonlinear_solver = om.NewtonSolver(solve_subsystems=False)
        cycle.linear_solver = om.DirectSolver()
        return cycle

    sample = rb.MCS(samples=300)
    expected = with_line_inputs(rb.Study.from_function(line)).assess(method=sample)["y"].pf
    monkeypatch.setattr(private, "run", missing)
    monkeypatch.setattr(private, "skip", missing)
    monkeypatch.delattr("openmdao.core.total_jac._TotalJacInfo")
    study = with_line_inputs(rb.Study(model))
    with pytest.warns(RuntimeWarning, match="slower route"):
        found = study.assess(method="ria")
    assert found["y"].beta == pytest.approx(LINE_BETA)
    assert found.calls.gradients > 0
    assert study.assess(method=sample)["y"].pf == expected > 0


@pytest.mark.parametrize(
    ("name", "broken"), [("declared_wrt", missing), ("runs_to_linearize", lambda system: False)]
)
def test_partials_of_unknown_kind_hide_no_runs(name, broken, monkeypatch):
    monkeypatch.setattr(private, name, broken)
    runs = []
    with pytest.warns(RuntimeWarning, match="kinds_of_partials"):
        found = study_of(runs, [], method="fd").assess(method="ria")
    assert found["y"].beta == pytest.approx(LINE_BETA)
    assert (found.calls.values, found.calls.gradients) == (len(runs), 0)


@pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.DerivativesWarning")
def test_an_optimization_that_cannot_be_dropped_lends_no_units(monkeypatch):
    def model():
        posed = group(line=om.ExecComp("y = 3*a + 4*b", a={"units": "m"}, y={"units": "m"}))
        posed.add_design_var("a", units="mm")
        posed.add_constraint("y", upper=1, units="cm")
        return posed

    monkeypatch.setattr(private, "drop_optimization", lambda system: None)
    found = with_line_inputs(rb.Study(model)).assess(method="ria")
    assert found["y"].beta == pytest.approx(LINE_BETA)
    assert found.calls.gradients == 0
    assert "could not be set aside" in found.warnings[0]


def test_sizes_that_follow_from_a_connection():
    def model():
        late = om.ExecComp("y = sum(t)", t={"shape_by_conn": True})
        return group(
            terms=om.ExecComp("t = w*x", w=np.array([3.0, 4.0]), x=np.ones(2), t=np.ones(2)),
            late=late,
        )

    study = rb.Study(model)
    study.add_random_param("x", rb.Normal(mean=[1, 2], std=0.1))
    study.add_constraint("y", upper=12)
    study.add_constraint("late.t", upper=[3.3, 8.4])
    assert [c.beta for c in study.assess(method="ria").values()] == pytest.approx([2, 1, 1])


@pytest.mark.slow
def test_a_worker_needs_no_more_of_openmdao_than_its_core():
    script = (
        "import sys\n"
        "import rbdo_mdao.evaluation.parallel.worker, rbdo_mdao.backends.openmdao.backend\n"
        "from rbdo_mdao.backends.openmdao import self_checks\n"
        f"assert all(getattr(self_checks, check)() for check in {CHECKS})\n"
        "assert 'openmdao.api' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
