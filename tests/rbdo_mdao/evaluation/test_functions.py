"""Plain functions as models."""

import math

import numpy as np
import pytest

import rbdo_mdao as rb
from tests.support.own_models import LINE_BETA, beta_of, line, with_line_inputs


class Callable:
    def __call__(self, a, b):
        return 3 * a + 4 * b


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    ("function", "outputs"),
    [
        (line, None),
        (Callable(), None),
        (lambda **x: line(**x), "y"),
        (lambda a, *, b, four=4: 3 * a + four * b, None),
        (lambda a, b: (a, 3 * a + 4 * b), ["other", "y"]),
    ],
)
def test_ways_to_take_inputs_and_return_outputs(function, outputs, vectorized):
    study = rb.Study.from_function(function, outputs=outputs, vectorized=vectorized)
    assert beta_of(with_line_inputs(study)) == pytest.approx(LINE_BETA)


@pytest.mark.parametrize("method", ["auto", "ria", rb.MCS(samples=3000), "ss-mcs", "subset"])
def test_counts_are_what_the_function_sees(method):
    seen, found = {}, {}
    for vectorized in (False, True):
        sizes = []

        def counted(a, b, sizes=sizes):
            sizes.append(np.size(a))
            return line(a, b)

        study = with_line_inputs(rb.Study.from_function(counted, vectorized=vectorized))
        found[vectorized], seen[vectorized] = study.assess(method=method), sum(sizes)
        assert found[vectorized].calls.values == seen[vectorized]
    assert found[True] == found[False]


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("with_gradient", [False, True])
def test_arrays_in_and_out(vectorized, with_gradient):
    weights = np.arange(1.0, 7).reshape(2, 3)

    def model(x, label):
        assert label == "beam" and x.ndim == 2 + vectorized
        return {"y": weights * x}

    def gradient(x, label):
        assert x.ndim == 2 + vectorized
        return {"y": {"x": np.diag(weights.ravel())}}

    study = rb.Study.from_function(
        model,
        gradient=gradient if with_gradient else None,
        vectorized=vectorized,
        outputs={"y": (2, 3)},
    )
    study.set_val("label", "beam")
    study.set_val("x", np.ones((2, 3)))
    study.add_random_param("x", rb.Normal(mean=[1, 2], std=1), indices=np.s_[:, 2])
    study.add_constraint("y", upper=18, indices=np.s_[:, 2])
    found = study.assess(method="ria")
    assert {name: e.beta for name, e in found.items()} == pytest.approx({"y[2]": 5, "y[5]": 1})
    assert (found.calls.gradients > 0, found.warnings) == (with_gradient, ())


def test_a_vectorized_function_may_return_a_constant():
    study = with_line_inputs(rb.Study.from_function(lambda a, b: 13.0, vectorized=True))
    assert study.assess(method=rb.MCS(samples=100))["y"].pf == 1


@pytest.mark.parametrize(
    ("function", "outputs"),
    [(lambda a, b: np.sum([3 * a, 4 * b]), None), (lambda a, b: np.array([a, b]), {"y": 2})],
)
def test_a_vectorized_function_that_mixes_its_points_is_refused(function, outputs):
    study = with_line_inputs(rb.Study.from_function(function, vectorized=True, outputs=outputs))
    with pytest.raises(rb.StudyError, match="a row for each point"):
        study.assess(method=rb.MCS(samples=100))


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda a, b: {"Y": a}, {}, "no output 'y'. Did you mean 'Y'"),
        (lambda a, b: None, {}, "None for 'y', which is not a number"),
        (lambda a, b: {"y": [a, b]}, {}, r"2 values of 'y'.*outputs=\{'y': size"),
        (lambda a, bb: a, {}, "no argument 'b'. Did you mean 'bb'"),
        (lambda a, b, c: a, {}, "needs 'c'"),
        (math.atan2, {}, "by keyword"),
        (3, {}, "function must be callable"),
        (line, {"gradient": 0}, "gradient must be callable"),
        (line, {"gradient": lambda a, b: [3, 4]}, "gradient must return"),
        (line, {"gradient": lambda a, b: {"a": [3, 4]}}, r"'y' to 'a' has shape \(2,\)"),
        (line, {"outputs": {"y": 0}}, "size of 'y'"),
        (line, {"outputs": ["z"]}, "no output 'y'"),
    ],
)
def test_mistakes_in_a_function(function, options, message):
    with pytest.raises(rb.StudyError, match=message):
        beta_of(with_line_inputs(rb.Study.from_function(function, **options)))
