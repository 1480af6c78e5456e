"""A cheap guess at the model as a control variate, and the thinning that it allows without bias.

Of many draws, each runs the model only with a chance p, and scores::

    guess + 1(ran) * (value - guess) / p

Its mean is the true value for any guess: a poor one costs variance, and nothing else.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from rbdo_mdao.arrays import Array, Indices

MOST_POINTS = 600  # A fit takes the cube of this in time.
_RATES = (1 / 2, 1 / 4, 1 / 8, 1 / 16)
_RATE_PENALTY = 0.2  # Guesses take time too, so a lower rate must earn its place.


def _separable(a: Array, b: Array) -> Array:
    """Quadratics without cross terms, which few points determine in many dimensions."""
    n = a.shape[1]
    return 1 + a @ b.T + n * (a * a) @ (b * b).T / 10 + np.outer((a * a).sum(1), (b * b).sum(1))


def _pooled(a: Array, b: Array) -> Array:
    """Sums of powers, for many variables that act alike, as the members of a sum do."""

    def sums(x: Array) -> Array:
        squares = x * x
        root = np.sqrt(x.shape[1])
        radii = squares.sum(1)
        powers = [radii, radii**2, root * (squares * x).sum(1), root**2 * (squares**2).sum(1)]
        return np.column_stack([np.ones(len(x)), *powers])

    return sums(a) @ sums(b).T + 1e-3 * _separable(a, b)


def _quadratic(a: Array, b: Array) -> Array:
    return (1 + a @ b.T) ** 2 + _separable(a, b)


def _smooth(a: Array, b: Array, length: float) -> Array:
    return 1 + 1 / np.sqrt(1 + cdist(a, b, "sqeuclidean") / length**2)


def _rough(a: Array, b: Array) -> Array:
    return 1 + 1 / (1 + cdist(a, b))


# Each kernel with its ridge.
_KERNELS: tuple[tuple[Callable[[Array, Array], Array], float], ...] = (
    (_separable, 1e-4),
    (_pooled, 1e-3),
    (_quadratic, 1e-5),
    (partial(_smooth, length=3.0), 1e-8),
    (partial(_smooth, length=1.0), 1e-6),
    (_rough, 1e-3),
)


class KernelRidge:
    """Kernel ridge regression, with the kernel whose leave-one-out guesses have least `loss`."""

    def __init__(self, x: Array, y: Array, loss: Callable[[Array], float]) -> None:
        self._centre = x.mean(axis=0)
        self._level = y.mean()
        self._length = np.sqrt(x.var(axis=0).sum()) + 1e-12
        self._x = (x - self._centre) / self._length
        self._kernel = _KERNELS[0][0]
        self._coefficients = np.zeros(len(y))
        # What the fit would have guessed at each point, had it not seen that point.
        self.held_out = np.full(len(y), self._level)
        least = loss(self.held_out)
        for kernel, ridge in _KERNELS:
            factor, fault = lapack.dpotrf(kernel(self._x, self._x) + ridge * np.eye(len(y)))
            if fault:
                continue
            root = lapack.dtrtri(factor)[0]
            coefficients = root @ (root.T @ (y - self._level))
            held_out = y - coefficients / (root * root).sum(axis=1)
            if (error := loss(held_out)) < least:
                self._kernel = kernel
                self._coefficients = coefficients
                self.held_out = held_out
                least = error

    def __call__(self, x: Array) -> Array:
        x = (x - self._centre) / self._length
        chunks = np.array_split(x, len(x) // MOST_POINTS + 1)
        guesses = [self._kernel(chunk, self._x) @ self._coefficients for chunk in chunks]
        return self._level + np.concatenate(guesses)


@dataclass(frozen=True)
class Thinning:
    """A draw runs the model with the chance ``scale * priority``, which averages `rate`.

    `variance` is the relative variance to expect for each draw that runs. By default all run.
    """

    scale: float = np.inf
    rate: float = 1.0
    variance: float = np.inf

    @classmethod
    def best(cls, scores: Array, guesses: Array, priorities: Array) -> "Thinning":
        """Choose the rate on a pilot sample, whose guesses must be held-out ones."""
        mean = scores.mean()
        errors = ((scores - guesses) / mean) ** 2
        options = []
        for rate in _RATES:
            scale = rate / priorities.mean()
            chances = np.clip(scale * priorities, 1e-300, 1)
            variance = np.var(scores / mean) + np.mean(errors * (1 / chances - 1))
            options.append(cls(scale, chances.mean(), variance * chances.mean()))
        return min(options, key=lambda option: option.variance * option.rate**-_RATE_PENALTY)

    def select(self, priorities: Array, rng: np.random.Generator) -> tuple[Indices, Array]:
        """Return the rows that run, and the chance that each of them had."""
        chances = np.minimum(self.scale * priorities, 1)
        rows = np.flatnonzero(rng.random(len(chances)) < chances)
        return rows, chances[rows]


def corrected(guesses: Array, rows: Indices, chances: Array, values: Array) -> tuple[Array, Array]:
    """Every draw's score, given the `values` of the `rows` that ran, and the noise of those."""
    errors = (values - guesses[rows]) / chances
    scores = guesses.copy()
    scores[rows] += errors
    return scores, errors * np.sqrt(1 - chances)
