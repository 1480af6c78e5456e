"""A component for each method that is smooth in the design."""

from collections.abc import Sequence
from typing import Any, ClassVar

from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.model import Limit
from rbdo_mdao.evaluation.site import LiveModel
from rbdo_mdao.mdao.analysis import Analysis
from rbdo_mdao.mdao.index_analysis import IndexAnalysis
from rbdo_mdao.mdao.performance_analysis import PerformanceAnalysis
from rbdo_mdao.mdao.reliability_component import ReliabilityComp
from rbdo_mdao.mdao.sampled_analysis import SampledAnalysis
from rbdo_mdao.reliability.first_order.drm import DRM
from rbdo_mdao.reliability.first_order.pma import PMA
from rbdo_mdao.reliability.first_order.ria import RIA, CorrectedOptions
from rbdo_mdao.reliability.first_order.sorm import SORM
from rbdo_mdao.reliability.method import Method
from rbdo_mdao.reliability.sampling.monte_carlo import MCS
from rbdo_mdao.reliability.sampling.taylor import FSMCS, SSMCS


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


class PMAComp(ReliabilityComp):
    """The worst margin of each limit at its target index, in the output's units."""

    method_class = PMA
    quantities = ("margin",)

    @classmethod
    def analysis_for(
        cls, live: LiveModel, limits: Sequence[Limit], method: Any, seed: int, optimizing: bool
    ) -> Analysis:
        for limit in limits:
            if limit.target is None:
                raise StudyError(f"PMA needs a target for {limit.label!r}. Give it pf or beta.")
        return PerformanceAnalysis(limits, method, optimizing)


class MCSComp(ReliabilityComp):
    """Monte Carlo on the real model; a margin is a smoothed quantile, in the output's units."""

    method_class: ClassVar[type] = MCS

    def initialize(self) -> None:
        super().initialize()
        self.options.declare("seed", 0, types=int, lower=0, desc="seed of the samples")

    @classmethod
    def analysis_for(
        cls, live: LiveModel, limits: Sequence[Limit], method: Any, seed: int, optimizing: bool
    ) -> Analysis:
        return SampledAnalysis(limits, method, len(live.model.random), seed, optimizing)


class FSMCSComp(MCSComp):
    """Monte Carlo on the first-order Taylor model about the means."""

    method_class = FSMCS


class SSMCSComp(MCSComp):
    """Monte Carlo on the second-order Taylor model about the means."""

    method_class = SSMCS


def component_for(method: Method) -> type[ReliabilityComp]:
    """The method's own, else RIA's if it corrects the index, else PMA's, whose targets it moves."""
    kinds = (RIAComp, SORMComp, DRMComp, MCSComp, FSMCSComp, SSMCSComp)
    otherwise = RIAComp if isinstance(method, CorrectedOptions) else PMAComp
    return next((kind for kind in kinds if isinstance(method, kind.method_class)), otherwise)
