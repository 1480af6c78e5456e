"""The SMES as an OpenMDAO component."""

from typing import TYPE_CHECKING, Any

import openmdao.api as om

from rbdo_magnetics.batches import declare_num_nodes
from rbdo_magnetics.smes.interface import CLEARANCE, INPUTS, OUTPUTS, declare_variables
from rbdo_mdao.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SMES(om.ExplicitComponent):
    """Two coaxial thick coils in air, centred on one plane, by the Biot-Savart law.

    Inputs: mean radii `R1`, `R2`, thicknesses `D1`, `D2` and full heights `H1`, `H2` in m, and
    signed current densities `J1`, `J2` in A/mm**2. Outputs: the energy, three measures of the
    stray field, each winding's peak field and quench margin, and the clearance. Margins and
    clearance are safe when positive. Where the windings overlap their currents add. A
    non-physical size raises `AnalysisError`.
    """

    def initialize(self) -> None:
        declare_num_nodes(self.options)

    def setup(self) -> None:
        declare_variables(self, self.options["num_nodes"])

    def setup_partials(self) -> None:
        for name, coefficient in CLEARANCE.items():
            self.declare_partials("clearance", name, diagonal=True, val=coefficient)
        self.declare_partials(_FIELD_OUTPUTS, list(INPUTS), diagonal=True)
        # A complex step would only compare the partials with themselves.
        self.set_check_partial_options("*", method="fd", form="central")

    def compute(self, inputs: Any, outputs: Any) -> None:
        values, derivatives = _evaluate(inputs, with_partials=self.under_complex_step)
        if self.under_complex_step:
            # The kernel is real, so the partials carry the step of an enclosing group through.
            steps = inputs.asarray().imag.reshape(len(INPUTS), -1)
            values = values + 1j * (derivatives * steps).sum(axis=1)
        outputs.set_val(values.ravel())

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        _, derivatives = _evaluate(inputs, with_partials=True)
        for output, row in zip(_FIELD_OUTPUTS, derivatives, strict=False):
            for name, derivative in zip(INPUTS, row, strict=True):
                partials[output, name] = derivative

    def draw_device(self) -> dict[str, "Figure"]:
        """Figures of the first node's design as last run, by title."""
        from rbdo_magnetics.smes.drawing import draw_smes

        inputs, _, _ = self.get_nonlinear_vectors()
        return draw_smes({name: float(inputs[name][0]) for name in INPUTS})


_FIELD_OUTPUTS = [name for name in OUTPUTS if name != "clearance"]


def _evaluate(inputs: Any, with_partials: bool) -> tuple[Array, Array]:
    from rbdo_magnetics.smes.kernel import evaluate  # Numba is slow to import

    return evaluate(inputs.asarray().real.reshape(len(INPUTS), -1), with_partials)
