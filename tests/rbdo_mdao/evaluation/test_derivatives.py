"""Missing or wrong partials are noticed and differenced. Expected values are closed forms."""

import numpy as np
import openmdao.api as om
import pytest

import rbdo_mdao as rb
from tests.support.own_models import (
    LINE_BETA,
    YOUN_CHOI_OPTIMUM,
    beta_of,
    component,
    group,
    line,
    rounded,
    with_line_inputs,
    with_youn_choi_design,
    youn_choi,
)

DECLARATIONS = {
    "right": lambda c: [c.declare_partials("y", "a", val=3), c.declare_partials("y", "b", val=4)],
    "none": lambda c: None,
    "partly": lambda c: c.declare_partials("y", "a", val=3),
    "unfilled": lambda c: c.declare_partials("y", "*"),
    "wrong": lambda c: c.declare_partials("y", "*", val=3),
    "nan": lambda c: c.declare_partials("y", "*", val=np.nan),
    "fd": lambda c: c.declare_partials("y", "*", method="fd"),
    "cs": lambda c: c.declare_partials("y", "*", method="cs"),
}


@pytest.mark.parametrize("behind_another", [False, True])
@pytest.mark.parametrize("partials", DECLARATIONS)
def test_every_kind_of_declaration(partials, behind_another, capfd, recwarn):
    runs = []

    class Line(component(line, "ab", "y", runs)):
        setup_partials = DECLARATIONS[partials]

    def chained():
        return group(line=Line(), copy=om.ExecComp("z = y"))

    name = "z" if behind_another else "y"
    study = with_line_inputs(rb.Study(chained if behind_another else Line), y=name)
    found = study.assess(method="ria")
    assert found[name].beta == pytest.approx(LINE_BETA, abs=1e-6)
    assert found.calls.values == sum(not np.iscomplexobj(run["a"]) for run in runs)
    wrong = partials in ("partly", "unfilled", "wrong", "nan")
    partly = behind_another and partials in ("none", "fd")
    assert bool(found.warnings) == (wrong or partly)
    assert capfd.readouterr() == ("", "")
    assert not recwarn.list


def test_a_gradient_saves_runs_and_a_missing_entry_is_noticed():
    def assessed(gradient):
        study = with_line_inputs(rb.Study.from_function(line, gradient=gradient))
        found = study.assess(method="ria")
        assert found["y"].beta == pytest.approx(LINE_BETA, abs=1e-6)
        return found

    whole, partial = assessed(lambda a, b: {"a": 3, "b": 4}), assessed(lambda a, b: {"y": {"a": 3}})
    assert whole.calls.values < assessed(None).calls.values
    assert whole.warnings == ()
    assert "derivatives of 'y' are missing" in partial.warnings[0]


def test_a_missing_partial_that_is_zero_at_the_means():
    study = rb.Study.from_function(lambda a, b: a + b**2, gradient=lambda a, b: {"a": 1})
    for name in "ab":
        study.add_random_param(name, rb.Normal(mean=0, std=1))
    study.add_constraint("y", upper=3)
    found = study.assess(method=rb.SSMCS(samples=10_000))
    sampled = study.assess(method=rb.MCS(samples=10_000))
    assert sampled["y"].interval[0] < found["y"].pf < sampled["y"].interval[1]


def test_a_missing_partial_of_a_tightly_held_design_variable():
    def bowl(a, b):
        return {"f": (a - 2) ** 2 + (b - 3) ** 2, "g": a + b}

    def gradient(a, b):
        return {"f": {"a": 2 * (a - 2)}, "g": {"a": 1, "b": 1}}

    study = rb.Study.from_function(bowl, gradient=gradient)
    study.add_design_var("a", 0, 10, start=5)
    study.add_design_var("b", 0, 10, start=5, scatter=rb.Normal(std=1e-5))
    study.add_objective("f")
    study.add_constraint("g", upper=20, pf=0.01)
    result = study.optimize("deterministic", verify=False)
    assert dict(result.x) == pytest.approx({"a": 2, "b": 3}, abs=1e-3)


@pytest.mark.parametrize("method", ["ria", "sorm", "ss-mcs"])
def test_inputs_of_very_different_sizes(method):
    def study(small, large):
        study = rb.Study.from_function(
            lambda a, b, c: 1e-8 * ((a / small) ** 2 + b / large + c / small), vectorized=True
        )
        study.add_random_param("a", rb.Normal(mean=-small, std=0.1 * small))
        study.add_random_param("b", rb.Normal(mean=large, std=0.1 * large))
        study.add_random_param("c", rb.Normal(mean=0, std=0.1 * small))
        study.add_constraint("y", upper=2.5e-8)
        return study.assess(method=method)["y"].beta

    assert study(1e-9, 1e9) == pytest.approx(study(1, 1), abs=1e-3)


@pytest.mark.parametrize(
    ("digits", "error"), [(10, 1e-4), (7, 1e-3), (5, 0.01), (4, 0.05), (3, 0.3)]
)
def test_an_output_printed_to_few_digits(digits, error):
    study = rb.Study.from_function(lambda a, b: rounded(line(a, b)["y"], digits))
    assert beta_of(with_line_inputs(study)) == pytest.approx(LINE_BETA, abs=error)


@pytest.mark.parametrize(("digits", "method"), [(6, "auto"), (6, "ria"), (4, "pma")])
def test_optimizing_outputs_printed_to_few_digits(digits, method):
    def printed(x1, x2):
        return {name: rounded(value + 1, digits) - 1 for name, value in youn_choi(x1, x2).items()}

    result = with_youn_choi_design(rb.Study.from_function(printed)).optimize(method, verify=False)
    assert result.converged
    assert dict(result.x) == pytest.approx(YOUN_CHOI_OPTIMUM, rel=0.01)


def test_differences_stay_within_the_bounds():
    def model(a, b):
        assert 0 <= a <= 1
        return {"f": -a, "g": b - a}

    study = rb.Study.from_function(model)
    study.add_design_var("a", 0, 1, start=1)
    study.add_random_param("b", rb.Normal(mean=0, std=0.1))
    study.add_objective("f")
    study.add_constraint("g", upper=0, pf=0.01)
    assert study.optimize("pma", verify=False).x["a"] == pytest.approx(1)


def test_the_models_hessian_is_used_in_the_users_units():
    asked = []

    class Square(om.ExplicitComponent):
        def setup(self):
            self.add_input("idle")
            self.add_input("a", units="m")
            self.add_output("y", units="m**2")
            self.declare_partials("y", "a")

        def compute(self, inputs, outputs):
            outputs["y"] = inputs["a"] ** 2

        def compute_partials(self, inputs, partials):
            partials["y", "a"] = 2 * inputs["a"]

        def compute_hessian(self, inputs, of, wrt):
            asked.append((of, wrt))
            return [[2.0]]

    study = rb.Study(Square)
    study.add_random_param("a", rb.Normal(mean=1000, std=250), units="mm")
    study.add_constraint("y", upper=22_500, units="cm**2")
    assert study.assess(method="ss-mcs")["y"].beta == pytest.approx(2, abs=0.01)
    assert asked == [("y", ["a"])]
