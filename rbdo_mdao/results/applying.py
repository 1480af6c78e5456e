"""Putting a result's design into a user's OpenMDAO problem."""

import math
from typing import Any

import numpy as np

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results.records import ResultData

# The ways in which a variable takes its shape or units from another.
_BY_CONNECTION = [
    "copy_shape",
    "copy_units",
    "compute_shape",
    "compute_units",
    "shape_by_conn",
    "units_by_conn",
]


def apply_design(result: ResultData, problem: Any) -> None:
    """All of the design is set, or none of it."""
    from openmdao.core.problem import Problem

    if not isinstance(problem, Problem):
        raise StudyError(f"apply_to needs an om.Problem, not {type(problem).__name__}.")
    if problem.model.pathname is None:
        problem.setup()
    variables = problem.model.get_io_metadata(metadata_keys=_BY_CONNECTION).values()
    hows = (meta.get(key) for meta in variables for key in _BY_CONNECTION)
    if any(how and how != "Unavailable" for how in hows):
        # Values that are set before these are settled are lost.
        problem.final_setup()
    places = {name: _indices(result, problem, name) for name in result.x}
    for name, indices in places.items():
        values = np.ravel(result.x[name])
        problem.set_val(name, values if indices else values[0], result.units[name], indices or None)


def _indices(result: ResultData, problem: Any, name: str) -> tuple[np.ndarray, ...]:
    """Where the designed elements lie in the problem's variable; nothing for a single number."""
    try:
        shape = np.shape(problem.get_val(name, units=result.units[name]))
    except Exception as error:  # OpenMDAO has several errors for a name, and for units.
        raise StudyError(f"The problem cannot take {name!r} of this design: {error}") from error
    positions = [
        int(label[len(name) + 1 : -1]) for label in result.bounds if label.startswith(f"{name}[")
    ]
    size = math.prod(shape)
    if max(positions) >= size if positions else size != 1:
        raise StudyError(f"The problem's {name!r} has shape {shape}, which this design's has not.")
    return np.unravel_index(positions, shape) if positions else ()
