"""The default method: survey the failure regions, then use the cheapest sampler that suits."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.importance import MixtureSampler
from rbdo_mdao.reliability.limit_state import LimitState
from rbdo_mdao.reliability.line import LineSampler, Unsuitable
from rbdo_mdao.reliability.meter import Meter
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.reliability.regions import Survey
from rbdo_mdao.reliability.sequential import Effort, Estimate, Goal
from rbdo_mdao.reliability.shortcuts import (
    LEAST_BUDGET,
    nothing_found,
    on_a_shoestring,
    plain_sample,
    without_sampling,
)
from rbdo_mdao.reliability.sobol import Seed
from rbdo_mdao.reliability.subset import SubsetSampler, anchors

# A search that needs more is at a kink, and its nearest failed point serves as well.
_MAX_ITERATIONS = 20


@dataclass(frozen=True, kw_only=True)
class Auto(Effort):
    """The true failure probability, by whichever sampler suits the limit state."""

    name: ClassVar[str] = "auto"


def auto(
    g: LimitState,
    options: Auto,
    seed: Seed,
    *,
    target: float | None = None,
    starts: Sequence[Array] = (),
) -> Probability:
    """Estimate the failure probability with a 95% interval.

    With a `target`, stop once the interval is far below it. `starts` are likely design points.
    """
    meter, goal = Meter(g, options.budget), Goal(options.accuracy, target)
    if options.budget < LEAST_BUDGET:
        return on_a_shoestring(meter, goal, seed)
    survey = Survey(meter, goal, seed, starts, _MAX_ITERATIONS)
    if settled := without_sampling(survey, seed):
        return settled
    if _suits_lines(survey):
        lines = LineSampler(survey, seed, strict=True)
        with suppress(Unsuitable):
            if estimate := lines.estimate():
                return survey.conclude(estimate, lines.method)

    mixture = MixtureSampler(survey, seed)
    has_lead = survey.regions or survey.exploration.failed.any()
    if not (has_lead and mixture.adapt()):
        subset = SubsetSampler(meter, goal, seed)
        pilot = subset.pilot(100 if target and not has_lead else 500)
        if pilot and not pilot.pf and not has_lead:
            return nothing_found(meter, goal, subset.bound(pilot))
        if pilot and pilot.pf:
            mixture.restart_from(pilot.failed)
            if not mixture.adapt() and (estimate := subset.estimate(pilot)):
                return _conclude(survey, estimate, "subset simulation")
    if estimate := mixture.estimate():
        return _conclude(survey, estimate, mixture.method)
    return _conclude(survey, plain_sample(meter, 1024, seed), "Monte Carlo")


def _suits_lines(survey: Survey) -> bool:
    """Lines want a smooth surface that faces them: no corner, jump or ridge that matters."""
    regions = survey.relevant_regions()
    if not regions or (survey.has_ridge and len(regions) > 3):
        return False
    return all(region.is_smooth for region in regions)


def _conclude(survey: Survey, estimate: Estimate, method: str) -> Probability:
    points = survey.design_points or anchors(survey.meter, estimate)
    return replace(survey.conclude(estimate, method), design_points=tuple(points))
