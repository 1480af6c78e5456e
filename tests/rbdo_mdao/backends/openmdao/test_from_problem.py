"""A finished script as the study. The expected values are the script's own, or closed forms."""

import pickle
import sqlite3
import threading
from contextlib import closing
from pathlib import Path

import cloudpickle
import numpy as np
import openmdao.api as om
import pytest
from scipy import stats

import rbdo_mdao as rb
from rbdo_mdao.runs.folders.diagram import diagram_problem
from tests.support import scripts
from tests.support.own_models import beta_of, group, with_line_inputs
from tests.support.scripts import problem_of, section, section_height

STAGES = ("setup", "final_setup", "run_model", "run_driver")


def nominal(study):
    return study.optimize("deterministic", verify=False)


def reliable_section(source):
    study = rb.Study.from_problem(source)
    study.set_scatter("moment", rb.Normal(cov=0.1))
    study.set_target("stress", beta=3)
    return study


def state_of(problem):
    vectors = problem.model.get_nonlinear_vectors()
    declared = [*problem.model.get_design_vars(), *problem.model.get_responses()]
    return [v.asarray().tolist() for v in vectors], declared, problem.model.c.iter_count


@pytest.mark.parametrize("stage", STAGES[1:])
def test_the_problem_stays_as_it_is_until_the_design_is_applied(stage):
    problem = section()
    getattr(problem, stage)()
    before = state_of(problem)
    result = reliable_section(problem).optimize("pma", verify=False)
    assert state_of(problem) == before
    assert dict(result.x) == pytest.approx({"w": 35, "h": section_height(2.6e6)}, rel=1e-5)
    assert result.calls.gradients and not result.warnings
    result.apply_to(problem)
    problem.run_model()
    assert problem["stress"] == pytest.approx(result.constraints["stress"].value, rel=1e-12)
    assert problem.run_driver().success
    assert problem["h"] == pytest.approx(section_height())


def test_a_function_that_builds_a_problem_or_only_returns_one():
    problem = section()
    problem.run_model()
    before = state_of(problem)
    for source in (section, lambda: problem):
        assert nominal(rb.Study.from_problem(source)).x["h"] == pytest.approx(section_height())
    assert state_of(problem) == before


def test_later_changes_to_the_problem_do_not_reach_the_study_but_its_own_do():
    problem = section()
    study = rb.Study.from_problem(problem)
    problem.set_val("k", 100)
    study.set_val("moment", 3e6)
    assert nominal(study).x["h"] == pytest.approx(section_height(3e6))


@pytest.mark.parametrize("stages", range(len(STAGES) + 1))
def test_sellar_at_each_stage_of_its_script(stages):
    problem = scripts.sellar()
    for stage in STAGES[:stages]:
        getattr(problem, stage)()
    result = nominal(rb.Study.from_problem(problem))
    assert (problem.model.pathname is None) == (stages == 0)
    # The optimum in OpenMDAO's user guide.
    assert result.converged and result.objective == pytest.approx(3.18339395, rel=1e-6)
    result.apply_to(problem)
    assert problem["z"] == pytest.approx([1.977639, 0], abs=1e-5)


@pytest.mark.parametrize("run_first", [False, True])
def test_the_beam(run_first):
    problem, own = scripts.beam(), scripts.beam()
    own.run_driver()
    result = nominal(rb.Study.from_problem(own if run_first else problem))
    assert result.converged and result.calls.gradients
    assert result.objective == pytest.approx(own["compliance_comp.compliance"].item(), rel=1e-6)
    assert result.x["h"] == pytest.approx(own["h"], rel=2e-3)


@pytest.mark.slow
def test_an_openaerostruct_wing():
    pytest.importorskip("openaerostruct")
    problem = scripts.wing()
    study = rb.Study.from_problem(problem)
    problem.run_driver()
    result = nominal(study)
    assert result.converged
    assert result.objective == pytest.approx(problem["cruise.fuelburn"].item(), rel=1e-5)


