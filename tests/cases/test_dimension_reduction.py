"""Tables I and II of the digest on dimension reduction. All values are in percent.

They are recomputed: by quadrature for the quartic, and with an independent Biot-Savart code.
"""

import dimension_reduction as case
import pytest
from pytest import approx

QUARTIC = {
    "FORM": 5.00,
    "SORM": 3.41,
    "SORM, Breitung": 3.61,
    "DRM, 3 points": 3.58,
    "DRM, 5 points": 3.37,
}
# FORM for each side of the band, and the true value.
SMES = {"initial": (11.3, 10.4, 21.7), "DDO": (31.45, 0.05, 30.2), "RBDO": (2.87, 2.90, 5.84)}


@pytest.mark.parametrize("method", QUARTIC)
def test_table_i(method):
    assert case.row_of_table_i(method)[0] == approx(QUARTIC[method], abs=0.011)


def test_sampling_the_quartic():
    assert case.row_of_table_i("MCS") == (approx(3.27, abs=0.1), 300_000)  # three standard errors


@pytest.mark.parametrize("method", ["DRM, 3 points", "DRM, 5 points"])
def test_the_correction_costs_what_the_digest_says(method):
    extra = case.row_of_table_i(method)[1] - case.row_of_table_i("FORM")[1]
    assert extra == case.TABLE_I[method][1] - case.TABLE_I["FORM"][1]


@pytest.mark.slow
@pytest.mark.parametrize("design", SMES)
def test_table_ii(design):
    *sides, true = SMES[design]
    nearer, both, drm, sampled = case.row_of_table_ii(design)
    assert (nearer, both) == approx((max(sides), sum(sides)), abs=0.1)
    assert (drm, sampled) == approx((true, true), rel=0.01)


@pytest.mark.slow
def test_the_script_prints_both_tables(run_script):
    _, text = run_script("dimension_reduction")
    assert "DRM, 5 points 3.39 3.37" in text and "DDO 31.94 31.4" in text
