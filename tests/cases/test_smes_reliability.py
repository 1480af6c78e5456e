"""Table 3 of Kim and others (2012) and table IV of Kim and Kim (2013).

The expected values are recomputed, by quasi-Monte Carlo on an independent Biot-Savart code.
"""

import pytest
import smes_reliability as case
from pytest import approx

import rbdo_mdao as rb

# FORM for the energy's low and high sides, its true failure probability, and the clearance's.
RECOMPUTED = {
    "2012 initial": (0.020, 0.330, 0.354, 0.166),
    "2012 CDSA": (0.018, 0.156, 0.179, 0.461),
    "2012 robust": (0.019, 0.043, 0.064, 1.76e-7),
    "2013 initial": (0.113, 0.104, 0.217, 0.280),
    "2013 DDO": (0.3145, 0.0005, 0.302, 1.66e-4),
    "2013 RIA": (0.0195, 0.0411, 0.0628, 1.76e-7),
    "2013 PMA": (0.0439, 0.0180, 0.0606, 1.27e-6),
}


@pytest.mark.parametrize("name", RECOMPUTED)
def test_ria_gives_each_side_of_the_band(name):
    sides = case.assess(case.DESIGNS[name], "energy", "ria").sides
    assert (sides["lower"], sides["upper"]) == approx(RECOMPUTED[name][:2], abs=0.001)


@pytest.mark.slow
@pytest.mark.parametrize("name", case.TABLE_3)
def test_table_3(name):
    row = case.row_of_table_3(case.DESIGNS[name])
    low, high, energy, clearance = RECOMPUTED[name]
    assert row[:2] == approx((high, low), abs=0.001)
    assert row[2:] == approx((energy, clearance), rel=0.01)
    assert row[0] == approx(case.TABLE_3[name][0], abs=0.005)
    assert row[3] == approx(case.TABLE_3[name][3], rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", case.TABLE_IV)
def test_table_iv(name):
    row = case.row_of_table_iv(case.DESIGNS[name])
    assert row[:2] == approx(RECOMPUTED[name][2:], rel=0.01)
    assert row[2:] == approx(case.TABLE_IV[name][2:], abs=0.003)


def test_plain_sampling_agrees():
    estimate = case.assess(case.DESIGNS["2012 initial"], "energy", rb.MCS(samples=10_000))
    assert estimate.pf == approx(RECOMPUTED["2012 initial"][2], abs=0.015)  # three standard errors


@pytest.mark.slow
def test_the_script_prints_both_tables(run_script):
    _, text = run_script("smes_reliability")
    assert "2012 initial 0.327 0.33" in text and "2013 DDO 0.308 0.30" in text
