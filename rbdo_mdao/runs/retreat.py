"""A safer design in place of a sampled one that verification shows to miss its targets."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from scipy.special import ndtri

from rbdo_mdao.assessment.measurement import Measured
from rbdo_mdao.optimization.correction.loop import step_back
from rbdo_mdao.optimization.optimum import Optimum
from rbdo_mdao.optimization.outer_loop import OuterLoop
from rbdo_mdao.problem.design_problem import DesignProblem, Event
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.runs.designing import Designed

Search = Callable[[DesignProblem], Designed]


class Retreat:
    """Each probability is to fall by as much as it missed, and by half the `accuracy`."""

    def __init__(self, model: DesignProblem, accuracy: float) -> None:
        self._model, self._share = model, 1 - accuracy / 2
        # What a new search designs for, in place of each target.
        self._aims = {event: event.target or 1.0 for event in model.events}

    def too_likely(self, unmet: Mapping[Event, float]) -> dict[Event, float]:
        """Those that miss, or are too close to call. A stock size is given up only for a miss."""
        share = 1.0 if self._model.stock else self._share
        return {event: pf for event, pf in unmet.items() if pf > share * (event.target or 1.0)}

    def safer(
        self, last: Optimum, missed: Mapping[Event, float], outer: OuterLoop | None, search: Search
    ) -> Designed | None:
        """By a step on the last model of `outer` if there is one, and else by a new `search`."""
        wanted = {event: self._share * (event.target or 1.0) for event in missed}
        for event, pf in missed.items():
            self._aims[event] *= wanted[event] / pf
        gains = {event: float(ndtri(pf) - ndtri(wanted[event])) for event, pf in missed.items()}
        if not (solution := outer and step_back(outer, last.solution, gains)):
            return self._searched(last, search)
        believed = dict(last.believed)
        for event, pf in wanted.items():
            believed[event] = Measured(event, Probability(pf, believed[event].total.method))
        return Designed(replace(last, solution=solution, believed=believed, search=None))

    def _searched(self, last: Optimum, search: Search) -> Designed | None:
        model = self._model
        for event, aim in self._aims.items():
            model = model.retargeted([event.label], aim)
        again = search(model.confined(model.lower, model.upper, last.solution.design))
        solution = again.optimum.solution
        if not (solution.feasible and solution.converged):
            return None
        # The record is of the study's own targets.
        own = dict(zip(model.events, self._model.events, strict=True))
        believed = {own[e]: replace(one, limit=own[e]) for e, one in again.optimum.believed.items()}
        at_design = last.solution.point.at_design.live.at(solution.design)
        solution = replace(solution, point=replace(solution.point, at_design=at_design))
        optimum = replace(last, solution=solution, believed=believed, search=None)
        return Designed(optimum, rates=again.rates)
