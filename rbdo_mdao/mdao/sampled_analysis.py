"""Monte Carlo, on the model or on its Taylor expansion, as a smooth function of the design.

Every design sees the same points in u-space. The margin of a limit is the quantile of its sampled
margins at the target, so a two-sided limit counts the failures on both of its sides.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.live_model import ModelAtDesign, columns_of
from rbdo_mdao.mdao.analysis import Analysis, AnalysisFailed, Outcome
from rbdo_mdao.mdao.expansion import expand
from rbdo_mdao.problem.design_problem import Limit
from rbdo_mdao.reliability.probability import Probability, density
from rbdo_mdao.reliability.sampling.monte_carlo import SamplingOptions, count_failures
from rbdo_mdao.reliability.sampling.quantile import Window, smooth_quantile, smooth_share_below_zero
from rbdo_mdao.reliability.sampling.taylor import TaylorOptions

# By default: enough samples for a smooth quantile at a loose target.
_LEAST_SAMPLES = 2**13
# By default: the failures to expect at the strictest target, which put its error at about 7%.
_FAILURES_AT_TARGET = 200
# With fewer failures at the target, its quantile is only the worst sample.
_FEWEST_FAILURES = 3
# Enough samples for a spread that only scales a margin.
_SPREAD_SAMPLES = 1000
# The most samples that are transformed at once.
_BATCH = 2**15
# A quantile needs all its samples in memory.
_MOST_FLOATS = 5 * 10**7

# d output / d design at some samples, given the limit's position and the samples' rows.
_Rates = Callable[[int, Indices], Array]


class SampledAnalysis(Analysis):
    by_side = False

    def __init__(
        self,
        limits: Sequence[Limit],
        options: SamplingOptions,
        dimension: int,
        seed: int,
        optimizing: bool,
    ) -> None:
        super().__init__(limits, optimizing)
        self.options = options
        samples = sample_count(limits, options, dimension)
        self._u = np.concatenate(list(options.draw(dimension, samples, seed)))

    def run(self, at_design: ModelAtDesign, warm: bool = True) -> Outcome:
        on_taylor_model = self.options.taylor_order > 0
        outputs, rates = (
            self._of_expansion(at_design) if on_taylor_model else self._of_model(at_design)
        )
        sampled = [limit.margin(outputs[:, i]) for i, limit in enumerate(self.limits)]
        ranked = [np.where(np.isnan(margins), -np.inf, margins) for margins in sampled]
        quantiles = [self._quantile(at_design, i, margins) for i, margins in enumerate(ranked)]
        shares = cache(lambda: [smooth_share_below_zero(margins) for margins in ranked])

        def window_rates(windows: Sequence[Window]) -> Array:
            total = np.zeros((len(windows), len(at_design.design)))
            for i, (limit, window) in enumerate(zip(self.limits, windows, strict=True)):
                if len(window.rows):
                    y = outputs[window.rows, i]
                    signs = np.where(y - limit.lower <= limit.upper - y, 1.0, -1.0)
                    total[i] = (signs * window.weights) @ rates(i, window.rows)
            return total

        def probabilities() -> list[Probability]:
            counted = [count_failures(self._u, margins, self.options) for margins in sampled]
            return [
                replace(count, pf=share.value, interval=None if on_taylor_model else count.interval)
                for count, share in zip(counted, shares(), strict=True)
            ]

        def beta_rates() -> Array:
            betas = np.array([[probability.beta] for probability in probabilities()])
            slopes = density(betas)
            return -window_rates(shares()) / np.where(slopes > 0, slopes, 1.0)

        margins = np.array([quantile.value for quantile in quantiles])
        # With discrete inputs alone, the samples about a quantile tie, and fail all at once.
        tied = [y[q.rows] if len(q.rows) else y for y, q in zip(outputs.T, quantiles, strict=True)]
        margins = self.kept_inside(at_design, margins, [bool(np.ptp(y) == 0) for y in tied])
        return Outcome(
            margins,
            cache(lambda: window_rates(quantiles)),
            probabilities,
            beta_rates,
            spreads=[float(np.std(y[:_SPREAD_SAMPLES])) for y in outputs.T],
        )

    def _quantile(self, at_design: ModelAtDesign, position: int, margins: Array) -> Window:
        limit = self.limits[position]
        if limit.target is None:
            return Window(0.0, np.empty(0, dtype=np.intp), np.empty(0))
        with np.errstate(invalid="ignore"):
            window = smooth_quantile(margins, limit.target)
        if not np.isfinite(window.value):
            raise AnalysisFailed(
                f"Constraint {limit.label!r}: the model is undefined at {np.isinf(margins).sum()} "
                f"of {len(margins)} samples, about as many as may fail or more."
                f"{at_design.live.why_undefined()}"
            )
        return window

    def _of_model(self, at_design: ModelAtDesign) -> tuple[Array, _Rates]:
        columns = columns_of(self.limits)
        batches = np.array_split(self._u, -(-len(self._u) // _BATCH))
        outputs = np.concatenate([at_design.outputs(batch, columns) for batch in batches])
        return outputs, lambda i, rows: at_design.design_rates(self._u[rows], columns[i])

    def _of_expansion(self, at_design: ModelAtDesign) -> tuple[Array, _Rates]:
        options, columns = self.options, columns_of(self.limits)
        assert isinstance(options, TaylorOptions)
        taylor = expand(at_design, self.limits, options)

        @cache
        def neighbour(*design: float) -> Callable[[Array], Array]:
            """The outputs there as a function of u, with the constant terms of this design."""
            there = at_design.live.at(np.array(design))
            model = replace(expand(there, self.limits, options), values=taylor.values)
            return lambda u: model(there.transform.to_x(u))

        def rates(i: int, rows: Indices) -> Array:
            # The constant term has an exact rate; only the terms in the scatter are differenced.
            u = self._u[rows]
            steps = at_design.design_steps(columns)
            here = taylor(at_design.transform.to_x(u))[:, i]
            moved = [neighbour(*design)(u)[:, i] for design in at_design.design + np.diag(steps)]
            return at_design.nominal_rates(columns)[i] + np.transpose(moved - here) / steps

        return taylor(at_design.transform.to_x(self._u)), rates


def sample_count(limits: Sequence[Limit], options: SamplingOptions, dimension: int) -> int:
    targets = {limit.label: limit.target for limit in limits if limit.target}
    rarest = min(targets, key=targets.__getitem__, default="")
    target = targets.get(rarest, 0.5)
    enough = 2 ** round(float(np.log2(_FAILURES_AT_TARGET / target)))
    samples = options.samples or max(_LEAST_SAMPLES, enough)
    if rarest and samples * target < _FEWEST_FAILURES:
        raise StudyError(
            f"{samples:,} samples cannot show the target {target:.3g} of {rarest!r}. "
            f"Take {enough:,}, or use method='auto'."
        )
    if samples * (dimension + len(limits)) > _MOST_FLOATS:
        raise StudyError(
            f"Optimizing on {samples:,} samples would hold over {_MOST_FLOATS:,} numbers, which is "
            "the limit. Take fewer, or use method='auto', which reaches far smaller probabilities."
        )
    return samples
