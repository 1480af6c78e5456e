"""The steps around a sampler: the survey, the cases that need none, and the conclusion."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.first_order.design_point import FARTHEST
from rbdo_mdao.reliability.limit_state import LimitState, fails, input_directions
from rbdo_mdao.reliability.meter import Meter
from rbdo_mdao.reliability.method import AdaptiveMethod
from rbdo_mdao.reliability.probability import DesignPoint, Probability
from rbdo_mdao.reliability.sampling.monte_carlo import batch_sizes, binomial_interval
from rbdo_mdao.reliability.sampling.sequential import FailureStore, Goal, IntervalEstimate
from rbdo_mdao.reliability.sampling.stratified import Finding, sum_over_strata
from rbdo_mdao.reliability.sampling.survey.bands import Chart
from rbdo_mdao.reliability.sampling.survey.regions import Survey
from rbdo_mdao.reliability.sampling.survey.scan import Scan
from rbdo_mdao.reliability.sampling.survey.searches import anchor_at, edge_between, fails_at
from rbdo_mdao.reliability.sobol import Seed, generator

MONTE_CARLO = "Monte Carlo"
NOTHING_FOUND = "search, no failure found"
# Below this, a search and an error estimate cannot both be paid for.
_LEAST_BUDGET = 100
_LEVEL_INDEX = 1e4
_PURPOSE = 1
# The exploration's own estimate is unbiased, so by Markov's inequality it is this many times too
# high less than once in as many runs.
_BELIED = 500
_BAND_SEEN = (
    "the output jumps or peaks within a narrow band of the inputs, which this estimate may have "
    "missed, so pf may be much higher."
)
_NOT_SCANNED = (
    "the budget was too small to look along the inputs for bands and jumps. If the model has one, "
    "pf may be much higher."
)
_CHECK = "Raise the budget, or check it with method='mcs'."

Sampler = Callable[[Survey, Seed], tuple[IntervalEstimate | None, str]]
_FIRST_ORDER_ERROR = 1000  # Curvature in many variables can raise pf this many times.
_CLEAR_IF_FAR, _CLEAR = 0.5, 3.0  # In spreads of g. Nearer to zero, a tail may yet reach it.
_ROUGH = 0.3  # With a larger relative error, sampling has not explored in the survey's stead.


class _BandFound(Exception):
    """Ends a sampler that would spend its whole budget on a band that it seldom meets."""


def survey_and_sample(
    sample: Sampler,
    g: LimitState,
    options: AdaptiveMethod,
    max_iterations: int,
    seed: Seed,
    target: float | None,
    starts: Sequence[Array],
    *,
    stratify: bool = False,
) -> Probability:
    """`sample` returns its estimate, None if it has none, and a name for what it did.

    If it can `stratify`, it measures the parts between bands and jumps one by one.
    """
    meter, goal = Meter(g, options.budget), Goal(options.accuracy, target)
    if g.dimension == 0:
        return without_scatter(meter, goal)
    if options.budget < _LEAST_BUDGET:
        return conclude(plain_sample(meter, meter.left, seed), MONTE_CARLO, meter, goal)
    survey = Survey(meter, goal, seed, starts, max_iterations)
    scan = Scan(survey, input_directions(g), seed)
    chart = Chart(scan, getattr(g, "steps", {}))
    chart.add(scan.sweep(starts))
    found = None
    if not (stratify and chart.cuts):
        survey.hear(*meter.recorded(), scan.reach)
        found = _measure_watchfully(sample, survey, chart, seed, stop_at_band=stratify)
    # A lone jump that turns up only now is one that the sampler has already crossed.
    if found is None or (stratify and chart.has_band and meter.left > _LEAST_BUDGET):
        hints = [*starts, *(region.u for region in survey.regions)]
        part = partial(_measure_part, sample, max_iterations)
        found = sum_over_strata(part, meter, chart, goal, seed, hints)
    elif chart.has_band:
        remedy = "Raise the budget." if stratify else "Use method='auto'."
        found = replace(found, doubts=[f"{_BAND_SEEN} {remedy}"])
    if chart.has_loose_band:
        found = replace(found, doubts=[f"{_BAND_SEEN} {_CHECK}"])
    doubts = found.doubts or _belied(survey, found.estimate)
    notes = [*doubts, *found.warnings, *([_NOT_SCANNED] if scan.is_skipped else [])]
    result = conclude(found.estimate, found.method, meter, goal, found.design_points, notes)
    return replace(result, doubtful=bool(doubts))


def _measure(sample: Sampler, survey: Survey, seed: Seed) -> Finding:
    meter = survey.meter
    estimate, method = _certain(survey, seed) or _out_of_sight(survey) or sample(survey, seed)
    if estimate is None:
        estimate, method = plain_sample(meter, meter.left, seed), MONTE_CARLO
    elif survey.cut_short or not survey.asked.is_met(estimate):
        estimate = _allow_for_the_unexplored(survey, estimate)
    survey.span_plateaus()
    points = survey.design_points or anchors(meter, estimate)
    return Finding(estimate, method, points, survey.warnings)


def _measure_watchfully(
    sample: Sampler, survey: Survey, chart: Chart, seed: Seed, stop_at_band: bool
) -> Finding | None:
    """Follow up the sampler's surprising points too. None: it was stopped, as one met a band."""
    meter, found = survey.meter, None

    def review() -> None:
        chart.add(chart.scan.follow_up(*meter.recorded()))
        if stop_at_band and chart.has_band and found is None:
            raise _BandFound

    meter.start_record(review)
    with suppress(_BandFound):
        found = _measure(sample, survey, seed)
        meter.stop_reviews()
        review()
    return found


