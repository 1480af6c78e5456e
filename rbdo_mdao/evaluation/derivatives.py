"""Derivatives of the outputs: the model's own where they prove right, and else differences."""

from collections.abc import Iterable
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.backends.backend import Columns
from rbdo_mdao.evaluation.evaluator import Evaluator


class Stencil(NamedTuple):
    """Steps in units of each input's scale: for a gradient, and for a difference of gradients."""

    step: float
    central: bool
    second_step: float


# From a model that is smooth to rounding, to one that prints three digits.
_STENCILS = (
    Stencil(1e-6, False, 1e-2),
    Stencil(1e-4, False, 1e-1),
    Stencil(1e-2, True, 1e-1),
    Stencil(1e-1, True, 0.5),
    Stencil(0.5, True, 1.0),
)
# In scales: exact gradients can be differenced over a far shorter step.
_ANALYTIC_SECOND_STEP = 1e-3
# In scales: the step along which partials are tested, and an output's slope is first taken.
_PROBE_STEP = 0.05
# An input whose scale, relative to its value, is below this share of another's is tested apart.
_FAINT = 0.01
# Enough to leave eight degrees of freedom beside a cubic.
_NOISE_POINTS = 12
# In scales: the lines along which noise is measured. The shortest that shows it has fewest kinks.
_NOISE_LINES = (0.04, 0.5, 3.0)
# In scales: so far from an optimum, noise is measured clear of the kink that it often lies on.
_BESIDE = 0.01
# A line shows an output's change if that is this many times its noise.
_CLEAR = 6.0
# `noise` is three median residuals of a cubic, which is about so many standard deviations.
NOISE_IN_DEVIATIONS = 1.65
# In scales: a step is about this many times the noise,
_ABOVE_NOISE = 50
# but no longer than this.
_LONGEST_STEP = 2.0
# The share of a gradient that noise may spoil.
_NOISE_SHARE = 1e-4
# The share of a gradient that a model's partials may miss.
_MISSING_SHARE = 2e-3


