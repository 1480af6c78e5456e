"""An output that is the smooth maximum or minimum (KS) of others, which are learned apart."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.kriging.response import Response
from rbdo_mdao.reliability.kriging.warps import Warp

# Members are moved by this many deviations, so that one which might take the lead counts too.
_SWING = 2.0
# Of the members' size: a smaller excess over the greatest is rounding error.
_ROUNDING = 1e-13


class Pooled:
    """``log(sum(exp(sharpness * members))) / sharpness``; a minimum has a negative sharpness."""

    warp = Warp(0.0, 1.0)

    def __init__(self, members: Sequence[Response], sharpness: float) -> None:
        self.members, self._sharpness = members, sharpness
        self.noise = max(member.noise * member.warp.spread for member in members)

    def _pool(self, values: Array) -> Array:
        return np.asarray(logsumexp(self._sharpness * values, axis=0) / self._sharpness)

    def _swings(self, x: Array) -> Array:
        """Shape (members, 3, rows): each member low, at its mean, and high."""
        steps, swings = _SWING * np.array([[-1.0], [0.0], [1.0]]), []
        for member in self.members:
            mean, std = member.warped(x)
            swings.append(member.warp.inverse(mean + steps * std))
        return np.array(swings)

    def warped(self, x: Array) -> tuple[Array, Array]:
        low, mean, high = self._pool(self._swings(x))
        spread = np.maximum(high - mean, mean - low) / _SWING
        return mean, np.maximum(spread, np.spacing(np.abs(mean) + 1))

    def mean(self, x: Array) -> Array:
        return self._pool(np.array([member.mean(x) for member in self.members]))

    warped_mean = mean

    def gradient(self, x: Array) -> Array:
        shares = softmax(self._sharpness * np.array([m.mean(x) for m in self.members]), axis=0)
        return np.einsum("mr,mri->ri", shares, [member.gradient(x) for member in self.members])

    warped_gradient = gradient

    def leaders(self, x: Array) -> list[Response]:
        """At each row, the member that could go farthest."""
        reaches = (self._sharpness * self._swings(x)).max(axis=1)
        return [self.members[place] for place in reaches.argmax(axis=0)]


def sharpness_of(pooled: Array, members: Array, largest: bool) -> float:
    """The one that gives the run at which the members' blend shows most; a row for each run."""
    sign = 1.0 if largest else -1.0
    top = (sign * members).max(axis=1)
    row = int(np.argmax(sign * pooled - top))
    excess, gaps = sign * pooled[row] - top[row], sign * members[row] - top[row]
    least = _ROUNDING * (float(np.abs(members).max()) or 1.0)
    if excess <= least:
        return sign / least
    # The excess is at most log(members) / sharpness.
    most = np.log(len(gaps) + 1) / excess
    return sign * float(brentq(lambda s: logsumexp(s * gaps) - s * excess, 0, most, xtol=1e-300))
