"""Discrete and measured inputs. Expected values are sums of normal probabilities, or counts."""

import numpy as np
import openmdao.api as om
import pytest
from scipy import optimize, stats

import rbdo_mdao as rb
from rbdo_mdao.uncertainty.distributions import as_distribution
from rbdo_mdao.uncertainty.transform import RandomVariables

PHI, COUNTS = stats.norm.cdf, np.arange(400)
LOADS, SHARES = np.array([10.0, 20.0, 40.0]), np.array([0.7, 0.2, 0.1])
LOAD = rb.Discrete(LOADS, SHARES)
READINGS = np.random.default_rng(0).gumbel(20, 3, 500)


def transform_of(law, scatter=False, design=0.0):
    return RandomVariables(["k"], [as_distribution(law, "k", scatter=scatter)], {}).at([design])


def study_of(function, pf=None, **inputs):
    study = rb.Study.from_function(function, vectorized=True)
    for name, law in inputs.items():
        study.add_random_param(name, law)
    study.add_constraint("g", lower=0, pf=pf)
    return study


def plate(load, pf, strength_cov=0.1, seen=None):
    """The least a + 2b at which a b times the strength carries the load has a = 2b."""

    def model(a, b, k, r=1.0):
        if seen is not None:
            seen.update(np.ravel(k).tolist())
        return {"g": a * b * r - k, "cost": a + 2 * b}

    strength = {"r": rb.Normal(mean=1, std=strength_cov)} if strength_cov else {}
    study = study_of(model, pf, k=load, **strength)
    study.add_design_var("a", 0.5, 60, start=20)
    study.add_design_var("b", 0.5, 30, start=10)
    study.add_objective("cost")
    return study


def least_cost(values, weights, pf):
    area = optimize.brentq(lambda area: weights @ PHI((values / area - 1) / 0.1) - pf, 1, 500)
    return np.sqrt(8 * area)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (stats.poisson(3), stats.poisson(3)),
        (stats.geom(0.01, loc=-5), stats.geom(0.01, loc=-5)),
        (stats.Binomial(n=9, p=0.3), stats.binom(9, 0.3)),
        (rb.Discrete([2, 0, 1, 1, 7], [1, 1, 1, 1, 0]), stats.binom(2, 0.5)),
        (stats.rv_discrete(values=([0, 1, 2], [0.25, 0.5, 0.25]))(loc=3), stats.binom(2, 0.5, 3)),
    ],
)
def test_the_map_gives_scipys_quantiles(law, exact):
    u, transform = np.linspace(-6, 6, 50)[:, None], transform_of(law)
    x = transform.to_x(u)
    assert (x == exact.ppf(PHI(u))).all()
    assert (transform.to_x(transform.to_u(x)) == x).all()
    assert transform.mean == exact.median()


def test_discrete_scatter_is_an_offset_unless_it_is_scipys():
    ends = np.array([[-3.0], [3.0]])
    assert transform_of(rb.Discrete([0, 1]), True, 10).to_x(ends).tolist() == [[10], [11]]
    assert transform_of(stats.bernoulli(0.5), True, 10).to_x(ends).tolist() == [[9.5], [10.5]]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: rb.Discrete([1, 2], [1]), "2 values have 1 weights"),
        (lambda: rb.Discrete([1, 2], [1, -1]), "negative"),
        (lambda: rb.Discrete([]), "must be positive"),
        (lambda: rb.Discrete(["a", "b"]), "finite numbers"),
        (lambda: rb.Discrete([1, np.nan]), "finite numbers"),
        (lambda: rb.Discrete([1, 2], [1, 0]), "set_val"),
        (lambda: transform_of(stats.bernoulli(1)), "set_val"),
        (lambda: transform_of(LOAD, scatter=True), "offsets from the nominal"),
        (lambda: LOAD.truncated(upper=30), "leaving values out"),
        (lambda: rb.Empirical([1, 2, 3]), "at least 5"),
        (lambda: rb.Empirical([2] * 6), "set_val"),
        (lambda: RandomVariables("kr", [LOAD, LOAD], {(0, 1): 0.5}), "cannot be correlated"),
    ],
)
def test_bad_lists_are_refused(make, cause):
    with pytest.raises(rb.StudyError, match=cause):
        make()


