"""The choice of a mixture for a weighted sample of the failure set."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.mixture import (
    Gaussian,
    Mixture,
    effective_size,
    fit_gaussian,
    k_means,
    log_normal,
    tempered,
)

_Grouping = tuple[np.ndarray, Sequence[tuple[Array, float]]]

_MOST_POINTS = 3000
_DEFENSIVE_SHARE = 0.15
_SPANNING_SHARE = 0.15
_LEAST_SIZE = 20  # Weights are flattened to this many effective points, so that no few dominate.
_COUNTS, _POINTS_A_CLUSTER = (2, 4, 8, 16), 6  # Rough clusters do: a fit follows.
_FEWEST_TO_FIT, _FEWEST_TO_SPLIT = 4, 8  # Fewer points say less than the planes do.
_LEAST_SHARE = 0.005  # A part without failures so far is still drawn from.


def fit_mixture(
    u: Array, log_weights: Array, planes: Sequence[tuple[Array, float]], rng: np.random.Generator
) -> Mixture:
    """Group the points by region or by distance, whichever best predicts points held out."""
    n = u.shape[1]
    weights = tempered(log_weights, _LEAST_SIZE + n / 2)
    if len(u) > _MOST_POINTS:
        rows, counts = np.unique(rng.choice(len(u), _MOST_POINTS, p=weights), return_counts=True)
        u, weights = u[rows], counts / _MOST_POINTS
    u, weights = u[weights > 1e-9], weights[weights > 1e-9]
    groupings: list[_Grouping] = [(np.zeros(len(u), dtype=int), ())]
    if planes:
        depths = [u @ direction - beta for direction, beta in planes]
        groupings.insert(0, (np.argmax(depths, axis=0), planes))
    for count in _COUNTS:
        if effective_size(weights) > count * (_POINTS_A_CLUSTER + n):
            groupings.append((k_means(u, weights, count, rng), ()))

    def held_out_fit(grouping: _Grouping) -> float:
        labels, known = grouping
        half = np.arange(len(u)) % 2 == 0
        log_ratios = log_normal(u)
        for rows in (half, ~half):
            density = _fit(u[rows], weights[rows], labels[rows], known)
            log_ratios[~rows] -= density.log_density(u[~rows])
        # The square root is half-way between the likelihood and the variance, which is too noisy.
        return -float(logsumexp(log_ratios / 2, b=weights))

    labels, known = groupings[0] if len(u) < _FEWEST_TO_SPLIT else max(groupings, key=held_out_fit)
    fitted = _fit(u, weights, labels, known)
    # One part about the origin spans the gaps between the others.
    whole = fit_gaussian(np.vstack([u, -u]), np.tile(weights, 2), size=effective_size(weights))
    return Mixture([*fitted.parts, whole], [*fitted.shares, _SPANNING_SHARE])


def _fit(
    u: Array, weights: Array, labels: np.ndarray, planes: Sequence[tuple[Array, float]]
) -> Mixture:
    parts, masses = [], []
    for label in range(max(labels.max() + 1, len(planes))):
        rows = labels == label
        direction, beta = planes[label] if planes else (None, 0.0)
        if direction is not None and effective_size(weights[rows]) < _FEWEST_TO_FIT:
            parts.append(Gaussian.round(max(beta, 0) * direction))
        elif rows.any():
            parts.append(fit_gaussian(u[rows], weights[rows], direction))
        else:
            continue
        masses.append(weights[rows].sum() / weights.sum())
    # Each part's mass is uncertain by about one effective point.
    shares = np.array(masses) + min(1 / effective_size(weights), 0.5 / len(parts)) + _LEAST_SHARE
    return Mixture(
        [*parts, *(part.widened() for part in parts)],
        np.concatenate([(1 - _DEFENSIVE_SHARE) * shares, _DEFENSIVE_SHARE * shares]),
    )
