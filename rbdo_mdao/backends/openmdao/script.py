"""A user's own `om.Problem` as the model."""

import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path

from openmdao.core.problem import Problem

from rbdo_mdao.backends.backend import worker_folder
from rbdo_mdao.backends.openmdao import private
from rbdo_mdao.backends.openmdao.copy_check import doubts_about
from rbdo_mdao.backends.openmdao.snapshot import Snapshot, undone
from rbdo_mdao.backends.openmdao.solvers import systems_in
from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.parallel.worker import copy_files


class Script:
    """Gives any number of problems like the user's, which `build` makes anew on each call."""

    def __init__(self, build: Callable[[], object], name: str) -> None:
        self.build, self.__name__ = build, name
        self.warnings: list[str] = []

    def problem(self) -> Problem:
        """One that is set up, and has no driver, recorders or reports."""
        return taken_over(self.build())


def open_script(source: object) -> tuple[Script, Problem]:
    """The script of a problem or of a function that builds one, and a first problem from it."""
    if isinstance(source, Problem):
        name = type(source.model).__name__
        script = Script(_copier(source), "problem" if name == "Group" else name)
        copy = script.problem()
        with undone(source, private.attachments(source)):
            script.warnings = doubts_about(copy, taken_over(source))
        return script, script.problem()
    if not callable(source):
        raise _not_a_problem("was given", source)
    try:
        inspect.signature(source).bind()
    except TypeError as error:
        raise StudyError(
            f"The problem's function cannot be called without arguments ({error}). Bind them with "
            "functools.partial."
        ) from None
    first = _checked(source())
    # What the function does not build anew is the user's own, and must stay as it is.
    if _checked(source()).model is first.model:
        return open_script(first)
    function = source.func if isinstance(source, partial) else source
    return Script(source, getattr(function, "__name__", "problem")), taken_over(first)


def taken_over(candidate: object) -> Problem:
    problem = _checked(candidate)
    private.detach(problem)
    folder = worker_folder.get()
    if problem.model.pathname is None:
        problem.options["work_dir"] = str(folder or problem.options["work_dir"])
        problem.setup()
    if folder:
        _move_outputs(problem, folder)
    private.drop_recorders(problem)
    return problem


def _move_outputs(problem: Problem, folder: Path) -> None:
    """With the files that its set-up has left there."""
    shared = problem.get_outputs_dir().absolute()
    if not shared.is_relative_to(folder):
        copy_files(shared, folder / shared.name)
    for system in systems_in(problem.model):
        private.set_work_dir(system, folder)


def _copier(problem: Problem) -> Callable[[], Problem]:
    _checked(problem)
    outputs = "" if problem.model.pathname is None else str(problem.get_outputs_dir().absolute())
    try:
        snapshot = Snapshot(problem, private.attachments(problem), outputs)
        snapshot.copy()
    except Exception as error:
        raise StudyError(
            f"The problem cannot be copied ({type(error).__name__}: {error}). Pass a function that "
            "builds a new one on each call."
        ) from error
    return partial(_copy, snapshot)


def _copy(snapshot: Snapshot) -> Problem:
    """A component may have kept the path of its outputs, which no two workers may share."""
    folder = worker_folder.get()
    own = str(folder / Path(snapshot.folder).name) if folder else ""
    problem: Problem = snapshot.copy(own)
    return problem


def _checked(candidate: object) -> Problem:
    if not isinstance(candidate, Problem):
        raise _not_a_problem("got from the function", candidate)
    if candidate.comm.size > 1:
        raise StudyError(
            f"The problem is spread over {candidate.comm.size} MPI ranks, and a model must run on "
            "one. Build it with om.Problem(comm=MPI.COMM_SELF)."
        )
    return candidate


def _not_a_problem(how: str, found: object) -> StudyError:
    return StudyError(
        f"from_problem needs an om.Problem or a function that returns one, but {how} "
        f"{type(found).__name__}. For a component or group, use Study(model)."
    )
