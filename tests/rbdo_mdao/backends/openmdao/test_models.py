"""Existing OpenMDAO models run unchanged. Each is linear, so its beta has a closed form."""

import os

import numpy as np
import openmdao.api as om
import pytest

import rbdo_mdao as rb
from rbdo_mdao.backends.backend import Job, Kind, Port, Recipe
from rbdo_mdao.backends.openmdao.backend import OpenMDAOBackend
from tests.support.own_models import LINE_BETA, beta_of, component, group, line, with_line_inputs


def assert_line(study, analytic=True):
    found = study.assess(method="ria")
    assert next(iter(found.values())).beta == pytest.approx(LINE_BETA, abs=1e-4)
    assert (found.calls.gradients > 0) == analytic
    assert found.warnings == ()


def nested():
    inner = om.Group()
    inner.add_subsystem("triple", om.ExecComp("t = 3*a"), promotes_inputs=["a"])
    inner.add_subsystem("add", om.ExecComp("y = t + 4*b"), promotes_outputs=[("y", "total")])
    inner.connect("triple.t", "add.t")
    model = om.Group()
    model.add_subsystem("inner", inner, promotes_outputs=["total"])
    return model


@pytest.mark.parametrize(
    "names",
    [("inner.a", "inner.add.b", "total"), ("inner.triple.a", "inner.add.b", "inner.add.y")],
)
def test_promoted_and_absolute_names(names, capfd):
    assert_line(with_line_inputs(rb.Study(nested), *names))
    assert capfd.readouterr() == ("", "")
    assert os.listdir() == []


def test_input_defaults_give_the_units_and_the_start():
    def model():
        both = group(
            first=om.ExecComp("t = 3*a", a={"units": "m"}, t={"units": "m"}),
            second=om.ExecComp(
                "y = t + a/1000 + c", a={"units": "mm"}, t={"units": "m"}, y={"units": "m"}
            ),
        )
        both.set_input_defaults("a", 150.0, units="cm")
        both.set_input_defaults("c", 2.0)
        return both

    study = rb.Study(model)
    study.add_design_var("a", 0, 500, scatter=rb.Normal(std=10))
    study.add_constraint("y", upper=9000, units="mm")
    found = study.assess(method="ria")
    assert (found.at["a"], found.units["a"]) == (150, "cm")
    assert found["y"].beta == pytest.approx((9 - 4 * 1.5 - 2) / 0.4)


@pytest.mark.parametrize("names", [("given.p", "given.q"), ("sum.a", "sum.b")])
def test_independent_variables_by_source_or_by_target(names):
    def model():
        whole, given = om.Group(), om.IndepVarComp("p", 0.0)
        given.add_output("q", 0.0)
        whole.add_subsystem("given", given)
        whole.add_subsystem("sum", om.ExecComp("y = 3*a + 4*b"))
        whole.connect("given.p", "sum.a")
        whole.connect("given.q", "sum.b")
        return whole

    assert_line(with_line_inputs(rb.Study(model), *names, "sum.y"))


def sliced():
    model = om.Group()
    model.add_subsystem("sum", om.ExecComp("y = 3*a + 4*b"), promotes_outputs=["y"])
    model.promotes("sum", inputs=[("a", "v")], src_indices=[2], src_shape=(3,))
    model.promotes("sum", inputs=[("b", "v")], src_indices=[0], src_shape=(3,))
    model.set_input_defaults("v", np.zeros(3))
    return model


def test_src_indices():
    assert_line(with_line_inputs(rb.Study(sliced), "sum.a", "sum.b"))
    study = rb.Study(sliced)
    study.add_random_param("v", rb.Normal(mean=[1, 2], std=0.1), indices=[2, 0])
    study.add_constraint("y", upper=12)
    assert_line(study)


def test_two_names_of_one_input_are_a_duplicate():
    study = with_line_inputs(rb.Study(sliced), "sum.a", "v")
    with pytest.raises(rb.StudyError, match=r"'v\[2\]' is a duplicate of 'sum.a'"):
        study.assess()


def test_a_models_own_optimization_problem_is_ignored():
    class Posed(om.Group):
        def setup(self):
            expression = om.ExecComp("y = 3*a + 4*b", a={"units": "m"}, y={"units": "m"})
            self.add_subsystem("sum", expression, promotes=["*"])
            self.add_subsystem("other", om.ExecComp("f = z**2"), promotes=["*"])
            self.add_design_var("a", lower=0, upper=1, ref=100, units="mm")
            self.add_design_var("z")
            self.add_constraint("y", upper=1, scaler=7, units="cm")
            self.add_objective("f")

    found = with_line_inputs(rb.Study(Posed)).assess(method="ria")
    assert found["y"].beta == pytest.approx(LINE_BETA) and found.calls.gradients
    (warning,) = found.warnings
    assert "declares the design variable 'z', the objective 'f', which" in warning


