"""The distributions that users write, checked as they are made."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from rbdo_mdao.arrays import as_array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty import marginals
from rbdo_mdao.uncertainty.scipy_marginals import Family
from rbdo_mdao.uncertainty.scipy_source import ScipySource


class MarginalRecipe(NamedTuple):
    """How to build one scalar variable's marginal at any design."""

    family: Family
    mean: float  # NaN for scatter, whose bounds are offsets from the design variable
    spread: float
    relative: bool = False  # the spread is a multiple of |mean|
    positive: bool = False  # the mean must be above zero
    lower: float = -math.inf
    upper: float = math.inf
    sigmas: float = math.inf


class Distribution(ABC):
    """The law of a random parameter or, without a mean, the scatter of a design variable."""

    def truncated(
        self,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        sigmas: ArrayLike | None = None,
    ) -> Truncated:
        """This distribution, cut off at bounds or at `sigmas` standard deviations."""
        return Truncated(self, lower=lower, upper=upper, sigmas=sigmas)

    def elements(self, size: int, name: str) -> tuple[Distribution, ...]:
        """One scalar distribution for each of the `size` entries of the input `name`."""
        if self.size not in (1, size):
            raise StudyError(
                f"'{name}' has {size} value(s), but its distribution has parameters for "
                f"{self.size}. Give one number for all, or one for each."
            )
        if self.size == 1:
            return (self,) * size
        return tuple(self._element(index) for index in range(size))

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def _element(self, index: int) -> Distribution: ...

    @abstractmethod
    def _in_role(self, name: str, scatter: bool) -> Distribution:
        """This distribution as scatter or as a parameter, or a StudyError if it cannot be one."""

    @abstractmethod
    def _recipe(self) -> MarginalRecipe: ...


@dataclass(frozen=True, repr=False)
class _Parametric(Distribution):
    """Holds each number as a float or a flat tuple of floats, so that it compares and hashes."""

    def _given(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.kw_only}
        return {key: value for key, value in values.items() if value is not None}

    def _error(self, cause: str) -> StudyError:
        return StudyError(f"{type(self).__name__}: {cause}")

    def _store_numbers(self, positive: tuple[str, ...], open_ended: bool = False) -> None:
        arrays = {}
        for key, value in self._given().items():
            array = as_array(value)
            if array.dtype.kind not in "iuf" or array.size == 0:
                raise self._error(f"{key} must be a number or an array of numbers, not {value!r}.")
            if np.isnan(array).any() or not (open_ended or np.isfinite(array).all()):
                raise self._error(f"{key} must be finite, not {value!r}.")
            if key in positive and (array <= 0).any():
                raise self._error(f"{key} must be positive, not {value!r}.")
            arrays[key] = array.astype(float)
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            shapes = ", ".join(f"{key} {array.shape}" for key, array in arrays.items())
            raise self._error(f"the shapes of its parameters do not match: {shapes}.") from None
        for key, array in arrays.items():
            flat = tuple(np.broadcast_to(array, shape).ravel().tolist())
            object.__setattr__(self, key, array.item() if array.size == 1 else flat)
        if np.any(np.greater_equal(arrays.get("lower", -np.inf), arrays.get("upper", np.inf))):
            raise self._error(f"lower must be below upper, in {self!r}.")

    @property
    def size(self) -> int:
        return max((len(v) for v in self._given().values() if isinstance(v, tuple)), default=1)

    def _entries(self, index: int) -> dict[str, Any]:
        return {k: v[index] if isinstance(v, tuple) else v for k, v in self._given().items()}

    def _element(self, index: int) -> Self:
        return replace(self, **self._entries(index))

    def _arguments(self) -> list[str]:
        return [f"{key}={value!r}" for key, value in self._given().items()]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._arguments())})"


@dataclass(frozen=True, repr=False, kw_only=True)
class _ByMean(_Parametric):
    mean: ArrayLike | None = None

    _family: ClassVar[type[marginals.Marginals]]
    _positive: ClassVar[bool] = False

    def _in_role(self, name: str, scatter: bool) -> Distribution:
        if scatter and self.mean is not None:
            raise StudyError(
                f"The scatter of '{name}' is {self!r}, but the design variable is its mean. "
                "Leave mean= out."
            )
        if not scatter and self.mean is None:
            raise StudyError(f"The random parameter '{name}' is {self!r}: it needs mean=.")
        return self

    def _recipe(self) -> MarginalRecipe:
        given = self._given()
        spread = given.get("std", given.get("cov", 1.0))
        mean = given.get("mean", math.nan)
        return MarginalRecipe(self._family, mean, spread, "std" not in given, self._positive)


@dataclass(frozen=True, repr=False, kw_only=True)
class _ByMoments(_ByMean):
    std: ArrayLike | None = None
    cov: ArrayLike | None = None

    def __post_init__(self) -> None:
        if (self.std is None) == (self.cov is None):
            raise self._error(
                "give one of std= (the standard deviation) and cov= (std over the mean)."
            )
        self._store_numbers(positive=("std", "cov", "mean") if self._positive else ("std", "cov"))
        if self.cov is not None and self.mean is not None and not np.all(self.mean):
            raise self._error("cov= gives no scatter at a mean of zero. Give std= instead.")


class Normal(_ByMoments):
    """Normal, by `mean` and either `std` or `cov` (std / |mean|). As scatter, omit the mean."""

    _family = marginals.NormalMarginals


class LogNormal(_ByMoments):
    """Lognormal, by the `mean` and the `std` or `cov` of the variable itself, not of its log."""

    _family = marginals.LogNormalMarginals
    _positive = True


