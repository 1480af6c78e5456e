"""The ready-made SMES studies. tests/cases holds them to the papers' tables.

Expected values are recomputed with an independent Biot-Savart code.
"""

import openmdao.api as om
import pytest
from pytest import approx

import rbdo_mdao as rb
from rbdo_magnetics import SMES
from rbdo_magnetics.smes import studies
from tests.support.derivatives import assert_partials
from tests.support.smes_designs import REFERENCE_DESIGNS

FIRST_ORDER_OPTIMUM = {"R2": 2344.75, "D2": 234.67, "H2": 2 * 1863.40}


class Counted(SMES):
    points = 0

    def compute(self, inputs, outputs):
        Counted.points += self.options["num_nodes"]
        super().compute(inputs, outputs)


class WithoutPartials(Counted):
    setup_partials = om.ExplicitComponent.setup_partials
    compute_partials = om.ExplicitComponent.compute_partials


@pytest.mark.parametrize(("model", "most"), [(Counted, 100), (WithoutPartials, 436)])
def test_sora_reaches_the_first_order_optimum_in_few_points(monkeypatch, model, most):
    monkeypatch.setattr(studies, "SMES", model)
    monkeypatch.setattr(Counted, "points", 0)
    result = studies.smes().optimize("pma", strategy="sora", verify=False)
    assert result.converged
    assert dict(result.x) == approx(FIRST_ORDER_OPTIMUM, abs=0.5)
    assert result.objective == approx(2.5434e-8, rel=0.002)
    assert 0 < result.calls.values <= most
    assert 0 < Counted.points <= most


def test_the_start_of_smes_is_the_papers_and_quenches():
    assessment = studies.smes().assess(method=rb.MCS(samples=4000))
    # Within three standard errors.
    assert assessment["energy"].pf == approx(0.217, abs=0.02)
    assert assessment["clearance"].pf == approx(0.280, abs=0.022)
    assert min(assessment[f"quench_margin_{coil}"].pf for coil in (1, 2)) > 0.99


def test_the_objective_of_team22_at_the_benchmarks_optimum():
    fields = REFERENCE_DESIGNS[0].outputs
    problem = om.Problem(studies.Team22(), reports=False).setup()
    problem.run_model()
    expected = fields["stray_mean_square"] / 3e-3**2 + abs(fields["energy"] - 180) / 180
    assert problem["objective"] == approx(expected, rel=1e-5)


def test_the_partials_of_team22_on_both_sides_of_the_kink():
    problem = om.Problem(studies.Team22(num_nodes=2), reports=False).setup()
    problem["R2"] = [3.0, 3.2]
    problem.run_model()
    assert problem["energy"][0] < 180 < problem["energy"][1]
    assert_partials(problem)


@pytest.mark.parametrize(
    ("design", "reliability"),
    [
        ((3.0852, 0.2448, 0.3828), approx(0.93, abs=0.005)),
        ((3.0864, 0.2494, 0.3754), approx(0.95, abs=0.001)),
        ((3.0927, 0.2677, 0.3483), approx(0.99, abs=0.001)),
    ],
)
def test_the_truncated_scatter_of_team22_at_its_optima(design, reliability):
    radius, half_height, thickness = design
    at = {"R2": radius, "H2": 2 * half_height, "D2": thickness}
    assert 1 - studies.team22().assess(at, "ss-mcs")["quench_margin_2"].pf == reliability


@pytest.mark.slow
def test_free_tolerances_bring_five_percent_within_reach():
    result = studies.smes_tolerances().optimize()
    assert result.converged
    assert result.meets_targets
    assert result.std["R2"] < 10
    check = studies.smes_tolerances().assess(result.x, rb.MCS(samples=4000), std=result.std, seed=1)
    assert check["energy"].interval[0] < 0.05


@pytest.mark.slow
def test_a_budget_finds_the_floor_of_the_narrow_valley_at_six_percent():
    """The reference is the search by importance sampling, which uses no surrogate."""
    reference = studies.smes(pf=0.06).optimize("importance", verify=False)
    result = studies.smes(pf=0.06).optimize(budget=120, seed=1)
    assert result.converged
    assert result.meets_targets
    assert result.objective == pytest.approx(reference.objective, rel=0.02)
