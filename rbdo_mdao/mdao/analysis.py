"""What a reliability component computes at a design, apart from OpenMDAO."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np
import openmdao.api as om
from numpy.typing import ArrayLike

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import ModelError
from rbdo_mdao.errors import ReliabilityError
from rbdo_mdao.evaluation.live_model import ModelAtDesign, ModelLimitState
from rbdo_mdao.problem.design_problem import Event, Limit, Side, sides_of
from rbdo_mdao.reliability.first_order.ria import SearchOptions, from_index
from rbdo_mdao.reliability.probability import DesignPoint, Probability

T = TypeVar("T")

_log = logging.getLogger(__name__)

# In scales of a function: what an optimizer sees where there is no answer, so that it steps back.
PENALTY = 1e3
# It ranks behind every real figure, and ahead of none at all.
WORST = float(np.finfo(float).max)
# In deviations: a rougher search for a design point is of no use.
ROUGHEST = 0.1
# In the design variables' widths: this far inside a limit is just above an optimizer's precision.
HAIR = 3e-6
# A search settles to no better than this many noises.
_NOISES = 5.0
# An index errs by the square of a search's precision, but its partials and a correction err by
# that itself. Exact gradients make it cheap to search this much more precisely.
_TIGHTER = 1e-2


class AnalysisFailed(ReliabilityError, om.AnalysisError):
    """There is no right answer at this design; a driver may step back from it."""


@contextmanager
def optional(what: str) -> Iterator[None]:
    """For work that a search can go on without. The log says why it failed."""
    try:
        yield
    except AnalysisFailed as failure:
        _log.info("Going on without %s: %s", what, failure)


@contextmanager
def naming(limit: Event, at_design: ModelAtDesign) -> Iterator[None]:
    """Say which constraint a method failed on. A crash of the model passes as it is."""
    try:
        yield
    except (ModelError, AnalysisFailed):
        raise
    except ReliabilityError as error:
        why = at_design.live.why_undefined() if "undefined" in str(error) else ""
        raise AnalysisFailed(f"Constraint {limit.label!r}: {error}{why}") from error


def above_noise(precision: float, at_design: ModelAtDesign) -> float:
    """A search's precision in deviations, eased to what the model's noise allows."""
    return max(precision, min(ROUGHEST, _NOISES * at_design.live.derivatives.noise))


def for_each_side(
    at_design: ModelAtDesign, sides: Sequence[Side], work: Callable[[int], T]
) -> list[T]:
    """Do each side's work, at once if there are workers, and then raise the first failure."""

    def attempt(row: int) -> T | AnalysisFailed:
        try:
            with naming(sides[row].limit, at_design):
                return work(row)
        except AnalysisFailed as failure:
            return failure

    results = []
    for result in at_design.live.evaluator.map(attempt, range(len(sides))):
        if isinstance(result, AnalysisFailed):
            raise result
        results.append(result)
    return results


@dataclass(frozen=True)
class Outcome:
    """A margin for each row, >= 0 where its target is met, and the probability believed of it.

    The rates are derivatives to the design, one row each. They cost model runs, so they wait.
    `in_deviations` marks the margins that are differences of indices, not in the outputs' units.
    For the others, `spreads` is what one standard deviation is worth, where that is known.
    `points` are the rows' design points, for a method that searches. `beta_rates` are given where
    the probabilities do not follow from the margins.
    """

    margins: Array
    margin_rates: Callable[[], Array]
    probabilities: Callable[[], Sequence[Probability]] = tuple
    beta_rates: Callable[[], Array] | None = None
    in_deviations: Sequence[bool] = ()
    spreads: Sequence[float] = ()
    points: Sequence[DesignPoint] = ()


class Analysis(ABC):
    """A row is a side of a limit, or a whole limit if `by_side` is False.

    An analysis keeps its last design points, to start from. With `optimizing`, it may be rough
    about rows far from their targets.
    """

    by_side: ClassVar[bool] = True
    # Whether its margins are differences of indices, wherever a random input moves the limit.
    by_index: ClassVar[bool] = False
    # Whether its margins change as it is used, which leaves a line search nothing to compare with.
    drifts: ClassVar[bool] = False

    def __init__(self, limits: Sequence[Limit], optimizing: bool = True) -> None:
        self.limits = list(limits)
        self.optimizing = optimizing
        self.sides = sides_of(limits)
        self.row_limits = [side.limit for side in self.sides] if self.by_side else self.limits
        self.rows = len(self.row_limits)

    @abstractmethod
    def run(self, at_design: ModelAtDesign, warm: bool = True) -> Outcome:
        """Without `warm`, the outcome neither uses nor changes what earlier runs left."""

    def indices(self, outcome: Outcome) -> dict[str, float]:
        """What it believes of each event, by label: the index of the worst side."""
        rows = zip(self.row_limits, outcome.probabilities(), strict=False)
        return {limit.label: one.beta for limit, one in sorted(rows, key=lambda row: -row[1].beta)}

    def kept_inside(self, at_design: ModelAtDesign, margins: ArrayLike, idle: ArrayLike) -> Array:
        """A limit that no random input moves fails for certain if rounding leaves it outside."""
        margins = np.array(margins)
        for row in np.flatnonzero(idle) if self.optimizing else ():
            rates = at_design.nominal_rates(self.row_limits[row].columns)
            margins[row] -= HAIR * np.linalg.norm(rates * at_design.live.widths)
        return margins


class Searched(NamedTuple):
    """A side's design point, with the margin and the index that a method makes of it."""

    point: DesignPoint
    margin: float
    beta: float
    corrected: bool = False


class SearchAnalysis(Analysis):
    """One that searches for a design point on each side, from its entry in `starts`."""

    def __init__(
        self, limits: Sequence[Limit], options: SearchOptions, optimizing: bool = True
    ) -> None:
        super().__init__(limits, optimizing)
        self.options = options
        self.starts: list[Array | None] = [None] * len(self.sides)

    def run(self, at_design: ModelAtDesign, warm: bool = True) -> Outcome:
        at_design.prepare_searches(self.limits)
        states = [at_design.limit_state(side, searching=True) for side in self.sides]

        def search(row: int) -> Searched:
            return self._search(states[row], self.starts[row] if warm else None)

        found = for_each_side(at_design, self.sides, search)
        points = [one.point for one in found]
        if warm:
            self.starts = [point.u for point in points]
        slopes = np.array([point.slope for point in points])

        @cache
        def rates() -> Array:
            return np.array(
                for_each_side(at_design, self.sides, lambda i: self._rates(states[i], found[i]))
            )

        return Outcome(
            self.kept_inside(at_design, [one.margin for one in found], slopes == 0),
            rates,
            lambda: [from_index(one.beta, self.options.name, one.point) for one in found],
            in_deviations=(slopes > 0).tolist() if self.by_index else (),
            spreads=() if self.by_index else slopes.tolist(),
            points=points,
        )

    @abstractmethod
    def _search(self, g: ModelLimitState, start: Array | None) -> Searched: ...

    def _rates(self, g: ModelLimitState, found: Searched) -> Array:
        """Of a margin to the design. The design point's own move changes nothing to first order."""
        return g.design_gradient(found.point.u)

    def _options_for(self, g: ModelLimitState) -> SearchOptions:
        precision = self.options.tolerance
        if (self.options.corrects_index or not self.optimizing) and not g.gradient_cost:
            precision *= _TIGHTER
        return replace(self.options, tolerance=above_noise(precision, g.at_design))
