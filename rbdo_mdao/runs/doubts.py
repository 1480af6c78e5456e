"""The checks of an optimized design, between the search and its record."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.assessment.causes import unused_inputs, with_idle
from rbdo_mdao.assessment.equalities import OpenEqualities
from rbdo_mdao.assessment.expansions.estimates import is_far_below
from rbdo_mdao.assessment.expansions.scan import scan_warnings
from rbdo_mdao.assessment.measurement import Measured, within_the_data
from rbdo_mdao.assessment.verification import Verification, is_active
from rbdo_mdao.optimization.optimum import Optimum
from rbdo_mdao.problem.design_problem import Event, Limit
from rbdo_mdao.results.wording import listed

# A failure region matters if it is at least this likely, beside the likeliest.
_REGION_SHARE = 0.1
# A limit binds above this share of its target.
_BINDS = 0.85


def without_verification(optimum: Optimum, budget: int) -> Optimum:
    """Find the inputs that play no part from what the method saw, for as few points as can be."""
    at_design, believed = optimum.solution.point.at_design, dict(optimum.believed)
    for event, one in optimum.believed.items():
        if is_active(event, one.total):
            believed[event] = with_idle(at_design, one, budget // 2 // len(believed), frugal=True)
    unused = unused_inputs(at_design, list(believed.values()), budget // 2, frugal=True)
    unscanned = (
        scan_warnings(optimum.search.local) if optimum.search and optimum.solution.feasible else []
    )
    return replace(optimum, believed=believed, warnings=[*optimum.warnings, *unused, *unscanned])


def with_doubts(
    optimum: Optimum, verification: Verification, equalities: OpenEqualities
) -> tuple[Optimum, Verification]:
    """What the search saw and could not account for stays a doubt, whatever was verified."""

    def marked(one: Measured) -> Measured:
        return within_the_data(optimum.solution.point.at_design, equalities.mark(one))

    believed = {event: marked(one) for event, one in optimum.believed.items()}
    doubted = {event for event, one in believed.items() if one.total.doubtful}
    verified: dict[Event, Measured] = {}
    for event, one in verification.measured.items():
        total = replace(one.total, doubtful=one.total.doubtful or event in doubted)
        verified[event] = marked(replace(one, total=total))
    union = verification.any_failure
    if union and any(one.total.doubtful for one in verified.values()):
        union = replace(union, doubtful=True)
    return (
        replace(optimum, believed=believed, warnings=[*optimum.warnings, *equalities.warnings]),
        replace(verification, measured=verified, any_failure=union),
    )


def several_modes(verification: Verification, method: str) -> list[str]:
    """A warning of the limits that a method with one design point cannot do justice to."""
    names = [
        repr(event.label)
        for event, one in verification.measured.items()
        if isinstance(event, Limit) and is_active(event, one.total) and _has_several_regions(one)
    ]
    if not names:
        return []
    return [
        f"Several failure modes are near for {listed(names)}: verification found more than one "
        f"region that matters, and the method {method!r} counts only one. Use method='auto'."
    ]


def _has_several_regions(measured: Measured) -> bool:
    """A band's two sides are known to the method, so each is judged apart."""
    each = [
        ndtr([-np.linalg.norm(point.u) for point in part.design_points if point.beta > 0])
        for part in measured.sides.values() or [measured.total]
    ]
    least = _REGION_SHARE * np.concatenate(each).max(initial=0)
    return any((regions > least).sum() > 1 for regions in each)


def needlessly_safe(optimum: Optimum, found: Verification, share: float) -> list[Event]:
    """The events that held a search on expansions back, and turn out to be far safer."""
    if not (optimum.search and optimum.solution.feasible):
        return []
    believed = {event: one.total.pf for event, one in optimum.believed.items()}
    return [
        event
        for event, one in found.measured.items()
        if believed.get(event, 0) > _BINDS * (event.target or 1)
        and is_far_below(one, believed[event], share)
    ]
