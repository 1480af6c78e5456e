"""The optimization as one OpenMDAO problem that is never run, for the N2 diagram."""

import base64
import re
import warnings
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from rbdo_mdao.backends.backend import Backend
from rbdo_mdao.backends.openmdao import private
from rbdo_mdao.backends.openmdao.backend import OpenMDAOBackend, Terminal
from rbdo_mdao.backends.openmdao.problem import assemble, instantiate, quiet_problem
from rbdo_mdao.evaluation.evaluator import Evaluator
from rbdo_mdao.evaluation.events import members_of
from rbdo_mdao.evaluation.live_model import LiveModel
from rbdo_mdao.mdao.components import component_for
from rbdo_mdao.mdao.design_component import design_variables, known_units, variable_name
from rbdo_mdao.problem.design_problem import DesignProblem, Limit
from rbdo_mdao.reliability.method import Method
from rbdo_mdao.results.files import write_atomically

_COMPRESSED_MODEL = re.compile(r'(?<=compressedModel = ")[^"]*')
_OPENS_MARKUP = re.compile(rb"<(?=[A-Za-z/!?])|&(?=[A-Za-z#])")
# The page finds a marked variable by a CSS selector, which any other character would break.
_UNSELECTABLE = re.compile(r"[^\w.:-]")
# The page marks the optimization's variables only once its button for that is pressed.
_SHOW_MARKS = """<script>
addEventListener("load", () => setTimeout(() => document.querySelector("#desvars-button")
  ?.dispatchEvent(new MouseEvent("click", {bubbles: true})), 300));
</script>
"""
_OURS = ("design", "parameters", "reliability", "objective")


def write_diagram(model: DesignProblem, method: Method, path: Path) -> None:
    """Write OpenMDAO's page, with the names, descriptions and options in it kept as text."""
    om.n2(diagram_problem(model, method), str(path), show_browser=False, display_in_notebook=False)
    page = _COMPRESSED_MODEL.sub(_without_markup, path.read_text("utf-8"))
    before, end, after = page.rpartition("</body>")
    write_atomically(path, before + _SHOW_MARKS + end + after if end else page)


def _without_markup(compressed: re.Match[str]) -> str:
    """The page shows a string as text in one place and as HTML in another, so no escape suits
    both. After an invisible word joiner, '<' and '&' open nothing and still read the same."""
    as_json = zlib.decompress(base64.b64decode(compressed[0]))
    return base64.b64encode(zlib.compress(_OPENS_MARKUP.sub(rb"\g<0>\\u2060", as_json))).decode()


def diagram_problem(model: DesignProblem, method: Method) -> om.Problem:
    """It is set up and never run: in a run, the physics is inside the reliability component."""
    # The model has given its warnings already, and those about derivatives do not apply.
    with warnings.catch_warnings(action="ignore"):
        return _with_physics(model, method)


def _with_physics(model: DesignProblem, method: Method) -> om.Problem:
    backend = model.backend
    maker = getattr(backend.recipe.model, "function", backend.recipe.model)
    if isinstance(backend, OpenMDAOBackend):
        # Not every model can be set up as a part of another.
        with suppress(Exception):
            physics = instantiate(backend.recipe.model)[0]
            return _Diagram(model, physics, type(physics), backend.terminals()).problem(method)
    component, terminals = _stand_in(backend)
    return _Diagram(model, component, maker, terminals).problem(method)


class StandIn(om.ExplicitComponent):
    """It only has variables, and each of its outputs depends on every input."""

    def setup_partials(self) -> None:
        self.declare_partials("*", "*")


