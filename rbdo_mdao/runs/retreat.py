"""The step back from a design that verification does not bear out."""

from collections.abc import Mapping
from dataclasses import replace

from scipy.special import ndtri

from rbdo_mdao.assessment.expansions.estimates import FAR_BELOW, is_far_below
from rbdo_mdao.assessment.measurement import Findings, Measured, meets
from rbdo_mdao.errors import BudgetSpent
from rbdo_mdao.mdao.analysis import AnalysisFailed
from rbdo_mdao.optimization.correction.loop import step_back
from rbdo_mdao.optimization.optimum import Optimum
from rbdo_mdao.problem.design_problem import DesignProblem, Event
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.results.wording import listed
from rbdo_mdao.runs.branching import solved
from rbdo_mdao.runs.designing import Designed, Designer
from rbdo_mdao.runs.routes import accuracy_of

# A limit binds above this share of its target.
_BINDS = 0.85
# A search has gone wrong if a limit that binds fails less than this share of what it believed.
_BELIED = 0.5


def needlessly_safe(optimum: Optimum, found: Findings, share: float = _BELIED) -> list[Event]:
    """The events that held a search on expansions back, and turn out to be far safer."""
    if not (optimum.search and optimum.solution.feasible):
        return []
    return [
        event
        for event, believed in optimum.believed.items()
        if believed.total.pf > _BINDS * (event.target or 1)
        and event in found.measured
        and is_far_below(found.measured[event], believed.total.pf, share)
    ]


class Retreat:
    """Expansions and corrections go on from where they are. Any other search starts anew.

    Each probability is to fall by as much as it missed, and by half the method's accuracy.
    """

    def __init__(self, designer: Designer, problem: DesignProblem) -> None:
        self._designer, self._problem = designer, problem
        self._share = 1 - accuracy_of(designer.request.method) / 2
        # What a new search designs for, in place of each target.
        self._aims = {event: event.target or 1.0 for event in problem.events}

    def step_back(self, designed: Designed, found: Findings) -> Designed | None:
        """None if the design stands, or if no step back can do better."""
        optimum, trail = designed.optimum, self._designer.trail
        unmet = [
            event
            for event, one in found.measured.items()
            if event.target and not (one.total.doubtful or meets(one.total, event.target))
        ]
        wrong = unmet or needlessly_safe(optimum, found, FAR_BELOW)
        search = None if self._problem.stock else optimum.search
        if search and not search.can_mend(wrong):
            search = None
        if not (search or (missed := self._missed(designed, found, unmet))):
            return None
        names = listed([event.label for event in wrong])
        why = f"Verification did not show {names} to {'be met' if unmet else 'bind'}."
        try:
            with trail.aside("step back", why):
                if not search:
                    return self._safer(designed, missed)
                for event in needlessly_safe(optimum, found):
                    search.local.give_up(event, "verification found it far safer than they had it")
                solution, believed = search.step_back(unmet)
        except (BudgetSpent, AnalysisFailed) as failure:
            reason = str(failure) or "the budget ran out."
            trail.warnings.append(f"{why} A step back failed: {reason}")
            return None
        return replace(designed, optimum=replace(optimum, solution=solution, believed=believed))

    def _missed(
        self, designed: Designed, found: Findings, unmet: list[Event]
    ) -> dict[Event, float]:
        """The probabilities that miss, or are too close to call, of a finished search that aims at
        the true ones. A stock size is given up only for a miss."""
        is_finished = designed.optimum.solution.feasible and not designed.needed
        aims_at_truth = self._designer.request.method.is_adaptive and found is not designed.audit
        if not (is_finished and aims_at_truth):
            return {}
        share = 1.0 if self._problem.stock else self._share
        each = {event: found.measured[event].total.pf for event in unmet}
        return {event: pf for event, pf in each.items() if pf > share * (event.target or 1.0)}

    def _safer(self, designed: Designed, missed: Mapping[Event, float]) -> Designed | None:
        """By a step on the last model of a correction if there is one, and else by a new search."""
        last, outer = designed.optimum, designed.outer
        believed, gains = dict(last.believed), {}
        for event, pf in missed.items():
            wanted = self._share * (event.target or 1.0)
            self._aims[event] *= wanted / pf
            gains[event] = float(ndtri(pf) - ndtri(wanted))
            believed[event] = Measured(event, Probability(wanted, believed[event].total.method))
        if outer and (solution := step_back(outer, last.solution, gains)):
            return Designed(replace(last, solution=solution, believed=believed, search=None), outer)

        safer = self._problem
        for event, aim in self._aims.items():
            safer = safer.retargeted([event.label], aim)
        safer = safer.confined(safer.lower, safer.upper, last.solution.design)
        again = solved(self._designer, safer, safer.start)
        solution = again.optimum.solution
        if not (solution.feasible and solution.converged):
            return None
        # The record is of the study's own targets.
        own = dict(zip(safer.events, self._problem.events, strict=True))
        believed = {own[e]: replace(one, limit=own[e]) for e, one in again.optimum.believed.items()}
        at_design = designed.at_design.live.at(solution.design)
        solution = replace(solution, point=replace(solution.point, at_design=at_design))
        optimum = replace(last, solution=solution, believed=believed, search=None)
        return Designed(optimum, outer, rates=again.rates)
