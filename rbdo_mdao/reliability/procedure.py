"""The steps around a sampler: the survey, the cases that need none, and the conclusion."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.design_point import FARTHEST
from rbdo_mdao.reliability.limit_state import LimitState, fails
from rbdo_mdao.reliability.meter import Meter
from rbdo_mdao.reliability.monte_carlo import batch_sizes, binomial_interval
from rbdo_mdao.reliability.options import Effort
from rbdo_mdao.reliability.probability import DesignPoint, Probability
from rbdo_mdao.reliability.regions import Survey
from rbdo_mdao.reliability.searches import anchor_at, edge_between, fails_at
from rbdo_mdao.reliability.sequential import FailureStore, Goal, IntervalEstimate
from rbdo_mdao.reliability.sobol import Seed, generator

MONTE_CARLO = "Monte Carlo"
NOTHING_FOUND = "search, no failure found"
# Below this, a search and an error estimate cannot both be paid for.
_LEAST_BUDGET = 100
_LEVEL_INDEX = 1e4
_PURPOSE = 1


def survey_and_sample(
    sample: Callable[[Survey], tuple[IntervalEstimate | None, str]],
    g: LimitState,
    options: Effort,
    max_iterations: int,
    seed: Seed,
    target: float | None,
    starts: Sequence[Array],
) -> Probability:
    """`sample` returns its estimate, None if it has none, and a name for what it did."""
    meter, goal = Meter(g, options.budget), Goal(options.accuracy, target)
    if g.dimension == 0:
        return without_scatter(meter, goal)
    if options.budget < _LEAST_BUDGET:
        return conclude(plain_sample(meter, meter.left, seed), MONTE_CARLO, meter, goal)
    survey = Survey(meter, goal, seed, starts, max_iterations)
    estimate, method = _certain(survey, seed) or _out_of_sight(survey) or sample(survey)
    if estimate is None:
        estimate, method = plain_sample(meter, meter.left, seed), MONTE_CARLO
    elif survey.cut_short or not goal.is_met(estimate):
        estimate = _allow_for_the_unexplored(survey, estimate)
    points = survey.design_points or anchors(meter, estimate)
    return conclude(estimate, method, meter, goal, points, survey.warnings)


def conclude(
    estimate: IntervalEstimate,
    method: str,
    meter: Meter,
    goal: Goal,
    design_points: Sequence[DesignPoint] = (),
    warnings: Sequence[str] = (),
) -> Probability:
    """Return the result, with a warning for each reason to doubt it."""
    notes = list(warnings)
    if not goal.is_met(estimate) and method == NOTHING_FOUND:
        notes.append(
            f"no failure was found in {meter.spent:,} model points. It may be impossible; the "
            f"interval's upper end, {estimate.upper:.3g}, is what the search could have missed."
        )
    elif not goal.is_met(estimate):
        notes.append(
            "the budget of model points was not enough for an accuracy of "
            f"{100 * goal.accuracy:g}%, so the interval is wide: {estimate.lower:.3g} to "
            f"{estimate.upper:.3g}. Raise the budget to narrow it."
        )
    if meter.undefined:
        notes.append(
            f"the model was undefined at {meter.undefined:,} of {meter.spent:,} points; "
            "they count as failures."
        )
    return Probability(
        pf=estimate.pf,
        method=method,
        interval=(estimate.lower, estimate.upper),
        warnings=tuple(notes),
        design_points=tuple(design_points),
        failures=estimate.failures,
        undefined=meter.undefined,
    )


def without_scatter(meter: Meter, goal: Goal) -> Probability:
    """With no random variable, one model point settles it."""
    pf = float(fails_at(meter, np.zeros(0)))
    return conclude(IntervalEstimate(pf, pf, pf), "one point, nothing is random", meter, goal)


def plain_sample(meter: Meter, count: int, seed: Seed) -> IntervalEstimate:
    """Return plain Monte Carlo's estimate, whose interval holds for any count."""
    rng = generator(seed, _PURPOSE)
    store = FailureStore(meter.dimension)
    count, failures = min(count, meter.left), 0
    for rows in batch_sizes(count, meter.dimension):
        u = rng.standard_normal((rows, meter.dimension))
        failed = fails(meter.values(u))
        store.add(u, failed.astype(float), rng)
        failures += int(failed.sum())
    pf = failures / max(count, 1)
    return IntervalEstimate(pf, *binomial_interval(failures, count), store.sample(pf))


def anchors(meter: Meter, estimate: IntervalEstimate) -> list[DesignPoint]:
    """Return a tangent plane near the middle of the failed points, if the budget has room."""
    point = None
    if estimate.failures is not None and estimate.pf < 0.5:
        u, weights = estimate.failures.u, estimate.failures.weights
        with meter.at_most(meter.left):
            middle = (weights / weights.sum()) @ u
            if not fails_at(meter, middle):
                middle = u[np.argmin(np.linalg.norm(u, axis=1))]
            if not fails_at(meter, 0 * middle):
                point = anchor_at(meter, edge_between(meter, 0 * middle, middle))
    return [point] if point else []


def _certain(survey: Survey, seed: Seed) -> tuple[IntervalEstimate, str] | None:
    seen = survey.exploration
    if not seen.failed.all() or survey.at_origin >= 0 or 0 < survey.first_order_pf < 1:
        return None
    estimate = plain_sample(survey.meter, min(1024, int(2 / survey.goal.accuracy) + 64), seed)
    return (estimate, f"{MONTE_CARLO}, every point failed") if estimate.pf == 1 else None


def _out_of_sight(survey: Survey) -> tuple[IntervalEstimate, str] | None:
    """Settle a limit state that is far safer than its target, or that shows no sign of failing."""
    seen = survey.exploration
    if not len(seen.values) or not survey.at_origin >= 0:
        return None
    bound = seen.half_space_bound(seen.failed)
    if survey.regions:
        pf = survey.first_order_pf
        estimate = IntervalEstimate(pf, 0.0, max(bound, 1000 * pf))
        settled = survey.regions[0].converged and not survey.unexplained().any()
        if settled and survey.goal.is_far_below(estimate.upper):
            return estimate, "first order, far below the target"
        return None
    if seen.failed.any():
        return None
    # Unless g stays well clear of zero for its spread, subset simulation may yet find failure.
    lowest, middle = seen.values.min(), np.median(seen.values)
    # A search that found the surface far away is evidence too, unless it had no slope to follow.
    clearance = 0.5 if FARTHEST < (survey.distant_beta or 0) < _LEVEL_INDEX else 3.0
    if lowest < middle and lowest < clearance * (middle - lowest):
        return None
    return IntervalEstimate(0.0, 0.0, bound), NOTHING_FOUND


def _allow_for_the_unexplored(survey: Survey, estimate: IntervalEstimate) -> IntervalEstimate:
    """Raise the upper end by what a budget too small to find every region may have missed."""
    seen, upper = survey.exploration, estimate.upper
    if survey.cut_short or estimate.error > 0.3:
        upper += seen.half_space_bound(survey.unexplained())
    if estimate.error > 1 and (estimate.pf or survey.cut_short):
        # So poor an estimate may be far too low, and only unweighted points say how far.
        plain = seen.failed[seen.scales == 1]
        upper = max(upper, binomial_interval(int(plain.sum()), len(plain))[1])
    return replace(estimate, upper=min(1.0, upper))
