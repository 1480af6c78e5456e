"""The default method: survey the failure regions, then use the cheapest sampler that suits."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.importance import MixtureSampler
from rbdo_mdao.reliability.limit_state import LimitState
from rbdo_mdao.reliability.line import LineSampler, Unsuitable
from rbdo_mdao.reliability.options import Effort
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.reliability.procedure import NOTHING_FOUND, survey_and_sample
from rbdo_mdao.reliability.regions import Survey
from rbdo_mdao.reliability.sequential import IntervalEstimate
from rbdo_mdao.reliability.sobol import Seed
from rbdo_mdao.reliability.subset import SubsetSampler

# A search that needs more is at a kink, and its nearest failed point serves as well.
_MAX_ITERATIONS = 24
# With fewer points left, subset simulation is worse than even a poor sampling density.
_SUBSET_BUDGET = 5000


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
    sample = partial(_sample, seed=seed)
    return survey_and_sample(sample, g, options, _MAX_ITERATIONS, seed, target, starts)


def _sample(survey: Survey, seed: Seed) -> tuple[IntervalEstimate | None, str]:
    if found := _by_lines(survey, seed):
        return found
    mixture = MixtureSampler(survey, seed)
    has_lead = bool(survey.regions) or survey.exploration.failed.any()
    if has_lead and mixture.adapt():
        return mixture.estimate(), mixture.method
    if has_lead and survey.meter.left < _SUBSET_BUDGET:
        return mixture.estimate() if survey.regions else None, mixture.method

    subset = SubsetSampler(survey.meter, survey.goal, seed)
    pilot = subset.pilot(100 if survey.goal.target and not has_lead else 500)
    if pilot and pilot.pf:
        if not has_lead:
            survey.learn_from(pilot.failed, pilot.pf)
            if found := _by_lines(survey, seed):
                return found
            mixture = MixtureSampler(survey, seed)
        mixture.restart_from(pilot.failed)
        if not mixture.adapt() and (estimate := subset.estimate(pilot)):
            return estimate, "subset simulation"
    elif pilot and not has_lead:
        bound = survey.exploration.half_space_bound(survey.exploration.failed)
        return IntervalEstimate(0.0, 0.0, max(bound, pilot.bound)), NOTHING_FOUND
    return mixture.estimate(), mixture.method


def _by_lines(survey: Survey, seed: Seed) -> tuple[IntervalEstimate, str] | None:
    if _suits_lines(survey):
        lines = LineSampler(survey, seed, strict=True)
        with suppress(Unsuitable):
            if estimate := lines.estimate():
                return estimate, lines.method
    return None


def _suits_lines(survey: Survey) -> bool:
    """Lines want a smooth surface that faces them: no corner, jump or ridge that matters."""
    regions = survey.relevant_regions()
    if not regions or (survey.has_ridge and len(regions) > 3):
        return False
    if survey.meter.dimension <= 3:
        return all(region.converged for region in regions)
    return all(
        region.point and region.point.direction @ region.direction > 0.2 for region in regions
    )
