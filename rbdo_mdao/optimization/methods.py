"""The methods by name, and what serves each."""

from collections.abc import Callable
from typing import Any

from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.checks import suggestion
from rbdo_mdao.mdao.index_components import DRMComp, RIAComp, SORMComp
from rbdo_mdao.mdao.pma_component import PMAComp
from rbdo_mdao.mdao.reliability_component import ReliabilityComp
from rbdo_mdao.mdao.sampling_components import FSMCSComp, MCSComp, SSMCSComp
from rbdo_mdao.reliability.auto import Auto, auto
from rbdo_mdao.reliability.importance import Importance, importance_sampling
from rbdo_mdao.reliability.line import Line, line_sampling
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.reliability.subset import Subset, subset_simulation

DETERMINISTIC = "deterministic"

# These are smooth in the design, so each has a component.
COMPONENTS: dict[type, type[ReliabilityComp]] = {
    component.method_class: component
    for component in (RIAComp, PMAComp, SORMComp, DRMComp, MCSComp, FSMCSComp, SSMCSComp)
}
# These sample until they reach an accuracy, and serve an optimization by correcting its targets.
SAMPLERS: dict[type, Callable[..., Probability]] = {
    Auto: auto,
    Importance: importance_sampling,
    Line: line_sampling,
    Subset: subset_simulation,
}
_BY_NAME: dict[str, Any] = {options.name: options for options in (*SAMPLERS, *COMPONENTS)}  # type: ignore[attr-defined]


def method_options(method: object, *, optimizing: bool) -> Any:
    """The options object of a method; None for a deterministic optimization."""
    if type(method) in (*COMPONENTS, *SAMPLERS):
        return method
    name = method.lower() if isinstance(method, str) else None
    if name == DETERMINISTIC and optimizing:
        return None
    if name in _BY_NAME:
        return _BY_NAME[name]()
    if method in _BY_NAME.values():
        return method()  # type: ignore[operator]
    known = [*_BY_NAME, *([DETERMINISTIC] if optimizing else [])]
    task = "optimize" if optimizing else "assess"
    raise StudyError(f"{method!r} is not a method of {task}. {suggestion(method, known)}")


def method_name(options: Any) -> str:
    return DETERMINISTIC if options is None else options.name
