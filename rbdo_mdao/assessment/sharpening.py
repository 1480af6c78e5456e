"""A surrogate in the service of real samples: it says where to run, and what to expect there.

The surrogate's probability, plus the weighted mean of what fresh runs show it to get wrong, is an
unbiased estimate whatever the surrogate is. The better it is, the fewer runs that takes.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.kriging import ModelSurrogate, scatter_at
from rbdo_mdao.assessment.measurement import UNLIMITED, Measured, calls_so_far
from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.evaluation.evaluator import Columns
from rbdo_mdao.evaluation.events import Margins, members_of
from rbdo_mdao.evaluation.model import Event, Limit, Side
from rbdo_mdao.evaluation.site import BandLimitState, Site
from rbdo_mdao.reliability.first_order.ria import RIA, nearest_design_point
from rbdo_mdao.reliability.kriging.estimation import LEAST_PROBABILITY, Z95, estimate
from rbdo_mdao.reliability.kriging.events import Forecast
from rbdo_mdao.reliability.kriging.proposal import evenly
from rbdo_mdao.reliability.meter import Meter
from rbdo_mdao.reliability.probability import DesignPoint, FailureSample, Probability
from rbdo_mdao.reliability.sampling.survey.edges import EdgeFinder
from rbdo_mdao.reliability.sampling.survey.exploration import Exploration
from rbdo_mdao.reliability.sobol import generator

METHOD = "sampling, sharpened by kriging"
_PURPOSE = 14
# This share of the runs goes to the predicted failures, and to the safe points next to them that
# carry the second share of their probability. The rest are spread wide.
_INNER, _NEXT_TO = 0.8, 0.3
# No error in n runs bounds its share by this over n, at 95%.
_UNSEEN = 3.0
# That bound is to be this share of the accuracy, or of the gap to the target.
_OF_ACCURACY, _OF_GAP = 0.3, 0.25
# The surrogate itself is sampled to this share of the accuracy.
_SAMPLING = 0.5
# A gap below this share of the accuracy calls for a finer one, down to the second share.
_NARROW, _FINEST = 0.55, 0.2
_LEAST_RUNS, _MOST_RUNS = 16, 8000
# In deviations beyond the index: how far out a hidden region or a band could matter.
_BEYOND = 1.0
# In deviations: the steps of a line, and how far one through a design point reaches.
_STEP, _ABOUT = 0.2, 2.0
# The lines through the origin interleave their steps. So many design points get one too.
_LINES, _MOST_POINTS = 4, 3
# In deviations of an output: a lower edge changes no probability much.
_LEAST_HEIGHT = 0.3
# A run that fails where the surrogate was safe by so many of its deviations is no chance.
_SURPRISE = 3.0


class SurrogateSite(Site):
    """A site whose outputs are the surrogate's, for what is only drawn or shared out."""

    def __init__(self, model: ModelSurrogate, design: Array) -> None:
        super().__init__(model.live, design)
        self.model = model

    def values(self, x: Array, columns: Columns) -> Array:
        return self.model.surrogate.mean(x, [self.model.place[column] for column in columns])

    def outputs(self, u: Array, columns: Columns) -> Array:
        return self.values(self.inputs(u), columns)


class _SurrogateLimitState:
    gradient_cost, gradient_step = 0, 1e-3

    def __init__(self, site: SurrogateSite, side: Side) -> None:
        self._site, self._side, self.dimension = site, side, site.dimension

    def values(self, u: Array) -> Array:
        return self._side.margin(self._site.outputs(u, (self._side.limit.column,))[:, 0])

    def gradient(self, u: Array) -> Array:
        site, model = self._site, self._site.model
        place = model.place[self._side.limit.column]
        slopes = model.surrogate.gradient(site.inputs(u[None]), [place])[:, 0, site.random]
        return self._side.sign * site.transform.gradient_to_u(u[None], slopes)[0]


def with_design_points(site: SurrogateSite, measured: Measured) -> Measured:
    """With each side's share of the failures, and its most probable failure on the surrogate.

    Each side must fail the event by itself.
    """
    event, total = measured.limit, measured.total
    if total.failures is None:
        return measured
    u, weights = total.failures.u, total.failures.weights
    states = [_SurrogateLimitState(site, side) for side in event.sides]
    owners = np.argmin([g.values(u) for g in states], axis=0)
    points, sides = list[DesignPoint](), {}
    for place, (side, g) in enumerate(zip(event.sides, states, strict=True)):
        own = u[owners == place]
        share = float(weights[owners == place].sum() / weights.sum())
        sides[side.name] = Probability(total.pf * share, total.method)
        with suppress(ReliabilityError, ValueError):
            points.append(nearest_design_point(g, RIA(), own[np.sum(own**2, axis=1).argmin()])[0])
    total = replace(total, design_points=tuple(sorted(points, key=lambda point: point.beta)))
    is_band = isinstance(event, Limit) and len(sides) > 1
    return replace(measured, total=total, sides=sides if is_band else {})


