"""From a first-order optimum to the true one by a surrogate, where the model is smooth there."""

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.kriging import ModelSurrogate
from rbdo_mdao.assessment.measurement import Measured
from rbdo_mdao.assessment.sharpening import SurrogateSite, is_surprising, with_design_points
from rbdo_mdao.optimization.outer_loop import OuterLoop, Solution
from rbdo_mdao.optimization.surrogate.search import Search, solution_at, surrogate_for
from rbdo_mdao.reliability.kriging.analysis import Kriging

# With more inputs or limits than these, the fits would take longer than most models' samples.
_MOST_INPUTS, _MOST_LIMITS = 12, 12
# A smooth model is learned in so many runs, and these for each input. Others are not worth more.
_RUNS, _RUNS_EACH = 50, 8
# In the sizes: the typical step of the first runs from the first-order optimum.
_REACH = 0.05


class KrigingShortcut:
    """It gives nothing wherever it is in any doubt, and the correction by sampling then serves."""

    def __init__(self, outer: OuterLoop, accuracy: float, seed: int) -> None:
        self._outer, self._options, self._seed = outer, Kriging(accuracy=accuracy), seed
        self._models: dict[bytes, ModelSurrogate] = {}

    def surrogate_at(self, design: Array) -> ModelSurrogate | None:
        """That which found this design, if any did."""
        return self._models.get(design.tobytes())

    def __call__(self, start: Array) -> tuple[Solution, list[Measured]] | None:
        outer, live = self._outer, self._outer.live
        inputs, limits = int(np.count_nonzero(live.scales)), live.model.limits
        if (
            inputs > _MOST_INPUTS
            or len(limits) + len(live.model.modes) > _MOST_LIMITS
            or any(len(cut) > 1 for event in live.model.events for cut in event.cuts)
            or live.model.variables.listed
            or live.derivatives.noise
            or any(limit.is_equality for limit in limits)
        ):
            return None
        model = surrogate_for(live, start)
        search = Search(model, self._options, self._seed, outer.on_stage, outer.history.add, _REACH)
        runs = _RUNS + _RUNS_EACH * inputs
        found = outer.history.during(self._options.name, lambda: search.run(start, runs, runs / 2))
        if found.needed or np.isnan(model.surrogate.values).any():
            return None
        if live.model.stock and not (found.feasible and live.model.is_stocked(found.site.design)):
            # This only bounds a branch, and failures that a scan might find would not undo that.
            return solution_at(found.site, found.feasible, True), [*found.measured.values()]
        if not found.feasible:
            return None
        site = SurrogateSite(model, found.site.design)
        believed = [with_design_points(site, found.measured[event]) for event in live.model.events]
        outer.on_stage("scanning")
        if is_surprising(model, found.site, believed, self._seed):
            return None
        self._models[site.design.tobytes()] = model
        return solution_at(found.site, True, True), believed
