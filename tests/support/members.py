"""A structure of members that fail under one shared load, and its exact probabilities.

Member j has the capacity `strength[j] * section[j] ** power`, where the section is a product of
powers of the design variables or their weighted sum. It fails where `demand[j] * load` is more
than `threshold` times that. Scatter is dealt so that the power's root of each capacity is exactly
normal or lognormal. One quadrature over the load then gives a member's probability, and that of
their series system if no two share a scattered variable. Nothing here uses the product.
"""

from dataclasses import dataclass

import numpy as np
import openmdao.api as om
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr

LOAD_RANGE = 8.5  # In standard deviations: the rest holds 2e-17.
ANGLES = np.linspace(0, np.pi / 2, 1001)  # A design point is then found within 1e-6 in its ratio.
COMPLEX_STEP = 1e-30


@dataclass(frozen=True)
class Law:
    """Normal or lognormal scatter: `spread` is a cov, or else a standard deviation."""

    lognormal: bool
    spread: float | np.ndarray
    relative: bool = True

    def std(self, mean):
        return self.spread * mean if self.relative else self.spread

    def log_moments(self, mean):
        variance = np.log1p((self.std(mean) / mean) ** 2)
        return np.log(mean) - variance / 2, variance

    def at(self, mean, u):
        """The value at the standard normal `u`."""
        if not self.lognormal:
            return mean + self.std(mean) * u
        centre, variance = self.log_moments(mean)
        return np.exp(centre + np.sqrt(variance) * u)


@dataclass(frozen=True)
class Members:
    """`weights` has a row for each member, and acts on the variables over their `sizes`.

    `aggregate` is "array", "max", "ks" or "p-norm", and the last two have a `sharpness`. The load
    and the strengths have the mean 1.
    """

    sizes: np.ndarray
    weights: np.ndarray
    additive: bool
    power: float
    demand: np.ndarray
    scatter: Law | None
    load: Law | None
    strength: Law | None
    aggregate: str
    sharpness: float = np.inf
    threshold: float = 1.0

    def capacities(self, x, strength=1.0):
        scaled = np.asarray(x) / self.sizes
        if self.additive:
            return strength * (scaled @ self.weights.T) ** self.power
        return strength * np.prod(scaled[..., None, :] ** self.weights, axis=-1) ** self.power

    def demands(self, load=1.0):
        return np.asarray(load)[..., None] * self.demand

    def ratios(self, x, load=1.0, strength=1.0):
        return self.demands(load) / self.capacities(x, strength)

    def gathered(self, ratios):
        """The aggregate of the ratios, written to pass a complex step."""
        if self.aggregate == "array":
            return ratios
        if self.aggregate == "p-norm":
            ratios = ratios * np.sign(ratios.real)
        top = ratios.max(axis=-1)
        if self.aggregate == "max":
            return top
        if self.aggregate == "ks":
            terms = np.exp(self.sharpness * (ratios - top[..., None]))
            return top + np.log(terms.sum(axis=-1)) / self.sharpness
        terms = (ratios / top[..., None]) ** self.sharpness
        return top * terms.sum(axis=-1) ** (1 / self.sharpness)

    def failure_probability(self, x, step=0.002):
        """Of each member for an array, and else of the aggregate.

        Where capacities scatter, an aggregate must be so sharp that it stands for the maximum.
        """
        if not (self.scatter or self.strength):
            return self._under_the_load_alone(x)
        u, weights = np.zeros(1), np.ones(1)
        if self.load:
            u = np.arange(-LOAD_RANGE, LOAD_RANGE, step)
            weights = step * np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
        needed = (self.demands(self._load_at(u)) / self.threshold) ** (1 / self.power)
        lognormal, centre, deviation = self._roots(x)
        index = (centre - (np.log(needed) if lognormal else needed)) / deviation
        if self.aggregate == "array":
            return weights @ ndtr(-index)
        return np.atleast_1d(weights @ -np.expm1(log_ndtr(index).sum(axis=-1)))

    def worst_ratios(self, x, beta):
        """The highest ratio of each member within the distance `beta` in standard normal space."""
        if not (self.scatter or self.strength):
            return self.ratios(x, self._load_at(beta))
        angles = ANGLES if self.load else ANGLES[:1]
        lognormal, centre, deviation = self._roots(x)
        roots = centre - beta * np.cos(angles)[:, None] * deviation
        capacities = (np.exp(roots) if lognormal else roots) ** self.power
        return (self.demands(self._load_at(beta * np.sin(angles))) / capacities).max(axis=0)

    def _load_at(self, u):
        # A normal load may be negative, and is then as harmless as a tiny one.
        return np.maximum(self.load.at(1.0, u), 1e-12) if self.load else np.ones_like(u)

    def _under_the_load_alone(self, x):
        def probability(element):
            def excess(u):
                gathered = self.gathered(self.ratios(x, self._load_at(u)))
                return np.atleast_1d(gathered)[element] - self.threshold

            if excess(-LOAD_RANGE) > 0:
                return 1.0
            if excess(LOAD_RANGE) < 0:
                return 0.0
            return ndtr(-brentq(excess, -LOAD_RANGE, LOAD_RANGE))

        count = len(self.demand) if self.aggregate == "array" else 1
        return np.array([probability(element) for element in range(count)])

    def _roots(self, x):
        """Whether the capacities' roots are lognormal; the mean and deviation of their normals."""
        nominal = self.capacities(x) ** (1 / self.power)
        if self.scatter and not self.scatter.lognormal:
            # The section is linear: a sum, or a product with one factor.
            stds = self.scatter.std(x) / self.sizes
            return False, nominal, np.sqrt(self.weights**2 @ stds**2)
        if self.strength and not self.strength.lognormal:
            return False, nominal, self.strength.std(nominal)  # The power is 1.
        centre, variance = np.log(nominal), np.zeros_like(nominal)
        if self.scatter:
            centres, variances = self.scatter.log_moments(x)
            centre = self.weights @ (centres - np.log(self.sizes))
            variance = self.weights**2 @ variances
        if self.strength:
            centres, variances = self.strength.log_moments(1.0)
            centre, variance = centre + centres / self.power, variance + variances / self.power**2
        return True, centre, np.sqrt(variance)


