"""Memory stays flat in the number of points."""

import tracemalloc

import pytest
from scipy.special import ndtr

import rbdo_mdao as rb
from rbdo_mdao.evaluation import cache
from tests.support.own_models import (
    LINE_BETA,
    line,
    with_line_inputs,
    with_youn_choi_design,
    youn_choi,
)


@pytest.mark.slow
def test_ten_million_samples_hold_little_memory():
    study = with_line_inputs(rb.Study.from_function(line, vectorized=True))
    tracemalloc.start()
    try:
        found = study.assess(method=rb.MCS(samples=10**7))["y"]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.pf == pytest.approx(ndtr(-LINE_BETA), rel=0.01)
    # The samples alone would take 160 MB.
    assert peak < 40e6


def test_a_full_cache_forgets_points_and_changes_no_design(monkeypatch):
    study = with_youn_choi_design(rb.Study.from_function(youn_choi))
    roomy = study.optimize("pma", verify=False)
    monkeypatch.setattr(cache, "MAX_BYTES", 3000)
    cramped = study.optimize("pma", verify=False)
    assert cramped.calls.values > roomy.calls.values
    assert cramped.x == roomy.x


@pytest.mark.parametrize("size", [10**9, 10**30, (10**10, 10**10)])
def test_a_vast_output_is_refused_before_it_is_laid_out(size):
    study = rb.Study.from_function(lambda x: x, outputs={"g": size})
    study.add_random_param("x", rb.Normal(mean=0, std=1))
    study.add_constraint("g", upper=1)
    with pytest.raises(rb.StudyError, match=r"'g' has [10,]+ elements, and the limit is"):
        study.assess()
