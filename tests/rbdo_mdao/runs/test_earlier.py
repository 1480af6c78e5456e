"""Another run's evaluations are read as they are, and only for the same model."""

import runpy
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest

import rbdo_mdao as rb
from rbdo_mdao.runs.folders.reuse import earlier_evaluations
from tests.support.own_models import component, group, line, with_line_inputs

pytestmark = pytest.mark.usefixtures("without_slow_pages")
RELEASED = Path(__file__).parents[2] / "release_0_1_0"


def reused(study, folder="run"):
    return earlier_evaluations(Path(folder), study._model.backend)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_values_gradients_and_undefined_points():
    runs = []

    def model(a, b):
        runs.append((a, b))
        return np.nan if a > 1.15 else a * b + 9.8

    gradient = lambda a, b: {"a": b, "b": a}  # noqa: E731
    study = with_line_inputs(rb.Study.from_function(model, gradient=gradient))
    study.assess(method=rb.Auto(budget=200), out="run")
    before, first = contents("run"), runs.copy()
    x, values, known, jacobians, points, *_ = reused(study)
    assert contents("run") == before
    assert points == len(runs) - len(first) <= 4
    assert list(map(tuple, x)) == list(dict.fromkeys(first)) and known.all()
    np.testing.assert_equal(values[:, 0], np.where(x[:, 0] > 1.15, np.nan, x.prod(axis=1) + 9.8))
    assert np.isnan(values).any() and jacobians
    for row, jacobian in jacobians.items():
        np.testing.assert_equal(jacobian, [x[row, ::-1]])


def test_an_output_that_was_left_out_is_told_from_one_that_was_undefined():
    def model():
        stress = component(lambda t, f: {"s": np.nan if f > 11.5 else f / t}, ["t", "f"], ["s"])
        return group(cost=om.ExecComp("c = 2 * t"), stress=stress())

    study = rb.Study(model)
    study.add_design_var("t", 1, 5)
    study.add_random_param("f", rb.Normal(mean=10, std=1))
    study.add_objective("c")
    study.add_constraint("s", upper=4, pf=0.1)
    study.compare(["deterministic", "pma"], verify=100, out="run")
    x, values, known, *_ = reused(study)
    t, f = x.T
    expected = np.column_stack([np.where(f > 11.5, np.nan, f / t), 2 * t])
    np.testing.assert_allclose(values[known], expected[known])
    assert known[f > 11.5, 0].all() and (f > 11.5).any() and 0 < known[:, 1].sum() < len(x)


@pytest.mark.parametrize(
    ("model", "names", "message"),
    [
        (lambda a, b: 3 * a + 4.01 * b, {}, "different model.*now gives other values"),
        (lambda a, c: 3 * a + 4 * c, {"b": "c"}, "2 of its inputs was 'b', and here it is 'c'"),
        (lambda a, b: 3 * a + 4 * b, {"y": "z"}, "1 of its outputs was 'y', and here it is 'z'"),
    ],
)
def test_another_model_is_refused(model, names, message):
    with_line_inputs(rb.Study.from_function(line)).assess(method="ria", out="run")
    with pytest.raises(rb.StudyError, match=message):
        reused(with_line_inputs(rb.Study.from_function(model), **names))


def test_a_folder_of_the_first_release():
    plate, bar = (
        runpy.run_path(str(RELEASED / f"{name}.py"))["study"] for name in ("plate", "bar")
    )
    before = contents(RELEASED / "sweep")
    x, values, *_ = reused(plate, RELEASED / "sweep")
    a, b, load = x.T
    np.testing.assert_allclose(values, np.column_stack([load / (a * b), a + 2 * b]))
    with pytest.raises(rb.StudyError, match="another number of inputs"):
        reused(bar, RELEASED / "sweep")
    with pytest.raises(rb.StudyError, match="not a run folder"):
        reused(bar, RELEASED)
    assert contents(RELEASED / "sweep") == before
