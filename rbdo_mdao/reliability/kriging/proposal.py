"""An importance density in u-space: normal components about the clusters of a weighted sample."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.sobol import to_normal

# Centred components of these deviations look for regions that no cluster is in, with this share.
_WIDTHS, _WIDE_SHARE = np.array([1.0, 1.7, 2.8]), 0.24
# Components about failed runs keep a small region in sight: their deviation, and their share.
_RUN_WIDTH, _RUN_SHARE = 0.4, 0.06
# The share of the components at design points. In many variables, clusters lose whole regions.
_POINT_SHARE = 0.25
_MOST_CLUSTERS = 32
# A centre that rests on fewer effective points for each dimension is mostly noise.
_POINTS_PER_DIMENSION = 2.0
_CLUSTERED_POINTS, _LLOYD_STEPS = 600, 4
# A cluster's variances are drawn towards 1 as if by this many points, plus one for each dimension.
_PRIOR_POINTS = 2.0
# A component this far below the greatest adds nothing, and denormal numbers are slow.
_LEAST_EXPONENT = -40.0


@dataclass(frozen=True)
class Proposal:
    """A row for each component, whose variables are independent."""

    centres: Array
    stds: Array
    shares: Array

    @classmethod
    def about(cls, failed: Array, design_points: Array, clusters: "Proposal | None") -> Self:
        dimension = failed.shape[1]
        centres = [np.zeros((len(_WIDTHS), dimension)), failed, design_points]
        stds = [
            np.outer(_WIDTHS, np.ones(dimension)),
            np.full(failed.shape, _RUN_WIDTH),
            np.ones(design_points.shape),
        ]
        roots = np.sqrt(ndtr(-np.linalg.norm(design_points, axis=1)))
        shares = [
            np.full(len(_WIDTHS), _WIDE_SHARE / len(_WIDTHS)),
            np.full(len(failed), _RUN_SHARE / max(len(failed), 1)),
            _POINT_SHARE * roots / (roots.sum() or 1.0),
        ]
        if clusters is not None:
            centres.append(clusters.centres)
            stds.append(clusters.stds)
            shares.append((1 - sum(own.sum() for own in shares)) * clusters.shares)
        joined = np.concatenate(shares)
        return cls(np.vstack(centres), np.vstack(stds), joined / joined.sum())

    @classmethod
    def fitted(cls, u: Array, weights: Array, rng: np.random.Generator) -> Self:
        """Two components for each cluster: one of its own spread, and one of unit spread, whose
        tails are as heavy as the density's."""
        dimension, effective = u.shape[1], 1 / (weights @ weights)
        count = int(np.clip(effective / (_POINTS_PER_DIMENSION * dimension), 1, _MOST_CLUSTERS))
        rows, repeats = np.unique(evenly(weights, _CLUSTERED_POINTS, rng), return_counts=True)
        u, weights = u[rows], repeats / repeats.sum()
        members = _clusters(u, weights, count, rng)
        masses = members.sum(axis=1)
        centres = members @ u / masses[:, None]
        variances = np.maximum(members @ u**2 / masses[:, None] - centres**2, 0)
        points, prior = (masses**2 / np.sum(members**2, axis=1))[:, None], _PRIOR_POINTS + dimension
        own = np.sqrt((points * variances + prior) / (points + prior))
        # Roots favour the minor regions, which would else be lost by chance.
        shares = np.tile(np.sqrt(masses), 2)
        stds = np.vstack([own, np.ones(own.shape)])
        return cls(np.vstack([centres, centres]), stds, shares / shares.sum())

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points, and the log of the standard normal density over this one at each."""
        normal = rng.normal(size=(count, self.centres.shape[1]))
        return self._placed(evenly(self.shares, count, rng), normal)

    def at(self, uniform: Array) -> tuple[Array, Array]:
        """The same from points of the unit cube, whose first variable picks the component."""
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], uniform[:, 0])
        return self._placed(chosen, to_normal(uniform[:, 1:]))

    def _placed(self, chosen: np.ndarray, normal: Array) -> tuple[Array, Array]:
        u, precisions = self.centres[chosen] + self.stds[chosen] * normal, self.stds**-2.0
        at_origin = np.log(self.shares) - np.sum(
            np.log(self.stds) + self.centres**2 * precisions / 2, axis=1
        )
        factors = np.column_stack([self.centres * precisions, (1 - precisions) / 2, at_origin])
        # A weight needs few digits, and in single precision it is several times as quick.
        logs = factors.astype(np.float32) @ np.vstack([u.T, u.T**2, np.ones(len(u))], dtype="f")
        top = logs.max(axis=0)
        logs -= top
        np.exp(np.maximum(logs, _LEAST_EXPONENT, out=logs), out=logs)
        return u, -(top + np.log(logs.sum(axis=0))).astype(float)


def evenly(weights: Array, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling: rows in proportion to their weights."""
    total = np.cumsum(weights)
    steps = (np.arange(count) + rng.random()) / count * total[-1]
    return np.minimum(np.searchsorted(total, steps), len(weights) - 1)


def _clusters(u: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """k-means++; a row for each cluster, with the weights of its members."""
    squares, gaps, seeds = np.sum(u**2, axis=1), np.ones(len(u)), list[int]()
    # The winner of a race of exponential times is drawn in proportion to its rate.
    for luck in weights / rng.exponential(size=(min(count, len(u)), len(u))):
        seeds.append(int((luck * gaps).argmax()))
        distances = squares + squares[seeds[-1]] - 2 * (u @ u[seeds[-1]])
        gaps = np.minimum(gaps, distances) if len(seeds) > 1 else distances
    centres = u[seeds]
    for _ in range(_LLOYD_STEPS):
        nearest = np.argmin(np.sum(centres**2, axis=1) - 2 * u @ centres.T, axis=1)
        members = (nearest == np.unique(nearest)[:, None]) * weights
        centres = members @ u / members.sum(axis=1)[:, None]
    return members
