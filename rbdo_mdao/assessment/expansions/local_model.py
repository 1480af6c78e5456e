"""The expansions of every event at one design, and the runs that keep them at the design points.

One gradient at the means screens all limits. Only those near their targets get runs of their own,
in steps of the advanced mean value method (Wu, Millwater and Cruse, AIAA Journal 28, 1990) that all
take together. Such a run lies at the mean of the inputs on the limit, so that its gradient is that
of the probability even where skewed inputs give the limit several design points.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.expansions.expansion import Coordinates, Expansion, Union
from rbdo_mdao.assessment.expansions.surface import BEHIND, NEAR, Lines, Surface, surface_of
from rbdo_mdao.evaluation.events import columns_for
from rbdo_mdao.evaluation.model import Event, Side
from rbdo_mdao.evaluation.site import Site
from rbdo_mdao.reliability.sobol import generator

_PURPOSE = 17
# In deviations: a design point that moves by less keeps its run, and two this close share one.
_SETTLED = 0.2
# In deviations: an expansion that is predicted to clear its index by less runs at each design.
_BINDING = 0.6
# In deviations: a run that its old slopes explain this well needs no new differences.
_LINEAR = 1e-3
# A slope below this share of the steepest lets other limits choose that input in a shared run.
_IDLE = 1e-4
# A side without scatter is kept inside by this share of its change over the design's widths.
_HAIR = 1e-5
# Two expansions of a side are of one mode if the cosine of their gradients is above this.
_SAME_MODE = 0.9
# With more modes in one output, or scales that differ by more, one mode can mask another.
_MOST_MODES, _MOST_SCALES = 24, 5.0
_MOST_STEPS = 8
# Bounds the memory of the Jacobians that are held at once.
_MOST_FLOATS = 2**23


class Request(NamedTuple):
    """A run that is wanted at the inputs `z`, of which only those that are `needed` matter."""

    event: Event
    old: Expansion
    z: Array
    needed: np.ndarray


class LocalModel:
    """`indices` holds the range of each event's index in which its runs are to lie.

    An event whose expansions fail a check moves to `alone`, with the reason. Those in `scatters`
    are corrected by real runs, of which one scatters by that share of the probability. Unless
    `designing`, no derivative to the design is taken. `scanned` counts the lines of the scan.
    """

    def __init__(self, site: Site, events: Sequence[Event], seed: int, designing: bool) -> None:
        self.site, self.seed, self.designing = site, seed, designing
        self.lines = Lines(site.dimension, generator(seed, _PURPOSE))
        self.coordinates, self.columns = Coordinates(site), columns_for(events)
        self._place = {column: place for place, column in enumerate(self.columns)}
        self.indices: dict[Event, tuple[float, float]] = {}
        self.expansions: dict[Event, list[Expansion]] = {}
        self.alone: dict[Event, str] = {}
        self.scatters: dict[Event, float] = {}
        self.scanned = 0
        self._surfaces: dict[Event, tuple[object, Surface]] = {}

    def watch(self, indices: Mapping[Event, tuple[float, float]]) -> None:
        """Set these events' ranges, and expand the new ones at the means."""
        new = [event for event in indices if event not in self.indices]
        self.indices |= indices
        site, unknown = self.site, np.full(len(self.site.means), np.nan)
        for event in new:
            self.expansions[event] = [
                Expansion(side, np.zeros(site.dimension), 0.0, unknown, 0 * site.design, 1.0)
                for side in event.sides
            ]
        self._expand_at_means(new)

    def move_to(self, site: Site, changes: Mapping[Expansion, float]) -> None:
        """Go on at another design, at which the margins are predicted to have changed so."""
        self.site, self.coordinates = site, Coordinates(site)
        for members in self.expansions.values():
            members[:] = [
                replace(one, value=one.value + one.scale * changes.get(one, 0.0), carried=True)
                for one in members
            ]
        self._expand_at_means(list(self.expansions))

    def give_up(self, event: Event, reason: str) -> None:
        self.alone.setdefault(event, reason)
        self.expansions.pop(event, None)

    def union(self, event: Event) -> Union:
        return Union(self.site, self.coordinates, self.expansions[event])

    def surface(self, event: Event, error: float = np.inf, least: int = 0) -> Surface:
        """Sampled to this relative error, by at `least` so many lines, or better."""
        state = list(self.expansions[event]), self.indices[event], self.lines
        known, asked = self._surfaces.get(event), (state, error, least)
        if not known or known[0][0] != state or known[0][1] > error or known[0][2] < least:  # type: ignore[index]
            found = surface_of(self.union(event), self.lines, *self.indices[event], error, least)
            self._surfaces[event] = known = asked, found
        return known[1]

    def errors(self, union: Union, z: Array, outputs: Array) -> tuple[Array, Array, np.ndarray]:
        """At runs with these `outputs`: the union's margin, by how much the real one is greater,
        and the member that stands for the real one."""
        margins = union.margins(z)
        real, owners = np.full(len(z), np.inf), np.zeros(len(z), dtype=int)
        by_side: dict[Side, list[int]] = {}
        for place, member in enumerate(union.members):
            by_side.setdefault(member.side, []).append(place)
        for side, places in by_side.items():
            lowest = np.array(places)[margins[:, places].argmin(axis=1)]
            own = self.margin(side, outputs) / union.scales[lowest]
            owners = np.where(own < real, lowest, owners)
            real = np.minimum(real, own)
        return margins.min(axis=1), real - margins.min(axis=1), owners

    def margin(self, side: Side, outputs: Array) -> Array:
        return side.margin(outputs[..., self._place[side.limit.column]])

    def step(self) -> set[Event]:
        """Run every near expansion whose design point or design has moved, all in one batch.

        It gives the events with a design point that has.
        """
        requests, moved = [], set()
        for event, members in self.expansions.items():
            surface = self.surface(event)
            reserves = surface.betas - self.indices[event][1]
            for k, old in enumerate(members):
                reach = NEAR if old.aim is None else _BINDING
                is_far = reserves[k] > reach or surface.indices[k] > surface.index + BEHIND
                if is_far or k not in surface.crossings:
                    continue
                z, new = surface.union.anchors[k], old
                aim = surface.design_point(k)
                if old.aim is None:
                    z, new = surface.crossings[k].centre, replace(old, aim=aim)
                elif np.linalg.norm(turn := aim - old.aim) > _SETTLED:
                    # On a concave limit the plain steps swing to and fro.
                    stride = old.stride / 2 if np.sum(turn * old.turn) < 0 else old.stride
                    z = z + stride * (surface.crossings[k].centre - z)
                    new = replace(old, aim=old.aim + stride * turn, turn=turn, stride=stride)
                elif not old.carried:
                    continue
                if new is not old:
                    moved.add(event)
                    self.scatters.pop(event, None)
                members[k] = new
                requests.append(Request(event, new, z, self._needed(event, new)))
        for request, new in zip(requests, self._run(requests), strict=True):
            self._adopt(request.event, request.old, new)
        return moved & self.expansions.keys()

    def settle(self) -> None:
        """Step until no design point moves."""
        for _ in range(_MOST_STEPS):
            if not (moved := self.step()):
                return
        for event in [event for event in self.expansions if event in moved]:
            self.give_up(event, "its design point did not settle")

    def follow(self, leads: Sequence[tuple[Event, Expansion, Array]]) -> set[Event]:
        """Search for a further mode from each of these inputs, at which the expansion was too safe.

        It gives the events that have gained one which matters.
        """
        everything, gained = np.ones(self.site.dimension, dtype=bool), set()
        requests = [
            Request(event, replace(old, offset=0.0, tilt=0.0, bend=0.0, turn=0.0), z, everything)
            for event, old, z in leads
        ]
        while requests:
            found, requests = zip(requests, self._run(requests), strict=True), []
            for (event, old, *_), new in found:
                if event not in self.expansions or self._twin(event, new, anchored=True):
                    continue
                union = Union(self.site, self.coordinates, [new])
                surface = surface_of(union, self.lines, *self.indices[event])
                aim = surface.design_point(0)
                turn = np.linalg.norm(aim - new.u)
                if not turn > 0 or not aim.any():
                    self.give_up(event, "it fails where it has no slope")
                elif turn > _SETTLED and old.turn < _MOST_STEPS / 3:
                    further = replace(new, turn=old.turn + 1)
                    requests.append(Request(event, further, self.coordinates.of(aim), everything))
                else:
                    self._adopt(event, None, replace(new, aim=new.u, turn=0.0, stride=1.0))
                    modes = sum(one.side == new.side for one in self.expansions.get(event, ()))
                    if surface.level < (NEAR if modes > 1 else _BINDING):
                        self.scatters.pop(event, None)
                        gained.add(event)
        return gained & self.expansions.keys()

    def _needed(self, event: Event, expansion: Expansion) -> np.ndarray:
        """The inputs that its run must have right. Any other might bring another mode to the top."""
        slopes = np.abs(expansion.slopes[self.site.random]) * self.coordinates.std
        modes = sum(one.side == expansion.side for one in self.expansions[event])
        return (slopes > _IDLE * slopes.max()) | (modes > 1)

    def _adopt(self, event: Event, old: Expansion | None, new: Expansion) -> None:
        """In the place of `old`, of an expansion of the same mode, and of one at the means."""
        if event not in self.expansions:
            return
        members = self.expansions[event]
        if old in members:
            members[members.index(old)] = new
        else:
            members.append(new)
        twin = self._twin(event, new, anchored=False)
        members[:] = [
            one
            for one in members
            if one is new or not (one is twin or (one.side == new.side and one.aim is None))
        ]
        scales = [one.scale for one in members if one.side == new.side]
        if len(scales) > _MOST_MODES or max(scales) > _MOST_SCALES * min(scales):
            self.give_up(event, "its modes are too many or too unlike, so one may mask another")

    def _twin(self, event: Event, new: Expansion, anchored: bool) -> Expansion | None:
        def direction(one: Expansion) -> Array:
            slopes = one.slopes[None, self.site.random]
            return self.site.transform.gradient_to_u(new.u[None], slopes)[0] / one.scale

        for one in self.expansions[event]:
            if one is not new and one.side == new.side and not (anchored and one.aim is None):
                own, other = direction(new), direction(one)
                if own @ other > _SAME_MODE * np.linalg.norm(own) * np.linalg.norm(other):
                    return one
        return None

    def _expand_at_means(self, events: Iterable[Event]) -> None:
        z, everything = np.zeros(self.site.dimension), np.ones(self.site.dimension, dtype=bool)
        requests = [
            Request(event, one, z, ~everything)
            for event in events
            for one in self.expansions[event]
            if one.aim is None
        ]
        for (event, old, *_), new in zip(requests, self._run(requests), strict=True):
            if members := self.expansions.get(event):
                members[members.index(old)] = new

    def _run(self, requests: Sequence[Request]) -> list[Expansion]:
        """The expansion that each request leads to. An event gives up where one is undefined."""
        if not requests:
            return []
        site, z = self.site, _shared_runs(requests)
        runs, rows = np.unique(z, axis=0, return_inverse=True)
        x = np.tile(site.means, (len(runs), 1))
        x[:, site.random] += self.coordinates.std * runs
        size = max(1, _MOST_FLOATS // (site.live.evaluator.backend.width * len(site.means)))
        found: dict[int, Expansion] = {}
        for first in range(0, len(x), size):
            own = np.flatnonzero((first <= rows) & (rows < first + size))
            some = [requests[i].old for i in own]
            expanded = self._expanded(some, x[first : first + size], rows[own] - first)
            found |= zip(own.tolist(), expanded, strict=True)
        for place, request in enumerate(requests):
            new = found[place]
            if not np.isfinite([new.value, new.scale, *new.rates]).all():
                self.give_up(request.event, "the model is undefined near its limit")
        return [found[place] for place in range(len(requests))]

    def _expanded(self, olds: list[Expansion], x: Array, rows: np.ndarray) -> list[Expansion]:
        """Each of `olds` anew, about its own row of the inputs `x`."""
        site, derivatives = self.site, self.site.live.derivatives
        outputs = derivatives.values(x, self.columns)
        nominal = site.nominal(self.columns, linearize=True)
        values = np.array(
            [self.margin(o.side, outputs[r]) for o, r in zip(olds, rows, strict=True)]
        )
        slopes = np.array([old.slopes for old in olds])
        signs = np.array([old.side.sign for old in olds])
        places = np.array([self._place[old.side.limit.column] for old in olds])

        predicted = [self.margin(old.side, nominal) for old in olds]
        predicted += np.sum(slopes * (x - site.means)[rows], axis=1)
        is_linear = np.abs(values - predicted) < _LINEAR * np.array([old.scale for old in olds])
        is_new = np.isin(np.arange(len(x)), rows[~is_linear]) | derivatives.is_analytic(
            self.columns
        )
        designed = np.arange(site.live.model.mean_count if self.designing else 0)
        slopes = np.nan_to_num(slopes)
        for runs, wrt in (is_new, np.union1d(designed, site.random)), (~is_new, designed):
            if runs.any() and len(wrt):
                jacobians = derivatives.jacobians(x[runs], self.columns, wrt)
                own, among = runs[rows], np.cumsum(runs) - 1
                chosen = jacobians[among[rows[own]], places[own]]
                slopes[np.ix_(own, wrt)] = signs[own, None] * chosen

        u = site.transform.to_u(x[:, site.random])[rows]
        rates = site.chain_to_design(u, slopes) if self.designing else [old.rates for old in olds]
        scales = np.linalg.norm(site.transform.gradient_to_u(u, slopes[:, site.random]), axis=1)
        hairs = _HAIR * np.linalg.norm(rates * site.live.widths, axis=1)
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
            )
            for k, old in enumerate(olds)
        ]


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
