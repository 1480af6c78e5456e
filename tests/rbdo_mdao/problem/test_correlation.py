"""A matrix of correlations, held to SciPy's and NumPy's estimates from a large sample."""

import numpy as np
import pytest
from scipy import stats

import rbdo_mdao as rb

MATRIX = np.array([[1, 0.7, -0.3], [0.7, 1, 0], [-0.3, 0, 1]])
U = stats.norm.ppf(stats.qmc.Sobol(3, rng=1).random(2**15))


def skewed():
    study = rb.Study.from_function(lambda a, b, c: {"g": a + b + c})
    study.add_design_var("a", 1, 9, start=2, scatter=rb.LogNormal(std=1))
    study.add_random_param("b", rb.Exponential(mean=1))
    study.add_random_param("c", rb.Gumbel(mean=0, std=1))
    study.add_constraint("g", lower=0)
    return study


def sample(study, mean=2.0):
    return study._model.variables.at(np.array([mean, 0, 0])).to_x(U)


@pytest.mark.parametrize("mean", [1.5, 8.0])
@pytest.mark.parametrize("kind", ["pearson", "spearman"])
def test_a_sample_has_the_matrix_at_any_design(kind, mean):
    study = skewed()
    study.correlate(["a", "b", "c"], matrix=MATRIX, kind=kind)
    x = sample(study, mean)
    found = np.corrcoef(x.T) if kind == "pearson" else stats.spearmanr(x).statistic
    assert found == pytest.approx(MATRIX, abs=4e-3)


def test_the_kinds_mix_and_are_told_apart_in_a_run_folder():
    study, plain = skewed(), skewed()
    for one, kind in ((study, "spearman"), (plain, "pearson")):
        one.correlate("b", "a", 0.7, kind=kind)
        one.correlate("a", "c", -0.3)
    a, b, c = sample(study).T
    assert stats.spearmanr(a, b).statistic == pytest.approx(0.7, abs=4e-3)
    assert np.corrcoef(a, c)[0, 1] == pytest.approx(-0.3, abs=4e-3)
    assert study._model.description != plain._model.description


def test_one_name_stands_for_an_array():
    study = rb.Study.from_function(lambda x: {"g": 5 - x.sum()})
    study.add_random_param("x", rb.Normal(mean=[0, 0, 0], std=1))
    study.correlate("x", matrix=MATRIX)
    study.add_constraint("g", lower=0)
    assert study.assess(method="ria")["g"].beta == pytest.approx(5 / np.sqrt(MATRIX.sum()))


def test_a_labelled_table_is_read_by_its_labels():
    table = pytest.importorskip("pandas").DataFrame(MATRIX, list("abc"), list("abc"))
    study = skewed()
    study.correlate(["c", "a", "b"], matrix=table)
    assert np.corrcoef(sample(study).T) == pytest.approx(MATRIX, abs=4e-3)


@pytest.mark.parametrize(
    ("names", "options", "cause"),
    [
        ("ab", {"matrix": MATRIX}, "has shape"),
        ("aab", {"matrix": MATRIX}, "repeated"),
        ("abc", {"matrix": 2 * MATRIX}, "covariance"),
        ("abc", {"matrix": np.triu(MATRIX)}, "not symmetric"),
        ("abc", {"matrix": MATRIX * np.nan}, "NaN"),
        ("abc", {"matrix": np.where(MATRIX, MATRIX, 1)}, "strictly between"),
        ("abc", {"matrix": MATRIX, "kind": "kendall"}, "no kind"),
        ("abc", {"matrix": MATRIX, "rho": 0.5}, "two names and a number"),
        ("abc", {}, "two names and a number"),
    ],
)
def test_a_bad_matrix_is_refused_and_leaves_nothing_behind(names, options, cause):
    study = skewed()
    with pytest.raises(rb.StudyError, match=cause):
        study.correlate(list(names), **options)
    study.correlate(["a", "b", "c"], matrix=MATRIX)


def test_a_matrix_that_cannot_hold_is_refused():
    study = skewed()
    study.correlate(list("abc"), matrix=1.9 * np.eye(3) - 0.9, kind="spearman")
    with pytest.raises(rb.StudyError, match="not positive definite"):
        study.assess()


@pytest.mark.parametrize("second", [("x", "x[1]"), ("b", "x[1]"), ("x[1]", "b")])
def test_two_names_of_one_element_hide_no_conflict(second):
    study = rb.Study.from_function(lambda x, b: {"g": x.sum() + b})
    study.set_val("x", np.ones(2))
    study.add_random_param("x", rb.Normal(mean=1, std=1), indices=[1])
    study.add_random_param("b", rb.Normal(mean=1, std=1))
    study.add_constraint("g", lower=0)
    study.correlate("x", "b", 0.5)
    study.correlate(*second, 0.4)
    with pytest.raises(rb.StudyError, match=r"two different variables.*given twice"):
        study.assess()
