import numpy as np
import pytest
from scipy import stats

from rbdo_mdao.reliability.sampling.quantile import smooth_quantile, smooth_share_below_zero

rng = np.random.default_rng(0)
EVEN = rng.permutation(stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000))
SAMPLES, RATES = rng.standard_normal((2, 5000))


@pytest.mark.parametrize("probability", [0.001, 0.05, 0.5, 0.99])
def test_both_are_within_a_percent_on_an_even_normal_sample(probability):
    quantile = smooth_quantile(EVEN, probability).value
    assert stats.norm.cdf(quantile) == pytest.approx(probability, rel=0.01)
    share = smooth_share_below_zero(EVEN - stats.norm.ppf(probability)).value
    assert share == pytest.approx(probability, rel=0.01)


@pytest.mark.parametrize("probability", [0.002, 0.05, 0.7])
def test_the_share_is_the_inverse_of_the_quantile(probability):
    shifted = SAMPLES - smooth_quantile(SAMPLES, probability).value
    assert smooth_share_below_zero(shifted).value == pytest.approx(probability)


@pytest.mark.parametrize("smooth", [smooth_share_below_zero, lambda x: smooth_quantile(x, 0.05)])
def test_the_window_gives_the_derivative(smooth):
    samples, step = SAMPLES + 1.6, 1e-7 * (1 + RATES)
    window = smooth(samples)
    change = smooth(samples + step).value - smooth(samples - step).value
    assert window.weights @ step[window.rows] == pytest.approx(change / 2, rel=1e-3, abs=0)
    assert len(window.rows) <= 204


def test_the_slope_of_the_share_is_the_density():
    window = smooth_share_below_zero(EVEN + 2)
    assert window.weights.sum() == pytest.approx(-stats.norm.pdf(2), rel=0.02)


@pytest.mark.parametrize(("offset", "share"), [(10, 0), (-10, 1)])
def test_a_sample_all_on_one_side_has_no_slope(offset, share):
    window = smooth_share_below_zero(SAMPLES + offset)
    assert (window.value, len(window.rows)) == (share, 0)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_tiny_samples_give_a_value_within_their_range(count):
    for probability in (1e-9, 0.5, 1 - 1e-9):
        value = smooth_quantile(SAMPLES[:count], probability).value
        assert SAMPLES[:count].min() <= value <= SAMPLES[:count].max()