def test_a_changed_list_is_another_distribution():
    other = np.append(READINGS[1:], 21.0)
    assert repr(rb.Empirical(READINGS)) == repr(rb.Empirical(READINGS[::-1]))
    assert repr(rb.Empirical(READINGS)) != repr(rb.Empirical(other))
    assert rb.Discrete(READINGS) == rb.Discrete(READINGS) != rb.Discrete(other)


RARE = np.where(np.arange(60) == 30, 0.01, 1.0)


@pytest.mark.parametrize(
    ("law", "weights", "reserve"),
    [
        (stats.poisson(3), stats.poisson(3).pmf(COUNTS), lambda k: 12 - k),
        (stats.poisson(100), stats.poisson(100).pmf(COUNTS), lambda k: (140 - k) / 3),
        (rb.Discrete([0, 1, 2], [1, 2e-4, 1]), [1, 2e-4, 1], lambda k: 4.5 * (k != 1)),
        (rb.Discrete(range(60), RARE), RARE, lambda k: 4.5 * (k != 30)),
        (stats.randint(0, 60), np.ones(60), lambda k: 4.5 - 3.5 * (k == 31)),
    ],
)
def test_auto_finds_the_sum_over_the_values(law, weights, reserve):
    study = study_of(lambda k, r: {"g": reserve(k) + r}, k=law, r=rb.Normal(mean=0, std=1))
    found = study.assess()["g"]
    exact = np.average(PHI(-reserve(np.arange(len(weights)))), weights=weights)
    assert found.pf == pytest.approx(exact, rel=0.06)
    assert not found.doubt
    assert [tolerance.name for tolerance in found.tolerances] == ["r"]


def test_a_band_in_another_input_is_found_beside_many_values():
    unit, weights = rb.Normal(mean=0, std=1), stats.poisson(3).pmf(COUNTS)

    def model(k, r, b):
        return {"g": 12 + r - k - 6 * (b > 2) * (b < 2.15)}

    exact = weights @ ((PHI(2.15) - PHI(2)) * PHI(COUNTS - 6) + PHI(COUNTS - 12))
    found = study_of(model, k=stats.poisson(3), r=unit, b=unit).assess()["g"]
    assert found.pf == pytest.approx(exact, rel=0.06)


@pytest.mark.parametrize("options", [{}, {"method": "mcs"}, {"budget": 1000}])
def test_two_dice_need_few_runs(options):
    die = stats.randint(1, 7)
    found = study_of(lambda a, b: {"g": 10 - a - b}, a=die, b=die).assess(**options)
    assert found["g"].pf == pytest.approx(3 / 36, rel=0.2 if "budget" in options else 0.06)
    assert options or found.calls.values <= 36


@pytest.mark.parametrize("law", [LOAD, stats.poisson(3), rb.Empirical(READINGS)])
@pytest.mark.parametrize(
    "method",
    ["ria", "pma", "sorm", "drm", "line", "importance", "subset", "kriging", "fs-mcs", "ss-mcs"],
)
def test_other_methods_refuse_before_the_model_runs(method, law):
    study = plate(law, 0.05, seen=(seen := set()))
    for call in (study.assess, study.optimize):
        with pytest.raises(rb.StudyError, match="'k' is discrete or measured"):
            call(method=method)
    assert not seen


def test_a_discrete_input_has_no_tolerance_to_choose():
    study = plate(LOAD, 0.05)
    study.add_tolerance("k", 1, 20, cost=lambda std: 1 / std)
    with pytest.raises(rb.StudyError, match="no tolerance to choose"):
        study.optimize()


def test_a_component_refuses_too():
    component = rb.RIAComp(model=lambda: om.ExecComp("g = 50 - k"))
    component.add_random_param("k", LOAD)
    component.add_limit("g", lower=0)
    problem = om.Problem()
    problem.model.add_subsystem("ria", component)
    with pytest.raises(rb.StudyError, match="'k' is discrete or measured"):
        problem.setup()


