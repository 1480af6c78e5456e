"""Which member of a parallel system carries its target.

Giving up all members of a cut set but one is often cheapest, and each choice is a local optimum.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.problem.design_problem import Cut, Event, Limit, Side, System

# A member of a parallel system starts with at most this target, so that it is safe at the means.
# Members that are given up may still cut the failures of their carrier to this share.
LOOSEST_MEMBER = 0.3
# Each costs a first-order optimization.
_MOST_CHOICES = 24
# In the variables' sizes: a member whose margin falls by more than this is being given up.
_GIVEN_UP = 0.02

Carriers = dict[Cut, Side]


def first_order_limits(events: Sequence[Event], carriers: Carriers | None = None) -> list[Limit]:
    """The limits, and each side of a system as one, as if those of a cut set were independent.

    With `carriers`, only they hold their cut sets, and as loosely as could be enough.
    """
    targets: dict[Limit, float] = {}
    for system in (event for event in events if isinstance(event, System)):
        pf = system.target or 0.0
        for cut in system.cuts:
            shared = pf / LOOSEST_MEMBER if carriers else pf ** (1 / len(cut))
            target = max(pf, min(shared, LOOSEST_MEMBER)) if len(cut) > 1 else pf
            for side in [carriers[cut]] if carriers else cut:
                bounds = (side.bound, np.inf) if side.sign > 0 else (-np.inf, side.bound)
                limit = replace(side.limit, lower=bounds[0], upper=bounds[1])
                targets[limit] = min(target, targets.get(limit, 1.0))
    own = [event for event in events if isinstance(event, Limit)]
    return [*own, *(replace(limit, target=target) for limit, target in targets.items())]


class Choices:
    """Each member in turn carries its cut sets, and the safest at `site` carry the others."""

    def __init__(self, at_design: ModelAtDesign) -> None:
        events = at_design.problem.events
        self._cuts = [cut for event in events if isinstance(event, System) for cut in event.cuts]
        self._members = list(dict.fromkeys(s for cut in self._cuts if len(cut) > 1 for s in cut))
        self.at_design = at_design

    def __iter__(self) -> Iterator[Carriers]:
        tried = []
        for member in sorted(self._members, key=self._reserve)[:_MOST_CHOICES]:
            ranks = {side: self._reserve(side) for side in self._members} | {member: np.inf}
            carriers = {cut: max(cut, key=lambda s: ranks.get(s, 0.0)) for cut in self._cuts}
            if carriers not in tried:
                tried.append(carriers)
                yield carriers

    def is_new(self, carriers: Carriers, there: ModelAtDesign) -> bool:
        """Whether a design gives up a member that the one at `site` keeps."""
        spared = {side for cut, carrier in carriers.items() for side in cut if side != carrier}
        return any(self._reserve(s, there) < self._reserve(s) - _GIVEN_UP for s in spared)

    def _reserve(self, side: Side, there: ModelAtDesign | None = None) -> float:
        """A margin at the means, in the variables' sizes at `site`."""
        at_design, column = self.at_design, (side.limit.column,)
        slope = np.linalg.norm(
            at_design.nominal_rates(column)[0] * at_design.live.sizes_at(at_design)
        )
        margin = float(side.margin((there or at_design).nominal(column, linearize=False)[0]))
        return margin / (float(slope) or abs(margin) or 1.0)
