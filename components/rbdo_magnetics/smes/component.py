"""The SMES as an OpenMDAO component."""

from typing import TYPE_CHECKING, Any

import openmdao.api as om

from rbdo_magnetics.batches import declare_num_nodes
from rbdo_magnetics.smes.interface import CLEARANCE, INPUTS, OUTPUTS, declare_variables
from rbdo_mdao.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SMES(om.ExplicitComponent):
    """A superconducting magnetic energy store: two coaxial thick coils in air, on one mid-plane.

    It computes from the Biot-Savart law, and has analytic partials of every output. Where the
    windings overlap, their currents add.

    Parameters
    ----------
    num_nodes : int, default 1
        The option for the number of designs that run at once. It is the size of every variable.

    Raises
    ------
    openmdao.api.AnalysisError
        From a run, if an input is not finite, a size is not positive or a bore is negative.

    Notes
    -----
    Coil 1 is the inner one. The defaults are the optimum of TEAM problem 22 with three parameters.

    ==============  ===========  ======================  ===========
    Input           Units        Meaning                 Default
    ==============  ===========  ======================  ===========
    ``R1``, ``R2``  m            Mean radius             2, 3.08
    ``D1``, ``D2``  m            Radial thickness        0.27, 0.394
    ``H1``, ``H2``  m            Full height             1.6, 0.478
    ``J1``, ``J2``  A/mm**2      Signed current density  22.5, -22.5
    ==============  ===========  ======================  ===========

    =====================  =======  ==========================================================
    Output                 Units    Meaning
    =====================  =======  ==========================================================
    ``energy``             MJ       Stored magnetic energy
    ``stray_mean_square``  T**2     Mean of B**2 at the 21 stray points, with the corner twice
    ``stray_sum_square``   T**2     Sum of B**2 at those points
    ``stray_mean``         T        Mean flux density at those points
    ``peak_field_1``       T        Largest flux density in the inner winding
    ``peak_field_2``       T        Largest flux density in the outer winding
    ``quench_margin_1``    A/mm**2  Critical current density less that of coil 1; safe if >= 0
    ``quench_margin_2``    A/mm**2  The same for coil 2
    ``clearance``          m        Radial gap between the windings; negative if they overlap
    =====================  =======  ==========================================================

    The stray points lie 1 m apart on the lines z = 10 m and r = 10 m.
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
        """Draw the design of the first node, as it last ran.

        Returns
        -------
        dict of str to matplotlib.figure.Figure
            The cross-section and the stray field, by title.
        """
        from rbdo_magnetics.smes.drawing import draw_smes

        inputs, _, _ = self.get_nonlinear_vectors()
        return draw_smes({name: float(inputs[name][0]) for name in INPUTS})


_FIELD_OUTPUTS = [name for name in OUTPUTS if name != "clearance"]


def _evaluate(inputs: Any, with_partials: bool) -> tuple[Array, Array]:
    from rbdo_magnetics.smes.kernel import evaluate  # Numba is slow to import

    return evaluate(inputs.asarray().real.reshape(len(INPUTS), -1), with_partials)