def awkward(rng):
    """The point nearest to `aim`, within bounds that are declared in every way there is."""
    inner = om.Group()
    metres = {"units": "m", "shape": (2, 3)}
    inner.add_subsystem("twice", om.ExecComp("y = 2*x", x=metres, y=metres), promotes=["*"])
    model = om.Group()
    model.add_subsystem("given", om.IndepVarComp("x", np.full((2, 3), 150.0), units="cm"))
    model.add_subsystem("inner", inner)
    aim = rng.uniform(0, 4, (2, 3))
    far = om.ExecComp("f = -k*sum((x - aim)**2)", x=metres, aim=aim, k=np.r_[1.0, 2], f=np.ones(2))
    model.add_subsystem("far", far)
    model.connect("given.x", ["inner.x", "far.x"])

    def scaling():
        size, shift = rng.uniform(0.5, 2), rng.uniform(-1, 1)
        return [{}, {"scaler": size, "adder": shift}, {"ref": shift + size, "ref0": shift}][
            rng.integers(3)
        ]

    chosen = {"indices": [[-1, 1, 2, 4], [1, 2, 4, 5]][rng.integers(2)], "flat_indices": True}
    # Without units these are the source's centimetres, not the input's metres.
    inner_or_source = ["inner.x", "given.x"][rng.integers(2)]
    model.add_design_var(inner_or_source, lower=50, upper=[350, 340, 330, 320], ref=100, **chosen)
    inner.add_constraint("y", upper=0.005, units="km", indices=om.slicer[0, 1:], ref=1e-3)
    inner.add_constraint(
        "y", lower=[-1e21, 3.5], indices=om.slicer[1, :2], alias="low", **scaling()
    )
    model.add_constraint(
        "inner.y", equals=2.5, indices=[-1], flat_indices=True, alias="on", **scaling()
    )
    model.add_objective("far.f", index=-1, **[{"scaler": -2.0}, {"ref": -3.0}][rng.integers(2)])
    return problem_of(model, tol=1e-12).setup()


@pytest.mark.filterwarnings("ignore:The following")
@pytest.mark.parametrize("seed", range(4))
def test_units_indices_aliases_and_scaling_mean_what_they_mean_to_the_driver(seed):
    problem, own = (awkward(np.random.default_rng(seed)) for _ in range(2))
    assert own.run_driver().success
    result = nominal(rb.Study.from_problem(problem))
    assert result.maximize and result.objective == pytest.approx(own["far.f"][1], rel=1e-5)
    assert set(result.constraints) == {"inner.y[1]", "inner.y[2]", "low", "on"}
    result.apply_to(problem)
    assert problem["given.x"] == pytest.approx(own["given.x"], abs=0.1)


def test_a_negative_scaler_turns_a_constraint_round_as_it_does_for_the_driver():
    model = group(c=om.ExecComp(["f = x**2", "g = 2*x"], do_coloring=False))
    model.add_design_var("x", lower=-5, upper=5)
    model.add_objective("f")
    model.add_constraint("g", upper=3, scaler=-1)
    problem = problem_of(model).setup()
    result = nominal(rb.Study.from_problem(problem))
    assert "'g' has a negative scaler" in result.warnings[0]
    problem.run_driver()
    assert result.x["x"] == pytest.approx(problem["x"].item()) == 1.5


def test_a_constraint_on_an_input_that_reads_a_part_of_its_source_holds_the_whole():
    model = om.Group()
    model.add_subsystem("given", om.IndepVarComp("x", np.full(2, 3.0)))
    model.add_subsystem("all", om.ExecComp("f = sum(x)", x=np.ones(2)))
    model.add_subsystem("one", om.ExecComp("y = x"))
    model.connect("given.x", "all.x")
    model.connect("given.x", "one.x", src_indices=[1])
    model.add_design_var("given.x", lower=0, upper=5)
    model.add_constraint("one.x", lower=1)
    model.add_objective("all.f")
    problem = problem_of(model).setup()
    result = nominal(rb.Study.from_problem(problem))
    problem.run_driver()
    assert result.x["given.x"] == pytest.approx(problem["given.x"]) == [1, 1]


