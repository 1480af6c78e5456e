"""Univariate dimension reduction at the design point (DRM). It misses curvature across two axes.

Lee, Choi, Du and Gorsich (2008), "Inverse analysis method using MPP-based dimension reduction for
reliability-based design optimization of nonlinear and multi-dimensional systems", Computer Methods
in Applied Mechanics and Engineering 198.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp, roots_hermitenorm

from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.reliability.first_order.curvature import tangent_axes
from rbdo_mdao.reliability.first_order.ria import CorrectedOptions
from rbdo_mdao.reliability.limit_state import LimitState
from rbdo_mdao.reliability.method import store_count
from rbdo_mdao.reliability.probability import DesignPoint


@dataclass(frozen=True, kw_only=True)
class DRM(CorrectedOptions):
    """The method "drm": `RIA`, corrected by dimension reduction at the design point.

    It integrates along each tangent axis i by Gauss-Hermite nodes v and weights w, and so needs no
    second derivatives::

        pf = Phi(-beta) * prod_i [sum_j w_j Phi(-beta - g_i(v_j) / |grad g|) / Phi(-beta)]

    Parameters
    ----------
    tolerance : float, default 1e-4
        The precision of the search for the design point, in standard deviations.
    max_iterations : int, default 100
        The most steps of that search.
    points : int, default 3
        The number of nodes on each axis.

    Raises
    ------
    StudyError
        If `points` is not a whole number from 1 to 50, or another option is not one that `RIA`
        takes.
    """

    name = "drm"
    points: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        store_count(self, "points", highest=50)

    def corrected_index(self, g: LimitState, point: DesignPoint, pivot: int | None = None) -> float:
        # Where the origin fails, the product holds for the safe set.
        sign = np.copysign(1.0, point.beta)
        beta = abs(point.beta)
        nodes, weights = roots_hermitenorm(self.points)
        axes = tangent_axes(point.direction, pivot)
        if len(axes) == 0:
            return point.beta
        offsets = np.round(nodes, 14)[None, :, None] * axes[:, None, :]
        values = g.values(point.u + offsets.reshape(-1, g.dimension)).reshape(len(axes), -1)
        if not np.isfinite(values).all():
            raise ReliabilityError(
                "the model is undefined at a quadrature point. Use fewer points, or method='auto'."
            )
        distances = beta + sign * (values - point.value) / point.slope
        along_axes = logsumexp(log_ndtr(-distances), b=weights / weights.sum(), axis=1)
        log_tail = along_axes.sum() - (len(axes) - 1) * log_ndtr(-beta)
        if log_tail >= 0:
            raise ReliabilityError(
                "dimension reduction gives a probability above 1: the limit surface bends too far "
                "towards the origin. Use method='auto'."
            )
        return float(-sign * ndtri_exp(log_tail))
