"""Estimates and statistics are checked against scipy.stats."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.distributions import Gumbel, Normal, Uniform, as_distribution
from rbdo_mdao.uncertainty.fitting import fit_distribution

pytestmark = pytest.mark.filterwarnings("ignore:.*fits the measurements poorly")

TRUTHS = {
    "normal": stats.norm(10, 2),
    "lognormal": stats.lognorm(0.6, scale=3),
    "gumbel": stats.gumbel_r(-4, 2),
    "weibull": stats.weibull_min(2, scale=5e-9),
    "exponential": stats.expon(scale=3),
    "uniform": stats.uniform(2, 1),
}
VALUES = [10.2, 9.9, 10.05, 9.8, 10.1, 9.95]


def sample(family, size, seed=0):
    return TRUTHS[family].rvs(size, random_state=np.random.default_rng(seed))


def saved(heading, rows=VALUES):
    Path("m.csv").write_text("\n".join([heading, *map(str, rows)]), encoding="utf-8")
    return Path("m.csv")


@pytest.mark.parametrize(
    ("family", "known"),
    [("gumbel", {}), ("weibull", {"loc": 0}), ("exponential", {"loc": 0})],
)
def test_estimates_and_statistic_match_scipy(family, known):
    values = sample(family, 60) / TRUTHS[family].std()
    generator = TRUTHS[family].dist
    peer = stats.goodness_of_fit(generator, values, known_params=known, n_mc_samples=1, rng=0)
    fitted, fit = generator(*peer.fit_result.params), fit_distribution(values, family=family)
    assert (fit.mean, fit.std) == pytest.approx((fitted.mean(), fitted.std()), rel=1e-4)
    assert fit.statistic == pytest.approx(peer.statistic, rel=1e-3)


def test_normal_and_lognormal_statistics_match_scipy():
    values = sample("lognormal", 60)
    for family, normal_values in (("normal", values), ("lognormal", np.log(values))):
        expected = stats.goodness_of_fit(
            stats.norm,
            normal_values,
            known_params={"loc": normal_values.mean(), "scale": normal_values.std(ddof=1)},
            n_mc_samples=1,
            rng=0,
        )
        assert fit_distribution(values, family=family).statistic == pytest.approx(
            expected.statistic
        )


@pytest.mark.parametrize("family", TRUTHS)
def test_true_samples_are_called_poor_one_time_in_twenty(family):
    p = np.array([fit_distribution(v, family=family).p_value for v in sample(family, (300, 20), 1)])
    assert 0.015 < np.mean(p < 0.05) < 0.095
    assert 0.4 < np.mean(p < 0.5) < 0.6


@pytest.mark.parametrize("family", TRUTHS)
def test_a_large_sample_gives_the_truth_in_both_forms(family):
    values = sample(family, 5000)
    fit = fit_distribution(values, family="uniform" if family == "uniform" else "best")
    assert type(fit.distribution).__name__.lower() == family
    assert (fit.mean, fit.std) == pytest.approx(
        (TRUTHS[family].mean(), TRUTHS[family].std()), rel=0.05
    )
    assert as_distribution(fit.distribution, "x", scatter=False) == fit.distribution
    assert as_distribution(fit.scatter, "x", scatter=True) == fit.scatter


def test_a_poor_fit_warns_and_prints_so():
    with pytest.warns(UserWarning, match="Normal fits the measurements poorly"):
        fit = fit_distribution(sample("exponential", 100))
    assert fit.p_value == 0.001
    assert "fit   poor" in str(fit)


def test_doubts_are_stated():
    assert "coarsely rounded" in fit_distribution(sample("normal", 2000).round()).warnings[0]
    rivals, few = fit_distribution(VALUES, family="best").warnings
    assert "about as well" in rivals
    assert "With 6 values" in few


def test_a_uniform_fit_reaches_past_the_sample():
    fit = fit_distribution([1, 2, 3, 4, 5], family=Uniform)
    assert (fit.distribution.lower, fit.distribution.upper) == pytest.approx((0, 6))


def test_a_wild_value_is_a_poor_fit_and_no_crash():
    assert fit_distribution([*sample("normal", 50), -1e9], family=Gumbel).p_value == 0.001


@pytest.mark.parametrize(
    ("heading", "wanted", "units", "mean"),
    [
        ("gap (mm)", None, "mm", 10),
        ("GAP [MM]", "m", "m", 0.01),
        ("gap_µm", "mm", "mm", 0.01),
        ("stress in N/mm²", "kPa", "kPa", 1e4),
        ("stress (mpa)", None, "MPa", 10),
        ("oven (°C)", "K", "K", 283.15),
        ("POWER (MW)", "mW", "mW", 10),
        ("gap", "mm", "mm", 10),
        ("gap (left)", None, None, 10),
        ("gap (mm) left", "m", "m", 0.01),
        ("gap (mm) (left)", "m", "m", 0.01),
        ("gap in millimetres", "m", "m", 0.01),
        ("gap_A_mm", None, "mm", 10),
        ("stress_N_mm2", "kPa", "kPa", 1e4),
        ("speed_m_s", None, "m/s", 10),
        ("torque (Nm)", None, "N*m", 10),
        ("viscous stress (mPa)", "Pa", "Pa", 0.01),
        ("surge (MV)", "kV", "kV", 1e4),
        ("shunt (mΩ)", "ohm", "ohm", 0.01),
        ("x100", "mm", "mm", 10),
        # The factors are those of the units' definitions.
        ("Load (t)", "kg", "kg", 1e4),
        ("Load (t)", "kN", "kN", 98.0665),
        ("Load (lb)", "lbf", "lbf", 10),
        ("mass (lb)", None, "lbm", 10),
        ("LOAD (KN)", None, "kN", 10),
        ("LOAD (KG)", None, "kg", 10),
        ("mass (tonne)", None, "t", 10),
        ("oven (C)", "K", "K", 283.15),
        ("oven (deg F)", None, "degF", 10),
        ("oven\nDeg C", "K", "K", 283.15),
        ("charge (C)", None, "C", 10),
        ("Br (kG)", None, "T", 1),
        ("field (G)", "mT", "mT", 1),
        ("field (Gs)", None, "T", 1e-3),
        ("Hc (kOe)", "kA/m", "kA/m", 1e4 / (4 * np.pi)),
        ("TORQUE (NM)", None, "N*m", 10),
        ("torque (mNm)", "N*m", "N*m", 0.01),
        ("torque_N_m", None, "N*m", 10),
        ("torque (kgf·cm)", "N*m", "N*m", 0.980665),
        ("strength (kgf/mm²)", "MPa", "MPa", 98.0665),
        ("pressure (kg/cm2)", "kPa", "kPa", 980.665),
        ("gap_thou", "mm", "mm", 0.254),
        ("wind (kn)", "m/s", "m/s", 18520 / 3600),
        ("wind (mph)", "m/s", "m/s", 4.4704),
        ("acidity (pH)", None, None, 10),
        ("bolt M10x100 (mm)", "mm", "mm", 10),
        ("All sizes in mm\n\ngap", "mm", "mm", 10),
    ],
)
def test_units_come_from_the_header(heading, wanted, units, mean):
    fit = fit_distribution(saved(heading), units=wanted)
    assert (fit.units, fit.mean) == (units, pytest.approx(mean))


@pytest.mark.parametrize("unit", ["t", "C", "F", "kG", "NM", "lb", "kn"])
def test_a_label_with_several_meanings_gives_no_unit_and_says_so(unit):
    fit = fit_distribution(saved(f"READING ({unit})"))
    assert (fit.units, fit.mean) == (None, pytest.approx(10))
    assert f"{unit!r} in the header can mean several units" in fit.warnings[0]


@pytest.mark.parametrize(
    ("head", "row", "options"),
    [
        ('"TOA5","mast","CR1000"\n"TIME","RECORD","v"\n"TS","RN","meters/second"\n"","","Avg"',
         '"2016-01-09 15:{k}0:00",{k},{v}', {"column": "v", "units": "m/s"}),
        ('"v" "w"', '"{k}" {v} 3', {"column": "v"}),
        ('"v"', '"{k}" {v}', {}),
        ('"v"\t"w"', '"part {k}"\t{v}\t3', {"column": "v"}),
        ("v w", "{k} {v} 3", {"column": "v"}),
        ("no,2024,2025", "{k},{v},3.5", {"column": "2024"}),
        ("site;2024;2025", "s{k};{v};3.5", {"column": 1}),
        ("no 2024", "{k} {v}", {}),
    ],
)  # fmt: skip
def test_a_logger_s_file_one_of_r_and_years_as_headings_are_read(head, row, options):
    rows = [row.format(k=k, v=v) for k, v in enumerate(VALUES, 1)]
    fit = fit_distribution(saved(head, rows), **options)
    assert (fit.count, fit.mean) == (len(VALUES), pytest.approx(np.mean(VALUES)))


@pytest.mark.parametrize("first", ["1995;2003", "1995;"])
def test_readings_that_look_like_years_are_no_headings(first):
    rows = [f"{1890 + 20 * k};{2100 + k}" for k in range(6)]
    assert fit_distribution(saved(first, rows), column=0).count == 7


def test_the_whole_heading_takes_numbers_of_an_unknown_unit_as_they_are():
    fit = fit_distribution(saved("gap (furlongs)"), column="gap (furlongs)")
    assert (fit.units, fit.mean) == (None, pytest.approx(10))
    assert "not a unit" in fit.warnings[0]


def test_a_file_fits_as_its_values_do_and_says_what_it_left_out():
    rows = [f"{k};{value}" for k, value in enumerate(VALUES)] + ["7;", "Mean;10"]
    fit = fit_distribution(saved("No.;gap", rows))
    assert fit.distribution == Normal(mean=np.mean(VALUES), std=np.std(VALUES, ddof=1))
    assert fit.warnings[:2] == (
        "Left out as empty: line 8.",
        "Left out as totals or notes: line 9.",
    )
    assert fit_distribution("m.csv", column=1) == fit


@pytest.mark.parametrize(
    ("heading", "rows", "options", "message"),
    [
        ("gap (kg)", VALUES, {"units": "mm"}, "line 1: cannot convert"),
        ("gap (9**9**9)", VALUES, {"units": "mm"}, "line 1: cannot convert"),
        ("gap (furlongs)", VALUES, {}, "line 1: the unit of .* is not understood"),
        ("mass (ton)", VALUES, {"units": "kg"}, "line 1: the unit 'ton' is ambiguous"),
        ("gap x1000 (mm)", VALUES, {}, "line 1: the unit of .* is not understood"),
        ("gap 10^-3 mm", VALUES, {"units": "mm"}, "line 1: cannot convert"),
        ("Sizes in inches\n\ngap", VALUES, {"units": "mm"}, "line 1: this speaks of 'inch'"),
        ("p (MPa)", [f"{v} mPa" for v in VALUES], {}, "line 2: '10.2 mPa' is not in 'MPa'"),
        ("P (mW)", [f"{v} MW" for v in VALUES], {}, "line 2: '10.2 MW' is not in 'mW'"),
        ("gap;unit", [*(f"{v};mm" for v in VALUES), "0.4;in"], {}, "line 8: '0.4 in' is not in"),
        ("POWER (MW)", VALUES, {}, "line 1: the unit 'MW' is ambiguous"),
        ("a;b", ["1,5;2"] * 6, {}, "line 1: choose a column.*'a', 'b'"),
        ("gap", VALUES, {"column": 3}, "line 1: column=3"),
        ("gap", [*VALUES, -1], {"family": "lognormal"}, "line 8: LogNormal has only positive"),
        ("gap", VALUES[:4], {}, "at least 5 values"),
        ("gap", [2] * 6, {}, "no scatter"),
    ],
)
def test_bad_files_are_refused(heading, rows, options, message):
    with pytest.raises(StudyError, match=f"^m.csv.*{message}"):
        fit_distribution(saved(heading, rows), **options)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([*VALUES, np.nan], {}, "index 6: the value is not finite"),
        (np.ones((5, 2)), {}, "flat array"),
        (list("123456"), {}, "flat array"),
        (VALUES, {"family": "gamma"}, "Choose 'best'"),
        (VALUES, {"units": "furlongs!"}, "not a unit"),
        (VALUES, {"column": "gap"}, "for a file"),
    ],
)
def test_bad_arguments_are_refused(values, options, message):
    with pytest.raises(StudyError, match=message):
        fit_distribution(values, **options)


LIVES = 1000 * np.random.default_rng(3).weibull(2, 40)


@pytest.mark.parametrize(
    ("family", "law", "fixed"),
    [
        ("weibull", stats.weibull_min, {"floc": 0}),
        ("lognormal", stats.lognorm, {"floc": 0}),
        ("exponential", stats.expon, {"floc": 0}),
        ("normal", stats.norm, {}),
        ("gumbel", stats.gumbel_r, {}),
    ],
)
def test_censored_data_get_the_fit_of_scipy(family, law, fixed):
    failed = LIVES[(LIVES > 300) & (LIVES < 700)]
    data = stats.CensoredData(
        failed[3:],
        left=np.full(np.sum(LIVES <= 300), 300),
        right=np.full(np.sum(LIVES >= 700), 700),
        interval=np.add.outer(failed[:3], [-50, 50]),
    )
    fit = fit_distribution(data, family=family)
    right = law(*law.fit(data, **fixed))
    assert (fit.mean, fit.std, fit.count) == pytest.approx(
        (right.mean(), right.std(), 40), rel=1e-3
    )
    assert np.isnan(fit.p_value) and "not tested" in str(fit)


def test_censored_data_without_a_censored_value_are_plain_ones():
    assert fit_distribution(stats.CensoredData(LIVES)) == fit_distribution(LIVES)


@pytest.mark.parametrize(
    ("data", "family", "cause"),
    [
        (stats.CensoredData([5, 6], right=[7] * 9), "weibull", "at least 3 different"),
        (stats.CensoredData([4, 5, 6], right=[7] * 9), "uniform", "Uniform cannot"),
        (stats.CensoredData([4, 5, 6], left=[-1, 2]), "lognormal", "LogNormal cannot"),
    ],
)
def test_censored_data_that_tell_too_little_are_refused(data, family, cause):
    with pytest.raises(StudyError, match=cause):
        fit_distribution(data, family=family)
