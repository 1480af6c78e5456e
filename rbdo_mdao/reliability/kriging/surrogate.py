"""All real runs of a model, and a process for each of its outputs."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.reliability.kriging.domain import fitted_domain
from rbdo_mdao.reliability.kriging.pooled import Pooled, sharpness_of
from rbdo_mdao.reliability.kriging.response import Observations, Response, fitted, updated
from rbdo_mdao.reliability.kriging.warps import Band

# A fit grows with the cube of the runs. Of more, the latest half and a spread of the rest serve.
MOST_RUNS = 500
# Each input has two hyperparameters, and a plane alone takes a run for each.
MOST_INPUTS = 100
# Each output has a process of its own, of up to 4 MB.
MOST_OUTPUTS = 100
# Gradients are those of the latest runs, up to this many numbers, but of no fewer runs.
_MOST_SLOPES, _LEAST_SLOPED = 250, 4
# Growths of the runs after which the form is adjusted, and sought afresh.
_ADJUST, _SEEK = 1.1, 1.4
# Errors of a forecast, in its standard deviations, that call for the same.
_ODD, _WILD = 2.0, 6.0
# Not so if it misses by less than this share of the output's spread, or of its gap to a bound.
_EXACT, _SHARE_OF_CLEARANCE = 1e-5, 0.1
# The standard deviations are widened to fit so many of the latest forecasts, each capped at this.
_FORECASTS, _MOST_ERROR = 8, 4.0
# A variance that rests on n spare observations is widened by this over n, much as Student's is.
_FEW = 4.0
# An aggregate of more members is learned as one output, as each member costs a process.
MOST_MEMBERS = 40
# Rounding to a step looks like a noise of 0.29 steps. A gap of fewer noises than this is a step.
_STEP_IN_NOISES = 8.0
# An error above this many of the predicted deviations is no chance.
SURPRISE = 3.5
# An outlier is off by at least this share of the spread of its output's values.
_LEAST_OUTLIER = 0.2
# Among more undefined runs than this, one is no outlier.
_LONE_UNDEFINED = 2
# In its spreads: how far a constant output is from its bound.
_CONSTANT_GAP = 10.0

# Runs the model at rows of inputs, and returns the arguments of `Surrogate.add` after the first.
Run = Callable[[Array], tuple[Array, Array | None]]


class Bound(NamedTuple):
    """Safe where ``sign * (output - value) >= 0``; `column` is the output's in the surrogate."""

    column: int
    sign: float
    value: float


class Outlier(NamedTuple):
    """A run whose output is `size` from what the others predict; infinitely far if undefined."""

    row: int
    column: int
    size: float


@dataclass
class _Fit:
    """A column's response, with the numbers of runs at its last update, adjustment and search."""

    response: Response | None = None
    updated: int = 0
    adjusted: int = 0
    sought: int = 0
    errors: list[float] = field(default_factory=list)
    worst: float = 0.0
    # Whether the forecasts since the last update were so good that no better form is needed.
    ample: bool | None = None


