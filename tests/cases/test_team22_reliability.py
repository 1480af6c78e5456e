"""Tables 4 and 5 of Ren and Koh (2013)."""

import pytest
import team22_reliability as case
from pytest import approx

import rbdo_mdao as rb
from tests.support.smes_designs import TABLE_4_RELIABILITIES


@pytest.mark.slow
@pytest.mark.parametrize("number", TABLE_4_RELIABILITIES)
def test_table_4(number):
    first, diagonal, full, sampled = case.reliabilities(case.DESIGNS[number])
    assert (full, sampled) == approx([TABLE_4_RELIABILITIES[number]] * 2, abs=0.001)
    # The paper drew 10,000 samples, so its own standard error is up to 0.005.
    published = [figure for figure in case.TABLE_4[number] if figure]
    assert (first, diagonal, sampled) == approx(published, abs=0.005)


@pytest.mark.slow
def test_the_second_order_holds_at_every_scatter_level(run_script):
    variables, text = run_script("team22_reliability", plots=1)
    assert "1 0.9805 0.980" in text
    table = variables["table_5"]
    truths = [row[-1] for row in table.values()]
    assert truths == sorted(truths, reverse=True)
    for first, _, full, sampled in table.values():
        assert full == approx(sampled, abs=0.0004)
        assert first == approx(sampled, abs=0.002)
    # The paper finds that the first order drifts at the widest scatter.
    first, _, full, sampled = table[4]
    assert abs(full - sampled) < abs(first - sampled)

    widest = case.outer_coil(case.TABLE_5_DESIGN, case.SCATTERS[4])
    plain = widest.assess(method=rb.MCS(samples=20_000))["quench_margin_2"]
    assert sampled == approx(1 - plain.pf, abs=0.005)  # three standard errors
