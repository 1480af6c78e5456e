import numpy as np
import pytest

from rbdo_mdao.reliability.meter import Meter, OutOfBudget
from tests.support.limit_states import limit_state, plane


def test_a_gradient_costs_its_stencil_and_its_value_unless_that_was_just_run():
    meter = Meter(plane(3, 4, differenced=True), 100)
    meter.values(np.ones((1, 4)))
    meter.gradient(np.ones(4))
    assert meter.spent == 1 + 4
    meter.gradient(np.zeros(4))
    assert meter.spent == 1 + 4 + 5


def test_a_request_beyond_the_budget_does_not_reach_the_model():
    g = plane(3)
    with pytest.raises(OutOfBudget):
        Meter(g, 9).values(np.zeros((10, 3)))
    assert g.points == 0


def test_a_stage_ends_at_its_share_and_gives_back_the_rest():
    meter = Meter(plane(3), 100)
    with meter.at_most(25):
        while True:
            meter.values(np.zeros((10, 3)))
    assert (meter.spent, meter.left) == (20, 80)


def test_undefined_points_are_counted():
    meter = Meter(limit_state(np.sqrt, 1), 9)
    meter.values(np.array([[-1.0], [1.0], [-2.0]]))
    assert meter.undefined == 2
