"""The tutorial runs, what it says is true, and its notebook is the same text.

The true probabilities come from quadrature of the bracket's formulas, with SciPy alone.
"""

import re
from types import SimpleNamespace

import jupytext
import numpy as np
import pytest
from scipy import optimize, stats

from docs.update_tutorial import PAGE, run

TEXT = PAGE.read_text("utf-8")
STALE = "Run docs/update_tutorial.py."
TARGETS = np.array([0.001, 0.01])


def true_pf(width, height, width_std=1.0, height_std=1.0):
    """Of the stress and the sag: the chance that the load exceeds what each section can bear."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    w, h = width + width_std * nodes[:, None], height + height_std * nodes
    bearable = [h * (250 * w * h / 3000 - 2000 / w), 1.5 * 210e3 * w * h**3 / (4 * 500**3)]
    scale = 200 * np.sqrt(6) / np.pi
    beyond = stats.gumbel_r(4000 - np.euler_gamma * scale, scale).sf(bearable)
    return beyond @ weights @ weights / (2 * np.pi)


def true_area(*stds):
    """That of the section which just meets both targets."""
    return np.prod(optimize.fsolve(lambda x: np.log(true_pf(*x, *stds) / TARGETS), [29, 64]))


def check_the_script_and_its_scatter(lesson):
    assert [lesson.plain.constraints[name].value for name in ("stress", "sag")] == pytest.approx(
        [250, 1.5], rel=1e-4
    )
    assert dict(lesson.plain.x) == pytest.approx(dict(lesson.before.at), rel=1e-3)
    truth = true_pf(**lesson.before.at)
    assert truth == pytest.approx(0.5, abs=0.03)
    assert [lesson.before[name].pf for name in ("stress", "sag")] == pytest.approx(truth, rel=0.06)
    assert lesson.plain.meets_targets is False


def check_the_reliable_design(lesson):
    result, truth = lesson.result, true_pf(**lesson.result.x)
    assert all(truth <= TARGETS)
    assert result.objective == pytest.approx(true_area(), rel=0.003)
    verified = [result.constraints[name].verified.pf for name in ("stress", "sag")]
    assert verified == pytest.approx(truth, rel=0.05)
    assert 300 < (result.calls + result.verification_calls).values < 2000
    assert lesson.problem["area"].item() == pytest.approx(result.objective)


def check_the_budget(lesson):
    frugal = lesson.frugal
    assert frugal.converged and frugal.meets_targets
    assert (frugal.calls + frugal.verification_calls).values <= 60
    assert all(true_pf(**frugal.x) <= TARGETS)
    assert frugal.objective == pytest.approx(true_area(), rel=0.003)


def check_the_tolerances(lesson):
    finer, stds = lesson.finer, (lesson.finer.std["width"], lesson.finer.std["height"])
    assert finer.converged and finer.meets_targets
    assert all(true_pf(finer.x["width"], finer.x["height"], *stds) <= TARGETS)
    assert stds[0] < stds[1] < 1
    best = optimize.minimize(
        lambda stds: true_area(*stds) + sum(10 / stds), [0.5, 0.5], bounds=[(0.1, 1)] * 2
    )
    assert finer.objective == pytest.approx(best.fun, rel=0.003)
    assert finer.objective < lesson.result.objective + 20


def printed_words(page):
    """Digits may differ between machines, and with them which limit is named as the nearest."""
    blocks = re.findall(r"^```text\n(.*?)^```", page, re.S | re.M)
    return [set(re.findall(r"[A-Za-z]{2,}", block)) - {"stress", "sag"} for block in blocks]


# One test, so that the tutorial runs once however the tests are shared among processes.
def test_the_tutorial_does_what_it_says(tmp_path):
    names = {}
    renewed = run(TEXT, names)
    lesson = SimpleNamespace(**names)

    check_the_script_and_its_scatter(lesson)
    check_the_reliable_design(lesson)
    check_the_budget(lesson)
    check_the_tolerances(lesson)
    assert printed_words(renewed) == printed_words(TEXT), STALE
    drawn = {picture.name for picture in tmp_path.glob("*.png")}
    assert drawn == set(re.findall(r"\(images/(.*?)\)", TEXT))


def test_the_notebook_has_the_cells_of_the_page():
    page, book = (
        [(cell.cell_type, cell.source) for cell in jupytext.read(file).cells]
        for file in (PAGE, PAGE.with_suffix(".ipynb"))
    )
    assert book == page, STALE
    assert [kind for kind, _ in book].count("code") == TEXT.count("```python")
