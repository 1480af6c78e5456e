"""Where a model is defined: a process that is positive at the good runs, negative at the rest.

Only its sign is observed. Expectation propagation replaces each sign by a blurred value.
"""

import numpy as np
from scipy.optimize import linprog
from scipy.special import log_ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.kriging.prior import PRODUCTS, ROUGH, SMOOTH, SQUARES, prior_for
from rbdo_mdao.reliability.kriging.process import Process, Sites
from rbdo_mdao.reliability.kriging.response import Response
from rbdo_mdao.reliability.kriging.warps import Band, Coordinates, Warp
from rbdo_mdao.reliability.probability import hazard

# All signs are updated at once, which settles only if each update is damped.
_MOST_SWEEPS, _DAMPING = 60, 0.5
# The sweeps end when no mean moves by more than this share of its deviation.
_SETTLED = 0.03
# The variance within which a sign may be wrong, so that opposite signs can lie side by side.
_SOFTNESS = 1e-6
# A sign that the others imply tells no more than this precision.
_LEAST_PRECISION = 1e-6
# The log variance of a part that is left out.
_ABSENT = -30.0
# An edge of any shape has a rough part of unit variance, and rates higher by these logs.
_FINER = (1.0, 3.0)
_NO_WARP = Warp(0.0, 1.0)


def fitted_domain(
    x: Array, defined: np.ndarray, scales: Array, bands: tuple[Band, ...]
) -> Response:
    """The simplest edge that parts the runs: a plane, a quadric, or one of any shape.

    Signs say too little to fit hyperparameters by, and a plane is learned far sooner as such.
    """
    coordinates = Coordinates.about(x, scales, None, bands)
    z, signs = coordinates(x), np.where(defined, 1.0, -1.0)
    prior = prior_for(z.shape[1])
    plane, quadric = prior.mean.copy(), prior.mean.copy()
    plane[[ROUGH, SMOOTH, SQUARES, PRODUCTS]] = quadric[[ROUGH, SMOOTH]] = _ABSENT
    terms = prior.terms(z)
    for logs, used in ((plane, terms[:, : 1 + prior.size]), (quadric, terms)):
        if _are_separable(used, signs):
            return Response(coordinates, _NO_WARP, _propagated(z, signs, logs)[0], of_signs=True)
    shapes = []
    for finer in _FINER:
        logs = prior.mean.copy()
        logs[ROUGH] = 0.0
        logs[prior.rates] += finer
        shapes.append(_propagated(z, signs, logs))
    best, _ = max(shapes, key=lambda shape: shape[1])
    return Response(coordinates, _NO_WARP, best, of_signs=True)


def _are_separable(terms: Array, signs: Array) -> bool:
    sides = -signs[:, None] * terms
    found = linprog(np.zeros(terms.shape[1]), sides, -np.ones(len(signs)), bounds=(None, None))
    return bool(found.status == 0)


def _propagated(z: Array, signs: Array, logs: Array) -> tuple[Process, float]:
    """The process, and the log probability with which it foretells each sign from the others."""
    precisions, values, before = np.ones(len(z)), signs, np.zeros(len(z))
    for _ in range(_MOST_SWEEPS):
        process = Process(Sites(z, z[:0], 1 / precisions), values, logs)
        # What is known at each run without its own sign.
        mean, variance = process.predict(z)
        kept = np.maximum(1 - variance * precisions, _SOFTNESS)
        mean, variance = (mean - variance * precisions * values) / kept, variance / kept
        spread = np.sqrt(variance + _SOFTNESS)
        agreement = signs * mean / spread
        if np.all(np.abs(agreement - before) < _SETTLED * np.maximum(np.abs(agreement), 1)):
            break
        push, before = hazard(-agreement), agreement
        narrowing = push * (push + agreement) / spread**2
        new = narrowing / np.maximum(1 - variance * narrowing, _SOFTNESS) + _LEAST_PRECISION
        pulls = new * mean + signs * push / spread * (1 + variance * new)
        pulls = (1 - _DAMPING) * precisions * values + _DAMPING * pulls
        precisions = (1 - _DAMPING) * precisions + _DAMPING * new
        values = pulls / precisions
    return process, float(log_ndtr(agreement).sum())
