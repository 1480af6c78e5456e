"""The parallel lines of one failure region: where to draw them, and where they will cross."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.line_roots import SPAN
from rbdo_mdao.reliability.mixture import Gaussian, Mixture, Pool, fit_gaussian, tempered
from rbdo_mdao.reliability.searches import Region
from rbdo_mdao.reliability.surrogate import MOST_POINTS, Surrogate

_LEAST_LINES = 8


class Bundle:
    """Lines are placed by their n - 1 coordinates across the region's direction."""

    def __init__(self, region: Region) -> None:
        n = len(region.u)
        self.direction, self.beta = region.direction, region.beta
        gradient = region.point.gradient if region.point else np.zeros(n)
        self.slope = max(0.0, float(-gradient @ self.direction))
        # A reflection that takes the direction to its nearest axis turns the others least.
        self._axis = int(np.argmax(np.abs(self.direction)))
        self._mirror = self.direction.copy()
        self._mirror[self._axis] += np.sign(self.direction[self._axis])
        self._mirror /= np.linalg.norm(self._mirror)
        self.density = Mixture.standard(n - 1)
        self.pool = Pool(n - 1)
        self._feet, self._roots = np.empty((0, n)), np.empty(0)
        self._surrogate: Surrogate | None = None
        self._is_predictable = False
        self._flanks: list[Gaussian] = []

    def feet(self, across: Array) -> Array:
        """Return the point of each line that is nearest to the origin."""
        u = np.insert(across, self._axis, 0.0, axis=1)
        return u - 2 * np.outer(u @ self._mirror, self._mirror)

    def across(self, u: Array) -> Array:
        """Return the coordinates of the line through one point."""
        return np.delete(u - 2 * (u @ self._mirror) * self._mirror, self._axis)

    @property
    def typical_root(self) -> float:
        """Where the lines that carry the probability cross, which curvature moves from beta."""
        if len(self._roots) < _LEAST_LINES:
            return self.beta
        return float(np.average(self._roots, weights=np.sqrt(ndtr(-self._roots)) + 1e-300))

    def forget_probabilities(self) -> None:
        self.pool = Pool(self.pool.u.shape[1])

    def reach_for(self, u: Array) -> None:
        """Keep some lines near `u`, where the surface bends back and few would go by chance."""
        if np.linalg.norm(u) < abs(self.beta) + 1.5:
            self._flanks.append(Gaussian.round(self.across(u)))
            self._mix(self.density.parts[0])

    def _mix(self, main: Gaussian) -> None:
        shares = [0.1 / len(self._flanks) for _ in self._flanks]
        self.density = Mixture.of([main, main.widened(), *self._flanks], [7 / 8, 1 / 8, *shares])

    def guess(self, feet: Array) -> Array:
        if self._surrogate is None:
            return np.full(len(feet), self.beta)
        # A fit is not to be believed far below every root that it has seen.
        return np.maximum(self._surrogate(feet), self._roots.min() - 1.5)

    def learn(self, across: Array, roots: Array, entries: Array) -> Array:
        """Record lines drawn from `density`, and return held-out guesses of their roots."""
        self._record(self.pool, across, roots)
        feet = self.feet(across)
        guesses = self.guess(feet)
        crossed = np.flatnonzero((roots > entries) & (roots < max(self.beta, 0) + SPAN))
        crossed = crossed[-MOST_POINTS:]
        self._feet = np.vstack([self._feet, feet[crossed]])[-MOST_POINTS:]
        self._roots = known = np.concatenate([self._roots, roots[crossed]])[-MOST_POINTS:]
        if len(crossed) and len(known) >= _LEAST_LINES and np.abs(known - self.beta).max() > 1e-4:

            def loss(held_out: Array) -> float:
                return float(np.sqrt(ndtr(-known)) @ np.abs(held_out - known))

            self._surrogate = Surrogate(self._feet, known, loss)
            self._is_predictable = loss(self._surrogate.held_out) < 0.3 * loss(known.mean())
            guesses[crossed] = self._surrogate.held_out[-len(crossed) :]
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
                across = self.density.place(rng.random((500 + 10 * n, n)))
                feet = self.feet(across)
                self._record(guessed, across, np.maximum(self.guess(feet), entries(feet)))
                self._fit(guessed)

    def _record(self, pool: Pool, across: Array, roots: Array) -> None:
        probabilities = ndtr(-roots)
        live = probabilities > 0
        pool.add(self.density, len(roots), across[live], probabilities[live])

    def _fit(self, pool: Pool) -> None:
        if len(pool.u) >= _LEAST_LINES:
            fitted = fit_gaussian(pool.u, tempered(pool.log_weights, 12 + pool.u.shape[1] / 4))
            self._mix(fitted)
