"""The promises of `auto`. The problems' module says where each probability comes from."""

import numpy as np
import pytest
from scipy.special import ndtr

from rbdo_mdao.reliability.sampling.auto import Auto
from tests.support.limit_states import limit_state, plane, quartic
from tests.support.reliability_problems import PUBLIC, SHAPES

pytestmark = pytest.mark.filterwarnings("error")


def run(problem, seed, differenced=True, **options):
    """Return the relative error, whether the interval covers the truth, and the cost."""
    g = problem.limit_state(differenced)
    result = Auto(**options).estimate(g, seed)
    lower, upper = result.interval
    return abs(result.pf / problem.pf - 1), lower <= problem.pf <= upper, g.points


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC | SHAPES)
def test_every_problem_is_within_a_tenth(name):
    error, _, cost = run((PUBLIC | SHAPES)[name], 0)
    assert error < 0.1
    if name == "3 out of 5":
        # Its cost has a long tail, of which one seed says little.
        cost = np.median([cost, *(run(SHAPES[name], seed)[2] for seed in (1, 2))])
    assert cost < (8000 if name in PUBLIC else 50_000)


@pytest.mark.slow
@pytest.mark.parametrize("differenced", [True, False], ids=["differenced", "analytic"])
def test_accuracy_coverage_and_cost_over_ten_seeds(differenced):
    runs = [[run(p, seed, differenced) for seed in range(10)] for p in PUBLIC.values()]
    errors, covered, costs = np.moveaxis(np.array(runs), 2, 0)
    assert [name for name, row in zip(PUBLIC, errors, strict=True) if sum(row > 0.1) > 1] == []
    assert covered.mean() >= 0.9
    assert np.median(costs) <= 2000


@pytest.mark.slow
def test_accuracy_and_coverage_on_further_shapes():
    runs = np.array([run(p, seed, seed == 1) for p in SHAPES.values() for seed in (1, 2, 3)])
    assert np.mean(runs[:, 0] < 0.1) >= 0.97
    assert runs[:, 1].mean() >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("budget", [50, 200, 800])
def test_the_interval_holds_on_a_short_budget(budget):
    runs = np.array([run(p, seed, budget=budget) for p in PUBLIC.values() for seed in range(4)])
    assert runs[:, 1].mean() >= 0.9
    assert runs[:, 2].max() <= budget


@pytest.mark.slow
def test_the_interval_holds_after_an_early_stop():
    covered = []
    for problem in (PUBLIC | SHAPES).values():
        target = min(0.5, 30 * problem.pf)
        for seed in range(2):
            lower, upper = Auto().estimate(problem.limit_state(), seed, target=target).interval
            covered.append(lower <= problem.pf <= upper)
    assert np.mean(covered) >= 0.9


@pytest.mark.parametrize("name", ["RP8", "RP22", "RP38", "axial-stressed-beam"])
def test_one_percent_is_cheap_on_a_mild_limit_state(name):
    error, _, cost = run(PUBLIC[name], 0, accuracy=0.01)
    assert error < 0.01
    assert cost < 3000


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("RP107", "line sampling, 1 region"),
        ("four-branch", "line sampling, 4 regions"),
        ("RP25", "importance sampling, 1 region"),
    ],
)
def test_says_what_it_used(name, method):
    assert Auto().estimate(PUBLIC[name].limit_state(), 0).method == method


def test_a_start_reveals_an_island_too_small_to_be_met_by_chance():
    island = SHAPES["ball"]

    def shrunk(*x):
        return np.minimum(5 - x[4], 1e6 * (island.g(*x) + 1.5**2 - 0.3**2))

    found = Auto().estimate(limit_state(shrunk, 5), 0, starts=[np.array([1.9, 1.9, 1.9, 0, 0])])
    assert found.design_points[0].beta == pytest.approx(np.sqrt(12) - 0.3, abs=0.06)


def test_a_poor_start_does_no_harm():
    result = Auto().estimate(quartic(), 0, starts=[np.array([30.0, -30.0]), np.zeros(2)])
    assert result.pf == pytest.approx(0.0327, rel=0.06)


def test_a_start_behind_a_slab_leads_to_its_near_side():
    g = limit_state(lambda x, y: (x - 2) * (x - 3), 2)
    result = Auto().estimate(g, 0, starts=[np.array([3.2, 0.0])])
    assert [point.beta for point in result.design_points] == pytest.approx([2], abs=0.01)
    assert result.pf == pytest.approx(ndtr(-2) - ndtr(-3), rel=0.06)


def test_a_far_target_does_not_hide_a_second_region():
    """From the origin, the gradient leads to the region at 6 and not to the one at 2."""
    g = limit_state(lambda x, y, z: np.minimum(6 - x, 100 * (2 - y)), 3)
    assert Auto().estimate(g, 0, target=0.01).pf == pytest.approx(ndtr(-2), rel=0.05)


@pytest.mark.parametrize("seed", [1, 3])
def test_a_corner_that_the_exploration_misses_is_not_called_far_below_its_target(seed):
    problem = SHAPES["parallel of 5 in 20"]
    result = Auto().estimate(problem.limit_state(), seed, target=problem.pf)
    assert result.pf == pytest.approx(problem.pf, rel=0.1)


def test_an_inactive_constraint_is_settled_without_a_sampler():
    g = plane(7)
    result = Auto().estimate(g, 0, target=0.01)
    assert result.method == "first order, far below the target"
    assert result.interval[0] <= ndtr(-7) < result.interval[1] < 0.01 / 3
    assert g.points < 300  # Half of them look for a band.
