"""A model that has no answer at some points, and one that crashes."""

import re
import sys

import numpy as np
import openmdao.api as om
import pytest
from scipy.special import ndtr

import rbdo_mdao as rb
from tests.support.own_models import (
    YOUN_CHOI_OPTIMUM,
    beta_of,
    component,
    line,
    with_line_inputs,
    with_youn_choi_design,
    youn_choi,
)


def refuse():
    raise om.AnalysisError("the mesh is tangled")


FAILURES = {"error": refuse, "nan": lambda: np.nan, "inf": lambda: -np.inf}
KINDS = ["function", "vectorized", "component"]


def study_of(kind, function, where, failure, inputs="ab", outputs="y"):
    """A study of `function` that fails `where`, and a list with an entry for each point run."""
    runs = []

    def failing(**x):
        runs.extend(np.atleast_1d(x[inputs[0]]))
        bad, values = where(**x), function(**x)
        return {n: np.where(bad, failure(), v) for n, v in values.items()} if bad.any() else values

    if kind == "component":
        return rb.Study(component(failing, inputs, outputs)), runs
    return rb.Study.from_function(failing, vectorized=kind == "vectorized"), runs


@pytest.mark.parametrize("failure", FAILURES)
@pytest.mark.parametrize("kind", KINDS)
def test_failed_samples_are_counted_and_never_safe(kind, failure):
    study, runs = study_of(kind, line, lambda a, b: a < 0.85, FAILURES[failure])
    found = with_line_inputs(study).assess(method=rb.MCS(samples=1000))
    failed = len({a for a in runs if a < 0.85})
    assert found["y"].undefined == failed > 0
    assert found["y"].pf > failed / 1000
    assert f"undefined at {failed} of 1,000" in found["y"].warnings[0]
    # A point of the first batch also runs alone, and one of the first large batch if that is later.
    checks = 0 if kind != "vectorized" else 2 if failure == "error" else 1
    assert found.calls.values == len(runs) - checks


@pytest.mark.parametrize("method", ["auto", "subset"])
def test_a_failing_region_adds_to_the_probability(method):
    study, _ = study_of("vectorized", line, lambda a, b: 3 * a + 4 * b < 10, FAILURES["nan"])
    found = with_line_inputs(study).assess(method=method)["y"]
    assert found.pf == pytest.approx(2 * ndtr(-2), rel=0.2)
    assert found.undefined > 0


@pytest.mark.parametrize("failure", ["error", "nan"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_search_steps_back(kind, failure):
    def steep(a, b):
        return {"y": 12 * np.exp(line(a, b)["y"] - 12)}

    study, runs = study_of(kind, steep, lambda a, b: a > 1.15, FAILURES[failure])
    assert beta_of(with_line_inputs(study)) == pytest.approx(2, abs=1e-5)
    assert max(runs) > 1.15


@pytest.mark.parametrize("method", ["deterministic", "pma", "ria", "auto"])
def test_the_optimizer_steps_back(method):
    def bowl(x, load):
        return {"f": np.cosh(x - 4.9), "g": x + load}

    study, runs = study_of("function", bowl, lambda x, load: x < 4.5, refuse, ("x", "load"))
    study.add_design_var("x", 0, 10, start=5)
    study.add_random_param("load", rb.Normal(mean=0, std=0.1))
    study.add_objective("f")
    study.add_constraint("g", upper=5, beta=2)
    result = study.optimize(method, verify=False)
    assert result.x["x"] == pytest.approx(4.9 if method == "deterministic" else 4.8, abs=5e-3)
    assert min(runs) < 4.5


@pytest.mark.parametrize("method", ["pma", "ria"])
def test_an_optimum_beside_a_failing_region(method):
    names = ("x1", "x2")
    study, _ = study_of("function", youn_choi, lambda x1, x2: x1 + x2 < 5.3, refuse, names)
    result = with_youn_choi_design(study).optimize(method, verify=False)
    assert dict(result.x) == pytest.approx(YOUN_CHOI_OPTIMUM, abs=2e-3)


def test_a_failure_at_the_start_quotes_the_model():
    study, _ = study_of("function", youn_choi, lambda x1, x2: x1 > 0, refuse, ("x1", "x2"))
    with pytest.raises(rb.ReliabilityError, match="the mesh is tangled"):
        with_youn_choi_design(study).optimize()


@pytest.mark.parametrize(
    ("crash", "name"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: open("absent.dat"), "FileNotFoundError"),  # noqa: SIM115
        (lambda: sys.exit(3), "SystemExit"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "ria", "mcs"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_crash_stops_the_run_with_its_inputs(kind, method, crash, name):
    study, _ = study_of(kind, line, lambda a, b: a > 1.1, crash)
    with pytest.raises(rb.ReliabilityError, match=rf"(?s){name}.*test_failures.py, line") as caught:
        with_line_inputs(study).assess(method=method)
    assert float(re.search(r"a = (\S+), b = ", str(caught.value))[1]) > 1.1
    assert type(caught.value.__cause__).__name__ == name


@pytest.mark.parametrize("optimizer", ["slsqp", "pso"])
def test_a_crash_stops_an_optimizer(optimizer):
    study, _ = study_of("function", youn_choi, lambda x1, x2: x1 < 4, lambda: 1 / 0, ("x1", "x2"))
    with pytest.raises(rb.ReliabilityError, match=r"ZeroDivisionError.*\nIts inputs were x1 = "):
        with_youn_choi_design(study).optimize("pma", optimizer=optimizer)
