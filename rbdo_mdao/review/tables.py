"""The tables of one design, one assessment, one sweep, and of several runs side by side."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

from rbdo_mdao.results.evidence import ConstraintResult, Estimate, Spread, Tolerance
from rbdo_mdao.results.records import Assessment, Result, Sweep
from rbdo_mdao.results.wording import (
    ANY,
    estimated,
    evidence,
    interval,
    limits,
    number,
    probability,
    share,
    with_units,
)
from rbdo_mdao.review import folding, verdict
from rbdo_mdao.review.folding import Fold, Standing
from rbdo_mdao.review.layout import Cell, Marked, Table
from rbdo_mdao.review.selection import (
    binding,
    choices_of,
    design_of,
    excess,
    is_narrow,
    ranked_tolerances,
    shares_of,
    undecided,
)

_MOST_TOLERANCES = 5
_MOST_RANKED_CONSTRAINTS = 4
_LARGEST_PERCENT_PRICE = 10.0
_AT_BOUND = 1e-6
_STD_AT_BOUND = 1e-4  # Of a standard deviation, which is shown to four digits.
_MOST_SHARES = 10
_APPROXIMATE = (
    1.01  # As for `meets_targets`, an approximation misses its target beyond this factor.
)
# The constraints' sections come at 0.
_SECTION_ORDER = {
    "Design": -2,
    "Objective": -1,
    "Outcome": 1,
    "Model evaluations": 2,
    "Verification": 3,
}

# A cell of a column, by section and row.
_Entry = tuple[str, str, Cell]


def of_result(result: Result) -> list[Table]:
    targeted = [c for c in result.constraints.values() if c.target is not None or c.fails_if]
    odds: list[tuple[Cell, ...]] = [
        (c.name, probability(c.target), estimated(c.estimate), *_measured(c.verified), _met(c))
        for c in targeted
    ]
    if result.any_failure and len(targeted) > 1:
        odds.append((ANY, "-", "-", *_measured(result.any_failure), ""))
    bounded = [c for c in result.constraints.values() if not c.fails_if]
    states: list[tuple[Cell, ...]] = [
        (with_units(c.name, c.units), number(c.value), limits(c.lower, c.upper), _state(c))
        for c in bounded
    ]
    modes: list[tuple[Cell, ...]] = [
        (with_units(mode.name, mode.units), number(mode.value), limits(mode.lower, mode.upper))
        for mode in result.modes.values()
    ]
    objective = (_objective(result), number(result.objective))
    checked = evidence(*(c.verified for c in targeted))
    return [
        _design(result),
        _allocation(result),
        Table(
            ("Objective", "maximum" if result.maximize else "minimum", "deterministic", "price"),
            [(*objective, number(result.deterministic_objective), _price(result))],
        ),
        *_statistic(result.statistic),
        _of_limits(("Constraint", "at the means", "limits", "state"), states, bounded),
        _of_limits(("Failure mode", "at the means", "limits"), modes, result.modes.values()),
        _of_limits(
            ("Failure probability", "target", "believed", checked, "95% interval", "met"),
            odds,
            targeted,
        ),
        _shares(shares_of(result)),
        _tolerances(ranked_tolerances(result)),
    ]


def of_values(title: str, values: Sequence[tuple[str, float]]) -> Table:
    rows: list[tuple[Cell, ...]] = [(label, number(value)) for label, value in values]
    return folding.of_design(values).table((title, "value"), rows)


def _of_limits(
    header: tuple[str, ...], rows: list[tuple[Cell, ...]], each: Iterable[ConstraintResult]
) -> Table:
    standings = {c.name: _standing(c) for c in each}
    return folding.of_limits({"": standings}).table(header, rows, standings)


def of_assessment(assessment: Assessment) -> list[Table]:
    odds: list[tuple[Cell, ...]] = [
        (name, probability(assessment.targets.get(name)), *_measured(e), number(e.beta, 4))
        for name, e in assessment.items()
        if name not in assessment.modes
    ]
    modes: list[tuple[Cell, ...]] = [
        (name, *_measured(e), number(e.beta, 4))
        for name, e in assessment.items()
        if name in assessment.modes
    ]
    if (either := assessment.any_failure) and len(odds) > 1:
        odds.append((ANY, "-", *_measured(either), number(either.beta, 4)))

    def fold(of_modes: bool) -> Fold:
        every = _standings(assessment).items()
        return folding.of_limits(
            {"": {n: s for n, s in every if (n in assessment.modes) == of_modes}}
        )

    return [
        of_values("Design", choices_of(assessment)),
        fold(False).table(
            ("Failure probability", "target", "estimate", "95% interval", "beta"), odds
        ),
        fold(True).table(("Failure mode", "estimate", "95% interval", "beta"), modes),
        _shares(shares_of(assessment)),
        _tolerances(ranked_tolerances(assessment)),
    ]


def of_sweep(sweep: Sweep) -> list[Table]:
    def worst(target: float, result: Result) -> str:
        swept = [c for c in result.constraints.values() if c.target == target]
        verified = [c.verified for c in swept if c.verified]
        return estimated(max(verified, key=lambda e: e.pf, default=None))

    if not sweep.results:
        return []
    points = list(zip(sweep.targets, sweep.results, strict=True))
    prices: list[tuple[Cell, ...]] = [
        (
            probability(t),
            number(r.objective),
            _price(r),
            worst(t, r),
            outcome(r),
            f"{r.calls.values:,}",
        )
        for t, r in points
    ]
    names = [label for label, _ in choices_of(sweep.results[0])]
    values = [[number(value) for _, value in choices_of(r)] for r in sweep.results]
    checked = evidence(*(c.verified for r in sweep.results for c in r.constraints.values()))
    return [
        Table(("Allowed", "objective", "price", f"worst {checked}", "outcome", "points"), prices),
        folding.of_design(choice for r in sweep.results for choice in choices_of(r)).table(
            ("Design", *map(probability, sweep.targets)), list(zip(names, *values, strict=False))
        ),
    ]


def side_by_side(runs: Mapping[str, Result | Assessment]) -> Table:
    """One table with a column a run. Runs of different studies leave gaps."""
    sections: dict[str, dict[str, dict[str, Cell]]] = {}
    for column, run in runs.items():
        entries = _result_entries(run) if isinstance(run, Result) else _assessment_entries(run)
        for section, label, cell in entries:
            sections.setdefault(section, {}).setdefault(label, {})[column] = cell
    design = folding.of_design(choice for run in runs.values() for choice in choices_of(run))
    worst = folding.of_limits({column: _standings(run) for column, run in runs.items()})
    hidden = {_failure_of(name) for name in worst.hidden}
    for result in (run for run in runs.values() if isinstance(run, Result)):
        hidden.update(_section(c) for c in result.constraints.values() if c.name in worst.hidden)
    rows: list[tuple[Cell, ...]] = []
    folded: set[int] = set()
    for section in sorted(sections, key=lambda s: _SECTION_ORDER.get(s, 0)):
        filled = [
            (label, *(cells.get(column, "-") for column in runs))
            for label, cells in sections[section].items()
            if any(cell != "-" for cell in cells.values())
        ]
        for row in [(section,), *filled] if filled else []:
            if section in hidden or (section == "Design" and row[0] in design.hidden):
                folded.add(len(rows))
            rows.append(row)
    return Table(("", *runs), rows, frozenset(folded), (*design.sentences, *worst.sentences))


def _standings(run: Result | Assessment) -> dict[str, Standing]:
    if isinstance(run, Result):
        return {c.name: _standing(c) for c in run.constraints.values()}
    return {name: _assessed(e, run.targets.get(name)) for name, e in run.items()}


def _standing(c: ConstraintResult) -> Standing:
    if c.target is not None:
        unsure = "in doubt" if c.doubt else "undecided" if c.verified else "unverified"
        return Standing({True: "met", False: "missed", None: unsure}[c.met], excess(c), c.active)
    if known := c.verified or c.estimate:
        return Standing("in doubt" if c.doubt else "without a target", known.pf, c.active)
    # How far beyond its nearer bound it is at the means, as a share of that bound.
    sides = [(1, c.upper), (-1, c.lower)]
    beyond = [sign * (c.value - at) / (abs(at) or 1) for sign, at in sides if at is not None]
    state = "violated" if c.met is False else "within bounds at the means"
    return Standing(state, max(beyond, default=0.0), c.active)


def _assessed(estimate: Estimate, target: float | None) -> Standing:
    if target is None:
        return Standing("in doubt" if estimate.doubt else "without a target", estimate.pf)
    low, high = estimate.interval or (estimate.pf / _APPROXIMATE, math.inf)
    if low > target:
        state = "missed"
    elif estimate.doubt:
        state = "in doubt"
    else:
        state = "met" if high <= target else "undecided" if estimate.interval else "unverified"
    return Standing(state, estimate.pf / target)


def _failure_of(name: str) -> str:
    return f"Failure of {name}"


def _section(c: ConstraintResult) -> str:
    if c.fails_if:
        return f"System {c.name}"
    return f"{with_units(c.name, c.units)} {limits(c.lower, c.upper)}"


def outcome(run: Result | Assessment) -> Marked:
    """How a run stands, in a word or two."""
    if run.more_points and not run.meets_targets:
        return Marked("budget spent", "unsure")
    if isinstance(run, Result):
        if not run.feasible:
            return Marked("out of reach" if run.out_of_reach else "infeasible", "bad")
        if not run.converged:
            return Marked("unconverged", "bad")
        targets = [c.target for c in run.constraints.values()]
        doubted = any(c.doubt and c.target for c in run.constraints.values())
    else:
        targets = list(run.targets.values())
        doubted = any(run[name].doubt and run.targets.get(name) for name in binding(run))
    if run.meets_targets is False:
        return Marked("missed", "bad")
    if all(target is None for target in targets):
        return Marked("no targets", "")
    if run.meets_targets:
        return Marked("met", "good")
    return _undecided(doubted, (estimate for estimate, _ in undecided(run).values()))


def _undecided(doubted: bool, measured: Iterable[Estimate]) -> Marked:
    if doubted:
        return Marked("in doubt", "unsure")
    if not (narrow := list(map(is_narrow, measured))):
        return Marked("unverified", "unsure")
    return Marked("too close" if all(narrow) else "too few runs", "unsure")


def _design(result: Result) -> Table:
    bounds, design = dict(result.bounds), design_of(result)
    rows: list[tuple[Cell, ...]] = []
    for name, label, value in design:
        if name not in bounds:
            rows.append((label, number(value), "-", "-", ""))
            continue
        lower, upper = bounds[name]
        near = _AT_BOUND * (upper - lower if math.isfinite(upper - lower) else abs(value))
        rows.append((label, *map(number, (value, lower, upper)), _bound(value, lower, upper, near)))
    marks = {str(row[0]): str(row[-1]) for row in rows}
    fold = folding.of_design(((label, value) for _, label, value in design), marks)
    return fold.table(("Design", "value", "lower", "upper", "at bound"), rows)


def _bound(value: float, lower: float, upper: float, near: float) -> str:
    return "lower" if value - lower <= near else "upper" if upper - value <= near else ""


def _allocation(result: Result) -> Table:
    rows: list[tuple[Cell, ...]] = [
        (
            with_units(name, one.units),
            *(number(x, 4) for x in (one.std_before, one.std, one.cost_before, one.cost)),
            "-" if one.share is None else share(one.share),
            _bound(one.std, one.lower, one.upper, _STD_AT_BOUND * one.std),
        )
        for name, one in result.allocation.items()
    ]
    header = "std before", "std", "cost before", "cost", "share of failures", "at bound"
    stds = [(with_units(name, one.units), one.std) for name, one in result.allocation.items()]
    marks = {str(row[0]): str(row[-1]) for row in rows}
    return folding.of_design(stds, marks).table(("Chosen tolerance", *header), rows)


def _statistic(spread: Spread | None) -> list[Table]:
    if spread is None:
        return []
    between = " to ".join(number(end, 5) for end in spread.interval) if spread.interval else "-"
    figures = (number(x, 5) for x in (spread.nominal, spread.mean, spread.std, spread.verified))
    header = "Statistic", "at the means", "mean", "std", "verified", "95% interval"
    shares = list(spread.shares.items())[:_MOST_SHARES]
    return [
        Table(header, [(spread.name, *figures, between)]),
        Table(("Objective's variance", "share"), [(name, share(part)) for name, part in shares]),
    ]


def _shares(systems: Mapping[str, Mapping[str, float]]) -> Table:
    rows: list[tuple[Cell, ...]] = []
    for name, shares in systems.items():
        cut = len(shares) > _MOST_SHARES
        rows.append((f"{name} (top {_MOST_SHARES} of {len(shares)})" if cut else name,))
        rows += [(member, share(part)) for member, part in list(shares.items())[:_MOST_SHARES]]
    return Table(("System's failures", "share"), rows)


def _tolerances(ranked: Mapping[str, Sequence[Tolerance]]) -> Table:
    rows: list[tuple[Cell, ...]] = []
    for name, tolerances in list(ranked.items())[:_MOST_RANKED_CONSTRAINTS]:
        cut = len(tolerances) > _MOST_TOLERANCES
        rows.append((f"{name} (top {_MOST_TOLERANCES} of {len(tolerances)})" if cut else name,))
        rows += [
            (
                with_units(t.name, t.units),
                number(t.std, 4),
                number(t.effect, 3),
                number(t.derivative, 3),
                number(t.needed_std, 3),
            )
            for t in tolerances[:_MOST_TOLERANCES]
        ]
    rest = len(ranked) - _MOST_RANKED_CONSTRAINTS
    rows += [(f"and {rest} more",)] if rest > 0 else []
    header = ("Tolerances", "std", "effect", "d pf / d std", "std to meet target")
    advised = any(t.needed_std is not None for each in ranked.values() for t in each)
    return Table(header, rows) if advised else Table(header[:-1], [row[:4] for row in rows])


def _result_entries(result: Result) -> Iterator[_Entry]:
    for label, value in choices_of(result):
        yield "Design", label, number(value)
    yield "Objective", _objective(result), number(result.objective)
    yield "Objective", "price of reliability", _price(result)
    for c in result.constraints.values():
        section = _section(c)
        if not c.fails_if:
            yield section, "at the means", number(c.value)
        yield section, "target pf", probability(c.target)
        yield section, "believed pf", estimated(c.estimate)
        yield section, f"{evidence(c.verified)} pf", estimated(c.verified)
        yield section, "95% interval", interval(c.verified.interval if c.verified else None)
        yield section, "met", _met(c)
    yield "Outcome", "any constraint fails", estimated(result.any_failure)
    yield "Outcome", "targets", outcome(result)
    yield "Model evaluations", "points", f"{result.calls.values:,}"
    yield "Model evaluations", "gradients", f"{result.calls.gradients:,}"
    yield "Verification", "points", f"{result.verification_calls.values:,}"
    yield "Verification", "gradients", f"{result.verification_calls.gradients:,}"


def _assessment_entries(assessment: Assessment) -> Iterator[_Entry]:
    for label, value in choices_of(assessment):
        yield "Design", label, number(value)
    for name, estimate in assessment.items():
        section = _failure_of(name)
        yield section, "target pf", probability(assessment.targets.get(name))
        yield section, "estimated pf", estimated(estimate)
        yield section, "95% interval", interval(estimate.interval)
        yield section, "beta", number(estimate.beta, 4)
    yield "Outcome", "any constraint fails", estimated(assessment.any_failure)
    yield "Outcome", "targets", outcome(assessment)
    yield "Model evaluations", "points", f"{assessment.calls.values:,}"
    yield "Model evaluations", "gradients", f"{assessment.calls.gradients:,}"


def _objective(result: Result) -> str:
    return with_units(result.objective_name, result.units.get(result.objective_name))


def _price(result: Result) -> str:
    fraction = verdict.price(result)
    if fraction is None or result.method == "deterministic":
        return "-"
    if fraction > _LARGEST_PERCENT_PRICE and result.objective > 0:
        return f"{number(1 + fraction, 3)} times"
    return f"{100 * fraction:+,.{2 if abs(fraction) < 0.1 else 1}f}%"


def _measured(estimate: Estimate | None) -> tuple[str, str]:
    return estimated(estimate), interval(estimate.interval if estimate else None)


def _met(c: ConstraintResult) -> Cell:
    if c.fails_if and c.target is None:
        return "-"
    if c.met is None:
        return _undecided(bool(c.doubt), filter(None, [c.verified]))
    return Marked("yes", "good") if c.met else Marked("NO", "bad")


def _state(c: ConstraintResult) -> Cell:
    is_outside = c.value < (-math.inf if c.lower is None else c.lower) or c.value > (
        math.inf if c.upper is None else c.upper
    )
    if c.met is False and (is_outside or not c.verified):
        return Marked("VIOLATED", "bad")
    return "active" if c.active else "inactive"
