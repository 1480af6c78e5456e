"""Designs for the true probability, as recomputed with an independent Biot-Savart code."""

import pytest
import smes_out_of_reach
from pytest import approx

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def results():
    return [result for _, result in smes_out_of_reach.story()]


def sizes(result):
    return result.x["R2"], result.x["D2"], result.x["H2"] / 2


def test_five_percent_is_out_of_reach(results):
    best = results[0]
    assert best.feasible is False and best.meets_targets is False
    assert sizes(best) == approx((2337.7, 222.95, 1900), abs=1)
    pf = best.constraints["energy"].verified.pf
    assert pf == approx(0.0543, abs=0.0006)
    assert "No design was found within the bounds" in best.verdict
    assert f"about {pf:.1%}" in best.verdict


def test_the_advice_is_to_tighten_the_radius(results):
    first = results[0].constraints["energy"].tolerances[0]
    assert first.name == "R2"
    # 10 mm misses the target, and 9 mm meets it with room to optimize.
    assert 9 < first.needed_std < 10
    assert "tighten the standard deviation of R2" in results[0].verdict


@pytest.mark.parametrize(
    ("step", "target", "design", "objective"),
    [
        (1, 0.06, (2345.58, 234.40, 1864.23), 2.5584e-8),
        (2, 0.05, (2343.73, 235.00, 1862.41), 2.5250e-8),
    ],
    ids=["six percent", "nine millimetres"],
)
def test_both_ways_out_meet_their_target(results, step, target, design, objective):
    result = results[step]
    assert result.converged and result.meets_targets is True
    assert sizes(result) == approx(design, abs=1)
    assert result.objective == approx(objective, rel=0.005)
    # The search aims up to 8% below a target.
    assert 0.9 * target < result.constraints["energy"].verified.pf <= target


@pytest.mark.slow
def test_the_script_tells_the_story(run_script):
    variables, text = run_script("smes_out_of_reach")
    assert [row[-1] for row in variables["rows"]] == ["claimed", "no", "yes", "yes"]
    assert "5%, R2 held to 9 mm" in text
    assert len(list(variables["folder"].glob("*/report.html"))) == 3
