"""`SMESFEM` against Biot-Savart and against central differences of its own solutions."""

import numpy as np
import openmdao.api as om
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rbdo_magnetics import SMES, SMESFEM
from rbdo_magnetics.smes.interface import INPUTS, OUTPUTS
from tests.support.smes_designs import REFERENCE_DESIGNS, designs_apart, named
from tests.support.solves import count_solves

NAMES = list(INPUTS)
TEAM, KIM = REFERENCE_DESIGNS[0].inputs, REFERENCE_DESIGNS[-1].inputs
TOLERANCES = {"energy": 1e-3, "peak_field_1": 5e-3, "peak_field_2": 5e-3}
STRAY = ["stray_mean_square", "stray_sum_square", "stray_mean"]


def set_up(component):
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("smes", component, promotes=["*"])
    return problem.setup()


def run(problem, design):
    for name, value in design.items():
        problem[name] = value
    problem.run_model()
    return {name: problem[name].item() for name in OUTPUTS}


def jacobian(problem):
    return problem.compute_totals(list(OUTPUTS), NAMES, "array").copy()


def hessian(problem, design, of, wrt=NAMES):
    inputs = {name: np.array([value]) for name, value in design.items()}
    return problem.model.smes.compute_hessian(inputs, of, wrt)


@pytest.fixture
def fem():
    return set_up(SMESFEM())


def test_it_has_the_variables_of_the_biot_savart_model(fem):
    def variables(problem):
        return problem.model.smes.get_io_metadata(metadata_keys=["units", "shape"])

    assert variables(fem) == variables(set_up(SMES()))


@pytest.mark.parametrize("design", REFERENCE_DESIGNS, ids=lambda design: design.name)
def test_reference_designs(fem, design):
    outputs = run(fem, design.inputs)
    for name, tolerance in (TOLERANCES | dict.fromkeys(STRAY, 1e-2)).items():
        assert outputs[name] == pytest.approx(design.outputs[name], rel=tolerance, abs=0), name


@pytest.mark.slow
def test_other_designs_agree_with_biot_savart(fem):
    exact = set_up(SMES())
    awkward = [{"H2": 1.6}, {"H2": 1.601}, {"R2": 2.333}, {"J2": 22.5}, {"J2": 0.0}]
    for design in [TEAM | change for change in awkward] + [*map(named, designs_apart(12))]:
        outputs, expected = run(fem, design), run(exact, design)
        for name, tolerance in (TOLERANCES | dict.fromkeys(STRAY, 1e-2)).items():
            assert outputs[name] == pytest.approx(expected[name], rel=tolerance, abs=0), design
        for name in ("quench_margin_1", "quench_margin_2", "clearance"):
            assert outputs[name] == pytest.approx(expected[name], abs=0.05), design


@pytest.mark.slow
def test_errors_fall_at_the_rates_of_second_order_elements():
    """With degree p = 2 the energy's error falls as h^(2p), and the field's at least as h^p."""
    exact = run(set_up(SMES()), KIM)
    coarse, fine = (run(set_up(SMESFEM(refinement=k)), KIM) for k in (1, 2))
    rates = {
        name: np.log2(abs((coarse[name] - exact[name]) / (fine[name] - exact[name])))
        for name in [*TOLERANCES, *STRAY]
    }
    assert rates["energy"] == pytest.approx(4, abs=0.2)
    assert min(rates.values()) > 2


