"""The measurements behind a fitted distribution, and the parameters that they leave possible.

Each family is a location-scale family in y, which is x, log x or -log x. There the likelihood under
the measure d(location) d(scale) / scale gives exact confidence limits of every quantile, for any
number of values (J. F. Lawless, 2003, Statistical Models and Methods for Lifetime Data, Wiley). For
the normal family they are the usual one-sided tolerance limits. If a test was stopped at a set
time, they are approximate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit, ndtr, ndtri, softmax

from rbdo_mdao.arrays import Array

# So many weighted draws give a tolerance factor to about 0.1%.
_DRAWS = 2**13
# Of more values, so many show the likelihood's shape, and their number only its width.
_MOST_VALUES = 400
# In normal scores: the draws within about this of a confidence limit stand for it.
_WINDOW = 0.06


class FittedFamily(NamedTuple):
    """A family, by SciPy's `standard` distribution of y. That is log_sign * log(x), or x for 0.

    `estimate` gives a location and a scale for each column of samples. Unless it `has_location`,
    that is zero.
    """

    standard: Any
    estimate: Callable[[Array], Any]
    log_sign: int = 0
    log_moments: Callable[[float, float], tuple[float, float]] | None = None
    has_location: bool = True

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.standard.support()).all())

    def moments(self, location: Any, scale: Any) -> tuple[Any, Any]:
        """The mean and standard deviation of x."""
        if self.log_moments:
            return self.log_moments(location, scale)
        return location + scale * self.standard.mean(), scale * self.standard.std()

    def reduced(self, z: Array) -> Array:
        """(y - location) / scale, where x has the standard normal score `z`."""
        z = z * (self.log_sign or 1)
        tails = ndtr(-np.abs(z)) + np.finfo(float).tiny
        return np.where(z < 0, self.standard.ppf(tails), self.standard.isf(tails))

    @np.errstate(all="ignore")
    def log_likelihood(self, ends: Array, location: Any, scale: Any) -> Array:
        """Each value of y lies within its row of `ends`, which are equal if it is not censored."""
        standard = self.standard
        is_exact = ends[:, 0] == ends[:, 1]
        exact = (ends[is_exact, :1] - location) / scale
        low, high = (ends[~is_exact].T[..., None] - location) / scale
        masses = np.maximum(
            standard.cdf(high) - standard.cdf(low), standard.sf(low) - standard.sf(high)
        )
        densities = standard.logpdf(exact) - np.log(scale)
        return densities.sum(axis=0) + np.log(masses).sum(axis=0)


@dataclass(frozen=True, eq=False)
class FittedSample:
    """The `ends` of each value of y, and the `fit`: a location and a scale.

    It stands for `repeats` times as many values that look alike.
    """

    family: FittedFamily
    ends: Array
    fit: Array
    repeats: int = 1

    def __len__(self) -> int:
        return len(self.ends)

    @cached_property
    def doubled(self) -> "FittedSample":
        """With the same fit, although an estimate may allow for the number of values."""
        ends = self.ends
        if (ends[:, 0] == ends[:, 1]).all():
            location, scale = self.family.estimate(ends.ravel())
            ends = self.fit[0] + (ends - location) * self.fit[1] / scale
        return replace(self, ends=ends, repeats=2)

    @cached_property
    def draws(self) -> tuple[Array, Array]:
        """Rows of a location and a scale, and their weights. The first row is the fit."""
        from scipy.stats import qmc

        step = -(-len(self) // _MOST_VALUES)
        ends = self.ends[np.lexsort(self.ends.T)][step // 2 :: step]
        observed = ends[np.isfinite(ends).all(axis=1)]
        if len(observed) < 2:  # Nearly all have survived.
            ends = self.ends
            observed = ends[np.isfinite(ends).all(axis=1)]
        count = self.repeats * len(observed)
        # The ends of a range are known to 1 / n, and any other parameter to 1 / sqrt(n).
        width = 2 / count if self.family.is_bounded else 0.8 / np.sqrt(count)
        uniform = qmc.Sobol(2, rng=0).random(_DRAWS) + 2.0**-31
        offsets, logarithms = width * logit(uniform.T)
        location, scale = self.fit
        scales = scale * np.exp(logarithms)
        log_weights = -np.log(uniform * (1 - uniform)).sum(axis=1)
        locations = np.zeros(_DRAWS)
        if self.family.has_location:
            # Measured from the middle of the values, the two parameters are nearly independent.
            middle = observed.mean()
            locations = middle - scales * ((middle - location) / scale + offsets)
            log_weights += logarithms
        log_weights += self.repeats * self.family.log_likelihood(ends, locations, scales)
        weights = softmax(log_weights)
        draws = np.column_stack([locations, scales])
        if len(ends) < len(self):
            draws = self.fit + (draws - weights @ draws) * np.sqrt(len(ends) / len(self))
        return np.vstack([self.fit, draws[weights > 0]]), np.append(0, weights[weights > 0])

    def normal_scores(self, values: Array) -> Array:
        """Of a quantity that has these `values` at the draws: it lies below each with the
        confidence Phi(score)."""
        order = np.argsort(values)
        weights = self.draws[1][order]
        scores = np.empty(len(values))
        scores[order] = ndtri(np.clip(weights.cumsum() - weights / 2, 1e-15, 1 - 1e-15))
        return scores

    def near(self, scores: Array, score: float) -> Array:
        """Weights of the draws whose `scores` are about this one."""
        # The draws' weight falls off as a normal density does, which would tilt the window.
        closeness = (scores**2 - ((scores - score) / _WINDOW) ** 2) / 2
        return softmax(np.log(self.draws[1] + 1e-300) + closeness)

    def widening(self, confidence: float, sigmas: float) -> float:
        """The factor on a range of so many deviations about the mean, that takes in the confidence
        limit of either end."""
        means, stds = self.family.moments(*self.draws[0].T)
        ends = np.outer([-1, 1], means - means[0]) / sigmas + stds
        limits = [self.near(self.normal_scores(end), ndtri(confidence)) @ end for end in ends]
        return float(max(*limits, stds[0]) / stds[0])