class _Diagram:
    """The design and the parameters feed the physics, and all three feed the reliability."""

    def __init__(
        self, model: DesignProblem, physics: System, maker: object, terminals: list[Terminal]
    ) -> None:
        self._model, self._physics, self._problem = model, physics, quiet_problem(visible=True)
        self._group, recipe = self._problem.model, model.backend.recipe
        title = getattr(maker, "__name__", "")
        is_fit = re.fullmatch(r"[A-Za-z]\w*", title, re.ASCII) and title not in ("Group", *_OURS)
        self._name = title if is_fit else "model"
        count = len(recipe.inputs)
        starts = np.cumsum([0, *(one.positions.size for one in terminals[:count])])
        # Each input with its name as a design variable, or None if it is a parameter.
        self._inputs = [
            (port.name if start < model.mean_count else None, terminal)
            for port, terminal, start in zip(recipe.inputs, terminals, starts, strict=False)
        ]
        self._outputs = terminals[count:]
        # The components that hold inputs, and the source of each variable by its terminal's name.
        self._holders: dict[str, om.IndepVarComp] = {}
        self._sources = {one.name: f"{self._name}.{one.name}" for one in terminals}

    def problem(self, method: Method) -> om.Problem:
        model, group = self._model, self._group
        designed = self._add_inputs()
        group.add_subsystem(self._name, self._physics)
        is_reliable = method.sees_scatter and bool(model.events)
        limited = self._add_reliability(method) if is_reliable else []
        plain = [limit for limit in model.limits if not (is_reliable and limit.target)]
        limited += [self._source_of(limit) for limit in plain]
        if not is_reliable:
            limited += [self._source_of(limit) for limit in members_of(model.events)]
        objective = self._add_objective()
        for name in _markable(designed):
            group.add_design_var(name)
        for name in _markable(objective):
            group.add_objective(name, index=0, flat_indices=True)
        # The page shows no bounds, and an output can be marked only once.
        for name in _markable(name for name in limited if name not in objective):
            group.add_constraint(name, lower=0)
        self._problem.setup()
        private.drop_optimization(self._physics)
        self._problem.final_setup()
        return self._problem

    def _add_inputs(self) -> list[str]:
        """The names of the design variables."""
        model, designed = self._model, []
        for variable, terminal in self._inputs:
            is_designed = variable is not None
            inside = f"{self._name}.{terminal.name}"
            if terminal.is_input and self._sources[terminal.name] == inside:
                holder = "design" if is_designed else "parameters"
                source = self._held(holder, terminal.name, terminal.shape, terminal.units)
                self._group.connect(source, inside)
                self._sources[terminal.name] = source
            designed += [self._sources[terminal.name]] * is_designed
        for name, at in model.tolerances.elements.items():
            units = known_units(model.design_units[model.mean_count + at[0]])
            source = self._held("design", f"std_{name}", at.shape, units)
            self._sources[f"std({name})"] = source
            designed.append(source)
        return designed

    def _held(self, holder: str, name: str, shape: tuple[int, ...], units: str | None) -> str:
        if holder not in self._holders:
            self._holders[holder] = self._group.add_subsystem(holder, om.IndepVarComp())
        name = self._fresh(holder, name)
        self._holders[holder].add_output(name, np.zeros(shape), units=units)
        return f"{holder}.{name}"

    def _fresh(self, holder: str, name: str) -> str:
        name = _UNSELECTABLE.sub("_", variable_name(name))
        while f"{holder}.{name}" in self._sources.values():
            name += "_"
        return name

    def _source_of(self, limit: Limit) -> str:
        return self._sources[self._terminal_of(limit.column).name]

    def _terminal_of(self, column: int) -> Terminal:
        columns = self._model.backend.columns
        return next(t for t, own in zip(self._outputs, columns, strict=False) if column < own.stop)

    def _feed(self, name: str, component: om.ExplicitComponent, terminals: list[Terminal]) -> None:
        """Give one of our components these variables as further inputs."""
        for terminal in {one.name: one for one in terminals}.values():
            own = variable_name(f"{self._name}.{terminal.name}")
            component.add_input(own, np.zeros(terminal.shape), units=terminal.units)
            self._group.connect(self._sources[terminal.name], f"{name}.{own}")

    def _add_reliability(self, method: Method) -> list[str]:
        """The names of its constraints."""
        model, group, margins = self._model, self._group, []
        component: om.ExplicitComponent = StandIn()
        if model.targeted:
            live = LiveModel(model, Evaluator(model.backend), model.start, moving=True)
            component, twin = (component_for(method).sharing(live) for _ in range(2))
            # It has its outputs only once it is set up, which is too late to mark them.
            assemble(twin)
            margins = [name for name in twin.get_io_metadata("output") if name.endswith("_margin")]
        else:
            for name, arguments in design_variables(model).items():
                component.add_input(name, **arguments)
        group.add_subsystem("reliability", component)
        for name, value in model.design_by_name(model.start).items():
            self._connect_design(name, np.shape(value) or (1,))
        random = [t for variable, t in self._inputs if variable is None]
        outputs = [self._terminal_of(limit.column) for limit in members_of(model.events)]
        self._feed("reliability", component, [*random, *outputs])
        rows = [f"{variable_name(system.key)}_pf" for system in model.systems if system.target]
        for row in rows:
            component.add_output(row)
        return [f"reliability.{row}" for row in (*margins, *rows)]

    def _connect_design(self, name: str, shape: tuple[int, ...]) -> None:
        """To the reliability component, which takes only the elements that are designed."""
        parts = [terminal for variable, terminal in self._inputs if variable == name]
        source, chosen = self._sources[parts[0].name if parts else name], None
        if parts:
            positions = np.concatenate([part.positions.ravel() for part in parts])
            chosen = np.unravel_index(positions.reshape(shape), parts[0].shape)
        self._group.connect(source, f"reliability.{variable_name(name)}", chosen)

    def _add_objective(self) -> list[str]:
        """Its name. A statistic, or the cost of tolerances, takes a component of its own."""
        model = self._model
        output = [] if model.objective is None else [self._terminal_of(model.objective)]
        if not (model.statistic or model.tolerances):
            return [self._sources[one.name] for one in output]
        component = self._group.add_subsystem("objective", StandIn())
        self._feed("objective", component, output)
        for name, at in model.tolerances.elements.items():
            source = self._sources[f"std({name})"]
            units = known_units(model.design_units[model.mean_count + at[0]])
            component.add_input(own := source.partition(".")[2], np.zeros(at.shape), units=units)
            self._group.connect(source, f"objective.{own}")
        component.add_output(own := "with_costs" if model.tolerances else "statistic")
        return [f"objective.{own}"]


def _markable(names: Iterable[str]) -> list[str]:
    return [name for name in dict.fromkeys(names) if not _UNSELECTABLE.search(name)]


def _stand_in(backend: Backend) -> tuple[om.ExplicitComponent, list[Terminal]]:
    """A component with the inputs and outputs of a function, or of a model that will not nest."""
    component, recipe, terminals = StandIn(), backend.recipe, []
    declared: dict[str, Terminal] = {}
    for is_input, ports, resolved in (
        (True, recipe.inputs, backend.inputs),
        (False, recipe.outputs, backend.outputs),
    ):
        for port, found in zip(ports, resolved, strict=False):
            if port.name not in declared:
                name, units = variable_name(port.name), known_units(found.units)
                declared[port.name] = Terminal(
                    name, is_input, (found.whole_size,), units, found.elements
                )
                add = component.add_input if is_input else component.add_output
                add(name, np.zeros(found.whole_size), units=units)
            terminals.append(declared[port.name]._replace(positions=found.elements))
    return component, terminals