class Derivatives:
    """`scales` are the inputs' standard deviations or the like, zero for those held still.

    Those of the `unscattered` inputs are about as large as the inputs themselves.
    """

    def __init__(
        self, evaluator: Evaluator, scales: Array, lower: Array, upper: Array, unscattered: Indices
    ) -> None:
        self._evaluator = evaluator
        self._scales = scales
        self._unscattered = unscattered
        self._lower = lower
        self._upper = upper
        # Sets of columns. The model's `_own` partials are those claimed that have not proved wrong.
        self._claimed = set(np.flatnonzero(evaluator.backend.analytic).tolist())
        self._own = self._claimed.copy()
        self._examined = set[int]()
        self._wanted = set[int]()
        self._level = 0
        # The noise of the outputs that are differenced, in units of their change over one scale.
        self.noise = 0.0
        # In scales: a direction along which no two inputs' effects cancel, except by chance.
        rng = np.random.default_rng(0)
        signs = rng.choice([-1.0, 1.0], len(scales))
        self._generic = signs * rng.uniform(0.5, 1, len(scales))

    @property
    def _stencil(self) -> Stencil:
        return _STENCILS[self._level]

    def _analytic(self, columns: Columns) -> Columns:
        return tuple(column for column in columns if column in self._own)

    def dropped(self) -> dict[int, str]:
        """By the recipe's output, why derivatives that the model has, or partly has, go unused.

        The reason is empty for those that failed the test against its values.
        """
        backend = self._evaluator.backend
        reasons = backend.unused_partials
        wanted = map(backend.port_of, sorted(self._wanted))
        wrong = dict.fromkeys(map(backend.port_of, sorted(self._claimed - self._own)), "")
        return {port: reasons[port] for port in wanted if port in reasons} | wrong

    def is_analytic(self, columns: Columns) -> bool:
        return self._own.issuperset(columns)

    def cost(self, columns: Columns, inputs: int) -> int:
        """The points that a gradient adds to its value."""
        if self.is_analytic(columns):
            return 0
        return 2 * inputs if self._stencil.central else inputs

    def second_step(self, columns: Columns) -> float:
        return _ANALYTIC_SECOND_STEP if self.is_analytic(columns) else self._stencil.second_step

    def values(self, x: Array, columns: Columns) -> Array:
        """The outputs at rows whose derivatives will probably be wanted too."""
        return self._evaluator.values(x, columns, not self._own.isdisjoint(columns))

    def jacobians(self, x: Array, columns: Columns, wrt: Indices) -> Array:
        """Derivatives at each row of `x`: shape (rows, columns, wrt), NaN where undefined."""
        self._examine(x[0], columns)
        jacobians = np.empty((len(x), len(columns), len(wrt)))
        is_own = np.array([column in self._own for column in columns], dtype=bool)
        if analytic := self._analytic(columns):
            jacobians[:, is_own] = self._evaluator.jacobians(x, analytic)[..., wrt]
        if differenced := _without(columns, self._own):
            jacobians[:, ~is_own] = self._differences(x, differenced, wrt)
        return jacobians

    def _examine(self, x: Array, columns: Columns) -> None:
        """At their first use, test these outputs' partials, or measure their noise."""
        self._wanted.update(columns)
        is_examined = partial(self._examined.issuperset, columns)
        run = self._evaluator
        run.wait_for_turn(unless=is_examined)
        if is_examined():
            return
        fresh = _without(run.backend.columns_in(run.part(columns)), self._examined)
        if self._scales.any():
            if np.isnan(self.values(x[None], fresh)).all():
                return
            self._test(x, fresh)
            self._calibrate(x, fresh)
        self._examined.update(fresh)

    def proven(self, x: Array, columns: Columns) -> Columns:
        """The columns whose own partials prove right near `x`, at no cost for differences."""
        self._wanted.update(columns)
        untested = _without(self._analytic(columns), self._examined)
        if untested and self._scales.any():
            if np.isnan(self.values(x[None], untested)).all():
                return ()
            self._test(x, untested)
        return self._analytic(columns)

    def recalibrate(self, x: Array, columns: Columns) -> bool:
        """Measure the noise anew near `x`, and return whether the differences must change.

        An output that is rounded looks smooth where it is flat, and a scale can go out of date.
        """
        if self.is_analytic(columns):
            return False
        level = self._level
        noise = self.noise
        self._level = 0
        self.noise = 0.0
        self._calibrate(x + _BESIDE * self._along(x, _BESIDE), columns)
        return self._level != level or not noise / 3 <= self.noise <= 3 * noise

    def recheck_zeros(self, x: Array, columns: Columns) -> bool:
        """Test partials that are zero at `x`; False if some are wrong, and now differenced."""
        own = self._analytic(columns)
        if own and not self._own_slopes(x, own)[:, self._scales > 0].all():
            self._test(x, own)
            self._calibrate(x, own)
        return self.is_analytic(own)

    def _own_slopes(self, x: Array, columns: Columns) -> Array:
        return self._evaluator.jacobians(x[None], columns)[0]

    def _test(self, x: Array, columns: Columns) -> None:
        """Partials that prove wrong near `x` are not used again."""
        if not (claimed := self._analytic(columns)):
            return
        step = _PROBE_STEP * self._along(x, 2 * _PROBE_STEP)
        agree = self._agree(x, claimed, step)
        # The effect of a tight tolerance is lost beside the others', and so would its absence be.
        shares = np.divide(self._scales, abs(x), out=np.zeros(len(x)), where=x != 0)
        faint = (shares > 0) & (shares < _FAINT * min(shares.max(), 1.0))
        if not self._own_slopes(x, claimed)[:, faint].all():
            agree &= self._agree(x, claimed, np.where(faint, step, 0))
        self._own.difference_update(compress(claimed, ~agree))

    def _along(self, x: Array, reach: float) -> Array:
        """A direction that moves every input, and stays within the bounds for `reach`."""
        direction = self._scales * self._generic
        ahead = x + reach * direction
        return np.where((ahead < self._lower) | (ahead > self._upper), -direction, direction)

    def _agree(self, x: Array, columns: Columns, step: Array) -> np.ndarray:
        """Whether each output changes along `step` as its partials say."""
        run = self._evaluator
        moving = self._scales > 0

        def at(point: Array) -> tuple[Array, Array]:
            jacobian = self._own_slopes(point, columns)[:, moving]
            return run.values(point[None], columns)[0], jacobian

        def matches(change: Array, jacobian: Array, step: Array) -> np.ndarray:
            terms = jacobian * step[moving]
            allowed = _MISSING_SHARE * norm(terms, axis=1) + 1e-14 * np.abs(here)
            return np.abs(change - terms.sum(axis=1)) <= allowed

        here, slopes = at(x)
        # A zero may be a missing partial that is truly zero here, so look further afield.
        if slopes.all():
            (near,) = run.values(x[None] + step / 100, columns)
            if (agree := matches(near - here, slopes, step / 100)).all():
                return agree
        there, far_slopes = at(x + step)
        if np.isnan(there).all():
            step = -step
            there, far_slopes = at(x + step)
        agree = matches(there - here, (slopes + far_slopes) / 2, step) | np.isnan(there)
        if not agree.all():
            # A kink or a strong bend also spoils the long step; a short one tells them apart.
            ahead, behind = run.values(x + np.outer([1.01, 0.99], step), columns)
            agree |= matches(ahead - behind, far_slopes, 0.02 * step)
        return agree

    def _calibrate(self, x: Array, columns: Columns) -> None:
        """For those that are differenced, take the shortest step that stands above their noise.

        That is the first at which a further point lies where the stencil predicts.
        """
        if not (columns := _without(columns, self._own)):
            return
        longest = 2 * _STENCILS[-1].step
        direction = self._along(x, longest)

        def at(steps: Any) -> Array:
            return self._evaluator.values(x + np.outer(steps, direction), columns)

        here, far = at([0, _PROBE_STEP])
        slope = abs(far - here) / _PROBE_STEP
        # The probe may end where the model fails, or change an output by less than its last digit.
        for reach in -_PROBE_STEP, longest:
            unknown = np.isfinite(here) & (np.isnan(slope) | ((slope == 0) & (reach > 0)))
            if unknown.any():
                slope = np.where(unknown, abs((at(reach)[0] - here) / reach), slope)
        for step, central, _ in _STENCILS[self._level : -1]:
            # Steps in the golden ratio do not both fall on the grid of an output that is rounded.
            multiples = np.array([1, 1.618, 2] if central else [1, 1.618])
            rates = (at(step * multiples) - here) / (step * multiples[:, None])
            expected = rates[0]
            if central:
                expected = expected + (multiples[1] - 1) * (rates[2] - rates[0])
            is_off = abs(rates[1] - expected) > _NOISE_SHARE * slope
            # A model that rounds its output does not move at all over a short step.
            is_stuck = ~rates.any(axis=0)
            if not (is_off | is_stuck)[slope > 0].any():
                break
            self._level += 1
        if self._stencil.central:
            self._measure_noise(x, columns)
            # A longer step than the noise calls for would only straddle more kinks.
            for shorter in reversed(_STENCILS[: self._level]):
                if shorter.central and shorter.step >= _ABOVE_NOISE * self.noise > 0:
                    self._level -= 1

    def _measure_noise(self, x: Array, columns: Columns) -> None:
        """From the scatter of points on a line about a cubic, against the outputs' slopes."""
        along = np.linspace(0, 1, _NOISE_POINTS) ** 1.2
        errors, changes = np.zeros((2, len(columns)))
        unknown = np.ones(len(columns), dtype=bool)
        drowned = set()
        for length in _NOISE_LINES:
            points = x + np.outer(length * along, self._along(x, length))
            lines = self._evaluator.values(np.clip(points, self._lower, self._upper), columns).T
            for i in np.flatnonzero(unknown & np.isfinite(lines).all(axis=1)):
                line = lines[i]
                if i not in drowned:
                    errors[i] = 3 * np.median(
                        abs(line - np.polyval(np.polyfit(along, line, 3), along))
                    )
                drowned.discard(i)
                change = np.ptp(line)
                # A rounded output shows its noise only over several of its steps.
                unknown[i] = len(set(line)) < _NOISE_POINTS / 3
                # The change along a line that is too short is itself mostly noise.
                if not unknown[i] and change < _CLEAR * errors[i]:
                    drowned.add(i)
                    unknown[i] = True
                    change = max(abs(np.polyfit(along, line, 1)[0]), errors[i])
                changes[i] = change / length
            if not unknown.any():
                break
        moving = np.flatnonzero(self._scales)
        known = self.noise
        noisy = changes > 0
        # The stencil follows the noise, and the slopes that it gives are surer than one line's.
        self.noise = max([known, *errors[noisy] / changes[noisy]])
        slopes = self._differences(x[None], columns, moving)[0] * self._scales[moving]
        changes = np.fmax(changes, norm(slopes, axis=1))
        self.noise = float(max([known, *errors[noisy] / changes[noisy]]))

    def _steps(self, x: Array) -> Array:
        """Of a difference in each input, at rows near the first."""
        step = self._stencil.step
        scales = self._scales
        shares = np.full(len(scales), step)
        if self.noise:
            shares[:] = np.clip(_ABOVE_NOISE / 4 * self.noise, step, _LONGEST_STEP)
            # Without scatter, the step that balances noise against kinks follows from the size.
            own = self._unscattered[scales[self._unscattered] > 0]
            sizes = np.maximum(abs(x[0, own]) / scales[own], 1.0)
            shares[own] = np.clip(np.sqrt(self.noise * sizes), _STENCILS[2].step, _LONGEST_STEP)
        steps = np.maximum(shares * scales, 4 * np.spacing(abs(x)))
        return np.where(x + steps > self._upper, -steps, steps)

    def _differences(self, x: Array, columns: Columns, wrt: Indices) -> Array:
        here = self._evaluator.values(x, columns)
        steps = self._steps(x)

        def one_sided(ends: Array, wanted: np.ndarray) -> Array:
            rows, places = np.nonzero(wanted)
            inputs = wrt[places]
            points = x[rows]
            points[np.arange(len(rows)), inputs] = ends[rows, inputs]
            changes = self._evaluator.values(points, columns) - here[rows]
            slopes = np.full((*wanted.shape, len(columns)), np.nan)
            slopes[wanted] = changes / (ends - x)[rows, inputs, None]
            return slopes

        # A random input without a scale is discrete, and has no values in between.
        movable = (self._scales[wrt] > 0) | np.isin(wrt, self._unscattered)
        is_defined = np.isfinite(here)
        wanted = is_defined.any(axis=1, keepdims=True) & movable
        slopes = one_sided(x + steps, wanted)
        # The other side serves where the first is undefined, and makes a difference central.
        behind = x - steps
        wanted &= ((self._lower <= behind) & (behind <= self._upper))[:, wrt]
        if not self._stencil.central:
            wanted &= (np.isnan(slopes) & is_defined[:, None]).any(axis=2)
        if wanted.any():
            others = one_sided(behind, wanted)
            slopes = (np.fmin(slopes, others) + np.fmax(slopes, others)) / 2
        return np.where(movable, slopes.swapaxes(1, 2), 0.0)


def _without(columns: Iterable[int], others: set[int]) -> Columns:
    return tuple(column for column in columns if column not in others)
