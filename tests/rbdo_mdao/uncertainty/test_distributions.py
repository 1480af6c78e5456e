import dataclasses
import pickle

import numpy as np
import pytest
from scipy import stats

from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.distributions import (
    Exponential,
    Gumbel,
    LogNormal,
    Normal,
    Offset,
    Truncated,
    Uniform,
    Weibull,
    as_distribution,
)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Normal(std=0), "std must be positive.*set_val"),
        (lambda: LogNormal(mean=1, cov=[0.1, 0]), "set_val"),
        (lambda: Uniform(lower=0, upper=0), "set_val"),
        (lambda: Offset(Normal(std=1)), "needs mean="),
        (lambda: Offset(Normal(mean=1, std=1)).truncated(sigmas=2), "truncate the .* first"),
        (lambda: Gumbel(cov=[0.1, -0.1]), "cov must be positive"),
        (lambda: Normal(std=np.nan), "Normal: std is NaN"),
        (lambda: Normal(mean=np.inf, std=1), "finite"),
        (lambda: Normal(std=1, cov=0.1), "one of std"),
        (lambda: Normal(mean=1), "one of std"),
        (lambda: Normal(std="1"), "must be a number"),
        (lambda: Normal(std=True), "must be a number"),
        (lambda: Normal(std=[]), "must be a number"),
        (lambda: Normal(std=[1, [2, 3]]), "must be a number"),
        (lambda: Normal(mean=[1, 2], std=[1, 2, 3]), "do not match"),
        (lambda: Normal(mean=0, cov=0.1), "mean of zero"),
        (lambda: LogNormal(mean=-1, std=1), "mean must be positive"),
        (lambda: Weibull(mean=0, std=1), "mean must be positive"),
        (lambda: Exponential(mean=0), "mean must be positive"),
        (lambda: Uniform(lower=2, upper=1), "below upper"),
        (lambda: Uniform(lower=2), "both lower= and upper="),
        (lambda: Uniform(lower=0, upper=1, std=1), "both lower= and upper="),
        (lambda: Normal(std=1).truncated(), "give lower="),
        (lambda: Normal(std=1).truncated(sigmas=0), "sigmas must be positive"),
        (lambda: Normal(std=1).truncated(lower=1, upper=1), "below upper"),
        (lambda: Normal(std=[1, 2]).truncated(sigmas=[1, 2, 3]), "differ in size"),
        (lambda: Truncated(stats.poisson(3), lower=1), "discrete"),
    ],
)
def test_bad_parameters_are_refused_at_construction(make, cause):
    with pytest.raises(StudyError, match=cause):
        make()


@pytest.mark.parametrize(
    ("given", "scatter", "cause"),
    [
        (Normal(mean=1, std=1), True, "Leave mean= out"),
        (Normal(mean=1, std=1).truncated(sigmas=2), True, "Leave mean= out"),
        (Normal(std=1), False, "needs mean="),
        (Exponential(), False, "needs mean="),
        (Uniform(lower=9.9, upper=10.5), True, "offsets from the nominal"),
        (Offset(Normal(mean=1, std=1)), False, "no nominal value"),
        (0, True, "set_val"),
        (stats.norm(0, 0), True, "set_val"),
        (Normal(std=1).truncated(lower=0), True, "offsets"),
        (stats.cauchy(), True, "no mean"),
        (stats.norm, False, "call the SciPy distribution"),
        (stats.norm(0, -1), False, "rejects the parameters"),
        (stats.norm("a"), False, "rejects the parameters"),
        (stats.binom, False, "call the SciPy distribution"),
        (stats.multivariate_normal([0, 0]), False, "not a distribution"),
        (stats.Normal(mu=[1, 2], sigma=1), False, "frozen"),
        (0.1, True, "not a distribution"),
        (Normal, True, "not a distribution"),
    ],
)
def test_a_distribution_in_the_wrong_role_is_refused_by_name(given, scatter, cause):
    with pytest.raises(StudyError, match=f"'gap'.*{cause}"):
        as_distribution(given, "gap", scatter=scatter)


def test_array_parameters_split_into_scalars_in_flat_order():
    whole = Normal(mean=[[1], [2]], std=[3, 4]).truncated(sigmas=2)
    assert whole.elements(4, "x") == tuple(
        Normal(mean=mean, std=std).truncated(sigmas=2) for mean in (1, 2) for std in (3, 4)
    )
    assert Exponential(mean=[1, 2]).elements(2, "x")[1] == Exponential(mean=2)
    assert Normal(std=[5]).elements(3, "x") == (Normal(std=5),) * 3
    with pytest.raises(StudyError, match="'x' has 3 value"):
        whole.elements(3, "x")


def test_scipy_array_parameters_split_too():
    parts = as_distribution(stats.gamma([2, 3], scale=4), "x", scatter=False).elements(2, "x")
    assert repr(parts[1]) == "scipy.stats.gamma(3.0, scale=4.0)"


def test_repr_rebuilds_the_distribution_exactly():
    original = Weibull(mean=np.array([1 / 3, 2]), cov=np.float64(0.1)).truncated(lower=0.1)
    assert eval(repr(original)) == original == pickle.loads(pickle.dumps(original))


def test_repr_tells_scipy_objects_apart_without_an_address():
    sources = [
        stats.rv_histogram(([1, 2], [0, 1, 2])),
        stats.rv_histogram(([2, 1], [0, 1, 2])),
        stats.Normal(mu=0, sigma=1),
        stats.Normal(mu=0, sigma=1 + 1e-12),
    ]
    texts = {repr(as_distribution(source, "x", scatter=False)) for source in sources}
    assert len(texts) == 4
    assert not any("0x" in text for text in texts)


def test_a_distribution_is_frozen_and_keeps_no_link_to_the_users_array():
    std = np.array([1.0, 2.0])
    normal = Normal(std=std)
    std[0] = 9
    assert normal.std == (1, 2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        normal.std = 3


@pytest.mark.parametrize(("mean", "std"), [(250, 0.5), (1e6, 10), (3, 1e-3)])
def test_moments_that_scipy_integrates_wrongly_come_from_the_quantiles(mean, std):
    """A cut hundreds of deviations away leaves the normal's own moments."""
    from rbdo_mdao.uncertainty.scipy_shape import ScipyShape

    shape = ScipyShape(stats.truncate(stats.Normal(mu=mean, sigma=std), lb=0))
    assert shape.centre == pytest.approx(mean, abs=1e-3 * std)
    assert shape.std == pytest.approx(std, rel=1e-3)
