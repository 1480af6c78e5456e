import io
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import same_color
from matplotlib.patches import StepPatch

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results.databases import RecordedStage
from rbdo_mdao.review import plots
from rbdo_mdao.review.plots import style
from rbdo_mdao.review.plots.checks import plot_beliefs
from rbdo_mdao.review.plots.convergence import draw_stages
from tests.support import records


def curves(axes):
    return [line.get_xydata().tolist() for line in axes.lines if len(line.get_xdata())]


def test_convergence_follows_the_recorder(tmp_path):
    records.write_history(tmp_path, {"deterministic": [5, 2], "sora-1": [3], "sora-2": [np.nan]})
    figure = plots.plot_convergence(records.result(folder=tmp_path))
    objective, violation = figure.axes
    assert curves(objective)[:2] == [[[1, 16], [2, 1]], [[3, 4]]]  # (x - 1)**2
    assert curves(violation)[0] == [[1, 2], [2, 0]]  # max(x - 3, 0)
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert labels == ["deterministic", "sora", "model failed"]
    assert plt.get_fignums() == []


@pytest.mark.parametrize("maximize", [False, True])
def test_a_swarm_shows_its_best_feasible_design(maximize):
    objective = np.random.default_rng(0).normal(size=9000)
    violation = np.abs(objective) - 1
    figure = draw_stages([RecordedStage("swarm", objective, violation)], "f", maximize)
    feasible = objective[violation <= 1e-4]
    assert curves(figure.axes[0])[-1][-1] == [9000, feasible.max() if maximize else feasible.min()]


def test_the_red_area_is_the_share_of_the_sample_that_fails():
    (axes,) = plots.plot_distributions(records.result()).axes
    steps = [patch for patch in axes.patches if isinstance(patch, StepPatch)]
    red = [s.get_data() for s in steps if same_color(s.get_facecolor()[:3], style.RED)]
    sample = np.array(records.energy().sample)
    area = sum(data.values @ np.diff(data.edges) for data in red)
    assert area == pytest.approx(np.mean((sample < 171) | (sample > 189)), abs=1.01 / sample.size)
    assert axes.get_xlabel() == "energy (MJ)"


@pytest.mark.parametrize("sample", [(0.0,) * 5, (1.0, np.nan, np.inf, 2.0), (1e30, 1e30)])
def test_odd_samples_are_drawn(sample):
    figure = plots.plot_distributions(records.result(records.clearance(sample=sample)))
    start, stop = figure.axes[0].get_xlim()
    assert start < 0 <= sample[0] < stop


@pytest.mark.parametrize("build", [records.result, records.assessment])
def test_tolerances_are_ranked(build):
    (axes,) = plots.plot_tolerances(build()).axes
    assert [tick.get_text() for tick in axes.get_yticklabels()] == ["R2", "D2", "H2"]
    assert [bar.get_width() for bar in axes.patches] == [3.45, 0.82, 0.06]


def test_a_large_study_shows_its_most_critical_constraints():
    figure = plots.plot_tolerances(records.large())
    assert [len(axes.patches) for axes in figure.axes] == [8] * 6
    assert figure.get_suptitle() == "The 6 most critical of 50 constraints"


def test_the_limit_state_lies_where_the_output_meets_its_limit():
    result = records.planar()
    across, up = result.plane.axes
    grid = tuple(tuple(a + 3 * b for b in up) for a in across)
    result = replace(result, plane=replace(result.plane, values={"g": grid}))
    (axes,) = plots.plot_limit_states(result).axes
    shading, contour = axes.collections
    assert contour.allsegs[0][0] @ [1, 3] == pytest.approx(4)
    assert shading.get_paths()[0].contains_points([(3, 0.1), (0.1, 3)]).tolist() == [True, False]
    assert [[2.5, 2.5], [2, 2]] in curves(axes)


def test_a_sweep_prices_only_the_targets_that_it_reached():
    figure = plots.plot_sweep(records.sweep())
    assert curves(figure.axes[0])[0] == [[0.06, 2.5584e-8], [0.2, 2.4e-8]]
    assert "no design found" in [text.get_text() for text in figure.legends[0].texts]


def test_beliefs_stand_beside_the_verified_probabilities():
    (axes,) = plot_beliefs(records.comparison()).axes
    assert all(point in curves(axes) for point in ([[0.485, 0]], [[0.05, 2]], [[0.0641, 2]]))


def test_names_are_not_mathtext():
    name = r"_$\undefined{$ \$"
    result = records.planar(name, "b", name)
    for plot in (plots.plot_distributions, plots.plot_tolerances, plots.plot_limit_states):
        page = io.StringIO()
        with plt.rc_context({"svg.fonttype": "none"}):
            figure = plot(result)
            figure.savefig(page, format="svg")
        assert f">{name}" in page.getvalue()
    assert "undefined" in figure.legends[0].texts[0].get_text()


@pytest.mark.parametrize(
    ("plot", "record", "message"),
    [
        (plots.plot_convergence, records.result(), "no run folder"),
        (plots.plot_distributions, records.result(records.clearance()), "no sample"),
        (plots.plot_tolerances, records.result(records.clearance()), "ranks no tolerances"),
        (plots.plot_limit_states, records.result(), "two design variables"),
        (plots.plot_distributions, records.comparison(), r"one of its \.results"),
        (plots.plot_sweep, records.result(), "takes a Sweep"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_missing_data_is_a_clear_error(plot, record, message):
    with pytest.raises(StudyError, match=message):
        plot(record)


@pytest.mark.parametrize(
    ("objective", "scale"), [([9, 5, 4], "linear"), ([9e3, 5, 4], "log"), ([9e3, 5, 0], "symlog")]
)
def test_an_objective_that_spans_decades_converges_by_decades(objective, scale):
    stage = RecordedStage("search", np.array(objective, float), np.zeros(3))
    assert draw_stages([stage]).axes[0].get_yscale() == scale