def test_units_with_offsets_and_scaled_outputs():
    class Heater(om.ExplicitComponent):
        def setup(self):
            self.add_input("cold", units="degK")
            self.add_output("hot", units="degK", ref=900, ref0=200, res_ref=50)
            self.declare_partials("hot", "cold", val=2.0)

        def compute(self, inputs, outputs):
            outputs["hot"] = 2 * inputs["cold"]

    study = rb.Study(Heater)
    study.add_design_var("cold", 0, 200, start=68, units="degF", scatter=rb.Normal(std=9))
    study.add_objective("hot", units="degC", maximize=True)
    study.add_constraint("hot", upper=400, units="degC", beta=2)
    result = study.optimize("pma", verify=False)
    kelvin = 673.15 / 2 - 2 * 5
    assert result.x["cold"] == pytest.approx(kelvin * 1.8 - 459.67)
    assert result.objective == pytest.approx(380)
    assert result.warnings == ()


def test_discrete_inputs_and_connections():
    class Material(om.ExplicitComponent):
        def setup(self):
            self.add_discrete_input("grade", "soft")
            self.add_discrete_output("factor", 0)

        def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
            discrete_outputs["factor"] = {"soft": 1, "hard": 3}[discrete_inputs["grade"]]

    class Part(om.ExplicitComponent):
        def setup(self):
            self.add_discrete_input("factor", 0)
            self.add_input("a")
            self.add_input("b")
            self.add_output("y")
            self.declare_partials("*", "*")

        def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
            outputs["y"] = discrete_inputs["factor"] * inputs["a"] + 4 * inputs["b"]

        def compute_partials(self, inputs, partials, discrete_inputs):
            partials["y", "a"], partials["y", "b"] = discrete_inputs["factor"], 4

    study = with_line_inputs(rb.Study(lambda: group(material=Material(), part=Part())))
    study.set_val("grade", "hard")
    assert_line(study)
    study.add_random_param("grade", rb.Normal(mean=0, std=1))
    with pytest.raises(rb.StudyError, match="'grade' is discrete"):
        study.assess()


def test_a_group_that_orders_itself():
    def model(auto_order):
        both = group(second=om.ExecComp("y = t + 4*b"), first=om.ExecComp("t = 3*a"))
        both.options["auto_order"] = auto_order
        return both

    assert_line(with_line_inputs(rb.Study(lambda: model(True))))
    with pytest.raises(rb.StudyError, match="'second' runs before 'first'"):
        with_line_inputs(rb.Study(lambda: model(False))).assess()


def test_two_dimensional_arrays_with_indices(capfd, recwarn):
    weights = np.arange(1.0, 7).reshape(2, 3)
    shaped = {"shape": (2, 3)}
    study = rb.Study(lambda: om.ExecComp(["y = w*x", "f = sum(x)"], w=weights, x=shaped, y=shaped))
    study.set_val("x", 1.0)
    study.set_val("x", 5.0, indices=(0, 0))
    study.add_design_var("x", 0, 9, scatter=rb.Normal(std=0.1), indices=om.slicer[1, :])
    study.add_random_param("x", rb.Normal(mean=2, std=1), indices=[1], flat_indices=True)
    study.add_objective("f", maximize=True)
    study.add_constraint("y", upper=12, beta=[1, 2, 3], indices=om.slicer[1, :])
    study.add_output("y")
    result = study.optimize("pma", verify=False)
    expected = 12 / weights[1] - [0.1, 0.2, 0.3]
    assert result.x["x"] == pytest.approx(expected)
    assert list(result.constraints) == ["y[3]", "y[4]", "y[5]"]
    assert result.outputs["y"] == pytest.approx(weights * [[5, 2, 1], expected])
    assert (os.listdir(), recwarn.list, capfd.readouterr()) == ([], [], ("", ""))


def test_only_the_components_that_an_output_needs_are_run():
    costly = []

    class Costly(om.ExplicitComponent):
        def setup(self):
            self.add_input("a")
            self.add_output("f")
            self.declare_partials("f", "a")

        def compute(self, inputs, outputs):
            costly.append("run")
            outputs["f"] = inputs["a"]

        def compute_partials(self, inputs, partials):
            costly.append("linearization")
            partials["f", "a"] = 1

    study = rb.Study(lambda: group(costly=Costly(), sum=om.ExecComp("y = 3*a + 4*b")))
    with_line_inputs(study).add_objective("f")
    assert_line(study)
    study.assess(method=rb.MCS(samples=50))
    assert costly == []
    study.add_constraint("f", upper=1.3)
    found = study.assess(method="ria")
    assert (found["y"].beta, found["f"].beta) == pytest.approx((2, 3))


