"""Standard deviations that the optimizer chooses, each at a cost."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbdo_mdao import checks
from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.backends.backend import explain
from rbdo_mdao.errors import StudyError
from rbdo_mdao.uncertainty.distributions import Distribution, MarginalRecipe, OneElement
from rbdo_mdao.uncertainty.transform import RandomVariables, Transform

# A cost is tried at so many standard deviations when it is declared.
_PROBES = 17
# As shares of a standard deviation: the steps that difference its cost, and the inputs.
_COST_STEP, _INPUT_STEP = 1e-6, 1e-4
# A transform only tightens, so a free law is stated this many times wider than it can become.
_ROOM = 2.0


@dataclass(frozen=True)
class FreeTolerance:
    """As declared: `name` is an input, or one element of it."""

    name: str
    lower: float
    upper: float
    cost: Callable[[float], Any]

    def cost_at(self, std: float) -> float:
        what = f"The cost of the tolerance of {self.name!r} at a std of {std:g}"
        try:
            with np.errstate(all="ignore"):
                cost = self.cost(std)
        except Exception as error:
            raise StudyError(f"{what} raised {explain(error)}") from error
        if (number := checks.numbers(cost, what)).size > 1:
            raise StudyError(f"{what} must be one number, not {cost!r}.")
        return number.item()

    def cost_rate(self, std: float) -> float:
        """The cost is never asked beyond the bounds."""
        low, high = np.clip(std * (1 + _COST_STEP * np.array([-1, 1])), self.lower, self.upper)
        return (self.cost_at(float(high)) - self.cost_at(float(low))) / (high - low)

    def describe(self) -> str:
        """A function has no lasting name, so its values stand for it."""
        stds = np.geomspace(self.lower, self.upper, _PROBES).tolist()
        costs = ", ".join(f"{self.cost_at(std):.9g}" for std in stds)
        return f"tolerance of {self.name!r} from {self.lower!r} to {self.upper!r}, costing {costs}"


def free_tolerance(name: str, lower: object, upper: object, cost: Any) -> FreeTolerance:
    what = f"the tolerance of {checks.check_name(name)!r}"
    low, high = checks.numbers(lower, f"lower of {what}"), checks.numbers(upper, f"upper of {what}")
    if low.size > 1 or high.size > 1:
        raise StudyError(
            f"The bounds of {what} must be single numbers. For bounds of its own, name an "
            f"element as '{name}[0]'."
        )
    if not 0 < low.item() < high.item():
        raise StudyError(
            f"The bounds of {what} are standard deviations, so they need 0 < lower < upper, not "
            f"{lower!r} and {upper!r}."
        )
    if not callable(cost):
        raise StudyError(
            f"The cost of {what} must be a function of the standard deviation, such as "
            f"lambda std: 40 / std, not {cost!r}."
        )
    tolerance = FreeTolerance(name, low.item(), high.item(), cost)
    tolerance.describe()
    return tolerance


@dataclass(frozen=True)
class _Widened(OneElement):
    """One element's law, whose spread is `factor` times that at this `mean`, at any mean."""

    law: Distribution
    mean: float
    factor: float

    def _recipe(self) -> MarginalRecipe:
        recipe = self.law._recipe()
        mean = self.mean if np.isnan(recipe.mean) else recipe.mean
        spread = recipe.spread * (abs(mean) if recipe.relative else 1.0)
        return recipe._replace(spread=spread * self.factor, relative=False)


