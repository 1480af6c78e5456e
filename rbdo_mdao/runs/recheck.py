"""Running a few stored points again, to see whether the model still gives what it gave."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import Done, Job, Kind
from rbdo_mdao.evaluation.store import Row
from rbdo_mdao.evaluation.stored_points import OtherModel, Point, Reader

# The points are chosen from this many rows at each end of the store, and any of a new pattern.
_END_ROWS = 1000
# A change below this share of an output's spread moves no probability by a digit that is shown.
_TOLERANCE = 1e-5
# Solvers stop at another iterate in a batch, or under other releases of the libraries.
_LOOSE_TOLERANCE = 1e-3
# An output that hardly varies has a spread of at least this share of its value.
_LEAST_SPREAD = 1e-3
# A noisy output may lie this many deviations from the mean of up to so many fresh runs. By
# Student's distribution, that wrongly refuses fewer than two outputs in ten thousand.
_DEVIATIONS, _MOST_RUNS = 8, 8
# Two points are distinct for an output that differs by this share of the most that it does.
_DISTINCT = 1e-3
# Outputs that are mostly constant could otherwise each ask for a second point of their own.
_MOST_SECOND_LOOKS = 3
_KINDS = (Kind.VALUES, Kind.VALUES_AND_JACOBIAN, Kind.HESSIANS)


class Checked(NamedTuple):
    """`points` counts the model runs. `mended` says that it now answers where it did not."""

    points: int
    mended: bool


def recheck(
    reader: Reader, rows: Iterable[Row], execute: Callable[[Job], Done], same_libraries: bool
) -> Checked:
    """Raises `OtherModel` if the model gives other numbers than these rows hold."""
    points = reader.points(_thinned(rows))
    points = [point for point in points if point.known.any() or np.isfinite(point.numbers).any()]
    if not points:
        return Checked(0, False)
    values = np.array([point.values for point in points])
    spread, runs, mended = _spread(values), 0, False
    steps = _spread(np.array([point.x for point in points]))
    for point in _chosen(reader, points, values, spread):
        share = _TOLERANCE if same_libraries and not point.batched else _LOOSE_TOLERANCE
        fresh, spent = _compare(reader, point, share * _scales(point, spread, steps), execute)
        runs += spent
        mended |= bool((reader.gaps(point) & np.isfinite(fresh)).any())
    return Checked(runs, mended)


def _thinned(rows: Iterable[Row]) -> Iterator[Row]:
    patterns, latest = set(), deque[Row](maxlen=_END_ROWS)
    for position, row in enumerate(rows):
        pattern = hash((row.kind, row.stopped, np.isnan(row.outputs).tobytes()))
        if position < _END_ROWS or pattern not in patterns:
            patterns.add(pattern)
            yield row
        else:
            latest.append(row)
    yield from latest


def _middle(table: Array) -> Array:
    return np.ma.median(np.ma.masked_invalid(table), axis=0).filled(0.0)


def _spread(table: Array) -> Array:
    """Of each column, unmoved by the wild points of a search."""
    return _middle(np.abs(table - _middle(table))) if table.size else np.zeros(table.shape[1])


def _scales(point: Point, spread: Array, steps: Array) -> Array:
    """For each number, the size against which a change counts."""
    sizes, n = np.nan_to_num(np.abs(point.numbers)), len(point.x)
    scales = np.empty(sizes.shape)
    scales[:, 0] = spread + _LEAST_SPREAD * sizes[:, 0]
    if point.order:
        steps = np.where(steps > 0, steps, np.where(point.x != 0, np.abs(point.x), 1.0))
        largest = np.maximum((sizes[:, 1 : 1 + n] * steps).max(axis=1), scales[:, 0])
        scales[:, 1 : 1 + n] = largest[:, None] / steps
        scales[:, 1 + n :] = sizes[:, 1 + n :].max(axis=1, keepdims=True, initial=0.0)
    return scales


def _chosen(reader: Reader, points: list[Point], values: Array, spread: Array) -> list[Point]:
    """Late points that show every output and derivative, the two extremes, and a failed one."""
    # Where several serve alike, the last in this order is taken.
    order = sorted(range(len(points)), key=lambda i: not points[i].batched)
    points, values = [points[i] for i in order], values[order]
    chosen = _cover(np.array([_shown(point) for point in points]))

    scores = (values - _middle(values)) / np.where(spread > 0, spread, np.inf)
    chosen += [int(np.nan_to_num(sign * scores).max(axis=1).argmax()) for sign in (1, -1)]

    # One value says little of an output: a factor that changed may be multiplied by zero there.
    first = values[chosen][np.isfinite(values[chosen]).argmax(axis=0), np.arange(values.shape[1])]
    distances = np.nan_to_num(np.abs(values - first))
    distinct = distances > _DISTINCT * distances.max(axis=0)
    chosen += _cover(distinct & ~distinct[chosen].any(axis=0))[:_MOST_SECOND_LOOKS]

    if not any(reader.gaps(points[i]).any() for i in chosen):
        chosen += _cover(np.array([[reader.gaps(point).any()] for point in points]))
    return [points[i] for i in dict.fromkeys(chosen)]


def _shown(point: Point) -> np.ndarray:
    """For each column, whether the point has its value, its gradient and its Hessian."""
    orders = np.split(np.isfinite(point.numbers), [1, 1 + len(point.x)], axis=1)
    return np.concatenate([finite.any(axis=1) for finite in orders])


def _cover(table: np.ndarray) -> list[int]:
    """Few rows that between them are true in every column that any is."""
    rows = []
    while table.any():
        rows.append(len(table) - 1 - int(table.sum(axis=1)[::-1].argmax()))
        table = table & ~table[rows[-1]]
    return rows


def _compare(
    reader: Reader, point: Point, allowed: Array, execute: Callable[[Job], Done]
) -> tuple[Array, int]:
    """The model's numbers at the point, and the runs that it took to see them agree.

    Where they differ, further runs tell a noisy model from a changed one.
    """
    stored, kind = np.isfinite(point.numbers), _KINDS[point.order]
    # With an output that fails, the others may be lost too.
    wanted = np.asarray(stored.any(axis=1)) if stored.any() else point.known
    wrt = reader.random if kind is Kind.HESSIANS else ()
    job, runs = Job(kind, reader.part_for(wanted), point.x[None], wrt), []
    while True:
        runs.append(reader.laid_out(kind, (done := execute(job)).numbers))
        if done.crashes and stored.any():
            raise done.crashes[0][1]
        fresh = np.ma.masked_invalid(runs)
        mean = fresh.mean(axis=0).filled(np.nan)
        noise = fresh.std(axis=0, ddof=1).filled(0.0) if len(runs) > 1 else np.zeros(mean.shape)
        differs = stored & ~(np.abs(mean - point.numbers) <= allowed + _DEVIATIONS * noise)
        if not differs.any():
            return mean, len(runs)
        if len(runs) > 1:
            steady = differs & (_DEVIATIONS * noise <= allowed)
            if steady.any() or len(runs) == _MOST_RUNS:
                place = np.argwhere(steady if steady.any() else differs)
                raise _difference(reader, point, mean, place, done)


def _difference(
    reader: Reader, point: Point, now: Array, places: np.ndarray, done: Done
) -> OtherModel:
    backend = reader.backend
    column, entry = places[places[:, 1].argmin()]
    what = "derivatives" if entry else "values"
    name = repr(backend.output_labels()[column])
    found = "undefined" if np.isnan(now[column, entry]) else repr(float(now[column, entry]))
    return OtherModel(
        f"the model now gives other {what}. At {backend.describe(point.x)}, "
        f"{f'a derivative of {name}' if entry else name} was "
        f"{float(point.numbers[column, entry])!r} and is now {found}"
        + "".join(f" ({reason.rstrip('.')})" for reason in done.reasons)
    )