class Gumbel(_ByMoments):
    """Gumbel for largest values (its long tail is the upper one), by `mean` and `std` or `cov`."""

    _family = marginals.GumbelMarginals


class Weibull(_ByMoments):
    """Two-parameter Weibull on x > 0, by `mean` and `std` or `cov`."""

    _family = marginals.WeibullMarginals
    _positive = True


class Exponential(_ByMean):
    """Exponential on x > 0, by `mean`, which is also its standard deviation."""

    _family = marginals.ExponentialMarginals
    _positive = True

    def __init__(self, *, mean: ArrayLike | None = None) -> None:
        super().__init__(mean=mean)
        self._store_numbers(positive=("mean",))


@dataclass(frozen=True, repr=False, kw_only=True)
class Uniform(_ByMoments):
    """Uniform, by `lower` and `upper`, or by `mean` and `std` or `cov`.

    As scatter, `lower` and `upper` are offsets from the design variable, equal and opposite.
    """

    lower: ArrayLike | None = None
    upper: ArrayLike | None = None

    _family = marginals.UniformMarginals

    def __post_init__(self) -> None:
        given = set(self._given())
        if given == {"lower", "upper"}:
            self._store_numbers(positive=())
        elif not given or given & {"lower", "upper"}:
            raise self._error("give both lower= and upper=, or else std= or cov=.")
        else:
            super().__post_init__()

    def _in_role(self, name: str, scatter: bool) -> Distribution:
        if self.lower is None or self.upper is None:
            return super()._in_role(name, scatter)
        if not scatter:
            return self
        if not np.allclose(np.negative(self.lower), self.upper, rtol=1e-12, atol=0):
            raise StudyError(
                f"The scatter of '{name}' is {self!r}, but the design variable is its mean. "
                "Give offsets that are equal and opposite, such as Uniform(lower=-1, upper=1)."
            )
        return Uniform(std=np.divide(self.upper, math.sqrt(3)))

    def _recipe(self) -> MarginalRecipe:
        given = self._given()
        if "lower" in given:
            lower, upper = given["lower"] / 2, given["upper"] / 2
            return MarginalRecipe(self._family, upper + lower, upper - lower)
        recipe = super()._recipe()
        return recipe._replace(spread=recipe.spread * math.sqrt(3))


@dataclass(frozen=True, repr=False)
class _Scipy(Distribution):
    source: ScipySource
    shifted: bool = False

    @property
    def size(self) -> int:
        return self.source.size

    def _element(self, index: int) -> Distribution:
        return replace(self, source=self.source.element(index))

    def _in_role(self, name: str, scatter: bool) -> Distribution:
        if scatter and not self.source.has_mean:
            raise StudyError(
                f"The scatter of '{name}' is {self!r}, which has no mean for the design variable "
                "to set. Choose a distribution with lighter tails."
            )
        return replace(self, shifted=scatter)

    def _recipe(self) -> MarginalRecipe:
        shape = self.source.shape
        return MarginalRecipe(shape, math.nan if self.shifted else shape.centre, 1.0)

    def __repr__(self) -> str:
        return self.source.text


@dataclass(frozen=True, repr=False)
class Truncated(_Parametric):
    """`parent`, given that it lies within bounds, or within `sigmas` standard deviations.

    The mean and standard deviation that you state are the parent's, before the cut. As scatter,
    `lower` and `upper` are offsets from the design variable, so lower < 0 < upper.
    """

    parent: Any
    _: KW_ONLY
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    sigmas: ArrayLike | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "parent", _wrap(self.parent, "Truncated"))
        if not self._given():
            raise self._error("give lower=, upper= or sigmas=.")
        self._store_numbers(positive=("sigmas",), open_ended=True)
        if len({1, super().size, self.parent.size}) > 2:
            raise self._error(f"the bounds and the parent differ in size, in {self!r}.")

    @property
    def size(self) -> int:
        return max(super().size, self.parent.size)

    def _element(self, index: int) -> Self:
        parent = self.parent._element(index) if self.parent.size > 1 else self.parent
        return replace(self, parent=parent, **self._entries(index))

    def _in_role(self, name: str, scatter: bool) -> Distribution:
        given = self._given()
        lower, upper = np.max(given.get("lower", -1)), np.min(given.get("upper", 1))
        if scatter and not lower < 0 < upper:
            raise StudyError(
                f"The scatter of '{name}' is {self!r}. Its bounds are offsets from the design "
                "variable, so lower must be negative and upper positive. For a variable that "
                "must stay above zero, use LogNormal or Weibull."
            )
        return replace(self, parent=self.parent._in_role(name, scatter))

    def _recipe(self) -> MarginalRecipe:
        recipe, given = self.parent._recipe(), self._given()
        return recipe._replace(
            lower=max(recipe.lower, given.get("lower", -math.inf)),
            upper=min(recipe.upper, given.get("upper", math.inf)),
            sigmas=min(recipe.sigmas, given.get("sigmas", math.inf)),
        )

    def _arguments(self) -> list[str]:
        return [repr(self.parent), *super()._arguments()]


def _wrap(candidate: object, owner: str) -> Distribution:
    if isinstance(candidate, Distribution):
        return candidate
    return _Scipy(ScipySource(candidate, owner))


def as_distribution(obj: object, name: str, *, scatter: bool) -> Distribution:
    """What a user gave for the input `name`, checked as its scatter or as its whole law."""
    return _wrap(obj, f"'{name}'")._in_role(name, scatter)
