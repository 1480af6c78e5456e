"""The flux density in the motor's air gap, by nonlinear finite elements."""

from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import openmdao.api as om

from rbdo_magnetics.batches import declare_num_nodes
from rbdo_magnetics.fem.materials import Iron
from rbdo_magnetics.fem.sensitivity import Sensitivities, read
from rbdo_magnetics.fem.solver import Solution
from rbdo_magnetics.loudspeaker import geometry
from rbdo_magnetics.loudspeaker.device import Motor
from rbdo_magnetics.loudspeaker.materials import STEEL_1010, SteelTable, steel_table
from rbdo_mdao.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def declare_options(options: om.OptionsDictionary) -> None:
    declare_num_nodes(options)
    options.declare(
        "bh_table",
        STEEL_1010,
        recordable=False,
        desc="the steel's curve: a file's path, or arrays of H in A/m and B in T",
    )
    options.declare("refinement", 1, types=int, lower=1, upper=6, desc="divides every cell's size")


class LoudspeakerField(om.ExplicitComponent):
    """The mean radial flux density over the air gap, with adjoint partials."""

    solutions: ClassVar[int] = 0
    """The designs whose field has been solved in this process, by all instances."""

    def initialize(self) -> None:
        declare_options(self.options)

    def setup(self) -> None:
        self.add_output(
            "gap_flux_density",
            shape=self.options["num_nodes"],
            units="T",
            desc="mean radial flux density over the air gap",
        )
        geometry.declare_sizes(self, "gap_flux_density")
        self._table = steel_table(self.options["bh_table"])
        self._solution: Solution | None = None

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["gap_flux_density"] = [
            read(self._solve(sizes), self._motor.gap_flux_density)
            for sizes in geometry.read_sizes(inputs)
        ]

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        gradients = [
            Sensitivities(self._solve(sizes)).adjoint_gradient(self._motor.gap_flux_density)
            for sizes in geometry.read_sizes(inputs)
        ]
        for name, slopes in zip(geometry.SIZES, np.transpose(gradients), strict=True):
            partials["gap_flux_density", name] = slopes

    def draw_device(self) -> dict[str, "Figure"]:
        """The flux plot of the design that ran last."""
        from rbdo_magnetics.loudspeaker.drawing import draw_flux

        return {"Flux in the loudspeaker": draw_flux(self._solution or self._solve(geometry.START))}

    @property
    def _motor(self) -> Motor:
        return _shared_motor(self._table, self.options["refinement"])

    def _solve(self, sizes: Array) -> Solution:
        if self._solution is None or not np.array_equal(sizes, self._solution.parameters):
            LoudspeakerField.solutions += 1
            self._solution = self._motor.solve(sizes)
        return self._solution


@lru_cache(maxsize=4)
def _shared_motor(table: SteelTable, refinement: int) -> Motor:
    return Motor(Iron(*np.array(table)), refinement)
