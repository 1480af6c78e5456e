"""A grid of nine-node elements that keeps its topology while its lines move.

Each axis is cut into spans at the device's edges, so every material fills whole blocks of
cells. A design moves the edges, and the lines between them keep their relative places.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from openmdao.api import AnalysisError

from rbdo_magnetics.fem.jet import Jet
from rbdo_mdao.arrays import Array, Indices

# A cell thinner than this share of the device drowns in the round-off of its neighbours.
_THINNEST_CELL = 1e-8


@dataclass(frozen=True)
class Span:
    """The cells between two edges; `start` and `end` are their relative widths at the ends.

    The width peaks at about 1 in between, and varies geometrically.
    """

    cells: int
    start: float = 1.0
    end: float = 1.0

    def fractions(self, refinement: int) -> Array:
        """Where the grid lines lie, from 0 to 1. Refining keeps the coarser lines."""
        steps = np.linspace(0, 1, self.cells * refinement + 1)
        rise, fall = -np.log(self.start), -np.log(self.end)
        if rise + fall == 0:
            return steps
        growth = (rise + fall) * steps
        length = np.exp(np.minimum(growth - rise, 0)) - np.exp(np.minimum(rise - growth, 0))
        return (length - length[0]) / (length[-1] - length[0])


@dataclass(frozen=True)
class OpenSpan:
    """Cells that reach from an outermost edge to infinity.

    The fraction t of the span lies `reach * t / (1 - t)` metres from the edge. With `reach`
    about the edge's distance from the device's centre, multipole fields are polynomials in t.
    """

    cells: int
    reach: float


@dataclass(frozen=True)
class Stations:
    """Points along an axis, (cells, points), as an affine function of its edges."""

    starts: Array
    widths: Array
    local: Array
    beyond: Array
    stretch: Array

    def place(self, edges: Jet) -> tuple[Jet, Jet]:
        """Their coordinates, and the derivatives of those to the local coordinate."""
        width = (edges @ self.widths)[None]
        return (edges @ self.starts)[None] + width * self.local + self.beyond, width + self.stretch


class Axis:
    """The grid lines along r or z."""

    def __init__(self, name: str, spans: Sequence[Span | OpenSpan], refinement: int) -> None:
        self.name = name
        self.spans = tuple(spans)
        counts = [span.cells * refinement for span in spans]
        self.span_of_cell = np.repeat(np.arange(len(spans)), counts)
        self.size = sum(counts)
        self.open_start = isinstance(spans[0], OpenSpan)
        self.open_end = isinstance(spans[-1], OpenSpan)

        edges = np.eye(sum(isinstance(span, Span) for span in spans) + 1)
        fractions, starts, widths = [], [], []
        edge = 0
        for span, count in zip(spans, counts, strict=True):
            low = edges[edge]
            if isinstance(span, Span):
                lines = span.fractions(refinement)
                edge += 1
            else:
                lines = np.linspace(0, 1, count + 1)
            fractions.append(np.column_stack([lines[:-1], np.diff(lines)]))
            starts.append(low + np.outer(lines[:-1], edges[edge] - low))
            widths.append(np.outer(np.diff(lines), edges[edge] - low))
        self._fraction_start, self._fraction_width = np.vstack(fractions).T
        self._starts, self._widths = np.vstack(starts).T, np.vstack(widths).T
        reaches = [span.reach if isinstance(span, OpenSpan) else 0.0 for span in spans]
        self._reach = np.repeat(reaches, counts)

    def cells(self, *spans: int) -> Indices:
        return np.flatnonzero(np.isin(self.span_of_cell, spans))

    def fraction(self, cells: Indices, local: Array) -> Array:
        """How far through their spans the local points of the cells lie."""
        return self._fraction_start[cells, None] + self._fraction_width[cells, None] * local

    def stations(self, cells: Indices, local: Array) -> Stations:
        """The local points of the cells."""
        downward = (self.open_start & (self.span_of_cell[cells] == 0))[:, None]
        fraction, reach = self.fraction(cells, local), self._reach[cells, None]
        remaining = np.where(reach > 0, np.where(downward, fraction, 1 - fraction), 1.0)
        return Stations(
            starts=self._starts[:, cells],
            widths=self._widths[:, cells],
            local=local,
            beyond=np.where(downward, -reach, reach) * (1 / remaining - 1),
            stretch=reach * self._fraction_width[cells, None] / remaining**2,
        )

    def check(self, edges: Array) -> None:
        """Refuse edges that invert or collapse a cell."""
        widths = edges @ self._widths
        bad = ~(widths > _THINNEST_CELL * np.ptp(edges)) & (self._reach == 0)
        if bad.any():
            edge = self.span_of_cell[bad.argmax()] - self.open_start
            raise AnalysisError(
                f"The elements between {self.name} = {edges[edge]:.6g} m and "
                f"{edges[edge + 1]:.6g} m are inverted or collapsed. Choose sizes that keep "
                "the parts apart and in their order."
            )


class Mesh:
    """The elements and their unknowns, numbered for a narrow band.

    The first radial edge is the axis. An axial edge with no open span beyond it is a plane
    of symmetry that the flux crosses at right angles.
    """

    def __init__(
        self,
        radial: Sequence[Span | OpenSpan],
        axial: Sequence[Span | OpenSpan],
        refinement: int = 1,
    ) -> None:
        import skfem

        self.r, self.z = Axis("r", radial, refinement), Axis("z", axial, refinement)
        grid = skfem.MeshQuad.init_tensor(
            np.arange(self.r.size + 1.0), np.arange(self.z.size + 1.0)
        )
        self._element = skfem.ElementQuad2()
        basis = skfem.Basis(grid, self._element, intorder=1)

        i, k = np.rint(2 * basis.doflocs).astype(np.intp)
        at_infinity = (
            (self.r.open_end & (i == i.max()))
            | (self.z.open_end & (k == k.max()))
            | (self.z.open_start & (k == 0))
        )
        short, long = (k, i) if self.z.size <= self.r.size else (i, k)
        order = np.lexsort((short, long, at_infinity))
        self.size = int((~at_infinity).sum())
        # Nodes at infinity hold zero. They share the one number after the unknowns'.
        number = np.minimum(np.argsort(order), self.size)

        # Order each cell's nodes as the reference element's, however the grid turned it.
        nodes = np.empty((i.max() + 1, k.max() + 1), dtype=np.intp)
        nodes[i, k] = number
        offset_r, offset_z = np.rint(2 * self._element.doflocs.T).astype(np.intp)
        self.cell_nodes = nodes[
            2 * np.arange(self.r.size)[:, None, None] + offset_r,
            2 * np.arange(self.z.size)[:, None] + offset_z,
        ]

    def shape_functions(self, local: Array) -> tuple[Array, Array, Array]:
        """Values, and derivatives along r and z, at local points: each (nodes, points)."""
        functions = [
            self._element.lbasis(local, node) for node in range(len(self._element.doflocs))
        ]
        slopes = np.array([slope for _, slope in functions])
        return np.array([value for value, _ in functions]), slopes[:, 0], slopes[:, 1]