@pytest.mark.parametrize("target", [0.05, 1e-6])
def test_the_optimum_under_a_discrete_load(target):
    result = plate(LOAD, target, seen=(seen := set())).optimize()
    assert result.converged and result.meets_targets and not result.warnings
    assert result.objective == pytest.approx(least_cost(LOADS, SHARES, target), rel=0.002)
    assert seen == set(LOADS)


def test_plain_samples_serve_where_the_values_are_too_many():
    values = np.linspace(10, 40, 300)
    result = plate(rb.Discrete(values), 0.1).optimize(strategy="sora", verify=False)
    exact = least_cost(values, np.full(300, 1 / 300), 0.1)
    assert result.objective == pytest.approx(exact, rel=0.005)
    assert "found on plain samples" in result.warnings[0]


def test_a_value_that_no_design_carries_is_out_of_reach():
    result = plate(rb.Discrete([10, 5000], [9, 1]), 0.05).optimize()
    assert result.out_of_reach and not result.warnings
    assert result.constraints["g"].verified.pf == pytest.approx(0.1, rel=0.01)


@pytest.mark.parametrize("method", ["auto", "mcs"])
def test_with_no_other_scatter_the_optimum_just_carries_a_value(method):
    result = plate(LOAD, 0.15, strength_cov=0).optimize(method)
    assert result.converged and result.meets_targets
    assert result.objective == pytest.approx(np.sqrt(8 * 20), rel=1e-3)


@pytest.mark.parametrize("readings", [READINGS, READINGS.round(), READINGS[:5]])
def test_measurements_keep_their_counts_mean_and_range(readings):
    transform, shares = transform_of(rb.Empirical(readings)), (np.arange(10**5) + 0.5) / 10**5
    x = transform.to_x(stats.norm.ppf(shares)[:, None])[:, 0]
    assert x.mean() == pytest.approx(readings.mean())
    assert transform.to_x(np.array([[-9.0], [9.0]]))[:, 0] == pytest.approx(
        [min(readings), max(readings)]
    )
    levels = np.linspace(10, 40, 302)[1:-1, None] + 1e-3
    counted = (readings < levels).sum(axis=1)
    assert np.abs((x < levels).mean(axis=1) * len(readings) - counted).max() <= 1.5


def test_the_slope_and_the_inverse_of_measured_scatter():
    transform = transform_of(rb.Empirical(READINGS), scatter=True, design=5.0)
    u = np.linspace(-2.5, 2.5, 20)[:, None]
    slopes = (transform.to_x(u + 1e-7) - transform.to_x(u - 1e-7)) / 2e-7
    assert transform.gradient_to_u(u, 1.0) == pytest.approx(slopes, rel=1e-4)
    assert transform.to_u(transform.to_x(u)) == pytest.approx(u)
    assert transform.mean == 5


def test_measurements_come_from_a_file_in_its_units(tmp_path):
    (path := tmp_path / "gauge.csv").write_text("gap (cm)\n1.1\n1.3\n0.9\n1.0\n1.2\n")
    law = rb.Empirical(path, "gap", units="mm")
    assert (law.units, *transform_of(law).mean) == ("mm", pytest.approx(11))


@pytest.mark.parametrize("method", ["auto", "mcs"])
@pytest.mark.parametrize(
    ("limit", "target", "met"),
    [(30, 0.1, True), (99, 0.1, True), (99, 0.01, None), (30, 1e-4, False)],
)
def test_a_target_beyond_the_measurements_is_never_met(method, limit, target, met):
    study = study_of(lambda k: {"g": limit - k}, target, k=rb.Empirical(READINGS))
    found = study.assess(method=method)
    assert found["g"].pf == pytest.approx(np.mean(limit < READINGS), abs=0.004)
    assert found.meets_targets is met
    assert ("500 measurements of 'k' are too few" in found["g"].doubt) == (met is None)
    assert any("tails are unknown" in text for text in found.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("target", "met"), [(0.05, True), (0.01, None)])
def test_the_optimum_under_a_measured_load(target, met):
    result = plate(rb.Empirical(READINGS), target).optimize()
    exact = least_cost(READINGS, np.full(500, 1 / 500), target)
    assert result.objective == pytest.approx(exact, rel=0.005)
    assert result.converged and result.meets_targets is met
    assert bool(result.constraints["g"].doubt) == (met is None)
