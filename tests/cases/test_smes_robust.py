"""The statistic is held to a Sobol sample of the model itself."""

import pytest
from pytest import approx


@pytest.mark.slow
def test_the_robust_design_has_the_least_mean(run_script):
    variables, _ = run_script("smes_robust")
    result, fields = variables["result"], variables["fields"]
    assert result.converged and result.meets_targets
    assert result.objective == approx(fields["least mean"][1], rel=0.01)
    assert fields["least mean"][1] <= 1.002 * fields["least nominal"][1]
    assert fields["least nominal"][0] <= 1.002 * fields["least mean"][0]
