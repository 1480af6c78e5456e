"""What a reliability method returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.linalg import norm
from scipy.special import log_ndtr, ndtri

from rbdo_mdao.arrays import Array


def density(beta: Any) -> Any:
    return np.exp(-(beta**2) / 2) / np.sqrt(2 * np.pi)


def hazard(beta: Any) -> Any:
    """phi(beta) / Phi(-beta), without underflow in the tail."""
    return np.exp(-(beta**2) / 2 - log_ndtr(-beta)) / np.sqrt(2 * np.pi)


SPAN = 7.0  # In deviations. Beyond it lies a probability of 1e-12, so lines end there.
# Bounds a failure sample, so that memory does not grow with the number of samples.
MAX_SAMPLE_FLOATS = 200_000


# Cosines between two directions of failure. Above the first they belong to one failure region,
# which one density or one expansion covers. Above the second they are one tangent plane.
SAME_REGION = 0.95
SAME_PLANE = 0.998


def are_aligned(a: Array, b: Array, cosine: float = SAME_REGION) -> bool:
    """Whether two gradients or design points, of any length, are within this cosine."""
    return bool(a @ b > cosine * norm(a) * norm(b))


@dataclass(frozen=True)
class DesignPoint:
    """A point of u-space with the limit state's tangent plane there."""

    u: Array
    value: float
    gradient: Array

    @property
    def slope(self) -> float:
        return float(norm(self.gradient))

    @property
    def gap(self) -> float:
        """The distance to the limit surface, to first order."""
        return abs(self.value) / self.slope

    @property
    def direction(self) -> Array:
        """The unit vector towards failure."""
        return -self.gradient / self.slope

    @property
    def beta(self) -> float:
        """The signed distance from the origin to where the tangent plane fails."""
        at_origin = self.value - float(self.gradient @ self.u)
        if self.slope == 0:
            return np.inf if at_origin >= 0 else -np.inf
        return at_origin / self.slope

    def predict(self, u: Array) -> Array:
        """The tangent plane's value at each row."""
        return self.value + (u - self.u) @ self.gradient


@dataclass(frozen=True)
class FailureSample:
    """Failed points: ``sum(weights * h(u))`` estimates the integral of h over the failure set."""

    u: Array
    weights: Array


@dataclass(frozen=True)
class AuditRuns:
    """The margins of fresh runs, and what a surrogate on so many `runs` predicted of them."""

    runs: int
    predicted: tuple[float, ...]
    std: tuple[float, ...]
    real: tuple[float, ...]


@dataclass(frozen=True)
class Probability:
    """A failure probability and the evidence for it.

    `interval` is a 95% interval, None for an approximation whose error is unknown. `undefined`
    counts the sampled points at which the model gave no value; `pf` takes them as failures.
    `doubtful` means that something was seen which the estimate does not account for, so that its
    interval cannot be relied on; a warning then says what it was.
    """

    pf: float
    method: str
    interval: tuple[float, float] | None = None
    warnings: tuple[str, ...] = ()
    design_points: tuple[DesignPoint, ...] = ()
    failures: FailureSample | None = None
    undefined: int = 0
    # Set where the index is known better than `pf` can carry it, as beyond 38.
    index: float | None = None
    doubtful: bool = False
    # Set where the evidence is a surrogate.
    audit: AuditRuns | None = None

    @property
    def beta(self) -> float:
        return float(-ndtri(self.pf)) if self.index is None else self.index
