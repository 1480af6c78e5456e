"""The performance measure approach as a component."""

from collections.abc import Sequence
from typing import Any

from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.model import Limit
from rbdo_mdao.evaluation.site import LiveModel
from rbdo_mdao.mdao.analysis import Analysis
from rbdo_mdao.mdao.performance_analysis import PerformanceAnalysis
from rbdo_mdao.mdao.reliability_component import ReliabilityComp
from rbdo_mdao.reliability.pma import PMA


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
