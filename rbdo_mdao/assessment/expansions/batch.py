"""The runs that renew many expansions at once, shared among them where they can be."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.linalg import norm

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.assessment.expansions.expansion import Expansion
from rbdo_mdao.backends.backend import Columns
from rbdo_mdao.evaluation.live_model import ModelAtDesign

# In deviations: a design point that moves by less keeps its run, and two this close share one.
SETTLED = 0.2
# In deviations: a run that its old slopes explain this well needs no new differences.
_LINEAR = 1e-3
# A side without scatter is kept inside by this share of its change over the design's widths.
HAIR = 1e-5
# Bounds the memory of the Jacobians that are held at once.
_MOST_FLOATS = 2**23


def renewed(
    at_design: ModelAtDesign,
    columns: Columns,
    designing: bool,
    olds: Sequence[Expansion],
    wanted: Sequence[Array],
) -> list[Expansion | None]:
    """Each of `olds` about a run at its `wanted` inputs; None where the model is undefined.

    These are in deviations from the means, and NaN where any value will do.
    """
    if not olds:
        return []
    z, rows = _shared_runs(np.array(wanted))
    floats = len(z) * at_design.live.evaluator.backend.width * len(at_design.means)
    if floats > _MOST_FLOATS and len(z) > 1:
        half = len(olds) // 2
        first = renewed(at_design, columns, designing, olds[:half], wanted[:half])
        return first + renewed(at_design, columns, designing, olds[half:], wanted[half:])
    x = np.tile(at_design.means, (len(z), 1))
    x[:, at_design.random] += at_design.transform.std * z
    outputs, slopes = _linearized(at_design, columns, designing, olds, x, rows)
    u = at_design.transform.to_u(x[:, at_design.random])[rows]
    rates = at_design.chain_to_design(u, slopes) if designing else [old.rates for old in olds]
    slopes = slopes[:, at_design.random]
    scales = norm(at_design.transform.gradient_to_u(u, slopes), axis=1)
    found = []
    for k, old in enumerate(olds):
        value = old.side.margin(outputs[k])
        hair = HAIR * (norm(rates[k] * at_design.live.widths) or abs(value))
        scale = scales[k] or hair or 1.0
        new = replace(
            old, u=u[k], value=value, slopes=slopes[k], rates=rates[k], scale=scale, drift=None
        )
        found.append(new if np.isfinite([value, scale, *new.rates]).all() else None)
    return found


def _shared_runs(wanted: Array) -> tuple[Array, Indices]:
    """The runs, and the one that serves each row. Rows that need no input at two values share one,
    as the columns of a sparse Jacobian do (Curtis, Powell and Reid, 1974, "On the estimation of
    sparse Jacobian matrices", IMA Journal of Applied Mathematics 13)."""
    runs = np.full(wanted.shape, np.nan)
    rows = np.zeros(len(wanted), dtype=int)
    for place, z in enumerate(wanted):
        known = runs[: rows.max() + 2]
        rows[place] = row = np.argmax(np.nansum((known - z) ** 2, axis=1) < SETTLED**2 / 2)
        np.copyto(runs[row], z, where=np.isnan(runs[row]))
    return np.nan_to_num(runs[: rows.max() + 1]), rows


def _linearized(
    at_design: ModelAtDesign,
    columns: Columns,
    designing: bool,
    olds: Sequence[Expansion],
    x: Array,
    rows: Indices,
) -> tuple[Array, Array]:
    """Each of `olds` has a row of `x`. There: its output, and its margin's slopes."""
    derivatives = at_design.live.derivatives
    random = at_design.random
    places = np.array([columns.index(old.side.limit.column) for old in olds])
    signs = np.array([old.side.sign for old in olds])
    outputs = derivatives.values(x, columns)[rows, places]
    slopes = np.zeros((len(olds), x.shape[1]))
    slopes[:, random] = [old.slopes for old in olds]

    errors = signs * (outputs - at_design.nominal(columns, linearize=True)[places])
    errors -= np.sum(slopes * (x - at_design.means)[rows], axis=1)
    is_linear = np.abs(errors) / [old.scale for old in olds] < _LINEAR
    is_curved = np.isin(rows, rows[~is_linear]) | derivatives.is_analytic(columns)
    designed = np.arange(at_design.problem.mean_count if designing else 0)
    for own, wrt in (is_curved, np.union1d(designed, random)), (~is_curved, designed):
        if own.any() and len(wrt):
            runs, among = np.unique(rows[own], return_inverse=True)
            jacobians = derivatives.jacobians(x[runs], columns, wrt)
            slopes[np.ix_(own, wrt)] = signs[own, None] * jacobians[among, places[own]]
    return outputs, slopes
