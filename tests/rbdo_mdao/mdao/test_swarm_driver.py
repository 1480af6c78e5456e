import numpy as np
import openmdao.api as om
import pytest

import rbdo_mdao as rb


def paraboloid(driver, component=None, **limit):
    """OpenMDAO's textbook problem; with x - y >= 15 its optimum is (43/6, -47/6)."""
    problem = om.Problem(driver=driver, reports=False)
    formulas = ["f = (x - 3)**2 + x*y + (y + 4)**2 - 3", "c = x - y"]
    problem.model.add_subsystem("model", component or om.ExecComp(formulas), promotes=["*"])
    problem.model.add_design_var("x", lower=-50, upper=50, ref=7)
    problem.model.add_design_var("y", lower=-50, upper=50)
    problem.model.add_objective("f")
    problem.model.add_constraint("c", **(limit or {"lower": 15}), ref=3)
    problem.setup()
    return problem


def design(problem):
    return np.append(problem["x"], problem["y"])


@pytest.mark.slow
@pytest.mark.parametrize(("polish", "error"), [(False, 0.3), (True, 1e-3)])
def test_it_honours_the_constraint(polish, error):
    problem = paraboloid(rb.SwarmDriver(iterations=60, polish=polish))
    assert problem.run_driver().success
    assert problem["c"] >= 15 - 1e-5
    np.testing.assert_allclose(design(problem), [43 / 6, -47 / 6], atol=error)


def test_the_polish_meets_an_equality():
    problem = paraboloid(rb.SwarmDriver(iterations=10), equals=15)
    assert problem.run_driver().success
    np.testing.assert_allclose(design(problem), [43 / 6, -47 / 6], atol=1e-4)


@pytest.mark.parametrize("polish", [False, True])
def test_an_infeasible_design_is_no_success(polish):
    problem = paraboloid(rb.SwarmDriver(iterations=10, polish=polish), lower=101)
    assert not problem.run_driver().success


def test_the_seed_decides_the_run():
    def run(seed):
        problem = paraboloid(rb.SwarmDriver(iterations=4, seed=seed, polish=False))
        problem.run_driver()
        return design(problem).tolist()

    assert run(1) == run(1) != run(2)


def test_every_design_is_recorded_and_the_best_comes_last(tmp_path):
    problem = paraboloid(rb.SwarmDriver(particles=5, iterations=4, polish=False))
    problem.driver.add_recorder(om.SqliteRecorder(tmp_path / "cases.sql"))
    problem.run_driver()
    problem.cleanup()
    cases = om.CaseReader(tmp_path / "cases.sql").get_cases("driver")
    assert len(cases) == 5 * 4 + 1
    assert cases[-1]["f"] == min(case["f"] for case in cases if case["c"] >= 15)


def test_designs_where_the_model_fails_are_avoided():
    class Fragile(om.ExecComp):
        def compute(self, inputs, outputs):
            if inputs["x"].real > 6:
                raise om.AnalysisError("too far")
            super().compute(inputs, outputs)

    formulas = ["f = (x - 10)**2 + y**2", "c = x - y"]
    problem = paraboloid(rb.SwarmDriver(iterations=40), Fragile(formulas), lower=0)
    assert problem.run_driver().success
    np.testing.assert_allclose(design(problem), [6, 0], atol=0.2)


def test_unbounded_variables_are_refused():
    problem = om.Problem(driver=rb.SwarmDriver(), reports=False)
    problem.model.add_subsystem("model", om.ExecComp("f = x**2"), promotes=["*"])
    problem.model.add_design_var("x", lower=0)
    problem.model.add_objective("f")
    problem.setup()
    with pytest.raises(rb.StudyError, match="finite bounds"):
        problem.run_driver()


def test_bounds_with_units_indices_and_scaling():
    """The largest sum lies at the upper bounds, but for the element that a constraint holds."""
    problem = om.Problem(driver=rb.SwarmDriver(iterations=5), reports=False)
    metres = {"val": np.ones(3), "units": "m"}
    formulas = om.ExecComp(["f = -sum(x)", "c = 2*x"], x=metres, c=metres)
    problem.model.add_subsystem("model", formulas, promotes=["*"])
    problem.model.add_design_var(
        "x", lower=0, upper=np.array([150, 400]), indices=[0, 2], units="cm", ref0=20, ref=70
    )
    problem.model.add_objective("f")
    problem.model.add_constraint("c", upper=5000, indices=[2], units="mm", ref=1000)
    problem.setup()
    assert problem.run_driver().success
    np.testing.assert_allclose(problem["x"], [1.5, 1, 2.5], atol=1e-4)
