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


class Wrapper:
    """The base of a limit state that is made from another one, `g`, and runs its model."""

    def __init__(self, g: LimitState) -> None:
        self.g = g
        self.dimension = g.dimension

    @property
    def gradient_cost(self) -> int:
        # A model may move to a wider stencil once it has seen its own noise.
        return self.g.gradient_cost

    @property
    def gradient_step(self) -> float:
        return self.g.gradient_step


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
