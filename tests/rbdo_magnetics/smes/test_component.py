"""`SMES` as OpenMDAO users meet it."""

import io

import numpy as np
import openmdao.api as om
import pytest
from numpy.testing import assert_allclose

from rbdo_magnetics import SMES
from rbdo_magnetics.smes.interface import INPUTS, OUTPUTS
from rbdo_magnetics.smes.kernel import evaluate
from tests.support.derivatives import assert_partials
from tests.support.smes_designs import REFERENCE_DESIGNS, team22_designs

REFERENCE_INPUTS = np.array([[*design.inputs.values()] for design in REFERENCE_DESIGNS]).T


def smes_problem(designs=REFERENCE_INPUTS[:, :1], **setup):
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("smes", SMES(num_nodes=designs.shape[1]), promotes=["*"])
    problem.setup(**setup)
    for name, row in zip(INPUTS, designs, strict=True):
        problem[name] = row
    return problem


def test_each_node_gives_its_reference_design():
    problem = smes_problem(REFERENCE_INPUTS)
    problem.run_model()
    for node, (_, inputs, outputs) in enumerate(REFERENCE_DESIGNS):
        for name, expected in outputs.items():
            assert problem[name][node] == pytest.approx(expected, rel=1e-6, abs=0)
        for i in "12":
            margin = 54 - 6.4 * outputs[f"peak_field_{i}"] - abs(inputs[f"J{i}"])
            assert problem[f"quench_margin_{i}"][node] == pytest.approx(margin, abs=1e-4)
        gap = (inputs["R2"] - inputs["D2"] / 2) - (inputs["R1"] + inputs["D1"] / 2)
        assert problem["clearance"][node] == pytest.approx(gap)


def test_units_convert():
    problem = smes_problem()
    problem.set_val("R2", 3080, units="mm")
    problem.set_val("J1", 22.5e6, units="A/m**2")
    problem.run_model()
    assert problem.get_val("energy", units="J") == pytest.approx(179.8665e6, rel=1e-6)
    assert problem.get_val("stray_mean", units="mT") == pytest.approx(0.8109414, rel=1e-6)


@pytest.mark.parametrize(
    "designs",
    [
        pytest.param(REFERENCE_INPUTS[:, [0, 4, 5, 11]], id="reference"),
        pytest.param(np.array([[2.0, 0.4, 3.0, 2.2, 0.3, 3.46, 17, -19]]).T, id="overlapping"),
        pytest.param(np.array([[2.0, 0.4, 3.0, 8.0, 0.3, 2.0, 17, -3]]).T, id="near the lines"),
    ],
)
def test_partials(designs):
    assert_partials(smes_problem(designs), rtol=1e-5, step=3e-7)


def test_partials_over_the_team22_range():
    designs, step = team22_designs(500, seed=3), 1e-5
    partials = evaluate(designs, True)[1]
    rises = [
        evaluate(designs + s)[0] - evaluate(designs - s)[0] for s in step * np.eye(8)[..., None]
    ]
    errors = abs(partials - np.stack(rises, axis=1) / (2 * step))
    assert (errors.max(axis=1) / abs(partials).max(axis=1)).max() < 1e-5


def test_complex_step_of_an_enclosing_group_is_not_lost():
    totals = []
    for complex_step in (False, True):
        problem = om.Problem(reports=False)
        problem.model.add_subsystem("smes", SMES(), promotes=["*"])
        if complex_step:
            problem.model.approx_totals(method="cs")
        problem.setup(force_alloc_complex=True)
        problem.run_model()
        totals.append(problem.compute_totals([*OUTPUTS], [*INPUTS], return_format="array"))
    assert_allclose(*totals, rtol=1e-12)


def test_a_complex_step_check_of_the_partials_uses_differences():
    problem = smes_problem(force_alloc_complex=True)
    problem.run_model()
    pair = problem.check_partials(method="cs", out_stream=None)["smes"]["energy", "R2"]
    assert 1e-14 < abs(pair["J_fwd"] / pair["J_fd"] - 1).item() < 1e-5


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("D2", 0.0, "D2 = 0 m is not a positive size"),
        ("H1", -1.0, "H1 = -1 m is not a positive size"),
        ("R1", 0.1, "R1 = 0.1 m is less than half of D1 = 0.27 m"),
        ("R2", np.inf, "R2 = inf is not a finite number"),
        ("J2", np.nan, "J2 = nan is not a finite number"),
    ],
)
def test_a_non_physical_input_is_named_with_its_node(name, value, cause):
    problem = smes_problem(REFERENCE_INPUTS[:, :3])
    problem.set_val(name, value, indices=2)
    with pytest.raises(om.AnalysisError, match=f"at node 2: {cause}"):
        problem.run_model()


def test_overflow_is_an_error():
    problem = smes_problem()
    problem["J1"] = 1e200
    with pytest.raises(om.AnalysisError, match="too large or too small"):
        problem.run_model()


def test_a_winding_too_slender_for_the_stated_accuracy_warns():
    problem = smes_problem()
    problem["D2"] = 0.394e-3
    with pytest.warns(RuntimeWarning, match="more than a factor of 500"):
        problem.run_model()


def test_figures_show_the_design_as_last_run():
    _, inputs, outputs = REFERENCE_DESIGNS[-1]
    problem = smes_problem(REFERENCE_INPUTS[:, -1:])
    problem.run_model()
    section, stray = problem.model.smes.draw_device().values()

    outer = section.axes[0].patches[1].get_bbox()
    assert_allclose(
        [(outer.x0 + outer.x1) / 2, outer.width, outer.height, outer.y0 + outer.y1],
        [inputs["R2"], inputs["D2"], inputs["H2"], 0],
    )
    millitesla = np.concatenate([axes.lines[1].get_ydata() for axes in stray.axes])
    assert np.mean(millitesla**2) == pytest.approx(1e6 * outputs["stray_mean_square"], rel=1e-3)
    for figure in (section, stray):
        figure.savefig(io.BytesIO(), format="png", dpi=40)
