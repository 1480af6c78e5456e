"""Reliability problems with known probabilities. Failure is g < 0.

PUBLIC holds the 26 problems of otbenchmark 0.2.1 (Baudin and others), most of them from the
black-box reliability challenge of Rozsas and Slobbe. Some of its listed probabilities are a few
percent off, so each one here is from a formula, a quadrature or conditional Sobol sampling.
SHAPES holds further kinds of failure set, each with a closed form or a one-dimensional integral.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import maximum, minimum, pi, sqrt
from scipy.special import bdtrc, chdtr, chdtrc, chndtr, gammainc, gammaincc, log_ndtr, ndtr

from tests.support.limit_states import FunctionLimitState


@dataclass(frozen=True)
class Variable:
    """`a` and `b` are the mean and standard deviation, or a uniform variable's ends."""

    kind: str
    a: float
    b: float

    def from_standard(self, u):
        if self.kind == "normal":
            return self.a + self.b * u
        if self.kind == "uniform":
            return self.a + (self.b - self.a) * ndtr(u)
        if self.kind == "exponential":
            return -self.a * log_ndtr(-u)
        if self.kind == "gumbel":
            return self.a - self.b * sqrt(6) / pi * (np.euler_gamma + np.log(-log_ndtr(u)))
        variance = np.log1p((self.b / self.a) ** 2)
        return self.a * np.exp(sqrt(variance) * u - variance / 2)


@dataclass(frozen=True)
class Problem:
    """`g` takes one array for each variable."""

    variables: list[Variable]
    g: Callable
    pf: float

    def limit_state(self, differenced=True):
        def in_u_space(u):
            if set(self.variables) == {STANDARD}:
                return self.g(*u.T)
            return self.g(*(v.from_standard(z) for v, z in zip(self.variables, u.T, strict=True)))

        return FunctionLimitState(in_u_space, len(self.variables), differenced)


STANDARD = Variable("normal", 0, 1)


def each(kind, *pairs):
    return [Variable(kind, a, b) for a, b in pairs]


def standard(count, g, pf):
    return Problem([STANDARD] * count, g, float(pf))


def least(*values):
    return np.min(values, axis=0)


def squares(values):
    return np.sum(np.square(values), axis=0)


def expectation(function):
    """The mean of a function of one standard normal variable, by the midpoint rule."""
    z, step = np.linspace(-10, 10, 20_001, retstep=True)
    return float(np.sum(function(z) * np.exp(-(z**2) / 2)) * step / sqrt(2 * pi))


def _rp38(x1, x2, x3, x4, x5, x6, x7):
    above = x4**2 - 4 * x5 * x6 * x7**2 + x4 * (x6 + 4 * x5 + 2 * x6 * x7)
    return 15.59e4 - x1 * x2**3 / (2 * x3**3) * above / (x4 * x5 * (x4 + x6 + 2 * x6 * x7))


def _rp55(x1, x2):
    gap = abs(x1 - x2)
    return minimum(0.2 + 0.6 * gap**4 - gap / sqrt(2), 5 / sqrt(2) - 2.2 - gap)


def _rp57(x1, x2):
    wedge = maximum(3 - x1**2 + x2**3, 2 - x1 - 8 * x2)
    return minimum(wedge, (x1 + 3) ** 2 + (x2 + 3) ** 2 - 4)


def _rp60(x1, x2, x3, x4, x5):
    return minimum(x1 - x5, maximum(least(x2, x3, x4) - x5 / 2, maximum(x4, minimum(x2, x3)) - x5))


def _rp91(x1, x2, x3, x4, x5):
    linear = 0.847 + 0.96 * x2 + 0.986 * x3 - 0.216 * x4
    square = 0.077 * x2**2 + 0.11 * x3**2 + 7 / 378 * x4**2
    cross = x3 * x2 + 0.106 * x2 * x4 + 0.11 * x3 * x4
    stress = maximum(sqrt(x3**2 + x4**2 - x3 * x4 + 3 * x5**2), abs(x4))
    return minimum(linear + square - cross, 84000 * x1 / stress - 1)


