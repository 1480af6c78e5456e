"""The default method: survey the failure regions, then use the cheapest sampler that suits."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.limit_state import LimitState
from rbdo_mdao.reliability.method import AdaptiveMethod
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.reliability.sampling.importance import MixtureSampler
from rbdo_mdao.reliability.sampling.line import LineSampler, Unsuitable
from rbdo_mdao.reliability.sampling.procedure import NOTHING_FOUND, survey_and_sample
from rbdo_mdao.reliability.sampling.sequential import IntervalEstimate
from rbdo_mdao.reliability.sampling.subset import SubsetSampler
from rbdo_mdao.reliability.sampling.survey.regions import Survey
from rbdo_mdao.reliability.sobol import Seed

# A search that needs more is at a kink, and its nearest failed point serves as well.
_MAX_ITERATIONS = 24
# With fewer points left, subset simulation is worse than even a poor sampling density.
_SUBSET_BUDGET = 5000
_QUICK_PILOT, _PILOT = 100, 500  # Points a level: to rule failure out, or to fit a density.
_RIDGE_REGIONS = 3  # More regions than this on a ridge are a curved one, which lines cover badly.
_FACING = 0.2  # The least cosine of a surface with its lines; below it, roots are ill defined.


@dataclass(frozen=True, kw_only=True)
class Auto(AdaptiveMethod):
    """The default method, "auto": the true failure probability, with a 95% interval.

    It expands smooth limits about their design points, and corrects that by real runs. For any
    other limit it surveys the failure regions, and uses whichever sampler suits them. Under a small
    `budget` of the call, it may give way to `Kriging`.

    Parameters
    ----------
    accuracy : float, default 0.05
        Sampling stops when the half-width of the interval is this fraction of the probability.
    budget : int, default 100_000
        The most model points for one estimate of one probability. If they run out, the interval is
        wider and a warning says so. To cap a whole call, use that call's own `budget`.

    Raises
    ------
    StudyError
        If `accuracy` is not between 0 and 1, or `budget` is not a positive whole number.

    Examples
    --------
    >>> import rbdo_mdao as rb
    >>> study = rb.Study.from_function(lambda x: {"g": 3 - x}, vectorized=True)
    >>> study.add_random_param("x", rb.Normal(mean=0, std=1))
    >>> study.add_constraint("g", lower=0)
    >>> round(study.assess(method=rb.Auto(accuracy=0.01))["g"].beta, 2)
    3.0
    """

    name: ClassVar[str] = "auto"
    chooses_route: ClassVar[bool] = True
    takes_listed_inputs: ClassVar[bool] = True

    def estimate(
        self, g: LimitState, seed: Seed, target: float | None = None, starts: Sequence[Array] = ()
    ) -> Probability:
        return survey_and_sample(
            _sample, g, self, _MAX_ITERATIONS, seed, target, starts, stratify=True
        )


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
    pilot = subset.pilot(_QUICK_PILOT if survey.goal.target and not has_lead else _PILOT)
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
    """Lines want a smooth surface that faces them: no corner, jump or ridge that matters."""
    regions = survey.relevant_regions()
    is_ridge = survey.has_ridge and len(regions) > _RIDGE_REGIONS
    is_facing = all(r.point and r.point.direction @ r.direction > _FACING for r in regions)
    if regions and is_facing and not is_ridge:
        lines = LineSampler(survey, seed, strict=True)
        with suppress(Unsuitable):
            if estimate := lines.estimate():
                return estimate, lines.method
    return None
