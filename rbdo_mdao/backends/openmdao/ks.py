"""The failure modes that an `om.KSComp` gathers into one output."""

from typing import NamedTuple

import numpy as np
from openmdao.components.ks_comp import KSComp

from rbdo_mdao.backends.backend import Resolved
from rbdo_mdao.backends.openmdao.structure import Structure, inherits, owner
from rbdo_mdao.backends.openmdao.wiring import Wire, Wiring


class Members(NamedTuple):
    """The wire's elements have a row for each element of the aggregate."""

    wire: Wire
    largest: bool
    blur: float


def members_of(output: Wire, structure: Structure, wiring: Wiring) -> Members | None:
    """What `output` aggregates, in its own scale, sign and units; None if it is no KS function.

    The component gives a smooth maximum, or with `minimum` a smooth minimum, of each row of
    ``sign * (g - upper)``, where `lower_flag` makes the sign negative.
    """
    path = owner(output.source)
    component = structure.components[path]
    if not (inherits(component, KSComp.compute) and output.source == f"{path}.KS"):
        return None
    options, g = component.options, wiring.feeding(f"{path}.g")
    if not np.all(np.asarray(options["rho"]) > 0):
        return None
    elements = np.atleast_2d(g.resolved.elements)
    rows = elements[output.positions]
    upper = np.broadcast_to(options["upper"], elements.shape)[output.positions].ravel()
    scale = (-1.0 if options["lower_flag"] else 1.0) / output.factor
    resolved = Resolved(output.resolved.units, np.arange(rows.size).reshape(rows.shape), rows.size)
    wire = Wire(
        resolved,
        g.source,
        g.positions[rows.ravel()],
        factor=g.factor / scale,
        offset=output.offset + scale * (g.offset + upper),
    )
    blur = abs(scale) * np.log(elements.shape[1]) / np.min(options["rho"])
    return Members(wire, not options["minimum"], float(blur))
