"""Kinds of input that trip reliability tools, each through every method."""

from contextlib import suppress

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.reliability.first_order.curvature import hessian
from rbdo_mdao.reliability.first_order.design_point import plane_at_origin
from rbdo_mdao.reliability.first_order.drm import DRM
from rbdo_mdao.reliability.first_order.pma import PMA, performance_measure
from rbdo_mdao.reliability.first_order.ria import RIA, ria
from rbdo_mdao.reliability.first_order.sorm import SORM
from rbdo_mdao.reliability.sampling.auto import Auto
from rbdo_mdao.reliability.sampling.importance import Importance
from rbdo_mdao.reliability.sampling.line import Line
from rbdo_mdao.reliability.sampling.monte_carlo import MCS, monte_carlo
from rbdo_mdao.reliability.sampling.subset import Subset
from rbdo_mdao.reliability.sampling.taylor import FSMCS, SSMCS, TaylorModel
from tests.support.limit_states import FunctionLimitState, limit_state, quartic
from tests.support.reliability_problems import SHAPES

pytestmark = pytest.mark.filterwarnings("error")


def taylor(g, options):
    origin = plane_at_origin(g)
    shape = (1, g.dimension, g.dimension)
    second = hessian(g, origin).reshape(shape) if isinstance(options, SSMCS) else None
    model = TaylorModel(origin.u, np.array([origin.value]), origin.gradient[None], second)
    return monte_carlo(model, g.dimension, options, 0)[0]


SEARCHES = {
    "ria": lambda g: ria(g, RIA()),
    "sorm": lambda g: ria(g, SORM()),
    "drm": lambda g: ria(g, DRM()),
}
SAMPLERS = {
    "auto": lambda g: Auto().estimate(g, 0),
    "importance": lambda g: Importance().estimate(g, 0),
    "line": lambda g: Line().estimate(g, 0),
    "subset": lambda g: Subset().estimate(g, 0),
    "mcs": lambda g: monte_carlo(lambda u: g.values(u)[:, None], g.dimension, MCS(), 0)[0],
}
TAYLOR = {
    "fs-mcs": lambda g: taylor(g, FSMCS(samples=2**16)),
    "ss-mcs": lambda g: taylor(g, SSMCS(samples=2**16)),
}


def methods(*groups):
    chosen = {name: method for group in groups for name, method in group.items()}
    return pytest.mark.parametrize("method", chosen.values(), ids=chosen)


def assert_near(result, pf):
    """Within one and a half times the 95% interval, which is about three standard errors."""
    lower, upper = result.interval
    assert 1.5 * lower - 0.5 * result.pf <= pf <= 1.5 * upper - 0.5 * result.pf


def margin(g, beta):
    return performance_measure(g, beta, PMA()).margin


def impossible():
    return limit_state(lambda r, s: 2 + ndtr(r) - ndtr(s), 2)


def failing_mean():
    return limit_state(lambda u: ndtr(u) - 0.9, 1)


def product():
    return limit_state(lambda x, y: 3 - x * y, 2)


def squared_band():
    return limit_state(lambda x: 1 - (x / 2) ** 2, 1)


def square_root():
    """The first full step lands at -3, where it is undefined; it fails below -2."""
    return limit_state(lambda x, y: np.sqrt(2.25 + x) - 0.5, 2)


@methods(SEARCHES, SAMPLERS)
def test_impossible_failure_has_no_design_point(method):
    result = method(impossible())
    assert (result.pf, result.beta, result.design_points) == (0, np.inf, ())
    assert result.warnings


@methods(SEARCHES, SAMPLERS)
def test_failure_that_is_only_approached_is_zero_or_an_error(method):
    with suppress(ReliabilityError):
        assert method(limit_state(lambda r, s: (2 + ndtr(r)) - (1 + ndtr(s)), 2)).pf == 0


@methods(SEARCHES, SAMPLERS, TAYLOR)
def test_certain_failure(method):
    assert method(limit_state(lambda x: x - 5000, 1)).pf == 1


@methods(SEARCHES)
def test_a_failing_mean_has_a_negative_index(method):
    result = method(failing_mean())
    assert (result.pf, result.beta) == pytest.approx((0.9, -1.2816), abs=1e-4)


@methods(SAMPLERS)
def test_a_failing_mean_is_sampled(method):
    assert_near(method(failing_mean()), 0.9)


@methods(SAMPLERS, {"ss-mcs": TAYLOR["ss-mcs"]})
def test_strong_curvature_is_sampled(method):
    assert_near(method(SHAPES["strong curvature"].limit_state()), 2.81e-6)


def test_strong_curvature_misleads_first_order():
    form, sorm, drm = (m(SHAPES["strong curvature"].limit_state()).pf for m in SEARCHES.values())
    assert form == pytest.approx(2.33e-4, rel=2e-3)
    assert sorm == pytest.approx(2.81e-6, rel=0.2)
    assert sorm < drm < form


@methods(SAMPLERS, {"ss-mcs": TAYLOR["ss-mcs"]})
@pytest.mark.parametrize(("make", "pf"), [(product, 9.82e-3), (squared_band, 0.0455)])
def test_a_zero_gradient_at_the_mean_is_sampled(method, make, pf):
    assert_near(method(make()), pf)


