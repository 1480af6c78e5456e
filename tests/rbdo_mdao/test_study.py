"""Mistakes in a study are refused with their cause, before the model runs."""

import copy
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openmdao.api as om
import pytest

import rbdo_mdao as rb
from tests.support.own_models import (
    component,
    line,
    with_line_inputs,
    with_youn_choi_design,
    youn_choi,
)

NORMAL = rb.Normal(mean=1, std=0.1)


class Beam(om.ExplicitComponent):
    def setup(self):
        for name in ("width", "depth", "length"):
            self.add_input(name, units="m")
        self.add_input("load", units="N")
        self.add_input("ratio")
        self.add_input("many", shape=2001)
        self.add_output("area", units="m**2")
        self.add_output("stress", units="Pa")
        self.add_output("profile", shape=2001)

    def compute(self, inputs, outputs):
        pytest.fail("The model ran.")


def beam():
    study = rb.Study(Beam)
    study.add_design_var("width", 0.1, 2, scatter=rb.Normal(std=0.01))
    study.add_random_param("load", NORMAL)
    study.add_objective("area")
    study.add_constraint("stress", upper=1, pf=0.01)
    return study


MISTAKES = [
    (lambda s: s.add_design_var("dept", 0, 1), "no input 'dept'. Did you mean 'depth'"),
    (lambda s: s.set_val("Length", 1), "Did you mean 'length'"),
    (lambda s: s.add_constraint("stres", upper=1), "no output 'stres'. Did you mean 'stress'"),
    (lambda s: s.correlate("width", "lod", 0.5), "Did you mean 'load'"),
    (lambda s: s.assess({"widht": 1}), "Did you mean 'width'"),
    (lambda s: s.optimize("rai"), "not a method"),
    (lambda s: s.optimize(strategy="sore"), "Did you mean 'sora'"),
    (lambda s: s.optimize(optimizer="slsq"), "Did you mean 'slsqp'"),
    (lambda s: s.add_design_var("area", 0, 1), "'area' is an output"),
    (lambda s: s.add_random_param("stress", NORMAL), "'stress' is an output"),
    (lambda s: s.set_val("stress", 1), "'stress' is an output"),
    (lambda s: s.add_design_var("depth", 0, 1, units="kg"), "'kg' of 'depth' cannot be converted"),
    (lambda s: s.set_val("depth", 1, units="furlongs"), "not ones that OpenMDAO knows"),
    (lambda s: s.set_val("depth", 1, units="m**"), "not ones that OpenMDAO knows"),
    (lambda s: s.set_val("ratio", 1, units="m"), "'ratio' has no units"),
    (lambda s: s.add_constraint("area", upper=1, units="m"), "cannot be converted"),
    (lambda s: s.add_design_var("depth", 2, 1), "bounds of 'depth' are crossed"),
    (lambda s: s.add_constraint("area", 2, 1), "bounds of 'area' are crossed"),
    (lambda s: s.add_design_var("depth", 0, 1, start=2), "outside its bounds"),
    (lambda s: s.add_design_var("depth", 0, 1, scatter=rb.Normal(std=0)), "std"),
    (lambda s: s.add_design_var("depth", 0, 1, scatter=rb.Normal(std=-1)), "std"),
    (lambda s: s.add_design_var("depth", 0, 1, scatter=0.1), "'depth'"),
    (lambda s: s.add_constraint("area", upper=1, pf=5), r"5% is 0\.05"),
    (lambda s: s.add_constraint("area", upper=1, pf=0), "between 0 and 1"),
    (lambda s: s.add_constraint("area", upper=1, pf=0.1, beta=2), "both pf and beta"),
    (lambda s: s.add_constraint("area", pf=0.1), "has no bound"),
    (lambda s: s.add_constraint("area", equals=1, pf=0.1), "fails for certain"),
    (lambda s: s.sweep([5]), r"5% is 0\.05"),
    (lambda s: s.set_val("depth", np.nan), "NaN"),
    (lambda s: s.set_val("depth", "thick"), "must be a number"),
    (lambda s: s.set_val("depth", [[1.0], [1.0, 2.0]]), "must be a number"),
    (lambda s: s.add_design_var("depth", np.nan, 1), "NaN"),
    (lambda s: s.add_constraint("area", upper=np.nan), "NaN"),
    (lambda s: s.add_constraint("area", upper=1, pf=np.nan), "NaN"),
    (lambda s: s.add_random_param("depth", rb.Normal(mean=np.nan, std=1)), "mean"),
    (lambda s: s.correlate("width", "load", np.nan), "between -1 and 1"),
    (lambda s: s.assess({"width": np.nan}), "NaN"),
    (lambda s: s.add_design_var("width", 0, 1), "duplicate"),
    (lambda s: s.add_random_param("width", NORMAL), "duplicate"),
    (lambda s: s.add_random_param("model.load", NORMAL), "duplicate"),
    (lambda s: s.add_random_param("many", NORMAL, indices=[3, 3]), "duplicate"),
    (lambda s: s.add_constraint("stress", lower=0), "duplicate"),
    (lambda s: s.add_objective("stress"), "second objective"),
    (lambda s: s.add_random_param("many", NORMAL, indices=[2001]), "do not fit 'many'"),
    (lambda s: s.add_design_var("depth", [0, 0], 1), "2 values, but the variable has 1"),
    (lambda s: s.add_random_param("many", NORMAL), "2,003 design and random variables"),
    (lambda s: [s.add_random_param(f"x{i}", NORMAL) for i in range(10**6)], "2,001 design"),
    (lambda s: s.add_constraint("profile", upper=1), "2,002 constraints"),
    (lambda s: s.assess(method=rb.MCS(samples=10**12)), "samples"),
    (lambda s: s.optimize(seed=-1), "seed"),
    (lambda s: s.optimize(verify=-1), "verify"),
    (lambda s: s.optimize(workers=0), "workers must be"),
    (lambda s: s.optimize(executor="dask"), "executor must be"),
    (lambda s: s.optimize(out=True), "path of a folder"),
    (lambda s: s.optimize(resume="."), "not a run folder"),
    (lambda s: s.compare([]), "nothing to compare"),
    (lambda s: s.compare(rb.PMA), "must be a list"),
    (lambda s: rb.Study(Beam()), "not an instance of Beam"),
    (lambda s: rb.Study(Beam).assess(), "nothing to assess"),
    (lambda s: rb.Study(Beam).optimize(), "nothing to optimize"),
    (lambda s: rb.Study(line).optimize(), "Study.from_function"),
    (lambda s: rb.Study(Beam, name=3), "name"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[m for _, m in MISTAKES])
def test_a_mistake_is_refused_before_any_run(mistake, message):
    study = beam()
    with pytest.raises(rb.StudyError, match=message):
        mistake(study)
        study.optimize(out="run")
    assert os.listdir() == []


def test_a_study_can_be_changed_and_run_again():
    study = rb.Study.from_function(line)
    study.add_random_param("a", NORMAL)
    study.add_constraint("y", upper=12)
    for b in (2.0, 2.1):
        study.set_val("b", b)
        assert study.assess(method="ria")["y"].beta == pytest.approx((9 - 4 * b) / 0.3)


def test_a_copy_of_a_study_that_has_run_is_its_own():
    study = with_line_inputs(rb.Study(lambda: om.ExecComp("y = 3*a + 4*b + c", c=0.0)))
    before = study.assess(method="ria")
    twin = copy.deepcopy(study)
    twin.set_val("c", 0.5)
    assert twin.assess(method="ria")["y"].beta == pytest.approx(1)
    assert study.assess(method="ria") == before


def test_two_threads_can_run_one_study():
    in_step = threading.Barrier(2, timeout=60)

    class Line(component(line, "ab", "y")):
        def compute(self, inputs, outputs):
            in_step.wait()
            super().compute(inputs, outputs)

    def assess(study, seed):
        return study.assess(method=rb.MCS(samples=100), seed=seed)["y"]

    study, plain = with_line_inputs(rb.Study(Line)), with_line_inputs(rb.Study.from_function(line))
    with ThreadPoolExecutor(2) as threads:
        found = list(threads.map(assess, [study] * 2, [0, 1]))
    assert found == [assess(plain, 0), assess(plain, 1)]


@pytest.mark.parametrize("method", ["auto", "ria", "ss-mcs"])
def test_an_optimization_counts_honestly_and_leaves_nothing(method, capfd):
    runs = []
    model = component(youn_choi, ("x1", "x2"), ("cost", "g1", "g2", "g3"), runs)
    result = with_youn_choi_design(rb.Study(model)).optimize(method, verify=1000)
    assert result.calls.values + result.verification_calls.values == len(runs)
    assert 0 < result.verification_calls.values <= 1000
    assert capfd.readouterr() == ("", "")
    assert os.listdir() == []
