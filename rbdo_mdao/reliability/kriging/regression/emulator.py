"""What stands in for one output: a process between warps, or a KS function of several."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.kriging.regression.process import GaussianProcess
from rbdo_mdao.reliability.kriging.regression.warps import InputWarp, OutputWarp

# The half-width of a 95% interval, in standard deviations.
Z95 = 1.96


@dataclass(frozen=True, eq=False)
class Emulator:
    """`widening` multiplies the process's deviations. `of_signs`: runs show only its sign."""

    inputs: InputWarp
    warp: OutputWarp
    process: GaussianProcess
    widening: float = 1.0
    of_signs: bool = False

    @property
    def noise(self) -> float:
        """The standard deviation of the warped output about the process."""
        return self.process.noise_variance**0.5

    @property
    def resolution(self) -> float:
        """The deviation that no run can lower: the noise, or the jitter that stands for it."""
        return max(self.noise, self.process.jitter**0.5)

    def warped(self, x: Array) -> tuple[Array, Array]:
        """The warped output's mean and standard deviation, without the noise."""
        mean, variance = self.process.predict(self.inputs(x))
        return mean, self.widening * np.sqrt(variance)

    def warped_mean(self, x: Array) -> Array:
        return self.process.mean(self.inputs(x))

    def mean(self, x: Array) -> Array:
        return self.warp.inverse(self.warped_mean(x))

    def warped_gradient(self, x: Array) -> Array:
        varying = self.inputs.varying
        slopes = self.process.gradient(self.inputs(x))[:, : len(varying)]
        gradient = np.zeros(x.shape)
        gradient[:, varying] = slopes / self.inputs.stretch(x)
        return gradient

    def gradient(self, x: Array) -> Array:
        return self.warped_gradient(x) * self.warp.stretch(self.mean(x))[:, None]

    def leaders(self, x: Array) -> list["Emulator"]:
        """At each row, the emulator whose doubt counts."""
        return [self] * len(x)


class Pooled:
    """``log(sum(exp(sharpness * members))) / sharpness``, the smooth maximum of members that are
    learned apart (Kreisselmeier and Steinhauser, 1979). A minimum has a negative sharpness."""

    warp = OutputWarp()
    of_signs = False

    def __init__(self, members: Sequence[Emulator], sharpness: float) -> None:
        self._members = members
        self._sharpness = sharpness
        self.noise = self.resolution = max(member.noise * member.warp.spread for member in members)

    def _exponents(self, x: Array) -> Array:
        return self._sharpness * np.array([member.mean(x) for member in self._members])

    def _swings(self, x: Array) -> Array:
        """The exponents at each member's confidence bounds, so that one which might take the
        lead counts too: shape (members, 3, rows), with the mean in the middle."""
        swings = []
        for member in self._members:
            mean, std = member.warped(x)
            swings.append(member.warp.inverse(mean + np.outer([-Z95, 0, Z95], std)))
        return self._sharpness * np.array(swings)

    def warped(self, x: Array) -> tuple[Array, Array]:
        low, mean, high = logsumexp(self._swings(x), axis=0) / self._sharpness
        spread = np.maximum(high - mean, mean - low) / Z95
        return mean, np.maximum(spread, np.spacing(np.abs(mean) + 1))

    def mean(self, x: Array) -> Array:
        return logsumexp(self._exponents(x), axis=0) / self._sharpness

    warped_mean = mean

    def gradient(self, x: Array) -> Array:
        shares = softmax(self._exponents(x), axis=0)
        return np.einsum("mr,mri->ri", shares, [member.gradient(x) for member in self._members])

    warped_gradient = gradient

    def leaders(self, x: Array) -> list[Emulator]:
        """At each row, the member that could go farthest."""
        return [self._members[place] for place in self._swings(x).max(axis=1).argmax(axis=0)]


class LimitSurface(NamedTuple):
    """Safe where the warped margin ``sign * (emulator - level)`` is positive."""

    emulator: Emulator | Pooled
    sign: float = 1.0
    level: float = 0.0

    def margins(self, x: Array) -> Array:
        return self.sign * (self.emulator.warped_mean(x) - self.level)

    def slopes(self, x: Array) -> Array:
        return self.sign * self.emulator.warped_gradient(x)

    def stds(self, x: Array) -> Array:
        return self.emulator.warped(x)[1]
