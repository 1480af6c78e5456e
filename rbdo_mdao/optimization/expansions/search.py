"""From the deterministic optimum to the true one, on expansions at the design points.

Each cycle runs the near limits at their design points, and optimizes on their margins within a
trust region. Once the design is about right, a scan looks for what the expansions cannot see, and
real runs correct them. A limit that fails either check is sampled alone, beside the others.

The search has converged when the margins are exact to first order at its design, and the checked
optimum on them gains less than `_TOLERANCE` of the objective: the KKT conditions, to that much.
"""

import logging
from collections import Counter
from collections.abc import Iterable
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.expansions import estimates
from rbdo_mdao.assessment.expansions.correction import correct
from rbdo_mdao.assessment.expansions.local_model import LocalModel
from rbdo_mdao.assessment.expansions.scan import Exploration, scan_lines
from rbdo_mdao.assessment.expansions.surface import Surface
from rbdo_mdao.assessment.measurement import SAMPLED, Aside, Measured
from rbdo_mdao.errors import Declined
from rbdo_mdao.evaluation.objective import Objective
from rbdo_mdao.optimization.correction.faces import Seed
from rbdo_mdao.optimization.correction.loop import correct as correct_by_sampling
from rbdo_mdao.optimization.cutting_planes import shortest_move
from rbdo_mdao.optimization.expansions.margins import Margins
from rbdo_mdao.optimization.outer_loop import OuterLoop, Solution
from rbdo_mdao.optimization.stage import Point, Stage
from rbdo_mdao.problem.design_problem import Event
from rbdo_mdao.reliability.probability import hazard
from rbdo_mdao.reliability.sampling.auto import Auto
from rbdo_mdao.reliability.sobol import generator

_log = logging.getLogger(__name__)

_PURPOSE = 15
# In all, and of those that find no feasible design.
_MOST_CYCLES, _MOST_INFEASIBLE = 40, 5
# An event that surprises the search so often in one way is sampled alone.
_MOST_STRIKES = 3
# The share of the objective that may be left to gain, and that at which the design is about right.
_TOLERANCE, _ABOUT_RIGHT = 3e-4, 5e-3
# That to which a cycle's own problem is solved.
_CYCLE_TOLERANCE = 1e-5
# In the variables' sizes: the first radius, the least, and that over which `_TOLERANCE` applies.
_FIRST_RADIUS, _LEAST_RADIUS, _FULL_RADIUS = 0.5, 0.01, 0.05
# In those sizes, and in deviations: over so short a step the margins need no further run.
_SHORT, _SMALL = 0.01, 0.1
# In deviations: a design that misses its aims by less than this is as good as on them.
_ON_AIM = 1e-3
# The region shrinks if a step loses more than this share of its promise, and else may grow.
_BELIED = 0.6
# The design aims below each target by a gap, which lets verification show that the target is met.
# In shares of the accuracy: the usual gap, the narrowest and the widest.
_GAP, _NARROWEST, _WIDEST = 0.6, 0.3, 1.6
# A wider gap spares runs, and may cost this share of the objective.
_PRICE_OF_GAPS = 2e-3
# No single gap may cost more than this share.
_DEAR = 0.01
# A gap is this many standard errors of a correction.
_ERRORS_IN_GAP = 4.0
# In deviations: an event that is safer than its aim by more needs no correction.
_BINDING = 0.25
# The runs with inflated scatter that a search takes at once. Verification takes its own.
_EXPLORED, _MOST_EXPLORATIONS = 48, 4
# In sizes: an exploration stands for the designs within this distance.
_STILL_NEAR = 0.15
# A correction by sampling takes about this many estimates of each event.
_ESTIMATES = 3
# A step of this share of the radius was stopped by it.
_EDGE = 0.99
# In sizes: the tangents are followed no further.
_FAR = 4.0
# The region is at least this many times the step to a feasible design, as the tangents have it.
_ROOM = 2.0
_SCAN = "scan", "An expansion is blind to bands, jumps and further modes."
_CORRECTION = "correction", "Real runs on the limits show how far off the expansions are."
# In deviations: a search that ends this much less safe than it has been has gone astray.
_ASTRAY = 1.0