def _rp110(x1, x2):
    first = np.where(x1 <= 3.5, 0.85 - 0.1 * x1, 4 - x1)
    return minimum(first, np.where(x2 <= 2, 2.3 - x2, 0.5 - 0.1 * x2))


def _four_branch(x1, x2):
    return minimum(3 + 0.1 * (x1 - x2) ** 2 - abs(x1 + x2) / sqrt(2), 7 / sqrt(2) - abs(x1 - x2))


PUBLIC = {
    "RP8": Problem(
        each("lognormal", *[(120, 12)] * 4, (50, 10), (40, 8)),
        lambda x1, x2, x3, x4, x5, x6: x1 + 2 * x2 + 2 * x3 + x4 - 5 * x5 - 5 * x6,
        7.8987e-4,
    ),
    "RP14": Problem(
        [
            Variable("uniform", 70, 80),
            Variable("normal", 39, 0.1),
            Variable("gumbel", 1500, 350),
            *each("normal", (400, 0.1), (250_000, 35_000)),
        ],
        lambda x1, x2, x3, x4, x5: x1 - 32 / (pi * x2**3) * sqrt(x3**2 * x4**2 / 16 + x5**2),
        7.7288e-4,
    ),
    "RP22": standard(2, lambda x, y: 2.5 - (x + y) / sqrt(2) + 0.1 * (x - y) ** 2, 4.2073e-3),
    "RP24": Problem(
        each("normal", (10, 3), (10, 3)),
        lambda x, y: 2.5 - 0.2357 * (x - y) + 0.00463 * (x + y - 20) ** 4,
        2.8599e-3,
    ),
    "RP25": standard(2, lambda x, y: maximum(x**2 - 8 * y + 16, y - 16 * x + 32), 4.1486e-5),
    "RP28": Problem(
        each("normal", (78064, 11710), (0.0104, 0.00156)), lambda x, y: x * y - 146.14, 1.4533e-7
    ),
    "RP31": standard(2, lambda x, y: 2 - y + 256 * x**4, 3.2267e-3),
    "RP33": standard(3, lambda x, y, z: minimum(3 * sqrt(3) - x - y - z, 3 - z), 2.5756e-3),
    "RP35": standard(
        2,
        lambda x, y: minimum(2 - y + np.exp(-0.1 * x**2) + (0.2 * x) ** 4, 4.5 - x * y),
        3.4789e-3,
    ),
    "RP38": Problem(
        each("normal", *((m, m / 10) for m in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036))),
        _rp38,
        8.0506e-3,
    ),
    "RP53": Problem(
        each("normal", (1.5, 1), (2.5, 1)),
        lambda x, y: np.sin(2.5 * x) + 2 - (x**2 + 4) * (y - 1) / 20,
        3.1320e-2,
    ),
    "RP54": Problem(each("exponential", *[(1, 1)] * 20), lambda *x: sum(x) - 8.951, 9.9060e-4),
    "RP55": Problem(each("uniform", (-1, 1), (-1, 1)), _rp55, 0.56001),
    "RP57": standard(2, _rp57, 2.8238e-2),
    "RP60": Problem(
        each("lognormal", (2200, 220), (2100, 210), (2300, 230), (2000, 200), (1200, 480)),
        _rp60,
        4.4840e-2,
    ),
    "RP63": standard(100, lambda x, *rest: 0.1 * squares(rest) - 4.5 - x, 3.7694e-4),
    "RP75": standard(2, lambda x, y: 3 - x * y, 9.8193e-3),
    "RP77": Problem(
        each("normal", (10, 0.5), (0, 1), (4, 1)),
        lambda x, y, z: np.where(z <= 5, x - y - z, z - y),
        2.6908e-7,
    ),
    "RP89": standard(2, lambda x, y: minimum(8 - x**2 - y, 6 - x / 5 - y), 5.4713e-3),
    "RP91": Problem(
        each("normal", (0.07433, 0.005), (0.1, 0.01), (13, 60), (4751, 48), (-684, 11)),
        _rp91,
        7.0025e-4,
    ),
    "RP107": standard(10, lambda *x: 5 * sqrt(10) - sum(x), ndtr(-5)),
    "RP110": standard(2, _rp110, 1 - ndtr(4) * ndtr(5)),
    "RP111": standard(2, lambda x, y: 12.5 - abs(x * y), 8.0351e-7),
    "four-branch": standard(2, _four_branch, 2.2228e-3),
    "R-S": Problem(each("normal", (4, 1), (2, 1)), lambda r, s: r - s, ndtr(-sqrt(2))),
    "axial-stressed-beam": Problem(
        [Variable("lognormal", 300, 30), Variable("normal", 75_000, 5000)],
        lambda r, f: r - f / (100 * pi),
        2.9198e-2,
    ),
}


