"""The distributions that users give as lists: values with weights, and measurements."""

from __future__ import annotations

import math
import os
import reprlib
import warnings
from copy import copy

import numpy as np
from numpy.typing import ArrayLike

from rbdo_mdao.arrays import Array, as_array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.distributions import Distribution, MarginalRecipe, Offset
from rbdo_mdao.uncertainty.measurements import read_measurements
from rbdo_mdao.uncertainty.tabulated import DiscreteShape, MeasuredShape, described


class _Listed(Distribution):
    """One law for every element of an input."""

    @property
    def size(self) -> int:
        return 1

    def _element(self, index: int) -> Distribution:
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Listed) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))


class Discrete(_Listed):
    """An input that takes only these `values`, in proportion to `weights`, or else equally often.

    As scatter, the values are offsets from the nominal value.
    """

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None) -> None:
        points = _flat(values, "values")
        shares = np.ones(points.size) if weights is None else _flat(weights, "weights")
        if shares.size != points.size:
            raise StudyError(f"Discrete: {points.size} values have {shares.size} weights.")
        if (shares < 0).any() or not shares.any():
            raise StudyError("Discrete: no weight may be negative, and one must be positive.")
        self._shape = DiscreteShape(points, shares)
        if self._shape.values.size < 2:
            raise StudyError("Discrete: only one value can occur. Fix the input with set_val.")
        self._text = f"Discrete({described(points)}, weights={described(shares)})"

    @property
    def is_discrete(self) -> bool:
        return True

    def _in_role(self, name: str, scatter: bool) -> Distribution:
        if not scatter:
            return self
        if self._shape.values[0] > 0 or self._shape.values[-1] < 0:
            raise StudyError(
                f"The scatter of '{name}' is {self!r}, but its values are offsets from the nominal "
                "value. If all do lie on one side of it, put the distribution in Offset(...)."
            )
        return Offset(self)

    def _recipe(self) -> MarginalRecipe:
        return MarginalRecipe(self._shape, self._shape.centre, 1.0)

    def __repr__(self) -> str:
        return self._text


class Empirical(_Listed):
    """Measurements as they are, with no family, and so with no tail beyond them.

    The arguments are those of `fit_distribution`. As scatter, the deviations from their mean
    serve. `units` holds the values' unit, to be given with the input.
    """

    def __init__(
        self,
        source: str | os.PathLike[str] | ArrayLike,
        column: str | int | None = None,
        *,
        units: str | None = None,
        sheet: str | int | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        sample = read_measurements(source, column, units, sheet, decimal, encoding)
        for note in sample.notes:
            warnings.warn(note, stacklevel=2)
        self.units, self._shape = sample.units, MeasuredShape(sample.values)
        self._mean, self._readings = float(self._shape.centre), described(np.sort(sample.values))

    @property
    def is_measured(self) -> bool:
        return True

    def _in_role(self, name: str, scatter: bool) -> Distribution:
        if not scatter:
            return self
        about_nominal = copy(self)
        about_nominal._mean = math.nan
        return about_nominal

    def _recipe(self) -> MarginalRecipe:
        return MarginalRecipe(self._shape, self._mean, 1.0)

    def __repr__(self) -> str:
        return f"Empirical({self._readings})"


def _flat(given: ArrayLike, what: str) -> Array:
    array = as_array(given)
    if array.dtype.kind not in "biuf" or array.ndim != 1 or not np.isfinite(array).all():
        raise StudyError(
            f"Discrete: {what} must be a flat list of finite numbers, not {reprlib.repr(given)}."
        )
    return array.astype(float)