@dataclass(frozen=True)
class Cycle:
    """A step on the margins. `before` and `after` are each event's, and `prices` the share of the
    objective that one deviation of each costs. The step has `gained` such a share."""

    margins: Margins
    solution: Solution
    before: Array
    after: Array
    prices: Array
    gained: float
    length: float
    is_confined: bool

    @property
    def promised(self) -> float:
        """The gain that is left when every margin has its price."""
        return self.gained + float(self.prices @ (self.after - self.before))

    @property
    def is_on_aim(self) -> bool:
        """Whether the design before the step is as good."""
        return self.before.min(initial=0) > -_ON_AIM and abs(self.gained) < _TOLERANCE

    @property
    def is_short(self) -> bool:
        binding = np.minimum(self.before, self.after) < _BINDING
        return self.length < _SHORT and bool(
            np.all(np.abs(self.after - self.before)[binding] < _SMALL)
        )


class ExpansionSearch:
    """`local` is its model of the limits, at the last design."""

    def __init__(self, outer: OuterLoop, method: Auto, seed: int, aside: Aside) -> None:
        # What the loop learns from the margins would mislead a route that follows.
        self._outer = copy(outer)
        self._outer.slopes = deepcopy(outer.slopes)
        self._method, self._seed, self._aside = method, seed, aside
        self._live, self._rng = outer.live, generator(seed, _PURPOSE)
        self._events = self._live.problem.events
        self._gaps = dict.fromkeys(self._events, _GAP * method.accuracy)
        self._radius, self._is_feasible = _FIRST_RADIUS, True
        self._explored_at: Array | None = None
        self._strikes = Counter[tuple[Event, str]]()
        self._sampled: dict[Event, Measured] = {}
        self._cycles = self._explorations = 0
        # The best of the cycles' least reserves.
        self._safest = -np.inf

    def run(self, start: Array) -> tuple[Solution, dict[Event, Measured]]:
        """Raises `Declined` if it has nothing to offer over sampling each limit."""
        at_design = self._live.at(start)
        if self._outer.kinked and len(self._events) == 1:
            raise Declined("the one limit has a kink at the deterministic optimum")
        if reason := estimates.obstacle(at_design):
            raise Declined(reason)
        self.local = LocalModel(at_design, self._events, self._seed, True)
        self._aim()
        self.local.step()
        solution, believed = self._converge(may_decline=True)
        if (
            not solution.feasible
            and min(self._reserves().values(), default=0) < self._safest - _ASTRAY
        ):
            raise Declined("they led away from the targets, to a design less safe than an earlier")
        return solution, believed

    def can_mend(self, unmet: Iterable[Event]) -> bool:
        """Whether a step back may meet these. Those that it has sampled would end as they did."""
        return self._is_feasible and any(event not in self._sampled for event in unmet)

    def step_back(self, unmet: Iterable[Event]) -> tuple[Solution, dict[Event, Measured]]:
        """Go on after a verification, whose runs have corrected the expansions, with wider gaps."""
        for event in unmet:
            self._gaps[event] = min(self._gaps[event] + _GAP * self._method.accuracy, 0.5)
        self.local.designing = True
        self._aim()
        self.local.move_to(self.local.at_design, {})
        return self._converge(may_decline=False)

    def _aim(self) -> None:
        """Runs lie where an event would just meet its aim or, while that is out of reach, fails."""
        targets = np.array([event.target for event in self._events], dtype=float)
        gaps = np.array(list(self._gaps.values()))
        aims = -ndtri(targets - gaps * np.minimum(targets, 1 - targets))
        self._aims = dict(zip(self._events, aims.tolist(), strict=True))
        lows = aims if self._is_feasible else np.minimum(aims, estimates.LOWEST)
        self.local.watch(
            {e: (low, self._aims[e]) for e, low in zip(self._events, lows, strict=True)}
        )

    def _converge(self, may_decline: bool) -> tuple[Solution, dict[Event, Measured]]:
        local, last, infeasible = self.local, None, 0
        for _ in range(_MOST_CYCLES):
            is_steady = not local.step()
            if last:
                self._resize(last, is_steady)
                self._give_up_the_erratic(last)
            if local.alone or (last and self._is_about_right(last)):
                local.settle()
            if last and self._is_about_right(last):
                self._check(last)
            if may_decline:
                self._refuse_if_no_better()
            is_ready = self._is_checked()
            if last and is_ready and self._sampled_stand(last):
                return self._concluded(last.solution)
            cycle = self._cycle()
            solution, is_confined = cycle.solution, cycle.is_confined
            if may_decline and is_ready and solution.feasible:
                self._refuse_if_gaps_are_dear(cycle)
            infeasible += not (solution.feasible or is_confined)
            if may_decline and infeasible > _MOST_INFEASIBLE:
                raise Declined("they found no design that meets the targets, nor the nearest")
            if solution.feasible != self._is_feasible and not (is_confined and self._is_feasible):
                self._is_feasible, is_ready = solution.feasible, False
                self._aim()
            # A step that the region cut short shows only a part of the gain.
            left = abs(cycle.promised) * max(is_confined * _FULL_RADIUS / self._radius, 1)
            is_ready &= solution.feasible or not is_confined
            if is_ready and left < _TOLERANCE and cycle.is_on_aim and not cycle.is_short:
                here = solution.stage.point(local.at_design.design)
                if not (self._sampled or solution.stage.broken_limits(here)):
                    return self._concluded(replace(solution, point=here))
            changes = cycle.margins.changes(solution.point.at_design)
            local.move_to(
                solution.point.at_design, dict(zip(cycle.margins.members, changes, strict=True))
            )
            is_optimal = left < _TOLERANCE or not is_confined
            # In noise, a cycle's own optimizer may fail once by chance.
            is_optimal &= solution.converged or not (last and last.solution.converged)
            if is_ready and cycle.is_short and is_optimal and self._is_checked():
                return self._concluded(solution)
            if is_confined and not solution.feasible:
                self._radius *= 4
            last = cycle
        if may_decline:
            raise Declined(f"the design did not settle in {_MOST_CYCLES} cycles")
        return self._concluded(replace(solution, converged=False))

    def _cycle(self) -> Cycle:
        outer, local, at_design = self._outer, self.local, self.local.at_design
        self._cycles += 1
        margins = Margins(local, self._surfaces(), self._aims, outer.kinked)
        here, sizes = margins.run(at_design), self._live.sizes_at(at_design)
        trust = self._radius * sizes
        if local.alone:
            alone = list(local.alone)
            seeds: list[list[Seed]] = [[] for _ in alone]
            with self._aside(*estimates.sampled_alone(local.alone)):
                solution, found = correct_by_sampling(
                    outer, alone, self._method, at_design.design, self._seed, seeds, margins
                )
            self._sampled = dict(zip(alone, found, strict=True))
        else:
            solution, trust = self._solve(margins, trust, sizes)
        end, count = solution.point, margins.rows
        scale = outer.slopes.scale(end, sizes)
        prices = _multipliers(solution, sizes)[len(end.inequalities) - count :] / scale
        cycle = Cycle(
            margins,
            solution,
            margins.of_events(here.margins),
            margins.of_events(end.inequalities[len(end.inequalities) - count :]),
            np.bincount(margins.owners, prices, len(margins.events)).astype(float),
            (
                Objective(at_design).real(at_design.nominal(self._live.columns, False)[0])[0]
                - end.objective
            )
            / scale,
            float(np.abs((end.design - at_design.design) / sizes).max()),
            bool(np.any(np.abs(end.design - at_design.design) > _EDGE * trust)) and not local.alone,
        )
        if not solution.broken:
            self._safest = max(self._safest, cycle.before.min(initial=0))
        _log.debug(
            "cycle %d: %d points, objective %.6g, step %.3g of %.3g, promise %.2g, margin %.3g",
            *(self._cycles, self._live.evaluator.points, end.objective),
            *(cycle.length, self._radius, cycle.promised, cycle.before.min(initial=0)),
        )
        return cycle

    def _solve(self, margins: Margins, trust: Array, sizes: Array) -> tuple[Solution, Array]:
        """Within the `trust` region, which grows as far as it must to hold a feasible design."""
        design, name = self.local.at_design.design, f"expansions-{self._cycles}"
        solve = partial(self._outer.solve, name, margins, design, _CYCLE_TOLERANCE)
        if self._is_feasible:
            trust = trust + _ROOM * sizes * _mending(
                Stage(self._live, margins).point(design), sizes
            )
            if (solution := solve(patient=False, trust=trust)).converged and solution.feasible:
                return solution, trust
            if not solution.feasible:
                trust = np.maximum(trust, _FAR * sizes)
        return solve(trust=trust), trust

    def _surfaces(self) -> dict[Event, Surface]:
        """Rough ones, until real runs have corrected the event."""
        local = self.local
        return {
            event: local.surface(event, self._gaps[event] / _ERRORS_IN_GAP)
            if event in local.scatters and local.surface(event).beta < self._aims[event] + _BINDING
            else local.surface(event)
            for event in local.expansions
        }

    def _reserves(self) -> dict[Event, float]:
        """By how many deviations each event clears its aim."""
        return {
            event: surface.beta - self._aims[event] for event, surface in self._surfaces().items()
        }

    def _shortfalls(self, last: Cycle) -> Array:
        """By how many deviations each event is less safe than the last step took it to be."""
        now = self._reserves()
        real = np.array([now.get(event, np.inf) for event in last.margins.events])
        return np.where(np.minimum(real, last.after) < _BINDING, last.after - real, 0).clip(-1)

    def _resize(self, last: Cycle, is_steady: bool) -> None:
        shortfalls, to_mend = self._shortfalls(last), -last.before.min(initial=0)
        if shortfalls.max(initial=0) > max(to_mend / 2, 2 * _BINDING):
            self._radius = max(min(self._radius, last.length) / 2, _LEAST_RADIUS)
            return
        # A step that mostly mends margins, or moves design points, says little of the region.
        if (to_mend > _BINDING and self._is_feasible) or not is_steady:
            return
        # A limit that did not bind has no price yet.
        prices = np.where(last.prices > 0, last.prices, last.prices.mean() * (shortfalls > 0))
        loss = prices @ shortfalls if last.solution.feasible else np.abs(shortfalls).max()
        promised = last.promised if last.solution.feasible else (last.after - last.before).max()
        if loss > _BELIED * promised or (last.solution.feasible and promised < _TOLERANCE):
            self._radius = max(min(self._radius, last.length) / 2, _LEAST_RADIUS)
        elif last.is_confined and loss < _BELIED / 2 * promised:
            self._radius *= 2

    def _give_up_the_erratic(self, last: Cycle) -> None:
        """Those whose margin is again and again off by more than a short step was to change it."""
        if last.length > _STILL_NEAR:
            return
        surprises = self._shortfalls(last) > np.maximum(np.abs(last.after - last.before), _BINDING)
        self._strike(compress(last.margins.events, surprises), "its design point does not settle")

    def _strike(self, events: Iterable[Event], reason: str) -> None:
        for event in events:
            self._strikes[event, reason] += 1
            if self._strikes[event, reason] >= _MOST_STRIKES:
                self.local.give_up(event, reason)

    def _is_about_right(self, last: Cycle) -> bool:
        is_near = min(self._reserves().values(), default=0) > -_BINDING or not self._is_feasible
        is_small = abs(last.gained) < _ABOUT_RIGHT or last.length < _FULL_RADIUS
        return is_near and (is_small or bool(self._sampled))

    def _uncorrected(self) -> list[Event]:
        local = self.local
        return [
            event
            for event, reserve in self._reserves().items()
            if reserve < _BINDING and event not in local.scatters and local.surface(event).crossings
        ]

    def _needs_a_scan(self) -> bool:
        """Further failures could not make a design feasible, nor undo the bound of a branch."""
        return self._is_feasible and self._live.problem.is_stocked(self.local.at_design.design)

    def _is_checked(self) -> bool:
        return not self._uncorrected() and (self._is_explored or not self._needs_a_scan())

    def _check(self, last: Cycle) -> None:
        """Scan, and then correct what binds, unless the scan has changed what that is."""
        if self._needs_a_scan() and not self._is_explored:
            with self._aside(*_SCAN):
                self._scan()
            if min(self._reserves().values(), default=0) < -_BINDING:
                return
        if events := self._uncorrected():
            with self._aside(*_CORRECTION):
                self._correct(events, last)

    def _scan(self) -> None:
        self._outer.on_stage("scanning")
        most = estimates.SCANNING * self._live.evaluator.remaining
        scan_lines(self.local, most)
        count = int(min(_EXPLORED, most / 3))
        # Where there was one further mode there may be more.
        gained = count > 1 and Exploration(self.local, count, self._rng).gained
        self._explorations += 1
        self._explored_at = None if gained else self.local.at_design.design

    @property
    def _is_explored(self) -> bool:
        """Other modes may have come up since, if the design has moved far."""
        at_design, at = self.local.at_design, self._explored_at
        if self._explorations >= _MOST_EXPLORATIONS or at is None:
            return self._explorations >= _MOST_EXPLORATIONS
        return bool(
            np.all(np.abs(at_design.design - at) <= _STILL_NEAR * self._live.sizes_at(at_design))
        )

    def _correct(self, events: list[Event], last: Cycle) -> None:
        """The more one run scatters, the wider the gap, as far as the objective can afford it."""
        self._outer.on_stage("correcting")
        local, accuracy = self.local, self._method.accuracy
        price = last.prices @ (1 / hazard(np.array([e.beta for e in last.margins.events])))
        widest = np.clip(
            _PRICE_OF_GAPS / (price or 1e-9), _NARROWEST * accuracy, _WIDEST * accuracy
        )

        def gap_for(scatter: float) -> float:
            return float(min(_GAP * accuracy + scatter, widest))

        def error_for(scatter: float) -> float:
            return gap_for(scatter) / _ERRORS_IN_GAP

        most = estimates.CORRECTING * self._live.evaluator.remaining
        correct(local, events, error_for, most, self._rng, _BINDING / 2)
        for event in filter(local.scatters.__contains__, events):
            self._gaps[event] = gap_for(local.scatters[event])
        shifted = [event for event in events if event not in local.scatters]
        self._strike(shifted, "every correction shifts it again")
        self._aim()

    def _refuse_if_gaps_are_dear(self, cycle: Cycle) -> None:
        """As near the least probability that any design has, where sampling aims more finely."""
        events = cycle.margins.events
        gaps = np.array([self._gaps[event] for event in events])
        costs = cycle.prices * gaps / hazard(np.array([event.beta for event in events]))
        if cycle.is_short and costs.max(initial=0) > _DEAR:
            raise Declined("the gap that they keep to a target costs too much of the objective")

    def _sampled_stand(self, last: Cycle) -> bool:
        """Whether the last correction by sampling holds as it is, since another would be dear."""
        return (
            bool(self._sampled)
            and self._sampled.keys() == self.local.alone.keys()
            and last.length < _FULL_RADIUS
            and np.abs(self._shortfalls(last)).max(initial=0) < _SMALL / 10
        )

    def _refuse_if_no_better(self) -> None:
        local, left = self.local, self._live.evaluator.remaining
        if not local.alone:
            return
        event, reason = next(iter(local.alone.items()))
        # Sampling is repeated as the others move, which pays only if those are the more.
        if sum(bool(surface.crossings) for surface in self._surfaces().values()) <= len(
            local.alone
        ):
            raise Declined(f"they do not hold for {event.label}: {reason}")
        if left < _ESTIMATES * SAMPLED * len(local.alone):
            raise Declined(
                f"they do not hold for {event.label} ({reason}), and the budget is too small to "
                "sample it"
            )

    def _concluded(self, solution: Solution) -> tuple[Solution, dict[Event, Measured]]:
        """A design may miss its aims and still meet the targets, which lie above them."""
        believed = dict(self._sampled)
        for event, surface in self._surfaces().items():
            found = estimates.described(event, surface, surface.pf, 0.0)
            believed[event] = replace(found, total=replace(found.total, interval=None))
        meets = all(one.total.pf <= (event.target or 0) for event, one in believed.items())
        feasible = solution.feasible or (meets and not solution.broken)
        return replace(solution, feasible=feasible), {e: believed[e] for e in self._events}


