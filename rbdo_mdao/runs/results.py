"""From what a run found to the records that users get."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.measurement import Measured, meets
from rbdo_mdao.assessment.tolerances import rank_tolerances
from rbdo_mdao.assessment.verification import Verification, all_met, is_active
from rbdo_mdao.evaluation.derivatives import NOISE_IN_DEVIATIONS
from rbdo_mdao.evaluation.events import Logic, members_of
from rbdo_mdao.evaluation.live_model import LiveModel, ModelAtDesign, columns_of
from rbdo_mdao.optimization.optimum import Optimum
from rbdo_mdao.optimization.outer_loop import Solution
from rbdo_mdao.optimization.stage import FEASIBLE
from rbdo_mdao.problem.design_problem import Event, Limit, System
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.results.evidence import Allocation, Audit, ConstraintResult, Estimate
from rbdo_mdao.results.named import Named
from rbdo_mdao.results.wording import listed

Rates = Callable[[int], Array]

# A member is active if it has at least this share of an active system's failures.
_ACTIVE_SHARE = 0.05
_ACTIVE_MARGIN = 1e-4
_RARE = 0.25
_UNRESOLVED = 1e-11
_ROUNDING = 1e-12
_NOTABLE_NOISE = 2e-3
_UNACCOUNTED = "its estimate leaves out something that the run saw, as a warning tells"


def estimate_of(
    at_design: ModelAtDesign, measured: Measured, ranked: bool, advise: bool = True
) -> Estimate:
    total, labels = measured.total, [at_design.problem.labels[i] for i in at_design.random]
    points = [at_design.inputs(point.u[None])[0, at_design.random] for point in total.design_points]
    shares = sorted(measured.shares.items(), key=lambda item: -item[1])
    highest = total.interval[1] if total.interval else total.pf
    tails = at_design.transform.cautions(highest, measured.limit.target)
    fields = _probability(at_design, total, measured.doubt)
    fields["warnings"] += tails
    return Estimate(
        **fields,
        calls=measured.calls,
        sides=Named((name, float(side.pf)) for name, side in measured.sides.items()),
        design_points=tuple(Named(zip(labels, x.tolist(), strict=True)) for x in points),
        tolerances=rank_tolerances(at_design, measured, advise) if ranked else (),
        shares=Named((limit.label, float(share)) for limit, share in shares),
    )


def union_estimate(at_design: ModelAtDesign, union: Probability | None) -> Estimate | None:
    return Estimate(**_probability(at_design, union)) if union else None


def _probability(at_design: ModelAtDesign, found: Probability, doubt: str = "") -> dict[str, Any]:
    warnings = found.warnings
    if found.undefined and not any("undefined" in text for text in warnings):
        warnings += ("the model was undefined at some points, which count as failures.",)
    return {
        "pf": float(found.pf),
        "beta": float(found.beta),
        "method": found.method,
        "interval": found.interval and (float(found.interval[0]), float(found.interval[1])),
        "warnings": at_design.live.evaluator.failures.explained(warnings),
        "undefined": found.undefined,
        "doubt": doubt or (_UNACCOUNTED if found.doubtful else ""),
        "audit": found.audit and Audit(**vars(found.audit)),
    }


def units_of(live: LiveModel) -> Named[str | None]:
    model = live.problem
    units = {n: model.units[model.design_elements[n][0]] for n in model.means_by_name(model.start)}
    units |= {
        n: model.design_units[model.mean_count + at[0]]
        for n, at in model.tolerances.elements.items()
    }
    units |= {name: port.units for name, (port, _) in model.reported.items()}
    if model.objective_name:
        units.setdefault(model.objective_name, model.objective_units)
    return Named(units)


def with_model_warnings(live: LiveModel, *warnings: str) -> tuple[str, ...]:
    members = set(members_of(live.problem.systems))
    loose = [repr(mode.label) for mode in live.problem.modes if mode not in members]
    subject = f"mode {loose[0]} is" if len(loose) == 1 else f"modes {listed(loose)} are"
    unbound = (
        f"The failure {subject} in no system's minimal cut sets, and a mode binds only through a "
        "system. Name it in add_system, or use add_constraint."
    )
    own = [unbound] * bool(loose) + derivative_warnings(live)
    failures = live.evaluator.failures
    own += [*live.timeout_warnings(), *failures.passed_over()]
    return (
        *failures.explained(warnings),
        *live.problem.warnings,
        *live.problem.variables.warnings,
        *own,
    )


def derivative_warnings(live: LiveModel) -> list[str]:
    warnings = []
    if (noise := live.derivatives.noise) > _NOTABLE_NOISE:
        warnings.append(
            f"The model's outputs are noisy, by about {noise / NOISE_IN_DEVIATIONS:.1g} of their "
            "scatter, so this result is rough. Print more digits, or tighten its solvers."
        )
    names = defaultdict(list)
    for port, reason in live.derivatives.dropped().items():
        names[reason].append(repr(live.evaluator.backend.recipe.outputs[port].name))
    for reason, outputs in names.items():
        subject = f"The model's derivatives of {listed([*dict.fromkeys(outputs)])}"
        if reason:
            warnings.append(f"{subject} were not used, as {reason}. That costs more points.")
        else:
            warnings.append(
                f"{subject} are missing or disagree with its values, so they were differenced."
            )
    return warnings


def reported_outputs(at_design: ModelAtDesign) -> Named[Any]:
    outputs = {}
    for name, (port, columns) in at_design.problem.reported.items():
        values = at_design.nominal(tuple(range(columns.start, columns.stop)), linearize=False)
        outputs[name] = (
            float(values[0]) if port.whole_size == 1 else values.reshape(port.elements.shape)
        )
    return Named(outputs)


def design_fields(
    optimum: Optimum, verification: Verification, rates: Rates | None = None
) -> dict[str, Any]:
    """The fields of a `Result` that describe the design and its constraints.

    `rates` gives an output's derivatives to the design, if the model is not to be asked for them.
    """
    solution, at_design = optimum.solution, optimum.solution.point.at_design
    model = at_design.problem
    sign = model.sense
    rows = _Rows(
        optimum, verification, rates or (lambda column: at_design.nominal_rates((column,))[0])
    )
    limits, systems = [*map(rows.limit, model.limits)], [*map(rows.system, model.systems)]
    constraints = [*limits, *systems]
    verdict = all_met([c.met for c in (*limits, *(s for s in systems if s.target))])
    is_verified = any(c.verified and c.target for c in constraints)
    if verdict and not solution.feasible:
        # Verification outweighs what the method believed, but shows no optimum.
        solution = replace(solution, feasible=is_verified, converged=False)
    is_open = is_verified and not solution.converged
    if not solution.feasible and not (verdict is None and is_open):
        verdict = False
    reference = optimum.deterministic
    return {
        "x": Named(model.means_by_name(at_design.design)),
        "std": Named(model.std_by_name(at_design.design)),
        "allocation": _allocation(at_design, constraints),
        "units": units_of(at_design.live),
        "objective_name": model.objective_name,
        "objective": float(sign * solution.point.objective),
        "maximize": model.maximize,
        "deterministic_objective": reference and float(sign * reference.point.objective),
        "objective_resolution": _UNRESOLVED * optimum.objective_scale,
        "constraints": Named((constraint.name, constraint) for constraint in constraints),
        "modes": Named((mode.label, rows.mode(mode)) for mode in model.modes),
        "converged": solution.converged and solution.feasible,
        "out_of_reach": solution.converged and not solution.feasible,
        "feasible": solution.feasible,
        "message": _message(solution),
        "meets_targets": verdict,
        "any_failure": union_estimate(at_design, verification.any_failure),
        "warnings": with_model_warnings(at_design.live, *optimum.warnings, *verification.warnings),
        "plane": verification.plane,
    }


def _allocation(at_design: ModelAtDesign, constraints: list[ConstraintResult]) -> Named[Allocation]:
    model, free = at_design.problem, at_design.problem.tolerances
    # d pf / d ln(std), over all that has a target.
    blame: dict[str, float] = defaultdict(float)
    for ranked in (one for row in constraints if row.target for one in row.tolerances):
        blame[ranked.name] += max(ranked.derivative * ranked.std, 0.0)
    total, costs, before = sum(blame.values()), free.costs(at_design.std), free.costs(free.stated)
    priced = (free.lower <= free.stated * (1 + _ROUNDING)) & (
        free.stated <= free.upper * (1 + _ROUNDING)
    )
    return Named(
        (
            model.labels[i],
            Allocation(
                units=model.units[i],
                std=float(at_design.std[at]),
                cost=float(costs[at]),
                std_before=float(free.stated[at]),
                cost_before=float(before[at]) if priced[at] else None,
                lower=float(free.lower[at]),
                upper=float(free.upper[at]),
                share=blame[model.labels[i]] / total if total else None,
            ),
        )
        for at, i in enumerate(free.inputs)
    )


class _Rows:
    """The record of each constraint, mode and system at the optimum."""

    def __init__(self, optimum: Optimum, verification: Verification, rates: Rates) -> None:
        self._solution = optimum.solution
        self._at_design = at_design = optimum.solution.point.at_design
        self._believed = {one.limit: one for one in optimum.believed.values()}
        self._verified = verification.measured
        self._samples, self._rates = verification.samples, rates
        # Tighter tolerances are no remedy for a search that has failed.
        self._advise = optimum.solution.converged
        limits = [*at_design.problem.limits, *at_design.problem.modes]
        values = at_design.nominal(columns_of(limits), linearize=False).tolist() if limits else []
        self._values = dict(zip(limits, values, strict=True))
        self._blamed = {
            limit
            for event, measured in self._verified.items()
            for limit, share in measured.shares.items()
            if share >= _ACTIVE_SHARE and self._is_active(event)
        }

    def limit(self, limit: Limit) -> ConstraintResult:
        if limit.target and (limit in self._believed or limit in self._verified):
            return self._measured(limit, self._output(limit, self._is_active(limit), None))
        at_design = self._at_design
        rates = self._rates(limit.column) * at_design.live.widths
        margin = limit.margin(self._values[limit]) / (np.linalg.norm(rates) or 1.0)
        slight = margin >= -FEASIBLE - at_design.live.scaled_noise()
        holds = self._solution.feasible or (slight and limit not in self._solution.broken)
        met: bool | None = bool(holds)
        if limit.target:
            # A limit that is broken at the means fails about half of the time, or more.
            met = False if margin < -_ACTIVE_MARGIN and limit.target < _RARE else None
        return self._output(limit, bool(margin < _ACTIVE_MARGIN), met)

    def mode(self, mode: Limit) -> ConstraintResult:
        return self._output(mode, mode in self._blamed, None)

    def system(self, system: System) -> ConstraintResult:
        logic, outputs = Logic(system), np.array([[self._values[m] for m in system.members]])
        holding = logic.cut_margins(logic.side_margins(outputs)) >= 0
        cuts = (tuple(side.limit.label for side in cut) for cut in system.cuts)
        row = ConstraintResult(
            name=system.label,
            units=None,
            lower=None,
            upper=None,
            target=system.target,
            value=float((~holding).sum()),
            active=self._is_active(system),
            met=None,
            fails_if=tuple(dict.fromkeys(cuts)),
        )
        return self._measured(system, row)

    def _is_active(self, event: Event) -> bool:
        found = self._believed.get(event), self._verified.get(event)
        return is_active(event, *(one.total for one in found if one))

    def _output(self, limit: Limit, active: bool, met: bool | None) -> ConstraintResult:
        shown = (active or limit in self._blamed) and limit in self._samples
        return ConstraintResult(
            name=limit.label,
            units=limit.units,
            lower=limit.lower if np.isfinite(limit.lower) else None,
            upper=limit.upper if np.isfinite(limit.upper) else None,
            target=limit.target,
            value=self._values[limit],
            active=active,
            met=met,
            sample=tuple(self._samples[limit].tolist()) if shown else (),
        )

    def _measured(self, event: Event, row: ConstraintResult) -> ConstraintResult:
        at_design, believed, verified = (
            self._at_design,
            self._believed.get(event),
            self._verified.get(event),
        )
        ranked = row.active and not verified
        if believed and believed.total.index == np.inf and not believed.total.doubtful:
            # That a search found no failure within reach is no news of an inactive limit.
            believed = replace(believed, total=replace(believed.total, warnings=()))
        return replace(
            row,
            met=meets(verified.total, event.target) if verified and event.target else None,
            estimate=estimate_of(at_design, believed, ranked, self._advise) if believed else None,
            verified=estimate_of(at_design, verified, row.active, self._advise)
            if verified
            else None,
        )


def _message(solution: Solution) -> str:
    if solution.converged and solution.feasible:
        return "Converged."
    if solution.converged:
        return (
            "The targets are out of reach: no design that was found within the bounds meets every "
            "constraint. This is the nearest."
        )
    obstacle = (
        f" Its last step back was from this: {solution.obstacle}" if solution.obstacle else ""
    )
    if solution.feasible:
        best = "The optimizer stopped before it converged. This design is the best it found."
        return best + obstacle
    return (
        "The search failed: the optimizer stopped before it converged. This design is infeasible, "
        f"and the nearest it found; a feasible one may exist.{obstacle}"
    )
