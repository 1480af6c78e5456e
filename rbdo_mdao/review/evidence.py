"""The parts of a result: counts, probabilities, and what is known of each constraint."""

from dataclasses import dataclass, field

from rbdo_mdao.review.named import Named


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
class Estimate:
    """A failure probability.

    `interval` is a 95% interval, None for an approximation whose error is unknown. `undefined`
    counts sampled points at which the model gave no value; they count as failures. `sides` holds
    the probability of each side of a band, where the method treats them apart. `design_points`
    are the most probable failure points, by input name. `tolerances` has the largest effect first.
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


@dataclass(frozen=True)
class ConstraintResult:
    """One scalar constraint at the optimum; `value` is its output at the means.

    `target` is the allowed failure probability, None for a deterministic constraint. `estimate` is
    what the method believes and `verified` what sampling the real model shows. `met` is None where
    unverified or too close to call. `sample` holds values of the output under the scatter.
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
