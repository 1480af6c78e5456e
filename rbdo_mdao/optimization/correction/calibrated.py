"""A cheap model of the true failure probabilities, exact at the design where they were measured.

Each failure region is bounded by faces, which follow the design. An event's index is that of its
regions together, offset to agree with the measurement.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cache
from itertools import islice, pairwise
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.measurement import Measured
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.mdao.analysis import Analysis, Outcome, for_each_side
from rbdo_mdao.optimization.correction.faces import Region
from rbdo_mdao.problem.design_problem import Event, Side
from rbdo_mdao.reliability.first_order.design_point import FARTHEST, generic_directions
from rbdo_mdao.reliability.polyhedra import Polyhedra
from rbdo_mdao.reliability.probability import hazard

# Above this probability, failed points lie everywhere and lead to no boundary.
MOSTLY = 0.8
# In deviations: each of several regions is held alone too, this much more loosely than their union.
_ALONE = 0.3
# In deviations: a cut set that the sample shows to be safe is taken to be this far inside.
_SAFE = 1.0
# In deviations: a union is sampled where its regions are, at the aim, and this far beyond.
_BEYOND = 0.7
# A region's share of the failures is uncertain by about this much of them all.
_SHARE_ERROR = 0.1
# A side without scatter is as good as deterministic, which this share of its change stands for.
_LEAST_SCATTER = 1e-5
# In deviations: a side that is flat at the means is tried this far out.
_PROBE = 3.0
# In deviations: a face that has moved this far may have jumped to another mode.
_WILD = 1.0


class _EventModel:
    """The rows of one event: its index less its aim, each region's alone, and each other cut's.

    Without `joined`, regions of one side are held to the aim one by one, as a search method does.
    """

    def __init__(
        self,
        at_design: ModelAtDesign,
        measured: Measured,
        regions: list[Region],
        aim: float,
        joined: bool,
    ) -> None:
        total, self.aim = measured.total, aim
        self.faces = [face for region in regions for face in region.faces]
        ends = np.cumsum([0, *(len(region.faces) for region in regions)])
        self._members = [list(range(a, b)) for a, b in pairwise(ends)]
        self._weights = np.array([_really_failing(region, measured) for region in regions])
        covered = {region.cut for region in regions}
        self._others = [cut for cut in measured.limit.cuts if cut not in covered]
        spreads = {side: _scatter(at_design, side) for cut in self._others for side in cut}
        self._scatter = {side: spread for side, (spread, _) in spreads.items()}
        joined = joined or len(covered) == len(regions)
        self._union = None
        # Where failure is the rule, samples about the regions say little of the few safe points.
        if len(self.faces) > 1 and joined and total.pf < MOSTLY:
            directions = np.array([face.direction for face in self.faces])
            self._union = Polyhedra(
                directions, self._members, self._weights, _centres(regions, aim)
            )
        now = self._indices(at_design, np.array([face.beta for face in self.faces]))[0]
        self.origins, own = now, len(now) - len(self._others)
        first = now[0] if self._union or not joined else now[: own or None].min()
        # Where the sample says only "never" or "always", the regions say more, on the same side.
        beta = {0.0: max(first, aim + _SAFE), 1.0: min(first, aim - _SAFE)}.get(
            total.pf, total.beta
        )
        self._bases = now + beta - first
        if own:
            self._bases[own:] = np.maximum(now[own:], aim + _SAFE)
        # A cut set that no scatter moves is as safe as the means show, whatever was measured.
        idle = own + np.flatnonzero([all(spreads[side][1] for side in cut) for cut in self._others])
        self._bases[idle] = now[idle]
        if self._union:
            self._bases[1:own] = np.maximum(self._bases[1:own] + _ALONE, beta + _ALONE / 2)
        # Whether a row stands for the event's own probability, or only guards a part of it.
        self.main = slice(0, 1 if self._union else own or None)

    def _indices(self, at_design: ModelAtDesign, betas: Array) -> tuple[Array, Array, list[Side]]:
        """The rows' indices, their derivatives to the faces', and the deciding side of each cut."""
        indices, slopes = [], []
        if self._union:
            index, slope = self._union.index(betas)
            indices, slopes = [index], [slope]
        for faces, weight in zip(self._members, self._weights, strict=True):
            if self._union and (len(faces) > 1 or len(self._members) == 1):
                continue
            face = faces[int(np.argmax(betas[faces]))]
            index, rate = _thinned(betas[face], weight)
            indices.append(index)
            slopes.append(rate * np.eye(len(betas))[face])

        def at_means(side: Side) -> float:
            value = at_design.nominal((side.limit.column,), linearize=True)[0]
            return float(side.margin(value)) / self._scatter[side]

        deciding = [max(cut, key=at_means) for cut in self._others]
        indices += map(at_means, deciding)
        return np.array(indices), np.reshape(slopes, (len(slopes), len(betas))), deciding

    def margins(
        self, at_design: ModelAtDesign, betas: Array, gain: float
    ) -> tuple[Array, Callable[[Array], Array]]:
        indices, slopes, deciding = self._indices(at_design, betas)

        def rates(face_rates: Array) -> Array:
            others = [
                side.sign * at_design.nominal_rates((side.limit.column,))[0] / self._scatter[side]
                for side in deciding
            ]
            return gain * np.vstack([slopes @ face_rates, *others])

        return self._bases + gain * (indices - self.origins) - self.aim, rates


@dataclass(frozen=True)
class Prediction(Outcome):
    """For each event: its index, its regions, and how far their faces have moved apart.

    `guards` holds the margins of the rows that only guard a part of an event.
    """

    betas: Array = field(default_factory=lambda: np.empty(0))
    regions: Sequence[list[Region]] = ()
    shifts: Array = field(default_factory=lambda: np.empty(0))
    guards: Array = field(default_factory=lambda: np.empty(0))


class Calibrated(Analysis):
    """Margins are indices less `aims`. `gains` say how much of a predicted change comes true.

    Those of `beside`, which are in deviations too, come last.
    """

    def __init__(
        self,
        at_design: ModelAtDesign,
        measured: Sequence[Measured],
        regions: Sequence[list[Region]],
        aims: Array,
        gains: Array,
        joined: bool,
        beside: Analysis | None = None,
    ) -> None:
        super().__init__([])
        self._beside = [beside] if beside else []
        self._measured, self._regions, self._gains = measured, regions, gains
        each = zip(measured, regions, aims, strict=True)
        self._models = [_EventModel(at_design, *event, joined) for event in each]
        self._first = self._faces = [face for model in self._models for face in model.faces]
        self._ends = np.cumsum([len(model.faces) for model in self._models])[:-1]
        self.rows, self._design = (
            sum(len(model.origins) for model in self._models),
            at_design.design,
        )
        self.rows += sum(other.rows for other in self._beside)
        self._stricter = np.zeros(self.rows)

    def stricter(self, margins: Array, gains: Mapping[Event, float]) -> Self | None:
        """A copy in which these events must gain so many deviations on their present `margins`.

        None if it does not model them all.
        """
        if not gains.keys() <= {one.limit for one in self._measured}:
            return None
        other = copy(self)
        other._stricter, first = self._stricter.copy(), 0
        for model, one in zip(self._models, self._measured, strict=True):
            rows = first + np.arange(len(model.origins))[model.main]
            if one.limit in gains:
                other._stricter[rows] += margins[rows].min() + gains[one.limit]
            first += len(model.origins)
        return other

    def run(self, at_design: ModelAtDesign, warm: bool = True) -> Prediction:
        faces, sides = self._first, [face.side for face in self._first]
        if not np.array_equal(at_design.design, self._design):
            # After a wild step, the last crossing is a worse start than the first.
            pairs = zip(self._first, self._faces, strict=True)
            known = [
                last if abs(last.beta - first.beta) < _WILD else first for first, last in pairs
            ]
            faces = self._faces = for_each_side(at_design, sides, lambda i: known[i].at(at_design))
        betas = np.array([face.beta for face in faces])
        each = zip(self._models, np.split(betas, self._ends), self._gains, strict=True)
        margins, chains = zip(*(m.margins(at_design, b, gain) for m, b, gain in each), strict=True)
        others = [other.run(at_design) for other in self._beside]

        @cache
        def rates() -> Array:
            found = for_each_side(at_design, sides, lambda i: faces[i].rates(at_design))
            split = np.split(np.reshape(found, (len(faces), len(at_design.design))), self._ends)
            ours = [chain(own) for chain, own in zip(chains, split, strict=True)]
            return np.vstack([*ours, *(other.margin_rates() for other in others)])

        rows, moved = list(zip(self._models, margins, strict=True)), iter(faces)
        moves = np.split(betas - [face.beta for face in self._first], self._ends)
        return Prediction(
            np.concatenate([*margins, *(other.margins for other in others)]) - self._stricter,
            rates,
            lambda: [measured.total for measured in self._measured],
            in_deviations=[True] * self.rows,
            betas=np.array([model.aim + own[model.main].min() for model, own in rows]),
            regions=[
                [Region(region.cut, tuple(islice(moved, len(region.faces)))) for region in own]
                for own in self._regions
            ],
            shifts=np.array([np.ptp(own) if len(own) else 0.0 for own in moves]),
            guards=np.concatenate([np.delete(own, model.main) for model, own in rows]),
        )


def _thinned(beta: float, weight: float) -> tuple[float, float]:
    """The index of a share of a half-space, and its derivative."""
    if weight == 1 or beta > FARTHEST:
        return beta, 1.0
    index = float(-ndtri_exp(np.log(weight) + log_ndtr(-beta)))
    return index, float(hazard(beta) / hazard(index))


def _really_failing(region: Region, measured: Measured) -> float:
    """The share of a half-space that the sample shows to fail, which is small for a band."""
    failed, pf = measured.total.failures, measured.total.pf
    if failed is None or len(region.faces) > 1 or pf > 0.5:
        return 1.0
    inside = pf * failed.weights[region.depth(failed.u) > -_ALONE].sum() / failed.weights.sum()
    prior = _SHARE_ERROR * pf
    return float(min(1.0, (inside + prior) / (ndtr(-region.faces[0].beta) + prior)))


def _centres(regions: Sequence[Region], aim: float) -> Array:
    centres = []
    for region in regions:
        centre = region.centre
        inwards = np.sum([face.direction for face in region.faces], axis=0)
        way = centre if centre @ inwards > 0 else inwards
        way = way / (np.linalg.norm(way) or 1.0)
        centres += [centre, aim * way, (aim + _BEYOND) * way]
    return np.array(centres)


def _scatter(at_design: ModelAtDesign, side: Side) -> tuple[float, bool]:
    """What one deviation is worth to a side at the means, and whether no input moves it."""
    live, inputs, column = at_design.live, np.arange(len(at_design.means)), (side.limit.column,)
    slopes = live.derivatives.jacobians(at_design.means[None], column, inputs)[0, 0]
    scatter = np.linalg.norm(slopes[at_design.random] * at_design.transform.std)
    least = _LEAST_SCATTER * np.linalg.norm(live.problem.for_design(slopes) * live.widths)
    least = least or abs(side.margin(at_design.nominal(column, False)[0])) / FARTHEST or 1.0
    far = (
        at_design.outputs(_PROBE * generic_directions(at_design.dimension, 1), column)
        if not scatter > least
        else None
    )
    idle = far is not None and bool(np.ptp(far) == 0 and far[0] == at_design.nominal(column, False))
    return float(np.fmax(scatter, least)), idle
