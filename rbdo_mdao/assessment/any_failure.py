"""The chance that at least one constraint or system fails."""

from collections.abc import Sequence

import numpy as np

from rbdo_mdao.assessment.measurement import Measured
from rbdo_mdao.evaluation.events import Margins
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.problem.design_problem import Limit, Side
from rbdo_mdao.reliability.probability import Probability

_MOST_POINTS = 400
_LEAST_POINTS = 20
# An overlap below this share of the sum is left inside the interval.
_NEGLIGIBLE = 0.005


def any_failure(
    at_design: ModelAtDesign, measured: Sequence[Measured], seed: int, budget: int
) -> Probability:
    """The sum of the probabilities less their overlap, which the failed samples show.

    From the likeliest limit down, each adds the share of its failures that fail no earlier one.
    """
    ordered = sorted(_outermost(measured), key=lambda m: -m.total.pf)
    rng, total = np.random.default_rng(seed), sum(m.total.pf for m in ordered)
    budget, pf, below, above = min(budget, _MOST_POINTS), 0.0, [], []
    for rank, this in enumerate(ordered):
        own = this.total
        lower, upper = own.interval or (own.pf, own.pf)
        # Unsampled, anything from none to all of its failures may be new.
        new, fewer, more = 1.0, float(rank > 0), 0.0
        if rank and own.failures is not None and own.pf > _NEGLIGIBLE * total:
            count = int(budget * own.pf / (total - ordered[0].total.pf))
            if count >= min(_LEAST_POINTS, budget // len(ordered) + 1):
                weights = own.failures.weights / own.failures.weights.sum()
                rows, repeats = np.unique(
                    rng.choice(len(weights), count, p=weights), return_counts=True
                )
                earlier = Margins([m.limit for m in ordered[:rank]])
                safe = (earlier(at_design.outputs(own.failures.u[rows], earlier.columns)) >= 0).all(
                    1
                )
                new = float(repeats @ safe / count)
                draws = 1 / (1 / count + weights @ weights)
                error = 2 * float(np.sqrt((new * (1 - new) + 1 / draws) / draws))
                fewer, more = min(error, new), min(error, 1 - new)
        pf += new * own.pf
        below.append(np.hypot(new * (own.pf - lower), fewer * own.pf))
        above.append(np.hypot(upper - own.pf, more * own.pf))
    least = max((m.total.interval or (0.0, 0.0))[0] for m in ordered)
    interval = max(least, pf - float(np.sum(below))), min(1.0, pf + float(np.sum(above)))
    pf = min(pf, 1.0)
    doubtful = any(m.total.doubtful for m in measured)
    ends = min(interval[0], pf), interval[1]
    return Probability(pf, "overlap of the failed samples", ends, doubtful=doubtful)


def _outermost(measured: Sequence[Measured]) -> list[Measured]:
    """Without the events whose every cut is one of some system's."""
    kept, systems = set(), list[set[frozenset[Side]]]()
    widest_first = sorted(measured, key=lambda m: (isinstance(m.limit, Limit), -len(m.limit.cuts)))
    for event in (m.limit for m in widest_first):
        cuts = set(map(frozenset, event.cuts))
        if not any(cuts <= others for others in systems):
            kept.add(event)
            systems += [] if isinstance(event, Limit) else [cuts]
    return [m for m in measured if m.limit in kept]
