"""The search for what an expansion is blind to: another mode, a band, a jump, a hole in the model.

Its runs serve all limits at once, so it costs the same however many there are.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import ndtr, ndtri

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.expansions.expansion import Expansion
from rbdo_mdao.assessment.expansions.local_model import Lead, LocalModel
from rbdo_mdao.assessment.expansions.surface import Surface
from rbdo_mdao.problem.design_problem import Event, Limit
from rbdo_mdao.reliability.meter import Meter
from rbdo_mdao.reliability.sampling.monte_carlo import binomial_interval
from rbdo_mdao.reliability.sampling.survey.edges import EdgeFinder
from rbdo_mdao.reliability.sampling.survey.exploration import inflated
from rbdo_mdao.reliability.sobol import SobolCopies, generator

_PURPOSE = 16
# In deviations beyond the index: how far out a hidden region or a band could matter.
_BEYOND = 1.0
# Inflated scatter reaches planes this many times as far away: one point in twenty lies beyond.
_REACH = 1.7
# In deviations: the steps of a line, and how far one through a design point reaches.
_STEP, _ABOUT = 0.2, 2.0
# The lines through the origin, which interleave their steps, and those through design points.
_LINES, _MOST_POINTS = 4, 2
# In deviations of an output: a lower edge changes no probability much.
_LEAST_HEIGHT = 0.3
# In deviations: a run leads to a search if it is this much nearer to failing than predicted, and
# within the second of failing.
_SHORTFALL, _NEARLY_FAILING = 0.6, 1.0
# In deviations: no smooth limit fails at a likely point that its expansions put this far inside.
_UNEXPLAINED = 1.5
# In deviations: nearly all failures lie less than this far beyond the limit.
_DEEP = 1.0
# A margin without a slope is no constant if a run changes it by this share.
_CHANGE = 0.2
# Searches in a row that may find no further mode of an event.
_PATIENCE = 2
# The tangents that may be added for failures which no mode explains.
_MOST_TANGENTS = 3
# Undefined points that stand for less than this share of a probability are passed over.
_NEGLIGIBLE = 0.02


def reach_of(local: LocalModel) -> float:
    """In deviations: how far out a failure could matter to any event that is not far."""
    indices = [
        event.beta if event.target else surface.index
        for event in local.expansions
        if (surface := local.surface(event)).crossings or event.target
    ]
    return max([_ABOUT, *indices]) + _BEYOND


class Exploration:
    """Runs with inflated scatter. Those that belie the expansions lead to further modes.

    `gained` has the events that have gained one.
    """

    def __init__(self, local: LocalModel, count: int, rng: np.random.Generator) -> None:
        self._local, self._scale = local, reach_of(local) / _REACH
        uniform = SobolCopies(local.at_design.dimension, 1, rng).draw(count)
        self.u = inflated(uniform, self._scale, reach_of(local))
        self.outputs = local.at_design.outputs(self.u, local.columns)
        self.gained = follow_leads(local, self.u, self.outputs)
        for event in list(local.expansions):
            holes = int(np.isnan(self._errors(event)[1]).sum())
            carried = ndtr(self._scale * ndtri((holes + 1) / (count + 2)))
            if holes and carried > _NEGLIGIBLE * (event.target or local.surface(event).pf):
                local.give_up(event, "the model is undefined at points that may matter")
            elif any(map(self._varies_without_slope, local.expansions[event])):
                local.give_up(event, "it has no slope at the means, and yet it scatters")

    def upper_bound(self, event: Event) -> float:
        """Of the probability: that of any half-space which holds only the runs that failed, at 95%,
        or that of the expansions if they were everywhere as wrong as at the worst run."""
        margins, errors = self._errors(event)
        real, surface = margins + errors, self._local.surface(event)

        def half_space(failures: int) -> float:
            return float(ndtr(self._scale * ndtri(binomial_interval(failures, len(real))[1])))

        adverse = real <= np.nanmedian(real)
        worst = float(surface.probability_below(_SHORTFALL - errors[adverse].min(initial=0)))
        # So few runs can show no less.
        least = min(half_space(0), _NEGLIGIBLE * (event.target or 1.0))
        return min(half_space(int(np.sum(~(real >= 0)))), max(worst, least))

    def check_depths(self, surfaces: Mapping[Event, Surface], rng: np.random.Generator) -> None:
        """Give up the events whose failures end just beyond the limit, as a band's do."""
        local, probes = self._local, {}
        for event, surface in surfaces.items():
            if event not in local.expansions or surface.level:
                continue
            margins, errors = self._errors(event)
            nearest = np.where(margins < -_DEEP, margins, -np.inf).argmax()
            if margins[nearest] >= -_DEEP or margins[nearest] + errors[nearest] > 0:
                probes[event] = surface.draw(np.array([-_DEEP]), rng)[0]
        if not probes:
            return
        outputs = local.at_design.outputs(np.array(list(probes.values())), local.columns)
        for event, own in zip(probes, outputs, strict=True):
            if min(local.margin(side, own) for side in event.sides) > 0:
                local.give_up(event, "it is safe again beyond its limit")

    def histograms(self, u: Array) -> dict[Limit, Array]:
        """Each near output at the rows of `u`, as a cubic in its expansion that fits the runs."""
        local, samples = self._local, {}
        z, runs = local.coordinates.of(u), local.coordinates.of(self.u)
        for union in map(local.union, local.expansions):
            for side in dict.fromkeys(one.limited for one in union.members if one.aim is not None):
                own = [one.limited == side for one in union.members]
                margins, real = union.margins(runs, own).min(1), local.margin(side, self.outputs)
                known = np.isfinite(real)
                cubic = Polynomial.fit(
                    margins[known], real[known], 3, w=1 / (1 + margins[known] ** 2)
                )
                samples[side.limit] = side.bound + side.sign * cubic(union.margins(z, own).min(1))
        return samples

    def _varies_without_slope(self, one: Expansion) -> bool:
        if one.slopes[self._local.at_design.random].any():
            return False
        changes = self._local.margin(one.side, self.outputs) - one.value
        return bool(np.any(np.abs(changes) > _CHANGE * max(abs(one.value), one.scale)))

    def _errors(self, event: Event) -> tuple[Array, Array]:
        local = self._local
        return local.errors(local.union(event), local.coordinates.of(self.u), self.outputs)[:2]


