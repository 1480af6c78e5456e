"""Recognizes, checks, splits and names the scipy.stats objects that users pass."""

from __future__ import annotations

import reprlib
from functools import cached_property
from typing import Any

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.scipy_shape import ScipyShape
from rbdo_mdao.uncertainty.tabulated import DiscreteShape, described

# A discrete distribution's values are listed outwards from its median until they are this rare.
_RAREST = 1e-20
# Values whose probabilities fall short of one by more than this have left some out.
_MOST_LEFT_OUT = 1e-8


def _is_a(source: object, *kinds: str) -> bool:
    """By name, since SciPy exports only some of these classes, and is slow to import."""
    return any(base.__name__ in kinds for base in type(source).__mro__)


class ScipySource:
    """A univariate distribution, frozen or of the newer kind. `owner` starts its errors."""

    def __init__(self, candidate: Any, owner: str) -> None:
        if _is_a(candidate, "rv_histogram", "rv_sample"):
            candidate = candidate.freeze()
        if _is_a(candidate, "rv_continuous", "rv_discrete"):
            raise StudyError(
                f"{owner}: call the SciPy distribution with its parameters, as in "
                f"scipy.stats.{candidate.name}(...)."
            )
        self._source = candidate
        self._owner = owner
        self._frozen = _is_a(candidate, "rv_frozen")
        is_newer = _is_a(candidate, "ContinuousDistribution", "DiscreteDistribution", "Mixture")
        if not (self._frozen or is_newer):
            raise StudyError(
                f"{owner}: {reprlib.repr(candidate)} is not a distribution of one variable. Give "
                "one such as Normal(std=0.1), or a frozen one from scipy.stats."
            )
        try:
            with np.errstate(all="ignore"):
                median = np.asarray(candidate.median(), dtype=float)
        except (TypeError, ValueError):
            median = np.array(np.nan)
        if median.size == 0 or not np.isfinite(median).all():
            raise StudyError(
                f"{owner}: SciPy rejects the parameters of this distribution. Check that they are "
                "finite numbers, that the scale is positive and that the shapes are in range. "
                "Fix an input without scatter with set_val."
            )
        if median.ndim and not self._frozen:
            raise StudyError(
                f"{owner}: array parameters need a frozen distribution, such as "
                "scipy.stats.norm(loc=[1, 2])."
            )
        self._array_shape = median.shape
        self.size = median.size

    def element(self, index: int) -> ScipySource:
        """The distribution of one entry, counted through the flattened parameters."""
        if not self._array_shape:
            return self

        def entry(value: Any) -> float:
            return float(np.broadcast_to(value, self._array_shape).flat[index])

        source = self._source
        keywords = {key: entry(value) for key, value in source.kwds.items()}
        return ScipySource(source.dist(*map(entry, source.args), **keywords), self._owner)

    @cached_property
    def shape(self) -> ScipyShape | DiscreteShape:
        """The map to and from z, for a source of size one."""
        if self._array_shape:
            return self.element(0).shape
        if not _is_a(self._source, "rv_discrete_frozen", "DiscreteDistribution"):
            return ScipyShape(self._source)
        shape = DiscreteShape(*self._listed())
        if shape.values.size < 2:
            raise StudyError(f"{self._owner}: only one value can occur. Fix it with set_val.")
        return shape

    def _listed(self) -> tuple[Array, Array]:
        """The values of a discrete distribution, up to two million, and their probabilities."""
        source = self._source
        if self._frozen and hasattr(source.dist, "xk"):
            listed = source.dist.xk.astype(float)
            return listed + (source.support()[0] - listed[0]), source.dist.pk
        for reach in 4.0 ** np.arange(3, 11):
            values = source.median() + np.arange(-reach, reach + 1)
            weights = source.pmf(values)
            is_whole = abs(weights.sum() - 1) < _MOST_LEFT_OUT
            if is_whole and weights[[0, -1]].max() < _RAREST:
                break
        if not is_whole:
            raise StudyError(
                f"{self._owner}: this discrete distribution has too many values to list, or a loc "
                "that is no whole number. Give a continuous one, or Discrete(values, weights)."
            )
        return values, np.where(weights < _RAREST, 0.0, weights)

    @property
    def has_mean(self) -> bool:
        """Whether every entry's mean is finite."""
        if self.size == 1 and isinstance(self.shape, ScipyShape):
            return self.shape.has_mean
        return bool(np.isfinite(self._source.mean()).all())

    @cached_property
    def text(self) -> str:
        """A description that is the same in every process and tells distributions apart."""
        from scipy import stats

        source = self._source
        if not self._frozen:
            return f"scipy.stats.{type(source).__name__}({self._signature()})"
        arguments = list(map(_plain, source.args))
        arguments += [f"{key}={_plain(value)}" for key, value in sorted(source.kwds.items())]
        if type(vars(stats).get(source.dist.name)) is type(source.dist):
            return f"scipy.stats.{source.dist.name}({', '.join(arguments)})"
        return f"{type(source.dist).__name__}({', '.join([*arguments, self._signature()])})"

    def _signature(self) -> str:
        """Stands in for parameters that cannot be read off, such as a histogram's."""
        source = self._source
        if self.size == 1 and isinstance(shape := self.shape, DiscreteShape):
            return f"values={described(shape.values)}, weights={described(shape.weights)}"
        inverse = source.ppf if self._frozen else source.icdf
        quartiles = list(map(inverse, (0.25, 0.5, 0.75)))
        return f"mean={_plain(source.mean())}, quartiles={_plain(quartiles)}"


def _plain(value: Any) -> str:
    return repr(np.asarray(value, dtype=float).tolist())