def is_surprising(model: ModelSurrogate, site: Site, found: Sequence[Measured], seed: int) -> bool:
    """Whether the model has a band, a jump or a failure region that the surrogate knows nothing of.

    The limits share the points: samples of inflated scatter, and lines along all inputs at once.
    """
    rng, reach = generator(seed, _PURPOSE), _reach(site)
    points = sorted((p for one in found for p in one.total.design_points), key=lambda p: p.beta)
    anchors = [(np.zeros(site.dimension), reach)] * _LINES
    anchors += [(point.u, _ABOUT) for point in points[:_MOST_POINTS]]
    moves, lines, phase = np.linalg.inv(site.transform.directions).T, [], rng.random()
    for place, (u, length) in enumerate(anchors):
        steps = (
            np.arange(-np.ceil(length / _STEP), np.ceil(length / _STEP))
            + (phase + place / _LINES) % 1
        )
        # One of the first two moves the sum of neighbouring inputs, the other their difference.
        alternate = np.where(place * np.arange(site.dimension) % 2, -1.0, 1.0)
        signs = alternate if place < 2 else rng.choice([-1.0, 1.0], site.dimension)
        if np.linalg.norm(u) < reach:
            lines.append(u + _STEP * np.outer(steps, signs @ moves))
    for limit in members_of(site.live.model.events):
        seen = _explored(site, limit, seed)
        u = np.vstack([seen.u, *lines])
        meter = Meter(BandLimitState(site, limit), UNLIMITED)
        real = np.concatenate([seen.values, *map(meter.values, lines)])
        scores = Forecast(model.surrogate, model.event(limit), site.inputs(u)).score_of_a_run()
        # Far out on a line, all inputs are extreme at once, which happens too seldom to matter.
        matters = np.sum(u**2, axis=1) < (reach + _BEYOND) ** 2 + 2 * site.dimension
        if (~(real >= 0) & (scores > _SURPRISE) & matters).any():
            return True
        plain = seen.values[seen.scales == 1]
        clearance = (abs(np.median(plain)) - 2 * reach * plain.std()) / 4
        finder = EdgeFinder(
            meter, max(_LEAST_HEIGHT * plain.std(), clearance, np.finfo(float).tiny)
        )
        if not np.isfinite(plain).all() or any(
            edge.is_band or finder.narrow(edge) for line in lines for edge in finder.along(line)
        ):
            return True
    return False


def _reach(site: Site) -> float:
    return max(_ABOUT, *(event.beta + _BEYOND for event in site.live.model.events))


def _explored(site: Site, limit: Limit, seed: int) -> Exploration:
    seen = Exploration(Meter(BandLimitState(site, limit), UNLIMITED), seed)
    seen.extend(_reach(site), density=1)
    return seen


def sharpened(
    model: ModelSurrogate,
    site: Site,
    event: Event,
    accuracy: float,
    seed: int,
    explored: int,
    most: int,
) -> Measured:
    """By at most `most` runs.

    `explored` is the seed of `is_surprising`, whose samples bound what the surrogate cannot.
    """
    before, rng = calls_so_far(site), generator(seed, _PURPOSE, *event.columns)
    asked, margins = model.event(event, target=event.target), Margins([event])
    found = estimate(model.surrogate, scatter_at(site), asked, rng, None, _SAMPLING * accuracy)
    gap = (event.target or 0.0) - found.pf
    if 0 < gap < _NARROW * accuracy * found.pf:
        accuracy = max(gap / found.pf / _NARROW, _FINEST * accuracy)
        found = estimate(model.surrogate, scatter_at(site), asked, rng, found, _SAMPLING * accuracy)
    order = np.argsort(found.margins, kind="stable")
    u, weights, fails = found.u[order], found.weights[order], found.margins[order] < 0
    if found.pf < LEAST_PROBABILITY or not weights[fails].any():
        each = [_explored(site, limit, explored) for limit in members_of([event])]
        unseen = each[0].half_space_bound(np.any([seen.failed for seen in each], axis=0))
        return Measured(event, Probability(0.0, METHOD, (0.0, max(found.interval[1], unseen))))
    inner = weights * (np.cumsum(weights) <= (1 + _NEXT_TO) * weights[fails].sum())
    chances = _INNER * inner / inner.sum() + (1 - _INNER) / len(u)
    unseen = _UNSEEN * inner.sum() / _INNER
    allowed = max(_OF_ACCURACY * accuracy * found.pf, _OF_GAP * gap)
    count = int(np.clip(np.ceil(unseen / allowed), _LEAST_RUNS, min(most, _MOST_RUNS)))
    # In order of their margins, even steps give each depth its due.
    rows, repeats = np.unique(evenly(chances, count, rng), return_inverse=True)
    real = margins(site.outputs(u[rows], margins.columns))[:, 0]
    expected = ndtr(-Forecast(model.surrogate, asked, site.inputs(u[rows])).score_if_off(0.0))
    errors = ((~(real >= 0) - expected) * weights[rows] / chances[rows])[repeats]
    pf = float(np.clip(found.pf + errors.mean(), 0, 1))
    parts = Z95 * errors.std() / np.sqrt(count), unseen / count, found.sampling_error
    error = float(np.linalg.norm(parts))
    total = Probability(
        pf,
        METHOD,
        (max(pf - error, 0.0), min(pf + error, 1.0)),
        failures=FailureSample(u[fails], weights[fails] * (pf or found.pf) / weights[fails].sum()),
        undefined=int(np.isnan(real).sum()),
    )
    measured = with_design_points(SurrogateSite(model, site.design), Measured(event, total))
    return replace(measured, calls=calls_so_far(site) - before)