# In the first the inner coil is the taller, and its peak lies off the mid-plane.
@pytest.mark.slow
@pytest.mark.parametrize(
    "design", [TEAM, pytest.param(KIM, marks=pytest.mark.slow)], ids=["TEAM 22", "Kim"]
)
def test_gradients_and_hessians_match_central_differences(fem, design):
    sizes, step = np.abs([design[name] for name in NAMES]), 1e-5
    slopes, curvatures = [], []
    for name, size in zip(NAMES, sizes, strict=True):
        values, jacobians = [], []
        for sign in (1, -1):
            values.append([*run(fem, design | {name: design[name] + sign * step * size}).values()])
            jacobians.append(jacobian(fem) * sizes)
        slopes.append(np.subtract(*values) / (2 * step))
        curvatures.append(np.subtract(*jacobians) / (2 * step))

    run(fem, design)
    gradients = jacobian(fem) * sizes
    for row, name in enumerate(OUTPUTS):
        second = hessian(fem, design, name) * np.outer(sizes, sizes)
        for computed, expected, tolerance in (
            (gradients[row], np.array(slopes)[:, row], 1e-5),
            (second, np.array(curvatures)[:, row], 1e-3),
        ):
            floor = 1e-2 * tolerance * np.abs(expected).max()
            assert_allclose(computed, expected, rtol=tolerance, atol=floor, err_msg=name)


def test_gradients_agree_with_biot_savart(fem):
    exact, sizes = set_up(SMES()), np.abs([KIM[name] for name in NAMES])
    run(fem, KIM), run(exact, KIM)
    expected = jacobian(exact) * sizes
    errors = np.linalg.norm(jacobian(fem) * sizes - expected, axis=1)
    assert (errors < 1e-2 * np.linalg.norm(expected, axis=1)).all()


@pytest.mark.slow
@pytest.mark.parametrize("wrt", [["R2", "H2", "D2"], NAMES])
def test_a_hessian_takes_n_plus_two_solves_and_one_factorization(fem, wrt):
    with count_solves() as counts:
        hessian(fem, TEAM, "quench_margin_2", wrt)
    assert (counts.factorizations, counts.solves) == (1, len(wrt) + 2)

    with count_solves() as counts:
        hessian(fem, TEAM, "energy", wrt)
    assert (counts.factorizations, counts.solves) == (0, 1)


def test_partials_take_one_solve_for_each_field_output_and_no_factorization(fem):
    run(fem, TEAM)
    with count_solves() as counts:
        jacobian(fem)
    assert (counts.factorizations, counts.solves) == (0, 6)


@pytest.mark.slow
def test_a_hessian_follows_the_order_of_wrt(fem):
    whole, picks = hessian(fem, TEAM, "energy"), [NAMES.index("J2"), NAMES.index("R1")]
    assert_allclose(hessian(fem, TEAM, "energy", ["J2", "R1"]), whole[np.ix_(picks, picks)])


def test_outputs_do_not_jump_where_the_taller_coil_changes(fem):
    lower, higher = (run(fem, TEAM | {"H2": TEAM["H1"] + step}) for step in (-1e-9, 1e-9))
    assert lower == pytest.approx(higher, rel=1e-6, abs=0)


@pytest.mark.slow
def test_results_do_not_depend_on_earlier_designs(fem):
    first = run(fem, TEAM), jacobian(fem), hessian(fem, TEAM, "energy")
    run(fem, KIM), hessian(fem, KIM, "energy")
    assert run(fem, TEAM) == first[0]
    assert_array_equal(jacobian(fem), first[1])
    assert_array_equal(hessian(fem, TEAM, "energy"), first[2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"R2": 2.2}, "clearance is -0.132 m.*inverted"),
        ({"D1": -0.1}, "D1 = -0.1 m is not a positive size"),
        ({"R2": 3080.0}, "Check the sizes' units"),
        ({"J1": np.nan}, "J1 = nan"),
    ],
)
def test_a_design_that_cannot_be_meshed_raises(fem, change, message):
    with pytest.raises(om.AnalysisError, match=message):
        run(fem, TEAM | change)


def test_the_drawing_shows_the_design_that_ran(fem):
    run(fem, KIM)
    windings = fem.model.smes.draw_device()["Cross-section of the windings"].axes[0].patches
    assert [winding.get_height() for winding in windings] == [KIM["H1"], KIM["H2"]]
