"""Which routes are tried, and the reasons that a result gives."""

import math
from dataclasses import replace

import pytest

import rbdo_mdao as rb
from rbdo_mdao.runs.forecast import Traits
from rbdo_mdao.runs.routes import routes_for
from tests.support.large_problems import taper

SMALL = Traits(
    optimizing=True,
    inputs=4,
    random=4,
    designed=2,
    outputs=3,
    events=3,
    in_series=True,
    has_systems=False,
    has_derivatives=True,
    listed=False,
    statistic_points=0,
    reusing=False,
)


@pytest.mark.parametrize(
    ("changes", "budget", "tried", "reason"),
    [
        ({}, math.inf, ["expansions", "sampling", "kriging"], "smooth model"),
        ({}, 60, ["kriging"], "kriging needs fewer points"),
        ({"inputs": 500, "outputs": 900}, 2000, ["expansions", "first order"], "smooth model"),
        ({"outputs": 101}, 20, ["first order"], "at most 100 outputs, not 101"),
        ({"in_series": False}, math.inf, ["sampling", "kriging"], "only if several members"),
        ({"listed": True}, 60, ["sampling"], "discrete or measured"),
        ({"reusing": True}, math.inf, ["kriging"], "another run"),
    ],
)
def test_each_route_has_its_true_reason(changes, budget, tried, reason):
    routes = routes_for(replace(SMALL, **changes), rb.Auto(), budget)
    assert [route.what for route in routes] == tried
    assert reason in routes[0].why


def test_a_limit_that_is_broken_at_the_means_is_missed_when_the_budget_ends():
    result = taper().study().optimize(budget=6, start={"t0": 0.3, "t1": 0.3})
    worst = result.constraints["util[0]"]
    assert worst.value > worst.upper
    assert worst.met is False and result.meets_targets is False
    assert "even at the means" in result.verdict
    assert result.more_points < 10_000
