"""Whether the installed OpenMDAO does what `private` expects of it.

Each check runs once in a process, on a tiny model of our own. Where one fails, the caller takes a
public route, which is slower and as right.
"""

import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
import openmdao
from openmdao.components.exec_comp import ExecComp
from openmdao.core.explicitcomponent import ExplicitComponent
from openmdao.core.group import Group
from openmdao.core.problem import Problem
from openmdao.solvers.nonlinear.nonlinear_block_gs import NonlinearBlockGS

from rbdo_mdao.backends.openmdao import private, solvers
from rbdo_mdao.backends.openmdao.problem import assemble, finish


@cache
def passes(check: Callable[[], bool]) -> bool:
    try:
        if check():
            return True
        fault = "it gave a wrong answer"
    except Exception as error:  # There is no telling how a private interface will change.
        fault = f"{type(error).__name__}: {error}"
    warnings.warn(
        f"With OpenMDAO {openmdao.__version__}, rbdo-mdao's check {check.__name__!r} failed "
        f"({fault}), so it takes a slower route. A newer rbdo-mdao may restore the speed.",
        RuntimeWarning,
        stacklevel=2,
    )
    return False


def direct_runs() -> bool:
    """Else `Problem.run_model` serves."""
    problem = _set_up(_chain())
    private.run(problem)
    return np.allclose(problem["second.y"], 0.9**4)


def skipped_components() -> bool:
    """Else every component runs at every point."""
    problem = _set_up(_chain())
    private.skip(problem.model.second)
    problem.run_model()
    was_skipped = np.allclose(problem["first.y"], 0.9**2) and np.allclose(problem["second.y"], 0.9)
    private.unskip(problem.model.second)
    problem.run_model()
    return was_skipped and np.allclose(problem["second.y"], 0.9**4)


def reused_totals() -> bool:
    """Else `Problem.compute_totals` serves. Two are used in turn, as two parts of a model are."""
    problem = _set_up(_chain())
    wrt = [problem.model.get_source("first.x")]
    near = private.reusable_totals(problem, ["first.y"], wrt)
    both = private.reusable_totals(problem, ["second.y", "first.y"], wrt)
    for x in 2.0, 3.0:
        problem["first.x"] = x
        problem.run_model()
        if not np.allclose(np.append(near(), both()), [2 * x, 4 * x**3, 2 * x]):
            return False
    return True


def thorough_solves() -> bool:
    """Else every point starts from the model's own guesses, and no solve is carried on."""
    model = _chain()
    model.connect("second.y", "first.x")
    model.nonlinear_solver = NonlinearBlockGS(atol=10.0)
    problem = _set_up(model)
    solvers.make_thorough(model)
    problem.run_model()
    # Its own atol would accept 0.9**4.
    return problem["second.y"].max() < 1e-4


def kinds_of_partials() -> bool:
    """Else no model's partials are used: they might be absent, or hide runs from the count."""
    model = _chain()
    model.second.declare_partials("y", "x", method="fd")
    approximated = model.add_subsystem("approximated", Group())
    bare = approximated.add_subsystem("bare", ExplicitComponent())
    bare.add_input("x")
    bare.add_output("y")
    approximated.approx_totals()
    _set_up(model)
    systems = (model, model.first, model.second, approximated)
    return (
        list(map(private.runs_to_linearize, systems)) == [False, False, True, True]
        and "first.x" in private.declared_wrt(model.first, {"exact"})
        and "second.x" in private.declared_wrt(model.second, {"fd"})
        and "approximated.bare.x" not in private.declared_wrt(bare, {"exact"})
    )


def _chain() -> Group:
    """Its outputs are scaled, as a route that forgot to undo that would show."""
    model = Group()
    for name in "first", "second":
        model.add_subsystem(name, ExecComp("y = x**2", x=0.9, y={"val": 0.9, "ref": 10.0}))
    model.connect("first.y", "second.x")
    return model


def _set_up(model: Group) -> Problem:
    return finish(assemble(model))
