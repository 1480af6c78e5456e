"""The wing's probability against FORM on the real model, whose limit is all but a plane there."""

import pytest

pytestmark = pytest.mark.slow


def test_the_wing_meets_its_target_within_the_budget():
    pytest.importorskip("openaerostruct")
    from wing_rbdo import study

    result = study.optimize(budget=150)
    assert result.converged
    assert result.meets_targets
    first_order = study.assess(result.x, "ria")["stress"].pf
    # The second member of the spar is near too, and FORM leaves out some of what it adds.
    assert 0.9 * first_order < result.constraints["stress"].verified.pf < 1.5 * first_order
