"""What a finished script may hold that a copy, a worker or a bound could get silently wrong."""

import ctypes
import time

import numpy as np
import openmdao.api as om
import pytest
from scipy.special import ndtr

import rbdo_mdao as rb


class Beam:
    def __init__(self):
        self.load = 10.0
        self.stress = lambda: 2 * self.load


class Plain(om.ExplicitComponent):
    def __init__(self):
        super().__init__()
        self.beam, self.buffer, self.loads = Beam(), np.zeros(1), []

    def setup(self):
        self.add_input("load", 10.0)
        self.add_output("stress")

    def compute(self, inputs, outputs):
        self.beam.load = self.buffer[0] = inputs["load"][0]
        self.loads.append(self.beam.load)
        outputs["stress"] = self.answer()

    def answer(self):
        return 2 * self.beam.load


class ByLambda(Plain):
    def answer(self):
        return self.beam.stress()


class ByPointer(Plain):
    def __init__(self):
        super().__init__()
        self.pointer = self.buffer.ctypes.data_as(ctypes.POINTER(ctypes.c_double))

    def answer(self):
        return 2 * self.pointer[0]


class Noisy(Plain):
    def answer(self):
        return super().answer() + 1e-3 * np.random.default_rng().normal()


class InItsFolder(Plain):
    """A solver with a deck, and a file of data that its set-up wrote."""

    def setup(self):
        super().setup()
        self.data = self.get_outputs_dir(mkdir=True) / "factor.txt"
        self.data.write_text("2")

    def answer(self):
        decks = self.get_outputs_dir() / "deck.txt", self.data.with_name("other.txt")
        for deck in decks:
            deck.write_text(repr(float(self.beam.load)))
        time.sleep(0.01)
        return float(self.data.read_text()) * np.mean([float(d.read_text()) for d in decks])


def problem_of(component, ready=True):
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("beam", component, promotes=["*"])
    problem.model.add_constraint("stress", upper=24)
    if ready:
        problem.setup()
        problem.run_model()
    return problem


def study_of(source):
    study = rb.Study.from_problem(source)
    study.set_scatter("load", rb.Normal(std=1))
    return study


@pytest.mark.parametrize("ready", [True, False])
@pytest.mark.parametrize("kind", [ByLambda, ByPointer])
def test_a_copy_that_splits_shared_state_is_refused_and_a_function_serves(kind, ready):
    with pytest.raises(rb.StudyError, match=r"other values of 'beam.stress'.*Pass a function"):
        rb.Study.from_problem(problem_of(kind(), ready))
    found = study_of(lambda: problem_of(kind(), ready)).assess(method="ria")
    assert found["stress"].pf == pytest.approx(ndtr(-2), rel=1e-3)


def test_a_noisy_model_is_not_taken_for_a_bad_copy():
    assert study_of(problem_of(Noisy())).name == "problem"


def test_the_proof_leaves_the_problem_as_it_was():
    problem = problem_of(beam := Plain(), ready=False)
    problem.model.add_recorder(om.SqliteRecorder("cases.sql"))
    problem.setup()
    problem.run_model()
    count = beam.iter_count
    study_of(problem)
    assert (problem["load"], problem["stress"], beam.iter_count) == (10, 20, count)
    assert (beam.beam.load, beam.buffer[0], beam.loads) == (10, 10, [10])
    problem["load"] = 11
    problem.run_model(case_prefix="later")
    problem.cleanup()
    cases = om.CaseReader(problem.get_outputs_dir() / "cases.sql").get_cases("root")
    assert [case["stress"] for case in cases] == [20, 22]


def test_the_proof_leaves_a_problem_that_is_not_set_up_so():
    problem = problem_of(Plain(), ready=False)
    study_of(problem)
    assert problem.model.pathname is None
    problem.model.add_subsystem("more", om.ExecComp("twice = 2*stress"), promotes=["*"])
    problem.setup()
    problem.run_model()
    assert problem["twice"] == 40


@pytest.mark.slow
@pytest.mark.parametrize("ready", [True, False])
def test_workers_do_not_share_the_folder_of_outputs(ready):
    study, method = study_of(problem_of(InItsFolder(), ready)), rb.MCS(samples=100)
    study.add_constraint("stress", upper=20, alias="median")
    alone, shared = (study.assess(method=method, workers=count) for count in (1, 2))
    assert shared.estimates == alone.estimates


@pytest.mark.parametrize(
    ("bound", "size", "options"),
    [(1e22, 1e24, {"ref": 1e22}), (3e22, 3e24, {"lower": 0}), (1e20, 1e22, {}),
     (1e21, 1e23, {"lower": 0, "ref": 1e21}), (1e32, 1e34, {"ref": 1e32})],
)  # fmt: skip
def test_a_real_bound_is_kept_however_large(bound, size, options):
    problem = om.Problem(reports=False)
    shield = om.ExecComp(["mass = 10*t", f"fluence = {size} * exp(-t)"], t=6.0)
    problem.model.add_subsystem("shield", shield, promotes=["*"])
    problem.model.add_design_var("t", lower=1, upper=1e21)
    problem.model.add_objective("mass")
    problem.model.add_constraint("fluence", upper=bound, **options)
    result = rb.Study.from_problem(problem).optimize("deterministic")
    assert result.x["t"] == pytest.approx(np.log(100), rel=1e-4)
    assert result.bounds["t"] == (1, np.inf)


class States(om.ImplicitComponent):
    """The first element is free, and the second is twice the first."""

    def setup(self):
        self.add_output("v", np.ones(2))
        self.declare_partials("v", "v", val=np.array([[-1.0, 0.0], [-2.0, 1.0]]))

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["v"] = [0.0, outputs["v"][1] - 2 * outputs["v"][0]]

    def solve_nonlinear(self, inputs, outputs):
        outputs["v"][1] = 2 * outputs["v"][0]


def with_a_state_designed(index):
    problem = om.Problem(reports=False)
    states = problem.model.add_subsystem("states", States(), promotes=["*"])
    states.linear_solver = om.DirectSolver()
    problem.model.add_subsystem("c", om.ExecComp("f = (v[1] - 3)**2", v=np.ones(2)), promotes=["*"])
    problem.model.add_design_var("v", lower=0, upper=5, indices=[index])
    problem.model.add_objective("f")
    return rb.Study.from_problem(problem)


def test_a_free_state_can_be_designed_and_a_solved_one_cannot():
    result = with_a_state_designed(0).optimize("deterministic")
    assert result.converged
    assert result.x["v"] == pytest.approx(1.5, abs=1e-4)
    with pytest.raises(rb.StudyError, match="a state that the model solves for"):
        with_a_state_designed(1).optimize("deterministic")


def test_a_design_reaches_an_input_that_takes_its_shape_by_connection():
    problem = om.Problem(reports=False)
    bowl = om.ExecComp("f = sum((x - 3)**2)", x={"shape_by_conn": True})
    problem.model.add_subsystem("bowl", bowl, promotes=["*"])
    problem.model.set_input_defaults("x", np.ones(3))
    problem.model.add_design_var("x", lower=0, upper=2)
    problem.model.add_objective("f")
    problem.setup()
    rb.Study.from_problem(problem).optimize("deterministic").apply_to(problem)
    problem.run_model()
    assert problem["x"] == pytest.approx([2, 2, 2])
