"""Table 4 of Ren and Koh (2013) by finite elements."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.solves import count_solves

CASE = str(Path(__file__).parents[3] / "cases" / "smes_fem_reliability.py")
# By quasi-Monte Carlo on an independent Biot-Savart code.
RECOMPUTED = [0.9803, 0.7253, 0.9519, 0.6726, 0.5209]


@pytest.mark.slow
def test_the_case_reproduces_the_table(capsys):
    runpy.run_path(CASE, run_name="__main__")
    table = np.loadtxt(capsys.readouterr().out.splitlines()[-5:])
    published, computed = table[:, 3::2], table[:, 4::2]
    # The paper drew 10,000 samples, so its own standard error is up to 0.005.
    assert_allclose(computed, published, atol=0.005)
    assert_allclose(computed[:, -1], RECOMPUTED, atol=0.001)


def test_ss_mcs_takes_the_hessian_from_the_model():
    case = runpy.run_path(CASE)
    with count_solves() as counts:
        reliability = case["reliability"]((3.05, 0.246, 0.400), case["METHODS"][-1])
    assert reliability == pytest.approx(RECOMPUTED[1], abs=0.001)
    # One field, and one more for the study's check of the partials. Differences would take n + 1.
    assert counts.factorizations <= 2