def _mending(point: Point, sizes: Array) -> Array:
    """In sizes: the shortest move to a design that is feasible by the tangents, if there is one."""
    model = point.at_design.problem
    room = np.clip((np.array([model.lower, model.upper]) - point.design) / sizes, -_FAR, _FAR)
    slopes = point.rates().inequalities * sizes
    movable = slopes.any(axis=1)
    move = shortest_move(slopes[movable], -point.inequalities[movable], *room)
    return np.full(len(sizes), _FAR / _ROOM) if move is None else np.abs(move)


def _multipliers(solution: Solution, sizes: Array) -> Array:
    """Of the inequalities, from the KKT conditions by least squares."""
    point, stage = solution.point, solution.stage
    rates, room = point.rates(), 1e-6 * sizes
    free = (point.design > stage.lower + room) & (point.design < stage.upper - room)
    active = point.inequalities < _ON_AIM * np.abs(rates.inequalities) @ sizes
    multipliers = np.zeros(len(active))
    if not active.any():
        return multipliers
    bounds = np.diag(np.where(point.design > stage.lower + room, -1.0, 1.0))[~free] / sizes
    normals = np.vstack([rates.inequalities[active], rates.equalities, -rates.equalities, bounds])
    lengths = np.linalg.norm(normals * sizes, axis=1) + np.finfo(float).tiny
    found = nnls((normals * sizes).T / lengths, rates.objective * sizes, maxiter=50 * len(normals))[
        0
    ]
    multipliers[active] = (found / lengths)[: active.sum()]
    return multipliers
