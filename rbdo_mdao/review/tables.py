"""The tables of one design, one assessment, one sweep, and of several runs side by side."""

import math
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter

from rbdo_mdao.results.evidence import Calls, ConstraintResult, Estimate, Spread
from rbdo_mdao.results.records import AssessmentData, DesignRecord, ResultData, SweepData
from rbdo_mdao.results.wording import (
    ANY,
    estimated,
    evidence,
    interval,
    limits,
    number,
    probability,
    share,
    top,
    with_units,
)
from rbdo_mdao.review import folding
from rbdo_mdao.review.layout import MOST_RANKED, Cell, Cells, Fold, Marked, SummaryTable, marked
from rbdo_mdao.review.price import price
from rbdo_mdao.review.selection import (
    Designs,
    Events,
    choices_of,
    design_of,
    events,
    margin,
    outcome,
    ranked_tolerances,
    shares_of,
    why_undecided,
)

# The constraints whose tolerances are listed.
_MOST_CONSTRAINTS = 4
# A variable is at a bound within this share of its range.
_AT_BOUND = 1e-6
# So is a standard deviation within this share of itself, as it is shown to four digits.
_STD_AT_BOUND = 1e-4
_LAST_SECTIONS = ("Outcome", "Model evaluations", "Verification")

# The cells of one column by their rows' labels.
_Section = Mapping[str, Cell]


def of_result(result: ResultData) -> list[SummaryTable]:
    def odds(c: ConstraintResult) -> Cells:
        return probability(c.target), estimated(c.estimate), *_measured(c.verified), _met(c)

    def at_means(c: ConstraintResult) -> Cells:
        return number(c.value), limits(c.lower, c.upper)

    random = [c for c in events(result) if c.target or c.fails_if]
    checked = evidence(*(c.verified for c in random))
    probabilities = _of_limits(
        ("Failure probability", "target", "believed", checked, "95% interval", "met"), random, odds
    )
    if result.any_failure and len(random) > 1:
        probabilities.rows.append((ANY, "-", "-", *_measured(result.any_failure), ""))
    objectives = number(result.objective), number(result.deterministic_objective)
    return [
        _design(result),
        _allocation(result),
        SummaryTable(
            ("Objective", "maximum" if result.maximize else "minimum", "deterministic", "price"),
            [(_objective(result), *objectives, price(result))],
        ),
        *(_statistic(result.statistic) if result.statistic else ()),
        _of_limits(
            ("Constraint", "at the means", "limits", "state"),
            [c for c in events(result) if not c.fails_if],
            lambda c: (*at_means(c), _state(c)),
            _output,
        ),
        _of_limits(
            ("Failure mode", "at the means", "limits"), [*result.modes.values()], at_means, _output
        ),
        probabilities,
        _shares(result),
        _tolerances(result),
    ]


def of_assessment(assessment: AssessmentData) -> list[SummaryTable]:
    titles = "estimate", "95% interval", "beta"
    modes = [c for c in events(assessment) if c.name in assessment.modes]
    others = [c for c in events(assessment) if c.name not in assessment.modes]
    probabilities = _of_limits(
        ("Failure probability", "target", *titles),
        others,
        lambda c: (probability(c.target), *_with_index(assessment[c.name])),
    )
    if assessment.any_failure and len(others) > 1:
        probabilities.rows.append((ANY, "-", *_with_index(assessment.any_failure)))
    return [
        of_designs(("Design", "value"), [choices_of(assessment)]),
        probabilities,
        _of_limits(("Failure mode", *titles), modes, lambda c: _with_index(assessment[c.name])),
        _shares(assessment),
        _tolerances(assessment),
    ]


