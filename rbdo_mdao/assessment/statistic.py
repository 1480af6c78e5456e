"""The statistic of a robust objective at one design, and its check on fresh runs."""

import math

import numpy as np

from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.evaluation.objective import Objective
from rbdo_mdao.reliability.sobol import generator
from rbdo_mdao.results.evidence import Spread
from rbdo_mdao.results.named import Named

_PURPOSE = 21
# A check takes at least so many points, and the second number in the tail of a quantile.
_LEAST_POINTS, _LEAST_IN_TAIL = 48, 4
_RESAMPLES, _Z95 = 200, 1.96
# In deviations of the output: a smaller error of the statistic would hardly move the design.
_NEGLIGIBLE = 0.05


def points_to_check(at_design: ModelAtDesign, wanted: int) -> int:
    """Those `wanted`, or as many more as this statistic needs."""
    assert at_design.problem.statistic
    return max(wanted, _LEAST_POINTS, math.ceil(_LEAST_IN_TAIL / at_design.problem.statistic.tail))


def spread_at(at_design: ModelAtDesign, count: int, seed: int) -> tuple[Spread, str]:
    """With what is wrong with it, if a check on `count` fresh points shows anything to be.

    The polynomial is a control variate: the check adds what the model and it differ by there.
    """
    model, objective = at_design.problem, Objective(at_design)
    statistic, chaos, sense = model.statistic, model.chaos, model.sense
    assert statistic
    assert chaos
    outputs = at_design.outputs(chaos.nodes, objective.columns)[:, 0]
    value, std = statistic.of(chaos, outputs, sense)[0], chaos.std(outputs)[0]
    verified, interval, fault = None, None, ""
    if count >= points_to_check(at_design, 0):
        rng = generator(seed, _PURPOSE)
        u = rng.normal(size=(count, at_design.dimension))
        real, expected = (
            at_design.outputs(u, objective.columns)[:, 0],
            chaos.interpolation(u) @ outputs,
        )
        if undefined := int(np.isnan(real).sum()):
            fault = f"The objective is undefined at {undefined:,} of {count:,} sampled points"
        else:
            rows = np.vstack([np.arange(count), rng.integers(count, size=(_RESAMPLES, count))])
            errors = statistic.of_samples(real[rows], sense)
            errors -= statistic.of_samples(expected[rows], sense)
            verified, half = value + float(errors[0]), _Z95 * float(errors[1:].std())
            interval = verified - half, verified + half
            if abs(errors[0]) > half + _NEGLIGIBLE * real.std() and np.ptp(real):
                fault = f"Samples put the statistic at {verified:.4g}, not {value:.4g}"
    shares = zip(
        (model.labels[i] for i in at_design.random), chaos.shares(outputs).tolist(), strict=True
    )
    spread = Spread(
        name=model.statistic_name,
        value=value,
        nominal=float(at_design.nominal(objective.columns, linearize=False)[0]),
        mean=chaos.mean(outputs)[0],
        std=std,
        verified=verified,
        interval=interval,
        shares=Named(sorted(shares, key=lambda item: -item[1])),
    )
    return spread, fault and (
        f"{fault}, so this design may not be the best. The search takes the statistic from a "
        "polynomial, which needs an objective that is smooth over the scatter."
    )
