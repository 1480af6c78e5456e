"""Series systems and rounding within one output, against closed forms and their integrals."""

import numpy as np
import pytest
from scipy.special import chndtr, logsumexp, ndtr

from rbdo_mdao.reliability.sampling.auto import Auto
from tests.support.band_problems import series
from tests.support.limit_states import FunctionLimitState

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("spread", [0, 4])
@pytest.mark.parametrize("shared", [0, 0.7, 0.9])
@pytest.mark.parametrize(("accuracy", "most"), [(0.05, 1500), (0.01, 6000)])
def test_five_modes_are_cheap_with_and_without_starts(accuracy, most, shared, spread):
    problem, starts = series(5, shared, spread), []
    # With the closest modes, 6 seeds of the first 100 find the last one late, and take more.
    for seed in (2, 3):
        g = problem.limit_state()
        result = Auto(accuracy=accuracy).estimate(g, seed, starts=starts)
        assert result.pf == pytest.approx(problem.pf, rel=accuracy)
        assert g.points < most
        assert {int(np.argmax(point.u[1:])) for point in result.design_points} == set(range(5))
        starts = [1.02 * point.u for point in result.design_points]


@pytest.mark.parametrize("count", [2, 15])
@pytest.mark.parametrize(("shared", "spread"), [(0, 0), (0.7, 0), (0.7, 4)])
def test_few_and_many_modes(count, shared, spread):
    problem = series(count, shared, spread)
    assert Auto().estimate(problem.limit_state(), 0).pf == pytest.approx(problem.pf, rel=0.05)


def test_a_sharp_aggregate_is_measured_as_its_members():
    """KS exceeds the largest member by at most ln(5) / 500, which moves pf by about 1%."""
    g = FunctionLimitState(lambda u: -logsumexp(500 * (u - 3.5), axis=1) / 500, 5, True)
    assert Auto().estimate(g, 0).pf == pytest.approx(1 - ndtr(3.5) ** 5, rel=0.03)
    assert g.points < 1500


@pytest.mark.slow
@pytest.mark.parametrize("limit", [3, 10, 100])
def test_a_rounded_output_fails_from_half_a_unit_beyond_its_limit(limit):
    slopes = np.array([0.2, -0.05, -0.05])
    g = FunctionLimitState(lambda u: limit - np.round(limit / 2 * np.exp(u @ slopes)), 3, True)
    beta = np.log(2 + 1 / limit) / np.linalg.norm(slopes)
    result, *others = (Auto(accuracy=0.02).estimate(g, seed) for seed in range(3))
    assert np.median([one.pf for one in (result, *others)]) == pytest.approx(ndtr(-beta), rel=0.02)
    assert not result.doubtful
    assert result.design_points[0].direction @ slopes > 0.5 * np.linalg.norm(slopes)


def test_each_mode_of_a_rounded_output_has_a_design_point():
    g = FunctionLimitState(lambda u: 70 - np.round(20 * u.max(axis=1)), 3, True)
    result = Auto().estimate(g, 0)
    assert result.pf == pytest.approx(1 - ndtr(70.5 / 20) ** 3, rel=0.08)
    assert sorted(int(np.argmax(point.direction)) for point in result.design_points) == [0, 1, 2]


def assert_found(function, dimension, pf):
    for seed in range(2):
        result = Auto().estimate(FunctionLimitState(function, dimension, True), seed)
        assert result.pf == pytest.approx(pf, rel=0.06)


def test_the_exploration_grows_while_regions_keep_turning_up():
    scales = 10 ** np.random.default_rng(0).uniform(-2, 2, 32)

    def box(u):
        return (scales * (3.8 - np.hstack([u, -u]))).min(axis=1)

    assert_found(box, 16, 1 - (1 - 2 * ndtr(-3.8)) ** 16)


def test_low_values_lead_to_a_ball_that_no_point_has_hit():
    def beside_a_plane(u):
        return np.minimum(2 - u[:, 0] / 2, np.linalg.norm(u - [0, 2.5, 0], axis=1) - 0.3)

    assert_found(beside_a_plane, 3, ndtr(-4) + chndtr(0.3**2, 3, 2.5**2))


def test_subset_simulation_leads_to_a_ball_that_the_survey_misses():
    """A rounded distance has no slope to search along, and no explored point falls in the ball."""
    g = FunctionLimitState(lambda u: np.floor(8 * np.linalg.norm(u - 0.6, axis=1) - 8), 8, True)
    pf = chndtr(1, 8, 8 * 0.6**2)
    assert Auto().estimate(g, 0, target=pf).pf == pytest.approx(pf, rel=0.1)
