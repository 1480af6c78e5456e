"""The optimization as one OpenMDAO problem that is never run, for the N2 diagram.

In a run the model is in an inner problem of its own. Here it stands beside the design and the
reliability, so that the connections show what depends on what.
"""

import base64
import logging
import re
import warnings
import zlib
from collections.abc import Iterable
from pathlib import Path

import openmdao.api as om
from openmdao.core.system import System

from rbdo_mdao.backends.backend import Backend
from rbdo_mdao.backends.openmdao import private
from rbdo_mdao.backends.openmdao.backend import OpenMDAOBackend, Terminal
from rbdo_mdao.backends.openmdao.problem import instantiate, quiet_problem
from rbdo_mdao.evaluation.events import members_of
from rbdo_mdao.mdao.components import component_for
from rbdo_mdao.mdao.design_component import known_units, variable_name
from rbdo_mdao.problem.design_problem import DesignProblem
from rbdo_mdao.reliability.method import Method
from rbdo_mdao.results.files import write_atomically

_log = logging.getLogger(__name__)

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
_TAKEN_NAMES = ("Group", "design", "parameters", "reliability", "objective")


def write_diagram(problem: DesignProblem, method: Method, path: Path) -> None:
    """Write OpenMDAO's page, with the names, descriptions and options in it kept as text."""
    diagram = diagram_problem(problem, method)
    om.n2(diagram, str(path), show_browser=False, display_in_notebook=False)
    page = _COMPRESSED_MODEL.sub(_without_markup, path.read_text("utf-8"))
    before, end, after = page.rpartition("</body>")
    write_atomically(path, before + _SHOW_MARKS + end + after if end else page)


def _without_markup(compressed: re.Match[str]) -> str:
    """The page shows a string as text in one place and as HTML in another, so no escape suits
    both. After an invisible word joiner, '<' and '&' open nothing and still read the same."""
    as_json = zlib.decompress(base64.b64decode(compressed[0]))
    return base64.b64encode(zlib.compress(_OPENS_MARKUP.sub(rb"\g<0>\\u2060", as_json))).decode()


def diagram_problem(problem: DesignProblem, method: Method) -> om.Problem:
    backend = problem.backend
    maker = backend.recipe.model
    # The model has given its warnings already, and those about derivatives do not apply.
    with warnings.catch_warnings(action="ignore"):
        if isinstance(backend, OpenMDAOBackend):
            try:
                physics = instantiate(maker)[0]
                return _Diagram(problem, physics, type(physics), backend.terminals()).drawn(method)
            except Exception as error:
                _log.info("The model is drawn as one box, since it does not nest: %r", error)
        box, terminals = _as_one_box(backend)
        return _Diagram(problem, box, getattr(maker, "function", maker), terminals).drawn(method)


class StandIn(om.ExplicitComponent):
    """It only has variables, and each of its outputs depends on every input."""

    def setup_partials(self) -> None:
        self.declare_partials("*", "*")


