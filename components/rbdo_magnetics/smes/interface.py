"""What every SMES model shares: inputs, outputs, stray points and the quench line."""

from typing import NamedTuple

import numpy as np
import openmdao.api as om

from rbdo_mdao.arrays import Array


class Variable(NamedTuple):
    units: str
    description: str
    default: float = 0.0


# The defaults are the optimum of TEAM problem 22 with three parameters.
INPUTS = {
    "R1": Variable("m", "mean radius of the inner coil", 2.0),
    "D1": Variable("m", "radial thickness of the inner coil", 0.27),
    "H1": Variable("m", "full height of the inner coil", 1.6),
    "R2": Variable("m", "mean radius of the outer coil", 3.08),
    "D2": Variable("m", "radial thickness of the outer coil", 0.394),
    "H2": Variable("m", "full height of the outer coil", 0.478),
    "J1": Variable("A/mm**2", "signed current density of the inner coil", 22.5),
    "J2": Variable("A/mm**2", "signed current density of the outer coil", -22.5),
}
OUTPUTS = {
    "energy": Variable("MJ", "stored magnetic energy"),
    "stray_mean_square": Variable("T**2", "mean of B**2 on the stray lines, corner twice"),
    "stray_sum_square": Variable("T**2", "sum of B**2 at the 21 stray points"),
    "stray_mean": Variable("T", "mean of |B| at the 21 stray points"),
    "peak_field_1": Variable("T", "largest |B| in the inner winding"),
    "peak_field_2": Variable("T", "largest |B| in the outer winding"),
    "quench_margin_1": Variable("A/mm**2", "critical current density less |J1|; safe if >= 0"),
    "quench_margin_2": Variable("A/mm**2", "critical current density less |J2|; safe if >= 0"),
    "clearance": Variable("m", "radial gap between the windings; negative if they overlap"),
}

# The clearance is linear in the sizes: these are its coefficients.
CLEARANCE = {"R1": -1.0, "D1": -0.5, "R2": 1.0, "D2": -0.5}
CLEARANCE_ROW = np.array([CLEARANCE.get(name, 0.0) for name in INPUTS])

# The superconductor carries up to QUENCH_INTERCEPT - QUENCH_SLOPE * |B|, in A/mm**2 with B in T.
QUENCH_INTERCEPT = 54.0
QUENCH_SLOPE = 6.4

# (r, z) in m, 1 m apart: out along z = 10 m, round the corner, and down r = 10 m.
STRAY_DISTANCE = 10.0
STRAY_POINTS = np.array(
    [(r, STRAY_DISTANCE) for r in range(11)] + [(STRAY_DISTANCE, z) for z in range(9, -1, -1)]
)
# The weights of B**2 in `stray_mean_square`: the corner belongs to both lines.
STRAY_MEAN_SQUARE_WEIGHTS = np.where((STRAY_POINTS == STRAY_DISTANCE).all(axis=1), 2, 1) / 22


def declare_variables(component: om.ExplicitComponent, num_nodes: int = 1) -> None:
    """Add all inputs and outputs to `component`, each of shape `(num_nodes,)`."""
    for name, (units, description, default) in INPUTS.items():
        component.add_input(name, np.full(num_nodes, default), units=units, desc=description)
    for name, (units, description, _) in OUTPUTS.items():
        component.add_output(name, shape=num_nodes, units=units, desc=description)


def check_designs(designs: Array) -> None:
    """Raise `AnalysisError` unless every design is physical.

    `designs` has a row for each of `INPUTS`, in that order, and a column for each node.
    """
    bores = designs[0:6:3] - designs[1:6:3] / 2
    if np.isfinite(designs).all() and designs[:6].min() > 0 and bores.min() >= 0:
        return
    for node, design in enumerate(designs.T):
        if fault := _fault(dict(zip(INPUTS, design.tolist(), strict=True))):
            where = f" at node {node}" if designs.shape[1] > 1 else ""
            raise om.AnalysisError(f"SMES{where}: {fault}. Check its value, bounds and scatter.")


def _fault(design: dict[str, float]) -> str | None:
    for name, value in design.items():
        units = INPUTS[name].units
        if not np.isfinite(value):
            return f"{name} = {value} is not a finite number"
        if units == "m" and value <= 0:
            return f"{name} = {value:g} m is not a positive size"
    for radius, thickness in (("R1", "D1"), ("R2", "D2")):
        if design[radius] < design[thickness] / 2:
            return (
                f"{radius} = {design[radius]:g} m is less than half of "
                f"{thickness} = {design[thickness]:g} m, so the inner radius is negative"
            )
    return None
