"""The cases that show how to bring a model of one's own."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import rbdo_mdao as rb


@pytest.fixture
def run_case(run_script):
    """The one run that a script saves, and the script's variables."""

    def run(name):
        variables, _ = run_script(name)
        (folder,) = Path("runs").iterdir()
        return rb.load(folder), variables

    return run


@pytest.mark.slow
def test_sellar(run_case):
    results = run_case("sellar_uncertain")[0].results
    # The optimum that Sellar, Batill and Renaud give.
    assert results["deterministic"].objective == pytest.approx(3.18339, abs=1e-5)
    assert results["deterministic"].meets_targets is False

    # The two disciplines make a quadratic in sqrt(y1), which NumPy samples directly.
    design, rng = results["auto"].x, np.random.default_rng(0)
    z = design["z"][:, None] + 0.05 * rng.standard_normal((2, 10**6))
    coupling = rng.normal(0.2, 0.01, 10**6)
    constant = z[0] ** 2 + z[1] + design["x"] - coupling * z.sum(axis=0)
    y1 = (np.sqrt(coupling**2 / 4 + constant) - coupling / 2) ** 2
    assert 0.0085 < np.mean(y1 < 3.16) < 0.0105


@pytest.mark.slow
def test_plain_function(run_case):
    result, variables = run_case("plain_function")
    assert result.x["diameter"] == pytest.approx(variables["exact_diameter"](), rel=2e-3)
    assert result.meets_targets is not False


@pytest.mark.slow
def test_external_program(run_case):
    result, _ = run_case("external_program")

    def beta(width):
        """At the greatest depth, the limit is a straight line in load and width."""
        capacity = 235 * 60**2 / 6e3
        return (capacity * width - 2000) / np.hypot(300, 0.2 * capacity)

    width = brentq(lambda width: beta(width) - norm.isf(0.01), 10, 60)
    assert dict(result.x) == pytest.approx({"width": width, "depth": 60}, rel=1e-3)
    assert result.converged


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed.")
def test_calculix_plate(run_case):
    result, variables = run_case("calculix_plate")
    assert result.converged and result.meets_targets
    # Roark's fit of the stress concentration is good to about a percent.
    assert dict(result.x) == pytest.approx(
        {"width": variables["handbook_width"](3), "thickness": 3}, rel=0.015
    )
    volume = 3 * (240 * result.x["width"] - np.pi * 10**2)
    assert result.objective == pytest.approx(7.85e-6 * volume, rel=1e-4)
