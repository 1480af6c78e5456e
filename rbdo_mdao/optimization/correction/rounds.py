"""The probabilities that a correction measures at each design, no more closely than it needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.measurement import Measured, measure, sample_limit
from rbdo_mdao.assessment.verification import finer, relative_error
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.optimization.correction.calibrated import Prediction
from rbdo_mdao.optimization.correction.faces import Seed
from rbdo_mdao.problem.design_problem import Event
from rbdo_mdao.reliability.first_order.design_point import FARTHEST
from rbdo_mdao.reliability.method import AdaptiveMethod, Method
from rbdo_mdao.reliability.probability import Probability

# In deviations from its target: an event this near is measured closely, one this safe not again.
_CLOSE, _SAFE = 0.15, 2.0
# In deviations: over so small a change the model errs less than a new sample would. The second is
# for faces that move against each other, which changes their union only to second order.
SMALL, _SMALL_SHIFT = 0.03, 0.2
# In the variables' sizes: a move that a hidden mode cannot make much of.
NEARBY = 0.02
# The aim lies below the target by enough for verification to tell: at least by this share of the
# accuracy, and where the measurement is poor by up to this share of the target.
_LEAST_GAP, _MOST_GAP = 0.3, 0.08
# A rough measurement within this factor of a close one's error is not worth repeating.
_FINE_ENOUGH = 1.5


@dataclass(frozen=True)
class Round:
    """The probabilities at one design, and the indices that the optimizer is to aim for.

    Those that are `close` have been measured as closely as they will be.
    """

    at_design: ModelAtDesign
    measured: list[Measured]
    aims: Array
    close: np.ndarray

    @property
    def betas(self) -> Array:
        return np.clip([m.total.beta for m in self.measured], -FARTHEST, FARTHEST)

    @property
    def excess(self) -> float:
        """By how many deviations the worst event misses its target."""
        return float(np.max([m.limit.beta for m in self.measured] - self.betas, initial=0.0))

    def distance(self, design: Array) -> float:
        """How far off a design is, where one is as far as a hidden mode surely stays hidden."""
        live, deviations = (
            self.at_design.live,
            self.at_design.problem.for_design(self.at_design.deviations),
        )
        near = np.minimum(NEARBY * live.sizes_at(self.at_design), live.design_scales)
        near = np.maximum(near, _SMALL_SHIFT * deviations)
        return float(np.abs((design - self.at_design.design) / near).max())

    def holds_for(self, design: Array, here: Array, after: Prediction) -> np.ndarray:
        """For each event, whether its measurement still serves after a step from `here`."""
        small = (np.abs(after.betas - here) < SMALL) & (after.shifts < _SMALL_SHIFT)
        return self.close & small & (self.distance(design) <= 1)


def first_round(
    at_design: ModelAtDesign,
    events: Sequence[Event],
    method: Method,
    seed: int,
    seeds: Sequence[list[Seed]],
) -> Round:
    if not isinstance(method, AdaptiveMethod):
        aims, close = np.array([event.beta for event in events]), np.ones(len(events), bool)
        return Round(at_design, measure(at_design, events, method, seed)[0], aims, close)
    measured = [
        sample_limit(at_design, event, method, seed, event.target, [u for _, u in own])
        for event, own in zip(events, seeds, strict=True)
    ]
    return _aimed(at_design, measured, [False] * len(events), method)


def next_round(
    before: Round,
    at_design: ModelAtDesign,
    method: Method,
    seed: int,
    seeds: Sequence[list[Seed]],
    predicted: Prediction,
    trusted: np.ndarray,
) -> Round:
    """Measure each event as closely as its prediction calls for, unless that is `trusted`."""
    if not isinstance(method, AdaptiveMethod):
        return first_round(at_design, [m.limit for m in before.measured], method, seed, seeds)
    nearby, measured = before.distance(at_design.design) <= 1 + _SAFE, []
    # An event whose regions have shifted far will need another round, so a rough look serves.
    near = np.abs(predicted.betas - [m.limit.beta for m in before.measured]) < _CLOSE
    closely = near & (predicted.shifts < 2 * _SMALL_SHIFT)
    for row, (earlier, beta) in enumerate(zip(before.measured, predicted.betas, strict=True)):
        event, total, pf, effort = earlier.limit, earlier.total, float(ndtr(-beta)), method
        if nearby and min(beta, total.beta) > event.beta + _SAFE:
            measured.append(Measured(event, Probability(pf, method.name, index=beta)))
        elif trusted[row] and total.pf:
            sides = {name: _scaled(side, pf / total.pf) for name, side in earlier.sides.items()}
            measured.append(replace(earlier, total=_scaled(total, pf / total.pf), sides=sides))
        else:
            if closely[row]:
                fine = finer(method.accuracy)
                budget = min(method.budget, max(fine.budget, earlier.calls.values))
                effort = replace(method, accuracy=fine.accuracy, budget=budget)
            starts = [u for _, u in seeds[row]] or [point.u for point in total.design_points]
            measured.append(sample_limit(at_design, event, effort, seed, event.target, starts))
    return _aimed(at_design, measured, (closely | trusted).tolist(), method)


def _aimed(
    at_design: ModelAtDesign,
    measured: list[Measured],
    close: Sequence[bool],
    method: AdaptiveMethod,
) -> Round:
    fine, least = finer(method.accuracy).accuracy, _LEAST_GAP * method.accuracy
    errors = np.array([relative_error(m.total) for m in measured])
    gaps = np.clip(least + 2 * (errors - fine), least, max(least, _MOST_GAP))
    targets = np.array([m.limit.target for m in measured])
    aims = -ndtri(targets - gaps * np.minimum(targets, 1 - targets))
    exact = (errors <= _FINE_ENOUGH * fine) | [m.total.pf == 0 for m in measured]
    return Round(at_design, measured, aims, exact | close)


def _scaled(probability: Probability, factor: float) -> Probability:
    lower, upper = probability.interval or (probability.pf, probability.pf)
    pf, interval = probability.pf * factor, (lower * factor, min(1.0, upper * factor))
    return replace(probability, pf=pf, interval=interval, index=None)
