"""The parallel lines of one failure region: where to draw them, and where they will cross."""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.first_order.curvature import tangent_axes
from rbdo_mdao.reliability.limit_state import fails
from rbdo_mdao.reliability.meter import Meter
from rbdo_mdao.reliability.mixture import Gaussian, Mixture, Pool, fit_gaussian, tempered
from rbdo_mdao.reliability.sampling.survey.searches import Region
from rbdo_mdao.reliability.sampling.thinning import MOST_POINTS, Surrogate

# A root is followed this far beyond the design point, and this far behind the origin.
SPAN = 7.0
_CHECK_SPREAD = 1.5
_NEAR = 1.5  # In deviations. Flanks and guesses further off than this are not believed to matter.
_FLANK_SHARE, _WIDE_SHARE = 0.1, 1 / 8  # Lines kept off the fit, which bound the weights.
_PREDICTABLE = 0.3  # With this share of a constant's error, guessed lines can stand for real ones.
_GUESSED, _GUESSED_A_VARIABLE = 500, 10  # Guessed lines cost no run, so a fit gets plenty.
_LEAST_LINES, _LEAST_SIZE = 8, 12  # Fewer lines, or effective ones, would fit only noise.


def check_lines(
    meter: Meter,
    feet: Array,
    directions: Array,
    entries: Array,
    roots: Array,
    guesses: Array,
    uniform: Array,
) -> tuple[Array, Array]:
    """Test one random point of each line; return its t and the correction that it calls for.

    Adding the correction to ``Phi(-root)`` leaves no bias from a second crossing or a bad root.
    """
    chance_before = np.where(roots > entries, 0.5, 0.0)
    before = uniform < chance_before
    chance = np.where(before, chance_before, 1 - chance_before)
    uniform = np.clip(np.where(before, uniform, uniform - chance_before) / chance, 1e-12, 1)

    # Both densities are tails of a normal: outwards from the root, or back from it.
    centres = np.where(before, np.minimum(roots, np.maximum(guesses, 0) + 1), 0.0)
    scales = np.where(before, -1.0, _CHECK_SPREAD)
    log_tails = log_ndtr(-(roots - centres) / scales)
    z = -ndtri_exp(np.log(uniform) + log_tails)
    t = centres + scales * z
    weights = np.exp((z**2 - t**2) / 2 + log_tails) * np.abs(scales) / chance

    rows = np.flatnonzero((t > entries) & (before | (ndtr(-roots) > 0)))
    failing = fails(meter.values(feet[rows] + t[rows, None] * directions[rows]))
    corrections = np.zeros(len(t))
    corrections[rows] = weights[rows] * (failing.astype(float) - ~before[rows])
    return t, corrections


class Bundle:
    """Lines are placed by their n - 1 coordinates on `axes`, across the region's direction."""

    def __init__(self, region: Region) -> None:
        n = len(region.u)
        self.direction, self.beta = region.direction, region.beta
        gradient = region.point.gradient if region.point else np.zeros(n)
        self.slope = max(0.0, float(-gradient @ self.direction))
        self.axes = tangent_axes(self.direction)
        self.density = Mixture([Gaussian.round(np.zeros(n - 1))])
        self.pool = Pool(n - 1)
        self._feet, self._roots = np.empty((0, n)), np.empty(0)
        self._surrogate: Surrogate | None = None
        self._is_predictable = False
        self._flanks: list[Gaussian] = []

    def reach_for(self, u: Array) -> None:
        """Keep some lines near `u`, where the surface bends back and few would go by chance."""
        if np.linalg.norm(u) < abs(self.beta) + _NEAR:
            self._flanks.append(Gaussian.round(self.axes @ u))
            self._mix(self.density.parts[0])

    def _mix(self, main: Gaussian) -> None:
        flanks = self._flanks
        shares = [1 - _WIDE_SHARE, _WIDE_SHARE, *(_FLANK_SHARE / len(flanks) for _ in flanks)]
        self.density = Mixture([main, main.widened(), *flanks], shares)

    def guess(self, feet: Array) -> Array:
        if self._surrogate is None:
            return np.full(len(feet), self.beta)
        # A fit is not to be believed far below every root that it has seen.
        return np.maximum(self._surrogate(feet), self._roots.min() - _NEAR)

    def learn(self, across: Array, roots: Array, entries: Array) -> Array:
        """Record lines drawn from `density`, and return held-out guesses of their roots."""
        self._record(self.pool, across, roots)
        feet = across @ self.axes
        guesses = self.guess(feet)
        crossed = np.flatnonzero((roots > entries) & (roots < max(self.beta, 0) + SPAN))
        crossed = crossed[-MOST_POINTS:]
        self._feet = np.vstack([self._feet, feet[crossed]])[-MOST_POINTS:]
        self._roots = known = np.concatenate([self._roots, roots[crossed]])[-MOST_POINTS:]
        if len(crossed) and len(known) >= _LEAST_LINES and np.abs(known - self.beta).max() > 1e-4:

            def loss(held_out: Array) -> float:
                return float(np.sqrt(ndtr(-known)) @ np.abs(held_out - known))

            self._surrogate = Surrogate(self._feet, known, loss)
            held_out = self._surrogate.held_out
            self._is_predictable = loss(held_out) < _PREDICTABLE * loss(known.mean())
            guesses[crossed] = held_out[-len(crossed) :]
        return guesses

    def refit(self, entries: Callable[[Array], Array], rng: np.random.Generator) -> None:
        """Fit the density to the lines so far or, if roots are easy to guess, to many guessed."""
        n = self.pool.u.shape[1]
        if n == 0 or len(self.pool.u) < _LEAST_LINES:
            return
        self._fit(self.pool)
        if self._is_predictable:
            guessed = Pool(n)
            for _ in range(2):
                across = self.density.place(rng.random((_GUESSED + _GUESSED_A_VARIABLE * n, n)))
                feet = across @ self.axes
                self._record(guessed, across, np.maximum(self.guess(feet), entries(feet)))
                self._fit(guessed)

    def _record(self, pool: Pool, across: Array, roots: Array) -> None:
        probabilities = ndtr(-roots)
        live = probabilities > 0
        pool.add(self.density, len(roots), across[live], probabilities[live])

    def _fit(self, pool: Pool) -> None:
        if len(pool.u) >= _LEAST_LINES:
            weights = tempered(pool.log_weights, _LEAST_SIZE + pool.u.shape[1] / 4)
            self._mix(fit_gaussian(pool.u, weights))
