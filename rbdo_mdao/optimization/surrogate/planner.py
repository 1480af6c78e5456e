"""Where the optimum is on a surrogate, how sure that is, and which runs would make it surer."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, cycle, islice

import numpy as np
from scipy.special import ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.kriging import ModelSurrogate, scatter_at
from rbdo_mdao.evaluation.live_model import LiveModel, ModelAtDesign
from rbdo_mdao.optimization.carriers import LOOSEST_MEMBER
from rbdo_mdao.optimization.surrogate import rows as limits
from rbdo_mdao.optimization.surrogate.rows import Face, Row
from rbdo_mdao.optimization.surrogate.subproblem import NEARBY, Plan, Subproblem
from rbdo_mdao.problem.design_problem import Event, Side, System
from rbdo_mdao.reliability.kriging.estimation import LEAST_PROBABILITY, Estimate, estimate
from rbdo_mdao.reliability.kriging.learning import next_runs
from rbdo_mdao.reliability.probability import hazard

# In the sizes: how far a step may go, at most and at least.
_STEP, _LEAST_STEP = 0.5, 0.02
# In the surrogate's deviations: how much better than expected a design nearby may be, and how much
# worse a limit. An interval spans two, and is to take no more than half the gap to the target.
_HOPE, CAUTION = 1.5, 4.2
# The share of the objective that hope may gain, and caution cost, over the accuracy.
_TOLERANCE = 0.03
# In deviations, or as a share of it: a shortfall is known when hope and caution move it less.
_SHORTFALL = 0.02
# A variable's size is at least so many of its deviations, and this share of its width if it may
# be zero, or change its sign.
_SIZE_IN_DEVIATIONS, _FROM_ZERO, _SIGNED = 8.0, 0.05, 0.25
# In deviations: an event whose worst points are all this safe is not sampled.
_FAR = 1.3
# In deviations: worst points guard a sampled event so much more loosely, and leave it this room.
_LOOSER, _ROOM = 0.5, 0.25
# Above this probability, failed points lie everywhere and show no boundary to follow.
_MOSTLY = 0.9
# So many members of parallel systems are tried as carriers. Another optimum gets so many steps.
_MOST_CARRIERS, _TRIAL_STEPS = 12, 4
# The aim lies below the target by this share of the accuracy, for the error of sampling.
_GAP = 0.7
# In deviations, over the accuracy: a smaller violation of a row is none.
_SLACK = 0.2
# The same: about how far a sampled boundary moves from one sample to the next.
_JITTER = 0.06
# In tolerances: a gap that costs more of the objective is worth the runs that narrow it.
_DEAR_GAP = 7.0
# In deviations: a row this near zero holds the design.
_BINDING = 0.02
# In the sizes: an equality is known when the surrogate's deviation is worth less.
_EQUAL = 2e-6
# In tolerances: a smaller change of the objective, or a smaller doubt of it, may be chance.
_WORTH_A_STEP = 4.0
# In deviations: runs of one batch that would coincide are moved apart by about this much.
_APART = 0.5


def sizes_at(live: LiveModel, at_design: ModelAtDesign) -> Array:
    """How far each design variable can move before it is quite another design."""
    lower, upper = live.problem.lower, live.problem.upper
    shares = np.where(
        (lower < 0) & (upper > 0), _SIGNED, _FROM_ZERO * ((lower == 0) | (upper == 0))
    )
    least = np.maximum(
        shares * live.widths, _SIZE_IN_DEVIATIONS * live.problem.for_design(at_design.deviations)
    )
    return live.sizes.within_bounds(
        at_design.design, np.maximum(np.abs(at_design.design), least)
    ) * (lower < upper)


def box_about(live: LiveModel, design: Array, reach: Array) -> tuple[Array, Array]:
    return np.maximum(design - reach, live.problem.lower), np.minimum(
        design + reach, live.problem.upper
    )


@dataclass(frozen=True)
class Outlook:
    """The optimum as expected, with caution, and with hope.

    Each unrest is at most 1 when no run is needed: `hoped` for a better design nearby, `feared`
    for the place of the limits, and `moved` for the step that led here.
    """

    problem: Subproblem
    plan: Plan
    cautious: Plan
    hopeful: Plan
    tolerance: float
    hoped: float
    feared: float
    moved: float

    @property
    def unrest(self) -> float:
        return max(self.hoped, self.feared, self.moved)


class Planner:
    """Until it is `sampling`, each side is held at its worst points alone, as by PMA.

    Once it is `sharp`, it samples closely at every step.
    """

    def __init__(self, model: ModelSurrogate, accuracy: float, rng: np.random.Generator) -> None:
        self._model, self._live, self.accuracy, self._rng = model, model.live, accuracy, rng
        self.sampling = self.sharp = False
        # A finer `accuracy` later on narrows the gaps, and asks no more of the objective.
        self._tolerance = _TOLERANCE * accuracy
        # Events that are sampled even if their worst points are safe, as they are about an island.
        self.watched: set[Event] = set()
        self._worst: dict[tuple[Side, float, int], Array] = {}
        self._estimates: dict[Event, Estimate] = {}
        self._hope: Array | None = None
        self._last_step: Array | None = None
        self._radius = _STEP

    def problem_at(
        self, design: Array, sharp: bool = False, carriers: Collection[Side] | None = None
    ) -> Subproblem:
        """With `carriers`, nothing is sampled, and a cut set's side among those holds it alone."""
        live, model = self._live, self._model
        at_design = live.at(design)
        sizes, rows, equal = sizes_at(live, at_design), list[Row](), list[Row]()
        objective = model.place[live.problem.objective or 0]
        if domain := model.surrogate.domain(objective):
            rows.append(limits.at_means(Face(domain, 1.0, 0.0), at_design, sizes))
        for limit in (limit for limit in live.problem.limits if limit.target is None):
            for side in limit.sides[: 1 if limit.is_equality else 2]:
                own = [limits.at_means(face, at_design, sizes) for face in self._faces(side)]
                if limit.is_equality and own:
                    equal.append(replace(own.pop(0), offsets=np.zeros(1)))
                rows += own
        for event in live.problem.events:
            rows += self._rows_of(event, at_design, sizes, sharp, carriers)
        response = model.surrogate.response(objective)
        assert response is not None
        # An objective that has never been negative may be a square, which no design takes below 0.
        signed = live.problem.sense * model.surrogate.values[:, objective]
        floor = -np.inf if (signed < 0).any() or live.problem.tolerances else 0.0
        return Subproblem(at_design, sizes, response, floor, rows, equal, _SLACK * self.accuracy)

    def _faces(self, side: Side) -> list[Face]:
        """With the modes behind an aggregate, so that a step foresees them all."""
        modes = [
            mode for mode in self._live.modes_of(side) if mode.limit.column in self._model.place
        ]
        bounds = [limits.bound_of(self._model, one) for one in (side, *modes)]
        faces = [limits.faces_of(self._model, bound) for bound in bounds]
        return [*faces[0], *(face for own in faces[1:] for face in own[:1])]

    def _rows_of(
        self,
        event: Event,
        at_design: ModelAtDesign,
        sizes: Array,
        sharp: bool,
        carriers: Collection[Side] | None,
    ) -> list[Row]:
        assert event.target is not None
        target = event.target - _GAP * self.accuracy * min(event.target, 1 - event.target)
        alone, joint, rigid = list[Row](), list[Row](), []
        for whole in event.cuts:
            cut = [side for side in whole if side in (carriers or ())][:1] or whole
            beta = -ndtri(max(target, min(target ** (1 / len(cut)), LOOSEST_MEMBER)))
            own = [row for side in cut for row in self._worst_rows(side, at_design, sizes, beta)]
            (joint if len(cut) > 1 else alone).extend(own)
            if len(whole) == 1 and all(row.is_rigid for row in own):
                rigid.append(whole)
        margins = [row.index_at(at_design) for row in alone if not row.is_rigid]
        is_far = min(margins, default=np.inf) > _FAR and event not in self.watched
        if carriers is not None or (is_far and not joint) or not self.sampling:
            return [*alone, *joint]
        # A rigid side fails always or never, so its own rows hold it, and no sample.
        loose = tuple(cut for cut in event.cuts if cut not in rigid) or event.cuts
        found = estimate(
            self._model.surrogate,
            scatter_at(at_design),
            self._model.event(System(event.label, event.target, loose)),
            self._rng,
            self._estimates.get(event),
            self.accuracy if sharp else None,
        )
        self._estimates[event], row = found, None
        if LEAST_PROBABILITY < found.pf < _MOSTLY:
            row = limits.sampled(self._model, found, at_design, sizes, -ndtri(target), self._rng)
        if row is None:
            return [*alone, *joint]
        least = -ndtri(found.pf) - row.aim + _ROOM
        return [row, *(limits.loosened(guard, at_design, least, _LOOSER) for guard in alone)]

    def _worst_rows(
        self, side: Side, at_design: ModelAtDesign, sizes: Array, beta: float
    ) -> list[Row]:
        found = []
        for place, face in enumerate(self._faces(side)):
            earlier = self._worst.get((side, beta, place), np.empty((0, at_design.dimension)))
            own = limits.on_sphere(face, at_design, sizes, beta, earlier, self._rng)
            self._worst[side, beta, place] = np.vstack([row.u for row in own if row.u is not None])
            found += own
        return found

    def better_elsewhere(self, outlook: Outlook, starts: Iterable[Array]) -> Array | None:
        """A better design, if one lies downhill of `starts` or lets one member carry a system."""
        tries: list[tuple[Array, Collection[Side]]] = [(start, ()) for start in starts]
        tries += [(outlook.plan.design, carriers) for carriers in self._carriers(outlook.problem)]
        best, found = outlook.plan, None
        for design, carriers in tries:
            for _ in range(_TRIAL_STEPS):
                there = self.problem_at(design, carriers=carriers)
                plan = there.solve(box_about(self._live, design, _STEP * there.sizes), design)
                design = plan.design
            unit = _SHORTFALL * max(best.shortfall, 1.0)
            if plan.gain_over(best, outlook.tolerance, unit) > _WORTH_A_STEP:
                best, found = plan, design
        return found

    def better_beyond(self, outlook: Outlook) -> Array | None:
        """A better design that lies more than a step away in variables of little say."""
        design, problem, sizes = outlook.plan.design, outlook.problem, self._live.sizes
        wide = problem.stretched()
        plan = wide.solve(box_about(self._live, design, _STEP * wide.sizes), design)
        moves, unit = np.abs(plan.design - design), _SHORTFALL * max(outlook.plan.shortfall, 1.0)
        is_beyond = moves > 2 * _STEP * problem.sizes
        if plan.gain_over(outlook.plan, outlook.tolerance, unit) <= 2 or not is_beyond.any():
            return None
        sizes.least[is_beyond] = moves[is_beyond]
        return plan.design

    def _carriers(self, problem: Subproblem) -> Iterator[set[Side]]:
        """Each choice of members for parallel systems is a local optimum, and sharing the load is
        often a saddle."""
        cuts = [cut for event in self._live.problem.events for cut in event.cuts if len(cut) > 1]

        def reserve(side: Side) -> float:
            rows = self._worst_rows(side, problem.at_design, problem.sizes, 1.0)
            return min((row.index_at(problem.at_design) for row in rows), default=0.0)

        members = sorted(dict.fromkeys(chain(*cuts)), key=reserve, reverse=True)
        for member in members[:_MOST_CARRIERS]:
            # The safest of each other cut set carries that.
            yield {min(cut, key=[member, *members].index) for cut in cuts}

    def tolerance_of(self, problem: Subproblem) -> float:
        """A smaller change of the objective is worth no run.

        One that is zero at its optimum still moves with the error of each sampled boundary.
        """
        sampled = problem.changes[1:][[row.estimate is not None for row in problem.rows]]
        values = self._model.surrogate.values[:, self._model.place[self._live.columns[0]]]
        has_both_signs = (values < 0).any() and (values > 0).any()
        share = _JITTER * self.accuracy / sampled.max() if sampled.any() and has_both_signs else 0.0
        return max(
            self._tolerance * problem.objective_size,
            min(share, self._tolerance) * problem.changes[0],
        )

    def outlook(self, design: Array) -> Outlook:
        problem = self.problem_at(design, self.sharp)
        tolerance = self.tolerance_of(problem)
        far = box_about(self._live, design, self._radius * problem.sizes)
        plan = problem.solve(far, design)

        def gain(one: Plan, other: Plan) -> float:
            return one.gain_over(other, tolerance, _SHORTFALL * max(other.shortfall, 1.0))

        if self._hope is not None and gain(other := problem.solve(far, self._hope), plan) > 1 / 2:
            plan = other
        self._adapt_radius((plan.design - design) / np.where(problem.sizes > 0, problem.sizes, 1))
        # Where no design seems to hold, the one that does may be anywhere.
        reach = (_STEP if plan.shortfall else NEARBY) * problem.sizes
        near = box_about(self._live, plan.design, reach)
        hopeful = problem.solve(near, self._rng.uniform(*near), hope=_HOPE)
        cautious = problem.solve(near, plan.design, caution=CAUTION)
        self._hope = hopeful.design if gain(hopeful, plan) > 1 / 2 else None
        rows, doubts = problem.at(plan.design)[0][1:], problem.doubts
        feared = max([gain(plan, cautious), *self._needs(problem, rows, plan.shortfall)])
        unknown = problem.doubts_at(plan.design)[0][0] / max(tolerance, problem.objective_noise)
        hoped = max(gain(hopeful, plan), unknown / _WORTH_A_STEP)
        # A step belies its rows by more the farther it moves them.
        binding = np.minimum(rows, problem.values[1:]) < _BINDING + CAUTION * doubts
        binding &= np.array([row.u is not None for row in problem.rows], dtype=bool)
        shift = np.abs(rows - problem.values[1:])[binding].max(initial=0) / _ROOM
        moved = max(shift, abs(plan.objective - problem.objective) / tolerance / _WORTH_A_STEP)
        return Outlook(problem, plan, cautious, hopeful, tolerance, hoped, feared, moved)

    def gap_is_dear(self, outlook: Outlook) -> bool:
        """Whether the objective is so steep in the probabilities that their gaps cost much."""
        problem, plan = outlook.problem, outlook.plan
        gaps = [_GAP * self.accuracy / hazard(r.aim) if r.estimate else 0.0 for r in problem.rows]
        if plan.shortfall or not any(gaps):
            return False
        near = box_about(self._live, plan.design, NEARBY * problem.sizes)
        safer = problem.solve(near, plan.design, stricter=np.array(gaps))
        loss = safer.objective - plan.objective
        return bool(safer.shortfall) or loss > _DEAR_GAP * outlook.tolerance

    def _adapt_radius(self, step: Array) -> None:
        """A sampled boundary holds only nearby, which shows in steps that turn back."""
        if self.sampling and self._last_step is not None and step @ self._last_step < 0:
            self._radius = max(min(self._radius, np.abs(step).max()) / 2, _LEAST_STEP)
        elif np.abs(step).max() > self._radius / 2:
            self._radius = min(2 * self._radius, _STEP)
        self._last_step = step

    def _needs(self, problem: Subproblem, values: Array, shortfall: float) -> Iterator[float]:
        """For each row that holds the design, its doubt over what the accuracy allows."""
        for place, (row, value) in enumerate(zip(problem.rows, values, strict=True)):
            if problem.is_equality(place):
                yield row.doubt / (problem.changes[1 + place] or 1.0) / _EQUAL
            elif row.estimate and value + shortfall < _BINDING + CAUTION * row.doubt:
                yield 2 * row.doubt * hazard(row.aim) / self.accuracy

    def next_runs(self, outlook: Outlook, count: int) -> Array:
        """Rows of inputs: where hope is greatest, or where the limits are least known."""
        problem, at_design = outlook.problem, self._live.at(outlook.plan.design)
        hoped = self._telling(problem, outlook.hopeful.design, 0.0)
        feared = self._telling(problem, outlook.plan.design, CAUTION)
        if outlook.hoped > max(outlook.feared, outlook.moved):
            wanted = [hoped[0], feared[0], *hoped[1:], *feared[1:]]
        else:
            wanted = [feared[0], hoped[0], *feared[1:], *hoped[1:]]
            found = feared[0][2] and feared[0][2].estimate
            if found and outlook.moved < 1 and found.high > found.low:
                x = next_runs(
                    self._model.surrogate, scatter_at(at_design), [found], 0.0, count, self._rng
                )
                if len(x):
                    return x
        runs = []
        for turn, (at, u, _) in enumerate(islice(cycle(wanted), count)):
            x = at.means[None] if u is None else at.inputs(u)
            # A point that has run would teach nothing, and be asked for again and again.
            if turn >= len(wanted) or (x == self._model.surrogate.x).all(axis=1).any():
                aside = _APART * self._rng.normal(size=(1, at.dimension))
                x = at.inputs(aside if u is None else u + aside)
            runs.append(x)
        return np.vstack(runs)

    def _telling(
        self, problem: Subproblem, design: Array, caution: float
    ) -> Sequence[tuple[ModelAtDesign, Array | None, Row | None]]:
        """The points of a design, by how far their doubt could move it; None is the means."""
        at_design, doubts = self._live.at(design), problem.doubts_at(design)[0]
        values = problem.at(design)[0]
        # Without caution it is a hopeful design, and its objective is in question too.
        stakes = np.r_[(not caution) * doubts[0], doubts[1:] - np.maximum(values[1:], 0) / CAUTION]
        stakes /= np.where(problem.changes > 0, problem.changes, 1.0)
        points: list[tuple[ModelAtDesign, Array | None, Row | None]] = []
        for place in np.argsort(-stakes, kind="stable"):
            if points and stakes[place] <= 0:
                break
            row = problem.rows[place - 1] if place else None
            u = row.u if row else problem.least_known(at_design)
            points.append((at_design, u if u is None else u[[self._rng.integers(len(u))]], row))
        return points
