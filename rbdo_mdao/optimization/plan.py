"""The stages that a method and a strategy call for, run in order."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.checks import suggestion
from rbdo_mdao.evaluation.model import Limit
from rbdo_mdao.mdao.analysis import Analysis, AnalysisFailed, AtTheMeans
from rbdo_mdao.mdao.performance_analysis import PerformanceAnalysis
from rbdo_mdao.optimization.correction import correct
from rbdo_mdao.optimization.decoupled import MeanValue
from rbdo_mdao.optimization.measurement import Measured
from rbdo_mdao.optimization.methods import COMPONENTS, DETERMINISTIC, SAMPLERS
from rbdo_mdao.optimization.outer_loop import OuterLoop, Solution
from rbdo_mdao.optimization.strategies import (
    DOUBLE_LOOP,
    SORA,
    STRATEGIES,
    decoupled,
    double_loop,
)
from rbdo_mdao.reliability.pma import PMA
from rbdo_mdao.reliability.ria import RIA


@dataclass
class Optimum:
    """`believed` is what the method makes of each limit with a target."""

    solution: Solution
    deterministic: Solution | None
    believed: dict[Limit, Measured] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    objective_scale: float = 0.0


def choose_strategy(strategy: object, options: Any) -> str | None:
    if strategy is not None and strategy not in STRATEGIES:
        raise StudyError(f"{strategy!r} is not a strategy. {suggestion(strategy, STRATEGIES)}")
    if options is None:
        return None
    return str(strategy or (SORA if type(options) in SAMPLERS else DOUBLE_LOOP))


def find_optimum(
    outer: OuterLoop, options: Any, strategy: str | None, seed: int, warm: Array | None = None
) -> Optimum:
    """`warm` is the optimum for a neighbouring target: no other stage then comes before."""
    live = outer.live
    optimum = _run_stages(outer, options, strategy, seed, warm, live.model.start)
    # A partial that is missing may be truly zero at the start, and not here.
    means = optimum.solution.point.site.means
    if not live.derivatives.recheck_zeros(means, outer.problem.nominal.columns):
        optimum = _run_stages(outer, options, strategy, seed, None, optimum.solution.design)
    outer.finish(optimum.solution)
    optimum.objective_scale = outer.first_scale or 0.0
    return optimum


def _run_stages(
    outer: OuterLoop,
    options: Any,
    strategy: str | None,
    seed: int,
    warm: Array | None,
    start: Array,
) -> Optimum:
    limits = outer.live.model.targeted
    nominal = AtTheMeans(limits)
    if options is None or not limits:
        if outer.explores:
            solution = outer.explore(DETERMINISTIC, nominal, start, final=True)
        else:
            solution = _deterministic(outer, nominal, start)
        return Optimum(solution, solution)
    smooth = type(options) in COMPONENTS and strategy == DOUBLE_LOOP
    analysis = _analysis(outer, limits, options, seed) if smooth else None

    reference = found = None
    if warm is not None:
        starts = [warm, start]
    elif outer.explores:
        found = outer.explore(strategy or "", analysis or MeanValue(limits), start, bool(analysis))
        starts = [found.design]
    else:
        reference = _deterministic(outer, nominal, start)
        starts = [reference.design, start]

    if analysis is None:
        optimum = _by_first_order(outer, limits, options, strategy, starts, seed)
    else:
        solution = found or double_loop(outer, analysis, starts)
        optimum = Optimum(solution, None, _beliefs(solution, options.name))
    if warm is None:
        optimum.deterministic = _reference(outer, nominal, reference, optimum.solution)
    return optimum


def _deterministic(outer: OuterLoop, nominal: Analysis, start: Array) -> Solution:
    """From the start or, where that leads to no feasible design, from the middle of the bounds."""
    solution, live = outer.solve(DETERMINISTIC, nominal, start), outer.live
    if solution.feasible:
        return solution
    bounded = live.model.upper - live.model.lower <= live.widths
    middle = start.copy()
    middle[bounded] = (live.model.lower[bounded] + live.model.upper[bounded]) / 2
    with suppress(AnalysisFailed):
        if (again := outer.solve(DETERMINISTIC, nominal, middle)).feasible:
            return again
    return solution


def _analysis(outer: OuterLoop, limits: list[Limit], options: Any, seed: int) -> Analysis:
    return COMPONENTS[type(options)].analysis_for(outer.live, limits, options, seed, True)


def _by_first_order(
    outer: OuterLoop,
    limits: list[Limit],
    options: Any,
    strategy: str | None,
    starts: list[Array],
    seed: int,
) -> Optimum:
    """Reach PMA's optimum; a method that sees more than PMA then corrects it."""
    is_first_order = type(options) in (RIA, PMA)
    searches, warnings = options if is_first_order else PMA(), []
    try:
        if strategy == DOUBLE_LOOP:
            solution = double_loop(outer, PerformanceAnalysis(limits, searches), starts)
        else:
            solution, gave_up = decoupled(outer, strategy or SORA, limits, searches, starts)
            if gave_up and is_first_order and solution.feasible:
                warnings.append(f"{strategy} did not settle, so the double loop finished the run.")
    except AnalysisFailed:
        if is_first_order:
            raise
        design = starts[0]
    else:
        if is_first_order:
            return Optimum(solution, None, _beliefs(solution, options.name), warnings)
        design = solution.design
    solution, measured = correct(outer, limits, options, design, seed)
    return Optimum(solution, None, dict(zip(limits, measured, strict=True)))


def _reference(
    outer: OuterLoop, nominal: Analysis, found: Solution | None, reliable: Solution
) -> Solution | None:
    """The deterministic optimum, sought again if the reliable design shows it to be a poor one."""
    slack = 1e-4 * abs(reliable.point.objective)
    if found is None or found.point.objective > reliable.point.objective + slack:
        try:
            found = outer.solve(DETERMINISTIC, nominal, reliable.design)
        except AnalysisFailed:
            return None
    return found if found.feasible else None


def _beliefs(solution: Solution, method: str) -> dict[Limit, Measured]:
    """A method that holds each side of a band to the target believes the worse of the two."""
    analysis, believed = solution.analysis, {}
    rows = list(zip(analysis.row_limits, solution.point.outcome.probabilities(), strict=True))
    for limit in analysis.limits:
        own = [replace(probability, method=method) for owner, probability in rows if owner is limit]
        sides = dict(zip(("lower", "upper"), own, strict=True)) if len(own) == 2 else {}
        believed[limit] = Measured(limit, own[int(np.argmin([p.beta for p in own]))], sides)
    return believed
