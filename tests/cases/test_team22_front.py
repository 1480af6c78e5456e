"""A short front of the case, whose designs are held to plain Monte Carlo of the model."""

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx


@pytest.mark.slow
def test_less_conductor_costs_stray_field_and_every_design_is_safe():
    from team22_front import VARIABLES, Magnet, study

    front = study.pareto("volume", points=3)
    assert [result.meets_targets for result in front.results] == [True] * 3
    assert front.values[0] > 2 * front.values[-1]
    count = 40_000
    parts = om.Problem(Magnet(num_nodes=count), reports=False).setup()
    rng = np.random.default_rng(0)
    for result in front.results:
        for name, (*_, std) in VARIABLES.items():
            parts[name] = rng.normal(result.x[name], std, count)
        parts.run_model()
        assert result.objective == approx(parts["stray"].mean(), rel=0.03)
        # Forty failures are allowed, and chance adds up to half as many.
        assert np.sum(np.abs(parts["energy"] - 180) > 9) < 60
        assert np.sum(parts["quench_margin_1"] < 0) < 60
