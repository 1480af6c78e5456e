"""What `auto` and the three samplers all promise."""

import tracemalloc

import numpy as np
import pytest
from scipy.stats import norm

from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.reliability.probability import MAX_SAMPLE_FLOATS
from rbdo_mdao.reliability.sampling.auto import Auto
from rbdo_mdao.reliability.sampling.importance import Importance
from rbdo_mdao.reliability.sampling.line import Line
from rbdo_mdao.reliability.sampling.subset import Subset
from tests.support.limit_states import FunctionLimitState, limit_state, plane, quartic
from tests.support.reliability_problems import PUBLIC, SHAPES

pytestmark = pytest.mark.filterwarnings("error")

METHODS = [Auto, Importance, Line, Subset]
each_method = pytest.mark.parametrize("options", METHODS)


def estimate(g, options, seed=0, **keywords):
    return options.estimate(g, seed, **keywords)


@each_method
@pytest.mark.parametrize("name", ["RP8", "RP33", "RP53", "RP57", "four-branch"])
def test_reaches_the_accuracy_that_it_states(options, name):
    result = estimate(PUBLIC[name].limit_state(), options(accuracy=0.1))
    assert np.ptp(result.interval) / 2 <= 0.1 * result.pf
    assert result.pf == pytest.approx(PUBLIC[name].pf, rel=0.15)
    assert result.warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize("options", [Importance, Line, Subset])
def test_the_interval_covers_the_truth(options):
    covered = []
    for problem in (p for name, p in PUBLIC.items() if name not in ("RP63", "RP77")):
        for seed in range(4):
            lower, upper = estimate(problem.limit_state(), options(accuracy=0.15), seed).interval
            covered.append(lower <= problem.pf <= upper)
    assert np.mean(covered) >= 0.9


@each_method
def test_the_seed_fixes_the_result(options):
    first, again, other = (estimate(quartic(), options(), seed).pf for seed in (1, 1, [1, 2]))
    assert first == again != other


@each_method
def test_the_failure_sample_gives_the_derivatives(options):
    """Over u > b, the integrals of u and of u^2 - 1 are pdf(b) and b pdf(b)."""
    result = estimate(limit_state(lambda x, y: 2 - x, 2), options())
    u, weights = result.failures.u, result.failures.weights
    assert weights.sum() == pytest.approx(result.pf)
    assert (u[:, 0] > 2 - 1e-6).all()
    assert weights @ u / norm.pdf(2) == pytest.approx([1, 0], abs=0.1)
    assert weights @ (u**2 - 1) / norm.pdf(2) == pytest.approx([2, 0], abs=0.2)


@each_method
def test_the_anchor_is_the_tangent_plane_of_the_limit_surface(options):
    (anchor,) = estimate(plane(2.5, 4), options()).design_points
    assert anchor.beta == pytest.approx(2.5)
    assert anchor.u == pytest.approx(np.full(4, 1.25), abs=0.15)


@each_method
def test_stops_early_far_below_the_target(options):
    full, early = plane(3.5), plane(3.5)
    estimate(full, options())
    result = estimate(early, options(), target=0.05)
    assert result.interval[0] < norm.sf(3.5) < result.interval[1] < 0.05 / 3
    assert early.points < 0.6 * full.points
    assert result.warnings == ()


@each_method
def test_keeps_its_accuracy_near_the_target(options):
    result = estimate(quartic(), options(), target=0.05)
    assert np.ptp(result.interval) / 2 <= options().accuracy * result.pf


@each_method
@pytest.mark.parametrize("budget", [1, 30, 120, 500])
def test_a_short_budget_gives_a_wide_interval_and_says_so(options, budget):
    g = PUBLIC["RP8"].limit_state()
    result = estimate(g, options(accuracy=0.01, budget=budget))
    assert g.points <= budget
    assert result.interval[0] <= PUBLIC["RP8"].pf <= result.interval[1]
    assert np.ptp(result.interval) > 0.02 * result.pf
    assert "budget" in result.warnings[0] or "no failure" in result.warnings[0]


class Crash(ReliabilityError):
    pass


class Crashing(FunctionLimitState):
    """Raises once, at one call, so that a swallowed crash lets the method finish."""

    calls, fatal = 0, None

    def _count(self):
        self.calls += 1
        if self.calls == self.fatal:
            raise Crash

    def values(self, u):
        self._count()
        return super().values(u)

    def gradient(self, u):
        self._count()
        return super().gradient(u)


@each_method
@pytest.mark.parametrize("name", ["RP25", "RP75"])
def test_a_crash_of_the_model_is_never_swallowed(options, name):
    function, chosen = PUBLIC[name].limit_state().function, options(accuracy=0.3)
    estimate(whole := Crashing(function, 2), chosen)
    for call in np.unique(np.linspace(1, whole.calls, 12).astype(int)):
        g = Crashing(function, 2)
        g.fatal = call
        with pytest.raises(Crash):
            estimate(g, chosen)


@pytest.mark.parametrize("options", [Importance, Line])
@pytest.mark.parametrize("name", ["step", "staircase"])
def test_without_a_design_point_the_searching_samplers_refuse(options, name):
    with pytest.raises(ReliabilityError, match=r"needs a design point.*method='auto'"):
        estimate(SHAPES[name].limit_state(), options())


@pytest.mark.parametrize("name", ["step", "plateau", "sphere"])
def test_subset_simulation_needs_no_slope(name):
    result = estimate(SHAPES[name].limit_state(), Subset(accuracy=0.2))
    assert result.pf == pytest.approx(SHAPES[name].pf, rel=0.3)


@pytest.mark.slow
@each_method
def test_memory_is_flat_in_the_budget(options):
    """The points that are run here would fill 80 MB."""
    g = FunctionLimitState(lambda u: 3 - u[:, 0] + 0.3 * (u[:, 1:6] * u[:, 6:11]).sum(axis=1), 100)
    tracemalloc.start()
    result = estimate(g, options(accuracy=1e-3, budget=100_000))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert g.points > 80_000
    assert peak < 60e6
    assert result.failures.u.size <= MAX_SAMPLE_FLOATS
