"""The covariance of a process's residual, between its values and its gradients."""

from dataclasses import dataclass

import numpy as np

from rbdo_mdao.arrays import Array

# A decay beyond this exponent is zero for all purposes, and denormal numbers are slow.
_MOST_EXPONENT = 100.0


def _decay(exponents: Array) -> Array:
    negated = np.minimum(exponents, _MOST_EXPONENT)
    return np.exp(np.negative(negated, out=negated), out=negated)


@dataclass(frozen=True)
class Kernel:
    """A Matérn 5/2 part of variance `rough` plus a Gaussian one of variance `smooth`.

    Both are functions of ``rho = sum(rates * (z - z')**2)``. Observations are ordered as the
    values at all points, then the gradient at each of the `sloped` ones.
    """

    rates: Array
    rough: float
    smooth: float

    @property
    def variance(self) -> float:
        return self.rough + self.smooth

    def distances(self, a: Array, b: Array) -> Array:
        a, b = a * np.sqrt(self.rates), b * np.sqrt(self.rates)
        rho = (-2 * a) @ b.T
        rho += np.einsum("ij,ij->i", a, a)[:, None]
        rho += np.einsum("ij,ij->i", b, b)
        return np.maximum(rho, 0, out=rho)

    def parts(self, rho: Array, order: int) -> tuple[Array, Array]:
        """The rough and the smooth part's derivative of this order to rho."""
        r = np.sqrt(5 * rho)
        rough, smooth = _decay(r), _decay(rho)
        smooth *= (-1) ** order * self.smooth
        if order == 0:
            r += 5 / 3 * rho
            r += 1
            rough *= r
            rough *= self.rough
        elif order == 1:
            rough *= -5 / 6 * self.rough * (1 + r)
        elif order == 2:
            rough *= 25 / 12 * self.rough
        else:
            # The pole at zero is always multiplied by a higher power of the distance.
            rough *= -125 / 24 * self.rough / np.where(r > 0, r, np.inf)
        return rough, smooth

    def at(self, rho: Array, order: int = 0) -> Array:
        rough, smooth = self.parts(rho, order)
        rough += smooth
        return rough

    def of_values(self, z: Array, points: Array, sloped: Array) -> Array:
        """Between the value at each row of `z` and all observations."""
        values = self.at(self.distances(z, points))
        if not len(sloped):
            return values
        steps = (z[:, None] - sloped) * self.rates
        steps *= -2 * self.at(self.distances(z, sloped), 1)[:, :, None]
        return np.hstack([values, steps.reshape(len(z), -1)])

    def of_observations(self, points: Array, sloped: Array) -> Array:
        top = self.of_values(points, points, sloped)
        if not len(sloped):
            return top
        rho, steps = self.distances(sloped, sloped), (sloped[:, None] - sloped) * self.rates
        block = np.einsum("abi,abj->aibj", -4 * self.at(rho, 2)[:, :, None] * steps, steps)
        inputs = np.arange(len(self.rates))
        block[:, inputs, :, inputs] -= 2 * self.rates[:, None, None] * self.at(rho, 1)
        return np.vstack(
            [top, np.hstack([top[:, len(points) :].T, block.reshape(sloped.size, sloped.size)])]
        )

    def combined(self, z: Array, points: Array, sloped: Array, weights: Array) -> Array:
        """``of_values(z) @ weights``, without an array of rows by observations."""
        total = self.at(self.distances(z, points)) @ weights[: len(points)]
        if len(sloped):
            along = self._along(z, sloped, weights[len(points) :])
            total -= 2 * np.einsum("ij,ij->i", self.at(self.distances(z, sloped), 1), along)
        return total

    def combined_gradient(self, z: Array, points: Array, sloped: Array, weights: Array) -> Array:
        pulls = 2 * self.at(self.distances(z, points), 1) * weights[: len(points)]
        total = pulls.sum(axis=1)[:, None] * z - pulls @ points
        if len(sloped):
            rho, own = self.distances(z, sloped), weights[len(points) :]
            pulls = -4 * self.at(rho, 2) * self._along(z, sloped, own)
            total += pulls.sum(axis=1)[:, None] * z - pulls @ sloped
            total -= 2 * self.at(rho, 1) @ own.reshape(sloped.shape)
        return total * self.rates

    def _along(self, z: Array, sloped: Array, weights: Array) -> Array:
        scaled = weights.reshape(sloped.shape) * self.rates
        return z @ scaled.T - np.einsum("ij,ij->i", sloped, scaled)

    def sensitivities(self, points: Array, sloped: Array, weights: Array) -> tuple[Array, Array]:
        """Of ``sum(weights * of_observations)``, to the logs of the rates and of both variances."""
        count, (slopes, size) = len(points), sloped.shape
        rho, own = self.distances(points, points), weights[:count, :count]
        variances = np.array([np.vdot(own, part) for part in self.parts(rho, 0)])
        pulls = own * self.at(rho, 1)
        rates = 2 * (pulls.sum(axis=1) @ points**2 - np.sum(points * (pulls @ points), axis=0))
        rates *= self.rates
        if not slopes:
            return rates, variances
        # Values with gradients; the block counts twice.
        rho, gaps = self.distances(points, sloped), points[:, None] - sloped
        terms = -4 * weights[:count, count:].reshape(gaps.shape) * gaps * self.rates
        summed = terms.sum(axis=2)
        variances += [np.vdot(summed, part) for part in self.parts(rho, 1)]
        rates += np.einsum("ab,abk->k", self.at(rho, 1), terms)
        rates += np.einsum("ab,abk->k", self.at(rho, 2) * summed, gaps**2) * self.rates
        # Gradients with gradients.
        rho, gaps = self.distances(sloped, sloped), sloped[:, None] - sloped
        own, steps = weights[count:, count:].reshape(slopes, size, slopes, size), gaps * self.rates
        terms = -4 * np.einsum("aibj,abj->abi", own, steps) * steps
        diagonal = -2 * np.einsum("aibi->abi", own) * self.rates
        summed, traced = terms.sum(axis=2), diagonal.sum(axis=2)
        variances += [np.vdot(summed, part) for part in self.parts(rho, 2)]
        variances += [np.vdot(traced, part) for part in self.parts(rho, 1)]
        second = self.at(rho, 2)
        rates += 2 * np.einsum("ab,abk->k", second, terms)
        rates += np.einsum("ab,abk->k", self.at(rho, 1), diagonal)
        rates += np.einsum("ab,abk->k", self.at(rho, 3) * summed + second * traced, gaps * steps)
        return rates, variances
