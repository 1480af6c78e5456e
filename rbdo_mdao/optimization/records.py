"""From what a run found to the records that users get."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rbdo_mdao.evaluation.model import Limit
from rbdo_mdao.evaluation.site import LiveModel, Site, columns_of
from rbdo_mdao.optimization.measurement import Measured
from rbdo_mdao.optimization.outer_components import FEASIBLE
from rbdo_mdao.optimization.outer_loop import Solution
from rbdo_mdao.optimization.plan import Optimum
from rbdo_mdao.optimization.tolerances import rank_tolerances
from rbdo_mdao.optimization.verification import Verification, all_met, meets
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.review.evidence import ConstraintResult, Estimate
from rbdo_mdao.review.named import Named

# A limit is active if it fails at least this share of what it may.
_ACTIVE_SHARE = 0.5
_ACTIVE_MARGIN = 1e-4
_UNRESOLVED = 1e-11
_NOTABLE_NOISE = 5e-3


def estimate_of(site: Site, measured: Measured, ranked: bool) -> Estimate:
    total, labels = measured.total, [site.live.model.labels[i] for i in site.random]
    points = [site.inputs(point.u[None])[0, site.random] for point in total.design_points]
    return Estimate(
        **_probability(total),
        calls=measured.calls,
        sides=Named((name, float(side.pf)) for name, side in measured.sides.items()),
        design_points=tuple(Named(zip(labels, x.tolist(), strict=True)) for x in points),
        tolerances=rank_tolerances(site, measured) if ranked else (),
    )


def union_estimate(union: Probability | None) -> Estimate | None:
    return Estimate(**_probability(union)) if union else None


def _probability(found: Probability) -> dict[str, Any]:
    return {
        "pf": float(found.pf),
        "beta": float(found.beta),
        "method": found.method,
        "interval": found.interval and (float(found.interval[0]), float(found.interval[1])),
        "warnings": found.warnings,
        "undefined": found.undefined,
    }


def units_of(live: LiveModel) -> Named[str | None]:
    model = live.model
    units = {name: model.units[at[0]] for name, at in model.design_elements.items()}
    units |= {name: port.units for name, (port, _) in model.reported.items()}
    if model.objective is not None:
        units.setdefault(model.objective_name, model.objective_units)
    return Named(units)


def derivative_warnings(live: LiveModel) -> list[str]:
    evaluator = live.evaluator
    ports = [evaluator.port_of[column] for column in live.derivatives.wrong_partials]
    names = dict.fromkeys(evaluator.backend.recipe.outputs[port].name for port in ports)
    noise = live.derivatives.noise
    noisy = (
        f"The model's outputs are noisy, by about {noise:.1g} of their scatter, so this result is "
        "rough. Print more digits, or tighten its solvers."
    )
    return [noisy] * (noise > _NOTABLE_NOISE) + [
        f"The model's derivatives of {name!r} are missing or disagree with its values, so they "
        "were differenced."
        for name in names
    ]


def reported_outputs(site: Site) -> Named[Any]:
    outputs = {}
    for name, (port, columns) in site.live.model.reported.items():
        values = site.nominal(tuple(range(columns.start, columns.stop)), linearize=False)
        outputs[name] = (
            float(values[0]) if port.whole_size == 1 else values.reshape(port.elements.shape)
        )
    return Named(outputs)


def design_fields(optimum: Optimum, verification: Verification) -> dict[str, Any]:
    """The fields of a `Result` that describe the design and its constraints."""
    solution, site = optimum.solution, optimum.solution.point.site
    model = site.live.model
    sign = model.sense
    constraints = _constraints(optimum, verification, model.limits)
    verdict = all_met([constraint.met for constraint in constraints])
    bounds = zip(model.lower.tolist(), model.upper.tolist(), strict=True)
    reference = optimum.deterministic
    return {
        "x": Named(model.design_by_name(site.design)),
        "bounds": Named(zip(model.labels, bounds, strict=False)),
        "units": units_of(site.live),
        "objective_name": model.objective_name,
        "objective": float(sign * solution.point.objective),
        "maximize": model.maximize,
        "deterministic_objective": reference and float(sign * reference.point.objective),
        "objective_resolution": _UNRESOLVED * optimum.objective_scale,
        "constraints": Named((constraint.name, constraint) for constraint in constraints),
        "converged": solution.converged and solution.feasible,
        "out_of_reach": solution.converged and not solution.feasible,
        "feasible": solution.feasible,
        "message": _message(solution),
        "meets_targets": False if verdict is None and not solution.feasible else verdict,
        "any_failure": union_estimate(verification.any_failure),
        "warnings": (*optimum.warnings, *derivative_warnings(site.live)),
        "plane": verification.plane,
    }


def _constraints(
    optimum: Optimum, verification: Verification, limits: Sequence[Limit]
) -> list[ConstraintResult]:
    site, columns = optimum.solution.point.site, columns_of(limits)
    if not limits:
        return []
    values = site.nominal(columns, linearize=False)
    results = []
    for limit, value in zip(limits, values.tolist(), strict=True):
        believed, verified = optimum.believed.get(limit), verification.measured.get(limit)
        if limit.target is None or not (believed or verified):
            rates = site.nominal_rates((limit.column,))[0] * site.live.widths
            margin = limit.margin(value) / (np.linalg.norm(rates) or 1.0)
            active = bool(margin < _ACTIVE_MARGIN)
            met = None if limit.target else bool(margin >= -max(FEASIBLE, site.live.scaled_noise()))
        else:
            highest = max(found.total.pf for found in (believed, verified) if found)
            active = highest >= _ACTIVE_SHARE * limit.target
            met = meets(verified.total, limit.target) if verified else None
        results.append(
            ConstraintResult(
                name=limit.label,
                units=limit.units,
                lower=limit.lower if np.isfinite(limit.lower) else None,
                upper=limit.upper if np.isfinite(limit.upper) else None,
                target=limit.target,
                value=value,
                active=bool(active),
                met=met,
                estimate=estimate_of(site, believed, active and not verified) if believed else None,
                verified=estimate_of(site, verified, active) if verified else None,
                sample=tuple(verification.samples[limit].tolist())
                if active and limit in verification.samples
                else (),
            )
        )
    return results


def _message(solution: Solution) -> str:
    if solution.converged and solution.feasible:
        return "Converged."
    if solution.converged:
        return (
            "The targets are out of reach: no design that was found within the bounds meets every "
            "constraint. This is the nearest."
        )
    which = "the best" if solution.feasible else "infeasible, and the nearest"
    obstacle = (
        f" Its last step back was from this: {solution.obstacle}" if solution.obstacle else ""
    )
    return f"The optimizer stopped before it converged. This design is {which} it found.{obstacle}"
