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
from rbdo_mdao.uncertainty.distributions import Described, Distribution, MarginalRecipe, Offset
from rbdo_mdao.uncertainty.measurements import read_measurements
from rbdo_mdao.uncertainty.tabulated import DiscreteShape, MeasuredShape, described


class _Listed(Described):
    """One law for every element of an input."""

    _text: str

    def __repr__(self) -> str:
        return self._text


class Discrete(_Listed):
    """An input that takes only the listed values.

    Only the methods "auto" and "mcs" serve it, and it cannot be truncated or correlated.

    Parameters
    ----------
    values : array_like
        A flat list, in the input's units. As scatter, they are offsets from the nominal value. If
        all lie on one side of it, put the distribution in an `Offset`.
    weights : array_like, optional
        How often each value occurs. They need not add up to one. By default all are equal.

    Raises
    ------
    StudyError
        If the lists differ in length, a weight is negative, or fewer than two values can occur.

    Examples
    --------
    >>> import rbdo_mdao as rb
    >>> load = rb.Discrete([1, 2, 4], weights=[70, 25, 5])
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


class Empirical(_Listed):
    """Measurements as they are, with no family, and so with no tail beyond them.

    From n readings it cannot show a target below 10 / n to be met: use `fit_distribution` for
    that. As scatter, the deviations from their mean serve. Only the methods "auto" and "mcs" serve
    it, and it cannot be truncated or correlated.

    Parameters
    ----------
    source : str, path-like, DataFrame or array_like
        At least 5 readings: a text table, an .xlsx workbook, a DataFrame or a flat array.
    column : str or int, optional
        A heading, or a position from 0. A table with one column of measurements needs none.
    units : str, optional
        The OpenMDAO unit to convert to from that of the heading, which is the default. Where the
        source names no unit, this states it.
    sheet : str or int, optional
        A sheet's name, or its position from 0. A workbook with one sheet of numbers needs none.
    decimal : {".", ","}, optional
        The decimal mark, for a table in which it cannot be told.
    encoding : str, optional
        The encoding of a text file, such as "cp1252". By default it is detected.

    Attributes
    ----------
    units : str or None
        The unit of the values. Give it as `units` where you declare the input.

    Raises
    ------
    StudyError
        If the source cannot be read without doubt, or has too few values or no scatter.

    Warns
    -----
    UserWarning
        For rows that are left out or lie far from the rest, and for a unit that is not known.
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
        sample = read_measurements(
            source, column, units, sheet=sheet, decimal=decimal, encoding=encoding
        )
        for note in sample.notes:
            warnings.warn(note, stacklevel=2)
        self.units = sample.units
        self._shape = MeasuredShape(sample.values)
        self._mean = sample.values.mean()
        self._text = f"Empirical({described(np.sort(sample.values))})"

    def _in_role(self, name: str, scatter: bool) -> Distribution:
        if not scatter:
            return self
        about_nominal = copy(self)
        about_nominal._mean = math.nan
        return about_nominal

    def _recipe(self) -> MarginalRecipe:
        return MarginalRecipe(self._shape, self._mean, 1.0)


def _flat(given: ArrayLike, what: str) -> Array:
    array = as_array(given)
    if array.dtype.kind not in "biuf" or array.ndim != 1 or not np.isfinite(array).all():
        raise StudyError(
            f"Discrete: {what} must be a flat list of finite numbers, not {reprlib.repr(given)}."
        )
    return array.astype(float)
