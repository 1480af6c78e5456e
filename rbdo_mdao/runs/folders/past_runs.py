"""Runs that were made elsewhere, from a table or from one of OpenMDAO's recorder files."""

import os
from collections.abc import Collection
from itertools import chain
from numbers import Real
from pathlib import Path

import numpy as np

from rbdo_mdao.arrays import Array
from rbdo_mdao.assessment.earlier import Earlier, evenly
from rbdo_mdao.backends.backend import Backend
from rbdo_mdao.evaluation.parallel.workers import Workers
from rbdo_mdao.evaluation.stored_points import OtherModel, Reader, StoredPoint
from rbdo_mdao.results import recorder
from rbdo_mdao.runs.folders.recheck import END_ROWS, recheck_points
from rbdo_mdao.tables import Table, read_table
from rbdo_mdao.tables.runs import Heading, Runs
from rbdo_mdao.tables.sheets import table_of
from rbdo_mdao.tables.text import Grid, listed_lines

# An input that the study holds at one value may be off by this share of it, as if rounded.
HELD_RTOL = 1e-3
# A curved output may be so many times steeper at one row than over the whole table.
_STEEPER = 2.0


class TableColumns:
    """A model's variables as the columns of a table. The `fixed` inputs are those that are set."""

    def __init__(self, backend: Backend) -> None:
        self.inputs = [*map(Heading, backend.input_labels, backend.input_units)]
        units = [port.units for port in backend.outputs for _ in port.elements.flat]
        self.outputs = [*map(Heading, backend.output_labels()[: backend.declared_width], units)]
        varied = {port.name for port in backend.recipe.inputs}
        self.fixed = {
            Heading(port.name, port.units): float(value)
            for port, value in backend.recipe.settings
            if isinstance(value, Real) and port.indices is None and port.name not in varied
        }

    def read(self, source: Path | Table, required: Collection[Heading], *more: Heading) -> Runs:
        """Its inputs are those that vary, then the fixed ones, and then `more`."""
        inputs = [*self.inputs, *self.fixed, *more]
        labels = [[one.label for one in side] for side in (inputs, self.outputs)]
        if isinstance(source, Table):
            table = source
        elif os.access(source, os.R_OK) and recorder.is_database(source):
            table = table_of(Grid(source), *recorder.read_cases(source, *labels))
        else:
            table = read_table(source, expected=min(chain(*labels), key=str.isascii))
        return Runs(table, inputs, self.outputs, required)


def past_runs(
    source: Path | Table, backend: Backend, needed: Collection[int], workers: Workers | None
) -> Earlier:
    """Those that have the `needed` columns of the model. If it can run, it is held against them."""
    columns = TableColumns(backend)
    runs = columns.read(source, [*columns.inputs, *(columns.outputs[at] for at in needed)])
    table = runs.table
    x, fixed = np.hsplit(runs.inputs, [len(columns.inputs)])
    settings = [*columns.fixed.values()]
    is_other = (np.abs(fixed - settings) > HELD_RTOL * np.abs(settings)).any(axis=1)
    is_whole = np.isfinite(x).all(axis=1) & runs.known[:, [*needed]].all(axis=1)
    left_out = {
        "for lack of a value": runs.lines[~is_whole].tolist(),
        "for another value of an input that set_val fixes": runs.lines[is_other].tolist(),
        "as totals or notes": [row.line for row in table.left_out if any(row.cells)],
    }
    notes = [
        f"Past runs were left out {why}: {table.path}, {listed_lines(table.path, lines)[:200]}."
        for why, lines in left_out.items()
        if lines
    ]
    if not len(rows := np.flatnonzero(is_whole & ~is_other)):
        raise table.error(None, f"no row can be reused. {' '.join(notes)}")

    # No table has the members of aggregates.
    inner = (0, 0), (0, backend.width - backend.declared_width)
    values = np.pad(runs.outputs[rows], inner, constant_values=np.nan)
    known = np.pad(runs.known[rows], inner)
    x = x[rows]
    checks = 0
    if not backend.is_offline:
        allowed = np.pad(_allowed(x, runs, rows), inner)
        points = [
            StoredPoint(x[row], values[row, :, None], known[row], rounding=allowed[row, :, None])
            for row in evenly(range(len(x)), END_ROWS)
        ]
        try:
            checks, mended = recheck_points(Reader(backend), points, workers, False)
        except OtherModel as difference:
            cause = f"these runs are of a different model, so they cannot be reused: {difference}."
            raise table.error(None, cause) from None
        if mended:
            known = np.isfinite(values)
    return Earlier(x, values, known, {}, checks, tuple(notes), is_table=True)


def _allowed(x: Array, runs: Runs, rows: np.ndarray) -> Array:
    """How far rounding may have taken each output from the model's at these inputs.

    In a plane over independent inputs, the Cauchy-Schwarz inequality bounds the change that their
    rounding makes by the output's deviation, times the length of that rounding in their own.
    """
    deviations = x.std(axis=0)
    steps = runs.input_rounding[rows, : x.shape[1]] / np.where(
        np.ptp(x, axis=0), deviations, np.inf
    )
    y = np.ma.masked_invalid(runs.outputs[rows])
    swings = np.maximum(y.std(axis=0), np.abs(y - y.mean(axis=0))).filled(0.0)
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    return np.nan_to_num(runs.output_rounding[rows]) + _STEEPER * swings * lengths
