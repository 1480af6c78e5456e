"""Results that need no sampler: tiny budgets, and failure that is certain or out of sight."""

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.reliability.design_point import FARTHEST
from rbdo_mdao.reliability.meter import Meter, fails
from rbdo_mdao.reliability.monte_carlo import binomial_interval
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.reliability.regions import Survey
from rbdo_mdao.reliability.sequential import Estimate, FailureStore, Goal, conclude
from rbdo_mdao.reliability.sobol import Seed, generator

# Below this, a search and an error estimate cannot both be paid for.
LEAST_BUDGET = 100
_PURPOSE = 1


def plain_sample(meter: Meter, count: int, seed: Seed) -> Estimate:
    """Return plain Monte Carlo's estimate, whose interval holds for any count."""
    rng = generator(seed, _PURPOSE)
    count = min(count, meter.left)
    if count == 0:
        return Estimate(0.0, 0.0, 1.0)
    u = rng.standard_normal((count, meter.dimension))
    failed = fails(meter.values(u))
    store = FailureStore(meter.dimension)
    store.add(u, failed.astype(float), rng)
    pf = float(np.mean(failed))
    return Estimate(pf, *binomial_interval(int(failed.sum()), count), store.sample(pf))


def on_a_shoestring(meter: Meter, goal: Goal, seed: Seed) -> Probability:
    return conclude(plain_sample(meter, meter.left, seed), "Monte Carlo", meter, goal)


def without_sampling(survey: Survey, seed: Seed) -> Probability | None:
    """Return the result where the survey settles it, else None."""
    seen, goal = survey.exploration, survey.goal
    if not len(seen.values):
        return None
    if seen.failed.all() and not survey.at_origin >= 0 and survey.first_order_pf in (0, 1):
        estimate = plain_sample(survey.meter, min(1024, int(2 / goal.accuracy) + 64), seed)
        if estimate.pf < 1:
            return None
        method = "Monte Carlo, every point failed"
        return conclude(estimate, method, survey.meter, goal, survey.design_points)
    bound = seen.half_space_bound(seen.failed)
    if survey.regions:
        pf = survey.first_order_pf
        settled = survey.regions[0].converged and not survey.unexplained().any()
        if settled and goal.is_far_below(max(bound, 1000 * pf)):
            estimate = Estimate(pf, 0.0, max(bound, 1000 * pf))
            method = "first order, far below the target"
            return conclude(estimate, method, survey.meter, goal, survey.design_points)
        return None
    if seen.failed.any():
        return None
    # Unless g stays well clear of zero for its spread, subset simulation may yet find failure.
    lowest, middle = seen.values.min(), np.median(seen.values)
    clearance = 0.5 if (survey.distant_beta or 0) > FARTHEST else 3.0
    if lowest < middle and lowest < clearance * (middle - lowest):
        return None
    return nothing_found(survey.meter, goal, bound, survey.distant_beta)


def nothing_found(
    meter: Meter, goal: Goal, bound: float, index: float | None = None
) -> Probability:
    estimate = Estimate(0.0, 0.0, max(bound, float(ndtr(-FARTHEST))))
    warning = (
        f"No failure was found in {meter.spent:,} model points. It may be impossible; the "
        f"interval's upper end, {estimate.upper:.3g}, is what the search could have missed."
    )
    warnings = [] if goal.is_met(estimate) else [warning]
    return conclude(estimate, "search, no failure found", meter, goal, (), warnings, index)
