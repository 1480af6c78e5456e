"""The choice of a mixture for a weighted sample of the failure set."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.reliability.mixture import (
    DEFENSIVE_SHARE,
    FEWEST_TO_FIT,
    Gaussian,
    Mixture,
    effective_size,
    fit_gaussian,
    k_means,
    tempered,
)
from rbdo_mdao.reliability.sampling.survey.searches import FailureRegion

_LEAST_SIZE = 20  # Weights are flattened to this many effective points, so that no few dominate.
_LEAST_SHARE = 0.005  # A part without failures so far is still drawn from.
_COUNTS = (1, 2, 4, 8, 16)

# Each point's label, and the regions that the labels stand for if they are not clusters.
_Grouping = tuple[Indices, Sequence[FailureRegion]]


def fit_mixture(
    u: Array, log_weights: Array, regions: Sequence[FailureRegion], rng: np.random.Generator
) -> Mixture:
    """Group the points by region, by distance or not at all: whichever best predicts others."""
    n = u.shape[1]
    weights = tempered(log_weights, _LEAST_SIZE + n / 2)
    u = u[weights > 1e-9]
    weights = weights[weights > 1e-9]
    size = effective_size(weights)
    counts = [count for count in _COUNTS if count == 1 or size > count * (FEWEST_TO_FIT - 2 + n)]
    groupings: list[_Grouping] = [(k_means(u, weights, count, rng), ()) for count in counts]
    if regions:
        depths = [u @ region.direction - region.beta for region in regions]
        groupings.insert(0, (np.argmax(depths, axis=0), regions))

    def held_out_error(grouping: _Grouping) -> float:
        labels, known = grouping
        half = np.arange(len(u)) % 2 == 0
        log_ratios = np.empty(len(u))
        for rows in (half, ~half):
            density = _fit(u[rows], weights[rows], labels[rows], known)
            log_ratios[~rows] = density.log_weights(u[~rows])
        # The square root is half-way between the likelihood and the variance, which is too noisy.
        return float(logsumexp(log_ratios / 2, b=weights))

    best = groupings[0] if len(u) < FEWEST_TO_FIT else min(groupings, key=held_out_error)
    # One part about the origin spans the gaps between the others.
    whole = fit_gaussian(u, weights, about_origin=True)
    return _fit(u, weights, *best).beside([whole], [DEFENSIVE_SHARE])


def _fit(u: Array, weights: Array, labels: Indices, regions: Sequence[FailureRegion]) -> Mixture:
    parts = []
    masses = []
    for label in range(len(regions)) or np.unique(labels):
        own = weights[labels == label]
        if regions and effective_size(own) < FEWEST_TO_FIT / 2:
            parts.append(Gaussian.round(regions[label].centre))
        else:
            direction = regions[label].direction if regions else None
            parts.append(fit_gaussian(u[labels == label], own, direction))
        masses.append(own.sum())
    # Each part's mass is uncertain by about one effective point.
    uncertainty = min(1 / effective_size(weights), 0.5 / len(parts))
    shares = np.array(masses) / weights.sum() + uncertainty + _LEAST_SHARE
    widened = [part.widened() for part in parts]
    return Mixture([*parts, *widened], [*(1 - DEFENSIVE_SHARE) * shares, *DEFENSIVE_SHARE * shares])
