"""The failure modes that an `om.KSComp` gathers into one output.

Kreisselmeier and Steinhauser (1979), "Systematic control design by optimizing a vector performance
index", IFAC Proceedings Volumes 12(7). Their log(sum(exp(rho g))) / rho of n members lies within
log(n) / rho of the largest.
"""

import numpy as np
from openmdao.components.ks_comp import KSComp

from rbdo_mdao.backends.backend import Port, Resolved
from rbdo_mdao.backends.openmdao.structure import Structure, inherits
from rbdo_mdao.backends.openmdao.wiring import Wire, Wiring


def members_of(
    output: Wire, structure: Structure, wiring: Wiring
) -> tuple[Wire, bool, float] | None:
    """What `output` aggregates, with an `Aggregate`'s largest and blur; None if it is no KS.

    The wire has a row for each element of `output`, in that one's scale, sign and units. The
    component gives a smooth maximum, or with `minimum` a smooth minimum, of each row of
    ``sign * (g - upper)``, where `lower_flag` makes the sign negative.
    """
    path, _, name = output.source.rpartition(".")
    component = structure.components[path]
    options = component.options
    if not (inherits(component, KSComp.compute) and name == "KS" and np.min(options["rho"]) > 0):
        return None
    g = wiring.output(Port(f"{path}.g"))
    every_row = g.positions.reshape(output.values.size, -1)
    rows = every_row[output.positions]
    upper = np.broadcast_to(options["upper"], every_row.shape)[output.positions].ravel()
    scale = (-1.0 if options["lower_flag"] else 1.0) / output.factor
    wire = g._replace(
        resolved=Resolved(
            output.resolved.units, np.arange(rows.size).reshape(rows.shape), rows.size
        ),
        positions=rows.ravel(),
        factor=g.factor / scale,
        offset=output.offset + scale * (g.offset + upper),
    )
    blur = abs(scale) * np.log(rows.shape[1]) / np.min(options["rho"])
    return wire, not options["minimum"], float(blur)
