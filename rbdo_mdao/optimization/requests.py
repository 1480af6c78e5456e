"""What an optimization is asked for, checked before any costly work."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.model import UncertainModel
from rbdo_mdao.mdao.pma_component import PMAComp
from rbdo_mdao.mdao.reliability_component import ReliabilityComp
from rbdo_mdao.mdao.sampled_analysis import sample_count
from rbdo_mdao.mdao.swarm_driver import SwarmDriver
from rbdo_mdao.optimization.diagram import a_tool_is_watching, diagram_problem
from rbdo_mdao.optimization.methods import COMPONENTS, method_name, method_options
from rbdo_mdao.optimization.optimizers import chosen_driver, optimizer_name
from rbdo_mdao.optimization.plan import choose_strategy
from rbdo_mdao.reliability.monte_carlo import SamplingOptions
from rbdo_mdao.reliability.options import check_count


@dataclass(frozen=True)
class Request:
    """`options` is None for a deterministic optimization."""

    options: Any
    strategy: str | None
    optimizer: Any
    verify: bool | int

    @property
    def component(self) -> type[ReliabilityComp]:
        return COMPONENTS.get(type(self.options), PMAComp)

    def settings(self) -> dict[str, Any]:
        return {
            "method": method_name(self.options),
            "options": self.options and repr(self.options),
            "strategy": self.strategy,
            "optimizer": optimizer_name(self.optimizer),
            "verify": self.verify,
        }


def make_request(method: Any, strategy: Any, optimizer: Any, verify: Any) -> Request:
    options = method_options(method, optimizing=True)
    if isinstance(verify, bool | np.bool_) or verify == 0:
        verify = bool(verify)
    else:
        verify = check_count("verify", verify)
    return Request(options, choose_strategy(strategy, options), optimizer, verify)


def prepare_optimization(model: UncertainModel, requests: Sequence[Request]) -> None:
    """Refuse what cannot be optimized; under `openmdao n2`, show the model and go no further."""
    if not len(model.start):
        raise StudyError("There is nothing to optimize. Add a variable with add_design_var.")
    if model.objective is None:
        raise StudyError("The study has no objective. Name an output with add_objective.")
    targeted = model.targeted
    for request in requests:
        driver = chosen_driver(request.optimizer, 0)
        unbounded = np.flatnonzero(np.isinf(model.upper - model.lower))
        if isinstance(driver, SwarmDriver) and len(unbounded):
            raise StudyError(
                f"A swarm needs finite bounds. Give {model.labels[unbounded[0]]!r} lower and upper."
            )
        if request.options is not None and targeted and not len(model.random):
            raise StudyError(
                f"{targeted[0].label!r} has a target, but no input is random. Give a design "
                "variable scatter=, add a random parameter, or use method='deterministic'."
            )
        if isinstance(request.options, SamplingOptions) and targeted:
            sample_count(targeted, request.options, len(model.random))
    if a_tool_is_watching():
        reliable = [request.component for request in requests if request.options is not None]
        diagram_problem(model, reliable[-1] if reliable else None)
