"""The table of routes: which of them suit a problem and a budget, in the order to try them."""

from typing import NamedTuple, cast

from rbdo_mdao.reliability.first_order.pma import PMA
from rbdo_mdao.reliability.first_order.ria import RIA
from rbdo_mdao.reliability.kriging.analysis import Kriging
from rbdo_mdao.reliability.kriging.surrogate import MOST_INPUTS, MOST_OUTPUTS
from rbdo_mdao.reliability.method import Method
from rbdo_mdao.reliability.sampling.auto import Auto
from rbdo_mdao.runs import forecast
from rbdo_mdao.runs.forecast import Traits

EXPANSIONS = "expansions"
SAMPLING = "sampling"
KRIGING = "kriging"
# With derivatives in more inputs, a search for design points does far better than a surrogate.
_MOST_SLOPED = 30
# With fewer points than this beside two gradients, expansions have none to check themselves by.
_LEAST_EXPANDING = 50
# Each output has a Gaussian process of its own, whose fits are worth about so many runs in time.
_RUNS_A_PROCESS = 3


class Route(NamedTuple):
    """The `warning` is for a user who would expect better."""

    what: str
    why: str
    method: Method
    warning: str = ""


def routes_for(traits: Traits, asked: Method, budget: float) -> list[Route]:
    """In the order in which they are tried. Each later one serves if those before it decline."""
    auto = cast(Auto, asked) if asked.chooses_route else Auto(accuracy=accuracy_of(asked))
    if asked.chooses_route:
        routes = _routes_of_auto(traits, auto, budget)
    elif asked.is_surrogate and (reason := _against_kriging(traits)):
        routes = _routes_of_auto(traits, auto, budget)
        warning = f"The method 'auto' served instead, as {reason}. {routes[0].warning}"
        routes[0] = routes[0]._replace(warning=warning.strip())
    else:
        routes = [Route(asked.name, "It was asked for.", asked)]
    if routes[0].what == KRIGING and not traits.optimizing:
        warning = "Kriging was still unsure, so the method 'auto' served instead."
        routes.append(Route(SAMPLING, "The budget had room for real samples.", auto, warning))
    return routes


def accuracy_of(method: Method) -> float:
    return getattr(method, "accuracy", Auto.accuracy)


def _routes_of_auto(traits: Traits, auto: Auto, budget: float) -> list[Route]:
    """Expansions, sampling and kriging as far as each suits, and else first order."""
    if traits.listed:
        return [Route(SAMPLING, "An input is discrete or measured, so it has no slope.", auto)]
    if not traits.inputs:
        return [Route(SAMPLING, "No input varies.", auto)]
    kriging = Kriging(accuracy=auto.accuracy)
    no_kriging = _against_kriging(traits)
    if traits.reusing and not no_kriging:
        return [Route(KRIGING, "It alone can learn from the points of another run.", kriging)]

    # `passed` says why the routes since the last one that suits were passed over.
    routes = []
    passed = ""
    sampled = forecast.typical_points(traits, auto, traits.optimizing)
    if reason := _against_expansions(traits, auto, budget, sampled):
        passed = f"Expansions do not serve, as {reason}. "
    else:
        why = "They take the fewest runs that verify a smooth model."
        routes.append(Route(EXPANSIONS, why, auto))
    if budget >= sampled:
        routes.append(Route(SAMPLING, f"{passed}Real samples need no smooth model.", auto))
        passed = ""
    else:
        passed += f"Sampling would take about {sampled:,} points, more than the budget. "
    if traits.has_derivatives and traits.inputs > _MOST_SLOPED and not traits.has_systems:
        no_kriging = no_kriging or "kriging makes little of so many derivatives"
    if not no_kriging:
        routes.append(Route(KRIGING, f"{passed}A surrogate learns from tens of runs.", kriging))
    elif passed:
        routes.append(_last_resort(traits, auto, budget, f"{passed}And {no_kriging}."))
    return routes


def _against_kriging(traits: Traits) -> str:
    if traits.inputs > MOST_INPUTS:
        return f"kriging handles at most {MOST_INPUTS} inputs that vary, not {traits.inputs:,}"
    if traits.outputs > MOST_OUTPUTS:
        return f"kriging handles at most {MOST_OUTPUTS} outputs, not {traits.outputs:,}"
    return ""


def _against_expansions(traits: Traits, auto: Auto, budget: float, sampled: int) -> str:
    if not traits.events:
        return "no limit has a target"
    if not traits.in_series:
        return "a system fails only if several members do"
    typical = forecast.expansion_points(traits)
    if auto.budget * traits.events < typical:
        return "Auto's own budget is below what they take"
    if budget < (least := _LEAST_EXPANDING + 2 * traits.gradient(traits.inputs)):
        return f"they take at least {least:,} points"
    # A lone limit has no run to share, and its sampler's own scan is closer.
    is_lone = not traits.optimizing and traits.outputs == 1
    if is_lone and budget >= sampled:
        return "there is one limit, which has no runs to share"
    by_kriging = forecast.kriging_points(traits) + _RUNS_A_PROCESS * traits.outputs
    is_cheaper = by_kriging <= forecast.lean_expansion_points(traits)
    if is_cheaper and (is_lone or budget < typical) and not _against_kriging(traits):
        return "kriging needs fewer points for so few inputs and outputs"
    return ""


def _last_resort(traits: Traits, auto: Auto, budget: float, why: str) -> Route:
    if traits.has_systems or not traits.events:
        return Route(SAMPLING, why, auto)
    method = PMA() if traits.optimizing else RIA()
    warning = (
        f"A budget of {budget:,.0f} points allowed nothing better, so the first-order method "
        f"{method.name!r} served. Its probabilities are approximations, with an unknown error. "
        f"{why}"
    )
    return Route("first order", why, method, warning)
