"""The data of what `optimize`, `assess`, `compare` and `sweep` return."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rbdo_mdao.results.evidence import (
    Allocation,
    Calls,
    ConstraintResult,
    Estimate,
    Plane,
    Spread,
    Step,
)
from rbdo_mdao.results.named import Named


@dataclass(frozen=True, kw_only=True, repr=False)
class Record:
    """What every outcome says of its origin; `folder` is where it is saved, if it is."""

    study: str
    seed: int
    versions: Named[str] = field(default_factory=Named, compare=False)
    seconds: float = field(default=0.0, compare=False)
    folder: Path | None = field(default=None, compare=False)


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Record):
    """An optimized design and the evidence for it, in the units that the study gave.

    `x` and `outputs` hold floats, or arrays for array variables; `units` covers both, and the
    objective. `bounds` is by element, as "x[0]". `feasible` is False where the method found no
    design that meets the targets; `x` is then the nearest one. `meets_targets` is what
    verification shows: None where unverified or too close to call. `any_failure` is the chance
    that at least one constraint fails. Objectives within `objective_resolution` count as equal.
    A design that is not feasible has never `converged`; the targets are `out_of_reach` if the
    search for the nearest design did. `constraints` holds the systems too, and `modes` the failure
    modes. `warnings` includes those of every estimate. If the budget ended the run before it was
    sure, `more_points` is about how many more it needs; otherwise that is zero.

    `std` holds the standard deviations that `add_tolerance` freed, and `allocation` their details
    by element. Their cost is a part of `objective`. `statistic` describes a robust objective.
    """

    method: str
    strategy: str | None
    optimizer: str
    x: Named[Any]
    bounds: Named[tuple[float, float]]
    units: Named[str | None]
    objective_name: str
    objective: float
    maximize: bool
    deterministic_objective: float | None
    outputs: Named[Any]
    constraints: Named[ConstraintResult]
    converged: bool
    feasible: bool
    message: str
    meets_targets: bool | None
    any_failure: Estimate | None
    calls: Calls
    verification_calls: Calls
    warnings: tuple[str, ...] = ()
    plane: Plane | None = None
    objective_resolution: float = 0.0
    out_of_reach: bool = False
    modes: Named[ConstraintResult] = field(default_factory=Named)
    more_points: int = 0
    std: Named[Any] = field(default_factory=Named)
    allocation: Named[Allocation] = field(default_factory=Named)
    statistic: Spread | None = None
    route: tuple[Step, ...] = ()


@dataclass(frozen=True, kw_only=True, repr=False)
class Assessment(Record, Mapping[str, Estimate]):
    """The failure probability of each constraint, system and mode at the design `at`, by name.

    `labels` name the elements of the design in order, as "x[3]", and `modes` the failure modes.
    `warnings` includes those of every estimate. `more_points` and `std` are as in a `Result`.
    """

    method: str
    at: Named[Any]
    units: Named[str | None]
    estimates: Named[Estimate]
    targets: Named[float | None]
    meets_targets: bool | None
    any_failure: Estimate | None
    calls: Calls
    warnings: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    modes: tuple[str, ...] = ()
    more_points: int = 0
    std: Named[Any] = field(default_factory=Named)
    route: tuple[Step, ...] = ()

    def __getitem__(self, name: str) -> Estimate:
        return self.estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.estimates)

    def __len__(self) -> int:
        return len(self.estimates)


@dataclass(frozen=True, kw_only=True, repr=False)
class Comparison(Record):
    """One study solved by several methods; `results` is by method name."""

    results: Named[Result]


@dataclass(frozen=True, kw_only=True, repr=False)
class Sweep(Record):
    """The price of reliability: a result for each allowed failure probability in `targets`."""

    targets: tuple[float, ...]
    results: tuple[Result, ...]
