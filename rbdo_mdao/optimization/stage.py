"""One stage of an optimization as a plain problem: an objective and constraints of the design."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.live_model import LiveModel, ModelAtDesign, columns_of
from rbdo_mdao.evaluation.objective import Objective
from rbdo_mdao.mdao.analysis import Analysis, AnalysisFailed, Outcome
from rbdo_mdao.optimization.cutting_planes import shortest_move
from rbdo_mdao.problem.design_problem import Event, Limit

# The largest scaled violation that may count as none.
FEASIBLE = 1e-5
# In widths: a design that excuses such a violation lies within this, and the second inside.
_VERY_NEAR, _JUST_INSIDE = 1e-4, 1e-7
# A margin in standard deviations is divided by this, and any other by its change over the widths.
_DEVIATIONS = 10.0
# However tight the scatter, a violation that counts as none must be small beside it.
_MOST_SPREADS = 300.0
# A function without any slope is scaled by this share of its value.
_FLAT = 1e-3
# Aiming this far inside lets the search for the nearest design end on one that is truly feasible.
_INSIDE = 1e-3


class Rates(NamedTuple):
    """Derivatives to the design."""

    objective: Array
    inequalities: Array
    equalities: Array


@dataclass(frozen=True)
class Point:
    """A design under one stage's analysis. The objective is signed to be minimized."""

    at_design: ModelAtDesign
    objective: float
    inequalities: Array
    equalities: Array
    outcome: Outcome
    rates: Callable[[], Rates]

    @property
    def design(self) -> Array:
        return self.at_design.design


@dataclass(frozen=True)
class Scaling:
    """Divisors of the objective and of each constraint.

    `soft` marks inequalities that cannot all hold: the goal is then how far they fall short.
    """

    objective: float
    inequalities: Array
    equalities: Array
    soft: np.ndarray
    # How much of a scaled function may be the model's noise.
    noise: float = 0.0
    # How far inside the inequalities an optimizer is to aim.
    inside: float = 0.0

    def holds(self, point: Point, soft_too: bool = False) -> bool:
        return self.violation(point, soft_too) <= FEASIBLE

    def goal(self, point: Point) -> float:
        return float(np.linalg.norm(self._shortfall(point))) if self.soft.any() else point.objective

    def goal_rates(self, point: Point) -> Array:
        if not self.soft.any():
            return point.rates().objective
        shortfall = self._shortfall(point)
        weights = -shortfall / self.inequalities / (np.linalg.norm(shortfall) or 1.0)
        return weights @ point.rates().inequalities

    def _shortfall(self, point: Point) -> Array:
        return self.soft * np.maximum(0, _INSIDE - point.inequalities / self.inequalities)

    def violation(self, point: Point, soft_too: bool = False) -> float:
        """Noise excuses an equality. An inequality can be held in spite of it."""
        short = (-point.inequalities / self.inequalities)[soft_too | ~self.soft]
        errors = np.abs(point.equalities / self.equalities) - self.noise
        return float(np.max([0.0, *short, *errors]))

    def rank(self, point: Point) -> tuple[float, float]:
        """Lower is better, and any feasible design beats any other."""
        return max(FEASIBLE, self.violation(point)), self.goal(point)

    def has_arrived(self, point: Point) -> bool:
        """Whether a search for the nearest design has found a feasible one."""
        holds = self.soft.any() and point.inequalities[self.soft].min() >= 0
        return bool(holds) and self.violation(point) <= FEASIBLE


class AtTheMeans(Analysis):
    """Limits and systems as deterministic constraints: one side of each cut set must hold.

    Each mode behind an aggregate has a row of its own, so that a step foresees them all.
    """

    def __init__(self, live: LiveModel, events: Sequence[Event]) -> None:
        super().__init__([])
        cuts = list(dict.fromkeys(cut for event in events for cut in event.cuts))
        modes = [(mode,) for cut in cuts if len(cut) == 1 for mode in live.modes_of(cut[0])]
        self.cuts = [*cuts, *modes]
        sides = [side for cut in self.cuts for side in cut]
        self._columns = columns_of([side.limit for side in sides])
        self._signs = np.array([side.sign for side in sides])
        self._bounds = np.array([side.bound for side in sides])
        self._firsts = np.cumsum([0, *map(len, self.cuts)])[:-1]
        self.rows = len(self.cuts)

    def run(self, at_design: ModelAtDesign, warm: bool = True) -> Outcome:
        if not self.cuts:
            return Outcome(np.empty(0), lambda: np.empty((0, len(at_design.design))), tuple)
        margins = self._signs * (at_design.nominal(self._columns, linearize=False) - self._bounds)
        rows = self._firsts
        if len(rows) < len(margins):
            rows = rows + [part.argmax() for part in np.split(margins, rows[1:])]

        def rates() -> Array:
            return (self._signs[:, None] * at_design.nominal_rates(self._columns))[rows]

        return Outcome(margins[rows], rates, tuple)


