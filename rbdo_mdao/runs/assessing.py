"""One assessment from start to end."""

import math
import time
from dataclasses import replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.findings import Findings, assess, assessed_events
from rbdo_mdao.assessment.measurement import Measured, calls_so_far, meets
from rbdo_mdao.assessment.verification import all_met
from rbdo_mdao.errors import BudgetSpent, Declined
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.reliability.method import Method
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.results.named import Named
from rbdo_mdao.review.cautions import warnings_of
from rbdo_mdao.review.outcomes import Assessment
from rbdo_mdao.runs import budget, results
from rbdo_mdao.runs.folder import RunFolder
from rbdo_mdao.runs.routes import EXPANSIONS, Trail, points_for, routes_of_run
from rbdo_mdao.runs.runner import Runner


def assess_design(
    runner: Runner, asked: Method, design: Array, folder: RunFolder | None
) -> Assessment:
    started, progress, model = time.perf_counter(), runner.progress(asked), runner.model
    earlier, more = runner.shared.earlier, 0
    with progress.shown():
        progress.stage("assessing")
        at_design = runner.live(folder, progress, design, moving=False).at(design)
        evaluator, traits = (
            at_design.live.evaluator,
            budget.traits_of(at_design.live, False, bool(earlier)),
        )
        trail = Trail(routes_of_run(evaluator, traits, asked), evaluator)
        while True:
            route = trail.routes[0]
            typical, expanding = points_for(route, traits, False), route.what == EXPANSIONS
            progress.expected = int(min(typical, evaluator.budget))
            left = math.inf if expanding else evaluator.remaining
            method, notes = budget.capped(route.method, left, traits.events)
            try:
                found = assess(at_design, method, runner.seed, trail.aside, earlier, expanding)
                break
            except Declined as reason:
                trail.give_way(str(reason))
            except BudgetSpent:
                found, more = (
                    _unknown(at_design, method),
                    budget.more_points(at_design.live, budget.ample(typical)),
                )
                break
    evaluator.refuse_silence()
    measured = found.measured
    verdicts = [meets(m.total, m.limit.target) for m in measured if m.limit.target]
    assessment = Assessment(
        **runner.origin(started),
        method=asked.name,
        at=Named(model.means_by_name(design)),
        std=Named(model.std_by_name(design)),
        labels=tuple(model.labels[: model.mean_count]),
        units=results.units_of(at_design.live),
        estimates=Named((m.limit.label, results.estimate_of(at_design, m, True)) for m in measured),
        targets=Named((m.limit.label, m.limit.target) for m in measured),
        meets_targets=all_met(verdicts) if verdicts else None,
        any_failure=results.union_estimate(at_design, found.any_failure),
        calls=calls_so_far(at_design),
        warnings=results.with_model_warnings(
            at_design.live, *trail.warnings, *notes, *found.warnings
        ),
        modes=tuple(mode.label for mode in model.modes),
        more_points=more,
        route=trail.steps(),
    )
    return replace(assessment, warnings=warnings_of(assessment))


def _unknown(at_design: ModelAtDesign, method: Method) -> Findings:
    model, why = at_design.problem, f"the budget ran out before the method {method.name!r} was done"
    nothing = Probability(np.nan, method.name, (0.0, 1.0), (f"{why}.",), doubtful=True)
    events = assessed_events(model)
    return Findings([Measured(event, nothing, doubt=why) for event in events], None, [])
