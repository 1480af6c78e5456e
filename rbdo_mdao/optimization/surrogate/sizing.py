"""The sizes of the design variables in a search on a surrogate, and the runs that try them."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.model_surrogate import ModelSurrogate
from rbdo_mdao.budget import Share
from rbdo_mdao.errors import BudgetSpent
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.evaluation.sizes import WIDTH, Response
from rbdo_mdao.problem.design_problem import DesignProblem

# A variable's size is at least so many of its deviations, or its scatter would hide its steps.
_SIZE_IN_DEVIATIONS = 8.0
# The value of one that may change its sign says nothing of its size. This share of its width does.
_SIGNED = 0.25


def sizes_at(at_design: ModelAtDesign) -> Array:
    """How far each design variable can move before it is quite another design."""
    live = at_design.live
    problem = at_design.problem
    design = at_design.design
    signs = np.sign(problem.lower) * np.sign(problem.upper)
    sizes = live.widths * np.select([signs < 0, signs == 0], [_SIGNED, 1 / WIDTH])
    by_scatter = _SIZE_IN_DEVIATIONS * problem.for_design(at_design.deviations)
    sizes = live.sizes.within_bounds(design, np.max([np.abs(design), sizes, by_scatter], axis=0))
    return np.where(problem.lower < problem.upper, sizes, 0.0)


def box_about(problem: DesignProblem, design: Array, reach: Array) -> Array:
    """A row of lower and one of upper bounds."""
    return np.clip([design - reach, design + reach], problem.lower, problem.upper)


class Sizing:
    def __init__(self, model: ModelSurrogate) -> None:
        self._model = model
        self._live = model.live
        self._places = [model.place[column] for column in model.live.columns]

    def try_start(self, at_design: ModelAtDesign, values: Array, budget: Share) -> None:
        """Try by runs each variable whose start and bounds leave its size in doubt."""
        known = self._live.sizes
        design = at_design.design
        values = values[self._places]
        if not np.isfinite(values).all():
            return
        slopes = np.zeros((len(values), len(design)))
        response = Response(design, values, slopes, self._live.bounds, is_exact=False)
        run = partial(self._probe, budget)
        with suppress(BudgetSpent):  # The sizes then stay in doubt, and so does the optimum.
            known.trim(response, sizes_at(at_design), run)
            sizes = sizes_at(at_design)
            is_small = known.has_vast_room(design, sizes)
            known.look_beyond(response, sizes, lambda i, _: is_small[i], run)
        # Without slopes, what is telling was only a guess.
        known.forget_probes()
        self._rescale()

    def undersized(self, design: Array, budget: Share) -> list[Array] | None:
        """For each variable that proves larger than its size, the design one new size away. None
        if the runs did not suffice to try all that are in doubt.

        The surrogate gets a run there, as it took that variable for idle.
        """
        known = self._live.sizes
        at_design = self._live.at(design)
        before = sizes_at(at_design)
        # Secants, since in logarithms a slope says little of the change over a whole size.
        x = self._means([design, *known.stepped(design, before)])
        here, *there = self._model.surrogate.mean(x, self._places)
        slopes = np.nan_to_num(np.transpose(there - here) / np.where(before, before, 1))
        response = Response(design, here, slopes, self._live.bounds, is_exact=False)
        if not known.in_doubt(response, before).any():
            return []
        run = partial(self._probe, budget)
        try:
            # Against a prediction, the surrogate's own error would pass for a change.
            response = response._replace(values=run(design))
            if not known.look_beyond(response, before, lambda *_: True, run):
                return []
        except BudgetSpent:
            return None
        self._rescale()
        sizes = sizes_at(at_design)
        beyond = list(known.stepped(design, sizes)[sizes > before])
        if affordable := beyond[: budget.left]:
            self._model.add(self._means(affordable))
        return beyond

    def _means(self, designs: Iterable[Array]) -> Array:
        return np.array([self._live.at(one).means for one in designs])

    def _probe(self, budget: Share, design: Array) -> Array:
        """It may lie far afield, so the surrogate does not learn it."""
        if budget.left <= 1:
            raise BudgetSpent
        return self._model.run(self._means([design]))[1][0, self._places]

    def _rescale(self) -> None:
        fixed = self._live.fixed
        sizes = self._live.sizes
        self._model.surrogate.resize(fixed, sizes.least[fixed], sizes.most[fixed])
