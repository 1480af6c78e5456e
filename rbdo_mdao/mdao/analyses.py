"""The analysis that serves each method that is smooth in the design."""

from collections.abc import Sequence
from typing import cast

from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.live_model import LiveModel
from rbdo_mdao.mdao.analysis import Analysis
from rbdo_mdao.mdao.index_analysis import IndexAnalysis
from rbdo_mdao.mdao.performance_analysis import PerformanceAnalysis
from rbdo_mdao.mdao.sampled_analysis import SampledAnalysis
from rbdo_mdao.problem.design_problem import Limit
from rbdo_mdao.reliability.first_order.pma import PMA
from rbdo_mdao.reliability.first_order.ria import SearchOptions
from rbdo_mdao.reliability.method import Method
from rbdo_mdao.reliability.sampling.monte_carlo import SamplingOptions


def analysis_for(
    method: Method, limits: Sequence[Limit], live: LiveModel, seed: int, optimizing: bool
) -> Analysis:
    if isinstance(method, SamplingOptions):
        return SampledAnalysis(limits, method, len(live.problem.random), seed, optimizing)
    if not isinstance(method, PMA):
        return IndexAnalysis(limits, cast(SearchOptions, method), optimizing)
    for limit in limits:
        if limit.target is None:
            raise StudyError(f"PMA needs a target for {limit.label!r}. Give it pf or beta.")
    return PerformanceAnalysis(limits, method, optimizing)
