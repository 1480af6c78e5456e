"""What all reliability components share: their declarations, outputs and partials."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import openmdao.api as om
from numpy.typing import ArrayLike
from scipy.special import ndtr

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.backend import Port
from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.live_model import LiveModel
from rbdo_mdao.mdao.analyses import analysis_for
from rbdo_mdao.mdao.analysis import AnalysisFailed, Outcome
from rbdo_mdao.mdao.design_component import design_variables, known_units, variable_name
from rbdo_mdao.problem.definition import Definition
from rbdo_mdao.problem.resolve import resolve
from rbdo_mdao.reliability.probability import density

# Stands for an infinite index, which no driver could use. Its probability rounds to zero.
_CERTAIN = 40.0


class ReliabilityComp(om.ExplicitComponent):
    """The reliability of a model's outputs, as a function of its design variables."""

    method_class: ClassVar[type]
    quantities: ClassVar[tuple[str, ...]] = ("beta", "pf", "margin")

    def initialize(self) -> None:
        self.options.declare(
            "model", recordable=False, desc="callable that returns an OpenMDAO component or group"
        )
        self.options.declare(
            "method",
            self.method_class(),
            types=self.method_class,
            recordable=False,
            desc="the method's options",
        )

    @cached_property
    def _declared(self) -> Definition:
        try:
            return Definition(self.options["model"])
        except RuntimeError:
            raise StudyError(f"{type(self).__name__} needs the option model=.") from None

    def set_model_val(
        self, name: str, val: Any, units: str | None = None, indices: Any = None
    ) -> None:
        """Fix an input of the model, or give one of its solvers a first guess of an output.

        Parameters
        ----------
        name : str
            The variable's name in the model, promoted or absolute.
        val : float, array_like or object
            The value. A discrete input takes any object.
        units : str, optional
            The units of `val`. By default they are the model's.
        indices : int, sequence of int or slice, optional
            The elements to set, as in OpenMDAO. By default all are.

        Raises
        ------
        StudyError
            If the value is NaN. A name or units that the model lacks are refused in `setup`.
        """
        self._declared.set_val(Port(name, units, indices), val)

    def add_design_input(
        self,
        name: str,
        val: ArrayLike | None = None,
        *,
        units: str | None = None,
        scatter: Any = None,
        indices: Any = None,
    ) -> None:
        """Make an input of the model an input of this component.

        Parameters
        ----------
        name : str
            The input's name in the model. Here it has a colon in place of each dot.
        val : float or array_like, optional
            Its first value, in `units`. By default it is the model's own.
        units : str, optional
            The units of this component's input and of `scatter`. By default they are the model's.
        scatter : distribution, optional
            Its tolerance: a distribution without a mean, such as ``Normal(std=0.2)``. The
            component's input is then the mean. By default there is no scatter.
        indices : int, sequence of int or slice, optional
            The elements to take, as in OpenMDAO. By default all are.

        Raises
        ------
        StudyError
            If the input is already declared, or `scatter` has a mean.
        """
        self._declared.add_design_var(Port(name, units, indices), None, None, val, scatter)

    def add_random_param(
        self, name: str, distribution: Any, *, units: str | None = None, indices: Any = None
    ) -> None:
        """Give an input of the model a distribution that does not depend on the design.

        Parameters
        ----------
        name : str
            The input's name in the model, promoted or absolute.
        distribution : distribution
            A whole distribution, such as ``Normal(mean=4, std=0.8)``, or one of `scipy.stats`.
        units : str, optional
            The units of the distribution. By default they are the model's.
        indices : int, sequence of int or slice, optional
            The elements that are random, as in OpenMDAO. By default all are.

        Raises
        ------
        StudyError
            If the input is already declared, or the distribution lacks its mean.
        """
        self._declared.add_random_param(Port(name, units, indices), distribution)

    def correlate(self, first: str, second: str, rho: float) -> None:
        """Set the correlation of two random inputs, which otherwise have none.

        Parameters
        ----------
        first, second : str
            Their names. One element of an array is named as ``"x[2]"``.
        rho : float
            Pearson's correlation, strictly between -1 and 1.

        Raises
        ------
        StudyError
            If `rho` is out of range, or the pair already has a correlation.
        """
        self._declared.correlate(first, second, rho)

    def add_limit(
        self,
        name: str,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        units: str | None = None,
        pf: ArrayLike | None = None,
        beta: ArrayLike | None = None,
        indices: Any = None,
        alias: str | None = None,
    ) -> None:
        """Say within which bounds an output of the model is safe, which adds outputs here.

        Parameters
        ----------
        name : str
            The output's name in the model, promoted or absolute.
        lower, upper : float or array_like, optional
            The bounds, in `units`. Give one or both.
        units : str, optional
            The units of the bounds. By default they are the model's.
        pf : float or array_like, optional
            The allowed failure probability, where 5% is 0.05. Only a limit with a target, `pf` or
            `beta`, has the output ``NAME_margin``.
        beta : float or array_like, optional
            The target as a reliability index, in place of `pf`: ``pf = Phi(-beta)``.
        indices : int, sequence of int or slice, optional
            The elements to limit, as in OpenMDAO. By default all are.
        alias : str, optional
            The NAME of this component's outputs. By default it is `name`.

        Raises
        ------
        StudyError
            If there is no bound, the bounds cross, the target is out of range or given both ways,
            or the limit is already declared.
        """
        self._declared.add_constraint(Port(name, units, indices), alias, lower, upper, pf, beta)

    def setup(self) -> None:
        problem = resolve(self._declared)
        self.live = LiveModel(problem, Evaluator(problem.backend), problem.start, moving=True)
        if not problem.limits:
            raise StudyError(f"{self.msginfo} has no limit. Call add_limit before setup.")
        method = self.options["method"]
        method.refuse_listed(problem.variables.listed)
        seed = self.options["seed"] if method.shares_samples else 0
        self.analysis = analysis_for(method, problem.limits, self.live, seed, optimizing=False)
        self._last: tuple[Array, Outcome] | None = None
        variables = design_variables(problem)
        for name, arguments in variables.items():
            self.add_input(name, **arguments)
        self._elements = dict(zip(variables, problem.design_elements.values(), strict=True))
        self._add_results()
        if variables:
            self.declare_partials("*", "*")

    def _add_results(self) -> None:
        analysis = self.analysis
        rows: dict[str, list[int]] = {}
        split = {one.key for one in analysis.limits if len(one.sides) == 2 and analysis.by_side}
        for row, limit in enumerate(analysis.row_limits):
            side = f"_{analysis.sides[row].name}" if limit.key in split else ""
            rows.setdefault(variable_name(limit.key + side), []).append(row)
        self._results = []
        for name, at in rows.items():
            limit = analysis.row_limits[at[0]]
            for quantity in self.quantities:
                if quantity != "margin" or limit.target is not None:
                    physical = quantity == "margin" and not analysis.by_index
                    units = _difference_units(limit.units) if physical else None
                    output = f"{name}_{quantity}"
                    self.add_output(output, shape=len(at), units=units)
                    self._results.append((output, quantity, at))

    def _outcome_at(self, inputs: Any) -> Outcome:
        design = self.live.problem.start.copy()
        for name, at in self._elements.items():
            design[at] = inputs[name].real.ravel()
        if self._last is None or not np.array_equal(design, self._last[0]):
            self._last = design, self.analysis.run(self.live.at(design))
        return self._last[1]

    def compute(self, inputs: Any, outputs: Any) -> None:
        outcome = self._outcome_at(inputs)
        betas = _betas(outcome)
        values = {"margin": outcome.margins, "beta": betas, "pf": ndtr(-betas)}
        for name, quantity, rows in self._results:
            outputs[name] = values[quantity][rows]

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        outcome = self._outcome_at(inputs)
        betas = _betas(outcome)[:, None]
        # A margin in deviations is the index, less a constant.
        beta_rates = outcome.beta_rates or outcome.margin_rates
        rates = {"margin": outcome.margin_rates()}
        rates["beta"] = np.where(np.abs(betas) < _CERTAIN, beta_rates(), 0.0)
        rates["pf"] = -density(betas) * rates["beta"]
        for name, quantity, rows in self._results:
            own = rates[quantity][rows]
            if not np.isfinite(own).all():
                raise AnalysisFailed(f"The model's derivatives are undefined for {name!r}.")
            for variable, at in self._elements.items():
                partials[name, variable] = own[:, at]


def _betas(outcome: Outcome) -> Array:
    return np.clip(
        [probability.beta for probability in outcome.probabilities()], -_CERTAIN, _CERTAIN
    )


def _difference_units(units: str | None) -> str | None:
    """A margin is a difference, which must not be converted with an offset."""
    return known_units({"degC": "K", "degF": "degR"}.get(units or "", units))
