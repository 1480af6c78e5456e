"""What may be claimed when learning has stopped, and what must be doubted."""

from dataclasses import replace

import numpy as np

from rbdo_mdao.reliability.kriging.analysis import Learned
from rbdo_mdao.reliability.kriging.audit import FULL_RUNS, NO_GOAL
from rbdo_mdao.reliability.kriging.estimation import LEAST_PROBABILITY
from rbdo_mdao.reliability.kriging.events import Event
from rbdo_mdao.reliability.kriging.surrogate import MOST_RUNS, Surrogate
from rbdo_mdao.reliability.probability import Probability

# An output that has one value at this share of the runs is flat, and gives a surrogate no lead.
_FLAT_SHARE = 0.5
# The error's decay is extrapolated from this many steps, if it is at least this power of the runs.
_LEAST_STEPS, _LEAST_DECAY = 6, 0.25
# A sampling error of this many times what is allowed makes the interval of little use.
_LOOSE = 2.0
# A surrogate whose relative error may be more than this has not learned the limit's shape.
_SURE = 0.1
# Smooth models take about this many runs for each input, and the audit's.
_USUAL_RUNS = 10


def concluded(surrogate: Surrogate, learned: Learned, accuracy: float) -> list[Probability]:
    """A probability for each estimate, with all that speaks against it."""
    audited, probabilities = learned.audited, []
    method = f"kriging, audited by {len(audited.x)} runs" if audited else "kriging, not audited"
    for place, found in enumerate(learned.estimates):
        doubt = _doubt(surrogate, learned, place, accuracy)
        undefined = np.any([surrogate.undefined(b.column) for b in found.event.bounds], axis=0)
        warnings = [doubt] if doubt else []
        if not doubt and found.need(accuracy) > 1:
            advice = _advice(learned, len(surrogate))
            warnings.append(f"the surrogate fell short of the accuracy; see the interval. {advice}")
        elif not doubt and found.sampling_error > _LOOSE * found.allowed(accuracy):
            warnings.append("sampling the surrogate fell short of the accuracy; see the interval.")
        if undefined.any():
            warnings.append(
                f"the model was undefined at {undefined.sum()} of {len(surrogate)} runs. The "
                "region where it probably is so counts as failed."
            )
        high = max(found.interval[1], _unseen(surrogate, learned, found.event))
        is_resolved = found.pf >= LEAST_PROBABILITY
        probabilities.append(
            Probability(
                found.pf if is_resolved else 0.0,
                method,
                (found.interval[0] if is_resolved else 0.0, high),
                tuple(warnings),
                failures=found.failures,
                undefined=int(undefined.sum()),
                doubtful=bool(doubt),
                audit=audited.record(found.event) if audited else None,
            )
        )
    return probabilities


def _doubt(surrogate: Surrogate, learned: Learned, place: int, accuracy: float) -> str:
    found, runs = learned.estimates[place], len(surrogate)
    if is_plateau(surrogate, found.event):
        return (
            f"the output had one and the same value at most of {runs} runs, so a surrogate cannot "
            "tell where it changes. Use method='auto'."
        )
    if surrogate.has_other_jump:
        return (
            "the model changes abruptly somewhere, and the runs did not suffice to place that in "
            "one input, or it lies in several. Allow more, or use method='auto' with no budget."
        )
    judged = replace(found.event, target=found.event.goal or found.event.target)
    found, loosest = replace(found, event=judged), max(accuracy, _SURE)
    if found.need(loosest) > 1:
        low, high = found.interval
        return (
            f"the surrogate is still unsure after run {runs}: it puts the probability between "
            f"{low:.2g} and {high:.2g}, and may be wrong about that too. {_advice(learned, runs)}"
        )
    if found.sampling_error > found.allowed(loosest):
        return "the surrogate's failures are too hard to sample. Use method='auto'."
    if learned.audited is None:
        return (
            f"no runs were left to audit the surrogate after run {runs}, so it may be wrong. "
            f"Allow at least {2 * FULL_RUNS} more."
        )
    if _unseen(surrogate, learned, found.event) > (found.event.target or NO_GOAL):
        return (
            f"the output had one and the same value at all runs of this design, but they are too "
            f"few to show that it has no other. Allow about {3 * FULL_RUNS} more."
        )
    if not learned.audited.upheld[place]:
        return (
            f"the surrogate failed its last audit: fresh runs were not as it predicted, and after "
            f"run {runs} none were left to learn from that. Allow about "
            f"{max(runs // 2, 2 * FULL_RUNS)} more, or use method='auto'."
        )
    return ""


def _unseen(surrogate: Surrogate, learned: Learned, event: Event) -> float:
    """The probability with which an output that has never changed might yet do so."""
    is_constant = any(bound.column in surrogate.constant for bound in event.bounds)
    return learned.audited.unseen if is_constant and learned.audited else 0.0


def is_plateau(surrogate: Surrogate, event: Event) -> bool:
    """Whether an output is mostly of one value, and yet is no constant."""
    for column in {bound.column for bound in event.bounds} - surrogate.constant:
        y = surrogate.values[:, column]
        repeats = np.unique(y[np.isfinite(y)], return_counts=True)[1].max(initial=0)
        if max(1, _FLAT_SHARE * len(y)) < repeats < len(y):
            return True
    return False


def _advice(learned: Learned, runs: int) -> str:
    usual = max(_USUAL_RUNS * learned.estimates[0].u.shape[1], runs)
    needed = runs_needed(learned.needs)
    if needed is None and runs > 2 * _USUAL_RUNS * learned.estimates[0].u.shape[1] + FULL_RUNS:
        return f"Its error hardly falls, so even {runs} more runs may not do. Use method='auto'."
    more = round(max((needed or usual) - runs, 0) + 2 * FULL_RUNS, -1)
    if runs + more > MOST_RUNS:
        return f"It may need more than the {MOST_RUNS} runs that kriging takes. Use method='auto'."
    return f"About {more} more runs may do."


def runs_needed(needs: list[tuple[int, float]]) -> int | None:
    """Where the need would reach 1, if it goes on falling as a power of the runs."""
    runs, need = np.log([step for step in needs[len(needs) // 2 :] if step[1] > 0] or [(1, 1)]).T
    if len(np.unique(runs)) < _LEAST_STEPS:
        return None
    power, offset = np.polyfit(runs, need, 1)
    if power > -_LEAST_DECAY:
        return None
    return int(np.exp(min(-offset / power, np.log(2 * MOST_RUNS))))