def follow_leads(local: LocalModel, u: Array, outputs: Array) -> set[Event]:
    """Search from the runs that are most belied, and give the events that have gained a mode."""
    z, gained = local.coordinates.of(u), set[Event]()
    untried = {event: np.ones(len(u), dtype=bool) for event in local.expansions}
    # Far out, all inputs are extreme at once, which happens too seldom to matter.
    likely = np.sum(u**2, axis=1) < reach_of(local) ** 2 + 2 * u.shape[1]

    def worst(events: Iterable[Event], unexplained: bool) -> list[Lead]:
        leads = []
        for event in filter(local.expansions.__contains__, events):
            union = local.union(event)
            margins, errors, owners = local.errors(union, z, outputs)
            # A far limit can afford to be that much more wrong.
            shortfall = max(_SHORTFALL, local.surface(event).level - _NEARLY_FAILING)
            leading = untried[event] & (errors < -shortfall) & (margins + errors < _NEARLY_FAILING)
            if unexplained:
                leading = likely & (margins > _UNEXPLAINED) & (margins + errors < 0)
            if leading.any():
                row = np.flatnonzero(leading)[errors[leading].argmin()]
                untried[event][row] = False
                leads.append((event, union.members[owners[row]], z[row]))
        return leads

    patience = dict.fromkeys(local.expansions, _PATIENCE)
    while leads := worst([event for event, left in patience.items() if left], False):
        gained |= (news := local.follow(leads))
        patience = {e: _PATIENCE if e in news else patience[e] - 1 for e, _, _ in leads}
    # A limit that curves round the means fails far from any design point, where a tangent serves.
    leads = worst(list(local.expansions), True)
    for _ in range(_MOST_TANGENTS):
        gained |= local.follow(leads, stride=0.0)
        leads = worst([event for event, _, _ in leads], True)
    for event, _, _ in leads:
        local.give_up(event, "it fails at a likely point that no expansion explains")
    return gained & local.expansions.keys()


def scan_lines(local: LocalModel, most: float, again: bool = False) -> None:
    """Look for edges on straight lines along which every input moves at once.

    It runs those that have not run yet, or `again` as many others, as far as `most` runs allow.
    """
    if not local.expansions:
        return
    at_design, reach, rng = (
        local.at_design,
        reach_of(local),
        generator(local.seed + again, _PURPOSE),
    )
    surfaces = sorted(map(local.surface, local.expansions), key=lambda surface: -surface.pf)
    points = [s.design_point(int(s.indices.argmin())) for s in surfaces if s.crossings]
    middles = [(np.zeros(at_design.dimension), reach)] * _LINES
    middles += [(u, _ABOUT) for u in points[:_MOST_POINTS]]
    signs = rng.choice([-1.0, 1.0], (_LINES + _MOST_POINTS, at_design.dimension))
    # One of the first two moves the sum of neighbouring inputs, the other their difference.
    signs[0], signs[1] = 1, (-1) ** np.arange(at_design.dimension)
    moves = signs @ np.linalg.inv(at_design.transform.directions).T
    phase, lines = rng.random(), list[Array]()
    for place, (u, length) in list(enumerate(middles))[0 if again else local.scanned :]:
        steps = np.arange(-np.ceil(length / _STEP), np.ceil(length / _STEP))
        if (most := most - len(steps)) < 0:
            break
        # Any first few lines are spread evenly over a step.
        shift = (phase + place / 2 + place // 2 / _LINES) % 1
        lines.append(u + _STEP * np.outer(steps + shift, moves[place]))
    if not lines:
        return
    outputs = at_design.outputs(np.vstack(lines), local.columns)
    each = np.split(outputs, np.cumsum([len(line) for line in lines])[:-1])
    for event in list(local.expansions):
        if _has_an_edge(local, event, lines, each, reach):
            local.give_up(event, "the scan found a band or a jump")
    local.scanned += len(lines)


def scan_warnings(local: LocalModel) -> list[str]:
    if local.scanned >= _LINES:
        return []
    return [
        f"The budget allowed {local.scanned} of the {_LINES} lines of the scan for bands, so a "
        "narrow band of failures could lie between the runs."
    ]


def _has_an_edge(
    local: LocalModel, event: Event, lines: list[Array], outputs: list[Array], reach: float
) -> bool:
    union = local.union(event)
    at_means = union.margins(np.zeros(local.at_design.dimension))
    for side, k in {union.members[k].limited: k for k in np.argsort(-at_means)}.items():
        # Only a high edge could bring a far side to fail.
        height = union.scales[k] * max(_LEAST_HEIGHT, (at_means[k] - 2 * reach) / 4)
        meter = Meter(local.at_design.limit_state(side, searching=False), 2**62)
        finder = EdgeFinder(meter, height)
        for line, own in zip(lines, outputs, strict=True):
            edges = finder.along(line, local.margin(side, own))
            if any(edge.is_band or finder.narrow(edge) for edge in edges):
                return True
    return False
