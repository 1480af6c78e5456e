"""The components that sample, on the same random numbers at every design."""

from collections.abc import Sequence
from typing import Any, ClassVar

from rbdo_mdao.evaluation.model import Limit
from rbdo_mdao.evaluation.site import LiveModel
from rbdo_mdao.mdao.analysis import Analysis
from rbdo_mdao.mdao.reliability_component import ReliabilityComp
from rbdo_mdao.mdao.sampled_analysis import SampledAnalysis
from rbdo_mdao.reliability.monte_carlo import MCS
from rbdo_mdao.reliability.taylor import FSMCS, SSMCS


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
