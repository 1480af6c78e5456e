"""The ends of the sweep are held to optima recomputed with an independent Biot-Savart code."""

import pytest
from pytest import approx


@pytest.mark.slow
def test_the_price_rises_until_the_target_is_out_of_reach(run_script):
    variables, text = run_script("smes_price", plots=1)
    *reached, last = variables["sweep"].results
    assert [result.meets_targets for result in reached] == [True] * 5
    objectives = [result.objective for result in reached]
    assert objectives == sorted(objectives)
    assert objectives[0] > 2.3004e-8  # deterministic
    assert objectives[-1] == approx(2.5584e-8, rel=0.005)  # at 6%
    assert last.feasible is False and "out of reach at 5%" in text
