"""One output as a process in warped coordinates, and the search for its likeliest form."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError
from scipy.optimize import minimize

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.reliability.kriging.prior import NOISE, ROUGH, SLOPE_NOISE, SMOOTH, prior_for
from rbdo_mdao.reliability.kriging.process import Process, Sites
from rbdo_mdao.reliability.kriging.warps import Band, Coordinates, Logarithm, Warp

# Likelihoods that one search may evaluate, from an earlier fit and from a guess, and on one line.
_WARM_STEPS, _COLD_STEPS, _LINE_STEPS = 15, 40, 8
# A search ends when a step gains less than this share of the log likelihood.
_TOLERANCE = 1e-4
# A warp could fit a few observations beyond a plane's by chance, so it needs this many.
_SPARE_FOR_WARPS = 5
# A skew of s puts the pole exp(-2 s) of the outputs' range from their end. Its prior and bound:
_SKEW_SPREAD, _MOST_SKEW = 1.0, 5.0
_SKEW_STEP = 1e-5
# Values that span more than this factor are also tried in logarithms, however few they are.
_DECADES = 300.0
# In log likelihood: what logarithms of the inputs must gain.
_LOGARITHM_PRICE = 1.0
# A second guess is of a rough and noisy output: its rates are higher by this log, with this noise.
_ROUGH_GUESS, _NOISY_GUESS = 2.0, 1e-3
# An output that never changed has this share of its distance to a bound as its spread.
_FLAT_SPREAD = 0.1
# Changes below this share of an output's size are rounding error.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Response:
    """`caution` widens the process's standard deviations. `of_signs`: runs show only its sign."""

    coordinates: Coordinates
    warp: Warp | Logarithm
    process: Process
    caution: float = 1.0
    of_signs: bool = False

    @property
    def noise(self) -> float:
        """The standard deviation of the warped output about the process."""
        return float(np.sqrt(self.process.noise_variance))

    def warped(self, x: Array) -> tuple[Array, Array]:
        """The warped output's mean and standard deviation, without the noise."""
        mean, variance = self.process.predict(self.coordinates(x))
        return mean, self.caution * np.sqrt(variance)

    def warped_mean(self, x: Array) -> Array:
        return self.process.mean(self.coordinates(x))

    def mean(self, x: Array) -> Array:
        return self.warp.inverse(self.warped_mean(x))

    def warped_gradient(self, x: Array) -> Array:
        varying, gradient = self.coordinates.varying, np.zeros(x.shape)
        slopes = self.process.gradient(self.coordinates(x))[:, : len(varying)]
        gradient[:, varying] = slopes / self.coordinates.stretch(x)
        return gradient

    def gradient(self, x: Array) -> Array:
        return self.warped_gradient(x) * self.warp.stretch(self.mean(x))[:, None]


