"""What is asked of a surrogate: failure events, under the scatter about one design."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain

import numpy as np

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.reliability.kriging.regression.emulator import LimitSurface
from rbdo_mdao.reliability.kriging.surrogate import Bound, Surrogate
from rbdo_mdao.reliability.probability import SPAN

# So many random points stand for a density, where runs are chosen or clusters are placed.
CANDIDATES = 400
# Bounds the scores, so that their squares stay finite.
_SUREST = 1e12


@dataclass(frozen=True)
class Scatter:
    """Maps rows of standard normal variables to rows of all inputs, and back.

    `to_u` is also given runs of other designs, and ignores the inputs that are not random.
    Each of the inputs `random` is a function of its normal score: its row of `directions` times u.
    `gradient_to_u` takes rows of u, and the derivatives there to the random inputs.
    """

    random: Indices
    directions: Array
    to_x: Callable[[Array], Array]
    to_u: Callable[[Array], Array]
    gradient_to_u: Callable[[Array, Array], Array]

    @property
    def dimension(self) -> int:
        return len(self.random)

    def finite_u(self, x: Array) -> Array:
        """As `to_u`. A value that a bounded input cannot take here lies far out."""
        return np.nan_to_num(self.to_u(x)).clip(-SPAN, SPAN)

    def from_scores(self, scores: Array) -> Array:
        return scores @ np.linalg.inv(self.directions).T

    def planes(self, surface: LimitSurface, u: Array) -> tuple[Array, Array]:
        """The margin at each row of `u`, and its gradient to u."""
        x = self.to_x(u)
        gradients = self.gradient_to_u(u, surface.slopes(x)[:, self.random])
        return surface.margins(x), np.nan_to_num(gradients, posinf=0.0, neginf=0.0)


@dataclass(frozen=True)
class FailureEvent:
    """It fails if every bound of any one cut does. Of one below its `target`, less is asked.

    `part_of` has the places, among the events that are learned together, of the systems that
    alone make this one matter. Its target then follows their probabilities. A `goal` is the
    allowed probability of an event that is to be measured all the same, unless it is far safer
    than another with a goal.
    """

    cuts: tuple[tuple[Bound, ...], ...]
    target: float | None = None
    part_of: tuple[int, ...] = ()
    goal: float | None = None

    @cached_property
    def bounds(self) -> list[Bound]:
        return list(dict.fromkeys(chain(*self.cuts)))

    @property
    def columns(self) -> list[int]:
        return [bound.column for bound in self.bounds]

    def margin(self, margins: np.ndarray) -> Array:
        """From a row for each of `bounds`: the safest bound of the least safe cut."""
        rows = dict(zip(self.bounds, margins, strict=True))
        safest = [np.max([rows[bound] for bound in cut], axis=0) for cut in self.cuts]
        return np.min(safest, axis=0)

    def margins(self, outputs: Array) -> Array:
        """A row for each of `bounds`, from rows of outputs."""
        return np.array([bound.margins(outputs) for bound in self.bounds])

    def fails(self, outputs: Array) -> np.ndarray:
        """An undefined bound has failed."""
        return self.margin(self.margins(outputs) >= 0) == 0


class Forecast:
    """What a surrogate expects of an event at the rows of inputs `x`.

    `means` and `stds` have a row for each of the `surfaces`. Deviations cost far more than means.
    If `hasty`, they are taken as zero.
    """

    def __init__(
        self, surrogate: Surrogate, event: FailureEvent, x: Array, hasty: bool = False
    ) -> None:
        self.event = event
        self.x = x
        each = [surrogate.surfaces(bound) for bound in event.bounds]
        self._firsts = np.cumsum([0, *map(len, each[:-1])])
        self.surfaces = list(chain(*each))
        predict = cache(lambda one: (one.warped_mean(x), 0.0) if hasty else one.warped(x))
        self.means, self.stds = np.empty((2, len(self.surfaces), len(x)))
        for row, (emulator, sign, level) in enumerate(self.surfaces):
            mean, self.stds[row] = predict(emulator)
            self.means[row] = sign * (mean - level)
        self._noises = np.array([[surface.emulator.noise] for surface in self.surfaces])

    def combined(self, scores: Array) -> Array:
        """The event's, from a row for each surface."""
        scores = np.clip(scores, -_SUREST, _SUREST)
        return self.event.margin(np.minimum.reduceat(scores, self._firsts))

    def deciding(self, scores: Array) -> Indices:
        """At each point, the surface that `combined` comes from."""
        return np.abs(scores - self.combined(scores)).argmin(axis=0)

    def score_of_a_run(self) -> Array:
        """The margin in the deviations of a real run, which has noise as well."""
        return self.combined(self.means / np.hypot(self.stds, self._noises))

    def score_if_off(self, deviations: float) -> Array:
        """The margin in units of the noise, if the truth is so much safer than the mean."""
        return self.combined((self.means + deviations * self.stds) / self._noises)
