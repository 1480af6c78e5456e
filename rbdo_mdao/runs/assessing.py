"""One assessment from start to end."""

from dataclasses import replace

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.findings import assess, assessed_events
from rbdo_mdao.assessment.measurement import Findings, Measured, calls_so_far, meets
from rbdo_mdao.errors import BudgetSpent, Declined
from rbdo_mdao.reliability.method import Method
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.results.named import Named
from rbdo_mdao.review.outcomes import Assessment
from rbdo_mdao.review.summary import warnings_of
from rbdo_mdao.runs import forecast, records
from rbdo_mdao.runs.folders.folder import RunFolder
from rbdo_mdao.runs.routes import EXPANSIONS
from rbdo_mdao.runs.runner import Runner


def assess_design(
    runner: Runner, asked: Method, design: Array, folder: RunFolder | None
) -> Assessment:
    live, trail = runner.begin(asked, folder, design, optimizing=False)
    problem, at_design = runner.problem, live.at(design)
    found, more = None, 0
    with trail.progress.shown():
        trail.progress.stage("assessing")
        while found is None:
            method, expanding = trail.route.method, trail.route.what == EXPANSIONS
            try:
                seed, earlier = runner.settings.seed, runner.shared.earlier
                found = assess(at_design, method, seed, trail.aside, earlier, expanding)
            except Declined as reason:
                trail.give_way(str(reason))
            except BudgetSpent:
                why = f"the budget ran out before the method {method.name!r} was done"
                unknown = Probability(np.nan, method.name, (0.0, 1.0), (f"{why}.",), doubtful=True)
                events = assessed_events(problem)
                found = Findings({event: Measured(event, unknown, doubt=why) for event in events})
                more = forecast.more_points(live.budget, forecast.AMPLE * trail.typical)
    live.evaluator.refuse_silence()

    measured = found.measured.items()
    verdicts = [meets(one.total, event.target) for event, one in measured if event.target]
    assessment = Assessment(
        **runner.origin(),
        method=asked.name,
        at=Named(problem.means_by_name(design)),
        std=Named(problem.std_by_name(design)),
        labels=tuple(problem.labels[: problem.mean_count]),
        units=records.units_of(problem),
        estimates=Named((e.label, records.estimate_of(at_design, one)) for e, one in measured),
        targets=Named((event.label, event.target) for event in found.measured),
        meets_targets=records.all_met(verdicts) if verdicts else None,
        any_failure=records.as_estimate(live, found.any_failure) if found.any_failure else None,
        calls=calls_so_far(at_design),
        warnings=records.with_model_warnings(live, [*trail.warnings, *found.warnings]),
        modes=tuple(mode.label for mode in problem.modes),
        more_points=more,
        route=trail.steps(),
    )
    return replace(assessment, warnings=warnings_of(assessment))
