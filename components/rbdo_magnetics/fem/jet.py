"""Arrays that carry their exact derivatives to the design parameters.

The residual and the outputs are written once, on jets. Their explicit first and second
derivatives, the dK/dp and dQ/dp of the sensitivity formulas, then follow by the chain rule.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbdo_mdao.arrays import Array


@dataclass(frozen=True, slots=True)
class Jet:
    """A value, alone (a constant) or with its first, or its first and second derivatives.

    The derivatives' axes lead: for n parameters they have the shapes (n, *shape) and
    (n, n, *shape). Jets that meet in one formula are constants or of one order.
    """

    terms: tuple[Array, ...]

    __array_ufunc__ = None  # so that `array * jet` comes to __rmul__

    @classmethod
    def constant(cls, value: ArrayLike) -> Jet:
        return cls((np.asarray(value, dtype=float),))

    @classmethod
    def linear(cls, value: Array, slopes: Array, order: int) -> Jet:
        """A value that changes by `slopes[i]` with parameter i, and has no curvature."""
        curvature = np.broadcast_to(0.0, (len(slopes), *slopes.shape))
        return cls((value, slopes, curvature)[: order + 1])

    @classmethod
    def stack(cls, items: Sequence[Jet | float]) -> Jet:
        """Scalars as one vector."""
        units = np.eye(len(items))
        return sum(
            (_as_jet(item) * unit for item, unit in zip(items, units, strict=True)),
            cls.constant(0.0),
        )

    @property
    def value(self) -> Array:
        return self.terms[0]

    def map(self, linear: Callable[[Array], Array]) -> Jet:
        """Apply a linear function that acts on the trailing axes."""
        return Jet(tuple(linear(term) for term in self.terms))

    def chain(self, derivative: Callable[[int], Array]) -> Jet:
        """Apply a function elementwise, given its k-th derivative at this value."""
        terms = [derivative(0)]
        if len(self.terms) > 1:
            slope, first = derivative(1), self.terms[1]
            terms.append(slope * first)
        if len(self.terms) > 2:
            terms.append(slope * self.terms[2] + derivative(2) * first[:, None] * first)
        return Jet(tuple(terms))

    def sum(self) -> Jet:
        axes = tuple(range(-self.value.ndim, 0))
        return self.map(lambda term: term.sum(axis=axes))

    def sqrt(self) -> Jet:
        """The square root; at zero, where it has no derivative, that is taken as zero."""
        root = np.sqrt(self.value)
        inverse = np.divide(1.0, root, out=np.zeros_like(root), where=root > 0)
        return self.chain(lambda k: (root, inverse / 2, -(inverse**3) / 4)[k])

    def __getitem__(self, index: Any) -> Jet:
        """Index the value's last axis; `None` adds one."""
        return self.map(lambda term: term[..., index])

    def __matmul__(self, matrix: Array) -> Jet:
        return self.map(lambda term: term @ matrix)

    def __neg__(self) -> Jet:
        return self.map(np.negative)

    def __add__(self, other: Jet | ArrayLike) -> Jet:
        longer, shorter = _aligned(self, _as_jet(other))
        value = longer[0] + shorter[0]
        if len(shorter) > 1:
            return Jet((value, *(a + b for a, b in zip(longer[1:], shorter[1:], strict=True))))
        spread = (np.broadcast_to(a, a.shape[:k] + value.shape) for k, a in enumerate(longer))
        return Jet((value, *tuple(spread)[1:]))

    def __mul__(self, other: Jet | ArrayLike) -> Jet:
        a, b = _aligned(self, _as_jet(other))
        terms = [term * b[0] for term in a]
        for k in range(1, len(b)):
            terms[k] += a[0] * b[k]
        if len(b) > 2:
            cross = a[1][:, None] * b[1]
            terms[2] += cross + cross.swapaxes(0, 1)
        return Jet(tuple(terms))

    def __sub__(self, other: Jet | ArrayLike) -> Jet:
        return self + -_as_jet(other)

    def __rsub__(self, other: ArrayLike) -> Jet:
        return -self + other

    def __truediv__(self, other: Jet | ArrayLike) -> Jet:
        divisor = _as_jet(other)
        inverse = 1 / divisor.value
        return self * divisor.chain(lambda k: (1, -1, 2)[k] * inverse ** (k + 1))

    __radd__ = __add__
    __rmul__ = __mul__


def _as_jet(item: Jet | ArrayLike) -> Jet:
    return item if isinstance(item, Jet) else Jet.constant(item)


def _aligned(a: Jet, b: Jet) -> list[tuple[Array, ...]]:
    """The terms of both, ready to broadcast, those of the higher order first."""
    ndim = max(a.value.ndim, b.value.ndim)

    def padded(jet: Jet) -> tuple[Array, ...]:
        if jet.value.ndim == ndim:
            return jet.terms
        shape = (1,) * (ndim - jet.value.ndim) + jet.value.shape
        return tuple(term.reshape(term.shape[:k] + shape) for k, term in enumerate(jet.terms))

    return sorted((padded(a), padded(b)), key=len, reverse=True)
