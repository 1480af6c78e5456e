"""Undefined points are stated by their probability. Each hole here is a half-space or a box."""

import re

import numpy as np
import pytest
from scipy.special import ndtr

import rbdo_mdao as rb


def with_hole(hole, lower=None):
    study = rb.Study.from_function(lambda x: np.where(hole(x), np.nan, x[:, 0]), vectorized=True)
    study.add_random_param("x", rb.Normal(mean=np.zeros(2), std=1))
    study.add_constraint("y", lower, 3.0)
    return study


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "importance", "subset"])
@pytest.mark.parametrize(
    ("hole", "beta"), [(lambda x: x[:, 0] > 3.3, 3.3), (lambda x: x[:, 1] > 2.8, 2.8)]
)
def test_a_hole_behind_or_beside_the_limit(hole, beta, method):
    (carried,) = re.findall(r"roughly (\S+);", str(with_hole(hole).assess(method=method).warnings))
    assert float(carried) == pytest.approx(ndtr(-beta), rel=0.35)


def test_a_table_of_five_deviations_is_slight_and_leaves_a_band_its_sides():
    found = with_hole(lambda x: (np.abs(x) > 5).any(axis=1), lower=-3.0).assess()["y"]
    assert found.pf == pytest.approx(2 * ndtr(-3), rel=0.03)
    assert found.undefined > 0 and set(found.sides) == {"lower", "upper"}
    (warning,) = found.warnings
    assert "carry less than 1% of the failure probability" in warning