class Surrogate:
    """Stands in for `width` outputs. Each is fitted when it is first asked for after new runs.

    `scales` has each input's standard deviation or the like, and zero for one that never varies.
    `bounds` are all that the outputs will be compared with. `aggregates` gives, for the column of
    a KS function, its members' columns and whether it is their maximum.

    The search for bands keeps its record here: the runs that it has `examined`, how many were
    `false_alarms`, and whether the model `has_other_jump` than those of the `bands`. The last
    audit has found the columns that are `constant` over all the runs of its design.
    """

    def __init__(
        self,
        scales: Array,
        width: int,
        bounds: Iterable[Bound] = (),
        aggregates: Mapping[int, tuple[tuple[int, ...], bool]] | None = None,
    ) -> None:
        self.scales, self._bounds = np.array(scales, dtype=float), list(dict.fromkeys(bounds))
        self._aggregates = {
            c: a for c, a in (aggregates or {}).items() if len(a[0]) <= MOST_MEMBERS
        }
        self._bounds += [
            bound._replace(column=member)
            for bound in self._bounds
            if bound.column in self._aggregates
            for member in self._aggregates[bound.column][0]
        ]
        self._pooled: dict[int, Pooled | None] = {}
        self.x, self.values = np.empty((0, len(scales))), np.empty((0, width))
        self._floors = np.zeros(len(scales))
        self._gradients: dict[int, Array] = {}
        self._rows: dict[bytes, int] = {}
        self._fits = [_Fit() for _ in range(width)]
        self._domains: dict[bytes, Response] = {}
        self._kept: Indices | None = None
        self.bands: tuple[Band, ...] = ()
        self.examined: set[int] = set()
        self.constant: set[int] = set()
        self.false_alarms, self.has_other_jump = 0, False

    def __len__(self) -> int:
        return len(self.x)

    def add(self, x: Array, values: Array, gradients: Array | None = None) -> list[int]:
        """Take runs: `values` is NaN where undefined; `gradients` has the shape (rows, columns,
        inputs), and is NaN where unknown. It returns the rows that were not known already."""
        fresh = []
        for row, point in enumerate(x):
            if point.tobytes() not in self._rows:
                if gradients is not None and np.isfinite(gradients[row]).any():
                    self._gradients[len(self._rows)] = gradients[row].copy()
                self._rows[point.tobytes()] = len(self._rows)
                fresh.append(row)
        if fresh:
            self._score_forecasts(x[fresh], values[fresh])
            self.x = np.vstack([self.x, x[fresh]])
            self.values = np.vstack([self.values, values[fresh]])
            self._domains, self._pooled, self._kept = {}, {}, None
        return fresh

    def add_band(self, band: Band) -> None:
        """Every process is fitted anew, and takes no gradients from now on."""
        self.bands += (band,)
        self._forget_fits()

    def resize(self, inputs: Indices, least: Array, most: Array) -> None:
        """Keep the scales of these inputs within what runs have shown of their sizes.

        Far below its size an input does nothing, and its logarithm would make a slope of noise.
        """
        scales = self.scales[inputs]
        self.scales[inputs] = np.maximum(np.minimum(scales, most), least) * (scales > 0)
        if (least > self._floors[inputs]).any():
            self._floors[inputs] = least
            self._forget_fits()

    def _forget_fits(self) -> None:
        self._fits, self._domains, self._pooled = [_Fit() for _ in self._fits], {}, {}

    def outlier(self) -> Outlier | None:
        """By each run's prediction from all the others, for the outputs that are fitted."""
        errors, std = np.zeros((2, *self.values.shape))
        for column, fit in enumerate(self._fits):
            if fit.response and fit.updated == len(self):
                rows, warp = self._rows_with(column), fit.response.warp
                y, (off, usual) = self.values[rows, column], fit.response.process.left_out()
                errors[rows, column] = np.abs(y - warp.inverse(warp(y) - off))
                std[rows, column] = np.where(np.abs(off) > SURPRISE * usual, 0.0, np.inf)
        return self.outlier_by(errors, std)

    def outlier_by(self, errors: Array, std: Array) -> Outlier | None:
        """The worst of the latest runs, which were so far from predictions of these deviations."""
        first, found = len(self) - len(errors), []
        for column in sorted({bound.column for bound in self._bounds} - self._aggregates.keys()):
            undefined = self.undefined(column)
            if not (spread := _spread(self.values[~undefined, column])):
                continue
            sizes = np.where(errors[:, column] > SURPRISE * std[:, column], errors[:, column], 0.0)
            sizes[undefined[first:]] = np.inf if undefined.sum() <= _LONE_UNDEFINED else 0.0
            found += [
                (size / spread, Outlier(row, column, size))
                for row, size in enumerate(sizes.tolist(), first)
                if size > _LEAST_OUTLIER * spread and row not in self.examined
            ]
        return max(found)[1] if found else None

    def mean(self, x: Array, columns: Iterable[int], undefined: bool = True) -> Array:
        """Shape (rows, columns). NaN where the model is probably `undefined`, if that is asked."""
        means = []
        for column in columns:
            response = self.response(column)
            means.append(response.mean(x) if response else np.full(len(x), np.nan))
            if undefined and (domain := self.domain(column)):
                means[-1][domain.mean(x) < 0] = np.nan
        return np.column_stack(means)

    def std(self, x: Array, columns: Iterable[int]) -> Array:
        """How far a real run may be from `mean`, with its noise."""
        deviations = []
        for column in columns:
            deviations.append(np.full(len(x), np.nan))
            if response := self.response(column):
                mean, std = response.warped(x)
                stretch = response.warp.stretch(response.warp.inverse(mean))
                deviations[-1] = np.hypot(std, response.noise) * stretch
        return np.column_stack(deviations)

    def gradient(self, x: Array, columns: Iterable[int]) -> Array:
        """Of `mean`: shape (rows, columns, inputs)."""
        responses = [self.response(column) for column in columns]
        return np.stack([r.gradient(x) if r else np.full(x.shape, np.nan) for r in responses], 1)

    def response(self, column: int) -> Response | Pooled | None:
        """None while no run has given this output a value."""
        if column in self._aggregates and column not in self._pooled:
            self._pooled[column] = self._from_members(column)
        return self._pooled.get(column) or self._own_response(column)

    def level(self, bound: Bound) -> float:
        """The warped value at which the bound's response passes from safe to failed.

        A rounded output does so half way between two of its steps, wherever the bound is.
        """
        response, y = self.response(bound.column), self.values[:, bound.column]
        assert response is not None
        margins = bound.sign * (y - bound.value)
        if not margins.any():  # An output that is always at its bound has not failed.
            return float(response.warp(np.array(bound.value))) - bound.sign * _CONSTANT_GAP
        ends = margins[margins >= 0].min(initial=np.inf), margins[margins < 0].max(initial=-np.inf)
        if np.isfinite(ends).all():
            safe, failed = response.warp(bound.value + bound.sign * np.array(ends))
            if abs(safe - failed) < _STEP_IN_NOISES * response.noise and np.isin(
                margins, ends
            ).sum() > len(ends):
                return float(safe + failed) / 2
        return float(response.warp(np.array(bound.value)))

    def _from_members(self, column: int) -> Pooled | None:
        columns, largest = self._aggregates[column]
        values = self.values[:, [column, *columns]]
        values = values[np.isfinite(values).all(axis=1)]
        if not len(values):
            return None
        members = [response for member in columns if (response := self._own_response(member))]
        return Pooled(members, sharpness_of(values[:, 0], values[:, 1:], largest))

    def _own_response(self, column: int) -> Response | None:
        fit, count = self._fits[column], len(self)
        if fit.updated == count or (runs := self._observations(column)) is None:
            return fit.response
        seek = count >= _SEEK * fit.sought or (fit.worst > _WILD and count >= _ADJUST * fit.sought)
        is_stale = seek or fit.worst > _ODD or count >= _ADJUST * fit.adjusted
        response = None
        if fit.response and (fit.ample or not is_stale):
            response = updated(fit.response, runs)
        if response is None:
            response, fit.adjusted = fitted(runs, fit.response, seek), count
            fit.sought = count if seek else fit.sought
        errors = np.minimum(fit.errors[-_FORECASTS:] or [1.0], _MOST_ERROR)
        widening = max(float(np.mean(errors**2)), 1 + _FEW / max(runs.spare, 1))
        fit.response = replace(response, caution=np.sqrt(widening))
        fit.updated, fit.worst, fit.ample = count, 0.0, None
        return fit.response

    def domain(self, column: int) -> Response | None:
        """Positive where the output is defined; None if it was at every run."""
        rows = self._rows_in_use()
        defined = ~self.undefined(column)[rows]
        if defined.all():
            return None
        if (key := defined.tobytes()) not in self._domains:
            self._domains[key] = fitted_domain(self.x[rows], defined, self.scales, self.bands)
        return self._domains[key]

    def undefined(self, column: int) -> np.ndarray:
        """For each run, whether it has no value."""
        return np.isnan(self.values[:, column])

    def _rows_with(self, column: int) -> Indices:
        rows = self._rows_in_use()
        return rows[~self.undefined(column)[rows]]

    def _observations(self, column: int) -> Observations | None:
        if not len(rows := self._rows_with(column)):
            return None
        y, varying = self.values[rows, column], self.scales > 0
        bounds = np.array([bound.value for bound in self._bounds if bound.column == column])
        known = {
            place: np.where(varying, self._gradients[row][column], 0.0)
            for place, row in enumerate(rows.tolist())
            if row in self._gradients
            and not self.bands
            and np.isfinite(self._gradients[row][column, varying]).all()
        }
        sloped = list(known)[-max(_LEAST_SLOPED, _MOST_SLOPES // int(varying.sum())) :]
        gradients = np.reshape([known[place] for place in sloped], (len(sloped), len(varying)))
        x, places = self.x[rows], np.array(sloped, np.intp)
        return Observations(x, y, places, gradients, self.scales, self._floors, bounds, self.bands)

    def _rows_in_use(self) -> Indices:
        if self._kept is None:
            self._kept = np.arange(len(self))
            if len(self) > MOST_RUNS:
                z = self.x[:, self.scales > 0] / self.scales[self.scales > 0]
                older, latest = np.split(self._kept, [len(self) - MOST_RUNS // 2])
                spread = farthest(z[older], z[latest], MOST_RUNS - len(latest))
                self._kept = np.r_[np.sort(spread), latest]
        return self._kept

    def _score_forecasts(self, x: Array, values: Array) -> None:
        """Note how far the new runs are from what each process expected of them."""
        for column, (fit, y) in enumerate(zip(self._fits, values.T, strict=True)):
            if fit.response and (finite := np.isfinite(y)).any():
                mean, std = fit.response.warped(x[finite])
                spread = np.hypot(std / fit.response.caution, fit.response.noise)
                errors = np.abs(fit.response.warp(y[finite]) - mean) / spread
                fit.errors.extend(errors.tolist())
                fit.worst = max(fit.worst, float(errors.max()))
                miss = np.max(spread * np.maximum(errors, 1))
                harmless = max(_EXACT, _SHARE_OF_CLEARANCE * self._clearance(column, y))
                fit.ample = fit.ample is not False and bool(miss < harmless)

    def _clearance(self, column: int, fresh: Array) -> float:
        """How far, when warped, all runs are on the safe side of every bound."""
        response, y = self._fits[column].response, np.append(self.values[:, column], fresh)
        assert response is not None
        warped = response.warp(y[np.isfinite(y)])
        bounds = [bound for bound in self._bounds if bound.column == column]
        gaps = [np.min(b.sign * (warped - response.warp(np.array(b.value)))) for b in bounds]
        return float(min(gaps, default=0.0))


def _spread(y: Array) -> float:
    return float(np.abs(y - y.mean()).mean()) if len(y) else 0.0


def farthest(candidates: Array, known: Array, count: int, mirrored: bool = False) -> Indices:
    """The rows of `candidates` that are, one after another, farthest from all known so far.

    If `mirrored`, the opposite of each is taken too.
    """
    gaps, chosen = cdist(candidates, known, "sqeuclidean").min(axis=1, initial=np.inf), []
    for _ in range(min(count, len(candidates))):
        chosen.append(int(np.argmax(gaps)))
        for sign in (1, -1) if mirrored else (1,):
            gaps = np.minimum(gaps, np.sum((candidates - sign * candidates[chosen[-1]]) ** 2, 1))
    return np.array(chosen, dtype=np.intp)
