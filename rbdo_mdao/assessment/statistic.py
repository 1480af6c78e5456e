"""The statistic of a robust objective at one design, and its check on fresh runs."""

import math
from dataclasses import replace

import numpy as np

from rbdo_mdao.assessment.measurement import Stream
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.evaluation.objective import Objective
from rbdo_mdao.reliability.sobol import generator
from rbdo_mdao.results.evidence import Spread
from rbdo_mdao.results.named import Named

# A check takes at least so many points, and has at least so many in the tail of a quantile.
_LEAST_POINTS = 48
_LEAST_IN_TAIL = 4
# These give the standard error of the check to about 5%.
_RESAMPLES = 200
# In deviations of the output: a smaller error of the statistic would hardly move the design.
_NEGLIGIBLE = 0.05
_UNSMOOTH = (
    ", so this design may not be the best. The search takes the statistic from a polynomial, "
    "which needs an objective that is smooth over the scatter."
)


def spread_at(
    at_design: ModelAtDesign, wanted: int, most: int, seed: int
) -> tuple[Spread | None, list[str]]:
    """The objective's statistic if it has one, and what a check on fresh points finds wrong.

    The check takes the `wanted` points or as many more as it needs, if `most` allow for those.
    The polynomial is a control variate: the check adds what the model and it differ by there. Its
    interval is by the bootstrap (B. Efron, 1979, Bootstrap methods: another look at the jackknife,
    The Annals of Statistics 7(1), 1-26).
    """
    problem = at_design.problem
    statistic = problem.statistic
    chaos = problem.chaos
    sense = problem.sense
    if not (statistic and chaos):
        return None, []
    columns = Objective(at_design).columns
    outputs = at_design.outputs(chaos.nodes, columns)[:, 0]
    value = statistic.of(chaos, outputs, sense)[0]
    labels = [problem.labels[i] for i in problem.random]
    shares = zip(labels, chaos.shares(outputs).tolist(), strict=True)
    spread = Spread(
        name=problem.statistic_name,
        value=value,
        nominal=float(at_design.nominal(columns, linearize=False)[0]),
        mean=chaos.mean(outputs)[0],
        std=chaos.std(outputs)[0],
        verified=None,
        interval=None,
        shares=Named(sorted(shares, key=lambda item: -item[1])),
    )
    least = max(_LEAST_POINTS, math.ceil(_LEAST_IN_TAIL / statistic.tail))
    if (count := min(max(wanted, least), most)) < least:
        return spread, []
    rng = generator(seed, Stream.VERIFICATION)
    u = rng.normal(size=(count, at_design.dimension))
    real = at_design.outputs(u, columns)[:, 0]
    expected = chaos.interpolation(u) @ outputs
    if undefined := np.isnan(real).sum():
        fault = f"The objective is undefined at {undefined:,} of {count:,} sampled points"
        return spread, [fault + _UNSMOOTH]
    rows = np.vstack([np.arange(count), rng.integers(count, size=(_RESAMPLES, count))])
    errors = statistic.of_samples(real[rows], sense) - statistic.of_samples(expected[rows], sense)
    verified = value + float(errors[0])
    half = 1.96 * float(errors[1:].std())
    spread = replace(spread, verified=verified, interval=(verified - half, verified + half))
    if abs(errors[0]) > half + _NEGLIGIBLE * real.std() and np.ptp(real):
        return spread, [f"Samples put the statistic at {verified:.4g}, not {value:.4g}{_UNSMOOTH}"]
    return spread, []