def _measure_part(
    sample: Sampler,
    max_iterations: int,
    meter: Meter,
    goal: Goal,
    seed: Seed,
    starts: Sequence[Array],
) -> Finding:
    if meter.budget < _LEAST_BUDGET:
        return Finding(plain_sample(meter, meter.left, seed), MONTE_CARLO)
    survey = Survey(meter, goal, seed, starts, max_iterations)
    found = _measure(sample, survey, seed)
    return replace(found, doubts=_belied(survey, found.estimate))


def _belied(survey: Survey, estimate: IntervalEstimate) -> list[str]:
    """Return a warning if the survey met failures that this estimate does not account for."""
    is_too_likely = survey.exploration.pool().integral > _BELIED * estimate.upper
    if not (is_too_likely or survey.has_unsampled_region(estimate)):
        return []
    return [
        "the model failed at a point that is far too likely for this estimate, and sampling found "
        f"no failures about it, so pf may be much higher. {_CHECK}"
    ]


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
        estimate = IntervalEstimate(pf, 0.0, max(bound, _FIRST_ORDER_ERROR * pf))
        settled = survey.regions[0].converged and not survey.unexplained().any()
        if settled and survey.goal.is_far_below(estimate.upper):
            return estimate, "first order, far below the target"
        return None
    if seen.failed.any():
        return None
    # Unless g stays well clear of zero for its spread, subset simulation may yet find failure.
    lowest, middle = seen.values.min(), np.median(seen.values)
    # A search that found the surface far away is evidence too, unless it had no slope to follow.
    clearance = _CLEAR_IF_FAR if FARTHEST < (survey.distant_beta or 0) < _LEVEL_INDEX else _CLEAR
    if lowest < middle and lowest < clearance * (middle - lowest):
        return None
    return IntervalEstimate(0.0, 0.0, bound), NOTHING_FOUND


def _allow_for_the_unexplored(survey: Survey, estimate: IntervalEstimate) -> IntervalEstimate:
    """Raise the upper end by what a budget too small to find every region may have missed."""
    seen, upper = survey.exploration, estimate.upper
    if survey.cut_short or estimate.error > _ROUGH:
        upper += seen.half_space_bound(survey.unexplained())
    if estimate.error > 1 and (estimate.pf or survey.cut_short):
        # So poor an estimate may be far too low, and only unweighted points say how far.
        plain = seen.failed[seen.scales == 1]
        upper = max(upper, binomial_interval(int(plain.sum()), len(plain))[1])
    return replace(estimate, upper=min(1.0, upper))
