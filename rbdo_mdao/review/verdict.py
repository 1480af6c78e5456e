"""What a record means, in sentences: are the targets met, at what cost, and what to do if not."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from rbdo_mdao.results.evidence import ConstraintResult, Estimate, Tolerance
from rbdo_mdao.results.records import Assessment, Result, Sweep
from rbdo_mdao.results.wording import (
    bound,
    counted,
    interval,
    limits,
    listed,
    number,
    probability,
    probability_beside,
    quantity,
    share,
)
from rbdo_mdao.review.selection import (
    audits_of,
    binding,
    excess,
    is_narrow,
    search_ended,
    undecided,
)

_MOST_NAMED = 3  # The tables have the rest.
_SAME_OBJECTIVE = 1e-5
_TOO_FEW, _TOO_CLOSE = "There are too few runs to tell", "It is too close to call"
_USE_AUTO = 'Use the method "auto", which designs for the true probabilities.'
_SEARCH_AGAIN = 'Try another start, tighter bounds or optimizer="pso".'


def of_result(result: Result) -> list[str]:
    return [*findings(result), *advice(result)]


def findings(result: Result) -> list[str]:
    """The sentences that say how a design stands."""
    if result.more_points:
        return [_cut_short(result), *_so_far(result), *_evidence(result), *_doubts(result)]
    if not (result.feasible or search_ended(result)):
        which = "a better design" if result.meets_targets else "such a design"
        return [_standing(result), f"The optimizer did not converge, so {which} may exist."]
    sentences = [
        _standing(result),
        *_evidence(result),
        *_doubts(result),
        *_cost(result),
        *_chosen_tolerances(result),
    ]
    if not search_ended(result):
        sentences.insert(0, "The optimizer did not converge, so this design may not be the best.")
    return sentences


def advice(result: Result) -> list[str]:
    """The next step, where a target is missed or undecided."""
    if result.more_points:
        return [_go_on(result)]
    if not (result.feasible or search_ended(result)):
        return [_SEARCH_AGAIN]
    missed = _missed(result)
    if not missed:
        if not result.feasible:
            return ["Widen the bounds, relax the limits or try another start."]
        if result.meets_targets is not None or not undecided(result):
            return []
        if _is_close(result):
            return ["A slightly stricter target, or a larger verification budget, may decide it."]
        return ["A larger verification budget would tell more."]
    by_another_method = result.feasible and result.method != "auto"
    if not search_ended(result):
        return [_USE_AUTO if by_another_method else _SEARCH_AGAIN]
    steps = [
        step
        for c in missed[:_MOST_NAMED]
        for step in (*_leading_mode(c.name, c.verified), *_tighten(c.name, c.tolerances))
    ]
    if by_another_method:
        return [_USE_AUTO, *steps]
    if any(t.needed_std is not None for c in missed for t in c.tolerances):
        return steps
    return [*steps, "Tighten several tolerances, widen the bounds or relax the target."]


def _cut_short(result: Result) -> str:
    if search_ended(result):
        return "The search converged, but the budget left too few points to check its design."
    spent = counted((result.calls + result.verification_calls).values, "model point")
    return (
        f"The budget ran out after {spent}. This is the best design so far, and a better one may "
        "exist."
    )


def _so_far(result: Result) -> list[str]:
    """Of a search that was cut short, which has not failed however far off its design is."""
    broken = [c for c in result.constraints.values() if c.target is None and c.met is False]
    if faults := [*map(_violation, broken), *(_miss(c, False) for c in _missed(result))]:
        return [f"It is not feasible yet: {_clauses(faults)}."]
    return [_standing(replace(result, feasible=True))]


def _go_on(run: Result | Assessment) -> str:
    how = "Resume it" if run.folder else "Run it again"
    return (
        f"It needs about {run.more_points:,} more points. {how} with a budget of about "
        f"{_advised_budget([run]):,}."
    )


def _advised_budget(runs: Iterable[Result | Assessment]) -> int:
    """That of each part of a call is a total for all of them. Zero if none lacks points."""
    totals = [0]
    for run in (run for run in runs if run.more_points):
        checks = run.verification_calls.values if isinstance(run, Result) else 0
        totals.append(run.calls.values + checks + run.more_points)
    return max(totals)


def advice_among(results: Mapping[str, Result], name: str) -> list[str]:
    """The advice for the design `name`, worded to stand below several."""
    if total := _advised_budget(results.values()):
        return [f"Together they need a budget of about {total:,}."]
    steps = advice(results[name])
    untried = all(result.method != "auto" for result in results.values())
    own = [step for step in steps if step != _USE_AUTO]
    if own:
        own[0] = f"From the design of {name}: {own[0][0].lower()}{own[0][1:]}"
    return [_USE_AUTO, *own] if untried and _USE_AUTO in steps else own


def of_several(outcomes: Mapping[str, str]) -> str:
    """Which of several designs meet their targets, from the outcome of each."""
    kinds = set(outcomes.values())
    if kinds <= {"no targets"}:
        return "No constraint has a reliability target."
    if kinds == {"met"}:
        return "Every design meets its targets."
    if met := [name for name, outcome in outcomes.items() if outcome == "met"]:
        return f"The targets are shown to be met by {listed(met, 8)}."
    if kinds <= {"missed", "out of reach"}:
        return "No design meets its targets."
    return "No design is shown to be an optimum that meets its targets."


def of_sweep(sweep: Sweep) -> list[str]:
    points = sorted(zip(sweep.targets, sweep.results, strict=True), key=lambda p: -p[0])
    reached = [(t, r) for t, r in points if r.feasible and r.converged]
    sentences = []
    if len(reached) > 1:
        (loose, first), (tight, last) = reached[0], reached[-1]
        sentences.append(
            f"As the allowed failure probability falls from {probability(loose)} to "
            f"{probability(tight)}, {last.objective_name} goes from {number(first.objective, 4)} "
            f"to {quantity(last.objective, last.units.get(last.objective_name), 4)}."
        )
    unsure = [(t, r) for t, r in points if r.feasible and r.meets_targets is None]
    trusted = [(t, r) for t, r in unsure if not _doubts(r)]
    groups = {
        "The target is met at": [t for t, r in points if r.feasible and r.meets_targets],
        "It is missed at": [t for t, r in points if r.feasible and r.meets_targets is False],
        "It is in doubt at": [t for t, r in unsure if _doubts(r)],
        "It is too close to call at": [t for t, r in trusted if _is_close(r)],
        "There are too few runs to tell at": [
            t for t, r in trusted if undecided(r) and not _is_close(r)
        ],
        "It is unverified at": [t for t, r in trusted if not undecided(r)],
        "It is out of reach at": [t for t, r in points if r.out_of_reach],
        "The budget ran out at": [t for t, r in points if r.more_points],
        "The search failed at": [t for t, r in points if _has_failed(r)],
        "The optimizer did not converge at": [
            t for t, r in points if r.feasible and not r.converged
        ],
    }
    for opening, targets in groups.items():
        if targets:
            sentences.append(f"{opening} {listed([probability(t) for t in targets], 8)}.")
    sentences += next(filter(None, (_doubts(r) for _, r in points)), [])
    if out_of_reach := [r for _, r in points if r.out_of_reach]:
        sentences += [_standing(out_of_reach[0]), *advice(out_of_reach[0])]
    if any(_has_failed(r) for _, r in points):
        sentences += ["Where the search failed, a design may exist.", _SEARCH_AGAIN]
    if total := _advised_budget(sweep.results):
        sentences.append(f"The sweep needs a budget of about {total:,} in all.")
    return sentences


def _has_failed(result: Result) -> bool:
    return not (result.feasible or result.out_of_reach or result.more_points)


def of_assessment(assessment: Assessment) -> list[str]:
    def rate(name: str) -> str:
        target = assessment.targets.get(name)
        against = "" if target is None else f" (target {probability(target)})"
        return f"{name} fails {_how_often(assessment[name], target)} of the time{against}"

    def over_target(name: str) -> float:
        return assessment[name].pf / (assessment.targets.get(name) or 1.0)

    if not assessment.estimates:
        return ["There is no constraint to assess."]
    if all(math.isnan(estimate.pf) for estimate in assessment.values()):
        return ["The budget ran out before any probability was known.", _go_on(assessment)]
    targeted = [name for name in assessment if assessment.targets.get(name) is not None]
    ranked = sorted(targeted or binding(assessment), key=over_target, reverse=True)
    over = [name for name in ranked if over_target(name) > 1]
    if not targeted:
        sentences = [f"With no target set, the likeliest failure is this: {rate(ranked[0])}."]
    elif assessment.meets_targets:
        sentences = [f"Every target is met. The nearest: {rate(ranked[0])}."]
    elif assessment.meets_targets is None:
        unsure = f"It is not certain that the targets are met: {rate(ranked[0])}."
        sentences = _open_questions(assessment) or [unsure]
    else:
        sentences = [f"The targets are not met: {_clauses(map(rate, over or ranked[:1]))}."]
        if mostly := [name for name in over if assessment[name].pf > 0.5]:
            is_silent = any(assessment[name].undefined for name in mostly)
            remedy = "first see why the model gave no value" if is_silent else "change the design"
            sentences.append(f"Tighter tolerances will not mend {listed(mostly)}: {remedy}.")
        for name in [] if mostly else over[:_MOST_NAMED]:
            sentences += _leading_mode(name, assessment[name])
            sentences += _tighten(name, assessment[name].tolerances)
    sentences += _evidence(assessment)
    sentences += _in_doubt({name: assessment[name].doubt for name in ranked})
    if any(estimate.interval is None for estimate in assessment.values()):
        sentences.append(
            "These are approximations, with an unknown error; a larger budget gives an interval."
            if assessment.method in ("auto", "kriging")
            else f'The method "{assessment.method}" approximates, with an unknown error; '
            '"auto" gives an interval.'
        )
    return sentences


def price(result: Result) -> float | None:
    """How much worse the objective is than the deterministic one, as a fraction of that."""
    base = result.deterministic_objective
    if base is not None and _same_objective(result, base):
        return 0.0
    if not base or abs(base) <= result.objective_resolution:
        return None
    if not math.isfinite(base * result.objective) or base * result.objective < 0:
        return None
    return (base - result.objective if result.maximize else result.objective - base) / abs(base)


def _same_objective(result: Result, base: float) -> bool:
    noise = result.objective_resolution
    return math.isclose(result.objective, base, rel_tol=_SAME_OBJECTIVE, abs_tol=noise)


def _standing(result: Result) -> str:
    missed = _missed(result)
    broken = [c for c in result.constraints.values() if c.target is None and c.met is False]
    faults = _clauses([*map(_violation, broken), *(_miss(c, result.feasible) for c in missed)])
    if not result.feasible:
        opening = "No design was found within the bounds that meets the targets"
        if not search_ended(result):
            opening = "The search failed to find a design that meets the targets"
        if result.meets_targets and any(c.verified for c in result.constraints.values()):
            check = "an audited surrogate" if audits_of(result) else "verification"
            return (
                f"The method found no design that it believes meets the targets, yet {check} "
                "shows that this one does."
            )
        if len(missed) == 1 and not broken:
            (only,) = missed
            known = only.verified or only.estimate
            if known:
                return (
                    f"{opening}: the lowest failure probability found for {only.name} is "
                    f"{_how_often(known, only.target)}{'' if only.verified else ' (unverified)'}, "
                    f"against a target of {probability(only.target)}."
                )
        return f"{opening}; at the nearest one, {faults}." if faults else f"{opening}."
    if faults or result.meets_targets is False:
        return f"The targets are not met: {faults}." if faults else "The targets are not met."
    if all(c.target is None for c in result.constraints.values()):
        watched = _clauses(
            f"{c.name} fails {_how_often(c.verified, None)} of the time"
            for c in result.constraints.values()
            if c.verified
        )
        within = "No constraint has a reliability target; the design is within its limits"
        return f"{within}, and {watched}." if watched else f"{within}."
    if result.meets_targets:
        how = "" if _evidence(result) else ", as verified by sampling the model"
        return f"Every target is met{how}.{_nearest(result)}"
    if questions := _open_questions(result):
        return " ".join(questions)
    if any(c.verified and c.target and c.met is None for c in result.constraints.values()):
        return "The targets are not shown to be met."
    return "The design is not verified, so it is not known whether the targets are met."


def _nearest(result: Result) -> str:
    """Of the targets that bind, the one with the least to spare."""
    binds = [c for c in result.constraints.values() if c.active and c.target]
    if not binds or not (c := max(binds, key=excess)).verified:
        return ""
    often, target = _how_often(c.verified, c.target), probability(c.target)
    return f" The nearest: {c.name} fails {often} of the time (target {target})."


def _is_close(result: Result) -> bool:
    narrow = [is_narrow(estimate) for estimate, _ in undecided(result).values()]
    return bool(narrow) and all(narrow)


def _open_questions(run: Result | Assessment) -> list[str]:
    """A sentence for the wide intervals that hold their targets, and one for the narrow."""
    clauses: dict[str, list[str]] = {_TOO_FEW: [], _TOO_CLOSE: []}
    for name, (estimate, target) in undecided(run).items():
        often = interval(estimate.interval) if estimate.interval else _how_often(estimate, target)
        clauses[_TOO_CLOSE if is_narrow(estimate) else _TOO_FEW].append(
            f"{name} fails {often} of the time (target {probability(target)})"
        )
    return [
        f"{opening} whether the targets are met: {_clauses(each)}."
        for opening, each in clauses.items()
        if each
    ]


def _evidence(run: Result | Assessment) -> list[str]:
    """The limits of one run share their surrogate's runs and its audit."""
    if not (audits := audits_of(run)):
        return []
    rows = run.constraints.items() if isinstance(run, Result) else ()
    sampled = any(c.verified and name not in audits for name, c in rows)
    audit, whose = next(iter(audits.values())), f" for {listed(list(audits))}" * sampled
    return [
        f"The evidence{whose} is a surrogate audited by {counted(len(audit.real), 'run')} of the "
        f"model, of {audit.runs:,} in all. A narrow band of failures could lie between so few."
    ]


