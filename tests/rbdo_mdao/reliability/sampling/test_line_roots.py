import numpy as np
import pytest
from scipy.special import ndtr

from rbdo_mdao.reliability.meter import Meter
from rbdo_mdao.reliability.sampling.line_bundle import check_lines, find_roots
from tests.support.limit_states import limit_state


@pytest.mark.parametrize(
    "shape", [lambda d: d, np.expm1, np.cbrt, np.sign, lambda d: np.sqrt(d) + 1]
)
def test_finds_the_root_however_g_approaches_it(shape):
    y, ones = np.linspace(-2, 2, 9), np.ones(9)
    meter = Meter(limit_state(lambda x, y: shape(2.1 + 0.7 * y - x), 2), 1000)
    feet, directions = np.outer(y, [0, 1]), np.outer(ones, [1, 0])
    roots = find_roots(meter, feet, directions, -7 * ones, 9 * ones, 2 * ones, ones)
    assert roots == pytest.approx(2.1 + 0.7 * y, abs=0.03)


@pytest.mark.parametrize(
    ("function", "pf"),
    [
        (lambda x: 2 - x, ndtr(-2)),
        (lambda x: 1.5 - x, ndtr(-1.5)),
        (lambda x: (2 - x) * (2.5 - x), ndtr(-2) - ndtr(-2.5)),
    ],
)
def test_the_check_corrects_a_wrong_root_and_a_second_crossing(function, pf):
    count = 4000
    ones, uniform = np.ones(count), (np.arange(count) + 0.5) / count
    meter, feet = Meter(limit_state(function, 1), count), np.zeros((count, 1))
    _, corrections = check_lines(meter, feet, feet + 1, -np.inf * ones, 2 * ones, 2 * ones, uniform)
    assert ndtr(-2) + corrections.mean() == pytest.approx(pf, rel=2e-3)
