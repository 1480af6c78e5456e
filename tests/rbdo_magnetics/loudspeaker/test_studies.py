"""The study of Kim and Kim (2013), table I."""

import numpy as np
import openmdao.api as om
import pytest

from rbdo_magnetics.loudspeaker.field import LoudspeakerField
from rbdo_magnetics.loudspeaker.mass import LoudspeakerMass
from rbdo_magnetics.loudspeaker.studies import TunedLoudspeaker, loudspeaker
from tests.support.derivatives import assert_partials
from tests.support.solves import count_solves

SCATTER = {"IW": 0.05, "MD": 0.08, "MH": 0.25, "TW1": 0.38}


def sampled_failures(design, count=400_000):
    """Plain Monte Carlo on the mass, apart from the framework."""
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("weight", LoudspeakerMass(num_nodes=count), promotes=["*"])
    problem.setup()
    generator = np.random.default_rng(0)
    for name, std in SCATTER.items():
        problem[name] = generator.normal(design[name], std, count)
    problem.run_model()
    return np.mean(np.abs(problem["mass"] / 7.5 - 1) > 0.05)


def test_the_objective_and_its_partials():
    problem = om.Problem(TunedLoudspeaker(), reports=False).setup()
    assert_partials(problem)
    assert problem["squared_error"] == pytest.approx((problem["gap_flux_density"] - 1.8) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["deterministic", pytest.param("ria", marks=pytest.mark.slow), "pma"]
)
def test_each_method_reaches_the_field_in_few_solutions(method):
    before = LoudspeakerField.solutions
    result = loudspeaker().optimize(method=method, seed=0)
    assert 0 < LoudspeakerField.solutions - before < 100
    assert result.converged
    assert result.outputs["gap_flux_density"] == pytest.approx(1.8, abs=0.005)

    mass = result.constraints["mass"]
    assert mass.verified.pf == pytest.approx(sampled_failures(result.x), rel=0.1)
    if method == "deterministic":
        assert 7.125 - 1e-4 < mass.value < 7.875 + 1e-4
        assert result.meets_targets is False
    else:
        # A first-order method allows 5% on the nearer side of the band; the other adds about 1%.
        assert mass.verified.pf < 0.065


@pytest.mark.slow
def test_auto_meets_the_target_on_both_sides_of_the_band():
    result = loudspeaker().optimize(seed=0)
    assert result.outputs["gap_flux_density"] == pytest.approx(1.8, abs=0.005)
    assert sampled_failures(result.x) < 1.05 * 0.05


def test_sampling_the_mass_solves_no_field():
    with count_solves() as counts:
        estimate = loudspeaker().assess(method="mcs", seed=0)["mass"]
    assert counts.factorizations == 0
    assert estimate.pf == pytest.approx(0.446, abs=0.02)  # published, for the start


@pytest.mark.slow
def test_verification_solves_only_the_few_fields_that_show_the_parts_as_built():
    def solutions(verify):
        before = LoudspeakerField.solutions
        result = loudspeaker().optimize(method="deterministic", seed=0, verify=verify)
        assert (result.verification_calls.values > 0) == verify
        return LoudspeakerField.solutions - before

    assert solutions(verify=True) == solutions(verify=False) + 32
