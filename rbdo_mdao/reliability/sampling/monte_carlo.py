"""Plain Monte Carlo sampling, in batches of bounded size."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.limit_state import fails
from rbdo_mdao.reliability.method import Method, check_fraction, store_count
from rbdo_mdao.reliability.probability import MAX_SAMPLE_FLOATS, FailureSample, Probability

_BATCH_FLOATS = 2**21
_BATCH_ROWS = 2**15
_FEW_FAILURES = 10  # With fewer, the interval spans a factor of four or more.


@dataclass(frozen=True, kw_only=True)
class SamplingOptions(Method):
    """`confidence` truncates every variable to its central interval of that probability.

    Without `samples`, an assessment takes `default_samples`, and an optimization as many as its
    smallest target needs.
    """

    assesses_systems: ClassVar[bool] = True
    shares_samples: ClassVar[bool] = True
    default_samples: ClassVar[int]
    samples: int | None = None
    confidence: float | None = None

    def __post_init__(self) -> None:
        if self.samples is not None:
            store_count(self, "samples")
        if self.confidence is not None:
            check_fraction("confidence", self.confidence)

    def draw(self, dimension: int, samples: int, seed: int) -> Iterator[Array]:
        """Yield batches of points in u-space."""
        generator = np.random.default_rng(seed)
        for rows in batch_sizes(samples, dimension):
            yield self.truncate(generator.standard_normal((rows, dimension)))

    def truncate(self, u: Array) -> Array:
        if self.confidence is None:
            return u
        return ndtri(0.5 + self.confidence * (ndtr(u) - 0.5))


@dataclass(frozen=True, kw_only=True)
class MCS(SamplingOptions):
    """The method "mcs": Monte Carlo sampling of the real model, with an exact binomial interval.

    Parameters
    ----------
    samples : int, optional
        The number of samples. By default an assessment takes 100,000. An optimization or a
        component takes about 200 over the smallest target, and at least 8,192, at each design.
    confidence : float, optional
        Sample each input only within its central interval of this probability, such as 0.95, as
        Ren and Koh do. Verification still uses the whole distribution, as does the default.

    Raises
    ------
    StudyError
        If `samples` is not a whole number from 1 to 1e9, or `confidence` is not between 0 and 1.
    """

    name: ClassVar[str] = "mcs"
    takes_listed_inputs: ClassVar[bool] = True
    default_samples: ClassVar[int] = 100_000

    @property
    def model_samples(self) -> int:
        return self.samples or self.default_samples


def batch_sizes(samples: int, dimension: int) -> Iterator[int]:
    """Powers of two, which Sobol points need, and then the rest."""
    rows = min(_BATCH_ROWS, 2 ** int(np.log2(_BATCH_FLOATS / max(dimension, 1))))
    for first in range(0, samples, rows):
        yield min(rows, samples - first)


def binomial_interval(failures: int, samples: int) -> tuple[float, float]:
    """The 95% interval of Clopper and Pearson."""
    safe = samples - failures
    lower = betaincinv(failures, safe + 1, 0.025) if failures else 0.0
    upper = betaincinv(failures + 1, safe, 0.975) if safe else 1.0
    return float(lower), float(upper)


def monte_carlo(
    margins: Callable[[Array], Array], dimension: int, options: SamplingOptions, seed: int
) -> list[Probability]:
    """Count failures of several limit states, the columns of `margins(u)`, on shared samples."""
    samples = options.samples or options.default_samples
    tallies: list[_Tally] = []
    for u in options.draw(dimension, samples, seed):
        columns = margins(u).T
        tallies = tallies or [_Tally(dimension) for _ in columns]
        for tally, values in zip(tallies, columns, strict=True):
            tally.add(u, values)
    return [tally.probability(samples, options) for tally in tallies]


def count_failures(u: Array, margins: Array, options: SamplingOptions) -> Probability:
    """The same estimate, from one limit state's values at points that are at hand."""
    tally = _Tally(u.shape[1])
    tally.add(u, margins)
    return tally.probability(len(u), options)


class _Tally:
    def __init__(self, dimension: int) -> None:
        self.room = MAX_SAMPLE_FLOATS // max(dimension, 1)
        self.failures = self.undefined = 0
        self.kept: list[Array] = []

    def add(self, u: Array, values: Array) -> None:
        failed = fails(values)
        if self.failures < self.room and failed.any():
            self.kept.append(u[np.flatnonzero(failed)[: self.room - self.failures]])
        self.failures += int(failed.sum())
        self.undefined += int(np.isnan(values).sum())

    def probability(self, samples: int, options: SamplingOptions) -> Probability:
        pf = self.failures / samples
        interval = binomial_interval(self.failures, samples)
        warnings = []
        if self.undefined:
            warnings.append(
                f"the model was undefined at {self.undefined} of {samples} points; "
                "they count as failures."
            )
        if self.failures < _FEW_FAILURES:
            warnings.append(
                f"{self.failures} of {samples} samples failed, which shows only that the "
                f"probability is below {interval[1]:.2g}."
            )
        sample = None
        # Truncated samples do not follow the density that a failure sample is weighed against.
        if self.kept and options.confidence is None:
            u = np.concatenate(self.kept)
            sample = FailureSample(u, np.full(len(u), pf / len(u)))
        return Probability(
            pf, options.name, interval, tuple(warnings), failures=sample, undefined=self.undefined
        )
