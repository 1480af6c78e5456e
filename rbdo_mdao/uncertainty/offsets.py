"""A whole distribution as an offset from a nominal value."""

from __future__ import annotations

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.uncertainty.marginals import Marginals


class OffsetMarginals(Marginals):
    """`nominal` plus the parent's variables, whose law does not change with it."""

    def __init__(self, parent: Marginals, nominal: Array) -> None:
        super().__init__(nominal + parent.mean, parent.spread, np.zeros(nominal.size))
        self._parent, self._nominal = parent, nominal
        self.lower, self.upper = nominal + parent.lower, nominal + parent.upper

    def to_x(self, z: Array) -> Array:
        return self._nominal + self._parent.to_x(z)

    def to_z(self, x: Array) -> Array:
        return self._parent.to_z(x - self._nominal)

    def slope(self, z: Array) -> Array:
        return self._parent.slope(z)

    def log_density(self, x: Array) -> Array:
        return self._parent.log_density(x - self._nominal)

    @property
    def accurate_between(self) -> Array | None:
        edges = self._parent.accurate_between
        return None if edges is None else self._nominal + edges

    @property
    def stated_std(self) -> Array:
        return self._parent.stated_std

    @property
    def has_variance(self) -> bool:
        return self._parent.has_variance

    def moments(self) -> tuple[Array, Array]:
        mean, std = self._parent.moments()
        return self._nominal + mean, std
