"""Kriging on a live model: its runs feed a surrogate, whose estimates become probabilities."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.attribution.dependence import positions
from rbdo_mdao.assessment.earlier import MOST_REUSED, Earlier
from rbdo_mdao.assessment.journal import Journal
from rbdo_mdao.assessment.measurement import Findings, Measured, Stream, binding, calls_so_far
from rbdo_mdao.budget import Share
from rbdo_mdao.errors import ReplayStrayed, RunsPending
from rbdo_mdao.evaluation.events import Margins, columns_for
from rbdo_mdao.evaluation.live_model import LiveModel, ModelAtDesign
from rbdo_mdao.problem.limits import Cut, Event, Limit, Side, System, sides_of
from rbdo_mdao.reliability.kriging.acquisition import first_runs, in_batches
from rbdo_mdao.reliability.kriging.analysis import Kriging, learn
from rbdo_mdao.reliability.kriging.audit import FULL_RUNS
from rbdo_mdao.reliability.kriging.claims import NOT_AUDITED, concluded
from rbdo_mdao.reliability.kriging.estimation import LEAST_PROBABILITY, estimate
from rbdo_mdao.reliability.kriging.events import CANDIDATES, FailureEvent, Scatter
from rbdo_mdao.reliability.kriging.regression.emulator import Z95
from rbdo_mdao.reliability.kriging.surrogate import (
    FEW_ODD_RUNS,
    MOST_OUTPUTS,
    MOST_RUNS,
    Bound,
    Surrogate,
)
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.reliability.sobol import generator

T = TypeVar("T")

# The runs that kriging takes at most, unless a budget says otherwise.
_DEFAULT_RUNS = 300
# An aggregate of more members is learned as one output, as each member costs a process.
_MOST_MEMBERS = 40
# An input is idle if its slope at the failures is below this share of the steepest one's.
_IDLE_SLOPE = 1e-3
# In the inputs' scales: too short a step to change an output, but not to be stored apart.
_BESIDE = 1e-6
# Spare runs are taken so many at once, from among so many of the nearest.
_TAKEN_AT_ONCE = 25
_MOST_WEIGHED = 5000
# In deviations: within about this of a design, all runs are alike near.
_REACH = 5.0
_UNPROVEN = "it rests on a surrogate that has not proved itself, as a warning tells"


def scatter_at(at_design: ModelAtDesign) -> Scatter:
    random = at_design.random
    transform = at_design.transform
    return Scatter(
        random,
        transform.directions,
        at_design.inputs,
        lambda x: transform.to_u(x[:, random]),
        transform.gradient_to_u,
    )


class ModelSurrogate:
    """A surrogate of the outputs that decide `events`, and of the `others`, with its way to runs.

    `columns` has the model's column for each of the surrogate's, and `place` the reverse. `scales`
    are the surrogate's. It will `take` the `earlier` runs, which may lack an aggregate's members.
    """

    def __init__(
        self,
        live: LiveModel,
        events: Sequence[Event],
        scales: Array,
        earlier: Earlier | None,
        others: Sequence[int] = (),
    ) -> None:
        self.live = live
        asked = (*columns_for(events), *others)
        aggregates = {
            column: one
            for column, one in live.evaluator.backend.aggregates.items()
            if column in asked and 1 < len(one.columns) <= _MOST_MEMBERS
        }
        members = [column for one in aggregates.values() for column in one.columns]
        are_unknown = earlier and not earlier.known[:, members].any()
        if are_unknown or len(asked) + len(members) > MOST_OUTPUTS:
            aggregates = {}
            members = []
        self.columns = tuple(dict.fromkeys([*asked, *members]))
        self.place = {column: i for i, column in enumerate(self.columns)}
        pooled = {}
        for column, one in aggregates.items():
            sharpness = np.log(len(one.columns)) / (one.blur if one.largest else -one.blur)
            pooled[self.place[column]] = self._places(one.columns), sharpness
        self._sides = sides_of(events)
        bounds = map(self.bound, self._sides)
        by_hand = live.evaluator.backend.is_offline
        self.surrogate = Surrogate(scales, len(self.columns), bounds, pooled, by_hand)
        live.evaluator.guess = self._guess
        self.journal = Journal(live)
        self._sloped: tuple[int, ...] = ()
        self._failed = 0
        # Earlier runs for which there was no room: their inputs and values, and how many had it.
        self._spare = np.empty((0, len(scales))), np.empty((0, len(self.columns)))
        self._taken = 0

    @property
    def objective(self) -> int:
        """Its column in the surrogate."""
        return self.place[self.live.columns[0]]

    @property
    def has_all_gradients(self) -> bool:
        return len(self._sloped) == len(self.columns)

    def _places(self, columns: Iterable[int]) -> list[int]:
        return [self.place[column] for column in columns]

    def use_gradients(self, x: Array) -> None:
        """From now on, take as data the model's own partials that pass a test about the row `x`."""
        self._sloped = self.live.derivatives.proven(x, self.columns)

    def share(self, most: float = MOST_RUNS) -> Share:
        """Of the call's budget: at most `most` runs from now on, and no more than kriging takes."""
        budget = self.live.budget
        return budget.share(min(most, MOST_RUNS if budget.is_limited else _DEFAULT_RUNS))

    def run(self, x: Array) -> tuple[Array, Array, Array | None]:
        """A run that fails by chance, as for want of a licence, gives way to one right beside."""
        evaluator = self.live.evaluator
        made = evaluator.as_run(x)
        x = made.copy()
        linearize = bool(self._sloped)
        values = evaluator.values(x, self.columns, linearize)
        if evaluator.pending:
            raise RunsPending
        for row in np.flatnonzero(np.isnan(values).any(axis=1)):
            self._failed += 1
            if found := evaluator.retry_beside(
                x[row], self._tries(x[row]), self.columns, linearize
            ):
                x[row], values[row] = found
        if not linearize:
            return made, values, None
        gradients = np.full((*values.shape, x.shape[1]), np.nan)
        places = self._places(self._sloped)
        if len(rows := np.flatnonzero(np.isfinite(values[:, places]).any(axis=1))):
            gradients[rows[:, None], places] = evaluator.jacobians(x[rows], self._sloped)
        return made, values, gradients

    def _tries(self, x: Array) -> Array:
        """Steps beside a failed run. None once failures have shown a region of their own, unless
        this one lies where the model is surely defined."""
        count = 2
        fixed = self.live.fixed
        if not self.live.evaluator.failures.isolated and self._failed >= FEW_ODD_RUNS:
            domains = filter(None, map(self.surrogate.domain, self.place.values()))
            scores = [np.divide(*domain.warped(x[None])) for domain in domains]
            count = 1 if min(scores, default=0) > Z95 else 0
        step = _BESIDE * self.surrogate.scales
        # A design variable without scatter stays within its bounds.
        step[fixed] *= np.where((x + 2 * step)[fixed] > self.live.problem.upper[fixed], -1, 1)
        return np.outer(1 + np.arange(count), step)

    def add(self, x: Array) -> Array:
        x, values, gradients = self.run(x)
        self.surrogate.add(x, values, gradients)
        return values

    def _guess(self, x: Array, columns: Sequence[int]) -> Array:
        """NaN for the outputs that it does not stand for."""
        values = np.full((len(x), len(columns)), np.nan)
        for at, column in enumerate(columns):
            if column in self.place:
                values[:, [at]] = self.surrogate.mean(x, [self.place[column]])
        return values

    def has_run(self, x: Array) -> bool:
        return bool((self.surrogate.x == self.live.evaluator.as_run(x[None])).all(axis=1).any())

    def run_design(self, at_design: ModelAtDesign) -> Array:
        """With every output, since a result reports them all. It gives the surrogate's."""
        evaluator = self.live.evaluator
        x = at_design.means[None]
        with evaluator.retrying():
            evaluator.values(x, tuple(range(evaluator.backend.width)), bool(self._sloped))
        values = self.add(x)[0]
        # The run may have been made elsewhere, or only one beside it have given values.
        own = evaluator.values(x, self.columns)[0]
        return np.where(np.isnan(own), values, own)

    def rates(self, at_design: ModelAtDesign, column: int) -> Array:
        """An output's predicted derivatives to the design, at the means."""
        slopes = self.surrogate.gradient(at_design.means[None], [self.place[column]])
        return at_design.chain_at_means(slopes[0])[0]

    def take(self, earlier: Earlier, is_own: bool = False) -> None:
        """Learn from another run's points, with those of their gradients that have proved right."""
        is_proven = np.isin(self.columns, self._sloped)[:, None]
        rows, spare = earlier.rows_for(self.columns, self.surrogate.scales, is_own)
        if not is_own:
            self._spare = earlier.x[spare], earlier.values[spare][:, self.columns]
            self._taken = len(rows)
        for row in rows:
            gradients = None
            if row in earlier.jacobians:
                gradients = np.where(is_proven, earlier.jacobians[row][None, self.columns], np.nan)
            self.surrogate.add(earlier.x[[row]], earlier.values[None, row, self.columns], gradients)

    def take_about(self, at_design: ModelAtDesign) -> bool:
        """Take a few of the spare runs, if there is room: near this design, those whose error is
        the largest part of their distance from a limit."""
        x, values = self._spare
        if not (count := min(_TAKEN_AT_ONCE, MOST_REUSED - self._taken, len(x))):
            return False
        scales = np.where(at_design.deviations, at_design.deviations, self.surrogate.scales)
        steps = (x - at_design.means) / np.where(scales, scales, np.inf)
        beyond = np.maximum(np.linalg.norm(steps, axis=1) - np.sqrt(_REACH**2 + len(scales)), 0)
        rows = np.argsort(beyond, kind="stable")[:_MOST_WEIGHED]
        predicted = self.surrogate.mean(x[rows], self.place.values())
        every = self.event((side,) for side in self._sides)
        real = every.margins(values[rows])
        errors = np.abs(real - every.margins(predicted))
        with np.errstate(invalid="ignore"):
            parts = np.nan_to_num(errors / (errors + np.abs(real)), nan=1.0).max(axis=0, initial=0)
        rows = rows[np.argsort(-parts / (1 + beyond[rows] ** 2), kind="stable")[:count]]
        self.surrogate.add(x[rows], values[rows])
        self._spare = np.delete(x, rows, axis=0), np.delete(values, rows, axis=0)
        self._taken += count
        return True

    def notes(self) -> list[str]:
        if not (spare := len(self._spare[0])):
            return []
        return [
            f"The {spare + self._taken:,} past runs are too many for kriging. It took "
            f"{self._taken} rows: a spread of all, and those that matter most near this design."
        ]

    def unaudited(self, at_design: ModelAtDesign, events: Sequence[Event], seed: int) -> Findings:
        """How it stands while runs are pending."""
        rng = generator(seed, Stream.KRIGING)
        measured = []
        for event in events:
            total = Probability(np.nan, NOT_AUDITED, doubtful=True)
            if all(map(self.surrogate.emulator, self._places(event.columns))):
                found = estimate(
                    self.surrogate,
                    scatter_at(at_design),
                    rng,
                    self.event(event.cuts),
                    accuracy=Kriging.accuracy,
                )
                total = replace(
                    total,
                    pf=found.pf if found.pf > LEAST_PROBABILITY else 0.0,
                    interval=found.interval,
                )
            measured.append(Measured(event, total, doubt="it is not audited yet"))
        return Findings.of(measured)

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

    def bound(self, side: Side) -> Bound:
        return Bound(self.place[side.limit.column], side.sign, side.bound)

    def event(self, cuts: Iterable[Cut]) -> FailureEvent:
        """The failure of any of these, in the surrogate's terms."""
        return FailureEvent(tuple(tuple(map(self.bound, cut)) for cut in cuts))

    def measured(self, at_design: ModelAtDesign, event: Event, total: Probability) -> Measured:
        """With the members' shares and the idle inputs, which the surrogate gives without runs."""
        measured = Measured(event, total, doubt=_UNPROVEN if total.doubtful else "")
        if total.failures is None:
            return measured
        x = at_design.inputs(total.failures.u)
        weights = total.failures.weights
        places = self._places(event.columns)
        shares = dict[Limit, float]()
        if isinstance(event, System):
            blamed = Margins([event]).culprits(event, self.surrogate.mean(x, places))
            if failed := weights @ blamed.any(axis=1):
                shares = dict(zip(event.members, (weights @ blamed / failed).tolist(), strict=True))
        slopes = self.surrogate.gradient(x[:: 1 + len(x) // CANDIDATES], places)
        slopes = np.abs(slopes * at_design.deviations).max(axis=0)[:, at_design.random]
        idle = (slopes <= _IDLE_SLOPE * slopes.max(axis=1, keepdims=True)).all(axis=0)
        # Any input may be what makes the model fail to give a value.
        idle &= not (total.undefined or total.doubtful)
        return replace(measured, shares=shares, acting=positions(~idle), idle=positions(idle))


def measure_by_kriging(
    at_design: ModelAtDesign,
    events: Sequence[Event],
    options: Kriging,
    seed: int,
    earlier: Earlier | None,
) -> Findings:
    """Each event's probability, and that of any failure, from a new surrogate."""
    scales = at_design.deviations
    if earlier:  # Its runs may be of other designs.
        scales = np.where(scales > 0, scales, np.abs(earlier.x - at_design.means).mean(axis=0))
    before = calls_so_far(at_design)
    model = ModelSurrogate(at_design.live, events, scales, earlier)
    budget = model.share()
    # The test of the model's partials must leave room to learn and to audit.
    if budget.left > 2 * FULL_RUNS:
        model.use_gradients(at_design.inputs(np.zeros((1, at_design.dimension)))[0])
    rng = generator(seed, Stream.KRIGING, 0)
    first = first_runs(at_design.dimension, model.has_all_gradients, rng, options.batch)
    if earlier:
        model.take(earlier)
        while model.take_about(at_design):
            pass

    def measure() -> Findings:
        if (count := in_batches(model.surrogate.lacking(len(first)), options.batch)) > 0:
            model.add(at_design.inputs(first[: min(count, max(budget.left, 1))]))
        return measure_on(model, at_design, events, options, seed, budget)

    try:
        found = model.resumed(measure, at_design, measure)
    except RunsPending:
        found = model.unaudited(at_design, events, seed)
    return found.costing(calls_so_far(at_design) - before).warned(model.notes())


def measure_on(
    model: ModelSurrogate,
    at_design: ModelAtDesign,
    events: Sequence[Event],
    options: Kriging,
    seed: int,
    budget: Share,
    verifying: bool = False,
    upheld: bool = False,
) -> Findings:
    """Learn on at this design from a surrogate that has runs, and audit it on fresh ones.

    If `verifying`, an event far below its target is only bounded. `upheld` is as in `learn`.
    """
    rng = generator(seed, Stream.KRIGING)
    scatter = scatter_at(at_design)
    surrogate = model.surrogate
    counted = binding(at_design, events)
    asked = []
    for event in events:
        one = model.event(event.cuts)
        if event not in counted:
            systems = (
                i for i, e in enumerate(events) if isinstance(e, System) and event in e.members
            )
            one = replace(one, part_of=tuple(systems))
        asked.append(
            replace(one, target=event.target) if verifying else replace(one, goal=event.target)
        )

    def replay(x: Array, near: int) -> tuple[Array, int]:
        """The design that is verified has to run too, and need not wait for a batch of its own."""
        if verifying and options.batch > 1 and not model.has_run(at_design.means):
            x = np.insert(x[:-1], near, at_design.means, axis=0)
        return model.journal.audit_at(at_design.design, x, near)

    estimates = learn(surrogate, scatter, asked, options, budget, model.run, rng, replay, upheld)
    measured = []
    for event, found in zip(events, estimates, strict=True):
        total = concluded(surrogate, scatter, found, options.accuracy)
        measured.append(model.measured(at_design, event, total))
    own = [one.total for one in measured if one.event in counted]
    if len(own) < 2:
        lone = replace(own[0], warnings=(), undefined=0, audit=None) if own else None
        return Findings.of(measured, lone)
    any_failure = model.event(cut for event in counted for cut in event.cuts)
    union = estimate(surrogate, scatter, rng, any_failure, accuracy=options.accuracy)
    doubtful = any(total.doubtful for total in own)
    total = Probability(union.pf, own[0].method, union.interval, doubtful=doubtful)
    return Findings.of(measured, total)