def of_sweep(sweep: SweepData) -> list[SummaryTable]:
    rows: list[Cells] = []
    checks = []
    for target, result in zip(sweep.targets, sweep.results, strict=True):
        swept = [c.verified for c in events(result) if c.target == target and c.verified]
        checks += swept
        worst = estimated(max(swept, key=attrgetter("pf"), default=None))
        cells = number(result.objective), price(result), worst, marked(outcome(result))
        rows.append((probability(target), *cells, f"{result.calls.values:,}"))
    header = "Allowed", "objective", "price", f"worst {evidence(*checks)}", "outcome", "points"
    return [
        SummaryTable(header, rows),
        of_designs(("Design", *map(probability, sweep.targets)), [*map(choices_of, sweep.results)]),
    ]


def of_designs(header: Sequence[str], designs: Sequence[Mapping[str, float]]) -> SummaryTable:
    columns = [{label: number(value) for label, value in design.items()} for design in designs]
    return SummaryTable(header, _joined(columns), folding.of_designs(designs))


def side_by_side(runs: Designs) -> SummaryTable:
    """One table with a column a run. Runs of different studies leave gaps."""
    columns = [_sections(run) for run in runs.values()]
    titles = dict.fromkeys(title for column in columns for title in column)
    rows: list[Cells] = []
    for title in sorted(titles, key=_LAST_SECTIONS.__contains__):
        if section := _joined([column.get(title, {}) for column in columns]):
            rows += [(title,), *section]
    design = folding.of_designs(map(choices_of, runs.values()))
    worst = folding.of_limits({name: events(run) for name, run in runs.items()}, _title)
    fold = Fold(design.hidden | worst.hidden, design.sentences + worst.sentences)
    return SummaryTable(("", *runs), rows, fold)


def _joined(columns: Sequence[_Section]) -> list[Cells]:
    """A row for each label under which some column has a figure."""
    labels = dict.fromkeys(label for column in columns for label in column)
    rows = [(label, *(column.get(label, "-") for column in columns)) for label in labels]
    return [row for row in rows if set(row[1:]) != {"-"}]


def _sections(run: DesignRecord) -> dict[str, _Section]:
    sections: dict[str, _Section] = {
        "Design": {label: number(value) for label, value in choices_of(run).items()},
        "Objective": {},
        "Outcome": {
            "any constraint fails": estimated(run.any_failure),
            "targets": marked(outcome(run)),
        },
        "Model evaluations": _counts(run.calls),
    }
    if isinstance(run, AssessmentData):
        labels = "target pf", "estimated pf", "95% interval", "beta"
        for c in events(run):
            cells = probability(c.target), *_with_index(run[c.name])
            sections[_title(c)] = dict(zip(labels, cells, strict=True))
    if isinstance(run, ResultData):
        sections["Objective"] = {
            _objective(run): number(run.objective),
            "price of reliability": price(run),
        }
        sections["Verification"] = _counts(run.verification_calls)
        for c in events(run):
            pf, ends = _measured(c.verified)
            is_audited = c.verified and c.verified.audit
            sections[_title(c)] = {
                "at the means": "-" if c.fails_if else number(c.value),
                "target pf": probability(c.target),
                "believed pf": estimated(c.estimate),
                "verified pf": "-" if is_audited else pf,
                "audited pf": pf if is_audited else "-",
                "95% interval": ends,
                "met": _met(c),
            }
    return sections


def _counts(calls: Calls) -> _Section:
    return {"points": f"{calls.values:,}", "gradients": f"{calls.gradients:,}"}


def _title(c: ConstraintResult) -> str:
    if c.fails_if:
        return f"System {c.name}"
    if c.lower is None and c.upper is None:
        return f"Failure of {c.name}"
    return f"{_output(c)} {limits(c.lower, c.upper)}"


def _output(c: ConstraintResult) -> str:
    return with_units(c.name, c.units)


def _objective(result: ResultData) -> str:
    return with_units(result.objective_name, result.units.get(result.objective_name))


def _of_limits(
    header: Sequence[str],
    each: Events,
    cells: Callable[[ConstraintResult], Cells],
    label: Callable[[ConstraintResult], str] = attrgetter("name"),
) -> SummaryTable:
    fold = folding.of_limits({"In all": each}, label)
    return SummaryTable(header, [(label(c), *cells(c)) for c in each], fold)


