"""The data of what `optimize`, `assess`, `compare`, `sweep` and `pareto` return.

The public classes of `review/outcomes.py` extend these, and describe every field.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rbdo_mdao.results.evidence import (
    Allocation,
    AsBuilt,
    Calls,
    ConstraintResult,
    Estimate,
    Plane,
    RandomInput,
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
class _OneDesign(Record):
    """What a result and an assessment both say of their one design."""

    method: str
    units: Named[str | None]
    meets_targets: bool | None
    any_failure: Estimate | None
    calls: Calls
    warnings: tuple[str, ...] = ()
    more_points: int = 0
    std: Named[Any] = field(default_factory=Named)
    route: tuple[Step, ...] = ()
    pending: Path | None = None
    inputs: Named[RandomInput] = field(default_factory=Named)
    as_built: Named[AsBuilt] = field(default_factory=Named)


@dataclass(frozen=True, kw_only=True, repr=False)
class ResultData(_OneDesign):
    """An optimized design and the evidence for it."""

    strategy: str | None
    optimizer: str
    x: Named[Any]
    bounds: Named[tuple[float, float]]
    objective_name: str
    objective: float
    maximize: bool
    deterministic_objective: float | None
    outputs: Named[Any]
    constraints: Named[ConstraintResult]
    converged: bool
    feasible: bool
    message: str
    verification_calls: Calls
    plane: Plane | None = None
    objective_resolution: float = 0.0
    out_of_reach: bool = False
    modes: Named[ConstraintResult] = field(default_factory=Named)
    allocation: Named[Allocation] = field(default_factory=Named)
    statistic: Spread | None = None
    gains: Named[float] = field(default_factory=Named)


@dataclass(frozen=True, kw_only=True, repr=False)
class AssessmentData(_OneDesign, Mapping[str, Estimate]):
    """The failure probability of each constraint, system and mode at the design `at`, by name."""

    at: Named[Any]
    estimates: Named[Estimate]
    targets: Named[float | None]
    labels: tuple[str, ...] = ()
    modes: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Estimate:
        return self.estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.estimates)

    def __len__(self) -> int:
        return len(self.estimates)


DesignRecord = ResultData | AssessmentData


@dataclass(frozen=True, kw_only=True, repr=False)
class ComparisonData(Record):
    """One study solved by several methods; `results` is by method name."""

    results: Named[ResultData]


@dataclass(frozen=True, kw_only=True, repr=False)
class SweepData(Record):
    """The price of reliability: a result for each allowed failure probability in `targets`."""

    targets: tuple[float, ...]
    results: tuple[ResultData, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class FrontData(Record):
    """The trade-off between the objective and a second `output`, which has these `values`."""

    output: str
    maximize: bool
    points: int
    values: tuple[float, ...]
    results: tuple[ResultData, ...]
    rejected: tuple[ResultData, ...]
    deterministic: tuple[tuple[float, float], ...]
    calls: Calls
    route: tuple[Step, ...]
    more_points: int
