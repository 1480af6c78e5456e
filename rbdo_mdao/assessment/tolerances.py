"""Which input's scatter makes a constraint fail, and how far to tighten it."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr, softmax

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.dependence import mask_of, sloped
from rbdo_mdao.assessment.measurement import Measured
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.reliability.probability import FailureSample, Probability, density, hazard
from rbdo_mdao.results.evidence import Tolerance

_STEP = 1e-5
# Advice aims below the target, so that following it is enough.
_AIM = 0.95
# The variance of a normal input's score, u**2 - 1, where failure does not depend on it.
_IDLE_VARIANCE = 2.0
# With fewer effective points than this, an effect's error is too skewed to judge it by.
_LEAST_EFFECTIVE = 20
_CLEARLY = 3  # Standard errors by which a sample must differ to overrule first order.
_TIGHTEST = 0.01  # Advice to keep less of a scatter than this is of no use.


def rank_tolerances(
    at_design: ModelAtDesign, measured: Measured, advise: bool = True
) -> tuple[Tolerance, ...]:
    """From the design points and failed samples at hand: it costs no run of the model."""
    total, target = measured.total, measured.limit.target if advise else None
    # The advice takes the output to be normal, which a discrete input belies.
    target = None if at_design.problem.variables.discrete else target
    effects = effects_of(at_design, measured)
    if effects is None:
        return ()
    model, ranked = at_design.problem, []
    for i in np.argsort(-np.abs(effects), kind="stable"):
        std, effect = float(at_design.transform.stated_std[i]), float(effects[i])
        factor = _factor_needed(measured, effect, target) if target and total.pf > target else None
        name, units = model.labels[at_design.random[i]], model.units[at_design.random[i]]
        if np.isfinite(effect):
            ranked.append(
                Tolerance(
                    name, units, std, effect * total.pf / std, effect, factor and factor * std
                )
            )
    return tuple(ranked)


def effects_of(at_design: ModelAtDesign, measured: Measured) -> Array | None:
    """d ln(pf) / d ln(std) for each random input; None where nothing tells."""
    if not 0 < measured.total.pf < 1:
        return None
    # One plane at a corner stands for only one of the sides that meet there.
    cornered = measured.total.failures is not None and max(map(len, measured.limit.cuts)) > 1
    # Nor does a plane stand for more than one value of a discrete input.
    cornered |= bool(at_design.problem.variables.discrete)
    first_order = None if cornered else _first_order_effects(at_design, measured.total)
    effects = _effects(at_design, measured.total, first_order)
    return None if effects is None else np.where(mask_of(at_design, measured.idle), 0.0, effects)


def significance(at_design: ModelAtDesign, failures: FailureSample) -> Array:
    """Each sampled effect in standard errors. Points of one line or chain count as one."""
    weights, scores = _scores(at_design, failures)
    ratios = np.zeros(at_design.dimension)
    for i in np.flatnonzero(np.isfinite(scores).all(axis=0)):
        distinct, groups = np.unique(scores[:, i].round(6), return_inverse=True)
        masses = np.bincount(groups, weights)
        if masses @ masses < 1 / _LEAST_EFFECTIVE:
            effect = masses @ distinct
            variance = max(masses**2 @ (distinct - effect) ** 2, _IDLE_VARIANCE * masses @ masses)
            ratios[i] = abs(effect) / np.sqrt(variance)
    return ratios


def _scores(at_design: ModelAtDesign, failures: FailureSample) -> tuple[Array, Array]:
    scores = at_design.transform.spread_scores(at_design.transform.to_x(failures.u))
    scores[:, at_design.transform.moving_support] = np.nan
    return failures.weights / failures.weights.sum(), scores


def _effects(
    at_design: ModelAtDesign, probability: Probability, first_order: Array | None
) -> Array | None:
    """The first-order value, unless the sample clearly says otherwise."""
    # Where failure is the rule, its sample is mostly noise about the few points that are safe.
    if probability.failures is None or (probability.pf > 0.5 and first_order is not None):
        return first_order
    weights, scores = _scores(at_design, probability.failures)
    with np.errstate(invalid="ignore"):
        sampled = weights @ scores
        errors = np.sqrt(weights**2 @ (scores - sampled) ** 2)
        if first_order is None:
            return np.where(np.abs(sampled) < 2 * errors, 0.0, sampled)
        return np.where(np.abs(sampled - first_order) > _CLEARLY * errors, sampled, first_order)


def _first_order_effects(at_design: ModelAtDesign, probability: Probability) -> Array | None:
    points = [point for point in probability.design_points if point.slope > 0]
    if not points:
        return None
    transform = at_design.transform
    tighter = transform.tightened(np.full(at_design.dimension, 1 - _STEP))
    betas = np.array([point.beta for point in points])
    rates = []
    for point in points:
        x = transform.to_x(point.u[None])
        # One row for each input, with that input alone tightened.
        moved = transform.to_u(x + np.diag((tighter.to_x(point.u[None]) - x)[0]))
        rates.append((transform.to_u(x) - moved) @ point.direction / _STEP)
    effects = (softmax(log_ndtr(-betas)) * hazard(betas)) @ np.array(rates)
    # Correlation leaves a trace of rounding where there is no slope.
    return np.where(sloped(at_design, points), effects, 0.0)


def _factor_needed(measured: Measured, effect: float, target: float) -> float | None:
    """Take the input to cause a fixed share of the output's variance, which fits its effect."""
    parts = list(measured.sides.values()) or [measured.total]
    betas = np.array([part.beta for part in parts if np.isfinite(part.beta)])
    if not effect > 0 or not len(betas) or (betas <= 0).any():
        return None
    whole = betas @ density(betas) / measured.total.pf
    share = min(1.0, effect / whole)

    def excess(factor: float) -> float:
        return ndtr(-betas / np.sqrt(1 - share + share * factor**2)).sum() - _AIM * target

    return float(brentq(excess, _TIGHTEST, 1)) if excess(_TIGHTEST) < 0 < excess(1) else None
