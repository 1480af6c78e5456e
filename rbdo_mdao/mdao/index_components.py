"""The components that search for a design point."""

from collections.abc import Sequence
from typing import Any, ClassVar

from rbdo_mdao.evaluation.model import Limit
from rbdo_mdao.evaluation.site import LiveModel
from rbdo_mdao.mdao.analysis import Analysis
from rbdo_mdao.mdao.index_analysis import IndexAnalysis
from rbdo_mdao.mdao.reliability_component import ReliabilityComp
from rbdo_mdao.reliability.drm import DRM
from rbdo_mdao.reliability.ria import RIA
from rbdo_mdao.reliability.sorm import SORM


class RIAComp(ReliabilityComp):
    """The first-order reliability index of each limit; a margin is the index less its target."""

    method_class: ClassVar[type] = RIA
    margins_have_units = False

    @classmethod
    def analysis_for(
        cls, live: LiveModel, limits: Sequence[Limit], method: Any, seed: int, optimizing: bool
    ) -> Analysis:
        return IndexAnalysis(limits, method, optimizing)


class SORMComp(RIAComp):
    """The index corrected by the curvatures at the design point."""

    method_class = SORM


class DRMComp(RIAComp):
    """The index corrected by dimension reduction at the design point."""

    method_class = DRM
