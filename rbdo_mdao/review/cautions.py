"""Gathering the warnings of a record's parts."""

from rbdo_mdao.results.evidence import Estimate
from rbdo_mdao.results.records import DesignRecord
from rbdo_mdao.results.wording import ANY, counted, grouped, listed
from rbdo_mdao.review.selection import Designs, events


def warnings_of(run: DesignRecord) -> tuple[str, ...]:
    """Its own warnings and those of every estimate in it, each once.

    A run gathers them all in its own, but those of release 0.1.0 did not.
    """
    estimates = [(c.name, found) for c in events(run) for found in (c.estimate, c.verified)]
    concerned = grouped(
        (text, name)
        for name, estimate in [*estimates, (ANY, run.any_failure)]
        if estimate
        for text in _of_estimate(estimate)
        if not any(
            own.endswith(f": {text}") or (text in own and name in own) for own in run.warnings
        )
    )
    more = [f"{listed(list(dict.fromkeys(names)))}: {text}" for text, names in concerned.items()]
    return tuple(dict.fromkeys([*run.warnings, *more]))


def _of_estimate(estimate: Estimate) -> tuple[str, ...]:
    if not estimate.undefined or "undefined" in "".join(estimate.warnings):
        return estimate.warnings
    points = counted(estimate.undefined, "sampled point")
    return (*estimate.warnings, f"the model gave no value at {points}, counted as failures.")


def of_several(runs: Designs) -> tuple[str, ...]:
    """Each warning once, after the names of the runs that have it."""
    concerned = grouped((text, name) for name, run in runs.items() for text in warnings_of(run))
    return tuple(f"({listed(names, 8)}) {text}" for text, names in concerned.items())
