"""A model with its variables, tolerances and targets: the way into everything else."""

import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from numbers import Integral
from typing import Any, Self

from numpy.typing import ArrayLike

from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.backend import Port
from rbdo_mdao.evaluation.checks import suggestion
from rbdo_mdao.evaluation.definition import Definition, check_target
from rbdo_mdao.evaluation.function_backend import FunctionModel
from rbdo_mdao.evaluation.model import UncertainModel
from rbdo_mdao.evaluation.workers import workers_for
from rbdo_mdao.optimization import series
from rbdo_mdao.optimization.methods import method_name, method_options
from rbdo_mdao.optimization.requests import make_request, prepare_optimization
from rbdo_mdao.optimization.run_folder import PathLike, check_destination
from rbdo_mdao.optimization.runs import Runner
from rbdo_mdao.reliability.options import check_count
from rbdo_mdao.review.result import Assessment, Comparison, Result, Sweep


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
        indices: Any = None,
        flat_indices: bool = False,
    ) -> None:
        """Let the optimizer choose an input: its mean, if it has `scatter`.

        `start` defaults to the model's own value or, if that is out of bounds, to their middle.
        """
        port = Port(name, units, indices, flat_indices)
        self._changing.add_design_var(port, lower, upper, start, scatter)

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

    def correlate(self, first: str, second: str, rho: float) -> None:
        """Set the Pearson correlation of two random inputs; name an element as "x[2]"."""
        self._changing.correlate(first, second, rho)

    def add_objective(
        self, name: str, *, units: str | None = None, index: Any = None, maximize: bool = False
    ) -> None:
        """Minimize an output, taken at the means of the inputs."""
        flat = isinstance(index, Integral)
        self._changing.add_objective(Port(name, units, index, flat), maximize)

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

    def add_output(self, name: str, *, units: str | None = None) -> None:
        """Report an output's value at the optimum, in `Result.outputs`."""
        self._changing.add_output(Port(name, units))

    def assess(
        self,
        at: Mapping[str, ArrayLike] | None = None,
        method: Any = "auto",
        *,
        seed: int = 0,
        workers: int = 1,
        executor: Any = None,
        out: PathLike | None = None,
        resume: PathLike | None = None,
    ) -> Assessment:
        """The failure probability of each constraint at a design, by default the start.

        The model runs in `workers` local processes, or through a `concurrent.futures` `executor`.
        Nothing is written unless `out` names a new folder, or `resume` that of an earlier run.
        """
        options = method_options(method, optimizing=False)
        path = check_destination(out, resume)
        if not self._definition.constraints:
            raise StudyError("There is nothing to assess. Add a constraint with add_constraint.")
        design = self._model.design_from(at)
        settings = {
            "method": options.name,
            "options": repr(options),
            "at": dict(zip(self._model.labels, design.tolist(), strict=False)),
        }
        with self._runner(seed, workers, executor) as runner:
            return runner.recorded(
                path, "assessment", settings, lambda folder: runner.assess(options, design, folder)
            )

    def optimize(
        self,
        method: Any = "auto",
        *,
        strategy: str | None = None,
        optimizer: Any = "slsqp",
        seed: int = 0,
        verify: bool | int = True,
        workers: int = 1,
        executor: Any = None,
        out: PathLike | None = None,
        resume: PathLike | None = None,
    ) -> Result:
        """The best design that meets the targets, checked by sampling the real model.

        `strategy` defaults to SORA for the methods that correct their targets, as `auto` does, and
        to the double loop for the others. A number as `verify` caps the points of that check.
        The other arguments are those of `assess`.
        """
        request = make_request(method, strategy, optimizer, verify)
        path = check_destination(out, resume)
        prepare_optimization(self._model, [request])
        with self._runner(seed, workers, executor) as runner:
            return series.optimize_once(runner, request, path)

    def compare(
        self,
        methods: Sequence[Any],
        *,
        strategy: str | None = None,
        optimizer: Any = "slsqp",
        seed: int = 0,
        verify: bool | int = True,
        workers: int = 1,
        executor: Any = None,
        out: PathLike | None = None,
        resume: PathLike | None = None,
    ) -> Comparison:
        """`optimize` by each method in turn, for one table. A repeated method gets a number."""
        if not isinstance(methods, Iterable):
            raise StudyError(f"methods must be a list of methods, not {methods!r}.")
        requests, seen = {}, Counter[str]()
        for method in [methods] if isinstance(methods, str) else methods:
            request = make_request(method, strategy, optimizer, verify)
            seen[name := method_name(request.options)] += 1
            requests[name if seen[name] == 1 else f"{name}-{seen[name]}"] = request
        if not requests:
            raise StudyError("There is nothing to compare. Give at least one method.")
        path = check_destination(out, resume)
        prepare_optimization(self._model, list(requests.values()))
        with self._runner(seed, workers, executor) as runner:
            return series.compare(runner, requests, path)

    def sweep(
        self,
        pf: ArrayLike,
        method: Any = "auto",
        *,
        constraints: Sequence[str] | None = None,
        strategy: str | None = None,
        optimizer: Any = "slsqp",
        seed: int = 0,
        verify: bool | int = True,
        workers: int = 1,
        executor: Any = None,
        out: PathLike | None = None,
        resume: PathLike | None = None,
    ) -> Sweep:
        """The price of reliability: `optimize` for each allowed failure probability in `pf`.

        It replaces the target of the named `constraints`, by default of all that have one.
        """
        targets = check_target(pf, "Each pf of a sweep").ravel()
        request = make_request(method, strategy, optimizer, verify)
        path = check_destination(out, resume)
        limits = self._model.targeted
        known = [name for limit in limits for name in (limit.key, limit.label)]
        keys = [constraints] if isinstance(constraints, str) else list(constraints or known)
        if not keys or request.options is None:
            raise StudyError(
                "A sweep needs a constraint with pf or beta, and a reliability method."
            )
        for key in keys:
            if key not in known:
                raise StudyError(f"No constraint {key!r} has a target. {suggestion(key, known)}")
        prepare_optimization(self._model, [request])
        with self._runner(seed, workers, executor) as runner:
            return series.sweep(runner, request, targets, list(dict.fromkeys(keys)), path)

    @property
    def _model(self) -> UncertainModel:
        if self._resolved is None:
            self._resolved = UncertainModel(self._definition)
        return self._resolved

    @contextmanager
    def _runner(self, seed: int, workers: int, executor: Any) -> Iterator[Runner]:
        seed = check_count("seed", seed, lowest=0, highest=2**63)
        with ExitStack() as stack:
            if self._busy.acquire(blocking=False):
                stack.callback(self._busy.release)
                model = self._model
            else:  # Another thread is running it, and a model holds the state of its last point.
                model = UncertainModel(self._definition)
            pool = stack.enter_context(workers_for(model.backend, workers, executor))
            yield Runner(self.name, model, self._definition.describe(), seed, pool)
