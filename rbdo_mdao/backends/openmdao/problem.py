"""Setting up OpenMDAO problems that leave nothing behind and never hide a failed solve."""

import inspect
import itertools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from openmdao.core.group import Group
from openmdao.core.parallel_group import ParallelGroup
from openmdao.core.problem import Problem
from openmdao.core.system import System
from openmdao.utils import hooks
from openmdao.utils.mpi import MPI, FakeComm

from rbdo_mdao.backends.backend import explain, worker_folder
from rbdo_mdao.backends.folders import copy_files
from rbdo_mdao.backends.openmdao import private
from rbdo_mdao.backends.openmdao.solvers import make_strict, systems_in
from rbdo_mdao.errors import StudyError

_serial_numbers = itertools.count(1)


def quiet_problem(model: Group | None = None, visible: bool = False) -> Problem:
    """A problem on this process alone, without reports.

    `openmdao n2` and its siblings hook the first problem that is set up, unless it is hidden.
    """
    hooked = hooks.use_hooks
    hooks.use_hooks = hooked and visible
    try:
        problem = Problem(
            model,
            comm=MPI.COMM_SELF if MPI else FakeComm(),
            name=f"rbdo{next(_serial_numbers)}",
            reports=False,
            group_by_pre_opt_post=False,
        )
    finally:
        hooks.use_hooks = hooked
    if folder := worker_folder.get():
        problem.options["work_dir"] = str(folder)
    return problem


class Script:
    """Gives any number of problems like the user's, which `build` makes anew on each call."""

    def __init__(self, build: Callable[[], object], name: str) -> None:
        self.build = build
        self.__name__ = name

    def problem(self) -> Problem:
        """One that is set up, and has no driver, recorders or reports."""
        return taken_over(self.build())


def taken_over(candidate: object) -> Problem:
    problem = checked(candidate)
    private.detach(problem)
    folder = worker_folder.get()
    if problem.model.pathname is None:
        problem.options["work_dir"] = str(folder or problem.options["work_dir"])
        problem.setup()
    if folder:
        # Its outputs move there, with the files that its set-up has left.
        shared = problem.get_outputs_dir().absolute()
        if not shared.is_relative_to(folder):
            copy_files(shared, folder / shared.name)
        for system in systems_in(problem.model):
            private.set_work_dir(system, folder)
    private.drop_recorders(problem)
    return problem


def checked(candidate: object) -> Problem:
    if not isinstance(candidate, Problem):
        raise StudyError(
            "from_problem needs an om.Problem or a function that returns one, but got "
            f"{type(candidate).__name__}. For a component or group, use Study(model)."
        )
    if candidate.comm.size > 1:
        raise StudyError(
            f"The problem is spread over {candidate.comm.size} MPI ranks, and a model must run on "
            "one. Build it with om.Problem(comm=MPI.COMM_SELF)."
        )
    return candidate


def instantiate(model: Callable[..., Any] | Script) -> tuple[System, bool]:
    """The model for one point, and whether `model(num_nodes=n)` gives it for n points."""
    if isinstance(model, Script):
        return model.problem().model, False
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
    if isinstance(candidate, Problem):
        raise StudyError("The model returned an om.Problem. Use Study.from_problem(function).")
    if not isinstance(candidate, System):
        raise StudyError(
            f"The model returned {type(candidate).__name__}, not an OpenMDAO component or group. "
            "For a function of the inputs, use Study.from_function."
        )
    if candidate.pathname is not None:
        raise StudyError(
            "The model returned a component or group that is already set up. It must build a new "
            "one on each call: pass the class, or lambda: MyModel(...). For a finished "
            "om.Problem, use Study.from_problem(problem)."
        )
    return candidate


@contextmanager
def blaming_set_up(what: str) -> Iterator[None]:
    """Any error of the user's set-up is bad input."""
    try:
        yield
    except StudyError:
        raise
    except Exception as error:
        raise StudyError(f"The {what} cannot be set up: {explain(error)}") from error


def assemble(system: System, derivatives: bool = True) -> Problem:
    """A problem in which the system's variables have the names that its author gave them."""
    if isinstance(system, Group) and not isinstance(system, ParallelGroup):
        problem = quiet_problem(system)
    else:
        problem = quiet_problem()
        problem.model.add_subsystem("model", system, promotes=["*"])
    return problem.setup(derivatives=derivatives)


def finish(problem: Problem) -> Problem:
    """Make a problem that is set up ready to run our points."""
    private.drop_optimization(problem.model)
    quietly_finish(problem)
    make_strict(problem.model)
    return problem


def quietly_finish(problem: Problem) -> None:
    """The final set-up, after which the model prints and writes nothing unasked."""
    private.keep_coloring_in_memory(problem.model)
    problem.set_solver_print(-1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Inefficient choice of derivative mode")
        warnings.filterwarnings("ignore", ".*cannot be impacted by the design variables")
        problem.final_setup()
