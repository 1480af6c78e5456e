"""The loudspeaker motor as an OpenMDAO group."""

import openmdao.api as om

from rbdo_magnetics.loudspeaker.field import LoudspeakerField, declare_options
from rbdo_magnetics.loudspeaker.mass import LoudspeakerMass


class Loudspeaker(om.Group):
    """A reconstruction of the motor of Kim and Kim (2013): two steel pieces and a magnet.

    The inputs are `IW`, `MD`, `MH` and `TW1`, in mm. The outputs, `gap_flux_density` in T and
    `mass` in kg, come from separate components, so the mass can be had without the field.
    """

    def initialize(self) -> None:
        declare_options(self.options)

    def setup(self) -> None:
        field = LoudspeakerField(
            **{name: self.options[name] for name in ("num_nodes", "bh_table", "refinement")}
        )
        self.add_subsystem("field", field, promotes=["*"])
        weight = LoudspeakerMass(num_nodes=self.options["num_nodes"])
        self.add_subsystem("weight", weight, promotes=["*"])
