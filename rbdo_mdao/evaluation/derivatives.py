"""Derivatives of the outputs: the model's own where they prove right, and else differences."""

import threading
from typing import NamedTuple

import numpy as np

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.evaluation.evaluator import Columns, Evaluator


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
_ANALYTIC_SECOND_STEP = 1e-3
_PROBE_STEP = 0.05
# An input whose scale, relative to its value, is below this share of another's is tested apart.
_FAINT = 0.01
_GOLDEN = 1.618
_NOISE_POINTS = 12
# In scales: the lines along which noise is measured. The shortest that shows it has fewest kinks.
_NOISE_LINES = (0.04, 0.5, 3.0)
_BESIDE = 0.01
# A line shows an output's change if that is this many times its noise.
_CLEAR = 6.0
# `noise` is three median residuals of a cubic, which is about so many standard deviations.
NOISE_IN_DEVIATIONS = 1.65
# In scales: a step is about this many times the noise, but no longer than the second.
_ABOVE_NOISE, _LONGEST_STEP = 50, 2.0
# The share of a gradient that noise may spoil, and that a model's partials may miss.
_NOISE_SHARE = 1e-4
_MISSING_SHARE = 2e-3


class Derivatives:
    """`scales` are the inputs' standard deviations or the like, zero for those held still.

    Those of the `unscattered` inputs are about as large as the inputs themselves.
    """

    def __init__(
        self, evaluator: Evaluator, scales: Array, lower: Array, upper: Array, unscattered: Indices
    ) -> None:
        self._evaluator, self._scales, self._unscattered = evaluator, scales, unscattered
        self._lower, self._upper = lower, upper
        backend = evaluator.backend
        self._own = np.array([backend.has_partials(port) for port in evaluator.port_of], dtype=bool)
        self._claimed = self._own.copy()
        self._examined = np.zeros(backend.width, dtype=bool)
        self._wanted = np.zeros(backend.width, dtype=bool)
        self._level = 0
        # The noise of the outputs that are differenced, in units of their change over one scale.
        self.noise = 0.0
        self._lock = threading.RLock()
        rng = np.random.default_rng(0)
        signs = rng.choice([-1.0, 1.0], len(scales))
        self._generic = signs * rng.uniform(0.5, 1, len(scales))

    @property
    def _direction(self) -> Array:
        return self._scales * self._generic

    def dropped(self) -> dict[int, str]:
        """By the recipe's output, why derivatives that the model has, or partly has, go unused.

        The reason is empty for those that failed the test against its values.
        """
        ports, reasons = self._evaluator.port_of, self._evaluator.backend.unused_partials
        wanted = (ports[column] for column in np.flatnonzero(self._wanted))
        wrong = (ports[column] for column in np.flatnonzero(self._claimed & ~self._own))
        dropped = {port: reasons[port] for port in wanted if port in reasons}
        return dropped | dict.fromkeys(wrong, "")

    def is_analytic(self, columns: Columns) -> bool:
        return bool(self._own[list(columns)].all())

    def cost(self, columns: Columns, inputs: int) -> int:
        """The points that a gradient adds to its value."""
        return 0 if self.is_analytic(columns) else inputs * (1 + _STENCILS[self._level].central)

    def second_step(self, columns: Columns) -> float:
        analytic = self.is_analytic(columns)
        return _ANALYTIC_SECOND_STEP if analytic else _STENCILS[self._level].second_step

    def values(self, x: Array, columns: Columns) -> Array:
        """The outputs at rows whose derivatives will probably be wanted too."""
        return self._evaluator.values(x, columns, bool(self._own[list(columns)].any()))

    def jacobians(self, x: Array, columns: Columns, wrt: Indices) -> Array:
        """Derivatives at each row of `x`: shape (rows, columns, wrt), NaN where undefined."""
        self.examine(x[0], columns)
        own = self._own[list(columns)]
        if own.all():
            return self._evaluator.jacobians(x, columns)[:, :, wrt]
        jacobians = np.empty((len(x), len(columns), len(wrt)))
        if own.any():
            jacobians[:, own] = self._evaluator.jacobians(x, _some(columns, own))[:, :, wrt]
        jacobians[:, ~own] = self._differences(x, _some(columns, ~own), wrt)
        return jacobians

    def examine(self, x: Array, columns: Columns) -> None:
        """At their first use, test these outputs' partials, or measure their noise."""
        self._wanted[list(columns)] = True
        if self._examined[list(columns)].all():
            return
        self._evaluator.wait_for_turn(unless=lambda: bool(self._examined[list(columns)].all()))
        with self._lock:
            backend = self._evaluator.backend
            part = np.r_[tuple(backend.columns[port] for port in self._evaluator.part(columns))]
            fresh = tuple(part[~self._examined[part]].tolist())
            if fresh and self._direction.any():
                if np.isnan(self.values(x[None], fresh)).all():
                    return
                self._test(x, fresh)
                if differenced := _some(fresh, ~self._own[list(fresh)]):
                    self._calibrate(x, differenced)
            self._examined[part] = True

    def proven(self, x: Array, columns: Columns) -> Columns:
        """The columns whose own partials prove right near `x`, at no cost for differences."""
        self._wanted[list(columns)] = True
        untested = _some(columns, self._own[list(columns)] & ~self._examined[list(columns)])
        if untested and self._direction.any():
            if np.isnan(self.values(x[None], untested)).all():
                return ()
            with self._lock:
                self._test(x, untested)
        return _some(columns, self._own[list(columns)])

    def recalibrate(self, x: Array, columns: Columns) -> bool:
        """Measure the noise anew near `x`, and return whether the differences must change.

        An output that is rounded looks smooth where it is flat, and a scale can go out of date.
        """
        before = self._level, self.noise
        if differenced := _some(columns, ~self._own[list(columns)]):
            self._level, self.noise = 0, 0.0
            # An optimum often lies on a kink, which would pass for noise.
            self._calibrate(x + _BESIDE * self._along(x, _BESIDE), differenced)
        return self._level != before[0] or not before[1] / 3 <= self.noise <= 3 * before[1]

    def recheck_zeros(self, x: Array, columns: Columns) -> bool:
        """Test partials that are zero at `x`; False if some are wrong, and now differenced."""
        if not (own := _some(columns, self._own[list(columns)])):
            return True
        slopes = self._evaluator.jacobians(x[None], own)[0][:, self._scales > 0]
        if slopes.all() or not (wrong := self._test(x, own)):
            return True
        self._calibrate(x, wrong)
        return False

    def _test(self, x: Array, columns: Columns) -> Columns:
        """The columns whose partials prove wrong near `x`, which are not used again."""
        claimed = _some(columns, self._own[list(columns)])
        if not claimed:
            return ()
        step = _PROBE_STEP * self._along(x, 2 * _PROBE_STEP)
        agree = self._agree(x, claimed, step)
        # The effect of a tight tolerance is lost beside the others', and so would its absence be.
        shares = np.divide(self._scales, np.abs(x), out=np.zeros(len(x)), where=x != 0)
        faint = (shares > 0) & (shares < _FAINT * min(shares.max(), 1.0))
        if faint.any() and not self._evaluator.jacobians(x[None], claimed)[0][:, faint].all():
            agree &= self._agree(x, claimed, step * faint)
        wrong = _some(claimed, ~agree)
        self._own[list(wrong)] = False
        return wrong

    def _along(self, x: Array, reach: float) -> Array:
        """A direction that moves every input, and stays within the bounds for `reach`."""
        ahead = x + reach * self._direction
        return np.where((ahead < self._lower) | (ahead > self._upper), -1, 1) * self._direction

    def _agree(self, x: Array, columns: Columns, step: Array) -> np.ndarray:
        """Whether each output changes along `step` as its partials say."""
        run, moving = self._evaluator, self._scales > 0

        def at(point: Array) -> tuple[Array, Array]:
            jacobian = run.jacobians(point[None], columns)[0][:, moving]
            return run.values(point[None], columns)[0], jacobian

        def matches(change: Array, jacobian: Array, step: Array) -> np.ndarray:
            terms = jacobian * step[moving]
            allowed = _MISSING_SHARE * np.linalg.norm(terms, axis=1) + 1e-14 * np.abs(here)
            return np.abs(change - terms.sum(axis=1)) <= allowed

        here, slopes = at(x)
        # A zero may be a missing partial that is truly zero here, so look further afield.
        if slopes.all():
            near = run.values((x + step / 100)[None], columns)[0]
            if matches(near - here, slopes, step / 100).all():
                return np.ones(len(columns), dtype=bool)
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
        """Take the shortest step at which a further point lies where the stencil predicts."""
        direction = self._along(x, 2 * _STENCILS[-1].step)
        here, far = self._evaluator.values(x + np.outer([0, _PROBE_STEP], direction), columns)
        slope = np.abs(far - here) / _PROBE_STEP
        # The probe may end where the model fails, or change an output by less than its last digit.
        for reach in (-_PROBE_STEP, 2 * _STENCILS[-1].step):
            unknown = np.isfinite(here) & (np.isnan(slope) | ((slope == 0) & (reach > 0)))
            if unknown.any():
                (far,) = self._evaluator.values((x + reach * direction)[None], columns)
                slope = np.where(unknown, np.abs((far - here) / reach), slope)
        while self._level < len(_STENCILS) - 1:
            step, central, _ = _STENCILS[self._level]
            nodes = np.array([1, _GOLDEN, 2] if central else [1, _GOLDEN])
            changes = self._evaluator.values(x + np.outer(step * nodes, direction), columns) - here
            rates = changes / (step * nodes[:, None])
            expected = rates[0] + (_GOLDEN - 1) * (rates[2] - rates[0]) if central else rates[0]
            # A model that rounds its output does not move at all over a short step.
            stuck = (changes == 0).all(axis=0) & (slope > 0)
            if not (
                (np.abs(rates[1] - expected) > _NOISE_SHARE * slope) & (slope > 0) | stuck
            ).any():
                break
            self._level += 1
        if _STENCILS[self._level].central:
            self._measure_noise(x, columns)
            # A longer step than the noise calls for would only straddle more kinks.
            while (
                self._level > 2 and _STENCILS[self._level - 1].step >= _ABOVE_NOISE * self.noise > 0
            ):
                self._level -= 1

    def _measure_noise(self, x: Array, columns: Columns) -> None:
        """From the scatter of points on a line about a cubic, against the outputs' slopes."""
        along = np.linspace(0, 1, _NOISE_POINTS) ** 1.2
        errors, changes = np.zeros((2, len(columns)))
        unknown, drowned = np.ones(len(columns), dtype=bool), np.zeros(len(columns), dtype=bool)
        for length in _NOISE_LINES:
            points = x + np.outer(length * along, self._along(x, length))
            lines = self._evaluator.values(np.clip(points, self._lower, self._upper), columns).T
            for i in np.flatnonzero(unknown & np.isfinite(lines).all(axis=1)):
                residuals = lines[i] - np.polyval(np.polyfit(along, lines[i], 3), along)
                if not drowned[i]:
                    errors[i] = 3 * np.median(np.abs(residuals))
                changes[i] = np.ptp(lines[i]) / length
                # A rounded output shows its noise only over several of its steps.
                unknown[i] = len(np.unique(lines[i])) < _NOISE_POINTS / 3
                # The change along a line that is too short is itself mostly noise.
                drowned[i] = not unknown[i] and np.ptp(lines[i]) < _CLEAR * errors[i]
                if drowned[i]:
                    unknown[i], changes[i] = (
                        True,
                        max(abs(np.polyfit(along, lines[i], 1)[0]), errors[i]) / length,
                    )
            if not unknown.any():
                break
        moving, known, noisy = np.flatnonzero(self._scales), self.noise, changes > 0
        # The stencil follows the noise, and the slopes that it gives are surer than one line's.
        self.noise = max(known, (errors[noisy] / changes[noisy]).max(initial=0))
        slopes = self._differences(x[None], columns, moving)[0] * self._scales[moving]
        changes = np.fmax(changes, np.linalg.norm(slopes, axis=1))
        self.noise = max(known, float((errors[noisy] / changes[noisy]).max(initial=0)))

    def _differences(self, x: Array, columns: Columns, wrt: Indices) -> Array:
        step, central, _ = _STENCILS[self._level]
        here = self._evaluator.values(x, columns)
        shares = np.full(len(self._scales), step)
        if self.noise:
            shares[:] = np.clip(_ABOVE_NOISE / 4 * self.noise, step, _LONGEST_STEP)
            # Without scatter, the step that balances noise against kinks follows from the size.
            own = self._unscattered[self._scales[self._unscattered] > 0]
            sizes = np.maximum(np.abs(x[0, own]) / self._scales[own], 1.0)
            shares[own] = np.clip(np.sqrt(self.noise * sizes), _STENCILS[2].step, _LONGEST_STEP)
        steps = np.maximum((shares * self._scales)[wrt], 4 * np.spacing(np.abs(x[:, wrt])))
        steps = np.where(x[:, wrt] + steps > self._upper[wrt], -steps, steps)
        # A random input without a scale is discrete, and has no values in between.
        movable = (self._scales[wrt] > 0) | np.isin(wrt, self._unscattered)
        wanted = np.isfinite(here).any(axis=1, keepdims=True) & movable
        slopes = self._one_sided(x, here, columns, wrt, steps, wanted)
        # The other side serves where the first is undefined, and makes a difference central.
        inside = (x[:, wrt] - steps >= self._lower[wrt]) & (x[:, wrt] - steps <= self._upper[wrt])
        undefined = (np.isnan(slopes) & np.isfinite(here)[:, None]).any(axis=2)
        if (wanted := wanted & inside & (central | undefined)).any():
            others = self._one_sided(x, here, columns, wrt, -steps, wanted)
            slopes = (np.fmin(slopes, others) + np.fmax(slopes, others)) / 2
        return np.where(movable, slopes.transpose(0, 2, 1), 0.0)

    def _one_sided(
        self,
        x: Array,
        here: Array,
        columns: Columns,
        wrt: Indices,
        steps: Array,
        wanted: np.ndarray,
    ) -> Array:
        rows, inputs = np.nonzero(wanted)
        moved = (np.arange(len(rows)), wrt[inputs])
        points = x[rows]
        points[moved] += steps[wanted]
        slopes = np.full((*wanted.shape, len(columns)), np.nan)
        taken = points[moved] - x[rows, wrt[inputs]]
        slopes[wanted] = (self._evaluator.values(points, columns) - here[rows]) / taken[:, None]
        return slopes


def _some(columns: Columns, chosen: np.ndarray) -> Columns:
    return tuple(column for column, keep in zip(columns, chosen, strict=True) if keep)
