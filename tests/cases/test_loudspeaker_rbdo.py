"""Table I of Kim and Kim (2013). The study itself is tested with the loudspeaker."""

import pytest
from pytest import approx


@pytest.mark.slow
def test_the_script_prints_published_and_computed_figures(run_script):
    variables, text = run_script("loudspeaker_rbdo")
    computed = variables["computed"]
    assert computed["gap field (T)"] == approx([1.8] * 3, abs=0.005)
    assert "fails (%) 43.85 {:.4g} 6.14 {:.4g} 4.91 {:.4g}".format(*computed["fails (%)"]) in text