def _doubts(result: Result) -> list[str]:
    return _in_doubt({name: c.doubt for name, c in result.constraints.items()})


def _in_doubt(reasons: Mapping[str, str]) -> list[str]:
    concerned: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        if reason:
            concerned.setdefault(reason, []).append(name)
    return [
        f"The failure probability of {listed(names)} is in doubt: {reason}."
        for reason, names in list(concerned.items())[:_MOST_NAMED]
    ]


def _leading_mode(name: str, estimate: Estimate | None) -> list[str]:
    """The member with the largest share, where they are not all alike."""
    shares = list(estimate.shares.items()) if estimate else []
    if not shares or share(shares[0][1]) == share(shares[-1][1]):
        return []
    return [f"The failures of {name} involve {shares[0][0]} most often ({share(shares[0][1])})."]


def _missed(result: Result) -> list[ConstraintResult]:
    """The constraints that miss their target probability, worst first."""

    missed = [
        c
        for c in result.constraints.values()
        if c.target is not None
        and (c.met is False or (c.met is None and not result.feasible and excess(c) > 1))
    ]
    return sorted(missed, key=excess, reverse=True)


def _miss(c: ConstraintResult, feasible: bool) -> str:
    target = f"(target {probability(c.target)})"
    if c.verified is None:
        if c.estimate is None:
            return f"{_violation(c)}, even at the means"
        believed = _how_often(c.estimate, c.target)
        return f"{c.name} is believed to fail {believed} of the time {target}"
    really = _how_often(c.verified, c.target)
    if feasible and c.estimate and probability(c.estimate.pf, 2) != probability(c.verified.pf, 2):
        how = "by an audited surrogate" if c.verified.audit else "really"
        return (
            f"{c.name} is believed to fail {probability(c.estimate.pf, 2)} of the time, "
            f"but {how} fails {really} of the time {target}"
        )
    return f"{c.name} fails {really} of the time {target}"


