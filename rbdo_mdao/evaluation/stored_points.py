"""The rows of an evaluation store, read as points with their values and derivatives."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import Backend, Job, Kind, Part
from rbdo_mdao.evaluation.store import Row


class OtherModel(Exception):
    """The model is not the one whose evaluations are stored; the argument says how that shows."""


@dataclass
class Point:
    """`numbers` has a row for each column of the model, and is NaN where nothing is known.

    A row holds the value, then the gradient, then the Hessian, as far as any was stored. `known`
    marks the columns that were computed, even if they were undefined.
    """

    x: Array
    numbers: Array
    known: np.ndarray
    batched: bool = False

    @property
    def values(self) -> Array:
        return self.numbers[:, 0]

    @property
    def order(self) -> int:
        """That of the highest derivatives."""
        return (self.numbers.shape[1] > 1) + (self.numbers.shape[1] > 1 + len(self.x))

    def absorb(self, other: "Point") -> None:
        """Add what another job found at the same inputs."""
        short, long = sorted((self.numbers, other.numbers), key=lambda numbers: numbers.shape[1])
        shared = long[:, : short.shape[1]]
        np.copyto(shared, short, where=np.isnan(shared))
        self.numbers, self.known = long, self.known | other.known
        self.batched |= other.batched


class Reader:
    """Reads rows as `backend` lays its numbers out. Hessians are to the inputs `random`."""

    def __init__(self, backend: Backend, random: tuple[int, ...] = ()) -> None:
        self.backend, self.random = backend, random
        self._inputs = len(backend.defaults)
        sizes = [output.elements.size for output in backend.outputs]
        self._output_of = np.repeat(np.arange(len(sizes)), sizes)
        # The columns of which the model gives derivatives today.
        self.analytic = np.repeat([backend.has_partials(i) for i in backend.declared_as], sizes)
        self._part_for = cache(backend.part_for)

    def part_for(self, columns: np.ndarray) -> Part:
        return self._part_for(tuple(sorted(set(self._output_of[columns].tolist()))))

    def points(self, rows: Iterable[Row]) -> list[Point]:
        """Each point once, in the order in which they first ran."""
        merged: dict[bytes, Point] = {}
        for row in rows:
            for point in self.points_of(row):
                if (first := merged.setdefault(point.x.tobytes(), point)) is not point:
                    first.absorb(point)
        return list(merged.values())

    def points_of(self, row: Row) -> list[Point]:
        backend, n = self.backend, self._inputs
        count = len(row.inputs) // n if n else 1
        if not count or count * n != len(row.inputs) or (count > 1 and row.kind is not Kind.VALUES):
            raise OtherModel("it had another number of inputs")
        x = row.inputs.reshape(count, n)
        if self.lacks_inputs(row) or (row.kind is Kind.HESSIANS and not self.random):
            blocks = [self.laid_out(Kind.VALUES, row.outputs[: backend.declared_width])]
        elif len(row.outputs) % count:
            raise OtherModel("it had another number of outputs")
        else:
            blocks = [self.laid_out(row.kind, one) for one in row.outputs.reshape(count, -1)]
        defined = [np.isfinite(numbers[:, 0]) for numbers in blocks]
        if row.stopped or row.kind is Kind.JACOBIAN:
            known = defined
        else:
            known = [self._computed(row, x, np.any(defined, axis=0)) | some for some in defined]
        return [Point(*each, row.points > 1) for each in zip(x, blocks, known, strict=True)]

    def lacks_inputs(self, row: Row) -> bool:
        """Whether it is a large block, of which only the first point's inputs are kept."""
        return row.points > 1 and len(row.inputs) == self._inputs

    def laid_out(self, kind: Kind, flat: Array) -> Array:
        """The numbers of one point's job, as `Point.numbers`."""
        backend, n = self.backend, self._inputs
        lengths = [
            int(kind is not Kind.JACOBIAN),
            n * (kind is not Kind.VALUES),
            len(self.random) ** 2 * (kind is Kind.HESSIANS),
        ]
        width, rest = divmod(len(flat), max(1, sum(lengths)))
        if rest or width < backend.declared_width * any(lengths):
            raise OtherModel("it had another number of outputs")
        # Members of aggregates are passed over, unless the model has just as many today.
        kept = width if width == backend.width else min(width, backend.declared_width)
        numbers = np.full((backend.width, 1 + sum(lengths[1:])), np.nan)
        start = 0
        for first, length in zip((0, 1, 1 + n), lengths, strict=True):
            block = flat[start : start + width * length].reshape(width, length)
            numbers[:kept, first : first + length] = block[:kept]
            start += block.size
        numbers[~self.analytic, 1:] = np.nan
        return numbers if self.analytic.any() else numbers[:, :1]

    def _computed(self, row: Row, x: Array, defined: np.ndarray) -> np.ndarray:
        """Left out and undefined are both NaN, but a row's key tells which outputs were run."""
        if defined.all():
            return defined
        wrt = self.random if row.kind is Kind.HESSIANS else ()
        parts = self._likely_parts(defined)
        part = next((p for p in parts if row.is_of(Job(row.kind, p, x, wrt))), None)
        if part is None:
            part = self.backend.without_inner(self.part_for(defined))
        computed = np.zeros(len(self.backend.outputs), dtype=bool)
        computed[list(part)] = True
        return computed[self._output_of]

    def _likely_parts(self, defined: np.ndarray) -> Iterator[Part]:
        outputs = range(len(self.backend.outputs))
        seen = set(self._output_of[defined].tolist())
        declared = set(self.backend.without_inner(tuple(outputs)))
        for more in (set(), declared, *({output} for output in outputs), set(outputs)):
            part = self._part_for(tuple(sorted(seen | more)))
            yield from (part, self.backend.without_inner(part))

    def gaps(self, point: Point) -> np.ndarray:
        """Where the model was asked for a value or a gradient, and had none."""
        asked = np.zeros(point.numbers.shape, dtype=bool)
        asked[:, 0] = point.known
        linearized = np.isfinite(point.numbers[:, 1:]).any(axis=1)
        if point.order:
            # A job gives the gradients of all its outputs, or of none.
            columns = linearized if linearized.any() else point.known
            asked[columns & self.analytic, 1 : 1 + self._inputs] = True
        return asked & np.isnan(point.numbers)

    def has_gaps(self, row: Row) -> bool:
        if row.stopped or not np.isnan(row.outputs).any():
            return False
        if self.lacks_inputs(row) or row.kind is Kind.JACOBIAN:
            return True
        return any(self.gaps(point).any() for point in self.points_of(row))
