"""The vectorizable elementary functions against the standard library's."""

import math

from hypothesis import given, settings
from hypothesis import strategies as st

from rbdo_magnetics.smes.compiled import arctan2, log_ratio

positive = st.floats(1e-100, 1e100)
signed = st.floats(-1e3, 1e3, allow_subnormal=False)
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)


@seeded
@given(positive, st.floats(0.1, 10) | positive)
def test_log_ratio(bottom, ratio):
    found = log_ratio(ratio * bottom, bottom)
    assert math.isclose(found, math.log(ratio), rel_tol=1e-15, abs_tol=1e-15)


@seeded
@given(signed, signed.filter(bool))
def test_arctan2(y, x):
    assert math.isclose(arctan2(y, x), math.atan2(y, x), rel_tol=2e-15, abs_tol=1e-300)
