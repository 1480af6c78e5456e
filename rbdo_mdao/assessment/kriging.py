"""Kriging on a live model: its runs feed a surrogate, whose estimates become probabilities."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.dependence import positions
from rbdo_mdao.assessment.earlier import Earlier
from rbdo_mdao.assessment.journal import Journal
from rbdo_mdao.assessment.measurement import Measured, binding, calls_so_far
from rbdo_mdao.errors import ReplayStrayed
from rbdo_mdao.evaluation.events import Margins, columns_for
from rbdo_mdao.evaluation.live_model import LiveModel, ModelAtDesign
from rbdo_mdao.problem.design_problem import Event, Limit, System, sides_of
from rbdo_mdao.reliability.kriging import events as learning
from rbdo_mdao.reliability.kriging.analysis import DEFAULT_RUNS, Kriging, learn
from rbdo_mdao.reliability.kriging.audit import FULL_RUNS, LEAST_RUNS
from rbdo_mdao.reliability.kriging.estimation import estimate
from rbdo_mdao.reliability.kriging.learning import first_runs
from rbdo_mdao.reliability.kriging.stopping import concluded
from rbdo_mdao.reliability.kriging.surrogate import (
    MOST_MEMBERS,
    MOST_OUTPUTS,
    MOST_RUNS,
    Bound,
    Surrogate,
)
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.reliability.sobol import generator

T = TypeVar("T")

_FIRST_PURPOSE, _PURPOSE = 11, 12
# The test of a model's partials takes up to this many runs.
_TEST_RUNS = 8
# An input is idle if its slope at the failures is below this share of the steepest one's.
_IDLE_SLOPE = 1e-3
_SLOPE_ROWS = 200
# So many failures may all be chance. A later one may be if the model is surely defined there, by
# so many deviations of its domain's process.
_CHANCE_FAILURES, _SURELY_DEFINED = 3, 2.0
# In the inputs' scales: too short a step to change an output, but not to be stored apart.
_BESIDE = 1e-6
_UNPROVEN = "it rests on a surrogate that has not proved itself, as a warning tells"


def scatter_at(at_design: ModelAtDesign) -> learning.Scatter:
    return learning.Scatter(
        at_design.random,
        at_design.transform.directions,
        at_design.inputs,
        lambda x: at_design.transform.to_u(x[:, at_design.random]),
    )


class ModelSurrogate:
    """A surrogate of the outputs that decide `events`, and of the `others`, with its way to runs.

    `columns` has the model's column for each of the surrogate's; `scales` are the surrogate's.
    """

    def __init__(
        self, live: LiveModel, events: Sequence[Event], scales: Array, others: Sequence[int] = ()
    ) -> None:
        self.live = live
        asked = (*columns_for(events), *others)
        known = live.evaluator.backend.aggregates
        aggregates = {c: known[c] for c in asked if c in known}
        aggregates = {c: a for c, a in aggregates.items() if len(a.columns) <= MOST_MEMBERS}
        members = [column for aggregate in aggregates.values() for column in aggregate.columns]
        if len(asked) + len(members) > MOST_OUTPUTS:
            aggregates, members = {}, []
        self.columns = tuple(dict.fromkeys([*asked, *members]))
        self.place = {column: i for i, column in enumerate(self.columns)}
        self.surrogate = Surrogate(
            scales,
            len(self.columns),
            [Bound(self.place[s.limit.column], s.sign, s.bound) for s in sides_of(events)],
            {
                self.place[column]: (tuple(self.place[c] for c in gathered), largest)
                for column, (gathered, largest, _) in aggregates.items()
            },
        )
        self.journal = Journal(live)
        self.sloped: tuple[int, ...] = ()
        self._asked = self._failed = 0

    def use_gradients(self, x: Array) -> None:
        """From now on, take as data the model's own partials that pass a test about the row `x`."""
        self.sloped = self.live.derivatives.proven(x, self.columns)

    def run(self, x: Array) -> tuple[Array, Array | None]:
        """A run that fails by chance, as for want of a licence, gives way to one right beside."""
        evaluator, x = self.live.evaluator, x.copy()
        values = self._values(x)
        for row in np.flatnonzero(np.isnan(values).any(axis=1)):
            for tried in range(self._tries(x[row])):
                if evaluator.remaining <= evaluator.reserve:
                    break
                beside = self._beside(x[row], 1 + tried)
                if not np.isnan(again := self._values(beside[None])[0]).any():
                    x[row], values[row] = beside, again
                    evaluator.failures.isolated += 1
                    break
        if not self.sloped:
            return values, None
        gradients = np.full((*values.shape, x.shape[1]), np.nan)
        places = [self.place[column] for column in self.sloped]
        if len(rows := np.flatnonzero(np.isfinite(values[:, places]).any(axis=1))):
            gradients[rows[:, None], places] = evaluator.jacobians(x[rows], self.sloped)
        return values, gradients

    def _values(self, x: Array) -> Array:
        self._asked += len(x)
        values = self.live.evaluator.values(x, self.columns, linearize=bool(self.sloped))
        self._failed += int(np.isnan(values).any(axis=1).sum())
        return values

    def _tries(self, x: Array) -> int:
        """None once failures have shown a region of their own, unless this one lies outside."""
        if self.live.evaluator.failures.isolated or self._failed <= _CHANCE_FAILURES:
            return 2
        domains = filter(None, map(self.surrogate.domain, range(len(self.columns))))
        scores = [np.divide(*domain.warped(x[None]))[0] for domain in domains]
        return int(min(scores, default=0) > _SURELY_DEFINED)

    def _beside(self, x: Array, steps: int) -> Array:
        """A design variable without scatter stays within its bounds."""
        model, fixed, step = self.live.problem, self.live.fixed, _BESIDE * self.surrogate.scales
        step[fixed] *= np.where(x[fixed] + steps * step[fixed] > model.upper[fixed], -1, 1)
        return x + steps * step

    def allowance(self, most: float = MOST_RUNS) -> Callable[[], int]:
        """Tells how many runs are left of `most` from now on, within the evaluator's budget."""
        evaluator = self.live.evaluator
        most = min(most, DEFAULT_RUNS if evaluator.budget == math.inf else MOST_RUNS)
        asked, points = self._asked, evaluator.points

        def left() -> int:
            # A point that is known costs none, and one that is retried several.
            spent = max(self._asked - asked, evaluator.points - points)
            return int(max(min(most - spent, evaluator.remaining), 0))

        return left

    def add(self, x: Array) -> None:
        self.surrogate.add(x, *self.run(x))

    def take(self, earlier: Earlier, is_own: bool = False) -> None:
        """Learn from another run's points, with those of their gradients that have proved right."""
        rows = earlier.rows_for(self.columns, self.surrogate.scales, is_own)
        gradients = np.full((len(rows), len(self.columns), earlier.x.shape[1]), np.nan)
        places = [self.place[column] for column in self.sloped]
        for at, row in enumerate(rows.tolist()):
            if row in earlier.jacobians:
                gradients[at, places] = earlier.jacobians[row][list(self.sloped)]
        self.surrogate.add(earlier.x[rows], earlier.values[rows][:, self.columns], gradients)

    def resumed(self, work: Callable[[], T], at_design: ModelAtDesign, again: Callable[[], T]) -> T:
        """Do the work as a replay. If that strays, take the stored runs as they are, and go on.

        A last digit or a larger budget changes the next point, and with it all that follow.
        """
        awaited = partial(self.journal.unreplayed, at_design.means, self.surrogate.scales == 0)
        with suppress(ReplayStrayed), self.live.evaluator.replaying(awaited):
            return work()
        if earlier := self.journal.recall(awaited()):
            self.take(earlier, is_own=True)
        return again()

    def event(self, *events: Event, target: float | None = None) -> learning.Event:
        """The failure of any of these, in the surrogate's terms."""
        cuts = (
            tuple(Bound(self.place[side.limit.column], side.sign, side.bound) for side in cut)
            for event in events
            for cut in event.cuts
        )
        return learning.Event(tuple(dict.fromkeys(cuts)), target)

    def measured(self, at_design: ModelAtDesign, event: Event, total: Probability) -> Measured:
        """With the members' shares and the idle inputs, which the surrogate gives without runs."""
        measured = Measured(event, total, doubt=_UNPROVEN * total.doubtful)
        if total.failures is None:
            return measured
        u, weights = total.failures.u, total.failures.weights
        places, shares = [self.place[column] for column in event.columns], dict[Limit, float]()
        if isinstance(event, System):
            outputs = self.surrogate.mean(at_design.inputs(u), places)
            blamed = Margins([event]).culprits(event, outputs)
            if failed := weights @ blamed.any(axis=1):
                shares = dict(zip(event.members, (weights @ blamed / failed).tolist(), strict=True))
        x = at_design.inputs(u[:: 1 + len(u) // _SLOPE_ROWS])
        slopes = np.abs(self.surrogate.gradient(x, places) * at_design.deviations).max(axis=0)
        acts = ~(slopes <= _IDLE_SLOPE * slopes.max(axis=1, keepdims=True)).all(axis=0)[
            at_design.random
        ]
        # Any input may be what makes the model fail to give a value.
        acts |= bool(total.undefined) or total.doubtful
        return replace(measured, shares=shares, acting=positions(acts), idle=positions(~acts))


def measure_by_kriging(
    at_design: ModelAtDesign,
    events: Sequence[Event],
    options: Kriging,
    seed: int,
    earlier: Earlier | None = None,
) -> tuple[list[Measured], Probability | None]:
    """Each event's probability, and that of any failure, from a new surrogate."""
    scales = at_design.deviations
    if earlier:  # Its runs may be of other designs.
        scales = np.where(scales > 0, scales, np.abs(earlier.x - at_design.means).mean(axis=0))
    before, model = calls_so_far(at_design), ModelSurrogate(at_design.live, events, scales)
    left = model.allowance()
    if left() >= _TEST_RUNS + LEAST_RUNS + FULL_RUNS:
        model.use_gradients(at_design.inputs(np.zeros((1, at_design.dimension)))[0])
    sloped = len(model.sloped) == len(model.columns)
    first = first_runs(at_design.dimension, sloped, generator(seed, _FIRST_PURPOSE))
    if earlier:
        model.take(earlier)

    def measure() -> tuple[list[Measured], Probability | None]:
        model.add(at_design.inputs(first[: max(min(left(), len(first) - len(model.surrogate)), 1)]))
        return measure_on(model, at_design, events, options, seed, most=left())

    measured, union = model.resumed(measure, at_design, measure)
    return [replace(one, calls=calls_so_far(at_design) - before) for one in measured], union


def measure_on(
    model: ModelSurrogate,
    at_design: ModelAtDesign,
    events: Sequence[Event],
    options: Kriging,
    seed: int,
    *,
    verifying: bool = False,
    most: float = MOST_RUNS,
) -> tuple[list[Measured], Probability | None]:
    """Learn on at this design from a surrogate that has runs, and audit it on fresh ones.

    It adds at most `most` runs, within the evaluator's budget. If `verifying`, an event far below
    its target is only bounded.
    """
    before, rng, scatter = calls_so_far(at_design), generator(seed, _PURPOSE), scatter_at(at_design)
    counted = binding(at_design, events)
    asked = [
        replace(
            model.event(event, target=event.target if verifying else None),
            part_of=_systems_of(event, events, counted),
            goal=None if verifying else event.target,
        )
        for event in events
    ]
    left = model.allowance(most)
    plan = partial(model.journal.audit_at, at_design.design)
    learned = learn(model.surrogate, scatter, asked, options, left, model.run, rng, plan)
    totals = concluded(model.surrogate, learned, options.accuracy)
    calls = calls_so_far(at_design) - before
    measured = [
        replace(model.measured(at_design, event, total), calls=calls)
        for event, total in zip(events, totals, strict=True)
    ]
    own = [total for event, total in zip(events, totals, strict=True) if event in counted]
    if len(own) < 2:
        return measured, replace(own[0], warnings=(), undefined=0, audit=None) if own else None
    union = estimate(model.surrogate, scatter, model.event(*counted), rng, None, options.accuracy)
    doubtful = any(total.doubtful for total in own)
    return measured, Probability(union.pf, own[0].method, union.interval, doubtful=doubtful)


def _systems_of(event: Event, events: Sequence[Event], counted: Sequence[Event]) -> tuple[int, ...]:
    """The places of the systems that a failure mode is a member of."""
    if event in counted:
        return ()
    return tuple(i for i, e in enumerate(events) if isinstance(e, System) and event in e.members)
