"""The parts of a result: counts, probabilities, and what is known of each constraint."""

from dataclasses import dataclass, field

from rbdo_mdao.results.named import Named


@dataclass(frozen=True)
class Calls:
    """The points at which the model ran, and those at which it was linearized."""

    values: int = 0
    gradients: int = 0

    def __add__(self, other: "Calls") -> "Calls":
        return Calls(self.values + other.values, self.gradients + other.gradients)

    def __sub__(self, other: "Calls") -> "Calls":
        return Calls(self.values - other.values, self.gradients - other.gradients)


@dataclass(frozen=True)
class Tolerance:
    """What one input's scatter does to one failure probability.

    `derivative` is d pf / d std, and `effect` is d ln(pf) / d ln(std). Where the target is
    missed, `needed_std` is about the std that would meet it alone, or None if none would.
    """

    name: str
    units: str | None
    std: float
    derivative: float
    effect: float
    needed_std: float | None = None


@dataclass(frozen=True)
class Allocation:
    """A tolerance that the optimizer chose, beside the one that was declared.

    `cost_before` is None if the declared one is out of bounds. `share` is this input's part of
    what all scatter does to the probabilities with targets, None where nothing tells.
    """

    units: str | None
    std: float
    cost: float
    std_before: float
    cost_before: float | None
    lower: float
    upper: float
    share: float | None


@dataclass(frozen=True)
class Spread:
    """How a robust objective's output scatters at the optimum.

    `value` is the statistic as the search had it, and `nominal` the output at the means.
    `verified` and its 95% `interval` come from fresh runs, and are None without enough of them.
    `shares` has each random input's part of the variance, largest first.
    """

    name: str
    value: float
    nominal: float
    mean: float
    std: float
    verified: float | None
    interval: tuple[float, float] | None
    shares: Named[float]


@dataclass(frozen=True)
class Audit:
    """Fresh runs of the model, beside what a surrogate predicted of them before they ran.

    `runs` counts all that the surrogate rests on. The rest have an entry for each fresh run: the
    margin to the limit in the output's units, negative where it fails and NaN where undefined.
    `std` is the standard deviation of the prediction.
    """

    runs: int
    predicted: tuple[float, ...]
    std: tuple[float, ...]
    real: tuple[float, ...]


@dataclass(frozen=True)
class Estimate:
    """A failure probability.

    `interval` is a 95% interval, None for an approximation whose error is unknown. `undefined`
    counts sampled points at which the model gave no value; they count as failures. `sides` holds
    the probability of each side of a band, where the method treats them apart. `design_points`
    are the most probable failure points, by input name. `tolerances` has the largest effect first.
    For a system, `shares` has the part of its failures in which each member is in a failed cut
    set, largest first. `doubt` says why the interval cannot be relied on, and is empty if it can.
    `audit` is set where the evidence is a surrogate that was checked on fresh runs.
    """

    pf: float
    beta: float
    method: str
    interval: tuple[float, float] | None = None
    calls: Calls = Calls()
    warnings: tuple[str, ...] = ()
    undefined: int = 0
    sides: Named[float] = field(default_factory=Named)
    design_points: tuple[Named[float], ...] = field(default=(), repr=False)
    tolerances: tuple[Tolerance, ...] = field(default=(), repr=False)
    shares: Named[float] = field(default_factory=Named, repr=False)
    doubt: str = ""
    audit: Audit | None = field(default=None, repr=False)


@dataclass(frozen=True)
class ConstraintResult:
    """One scalar constraint, mode or system at the optimum; `value` is its output at the means.

    `target` is the allowed failure probability, None for a deterministic constraint. `estimate` is
    what the method believes and `verified` what sampling the real model shows. `met` is None where
    unverified, in doubt or too close to call. `sample` holds values of the output under the
    scatter. A system has its cut sets in `fails_if`, and its `value` counts those that fail at the
    means.
    """

    name: str
    units: str | None
    lower: float | None
    upper: float | None
    target: float | None
    value: float
    active: bool
    met: bool | None
    estimate: Estimate | None = None
    verified: Estimate | None = None
    sample: tuple[float, ...] = field(default=(), repr=False)
    fails_if: tuple[tuple[str, ...], ...] = field(default=(), repr=False)

    @property
    def doubt(self) -> str:
        """Why its probability cannot be relied on; empty if it can."""
        return next((e.doubt for e in (self.verified, self.estimate) if e and e.doubt), "")

    @property
    def tolerances(self) -> tuple[Tolerance, ...]:
        """The inputs' scatter, ranked by its effect on this constraint."""
        known = [e.tolerances for e in (self.verified, self.estimate) if e and e.tolerances]
        return known[0] if known else ()


@dataclass(frozen=True)
class Plane:
    """The constrained outputs on a grid of the two design variables, parameters at their means.

    ``values[constraint][i][j]`` is at ``axes[0][i]``, ``axes[1][j]``.
    """

    names: tuple[str, str]
    axes: tuple[tuple[float, ...], tuple[float, ...]]
    values: Named[tuple[tuple[float, ...], ...]]