class Stage:
    """The inequalities are those that hold at the means, then the margins of `analysis`."""

    def __init__(self, live: LiveModel, analysis: Analysis) -> None:
        self.live, self.analysis = live, analysis
        self.lower, self.upper = live.problem.lower, live.problem.upper
        plain = [limit for limit in live.problem.limits if limit.target is None]
        self._at_means = AtTheMeans(live, [limit for limit in plain if not limit.is_equality])
        self._equal = [limit for limit in plain if limit.is_equality]
        self.certain = self._at_means.rows
        # A driver without gradients tries designs too far apart for warm starts.
        self.warm = True
        self.prepared: dict[bytes, Outcome | AnalysisFailed] = {}
        # The failure of the model or the method that a search last stepped back from.
        self.obstacle = ""
        self.on_trial: Callable[[Array, Point | None], None] = lambda design, point: None
        # The designs that the searches have moved to.
        self.path: list[Array] = []
        self._judged: tuple[Point | None, np.ndarray] = None, np.empty(0, bool)

    def confine(self, design: Array, trust: Array) -> None:
        self.lower = np.maximum(self.lower, design - trust)
        self.upper = np.minimum(self.upper, design + trust)

    def point(self, design: Array) -> Point:
        """Raises `AnalysisFailed` where the model or the method has no answer."""
        live, at_design = self.live, self.live.at(design)
        # The limits with targets run too: their searches start from this point.
        columns, equal = live.columns, [1 + live.problem.limits.index(c) for c in self._equal]
        values = at_design.nominal(columns, self.warm)
        certain = self._at_means.run(at_design)
        value, weights = (objective := Objective(at_design)).real(values[0])
        if not np.isfinite([value, *values[equal], *certain.margins]).all():
            raise self._undefined("is undefined", at_design)
        outcome = self.prepared.get(at_design.design.tobytes()) or self.analysis.run(
            at_design, self.warm
        )
        if isinstance(outcome, AnalysisFailed):
            raise outcome
        if not np.isfinite(outcome.margins).all():
            raise self._undefined("is undefined", at_design)

        @cache
        def rates() -> Rates:
            nominal = at_design.nominal_rates(columns)
            inequalities = np.vstack([certain.margin_rates(), outcome.margin_rates()])
            found = Rates(objective.real_rates(weights), inequalities, nominal[equal])
            if not all(np.isfinite(part).all() for part in found):
                raise self._undefined("has no derivatives", at_design)
            return found

        return Point(
            at_design,
            value,
            np.append(certain.margins, outcome.margins),
            values[equal] - [limit.lower for limit in self._equal],
            outcome,
            rates,
        )

    def trial(self, design: Array) -> Point | None:
        """A design that a search tries, which goes into the history; None where it fails."""
        design = np.clip(design, self.lower, self.upper)
        point = None
        try:
            point = self.point(design)
        except AnalysisFailed as failure:
            self.obstacle = str(failure)
        self.on_trial(design, point)
        return point

    def is_feasible(self, point: Point) -> bool:
        return self.scaling_at(point).holds(point) and not self.broken(point).any()

    def broken(self, point: Point) -> np.ndarray:
        """Which inequalities fail.

        A steep mode that only just fails can mask a flat one that fails badly. So a violation in an
        output's units is excused only if the output is seen to hold at a design very near.
        """
        if self._judged[0] is point:
            return self._judged[1]
        scaling, widths = self.scaling_at(point), self.live.widths
        broken = point.inequalities < -FEASIBLE * scaling.inequalities
        slight = (point.inequalities < 0) & ~broken & (not self.analysis.drifts)
        slight[self.certain + np.flatnonzero(point.outcome.in_deviations)] = False
        if slight.any():
            slopes = point.rates().inequalities[slight] * widths
            needed = _JUST_INSIDE * np.linalg.norm(slopes, axis=1) - 2 * point.inequalities[slight]
            room = (np.array([self.lower, self.upper]) - point.design) / widths
            # Without such a move, the limits and the bounds amount to an equality.
            move = shortest_move(slopes, needed, *room.clip(-_VERY_NEAR, _VERY_NEAR))
            if move is not None:
                broken |= slight
                with suppress(AnalysisFailed):
                    near = self.point(np.clip(point.design + move * widths, self.lower, self.upper))
                    broken[slight] = near.inequalities[slight] < 0
        self._judged = point, broken
        return broken

    def broken_limits(self, point: Point) -> frozenset[Limit]:
        """The deterministic limits that fail."""
        scaling = self.scaling_at(point)
        errors = np.abs(point.equalities / scaling.equalities) - scaling.noise
        cuts = compress(self._at_means.cuts, self.broken(point))
        return frozenset(
            [*(cut[0].limit for cut in cuts), *compress(self._equal, errors > FEASIBLE)]
        )

    def _undefined(self, fault: str, at_design: ModelAtDesign) -> AnalysisFailed:
        where = self.live.evaluator.backend.describe(at_design.means)
        return AnalysisFailed(
            f"The model {fault} at or near {where}. Start from another design."
            f"{self.live.why_undefined()}"
        )

    def scaling_at(self, point: Point) -> Scaling:
        """Each function's change over the widths of the design variables becomes about one."""
        rates, widths = point.rates(), self.live.widths

        def divisors(values: Array, slopes: Array) -> Array:
            sizes = np.maximum(np.linalg.norm(slopes * widths, axis=-1), _FLAT * np.abs(values))
            return np.where(sizes > 0, sizes, 1.0)

        inequalities = divisors(point.inequalities, rates.inequalities)
        inequalities[self.certain + np.flatnonzero(point.outcome.in_deviations)] = _DEVIATIONS
        for row, spread in enumerate(point.outcome.spreads, self.certain):
            if spread > 0:
                inequalities[row] = min(inequalities[row], _MOST_SPREADS * spread)
        objective = float(np.linalg.norm(rates.objective * widths)) or abs(point.objective) or 1.0
        equalities = divisors(point.equalities, rates.equalities)
        noise = self.live.scaled_noise(1 / _DEVIATIONS if any(point.outcome.in_deviations) else 0)
        return Scaling(
            objective, inequalities, equalities, np.zeros(len(inequalities), bool), noise
        )

    def unit_scaling(self) -> Scaling:
        """For a start at which the model fails."""
        rows = self.certain + self.analysis.rows
        return Scaling(1.0, np.ones(rows), np.ones(len(self._equal)), np.zeros(rows, bool))
