"""The expansions of every event at one design, and the runs that keep them at the design points.

One gradient at the means screens all limits. Only those near their targets get runs of their own,
in steps of the advanced mean value method (Wu, Millwater and Cruse, AIAA Journal 28, 1990) that all
take together. Such a run lies at the mean of the inputs on the limit, so that its gradient is that
of the probability even where skewed inputs give the limit several design points.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.expansions.expansion import Coordinates, Expansion, Union
from rbdo_mdao.assessment.expansions.surface import NEAR, Lines, Surface, surface_of
from rbdo_mdao.evaluation.events import columns_for
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.problem.design_problem import Event, Side
from rbdo_mdao.reliability.sobol import generator

_PURPOSE = 17
# In deviations: a design point that moves by less keeps its run, and two this close share one.
_SETTLED = 0.2
# In deviations: an expansion that is predicted to clear its index by less runs at each design.
_BINDING = 0.6
# In deviations: one that is predicted to have gained more than this runs again too.
_DRIFTED = 8.0
# In deviations: a run that its old slopes explain this well needs no new differences.
_LINEAR = 1e-3
# A slope below this share of the steepest lets other limits choose that input in a shared run.
_IDLE = 1e-4
# A side without scatter is kept inside by this share of its change over the design's widths.
_HAIR = 1e-5
# Two expansions of a side are of one mode if the cosine of their gradients is above this.
_SAME_MODE = 0.9
# A correction lasts while the cosine of the gradient to the one that it was made on is above this.
_SAME_SHAPE = 0.97
# With more modes in one output, or scales that differ by more, one mode can mask another.
_MOST_MODES, _MOST_SCALES = 24, 5.0
# In deviations: a sharp KS function is no further than this from its worst member.
_SHARP = 0.15
_MOST_STEPS = 10
_STRIDES = 0.1, 2.0
UNDEFINED = "the model is undefined near the limit"
# Bounds the memory of the Jacobians that are held at once.
_MOST_FLOATS = 2**23


# Inputs at which an event was much nearer to failing than this one of its expansions had it.
Lead = tuple[Event, Expansion, Array]


class Request(NamedTuple):
    """A run that is wanted at the inputs `z`, of which only those that are `needed` matter."""

    event: Event
    old: Expansion
    z: Array
    needed: np.ndarray


class _Sampled(NamedTuple):
    state: object
    error: float
    least: int
    surface: Surface


class LocalModel:
    """`indices` holds the range of each event's index in which its runs are to lie.

    An event whose expansions fail a check moves to `alone`, with the reason. Those in `scatters`
    are corrected by real runs, of which one scatters by that share of the probability. Unless
    `designing`, no derivative to the design is taken. `scanned` counts the lines of the scan.
    """

    def __init__(
        self, at_design: ModelAtDesign, events: Sequence[Event], seed: int, designing: bool
    ) -> None:
        self.at_design, self.seed, self.designing = at_design, seed, designing
        self.lines = Lines(at_design.dimension, generator(seed, _PURPOSE))
        modes = [
            m for event in events for side in event.sides for m in at_design.live.modes_of(side)
        ]
        self.columns = tuple(
            dict.fromkeys([*columns_for(events), *(m.limit.column for m in modes)])
        )
        self.coordinates = Coordinates(at_design)
        self._place = {column: place for place, column in enumerate(self.columns)}
        self.indices: dict[Event, tuple[float, float]] = {}
        self.expansions: dict[Event, list[Expansion]] = {}
        self.alone: dict[Event, str] = {}
        self.scatters: dict[Event, float] = {}
        self.scanned = 0
        self._surfaces: dict[Event, _Sampled] = {}

    def watch(self, indices: Mapping[Event, tuple[float, float]]) -> None:
        """Set these events' ranges, and expand the new ones at the means."""
        new = [event for event in indices if event not in self.indices]
        self.indices |= indices
        at_design, unknown = self.at_design, np.full(len(self.at_design.means), np.nan)
        for event in new:
            self.expansions[event] = [
                Expansion(
                    side, np.zeros(at_design.dimension), 0.0, unknown, 0 * at_design.design, 1.0
                )
                for side in event.sides
            ]
        self._expand_at_means(new)
        split = []
        for event in filter(self.expansions.__contains__, new):
            members = [one for whole in self.expansions[event] for one in self._parts(whole)]
            split += [event] * (members != self.expansions[event])
            self.expansions[event] = members
        self._expand_at_means(split)

    def _parts(self, whole: Expansion) -> list[Expansion]:
        """A sharp KS function is the union of its members, and a blunt one is smooth by itself."""
        live, side = self.at_design.live, whole.side
        modes, aggregates = live.modes_of(side), live.evaluator.backend.aggregates
        if not modes or aggregates[side.limit.column].blur > _SHARP * whole.scale:
            return [whole]
        unknown = np.nan * whole.slopes
        return [replace(whole, side=mode, aggregate=side, slopes=unknown) for mode in modes]

    def move_to(self, at_design: ModelAtDesign, changes: Mapping[Expansion, float]) -> None:
        """Go on at another design, at which the margins are predicted to have changed so."""
        self.at_design, self.coordinates = at_design, Coordinates(at_design)
        for event, members in self.expansions.items():
            for k, one in enumerate(members):
                value = one.value + one.scale * (change := changes.get(one, 0.0))
                stride = one.stride if event in self.scatters else one.stride or 1.0
                members[k] = replace(
                    one, value=value, stride=stride, carried=True, drift=one.drift + change
                )
        self._expand_at_means(list(self.expansions))

    def give_up(self, event: Event, reason: str) -> None:
        self.alone.setdefault(event, reason)
        self.expansions.pop(event, None)

    def union(self, event: Event) -> Union:
        return Union(self.at_design, self.coordinates, self.expansions[event])

    def surface(self, event: Event, error: float = np.inf, least: int = 0) -> Surface:
        """Sampled to this relative error, by at `least` so many lines, or better."""
        state = list(self.expansions[event]), self.indices[event], self.lines
        known = self._surfaces.get(event)
        if not known or known.state != state or known.error > error or known.least < least:
            found = surface_of(self.union(event), self.lines, *self.indices[event], error, least)
            self._surfaces[event] = known = _Sampled(state, error, least, found)
        return known.surface

    def errors(self, union: Union, z: Array, outputs: Array) -> tuple[Array, Array, np.ndarray]:
        """At runs with these `outputs`: the union's margin, by how much the real one is greater,
        and the member that stands for the real one."""
        margins = union.margins(z)
        real, owners = np.full(len(z), np.inf), np.zeros(len(z), dtype=int)
        by_side: dict[Side, list[int]] = {}
        for place, member in enumerate(union.members):
            by_side.setdefault(member.limited, []).append(place)
        for side, places in by_side.items():
            lowest = np.array(places)[margins[:, places].argmin(axis=1)]
            own = self.margin(side, outputs) / union.scales[lowest]
            owners = np.where(own < real, lowest, owners)
            real = np.minimum(real, own)
        return margins.min(axis=1), real - margins.min(axis=1), owners

    def margin(self, side: Side, outputs: Array) -> Array:
        return side.margin(outputs[..., self._place[side.limit.column]])

    def step(self, events: Iterable[Event] | None = None) -> list[Event]:
        """Run every near expansion whose design point or design has moved, all in one batch.

        It gives the events with a design point that has.
        """
        requests, moved = [], {}
        for event in self.expansions if events is None else events:
            surface = self.surface(event)
            for k, old in enumerate(surface.union.members):
                if request := self._next_run(event, surface, k):
                    requests.append((request, old, surface.level))
        found = self._run([request for request, _, _ in requests])
        for ((event, *_), old, level), new in zip(requests, found, strict=True):
            if event not in self.expansions:
                continue
            # Where the design is far from its aim, it has yet to move away from what is undefined.
            if not new and level > -_BINDING:
                self.give_up(event, UNDEFINED)
            if not new or self._takes(event, old, new):
                moved[event] = self.scatters.pop(event, None)
        return [event for event in moved if event in self.expansions]

    def _takes(self, event: Event, old: Expansion, new: Expansion) -> bool:
        """Take in the run that `old` asked for, and tell whether a design point has moved."""
        has_moved, cosine = new.aim is not old.aim, self._cosine(new, old)
        if not has_moved and event in self.scatters and cosine > _SAME_SHAPE:
            # The fit to many runs knows the shape better than this one gradient does.
            self._adopt(event, old, replace(new, slopes=old.slopes, scale=old.scale))
            return False
        if old.aim is None or cosine > _SAME_MODE or not self._masks(new, old):
            self._adopt(event, old, new)
            return has_moved or event in self.scatters
        if has_moved and old in self.expansions[event]:  # It would only come here again.
            self._adopt(event, old, replace(old, stride=0.0))
        if is_news := not self._twin(event, new):
            self._adopt(event, None, _unfitted(new, aim=new.u))
        return is_news

    def _next_run(self, event: Event, surface: Surface, member: int) -> Request | None:
        old, z = surface.union.members[member], surface.union.anchors[member]
        high = self.indices[event][1]
        reserve = surface.betas[member] - high
        if old.aim is None and (reserve > NEAR or member not in surface.crossings):
            return None
        aim = surface.guides[member].direction * min(surface.indices[member], high + NEAR)
        if member in surface.crossings and reserve < NEAR:
            centre = surface.crossings[member].centre
        else:
            centre = self.coordinates.of(aim)
        needed = self._needed(event, old)
        if old.aim is None:
            return Request(event, replace(old, aim=aim), centre, needed)
        # A mode that is far from binding need only have left the run that led to it.
        may_move = old.stride and (reserve < NEAR or not np.any(old.turn))
        if (distance := np.linalg.norm(turn := aim - old.aim)) <= _SETTLED or not may_move:
            # A large gain that is only predicted may not be there at all.
            doubted = old.drift if old.drift > _DRIFTED else 0.0
            is_due = old.carried and reserve - doubted < _BINDING
            return Request(event, old, z, needed) if is_due else None
        last_aim = old.aim
        if distance > _BINDING:
            old = replace(_unfitted(old, old.aim), turn=old.turn, stride=old.stride)
        # On a concave limit whole steps swing to and fro, which Aitken's relaxation damps.
        change = turn - old.turn
        stride = -old.stride * np.sum(old.turn * change) / (change @ change or 1.0)
        stride = np.clip(stride, *_STRIDES) if stride > 0 else 1.0
        new = replace(old, aim=last_aim + stride * turn, turn=turn, stride=stride)
        return Request(event, new, z + stride * (centre - z), needed)

    def settle(self, events: Iterable[Event] | None = None) -> list[Event]:
        """Step until no design point moves. It gives the events in which one still does."""
        moving = every = list(self.expansions if events is None else events)
        for _ in range(_MOST_STEPS):
            moving = self.step(moving)
        for event in filter(self.expansions.__contains__, every):
            self._check_scales(event)
        return [event for event in moving if event in self.expansions]

    def follow(self, leads: Sequence[Lead], stride: float = 1.0) -> set[Event]:
        """Search for a further mode from each of these inputs, at which the expansion was too safe.

        It gives the events that have gained one which matters. The others stay as they were, but
        for a side that has had no run of its own. Without a `stride`, each run's own tangent stays.
        """
        everything, before = np.ones(self.at_design.dimension, dtype=bool), {}
        requests = [Request(event, _unfitted(old), z, everything) for event, old, z in leads]
        for (event, *_), new in zip(requests, self._run(requests), strict=True):
            if not new:
                self.give_up(event, UNDEFINED)
            elif not new.slopes[self.at_design.random].any():
                self.give_up(event, "it nearly fails where it has no slope")
            elif not (twin := self._twin(event, new)) or twin.aim is None:
                before[event] = list(self.expansions[event]), self._modes(event)
                self._adopt(event, None, replace(new, aim=new.u, stride=stride))
        scatters, gained = dict(self.scatters), set()
        self.settle(before.keys())
        for event, (members, modes) in before.items():
            if event not in self.expansions:
                continue
            if self._modes(event) > modes:
                self.scatters.pop(event, None)
                gained.add(event)
            elif (
                stride
                and event in scatters
                and _sides_run(members) == _sides_run(self.expansions[event])
            ):
                self.expansions[event], self.scatters[event] = members, scatters[event]
        return gained

    def _modes(self, event: Event) -> int:
        """How many of its expansions have had a run, and matter."""
        surface = self.surface(event)
        if surface.beta > self.indices[event][1] + _BINDING:
            return 0
        has_run = [one.aim is not None for one in surface.union.members]
        return int(np.sum(has_run & (surface.betas < surface.beta + NEAR)))

    def _check_scales(self, event: Event) -> None:
        surface = self.surface(event)
        members = surface.union.members
        near, least = Counter(members[k].side for k in surface.crossings), dict[Side, float]()
        for one in members:
            least[one.side] = min(one.scale, least.get(one.side, np.inf))
        if max(near.values(), default=0) > _MOST_MODES or any(
            members[k].scale > _MOST_SCALES * least[members[k].side] for k in surface.crossings
        ):
            self.give_up(event, "its modes are too many or too unlike, so one may mask another")

    def _masks(self, new: Expansion, old: Expansion) -> bool:
        """Whether the old mode may still lie beneath the other one that its run has met."""
        union = Union(self.at_design, self.coordinates, [_unfitted(old)])
        margin = float(union.margins(self.coordinates.of(new.u), 0))
        return new.value < old.scale * (margin + _SETTLED)

    def _needed(self, event: Event, expansion: Expansion) -> np.ndarray:
        """The inputs that its run must have right. Others might bring another mode to the top."""
        slopes = np.abs(expansion.slopes[self.at_design.random]) * self.coordinates.std
        modes = sum(one.side == expansion.side for one in self.expansions[event])
        return (slopes > _IDLE * slopes.max()) | (modes > 1)

    def _adopt(self, event: Event, old: Expansion | None, new: Expansion) -> None:
        """In the place of `old`, of an expansion of the same mode, and of one at the means."""
        members = self.expansions[event]
        if old in members:
            members[members.index(old)] = new
        else:
            members.append(new)
        twin = self._twin(event, new)
        members[:] = [
            one
            for one in members
            if one is new or not (one is twin or (one.side == new.side and one.aim is None))
        ]

    def _twin(self, event: Event, new: Expansion) -> Expansion | None:
        others = [one for one in self.expansions[event] if one is not new and one.side == new.side]
        return next((one for one in others if self._cosine(new, one) > _SAME_MODE), None)

    def _cosine(self, new: Expansion, old: Expansion) -> float:
        slopes = np.array([new.slopes, old.slopes])[:, self.at_design.random]
        own, other = self.at_design.transform.gradient_to_u(np.array([new.u, new.u]), slopes)
        return float(own @ other / (np.linalg.norm(own) * np.linalg.norm(other) or 1.0))

    def _expand_at_means(self, events: Iterable[Event]) -> None:
        z = np.zeros(self.at_design.dimension)
        requests = [
            Request(event, one, z, z != 0)
            for event in events
            for one in self.expansions[event]
            if one.aim is None
        ]
        for (event, old, *_), new in zip(requests, self._run(requests), strict=True):
            if not new:
                self.give_up(event, UNDEFINED)
            elif members := self.expansions.get(event):
                members[members.index(old)] = new

    def _run(self, requests: Sequence[Request]) -> list[Expansion | None]:
        """The expansion that each request leads to, or None where the model is undefined."""
        if not requests:
            return []
        at_design, z = self.at_design, _shared_runs(requests)
        runs, rows = np.unique(z, axis=0, return_inverse=True)
        x = np.tile(at_design.means, (len(runs), 1))
        x[:, at_design.random] += self.coordinates.std * runs
        size = max(
            1, _MOST_FLOATS // (at_design.live.evaluator.backend.width * len(at_design.means))
        )
        found: dict[int, Expansion] = {}
        for first in range(0, len(x), size):
            own = np.flatnonzero((first <= rows) & (rows < first + size))
            some = [requests[i].old for i in own.tolist()]
            expanded = self._expanded(some, x[first : first + size], rows[own] - first)
            found |= zip(own.tolist(), expanded, strict=True)
        each = (found[place] for place in range(len(requests)))
        return [
            new if np.isfinite([new.value, new.scale, *new.rates]).all() else None for new in each
        ]

    def _expanded(self, olds: list[Expansion], x: Array, rows: np.ndarray) -> list[Expansion]:
        """Each of `olds` anew, about its own row of the inputs `x`."""
        at_design, derivatives = self.at_design, self.at_design.live.derivatives
        outputs = derivatives.values(x, self.columns)
        nominal = at_design.nominal(self.columns, linearize=True)
        values = np.array(
            [self.margin(o.side, outputs[r]) for o, r in zip(olds, rows, strict=True)]
        )
        slopes = np.array([old.slopes for old in olds])
        signs = np.array([old.side.sign for old in olds])
        places = np.array([self._place[old.side.limit.column] for old in olds])

        predicted = [self.margin(old.side, nominal) for old in olds]
        predicted += np.sum(slopes * (x - at_design.means)[rows], axis=1)
        is_linear = np.abs(values - predicted) < _LINEAR * np.array([old.scale for old in olds])
        is_new = np.isin(np.arange(len(x)), rows[~is_linear]) | derivatives.is_analytic(
            self.columns
        )
        designed = np.arange(at_design.problem.mean_count if self.designing else 0)
        slopes = np.nan_to_num(slopes)
        for runs, wrt in (is_new, np.union1d(designed, at_design.random)), (~is_new, designed):
            if runs.any() and len(wrt):
                jacobians = derivatives.jacobians(x[runs], self.columns, wrt)
                own, among = runs[rows], np.cumsum(runs) - 1
                chosen = jacobians[among[rows[own]], places[own]]
                slopes[np.ix_(own, wrt)] = signs[own, None] * chosen

        u = at_design.transform.to_u(x[:, at_design.random])[rows]
        rates = (
            at_design.chain_to_design(u, slopes) if self.designing else [old.rates for old in olds]
        )
        scales = np.linalg.norm(
            at_design.transform.gradient_to_u(u, slopes[:, at_design.random]), axis=1
        )
        hairs = _HAIR * np.linalg.norm(rates * at_design.live.widths, axis=1)
        scales = np.where(scales == 0, np.where(hairs == 0, _HAIR * np.abs(values), hairs), scales)
        return [
            replace(
                old,
                u=u[k],
                value=values[k],
                slopes=slopes[k],
                rates=rates[k],
                scale=scales[k] or 1.0,
                carried=False,
                drift=0.0,
            )
            for k, old in enumerate(olds)
        ]


def _sides_run(members: list[Expansion]) -> set[Side]:
    return {one.side for one in members if one.aim is not None}


def _unfitted(one: Expansion, aim: Array | None = None) -> Expansion:
    return Expansion(
        one.side, one.u, one.value, one.slopes, one.rates, one.scale, aim, one.aggregate
    )


def _shared_runs(requests: Sequence[Request]) -> Array:
    """The inputs of each request's run. Those that need no input at two values share one, as the
    columns of a sparse Jacobian do (Curtis, Powell and Reid, IMA J. Applied Mathematics 13, 1974).
    """
    runs = np.full((len(requests), len(requests[0].z)), np.nan)
    rows: list[int] = []
    for _, _, z, needed in requests:
        known = runs[: max(rows, default=-1) + 2, needed]
        row = int(np.argmax(np.nansum((known - z[needed]) ** 2, axis=1) < _SETTLED**2 / 2))
        runs[row] = np.where(needed & np.isnan(runs[row]), z, runs[row])
        rows.append(row)
    return np.nan_to_num(runs[rows])
