"""The likeliest emulator of an output: the maximum of the posterior of its form.

The form is the hyperparameters, whether the inputs are in logarithms, and the skew of the output's
warp (Snelson, Rasmussen and Ghahramani, 2004, "Warped Gaussian processes", NIPS 16). A skew of s
puts the pole ``1 / expm1(2 |s|)`` of the outputs' range from their end, below them if s > 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError
from scipy.optimize import minimize

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.reliability.kriging.regression.emulator import Emulator
from rbdo_mdao.reliability.kriging.regression.kernel import MOST_EXPONENT
from rbdo_mdao.reliability.kriging.regression.prior import (
    LEAST_LOG,
    MOST_LOG,
    NOISE,
    SLOPE_NOISE,
    prior_for,
)
from rbdo_mdao.reliability.kriging.regression.process import GaussianProcess, TrainingPoints
from rbdo_mdao.reliability.kriging.regression.warps import Band, InputWarp, OutputWarp

# Likelihoods that a climb may evaluate from an earlier fit,
_WARM_STEPS = 15
# and from a guess.
_COLD_STEPS = 40
# A climb ends when a step gains less than this share of the log likelihood.
_RTOL = 1e-4
# So many observations beyond a plane's could be fitted by chance, by a warp or by the kernel.
FEW_SPARE = 4
# A skew has a standard normal prior, and stays within this of its mean.
_MOST_SKEW = 5.0
# Values that span more than this factor are also tried in logarithms, however few they are.
_DECADES = 300.0
# The noise variance of the second guess, which is of a rough output.
_NOISY_GUESS = 1e-3
# Changes below this share of an output's size are rounding error.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Observations:
    """The finite runs of one output, with `gradients` at the rows `sloped`.

    `rows` numbers them among all runs. `bounds` are values that the output is compared with; no
    warp may put them out of its reach. An input does next to nothing below its `floors`.
    """

    rows: Indices
    x: Array
    y: Array
    sloped: Indices
    gradients: Array
    scales: Array
    floors: Array
    bounds: Array
    bands: tuple[Band, ...]

    @property
    def spare(self) -> int:
        """The observations beyond those that a plane takes."""
        size = np.count_nonzero(self.scales) + len(self.bands)
        return int(len(self.y) + size * len(self.sloped) - size - 1)

    @cached_property
    def spread(self) -> float:
        """The outputs' standard deviation, without squares that might overflow or vanish."""
        spread = np.hypot.reduce(self.y - self.y.mean()) / np.sqrt(len(self.y))
        return spread if spread > _ROUNDING * abs(self.y[0]) else 0.0

    @cached_property
    def _ordered(self) -> Array:
        return np.unique(np.append(self.y, self.bounds))

    @cached_property
    def _straight(self) -> OutputWarp:
        centre = self.y.mean()
        slopes = np.hypot.reduce(self.gradients * self.scales, axis=1, initial=0.0)
        spread = max(self.spread, np.median(slopes) if len(slopes) else 0.0)
        if spread <= _ROUNDING * abs(centre):
            # An output that never changed is taken to be ten deviations from its nearest bound.
            gaps = np.abs(self.bounds - centre)
            spread = min(gaps[gaps > 0], default=abs(centre) or 1.0) / 10
        return OutputWarp(centre, spread)

    def warp(self, skew: float) -> OutputWarp:
        """It spreads the values as widely as the straight one does."""
        if not (skew and self.spread):
            return self._straight
        low, high = self._ordered[[0, -1]]
        # On the pole's side of the values, and as near to zero as may be, it costs no digits.
        origin = np.clip(0, low, self.y.min()) if skew > 0 else np.clip(0, self.y.max(), high)
        bend = np.expm1(2 * skew) / (high - origin + np.exp(2 * skew) * (origin - low))
        bent = OutputWarp(origin, self.spread, bend)(self.y)
        return OutputWarp(
            origin, self._straight.spread * bent.std(), bend, self.spread * bent.mean()
        )

    def skew_of(self, warp: OutputWarp) -> float | None:
        """That with the same pole; None if a value or a bound has come beyond it."""
        low, high = warp.stretch(self._ordered[[0, -1]])
        return np.log(high / low) / 2 if min(low, high) > 0 else None

    def steep_skews(self) -> list[float]:
        """Of the poles from which the values and the bounds span many decades.

        Zero is the usual one. That of a shifted output lies where its values crowd. An objective
        has none: it crowds at its minimum, which a logarithm would make a sharp well.
        """
        skews = []
        for sign in (1, -1) if len(self.bounds) and self.spread else ():
            ordered = sign * self._ordered[::sign]
            span = np.ptp(ordered)
            for gap in ordered[0], ordered[max(len(ordered) // 4, 1)] - ordered[0]:
                if 0 < _DECADES * gap < span:
                    skews.append(sign * min(np.log(span + gap) - np.log(gap), MOST_EXPONENT) / 2)
        return skews

    def usual_skew(self, skew: float) -> float:
        """The prior's mean for a climb from `skew`. An output of many decades needs no evidence for
        its warp, unless equal values at its end would pull the pole ever nearer."""
        end = self.y.min() if skew > 0 else self.y.max()
        is_steep = 2 * abs(skew) > np.log(_DECADES)
        return skew if is_steep and np.sum(self.y == end) == 1 else 0.0

    def points(self, inputs: InputWarp) -> TrainingPoints:
        z = inputs(self.x)
        return TrainingPoints(z, z[self.sloped])

    def seen_in(self, inputs: InputWarp, warp: OutputWarp) -> Array:
        """The process's observations, and last the log of the volume by which they were shrunk,
        but for the output's units."""
        stretch = warp.stretch(self.y)
        factors = inputs.stretch(self.x[self.sloped]) / stretch[self.sloped, None]
        slopes = self.gradients[:, inputs.varying] * factors
        unit = self._straight.spread
        volume = np.log(stretch / unit).sum()
        volume -= np.log(factors * unit / self.scales[inputs.varying]).sum()
        return np.concatenate([warp(self.y), slopes.ravel(), [volume]])


def updated(earlier: Emulator, runs: Observations) -> Emulator | None:
    """The same form on more runs; None if they do not fit into it."""
    if runs.skew_of(earlier.warp) is None:
        return None
    observed = runs.seen_in(earlier.inputs, earlier.warp)[:-1]
    try:
        process = GaussianProcess(runs.points(earlier.inputs), observed, earlier.process.logs)
    except LinAlgError:
        return None
    return replace(earlier, process=process)


def fitted(runs: Observations, earlier: Emulator | None, thorough: bool) -> Emulator:
    """The likeliest form near the `earlier` one; if `thorough`, from fresh guesses too."""
    plain = InputWarp.about(runs.x, runs.scales, runs.bands)
    logarithmic = InputWarp.about(runs.x, runs.scales, runs.bands, runs.floors)
    posterior = _Posterior(runs)
    may_bend = runs.spare > FEW_SPARE
    if earlier and (skew := runs.skew_of(earlier.warp)) is not None:
        inputs = logarithmic if earlier.inputs.knees.any() else plain
        posterior.climb(inputs, earlier.process.logs, skew, may_bend, _WARM_STEPS)
    if thorough or not posterior.best:
        prior = prior_for(plain(runs.x).shape[1])
        others = [logarithmic] if logarithmic.knees.any() else []
        posterior.climb(plain, prior.mean, 0.0, may_bend=False)
        if may_bend or not posterior.best:
            noisy = prior.rough.copy()
            noisy[[NOISE, SLOPE_NOISE]] = np.log(_NOISY_GUESS)
            posterior.climb(plain, noisy, 0.0, may_bend)
            for inputs in others:
                posterior.climb(inputs, prior.mean, 0.0, may_bend)
        for skew in runs.steep_skews():
            for inputs in plain, *others:
                posterior.climb(inputs, prior.mean, skew, may_bend)
    assert posterior.best, "the noisy guess is positive definite"
    return posterior.best


class _Posterior:
    """Keeps the `best` emulator that any climb has come by."""

    def __init__(self, runs: Observations) -> None:
        self._runs = runs
        self.best: Emulator | None = None
        self._least = np.inf

    def climb(
        self, inputs: InputWarp, logs: Array, skew: float, may_bend: bool, steps: int = _COLD_STEPS
    ) -> None:
        runs = self._runs
        points = runs.points(inputs)
        prior = prior_for(points.points.shape[1])
        usual = runs.usual_skew(skew)
        # Logarithms of the inputs must gain as much as a parameter must by Akaike's criterion.
        price = 1.0 if inputs.knees.any() else 0.0

        def cost(vector: Array) -> tuple[float, Array]:
            logs = vector[:-1].copy()
            skew = vector[-1]
            warp = runs.warp(skew)
            seen = runs.seen_in(inputs, warp)
            try:
                process = GaussianProcess(points, seen[:-1], logs)
            except LinAlgError:  # Worse than any other, so that the climb steps back.
                return 2 * abs(self._least) + 1 if self.best else 0.0, np.zeros(len(vector))
            pull = prior.precision @ (logs - prior.mean)
            total = process.misfit + seen[-1] + price
            total += (pull @ (logs - prior.mean) + (skew - usual) ** 2) / 2
            if total < self._least:
                self._least = total
                self.best = Emulator(inputs, warp, process)
            on_skew = skew - usual
            if may_bend:
                step = np.sqrt(_ROUNDING)
                change = runs.seen_in(inputs, runs.warp(skew + step)) - seen
                on_skew += np.append(process.weights, 1) @ change / step
            return total, np.append(process.misfit_gradient() + pull, on_skew)

        skews = (usual - _MOST_SKEW, usual + _MOST_SKEW) if may_bend else (skew, skew)
        minimize(
            cost,
            np.append(logs, skew),
            jac=True,
            method="L-BFGS-B",
            bounds=[(LEAST_LOG, MOST_LOG)] * len(logs) + [skews],
            options={"maxfun": steps, "ftol": _RTOL, "maxls": _WARM_STEPS // 2},
        )
