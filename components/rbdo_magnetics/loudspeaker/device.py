"""The motor as a finite element device. Its parameters are the four sizes, in mm."""

from functools import cached_property
from itertools import product

from rbdo_magnetics.fem.device import Block, Device, Layout
from rbdo_magnetics.fem.jet import Jet
from rbdo_magnetics.fem.materials import Iron, Magnet
from rbdo_magnetics.fem.mesh import Mesh, OpenSpan, Span
from rbdo_magnetics.fem.outputs import MeanRadialField
from rbdo_magnetics.fem.solver import Solution, solve
from rbdo_magnetics.loudspeaker import geometry
from rbdo_magnetics.loudspeaker.materials import NDFEB_N40
from rbdo_mdao.arrays import Array

# A span of air, this many mm deep, lies between the motor and each open span.
_MARGIN = 40.0
_RADIAL = (
    Span(6, end=0.03),
    Span(2),
    Span(2),
    Span(3, 0.3),
    Span(4, 0.4),
    Span(4, 0.1),
    OpenSpan(2, reach=0.13),
)
_AXIAL = (
    OpenSpan(2, reach=0.1),
    Span(3, end=0.1),
    Span(3),
    Span(4, 0.4, 0.4),
    Span(4, 0.3, 0.3),
    Span(5, 0.2, 0.2),
    Span(6, 0.02),
    OpenSpan(2, reach=0.1),
)
_SPANS_BELOW_MOTOR = 2


class Motor:
    """The mesh with a given steel in it."""

    def __init__(self, steel: Iron, refinement: int) -> None:
        mesh = Mesh(_RADIAL, _AXIAL, refinement)
        materials: dict[Block, Iron | Magnet] = {
            block: steel for ring in geometry.STEEL for block in _blocks(ring)
        }
        materials.update(dict.fromkeys(_blocks(geometry.MAGNET), NDFEB_N40))
        self.device = Device(mesh, _layout, materials)
        self.gap_flux_density = MeanRadialField(mesh, *_blocks(geometry.GAP))

    def solve(self, sizes: Array) -> Solution:
        """Newton's method always starts from one field, so earlier calls cannot affect it."""
        return solve(self.device, sizes, self._starting_field)

    @cached_property
    def _starting_field(self) -> Array:
        return solve(self.device, geometry.START).unknowns


def _blocks(ring: geometry.Ring) -> list[Block]:
    levels = range(ring.bottom + _SPANS_BELOW_MOTOR, ring.top + _SPANS_BELOW_MOTOR)
    return list(product(range(ring.inner, ring.outer), levels))


def _layout(sizes: Jet) -> Layout:
    r, z = geometry.edges(sizes)
    return Layout(
        r_edges=Jet.stack([*r, r[-1] + _MARGIN]) * geometry.METRES_PER_MM,
        z_edges=Jet.stack([z[0] - _MARGIN, *z, z[-1] + _MARGIN]) * geometry.METRES_PER_MM,
    )