def _violation(c: ConstraintResult) -> str:
    wanted = (
        number(c.lower) if c.lower is not None and c.lower == c.upper else limits(c.lower, c.upper)
    )
    return f"{c.name} is {quantity(c.value, c.units)} and should be {wanted}"


def _how_often(estimate: Estimate, target: float | None) -> str:
    if ceiling := bound(estimate):
        return f"less than {probability(ceiling, 2)}"
    return f"about {probability_beside(estimate.pf, target)}"


def _clauses(clauses: Iterable[str]) -> str:
    every = list(clauses)
    rest = [f"and {len(every) - _MOST_NAMED} more"] if len(every) > _MOST_NAMED else []
    return "; ".join([*every[:_MOST_NAMED], *rest])


def _cost(result: Result) -> list[str]:
    base, fraction = result.deterministic_objective, price(result)
    if base is None or result.method == "deterministic" or not math.isfinite(result.objective):
        return []
    if _same_objective(result, base):
        return ["The objective is that of the deterministic design: reliability costs nothing."]
    side = "worse" if (result.objective < base) == result.maximize else "better"
    if fraction is None:
        size = f"{side} than"
    elif base > 0 and result.objective > 3 * base:
        size = f"{number(result.objective / base, 3)} times"
    else:
        size = f"{number(100 * abs(fraction), 3)}% {side} than"
    digits = 4 if number(result.objective, 4) != number(base, 4) else 6
    units = result.units.get(result.objective_name)
    both = f"{number(result.objective, digits)} against {quantity(base, units, digits)}"
    return [f"The objective is {size} the deterministic design's ({both})."]


