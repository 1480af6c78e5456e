"""What is asked of a surrogate: failure events, under the scatter about one design."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.reliability.kriging.pooled import Pooled
from rbdo_mdao.reliability.kriging.response import Response
from rbdo_mdao.reliability.kriging.surrogate import Bound, Surrogate

# Bounds the scores, so that their squares stay finite.
_SUREST = 1e12


@dataclass(frozen=True)
class Scatter:
    """Maps rows of standard normal variables to rows of all inputs, and back.

    `to_u` is also given runs of other designs, and ignores the inputs that are not random.
    Each of the inputs `random` is a function of its normal score: its row of `directions` times u.
    """

    random: Indices
    directions: Array
    to_x: Callable[[Array], Array]
    to_u: Callable[[Array], Array]

    @property
    def dimension(self) -> int:
        return len(self.random)

    def from_scores(self, scores: Array) -> Array:
        return np.asarray(np.linalg.solve(self.directions, scores.T).T, dtype=float)


@dataclass(frozen=True)
class Event:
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
        return list(dict.fromkeys(bound for cut in self.cuts for bound in cut))

    @cached_property
    def _places(self) -> list[list[int]]:
        place = {bound: i for i, bound in enumerate(self.bounds)}
        return [[place[bound] for bound in cut] for cut in self.cuts]

    def margin(self, margins: Array) -> Array:
        """From a row for each of `bounds`: the safest bound of the least safe cut."""
        least = np.full(margins.shape[1:], np.inf)
        for cut in self._places:
            least = np.minimum(least, margins[cut].max(axis=0))
        return least

    def real_margin(self, values: Array) -> Array:
        """From rows of outputs; an undefined bound has failed."""
        margins = np.array([b.sign * (values[:, b.column] - b.value) for b in self.bounds])
        return self.margin(np.where(np.isnan(margins), -np.inf, margins))


class Forecast:
    """What a surrogate expects of an event at rows of inputs.

    Its deviations cost far more than its means. If `hasty`, they are taken as zero.
    """

    def __init__(self, surrogate: Surrogate, event: Event, x: Array, hasty: bool = False) -> None:
        self._event, self._x = event, x
        # For each bound, the process of its output and that of the output's domain.
        self._responses: list[Response | Pooled | None] = []
        self._means = np.full((len(event.bounds), 2, len(x)), np.inf)
        self._stds, self._noises = np.ones(self._means.shape), np.ones((len(event.bounds), 2, 1))
        known: dict[int, tuple[Array, Array]] = {}
        for row, bound in enumerate(event.bounds):
            self._responses += [surrogate.response(bound.column), surrogate.domain(bound.column)]
            for kind, response in enumerate(self._responses[-2:]):
                if response is None:
                    continue
                if id(response) not in known:
                    known[id(response)] = (
                        (response.warped_mean(x), np.zeros(len(x))) if hasty else response.warped(x)
                    )
                mean, self._stds[row, kind] = known[id(response)]
                self._means[row, kind] = (
                    mean if kind else bound.sign * (mean - surrogate.level(bound))
                )
                self._noises[row, kind] = response.noise

    def _combined(self, scores: Array) -> Array:
        return np.clip(self._event.margin(scores.min(axis=1)), -_SUREST, _SUREST)

    def score(self) -> Array:
        """The margin in the surrogate's own standard deviations."""
        return self._combined(self._means / self._stds)

    def margin(self) -> Array:
        """The predicted margin, in the spreads of the outputs."""
        return self._combined(self._means)

    def score_of_a_run(self) -> Array:
        """The same for a real run, which has noise as well."""
        return self._combined(self._means / np.hypot(self._stds, self._noises))

    def score_if_off(self, deviations: float) -> Array:
        """The margin in units of the noise, if the truth is so much safer than the mean."""
        return self._combined((self._means + deviations * self._stds) / self._noises)

    def deciders(self) -> list[Response | None]:
        """At each row, the process that `score` comes from."""
        scores = np.clip(self._means / self._stds, -_SUREST, _SUREST)
        places = np.abs(scores.reshape(len(self._responses), -1) - self.score()).argmin(axis=0)
        each = [
            one.leaders(self._x) if isinstance(one, Pooled) else [one] * len(self._x)
            for one in self._responses
        ]
        return [each[place][row] for row, place in enumerate(places)]
