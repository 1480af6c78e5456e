"""The check that a design is a local optimum, which goes on downhill where it is not.

A design passes if it is feasible, and if tangent planes from designs near it show that no step
gains more than a small share of the objective. At a smooth optimum its own gradients show that, and
the check costs a point or two. At a kink, each step that disappoints adds the plane of the mode
that it met. Steps are measured in the variables' own sizes, so the bounds' width plays no part.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import ModelError
from rbdo_mdao.mdao.analysis import AnalysisFailed
from rbdo_mdao.optimization.cutting_planes import Bundle, Model, Step
from rbdo_mdao.optimization.stage import FEASIBLE, AtTheMeans, Point, Scaling, Stage

# The share of the objective that may be left to gain: in a smooth model, and in the noisiest.
TOLERANCE, _ROUGHEST = 1e-4, 5e-3
# Each is (at least, for each variable), since a corner takes a plane for each: all steps, those
# without a gain that end the check, those that show an optimum in noise, and spare planes.
_STEPS, _IDLE_STEPS, _NOISY_STEPS, _PLANES = (200, 60), (40, 8), (8, 2), (10, 4)
# In noise: the most that the planes may still promise, and the shortest radius, in noises.
_MOST_LEFT, _ABOVE_NOISE = 8e-3, 3.0
# With this reach, a slope of 0.3% of the objective over a variable's size is at the tolerance.
_REACH = 22.0
# In sizes: the longest step, the first, and one too short to lead anywhere.
_LONGEST, _FIRST, _SHORTEST = 0.7, 0.2, 1e-7
# In sizes: differences are taken this far beside a design, since at a tie they mix up the modes.
_MOST_JITTER = 1e-4
# Outside, they move by this share of the violation, but by enough of that to clear their own step.
_STAYING, _LEAST_JITTER = 1 / 3, 0.1
# In sizes: steps aim this far inside, since a mode that just fails can mask one that fails badly.
_INSIDE = 2e-5
# The share of a step's gain that is given up to land inside. From outside, a step aims inside by
# that share of the violation, and by more after each that fails.
_SPENT, _MOST_OVERSHOOT = 0.25, 16.0
# A step that fails by curvature shortens the next, which is not tied to a step below the second.
_SHORTER, _LEAST_RADIUS = 0.75, 1e-2
# The shares of its promise at which a step is taken, and at which the next may be longer.
_ACCEPTED, _GOOD = 0.1, 0.5
# In sizes: only planes this near prove an optimum.
_PROOF = 5e-3
# Planes at a smaller cosine than this are those of different modes.
_SAME_MODE = 0.8
# An objective that is about zero is judged by this share of its swing over the sizes.
_NEAR_ZERO = 1e-4
# Or by this share of its distance from the deterministic optimum.
_OF_THE_PRICE = 0.5
# In sizes: how far a saddle is left, in the ways that no step has gone by more than the second.
_NEAR, _UNEXPLORED = 0.1, 1e-3
# A bound holds a variable if it takes up more slope than differences err by.
_PRESSED = 1e-5
# A difference cannot tell a smaller slope from rounding.
_UNRESOLVED = 1e-7
# A function that falls below its plane by this share of the change, right beside it, is at a tie.
_TIE = 0.02
# A plane that misses by this share is another mode's, or a mixture where differences cross a kink.
# The other side is tried then, and a nearer place.
_OTHER_MODE, _OTHER_JITTERS = 0.05, (-1.0, _LEAST_JITTER)
# Along a valley: the reach, what a probe is to gain, and the probes that may fail.
_VALLEY_REACH, _WORTH_A_PROBE, _VALLEY_TRIES = 1e4, 4 * TOLERANCE, 3
# There, a variable may move until it changes a function by this share, or by so many sizes.
_TELLING, _MOST_STRETCH = 0.1, 1e3
# A mode that ignores a variable says nothing of its size, so sizes differ by at most this factor.
_MOST_RESIZE = 4.0
# A step that loses this many times its promise has run up a steep wall. After that, or where the
# model fails, the next is at most this share of it.
_WALL, _RETREAT = 10.0, 0.25
# On a plateau, these multiples of each variable's size are tried.
_PLATEAU_MOVES = (0.1, 0.9, 9.0, 1e3)
# In noise, these multiples of it.
_NOISY_MOVES = (4.0, 1.0)


class Verdict(NamedTuple):
    """An infeasible design has `passed` if no step is left towards a feasible one.

    `kinked` says that the check met more than one mode in a function. `supports` are the
    designs at which it met the modes that bind, each with its inequality.
    """

    point: Point
    feasible: bool
    passed: bool
    kinked: bool
    supports: Sequence[tuple[Array, int]]


class Slopes:
    """The objective's gradients that a run has seen, which say how much of it is much."""

    def __init__(self) -> None:
        self._seen: list[tuple[Array, Array]] = []
        # The objective's change over the widths, at the first design.
        self.first = 0.0
        # The deterministic optimum, once it is known.
        self.least: float | None = None

    def add(self, point: Point) -> None:
        self._seen.append((point.design, point.rates().objective))

    def scale(self, point: Point, sizes: Array) -> float:
        """Its value, unless that is about zero, or more than the variables have any say in."""
        designs, gradients = np.transpose(self._seen, (1, 0, 2))
        near = np.abs((designs - point.design) / sizes).max(axis=1) <= _LONGEST
        swing, value = (np.abs(gradients[near]) @ sizes).max(initial=0), abs(point.objective)
        if self.least is not None:
            # An objective may well be zero at the reliable optimum. What reliability costs is not.
            value = max(value, _OF_THE_PRICE * (point.objective - self.least))
        return float(np.clip(value, _NEAR_ZERO * swing, swing)) or value or 1.0


