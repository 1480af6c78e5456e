"""The table of routes: which suit a problem and a budget, and which were taken."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.reliability.first_order.pma import PMA
from rbdo_mdao.reliability.first_order.ria import RIA
from rbdo_mdao.reliability.kriging.analysis import Kriging
from rbdo_mdao.reliability.kriging.surrogate import MOST_INPUTS, MOST_OUTPUTS, MOST_RUNS
from rbdo_mdao.reliability.method import Method
from rbdo_mdao.reliability.sampling.auto import Auto
from rbdo_mdao.results.evidence import Step
from rbdo_mdao.runs import budget as costs
from rbdo_mdao.runs.budget import Traits

_log = logging.getLogger(__name__)

EXPANSIONS, SAMPLING, KRIGING, FIRST_ORDER = "expansions", "sampling", "kriging", "first order"
# With derivatives in more inputs, a search for design points does far better than a surrogate.
_MOST_SLOPED = 30


class Route(NamedTuple):
    """The `warning` is for a user who would expect better."""

    what: str
    why: str
    method: Method
    warning: str = ""


def routes_for(traits: Traits, asked: Method, budget: float) -> list[Route]:
    """In the order in which they are tried. Each later one serves if those before it decline."""
    no_kriging = _against_kriging(traits)
    if isinstance(asked, Kriging) and no_kriging:
        first, *rest = routes_for(traits, Auto(accuracy=asked.accuracy), budget)
        warning = f"The method 'auto' served instead, as {no_kriging}. {first.warning}"
        return [first._replace(warning=warning.strip()), *rest]
    if not isinstance(asked, Auto):
        return [Route(asked.name, "It was asked for.", asked)]
    if traits.listed:
        return [Route(SAMPLING, "An input is discrete or measured, so it has no slope.", asked)]
    if not traits.inputs:
        return [Route(SAMPLING, "No input varies.", asked)]
    kriging = Kriging(accuracy=asked.accuracy)
    if traits.reusing and not no_kriging:
        return [Route(KRIGING, "It alone can learn from the points of another run.", kriging)]

    routes, passed = [], ""
    if against := _against_expansions(traits, asked, budget, no_kriging):
        passed = f"Expansions do not serve, as {against}. "
    else:
        routes.append(
            Route(EXPANSIONS, "They take the fewest runs that verify a smooth model.", asked)
        )
    if budget >= (sampled := costs.typical_points(traits, asked, traits.optimizing)):
        routes.append(Route(SAMPLING, f"{passed}Real samples need no smooth model.", asked))
        passed = ""
    else:
        passed += f"Sampling would take about {sampled:,} points, more than the budget. "
    if traits.has_derivatives and traits.inputs > _MOST_SLOPED and not traits.has_systems:
        no_kriging = no_kriging or "kriging makes little of so many derivatives"
    if not no_kriging:
        routes.append(Route(KRIGING, f"{passed}A surrogate learns from tens of runs.", kriging))
    elif passed:
        routes.append(_last_resort(traits, asked, budget, f"{passed}And {no_kriging}."))
    return routes


def routes_of_run(evaluator: Evaluator, traits: Traits, asked: Method) -> list[Route]:
    """A resumed run that began by kriging keeps to it, as no other route could use its points."""
    routes, store = routes_for(traits, asked, evaluator.remaining), evaluator.store
    if store is None:
        return routes
    if store.notes.get("route") == KRIGING != routes[0].what and evaluator.budget <= MOST_RUNS:
        routes = routes_for(replace(traits, reusing=True), asked, evaluator.remaining)
    store.note("route", routes[0].what)
    return routes


def _against_kriging(traits: Traits) -> str:
    if traits.inputs > MOST_INPUTS:
        return f"kriging handles at most {MOST_INPUTS} inputs that vary, not {traits.inputs:,}"
    if traits.outputs > MOST_OUTPUTS:
        return f"kriging handles at most {MOST_OUTPUTS} outputs, not {traits.outputs:,}"
    return ""


def _against_expansions(traits: Traits, asked: Auto, budget: float, no_kriging: str) -> str:
    if not traits.events:
        return "no limit has a target"
    if not traits.in_series:
        return "a system fails only if several members do"
    least, lean, full = costs.expansion_points(traits)
    if asked.budget * traits.events < full:
        return "Auto's own budget is below what they take"
    if budget < least:
        return f"they take at least {least:,} points"
    # A lone limit has no run to share, and its sampler's own scan is closer.
    is_lone = not traits.optimizing and traits.outputs == 1
    if is_lone and budget >= costs.typical_points(traits, asked, False):
        return "there is one limit, which has no runs to share"
    if not no_kriging and (is_lone or budget < full) and costs.kriging_points(traits) <= lean:
        return "kriging needs fewer points for so few inputs and outputs"
    return ""


def _last_resort(traits: Traits, asked: Auto, budget: float, why: str) -> Route:
    if traits.has_systems or not traits.events:
        return Route(SAMPLING, why, asked)
    method = PMA() if traits.optimizing else RIA()
    warning = (
        f"A budget of {budget:,.0f} points allowed nothing better, so the first-order method "
        f"{method.name!r} served. Its probabilities are approximations, with an unknown error. "
        f"{why}"
    )
    return Route(FIRST_ORDER, why, method, warning)


class Trail:
    """The routes that are left, the first of them under way, and the points of each step so far."""

    def __init__(self, routes: list[Route], evaluator: Evaluator) -> None:
        self.routes, self._evaluator = routes, evaluator
        self._taken = routes[:1]
        self._points: Counter[tuple[str, str]] = Counter()
        self._declined: dict[tuple[str, str], str] = {}
        self._step, self._counted = routes[0][:2], 0

    @property
    def warnings(self) -> list[str]:
        return [route.warning for route in self._taken if route.warning]

    def has_declined(self, what: str) -> bool:
        return any(what == declined for declined, _ in self._declined)

    def turn_to(self, what: str, why: str) -> None:
        """The points from now on are this step's. A step that comes again keeps its first place."""
        if spent := self._evaluator.points - self._counted:
            self._points[self._step] += spent
        self._step, self._counted = (what, why), self._evaluator.points

    @contextmanager
    def aside(self, what: str, why: str) -> Iterator[None]:
        before = self._step
        self.turn_to(what, why)
        try:
            yield
        finally:
            self.turn_to(*before)

    def give_way(self, reason: str) -> bool:
        """Take the next route, if there is one."""
        declined, *rest = self.routes
        _log.info("%s gave way: %s", declined.what, reason)
        self.turn_to(*(rest or self.routes)[0][:2])
        self._points[declined[:2]] += 0
        self._declined[declined[:2]] = f" {'It gave way' if rest else 'It ended'}, as {reason}."
        if rest:
            self.routes = rest
            self._taken.append(rest[0])
        return bool(rest)

    def steps(self) -> tuple[Step, ...]:
        self.turn_to(*self._step)
        self._points[self.routes[0][:2]] += 0
        return tuple(
            Step(what, why + self._declined.get((what, why), ""), points)
            for (what, why), points in self._points.items()
        )


def points_for(route: Route, traits: Traits, verified: bool) -> int:
    """About what the route takes without a budget."""
    if route.what == EXPANSIONS:
        return costs.expansion_points(traits)[2]
    return costs.typical_points(traits, route.method, verified)
