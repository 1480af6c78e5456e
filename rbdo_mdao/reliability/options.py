"""What the methods' options objects share: their checks, and the effort of a sampler."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from rbdo_mdao.errors import StudyError

MAX_SAMPLES = 10**9


def check_count(name: str, value: object, lowest: int = 1, highest: int = MAX_SAMPLES) -> int:
    """Return `value` as an int; 1e6 is as good as 10**6."""
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
        in_range = lowest <= value <= highest
        if in_range and int(value) == value:
            return int(value)
    raise StudyError(
        f"{name} must be a whole number from {lowest:,} to {highest:,}, not {value!r}."
    )


def check_fraction(name: str, value: object) -> float:
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    raise StudyError(f"{name} must be a fraction between 0 and 1 (5% is 0.05), not {value!r}.")


def store_count(options: object, name: str, lowest: int = 1, highest: int = MAX_SAMPLES) -> None:
    """Check a field of a frozen options object, and keep it as an int."""
    object.__setattr__(options, name, check_count(name, getattr(options, name), lowest, highest))


@dataclass(frozen=True, kw_only=True)
class Effort:
    """`accuracy` is the relative half-width of the 95% interval; `budget` the most model points."""

    accuracy: float = 0.05
    budget: int = 100_000

    def __post_init__(self) -> None:
        check_fraction("accuracy", self.accuracy)
        store_count(self, "budget")


@dataclass(frozen=True, kw_only=True)
class SearchEffort(Effort):
    """`max_iterations` limits each search for a design point."""

    max_iterations: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        store_count(self, "max_iterations")
