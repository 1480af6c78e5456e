"""Fitting the expansions to real runs on their limits, with as many runs as their scatter takes."""

from collections.abc import Callable, Sequence

import numpy as np

from rbdo_mdao.assessment.expansions.limit_runs import (
    LINES,
    MOST_RUNS,
    MOST_SCATTER,
    SCATTERED,
    LimitRuns,
)
from rbdo_mdao.assessment.expansions.local_model import LocalModel
from rbdo_mdao.assessment.expansions.scan import follow_leads
from rbdo_mdao.problem.design_problem import Event

# The first runs of an event, and of all events together.
_FIRST_RUNS, _FIRST_IN_ALL = 8, 24
# So many runs show that no fit will bring the scatter down.
_TELLING_RUNS = 48
# A few runs may agree by luck, so a limit scatters by at least this share of what its array does.
_POOLED = 0.9


def correct(
    local: LocalModel,
    events: Sequence[Event],
    error_for: Callable[[float], float],
    most: float,
    rng: np.random.Generator,
    most_shift: float = np.inf,
) -> None:
    """Fit these events' expansions to at `most` so many real runs.

    `error_for` gives the standard error to be reached, from the scatter of one run. An event whose
    first runs shift it by more than `most_shift` deviations is fitted to those alone, and does not
    count as corrected: the design will move too far for a closer fit to last.
    """
    surfaces = {event: local.surface(event, least=LINES) for event in events}
    runs = LimitRuns(local, {e: one for e, one in surfaces.items() if one.crossings}, rng)
    wanted = dict.fromkeys(runs.surfaces, max(_FIRST_RUNS, _FIRST_IN_ALL / len(surfaces)))
    scatters, shifted = dict.fromkeys(surfaces, 0.0), set()
    while runs.extend(wanted, most - len(runs.u)):
        for event in wanted:
            if event in local.expansions and runs.count(event) > 1:
                scatters[event] = runs.correct(event)
                if abs(np.median(runs.errors(event))) > most_shift:
                    shifted.add(event)
        pooled = _pooled(scatters)
        going_on = [event for event in wanted if event in local.expansions]
        wanted = {}
        for event in going_on:
            count, scatter = runs.count(event), pooled[event]
            needed = min((scatter / error_for(scatter)) ** 2, MOST_RUNS)
            if scatter > MOST_SCATTER and count > _TELLING_RUNS:
                local.give_up(event, SCATTERED)
            elif count < needed and event not in shifted:
                wanted[event] = min(1.1 * needed + 1, 2 * count + 1)
            if event in wanted and needed > 2 * count:
                runs.seek_ridges(event)
    local.scatters |= {e: scatter for e, scatter in _pooled(scatters).items() if e not in shifted}
    follow_leads(local, runs.u, runs.outputs)


def _pooled(scatters: dict[Event, float]) -> dict[Event, float]:
    arrays: dict[str, list[float]] = {}
    for event, scatter in scatters.items():
        arrays.setdefault(event.key, []).append(scatter)
    least = {key: _POOLED * float(np.median(each)) for key, each in arrays.items()}
    return {event: max(scatter, least[event.key]) for event, scatter in scatters.items()}
