"""What a problem is like, and about how many points each way to an answer takes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rbdo_mdao.assessment.expansions.estimates import LEAN_POINTS, expandable
from rbdo_mdao.assessment.findings import assessed_events
from rbdo_mdao.assessment.measurement import SAMPLED
from rbdo_mdao.evaluation.events import columns_for
from rbdo_mdao.evaluation.live_model import LiveModel
from rbdo_mdao.problem.design_problem import System
from rbdo_mdao.reliability.kriging.analysis import Kriging
from rbdo_mdao.reliability.method import AdaptiveMethod, Method
from rbdo_mdao.reliability.sampling.monte_carlo import MCS

# Gradients that an optimum takes, and those that each event adds to it or takes by itself.
_GRADIENTS, _GRADIENTS_EACH = 12, 10
# The designs at which a search takes the statistic of a robust objective.
_STATISTICS = 30
# Kriging's typical runs: these, and so many for each input.
_KRIGING, _KRIGING_EACH = 30, 5
# Each output has a process of its own, whose fits are worth about so many runs in time.
_KRIGING_OUTPUT = 3
# With fewer points than this beside two gradients, expansions have none to check themselves by.
_LEAST_EXPANDING = 50
# A lean run's gradients to the random inputs, and the points of its cycles beside their gradients.
_LEAN_GRADIENTS, _CYCLES = 5, 20
# What the whole scan adds to a lean run, and each event.
_SCAN, _EACH_EXPANDED = 350, 15
# A run that its budget ended needs at least this many times that, and this many more points.
_AT_LEAST_AGAIN, _LEAST_MORE = 2, 10
# Hardly a run takes more than this many times the typical points.
_AMPLE = 4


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


def traits_of(live: LiveModel, optimizing: bool, reusing: bool) -> Traits:
    model = live.problem
    events = model.events if optimizing else assessed_events(model)
    series = len(expandable(events))
    return Traits(
        optimizing=optimizing,
        inputs=int(np.count_nonzero(live.scales)),
        random=len(model.random),
        designed=live.size if optimizing else 0,
        outputs=len(columns_for([*model.limits, *model.systems, *model.modes])),
        events=len(events),
        in_series=series == len(events) if optimizing else series > 0,
        has_systems=any(isinstance(event, System) for event in events),
        has_derivatives=live.derivatives.is_analytic(columns_for([*model.limits, *model.modes])),
        listed=bool(model.variables.listed),
        statistic_points=model.statistic_points if optimizing else 0,
        reusing=reusing,
    )


def typical_points(traits: Traits, method: Method, verified: bool) -> int:
    """What a method takes without a budget or expansions, to a factor of two or three."""
    if isinstance(method, Kriging):
        return _KRIGING + _KRIGING_EACH * traits.inputs
    gradients = _GRADIENTS * traits.optimizing
    gradients += _GRADIENTS_EACH * traits.events * method.sees_scatter
    points = gradients * _gradient(traits, traits.inputs) + _statistics(traits)
    if isinstance(method, MCS):
        samples = method.samples or method.default_samples
        points += samples * (gradients if traits.optimizing else 1)
    return points + SAMPLED * traits.events * (isinstance(method, AdaptiveMethod) + verified)


def kriging_points(traits: Traits) -> int:
    """Its runs, with our own time counted as further ones."""
    return typical_points(traits, Kriging(), False) + _KRIGING_OUTPUT * traits.outputs


def expansion_points(traits: Traits) -> tuple[int, int, int]:
    """The least that can serve, those of a lean run, and those of one with the whole scan."""
    lean = LEAN_POINTS + _LEAN_GRADIENTS * (_gradient(traits, traits.random) - 1)
    if traits.optimizing:
        lean += (
            _CYCLES + _GRADIENTS * (_gradient(traits, traits.designed) - 1) + _statistics(traits)
        )
    least = _LEAST_EXPANDING + 2 * _gradient(traits, traits.inputs)
    return least, lean, 2 * lean + _SCAN + _EACH_EXPANDED * traits.events


def _gradient(traits: Traits, inputs: int) -> int:
    return 1 if traits.has_derivatives else 1 + inputs


def _statistics(traits: Traits) -> int:
    return _STATISTICS * traits.statistic_points * _gradient(traits, traits.designed)


def ample(typical: int) -> int:
    """A budget is only a cap, so advice errs on the high side."""
    return _AMPLE * typical


def more_points(live: LiveModel, needed: int, parts: int = 1) -> int:
    """What a run that its budget ended still lacks of those `needed`, to a round total.

    If it is one of several `parts`, that total is the whole call's, which they share.
    """
    spent = live.evaluator.points
    total = parts * max(needed, _AT_LEAST_AGAIN * live.evaluator.budget, spent + _LEAST_MORE)
    step = 10 ** max(int(math.log10(total)) - 1, 1)
    return math.ceil(total / step) * step - spent


def capped(method: Method, left: float, events: int) -> tuple[Method, list[str]]:
    """A sampler that assesses shares the budget among the events, or takes fewer samples."""
    if left == math.inf:
        return method, []
    if isinstance(method, AdaptiveMethod):
        return replace(method, budget=int(np.clip(left // events, 1, method.budget))), []
    if isinstance(method, MCS) and (asked := method.samples or method.default_samples) > left:
        samples = max(int(left), 1)
        note = f"The budget allowed only {samples:,} of the {asked:,} samples."
        return replace(method, samples=samples), [note]
    return method, []
