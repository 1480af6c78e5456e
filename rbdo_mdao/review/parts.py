"""What is shown of the real parts: the inputs, what their measurements leave open, the outputs."""

from rbdo_mdao.results.records import DesignRecord, ResultData
from rbdo_mdao.results.wording import (
    counted,
    grouped,
    interval,
    listed,
    number,
    probability,
    probability_beside,
    quantity,
    share,
    with_units,
)
from rbdo_mdao.review import folding
from rbdo_mdao.review.layout import Row, SummaryTable
from rbdo_mdao.review.selection import events, known, labelled, targeted

# The inputs that are named beside an output.
_MOST_SHARES = 3


def inputs(run: DesignRecord) -> SummaryTable:
    labelled_inputs = {with_units(name, one.units): one for name, one in run.inputs.items()}
    rows: list[Row] = [
        (label, one.distribution, number(one.mean), number(one.std, 4), number(one.measurements))
        for label, one in labelled_inputs.items()
    ]
    fold = folding.of_designs([{label: one.mean for label, one in labelled_inputs.items()}])
    return SummaryTable(("Input", "distribution", "mean", "std", "measurements"), rows, fold)


def as_built(run: DesignRecord) -> list[SummaryTable]:
    """The outputs that rest on the same runs form a section."""
    parts = {labelled(run, name): part for name, part in run.as_built.items() if part.std >= 0}
    rows: list[Row] = []
    for basis, labels in grouped((part.basis, label) for label, part in parts.items()).items():
        rows.append((f"From {basis}",))
        for label in labels:
            part = parts[label]
            leading = [f"{n} {share(s)}" for n, s in part.shares.items() if s >= 0.005]
            figures = number(part.mean, 5), *(number(x, 3) for x in (part.std, part.cpk, part.ppm))
            rows.append((label, *figures, ", ".join(leading[:_MOST_SHARES])))
    fold = folding.of_designs([{label: part.mean for label, part in parts.items()}])
    return [SummaryTable(("As built", "mean", "std", "Cpk", "ppm", "scatter from"), rows, fold)]


def of_fits(run: DesignRecord) -> list[SummaryTable]:
    ranged = [(c, found) for c in events(run) if (found := known(c)) and found.sample_range]
    rows: list[Row] = []
    for c, found in ranged:
        sure = found.assurance
        assured = [probability(sure.confidence), probability(sure.bound)] if sure else []
        rows.append((c.name, interval(found.sample_range), *(assured or "--")))
    header = "From the measurements", "95% range of pf", "confidence", "pf at most"
    width = 4 if any(found.assurance for _, found in ranged) else 2
    fold = folding.of_limits({"In all": [c for c, _ in ranged]}, lambda c: c.name)
    return [SummaryTable(header[:width], [row[:width] for row in rows], fold)]


def fits_in_words(run: DesignRecord) -> list[str]:
    """Where the measurements leave a target open, and what more of them would gain."""
    found = [(c, estimate) for c in targeted(run) if (estimate := known(c))]
    open_ended = [
        (c, estimate.sample_range)
        for c, estimate in found
        if estimate.sample_range and not estimate.assurance
        if estimate.sample_range[0] < (c.target or 0) < estimate.sample_range[1]
    ]
    counts = [
        f"{counted(one.measurements, 'measurement')} of {name}"
        for name, one in run.inputs.items()
        if one.measurements
    ]
    sentences = []
    if open_ended:
        c, ends = max(open_ended, key=lambda pair: pair[1][1] / (pair[0].target or 1))
        others = f", as for {len(open_ended) - 1} more" if len(open_ended) > 1 else ""
        sentences.append(
            f"That takes the fits as exact. The {listed(counts)} allow {c.name} to fail "
            f"{interval(ends)} of the time, a range that crosses its target{others}. To allow for "
            "that, give the target confidence=."
        )
    assured = [(c, estimate.assurance) for c, estimate in found if estimate.assurance]
    if assured:
        sentences.append(
            f"The confidence rests on {listed(counts)}, and assumes the fitted families."
        )
    gains = []
    if isinstance(run, ResultData):
        units = run.units.get(run.objective_name)
        ranked = sorted(run.gains.items(), key=lambda item: -item[1])
        gains = [f"{quantity(gain, units, 2)} for {name}" for name, gain in ranked]
        opening = f"improve {run.objective_name} by about"
    if assured and not gains:
        c, sure = assured[0]
        ranked = sorted(sure.doubled.items(), key=lambda item: item[1])
        gains = [f"{probability_beside(pf, sure.bound)} for {name}" for name, pf in ranked]
        opening = f"lower the bound of {c.name} to"
    if gains:
        sentences.append(f"Twice as many measurements would {opening} {listed(gains)}.")
    return sentences