@dataclass(frozen=True)
class Observations:
    """The finite runs of one output, with `gradients` at the rows `sloped`.

    `bounds` are values that the output is compared with; no warp may put them out of its reach.
    An input does next to nothing below its value in `floors`.
    """

    x: Array
    y: Array
    sloped: Indices
    gradients: Array
    scales: Array
    floors: Array
    bounds: Array
    bands: tuple[Band, ...] = ()

    @property
    def spare(self) -> int:
        """The observations beyond those that a plane takes."""
        size = np.count_nonzero(self.scales) + len(self.bands)
        return int(len(self.y) + size * len(self.sloped) - size - 1)

    @property
    def spread(self) -> float:
        """The outputs' standard deviation, even if their squares would overflow or vanish."""
        exponent = np.frexp(np.abs(self.y).max())[1]
        return float(np.ldexp(np.ldexp(self.y, -exponent).std(), exponent))

    def at_designs(self, coordinates: Coordinates) -> Sites:
        z = coordinates(self.x)
        return Sites(z, z[self.sloped])

    def seen_in(self, coordinates: Coordinates, warp: Warp | Logarithm) -> tuple[Array, float]:
        """The process's observations, and the log of the volume by which they were shrunk."""
        stretch = warp.stretch(self.y)
        if not len(self.sloped):
            return warp(self.y), float(np.log(stretch).sum())
        factors = coordinates.stretch(self.x[self.sloped]) / stretch[self.sloped, None]
        slopes = self.gradients[:, coordinates.varying] * factors
        volume = np.log(stretch).sum() - np.log(factors).sum()
        return np.append(warp(self.y), slopes), float(volume)

    def gap_to(self, pole: float, sign: float) -> float:
        """From a pole below (`sign` 1) or above all values and bounds, to the nearest of them."""
        return float((sign * (np.r_[self.y, self.bounds] - pole)).min())

    def poles(self) -> list[tuple[float, float]]:
        """The signs and gaps of those from which the values and the bounds span many decades.

        Zero is the usual one. That of a shifted output lies where its values crowd. An objective
        has none: it crowds at its minimum, which a logarithm would make a sharp well.
        """
        found = []
        for sign in (1.0, -1.0) if len(self.bounds) else ():
            ordered = np.unique(sign * np.r_[self.y, self.bounds])
            crowding = ordered[min(max(len(ordered) // 4, 1), len(ordered) - 1)] - ordered[0]
            gaps = [gap for gap in (ordered[0], crowding) if 0 < _DECADES * gap < np.ptp(ordered)]
            found += [(sign, float(gap)) for gap in gaps]
        return found

    def straight_warp(self) -> Warp:
        centre = float(self.y.mean())
        slopes = np.hypot.reduce(self.gradients * self.scales, axis=1, initial=0.0)
        spread = max(self.spread, float(np.median(slopes)) if len(slopes) else 0.0)
        if spread <= _ROUNDING * abs(centre):
            gaps = np.abs(self.bounds - centre)
            spread = _FLAT_SPREAD * float(min(gaps[gaps > 0], default=abs(centre) or 1.0))
        return Warp(centre, spread)


def updated(earlier: Response, runs: Observations) -> Response | None:
    """The same form on more runs; None if they do not fit into it."""
    if (earlier.warp.stretch(runs.y) <= 0).any():
        return None
    observed, _ = runs.seen_in(earlier.coordinates, earlier.warp)
    try:
        process = Process(runs.at_designs(earlier.coordinates), observed, earlier.process.logs)
    except LinAlgError:
        return None
    return replace(earlier, process=process)


def fitted(runs: Observations, earlier: Response | None, thorough: bool) -> Response:
    """The likeliest form near the `earlier` one; if `thorough`, from fresh guesses too."""
    plain, logarithmic = _Search(runs, False), _Search(runs, True)
    found = []
    if earlier is not None and isinstance(earlier.warp, Logarithm):
        warp, in_logs = earlier.warp, bool(earlier.coordinates.knees.any())
        if (gap := runs.gap_to(warp.pole, warp.sign)) > 0:
            search: _Search = _DecadeSearch(runs, in_logs, warp.sign, gap)
            found.append(search.run(earlier.process.logs, 0.0, _WARM_STEPS))
    elif earlier is not None and isinstance(earlier.warp, Warp):
        search = logarithmic if earlier.coordinates.knees.any() else plain
        found.append(search.run(earlier.process.logs, search.skew_of(earlier.warp), _WARM_STEPS))
    if thorough or not found or found[0][1] is None:
        prior = prior_for(plain.coordinates.size)
        rough = prior.mean.copy()
        rough[prior.rates] += _ROUGH_GUESS
        rough[[NOISE, SLOPE_NOISE]], rough[[ROUGH, SMOOTH]] = np.log(_NOISY_GUESS), 0.0
        found.append(plain.run(prior.mean, None, _COLD_STEPS))
        if runs.spare >= _SPARE_FOR_WARPS or found[-1][1] is None:
            found.append(plain.run(rough, 0.0, _COLD_STEPS))
            if logarithmic.coordinates.knees.any():
                found.append(logarithmic.run(prior.mean, 0.0, _COLD_STEPS))
        for sign, gap in runs.poles():
            for in_logs in {False, bool(logarithmic.coordinates.knees.any())}:
                found.append(
                    _DecadeSearch(runs, in_logs, sign, gap).run(prior.mean, 0.0, _COLD_STEPS)
                )
    best = min(found, key=lambda one: one[0])[1]
    assert best is not None, "the noisy guess is positive definite"
    return best


class _Search:
    """The maximum of the posterior of the hyperparameters and the output's warp."""

    def __init__(self, runs: Observations, logarithmic: bool) -> None:
        self._runs, self._straight = runs, runs.straight_warp()
        floors = runs.floors if logarithmic else None
        self.coordinates = Coordinates.about(runs.x, runs.scales, floors, runs.bands)
        self._at_designs = runs.at_designs(self.coordinates)
        self._price = _LOGARITHM_PRICE * logarithmic
        reached = self._straight.standard(np.r_[runs.y, runs.bounds])
        self._below, self._above = -float(reached.min()), float(reached.max())
        self._bends = runs.spare >= _SPARE_FOR_WARPS and runs.spread > _ROUNDING * abs(runs.y[0])

    def _warp(self, skew: float) -> Warp | Logarithm:
        if not skew:
            return self._straight
        odds = np.exp(2 * skew)
        bend = (odds - 1) / (self._below * odds + self._above)
        return Warp(self._straight.centre, self._straight.spread, bend)

    def skew_of(self, warp: Warp) -> float:
        """That which keeps the pole of an earlier warp, if no run has come beyond it."""
        stretch = float(warp.stretch(np.array(self._straight.centre)))
        bend = warp.bend * self._straight.spread / stretch if stretch > 0 else 0.0
        ends = 1 + bend * self._above, 1 - bend * self._below
        return float(np.log(ends[0] / ends[1]) / 2) if min(ends) > 0 else 0.0

    def run(self, logs: Array, skew: float | None, steps: int) -> tuple[float, Response | None]:
        """A `skew` of None keeps the output straight."""
        prior, best = prior_for(self.coordinates.size), list[tuple[float, Response]]()
        most = _MOST_SKEW if self._bends and skew is not None else 0.0

        def cost(vector: Array) -> tuple[float, Array]:
            logs, skew = vector[:-1].copy(), float(vector[-1])
            observed, volume = self._runs.seen_in(self.coordinates, self._warp(skew))
            try:
                process = Process(self._at_designs, observed, logs)
            except LinAlgError:
                return (2 * abs(best[0][0]) + 1 if best else 0.0), np.zeros(len(vector))
            pull = prior.precision @ (logs - prior.mean)
            total = process.misfit + volume + self._price
            total += (pull @ (logs - prior.mean) + (skew / _SKEW_SPREAD) ** 2) / 2
            if not best or total < best[0][0]:
                best[:] = [(total, Response(self.coordinates, self._warp(skew), process))]
            on_skew = self._rate_to_skew(process, skew) if most else 0.0
            # Without the volume of the output's units, the tolerance means the same in any.
            return total - offset, np.append(process.misfit_gradient() + pull, on_skew)

        offset = self._runs.seen_in(self.coordinates, self._straight)[1]
        bounds = np.vstack([prior.bounds, [-most, most]])
        start = np.clip(np.r_[logs, skew or 0.0], bounds[:, 0], bounds[:, 1])
        options = {"maxfun": steps, "ftol": _TOLERANCE, "maxls": _LINE_STEPS}
        minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return best[0] if best else (np.inf, None)

    def _rate_to_skew(self, process: Process, skew: float) -> float:
        ahead, behind = (
            self._runs.seen_in(self.coordinates, self._warp(skew + step))
            for step in (_SKEW_STEP, -_SKEW_STEP)
        )
        change = process.weights @ (ahead[0] - behind[0]) + ahead[1] - behind[1]
        return float(change / (2 * _SKEW_STEP) + skew / _SKEW_SPREAD**2)


class _DecadeSearch(_Search):
    """In the logarithm of the distance from a pole, whose skew multiplies its first `gap`."""

    def __init__(self, runs: Observations, logarithmic: bool, sign: float, gap: float) -> None:
        super().__init__(runs, logarithmic)
        self._sign, self._gap, self._nearest = sign, gap, runs.gap_to(0.0, sign)

    def _warp(self, skew: float) -> Logarithm:
        gap = max(self._gap * np.exp(2 * skew), _ROUNDING * abs(self._nearest))
        pole = self._sign * (self._nearest - gap)
        logs = np.log(self._sign * (self._runs.y - pole))
        return Logarithm(pole, self._sign, float(logs.mean()), float(logs.std()) or 1.0)
