"""Which designs, constraints and tolerances of a record are shown, and in what order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rbdo_mdao.review.evidence import ConstraintResult, Tolerance
from rbdo_mdao.review.result import Assessment, Result, Sweep
from rbdo_mdao.review.wording import probability, with_units


def excess(c: ConstraintResult) -> float:
    """The best known failure probability over its target; 0 if either is missing."""
    known = c.verified or c.estimate
    return known.pf / c.target if known and c.target else 0.0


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
        return {c.name: c.tolerances for c in critical(run) if c.tolerances}
    names = sorted(run, key=lambda name: -run[name].pf / (run.targets.get(name) or 1.0))
    return {name: run[name].tolerances for name in names if run[name].tolerances}


def design_of(run: Result | Assessment) -> list[tuple[str, str, float]]:
    """The name, the name with units, and the value of each element of the design."""
    if isinstance(run, Result):
        return elements(run.x, run.units, list(run.bounds))
    return elements(run.at, run.units, run.labels)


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