def complex_step(function, inputs):
    """The derivatives of a function that returns a dict, as {output: {input: matrix}}."""
    columns = {}
    for name, value in inputs.items():
        value = np.asarray(value, dtype=float)
        for direction in np.eye(value.size):
            moved = value + 1j * COMPLEX_STEP * direction.reshape(value.shape)
            for output, values in function(**{**inputs, name: moved}).items():
                rates = np.ravel(np.imag(values)) / COMPLEX_STEP
                columns.setdefault(output, {}).setdefault(name, []).append(rates)
    return {of: {wrt: np.transpose(c) for wrt, c in by.items()} for of, by in columns.items()}


class FunctionComp(om.ExplicitComponent):
    """A function that returns a dict, with its partials. `inputs` has their default values."""

    def __init__(self, function, inputs):
        super().__init__()
        self.function, self.defaults = function, inputs

    def setup(self):
        for name, value in self.defaults.items():
            self.add_input(name, value)
        for name, value in self.function(**self.defaults).items():
            self.add_output(name, value)
        self.declare_partials("*", "*")

    def compute(self, inputs, outputs):
        for name, value in self.function(**self._arguments(inputs)).items():
            outputs[name] = value

    def compute_partials(self, inputs, partials):
        for output, rates in complex_step(self.function, self._arguments(inputs)).items():
            for name, matrix in rates.items():
                partials[output, name] = matrix

    def _arguments(self, inputs):
        return {name: inputs[name].reshape(np.shape(v)) for name, v in self.defaults.items()}
