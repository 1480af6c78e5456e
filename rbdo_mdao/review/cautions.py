"""Gathering the warnings of a record's parts."""

from collections.abc import Mapping

from rbdo_mdao.results.evidence import Estimate
from rbdo_mdao.results.records import Assessment, Result
from rbdo_mdao.results.wording import ANY, counted, listed


def warnings_of(run: Result | Assessment) -> tuple[str, ...]:
    """Its own warnings and those of every estimate in it, each once.

    A run gathers them all in its own, but those of release 0.1.0 did not.
    """
    own, estimates = run.warnings, list[tuple[str, Estimate | None]]()
    if isinstance(run, Result):
        estimates += [(n, e) for n, c in run.constraints.items() for e in (c.estimate, c.verified)]
    else:
        estimates += run.items()
    concerned: dict[str, list[str]] = {}
    for name, estimate in [*estimates, (ANY, run.any_failure)]:
        if estimate is None:
            continue
        texts = list(estimate.warnings)
        if estimate.undefined and not any("undefined" in text for text in texts):
            points = counted(estimate.undefined, "sampled point")
            texts.append(f"the model gave no value at {points}, counted as failures.")
        for text in texts:
            if not any(
                said.endswith(f": {text}") or (text in said and name in said) for said in own
            ):
                concerned.setdefault(text, []).append(name)
    more = [f"{listed(list(dict.fromkeys(names)))}: {text}" for text, names in concerned.items()]
    return tuple(dict.fromkeys([*own, *more]))


def of_several(runs: Mapping[str, Result | Assessment]) -> tuple[str, ...]:
    """Each warning once, after the names of the runs that have it."""
    concerned: dict[str, list[str]] = {}
    for name, run in runs.items():
        for text in warnings_of(run):
            concerned.setdefault(text, []).append(name)
    return tuple(f"({listed(names, 8)}) {text}" for text, names in concerned.items())
