"""The SMES as a finite element device: the half above its mid-plane.

The parameters are the component's inputs, in their order and units.
"""

from functools import partial

from rbdo_magnetics.fem.device import Device, Layout
from rbdo_magnetics.fem.jet import Jet
from rbdo_magnetics.fem.mesh import Mesh, OpenSpan, Span
from rbdo_magnetics.smes.interface import STRAY_DISTANCE

# The radial spans of the two windings; the axial spans that both fill, and that the taller does.
WINDINGS = (1, 3)
BODY, BAND = 0, 1
# One thin cell lies beyond each stray line, since the field is sharpest in a thin cell.
RADIAL_SKIN, AXIAL_SKIN = 5, 3

_SKIN = 0.02
_THINNEST_BAND = 0.002
_TO_SI = 1e6

_BEYOND = (Span(1), OpenSpan(8, reach=STRAY_DISTANCE))
_RADIAL = (
    Span(10, end=0.01),
    Span(6, 0.3, 0.3),
    Span(14, 0.02, 0.02),
    Span(6, 0.3, 0.3),
    Span(18, 0.005, 0.5),
    *_BEYOND,
)
_AXIAL = (Span(12, end=0.05), Span(12, 0.1, 0.1), Span(18, 0.005, 0.5), *_BEYOND)


def smes_device(refinement: int) -> Device:
    layout = partial(_layout, thinnest_band=_THINNEST_BAND / refinement**2)
    return Device(Mesh(_RADIAL, _AXIAL, refinement), layout)


def _layout(parameters: Jet, thinnest_band: float) -> Layout:
    r1, d1, h1, r2, d2, h2, j1, j2 = (parameters[i] for i in range(8))
    far = (STRAY_DISTANCE, STRAY_DISTANCE + _SKIN)

    # The band lies between the two coils' tops. It never closes: where the heights are nearly
    # equal each coil fills a part of it, so one mesh serves whichever coil is the taller.
    middle, excess = (h1 + h2) / 4, (h1 - h2) / 2
    band = (excess * excess + thinnest_band**2).sqrt()
    filled = (1 + excess / band) / 2
    inner, outer = WINDINGS
    return Layout(
        r_edges=Jet.stack([0.0, r1 - d1 / 2, r1 + d1 / 2, r2 - d2 / 2, r2 + d2 / 2, *far]),
        z_edges=Jet.stack([0.0, middle - band / 2, middle + band / 2, *far]),
        currents={
            (inner, BODY): _TO_SI * j1,
            (inner, BAND): _TO_SI * j1 * filled,
            (outer, BODY): _TO_SI * j2,
            (outer, BAND): _TO_SI * j2 * (1 - filled),
        },
    )
