"""Equality constraints that scatter breaks, and the limits whose probabilities that spoils.

An equality holds at the means alone. Where it stands for physics, as in Dymos's collocation, the
design variables that it holds are states, which would move with the scatter and here do not.
One that `hold_at_means` declares a rule for the nominal design is left alone.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.dependence import tentative_outputs
from rbdo_mdao.assessment.measurement import Measured
from rbdo_mdao.evaluation.events import columns_for
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.problem.design_problem import Limit, System
from rbdo_mdao.results.wording import listed

# A design variable is moved by this share of its width, to see what depends on it.
_STEP = 0.05
# A change below this share of what such steps cause is rounding.
_ROUNDING = 1e-10
# In deviations: the scatter is tried at the first of these where the model has an answer.
_REACHES = (1.0, -0.1)


@dataclass(frozen=True)
class OpenEqualities:
    """`doubts` says why a limit's probability cannot be relied on."""

    warnings: tuple[str, ...] = ()
    doubts: dict[Limit, str] = field(default_factory=dict)

    def mark(self, measured: Measured) -> Measured:
        event = measured.limit
        for limit in event.members if isinstance(event, System) else [event]:
            if why := self.doubts.get(limit):
                who = "it" if limit is event else f"its member {limit.label}"
                total = replace(measured.total, doubtful=True)
                return replace(measured, total=total, doubt=f"{who} {why}")
        return measured


def open_equalities(at_design: ModelAtDesign, budget: int) -> OpenEqualities:
    """It takes one point beside the means, unless scatter does move an equality."""
    model, evaluator = at_design.problem, at_design.live.evaluator
    limits, end = [*model.limits, *model.modes], evaluator.points + budget
    equal = np.array([limit.may_be_physics for limit in limits], dtype=bool)
    if not (equal.any() and at_design.dimension) or budget <= len(_REACHES):
        return OpenEqualities()
    columns = columns_for(limits)
    nominal = at_design.nominal(columns, linearize=False)

    def changes(x: Array) -> Array:
        return np.nan_to_num(np.abs(tentative_outputs(at_design, x, columns) - nominal), nan=np.inf)

    for reach in _REACHES:
        scattered = _scattered(at_design, reach)
        if np.isfinite(by_scatter := changes(scattered[None])[0])[equal].all():
            break
    if not by_scatter[equal].any():
        return OpenEqualities()

    size = model.mean_count
    by_design, by_parameters = np.full((size, len(limits)), np.inf), by_scatter
    if evaluator.points + size < end:
        scattered[:size] = at_design.design[:size]
        probed = changes(np.vstack([_each_moved(at_design), scattered]))
        by_design, by_parameters = probed[:-1], probed[-1]
    rounding = _ROUNDING * np.where(np.isfinite(by_design), by_design, 0).sum(axis=0)
    moved, depends = by_scatter > rounding, by_design > rounding
    if not (broken := equal & moved).any():
        return OpenEqualities()

    held = _held(at_design, depends, equal, broken, by_parameters > rounding)
    names = list(dict.fromkeys(repr(limits[i].key) for i in np.flatnonzero(broken)))
    which = f"{'equality' if len(names) == 1 else 'equalities'} {listed(names)}"
    doubts = {}
    for i in np.flatnonzero([not limit.is_equality for limit in limits]):
        if states := [model.labels[j] for j in np.flatnonzero(held & depends[:, i])]:
            doubts[limits[i]] = (
                f"sees {'only a part' if moved[i] else 'none'} of the scatter, since it depends on "
                f"{listed(states)}, which the {which} can hold only at the means"
            )
        elif held.any() and not (moved[i] or depends[:, i].any()):
            doubts[limits[i]] = f"sees none of the scatter, which may be lost in the {which}"
    warning = (
        f"Scatter moves the {which}, which the optimizer holds only at the means. If that is a "
        f"rule for the nominal design, say so with study.hold_at_means({names[0]}). If it is "
        "physics, close it in the model: with a solver, an om.BalanceComp, or in Dymos by "
        "shooting (solve_segments or ExplicitShooting)."
    )
    return OpenEqualities((warning,), doubts)


def _held(
    at_design: ModelAtDesign,
    depends: np.ndarray,
    equal: np.ndarray,
    broken: np.ndarray,
    loaded: np.ndarray,
) -> np.ndarray:
    """The design variables that may be states: those without scatter in the broken equalities.

    An equality that a random parameter moves (`loaded`) is no rule among design variables, so it
    has a state even if they all have scatter. A state hands the fault on to its other equalities.
    """
    model = at_design.problem
    depends = depends & (model.lower < model.upper)[: model.mean_count, None]
    exact = ~np.isin(np.arange(model.mean_count), at_design.random)
    stateless = broken & loaded & ~depends[exact].any(axis=0)
    held = (exact & depends[:, broken].any(axis=1)) | depends[:, stateless].any(axis=1)
    while True:
        reached = equal & depends[held].any(axis=0)
        if not (more := exact & ~held & depends[:, reached].any(axis=1)).any():
            return held
        held |= more


def _scattered(at_design: ModelAtDesign, reach: float) -> Array:
    """The means, with every random input moved by an amount that no symmetry cancels."""
    rng = np.random.default_rng(0)
    u = (
        reach
        * rng.choice([-1.0, 1.0], at_design.dimension)
        * rng.uniform(0.6, 1, at_design.dimension)
    )
    return at_design.inputs(u[None])[0]


def _each_moved(at_design: ModelAtDesign) -> Array:
    """A row of inputs for each design variable, moved towards its farther bound."""
    model, design = at_design.problem, at_design.design
    inwards = np.where(model.upper - design >= design - model.lower, 1.0, -1.0)
    steps = _STEP * at_design.live.widths * inwards * (model.lower < model.upper)
    return (
        at_design.means
        + np.eye(model.mean_count, len(at_design.means)) * steps[: model.mean_count, None]
    )
