"""A copy of a problem computes what the original does, and leaves it alone."""

import copy
import pickle

import cloudpickle
import numpy as np
import openmdao.api as om
import openmdao.func_api as omf
import pytest
from openmdao.test_suite.components.sellar import SellarDerivativesGrouped, SellarStateConnection
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

import rbdo_mdao as rb
from rbdo_mdao.backends.openmdao.copies import open_script
from rbdo_mdao.backends.openmdao.snapshot import Snapshot
from tests.support.own_models import group
from tests.support.scripts import section


def table():
    lookup = om.MetaModelStructuredComp(method="akima")
    lookup.add_input("x", 1.0, np.linspace(0, 5, 9))
    lookup.add_output("obj", 1.0, np.linspace(0, 5, 9) ** 2)
    return group(lookup=lookup)


def surrogate():
    fitted = om.MetaModelUnStructuredComp(default_surrogate=om.ResponseSurface())
    fitted.add_input("x", 1.0, np.arange(5.0))
    fitted.add_output("obj", 1.0, training_data=np.arange(5.0) ** 2)
    return group(fitted=fitted)


def function():
    def cube(x=1.0):
        return x**3

    wrapped = omf.wrap(cube).add_output("obj").declare_partials("*", "*", method="cs")
    return group(cube=om.ExplicitFuncComp(wrapped))


def balance():
    def guess(inputs, outputs, residuals):
        outputs["obj"] = inputs["x"]

    found = om.BalanceComp("obj", lhs_name="square", rhs_name="x", guess_func=guess)
    whole = group(square=om.ExecComp("square = obj**2"), found=found)
    whole.nonlinear_solver = om.NewtonSolver(solve_subsystems=True)
    whole.linear_solver = om.DirectSolver(assemble_jac=True)
    return whole


def submodel():
    inner = om.Problem(group(c=om.ExecComp("obj = k*x**2", k=3.0)), reports=False)
    return group(inner=om.SubmodelComp(problem=inner, inputs=["x"], outputs=["obj"]))


def krylov():
    newton = om.NewtonSolver(solve_subsystems=False)
    return SellarStateConnection(nonlinear_solver=newton, linear_solver=om.ScipyKrylov())


def nested():
    solvers = {"mda_nonlinear_solver": om.NonlinearBlockGS, "mda_linear_solver": om.LinearBlockGS}
    return SellarDerivativesGrouped(**solvers)


def outcome(problem, x):
    problem.set_val("x", x)
    problem.run_model()
    return problem["obj"].item(), problem.compute_totals("obj", "x", return_format="array").item()


@pytest.mark.filterwarnings("ignore:The top level group")
@pytest.mark.parametrize("has_run", [False, True])
@pytest.mark.parametrize("model", [table, surrogate, function, balance, submodel, krylov, nested])
def test_openmdaos_own_components_and_solvers(model, has_run):
    problem = om.Problem(model(), reports=False).setup(force_alloc_complex=True)
    problem.set_solver_print(-1)
    if has_run:
        outcome(problem, 2.0)
    script, near, _ = open_script(problem)
    far = pickle.loads(cloudpickle.dumps(script)).problem()
    found = [outcome(each, 3.0) for each in (near, far)]
    assert problem["x"] != 3
    assert np.array(found) == pytest.approx(np.array([outcome(problem, 3.0)] * 2), rel=1e-12)


def test_views_stay_views_of_one_array():
    whole = np.arange(12.0).reshape(3, 4).copy(order="F")
    views = [whole[1], whole[::-1, 1::2], whole.T, np.broadcast_to(whole[0, :1], 3)]
    copied, *copied_views = Snapshot([whole, *views]).copy()
    copied += 100
    assert whole.max() == 11
    for view, copied_view in zip(views, copied_views, strict=True):
        assert np.array_equal(copied_view, view + 100)


def test_a_factorization_still_solves():
    matrix = np.random.default_rng(0).normal(size=(6, 6))
    solved = Snapshot(splu(csc_array(matrix))).copy().solve(np.arange(6.0))
    assert matrix @ solved == pytest.approx(np.arange(6.0))


def test_a_copy_of_a_study_changes_alone():
    study = rb.Study.from_problem(section())
    other = copy.deepcopy(study)
    other.set_val("k", 1.0)
    objectives = [each.optimize("deterministic", verify=False).objective for each in (study, other)]
    assert objectives[0] / objectives[1] == pytest.approx(np.sqrt(1.5))
