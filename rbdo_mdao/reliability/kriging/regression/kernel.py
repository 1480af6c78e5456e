"""The covariance of a process's residual, between its values and its gradients.

With ``rho = sum(rates * (z - z')**2)`` and ``r = sqrt(5 rho)``, it is

    k = rough * (1 + r + r**2 / 3) * exp(-r) + smooth * exp(-rho),

a Matérn 5/2 plus a Gaussian kernel. A gradient's covariances are the derivatives of k (Rasmussen
and Williams, 2006, Gaussian Processes for Machine Learning, MIT Press, sections 4.2 and 9.4).
"""

from dataclasses import dataclass

import numpy as np

from rbdo_mdao.arrays import Array

# A factor beyond this exponent is zero or infinite for all purposes, and denormals are slow.
MOST_EXPONENT = 100.0


def decay(exponents: Array) -> Array:
    """``exp(-exponents)``, but never so small that its square would vanish."""
    return np.exp(-np.minimum(exponents, MOST_EXPONENT))


@dataclass(frozen=True)
class Kernel:
    """Observations are the values at all `points`, then the gradient at each `sloped` point."""

    rates: Array
    rough: float
    smooth: float

    def distances(self, a: Array, b: Array) -> Array:
        """rho, between each row of `a` and each of `b`."""
        rho = (-2 * self.rates * a) @ b.T
        rho += (a**2 @ self.rates)[:, None]
        rho += b**2 @ self.rates
        return np.maximum(rho, 0, out=rho)

    def _parts(self, rho: Array, order: int) -> tuple[Array, Array]:
        """The rough and the smooth part's derivative of this order to rho."""
        r = np.sqrt(5 * rho)
        if order == 0:
            matern = 1 + r + 5 / 3 * rho
        elif order == 1:
            matern = -5 / 6 * (1 + r)
        elif order == 2:
            matern = 25 / 12
        else:
            # The pole at zero is always multiplied by a higher power of the distance.
            matern = -125 / 24 / np.where(r > 0, r, np.inf)
        return self.rough * matern * decay(r), (-1) ** order * self.smooth * decay(rho)

    def at(self, a: Array, b: Array, order: int = 0) -> Array:
        """The derivative of k of this order to rho."""
        return np.add(*self._parts(self.distances(a, b), order))

    def _steps(self, a: Array, b: Array) -> Array:
        """Half the gradient of rho to `a`."""
        return (a[:, None] - b) * self.rates

    def of_values(self, z: Array, points: Array, sloped: Array) -> Array:
        """Between the value at each row of `z` and all observations."""
        values = self.at(z, points)
        if not len(sloped):
            return values
        slopes = -2 * self.at(z, sloped, 1)[:, :, None] * self._steps(z, sloped)
        return np.hstack([values, slopes.reshape(len(z), -1)])

    def of_observations(self, points: Array, sloped: Array) -> Array:
        top = self.of_values(points, points, sloped)
        if not len(sloped):
            return top
        steps = self._steps(sloped, sloped)
        block = np.einsum(
            "abi,abj->aibj", self.at(sloped, sloped, 2)[:, :, None] * steps, -4 * steps
        )
        inputs = np.arange(len(self.rates))
        block[:, inputs, :, inputs] -= np.multiply.outer(2 * self.rates, self.at(sloped, sloped, 1))
        return np.block([[top], [top[:, len(points) :].T, block.reshape(sloped.size, -1)]])

    def gradient(self, z: Array, points: Array, sloped: Array, weights: Array) -> Array:
        """Of ``of_values(z) @ weights``, to each row of `z`."""
        on_values, on_slopes = np.split(weights, [len(points)])
        pulls = 2 * self.at(z, points, 1) * on_values
        total = pulls.sum(axis=1, keepdims=True) * z - pulls @ points
        if len(sloped):
            on_slopes = on_slopes.reshape(sloped.shape)
            scaled = on_slopes * self.rates
            pulls = -4 * self.at(z, sloped, 2) * (z @ scaled.T - np.sum(sloped * scaled, axis=1))
            total += pulls.sum(axis=1, keepdims=True) * z - pulls @ sloped
            total -= 2 * self.at(z, sloped, 1) @ on_slopes
        return total * self.rates

    def sensitivities(self, points: Array, sloped: Array, weights: Array) -> Array:
        """Of ``sum(weights * of_observations)``, to the logs of both variances and of the rates."""
        count = len(points)
        total = self._through_k(points, points, weights[:count, :count], 0)
        if not len(sloped):
            return total
        # Each of these terms has a derivative of k, and as many factors of a rate as its order.
        steps = self._steps(points, sloped)
        mixed = -4 * weights[:count, count:].reshape(steps.shape) * steps
        steps = self._steps(sloped, sloped)
        own = weights[count:, count:].reshape(2 * sloped.shape)
        curved = -4 * np.einsum("aibj,abj->abi", own, steps) * steps
        diagonal = -2 * np.einsum("aibi->abi", own) * self.rates
        for a, terms, order in (points, mixed, 1), (sloped, curved, 2), (sloped, diagonal, 1):
            total += self._through_k(a, sloped, terms.sum(axis=2), order)
            total[2:] += order * np.einsum("ab,abk->k", self.at(a, sloped, order), terms)
        return total

    def _through_k(self, a: Array, b: Array, factors: Array, order: int) -> Array:
        """The `sensitivities` of ``sum(factors * at(a, b, order))``."""
        variances = [np.vdot(factors, part) for part in self._parts(self.distances(a, b), order)]
        pulls = factors * self.at(a, b, order + 1)
        squares = pulls.sum(axis=1) @ a**2 + pulls.sum(axis=0) @ b**2
        return np.append(variances, (squares - 2 * np.sum(a * (pulls @ b), axis=0)) * self.rates)
