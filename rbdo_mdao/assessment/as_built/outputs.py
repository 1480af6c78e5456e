"""Each output's mean, deviation and Sobol indices, from the runs that a design has had already.

New runs are made only while a polynomial through those fails on the ones that it has not seen.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.as_built.polynomial import Basis, sparse_fit
from rbdo_mdao.assessment.attribution.dependence import tentative_outputs
from rbdo_mdao.assessment.measurement import Stream
from rbdo_mdao.assessment.tangent import tangent_at
from rbdo_mdao.backends.backend import Columns
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.reliability.mixture import tempered
from rbdo_mdao.reliability.sobol import SobolCopies, generator, to_normal

# The first new runs. Each later batch doubles them.
_FIRST_RUNS = 32
# The points at which a surrogate stands in for runs.
_GUESSES = 256
# With fewer runs, too few are left to test a polynomial.
_LEAST_RUNS = 16
# One run in so many is kept out of the fit, to test it.
_FOLDS = 4
# A polynomial that misses this share of the variance has its indices to about 0.02.
_CLOSE = 0.01
# One that misses more than this still ranks the inputs, and gives no more.
_ROUGH = 0.2
# A few runs find the slopes of up to so many inputs by themselves.
_FEW_INPUTS = 10
# So many values of a polynomial show how often it leaves its bounds.
SAMPLES = 2**13


@dataclass(frozen=True)
class Scatter:
    """Of one output. `shares` has each random input's total index, if those are known.

    The `coefficients` are those of a polynomial that is close, or a tangent.
    """

    basis: str
    mean: float = np.nan
    std: float = np.nan
    shares: Array = field(default_factory=lambda: np.empty(0))
    coefficients: Array | None = None


class Outputs:
    """It takes `most` new runs at most, and none if it is `on_surrogate`."""

    def __init__(
        self, at_design: ModelAtDesign, on_surrogate: bool, most: float, seed: int
    ) -> None:
        self._at_design = at_design
        self._on_surrogate = on_surrogate and not at_design.samples
        self._budget = at_design.live.budget.share(0 if on_surrogate else most)
        self._sobol = SobolCopies(at_design.dimension, 1, generator(seed, Stream.AS_BUILT))
        self._basis = Basis(at_design.transform)
        self._tangents: dict[int, tuple[float, Array]] = {}
        # Batches of runs: their terms, their weights, whether they are plain, and their outputs.
        self._runs: list[tuple[Array, Array, bool, dict[int, Array]]] = []

    def scatter(self, columns: Columns) -> dict[int, Scatter]:
        at_design = self._at_design
        for is_plain, (u, outputs) in at_design.samples.items():
            self._take(u, is_plain, outputs)
        if self._on_surrogate:
            u = to_normal(self._sobol.draw(_GUESSES))
            guesses = at_design.live.evaluator.guess(at_design.inputs(u), columns)
            self._take(u, True, dict(zip(columns, guesses.T, strict=True)))
        is_short = not self._runs and self._budget.left < _FIRST_RUNS
        if is_short or at_design.dimension > _FEW_INPUTS:
            share = self._budget.left / (1 if is_short else 2)
            values, slopes = tangent_at(at_design, columns, self._on_surrogate, share)
            rows = zip(columns, values, self._basis.of_tangent(slopes), strict=True)
            self._tangents = {c: (value, row) for c, value, row in rows if np.isfinite(row).all()}
        found: dict[int, Scatter] = {}
        pending = columns
        made = 0
        most = self._budget.left
        while True:
            found |= {column: self._fitted(column) for column in pending}
            pending = tuple(column for column in pending if found[column].coefficients is None)
            count = int(min(max(made, _FIRST_RUNS), self._budget.left, most - made))
            if not pending or count < _FIRST_RUNS:
                return found | {c: self._by_tangent(c) for c in pending if not found[c].basis}
            u = to_normal(self._sobol.draw(count))
            y = tentative_outputs(at_design, at_design.inputs(u), pending)
            self._take(u, True, dict(zip(pending, y.T, strict=True)))
            made += count

    def sample(self, coefficients: Array) -> Array:
        """Equally likely values of a polynomial."""
        terms = np.flatnonzero(coefficients)
        u = to_normal(self._sobol.draw(SAMPLES))
        return self._basis.at(u, terms) @ coefficients[terms]

    def _take(self, u: Array, is_plain: bool, outputs: dict[int, Array]) -> None:
        """Runs with inflated scatter count by their likelihood, as far as leaves enough of them."""
        weights = np.ones(len(u))
        if not is_plain:
            weights = tempered(-np.sum(u**2, axis=1) / 2, len(u) / 2)
        self._runs.append((self._basis.at(u), weights / weights.max(), is_plain, outputs))

    def _fitted(self, column: int) -> Scatter:
        """Without a `basis` if the runs tell nothing."""
        own = [
            (terms, weights, np.full(len(weights), is_plain), outputs[column])
            for terms, weights, is_plain, outputs in self._runs
            if column in outputs
        ]
        if sum(np.isfinite(y).sum() for *_, y in own) < _LEAST_RUNS:
            return Scatter("")
        terms, weights, is_plain, y = map(np.concatenate, zip(*own, strict=True))
        known = np.isfinite(y)
        runs = "the surrogate" if self._on_surrogate else f"{known.sum():,} runs"
        if (is_plain & ~known).any():
            return _of_sample(y[is_plain], f"{runs}, less the undefined")
        terms, weights, is_plain, y = terms[known], weights[known], is_plain[known], y[known]
        if np.ptp(y) <= 1e-13 * np.abs(y).max():
            return Scatter(runs, y[0], 0.0, np.zeros(self._at_design.dimension), y[:1])
        is_test = np.arange(len(y)) % _FOLDS == 0
        trial = self._coefficients(column, terms, y, weights * ~is_test)
        errors = (y - terms @ trial)[is_test]
        variance = max(trial[1:] @ trial[1:], 1e-12 * y.var())
        missed = np.average(errors**2, weights=weights[is_test]) / variance
        coefficients = self._coefficients(column, terms, y, weights)
        # Few runs may agree by luck with a wrong choice of terms, but hardly twice with the same.
        missed = max(missed, np.sum((coefficients - trial) ** 2) / variance)
        if missed > _ROUGH:
            return _of_sample(y[is_plain], f"{runs}, which no polynomial fits")
        found = self._described(coefficients, runs)
        if missed <= _CLOSE * min(len(y) / (2 * _FIRST_RUNS), 1) ** 3:
            return found
        basis = f"{runs}; a polynomial misses {max(missed, _CLOSE):.0%} of the variance"
        if is_plain.sum() >= 2 * _FIRST_RUNS:
            return replace(_of_sample(y[is_plain], basis), shares=found.shares)
        return replace(found, basis=basis, coefficients=None)

    def _coefficients(self, column: int, terms: Array, y: Array, weights: Array) -> Array:
        """A tangent is one more term, of the lowest degree."""
        tangent = self._tangents.get(column, (0, 0 * terms[0]))[1]
        rows = weights > 0
        roots = np.sqrt(weights[rows])
        columns = np.column_stack([terms, terms @ tangent])[rows] * roots[:, None]
        fitted = sparse_fit(columns, np.append(self._basis.of_degree(), 0), y[rows] * roots)
        return fitted[:-1] + fitted[-1] * tangent

    def _by_tangent(self, column: int) -> Scatter:
        if column not in self._tangents:
            return Scatter("too few runs")
        value, coefficients = self._tangents[column]
        coefficients[0] = (
            value - self._basis.at(np.zeros((1, self._at_design.dimension)))[0] @ coefficients
        )
        return self._described(coefficients, "a tangent, blind to curvature")

    def _described(self, coefficients: Array, basis: str) -> Scatter:
        std = float(np.linalg.norm(coefficients[1:]))
        shares = self._basis.total_indices(coefficients) if std else np.empty(0)
        return Scatter(basis, coefficients[0], std, shares, coefficients)


def _of_sample(y: Array, basis: str) -> Scatter:
    if len(y := y[np.isfinite(y)]) < _LEAST_RUNS:
        return Scatter(basis)
    return Scatter(basis, y.mean(), y.std(ddof=1))