def _paraboloid(count, beta, curvature):
    """``beta - u0 + curvature * |rest|^2``: the sum of squares is chi-squared."""
    below = chdtr if curvature > 0 else chdtrc
    pf = expectation(lambda z: below(count - 1, maximum((z - beta) / curvature, 0)))
    return standard(count, lambda x, *rest: beta - x + curvature * squares(rest), pf)


def _islands(radius, *centres):
    """Balls that do not overlap: each squared distance is non-central chi-squared."""
    count = len(centres[0])

    def g(*x):
        return least(*(squares(np.transpose(np.transpose(x) - c)) for c in centres)) - radius**2

    return standard(count, g, sum(chndtr(radius**2, count, squares(c)) for c in centres))


def _diagonal(x):
    return sum(x) / sqrt(len(x))


def _out_of(failed, count, beta):
    """A system that fails when `failed` of its `count` independent members do."""
    pf = bdtrc(failed - 1, count, ndtr(-beta))
    return standard(count, lambda *x: beta - np.sort(x, axis=0)[-failed], pf)


def _correlated(count, correlation, beta, series):
    """Members that share one variable are independent once it is given (Dunnett and Sobel)."""
    shared, own = sqrt(correlation), sqrt(1 - correlation)
    worst = np.max if series else np.min

    def given(z):
        margin = (beta - shared * z) / own
        return -np.expm1(count * log_ndtr(margin)) if series else ndtr(-margin) ** count

    def g(z, *x):
        return beta - shared * z - own * worst(x, axis=0)

    return standard(count + 1, g, expectation(given))


def _curve(height):
    return standard(2, lambda x, y: height(x) - y, expectation(lambda z: ndtr(-height(z))))


def _embedded(problem, count):
    """The same problem along random orthonormal axes of a larger space."""
    size = (count, len(problem.variables))
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal(size))[0].T
    return standard(count, lambda *x: problem.g(*axes @ np.array(x)), problem.pf)