class Line(om.ExplicitComponent):
    """y = 3 a + 4 b, from parts that no ordinary copy keeps, with an adjoint only."""

    def initialize(self):
        self.options.declare("slope", default=None, recordable=False)

    def setup(self):
        self.add_input("a")
        self.add_input("b")
        self.add_discrete_input("steep", False)
        self.add_output("y")
        self.read = lambda name: self.get_nonlinear_vectors()[0][name]

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        steep = 4 if discrete_inputs["steep"] else 0
        outputs["y"] = self.options["slope"]() * self.read("a") + steep * self.read("b")

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode, discrete_inputs=None):
        assert mode == "rev"
        for name, slope in (("a", 3), ("b", 4)):
            if name in d_inputs:
                d_inputs[name] += slope * d_outputs["y"]


def line_problem():
    problem = problem_of(group(line=Line(), also=om.ExecComp("z = y*ones(5)", z=np.ones(5))))
    problem.model_options["*"] = {"slope": lambda: 3}
    problem.setup(mode="rev")
    problem.set_val("steep", True)
    problem.run_model()
    return problem


def test_options_closures_discrete_values_and_the_derivative_mode_carry_over():
    study = with_line_inputs(rb.Study.from_problem(line_problem()), y="z")
    for each in (study, pickle.loads(cloudpickle.dumps(study))):
        found = each.assess(method="ria")
        assert found["z"].beta == pytest.approx([2] * 5)
        assert found.calls.gradients and not found.warnings


def test_a_solver_that_was_changed_after_setup_carries_over():
    problem = scripts.sellar().setup()
    problem.model.cycle.nonlinear_solver = om.NonlinearBlockGS(maxiter=2)
    with pytest.raises(rb.ReliabilityError, match="failed to converge in 2 iterations"):
        nominal(rb.Study.from_problem(problem))


@pytest.mark.filterwarnings("ignore:Constraints or objectives")
def test_a_problem_without_derivatives_is_differenced():
    result = nominal(rb.Study.from_problem(section(derivatives=False)))
    assert (result.x["h"], result.calls.gradients) == (pytest.approx(section_height()), 0)


def test_components_that_the_driver_ran_only_once_run_at_every_point():
    model = group(
        pre=om.ExecComp("need = 2*load"),
        main=om.ExecComp(["g = t - need", "f = t"], do_coloring=False),
        post=om.ExecComp("price = 3*f"),
    )
    model.add_design_var("t", lower=0, upper=10)
    model.add_objective("f")
    model.add_constraint("g", lower=0)
    problem = problem_of(model, group_by_pre_opt_post=True).setup()
    problem.run_driver()
    study = rb.Study.from_problem(problem)
    study.set_scatter("load", rb.Normal(std=0.1))
    study.set_target("g", beta=3)
    study.add_output("price")
    result = study.optimize("pma", verify=False)
    assert (result.outputs["price"], result.warnings) == (pytest.approx(3 * 2.6), ())


def test_recorders_and_reports_are_left_alone(monkeypatch):
    monkeypatch.setenv("OPENMDAO_REPORTS", "1")
    problem = om.Problem(scripts.sellar().model, scripts.sellar().driver, reports=["n2", "inputs"])
    recorder = om.SqliteRecorder(Path("cases.sql").absolute())
    for owner in (problem, problem.driver, problem.model, problem.model.nonlinear_solver):
        owner.add_recorder(recorder)
    study = rb.Study.from_problem(problem)
    assert list(Path().iterdir()) == []
    problem.setup()
    problem.run_driver()

    def files():
        return {path: path.stat().st_mtime_ns for path in Path().rglob("*")}

    before = files()
    for each in (study, pickle.loads(cloudpickle.dumps(rb.Study.from_problem(problem)))):
        assert nominal(each).converged
    assert files() == before


