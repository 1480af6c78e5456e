"""What a problem is like, and about how many points each route takes on it.

The formulas are rough fits, good to a factor of two or three. They choose among
routes and give advice, and never end a run.
"""

import math
from dataclasses import dataclass

import numpy as np

from rbdo_mdao.assessment.expansions.estimates import LEAN_POINTS, expandable
from rbdo_mdao.assessment.findings import assessed_events
from rbdo_mdao.assessment.measurement import SAMPLED
from rbdo_mdao.assessment.verification import EXPANSION_GRADIENTS
from rbdo_mdao.budget import Budget
from rbdo_mdao.evaluation.events import columns_for
from rbdo_mdao.evaluation.live_model import LiveModel
from rbdo_mdao.reliability.method import Method

# The gradients that an optimum takes, and as many for the design point of each event.
_GRADIENTS = 12
# The designs at which a search takes the statistic of a robust objective.
_STATISTICS = 30
# A budget is only a cap, so advice errs on the high side: hardly a run takes more than this many
# times the typical points.
AMPLE = 4


@dataclass(frozen=True)
class Traits:
    """`inputs` are those that vary, of which some are `random`; `designed` counts the design's
    elements. The `events` are what is to be measured or met, on so many `outputs`.

    They are `in_series` if expansions can serve them: all in a search, any in an assessment. An
    input is `listed` if it is discrete or measured.
    """

    optimizing: bool
    inputs: int
    random: int
    designed: int
    outputs: int
    events: int
    in_series: bool
    has_systems: bool
    has_derivatives: bool
    listed: bool
    statistic_points: int
    reusing: bool

    def gradient(self, inputs: int) -> int:
        """The points of a value with its gradient to so many inputs."""
        return 1 if self.has_derivatives else 1 + inputs

    @property
    def for_statistics(self) -> int:
        return _STATISTICS * self.statistic_points * self.gradient(self.designed)


def traits_of(live: LiveModel, optimizing: bool, reusing: bool) -> Traits:
    problem = live.problem
    events = problem.events if optimizing else assessed_events(problem)
    series = len(expandable(events))
    columns = columns_for([*problem.limits, *problem.modes])
    return Traits(
        optimizing=optimizing,
        inputs=int(np.count_nonzero(live.scales)),
        random=len(problem.random),
        designed=live.size,
        outputs=len(columns),
        events=len(events),
        in_series=series == len(events) if optimizing else series > 0,
        has_systems=any(system in events for system in problem.systems),
        has_derivatives=live.derivatives.is_analytic(columns),
        listed=bool(problem.variables.listed),
        statistic_points=problem.statistic_points if optimizing else 0,
        reusing=reusing,
    )


def kriging_points(traits: Traits) -> int:
    """30 + 5 n, for n inputs that vary."""
    return 30 + 5 * traits.inputs


def typical_points(traits: Traits, method: Method, verified: bool) -> int:
    """What a method takes without a budget or expansions."""
    if method.is_surrogate:
        return kriging_points(traits)
    gradients = _GRADIENTS if traits.optimizing else 0
    if method.sees_scatter:
        gradients += _GRADIENTS * traits.events
    points = gradients * traits.gradient(traits.inputs) + traits.for_statistics
    points += method.model_samples * (gradients if traits.optimizing else 1)
    samplings = sum([method.is_adaptive, verified])
    return points + samplings * SAMPLED * traits.events


def lean_expansion_points(traits: Traits) -> int:
    """Of expansions with a thin scan. The cycles of a search add 20 points to their gradients."""
    points = LEAN_POINTS + EXPANSION_GRADIENTS * (traits.gradient(traits.random) - 1)
    if traits.optimizing:
        points += 20 + _GRADIENTS * (traits.gradient(traits.designed) - 1) + traits.for_statistics
    return points


def expansion_points(traits: Traits) -> int:
    """2 lean + 350 + 15 m, for the whole scan and m events."""
    return 2 * lean_expansion_points(traits) + 350 + 15 * traits.events


def more_points(budget: Budget, needed: int, parts: int = 1) -> int:
    """What a run that its budget ended still lacks of those `needed`, to a round total.

    The advice at least doubles the budget. If the run is one of
    several `parts`, the total is the whole call's, which they share.
    """
    total = parts * max(needed, 2 * budget.limit)
    step = 10 ** max(int(math.log10(total)) - 1, 1)
    return math.ceil(total / step) * step - budget.spent
