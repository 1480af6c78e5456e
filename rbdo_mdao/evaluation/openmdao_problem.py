"""Setting up OpenMDAO problems that leave nothing behind and never hide a failed solve."""

import inspect
import itertools
from collections.abc import Callable
from typing import Any

from openmdao.core.group import Group
from openmdao.core.parallel_group import ParallelGroup
from openmdao.core.problem import Problem
from openmdao.core.system import System
from openmdao.solvers.nonlinear.broyden import BroydenSolver
from openmdao.solvers.nonlinear.newton import NewtonSolver
from openmdao.solvers.nonlinear.nonlinear_runonce import NonlinearRunOnce
from openmdao.utils import hooks
from openmdao.utils.mpi import MPI, FakeComm

from rbdo_mdao.errors import StudyError

_serial_numbers = itertools.count(1)


def quiet_problem(model: Group | None = None, visible: bool = False) -> Problem:
    """A problem on this process alone, without reports.

    `openmdao n2` and its siblings hook the first problem that is set up, unless it is hidden.
    """
    hooked = hooks.use_hooks
    hooks.use_hooks = hooked and visible
    try:
        return Problem(
            model,
            comm=MPI.COMM_SELF if MPI else FakeComm(),
            name=f"rbdo{next(_serial_numbers)}",
            reports=False,
            group_by_pre_opt_post=False,
        )
    finally:
        hooks.use_hooks = hooked


def instantiate(model: Callable[..., Any]) -> tuple[System, bool]:
    """The model for one point, and whether `model(num_nodes=n)` gives it for n points."""
    parameters = inspect.signature(model).parameters
    if (nodes := parameters.get("num_nodes")) is not None:
        batches = nodes.default in (1, None, nodes.empty)
        return new_system(model(num_nodes=1) if batches else model()), batches
    try:
        inspect.signature(model).bind()
    except TypeError as error:
        raise StudyError(
            f"The model cannot be called without arguments ({error}). Bind them with "
            "functools.partial; for a function of the inputs, use Study.from_function."
        ) from None
    system = new_system(model())
    if "num_nodes" not in system.options:
        return system, False
    takes_options = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    try:
        return system, takes_options and system.options["num_nodes"] == 1
    except RuntimeError:  # a required option that is not set
        system.options["num_nodes"] = 1
        return system, takes_options


def new_system(candidate: object) -> System:
    if not isinstance(candidate, System):
        raise StudyError(
            f"The model returned {type(candidate).__name__}, not an OpenMDAO component or group. "
            "For a function of the inputs, use Study.from_function."
        )
    if candidate._problem_meta is not None:
        raise StudyError(
            "The model returned a component or group that is already set up. It must build a new "
            "one on each call: pass the class, or lambda: MyModel(...)."
        )
    return candidate


def set_up(system: System, derivatives: bool = True) -> Problem:
    """A problem in which the system's variables have the names that its author gave them."""
    if isinstance(system, Group) and not isinstance(system, ParallelGroup):
        problem = quiet_problem(system)
    else:
        problem = quiet_problem()
        problem.model.add_subsystem("model", system, promotes=["*"])
    problem.setup(derivatives=derivatives)
    for member in problem.model.system_iter(include_self=True):
        # A group's own optimization problem would lend its indices and units to our derivatives.
        member._design_vars, member._responses = {}, {}
        # An ExecComp of arrays would write its sparsity to a new folder.
        member._save_coloring = lambda coloring: None
    problem.set_solver_print(-1)
    problem.final_setup()
    _raise_when_unconverged(problem.model)
    return problem


def iterates(system: System) -> bool:
    solver = system.nonlinear_solver
    return solver is not None and not isinstance(solver, NonlinearRunOnce)


def _raise_when_unconverged(system: System) -> None:
    if iterates(system):
        options = system.nonlinear_solver.options
        options["err_on_non_converge"] = True
        # These test the true residuals, so the solvers below them may be loose on purpose.
        if isinstance(system.nonlinear_solver, NewtonSolver | BroydenSolver):
            return
        if "reraise_child_analysiserror" in options:
            options["reraise_child_analysiserror"] = True
    for child in system._subsystems_myproc:
        _raise_when_unconverged(child)
