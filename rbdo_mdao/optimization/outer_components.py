"""The components that surround a reliability component in a study's optimization problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmdao.api as om

from rbdo_mdao.arrays import Array
from rbdo_mdao.evaluation.model import sides_of
from rbdo_mdao.evaluation.site import LiveModel, Site, columns_of
from rbdo_mdao.mdao.analysis import Analysis, AnalysisFailed, AtTheMeans, Outcome
from rbdo_mdao.mdao.design_component import DesignComp
from rbdo_mdao.mdao.reliability_component import ReliabilityComp

# What a driver sees at a design where the model or a method fails, so that it steps back.
_PENALTY = 1e3
FEASIBLE = 1e-5
# These share a component with the design variables, whose names are the user's.
_VALUES, _MARGINS = "rbdo:values", "rbdo:margins"


class NominalComp(DesignComp):
    """The objective, then the margins and the errors of the deterministic limits, at the means."""

    def __init__(self, live: LiveModel) -> None:
        super().__init__()
        model = live.model
        self.live, self.linearize = live, True
        self.before_run: Callable[[Array], None] = lambda design: None
        self.objective_rates_at: Callable[[Site], Site] = lambda site: site
        certain = [limit for limit in model.limits if limit.target is None]
        self.sides = sides_of(limit for limit in certain if not limit.is_equality)
        self.equalities = [limit.sides[0] for limit in certain if limit.is_equality]
        rows = [*self.sides, *self.equalities]
        # The other limits run too: their searches start from this point.
        self.columns = (model.objective or 0, *columns_of(model.limits))
        self._rows = [0, *(1 + model.limits.index(side.limit) for side in rows)]
        self._signs = np.array([1.0, *(side.sign for side in rows)])
        self._bounds = np.array([0.0, *(side.bound for side in rows)])

    def setup(self) -> None:
        self._add_design_inputs()
        self.add_output(_VALUES, shape=len(self._rows))
        self.declare_partials("*", "*")

    def values(self, site: Site) -> Array:
        return self._signs * (site.nominal(self.columns, self.linearize)[self._rows] - self._bounds)

    def rates(self, site: Site) -> Array:
        return self._signs[:, None] * site.nominal_rates(self.columns)[self._rows]

    def compute(self, inputs: Any, outputs: Any) -> None:
        self.before_run(self.design_of(inputs.asarray()))
        outputs[_VALUES] = self.values(self._site_at(inputs))

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        site = self._site_at(inputs)
        rates = self.rates(site)
        if (other := self.objective_rates_at(site)) is not site:
            rates[0] = self.rates(other)[0]
        self._set_rates(partials, _VALUES, rates)


class _Staged(ReliabilityComp):
    """Stacks the margins in one output, takes a new analysis for each stage, and never raises."""

    warm = True
    _last: tuple[bytes, Any]
    prepared: dict[bytes, Outcome | AnalysisFailed]

    def _add_results(self, limits: Any) -> None:
        self.rows = max(1, len(sides_of(limits)))
        self.add_output(_MARGINS, shape=self.rows)
        self.declare_partials("*", "*")
        self.stage(AtTheMeans(limits))

    def stage(self, analysis: Analysis) -> None:
        self.analysis, self._last, self.prepared = analysis, (b"", None), {}

    def outcome(self, site: Site) -> Outcome:
        key = site.design.tobytes()
        if self._last[0] != key:
            self._last = key, self.prepared.get(key) or self.analysis.attempt(site, self.warm)
        if isinstance(found := self._last[1], AnalysisFailed):
            raise found
        return found

    def compute(self, inputs: Any, outputs: Any) -> None:
        try:
            margins = self.outcome(self._site_at(inputs)).margins
        except AnalysisFailed:
            margins = np.full(self.rows, np.nan)
        outputs[_MARGINS] = np.append(margins, np.ones(self.rows - len(margins)))

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        rates = np.zeros((self.rows, self.live.size))
        own = self.outcome(self._site_at(inputs)).margin_rates()
        rates[: len(own)] = own
        self._set_rates(partials, _MARGINS, rates)


def staged(component: type[ReliabilityComp], live: LiveModel) -> _Staged:
    """A method's component as a study's optimization uses it."""
    kind: Any = type(component.__name__, (_Staged, component), {})
    return kind.sharing(live)


@dataclass(frozen=True)
class Scaling:
    """Divisors of the objective and of each constraint.

    `soft` marks inequalities that cannot all hold: the objective is then how far they fall short.
    """

    objective: float
    inequalities: Array
    equalities: Array
    soft: np.ndarray
    # How much of a scaled function may be the model's noise.
    noise: float = 0.0

    @property
    def feasible(self) -> float:
        """The largest violation that counts as none."""
        return max(FEASIBLE, self.noise)

    def goal(self, objective: float, inequalities: Array) -> float:
        return (
            float(np.linalg.norm(self._shortfall(inequalities))) if self.soft.any() else objective
        )

    def goal_rates(self, inequalities: Array) -> Array:
        """d goal / d inequalities."""
        shortfall = self._shortfall(inequalities)
        return -shortfall / self.inequalities / (np.linalg.norm(shortfall) or 1.0)

    def _shortfall(self, inequalities: Array) -> Array:
        # Aiming a little inside lets the search end on a design that is truly feasible.
        return self.soft * np.maximum(0, 1e-3 - inequalities / self.inequalities)

    def violation(self, inequalities: Array, equalities: Array, soft_too: bool = False) -> float:
        short = (-inequalities / self.inequalities)[soft_too | ~self.soft]
        return float(np.max([0.0, *short, *np.abs(equalities / self.equalities)]))


class ScaledComp(om.ExplicitComponent):
    """What the driver sees: an objective to minimize and constraints >= 0, all of order one."""

    scaling: Scaling

    def __init__(self, nominal: NominalComp, margins: int) -> None:
        super().__init__()
        self._split, self._errors, self._margins = (
            1 + len(nominal.sides),
            len(nominal.equalities),
            margins,
        )
        self._sign = nominal.live.model.sense
        self.after_run: Callable[[], None] = lambda: None
        self.after_linearizing: Callable[[], None] = lambda: None
        self._last_good = 0.0

    def setup(self) -> None:
        self.add_input("values", shape=self._split + self._errors)
        self.add_input("margins", shape=self._margins)
        self.add_output("objective")
        self.add_output("inequalities", shape=self._split - 1 + self._margins)
        self.add_output("objective_value", desc="the study's objective, in its own units")
        self.add_output("violation", desc="the largest scaled violation of a constraint")
        if self._errors:
            self.add_output("equalities", shape=self._errors)
            self.declare_partials("equalities", "values")
        self.declare_partials(["objective", "inequalities"], "*")

    def sort(self, values: Array, margins: Array) -> tuple[Any, Array, Array]:
        """The objective to minimize, the inequalities and the equalities; or their rates."""
        inequalities = np.concatenate([values[1 : self._split], margins])
        return self._sign * values[0], inequalities, values[self._split :].copy()

    def compute(self, inputs: Any, outputs: Any) -> None:
        scaling = self.scaling
        objective, inequalities, equalities = self.sort(inputs["values"], inputs["margins"])
        if np.isfinite(inputs.asarray()).all():
            self._last_good = scaling.goal(objective, inequalities) / scaling.objective
            outputs["objective"] = self._last_good
            outputs["inequalities"] = np.where(scaling.soft, 1, inequalities / scaling.inequalities)
            outputs["objective_value"] = inputs["values"][0]
            outputs["violation"] = scaling.violation(inequalities, equalities, soft_too=True)
        else:
            outputs["objective"] = self._last_good + _PENALTY
            outputs["inequalities"], equalities = -_PENALTY, 0 * scaling.equalities
            outputs["objective_value"] = outputs["violation"] = np.nan
        if self._errors:
            outputs["equalities"] = equalities / scaling.equalities
        self.after_run()

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        self.after_linearizing()
        scaling, size = self.scaling, len(inputs["values"])
        identity = np.eye(size + self._margins)
        objective, inequalities, equalities = self.sort(identity[:size], identity[size:])
        if scaling.soft.any():
            values = self.sort(inputs["values"], inputs["margins"])[1]
            objective = scaling.goal_rates(values) @ inequalities
        for name, rates in (
            ("objective", objective[None] / scaling.objective),
            ("inequalities", inequalities * (~scaling.soft / scaling.inequalities)[:, None]),
        ):
            partials[name, "values"], partials[name, "margins"] = rates[:, :size], rates[:, size:]
        if self._errors:
            partials["equalities", "values"] = equalities[:, :size] / scaling.equalities[:, None]
