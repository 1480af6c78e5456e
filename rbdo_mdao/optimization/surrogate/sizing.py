"""The runs by which a search on a surrogate learns the sizes of its design variables."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.kriging import ModelSurrogate
from rbdo_mdao.evaluation.site import Site
from rbdo_mdao.evaluation.sizes import Response
from rbdo_mdao.optimization.surrogate.planner import sizes_at


class Sizing:
    def __init__(self, model: ModelSurrogate) -> None:
        self._model, self._live = model, model.live
        self._places = [model.place[column] for column in model.live.columns]

    def try_start(self, site: Site, values: Array, left: Callable[[], int]) -> None:
        """Try by runs each variable whose start and bounds leave its size in doubt."""
        live = self._live
        response = self._response(site, values, np.zeros((len(values), len(site.design))))
        if not np.isfinite(response.values).all():
            return
        run = partial(self._probe, left)
        live.sizes.trim(response, sizes_at(live, site), run)
        sizes = sizes_at(live, site)
        is_small = live.sizes.has_vast_room(site.design, sizes)
        live.sizes.look_beyond(response, sizes, lambda i, _: is_small[i], run)
        self._rescale()

    def finds_undersized(self, design: Array, left: Callable[[], int]) -> bool:
        """If so, the surrogate gets a run at each new size, as it took that variable for idle."""
        live, surrogate, site = self._live, self._model.surrogate, self._live.at(design)
        before, columns = sizes_at(live, site), range(len(self._model.columns))
        # Secants, since in logarithms a slope says little of the change over a whole size.
        here = surrogate.mean(site.means[None], columns)[0]
        there = surrogate.mean(self._stepped(design, before), columns)
        slopes = np.nan_to_num(np.transpose(there - here) / np.where(before > 0, before, 1))
        response = self._response(site, here, slopes)
        if not live.sizes.in_doubt(response, before).any():
            return False
        run = partial(self._probe, left)
        # Against a prediction, the surrogate's own error would pass for a change.
        response = response._replace(values=run(design))
        if not live.sizes.look_beyond(response, before, lambda i, _: before[i] > 0, run):
            return False
        self._rescale()
        sizes = sizes_at(live, site)
        if len(x := self._stepped(design, sizes)[sizes > before][: max(left(), 0)]):
            self._model.add(x)
        return True

    def _stepped(self, design: Array, sizes: Array) -> Array:
        """The means after each variable alone has moved by its size."""
        designs = self._live.sizes.stepped(design, sizes)
        return np.array([self._live.at(one).means for one in designs])

    def _response(self, site: Site, values: Array, slopes: Array) -> Response:
        """From a row for each of the surrogate's columns."""
        places, bounds = self._places, self._live.bounds
        return Response(site.design, values[places], slopes[places], bounds, is_exact=False)

    def _probe(self, left: Callable[[], int], design: Array) -> Array:
        """It may lie far afield, so the surrogate does not learn it."""
        if left() <= 1:
            return np.full(len(self._places), np.nan)
        return self._model.run(self._live.at(design).means[None])[0][0, self._places]

    def _rescale(self) -> None:
        fixed, sizes = self._live.fixed, self._live.sizes
        self._model.surrogate.resize(fixed, sizes.least[fixed], sizes.most[fixed])
