"""Problems of a design review, with answers that owe nothing to the framework."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.ndimage import convolve1d
from scipy.signal import fftconvolve
from scipy.special import ndtr, ndtri

import rbdo_mdao as rb

TARGET = 1e-3
# The true law of each family, about a remanence of 1.26 T where the family allows that.
LAWS = {
    "normal": stats.norm(1.26, 0.02),
    "lognormal": stats.lognorm(0.1, scale=1.26),
    "gumbel": stats.gumbel_r(1.25, 0.016),
    "weibull": stats.weibull_min(20, scale=1.3),
    "uniform": stats.uniform(1.2, 0.12),
    "exponential": stats.expon(scale=1.26),
}


def tolerance_factor(count, pf, confidence):
    """The exact one-sided factor of a normal sample, by SciPy's noncentral t."""
    return stats.nct.ppf(confidence, count - 1, -ndtri(pf) * np.sqrt(count)) / np.sqrt(count)


def magnet(law, confidence=None, pf=TARGET, is_load=False):
    """The least area A with A * Br >= 6 or, if Br `is_load`, with A / Br >= 6."""
    study = rb.Study.from_function(
        lambda A, Br: {"area": A, "force": A / Br if is_load else A * Br}, vectorized=True
    )
    study.add_design_var("A", 0.01, 1e5, start=10)
    study.add_random_param("Br", law)
    study.add_objective("area")
    study.add_constraint("force", lower=6, pf=pf, confidence=confidence)
    return study


def over_tolerance_limit(family, count, pf, confidence, **options):
    """The magnet's area from a normal or lognormal sample, over that of its exact limit."""
    y = 1 + (0.05 if family == "normal" else 0.3) * ndtri((np.arange(count) + 0.5) / count)
    limit = y.mean() - tolerance_factor(count, pf, confidence) * y.std(ddof=1)
    if family == "lognormal":
        y, limit = np.exp(y), np.exp(limit)
    result = magnet(rb.fit_distribution(y, family=family).distribution, confidence, pf).optimize(
        **options
    )
    assert result.converged and result.meets_targets
    return result.x["A"] * limit / 6


def one_input_holds(family, is_load, rng, count):
    """Whether the design for a fresh sample, at 90% confidence, truly meets its target."""
    law = LAWS[family]
    fit = rb.fit_distribution(law.rvs(count, random_state=rng), family=family)
    area = magnet(fit.distribution, 0.9, is_load=is_load).optimize(verify=False).x["A"]
    return (law.sf(area / 6) if is_load else law.cdf(6 / area)) <= TARGET


def three_inputs_hold(families, rng, count):
    """The same for a height that is to exceed the sum of three fitted inputs of like scatter."""
    study = rb.Study.from_function(
        lambda h, a, b, c: {"height": h, "room": h - a - b - c}, vectorized=True
    )
    study.add_design_var("h", 0, 1000, start=40)
    step = 0.002
    edges = np.arange(0, 40, step)
    masses = np.ones(1)
    for name, family in zip("abc", families, strict=True):
        law = _UNIT_SCATTER[family]
        fit = rb.fit_distribution(law.rvs(count, random_state=rng), family=family)
        study.add_random_param(name, fit.distribution)
        masses = fftconvolve(masses, law.cdf(edges + step / 2) - law.cdf(edges - step / 2))
    study.add_objective("height")
    study.add_constraint("room", lower=0, pf=TARGET, confidence=0.9)
    return masses[round(study.optimize(verify=False).x["h"] / step) :].sum() <= TARGET


_UNIT_SCATTER = {
    "normal": stats.norm(10, 1),
    "lognormal": stats.lognorm(0.1, scale=10),
    "gumbel": stats.gumbel_r(10, 0.6),
    "weibull": stats.weibull_min(8, scale=10),
}


def ishigami():
    """With its mean, deviation and total indices in closed form (Ishigami and Homma, 1990)."""

    def model(x1, x2, x3):
        return {"y": np.sin(x1) + 7 * np.sin(x2) ** 2 + 0.1 * x3**4 * np.sin(x1)}

    study = rb.Study.from_function(model, vectorized=True)
    for name in ("x1", "x2", "x3"):
        study.add_random_param(name, rb.Uniform(lower=-np.pi, upper=np.pi))
    study.add_output("y")
    first = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2
    second = 49 / 8
    joint = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    variance = first + second + joint
    totals = {"x1": first + joint, "x2": second, "x3": joint}
    return study, 3.5, np.sqrt(variance), {name: part / variance for name, part in totals.items()}