def batched_line(sizes, mixing=False):
    class Batched(om.ExplicitComponent):
        def initialize(self):
            self.options.declare("num_nodes", types=int)

        def setup(self):
            nodes = self.options["num_nodes"]
            self.add_input("a", shape=nodes)
            self.add_input("b", shape=1 if mixing else nodes)
            self.add_input("weights", shape=2)
            self.add_output("y", shape=nodes)

        def compute(self, inputs, outputs):
            sizes.append(len(inputs["a"]))
            outputs["y"] = inputs["weights"][0] * inputs["a"] + inputs["weights"][1] * inputs["b"]

    return Batched


@pytest.mark.parametrize("shared_input", [False, True])
def test_num_nodes_runs_batches_where_every_varied_input_has_nodes(shared_input):
    sizes, method = [], rb.MCS(samples=3000)
    study = with_line_inputs(rb.Study(batched_line(sizes, shared_input)))
    study.set_val("weights", [3, 4])
    found = study.assess(method=method)
    assert (
        found["y"].pf == with_line_inputs(rb.Study.from_function(line)).assess(None, method)["y"].pf
    )
    assert sum(sizes) == found.calls.values == 3000
    assert (max(sizes) == 1) == shared_input


def test_a_sum_over_the_nodes_is_not_batched():
    def model(num_nodes):
        each = {"shape": num_nodes}
        return group(
            total=om.ExecComp("s = sum(a)", a=each),
            rest=om.ExecComp("y = 3*s + 4*b", b=each, y=each),
        )

    studies = rb.Study(model), rb.Study.from_function(line)
    ours, plain = (with_line_inputs(s).assess(method=rb.MCS(samples=400))["y"] for s in studies)
    assert ours.pf == plain.pf > 0


def test_one_instance_is_not_set_up_twice():
    instance = component(line, "ab", "y")()
    first = with_line_inputs(rb.Study(lambda: instance))
    assert beta_of(first) == pytest.approx(LINE_BETA)
    with pytest.raises(rb.StudyError, match="already set up"):
        beta_of(with_line_inputs(rb.Study(lambda: instance)))
    assert beta_of(first) == pytest.approx(LINE_BETA)


def test_a_model_that_cannot_be_set_up_names_the_cause():
    def model():
        both = group(sum=om.ExecComp("y = 3*a + 4*b"))
        both.connect("nowhere", "a")
        return both

    with pytest.raises(rb.StudyError, match=r"(?s)cannot be set up.*nowhere"):
        beta_of(with_line_inputs(rb.Study(model)))


@pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.UnitsWarning")
def test_a_hessian_is_carried_through_units_and_src_indices():
    """y = p**2 q + plain, of p = 100 v[2] in cm and q = v[0] in m. The study has v in mm."""

    class Product(om.ExplicitComponent):
        def setup(self):
            self.add_input("p", units="cm")
            self.add_input("plain")
            self.add_input("q", units="m")
            self.add_output("y")
            self.declare_partials("y", "*", method="cs")

        def compute(self, inputs, outputs):
            outputs["y"] = inputs["p"] ** 2 * inputs["q"] + inputs["plain"]

        def compute_hessian(self, inputs, of, wrt):
            assert (of, wrt) == ("y", ["p", "q"])
            p, q = inputs["p"][0], inputs["q"][0]
            return [[2 * q, 2 * p], [2 * p, 0]]

    def model():
        whole = om.Group()
        whole.add_subsystem("given", om.IndepVarComp("v", np.ones(3), units="m"))
        whole.add_subsystem("c", Product())
        for name, element in (("p", 2), ("plain", 1), ("q", 0)):
            whole.connect("given.v", f"c.{name}", src_indices=[element])
        return whole

    inputs = (Port("given.v", "mm", [0, 2]),)
    backend = OpenMDAOBackend(Recipe(OpenMDAOBackend, model, (), inputs, (Port("c.y"),)))
    # In millimetres, y = 1e-5 v[0] v[2]**2 + 1.
    done = backend.execute(Job(Kind.HESSIANS, (0,), np.array([[3000.0, 500.0]]), (0, 1)))
    assert done.numbers == pytest.approx([7501, 2.5, 30, 0, 0.01, 0.01, 0.06])