class Tolerances:
    """One for each freed element, in the order in which they end the design vector.

    `inputs` and `places` are their positions among all inputs and among the random ones.
    `stated` has their standard deviations as declared, and `laws` every input's law for a
    transform that `factors` then tightens.
    """

    def __init__(
        self,
        declared: Sequence[FreeTolerance],
        labels: list[str],
        laws: Sequence[Any],
        start: Array,
    ) -> None:
        random = [i for i, law in enumerate(laws) if law is not None]
        owners: dict[int, FreeTolerance] = {}
        self.elements: dict[str, Indices] = {}
        for tolerance in declared:
            own = _elements(tolerance.name, labels, random)
            if repeated := [labels[i] for i in own if i in owners]:
                raise StudyError(f"The tolerance of {repeated[0]!r} is a duplicate.")
            self.elements[tolerance.name] = len(owners) + np.arange(len(own))
            owners |= dict.fromkeys(own, tolerance)
        self._each, self.inputs = list(owners.values()), np.array(list(owners), dtype=np.intp)
        self.places = np.searchsorted(random, self.inputs)
        self.lower = np.array([one.lower for one in self._each])
        self.upper = np.array([one.upper for one in self._each])
        names, own_laws = [labels[i] for i in owners], [laws[i] for i in owners]
        self._declared = RandomVariables(names, own_laws, {})
        if self._declared.listed:
            raise StudyError(
                f"{self._declared.listed[0]!r} is discrete or measured, so it has no tolerance to "
                "choose. Fit a distribution to it."
            )
        self.stated, self.laws = self._declared_at(start), list(laws)
        self._widest = _ROOM * np.maximum(self.upper, self.stated)
        for i, std, widest in zip(owners, self.stated, self._widest, strict=True):
            if not 0 < std < np.inf:
                raise StudyError(
                    f"{labels[i]!r} has no standard deviation for add_tolerance to choose. Give "
                    "it a distribution with lighter tails."
                )
            self.laws[i] = _Widened(laws[i], start[i] if i < len(start) else 0.0, widest / std)

    def __len__(self) -> int:
        return len(self._each)

    def _declared_at(self, means: Array) -> Array:
        own = [means[i] if i < len(means) else 0.0 for i in self.inputs]
        return np.array(self._declared.at(np.array(own)).stated_std) if own else np.empty(0)

    def by_name(self, std: Array) -> dict[str, Any]:
        return {
            name: std[at] if len(at) > 1 else float(std[at[0]])
            for name, at in self.elements.items()
        }

    def chosen(self, by_name: Mapping[str, Any] | None, means: Array) -> Array:
        """The inverse of `by_name`; those that are left out are as declared, at these means."""
        if not isinstance(by_name, Mapping | None):
            raise StudyError(f"std must map inputs to standard deviations, not be {by_name!r}.")
        std = self._declared_at(means)
        for name, given in (by_name or {}).items():
            if name not in self.elements:
                raise StudyError(
                    f"{name!r} has no tolerance by add_tolerance. "
                    f"{checks.suggestion(name, self.elements)}"
                )
            at, what = self.elements[name], f"The std of {name!r}"
            std[at] = checks.spread(checks.numbers(given, what), len(at), what)
            lower, upper = self.lower[at[0]], self.upper[at[0]]
            if std[at].min() < lower or std[at].max() > upper:
                raise StudyError(f"{what}, {given}, is outside its bounds, {lower:g} to {upper:g}.")
        return std

    def costs(self, std: Array) -> Array:
        within = np.clip(std, self.lower, self.upper).tolist()
        return np.array([one.cost_at(s) for one, s in zip(self._each, within, strict=True)])

    def cost_rates(self, std: Array) -> Array:
        within = np.clip(std, self.lower, self.upper).tolist()
        return np.array([one.cost_rate(s) for one, s in zip(self._each, within, strict=True)])

    def transform(self, variables: RandomVariables, means: Array, std: Array) -> Transform:
        factors = np.ones(len(means))
        factors[self.places] = std / self._widest
        return Transform(variables, means, factors)

    def neighbours(
        self, variables: RandomVariables, means: Array, std: Array, together: bool
    ) -> list[tuple[Transform, Transform]]:
        """Transforms a step tighter and looser: one pair for each tolerance, or for all."""
        moves = _INPUT_STEP * (std[None] if together else np.diag(std))
        return [
            (self.transform(variables, means, std - m), self.transform(variables, means, std + m))
            for m in moves
        ]

    @staticmethod
    def spans(std: Array) -> Array:
        """How far apart such neighbours are."""
        return 2 * _INPUT_STEP * std


def _elements(name: str, labels: list[str], random: list[int]) -> list[int]:
    own = [i for i, label in enumerate(labels) if label == name or label.startswith(f"{name}[")]
    fixed = [labels[i] for i in own if i not in random]
    if own and not fixed:
        return own
    hint = "" if fixed else f" {checks.suggestion(name, [labels[i] for i in random])}"
    raise StudyError(
        f"{(fixed or [name])[0]!r} has no scatter, so it has no tolerance to choose. Give it a "
        f"distribution with scatter=, set_scatter or add_random_param.{hint}"
    )
