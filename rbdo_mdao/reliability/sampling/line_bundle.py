"""Lines through u-space: where to draw those of one failure region, and where they cross."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.reliability.crossing import find_crossings
from rbdo_mdao.reliability.first_order.curvature import tangent_axes
from rbdo_mdao.reliability.limit_state import LimitState, fails
from rbdo_mdao.reliability.mixture import (
    DEFENSIVE_SHARE,
    ENOUGH,
    FEWEST_TO_FIT,
    Gaussian,
    Mixture,
    Pool,
    fit_gaussian,
    tempered,
)
from rbdo_mdao.reliability.probability import SPAN
from rbdo_mdao.reliability.sampling.survey.searches import FailureRegion
from rbdo_mdao.reliability.sampling.thinning import MOST_POINTS, KernelRidge

_CHECK_SPREAD = 1.5  # Checks reach further out than the probability does, to bound their weights.
_NEAR = 1.5  # In deviations. A fit is not believed further below every root that it has seen.


@dataclass(frozen=True)
class Lines:
    """Lines ``feet + t * directions``; each is that of the region in `picks` above `entries`.

    That region's plane crosses it at t = `betas`, and g is expected to at `guesses`.
    """

    picks: Indices
    feet: Array
    directions: Array
    betas: Array
    weights: Array
    entries: Array
    guesses: Array

    def __getitem__(self, rows: Indices) -> "Lines":
        return Lines(*(column[rows] for column in vars(self).values()))

    def at(self, t: Array) -> Array:
        return self.feet + t[..., None] * self.directions

    def scores(self, roots: Array) -> Array:
        return self.weights * ndtr(-np.maximum(roots, self.entries))

    def roots(self, g: LimitState, slopes: Array) -> Array:
        """Where each line begins to fail. `slopes` has the likely fall of g for each region."""
        return find_crossings(
            lambda t, rows: g.values(self[rows].at(t)),
            self.guesses,
            slopes[self.picks],
            lowest=np.maximum(self.entries, np.minimum(self.betas, 0) - SPAN),
            highest=np.maximum(self.betas, 0) + SPAN,
        )[0]

    def check(self, g: LimitState, roots: Array, uniform: Array) -> tuple[Array, Array]:
        """Test one random point of each line; return its t and the correction that it calls for.

        Adding the correction to ``Phi(-root)`` leaves no bias from a second crossing or a bad root.
        """
        # Half of the checks lie before the root, unless none of the line does.
        chance = np.where(roots > self.entries, 0.5, 1.0)
        before = uniform < 1 - chance
        uniform = np.maximum(uniform / chance % 1, 1e-12)

        # Both densities are tails of a normal: outwards from the root, or back from it.
        centres = np.where(before, np.minimum(roots, np.maximum(self.betas, 0) + 1), 0.0)
        scales = np.where(before, -1.0, _CHECK_SPREAD)
        log_tails = log_ndtr(-(roots - centres) / scales)
        z = -ndtri_exp(np.log(uniform) + log_tails)
        t = centres + scales * z
        weights = np.exp((z**2 - t**2) / 2 + log_tails) * np.abs(scales) / chance

        rows = (t > self.entries) & (before | (ndtr(-roots) > 0))
        failing = fails(g.values(self.at(t)[rows]))
        corrections = np.zeros(len(t))
        corrections[rows] = weights[rows] * (failing.astype(float) - ~before[rows])
        return t, corrections


class LineBundle:
    """A line's foot has n - 1 coordinates across the region's direction, drawn from a density."""

    def __init__(self, region: FailureRegion) -> None:
        n = len(region.u)
        self.slope = max(0.0, -region.point.gradient @ region.direction) if region.point else 0.0
        self.pool = Pool(n - 1)
        self._beta = region.beta
        self._axes = tangent_axes(region.direction)
        self._density = Mixture([Gaussian.round(np.zeros(n - 1))])
        self._feet, self._roots = np.empty((0, n)), np.empty(0)
        self._fit: KernelRidge | None = None

    def place(self, uniform: Array) -> Array:
        return self._density.place(uniform[:, : len(self._axes)]) @ self._axes

    def weigh(self, feet: Array) -> Array:
        return np.exp(self._density.log_weights(feet @ self._axes.T))

    def guess(self, feet: Array) -> Array:
        if self._fit is None:
            return np.full(len(feet), self._beta)
        return np.maximum(self._fit(feet), self._roots.min() - _NEAR)

    def learn(self, lines: Lines, roots: Array, refit: bool) -> None:
        """Fit the guesses to these lines from `place` and those before; if `refit`, the density."""
        pfs = ndtr(-roots)
        self.pool.add(self._density, len(roots), lines.feet[pfs > 0] @ self._axes.T, pfs[pfs > 0])
        feet = self.pool.u
        if refit and feet.size and len(feet) >= FEWEST_TO_FIT:
            main = fit_gaussian(feet, tempered(self.pool.log_weights, ENOUGH + len(self._axes) / 4))
            self._density = Mixture([main, main.widened()], [1, DEFENSIVE_SHARE])
        crossed = (roots > lines.entries) & (roots < max(self._beta, 0) + SPAN)
        self._feet = np.vstack([self._feet, lines.feet[crossed]])[-MOST_POINTS:]
        self._roots = known = np.append(self._roots, roots[crossed])[-MOST_POINTS:]
        if len(known) >= FEWEST_TO_FIT and np.abs(known - self._beta).max() > 1e-4:
            stakes = np.sqrt(ndtr(-known))
            self._fit = KernelRidge(self._feet, known, lambda guess: stakes @ np.abs(guess - known))
