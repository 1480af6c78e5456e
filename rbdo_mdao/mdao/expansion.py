"""The Taylor model of a study's outputs about the means."""

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.evaluator import Columns
from rbdo_mdao.evaluation.live_model import ModelAtDesign, columns_of
from rbdo_mdao.mdao.analysis import AnalysisFailed
from rbdo_mdao.problem.design_problem import Limit
from rbdo_mdao.reliability.sampling.taylor import SSMCS, TaylorModel, TaylorOptions


def expand(at_design: ModelAtDesign, limits: list[Limit], options: TaylorOptions) -> TaylorModel:
    """A function of the random inputs, with a column for each limit's output."""
    live = at_design.live
    columns = columns_of(limits)
    x = at_design.means
    hessians = _offered_hessians(at_design, columns) if options.taylor_order == 2 else None
    gradients = live.derivatives.jacobians(x[None], columns, at_design.random)[0]
    values = live.evaluator.values(x[None], columns)[0]
    numbers = [values[:, None], gradients]
    if hessians is not None:
        if (missing := np.isnan(hessians)).any():
            hessians = np.where(
                missing, _differenced_hessians(at_design, columns, gradients), hessians
            )
        if isinstance(options, SSMCS) and options.hessian == "diagonal":
            hessians = hessians * np.eye(at_design.dimension)
        numbers.append(hessians.reshape(len(columns), -1))
    for limit, row in zip(limits, np.hstack(numbers), strict=True):
        if not np.isfinite(row).all():
            raise AnalysisFailed(
                f"Constraint {limit.label!r}: the model or its derivatives are undefined at the "
                f"means, so it has no Taylor model. Use method='auto'.{live.why_undefined()}"
            )
    return TaylorModel(x[at_design.random], values, gradients, hessians)


def _offered_hessians(at_design: ModelAtDesign, columns: Columns) -> Array:
    """The model's own, and NaN for an output of which it offers none."""
    evaluator = at_design.live.evaluator
    if any(evaluator.backend.has_hessian(evaluator.backend.port_of(column)) for column in columns):
        return evaluator.hessians(at_design.means, columns, tuple(at_design.random.tolist()))
    return np.full((len(columns), at_design.dimension, at_design.dimension), np.nan)


def _differenced_hessians(at_design: ModelAtDesign, columns: Columns, gradients: Array) -> Array:
    live = at_design.live
    steps = live.derivatives.second_step(columns) * live.scales[at_design.random]
    points = at_design.means + steps[:, None] * np.eye(len(at_design.means))[at_design.random]
    beside = live.derivatives.jacobians(points, columns, at_design.random)
    rows = ((beside - gradients) / steps[:, None, None]).transpose(1, 0, 2)
    return (rows + rows.transpose(0, 2, 1)) / 2
