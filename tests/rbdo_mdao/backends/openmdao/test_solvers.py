"""Coupled disciplines and implicit components."""

from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from openmdao.test_suite.components.sellar import (
    SellarDis1withDerivatives,
    SellarDis2withDerivatives,
)
from scipy.special import ndtr

import rbdo_mdao as rb
from rbdo_mdao.backends.backend import Job, Kind
from rbdo_mdao.backends.openmdao.backend import OpenMDAOBackend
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


@pytest.mark.parametrize("solvers", list(SOLVERS)[:-2])
def test_no_value_depends_on_the_runs_before_it(solvers):
    fresh, used = sellar(solvers), sellar(solvers)
    rows = np.random.default_rng(0).uniform(0, 5, (8, 1))
    assert values_at(used, *rows) == values_at(sellar(solvers), *rows[::-1])[::-1]
    assert used.assess(method="ria") == fresh.assess(method="ria")


def test_an_unconverged_solver_gives_no_number():
    study = sellar("unconverged")
    with pytest.raises(rb.ReliabilityError, match=r"'y1'.*failed to converge"):
        study.assess(method="ria")
    with pytest.raises(rb.ReliabilityError, match=r"first 16 runs.*NLBGS.*maxiter"):
        study.assess(method=rb.MCS(samples=20))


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


def backend_of(study):
    return study._model.backend


def values_at(study, *rows):
    """The first output at each row, run one by one and in this order."""
    backend = backend_of(study)
    jobs = (Job(Kind.VALUES, backend.part_for((0,)), np.array([row], float)) for row in rows)
    return [backend.execute(job).numbers[0] for job in jobs]


def newton(system, **options):
    system.nonlinear_solver = om.NewtonSolver(**{"solve_subsystems": False, **options})
    system.linear_solver = om.DirectSolver()
    return system


def test_a_point_starts_from_the_answer_at_the_means_whatever_came_before():
    guesses = []

    class Logged(Root):
        def guess_nonlinear(self, inputs, outputs, residuals):
            guesses.append((inputs["a"][0], outputs["y"][0]))

    study = root_study(lambda: newton(Logged(), maxiter=40), upper=2)
    study.set_val("y", 1e4)
    assert values_at(study, [4], [9]) == pytest.approx([2, 3])
    assert np.array(guesses) == pytest.approx(np.array([[1.5, 1e4], [4, 1.5**0.5], [9, 1.5**0.5]]))


def test_a_point_that_fails_from_there_gets_the_models_own_guess():
    class Narrow(Root):
        def apply_nonlinear(self, inputs, outputs, residuals):
            if outputs["y"] ** 2 < inputs["a"] / 4:
                raise om.AnalysisError("off the map")
            super().apply_nonlinear(inputs, outputs, residuals)

    study = root_study(lambda: newton(Narrow(), maxiter=30), upper=2)
    study.set_val("y", 20.0)
    assert values_at(study, [100]) == pytest.approx([10])


def test_means_without_a_solution_leave_the_models_own_guess():
    study = rb.Study(root_by_newton)
    study.add_random_param("a", rb.Normal(mean=-1, std=3))
    study.add_constraint("y", upper=2)
    assert values_at(study, [4]) == pytest.approx([2])


LOOSE = {
    "newton": lambda: om.NewtonSolver(solve_subsystems=False, atol=1e-2),
    "broyden": lambda: om.BroydenSolver(atol=1e-2),
    "gauss-seidel": lambda: om.NonlinearBlockGS(atol=1e-2, maxiter=30),
    "jacobi": lambda: om.NonlinearBlockJac(atol=1e-2, maxiter=30),
}