@dataclass(frozen=True)
class TradeOff:
    """Two variables with normal scatter. The model gives "first", "second" and limits "g...".

    Each limit is safe at or above zero.
    """

    model: Any
    lower: tuple
    upper: tuple
    std: float
    pf: float

    def limits(self):
        return [name for name in self.model(1.0, 1.0) if name.startswith("g")]

    def study(self):
        study = rb.Study.from_function(self.model, vectorized=True)
        for name, low, high in zip(("x1", "x2"), self.lower, self.upper, strict=True):
            scatter = rb.Normal(std=self.std)
            study.add_design_var(name, low, high, start=(low + high) / 2, scatter=scatter)
        study.add_objective("first")
        for name in self.limits():
            study.add_constraint(name, lower=0, pf=self.pf)
        return study

    def brute_force(self, count=1500):
        """The figures of the feasible designs of a grid that no other beats.

        Each probability is the convolution of the failed cells with the normal density.
        """
        reach = 6 * self.std
        axes = [
            np.linspace(low - reach, high + reach, count)
            for low, high in zip(self.lower, self.upper, strict=True)
        ]
        x1, x2 = np.meshgrid(*axes, indexing="ij")
        with np.errstate(all="ignore"):
            outputs = self.model(x1, x2)
        feasible = (x1 >= self.lower[0]) & (x1 <= self.upper[0])
        feasible &= (x2 >= self.lower[1]) & (x2 <= self.upper[1])
        for name in self.limits():
            pf = (outputs[name] < 0).astype(float)
            for axis, values in enumerate(axes):
                step = values[1] - values[0]
                half = int(reach / step)
                kernel = np.diff(ndtr(np.arange(-half - 0.5, half + 1) * step / self.std))
                pf = convolve1d(pf, kernel, axis, mode="nearest")
            feasible &= pf <= self.pf
        figures = np.column_stack([outputs["first"][feasible], outputs["second"][feasible]])
        figures = figures[np.lexsort(figures.T[::-1])]
        best = np.minimum.accumulate(figures[:, 1])
        return figures[np.append(True, np.diff(best) < 0)]


def _youn_choi(x1, x2):
    """The limits of Youn and Choi (2004), with the two variables' costs apart."""
    return {
        "first": x1 + 0.1 * x2,
        "second": x2 + 0.1 * x1,
        "g1": x1**2 * x2 / 20 - 1,
        "g2": (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120 - 1,
        "g3": 80 / (x1**2 + 8 * x2 + 5) - 1,
    }


def _constr(x1, x2):
    """Deb's CONSTR, whose front has a corner."""
    return {"first": x1, "second": (1 + x2) / x1, "g1": x2 + 9 * x1 - 6, "g2": 9 * x1 - x2 - 1}


def _concave(x1, x2):
    """Outside an ellipse: a weighted sum would find only the ends."""
    return {"first": x1, "second": x2, "g": x1**2 + 2 * x2**2 - 16}


def _gapped(x1, x2):
    """A wave on a slope, whose rising part is dominated."""
    return {"first": x1, "second": x2, "g": x2 - (6 - x1 + 0.9 * np.sin(2 * x1))}


TRADE_OFFS = {
    "youn-choi": TradeOff(_youn_choi, (1, 1), (8, 8), 0.3, ndtr(-3)),
    "constr": TradeOff(_constr, (0.1, 0), (1, 5), 0.02, 0.01),
    "concave": TradeOff(_concave, (1, 1), (5, 5), 0.1, 1e-3),
    "gapped": TradeOff(_gapped, (1, 0.5), (5, 8), 0.05, 0.01),
}


def off_front(front, exact):
    """The worst distance of a design from the `exact` front, and that of the ends from its ends.

    Both are shares of the front's range.
    """
    ranges = np.ptp(exact, axis=0)
    found = np.column_stack([[result.objective for result in front.results], front.values])
    # How far each design would have to move in both figures at once, to reach the front.
    shifts = ((found[:, None] - exact) / ranges).min(axis=2).max(axis=1)
    ends = (found.min(axis=0) - exact.min(axis=0)) / ranges
    return np.abs(shifts).max(), np.abs(ends).max()


def spacings(front):
    """Between neighbours, in shares of the ranges."""
    found = np.column_stack([[result.objective for result in front.results], front.values])
    return np.linalg.norm(np.diff(found, axis=0) / np.ptp(found, axis=0), axis=1)
