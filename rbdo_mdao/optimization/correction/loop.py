"""From a first-order optimum to one that truly meets its targets, with no needless margin.

Each round measures the probabilities at the design, and optimizes on a model calibrated to them,
within a region that shrinks where the next measurement belies the model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.measurement import Measured, derived_seed
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.mdao.analysis import Analysis
from rbdo_mdao.optimization.correction.calibrated import MOSTLY, Calibrated, Prediction
from rbdo_mdao.optimization.correction.faces import Region, Seed, find_regions, turning
from rbdo_mdao.optimization.correction.rounds import NEARBY, SMALL, Round, first_round, next_round
from rbdo_mdao.optimization.kept_points import KeptPoints
from rbdo_mdao.optimization.outer_loop import OuterLoop, Solution
from rbdo_mdao.problem.design_problem import Event
from rbdo_mdao.reliability.first_order.corner import nearest_beyond
from rbdo_mdao.reliability.first_order.ria import SearchOptions
from rbdo_mdao.reliability.method import Method

_PURPOSE = 2
_MOST_ROUNDS = 16
_TOLERANCE = 1e-6
# Below this share of its target, an event is followed at the means, which costs no point.
_FAR = 0.01
# In deviations beyond the target: a region is taken up within the first, kept within the second.
_TAKEN_UP, _KEPT = 2.0, 4.0
# In deviations: a row this near zero holds the design, and a step this short changes nothing.
_BINDING, _NONE = 1e-3, 0.005
# In the variables' sizes. A step of the last share of the radius was stopped by it.
_FIRST_RADIUS, _LEAST_RADIUS, _AT_THE_EDGE = 0.5, 1e-3, 0.99
# A region that holds no feasible design grows by this factor.
_HASTE = 8.0
# In the variables' sizes: the radii of a step back.
_STEPS_BACK = (0.002, 0.01, 0.05)
# In deviations: a rough prediction that is off by this and half its promise shrinks the region.
_BELIED = 0.1
# A step that gains less than this share of the objective is not worth another measurement.
_NEGLIGIBLE, _MOST_NEGLIGIBLE = 5e-4, 3e-3
# Not every variable can serve a target, so a step to the aims gets this much more room.
_ROOM = 2.0
# A change between these sizes, in deviations, is above the noise and still local: it shows how much
# of a predicted change comes true, which is held within the second pair.
_TELLING, _GAINS = (0.05, 1.0), (0.3, 3.0)


def correct(
    outer: OuterLoop,
    events: Sequence[Event],
    method: Method,
    start: Array,
    seed: int,
    seeds: list[list[Seed]],
    beside: Analysis | None = None,
) -> tuple[Solution, list[Measured]]:
    """The corrected optimum, and the probabilities measured there.

    `seeds` are where each event is known to fail. The margins of `beside` must hold too.
    """
    live, seed = outer.live, derived_seed(seed, _PURPOSE)
    gains, radius, worthwhile = np.ones(len(events)), _FIRST_RADIUS, _NEGLIGIBLE
    outer.on_stage("measuring")
    now = first_round(live.at(start), events, method, seed, seeds)
    tried: list[tuple[Solution, Round]] = []
    for number in range(1, _MOST_ROUNDS + 1):
        at_design, name, sizes = now.at_design, f"correction-{number}", live.sizes_at(now.at_design)
        regions = [
            _regions(outer, at_design, *own) for own in zip(now.measured, seeds, strict=True)
        ]
        joined = not isinstance(method, SearchOptions)
        model = Calibrated(at_design, now.measured, regions, now.aims, gains, joined, beside)
        before, here = now, model.run(at_design).betas
        solution = outer.solve(name, model, at_design.design, _TOLERANCE, trust=radius * sizes)
        if not tried and before.close.all():  # The start may meet the targets, and cost less.
            tried.append((replace(solution, point=solution.stage.point(at_design.design)), before))
        length, after = (
            float(np.abs((solution.design - at_design.design) / sizes).max()),
            _of(solution),
        )
        confined = length > _AT_THE_EDGE * radius or after.guards.min(initial=np.inf) < _BINDING
        # In noise the optimizer stops short of a limit, which holds the design all the same.
        holding = before.aims + max(_BINDING, live.derivatives.noise)
        binding = after.betas < holding
        held = before.holds_for(solution.design, here, after)[binding].all()
        if solution.feasible and before.close[binding].all() and not held:
            level = _to_the_aims(outer, name, solution, at_design, sizes, length)
            # Beyond a narrow region there may be more to gain.
            least = worthwhile * (min(1.0, radius / NEARBY) if confined else 1.0)
            if level and outer.gain(solution.point, level.point) < least:
                solution, confined = replace(level, converged=solution.converged), False
            # Each further round must promise more, since the last one's promise was not kept.
            worthwhile = min(2 * worthwhile, _MOST_NEGLIGIBLE)

        after, moved = _of(solution), not np.array_equal(solution.design, at_design.design)
        promised, binding = after.betas - here, after.betas < holding
        trusted = before.holds_for(solution.design, here, after)
        seeds = [[(region.cut, region.place) for region in own] for own in after.regions]
        if moved or not before.close[binding].all():
            outer.on_stage("measuring")
            now = next_round(before, solution.point.at_design, method, seed, seeds, after, trusted)
        tried.append((solution, now))
        if solution.feasible:
            # Noise moves a design about for ever, while neither it nor its probabilities improve.
            same = before.close & now.close & (np.abs(now.betas - before.betas) < SMALL)
            same &= (
                abs(outer.gain(solution.point, solution.stage.point(at_design.design))) < worthwhile
            )
            settled = not confined and (trusted | same)[binding].all() and now.excess <= _NONE
        else:
            spent = np.abs(promised[binding]).max(initial=0) < max(
                _NONE, live.derivatives.noise / 2
            )
            settled = spent and (not confined or radius >= _FIRST_RADIUS)
        if settled:
            if _only_confirms(outer, tried):
                tried.pop()
            return _best(outer, tried, tried[-1][0].converged)

        came = now.betas - before.betas
        sampled = np.array([0 < m.total.pf < 1 for m in before.measured])
        matters = (binding & sampled) | (now.betas < now.aims - _BELIED)
        allowed = np.where(before.close & now.close, SMALL, _BELIED) + np.abs(promised) / 2
        if moved and (np.abs(came - promised) > allowed)[matters].any():
            radius = min(radius, length) / 2
        elif confined:
            radius *= 2 if solution.feasible else _HASTE
        telling = binding & (came * promised > 0) & (after.shifts < _BELIED)
        telling &= (_TELLING[0] < np.abs(promised)) & (np.abs(promised) < _TELLING[1])
        gains[telling] = np.clip(gains[telling] * came[telling] / promised[telling], *_GAINS)
    return _best(outer, tried, None)


def step_back(outer: OuterLoop, last: Solution, gains: Mapping[Event, float]) -> Solution | None:
    """The nearby design at which these events are safer by so many deviations, on the last model.

    None if `last` is no correction's, or if its model gives none.
    """
    model, at_design = last.stage.analysis, last.point.at_design
    stricter = isinstance(model, Calibrated) and model.stricter(last.point.outcome.margins, gains)
    if not stricter:
        return None
    # The shortest of these steps that serves, since the model holds only nearby.
    for radius in _STEPS_BACK:
        trust = radius * outer.live.sizes_at(at_design)
        found = outer.solve("step back", stricter, at_design.design, _TOLERANCE, False, trust)
        if found.feasible:
            if not found.converged:
                found = outer.solve("step back", stricter, found.design, _TOLERANCE, trust=trust)
            return replace(found, converged=last.converged and found.converged)
    return None


def _of(solution: Solution) -> Prediction:
    assert isinstance(solution.point.outcome, Prediction)
    return solution.point.outcome


def _to_the_aims(
    outer: OuterLoop, name: str, full: Solution, at_design: ModelAtDesign, sizes: Array, most: float
) -> Solution | None:
    """The design that a step just long enough to reach the aims gives, if that is below `most`."""
    here, model = full.stage.point(at_design.design), full.stage.analysis
    rows = (full.point.inequalities < _BINDING) | (here.inequalities < 0)
    slopes = np.abs(here.rates().inequalities[rows]) @ sizes
    needed = np.abs(here.inequalities[rows]) / np.where(slopes > 0, slopes, np.inf)
    radius = _ROOM * needed.max(initial=0) + _LEAST_RADIUS
    if radius >= most:
        return full
    level = outer.solve(
        name, model, at_design.design, _TOLERANCE, patient=False, trust=radius * sizes
    )
    return level if level.feasible else None


def _only_confirms(outer: OuterLoop, tried: list[tuple[Solution, Round]]) -> bool:
    """Whether the last round found nothing better than a checked optimum that meets the targets.

    In noise its own check may fail by chance, which takes nothing from that optimum.
    """
    if not outer.live.derivatives.noise or len(tried) < 2:
        return False
    (earlier, measured), (last, _) = tried[-2:]
    holds = earlier.converged and earlier.feasible and measured.excess == 0
    return holds and not last.converged and outer.gain(last.point, earlier.point) <= 0


def _best(
    outer: OuterLoop, tried: list[tuple[Solution, Round]], converged: bool | None
) -> tuple[Solution, list[Measured]]:
    """The last design if the rounds have settled, unless a better one was shown to be feasible.

    A design may miss its aims and still meet the targets, which lie above them.
    """

    def meets(entry: tuple[Solution, Round]) -> bool:
        return entry[1].excess == 0 and outer.holds_at_means(entry[0].stage, entry[0].point)

    chosen = tried[-1] if converged is not None else min(tried, key=lambda t: t[1].excess)
    least = _MOST_NEGLIGIBLE * (converged is not None)
    feasible = meets(chosen) or (converged is not None and chosen[0].feasible)
    for entry in filter(meets, tried):
        if not feasible or outer.gain(entry[0].point, chosen[0].point) > least:
            chosen, least, converged, feasible = entry, 0.0, False, True
    solution, last = chosen
    return replace(solution, feasible=feasible, converged=bool(converged)), last.measured


def first_order_seeds(event: Event, kept: KeptPoints) -> list[Seed]:
    """The design points that PMA found for each cut set, if they are near the target."""
    found = {
        (s.limit.column, s.sign, s.bound): p for s, p in zip(kept.sides, kept.points, strict=True)
    }
    seeds: list[Seed] = []
    for cut in event.cuts:
        each = [found.get((side.limit.column, side.sign, side.bound), []) for side in cut]
        if len(cut) == 1:
            near = [p for p in each[0] if p.slope > 0 and abs(p.beta) < event.beta + _TAKEN_UP]
            seeds += [(cut, point.beta * point.direction) for point in near]
        elif all(points and points[0].slope > 0 for points in each):
            joint = nearest_beyond([points[0] for points in each])
            if joint is not None and np.linalg.norm(joint) < event.beta + _TAKEN_UP:
                seeds.append((cut, joint))
    return seeds


def _regions(
    outer: OuterLoop, at_design: ModelAtDesign, measured: Measured, seeds: list[Seed]
) -> list[Region]:
    total, event = measured.total, measured.limit
    if total.pf < _FAR * (event.target or 0.0):
        return []
    near: list[Seed] = [(None, point.u) for point in total.design_points]
    near += [(cut, u) for cut, u in seeds if np.linalg.norm(u) < abs(event.beta) + _KEPT]
    regions = find_regions(at_design, event, near, total.failures if total.pf < MOSTLY else None)
    return (
        regions if outer.kinked or at_design.live.derivatives.noise else turning(at_design, regions)
    )
