"""The proof that a copy of a user's problem computes what the problem does.

A closure, a global or a pointer may tie a component to an object of the original. The copy then
writes to one object and reads another, which shows as soon as the inputs move.
"""

import warnings

import numpy as np
from openmdao.core.indepvarcomp import IndepVarComp
from openmdao.core.problem import Problem

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import explain
from rbdo_mdao.backends.openmdao.solvers import quietly_finish
from rbdo_mdao.backends.openmdao.state import State
from rbdo_mdao.errors import StudyError

# Each input moves by up to this share of its value. The second serves where the first fails.
_MOVES = (0.02, -1e-4)
# Of an output's size: threads and a solver's factors may change its last digits.
_ROUNDING = 1e-7

Outputs = dict[str, Array]


def doubts_about(copy: Problem, original: Problem) -> list[str]:
    """Runs both, and refuses a copy that differs. It gives a warning if neither can be run."""
    for problem in (copy, original):
        quietly_finish(problem)
    for move in _MOVES:
        # The copy goes first, while the original's objects still hold another point.
        copied, own = _outputs_at(copy, move), _outputs_at(original, move)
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
    model, start, rng = problem.model, State(problem.model), np.random.default_rng(0)
    outputs = model.get_nonlinear_vectors()[1]
    names = list(model.get_io_metadata("output", ["shape"], return_rel_names=False))
    sources = {system.pathname for system in model.system_iter(typ=IndepVarComp)}
    arrays = {name: outputs.get_val(name, flat=True) for name in names if name in outputs}
    for name, values in arrays.items():
        if name.rpartition(".")[0] in sources:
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
    def agrees(name: str) -> bool:
        size = np.abs(own[name]).max(initial=0, where=np.isfinite(own[name]))
        return np.allclose(found[name], own[name], rtol=0, atol=_ROUNDING * size, equal_nan=True)

    return [name for name in own if not agrees(name)]


def _refusal(fault: str) -> StudyError:
    return StudyError(
        f"A copy of the problem does not compute what the problem does: {fault}. A closure, a "
        "global or a pointer may tie it to the original's objects. Pass a function that builds a "
        "new problem on each call."
    )
