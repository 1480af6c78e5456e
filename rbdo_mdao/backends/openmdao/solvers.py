"""Making a model's nonlinear solvers safe to run from a state that is nearly the answer."""

import traceback
from collections.abc import Iterator
from functools import partial

import numpy as np
from openmdao.core.analysis_error import AnalysisError
from openmdao.core.system import System
from openmdao.solvers.linear.linear_runonce import LinearRunOnce
from openmdao.solvers.nonlinear.broyden import BroydenSolver
from openmdao.solvers.nonlinear.newton import NewtonSolver
from openmdao.solvers.nonlinear.nonlinear_block_gs import NonlinearBlockGS
from openmdao.solvers.nonlinear.nonlinear_block_jac import NonlinearBlockJac
from openmdao.solvers.nonlinear.nonlinear_runonce import NonlinearRunOnce
from openmdao.solvers.solver import NonlinearSolver

from rbdo_mdao.backends.openmdao import private

# The share of a gradient that an unfinished solve may spoil in a difference. At a round number,
# rounding would decide the iterations of a loop whose gain is 0.1 or 0.5.
_LEAST_REDUCTION = 7e-5
# Sweeps need not converge steadily, but a Newton step that gains nothing has met rounding.
_SETBACKS = {NewtonSolver: 0, BroydenSolver: 2, NonlinearBlockGS: 2, NonlinearBlockJac: 2}
# Rounding may leave a residual this many times the one that the solver accepted.
_ROUNDING_SLACK = 100
# A failed solve that moved the state by less than this share may have begun at the answer.
_STANDSTILL = 1e-3
# It is then tried again, with the unsolved states times this.
_NUDGE = 1.01


def iterates(system: System) -> bool:
    return not isinstance(system.nonlinear_solver, NonlinearRunOnce | None)


def solves_linear(system: System) -> bool:
    return not isinstance(system.linear_solver, LinearRunOnce | None)


def systems_in(model: System) -> Iterator[System]:
    """Those of its submodels too."""
    for system in model.system_iter(include_self=True):
        yield system
        if (inner := private.submodel(system)) is not None:
            yield from systems_in(inner)


def decisive(system: System) -> Iterator[System]:
    """The systems whose solvers have the last word on whether a point has converged."""
    if iterates(system):
        yield system
        # These test the true residuals, so the solvers below them may be loose on purpose.
        if isinstance(system.nonlinear_solver, NewtonSolver | BroydenSolver):
            return
    for child in filter(None, (*system.system_iter(recurse=False), private.submodel(system))):
        yield from decisive(child)


def make_strict(model: System) -> None:
    """No solver hides a failure, or goes back to an earlier point after one."""
    for system in decisive(model):
        solver = system.nonlinear_solver
        solver.options["err_on_non_converge"] = True
        below_matter = not isinstance(solver, NewtonSolver | BroydenSolver)
        if below_matter and "reraise_child_analysiserror" in solver.options:
            solver.options["reraise_child_analysiserror"] = True
    for system in filter(iterates, systems_in(model)):
        # It restores all of the system's outputs, which at the top include the model's inputs.
        if "restart_from_successful" in system.nonlinear_solver.options:
            private.forbid_restarts(system.nonlinear_solver)


def can_be_thorough(model: System) -> bool:
    return all(type(system.nonlinear_solver) in _SETBACKS for system in decisive(model))


def make_thorough(model: System, reduction: float = _LEAST_REDUCTION) -> None:
    """Their atol and rtol suit a far start. From a near one they may miss the point's own change.

    So each solve goes on until its first residual is cut to this share, or only rounding is left.
    """
    for system in decisive(model):
        system.nonlinear_solver.solve = partial(_solve, system.nonlinear_solver, system, reduction)


def _solve(solver: NonlinearSolver, system: System, reduction: float) -> None:
    own = partial(type(solver).solve, solver)
    if system.under_complex_step:
        return own()
    outputs, residuals = (vector.asarray() for vector in system.get_nonlinear_vectors()[1:])
    first = outputs.copy()
    try:
        own()
    except AnalysisError as error:
        # Rounding keeps a solver that starts at the answer from meeting its rtol.
        still = np.linalg.norm(outputs - first) < _STANDSTILL * np.linalg.norm(first)
        if not (still and np.isfinite(residuals).all() and _gave_up(solver, error)):
            raise
        outputs[residuals != 0] *= _NUDGE
        own()
    return _refine(solver, reduction)


def _refine(solver: NonlinearSolver, reduction: float) -> None:
    first, accepted = private.residual_norms(solver)
    norm = least = accepted
    setbacks = _SETBACKS[type(solver)]
    for _ in range(solver.options["maxiter"]):
        if not norm > reduction * first or setbacks < 0:
            break
        norm = private.iterate_once(solver)
        if norm < least:
            least = norm
        else:
            setbacks -= 1
    if not norm <= _ROUNDING_SLACK * max(accepted, solver.options["atol"]):
        raise AnalysisError(f"{solver.msginfo} left the solution that it had accepted.")


def _gave_up(solver: NonlinearSolver, error: AnalysisError) -> bool:
    """Whether the error is the solver's own, and not that of something below it."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return frame.f_locals.get("self") is solver


def arose_in_a_solver(error: BaseException) -> bool:
    """Whether other first guesses might have avoided it."""
    frames = traceback.walk_tb((error.__cause__ or error).__traceback__)
    return any(frame.f_code is _solve.__code__ for frame, _ in frames)