@pytest.mark.parametrize("solver", LOOSE)
def test_a_scatter_below_the_solvers_tolerance_is_still_seen(solver):
    def loop():
        up = component(lambda x, z: {"y": x + 0.5 * z}, "xz", "y")()
        up.declare_partials("*", "*", method="fd")
        whole = group(up=up, down=om.ExecComp("z = 0.2*y"))
        whole.nonlinear_solver, whole.linear_solver = LOOSE[solver](), om.DirectSolver()
        return whole

    # y = x / 0.9
    study = rb.Study(loop)
    study.add_random_param("x", rb.Normal(mean=1.8, std=0.0009))
    study.add_constraint("y", upper=2.002)
    assert beta_of(study) == pytest.approx(2, abs=2e-3)


def test_a_solver_that_starts_at_its_answer_is_not_failed_by_rounding():
    class Stiff(Root):
        def apply_nonlinear(self, inputs, outputs, residuals):
            residuals["y"] = 1e9 * (outputs["y"] ** 2 - inputs["a"])

        def linearize(self, inputs, outputs, partials):
            partials["y", "y"], partials["y", "a"] = 2e9 * outputs["y"], -1e9

    study = root_study(lambda: newton(group(c=Stiff())), upper=2)
    study.set_val("y", np.sqrt(1.5))
    assert values_at(study, [1.5], [1.5 + 1e-9]) == pytest.approx(np.sqrt([1.5, 1.5 + 1e-9]), 1e-11)


def restarting():
    options = {"err_on_non_converge": True, "restart_from_successful": True, "maxiter": 20}
    return newton(group(c=Root()), **options)


def in_a_submodel():
    inner = om.Problem(restarting(), reports=False)
    return om.SubmodelComp(problem=inner, inputs=["a"], outputs=["y"])


@pytest.mark.filterwarnings("ignore:The top level group")
@pytest.mark.parametrize("model", [restarting, lambda: group(inner=restarting()), in_a_submodel])
def test_a_failure_never_restarts_the_next_point_from_an_earlier_one(model):
    study = root_study(model, upper=2)
    first, failed, after, again = values_at(study, [4], [-1], [9], [4])
    assert (first, after) == pytest.approx((2, 3)) and np.isnan(failed) and again == first


def test_what_a_guess_remembers_does_not_pass_from_point_to_point():
    class Alternating(Root):
        def guess_nonlinear(self, inputs, outputs, residuals):
            self.sign = -getattr(self, "sign", 1)
            outputs["y"] = self.sign

    assert len(set(values_at(root_study(lambda: newton(Alternating()), upper=2), *[[4]] * 3))) == 1


def test_a_solver_that_no_output_needs_does_not_run():
    def model():
        return group(beside=newton(group(c=Root())), sum=om.ExecComp("f = 2*a"))

    study = rb.Study(model)
    study.add_random_param("a", rb.Normal(mean=1, std=1))
    study.add_constraint("f", upper=1)
    assert values_at(study, [-1]) == [-2]


def test_batches_start_from_the_same_answer():
    guesses = []

    class Roots(Root):
        def initialize(self):
            self.options.declare("num_nodes", 1)

        def setup(self):
            self.add_input("a", shape=self.options["num_nodes"])
            self.add_output("y", 50.0, shape=self.options["num_nodes"])
            self.declare_partials("y", "*", diagonal=True)
            newton(self, maxiter=30)

        def guess_nonlinear(self, inputs, outputs, residuals):
            guesses.append(outputs["y"].copy())

    a = np.arange(1.0, 9)[:, None]
    found = backend_of(root_study(Roots, upper=2)).execute(Job(Kind.VALUES, (0,), a))
    assert found.numbers == pytest.approx(np.sqrt(a[:, 0]))
    assert guesses[-1] == pytest.approx(np.full(8, 1.5**0.5))


def test_a_run_that_began_from_the_models_own_guesses_goes_on_so(monkeypatch):
    def study():
        return root_study(lambda: newton(Root(), atol=1e-2), upper=2)

    sample = rb.MCS(samples=20)
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(OpenMDAOBackend, "can_start_warm", False)
        first = study().assess(method=sample, out="run")
    Path("run/result.json").unlink()
    assert study().assess(method=sample, resume="run") == first
