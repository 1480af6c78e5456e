"""What is said of each kind of record, in the terminal, a notebook and the report alike."""

from collections.abc import Mapping

from rbdo_mdao.results import wording
from rbdo_mdao.results.evidence import Calls
from rbdo_mdao.results.records import Assessment, Comparison, Record, Result, Sweep
from rbdo_mdao.review import cautions, tables, verdict
from rbdo_mdao.review.layout import Marked, Summary, Tone
from rbdo_mdao.review.selection import by_target, featured, search_ended

_HEADLINES = {
    "met": "Targets met",
    "missed": "Targets missed",
    "out of reach": "Targets out of reach",
    "infeasible": "The search failed",
    "unconverged": "Not converged",
    "budget spent": "The budget ran out",
    "in doubt": "In doubt",
    "too close": "Too close to call",
    "too few runs": "Too few runs to tell",
    "unverified": "Not verified",
    "no targets": "No targets set",
}


def summarize(record: Record) -> Summary:
    if isinstance(record, Result):
        return _of_result(record)
    if isinstance(record, Assessment):
        return _of_assessment(record)
    if isinstance(record, Comparison):
        return of_several(record.study, "comparison of methods", record.results)
    if isinstance(record, Sweep):
        return _of_sweep(record)
    raise TypeError(f"{type(record).__name__} has no summary")


def verdict_of(record: Record) -> str:
    summary = summarize(record)
    first, *rest = summary.verdict
    sentences = [first, *(f"{name}: {text}" for name, text in summary.details), *rest]
    if summary.warnings:
        sentences.append(f"Read the {wording.counted(len(summary.warnings), 'warning')} too.")
    return wording.plain(" ".join(sentences))


def of_several(title: str, subtitle: str, runs: Mapping[str, Result | Assessment]) -> Summary:
    """Runs side by side, by the heading of their column."""
    said: dict[str, list[str]] = {}
    for name, run in runs.items():
        sentences = verdict.findings(run) if isinstance(run, Result) else verdict.of_assessment(run)
        said.setdefault(" ".join(sentences), []).append(name)
    results = {name: run for name, run in runs.items() if isinstance(run, Result)}
    advice = verdict.advice_among(results, featured(results)) if results else []
    return Summary(
        title=title,
        subtitle=subtitle,
        status=_tally(runs),
        verdict=[
            verdict.of_several({name: tables.outcome(run).text for name, run in runs.items()}),
            *advice,
        ],
        details=tuple((wording.listed(names, 8), text) for text, names in said.items()),
        tables=[tables.side_by_side(runs)],
        warnings=list(cautions.of_several(runs)),
        notes=[],
    )


def _of_result(result: Result) -> Summary:
    stop = [] if search_ended(result) or result.more_points else [result.message]
    return Summary(
        title=result.study,
        subtitle=f"optimization by {_how(result)}",
        status=_headline(result),
        verdict=verdict.of_result(result),
        tables=tables.of_result(result),
        warnings=list(cautions.warnings_of(result)),
        notes=[_evaluations(result.calls, result.verification_calls), *stop],
    )


def _of_assessment(assessment: Assessment) -> Summary:
    used: dict[str, list[str]] = {}
    for name, estimate in assessment.items():
        used.setdefault(estimate.method, []).append(name)
    how = [f"Method for {wording.listed(names)}: {method}." for method, names in used.items()]
    return Summary(
        title=assessment.study,
        subtitle=f"assessment by {assessment.method}",
        status=_headline(assessment),
        verdict=verdict.of_assessment(assessment),
        tables=tables.of_assessment(assessment),
        warnings=list(cautions.warnings_of(assessment)),
        notes=[*how, _evaluations(assessment.calls, Calls())],
    )


def _of_sweep(sweep: Sweep) -> Summary:
    runs = by_target(sweep)
    searching = sum((r.calls for r in sweep.results), Calls())
    verifying = sum((r.verification_calls for r in sweep.results), Calls())
    return Summary(
        title=sweep.study,
        subtitle="price of reliability" + (f" by {_how(sweep.results[0])}" if runs else ""),
        status=_tally(runs),
        verdict=verdict.of_sweep(sweep) or ["The sweep has no targets."],
        tables=tables.of_sweep(sweep),
        warnings=list(cautions.of_several(runs)),
        notes=[_evaluations(searching, verifying)],
    )


def _how(result: Result) -> str:
    return ", ".join(filter(None, (result.method, result.strategy, result.optimizer)))


def _headline(run: Result | Assessment) -> Marked:
    outcome = tables.outcome(run)
    return Marked(_HEADLINES[outcome.text], outcome.tone)


def _tally(runs: Mapping[str, Result | Assessment]) -> Marked:
    tones = [tables.outcome(run).tone for run in runs.values()]
    if not any(tones):
        return Marked(_HEADLINES["no targets"], "")
    tone: Tone = tones[0] if len(set(tones)) == 1 else ""
    return Marked(f"Targets met by {tones.count('good')} of {len(tones)} designs", tone)


def _evaluations(searching: Calls, verifying: Calls) -> str:
    apart = f"; verification took {wording.calls(verifying)} more" if verifying.values else ""
    return f"Model evaluations: {wording.calls(searching)}{apart}."