SHAPES = {
    "strong curvature": _paraboloid(5, 3.5, 1.0),
    "convex, 100 variables": _paraboloid(100, 2.0, 0.015),
    "concave, 100 variables": _paraboloid(100, 5.0, -0.02),
    "concave, 10 variables": _paraboloid(10, 4.5, -0.09),
    "plane, 100 variables": standard(100, lambda *x: 4 - _diagonal(x), ndtr(-4)),
    "band, 50 variables": standard(50, lambda *x: 9 - _diagonal(x) ** 2, 2 * ndtr(-3)),
    "squared band": standard(1, lambda x: 1 - (x / 2) ** 2, 2 * ndtr(-2)),
    "failing mean": Problem(each("uniform", (0, 1)), lambda x: x - 0.9, 0.9),
    "circle": standard(2, lambda *x: 16 - squares(x), chdtrc(2, 16)),
    "sphere": standard(10, lambda *x: 36 - squares(x), chdtrc(10, 36)),
    "cylinder": standard(12, lambda *x: 22 - squares(x[:3]), chdtrc(3, 22)),
    "cube": standard(8, lambda *x: 3.8 - np.abs(x).max(axis=0), 1 - (1 - 2 * ndtr(-3.8)) ** 8),
    "series of 20": standard(20, lambda *x: 4 - np.max(x, axis=0), 1 - ndtr(4) ** 20),
    "series, unlike scales": standard(
        10,
        lambda *x: least(3.4 - x[0], 1e4 * (3.2 - _diagonal(x[1:5])), 1e-3 * (3.6 + x[7])),
        1 - ndtr(3.4) * ndtr(3.2) * ndtr(3.6),
    ),
    "hidden curved region": standard(
        6,
        lambda x, y, *rest: minimum(3.7 - x, 50 * (3 + y + 0.1 * squares(rest))),
        1 - ndtr(3.7) * (1 - _paraboloid(5, 3.0, 0.1).pf),
    ),
    "parallel of 3": standard(3, lambda *x: 2 - least(*x), ndtr(-2) ** 3),
    "parallel of 5 in 20": standard(20, lambda *x: 1.2 - least(*x[:5]), ndtr(-1.2) ** 5),
    "islands": _islands(0.6, (3, 0), (-2, 2), (0, -3.2)),
    "ball": _islands(1.5, (2, 2, 2, 0, 0)),
    "slab": standard(4, lambda *x: abs(_diagonal(x) - 3.2) - 0.2, ndtr(-3) - ndtr(-3.4)),
    "step": standard(6, lambda *x: np.where(_diagonal(x) > 3.3, -1.0, 1.0), ndtr(-3.3)),
    "plateau": standard(10, lambda *x: minimum(0.5, 4 - _diagonal(x)), ndtr(-4)),
    "staircase": standard(5, lambda *x: np.floor(2 * (3.5 - _diagonal(x))), ndtr(-3.5)),
    "noise": standard(
        8,
        lambda y, *x: 3.2 - _diagonal(x) + 0.02 * np.sin(1e6 * y),
        np.mean(ndtr(-3.2 - 0.02 * np.sin(np.linspace(0, 2 * pi, 64, endpoint=False)))),
    ),
    "infinite values": standard(3, lambda x, y, z: np.where(x > 3, -np.inf, 4 - x), ndtr(-3)),
    "two narrow corners": standard(
        12,
        lambda *x: 1.2 - maximum(least(*x[:6]), least(*x[6:])),
        1 - (1 - ndtr(-1.2) ** 6) ** 2,
    ),
    "2 out of 4": _out_of(2, 4, 2.5),
    "3 out of 5": _out_of(3, 5, 2.0),
    "correlated series of 10": _correlated(10, 0.5, 4.0, series=True),
    "correlated series, 1e-7": _correlated(5, 0.8, 5.4, series=True),
    "correlated parallel of 4": _correlated(4, 0.5, 3.0, series=False),
    "parallel of 2, 1e-7": _out_of(2, 2, 3.4),
    "100 exponentials, 1e-7": Problem(
        each("exponential", *[(1, 1)] * 100), lambda *x: sum(x) - 56, gammainc(100, 56)
    ),
    "10 exponentials, 1e-7": Problem(
        each("exponential", *[(1, 1)] * 10), lambda *x: 36 - sum(x), gammaincc(10, 36)
    ),
    "corner of 6 uniforms": Problem(
        each("uniform", *[(0, 1)] * 6), lambda *x: sum(x) - 0.3, 0.3**6 / 720
    ),
    # The sum of two products of normal variables has Laplace's distribution.
    "two products": standard(4, lambda a, b, c, d: 8 - a * b - c * d, np.exp(-8) / 2),
    "cubic": standard(3, lambda x, y, z: 40 - x**3, ndtr(-np.cbrt(40))),
    "sine": _curve(lambda x: 4 + np.sin(5 * x)),
    "notch": _curve(lambda x: 5 - 2.5 * np.exp(-16 * (x - 1) ** 2)),
    "wedge": _curve(lambda x: 3 + 2 * abs(x)),
    "RP89 in 100": _embedded(PUBLIC["RP89"], 100),
    "four-branch in 50": _embedded(PUBLIC["four-branch"], 50),
    "undefined part": standard(
        6, lambda x, y, *rest: 3 - x + 0 * sqrt(3.1 + y), 1 - ndtr(3) * ndtr(3.1)
    ),
}