class _Diagram:
    """The design and the parameters feed the physics, and all three feed the reliability."""

    def __init__(
        self, problem: DesignProblem, physics: System, maker: object, terminals: list[Terminal]
    ) -> None:
        self._problem, self._physics = problem, physics
        self._diagram = quiet_problem(visible=True)
        self._group = self._diagram.model
        self._holders: dict[str, om.IndepVarComp] = {}
        # Every variable that feeds another, by its path.
        self._variables: dict[str, Terminal] = {}
        title = getattr(maker, "__name__", "")
        if title in _TAKEN_NAMES or not re.fullmatch(r"[A-Za-z]\w*", title, re.ASCII):
            title = "model"

        ports = problem.backend.recipe.inputs
        self._inputs: dict[str, str] = {}
        self._designed = []
        for port, terminal in zip(ports, terminals, strict=False):
            is_designed = port.name in problem.design_elements
            if (path := f"{title}.{terminal.name}") not in self._inputs:
                self._variables[path] = terminal
                self._inputs[path] = path
                if terminal.is_input:
                    holder = "design" if is_designed else "parameters"
                    self._inputs[path] = self._held(holder, terminal)
                    self._group.connect(self._inputs[path], path)
            if is_designed:
                self._designed.append(self._inputs[path])
        self._tolerances = [
            self._held("design", Terminal(f"std_{name}", True, at.shape, None, at))
            for name, at in problem.tolerances.elements.items()
        ]
        self._group.add_subsystem(title, physics)
        # The path of each column of the model's outputs.
        self._outputs: list[str] = []
        for terminal in terminals[len(ports) :]:
            path = f"{title}.{terminal.name}"
            self._variables[path] = terminal
            self._outputs += [path] * terminal.positions.size

    def drawn(self, method: Method) -> om.Problem:
        problem = self._problem
        if method.sees_scatter and problem.events:
            limited = self._add_reliability(method)
            nominal = [limit for limit in problem.limits if not limit.target]
        else:
            limited = []
            nominal = members_of([*problem.limits, *problem.events])
        limited += [self._outputs[limit.column] for limit in nominal]
        objective = [] if problem.objective is None else [self._outputs[problem.objective]]
        if problem.statistic or problem.tolerances:
            name = "with_costs" if problem.tolerances else "statistic"
            self._add("objective", StandIn(), objective + self._tolerances).add_output(name)
            objective = [f"objective.{name}"]

        for path in _markable(self._designed + self._tolerances):
            self._group.add_design_var(path)
        for path in _markable(objective):
            self._group.add_objective(path, index=0, flat_indices=True)
        # The page shows no bounds, and an output can be marked only once.
        for path in _markable(limited):
            if path not in objective:
                self._group.add_constraint(path, lower=0)
        self._diagram.setup()
        private.drop_optimization(self._physics)
        self._diagram.final_setup()
        return self._diagram

    def _held(self, holder: str, terminal: Terminal) -> str:
        """The path of a new output of the design or the parameters."""
        if holder not in self._holders:
            self._holders[holder] = self._group.add_subsystem(holder, om.IndepVarComp())
        name = _UNSELECTABLE.sub("_", variable_name(terminal.name))
        while (path := f"{holder}.{name}") in self._variables:
            name += "_"
        self._holders[holder].add_output(name, shape=terminal.shape, units=terminal.units)
        self._variables[path] = terminal
        return path

    def _add(self, name: str, box: StandIn, sources: list[str]) -> StandIn:
        for path in dict.fromkeys(sources):
            own, terminal = variable_name(path.removeprefix("design.")), self._variables[path]
            box.add_input(own, shape=terminal.shape, units=terminal.units)
            self._group.connect(path, f"{name}.{own}")
        return self._group.add_subsystem(name, box)

    def _add_reliability(self, method: Method) -> list[str]:
        """A box with the class name and the outputs of the method's component. Returns the paths
        of its constraints."""
        problem, kind = self._problem, component_for(method)
        limits = [self._outputs[limit.column] for limit in members_of(problem.events)]
        sources = [*self._inputs.values(), *self._tolerances, *limits]
        box = self._add("reliability", type(kind.__name__, (StandIn,), {})(), sources)
        keys = dict.fromkeys(limit.key for limit in problem.targeted)
        names = [f"{key}_{quantity}" for key in keys for quantity in kind.quantities]
        systems = [f"{system.key}_pf" for system in problem.systems if system.target]
        for name in names + systems:
            box.add_output(variable_name(name))
        limited = [f"{key}_margin" for key in keys] + systems
        return [f"reliability.{variable_name(name)}" for name in limited]


def _markable(paths: Iterable[str]) -> list[str]:
    return [path for path in dict.fromkeys(paths) if not _UNSELECTABLE.search(path)]


def _as_one_box(backend: Backend) -> tuple[StandIn, list[Terminal]]:
    """A component with the inputs and outputs of a function, or of a model that will not nest."""
    box, terminals = StandIn(), list[Terminal]()
    for is_input, add, ports, resolved in (
        (True, box.add_input, backend.recipe.inputs, backend.inputs),
        (False, box.add_output, backend.recipe.outputs, backend.outputs),
    ):
        for port, found in zip(ports, resolved, strict=False):
            name, units = variable_name(port.name), known_units(found.units)
            if all(name != terminal.name for terminal in terminals):
                add(name, shape=found.whole_size, units=units)
            terminals.append(Terminal(name, is_input, (found.whole_size,), units, found.elements))
    return box, terminals