def test_what_cannot_be_copied_is_shared_and_only_workers_refuse_it():
    problem = section()
    problem.model.c.lock = threading.Lock()
    study = reliable_section(problem)
    assert beta_of(study, "stress") == pytest.approx((250 / 240 - 1) / 0.1)
    with pytest.raises(rb.StudyError, match="cannot be sent to workers"):
        study.assess(workers=2)


@pytest.mark.slow
@pytest.mark.parametrize("as_function", [False, True])
def test_workers_and_resuming(as_function):
    def study():
        problem = scripts.sellar().setup()
        problem.run_driver()
        made = rb.Study.from_problem(scripts.sellar if as_function else problem)
        made.set_scatter("z[0]", rb.Normal(std=0.05))
        made.set_target("con1", pf=0.01)
        return made

    alone = study().optimize("pma", verify=False, out="run")
    assert alone.converged
    sample = rb.MCS(samples=40)
    assert study().assess(alone.x, sample, workers=2) == study().assess(alone.x, sample)
    Path("run/result.json").unlink()
    with closing(sqlite3.connect("run/evaluations.sqlite")) as store, store:
        (table,) = store.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchone()
        store.execute(f"DELETE FROM {table} WHERE rowid > 30")
    assert study().optimize("pma", verify=False, resume="run") == alone


def test_the_diagram_shows_the_problems_own_components():
    problem = section()
    problem.run_driver()
    diagram = diagram_problem(reliable_section(problem)._model, rb.PMA())
    assert isinstance(diagram.model.model.c, om.ExecComp)


def test_a_run_is_not_resumed_about_another_mean():
    reliable_section(section()).assess(method="ria", out="run")
    changed = section()
    changed.set_val("moment", 1e6)
    with pytest.raises(rb.StudyError, match="mean of 'moment' = 1000000"):
        reliable_section(changed).assess(method="ria", resume="run")


def doubled():
    model = group(c=om.ExecComp("y = 2*x + k", shape=3, has_diag_partials=True))
    model.add_design_var("x", lower=0, upper=5)
    model.add_constraint("y", upper=4)
    return rb.Study.from_problem(problem_of(model))


def test_scatter_and_targets_by_element_and_the_last_call_holds():
    study = doubled()
    study.set_scatter("x[2]", rb.Normal(std=9))
    study.set_scatter("x", rb.Normal(std=0.25))
    study.set_scatter("x[0]", rb.Normal(std=0.1))
    study.set_scatter("k[1]", rb.Normal(std=9))
    study.set_scatter("k[1]", rb.Normal(std=1.2))
    study.set_target("y", pf=[0.1, 0.2, 0.3])
    study.set_target("y[1]", pf=0.01)
    assert study.assess(method="ria")["y"].beta == pytest.approx([5, 1 / 1.3, 2])
    study.add_system("any")
    study.set_target("any", pf=0.4)
    found = study.assess(method=rb.MCS(samples=10))
    assert dict(found.targets) == {"y[0]": 0.1, "y[1]": 0.01, "y[2]": 0.3, "any": 0.4}


