"""Expected values come from scipy.stats, closed forms, quadrature and central differences."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.distributions import (
    Exponential,
    Gumbel,
    LogNormal,
    Normal,
    Truncated,
    Uniform,
    Weibull,
    as_distribution,
)
from rbdo_mdao.uncertainty.transform import RandomVariables

pytestmark = pytest.mark.filterwarnings("error")


def variables(distributions, correlations=None, scatter=False):
    names = [f"x{k}" for k in range(len(distributions))]
    checked = [as_distribution(d, "x", scatter=scatter) for d in distributions]
    return RandomVariables(names, checked, correlations or {})


def parameters(*distributions, correlations=None):
    return variables(distributions, correlations).at(np.zeros(len(distributions)))


def like(family, peer):
    return family(mean=peer.mean(), std=peer.std()), peer


PEERS = [
    like(Normal, stats.norm(-3, 2)),
    like(LogNormal, stats.lognorm(0.6, scale=4)),
    like(Gumbel, stats.gumbel_r(5, 2)),
    like(Weibull, stats.weibull_min(0.4, scale=3)),
    like(Weibull, stats.weibull_min(7, scale=3e-9)),
    like(Weibull, stats.weibull_min(150, scale=1e9)),
    (Normal(mean=-10, cov=0.1), stats.norm(-10, 1)),
    (Uniform(lower=0, upper=3), stats.uniform(0, 3)),
    (Exponential(mean=2), stats.expon(scale=2)),
    (Normal(mean=1, std=2).truncated(sigmas=1.96), stats.truncnorm(-1.96, 1.96, 1, 2)),
    (Normal(mean=0, std=1).truncated(lower=9), stats.truncnorm(9, np.inf)),
    (Normal(mean=0, std=1).truncated(sigmas=3).truncated(upper=1), stats.truncnorm(-3, 1)),
    (Exponential(mean=2).truncated(lower=-1, upper=6), stats.truncexpon(3, scale=2)),
    (Truncated(stats.pareto(1), upper=50), stats.truncpareto(1, 50)),
    (stats.gamma(3), stats.gamma(3)),
    (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
]
SCATTERS = [
    Normal(std=1),
    Normal(cov=0.1),
    LogNormal(std=1.5),
    LogNormal(cov=0.2),
    Gumbel(std=1),
    Gumbel(cov=0.2),
    Weibull(std=2),
    Weibull(std=0.01),
    Weibull(cov=0.3),
    Uniform(lower=-1, upper=1),
    Uniform(cov=0.1),
    Exponential(),
    stats.gamma(3),
    Normal(std=1).truncated(sigmas=2),
    Normal(cov=0.2).truncated(lower=-1, upper=2),
    Gumbel(cov=0.2).truncated(upper=1, sigmas=1.5),
    LogNormal(std=2).truncated(sigmas=3),
    Weibull(std=2).truncated(lower=-1),
    Exponential().truncated(upper=4),
    Uniform(cov=0.2).truncated(upper=1),
    Truncated(stats.t(5), sigmas=2),
]
COUNT = len(SCATTERS)
MEANS = np.linspace(4, 6, COUNT)
CHAIN = {(k, k + 1): 0.35 * (-1) ** k for k in range(COUNT - 1)} | {(6, 2): 0.2}


def differences(function, point, step=1e-5):
    steps = step * np.eye(point.shape[-1])
    return np.array([function(point + s) - function(point - s) for s in steps]).T / (2 * step)


@pytest.mark.parametrize(("own", "peer"), PEERS, ids=lambda d: repr(d)[:9])
def test_each_family_matches_scipy(own, peer):
    transform, u = parameters(own), np.linspace(-5, 5, 21)[:, None]
    x = transform.to_x(u)
    expected = np.where(u < 0, peer.ppf(special.ndtr(u)), peer.isf(special.ndtr(-u)))
    assert_allclose(x, expected, rtol=1e-8, atol=1e-14 * peer.std())
    assert_allclose(transform.to_u(x), u, atol=1e-6)
    assert_allclose(transform.log_densities(x), peer.logpdf(x), atol=1e-7)
    assert_allclose(transform.mean, peer.mean(), rtol=1e-7)
    assert_allclose(transform.std, peer.std(), rtol=1e-7)


@pytest.mark.parametrize(
    ("own", "peer"), [*PEERS[:7], PEERS[8], PEERS[14]], ids=lambda d: repr(d)[:9]
)
def test_far_tails_keep_their_probability(own, peer):
    transform, u = parameters(own), np.array([[-15.0], [37.0]])
    x = transform.to_x(u)
    assert_allclose([peer.logcdf(x[0, 0]), peer.logsf(x[1, 0])], special.log_ndtr([-15, -37]), 1e-8)
    assert_allclose(transform.to_u(x), u, rtol=1e-9)


def test_a_scipy_tail_that_gives_out_is_continued():
    transform, u = parameters(stats.moyal(), stats.f(29, 18)), np.linspace(-37, 37, 75)
    x = transform.to_x(np.column_stack([u, u]))
    assert np.isfinite(x).all()
    assert (np.diff(x, axis=0) >= 0).all()
    assert_allclose(transform.to_u(x)[37:, 1], u[37:], atol=1e-3)


def test_everything_is_finite_37_deviations_out():
    transform = variables(SCATTERS, CHAIN, scatter=True).at(MEANS)
    u = 37 * np.vstack([np.eye(COUNT), -np.eye(COUNT)])
    x = transform.to_x(u)
    assert np.isfinite([x, transform.to_u(x), transform.gradient_to_u(u, x)]).all()
    assert np.isfinite(transform.gradient_to_means(u, x)).all()


@pytest.mark.parametrize("correlations", [{}, CHAIN])
def test_gradients_match_differences(correlations):
    random = variables(SCATTERS, correlations, scatter=True)
    means = MEANS * np.where(np.isin(np.arange(COUNT), [1, 5, 10, 14, 15]), -1, 1)
    u, dg_dx = 1.5 * np.random.default_rng(0).normal(size=(2, 4, COUNT))
    transform = random.at(means)
    by_u = differences(lambda v: (transform.to_x(v) * dg_dx).sum(axis=1), u)
    by_means = differences(lambda m: (random.at(m).to_x(u) * dg_dx).sum(axis=1), means)
    assert_allclose(transform.gradient_to_u(u, dg_dx), by_u, atol=1e-7)
    assert_allclose(transform.gradient_to_means(u, dg_dx), by_means, atol=1e-7)


def test_a_parameter_ignores_its_entry_of_the_means():
    random = RandomVariables("ab", [LogNormal(std=1), Gumbel(mean=3, std=1)], {(0, 1): 0.5})
    transform, ones = random.at(np.array([2, np.nan])), np.ones((1, 2))
    assert_array_equal(transform.mean, [2, 3])
    assert transform.gradient_to_means(ones, ones)[0, 1] == 0


def test_scipy_scatter_is_shifted_to_the_design_variable():
    transform = variables([stats.gamma(3, loc=100)], scatter=True).at(np.array([7.0]))
    assert_allclose(transform.to_x(np.zeros((1, 1))), stats.gamma(3, loc=4).median())


def test_uniform_and_truncated_scatter_take_offsets():
    scatters = [Uniform(lower=-2, upper=2), Normal(std=1).truncated(lower=-1, upper=3)]
    transform = variables(scatters, scatter=True).at(np.array([10.0, 20.0]))
    assert_allclose(transform.to_x(np.array([[-37, -37], [37, 37]])), [[8, 19], [12, 23]])
    assert_allclose(transform.stated_std, [2 / np.sqrt(3), 1])


def test_no_variance_gives_robust_stand_ins():
    transform = parameters(stats.cauchy(5, 2))
    assert_allclose([transform.mean[0], transform.std[0]], [5, 2 * stats.cauchy.isf(0.15865525)])


def test_spread_scores_match_those_of_a_normal_density():
    """With z = (x - mean) / std and correlations R, the score of each is z_i (R^-1 z)_i - 1."""
    normals = [Normal(mean=1, std=2), Normal(mean=-3, std=0.1), Normal(mean=0, std=1)]
    transform = parameters(*normals, stats.poisson(3), correlations={(0, 2): 0.6})
    x = transform.to_x(np.random.default_rng(0).normal(size=(5, 4)))
    z = (x[:, :3] - [1, -3, 0]) / [2, 0.1, 1]
    inverse = np.linalg.inv([[1, 0, 0.6], [0, 1, 0], [0.6, 0, 1]])
    scores = transform.spread_scores(x)
    assert_allclose(scores[:, :3], z * (z @ inverse) - 1, atol=2e-4)
    assert np.isnan(scores[:, 3]).all()


@pytest.mark.parametrize(
    ("scatter", "mean", "cause"),
    [
        (LogNormal(std=1), 0, "only positive"),
        (Exponential(), -1, "only positive"),
        (Normal(cov=0.1), 0, "no scatter"),
        (Normal(std=1), np.nan, "finite"),
        (Truncated(stats.t(2), sigmas=2), 0, "no standard deviation"),
    ],
)
def test_an_impossible_design_names_the_variable(scatter, mean, cause):
    with pytest.raises(StudyError, match=f"'x1'.*{cause}"):
        variables([Normal(std=1), scatter], scatter=True).at(np.array([1, mean]))


@pytest.mark.parametrize("parent", [Uniform(lower=0, upper=1), Normal(mean=0, std=0.01)])
def test_truncation_that_leaves_nothing_is_refused(parent):
    with pytest.raises(StudyError, match="'x0' has no probability left"):
        parameters(parent.truncated(lower=2))


def normal_correlation(first, second, pearson):
    """The r of z1 = r u0 + sqrt(1 - r**2) u1."""
    x = parameters(first, second, correlations={(0, 1): pearson}).to_x(np.array([[1.0, 0.0]]))
    return parameters(first, second).to_u(x)[0, 1]


@pytest.mark.parametrize("r", [-0.999, -0.5, 0.01, 0.9, 0.999])
def test_nataf_matches_the_closed_forms(r):
    normal, uniform = Normal(mean=1, std=2), Uniform(lower=0, upper=1)
    narrow, wide = LogNormal(mean=1, cov=0.3), LogNormal(mean=5, cov=3)
    s, t = np.sqrt(np.log1p([0.3**2, 3**2]))
    for first, second, pearson in [
        (normal, normal, r),
        (normal, wide, r * t / 3),
        (narrow, wide, np.expm1(r * s * t) / 0.9),
        (wide, wide, np.expm1(r * t * t) / 9),
        (normal, uniform, r * np.sqrt(3 / np.pi)),
        (uniform, uniform, 6 / np.pi * np.arcsin(r / 2)),
    ]:
        assert normal_correlation(first, second, pearson) == pytest.approx(r, abs=1e-11)


def moments_by_trapezoids(transform):
    axis = np.linspace(-9, 9, 181)
    u = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    weights, x = stats.norm.pdf(u).prod(axis=1), transform.to_x(u)
    return np.average(x, axis=0, weights=weights), np.cov(x.T, aweights=weights, ddof=0)


@pytest.mark.parametrize("k", range(COUNT))
def test_tightening_keeps_means_and_pearson_correlations(k):
    pair, pearson = ([k, k], 0.999) if k % 2 else ([k, k - 3], -0.6)
    random = variables([SCATTERS[i] for i in pair], {(0, 1): pearson}, scatter=True)
    loose = random.at(np.array([5.0, 5.0]))
    factors = np.array([0.7, 0.7 if k % 2 else 1.0])
    tight = loose.tightened(factors)
    assert_allclose(tight.stated_std, factors * loose.stated_std)
    if not isinstance(SCATTERS[k], Truncated):
        assert tight.mean[0] == 5
    for transform in (loose, tight):
        mean, covariance = moments_by_trapezoids(transform)
        std = np.sqrt(covariance.diagonal())
        assert_allclose([mean, std], [transform.mean, transform.std], rtol=1e-7)
        assert covariance[0, 1] / std.prod() == pytest.approx(pearson, abs=1e-7)


def test_support_shrinks_exactly_where_it_is_said_to_move():
    loose = variables(SCATTERS, scatter=True).at(MEANS)
    tight = loose.tightened(np.full(COUNT, 0.9))
    assert_array_equal(
        np.flatnonzero(loose.moving_support), [9, 10, 11, 12, 13, 15, 16, 18, 19, 20]
    )
    rng = np.random.default_rng(1)
    x = tight.to_x(2 * rng.normal(size=(200, COUNT)))
    assert_allclose(loose.to_x(loose.to_u(x)), x, atol=1e-8)


def test_joint_density_is_the_normal_density_over_the_jacobian():
    transform = variables(SCATTERS, CHAIN, scatter=True).at(MEANS)
    u = np.random.default_rng(2).normal(size=(1, COUNT))
    jacobian = differences(lambda v: transform.to_x(v)[0], u)
    expected = stats.norm.logpdf(u).sum() - np.linalg.slogdet(jacobian)[1]
    assert transform.log_densities(transform.to_x(u)).sum() == pytest.approx(expected, abs=1e-6)


def test_a_transform_does_not_depend_on_earlier_designs_or_on_the_process():
    fresh, used = (variables(SCATTERS, CHAIN, scatter=True) for _ in range(2))
    used.at(1.3 * MEANS)
    copy, u = pickle.loads(pickle.dumps(used.at(MEANS))), np.ones((1, COUNT))
    assert_array_equal(fresh.at(MEANS).to_x(u), copy.to_x(u))


def test_a_matrix_that_is_not_positive_definite_names_only_the_culprits():
    correlations = {(0, 1): 0.5, (2, 3): 0.9, (3, 4): 0.9, (2, 4): -0.9}
    with pytest.raises(StudyError, match=r"among 'x2', 'x3', 'x4' cannot.*positive definite"):
        parameters(*[Normal(mean=0, std=1)] * 5, correlations=correlations)


@pytest.mark.parametrize(
    ("second", "correlations", "cause"),
    [
        (Exponential(mean=1), {(0, 1): -0.7}, r"'x0' and 'x1'.*-0\.6449 to 1"),  # 1 - pi^2/6
        (stats.cauchy(), {(0, 1): 0.1}, "'x1' has no finite variance"),
    ],
)
def test_impossible_correlations_are_refused(second, correlations, cause):
    with pytest.raises(StudyError, match=cause):
        parameters(Exponential(mean=1), second, correlations=correlations)


def test_there_may_be_no_variables():
    transform = parameters()
    assert transform.to_x(np.zeros((3, 0))).shape == (3, 0)
    assert_array_equal(transform.log_densities(np.zeros((3, 0))), np.zeros((3, 0)))


@pytest.mark.parametrize(
    ("law", "inexact"),
    [
        (stats.fisk(5), True),
        (Truncated(stats.fisk(5), lower=0.5), True),
        (Truncated(stats.fisk(5), lower=0.5, upper=9), False),
        (stats.uniform(0, 1), False),
        (stats.lognorm(0.3), False),
        (Normal(mean=0, std=1), False),
    ],
)
def test_a_tail_that_scipy_loses_is_named_where_it_could_matter(law, inexact):
    laws = [Normal(mean=0, std=1), as_distribution(law, "b", scatter=False)]
    transform = RandomVariables(["a", "b"], laws, {}).at(np.zeros(2))
    assert ["'b'" in text for text in transform.cautions(1e-15, None)] == [True] * inexact
    assert transform.cautions(1e-6, None) == transform.cautions(1e-15, 1e-3) == ()


def test_the_map_is_right_up_to_the_tail_that_it_names():
    law = as_distribution(stats.fisk(5), "a", scatter=False)
    transform = RandomVariables(["a"], [law], {}).at(np.zeros(1))

    def error(p):
        # The log-logistic distribution has P(X > x) = 1 / (1 + x^5).
        return abs(1 / (1 + transform.to_x(np.array([[stats.norm.isf(p)]]))[0, 0] ** 5) / p - 1)

    (tail,) = transform.inexact_tails
    assert error(tail) < 0.01 < error(tail / 100)
