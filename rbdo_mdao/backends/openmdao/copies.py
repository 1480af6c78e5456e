"""Taking a user's problem over: a function that builds copies, and the proof that they are true.

A closure, a global or a pointer may tie a component to an object of the original. The copy then
writes to one object and reads another, which shows as soon as the inputs move.
"""

import inspect
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from openmdao.core.problem import Problem

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import explain, worker_folder
from rbdo_mdao.backends.openmdao import private
from rbdo_mdao.backends.openmdao.problem import Script, checked, quietly_finish, taken_over
from rbdo_mdao.backends.openmdao.runner import State
from rbdo_mdao.backends.openmdao.snapshot import Snapshot, undone
from rbdo_mdao.backends.openmdao.structure import Structure, owner
from rbdo_mdao.checks import ROUNDING
from rbdo_mdao.errors import StudyError

# Each input moves by up to this share of its value,
_MOVE = 0.02
# or by this one, where the problem cannot be run so far off.
_SMALL_MOVE = -1e-4

Outputs = dict[str, Array]


def open_script(source: object) -> tuple[Script, Problem, list[str]]:
    """The script of a problem or of a function that builds one, a first problem, and warnings."""
    if not callable(source):
        return _copied(checked(source))
    try:
        inspect.signature(source).bind()
    except TypeError as error:
        raise StudyError(
            f"The problem's function cannot be called without arguments ({error}). Bind them with "
            "functools.partial."
        ) from None
    first = checked(source())
    # What the function does not build anew is the user's own, and must stay as it is.
    if checked(source()).model is first.model:
        return _copied(first)
    name = getattr(getattr(source, "func", source), "__name__", "problem")
    return Script(source, name), taken_over(first), []


def _copied(original: Problem) -> tuple[Script, Problem, list[str]]:
    left_out = private.attachments(original)
    outputs = "" if original.model.pathname is None else str(original.get_outputs_dir().absolute())
    try:
        build = partial(_copy, Snapshot(original, left_out, outputs))
        copy = build()
    except Exception as error:
        raise StudyError(
            f"The problem cannot be copied ({type(error).__name__}: {error}). Pass a function that "
            "builds a new one on each call."
        ) from error
    with undone(original, left_out):
        doubts = _doubts_about(taken_over(copy), taken_over(original))
    name = type(original.model).__name__
    return Script(build, "problem" if name == "Group" else name), copy, doubts


def _copy(snapshot: Snapshot) -> Problem:
    """A component may have kept the path of its outputs, which no two workers may share."""
    folder = worker_folder.get()
    return snapshot.copy(str(folder / Path(snapshot.folder).name) if folder else "")


def _doubts_about(copy: Problem, original: Problem) -> list[str]:
    """Runs both, and refuses a copy that differs. It gives a warning if neither can be run."""
    for problem in (copy, original):
        quietly_finish(problem)
    for move in (_MOVE, _SMALL_MOVE):
        # The copy goes first, while the original's objects still hold another point.
        copied = _outputs_at(copy, move)
        own = _outputs_at(original, move)
        if isinstance(own, Exception):
            continue
        if isinstance(copied, Exception):
            raise _refusal(f"it raises {explain(copied)}")
        if differing := _differing(copied, own):
            again = _outputs_at(original, move)
            noisy = [] if isinstance(again, Exception) else _differing(again, own)
            if steady := [name for name in differing if name not in noisy]:
                raise _refusal(f"it gives other values of {steady[0]!r}")
        return []
    assert isinstance(own, Exception)
    return [
        "The study runs a copy of the problem, which could not be checked against it: near its own "
        f"values the problem raises {explain(own)}. Give from_problem a function that builds it."
    ]


def _outputs_at(problem: Problem, move: float) -> Outputs | Exception:
    structure = Structure(problem)
    start = State(problem.model)
    rng = np.random.default_rng(0)
    arrays = {name: structure.values(name) for name in structure.continuous}
    for name, values in arrays.items():
        if owner(name) in structure.independent:
            values += move * rng.uniform(0.5, 1, values.size) * np.where(values, values, abs(move))
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            problem.run_model()
        return {name: values.copy() for name, values in arrays.items()}
    except Exception as error:  # The model's own, of any kind.
        return error
    finally:
        start.restore()


def _differing(found: Outputs, own: Outputs) -> list[str]:
    """Threads and a solver's factors may change the last digits."""
    differing = []
    for name, values in own.items():
        size = np.abs(values).max(initial=0, where=np.isfinite(values))
        if not np.allclose(found[name], values, rtol=0, atol=ROUNDING * size, equal_nan=True):
            differing.append(name)
    return differing


def _refusal(fault: str) -> StudyError:
    return StudyError(
        f"A copy of the problem does not compute what the problem does: {fault}. A closure, a "
        "global or a pointer may tie it to the original's objects. Pass a function that builds a "
        "new problem on each call."
    )