def _design(result: ResultData) -> SummaryTable:
    design = design_of(result)
    rows: list[Cells] = []
    at_bound = {}
    for name, (label, value) in design.items():
        lower, upper = result.bounds.get(name, (-math.inf, math.inf))
        size = upper - lower if math.isfinite(upper - lower) else abs(value)
        at_bound[label] = _bound(value, lower, upper, _AT_BOUND * size)
        rows.append((label, *map(number, (value, lower, upper)), at_bound[label]))
    fold = folding.of_designs([dict(design.values())], at_bound)
    return SummaryTable(("Design", "value", "lower", "upper", "at bound"), rows, fold)


def _allocation(result: ResultData) -> SummaryTable:
    rows: list[Cells] = []
    stds, at_bound = {}, {}
    for name, one in result.allocation.items():
        label = with_units(name, one.units)
        stds[label] = one.std
        at_bound[label] = _bound(one.std, one.lower, one.upper, _STD_AT_BOUND * one.std)
        figures = (number(x, 4) for x in (one.std_before, one.std, one.cost_before, one.cost))
        rows.append((label, *figures, share(one.share), at_bound[label]))
    header = "std before", "std", "cost before", "cost", "share of failures", "at bound"
    return SummaryTable(("Chosen tolerance", *header), rows, folding.of_designs([stds], at_bound))


def _bound(value: float, lower: float, upper: float, atol: float) -> str:
    if value - lower <= atol:
        return "lower"
    return "upper" if upper - value <= atol else ""


def _statistic(spread: Spread) -> list[SummaryTable]:
    between = " to ".join(number(end, 5) for end in spread.interval or ()) or "-"
    figures = (number(x, 5) for x in (spread.nominal, spread.mean, spread.std, spread.verified))
    header = "Statistic", "at the means", "mean", "std", "verified", "95% interval"
    return [
        SummaryTable(header, [(spread.name, *figures, between)]),
        SummaryTable(("Objective's variance", "share"), _largest(spread.shares)),
    ]


def _shares(run: DesignRecord) -> SummaryTable:
    rows: list[Cells] = []
    for name, shares in shares_of(run).items():
        rows += [(top(name, MOST_RANKED, len(shares)),), *_largest(shares)]
    return SummaryTable(("System's failures", "share"), rows)


def _largest(shares: Mapping[str, float]) -> list[Cells]:
    return [(name, share(shares[name])) for name in list(shares)[:MOST_RANKED]]


def _tolerances(run: DesignRecord) -> SummaryTable:
    ranked = ranked_tolerances(run)
    rows: list[Cells] = []
    for name, tolerances in list(ranked.items())[:_MOST_CONSTRAINTS]:
        rows.append((top(name, folding.SHOWN, len(tolerances)),))
        for t in tolerances[: folding.SHOWN]:
            figures = (number(x, 3) for x in (t.effect, t.derivative, t.needed_std))
            rows.append((with_units(t.name, t.units), number(t.std, 4), *figures))
    if (rest := len(ranked) - _MOST_CONSTRAINTS) > 0:
        rows.append((f"and {rest} more",))
    header = "Tolerances", "std", "effect", "d pf / d std"
    if any(t.needed_std for each in ranked.values() for t in each):
        return SummaryTable((*header, "std to meet target"), rows)
    return SummaryTable(header, [row[:4] for row in rows])


def _measured(estimate: Estimate | None) -> Cells:
    return estimated(estimate), interval(estimate.interval if estimate else None)


def _with_index(estimate: Estimate) -> Cells:
    return *_measured(estimate), number(estimate.beta, 4)


def _met(c: ConstraintResult) -> Cell:
    if c.met is None:
        return marked(why_undecided([c])) if c.target else "-"
    return Marked("yes", "good") if c.met else Marked("NO", "bad")


def _state(c: ConstraintResult) -> Cell:
    if c.met is False and (margin(c, c.value) < 0 or not c.verified):
        return Marked("VIOLATED", "bad")
    return "active" if c.active else "inactive"