def _chosen_tolerances(result: Result) -> list[str]:
    """Which standard deviations the design needs, what they cost, and what finding them took."""
    if not (chosen := result.allocation):
        return []
    # The tightened ones ask something of the workshop, so they come first.
    names = sorted(chosen, key=lambda name: chosen[name].std / chosen[name].std_before)
    stds = [
        f"{quantity(chosen[name].std, chosen[name].units, 3)} for {name} "
        f"(was {number(chosen[name].std_before, 3)})"
        for name in names
    ]
    units = result.units.get(result.objective_name)
    cost = quantity(sum(one.cost for one in chosen.values()), units, 3)
    before = [one.cost_before for one in chosen.values()]
    if None not in before:
        cost += f" (was {number(sum(filter(None, before)), 3)})"
    points = counted((result.calls + result.verification_calls).values, "model point")
    opening = "standard deviations are" if len(stds) > 1 else "standard deviation is"
    return [
        f"The chosen {opening} {listed(stds)}, at a cost of {cost}.",
        f"The run took {points} in all.",
    ]


def _tighten(name: str, tolerances: Sequence[Tolerance]) -> list[str]:
    """Name the tolerance whose smallest relative cut meets the target."""
    cuts = [(t.needed_std, t) for t in tolerances if t.needed_std and t.needed_std < t.std]
    if cuts:
        needed, best = max(cuts, key=lambda cut: cut[0] / cut[1].std)
        digits = 2 if needed < 0.95 * best.std else 3
        return [
            f"To meet the target of {name}, tighten the standard deviation of {best.name} from "
            f"{number(best.std, 3)} to about {quantity(needed, best.units, digits)}."
        ]
    if tolerances and tolerances[0].effect > 0:
        return [f"The scatter of {tolerances[0].name} matters most to {name}."]
    return []
