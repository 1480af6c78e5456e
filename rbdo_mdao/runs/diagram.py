"""A problem that shows the physics beside the reliability component, for the N2 diagram."""

import base64
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import openmdao.api as om

from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.function_backend import FunctionModel
from rbdo_mdao.evaluation.model import UncertainModel
from rbdo_mdao.evaluation.openmdao import private
from rbdo_mdao.evaluation.openmdao.problem import instantiate, quiet_problem
from rbdo_mdao.evaluation.site import LiveModel
from rbdo_mdao.mdao.components import component_for
from rbdo_mdao.mdao.design_component import design_variables, known_units, variable_name
from rbdo_mdao.mdao.reliability_component import ReliabilityComp
from rbdo_mdao.reliability.method import Method
from rbdo_mdao.results.files import write_atomically

_COMPRESSED_MODEL = re.compile(r'(?<=compressedModel = ")[^"]*')
_OPENS_MARKUP = re.compile(rb"<(?=[A-Za-z/!?])|&(?=[A-Za-z#])")


def write_diagram(model: UncertainModel, method: Method, path: Path) -> None:
    """Write OpenMDAO's page, with the names, descriptions and options in it kept as text."""
    om.n2(diagram_problem(model, method), str(path), show_browser=False, display_in_notebook=False)
    write_atomically(path, _COMPRESSED_MODEL.sub(_without_markup, path.read_text("utf-8")))


def _without_markup(compressed: re.Match[str]) -> str:
    """The page shows a string as text in one place and as HTML in another, so no escape suits
    both. After an invisible word joiner, '<' and '&' open nothing and still read the same."""
    as_json = zlib.decompress(base64.b64decode(compressed[0]))
    return base64.b64encode(zlib.compress(_OPENS_MARKUP.sub(rb"\g<0>\\u2060", as_json))).decode()


def diagram_problem(model: UncertainModel, method: Method) -> om.Problem:
    """It is set up and never run: in a run, the physics is inside the reliability component."""
    component = component_for(method) if method.sees_scatter else None
    if not isinstance(model.backend.recipe.model, FunctionModel):
        for wired in (True, False):
            # An input with a source of its own, for one, cannot be connected again.
            with suppress(Exception):
                return _problem(model, component, wired=wired, stand_in=False)
    return _problem(model, component, wired=True, stand_in=True)


def _problem(
    model: UncertainModel, component: type[ReliabilityComp] | None, wired: bool, stand_in: bool
) -> om.Problem:
    problem = quiet_problem(visible=True)
    group, recipe = problem.model, model.backend.recipe
    design = group.add_subsystem("design", om.IndepVarComp(), promotes=["*"])
    physics = _stand_in(model) if stand_in else instantiate(recipe.model)[0]
    maker = getattr(recipe.model, "function", recipe.model) if stand_in else type(physics)
    title = getattr(maker, "__name__", "")
    name = title if re.fullmatch(r"[A-Za-z]\w*", title, re.ASCII) and title != "Group" else "model"
    name = "model" if name in ("design", "reliability") else name
    group.add_subsystem(name, physics)

    def inside(variable: str) -> str:
        return f"{name}.{variable_name(variable) if stand_in else variable}"

    for variable, arguments in design_variables(model).items():
        design.add_output(variable, **arguments)
        group.add_design_var(variable)
    for port in recipe.inputs:
        if wired and port.name in model.design_elements and port.indices is None:
            group.connect(variable_name(port.name), inside(port.name))
    if component is not None and any(limit.target for limit in model.limits):
        live = LiveModel(model, Evaluator(model.backend), model.start, moving=True)
        group.add_subsystem("reliability", component.sharing(live), promotes_inputs=["*"])
    problem.setup()
    if wired:
        private.drop_optimization(physics)
    problem.final_setup()
    return problem


def _stand_in(model: UncertainModel) -> om.ExplicitComponent:
    """A component with the inputs and outputs of a function, or of a model that will not nest."""
    backend, component = model.backend, om.ExplicitComponent()
    declared: dict[str, Any] = {}
    for add, ports, resolved in (
        (component.add_input, backend.recipe.inputs, backend.inputs),
        (
            component.add_output,
            backend.recipe.outputs,
            backend.outputs[: len(backend.recipe.outputs)],
        ),
    ):
        for port, found in zip(ports, resolved, strict=True):
            if declared.setdefault(port.name, port) is port:
                units = known_units(found.units)
                add(variable_name(port.name), np.zeros(found.whole_size), units=units)
    return component
