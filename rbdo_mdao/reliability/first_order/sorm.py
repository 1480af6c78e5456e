"""The second-order reliability method (SORM).

Breitung (1984), "Asymptotic approximations for multinormal integrals", Journal of Engineering
Mechanics 110. Hohenbichler and Rackwitz (1988), "Improvement of second-order reliability estimates
by importance sampling", Journal of Engineering Mechanics 114.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from rbdo_mdao.errors import ReliabilityError, StudyError
from rbdo_mdao.reliability.first_order.curvature import hessian, tangent_axes
from rbdo_mdao.reliability.first_order.ria import CorrectedOptions
from rbdo_mdao.reliability.limit_state import LimitState
from rbdo_mdao.reliability.probability import DesignPoint, hazard

# As a factor nears zero the formula grows without bound, and the true probability does not.
_SMALLEST_FACTOR = 0.05


@dataclass(frozen=True, kw_only=True)
class SORM(CorrectedOptions):
    """The method "sorm": `RIA`, corrected by the principal curvatures k at the design point.

    It gives ``pf = Phi(-beta) / prod(sqrt(1 + c k))``, for one more gradient for each random input.
    A call raises `ReliabilityError` where the limit bends too far for that formula.

    Parameters
    ----------
    tolerance : float, default 1e-4
        The precision of the search for the design point, in standard deviations.
    max_iterations : int, default 100
        The most steps of that search.
    formula : {"hohenbichler", "breitung"}, default "hohenbichler"
        Hohenbichler's has ``c = phi(beta) / Phi(-beta)``, and Breitung's ``c = beta``.

    Raises
    ------
    StudyError
        If `formula` is unknown, or another option is not one that `RIA` takes.
    """

    name = "sorm"
    formula: Literal["hohenbichler", "breitung"] = "hohenbichler"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.formula not in ("hohenbichler", "breitung"):
            raise StudyError(f"formula must be 'hohenbichler' or 'breitung', not {self.formula!r}.")

    def corrected_index(self, g: LimitState, point: DesignPoint, pivot: int | None = None) -> float:
        # Where the origin fails, the formula holds for the safe set.
        sign = np.copysign(1.0, point.beta)
        beta = abs(point.beta)
        axes = tangent_axes(point.direction, pivot)
        curvatures = sign * np.linalg.eigvalsh(axes @ hessian(g, point) @ axes.T) / point.slope
        log_tail = log_ndtr(-beta)
        factors = 1 + (beta if self.formula == "breitung" else hazard(beta)) * curvatures
        if (factors > _SMALLEST_FACTOR).all():
            log_tail -= np.log(factors).sum() / 2
            if log_tail < 0:
                return float(-sign * ndtri_exp(log_tail))
        raise ReliabilityError(
            f"SORM's formula does not hold: the limit surface bends towards the origin with "
            f"curvature {-curvatures.min():.3g} at beta = {point.beta:.3g}. Use method='auto'."
        )