@methods(SEARCHES)
@pytest.mark.parametrize("differenced", [False, True])
@pytest.mark.parametrize(("make", "beta"), [(product, np.sqrt(6)), (squared_band, 2)])
def test_a_zero_gradient_gives_one_design_point_and_a_warning(method, differenced, make, beta):
    g = make()
    result = method(FunctionLimitState(g.function, g.dimension, differenced))
    assert result.design_points[0].beta == pytest.approx(beta, abs=1e-4)
    assert "opposite" in result.warnings[0]


def test_auto_finds_both_design_points_of_the_product():
    found = sorted(point.u.tolist() for point in SAMPLERS["auto"](product()).design_points)
    assert np.array(found) == pytest.approx(np.sqrt(3) * np.array([[-1, -1], [1, 1]]), abs=0.02)


@methods(
    {
        "ria": lambda g: ria(g, RIA(max_iterations=1)),
        "sorm": lambda g: ria(g, SORM(max_iterations=1)),
        "drm": lambda g: ria(g, DRM(max_iterations=1)),
        "pma": lambda g: performance_measure(g, 2, PMA(max_iterations=1)),
        "importance": lambda g: Importance(max_iterations=1).estimate(g, 0),
        "line": lambda g: Line(max_iterations=1).estimate(g, 0),
    }
)
def test_nothing_builds_on_a_search_that_did_not_converge(method):
    with pytest.raises(ReliabilityError, match=r"converge.*max_iterations"):
        method(quartic())


@methods(SEARCHES)
def test_a_search_steps_back_from_undefined_points(method):
    assert method(square_root()).beta == pytest.approx(2, abs=1e-4)


@methods(SAMPLERS)
@pytest.mark.parametrize(
    "make", [square_root, lambda: limit_state(lambda x, y: (2 + x) ** 1.5 + 1, 2)]
)
def test_undefined_points_are_counted_reported_and_never_safe(method, make):
    g, seen = make(), []
    values = g.values
    g.values = lambda u: seen.append(values(u)) or seen[-1]
    result = method(g)
    assert_near(result, ndtr(-2))
    assert result.undefined == np.isnan(np.concatenate(seen)).sum() > 0
    assert any("undefined at" in warning for warning in result.warnings)


@methods(SAMPLERS)
def test_a_model_that_is_undefined_everywhere_always_fails(method):
    assert method(FunctionLimitState(lambda u: np.nan, 2)).pf == 1


@methods(SEARCHES, SAMPLERS, TAYLOR)
@pytest.mark.parametrize("scale", [1e-8, 1e9])
def test_scaling_changes_nothing(method, scale):
    def scaled(u1, u2):
        small, large = 1e-9 * u1, -1e9 + 1e9 * u2
        return scale * (2 - 1e9 * small + 0.1 * (large / 1e9 + 0.5) ** 2)

    plain = limit_state(lambda x, y: 2 - x + 0.1 * (y - 0.5) ** 2, 2)
    assert method(limit_state(scaled, 2)).pf == pytest.approx(method(plain).pf, rel=1e-4)


def with_idle_variables():
    return FunctionLimitState(lambda u: quartic().values(u[:, [4, 1]]), 6)


@methods(SEARCHES, TAYLOR)
def test_idle_variables_change_no_approximation(method):
    tolerance = 1e-4 if method in SEARCHES.values() else 0.03
    assert method(with_idle_variables()).pf == pytest.approx(method(quartic()).pf, rel=tolerance)


@methods(SAMPLERS)
def test_idle_variables_change_no_estimate(method):
    """3.27% is the true value for table I of the DRM digest, by quadrature."""
    assert_near(method(with_idle_variables()), 0.0327)


@methods(SEARCHES, SAMPLERS, TAYLOR)
@pytest.mark.parametrize("dimension", [0, 3])
@pytest.mark.parametrize(("value", "pf"), [(1.0, 0), (0.0, 0), (-1.0, 1)])
def test_a_constant_is_safe_or_failed_for_certain(method, dimension, value, pf):
    assert method(FunctionLimitState(lambda u: value, dimension)).pf == pf


@pytest.mark.parametrize(
    ("make", "beta", "expected"),
    [
        (impossible, 3, 1 + 2 * ndtr(-3 / np.sqrt(2))),
        (lambda: limit_state(lambda x: x - 5000, 1), 3, -5003),
        (failing_mean, -ndtri(0.9), 0),
        (SHAPES["strong curvature"].limit_state, 3, 0.5),
        (product, np.sqrt(6), 0),
        (squared_band, 2, 0),
        (square_root, 2, 0),
        (lambda: FunctionLimitState(lambda u: 7.0, 3), 3, 7),
        (lambda: FunctionLimitState(lambda u: 7.0, 0), 3, 7),
    ],
)
def test_the_performance_measure_of_each_kind(make, beta, expected):
    assert margin(make(), beta) == pytest.approx(expected, abs=1e-6)


def test_the_performance_measure_ignores_scale_and_idle_variables():
    tiny = FunctionLimitState(lambda u: 1e-8 * quartic().values(u), 2)
    assert 1e8 * margin(tiny, 2) == pytest.approx(margin(quartic(), 2))
    assert margin(with_idle_variables(), 2) == pytest.approx(margin(quartic(), 2))
