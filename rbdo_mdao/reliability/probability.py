"""What a reliability method returns."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from rbdo_mdao.arrays import Array

# Bounds a failure sample, so that memory does not grow with the number of samples.
MAX_SAMPLE_FLOATS = 200_000


@dataclass(frozen=True)
class DesignPoint:
    """A point of u-space with the limit state's tangent plane there."""

    u: Array
    value: float
    gradient: Array

    @property
    def slope(self) -> float:
        return float(np.linalg.norm(self.gradient))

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


@dataclass(frozen=True)
class FailureSample:
    """Failed points: ``sum(weights * h(u))`` estimates the integral of h over the failure set."""

    u: Array
    weights: Array


@dataclass(frozen=True)
class Probability:
    """A failure probability and the evidence for it.

    `interval` is a 95% interval, None for an approximation whose error is unknown. `undefined`
    counts the sampled points at which the model gave no value; `pf` takes them as failures.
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

    @property
    def beta(self) -> float:
        return float(-ndtri(self.pf)) if self.index is None else self.index
