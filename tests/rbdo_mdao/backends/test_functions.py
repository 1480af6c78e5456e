"""Plain functions as models."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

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


@pytest.mark.slow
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
        # A batch is checked against one of its points, run again alone.
        assert seen[vectorized] - found[vectorized].calls.values in ((0, 1) if vectorized else (0,))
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


MIXING = {
    "norm": lambda a, b: 3 * a + np.linalg.norm([a, b]),
    "max": lambda a, b: 3 * a + np.max([a, b]),
    "mean": lambda a, b: 3 * (a - a.mean()) + 4 * b,
    "running sum": lambda a, b: np.cumsum(3 * a + 4 * b),
    "first row": lambda a, b: 3 * a + 4 * b[0],
    "one spoils all": lambda a, b: 3 * a + 4 * b + (np.nan if np.ptp(a) else 0),
}


@pytest.mark.parametrize("mistake", MIXING)
@pytest.mark.parametrize("method", ["auto", rb.MCS(samples=200)])
def test_a_batch_that_disagrees_with_a_single_point_is_refused(mistake, method):
    study = with_line_inputs(rb.Study.from_function(MIXING[mistake], vectorized=True))
    for _ in range(2):
        with pytest.raises(rb.StudyError, match=r"'y' = \S+ for a = .* alone, but"):
            study.assess(method=method)


def test_a_batch_of_differences_is_checked_too():
    study = rb.Study.from_function(lambda x: x[:, 0] + np.linalg.norm(x), vectorized=True)
    study.add_random_param("x", rb.Normal(mean=np.ones(8), std=0.1))
    study.add_constraint("y", upper=4.2)
    with pytest.raises(rb.StudyError, match="alone, but"):
        study.assess(method="ria")


@pytest.mark.parametrize("kind", ["noise", "iterations", "single precision"])
def test_a_batch_may_differ_as_honest_functions_do(kind):
    rng = np.random.default_rng(0)

    def function(a, b):
        if kind == "noise":
            return 3 * a + 4 * b + rng.normal(0, 0.05, a.shape)
        if kind == "single precision":
            return (np.stack([a, b], -1).astype("f4") @ np.array([3, 4], "f4")).astype(float)
        y = 11 + 0 * a
        while np.abs(step := (3 * a + 4 * b - y) / 2).max() > 1e-4:
            y += step
        return y

    study = with_line_inputs(rb.Study.from_function(function, vectorized=True))
    low, high = study.assess(method=rb.MCS(samples=4000))["y"].interval
    assert low < ndtr(-LINE_BETA) < high


def missing(kind, value):
    """The value, marked as missing where it is above 12."""
    if kind == "pandas":
        pd = pytest.importorskip("pandas")
        series = pd.Series(np.ravel(value), dtype="Float64").mask(np.ravel(value) > 12)
        return series if np.ndim(value) else series[0]
    masked = np.ma.masked_where(value > 12, value)
    return masked if kind == "array" else list(masked) if np.ndim(value) else [masked[()]]


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("kind", ["array", "list", "pandas"])
def test_a_masked_value_is_undefined(kind, vectorized):
    def function(a, b):
        return missing(kind, 3 * a + 4 * b)

    study = rb.Study.from_function(function, vectorized=vectorized)
    study.add_random_param("a", rb.Normal(mean=1, std=0.1))
    study.add_random_param("b", rb.Normal(mean=2, std=0.1))
    study.add_constraint("y", upper=100)
    found = study.assess(method=rb.MCS(samples=300))["y"]
    plain = with_line_inputs(rb.Study.from_function(line)).assess(method=rb.MCS(samples=300))["y"]
    assert found.pf == plain.pf == found.undefined / 300 > 0


def test_a_masked_bound_is_refused():
    with pytest.raises(rb.StudyError, match="is NaN"):
        rb.Study.from_function(line).add_constraint("y", upper=np.ma.masked_equal([1, 2], 2))


def test_pandas_labels_name_outputs_unless_they_are_an_arrays():
    pd = pytest.importorskip("pandas")

    def series(a, b):
        return pd.Series({"note": "text", **line(a, b)})

    def gradient(a, b):
        return pd.DataFrame({"y": {"b": 4, "a": 3}})

    for function, options in [
        (series, {}),
        (series, {"outputs": ["y", "note"]}),
        (series, {"gradient": gradient}),
        (series, {"gradient": lambda a, b: pd.Series({"b": 4, "a": 3})}),
        (lambda a, b: pd.DataFrame({"other": a, **line(a, b)}), {"vectorized": True}),
        (lambda a, b: pd.Series(3 * a + 4 * b), {"vectorized": True}),
        (lambda a, b: pd.Series({"up": 3 * a + 4 * b, "down": a}), {"outputs": ["y", "z"]}),
    ]:
        found = with_line_inputs(rb.Study.from_function(function, **options)).assess(method="ria")
        assert (found["y"].beta, found.warnings) == (pytest.approx(LINE_BETA), ())
    with pytest.raises(rb.StudyError, match=r"no output 'y'\. Did you mean 'Y'"):
        beta_of(with_line_inputs(rb.Study.from_function(lambda a, b: pd.Series({"Y": a, "z": b}))))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"vectorized": True},
        {"outputs": "g"},
        {"gradient": lambda t, load: {"t": 1, "load": -1}},
    ],
)
@pytest.mark.parametrize("named", [False, True])
def test_a_design_variable_may_be_the_objective(options, named):
    def function(t, load):
        return {"g": t - load} if named else t - load

    study = rb.Study.from_function(function, **options)
    study.add_design_var("t", 0, 20, scatter=rb.Normal(std=0.6))
    study.add_random_param("load", rb.Normal(mean=4, std=0.8))
    study.add_objective("t")
    study.add_constraint("g", lower=0, beta=3)
    result = study.optimize("pma", verify=False)
    assert (result.objective, result.warnings) == (pytest.approx(4 + 3 * 1.0), ())


@pytest.mark.parametrize("gradient", [None, lambda x: {"g": {"x": [1, 1]}}])
def test_an_element_of_an_input_may_be_the_objective_or_a_constraint(gradient):
    study = rb.Study.from_function(lambda x: {"g": x.sum()}, gradient=gradient)
    study.add_design_var("x", [0, 0], [9, 9])
    study.add_objective("x", index=1)
    study.add_constraint("x", upper=2, indices=[0])
    study.add_constraint("g", lower=5)
    result = study.optimize("deterministic", verify=False)
    assert (result.x["x"], result.warnings) == (pytest.approx([2, 3]), ())


def test_an_output_by_an_inputs_name_comes_first():
    study = rb.Study.from_function(lambda a, b: {"a": 3 * a + 4 * b})
    assert beta_of(with_line_inputs(study, y="a"), "a") == pytest.approx(LINE_BETA)


@pytest.mark.parametrize(("pf", "warned"), [(1e-6, False), (1e-15, True)])
def test_a_probability_beyond_a_distributions_accuracy_warns(pf, warned):
    study = rb.Study.from_function(lambda a: a)
    study.add_random_param("a", stats.fisk(5))
    study.add_constraint("y", upper=(1 / pf - 1) ** 0.2)
    found = study.assess(method="ria")
    assert any("quantiles of 'a'" in warning for warning in found.warnings) == warned
    assert (found["y"].pf == pytest.approx(pf, rel=0.01, abs=0)) != warned


def test_set_val_changes_elements_of_a_default_argument():
    def function(a, b, weights=((3, 0), (0, 0))):
        return np.sum(weights * np.diag([a, b]))

    study = with_line_inputs(rb.Study.from_function(function))
    study.set_val("weights", 4, indices=(1, 1))
    assert beta_of(study) == pytest.approx(LINE_BETA)
