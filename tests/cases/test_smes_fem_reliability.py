"""Table 4 of Ren and Koh (2013) by finite elements."""

import pytest
import smes_fem_reliability as case
from pytest import approx

from tests.support.smes_designs import TABLE_4_RELIABILITIES
from tests.support.solves import count_solves


@pytest.mark.slow
def test_the_script_reproduces_the_table(run_script):
    variables, text = run_script("smes_fem_reliability")
    for number, published in case.PUBLISHED.items():
        computed = variables["computed"][number]
        # The paper drew 10,000 samples, so its own standard error is up to 0.005.
        assert computed == approx(published, abs=0.005)
        assert computed[-1] == approx(TABLE_4_RELIABILITIES[number], abs=0.001)
    assert "1 0.9805 0.980" in text


def test_ss_mcs_takes_the_hessian_from_the_model():
    *_, full = case.METHODS.values()
    with count_solves() as counts:
        reliability = case.reliability(case.DESIGNS[2], full)
    assert reliability == approx(TABLE_4_RELIABILITIES[2], abs=0.001)
    # One field, and one more for the study's check of the partials. Differences would take n + 1.
    assert 0 < counts.factorizations <= 2
