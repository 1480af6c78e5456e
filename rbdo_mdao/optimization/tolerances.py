"""Which input's scatter makes a constraint fail, and how far to tighten it."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr, softmax

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.site import Site
from rbdo_mdao.optimization.measurement import Measured
from rbdo_mdao.reliability.normal import density, hazard
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.review.evidence import Tolerance

_STEP = 1e-5
# Advice aims below the target, so that following it is enough.
_AIM = 0.95


def rank_tolerances(site: Site, measured: Measured) -> tuple[Tolerance, ...]:
    """From the design points and failed samples at hand: it costs no run of the model."""
    total, target = measured.total, measured.limit.target
    effects = _effects(site, total) if 0 < total.pf < 1 else None
    if effects is None:
        return ()
    model, ranked = site.live.model, []
    for i in np.argsort(-np.abs(effects), kind="stable"):
        std, effect = float(site.transform.stated_std[i]), float(effects[i])
        factor = _factor_needed(measured, effect, target) if target and total.pf > target else None
        name, units = model.labels[site.random[i]], model.units[site.random[i]]
        if np.isfinite(effect):
            ranked.append(
                Tolerance(
                    name, units, std, effect * total.pf / std, effect, factor and factor * std
                )
            )
    return tuple(ranked)


def _effects(site: Site, probability: Probability) -> Array | None:
    """d ln(pf) / d ln(std): the first-order value, unless the sample clearly says otherwise."""
    first_order = _first_order_effects(site, probability)
    # Where failure is the rule, its sample is mostly noise about the few points that are safe.
    if probability.failures is None or (probability.pf > 0.5 and first_order is not None):
        return first_order
    weights = probability.failures.weights / probability.failures.weights.sum()
    scores = site.transform.spread_scores(site.transform.to_x(probability.failures.u))
    scores[:, site.transform.moving_support] = np.nan
    with np.errstate(invalid="ignore"):
        sampled = weights @ scores
        errors = np.sqrt(weights**2 @ (scores - sampled) ** 2)
        if first_order is None:
            return np.where(np.abs(sampled) < 2 * errors, 0.0, sampled)
        return np.where(np.abs(sampled - first_order) > 3 * errors, sampled, first_order)


def _first_order_effects(site: Site, probability: Probability) -> Array | None:
    points = [point for point in probability.design_points if point.slope > 0]
    if not points:
        return None
    transform = site.transform
    tighter = transform.tightened(np.full(site.dimension, 1 - _STEP))
    betas = np.array([point.beta for point in points])
    rates = []
    for point in points:
        x = transform.to_x(point.u[None])
        # One row for each input, with that input alone tightened.
        moved = transform.to_u(x + np.diag((tighter.to_x(point.u[None]) - x)[0]))
        rates.append((transform.to_u(x) - moved) @ point.direction / _STEP)
    return (softmax(log_ndtr(-betas)) * hazard(betas)) @ np.array(rates)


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

    return float(brentq(excess, 0.01, 1)) if excess(0.01) < 0 < excess(1) else None
