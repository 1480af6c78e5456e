"""Ordinary engineering models on which "converged" or "met" is easily claimed and wrong."""

from functools import partial

import numpy as np
import openmdao.api as om
import pytest
from openmdao.test_suite.test_examples.beam_optimization.multipoint_beam_stress import (
    MultipointBeamGroup,
)
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb
from tests.support.system_designs import PROBLEMS, normal_nodes

BETA = -ndtri(1e-3)
MOST_POINTS = 30_000
FIRST_ORDER = [("pma", None), ("ria", None), ("pma", "sora")]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_optimum(result, least, within=0.01):
    assert result.objective == pytest.approx(least, rel=within)
    assert result.converged
    assert result.feasible
    assert not result.out_of_reach


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pma", "ria", "auto"])
def test_openmdaos_own_beam(method):
    sizes = {"E": 1.0, "L": 1.0, "b": 0.1, "volume": 0.01, "max_bending": 100.0}
    mesh = {"num_elements": 25, "num_cp": 5, "num_load_cases": 2}
    study = rb.Study(partial(MultipointBeamGroup, **sizes, **mesh))
    study.add_design_var("interp.h_cp", 0.01, 10, scatter=rb.Normal(cov=0.02))
    study.add_objective("volume_comp.volume")
    for case in (0, 1):
        study.add_constraint(f"parallel.sub_0.KS_{case}.KS", upper=0, pf=1e-3)
    result = study.optimize(method, verify=method == "auto")
    # The deterministic optimum, made 7% deeper all along, meets the targets at a volume of 0.0374.
    assert 0.0374 / 1.07 < result.objective < 0.0374 * 1.01
    assert result.converged
    assert any(constraint.active for constraint in result.constraints.values())
    assert result.meets_targets or method != "auto"


MOMENTS = np.linspace(25, 3, 5)
FULLY_STRESSED = np.sqrt(MOMENTS / 100)


class SteppedBar(om.Group):
    def setup(self):
        ones = np.ones(len(MOMENTS))
        stresses = om.ExecComp("stress = moment / h**2", moment=MOMENTS, h=ones, stress=ones)
        self.add_subsystem("steps", stresses, promotes=["*"])
        self.add_subsystem("total", om.ExecComp("volume = sum(h)", h=ones), promotes=["*"])
        self.add_subsystem("worst", om.KSComp(width=len(MOMENTS), upper=100.0))
        self.connect("stress", "worst.g")


def stepped_bar():
    study = rb.Study(SteppedBar)
    study.add_design_var("h", 0.01, 10, start=1.0, scatter=rb.Normal(cov=0.02))
    study.add_objective("volume")
    study.add_constraint("worst.KS", upper=0, pf=1e-3)
    return study


def step_indices(result):
    """KS exceeds the largest stress by at most 0.03%, so the steps fail each on its own."""
    return (1 - FULLY_STRESSED / result.x["h"]) / 0.02


@pytest.mark.slow
def test_stresses_gathered_by_a_ks_component():
    result = stepped_bar().optimize()
    assert_optimum(result, 1.9155)  # SciPy's SLSQP on the product of the steps' reliabilities
    assert 1 - ndtr(step_indices(result)).prod() < 1.1e-3
    assert result.meets_targets
    assert result.calls.values <= MOST_POINTS


@pytest.mark.slow
@pytest.mark.parametrize(("method", "strategy"), FIRST_ORDER)
def test_first_order_holds_every_step_at_the_index_and_warns_of_their_sum(method, strategy):
    result = stepped_bar().optimize(method, strategy=strategy, verify=False)
    assert_optimum(result, FULLY_STRESSED.sum() / (1 - 0.02 * BETA))
    assert step_indices(result) == pytest.approx(BETA, abs=0.05)
    assert any("several" in warning.lower() for warning in result.warnings)


