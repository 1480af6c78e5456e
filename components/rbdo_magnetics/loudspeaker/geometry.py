"""The motor's parts: a magnet between a top plate and a cup, all in mm.

Kim and Kim (2013) name the four sizes but their drawing is lost, so this is a reconstruction.
The fixed sizes are chosen to give their gap field and mass at their starting design.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import openmdao.api as om

from rbdo_magnetics.fem.jet import Jet
from rbdo_mdao.arrays import Array


class Size(NamedTuple):
    start: float
    description: str


SIZES = {
    "IW": Size(1.14, "radial width of the air gap"),
    "MD": Size(1.42, "depth of the magnet's rim behind the top plate's"),
    "MH": Size(10.87, "height of the magnet"),
    "TW1": Size(14.86, "thickness of the top plate and the cup's base; twice that of its wall"),
}
START = np.array([size.start for size in SIZES.values()])

PLATE_RADIUS = 79.5
LIP_DEPTH = 3.0
GAP_HEIGHT = 7.4
METRES_PER_MM = 1e-3


class Ring(NamedTuple):
    """A rectangle of the cross-section, by the numbers of its edges in `edges`."""

    inner: int
    outer: int
    bottom: int
    top: int


MAGNET = Ring(0, 1, 1, 2)
GAP = Ring(2, 3, 3, 4)
PLATE = Ring(0, 2, 2, 4)
BASE, WALL, LIP = Ring(0, 5, 0, 1), Ring(4, 5, 1, 4), Ring(3, 4, 3, 4)
STEEL = (PLATE, BASE, WALL, LIP)


def edges(sizes: Jet) -> tuple[list[Jet], list[Jet]]:
    """The radii and heights at which parts begin or end; the last axis of `sizes` is `SIZES`."""
    gap, setback, magnet, thickness = (sizes[i] for i in range(len(SIZES)))
    zero, rim = Jet.constant(0.0), Jet.constant(PLATE_RADIUS)
    bore, top = rim + gap + LIP_DEPTH, 2 * thickness + magnet
    return (
        [zero, rim - setback, rim, rim + gap, bore, bore + thickness / 2],
        [zero, thickness, thickness + magnet, top - GAP_HEIGHT, top],
    )


def edge_values(sizes: Array) -> tuple[list[float], list[float]]:
    """`edges` of one design, without derivatives."""
    r, z = ([float(edge.value) for edge in axis] for axis in edges(Jet.constant(sizes)))
    return r, z


def declare_sizes(component: om.ExplicitComponent, output: str) -> None:
    """Add the inputs, and the partials of `output`, in which the nodes are independent."""
    nodes = np.arange(component.options["num_nodes"])
    for name, (start, description) in SIZES.items():
        component.add_input(name, np.full(len(nodes), start), units="mm", desc=description)
        component.declare_partials(output, name, rows=nodes, cols=nodes)


def read_sizes(inputs: Mapping[str, Array]) -> Array:
    """A row of sizes for each node. Raises AnalysisError for one that cannot be built."""
    limits = {
        "MD": (0.0, PLATE_RADIUS, "positive and less than the top plate's radius"),
        "TW1": (GAP_HEIGHT, np.inf, f"more than the air gap's height of {GAP_HEIGHT:g} mm"),
    }
    for name in SIZES:
        low, high, rule = limits.get(name, (0.0, np.inf, "positive"))
        bad = ~((inputs[name] > low) & (inputs[name] < high))
        if bad.any():
            raise om.AnalysisError(
                f"Loudspeaker: {name} = {inputs[name][bad][0]:g} mm would invert a part; it must "
                f"be finite and {rule}. Check its value, bounds and scatter."
            )
    return np.column_stack([inputs[name] for name in SIZES])
