"""What is said of each kind of record, in the terminal, a notebook and the report alike."""

from rbdo_mdao.results.evidence import Calls
from rbdo_mdao.results.records import AssessmentData, Record, ResultData, SweepData
from rbdo_mdao.results.wording import calls, counted, grouped, listed, plain
from rbdo_mdao.review import cautions, tables, verdict
from rbdo_mdao.review.layout import HEADLINES, Marked, Summary
from rbdo_mdao.review.selection import Designs, featured, outcome, parts_of, search_ended


def summarize(record: Record) -> Summary:
    if isinstance(record, ResultData):
        return _of_result(record)
    if isinstance(record, AssessmentData):
        return _of_assessment(record)
    if isinstance(record, SweepData):
        return _of_sweep(record)
    return of_several(record.study, "comparison of methods", parts_of(record))


def verdict_of(record: Record) -> str:
    summary = summarize(record)
    first, *rest = summary.verdict
    sentences = [first, *map(": ".join, summary.details), *rest]
    if summary.warnings:
        sentences.append(f"Read the {counted(len(summary.warnings), 'warning')} too.")
    return plain(" ".join(sentences))


def of_several(title: str, subtitle: str, runs: Designs) -> Summary:
    """Runs side by side, by the heading of their column."""
    said = grouped((" ".join(verdict.findings(run)), name) for name, run in runs.items())
    results = {name: run for name, run in runs.items() if isinstance(run, ResultData)}
    advice = verdict.advice_among(results, featured(results)) if results else []
    return Summary(
        title=title,
        subtitle=subtitle,
        status=_tally(runs),
        verdict=[verdict.of_several(runs), *advice],
        details=[(listed(names, 8), text) for text, names in said.items()],
        tables=[tables.side_by_side(runs)],
        warnings=cautions.of_several(runs),
        notes=[],
    )


def _of_result(result: ResultData) -> Summary:
    stop = [] if search_ended(result) or result.more_points else [result.message]
    return Summary(
        title=result.study,
        subtitle=f"optimization by {_how(result)}",
        status=HEADLINES[outcome(result)],
        verdict=verdict.findings(result) + verdict.advice(result),
        tables=tables.of_result(result),
        warnings=cautions.warnings_of(result),
        notes=[_evaluations(result.calls, result.verification_calls), *stop],
    )


def _of_assessment(assessment: AssessmentData) -> Summary:
    used = grouped((estimate.method, name) for name, estimate in assessment.items())
    how = [f"Method for {listed(names)}: {method}." for method, names in used.items()]
    return Summary(
        title=assessment.study,
        subtitle=f"assessment by {assessment.method}",
        status=HEADLINES[outcome(assessment)],
        verdict=verdict.findings(assessment),
        tables=tables.of_assessment(assessment),
        warnings=cautions.warnings_of(assessment),
        notes=[*how, _evaluations(assessment.calls, Calls())],
    )


def _of_sweep(sweep: SweepData) -> Summary:
    runs = parts_of(sweep)
    searching = sum((r.calls for r in sweep.results), Calls())
    verifying = sum((r.verification_calls for r in sweep.results), Calls())
    return Summary(
        title=sweep.study,
        subtitle="price of reliability" + (f" by {_how(sweep.results[0])}" if runs else ""),
        status=_tally(runs),
        verdict=verdict.of_sweep(sweep),
        tables=tables.of_sweep(sweep),
        warnings=cautions.of_several(runs),
        notes=[_evaluations(searching, verifying)],
    )


def _how(result: ResultData) -> str:
    return ", ".join(filter(None, (result.method, result.strategy, result.optimizer)))


def _tally(runs: Designs) -> Marked:
    tones = [HEADLINES[outcome(run)].tone for run in runs.values()]
    if not any(tones):
        return HEADLINES["no targets"]
    tone = tones[0] if len(set(tones)) == 1 else ""
    return Marked(f"Targets met by {tones.count('good')} of {len(tones)} designs", tone)


def _evaluations(searching: Calls, verifying: Calls) -> str:
    apart = f"; verification took {calls(verifying)} more" if verifying.values else ""
    return f"Model evaluations: {calls(searching)}{apart}."