FORMS = {
    "least margin": (lambda area, need: (area - need).min(), {"lower": 0}),
    "largest stress": (lambda area, need: (need / area).max(), {"upper": 1}),
    "array": (lambda area, need: area - need, {"lower": 0}),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("count", [3, slow(4), slow(5), 8])
@pytest.mark.parametrize("method", ["deterministic", "auto"])
def test_the_worst_member(method, count, form):
    needs, (gather, bound) = np.arange(1.0, count + 1), FORMS[form]

    def members(area, load=1.0):
        return {"mass": area.sum(), "g": gather(area, load * needs)}

    sizes = {"mass": 1, "g": count if form == "array" else 1}
    study = rb.Study.from_function(members, outputs=sizes)
    study.add_design_var("area", np.full(count, 0.1), np.full(count, 30.0))
    study.add_objective("mass")
    load = 1.0
    if method == "auto":
        study.add_random_param("load", rb.Normal(mean=1, std=0.2))
        load, bound = 1 + 0.2 * BETA, {**bound, "pf": 1e-3}
    study.add_constraint("g", **bound)
    result = study.optimize(method)
    # Each member just carries the load, or its quantile.
    assert_optimum(result, load * needs.sum())
    assert (result.x["area"] / (load * needs)).min() > 0.995
    assert result.meets_targets or method != "auto"


# The optima are by Gauss-Hermite quadrature over the load and SciPy's SLSQP.
@pytest.mark.parametrize(("count", "least"), [(2, 6.400), slow(3, 13.02), slow(5, 33.26)])
def test_members_in_series_under_one_load(count, least):
    shares = np.arange(1, count + 1)

    def members(area, load, strength):
        margins = area * strength - np.multiply.outer(load, shares)
        return {"mass": area.sum(axis=-1), "margin": margins.min(axis=-1)}

    study = rb.Study.from_function(members, vectorized=True)
    study.add_design_var("area", np.full(count, 0.1), np.full(count, 30.0))
    study.add_random_param("load", rb.Normal(mean=1, std=0.2))
    study.add_random_param("strength", rb.Normal(mean=np.ones(count), std=0.1))
    study.add_objective("mass")
    study.add_constraint("margin", lower=0, pf=1e-4)
    result = study.optimize()
    assert_optimum(result, least)
    u, weights = normal_nodes(100)
    holds = ndtr((1 - np.outer(1 + 0.2 * u, shares) / result.x["area"]) / 0.1)
    assert weights @ (1 - holds.prod(axis=1)) < 1.1e-4
    assert result.meets_targets
    assert result.calls.values <= MOST_POINTS


def plate(upper, cov=0.0, printed=np.asarray):
    def model(a, b, load):
        return {"cost": a + 2 * b, "stress": printed(load / (a * b))}

    study = rb.Study.from_function(model, vectorized=True)
    for side in "ab":
        study.add_design_var(side, 1, upper, scatter=rb.LogNormal(cov=cov) if cov else None)
    study.add_random_param("load", rb.LogNormal(mean=1e4, cov=0.2))
    study.add_objective("cost")
    study.add_constraint("stress", upper=100, pf=1e-3)
    return study


def least_plate_cost(limit, cov=0.0):
    """The stress is lognormal, which fixes a*b; a + 2b is then least at a = 2b."""
    load, sides = np.log1p(0.2**2), 2 * np.log1p(cov**2)
    area = 1e4 / limit * np.exp((sides - load) / 2 + BETA * np.sqrt(load + sides))
    return 2 * np.sqrt(2 * area)


@pytest.mark.parametrize("upper", [1e5, 1e6, 1e8])
@pytest.mark.parametrize(
    ("method", "least"),
    [("auto", least_plate_cost(100)), ("deterministic", 2 * np.sqrt(200))],
    ids=["auto", "deterministic"],
)
def test_wide_bounds_and_no_start(method, least, upper):
    assert_optimum(plate(upper).optimize(method), least)


@pytest.mark.slow
def test_a_stress_printed_in_whole_numbers():
    result = plate(100, cov=0.05, printed=np.round).optimize()
    assert_optimum(result, least_plate_cost(100.5, cov=0.05))
    assert result.meets_targets
    assert "tighten" not in result.verdict.lower()


MAST_COVS = {"load": 0.12, "drag": 0.06, "arm": 0.03, "strength": 0.07, "model": 0.05}


def mast(modulus, wind, load, drag, arm, strength, model):
    locked_in = (wind > 32.5) & (wind < 34)
    moment = np.where(locked_in, 1.6, 1.0) * load * drag * arm * model
    return {"cost": modulus, "use": moment / (modulus * strength)}


def mast_probability(modulus):
    """In the band and outside it, the use is lognormal."""
    variances = {name: np.log1p(cov**2) for name, cov in MAST_COVS.items()}
    total = sum(variances.values())
    centre = variances["strength"] - total / 2
    inside, outside = ndtr((centre + np.log([1.6, 1.0]) - np.log(modulus)) / np.sqrt(total))
    band = ndtr((34 - 20) / 5) - ndtr((32.5 - 20) / 5)
    return band * inside + (1 - band) * outside


@pytest.mark.slow
def test_a_band_in_one_input_is_designed_for_or_warned_of():
    study = rb.Study.from_function(mast, vectorized=True)
    study.add_design_var("modulus", 1, 5)
    study.add_random_param("wind", rb.Normal(mean=20, std=5))
    for name, cov in MAST_COVS.items():
        study.add_random_param(name, rb.LogNormal(mean=1, cov=cov))
    study.add_objective("cost")
    study.add_constraint("use", upper=1, pf=1e-5)
    least = brentq(lambda modulus: mast_probability(modulus) - 1e-5, 1, 5)

    def is_right(result):
        near = abs(result.objective / least - 1) < 0.01
        return result.converged and near and mast_probability(result.x["modulus"]) < 1.1e-5

    results = [study.optimize(seed=seed) for seed in range(10)]
    wrong = [result for result in results if not is_right(result)]
    assert len(wrong) <= 1
    assert all(result.warnings for result in wrong)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_quadrature_puts_a_known_optimum_on_its_target(name):
    problem = PROBLEMS[name]
    found = problem.probabilities(**problem.optimum)
    assert max(found[s] / pf for s, pf in problem.targets.items()) == pytest.approx(1, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_target_on_a_system(name):
    problem = PROBLEMS[name]
    result = problem.study().optimize()
    assert_optimum(result, problem.least, within=0.005)
    for system, pf in problem.probabilities(**result.x).items():
        assert pf <= 1.05 * problem.targets[system]
        if pf > problem.targets[system] / 2:  # Verification need not resolve an idle system.
            assert result.constraints[system].verified.pf == pytest.approx(pf, rel=0.1)
    assert result.meets_targets
