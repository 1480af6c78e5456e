"""What a call asks for, checked before any costly work."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, cast

import numpy as np
from openmdao.core.driver import Driver

from rbdo_mdao.backends.openmdao.private import a_tool_is_watching
from rbdo_mdao.checks import suggestion
from rbdo_mdao.errors import StudyError
from rbdo_mdao.mdao.sampled_analysis import sample_count
from rbdo_mdao.mdao.swarm_driver import SwarmDriver
from rbdo_mdao.optimization.drivers import chosen_driver, optimizer_name
from rbdo_mdao.optimization.optimum import choose_strategy
from rbdo_mdao.optimization.strategies import DOUBLE_LOOP
from rbdo_mdao.problem.definition import Definition
from rbdo_mdao.problem.design_problem import DesignProblem
from rbdo_mdao.reliability.method import Method, check_count
from rbdo_mdao.reliability.registry import METHODS
from rbdo_mdao.reliability.sampling.monte_carlo import SamplingOptions
from rbdo_mdao.runs.folders.diagram import diagram_problem
from rbdo_mdao.runs.folders.folder import PathLike, check_destination, checked_folder, read_settings

MethodLike = str | Method | type[Method]


@dataclass(frozen=True)
class Settings:
    """How any call is run. `path` is its run folder, if it has one.

    `budget` caps the model points of the whole call, and `timeout` the seconds of each. In a
    call of several `parts`, each has its share of the budget.
    """

    seed: int
    workers: int
    executor: Executor | None
    path: Path | None
    budget: int | None
    reuse: Path | None
    timeout: float | None
    retries: int
    parts: int = 1

    def describe(self) -> dict[str, Any]:
        """What run.json keeps of them."""
        given = {
            "reuse": self.reuse and str(self.reuse),
            "seed": self.seed,
            "budget": self.budget,
            "timeout": self.timeout,
            "retries": self.retries or None,
        }
        return {name: value for name, value in given.items() if value is not None}


def make_settings(
    seed: int,
    workers: int,
    executor: Executor | None,
    out: PathLike | None,
    resume: PathLike | None,
    budget: int | None,
    reuse: PathLike | None,
    timeout: float | None,
    retries: int,
) -> Settings:
    seed = check_count("seed", seed, lowest=0, highest=2**63)
    if budget is not None:
        budget = check_count("budget", budget)
    is_number = isinstance(timeout, Real) and not isinstance(timeout, bool)
    if timeout is not None and not (is_number and 0 < timeout < math.inf):
        raise StudyError(f"timeout must be a positive number of seconds, not {timeout!r}.")
    path = check_destination(out, resume)
    if path and resume is not None and reuse is None:
        reuse = read_settings(path).get("reuse")
    earlier = checked_folder("reuse", reuse)
    retries = check_count("retries", retries, lowest=0)
    return Settings(seed, workers, executor, path, budget, earlier, timeout, retries)


@dataclass(frozen=True)
class Request:
    """One optimization. A deterministic one has no `strategy`.

    `start` has each design variable's element by its label, if the call gave a start of its own.
    """

    method: Method
    strategy: str | None
    optimizer: str | Driver
    verify: bool | int
    start: dict[str, float] | None = None

    def strategy_for(self, problem: DesignProblem) -> str | None:
        """The other strategies follow design points, which a discrete input's steps hide."""
        return DOUBLE_LOOP if self.strategy and problem.variables.discrete else self.strategy

    def describe(self) -> dict[str, Any]:
        """What identifies it in run.json."""
        identity = {
            "method": self.method.name,
            "options": repr(self.method) if self.method.sees_scatter else None,
            "strategy": self.strategy,
            "optimizer": optimizer_name(self.optimizer),
            "verify": self.verify,
        }
        return identity if self.start is None else identity | {"start": self.start}


def chosen_method(method: object, *, optimizing: bool) -> Method:
    """From its name, its class or its options."""
    known = {name: kind for name, kind in METHODS.items() if optimizing or kind.sees_scatter}
    for name, kind in known.items():
        if type(method) is kind:
            return method
        if method is kind or (isinstance(method, str) and method.lower() == name):
            return kind()
    task = "optimize" if optimizing else "assess"
    raise StudyError(f"{method!r} is not a method of {task}. {suggestion(method, list(known))}")


def make_request(
    method: MethodLike, strategy: str | None, optimizer: str | Driver, verify: bool | int
) -> Request:
    chosen = chosen_method(method, optimizing=True)
    if isinstance(verify, bool | np.bool_) or verify == 0:
        verify = bool(verify)
    else:
        verify = check_count("verify", verify)
    return Request(chosen, choose_strategy(strategy, chosen), optimizer, verify)


def refuse_unserved(definition: Definition, method: Method, *, optimizing: bool) -> None:
    """And unserved inputs. An optimization needs its method only for systems with a target."""
    laws = [(variable.port.name, variable.scatter) for variable in definition.design_vars]
    laws += [(one.port.name, one.distribution) for one in definition.random_params]
    laws += definition.element_scatter.items()
    method.refuse_listed(
        [name for name, law in laws if law and (law.is_discrete or law.is_measured)]
    )
    systems = [rule for rule in definition.systems if rule.target or not optimizing]
    able = [
        name
        for name, kind in METHODS.items()
        if (kind.designs_systems if optimizing else kind.assesses_systems)
    ]
    if systems and method.name not in able:
        *most, last = map(repr, able)
        task = "design for the target of" if optimizing else "assess"
        raise StudyError(
            f"The method {method.name!r} cannot {task} a system such as {systems[0].name!r}. "
            f"Use {', '.join(most)} or {last}."
        )


def prepare_optimization(problem: DesignProblem, requests: Sequence[Request]) -> None:
    """Refuse what cannot be optimized; under `openmdao n2`, show the model and go no further."""
    if not len(problem.start):
        raise StudyError("There is nothing to optimize. Add a variable with add_design_var.")
    if problem.tolerances and not problem.events:
        raise StudyError(
            "Nothing keeps the tolerances tight. Give a constraint or a system pf or beta."
        )
    if problem.objective is None and not problem.tolerances:
        raise StudyError("The study has no objective. Name an output with add_objective.")
    shown = requests[-1].method
    unbounded = np.flatnonzero(np.isinf(problem.upper - problem.lower))
    for request in requests:
        if isinstance(chosen_driver(request.optimizer, 0), SwarmDriver) and len(unbounded):
            name = problem.labels[unbounded[0]]
            raise StudyError(f"A swarm needs finite bounds. Give {name!r} lower and upper.")
        if request.method.sees_scatter:
            _refuse_targets(problem, request.method)
            shown = request.method
    if a_tool_is_watching():
        diagram_problem(problem, shown)


def _refuse_targets(problem: DesignProblem, method: Method) -> None:
    """Those that this method cannot design for."""
    variables = problem.variables
    if problem.events and not len(problem.random):
        raise StudyError(
            f"{problem.events[0].label!r} has a target, but no input is random. Give a design "
            "variable scatter=, add a random parameter, or use method='deterministic'."
        )
    for system in problem.systems:
        if system.target and variables.discrete:
            raise StudyError(
                f"No method can design for the target of the system {system.label!r} with the "
                f"discrete input {variables.names[min(variables.discrete)]!r}. Give its members "
                "targets of their own; it is then still verified."
            )
    if method.shares_samples and problem.targeted:
        sample_count(problem.targeted, cast(SamplingOptions, method), len(problem.random))
