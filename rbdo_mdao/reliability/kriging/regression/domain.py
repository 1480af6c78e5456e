"""Where a model is defined: a process that is positive at the good runs, negative at the rest.

Only its sign is observed. Expectation propagation replaces each sign by a blurred value (Rasmussen
and Williams, 2006, Gaussian Processes for Machine Learning, MIT Press, section 3.6).
"""

import numpy as np
from scipy.optimize import linprog

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.kriging.regression.emulator import Emulator
from rbdo_mdao.reliability.kriging.regression.prior import (
    LEAST_LOG,
    PRODUCTS,
    ROUGH,
    SMOOTH,
    SQUARES,
    prior_for,
)
from rbdo_mdao.reliability.kriging.regression.process import GaussianProcess, TrainingPoints
from rbdo_mdao.reliability.kriging.regression.warps import InputWarp, OutputWarp
from rbdo_mdao.reliability.probability import hazard

# Signs that contradict each other may never settle.
_MOST_SWEEPS = 60
# The sweeps end when no mean moves by more than this share of its deviation.
_SETTLED = 0.03
# The variance within which a sign may be wrong, so that opposite signs can lie side by side. It is
# also the least precision, of a sign that the others imply.
_SOFTNESS = 1e-6


def fitted_domain(inputs: InputWarp, x: Array, defined: np.ndarray) -> Emulator:
    """The simplest edge that parts the runs: a plane, a quadric, or one of any shape.

    Signs say too little to fit hyperparameters by, and a plane is learned far sooner as such.
    """
    z = inputs(x)
    signs = np.where(defined, 1.0, -1.0)
    prior = prior_for(z.shape[1])
    sides = signs[:, None] * prior.terms(z)
    logs = prior.mean.copy()
    if _are_separable(sides[:, : 1 + prior.size]):
        logs[[ROUGH, SMOOTH, SQUARES, PRODUCTS]] = LEAST_LOG
    elif _are_separable(sides):
        logs[[ROUGH, SMOOTH]] = LEAST_LOG
    else:
        logs = prior.rough
    return Emulator(inputs, OutputWarp(), _propagated(z, signs, logs), of_signs=True)


def _are_separable(sides: Array) -> bool:
    found = linprog(np.zeros(sides.shape[1]), -sides, -np.ones(len(sides)), bounds=(None, None))
    return found.success


def _propagated(z: Array, signs: Array, logs: Array) -> GaussianProcess:
    precisions = np.ones(len(z))
    pulls = signs
    before = np.zeros(len(z))
    for _ in range(_MOST_SWEEPS):
        process = GaussianProcess(
            TrainingPoints(z, z[:0], 1 / precisions), pulls / precisions, logs
        )
        # The cavity: what is known at each run without its own sign.
        mean, variance = process.predict(z)
        kept = np.maximum(1 - variance * precisions, _SOFTNESS)
        mean = (mean - variance * pulls) / kept
        variance /= kept
        spread = np.sqrt(variance + _SOFTNESS)
        agreement = signs * mean / spread
        if np.allclose(before, agreement, rtol=_SETTLED, atol=_SETTLED):
            break
        before = agreement
        push = hazard(-agreement)
        narrowing = push * (push + agreement) / spread**2
        new = narrowing / np.maximum(1 - variance * narrowing, _SOFTNESS) + _SOFTNESS
        # All signs are updated at once, which settles only if each goes half-way.
        pulls = (pulls + new * mean + signs * push / spread * (1 + variance * new)) / 2
        precisions = (precisions + new) / 2
    return process