class Check:
    def __init__(self, stage: Stage, start: Point, scaling: Scaling, slopes: Slopes) -> None:
        self._stage, self._scaling, self._known = stage, scaling, slopes
        self._live = stage.live
        self._bundle, self._rng = Bundle(len(start.design)), np.random.default_rng(0)
        self._sizes = self._live.sizes_at(start.at_design)
        self._lengths = self._lengths_at(start)
        self._radius, self._overshoot, self._kinked = _FIRST, _SPENT, False
        self._inequalities = int((~scaling.soft).sum())
        self._centre, self._best = start, start if self._is_inside(start) else None

    def passes_at_once(self) -> bool:
        """Whether the design's own gradients show it to be an optimum."""
        centre, scaling = self._centre, self._scaling
        if scaling.has_arrived(centre):
            return self._stage.is_feasible(centre)
        self._add_planes(centre)
        model = self._model()
        step = model.step(*self._box(1.0), _REACH, 0.0)
        if not scaling.holds(centre) or step is None or abs(step.level) > self._tolerance:
            return False
        if self._is_outside(centre) and (
            scaling.inside or self._stage.broken(centre)[~scaling.soft].any()
        ):
            return False
        # Rounding or a tie can make a difference zero, so a slope of zero proves nothing.
        if not self._slopes(centre)[0].any() or self._is_tied(model, step):
            return False
        return not self._look_further(step)

    def _is_tied(self, model: Model, step: Step) -> bool:
        """At a tie of modes, differences mix them into a slope that bars the way along the ridge.

        A round start or a bound is apt to be one, so only the deterministic stage looks for it.
        """
        centre = self._centre
        if not isinstance(self._stage.analysis, AtTheMeans):
            return False
        shares = self._rng.uniform(1 / 2, 1, len(self._sizes))
        if (probe := self._stage.trial(self._beside(centre, shares))) is None:
            return False
        move = (probe.design - centre.design) / self._sizes
        scales = np.append(self._objective_scale(), self._lengths[1:])
        excess = (self._values(probe) - self._values(centre)) / scales - model.slopes @ move
        allowed = _TIE * np.abs(model.slopes) @ np.abs(move) + self._noise
        return bool(step.weights @ (excess + allowed) < 0)

    def finds_undersized(self) -> bool:
        """At the end: whether that rests on a size too small for a variable to show its use."""
        if self._is_noisy or not len(self._bundle.rows):
            return False
        centre, model, live = self._centre, self._model(), self._live
        if (step := self._step(model, 1.0, _REACH)) is None:
            return False
        unbalanced, pulls = step.weights @ model.slopes, step.weights @ np.abs(model.slopes)
        scales = np.append(self._objective_scale(), self._lengths[1:])
        weights = np.bincount(model.rows, step.weights, len(scales)) / scales

        def may_gain(i: int, length: float) -> bool:
            """Whether the Lagrangian goes on falling that far, as it does not beside a pole."""
            if pulls[i] < _UNRESOLVED:
                return True
            design = centre.design.copy()
            design[i] -= np.sign(unbalanced[i]) * length
            has_room = live.problem.lower[i] <= design[i] <= live.problem.upper[i]
            if has_room and abs(unbalanced[i]) > _TIE * pulls[i]:
                with suppress(AnalysisFailed, ModelError):
                    gain = weights @ (
                        self._values(centre) - self._values(self._stage.point(design))
                    )
                    return bool(gain > _ACCEPTED * abs(unbalanced[i]) * length / self._sizes[i])
            return False

        def run(design: Array) -> Array:
            return live.at(design).nominal(live.columns, linearize=False)

        return live.sizes.look_beyond(
            live.response_at(centre.at_design), self._sizes, may_gain, run
        )

    def off_the_saddle(self) -> Point | None:
        """After a pass: a design to start again from, in case this one is only a saddle.

        A symmetric start keeps every step symmetric, so it lies across all the steps so far.
        """
        centre, model, (lower, upper) = self._centre, self._model(), self._box(_NEAR)
        if (step := self._step(model, 1.0, _REACH)) is None:
            return None
        pressed = (np.abs(step.weights @ model.slopes) > _PRESSED) | (lower == upper)
        held = np.eye(len(lower))[pressed & (np.minimum(-lower, upper) < _UNEXPLORED)]
        walked = (np.array([centre.design, *self._stage.path]) - centre.design) / self._sizes
        normals = model.slopes[(model.rows > 0) & (step.weights > 0)]
        _, extents, ways = np.linalg.svd(np.vstack([held, normals, walked]))
        if not (free := ways[(extents > _UNEXPLORED).sum() :]).size:
            return None
        move = self._rng.standard_normal(len(free)) @ free
        move *= _NEAR / np.abs(move).max()
        # Both ways, since a product of three variables gains in only one of them.
        moves = [np.where((lower <= way) & (way <= upper), way, -way) for way in (move, -move)]
        probes = [self._stage.trial(centre.design + way * self._sizes) for way in moves]
        return min(filter(None, probes), key=self._scaling.goal, default=None)

    def run(self) -> Verdict:
        self._bundle = Bundle(len(self._sizes))
        if not self._learn(self._centre):
            return self._verdict(self._centre, False)
        idle, widened = 0, None
        for _ in range(self._count(_STEPS)):
            if self._scaling.has_arrived(self._centre) and self._is_inside(self._centre):
                return self._verdict(self._centre, True)
            model = self._model()
            step = self._step(model, 1.0, _REACH)
            gain = -step.level if step else np.inf
            # Noisy planes prove little. There, it is the steps that keep failing which show it.
            left = gain + model.heights[model.rows == 0].max()
            futile = self._is_noisy and idle > self._count(_NOISY_STEPS) and left < _MOST_LEFT
            if step and (gain <= TOLERANCE or futile) and self._is_feasible(model):
                if not self._is_noisy and self._forget_distant(model, step):
                    continue
                if (better := self._look_further(step) or self._along_valleys()) is None:
                    return self._verdict(self._centre, True)
                self._move(better)
                idle = 0
                continue
            idle = 0 if self._advance(model, step) > self._tolerance / 2 else idle + 1
            if self._is_noisy and self._radius < _ABOVE_NOISE * self._noise:
                self._radius = _FIRST * self._rng.uniform(_ABOVE_NOISE * self._noise / _FIRST, 1)
            elif self._radius < _MOST_JITTER and widened is not self._centre:
                # A mode that only just decides at so short a step is lost beside it.
                self._radius, widened = _FIRST, self._centre
            if self._radius < _SHORTEST or idle > self._count(_IDLE_STEPS):
                break
        point = self._best or self._centre
        barred = not (self._scaling.soft.any() or self._step(self._model(), 1.0, _REACH))
        return self._verdict(point, barred and not self._stage.is_feasible(point))

    def _count(self, rule: tuple[int, int]) -> int:
        return rule[0] + rule[1] * len(self._sizes)

    def _forget_distant(self, model: Model, step: Step) -> bool:
        """Along a curved ridge, planes from two places can cancel a slope that is really there."""
        near = _PROOF / np.maximum(np.sqrt(np.linalg.norm(model.slopes, axis=1)), 1.0)
        distant = self._bundle.distances(self._centre.design, self._sizes) > near + _MOST_JITTER
        distant &= self._bundle.doubts > 0
        if not step.weights[distant].any():
            return False
        self._bundle.keep(~distant)
        self._radius = float(near[step.weights > 0].min()) / 2
        return True

    def _verdict(self, point: Point, passed: bool) -> Verdict:
        hard, bundle = np.flatnonzero(~self._scaling.soft).tolist(), self._bundle
        step = self._step(self._model(), 1.0, _REACH) if len(bundle.rows) else None
        # The planes may show that there is no room for a design strictly inside.
        proven = passed and step is not None and not self._scaling.soft.any()
        feasible = proven or self._stage.is_feasible(point)
        planes = zip(bundle.designs, bundle.rows, step.weights, strict=True) if step else ()
        supports = [
            (at, hard[row - 1]) for at, row, held in planes if held and 0 < row <= len(hard)
        ]
        return Verdict(point, feasible, passed, self._kinked, supports)

    @property
    def _noise(self) -> float:
        """In sizes: the move that changes an output as much as its noise does."""
        return min(self._live.derivatives.noise * self._fineness, _ROUGHEST)

    @property
    def _fineness(self) -> float:
        """In sizes: the largest of the scales on which differences are taken."""
        return float((self._live.design_scales / self._sizes).max())

    @property
    def _is_noisy(self) -> bool:
        return self._noise > TOLERANCE

    @property
    def _tolerance(self) -> float:
        return max(TOLERANCE, self._noise / 2)

    def _values(self, point: Point) -> Array:
        """The goal, then all that must be <= 0."""
        hard = -point.inequalities[~self._scaling.soft]
        goal = self._scaling.goal(point)
        return np.concatenate([[goal], hard, point.equalities, -point.equalities])

    def _slopes(self, point: Point) -> Array:
        rates = point.rates()
        hard = -rates.inequalities[~self._scaling.soft]
        goal = self._scaling.goal_rates(point)
        return np.vstack([goal, hard, rates.equalities, -rates.equalities])

    def _is_outside(self, point: Point) -> bool:
        """Whether an inequality fails. Among several modes, no violation is small enough."""
        return bool((point.inequalities[~self._scaling.soft] < 0).any())

    def _is_inside(self, point: Point) -> bool:
        return self._scaling.holds(point) and not self._is_outside(point)

    def _lengths_at(self, point: Point) -> Array:
        """How much each function changes over the variables' sizes."""
        values = self._values(point)
        lengths = np.linalg.norm(self._slopes(point) * self._sizes, axis=1)
        return np.where(lengths > 0, lengths, np.abs(values) + (values == 0))

    def _violation(self, values: Array, lengths: Array) -> float:
        return float(np.max(values[1:] / lengths[1:], initial=0.0))

    def _objective_scale(self) -> float:
        centre, size = self._centre, abs(self._scaling.goal(self._centre))
        if self._scaling.soft.any():
            return min(self._lengths[0], size) or 1.0
        return self._known.scale(centre, self._sizes)

    def _model(self, about: Point | None = None) -> Model:
        centre = about or self._centre
        values, scale = self._values(centre), self._objective_scale()
        model = self._bundle.model(centre.design, values, self._sizes, scale)
        # The highest of many noisy planes is too high, and would bar steps that are worth a try.
        doubt = self._noise * self._is_inside(centre)
        return replace(model, heights=model.heights - (model.rows > 0) * doubt / 2)

    def _box(self, radius: float) -> tuple[Array, Array]:
        stage = self._stage
        room = (np.array([stage.lower, stage.upper]) - self._centre.design) / self._sizes
        return np.maximum(room[0], -radius), np.minimum(room[1], radius)

    def _aims(self, model: Model, room: float = 0.0) -> Array:
        return np.where(model.rows <= self._inequalities, max(room, _INSIDE), 0.0)

    def _is_feasible(self, model: Model) -> bool:
        nearly = self._scaling.holds(self._centre) and model.violation <= _INSIDE + self._noise
        return self._is_inside(self._centre) or (nearly and not self._has_room(model))

    def _has_room(self, model: Model) -> bool:
        """Two inequalities may amount to an equality, and leave no design strictly inside."""
        return model.step(*self._box(1.0), _REACH, self._aims(model)) is not None

    def _step(self, model: Model, radius: float, reach: float) -> Step | None:
        box = self._box(radius)
        return model.step(*box, reach, self._aims(model)) or model.step(*box, reach, 0.0)

    def _advance(self, model: Model, step: Step | None) -> float:
        """Try a step within the radius, take it if it keeps its promise, and return its gain.

        Once inside the inequalities the check stays there, since outside modes mask each other.
        """
        radius, centre, limits = self._radius, self._centre, model.rows > 0
        lengths, scale, here = self._lengths, self._objective_scale(), self._values(centre)
        was, room = self._violation(here, lengths), 0.0
        if outside := self._is_outside(centre) and not self._is_feasible(model):
            # The first task is to get inside, by a step that is no longer than that takes.
            was = model.violation
            room = min(self._overshoot * max(was, self._noise, _INSIDE), _SPENT * radius)
            radius = min(radius, _WALL * (was + room) * np.sqrt(len(self._sizes)))
        box, reach = self._box(radius), _REACH
        if step and (length := np.abs(step.move).max()) > radius:
            step = self._step(model, radius, reach := _REACH * radius / length)
        price, share = 1.0, 1.0
        if step:
            price = max(step.weights[limits].sum(), price / 2)
            # Part of the gain is spent on room for the curvature that the planes cannot see.
            room = max(room, _SPENT * -step.level / price)
            step = model.step(*box, reach, self._aims(model, room)) or step
        elif step := model.restoring_step(*box, _REACH * radius):
            share = 1 - max(step.level, 0.0) / model.heights[limits].max(initial=was or 1.0)
        else:
            self._radius /= 2
            return 0.0
        if step.level >= 0 and not (was or outside or share < 1) and radius < _LEAST_RADIUS:
            self._radius *= 2  # So short a step gains less than it spends on landing inside.
            return 0.0
        length = float(np.abs(step.move).max())
        trial = self._stage.trial(centre.design + step.move * self._sizes)
        self._bundle.prune(step.weights, 2 * len(self._lengths) + self._count(_PLANES))
        if trial is None or (probe := self._learn(trial)) is None:
            self._radius = _RETREAT * min(radius, length)
            return 0.0
        there = self._values(trial)
        now, self._lengths = self._violation(there, lengths), lengths
        if outside:
            # The trial may have shown a mode that the centre's own had masked.
            was, now = self._model().violation, self._model(trial).violation
        if share < 1 or outside:
            promised, came = share * was, was - now
        else:
            price = 2 * max(price, step.level / was if was else 0.0)
            promised = price * was - step.level
            came = price * (was - now) + (here[0] - there[0]) / scale
            if self._is_outside(trial) and self._has_room(model):
                came = min(came, 0.0)
        if came > _ACCEPTED * promised > 0:
            self._move(trial, probe)
            if came > _GOOD * promised:
                self._radius = min(_LONGEST, max(radius, 2 * length))
            return came
        broken = (1 + np.flatnonzero(there[1:] > 0)).tolist()
        if any(self._is_new_mode(model, probe, row) for row in broken):
            return 0.0
        if radius < _LEAST_RADIUS and not outside and self._foresees(step, promised):
            return 0.0
        if outside and radius < self._radius and self._overshoot < _MOST_OVERSHOOT:
            self._overshoot *= 2
        elif not outside and (loss := (there[0] - here[0]) / scale) > _WALL * abs(promised):
            self._radius = length * float(
                np.clip(np.sqrt(self._tolerance / loss), _PROOF, _RETREAT)
            )
        elif broken or not self._is_new_mode(model, probe, 0):
            self._radius = _SHORTER * min(self._radius, max(2 * length, _LEAST_RADIUS))
        return 0.0

    def _foresees(self, step: Step, promised: float) -> bool:
        """Whether the planes now rule out a step, so that the next need not be shorter."""
        model = self._model()
        after = model.heights + model.slopes @ step.move
        allowed = np.where(model.rows > 0, _INSIDE, -_ACCEPTED * promised)
        return not self._is_noisy and bool((after > allowed).any())

    def _is_new_mode(self, before: Model, probe: Point, row: int) -> bool:
        """Whether a function that spoilt a step has a slope unlike any known."""
        slope, known = self._slopes(probe)[row] * self._sizes, before.slopes[before.rows == row]
        lengths = np.linalg.norm(known, axis=1) * np.linalg.norm(slope)
        return bool(slope.any() and (known @ slope <= _SAME_MODE * lengths).all())

    def _learn(self, point: Point) -> Point | None:
        """Add the planes at a design, or just beside it, and return where that was."""
        if self._is_inside(point):
            earlier = self._best if self._best and self._is_inside(self._best) else point
            self._best = min(earlier, point, key=self._scaling.goal)
        with suppress(AnalysisFailed):
            probe, exact = point, self._live.derivatives.is_analytic(self._live.columns)
            if not (exact and len(self._bundle.rows)):
                shares = self._rng.uniform(-1, 1, len(self._sizes))
                probe = self._stage.point(self._beside(point, shares))
                for factor in () if self._is_noisy else _OTHER_JITTERS:
                    if self._misfit(probe, point) > _OTHER_MODE:
                        other = self._stage.point(self._beside(point, factor * shares))
                        probe = min(probe, other, key=lambda each: self._misfit(each, point))
            there = np.maximum(self._live.sizes_at(probe.at_design), np.abs(self._centre.design))
            self._sizes = np.minimum(self._sizes, _MOST_RESIZE * there)
            self._add_planes(probe)
            limits = range(0 if self._scaling.soft.any() else 1, self._inequalities + 1)
            self._kinked |= self._bundle.has_kink(self._sizes, limits)
            return probe
        return None

    def _misfit(self, probe: Point, point: Point) -> float:
        """By what share of their change the planes at `probe` miss the values at `point`."""
        terms = self._slopes(probe) * (point.design - probe.design)
        errors = self._values(point) - self._values(probe) - terms.sum(axis=1)
        changes = np.abs(terms).sum(axis=1)
        return float((np.abs(errors) / np.where(changes > 0, changes, np.inf)).max())

    def _beside(self, point: Point, shares: Array) -> Array:
        """A design within the bounds, a jitter times `shares` away."""
        violation = self._violation(self._values(point), self._lengths)
        most = _MOST_JITTER * min(1.0, self._fineness)
        jitter = np.clip(_STAYING * violation or np.inf, _LEAST_JITTER * most, most)
        # In noise, differences at one place would all be wrong in one way.
        move = max(jitter, _ABOVE_NOISE * self._noise) * self._sizes * shares
        model, design = self._live.problem, point.design
        outside = (design + move < model.lower) | (design + move > model.upper)
        return np.clip(design + np.where(outside, -move, move), model.lower, model.upper)

    def _add_planes(self, point: Point) -> None:
        # Rounding makes slopes repeat, which shows no flat mode.
        sizes = None if self._is_noisy else self._sizes
        self._bundle.add(point.design, self._values(point), self._slopes(point), sizes)
        self._lengths = self._lengths_at(point)
        self._known.add(point)

    def _move(self, point: Point, probe: Point | None = None) -> None:
        self._centre = point
        self._stage.path.append(point.design)
        if probe := probe or self._learn(point):
            if not self._scaling.soft.any():
                self._scaling = replace(self._stage.scaling_at(probe), inside=self._scaling.inside)
            sizes = self._live.sizes_at(probe.at_design)
            most = _MOST_RESIZE * np.maximum(self._sizes, np.abs(point.design))
            self._sizes = np.minimum(sizes, most)
            self._lengths = self._lengths_at(probe)
            if (sizes <= most).all():
                self._live.rescale(probe.at_design)

    def _along_valleys(self) -> Point | None:
        """A slope too faint to count adds up along a narrow valley, or over a tiny variable."""
        for _ in range(0 if self._is_noisy else _VALLEY_TRIES):
            centre, model = self._centre, self._model()
            if (step := self._step(model, 1.0, _REACH)) is None:
                break
            pulls = step.weights @ np.abs(model.slopes)
            stretch = _TELLING / pulls.clip(_TELLING / _MOST_STRETCH, _TELLING)
            lower, upper = (np.array(self._box(np.inf)) / stretch).clip(-1, 1)
            stretched = replace(model, slopes=model.slopes * stretch)
            step = stretched.step(lower, upper, _VALLEY_REACH, self._aims(model))
            if step is None or -step.level < _WORTH_A_PROBE:
                break
            move, best = _WORTH_A_PROBE / -step.level * step.move * stretch * self._sizes, centre
            gain = TOLERANCE * self._objective_scale()
            while (trial := self._stage.trial(centre.design + move)) and self._is_inside(trial):
                if self._scaling.goal(trial) > self._scaling.goal(best) - gain:
                    break
                move, best = 2 * move, trial
            if best is not centre:
                return best
            if trial is None or self._learn(trial) is None:
                break
        return None

    def _look_further(self, step: Step) -> Point | None:
        """A better design that the planes cannot see: one that ran, or one that a probe finds."""
        centre, scaling, model = self._centre, self._scaling, self._model()
        goal, gain = scaling.goal(centre), self._tolerance * self._objective_scale()
        if (
            self._best
            and self._is_inside(self._best)
            and scaling.goal(self._best) < goal - 2 * gain
        ):
            return self._best
        # Each probe starts from the best so far, since in noise many small gains add up.
        best, allowed = centre, max(scaling.violation(centre), FEASIBLE)
        for move in self._probes(model, step):
            design = np.clip(best.design + move * self._sizes, self._stage.lower, self._stage.upper)
            found = self._stage.trial(design) if (design != best.design).any() else None
            if found and scaling.violation(found) <= allowed and not self._is_outside(found):
                best = min(best, found, key=scaling.goal)
        return best if scaling.goal(best) < goal - gain / 2 else None

    def _probes(self, model: Model, step: Step) -> list[Array]:
        """Moves to try where the slopes may mislead."""
        slope = step.weights[model.rows == 0] @ model.slopes[model.rows == 0]
        axes = np.eye(len(slope))
        if not slope.any():
            ways = [*axes, *-axes, axes.sum(axis=0), -axes.sum(axis=0)]
            return [size * way for size in _PLATEAU_MOVES for way in ways]
        if self._is_noisy:
            downhill = -np.sign(slope) * axes[slope != 0]
            return [
                size * self._noise * way
                for size in _NOISY_MOVES
                for way in [downhill.sum(axis=0), *downhill]
            ]
        # A variable that is tiny beside its best value has a slope too faint to count.
        unbalanced, pulls = step.weights @ model.slopes, step.weights @ np.abs(model.slopes)
        lower, upper = self._box(np.inf)
        lengths = {
            i: -_WORTH_A_PROBE / unbalanced[i]
            for i in np.flatnonzero(np.abs(unbalanced) > pulls / 2)
        }
        return [
            length * axes[i]
            for i, length in lengths.items()
            if abs(length) > 1 and lower[i] <= length <= upper[i]
        ]
