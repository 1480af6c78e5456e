"""A user's own `om.Problem` as the model."""

from collections.abc import Callable

from openmdao.core.problem import Problem

from rbdo_mdao.backends.backend import worker_folder
from rbdo_mdao.backends.folders import copy_files
from rbdo_mdao.backends.openmdao import private
from rbdo_mdao.backends.openmdao.solvers import systems_in
from rbdo_mdao.errors import StudyError


class Script:
    """Gives any number of problems like the user's, which `build` makes anew on each call."""

    def __init__(self, build: Callable[[], object], name: str) -> None:
        self.build, self.__name__ = build, name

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
        raise not_a_problem("got from the function", candidate)
    if candidate.comm.size > 1:
        raise StudyError(
            f"The problem is spread over {candidate.comm.size} MPI ranks, and a model must run on "
            "one. Build it with om.Problem(comm=MPI.COMM_SELF)."
        )
    return candidate


def not_a_problem(how: str, found: object) -> StudyError:
    return StudyError(
        f"from_problem needs an om.Problem or a function that returns one, but {how} "
        f"{type(found).__name__}. For a component or group, use Study(model)."
    )
