"""A model with its variables, tolerances and targets: the way into everything else."""

import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike
from openmdao.core.driver import Driver
from openmdao.core.problem import Problem

from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.backend import Port
from rbdo_mdao.evaluation.checks import suggestion
from rbdo_mdao.evaluation.definition import Definition, check_target
from rbdo_mdao.evaluation.function_backend import FunctionModel
from rbdo_mdao.evaluation.model import WARM_START, UncertainModel
from rbdo_mdao.evaluation.openmdao.declarations import definition_of
from rbdo_mdao.evaluation.parallel.workers import workers_for
from rbdo_mdao.evaluation.questions.statistics import Statistic
from rbdo_mdao.results import files
from rbdo_mdao.review.outcomes import Assessment, Comparison, Result, Sweep
from rbdo_mdao.runs.compare import assess_once, compare, optimize_once, sweep
from rbdo_mdao.runs.folder import PathLike
from rbdo_mdao.runs.request import (
    MethodLike,
    Request,
    Settings,
    chosen_method,
    make_request,
    make_settings,
    prepare_optimization,
    refuse_unserved,
)
from rbdo_mdao.runs.runner import Runner


class Study:
    """`model` builds the OpenMDAO component or group: a class, or a function.

    Names are the model's own, promoted or absolute. `units` default to the model's, and results
    come back in those given. `indices` choose elements of an array, as in OpenMDAO.
    """

    def __init__(self, model: Callable[..., Any], *, name: str | None = None) -> None:
        self._definition = Definition(model)
        self._resolved: UncertainModel | None = None
        self._busy = threading.Lock()
        if not isinstance(name, str | None):
            raise StudyError(f"A study's name must be a string, not {name!r}.")
        source = getattr(model, "function", model)
        own_name = getattr(getattr(source, "func", source), "__name__", "study")
        self.name = name or own_name.strip("<>")

    def __getstate__(self) -> dict[str, Any]:
        """A copy sets its own model up."""
        return {"_definition": self._definition, "name": self.name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _resolved=None, _busy=threading.Lock())

    @classmethod
    def from_function(
        cls,
        function: Callable[..., Any],
        *,
        gradient: Callable[..., Any] | None = None,
        vectorized: bool = False,
        outputs: Sequence[str] | Mapping[str, int | tuple[int, ...]] | None = None,
        name: str | None = None,
    ) -> Self:
        """A study of a function that takes the inputs by keyword and returns a dict of outputs.

        It may instead return one number, or a tuple in the order of `outputs`. As a mapping,
        `outputs` gives the size or shape of each. `gradient` takes the same arguments and returns
        ``{output: {input: derivative}}``. A `vectorized` function gets arrays with a row for each
        point. Units are only labels here: nothing is converted.
        """
        model: Any = FunctionModel(function, gradient, vectorized, outputs)
        return cls(model, name=name)

    @classmethod
    def from_problem(
        cls, problem: Problem | Callable[[], Problem], *, name: str | None = None
    ) -> Self:
        """A study of an `om.Problem` as it stands, or of the one that a function builds.

        It has the problem's design variables, objective, constraints, values and solvers, and
        works on copies. Add the uncertainty with `set_scatter`, `add_random_param` and
        `set_target`. A function is called for each copy, so it should not run the driver.
        """
        definition = definition_of(problem)
        model: Any = definition.model
        study = cls(model, name=name)
        study._definition = definition
        return study

    @property
    def _changing(self) -> Definition:
        self._resolved = None
        return self._definition

    def set_val(self, name: str, val: Any, units: str | None = None, indices: Any = None) -> None:
        """Fix an input, or give a solver its first guess of an output."""
        self._changing.set_val(Port(name, units, indices), val)

    def add_design_var(
        self,
        name: str,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        start: ArrayLike | None = None,
        units: str | None = None,
        scatter: Any = None,
        choices: ArrayLike | None = None,
        integer: bool = False,
        in_between: bool = True,
        indices: Any = None,
        flat_indices: bool = False,
    ) -> None:
        """Let the optimizer choose an input: its mean, if it has `scatter`.

        `start` defaults to the model's own value or, if that is out of bounds, to their middle.
        `choices` lists its only allowed values, and `integer` allows only whole numbers. The
        search still runs the model at values in between, unless `in_between` is False. Then it
        tries the combinations of such values one by one, and the variable can have no scatter.
        """
        port = Port(name, units, indices, flat_indices)
        self._changing.add_design_var(
            port, lower, upper, start, scatter, choices, integer, in_between
        )

    def add_random_param(
        self,
        name: str,
        distribution: Any,
        *,
        units: str | None = None,
        indices: Any = None,
        flat_indices: bool = False,
    ) -> None:
        """Give an input a distribution that does not depend on the design."""
        self._changing.add_random_param(Port(name, units, indices, flat_indices), distribution)

    def set_scatter(self, name: str, scatter: Any) -> None:
        """Give a design variable its tolerance: a distribution without a mean, in its units.

        Any other input becomes a random parameter whose mean is its present value. Name one
        element of an array as "x[2]".
        """
        self._changing.set_scatter(name, scatter)

    def add_tolerance(
        self, name: str, lower: float, upper: float, *, cost: Callable[[float], float]
    ) -> None:
        """Let the optimizer choose the standard deviation of an input that has scatter.

        The bounds are in the input's units. `cost` is a smooth function of the standard deviation,
        in the objective's units, and counts against the objective. Each element of an array gets
        a tolerance of its own; name one as "x[2]". `Result.std` has what was chosen.
        """
        self._changing.add_tolerance(name, lower, upper, cost)

    def set_target(
        self, name: str, *, pf: ArrayLike | None = None, beta: ArrayLike | None = None
    ) -> None:
        """Let a constraint or system fail with a probability `pf`, or a reliability index `beta`.

        A constraint that has an alias goes by it. Name one element of an array as "g[2]".
        """
        self._changing.set_target(name, pf, beta)

    def correlate(
        self,
        first: str | Sequence[str],
        second: str | None = None,
        rho: float | None = None,
        *,
        matrix: ArrayLike | None = None,
        kind: str = "pearson",
    ) -> None:
        """Set the correlation `rho` of two random inputs, or the `matrix` of a list of them.

        Name an element as "x[2]"; with a matrix, one name stands for all of an array's elements.
        `kind` is "pearson", or "spearman" for the correlation of ranks.
        """
        self._changing.correlate(first, second, rho, matrix, kind)

    def add_objective(
        self,
        name: str,
        *,
        units: str | None = None,
        index: Any = None,
        maximize: bool = False,
        statistic: Statistic | None = None,
    ) -> None:
        """Minimize an output at the means of the inputs, or a `statistic` of it under the scatter.

        That is `rb.Mean`, `rb.Std` or `rb.Quantile`.
        """
        flat = isinstance(index, Integral)
        self._changing.add_objective(Port(name, units, index, flat), maximize, statistic)

    def add_constraint(
        self,
        name: str,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        equals: ArrayLike | None = None,
        units: str | None = None,
        pf: ArrayLike | None = None,
        beta: ArrayLike | None = None,
        indices: Any = None,
        flat_indices: bool = False,
        alias: str | None = None,
    ) -> None:
        """Keep an output within bounds, but for a probability `pf` or a reliability index `beta`.

        With neither, it must hold at the means. Each element of an array is a constraint.
        """
        if equals is not None:
            if lower is not None or upper is not None:
                raise StudyError(f"The constraint {name!r} has equals and a bound. Give one.")
            lower = upper = equals
        port = Port(name, units, indices, flat_indices)
        self._changing.add_constraint(port, alias, lower, upper, pf, beta)

    def add_failure_mode(
        self,
        name: str,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        units: str | None = None,
        indices: Any = None,
        flat_indices: bool = False,
        alias: str | None = None,
    ) -> None:
        """Declare that an output fails outside these bounds. It binds only through a system."""
        port = Port(name, units, indices, flat_indices)
        self._changing.add_failure_mode(port, alias, lower, upper)

    def add_system(
        self,
        name: str,
        fails_if: str | Sequence[str | Sequence[str]] | None = None,
        *,
        pf: float | None = None,
        beta: float | None = None,
    ) -> None:
        """Give one target, `pf` or `beta`, to a combination of failure modes and constraints.

        The system fails if any entry of `fails_if` does, and an entry that is a list fails if all
        its members do. An array's name means any element, and "g[2]" one. By default it fails if
        any mode or inequality constraint does. With no target it is only measured.
        """
        self._changing.add_system(name, fails_if, pf, beta)

    def add_output(self, name: str, *, units: str | None = None) -> None:
        """Report an output's value at the optimum, in `Result.outputs`."""
        self._changing.add_output(Port(name, units))

    def assess(
        self,
        at: Mapping[str, ArrayLike] | None = None,
        method: MethodLike = "auto",
        *,
        std: Mapping[str, ArrayLike] | None = None,
        seed: int = 0,
        workers: int = 1,
        executor: Executor | None = None,
        out: PathLike | None = None,
        resume: PathLike | None = None,
        budget: int | None = None,
        reuse: PathLike | None = None,
        timeout: float | None = None,
    ) -> Assessment:
        """The failure probability of each constraint at a design, by default the start.

        `std` sets tolerances that `add_tolerance` freed, which are otherwise as declared.
        The model runs in `workers` local processes, or through a `concurrent.futures` `executor`.
        Nothing is written unless `out` names a new folder, or `resume` that of an earlier run.
        `budget` is the most model points that the call may run. `reuse` names the folder of an
        earlier run of the same model, whose evaluations kriging starts from. A point that takes
        more than `timeout` seconds is stopped, and counts as undefined.
        """
        chosen = chosen_method(method, optimizing=False)
        settings = make_settings(seed, workers, executor, out, resume, budget, reuse, timeout)
        definition = self._definition
        if not (definition.constraints or definition.modes or definition.systems):
            raise StudyError("There is nothing to assess. Add a constraint with add_constraint.")
        refuse_unserved(definition, chosen, optimizing=False)
        design = self._model.design_from(at, std)
        with self._runner(settings) as runner:
            return assess_once(runner, chosen, design)

    def optimize(
        self,
        method: MethodLike = "auto",
        *,
        strategy: str | None = None,
        optimizer: str | Driver = "slsqp",
        seed: int = 0,
        verify: bool | int = True,
        workers: int = 1,
        executor: Executor | None = None,
        out: PathLike | None = None,
        resume: PathLike | None = None,
        budget: int | None = None,
        reuse: PathLike | None = None,
        timeout: float | None = None,
    ) -> Result:
        """The best design that meets the targets, checked by sampling the real model.

        `strategy` defaults to SORA for the methods that correct their targets, as `auto` does, and
        to the double loop for the others. A number as `verify` caps the points of that check.
        The other arguments are those of `assess`.
        """
        request = self._request(method, strategy, optimizer, verify)
        settings = make_settings(seed, workers, executor, out, resume, budget, reuse, timeout)
        prepare_optimization(self._model, [request])
        with self._runner(settings) as runner:
            return optimize_once(runner, request, settings.path)

    def compare(
        self,
        methods: Sequence[MethodLike],
        *,
        strategy: str | None = None,
        optimizer: str | Driver = "slsqp",
        seed: int = 0,
        verify: bool | int = True,
        workers: int = 1,
        executor: Executor | None = None,
        out: PathLike | None = None,
        resume: PathLike | None = None,
        budget: int | None = None,
        reuse: PathLike | None = None,
        timeout: float | None = None,
    ) -> Comparison:
        """`optimize` by each method in turn, for one table. A repeated method gets a number."""
        if not isinstance(methods, Iterable):
            raise StudyError(f"methods must be a list of methods, not {methods!r}.")
        requests, seen = {}, Counter[str]()
        for method in [methods] if isinstance(methods, str) else methods:
            request = self._request(method, strategy, optimizer, verify)
            seen[name := request.method.name] += 1
            requests[name if seen[name] == 1 else f"{name}-{seen[name]}"] = request
        if not requests:
            raise StudyError("There is nothing to compare. Give at least one method.")
        settings = make_settings(seed, workers, executor, out, resume, budget, reuse, timeout)
        prepare_optimization(self._model, list(requests.values()))
        with self._runner(settings) as runner:
            return compare(runner, requests, settings.path)

    def sweep(
        self,
        pf: ArrayLike,
        method: MethodLike = "auto",
        *,
        constraints: Sequence[str] | None = None,
        strategy: str | None = None,
        optimizer: str | Driver = "slsqp",
        seed: int = 0,
        verify: bool | int = True,
        workers: int = 1,
        executor: Executor | None = None,
        out: PathLike | None = None,
        resume: PathLike | None = None,
        budget: int | None = None,
        reuse: PathLike | None = None,
        timeout: float | None = None,
    ) -> Sweep:
        """The price of reliability: `optimize` for each allowed failure probability in `pf`.

        It replaces the target of the named `constraints` and systems, by default of all that
        have one.
        """
        targets = check_target(pf, "Each pf of a sweep").ravel()
        request = self._request(method, strategy, optimizer, verify)
        settings = make_settings(seed, workers, executor, out, resume, budget, reuse, timeout)
        known = [name for event in self._model.events for name in (event.key, event.label)]
        keys = [constraints] if isinstance(constraints, str) else list(constraints or known)
        if not keys or not request.method.sees_scatter:
            raise StudyError(
                "A sweep needs a constraint with pf or beta, and a reliability method."
            )
        for key in keys:
            if key not in known:
                raise StudyError(f"No constraint {key!r} has a target. {suggestion(key, known)}")
        prepare_optimization(self._model, [request])
        with self._runner(settings) as runner:
            return sweep(runner, request, targets, list(dict.fromkeys(keys)), settings.path)

    def _request(
        self, method: MethodLike, strategy: str | None, optimizer: str | Driver, verify: bool | int
    ) -> Request:
        request = make_request(method, strategy, optimizer, verify)
        refuse_unserved(self._definition, request.method, optimizing=True)
        return request

    @property
    def _model(self) -> UncertainModel:
        if self._resolved is None:
            self._resolved = UncertainModel(self._definition)
        return self._resolved

    @contextmanager
    def _runner(self, settings: Settings) -> Iterator[Runner]:
        with ExitStack() as stack:
            if self._busy.acquire(blocking=False):
                stack.callback(self._busy.release)
                model = self._model
            else:  # Another thread is running it, and a model holds the state of its last point.
                model = UncertainModel(self._definition)
            if WARM_START in model.description and _began_cold(settings.path):
                model = UncertainModel(self._definition, cold=True)
            pool = stack.enter_context(
                workers_for(model.backend, settings.workers, settings.executor, settings.timeout)
            )
            yield Runner(self.name, model, model.description, settings, pool)


def _began_cold(folder: Path | None) -> bool:
    """A run of release 0.1.0 goes on as it began, or its stored values would not fit the new."""
    if folder is None or not (folder / files.MANIFEST).is_file():
        return False
    lines = files.read_versioned(folder / files.MANIFEST, files.MANIFEST_VERSION).get("definition")
    return isinstance(lines, list) and WARM_START not in lines
