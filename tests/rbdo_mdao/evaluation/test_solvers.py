"""Coupled disciplines and implicit components."""

import numpy as np
import openmdao.api as om
import pytest
from openmdao.test_suite.components.sellar import (
    SellarDis1withDerivatives,
    SellarDis2withDerivatives,
)
from scipy.special import ndtr

import rbdo_mdao as rb
from tests.support.own_models import beta_of, component, group, line, with_line_inputs

SOLVERS = {
    "newton": lambda: (om.NewtonSolver(solve_subsystems=False), om.DirectSolver()),
    "newton-krylov": lambda: (om.NewtonSolver(solve_subsystems=True), om.ScipyKrylov()),
    "newton-alone": lambda: (om.NewtonSolver(solve_subsystems=False, maxiter=50), None),
    "broyden": lambda: (om.BroydenSolver(maxiter=50), om.DirectSolver()),
    "gauss-seidel": lambda: (om.NonlinearBlockGS(maxiter=50), om.LinearBlockGS(maxiter=50)),
    "gauss-seidel-alone": lambda: (om.NonlinearBlockGS(maxiter=50, use_aitken=True), None),
    "loose-linear": lambda: (om.NonlinearBlockGS(maxiter=50), om.LinearBlockGS(maxiter=1)),
    "unconverged": lambda: (om.NonlinearBlockGS(maxiter=2), None),
    "none": lambda: (None, None),
}


def sellar(solvers):
    def model():
        cycle = group(d1=SellarDis1withDerivatives(), d2=SellarDis2withDerivatives())
        nonlinear, linear = SOLVERS[solvers]()
        cycle.nonlinear_solver = nonlinear or cycle.nonlinear_solver
        cycle.linear_solver = linear or cycle.linear_solver
        return group(cycle=cycle, cost=om.ExecComp("f = x**2 + z[1] + y1 + exp(-y2)", z=np.ones(2)))

    def with_defaults():
        whole = model()
        whole.set_input_defaults("x", 1.0)
        whole.set_input_defaults("z", np.array([2.0, 0.0]))
        return whole

    study = rb.Study(with_defaults)
    study.add_random_param("x", rb.Normal(mean=1, std=0.3))
    study.add_constraint("y1", lower=3.61)
    return study


# With z = (2, 0), y1 = 4 + x - 0.2 (sqrt(y1) + 2) is 3.61 at x = 0.39.
SELLAR_BETA = (1 - 0.39) / 0.3


@pytest.mark.parametrize("solvers", list(SOLVERS)[:-2])
def test_sellar_under_each_solver(solvers, capfd):
    study = sellar(solvers)
    assert beta_of(study, "y1") == pytest.approx(SELLAR_BETA, abs=1e-4)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solvers", ["newton-krylov", "broyden", "gauss-seidel-alone"])
def test_no_value_depends_on_the_runs_before_it(solvers):
    fresh, used = sellar(solvers), sellar(solvers)
    used.assess(method=rb.MCS(samples=5))
    assert used.assess(method="ria") == fresh.assess(method="ria")


def test_an_unconverged_solver_gives_no_number():
    study = sellar("unconverged")
    with pytest.raises(rb.ReliabilityError, match=r"'y1'.*failed to converge"):
        study.assess(method="ria")
    sampled = study.assess(method=rb.MCS(samples=20))["y1"]
    assert (sampled.pf, sampled.undefined) == (1, 20)


def test_a_cycle_without_a_solver_is_refused():
    with pytest.raises(rb.StudyError, match="no solver iterates them"):
        sellar("none").assess()


class Root(om.ImplicitComponent):
    """y = sqrt(a), which has no solution where a < 0."""

    def setup(self):
        self.add_input("a")
        self.add_output("y", 1.0)
        self.declare_partials("y", "*")

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["y"] = outputs["y"] ** 2 - inputs["a"]

    def linearize(self, inputs, outputs, partials):
        partials["y", "y"], partials["y", "a"] = 2 * outputs["y"], -1


class SelfSolving(Root):
    def solve_nonlinear(self, inputs, outputs):
        outputs["y"] = np.sqrt(inputs["a"])


def root_by_newton():
    root = Root()
    root.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, maxiter=15)
    root.linear_solver = om.DirectSolver()
    return root


def root_study(model, **bounds):
    study = rb.Study(model)
    study.add_random_param("a", rb.Normal(mean=1.5, std=1))
    study.add_constraint("y", **bounds)
    return study


@pytest.mark.parametrize("model", [root_by_newton, SelfSolving])
def test_implicit_components(model):
    assert beta_of(root_study(model, upper=2)) == pytest.approx(2.5, abs=1e-5)
    # The first step of this search lands where there is no root.
    assert beta_of(root_study(model, lower=0.3)) == pytest.approx(1.41, abs=1e-5)


def test_a_first_guess_chooses_the_root():
    study = root_study(root_by_newton, lower=-2)
    study.set_val("y", -1.0)
    assert beta_of(study) == pytest.approx(2.5, abs=1e-5)


def test_samples_without_a_solution_are_counted_as_failures():
    found = root_study(root_by_newton, upper=100).assess(method=rb.MCS(samples=300))["y"]
    assert found.undefined == round(300 * found.pf)
    assert found.interval[0] < ndtr(-1.5) < found.interval[1]


def test_an_implicit_component_that_nothing_solves_is_refused():
    with pytest.raises(rb.StudyError, match="Nothing solves"):
        root_study(Root, upper=2).assess()


def test_a_direct_solver_hides_no_differences():
    runs = []

    class Differenced(component(lambda a: {"f": a}, "a", "f", runs)):
        def setup_partials(self):
            self.declare_partials("*", "*", method="fd")

    def model():
        both = group(beside=Differenced(), sum=om.ExecComp("y = 3*a + 4*b"))
        both.linear_solver = om.DirectSolver()
        return both

    found = with_line_inputs(rb.Study(model)).assess(method="ria")
    assert found.calls.values == len(runs)
    assert found["y"].beta == pytest.approx(beta_of(with_line_inputs(rb.Study.from_function(line))))