@pytest.mark.parametrize(
    ("scatter", "pf"),
    [
        (rb.Uniform(lower=-2, upper=2), 0.25),
        (rb.Normal(std=1).truncated(lower=-1, upper=2), stats.truncnorm(-1, 2).sf(1)),
        (stats.logistic(), stats.logistic.sf(1)),
        (rb.Exponential(), np.exp(-2)),
    ],
)
def test_any_scatter_centres_on_a_fixed_inputs_value(scatter, pf):
    study = doubled()
    study.set_scatter("k[0]", scatter)
    study.set_val("x", [1.0, 0, 0])
    assert study.assess(method=rb.MCS(samples=2000))["y[0]"].pf == pytest.approx(pf, abs=0.02)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda s: s.set_target("stres", pf=0.1), "Did you mean 'stress'"),
        (lambda s: s.set_target("w", pf=0.1), "Use its alias, 'wide_enough'"),
        (lambda s: s.set_target("stress"), "needs pf or beta"),
        (lambda s: s.set_target("stress", pf=5), "fraction"),
        (lambda s: s.set_target("stress", pf=[0.1, 0.2]), "has 2 values"),
        (lambda s: s.set_target("stress[3]", pf=0.1), "no element of a constraint"),
        (lambda s: s.set_scatter("w[3]", rb.Normal(std=1)), "no element of a design variable"),
        (lambda s: s.set_scatter("momnt", rb.Normal(std=1)), "Did you mean 'moment'"),
        (lambda s: s.set_scatter("area", rb.Normal(std=1)), "an output"),
        (lambda s: s.set_scatter("c.w", rb.Normal(std=1)), "one input of the model"),
        (lambda s: s.set_scatter("w", rb.Normal(mean=3, std=1)), "Leave mean= out"),
        (lambda s: s.set_scatter("w", 0.2), "not a distribution"),
        (lambda s: s.add_design_var("w", 0, 1), "set_scatter"),
        (lambda s: s.add_constraint("stress", upper=1, pf=0.1), "set_target"),
        (lambda s: rb.Study(section()), r"Study.from_problem\(problem\)"),
        (lambda s: rb.Study(section().model), r"Study.from_problem\(problem\)"),
        (lambda s: with_line_inputs(rb.Study(section)).assess(), "Study.from_problem"),
        (lambda s: rb.Study.from_problem(om.Group()), "but got Group"),
        (lambda s: rb.Study.from_problem(om.Group), "but got Group"),
        (lambda s: rb.Study.from_problem(lambda size: None), "without arguments"),
        (lambda s: rb.Study.from_problem(lambda: 1 / 0), "cannot be set up: ZeroDivisionError"),
        (lambda s: nominal(s).apply_to(s), "needs an om.Problem"),
        (lambda s: nominal(s).apply_to(scripts.sellar()), "cannot take 'w'"),
    ],
)
def test_mistakes(mistake, message):
    study = rb.Study.from_problem(section())
    with pytest.raises(rb.StudyError, match=message):
        mistake(study)
        study.assess(method="ria")


def test_an_equality_takes_no_target():
    with pytest.raises(rb.StudyError, match="fails for certain"):
        rb.Study.from_problem(scripts.beam()).set_target("volume_comp.volume", pf=0.1)


def test_a_design_is_applied_whole_or_not_at_all():
    result = nominal(rb.Study.from_problem(section()))
    other = problem_of(group(c=om.ExecComp("y = w*sum(h)", h=np.ones(2)))).setup()
    with pytest.raises(rb.StudyError, match=r"'h' has shape \(2,\)"):
        result.apply_to(other)
    assert other["w"] == 1


def test_applying_a_design_that_misses_its_target_warns():
    problem = section()
    result = reliable_section(problem).optimize("deterministic", verify=300)
    with pytest.warns(UserWarning, match="The design was applied"):
        result.apply_to(problem)


def test_a_groups_own_declarations_are_named_unless_the_study_has_them():
    def model():
        whole = group(c=om.ExecComp("y = 3*a + 4*b"))
        whole.add_design_var("a")
        whole.add_constraint("c.y", upper=12)
        whole.add_constraint("a", lower=0, alias="positive")
        whole.add_objective("b")
        return whole

    expected = "declares the constraint 'positive', the objective 'b', which this study ignores"
    (warning,) = with_line_inputs(rb.Study(model)).assess(method="ria").warnings
    assert expected in warning
