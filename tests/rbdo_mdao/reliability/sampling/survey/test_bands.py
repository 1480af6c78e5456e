"""Bands, jumps and peaks in an input. The problems' module says where each value comes from."""

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import norm

import rbdo_mdao as rb
from rbdo_mdao.reliability.sampling.auto import Auto
from rbdo_mdao.reliability.sampling.importance import Importance
from rbdo_mdao.reliability.sampling.line import Line
from tests.support.band_problems import BANDS, band, loaded
from tests.support.limit_states import FunctionLimitState, limit_state, plane
from tests.support.reliability_problems import PUBLIC, SHAPES

pytestmark = pytest.mark.filterwarnings("error")


def assert_right(result, pf):
    assert result.pf == pytest.approx(pf, rel=0.1)
    assert not result.doubtful


@pytest.mark.parametrize("name", BANDS)
def test_every_kind_is_within_a_tenth(name):
    g = BANDS[name].limit_state()
    assert_right(Auto().estimate(g, 0), BANDS[name].pf)
    assert g.points < 15_000


@pytest.mark.slow
@pytest.mark.parametrize("name", BANDS)
def test_no_seed_stops_early_at_a_target_that_the_band_breaks(name):
    problem = BANDS[name]
    for seed in range(1, 6):
        assert_right(Auto().estimate(problem.limit_state(), seed, target=problem.pf), problem.pf)


@pytest.mark.slow
def test_a_mast_that_locks_in_at_some_wind_speeds():
    """Outside the band and inside it, the use is lognormal: a closed form."""
    covs = {"load": 0.12, "drag": 0.06, "arm": 0.03, "strength": 0.07, "model": 0.05}

    def mast(wind, load, drag, arm, strength, model):
        gust = 1 + 0.6 * (abs(wind - 33.25) < 0.75)
        return {"use": gust * load * drag * arm * model / (2 * strength)}

    study = rb.Study.from_function(mast, vectorized=True)
    study.add_random_param("wind", rb.Normal(mean=20, std=5))
    for name, cov in covs.items():
        study.add_random_param(name, rb.LogNormal(mean=1, cov=cov))
    study.add_constraint("use", upper=1)

    variance = np.log1p(np.square(list(covs.values()))).sum()
    log_use = norm(np.log1p(0.07**2) - variance / 2 - np.log(2), np.sqrt(variance))
    locked = ndtr(2.8) - ndtr(2.5)
    exact = locked * log_use.sf(-np.log(1.6)) + (1 - locked) * log_use.sf(0)
    assert exact == pytest.approx(2.86e-4, rel=0.002)
    for seed in range(10):
        estimate = study.assess(seed=seed)["use"]
        assert estimate.pf == pytest.approx(exact, rel=0.05)
        assert estimate.warnings == ()


def test_the_directions_of_correlated_inputs_keep_the_scan_as_fine():
    mix = np.array([-0.95, np.sqrt(1 - 0.95**2)])
    problem = loaded(5, 4.3, band(-2.46, -2.4, 3), mix)
    for seed in range(6):
        g = problem.limit_state()
        g.input_directions = np.eye(5)
        g.input_directions[1, :2] = mix
        assert_right(Auto().estimate(g, seed), problem.pf)


def test_the_failure_sample_and_the_design_points_cover_the_band_and_the_rest():
    problem = BANDS["adds 30%"]
    g = problem.limit_state()
    result = Auto().estimate(g, 0)
    u, weights = result.failures.u, result.failures.weights
    inside = (u[:, 0] > 2) & (u[:, 0] < 2.2)
    assert (g.values(u) < 1e-3).all()
    assert weights.sum() == pytest.approx(result.pf)
    assert weights[inside].sum() == pytest.approx((ndtr(2.2) - ndtr(2)) * ndtr(-2.4), rel=0.05)
    planes = {(2 < point.u[0] < 2.2, round(point.beta, 2)) for point in result.design_points}
    assert planes == {(True, 2.4), (False, 3.5)}


@pytest.mark.parametrize("seed", range(4))
def test_design_points_lead_back_to_a_band_that_is_too_narrow_for_the_scan(seed):
    before, after = (loaded(6, beta, band(1, 1.004, 3)) for beta in (4.3, 4.5))
    inside = np.array([1.002, *[0.5] * 5])
    first = Auto().estimate(before.limit_state(), seed, starts=[inside])
    assert_right(first, before.pf)
    starts = [point.u for point in first.design_points]
    assert_right(Auto().estimate(after.limit_state(), seed + 10, starts=starts), after.pf)


@pytest.mark.parametrize("budget", [150, 300, 600, 1000, 2000])
@pytest.mark.parametrize("target", [None, 1e-4])
def test_a_short_budget_is_kept_and_is_never_wrong_in_silence(budget, target):
    problem = BANDS["in a tail"]
    for seed in range(5):
        g = problem.limit_state()
        result = Auto(budget=budget).estimate(g, seed, target=target)
        assert g.points <= budget
        is_blind = budget == 150 and any("look along the inputs" in w for w in result.warnings)
        assert is_blind or result.doubtful or result.interval[1] > problem.pf
        assert result.warnings or result.pf == pytest.approx(problem.pf, rel=0.1)


@pytest.mark.parametrize("method", [Line(), Importance()])
@pytest.mark.slow
def test_the_named_samplers_say_that_they_saw_a_band(method):
    result = method.estimate(BANDS["narrow"].limit_state(), 0)
    assert result.doubtful
    assert "narrow band" in result.warnings[0]
    assert "method='auto'" in result.warnings[0]


def test_a_likely_failed_point_that_leads_nowhere_is_a_doubt():
    """The model fails once, as a flaky one does, at a point of ordinary scatter."""

    class Flaky(FunctionLimitState):
        has_failed = False

        def values(self, u):
            values = super().values(u)
            if len(u) > 1 and not self.has_failed:
                values[0], self.has_failed = -1.0, True
            return values

    result = Auto().estimate(Flaky(plane(5.5).function, 3), 0)
    assert result.doubtful
    assert "far too likely" in result.warnings[0]


@pytest.mark.slow
def test_ordinary_problems_raise_no_doubt():
    for name, problem in (PUBLIC | SHAPES).items():
        for seed in (4, 5):
            assert not Auto().estimate(problem.limit_state(), seed).doubtful, name


def test_the_scan_costs_the_same_for_any_number_of_inputs():
    few, many = plane(3.5, 5), plane(3.5, 200)
    Auto().estimate(few, 0)
    Auto().estimate(many, 0)
    assert many.points < 1.1 * few.points < 900


def test_a_pass_or_fail_output_with_a_band():
    g = limit_state(lambda x, y, z: np.where((x > 3) & (x < 3.1), -1.0, 1.0), 3)
    assert_right(Auto().estimate(g, 0), ndtr(3.1) - ndtr(3))
