"""What a method will cost, and which one serves within a budget."""

import math
from dataclasses import replace

import numpy as np

from rbdo_mdao.assessment.kriging import beyond_kriging
from rbdo_mdao.evaluation.model import Event
from rbdo_mdao.evaluation.site import LiveModel
from rbdo_mdao.reliability.first_order.pma import PMA
from rbdo_mdao.reliability.first_order.ria import RIA
from rbdo_mdao.reliability.kriging.analysis import Kriging
from rbdo_mdao.reliability.method import AdaptiveMethod, Method
from rbdo_mdao.reliability.sampling.auto import Auto
from rbdo_mdao.reliability.sampling.monte_carlo import MCS

# Points for each event: a sampler's typical run, and the least with which it is chosen.
SAMPLED = 1500
# Gradients that an optimum takes, and those that each event adds to it or takes by itself.
_GRADIENTS, _GRADIENTS_EACH = 12, 10
# The designs at which a search takes the statistic of a robust objective.
_STATISTICS = 30
# Kriging's typical runs: these, and so many for each input.
_KRIGING, _KRIGING_EACH = 30, 5
# With the model's own derivatives in more inputs, a search for design points does far better.
_MOST_SLOPED_INPUTS = 30
# A run that its budget ended needs at least this share of it again, and this many points.
_AT_LEAST_AGAIN, _LEAST_MORE = 0.5, 10


def _events(live: LiveModel, optimizing: bool) -> list[Event]:
    model = live.model
    return model.events if optimizing else [*model.limits, *model.systems, *model.modes]


def _has_derivatives(live: LiveModel) -> bool:
    model = live.model
    return live.derivatives.is_analytic(tuple(c.column for c in (*model.limits, *model.modes)))


def typical_points(live: LiveModel, method: Method, optimizing: bool, verified: bool) -> int:
    """About what a run takes without a budget: good to a factor of two or three."""
    inputs, events = int(np.count_nonzero(live.scales)), len(_events(live, optimizing))
    if isinstance(method, Kriging):
        return _KRIGING + _KRIGING_EACH * inputs
    gradients = _GRADIENTS * optimizing + _GRADIENTS_EACH * events * method.sees_scatter
    points = gradients * (1 + inputs * (not _has_derivatives(live)))
    if optimizing:
        each = 1 + live.size * (not _has_derivatives(live))
        points += _STATISTICS * live.model.statistic_points * each
    if isinstance(method, MCS):
        points += (method.samples or method.default_samples) * (gradients if optimizing else 1)
    return points + SAMPLED * events * (isinstance(method, AdaptiveMethod) + verified)


def more_points(live: LiveModel, needed: int) -> int:
    """What a run that its budget ended still lacks of those `needed`, to a round total."""
    spent = live.evaluator.points
    total = max(needed, spent + max(_AT_LEAST_AGAIN * spent, _LEAST_MORE))
    step = 10 ** max(int(math.log10(total)) - 1, 1)
    return math.ceil(total / step) * step - spent


def method_within(
    live: LiveModel, method: Method, optimizing: bool, reusing: bool
) -> tuple[Method, list[str]]:
    """The method that serves, with a warning if that is not what was asked for."""
    model, left = live.model, live.evaluator.remaining
    events, inputs = _events(live, optimizing), int(np.count_nonzero(live.scales))
    why = beyond_kriging(inputs, [*model.limits, *model.systems, *model.modes])
    notes = []
    if isinstance(method, Kriging) and why:
        notes = [f"The method 'auto' served instead, as {why}."]
        method = Auto(accuracy=method.accuracy)
    if not isinstance(method, Auto) or not (optimizing or inputs) or model.variables.listed:
        return _capped(method, left, len(events), optimizing, notes)
    if left >= typical_points(live, method, optimizing, optimizing) and (why or not reusing):
        return _capped(method, left, len(events), optimizing, notes)
    systems = [system for system in model.systems if system.target or not optimizing]
    if not why and (systems or inputs <= _MOST_SLOPED_INPUTS or not _has_derivatives(live)):
        return Kriging(accuracy=method.accuracy), notes
    if systems or not events:
        return _capped(method, left, len(events), optimizing, notes)
    first_order = PMA() if optimizing else RIA()
    return first_order, [
        f"A budget of {left:,.0f} points is too few to sample the model or to learn a surrogate of "
        f"{inputs:,} inputs, so the first-order method {first_order.name!r} served. Its "
        "probabilities are approximations, with an unknown error."
    ]


def _capped(
    method: Method, left: float, events: int, optimizing: bool, notes: list[str]
) -> tuple[Method, list[str]]:
    """A sampler that assesses shares the budget among the events, or takes fewer samples."""
    if optimizing or left == math.inf:
        return method, notes
    if isinstance(method, AdaptiveMethod):
        return replace(method, budget=int(np.clip(left // events, 1, method.budget))), notes
    if isinstance(method, MCS) and (asked := method.samples or method.default_samples) > left:
        samples = max(int(left), 1)
        note = f"The budget allowed only {samples:,} of the {asked:,} samples."
        return replace(method, samples=samples), [*notes, note]
    return method, notes
