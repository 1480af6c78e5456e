"""The importance density for an event on a surrogate: a mixture of normal parts in u-space."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.linalg import norm
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.crossing import CLOSE
from rbdo_mdao.reliability.first_order.design_point import hlrf
from rbdo_mdao.reliability.kriging.events import CANDIDATES, FailureEvent, Scatter
from rbdo_mdao.reliability.kriging.surrogate import Surrogate
from rbdo_mdao.reliability.mixture import Gaussian, Mixture, effective_size, evenly, k_means
from rbdo_mdao.reliability.probability import SPAN

# Each part with its share.
Parts = list[tuple[Gaussian, float]]

# A surrogate is smooth, so this many steps of HL-RF come near enough to a design point.
HLRF_STEPS = 4
# Three centred parts, each wider by this factor, look for regions that no cluster is in.
_WIDER = 1.7
# The deviation of a part about a failed run, which keeps a small region in sight.
_RUN_WIDTH = 0.4
# The shares of the centred parts together and of those at design points, beside the clusters' 1.
# In many variables, clusters lose whole regions.
_DEFENSIVE_SHARE = 0.5
# There are at most so many clusters, and so many failed runs get a part.
_MOST_CLUSTERS = 16


class Proposals:
    """Clusters change from round to round. The other parts stay."""

    def __init__(self, surrogate: Surrogate, scatter: Scatter, event: FailureEvent) -> None:
        origin = np.zeros(scatter.dimension)
        widths = _WIDER ** np.arange(3)
        self._parts = [(Gaussian.round(origin, w), _DEFENSIVE_SHARE / 3) for w in widths]
        failed = scatter.to_u(surrogate.x[event.fails(surrogate.values)])
        likeliest = sorted(failed[np.isfinite(failed).all(axis=1)], key=norm)
        failed = np.array(likeliest[:_MOST_CLUSTERS])
        for u in failed:
            self._parts.append((Gaussian.round(u, _RUN_WIDTH), _DEFENSIVE_SHARE / 4 / len(failed)))
        points = list(_design_points(surrogate, scatter, event))
        roots = np.sqrt([ndtr(-norm(u)) for u in points])
        for u, root in zip(points, roots, strict=True):
            self._parts.append((Gaussian.round(u), _DEFENSIVE_SHARE * root / roots.sum()))
        self._bands = list(_narrow_bands(surrogate, scatter))

    def about(self, clusters: Parts) -> Mixture:
        """For each narrow band, every part has a copy that is squeezed into it."""
        parts, shares = zip(*self._parts, *clusters, strict=True)
        squeezed = [_squeezed(part, *band) for band in self._bands for part in parts]
        return Mixture([*parts, *squeezed], np.resize(shares, len(parts) + len(squeezed)))


def clusters_of(u: Array, weights: Array, rng: np.random.Generator) -> Parts:
    """Two parts for each cluster of a weighted sample: one of its own spread, and one of unit
    spread, whose tails are as heavy as the density's."""
    dimension = u.shape[1]
    # A centre that rests on fewer than two effective points for each dimension is mostly noise.
    count = int(np.clip(effective_size(weights) / (2 * dimension), 1, _MOST_CLUSTERS))
    rows, repeats = np.unique(evenly(weights, CANDIDATES, rng), return_counts=True)
    u = u[rows]
    labels = k_means(u, repeats.astype(float), count, rng)
    # Roots favour the minor regions, which would else be lost by chance.
    roots = np.sqrt(np.bincount(labels, repeats))
    members = np.eye(len(roots))[:, labels] * repeats / roots[:, None] ** 2
    centres = members @ u
    # The variances are drawn towards 1, as if by two points and one for each dimension.
    trust = 1 / (1 + (2 + dimension) * np.sum(members**2, axis=1, keepdims=True))
    stds = np.sqrt(1 + trust * (members @ u**2 - centres**2 - 1))
    parts = [*map(Gaussian.round, centres, stds), *map(Gaussian.round, centres)]
    return list(zip(parts, np.tile(roots / roots.sum() / 2, 2), strict=True))


def _design_points(surrogate: Surrogate, scatter: Scatter, event: FailureEvent) -> Iterator[Array]:
    """Of each bound that fails the event by itself."""
    origin = np.zeros((1, scatter.dimension))
    for bound, *others in event.cuts:
        if not others and (surface := surrogate.surface(bound)):
            planes = partial(scatter.planes, surface)
            (u,), (beta,), _ = hlrf(planes, origin, 0.0, SPAN, steps=HLRF_STEPS, atol=CLOSE)
            if 0 < beta < SPAN:
                yield u


def _narrow_bands(surrogate: Surrogate, scatter: Scatter) -> Iterator[tuple[Array, Array]]:
    """The direction and the ends in u-space of each band that a sample might miss."""
    for column, low, high in surrogate.bands:
        if np.isfinite(high - low):
            x = scatter.to_x(np.zeros((2, scatter.dimension)))
            x[:, column] = low, high
            (direction,) = scatter.directions[scatter.random == column]
            ends = scatter.to_u(x) @ direction
            if np.abs(ends).max() < SPAN and 0 < np.ptp(ends) < 1:
                yield direction, ends


def _squeezed(part: Gaussian, direction: Array, ends: Array) -> Gaussian:
    mean = part.mean + (ends.mean() - part.mean @ direction) * direction
    scale = part.scales.max()
    return Gaussian(mean, np.full(len(mean), scale), direction[:, None], np.diff(ends) / 2 / scale)
