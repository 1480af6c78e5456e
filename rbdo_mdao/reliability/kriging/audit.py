"""Fresh real runs, near the limits and far from all data, against what was predicted of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.kriging.bands import scan
from rbdo_mdao.reliability.kriging.estimation import (
    LEAST_PROBABILITY,
    SLOPE_STEP,
    Estimate,
    estimate,
)
from rbdo_mdao.reliability.kriging.events import Event, Forecast, Scatter
from rbdo_mdao.reliability.kriging.proposal import evenly
from rbdo_mdao.reliability.kriging.surrogate import (
    SURPRISE,
    Bound,
    Outlier,
    Run,
    Surrogate,
    farthest,
)
from rbdo_mdao.reliability.probability import Audit

# Fewer runs than the least are no audit. A third each are failures, gaps and probes.
LEAST_RUNS, FULL_RUNS = 6, 12
# Runs beyond a full audit go out along the inputs, two for each, up to this many.
_MOST_AXIAL_RUNS = 24
# In deviations: a scan for bands leaves no input a wider gap; the second if runs are plenty.
_SCAN_WIDTH, _FINE_SCAN_WIDTH = 0.295, 0.1
# It takes at most the first of these runs, and they are plenty from the second.
_MOST_SCAN_RUNS, _PLENTY = 50, 150
# With more inputs and fewer runs, the scan's outermost ones stand in for those along each input.
_FEW_INPUTS = 6
# Gaps are sought this many deviations beyond the index, where a region could still matter.
_BEYOND = 0.5
# A probe has each variable about that far out, so that it meets a mode of any one of them; but
# off the diagonals, where a symmetric model would show nothing.
_PROBE_SHARES = 0.7, 1.1
# A region that adds a tenth to a rare event begins about this far beyond its index.
_AXIAL_BEYOND = 0.8
# The indices between which the runs' distance follows the index.
_LEAST_INDEX, _MOST_INDEX = 2.0, 5.5
_CANDIDATES = 500
# The share of planes that may be left open about a constant output. Their probability is its
# target, or else the second.
_OPEN, NO_GOAL = 0.01, 1e-4
# Away from a limit, an error matters if it takes this share of the predicted margin.
_SHARE_OF_MARGIN = 0.5

# Hears of an audit's rows and of how many come first as near a limit, and may give others.
Plan = Callable[..., tuple[Array, int]]


@dataclass(frozen=True)
class Audited:
    """The audit's runs `x`; the other arrays have a column for each of the surrogate's.

    `estimates` are sharp, and rest on these runs too. `upheld` says of each whether no run
    surprised it, and it is about where it was. Nearly every half-space that is likelier than
    `unseen` holds one of its runs.
    """

    x: Array
    predicted: Array
    std: Array
    real: Array
    estimates: list[Estimate]
    upheld: list[bool]
    runs: int
    outlier: Outlier | None
    unseen: float

    @property
    def passed(self) -> bool:
        return all(self.upheld)

    def record(self, event: Event) -> Audit:
        """For each run, the margin of the bound that was predicted to decide the event."""
        predicted = np.array([_margins(bound, self.predicted) for bound in event.bounds])
        ranked = np.nan_to_num(predicted, nan=np.finfo(float).min)
        at = np.argmax(ranked == event.margin(ranked), axis=0), np.arange(len(self.x))
        std = self.std.T[[bound.column for bound in event.bounds]]
        real = np.array([_margins(bound, self.real) for bound in event.bounds])
        # With the one NaN that a loaded record has too, the two compare equal.
        rows = (
            [math.nan if np.isnan(v) else float(v) for v in a[at]] for a in (predicted, std, real)
        )
        return Audit(self.runs, *map(tuple, rows))


def audit_size(left: int, dimension: int = 0) -> int:
    """The runs for an audit if `left` may be spent: half, so that a second one can follow.

    With a `dimension`, it also tries that many inputs one by one, as far as the runs allow.
    """
    most = FULL_RUNS + min(2 * dimension, _MOST_AXIAL_RUNS)
    return 0 if left < LEAST_RUNS else int(np.clip(left // 2, LEAST_RUNS, most))


def audit(
    surrogate: Surrogate,
    scatter: Scatter,
    estimates: Sequence[Estimate],
    accuracy: float,
    count: int,
    run: Run,
    rng: np.random.Generator,
    spare: int = 0,
    plan: Plan | None = None,
    left: Callable[[], int] = lambda: 0,
) -> Audited:
    """Make `count` runs at once, judge the estimates by them, and add them to the surrogate.

    Up to `spare` more scan the inputs for bands. Any that are `left` may enclose a constant output.
    """
    index = max(_index(found) for found in _telling(estimates, accuracy))
    third, reach = min(count, FULL_RUNS) // 3, index + _AXIAL_BEYOND
    known = np.nan_to_num(scatter.to_u(surrogate.x))
    # Many runs of a scan lie in far corners too.
    probes = _probes(known, index + _BEYOND, 1 if spare >= FULL_RUNS else (third + 1) // 2, rng)
    failures = _failures(estimates, accuracy, third, rng)
    if 0 < spare < _PLENTY and scatter.dimension > _FEW_INPUTS:
        count, spare = FULL_RUNS, spare + count - FULL_RUNS
    pairs = min(max(count - FULL_RUNS, 0), _MOST_AXIAL_RUNS) // 2
    u = np.vstack([failures, probes, reach * _axial(scatter.dimension, pairs, rng)])
    if spare > 0:
        width = _FINE_SCAN_WIDTH if spare >= _PLENTY else _SCAN_WIDTH
        most = min(spare + count - len(u), _MOST_SCAN_RUNS)
        u = np.vstack([u, scan(scatter, np.vstack([known, u]), reach, width, most, rng)])
    safe = _held_safe(surrogate, scatter, estimates, index + _BEYOND, count, rng)
    u = np.vstack([u, safe[farthest(safe, np.vstack([known, u]), count - len(u))]])
    planned, columns = scatter.to_x(u), range(surrogate.values.shape[1])
    x, near_count = plan(planned, len(failures)) if plan else (planned, len(failures))
    u = u if x is planned else np.nan_to_num(scatter.to_u(x))
    real, gradients = run(x)
    beyond = _index_about_constants(surrogate, scatter, estimates, x, real)
    if len(corners := _enclosing(u, beyond, min(left(), _MOST_SCAN_RUNS), rng)):
        u, x = np.vstack([u, corners]), np.vstack([x, scatter.to_x(corners)])
        more, slopes = run(scatter.to_x(corners))
        real = np.vstack([real, more])
        gradients = None if gradients is None or slopes is None else np.vstack([gradients, slopes])
        _index_about_constants(surrogate, scatter, estimates, x, real)
    predicted, std = surrogate.mean(x, columns), surrogate.std(x, columns)
    near = np.arange(len(u)) < near_count
    surprised = [_is_surprised(surrogate, scatter, e, accuracy, u, real, near) for e in estimates]
    # Bounded inputs can make two runs one, which the surrogate takes only once.
    fresh = surrogate.add(x, real, gradients)
    outlier = surrogate.outlier_by(np.abs(real - predicted)[fresh], std[fresh])
    after = [estimate(surrogate, scatter, e.event, rng, e, accuracy) for e in estimates]
    upheld = [
        not surprise and _agree(old, new, accuracy)
        for surprise, old, new in zip(surprised, estimates, after, strict=True)
    ]
    unseen = float(ndtr(-np.quantile(_planes(u)[1], _OPEN, method="higher")))
    return Audited(x, predicted, std, real, after, upheld, len(surrogate), outlier, unseen)


def _margins(bound: Bound, values: Array) -> Array:
    return bound.sign * (values[:, bound.column] - bound.value)


def _index(found: Estimate) -> float:
    """How far out a failure region would matter to this estimate."""
    level = max(found.pf, found.event.target or 0.0, LEAST_PROBABILITY)
    return float(np.clip(-ndtri(level), _LEAST_INDEX, _MOST_INDEX))


def _telling(estimates: Sequence[Estimate], accuracy: float) -> list[Estimate]:
    """Those whose limits are near enough to matter, or else all."""
    return [e for e in estimates if e.matters(accuracy)] or list(estimates)


def _failures(
    estimates: Sequence[Estimate], accuracy: float, count: int, rng: np.random.Generator
) -> Array:
    """Predicted failures at even steps through their probability, from the limit inwards.

    Most of it lies within a fraction of a deviation of the limit, so all are near that.
    """
    telling = sorted(_telling(estimates, accuracy), key=lambda e: -e.pf / e.allowed(accuracy))
    chosen = []
    for rank, found in enumerate(telling[:count]):
        failing = np.flatnonzero(found.margins < 0)
        rows = failing[np.argsort(-found.margins[failing])]
        if found.weights[rows].sum() > 0:
            own = len(range(rank, count, len(telling)))
            chosen.append(found.u[np.unique(rows[evenly(found.weights[rows], own, rng)])])
    return np.vstack([estimates[0].u[:0], *chosen])


def _probes(known: Array, reach: float, pairs: int, rng: np.random.Generator) -> Array:
    """Opposite corners, in the directions farthest from all runs."""
    signs = rng.choice([-1.0, 1.0], (_CANDIDATES, known.shape[1]))
    corners = reach * signs * rng.uniform(*_PROBE_SHARES, signs.shape)
    corners = corners[farthest(corners, np.vstack([known, -known]), pairs, mirrored=True)]
    return np.vstack([corners, -corners])


def _index_about_constants(
    surrogate: Surrogate, scatter: Scatter, estimates: Sequence[Estimate], x: Array, real: Array
) -> float:
    """Note the outputs that no run of this design has changed, and give their strictest index."""
    designed = np.delete(np.arange(x.shape[1]), scatter.random)
    here = (surrogate.x[:, designed] == x[0, designed]).all(axis=1)
    changes = np.ptp(np.vstack([surrogate.values[here], real]), axis=0)
    surrogate.constant = set(np.flatnonzero(changes == 0).tolist())
    events = [
        e.event for e in estimates if any(b.column in surrogate.constant for b in e.event.bounds)
    ]
    return float(max((-ndtri(e.goal or e.target or NO_GOAL) for e in events), default=-np.inf))


def _planes(u: Array) -> tuple[Array, Array]:
    """Many directions, and how far the rows of `u` reach in each."""
    normals = np.random.default_rng(0).normal(size=(_CANDIDATES, u.shape[1]))
    normals /= np.linalg.norm(normals, axis=1)[:, None]
    return normals, (normals @ u.T).max(axis=1)


def _enclosing(u: Array, index: float, most: int, rng: np.random.Generator) -> Array:
    """Up to `most` corners that close the sides which `u` leaves open.

    An output that has never changed gives no lead, so only runs all round show that it never does.
    """
    known = len(u)
    for _ in range(most):
        normals, reached = _planes(u)
        if len(normals := normals[reached < index]) <= _OPEN * _CANDIDATES:
            break
        corners = (index + _BEYOND) * rng.choice([-1.0, 1.0], (_CANDIDATES, u.shape[1]))
        u = np.vstack([u, corners[(corners @ normals.T > index).sum(axis=1).argmax()]])
    return u[known:]


def _axial(dimension: int, pairs: int, rng: np.random.Generator) -> Array:
    """Both ways along each variable; along several at once if the pairs are too few."""
    steps = np.zeros((min(pairs, dimension), dimension))
    if pairs:
        steps[np.arange(dimension) % pairs, rng.permutation(dimension)] = 1.0
    steps *= rng.choice([-1.0, 1.0], dimension)
    return np.vstack([steps, -steps])


def _held_safe(
    surrogate: Surrogate,
    scatter: Scatter,
    estimates: Sequence[Estimate],
    reach: float,
    least: int,
    rng: np.random.Generator,
) -> Array:
    """Points as far out as typical failures at the index `reach`, where the fewest events fail."""
    dimension = scatter.dimension
    u = rng.normal(size=(_CANDIDATES, dimension))
    u *= rng.random((_CANDIDATES, 1)) ** (1 / dimension) / np.linalg.norm(u, axis=1)[:, None]
    u *= np.sqrt(reach**2 + dimension - 1)
    x = scatter.to_x(u)
    failing = np.sum([Forecast(surrogate, e.event, x).score() < 0 for e in estimates], axis=0)
    return u[failing <= np.sort(failing)[min(least, _CANDIDATES - 1)]]


def _is_surprised(
    surrogate: Surrogate,
    scatter: Scatter,
    found: Estimate,
    accuracy: float,
    u: Array,
    real: Array,
    near: np.ndarray,
) -> bool:
    """Whether a run is off by more than chance, and in a way that could move the probability.

    The runs that are `near` a limit are held to its place; the others only to their side of it.
    """
    x, dimension, event = scatter.to_x(u), scatter.dimension, found.event
    scores, margins = Forecast(surrogate, event, x).score_of_a_run(), event.real_margin(real)
    if np.any((np.abs(scores) > SURPRISE) & ((scores < 0) != (margins < 0))):
        return True
    beside = scatter.to_x((u[:, None] + SLOPE_STEP * np.eye(dimension)).reshape(-1, dimension))
    # A limit that moves by this many deviations changes pf by about what is allowed.
    harmless = np.log1p(found.allowed(accuracy) / max(found.pf, LEAST_PROBABILITY)) / _index(found)
    for bound in event.bounds:
        if (response := surrogate.response(bound.column)) is None:
            continue
        mean, std = response.warped(x)
        moved = response.warped_mean(beside).reshape(len(u), dimension)
        slopes = np.linalg.norm(moved - mean[:, None], axis=1) / SLOPE_STEP
        gap, error = surrogate.level(bound) - mean, response.warp(real[:, bound.column]) - mean
        usual = SURPRISE * np.hypot(std, response.noise)
        is_large = np.abs(error) > np.maximum(usual, min(harmless, _BEYOND) * slopes)
        is_towards = np.where(gap > 0, error, -error) > _SHARE_OF_MARGIN * np.abs(gap)
        if np.any(is_large & (is_towards | (near & (np.abs(gap) < _BEYOND * slopes)))):
            return True
    return False


def _agree(old: Estimate, new: Estimate, accuracy: float) -> bool:
    error = max(old.allowed(accuracy), old.high - old.pf, old.pf - old.low)
    return abs(new.pf - old.pf) <= error + float(np.hypot(old.sampling_error, new.sampling_error))
