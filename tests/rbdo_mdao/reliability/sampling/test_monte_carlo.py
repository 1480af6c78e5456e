import tracemalloc

import numpy as np
import pytest
from scipy import stats

from rbdo_mdao.reliability.sampling.monte_carlo import (
    MCS,
    batch_sizes,
    binomial_interval,
    count_failures,
    monte_carlo,
)


def two_planes(u):
    return np.column_stack([1 - u[:, 0], 2 + u[:, 1]])


def test_each_column_gets_its_own_estimate_from_shared_samples():
    for result, beta in zip(monte_carlo(two_planes, 2, MCS(), 0), (1, 2), strict=True):
        assert result.interval[0] < stats.norm.sf(beta) < result.interval[1]
        assert result.pf == pytest.approx(stats.norm.sf(beta), rel=0.05)
        assert (result.method, result.warnings) == ("mcs", ())


def test_values_at_hand_are_counted_with_undefined_ones_as_failures():
    result = count_failures(np.arange(4.0)[:, None], np.array([1, 0, -1, np.nan]), MCS())
    assert (result.pf, result.undefined, result.failures.u.tolist()) == (0.5, 1, [[2], [3]])


def test_the_seed_fixes_the_result():
    first, again, other = (monte_carlo(two_planes, 2, MCS(), seed)[0].pf for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(("failures", "samples"), [(0, 50), (1, 50), (17, 1000), (50, 50)])
def test_the_interval_is_scipys_exact_one(failures, samples):
    exact = stats.binomtest(failures, samples).proportion_ci(method="exact")
    assert binomial_interval(failures, samples) == pytest.approx(tuple(exact))


def test_the_failure_sample_integrates_over_the_failure_set():
    """The integral of u over u > b is the normal density at b."""
    sample = monte_carlo(two_planes, 2, MCS(), 0)[0].failures
    assert sample.weights @ sample.u == pytest.approx([stats.norm.pdf(1), 0], abs=0.005)


def test_truncation_gives_the_truncated_normal():
    edge = stats.norm.ppf(0.975)
    near, far = monte_carlo(two_planes, 2, MCS(confidence=0.95), 0)
    assert near.interval[0] < stats.truncnorm.sf(1, -edge, edge) < near.interval[1]
    assert far.pf == 0
    assert near.failures is None


def test_few_failures_give_a_warning_with_the_bound():
    (result,) = monte_carlo(lambda u: 9 - u, 1, MCS(samples=1000), 0)
    assert result.interval == pytest.approx((0, 1 - 0.025**0.001))
    assert "below 0.0037" in result.warnings[0]


@pytest.mark.parametrize("dimension", [0, 1, 200, 10_000])
def test_batches_are_bounded_and_add_up(dimension):
    sizes = list(batch_sizes(100_001, dimension))
    assert sum(sizes) == 100_001
    assert max(sizes) * dimension <= 2**21


def test_memory_is_flat_in_the_sample_count():
    def peak(samples):
        tracemalloc.start()
        monte_carlo(lambda u: u[:, :1], 4, MCS(samples=samples), 0)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(2_000_000) < 1.2 * peak(200_000)
