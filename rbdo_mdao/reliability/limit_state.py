"""What a reliability method may ask of a model."""

from typing import Protocol

import numpy as np

from rbdo_mdao.arrays import Array


class LimitState(Protocol):
    """A function g(u) of independent standard normal variables."""

    @property
    def dimension(self) -> int:
        """The number of random variables."""

    @property
    def gradient_cost(self) -> int:
        """Model points that a gradient adds to its value: 0 if analytic, else the stencil."""

    @property
    def gradient_step(self) -> float:
        """The shortest step in u over which a difference of gradients is above their noise."""

    def values(self, u: Array) -> Array:
        """Return g at each row of `u`, NaN where it is undefined. Rows may run in parallel."""

    def gradient(self, u: Array) -> Array:
        """Return dg/du at one point, NaN where it is undefined."""


def input_directions(g: LimitState) -> Array:
    """Unit rows: each input is a function of its row times u. Correlated inputs bring their own."""
    return getattr(g, "input_directions", np.eye(g.dimension))


def value_at(g: LimitState, u: Array) -> float:
    return float(g.values(u[None])[0])


def fails(values: Array) -> np.ndarray:
    """Return where g fails, which includes where it is undefined."""
    return ~(values >= 0)


def fails_at(g: LimitState, u: Array) -> bool:
    return not value_at(g, u) >= 0
