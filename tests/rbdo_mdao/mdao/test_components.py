"""The reliability components in a user's own group, without a Study."""

import numpy as np
import openmdao.api as om
import pytest
from scipy import stats
from scipy.special import ndtr

import rbdo_mdao as rb
from tests.support.derivatives import assert_partials
from tests.support.rbdo_problems import PROBLEMS, Formulas

COMPONENTS = [rb.RIAComp, rb.PMAComp, rb.SORMComp, rb.DRMComp, rb.FSMCSComp, rb.SSMCSComp]


class Curved(om.ExplicitComponent):
    """y = a * b**2 * c / 20 + sin(a), for any number of nodes."""

    def initialize(self):
        self.options.declare("num_nodes", 1)

    def setup(self):
        for name in "abc":
            self.add_input(name, np.ones(self.options["num_nodes"]), units="m")
        self.add_output("y", shape=self.options["num_nodes"], units="N")
        self.declare_partials("*", "*", diagonal=True)

    def compute(self, inputs, outputs):
        a, b, c = inputs.values()
        outputs["y"] = a * b**2 * c / 20 + np.sin(a)

    def compute_partials(self, inputs, partials):
        a, b, c = inputs.values()
        partials["y", "a"] = b**2 * c / 20 + np.cos(a)
        partials["y", "b"], partials["y", "c"] = a * b * c / 10, a * b**2 / 20


def problem_of(component):
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("reliability", component, promotes=["*"])
    return problem


def curved(kind, scatter=None, rho=0.0, **options):
    component = kind(model=Curved, **options)
    component.add_design_input("a", 2000.0, units="mm", scatter=rb.Normal(std=100))
    component.add_design_input("b", 3.0, scatter=scatter)
    component.add_random_param("c", rb.LogNormal(mean=2.0, cov=0.1))
    if rho:
        component.correlate("b", "c", rho)
    component.add_limit("y", lower=2.2, upper=3.5, pf=0.05)
    problem = problem_of(component)
    problem.setup()
    return problem


@pytest.mark.parametrize("kind", [*COMPONENTS, rb.MCSComp])
@pytest.mark.parametrize("scatter", [None, rb.Gumbel(cov=0.04)])
def test_partials_agree_with_central_differences(kind, scatter):
    exact = kind in (rb.RIAComp, rb.PMAComp)
    problem = curved(kind, scatter, rho=0.4 if scatter else 0.0)
    # Sampled outputs are smooth only between the swaps of neighbouring samples.
    step = 1e-9 if issubclass(kind, rb.MCSComp) else 1e-4
    assert_partials(problem, rtol=1e-5 if exact else 1e-3, step=step)


@pytest.mark.parametrize("kind", [rb.RIAComp, rb.PMAComp])
@pytest.mark.parametrize(
    "scatter",
    [
        rb.Normal(cov=0.04),
        rb.LogNormal(std=0.1),
        rb.Weibull(cov=0.04),
        rb.Uniform(std=0.1),
        rb.Normal(std=0.1).truncated(sigmas=2),
        stats.t(5, scale=0.1),
    ],
    ids=["normal", "lognormal", "weibull", "uniform", "truncated", "student"],
)
def test_design_sensitivities_hold_for_each_distribution(kind, scatter):
    assert_partials(curved(kind, scatter, rho=0.5), rtol=1e-5, step=1e-4)


@pytest.mark.parametrize("kind", [rb.RIAComp, rb.PMAComp, rb.SORMComp, rb.DRMComp])
def test_check_totals_passes_on_its_defaults(kind):
    problem = curved(kind, rb.Normal(std=0.1))
    problem.run_model()
    totals = problem.check_totals(["y_lower_margin", "y_upper_margin"], ["a", "b"], out_stream=None)
    for pair in totals.values():
        np.testing.assert_allclose(pair["J_fwd"], pair["J_fd"], rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*COMPONENTS, rb.MCSComp])
def test_a_linear_limit_gives_the_closed_form(kind):
    component = kind(model=lambda: om.ExecComp("g = r - k * s", k=7.0))
    component.set_model_val("k", 1.0)
    component.add_design_input("r", 5.0, scatter=rb.Normal(std=0.6))
    component.add_random_param("s", rb.Normal(mean=4.0, std=0.8))
    component.add_limit("g", lower=0, beta=0.5)
    problem = problem_of(component)
    problem.setup()
    problem.run_model()
    # g ~ N(1, 1), so beta is 1, and its quantile at beta = 0.5 is 0.5.
    tolerance = 0.04 if issubclass(kind, rb.MCSComp) else 1e-6
    assert problem["g_margin"] == pytest.approx(0.5, abs=tolerance)
    if kind is not rb.PMAComp:
        assert problem["g_beta"] == pytest.approx(1.0, abs=tolerance)
        assert problem["g_pf"] == pytest.approx(ndtr(-1.0), abs=tolerance)


@pytest.mark.parametrize("kind", [rb.RIAComp, rb.PMAComp])
def test_a_users_own_driver_reaches_the_optimum_of_youn_and_choi(kind):
    reference = PROBLEMS["youn-choi"]
    component = kind(model=lambda: Formulas(problem=reference))
    problem = problem_of(component)
    for name in ("x1", "x2"):
        component.add_design_input(name, 5.0, scatter=rb.Normal(std=0.3))
        problem.model.add_design_var(name, lower=2, upper=10)
        problem.model.set_input_defaults(name, 5.0)
    for name in ("g0", "g1", "g2"):
        component.add_limit(name, lower=0, beta=3)
        problem.model.add_constraint(f"{name}_margin", lower=0)
    problem.model.add_subsystem("cost", om.ExecComp("f = x1 + x2"), promotes=["*"])
    problem.model.add_objective("f")
    problem.driver = om.ScipyOptimizeDriver(disp=False)
    problem.setup()
    assert problem.run_driver().success
    assert problem["f"] == pytest.approx(reference.least, rel=1e-5)


def test_arrays_keep_their_shapes():
    component = rb.RIAComp(model=lambda: om.ExecComp("g = 2 * x", shape=3))
    component.add_design_input("x", [1.0, 3.0], indices=[0, 2], scatter=rb.Normal(std=[1.0, 2.0]))
    component.add_limit("g", lower=0, indices=[0, 2])
    problem = problem_of(component)
    problem.setup()
    assert_partials(problem)
    np.testing.assert_allclose(problem["g_beta"], [1.0, 1.5])


def test_an_unconverged_search_raises_what_a_driver_can_step_back_from():
    problem = curved(rb.RIAComp, rb.Gumbel(cov=0.04), method=rb.RIA(max_iterations=1))
    with pytest.raises(om.AnalysisError, match=r"'y'.*did not converge") as caught:
        problem.run_model()
    assert isinstance(caught.value, rb.ReliabilityError)


def test_mistakes_are_named():
    with pytest.raises(rb.StudyError, match="needs the option model"):
        rb.RIAComp().add_limit("y", lower=0)
    with pytest.raises(rb.StudyError, match="no limit"):
        problem_of(rb.RIAComp(model=Curved)).setup()
    component = rb.PMAComp(model=Curved)
    component.add_random_param("c", rb.Normal(mean=1, std=1))
    component.add_limit("y", lower=0)
    with pytest.raises(rb.StudyError, match="PMA needs a target for 'y'"):
        problem_of(component).setup()
