"""Table 7 of Ren and Koh (2013). The optima are recomputed with an independent Biot-Savart code."""

import pytest
import team22_rbdo as case
from pytest import approx

import rbdo_mdao as rb

# R2, H2 / 2 and D2 in mm, and 100 times the objective. Looser targets do not bind.
UNBOUND = (3085.2, 244.8, 382.8, 8.8260)
BOUND = {0.95: (3086.4, 249.4, 375.4, 8.8280), 0.99: (3092.7, 267.7, 348.3, 8.8709)}


def assert_optimal(target, row):
    *design, objective = BOUND.get(target, UNBOUND)
    assert row[3] == approx(objective, rel=0.001)
    # Where no target binds, the valley along 180 MJ is all but flat.
    assert row[:3] == approx(design, abs=1 if target in BOUND else 5)
    safe, tolerance = (100 * target, 0.3) if target in BOUND else (93, 2)
    assert row[4] == approx(safe, abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("key", [("deterministic", "-"), ("ss-mcs", 0.99)])
def test_slsqp_reaches_the_optimum_on_the_kink(key):
    result = case.optimize(*key)
    assert result.converged
    assert result.outputs["energy"] == approx(180, abs=0.01)
    assert_optimal(key[1], case.row(result))


@pytest.mark.slow
def test_the_script_solves_every_case(run_script):
    variables, text = run_script("team22_rbdo", "--swarm", "none", plots=1)
    assert "ss-mcs 0.9 3089.5 308" in text
    for key in case.PUBLISHED:
        assert_optimal(key[1], variables["computed"][key])


@pytest.mark.slow
def test_a_small_swarm_reaches_the_optimum():
    result = case.optimize("ss-mcs", 0.99, rb.SwarmDriver(particles=10, iterations=10))
    assert result.converged
    assert case.row(result)[3] == approx(BOUND[0.99][3], rel=0.005)
