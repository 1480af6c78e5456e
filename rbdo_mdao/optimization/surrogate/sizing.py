"""The runs by which a search on a surrogate learns the sizes of its design variables."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.kriging import ModelSurrogate
from rbdo_mdao.errors import BudgetSpent
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.evaluation.sizes import Response
from rbdo_mdao.optimization.surrogate.planner import sizes_at


class Sizing:
    def __init__(self, model: ModelSurrogate) -> None:
        self._model, self._live = model, model.live
        self._places = [model.place[column] for column in model.live.columns]

    def try_start(self, at_design: ModelAtDesign, values: Array, left: Callable[[], int]) -> None:
        """Try by runs each variable whose start and bounds leave its size in doubt."""
        live = self._live
        response = self._response(at_design, values, np.zeros((len(values), len(at_design.design))))
        if not np.isfinite(response.values).all():
            return
        run = partial(self._probe, left)
        with suppress(BudgetSpent):  # The sizes then stay in doubt, and so does the optimum.
            live.sizes.trim(response, sizes_at(live, at_design), run)
            sizes = sizes_at(live, at_design)
            is_small = live.sizes.has_vast_room(at_design.design, sizes)
            live.sizes.look_beyond(response, sizes, lambda i, _: is_small[i], run)
        # Without slopes, what is telling was only a guess.
        live.sizes.forget_probes()
        self._rescale()

    def undersized(self, design: Array, left: Callable[[], int]) -> list[Array]:
        """For each variable that proves larger than its size, the design one new size away.

        The surrogate gets a run there, as it took that variable for idle.
        """
        if not self._is_in_doubt(design):
            return []
        live, run = self._live, partial(self._probe, left)
        before = sizes_at(live, live.at(design))
        try:
            # Against a prediction, the surrogate's own error would pass for a change.
            response = self._predicted(design, before)._replace(values=run(design))
            if not live.sizes.look_beyond(response, before, lambda *_: True, run):
                return []
        except BudgetSpent:
            return []
        self._rescale()
        sizes = sizes_at(live, live.at(design))
        beyond = list(live.sizes.stepped(design, sizes)[sizes > before])
        if affordable := beyond[: max(left(), 0)]:
            self._model.add(self._means(affordable))
        return beyond

    def upholds(self, design: Array, left: Callable[[], int]) -> bool:
        """Whether every size that was in doubt at this design has been tried, and has stood."""
        return not (self.undersized(design, left) or self._is_in_doubt(design))

    def _is_in_doubt(self, design: Array) -> bool:
        sizes = sizes_at(self._live, self._live.at(design))
        return bool(self._live.sizes.in_doubt(self._predicted(design, sizes), sizes).any())

    def _predicted(self, design: Array, sizes: Array) -> Response:
        """With secants, since in logarithms a slope says little of the change over a whole size."""
        at_design, columns = self._live.at(design), range(len(self._model.columns))
        here = self._model.surrogate.mean(at_design.means[None], columns)[0]
        stepped = self._live.sizes.stepped(design, sizes)
        there = self._model.surrogate.mean(self._means(stepped), columns)
        slopes = np.nan_to_num(np.transpose(there - here) / np.where(sizes > 0, sizes, 1))
        return self._response(at_design, here, slopes)

    def _means(self, designs: Iterable[Array]) -> Array:
        return np.array([self._live.at(one).means for one in designs])

    def _response(self, at_design: ModelAtDesign, values: Array, slopes: Array) -> Response:
        """From a row for each of the surrogate's columns."""
        places, bounds = self._places, self._live.bounds
        return Response(at_design.design, values[places], slopes[places], bounds, is_exact=False)

    def _probe(self, left: Callable[[], int], design: Array) -> Array:
        """It may lie far afield, so the surrogate does not learn it."""
        if left() <= 1:
            raise BudgetSpent
        return self._model.run(self._live.at(design).means[None])[0][0, self._places]

    def _rescale(self) -> None:
        fixed, sizes = self._live.fixed, self._live.sizes
        self._model.surrogate.resize(fixed, sizes.least[fixed], sizes.most[fixed])
