"""Which designs, constraints and tolerances of a record are shown, and in what order."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rbdo_mdao.results.evidence import Audit, ConstraintResult, Estimate, Tolerance
from rbdo_mdao.results.records import Assessment, Result, Sweep
from rbdo_mdao.results.wording import probability, with_units

# An interval is narrow if its upper end is within this factor of its lower, or about 20% each way.
_NARROW = 1.5


def is_narrow(estimate: Estimate | None) -> bool:
    """Whether an interval that holds its target shows the probability to lie near that."""
    ends = estimate.interval if estimate else None
    return ends is not None and ends[1] <= _NARROW * ends[0]


def undecided(run: Result | Assessment) -> dict[str, tuple[Estimate, float]]:
    """The trusted measurements that neither show their target met nor missed, with the targets."""
    if isinstance(run, Result):
        return {
            name: (c.verified, c.target)
            for name, c in run.constraints.items()
            if c.target is not None and c.met is None and c.verified and not c.doubt
        }
    return {
        name: (e, target)
        for name, e in run.items()
        if (target := run.targets.get(name)) and e.interval and not e.doubt
        if e.interval[0] <= target < e.interval[1]
    }


def excess(c: ConstraintResult) -> float:
    """The best known failure probability over its target; 0 if either is missing."""
    known = c.verified or c.estimate
    return known.pf / c.target if known and c.target else 0.0


def search_ended(result: Result) -> bool:
    """Whether the search converged, on an optimum or on the design nearest to the targets."""
    return result.converged or result.out_of_reach


def featured(results: Mapping[str, Result]) -> str:
    """The design that a reader would pick: the best that meets its targets, else the nearest."""

    def rank(name: str) -> tuple[bool, float, float]:
        result = results[name]
        worst = max([1.0, *map(excess, result.constraints.values())])
        return (
            result.method == "deterministic" and not result.meets_targets,
            0.0 if result.meets_targets and result.converged else worst,
            -result.objective if result.maximize else result.objective,
        )

    return min(results, key=rank)


def by_target(sweep: Sweep) -> dict[str, Result]:
    """The results by a label, the loosest target first."""
    points = sorted(zip(sweep.targets, sweep.results, strict=True), key=lambda point: -point[0])
    return {f"target {probability(target, 6)}": result for target, result in points}


def critical(result: Result) -> list[ConstraintResult]:
    """The constraints that are active or not shown to hold, the worst first."""

    chosen = [
        c
        for c in result.constraints.values()
        if c.active or c.met is False or (c.met is None and c.verified)
    ]
    return sorted(chosen, key=lambda c: (c.met is False, excess(c)), reverse=True)


def ranked_tolerances(run: Result | Assessment) -> dict[str, tuple[Tolerance, ...]]:
    """The tolerances of the constraints that matter, the worst constraint first."""
    if isinstance(run, Result):
        ranked = {c.name: c.tolerances for c in critical(run) if c.tolerances}
        if search_ended(run):
            return ranked
        # Older files advise tighter tolerances after a search that failed.
        return {n: tuple(replace(t, needed_std=None) for t in each) for n, each in ranked.items()}
    names = sorted(binding(run), key=lambda name: -run[name].pf / (run.targets.get(name) or 1.0))
    return {name: run[name].tolerances for name in names if run[name].tolerances}


def binding(assessment: Assessment) -> list[str]:
    """The constraints and systems; the modes only if there is nothing else."""
    modes = set(assessment.modes)
    return [name for name in assessment if name not in modes] or list(assessment)


def shares_of(run: Result | Assessment) -> dict[str, Mapping[str, float]]:
    """Each system's members by their share of its failures, where that was measured."""
    found = {n: c.verified for n, c in run.constraints.items()} if isinstance(run, Result) else run
    return {name: e.shares for name, e in found.items() if e and e.shares}


def audits_of(run: Result | Assessment) -> dict[str, Audit]:
    """The audits of the surrogates that its probabilities rest on, the worst constraint first."""
    if isinstance(run, Result):
        rows = sorted(run.constraints.values(), key=excess, reverse=True)
        found = {c.name: c.verified or c.estimate for c in rows}
    else:
        names = sorted(run, key=lambda name: -run[name].pf / (run.targets.get(name) or 1.0))
        found = {name: run[name] for name in names}
    return {name: e.audit for name, e in found.items() if e and e.audit}


def outputs(result: Result) -> list[ConstraintResult]:
    """The constraints and modes, each of which bounds one output; the critical ones first."""
    active = [mode for mode in result.modes.values() if mode.active]
    rows = [*critical(result), *active, *result.constraints.values(), *result.modes.values()]
    return list({c.name: c for c in rows if not c.fails_if}.values())


def design_of(run: Result | Assessment) -> list[tuple[str, str, float]]:
    """The name, the name with units, and the value of each element of the design."""
    if isinstance(run, Result):
        return elements(run.x, run.units, list(run.bounds))
    return elements(run.at, run.units, run.labels)


def choices_of(run: Result | Assessment) -> list[tuple[str, float]]:
    """The name with units and the value of each element of the design, then of each free std."""
    labels = list(run.allocation) if isinstance(run, Result) else ()
    stds = [(f"std of {label}", std) for _, label, std in elements(run.std, run.units, labels)]
    return [*((label, value) for _, label, value in design_of(run)), *stds]


def elements(
    values: Mapping[str, Any], units: Mapping[str, str | None], labels: Sequence[str] = ()
) -> list[tuple[str, str, float]]:
    """`labels` name the elements as the model does, which differs where `indices` chose some."""
    scalars = [
        (f"{name}[{index}]" if np.ndim(value) else name, units.get(name), float(scalar))
        for name, value in values.items()
        for index, scalar in enumerate(np.ravel(value))
    ]
    names = labels if len(labels) == len(scalars) else [name for name, _, _ in scalars]
    return [
        (name, with_units(name, unit), scalar)
        for name, (_, unit, scalar) in zip(names, scalars, strict=True)
    ]
