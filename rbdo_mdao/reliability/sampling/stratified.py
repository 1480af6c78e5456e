"""A failure probability as the sum over the parts of space between bands and jumps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.meter import CHECKING, Meter
from rbdo_mdao.reliability.probability import DesignPoint
from rbdo_mdao.reliability.sampling.sequential import Goal, IntervalEstimate
from rbdo_mdao.reliability.sampling.survey.bands import Chart
from rbdo_mdao.reliability.sampling.survey.searches import anchor_at
from rbdo_mdao.reliability.sampling.survey.strata import Stratum, strata_between
from rbdo_mdao.reliability.sobol import Seed

_PURPOSE = 6
# Leaves room in the sum's error for the parts that are measured only roughly.
_PART_ACCURACY = 0.9
# The design points of a part that adds less than this are of no use to anyone.
_LEAST_SHARE = 1e-5
# Planes that differ by less, in angle and distance, are one mode seen from two parts.
_SAME_PLANE = 0.02


@dataclass(frozen=True)
class Finding:
    """An estimate with how it was made. `doubts` are warnings that put its interval in doubt."""

    estimate: IntervalEstimate
    method: str
    design_points: Sequence[DesignPoint] = ()
    warnings: Sequence[str] = ()
    doubts: Sequence[str] = ()


def sum_over_strata(
    measure: Callable[[Meter, Goal, Seed, Sequence[Array]], Finding],
    meter: Meter,
    chart: Chart,
    goal: Goal,
    seed: Seed,
    starts: Sequence[Array],
) -> Finding:
    """`measure` each part between the cuts, only as accurately as the sum needs it."""
    strata = strata_between(meter, chart.cuts)
    # The likeliest failures go first, as they tell how little the other parts need.
    with meter.at_most(CHECKING * meter.left):
        strata = sorted(strata, key=lambda stratum: -stratum.rough_pf(chart.scan.deviation))
    starts = [*starts, *chart.beside_zones()]
    parts: list[tuple[Stratum, Finding]] = []
    for index, stratum in enumerate(strata):
        so_far = max(sum(part.estimate.pf for _, part in parts), (goal.target or 0) / 3)
        negligible = goal.accuracy * so_far / len(strata) / stratum.mass
        own_goal = Goal(_PART_ACCURACY * goal.accuracy, negligible or None)
        # A part may take about twice its even share, as most need far less.
        own = Meter(stratum, 2 * meter.left // (len(strata) - index + 1))
        if own_goal.is_far_below(1.0):
            part = Finding(IntervalEstimate(0.0, 0.0, 1.0), "bound, far below the target")
        else:
            own_seed = [*np.atleast_1d(seed).tolist(), _PURPOSE, index + 1]
            part = measure(own, own_goal, own_seed, stratum.own_points(starts))
        parts.append((stratum, _in_whole(part, stratum, own)))
    return _sum(parts)


def _in_whole(part: Finding, stratum: Stratum, own: Meter) -> Finding:
    points = list(part.design_points)
    if not points and part.estimate.pf >= 0.5:
        # A part that nearly always fails has no surface, but must be found again.
        with own.at_most(own.left):
            points += filter(None, [anchor_at(own, np.zeros(own.dimension))])
    points = [stratum.plane_in_whole(point) for point in points]
    return replace(part, estimate=stratum.share_of_whole(part.estimate), design_points=points)


def _sum(parts: list[tuple[Stratum, Finding]]) -> Finding:
    parts = sorted(parts, key=lambda pair: -pair[1].estimate.pf)
    total = IntervalEstimate.sum_of([part.estimate for _, part in parts])
    points: list[tuple[Stratum, DesignPoint]] = []
    for stratum, part in parts:
        if part.estimate.pf >= _LEAST_SHARE * total.pf:
            twins = [p for other, p in points if other.bounded_ends == stratum.bounded_ends]
            points += [(stratum, p) for p in part.design_points if not _is_among(p, twins)]
    method = parts[0][1].method + (f", in {len(parts)} strata" if total.pf else "")
    doubts = [doubt for _, part in parts for doubt in part.doubts]
    return Finding(total, method, [point for _, point in points], doubts=doubts[:1])


def _is_among(point: DesignPoint, others: Sequence[DesignPoint]) -> bool:
    return any(
        np.linalg.norm(point.direction - other.direction) + abs(point.beta - other.beta)
        < _SAME_PLANE
        for other in others
    )
