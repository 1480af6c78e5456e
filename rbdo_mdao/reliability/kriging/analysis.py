"""Active learning at one design: estimate, run where it helps most, audit, and so on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from rbdo_mdao.reliability.kriging.audit import (
    FULL_RUNS,
    LEAST_RUNS,
    Audited,
    Plan,
    audit,
    audit_size,
)
from rbdo_mdao.reliability.kriging.bands import follow_up
from rbdo_mdao.reliability.kriging.estimation import Estimate, estimate
from rbdo_mdao.reliability.kriging.events import Event, Scatter
from rbdo_mdao.reliability.kriging.learning import next_runs
from rbdo_mdao.reliability.kriging.surrogate import MOST_RUNS, Outlier, Run, Surrogate
from rbdo_mdao.reliability.method import Method, check_fraction, store_count

# The runs that kriging takes at most, unless a budget says otherwise.
DEFAULT_RUNS = 300
# Learning aims this far below the accuracy, so that an audit's runs seldom undo it.
_AIM = 0.8
# An event below this part of those that it is compared with is only bounded.
_NEGLIGIBLE = 0.03
# This share of the runs is kept for an audit, up to a full one.
_AUDIT_SHARE = 0.25
# Before an audit, an estimate need only compare with the next, so it may be this much coarser.
_BEFORE_AUDIT = 2.0
# A step may add this share of the runs so far: it wastes few, and a long search takes few fits.
_STEP_SHARE = 0.08


@dataclass(frozen=True, kw_only=True)
class Kriging(Method):
    """The method "kriging": a surrogate that is learned from tens of runs, for a slow model.

    It fits a Gaussian process to each output, and audits that on fresh runs of the model before it
    claims anything. It suits smooth outputs, and can miss a narrow band of failures.

    Parameters
    ----------
    batch : int, default 1
        The least number of runs that are proposed at once. Set it to the number of workers. The
        result depends on `batch`, and not on them.
    accuracy : float, default 0.05
        Learning stops when the 95% interval's half-width is this fraction of the probability. The
        interval holds both the surrogate's error and that of sampling it.

    Raises
    ------
    StudyError
        If `batch` is not a whole number from 1 to 500, or `accuracy` is not between 0 and 1.
    """

    name: ClassVar[str] = "kriging"
    is_smooth: ClassVar[bool] = False
    is_surrogate: ClassVar[bool] = True
    assesses_systems: ClassVar[bool] = True
    designs_systems: ClassVar[bool] = True
    batch: int = 1
    accuracy: float = 0.05

    def __post_init__(self) -> None:
        store_count(self, "batch", highest=MOST_RUNS)
        check_fraction("accuracy", self.accuracy)


@dataclass(frozen=True)
class Learned:
    """Sharp `estimates`; `audited` is the last audit, if no run came after it.

    `needs` has the number of runs and the greatest `Estimate.need` at each step.
    """

    estimates: list[Estimate]
    audited: Audited | None
    needs: list[tuple[int, float]]


def learn(
    surrogate: Surrogate,
    scatter: Scatter,
    events: Sequence[Event],
    options: Kriging,
    left: Callable[[], int],
    run: Run,
    rng: np.random.Generator,
    plan: Plan | None = None,
) -> Learned:
    """Add runs to a surrogate that has some, until an audit upholds all, or none are `left`."""
    accuracy, needs, untried = options.accuracy, [], scatter.dimension
    at_first, upheld = left(), False
    kept = int(np.clip(_AUDIT_SHARE * at_first, LEAST_RUNS, FULL_RUNS))
    found = [estimate(surrogate, scatter, event, rng) for event in events]

    def finds_sharp_change(outlier: Outlier | None) -> bool:
        return follow_up(surrogate, scatter, outlier, left, run, rng)

    while True:
        if finds_sharp_change(surrogate.outlier()):
            found = [estimate(surrogate, scatter, one.event, rng) for one in found]
        found, most = _with_targets(found), left()
        needs.append((len(surrogate), _need(found, accuracy)))
        if most <= kept or _need(found, _AIM * accuracy) <= 1:
            sharpness = accuracy * (_BEFORE_AUDIT if audit_size(most) else 1)
            found = _with_targets(
                [
                    estimate(surrogate, scatter, one.event, rng, one, sharpness)
                    if one.matters(accuracy) or not audit_size(most)
                    else one
                    for one in found
                ]
            )
            if most <= kept or _need(found, accuracy) <= 1:
                if not (size := audit_size(most, untried)):
                    return Learned(found, None, needs)
                size = LEAST_RUNS if upheld else most if most - size <= kept else size
                # A scan for bands leaves enough runs for another audit.
                spare = most - size - FULL_RUNS
                chosen = plan and partial(plan, most=most)
                audited = audit(
                    surrogate, scatter, found, accuracy, size, run, rng, spare, chosen, left
                )
                # One that only widened the intervals need not be repeated in full.
                found, untried, upheld = audited.estimates, 0, audited.passed
                if finds_sharp_change(audited.outlier or surrogate.outlier()):
                    found = [estimate(surrogate, scatter, one.event, rng) for one in found]
                    upheld = False
                elif left() < LEAST_RUNS or (audited.passed and _need(found, accuracy) <= 1):
                    return Learned(found, audited, needs)
                continue
        batches = max(1, int(_STEP_SHARE * (at_first - most) / options.batch))
        count = min(batches * options.batch, most - kept)
        x = next_runs(surrogate, scatter, found, _AIM * accuracy, count, rng)
        surrogate.add(x, *run(x))
        found = _refreshed(surrogate, scatter, found, _AIM * accuracy, rng)


def _need(found: Sequence[Estimate], accuracy: float) -> float:
    return max(one.need(accuracy) for one in found)


def _with_targets(found: Sequence[Estimate]) -> list[Estimate]:
    """Give a target to each event that matters only if it is not far behind others."""
    worst = max((one.pf / one.event.goal for one in found if one.event.goal), default=0.0)

    def revised(one: Estimate) -> Estimate:
        event = one.event
        level = min((found[place].pf for place in event.part_of), default=np.inf)
        level = min(level, event.goal * min(worst, 1.0)) if event.goal else level
        if level == np.inf:
            return one
        return replace(one, event=replace(event, target=_NEGLIGIBLE * level))

    return [revised(one) for one in found]


def _refreshed(
    surrogate: Surrogate,
    scatter: Scatter,
    found: Sequence[Estimate],
    accuracy: float,
    rng: np.random.Generator,
) -> list[Estimate]:
    """Those that were settled wait for the sharp estimates before the audit."""
    return [
        estimate(surrogate, scatter, one.event, rng, one) if one.need(accuracy) > 1 else one
        for one in found
    ]
