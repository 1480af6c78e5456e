"""How much probability lies where the model gave no value."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.reliability.limit_state import LimitState, Wrapper, fails, input_directions
from rbdo_mdao.reliability.probability import MAX_SAMPLE_FLOATS, Probability
from rbdo_mdao.reliability.sampling.survey.regions import LIKELY_SHARE

# A sampler keeps its earliest failures. This leaves room for those of its searches too.
_MOST_FLOATS = 4 * MAX_SAMPLE_FLOATS


class Observed(Wrapper):
    """A limit state that keeps the points at which it failed, and whether it was undefined."""

    def __init__(self, g: LimitState, steps: dict[int, Array]) -> None:
        super().__init__(g)
        # Where g is known to jump, along each coordinate of a discrete input.
        self.steps = steps
        self.gradient = g.gradient
        self.input_directions = input_directions(g)
        self._failed: list[Array] = []
        self._undefined: list[np.ndarray] = []
        self._room = _MOST_FLOATS // (g.dimension + 1)
        self._nearest = np.inf

    def values(self, u: Array) -> Array:
        values = self.g.values(u)
        if (undefined := np.isnan(values)).any():
            self._nearest = min(self._nearest, np.linalg.norm(u[undefined], axis=1).min())
        if self._room > 0 and (failed := fails(values)).any():
            self._failed.append(u[failed])
            self._undefined.append(undefined[failed])
            self._room -= len(self._failed[-1])
        return values

    def stated(self, found: Probability) -> tuple[Probability, float]:
        """With a warning of the part of it that is due to undefined points, and roughly that part.

        A sampler seeks the failures out, so its count of undefined points would only alarm.
        """
        if not found.undefined:
            return found, 0.0
        part = min(ndtr(-self._nearest), found.pf)
        if (sample := found.failures) and self._failed:
            # Line sampling's failures were never run, so each is taken for the nearest that was.
            nearest = KDTree(np.vstack(self._failed)).query(sample.u)[1]
            sampled = sample.weights @ np.concatenate(self._undefined)[nearest]
            # At 95%, a share that none of n samples shows is below 3 / n.
            part = sampled or min(part, 3 * found.pf / len(sample.u))
        carried = f"a probability of roughly {part:.1g}"
        if part < LIKELY_SHARE * found.pf:
            carried = f"less than {LIKELY_SHARE:.0%} of the failure probability"
        note = f"the model was undefined at points that carry {carried}; they count as failures."
        others = [
            text for text in found.warnings if not text.startswith("the model was undefined at")
        ]
        return replace(found, warnings=(*others, note)), part
