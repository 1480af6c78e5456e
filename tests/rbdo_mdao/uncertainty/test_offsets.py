"""Uneven tolerances. Expected values are closed forms, or SciPy's own distribution functions."""

import numpy as np
import pytest
from scipy import stats

import rbdo_mdao as rb
from rbdo_mdao.uncertainty.distributions import Centred, as_distribution
from rbdo_mdao.uncertainty.transform import RandomVariables

BAND = rb.Uniform(lower=-0.1, upper=0.5)
LAWS = [
    (BAND, stats.uniform(-0.1, 0.6)),
    (BAND.truncated(upper=0.4), stats.uniform(-0.1, 0.5)),
    (rb.Uniform(lower=0, upper=0.2), stats.uniform(0, 0.2)),
    (rb.Offset(rb.Normal(mean=0.2, cov=0.5).truncated(sigmas=3)), stats.truncnorm(-3, 3, 0.2, 0.1)),
    (rb.Offset(rb.LogNormal(mean=np.exp(0.5), cov=np.sqrt(np.e - 1))), stats.lognorm(1)),
    (rb.Offset(stats.gamma(2, -0.1, 0.1)), stats.gamma(2, -0.1, 0.1)),
]
U = np.linspace(-3, 3, 7)[:, None]


def shaft(scatter, **target):
    study = rb.Study.from_function(lambda d: {"g": d, "size": d}, vectorized=True)
    study.add_design_var("d", 5, 15, scatter=scatter)
    study.add_objective("size", maximize=True)
    study.add_constraint("g", upper=10.35, **target)
    return study


@pytest.mark.parametrize(("scatter", "exact"), LAWS)
def test_an_offset_is_added_to_the_nominal_value(scatter, exact):
    law, x = as_distribution(scatter, "d", scatter=True), exact.ppf(stats.norm.cdf(U)) - 7
    for given, design in ((law, -7.0), (Centred(law, -7.0), 0.0)):
        transform = RandomVariables(["d"], [given], {}).at([design])
        assert transform.to_x(U) == pytest.approx(x)
        assert transform.to_u(x) == pytest.approx(U, abs=1e-8)
        assert transform.log_densities(x) == pytest.approx(exact.logpdf(x + 7))
        assert [*transform.mean, *transform.std] == pytest.approx([exact.mean() - 7, exact.std()])
        assert transform.gradient_to_u(U, 1.0) == pytest.approx(
            stats.norm.pdf(U) / exact.pdf(x + 7)
        )
        assert (transform.gradient_to_means(U, np.ones_like(U)) == (given is law)).all()


def test_even_and_uneven_elements_mix_and_correlate():
    laws = as_distribution(rb.Uniform(lower=[-1, 0], upper=[1, 2]), "d", scatter=True)
    transform = RandomVariables("ab", laws.elements(2, "d"), {(0, 1): 0.6}).at([10, 20])
    x = transform.to_x(np.random.default_rng(0).standard_normal((50_000, 2)))
    assert x.mean(axis=0) == pytest.approx([10, 21], abs=0.01)
    assert np.corrcoef(x.T)[0, 1] == pytest.approx(0.6, abs=0.01)


@pytest.mark.parametrize(
    ("scatter", "pf", "warned"),
    [
        (BAND, 0.25, False),
        (rb.Offset(stats.uniform(-0.1, 0.6)), 0.25, False),
        (stats.uniform(-0.1, 0.6), 0.0, True),
        (stats.uniform(-0.7, 1.4), 0.25, False),
    ],
)
def test_only_scatter_that_was_moved_is_warned_of(scatter, pf, warned):
    found = shaft(scatter).assess({"d": 10})
    assert found["g"].pf == pytest.approx(pf, rel=0.05)
    assert any("mean of 0.2, and was moved" in text for text in found.warnings) == warned


@pytest.mark.parametrize("options", [{}, {"method": "pma"}, {"budget": 80}])
@pytest.mark.parametrize(
    ("scatter", "reach"), [(BAND, 0.47), (rb.Offset(rb.Normal(mean=-2, std=0.1)), -1.8355)]
)
def test_the_optimum_is_a_nominal_size(scatter, reach, options):
    result = shaft(scatter, pf=0.05).optimize(**options)
    assert result.converged
    assert result.x["d"] == result.objective == pytest.approx(10.35 - reach, abs=0.006)


def test_a_free_tolerance_narrows_the_band_about_its_middle():
    # The nominal size is 10.15 - 0.9 sqrt(3) std, so the best std is sqrt(0.01 / (0.9 sqrt(3))).
    study = shaft(BAND, pf=0.05)
    study.add_tolerance("d", 0.01, 0.3, cost=lambda std: 0.01 / std)
    result = study.optimize("pma", verify=False)
    assert result.std["d"] == pytest.approx(0.0801, rel=0.02)
    assert result.x["d"] == pytest.approx(10.15 - 0.9 * np.sqrt(3) * result.std["d"], abs=1e-3)
