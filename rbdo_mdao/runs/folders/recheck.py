"""Running a few stored points again, to see whether the model still gives what it gave."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import Job, Kind
from rbdo_mdao.evaluation.parallel.workers import Workers
from rbdo_mdao.evaluation.store import Row
from rbdo_mdao.evaluation.stored_points import OtherModel, Reader, StoredPoint

# The points are chosen from this many rows at each end of the store, and any of a new pattern.
END_ROWS = 1000
# A change below this share of an output's spread moves no probability by a digit that is shown.
_RTOL = 1e-5
# Values that differ by less than this share hardly differ. Solvers do so in a batch, or under
# other releases of the libraries, since they stop at another iterate.
_SLIGHT = 1e-3
# A noisy output may lie this many deviations from the mean of up to as many fresh runs. By
# Student's distribution, that wrongly refuses fewer than two outputs in ten thousand.
_DEVIATIONS = 8
# Outputs that are mostly constant could otherwise each ask for a second point of their own.
_MOST_SECOND_LOOKS = 3
_KINDS = (Kind.VALUES, Kind.VALUES_AND_JACOBIAN, Kind.HESSIANS)


def recheck(
    reader: Reader, rows: Iterable[Row], workers: Workers | None, same_libraries: bool
) -> tuple[int, bool]:
    """The model runs that it took, and whether the model now answers where it did not.

    Raises `OtherModel` if it gives other numbers than these rows hold. Most models take three
    points. An edit that changes none of those is not noticed.
    """
    return recheck_points(reader, reader.points(_thinned(rows)), workers, same_libraries)


def recheck_points(
    reader: Reader, points: list[StoredPoint], workers: Workers | None, same_libraries: bool
) -> tuple[int, bool]:
    points = [point for point in points if point.known.any() or np.isfinite(point.numbers).any()]
    if not points:
        return 0, False
    # Where several serve alike the last is chosen, which should be one that ran alone.
    points.sort(key=lambda point: not point.batched)
    values = np.array([point.values for point in points])
    # The median absolute deviation, which the wild points of a search do not move.
    offsets = values - _median(values)
    spread = _median(np.abs(offsets))
    runs = 0
    mended = False
    for point in _chosen(reader, points, offsets, spread):
        rtol = _RTOL if same_libraries and not point.batched else _SLIGHT
        allowed = rtol * _scales(point, spread) + point.rounding
        fresh, spent = _compare(reader, point, allowed, workers)
        runs += spent
        if (reader.gaps(point) & np.isfinite(fresh)).any():
            mended = True
    return runs, mended


def _thinned(rows: Iterable[Row]) -> Iterator[Row]:
    patterns = set()
    latest = deque[Row](maxlen=END_ROWS)
    for position, row in enumerate(rows):
        pattern = hash((row.kind, row.stopped, np.isnan(row.outputs).tobytes()))
        if position < END_ROWS or pattern not in patterns:
            patterns.add(pattern)
            yield row
        else:
            latest.append(row)
    yield from latest


def _median(table: Array) -> Array:
    return np.ma.median(np.ma.masked_invalid(table), axis=0).filled(0.0)


def _scales(point: StoredPoint, spread: Array) -> Array:
    """For each number, the size against which a change counts."""
    sizes = np.nan_to_num(np.abs(point.numbers))
    values, slopes, curvatures = np.hsplit(sizes, [1, 1 + len(point.x)])
    values[:] = spread[:, None] + _SLIGHT * values
    if point.order:
        steps = np.where(point.x != 0, np.abs(point.x), 1.0)
        slopes[:] = np.maximum((slopes * steps).max(axis=1, keepdims=True), values) / steps
        curvatures[:] = curvatures.max(axis=1, keepdims=True, initial=0.0)
    return sizes


def _chosen(
    reader: Reader, points: list[StoredPoint], offsets: Array, spread: Array
) -> list[StoredPoint]:
    """Late points that show every output and derivative, the two extremes, and a failed one.

    `offsets` are the values less their medians.
    """
    chosen = _cover(np.array([_shown(point) for point in points]))

    scores = offsets / np.where(spread > 0, spread, np.inf)
    chosen += [int(np.nan_to_num(sign * scores).max(axis=1).argmax()) for sign in (1, -1)]

    # One value says little of an output: a factor that changed may be multiplied by zero there.
    distances = np.nan_to_num(np.abs(offsets - np.fmax.reduce(offsets[chosen])))
    distinct = distances > _SLIGHT * distances.max(axis=0)
    chosen += _cover(distinct & ~distinct[chosen].any(axis=0))[:_MOST_SECOND_LOOKS]

    has_gaps = np.array([[reader.gaps(point).any()] for point in points])
    if not has_gaps[chosen].any():
        chosen += _cover(has_gaps)
    return [points[i] for i in dict.fromkeys(chosen)]


def _shown(point: StoredPoint) -> np.ndarray:
    """For each column, whether the point has its value, its gradient and its Hessian."""
    orders = np.hsplit(np.isfinite(point.numbers), [1, 1 + len(point.x)])
    return np.concatenate([finite.any(axis=1) for finite in orders])


def _cover(table: np.ndarray) -> list[int]:
    """Few rows that between them are true in every column that any is: a greedy set cover."""
    rows = []
    while table.any():
        rows.append(len(table) - 1 - int(table.sum(axis=1)[::-1].argmax()))
        table = table & ~table[rows[-1]]
    return rows


def _compare(
    reader: Reader, point: StoredPoint, allowed: Array, workers: Workers | None
) -> tuple[Array, int]:
    """The model's numbers at the point, and the runs that it took to see them agree.

    Where they differ, further runs tell a noisy model from a changed one.
    """
    backend = reader.backend
    stored = np.isfinite(point.numbers)
    kind = _KINDS[point.order]
    # With an output that fails, the others may be lost too.
    wanted = np.asarray(stored.any(axis=1)) if stored.any() else point.known
    wrt = reader.random if kind is Kind.HESSIANS else ()
    job = Job(kind, reader.part_for(wanted), point.x[None], wrt)
    runs = []
    for count in range(1, _DEVIATIONS + 1):
        done = (workers or backend).execute(job)
        if done.crashes and stored.any():
            raise done.crashes[0][1]
        runs.append(reader.laid_out(kind, done.numbers))
        fresh = np.ma.masked_invalid(runs)
        mean = fresh.mean(axis=0).filled(np.nan)
        noise = _DEVIATIONS * fresh.std(axis=0, ddof=min(count - 1, 1)).filled(0.0)
        differs = stored & ~(np.abs(mean - point.numbers) <= allowed + noise)
        if not differs.any():
            return mean, count
        if count > 1 and (steady := differs & (noise <= allowed)).any():
            differs = steady
            break
    # A value is named before any derivative.
    entry, column = np.argwhere(differs.T)[0]
    name = repr(backend.output_labels()[column])
    now = mean[column, entry]
    raise OtherModel(
        f"the model now gives other {'derivatives' if entry else 'values'}. "
        f"At {backend.describe(point.x)}, {f'a derivative of {name}' if entry else name} was "
        f"{point.numbers[column, entry]} and is now {'undefined' if np.isnan(now) else now}"
        + "".join(f" ({reason.rstrip('.')})" for reason in done.reasons)
    )
