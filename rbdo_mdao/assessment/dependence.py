"""Which random inputs an output depends on: from gradients, from samples, and by moving them.

Each answer is a mask over the random inputs themselves, however they are correlated.
"""

from collections.abc import Sequence

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import ModelError
from rbdo_mdao.evaluation.evaluator import Columns
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.reliability.probability import DesignPoint

# A slope or a change below this share of the whole is a solver's noise.
_NOISE = 1e-8
_ROUNDING = 1e-14
# In standard errors: chance gives such a correlation about twice in a billion.
_SIGNIFICANT = 6.0
# Inputs are moved with this many times their scatter, to leave a band that holds most of it.
_WIDER = 1.5
# So few inputs are quicker tried one by one than by halves.
_FEW = 3


def sloped(at_design: ModelAtDesign, points: Sequence[DesignPoint]) -> np.ndarray:
    """The inputs that have a slope at any of these points."""
    gradients = np.reshape([point.gradient for point in points], (len(points), at_design.dimension))
    slopes = np.abs(_along_inputs(at_design, gradients))
    return (slopes > _NOISE * slopes.max(axis=1, keepdims=True, initial=0)).any(axis=0)


def trending(at_design: ModelAtDesign, u: Array, margins: Array) -> np.ndarray:
    """For each column of `margins`, the inputs with which a plain sample shows it to rise or fall.

    By Stein's lemma, the mean of the margin times u is the margin's mean gradient.
    """
    ordered = np.sort(margins, axis=0)
    ranks = np.array([np.searchsorted(o, m) for o, m in zip(ordered.T, margins.T, strict=True)])
    centred, scores = ranks - ranks.mean(axis=1, keepdims=True), _along_inputs(at_design, u)
    return np.abs(centred @ scores) > _SIGNIFICANT * np.sqrt(centred**2 @ scores**2)


def positions(mask: np.ndarray) -> frozenset[int]:
    return frozenset(np.flatnonzero(mask).tolist())


def mask_of(at_design: ModelAtDesign, chosen: frozenset[int]) -> np.ndarray:
    return np.isin(np.arange(at_design.dimension), list(chosen))


def _along_inputs(at_design: ModelAtDesign, gradients: Array) -> Array:
    """From gradients in u to slopes for one deviation of each input, with the others held."""
    if not at_design.transform.correlated:
        return gradients
    n = at_design.dimension
    mixing = at_design.transform.gradient_to_u(np.zeros((n, n)), np.eye(n))
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    return np.asarray(np.linalg.solve(mixing.T, gradients.T).T, dtype=float)


def tentative_outputs(at_design: ModelAtDesign, x: Array, columns: Columns) -> Array:
    """NaN if the model crashes: a point that no method asked for must not cost the result."""
    try:
        return at_design.live.evaluator.values(x, columns)
    except ModelError:
        return np.full((len(x), len(columns)), np.nan)


class _Spent(Exception):
    """The trial's budget is used up."""


class Trial:
    """Runs the model with some inputs moved, for at most `budget` points.

    `acting` marks the inputs that changed an output, and `tried` counts the bases that are done.
    """

    def __init__(self, at_design: ModelAtDesign, columns: Columns, budget: int) -> None:
        self._at_design, self._columns = at_design, columns
        self._end = at_design.live.evaluator.points + budget
        self._rng = np.random.default_rng(0)
        self.acting = np.zeros(at_design.dimension, dtype=bool)
        self.tried = 0

    def run(self, bases: Array, suspects: np.ndarray) -> None:
        """From each row of the random inputs, move all `suspects` that have not yet acted."""
        try:
            for base in bases:
                if (left := np.flatnonzero(suspects & ~self.acting)).size:
                    self._find(base, self._elsewhere(), left)
                self.tried += 1
        except _Spent:
            return

    def changes_the_means(self, suspects: np.ndarray) -> bool:
        """Whether moving all `suspects` at once changes an output. It takes one new point."""
        means = self._at_design.means[self._at_design.random]
        return self._changes(means, self._elsewhere(), np.flatnonzero(suspects))

    def _elsewhere(self) -> Array:
        u = _WIDER * self._rng.standard_normal((1, self._at_design.dimension))
        return self._at_design.transform.to_x(u)[0]

    def _find(self, base: Array, elsewhere: Array, group: np.ndarray) -> None:
        if not self._changes(base, elsewhere, group):
            return
        before = self.acting.sum()
        if len(group) > 1:
            for part in np.array_split(group, len(group) if len(group) <= _FEW else 2):
                self._find(base, elsewhere, part)
        # Inputs may act only together, and then none of them is cleared.
        if self.acting.sum() == before:
            self.acting[group] = True

    def _changes(self, base: Array, elsewhere: Array, group: np.ndarray) -> bool:
        moved = base.copy()
        moved[group] = elsewhere[group]
        nominal, here = (
            self._outputs(self._at_design.means[self._at_design.random]),
            self._outputs(base),
        )
        there = self._outputs(moved)
        noise = _NOISE * np.nan_to_num(np.abs(here - nominal)) + _ROUNDING * np.abs(here)
        same = (np.abs(there - here) <= noise) | (np.isnan(there) & np.isnan(here))
        return not same.all()

    def _outputs(self, random: Array) -> Array:
        evaluator, x = self._at_design.live.evaluator, self._at_design.means.copy()
        if evaluator.points >= self._end:
            raise _Spent
        x[self._at_design.random] = random
        return tentative_outputs(self._at_design, x[None], self._columns)[0]
