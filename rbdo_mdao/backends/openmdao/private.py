"""Every use of a private name of OpenMDAO, but for the swarm driver's subclassing.

Any of these may change in a release. The first few are harmless if they do; the rest are called
only once `self_checks` has seen them work.
"""

from collections.abc import Callable
from pathlib import Path

from openmdao.core.component import Component
from openmdao.core.driver import Driver
from openmdao.core.problem import Problem
from openmdao.core.system import System
from openmdao.recorders.recording_manager import RecordingManager
from openmdao.solvers.nonlinear.broyden import BroydenSolver
from openmdao.solvers.solver import NonlinearSolver
from openmdao.utils import hooks

from rbdo_mdao.arrays import Array


def drop_optimization(system: System) -> None:
    """Forget its design variables and responses. `get_responses` shows whether that worked."""
    for member in system.system_iter(include_self=True):
        member._design_vars = {}
        member._responses = {}


def declarations(model: System) -> list[tuple[str, System, str, str | None]]:
    """The role, system, variable and alias of all that `drop_optimization` would forget."""
    return [
        (meta.get("type", "design"), member, meta["name"], meta.get("alias"))
        for member in model.system_iter(include_self=True)
        for meta in (*member._design_vars.values(), *member._responses.values())
    ]


def attachments(problem: Problem) -> list[object]:
    """What `detach` removes, and a copy therefore need not have."""
    hooked = (item for item in vars(problem).values() if isinstance(item, hooks._HookDecorator))
    return [problem.driver, *hooked]


def detach(problem: Problem) -> None:
    """Take away its driver, reports and checks."""
    for name, item in list(vars(problem).items()):
        hooked = item is None or isinstance(item, hooks._HookDecorator)
        if hooked and callable(getattr(type(problem), name, None)):
            delattr(problem, name)
    problem._reports = []
    problem._check = None
    problem.options["group_by_pre_opt_post"] = problem._metadata["group_by_pre_opt_post"] = False
    if problem.model.pathname is None:
        # Its set-up would clear the reports of any problem of the same name.
        problem._name = f"rbdo_{problem._name}"
    problem.driver = Driver()


def drop_recorders(problem: Problem) -> None:
    problem.model._auto_ivc_recorders = []
    for system in problem.model.system_iter(include_self=True):
        solver = system.nonlinear_solver
        for owner in filter(None, (problem, system, solver, getattr(solver, "linesearch", None))):
            owner._rec_mgr = RecordingManager()


def set_work_dir(system: System, folder: Path) -> None:
    """Move `get_outputs_dir` of a problem that is set up."""
    system._problem_meta["work_dir"] = folder


def has_derivatives(model: System) -> bool:
    """False after `setup(derivatives=False)`."""
    return bool(model._use_derivatives)


def keep_coloring_in_memory(system: System) -> None:
    """An ExecComp of arrays would write its sparsity to a new folder."""
    for member in system.system_iter(include_self=True):
        member._save_coloring = lambda coloring: None


def submodel(system: System) -> System | None:
    """The model that a `SubmodelComp` runs."""
    return getattr(getattr(system, "_subprob", None), "model", None)


def forbid_restarts(solver: NonlinearSolver) -> None:
    solver.options["restart_from_successful"] = False
    solver._restarted = False


def forget_jacobian(solver: BroydenSolver) -> None:
    solver._recompute_jacobian = True


def a_tool_is_watching() -> bool:
    """Whether the script runs under `openmdao n2` or one of its siblings."""
    return "final_setup" in getattr(hooks, "_hooks", {}).get("Problem", {}).get(None, {})


def was_interrupted(driver: Driver) -> bool:
    """pyoptsparse's driver catches Ctrl-C, and only notes it."""
    return bool(getattr(driver, "_user_termination_flag", False))


def run(problem: Problem) -> None:
    """`Problem.run_model`, without the final set-up that it repeats on each call."""
    problem.model._clear_iprint()
    problem.model.run_solve_nonlinear()


def skip(system: System) -> None:
    system._solve_nonlinear = lambda: None


def unskip(system: System) -> None:
    del system._solve_nonlinear


def residual_norms(solver: NonlinearSolver) -> tuple[float, float]:
    """At the start of its last solve, and now."""
    return solver._norm0, solver._iter_get_norm()


def iterate_once(solver: NonlinearSolver) -> float:
    """Carry its last solve on, and return the residual's norm."""
    solver._single_iteration()
    solver._iter_count += 1
    solver._run_apply()
    return solver._iter_get_norm()


def reusable_totals(problem: Problem, of: list[str], wrt: list[str]) -> Callable[[], Array]:
    """`Problem.compute_totals` builds this anew on each call, at ten times the cost."""
    from openmdao.core.total_jac import _TotalJacInfo

    return _TotalJacInfo(problem, of, wrt, "array", driver_scaling=False).compute_totals


def runs_to_linearize(system: System) -> bool:
    """Whether it has a partial by differences, or is a group that approximates its totals."""
    own = isinstance(system, Component) and "fd" in system._approx_schemes
    return bool(own or system._owns_approx_jac)


def declared_wrt(component: Component, methods: set[str]) -> set[str]:
    """The absolute names of the variables to which it declares a partial by one of `methods`."""
    declared = component._subjacs_info.items()
    return {wrt for (_, wrt), meta in declared if (meta.get("method") or "exact") in methods}
