"""Budgets nest: a stage never gets more than the whole has left."""

import pytest

from rbdo_mdao.budget import UNLIMITED, Budget
from rbdo_mdao.errors import BudgetSpent


def test_a_stage_ends_quietly_at_its_cap_and_the_limit_returns():
    budget = Budget(10)
    with budget.at_most(4.9):
        with budget.at_most(100):
            assert budget.left == 4
        budget.spend(3)
        budget.spend(2)
        pytest.fail("The stage went on.")
    assert (budget.spent, budget.left) == (3, 7)


def test_a_lowered_limit_refuses_aloud():
    budget = Budget(10)
    with pytest.raises(BudgetSpent), budget.limited_to(budget.limit - 8):
        budget.spend(3)
    assert budget.left == 10


def test_a_share_follows_the_whole():
    budget = Budget(10)
    share = budget.share(6)
    inner = share.share(100)
    budget.spend(2)
    assert share.left == inner.left == 4
    with budget.limited_to(3):
        assert share.left == 1
    budget.spend(7)
    assert share.left == 0
    assert Budget().share(float("inf")).left == UNLIMITED


def test_a_stage_does_not_hide_the_refusal_of_another_kind_of_budget():
    class Inner(Budget):
        refusal = KeyError

    with pytest.raises(BudgetSpent), Inner().at_most(5):
        Budget(0).spend(1)
