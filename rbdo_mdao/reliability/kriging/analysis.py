"""Active learning at one design: estimate, run where it helps most, audit, and so on.

It follows AK-MCS (Echard, Gayton and Lemaire, 2011, "AK-MCS: an active learning reliability method
combining kriging and Monte Carlo simulation", Structural Safety 33), with importance sampling in
place of Monte Carlo, and an audit before any claim.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rbdo_mdao.budget import Share
from rbdo_mdao.reliability.kriging.acquisition import next_runs
from rbdo_mdao.reliability.kriging.audit import (
    LEAST_RUNS,
    Replay,
    audit,
    audit_size,
    kept_for_audit,
)
from rbdo_mdao.reliability.kriging.bands import follow_up
from rbdo_mdao.reliability.kriging.estimation import SurrogateEstimate, estimate
from rbdo_mdao.reliability.kriging.events import FailureEvent, Scatter
from rbdo_mdao.reliability.kriging.regression.refitting import GROWTH
from rbdo_mdao.reliability.kriging.surrogate import MOST_RUNS, RunModel, Surrogate
from rbdo_mdao.reliability.method import Method, check_fraction, store_count

# Learning aims this far below the accuracy, so that an audit's runs seldom undo it.
_AIM = 0.8
# An event below this part of those that it is compared with is only bounded.
ONLY_BOUNDED = 0.03


@dataclass(frozen=True, kw_only=True)
class Kriging(Method):
    """The method "kriging": a surrogate that is learned from tens of runs, for a slow model.

    It fits a Gaussian process to each output, and audits that on fresh runs of the model before it
    claims anything. It suits smooth outputs, and can miss a narrow band of failures.

    Parameters
    ----------
    batch : int, default 1
        Runs are proposed in whole batches of this size, as far as the budget allows. Set it to
        the number of workers, or of runs that are made by hand at one time. The result depends on
        `batch`, and not on the workers.
    accuracy : float, default 0.05
        Learning stops when the 95% interval's half-width is this fraction of the probability. The
        interval holds both the surrogate's error and that of sampling it.

    Raises
    ------
    StudyError
        If `batch` is not a whole number from 1 to 500, or `accuracy` is not between 0 and 1.
    """

    name = "kriging"
    is_smooth = False
    is_surrogate = True
    assesses_systems = True
    designs_systems = True
    batch: int = 1
    accuracy: float = 0.05

    def __post_init__(self) -> None:
        store_count(self, "batch", highest=MOST_RUNS)
        check_fraction("accuracy", self.accuracy)


def learn(
    surrogate: Surrogate,
    scatter: Scatter,
    events: Sequence[FailureEvent],
    options: Kriging,
    budget: Share,
    run: RunModel,
    rng: np.random.Generator,
    replay: Replay,
    upheld: bool = False,
) -> list[SurrogateEstimate]:
    """Add runs to a surrogate that has some, until an audit upholds all, or the budget ends.

    If one has `upheld` it right beside this design, a small audit will do.
    """
    batch = options.batch
    accuracy = options.accuracy
    aim = _AIM * accuracy
    at_first = budget.left
    kept = kept_for_audit(at_first)
    estimated = partial(estimate, surrogate, scatter, rng)
    found = list(map(estimated, events))
    untried = scatter.dimension
    is_audited = False
    while True:
        if follow_up(surrogate, scatter, surrogate.outlier(is_audited), budget, run, rng, batch):
            found = list(map(estimated, events))
            is_audited = upheld = False
        left = budget.left
        is_done = upheld and not _wanting(found, accuracy)
        if is_audited and (is_done or left < LEAST_RUNS or surrogate.unreached):
            return found
        found = _with_targets(found)
        if left < LEAST_RUNS:
            return _with_targets([estimated(one.event, one, accuracy) for one in found])
        wanting = _wanting(found, aim)
        if left <= kept or not wanting:
            # Before an audit, an estimate need only compare with the next, so it may be coarser.
            found = _with_targets(
                [estimated(e.event, e, 2 * accuracy) if e.matters(accuracy) else e for e in found]
            )
            wanting = _wanting(found, accuracy)
        is_audited = left <= kept or not wanting
        if is_audited:
            # One that only widened the intervals need not be repeated in full.
            size = LEAST_RUNS if upheld else audit_size(left, kept, untried)
            found = audit(
                surrogate, scatter, found, accuracy, size, budget, run, rng, replay, batch
            )
            upheld = all(one.audited and one.audited.upheld for one in found)
            untried = 0
        else:
            batches = max(1, int(GROWTH * (at_first - left) / batch))
            x = next_runs(wanting, scatter, min(batches * batch, left - kept), rng)
            surrogate.add(*run(x))
            # Those that were settled wait for the sharp estimates before the audit.
            found = [estimated(one.event, one) if one.need(aim) > 1 else one for one in found]
        # A point that is known costs nothing. So that this ends, a round is charged one.
        budget = budget.share(left - 1)


def _wanting(found: Sequence[SurrogateEstimate], accuracy: float) -> list[SurrogateEstimate]:
    return [one for one in found if one.need(accuracy) > 1]


def _with_targets(found: Sequence[SurrogateEstimate]) -> list[SurrogateEstimate]:
    """Give a target to each event that matters only if it is not far behind others."""
    worst = max((one.pf / one.event.goal for one in found if one.event.goal), default=0.0)
    revised = []
    for one in found:
        event = one.event
        levels = [found[place].pf for place in event.part_of]
        if event.goal:
            levels.append(event.goal * min(worst, 1.0))
        if levels:
            event = replace(event, target=ONLY_BOUNDED * min(levels))
        revised.append(replace(one, event=event))
    return revised
