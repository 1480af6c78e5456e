"""The motor's mass, in closed form."""

from typing import Any

import numpy as np
import openmdao.api as om

from rbdo_magnetics.batches import declare_num_nodes
from rbdo_magnetics.fem.jet import Jet
from rbdo_magnetics.loudspeaker import geometry
from rbdo_magnetics.loudspeaker.materials import MAGNET_DENSITY, STEEL_DENSITY


class LoudspeakerMass(om.ExplicitComponent):
    """The mass of the magnet and both steel pieces."""

    def initialize(self) -> None:
        declare_num_nodes(self.options)

    def setup(self) -> None:
        self.add_output("mass", shape=self.options["num_nodes"], units="kg", desc="whole motor")
        geometry.declare_sizes(self, "mass")

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["mass"] = _mass(Jet.constant(geometry.read_sizes(inputs))).value

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        sizes = geometry.read_sizes(inputs)
        directions = np.repeat(np.eye(sizes.shape[1])[:, None], len(sizes), axis=1)
        slopes = _mass(Jet.linear(sizes, directions, order=1)).terms[1]
        for name, slope in zip(geometry.SIZES, slopes, strict=True):
            partials["mass", name] = slope


def _mass(sizes: Jet) -> Jet:
    r, z = geometry.edges(sizes)

    def volume(ring: geometry.Ring) -> Jet:
        area = np.pi * (r[ring.outer] * r[ring.outer] - r[ring.inner] * r[ring.inner])
        return area * (z[ring.top] - z[ring.bottom]) * geometry.METRES_PER_MM**3

    steel = sum(map(volume, geometry.STEEL), Jet.constant(0.0))
    return STEEL_DENSITY * steel + MAGNET_DENSITY * volume(geometry.MAGNET)
