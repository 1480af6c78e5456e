"""Real runs where tangent planes may mislead: at ties, on plateaus, in noise, and at saddles."""

from contextlib import suppress

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import ModelError
from rbdo_mdao.mdao.analysis import optional
from rbdo_mdao.optimization.certificate import is_converged
from rbdo_mdao.optimization.cutting_planes import ACCEPTED, PlaneModel, ProximalStep
from rbdo_mdao.optimization.optimality.planes import REACH, Planes
from rbdo_mdao.optimization.stage import FEASIBLE, UNRESOLVED, AtTheMeans, Iterate

# In sizes: how far a saddle is left.
_ASIDE = 0.1
# In sizes: a direction in which no step has gone further than this is unexplored.
_UNEXPLORED = 1e-3
# A bound holds a variable if it takes up more slope than differences err by.
_PRESSED = 1e-5
# Slopes that cancel to within this share of their sum are in balance.
_BALANCED = 0.02
# In sizes: the moves on a plateau, which add up to powers of ten.
_PLATEAU_MOVES = (_ASIDE, 0.9, 9.0, 1e3)
# In noises: the longer of the two moves that are tried in noise.
_NOISY_MOVE = 4.0


def passes_at_once(planes: Planes) -> bool:
    """Whether the design's own gradients show it to be an optimum."""
    centre = planes.centre
    scaling = planes.scaling
    planes.add(centre)
    model = planes.model()
    step = model.step(planes.box(1.0), REACH)
    if not (step and is_converged(scaling.holds(centre), -step.level, planes.rtol)):
        return False
    if scaling.is_outside(centre) and (
        scaling.inside or scaling.hard(planes.stage.broken(centre)).any()
    ):
        return False
    # Rounding or a tie can make a difference zero, so a slope of zero proves nothing.
    if not model.slopes[0].any() or _is_tied(planes, step):
        return False
    return not better_nearby(planes, model, step)


def _is_tied(planes: Planes, step: ProximalStep) -> bool:
    """At a tie of modes, differences mix them into a slope that bars the way along the ridge.

    The Lagrangian then falls below its plane right beside the design. A round start or a bound is
    apt to be such a tie, so only the deterministic stage looks for one.
    """
    if not isinstance(planes.stage.analysis, AtTheMeans):
        return False
    shares = planes.rng.uniform(1 / 2, 1, len(planes.sizes))
    if (probe := planes.stage.trial(planes.beside(planes.centre, shares))) is None:
        return False
    move = (probe.design - planes.centre.design) / planes.sizes
    least = step.residual @ move - _BALANCED * step.pulls @ np.abs(move)
    return bool(step.weights @ (planes.changes(probe) + planes.noise) < least)


def better_nearby(planes: Planes, model: PlaneModel, step: ProximalStep) -> Iterate | None:
    """A better design that the planes cannot see: one that has run, or one that a probe finds."""
    scaling = planes.scaling
    stage = planes.stage
    best = planes.centre
    goal = scaling.goal(best)
    gain = planes.rtol * planes.objective_scale
    if planes.best and scaling.goal(planes.best) < goal - 2 * gain:
        return planes.best
    slope = step.weights[model.rows == 0] @ model.slopes[model.rows == 0]
    allowed = max(scaling.violation(best), FEASIBLE)
    # Each probe starts from the best so far, since in noise many small gains add up.
    for move in _moves(planes, slope):
        design = np.clip(best.design + move * planes.sizes, stage.lower, stage.upper)
        found = stage.trial(design) if (design != best.design).any() else None
        if found and scaling.violation(found) <= allowed and not scaling.is_outside(found):
            best = min(best, found, key=scaling.goal)
    return best if scaling.goal(best) < goal - gain / 2 else None


def _moves(planes: Planes, slope: Array) -> list[Array]:
    """Both ways on a plateau, and downhill in noise: of each variable, and of all together."""
    axes = np.eye(len(slope))
    if not slope.any():
        ways = [*axes, *-axes, axes.sum(axis=0), -axes.sum(axis=0)]
        return [length * way for length in _PLATEAU_MOVES for way in ways]
    if not planes.is_noisy:
        return []
    downhill = -planes.noise * np.sign(slope)
    return [length * way for length in (_NOISY_MOVE, 1) for way in (downhill, *downhill * axes)]


def finds_undersized(planes: Planes) -> bool:
    """Whether an optimum rests on a size too small for a variable to show its use."""
    centre = planes.centre
    live = planes.live
    if planes.is_noisy or not len(planes.bundle.planes):
        return False
    if (step := planes.step(model := planes.model())) is None:
        return False

    def may_gain(i: int, length: float) -> bool:
        """Whether the Lagrangian goes on falling that far, as it does not beside a pole."""
        if step.pulls[i] < UNRESOLVED:
            return True
        slope = step.residual[i]
        design = centre.design.copy()
        design[i] -= np.sign(slope) * length
        has_room = live.problem.lower[i] <= design[i] <= live.problem.upper[i]
        if has_room and abs(slope) > _BALANCED * step.pulls[i]:
            # So long a step may leave the model's range.
            with suppress(ModelError), optional("a probe of a variable's size"):
                gain = -step.weights @ planes.changes(planes.stage.point(design))[model.rows]
                return bool(gain > ACCEPTED * abs(slope) * length / planes.sizes[i])
        return False

    def run(design: Array) -> Array:
        return live.at(design).nominal(live.columns, linearize=False)

    return live.sizes.look_beyond(live.response_at(centre.at_design), planes.sizes, may_gain, run)


def off_the_saddle(planes: Planes) -> Iterate | None:
    """A design to start again from, in case the centre is only a saddle.

    A symmetric start keeps every step symmetric, so that design lies across all steps so far, along
    the limits and bounds that bind.
    """
    if (step := planes.step(model := planes.model())) is None:
        return None
    lower, upper = planes.box(_ASIDE)
    pressed = (np.abs(step.residual) > _PRESSED) | (lower == upper)
    held = np.eye(len(lower))[pressed & (np.minimum(-lower, upper) < _UNEXPLORED)]
    walked = [(design - planes.centre.design) / planes.sizes for design in planes.stage.path]
    normals = model.slopes[(model.rows > 0) & (step.weights > 0)]
    _, extents, ways = np.linalg.svd(np.vstack([held, normals, 0 * lower, *walked]))
    if not (free := ways[(extents > _UNEXPLORED).sum() :]).size:
        return None
    move = planes.rng.standard_normal(len(free)) @ free
    move *= _ASIDE / np.abs(move).max()
    # Both ways, since a product of three variables gains in only one of them.
    moves = [np.where((lower <= way) & (way <= upper), way, -way) for way in (move, -move)]
    return min(filter(None, map(planes.trial, moves)), key=planes.scaling.goal, default=None)
