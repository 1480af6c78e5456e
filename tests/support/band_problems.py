"""Limit states with a band, a jump or a peak in an input, and series systems in one output.

Each probability is a closed form or a one-dimensional integral of one. Failure is g < 0.
"""

import numpy as np
from numpy import inf, sqrt
from scipy.special import log_ndtr, ndtr

from tests.support.reliability_problems import expectation, standard


def _mean(function):
    """The mean over a standard normal variable, on a grid fine enough for a narrow band."""
    z, step = np.linspace(-8, 8, 160_000, endpoint=False, retstep=True)
    z += step / 2
    return float(np.sum(function(z) * np.exp(-(z**2) / 2)) * step / sqrt(2 * np.pi))


def band(low, high, drop):
    return lambda z: drop * ((z > low) & (z < high))


def loaded(count, beta, drop, mix=(1.0,)):
    """A plane at `beta` in the last inputs, which comes nearer by `drop` of the first one.

    With `mix`, that is of a unit combination of the first ones, as a correlated input is.
    """
    first = len(mix)

    def g(*x):
        z = np.dot(mix, x[:first]) / np.linalg.norm(mix)
        return beta - drop(z) - sum(x[first:]) / sqrt(count - first)

    return standard(count, g, _mean(lambda z: ndtr(drop(z) - beta)))


def _two_inputs(beta, first, second, correlation=0.0):
    """Each of two inputs has a band, given by its ends and its drop."""
    own = sqrt(1 - correlation**2)

    def g(x, y, *rest):
        return beta - band(*first)(x) - band(*second)(correlation * x + own * y) - sum(rest) / 2

    def given(x):
        inside = ndtr((second[1] - correlation * x) / own) - ndtr(
            (second[0] - correlation * x) / own
        )
        margin = beta - band(*first)(x)
        return inside * ndtr(second[2] - margin) + (1 - inside) * ndtr(-margin)

    return standard(6, g, _mean(given))


def _in_one_mode(scales, betas, drop):
    """Independent modes in series; the last has the band."""

    def g(z, *x):
        margins = [beta - own for beta, own in zip(betas, x, strict=True)]
        margins[-1] = margins[-1] - drop(z)
        return np.min([s * m for s, m in zip(scales, margins, strict=True)], axis=0)

    safe = np.prod(ndtr(betas[:-1])) * _mean(lambda z: ndtr(betas[-1] - drop(z)))
    return standard(len(betas) + 1, g, 1 - safe)


def _curved(low, high, drop):
    """The band is in the ratio of two normal inputs, as a resonance is in that of frequencies."""

    def below(ratio):
        return ndtr((ratio - 1) / (0.1 * sqrt(1 + ratio**2)))

    inside = below(high) - below(low)
    return standard(
        4,
        lambda a, b, x, y: 4.3 - band(low, high, drop)((10 + a) / (10 + b)) - (x + y) / sqrt(2),
        inside * ndtr(drop - 4.3) + (1 - inside) * ndtr(-4.3),
    )


def _gaussian(centre, width, drop):
    return lambda z: drop * np.exp(-(((z - centre) / width) ** 2) / 2)


BANDS = {
    "in a tail": loaded(6, 4.3, band(2.5, 2.8, 2.9)),
    "narrow": loaded(6, 4.3, band(-2.06, -2.0, 3)),
    "wide": loaded(6, 4.3, band(1.5, 3.0, 2)),
    "far out": loaded(6, 4.8, band(3.8, 4.0, 4.5)),
    "near the middle": loaded(6, 4.3, band(0.3, 0.36, 2)),
    "about the median": loaded(6, 4.3, band(-0.05, 0.05, 2)),
    "adds 30%": loaded(6, 3.5, band(2.0, 2.2, 1.1)),
    "always fails": loaded(4, 4.3, band(3.0, 3.1, 20)),
    "undefined": standard(
        3,
        lambda z, x, y: np.where((z > 2.9) & (z < 3), np.nan, 4 - x),
        1 - ndtr(4) * (1 - ndtr(3) + ndtr(2.9)),
    ),
    "2 inputs": loaded(2, 4.3, band(2.5, 2.6, 3)),
    "30 inputs": loaded(30, 4.3, band(-2.6, -2.5, 3)),
    "lowers the load": loaded(6, 3.5, band(-0.6, 0.4, -3)),
    "one-sided": loaded(6, 4.3, band(2.9, inf, 2.5)),
    "one-sided, correlated": loaded(6, 4.3, band(2.9, inf, 2.5), (0.6, 0.8)),
    "acts smoothly too": loaded(6, 5.5, lambda z: 0.8 * z + band(1.5, 1.6, 2.5)(z)),
    "on the safe side": loaded(3, 6.0, lambda z: 1.2 * z + band(-2.2, -2.1, 7.5)(z)),
    "correlated": loaded(6, 4.3, band(2.5, 2.7, 3), (0.8, 0.6)),
    "correlated with five": loaded(10, 4.3, band(2.0, 2.2, 3), (0.7, 0.3, -0.2, 0.2, 0.1, 0.5)),
    "two in one input": loaded(6, 4.3, lambda z: band(2.5, 2.7, 3)(z) + band(-1.1, -1, 2)(z)),
    "in two inputs": _two_inputs(4.3, (2.5, 2.7, 3), (-1.1, -1, 2)),
    "in two correlated inputs": _two_inputs(4.3, (2.5, 2.7, 3), (-1.2, -1, 2), 0.5),
    "in a ratio": _curved(1.35, 1.39, 3),
    "peak": loaded(6, 4.3, _gaussian(2.5, 0.1, 3)),
    "narrow peak": loaded(6, 4.3, _gaussian(-1.0, 0.025, 3)),
    "broad peak": loaded(6, 4.3, _gaussian(2.7, 0.35, 3)),
    "resonance": loaded(6, 4.5, lambda z: 3.5 / sqrt(1 + ((z - 2.2) / 0.06) ** 2)),
    "correlated peak": loaded(6, 4.3, _gaussian(2.5, 0.1, 3), (0.6, 0.8)),
    "in one of five modes": _in_one_mode([1] * 5, [4, 4, 4, 4, 4.2], band(2.3, 2.5, 3)),
    "in a mode of large scale": _in_one_mode([1, 1, 1e3], [4, 4, 4.2], band(2.3, 2.5, 3)),
    "in a far mode": _in_one_mode([1, 1, 1], [4, 4, 6], band(2.3, 2.6, 4.5)),
}


def series(count, shared=0.0, spread=0.0):
    """The least of modes that share a load, tie at the origin, or span `spread` decades."""
    own, betas = sqrt(1 - shared**2), 3.7 + 0.1 * (np.arange(count) % 3) * (spread > 0)
    scales = np.logspace(0, spread, count)

    def g(z, *x):
        margins = (betas - shared * z[:, None] - own * np.transpose(x)) * scales
        return margins.min(axis=1)

    def given(z):
        return -np.expm1(log_ndtr((betas - shared * z[:, None]) / own).sum(axis=1))

    return standard(count + 1, g, expectation(given))
