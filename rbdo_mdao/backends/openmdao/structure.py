"""Which components an output needs, and whether they can give its derivatives."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import networkx as nx
from openmdao.core.component import Component
from openmdao.core.group import Group
from openmdao.core.implicitcomponent import ImplicitComponent
from openmdao.core.indepvarcomp import IndepVarComp
from openmdao.core.system import System
from openmdao.solvers.linear.linear_runonce import LinearRunOnce

from rbdo_mdao.backends.openmdao import private, self_checks
from rbdo_mdao.backends.openmdao.solvers import iterates
from rbdo_mdao.errors import StudyError

# A differenced component runs again for each of its inputs, unseen by the count and the budget.
# That is part of a linearization's cost only while such components are a small part of the model.
_MOST_DIFFERENCED = 0.2


def owner(variable: str) -> str:
    return variable.rpartition(".")[0]


def lineage(path: str) -> Iterator[str]:
    """The system's own path, and those of the groups above it."""
    yield path
    while path:
        yield (path := owner(path))


def inherits(component: Component, method: Callable[..., object]) -> bool:
    """Whether it has this very method, which neither its class nor it has replaced."""
    return getattr(getattr(component, method.__name__, None), "__func__", None) is method


class Structure:
    """The flow of data between the components of a model that is set up."""

    def __init__(self, model: Group) -> None:
        self.systems = {system.pathname: system for system in model.system_iter(include_self=True)}
        self.components = {p: s for p, s in self.systems.items() if isinstance(s, Component)}
        self._flow = nx.DiGraph(model.compute_sys_graph(comps_only=True, add_edge_info=False))
        self._flow.add_nodes_from(self.components)
        keys = ["shape", "size", "units", "tags"]
        # OpenMDAO's metadata of the inputs and the outputs, by absolute name.
        self.variables: dict[str, dict[str, dict[str, Any]]] = {
            role: model.get_io_metadata(role, keys, return_rel_names=False)
            for role in ("input", "output")
        }
        self._readers: defaultdict[str, set[str]] = defaultdict(set)
        self._inputs: defaultdict[str, list[str]] = defaultdict(list)
        for target, meta in self.variables["input"].items():
            self._readers[model.get_source(target)].add(owner(target))
            if not meta["discrete"]:
                self._inputs[owner(target)].append(target)
        # A component without outputs is there for its side effects.
        self._always_needed = self.components.keys() - map(owner, self.variables["output"])
        self._refuse_unsolved()
        self._needs = self._flow.copy()
        self._tie_together()

    def continuous(self, role: str) -> dict[str, dict[str, Any]]:
        return {name: meta for name, meta in self.variables[role].items() if not meta["discrete"]}

    def inputs_of(self, component: str) -> list[str]:
        """The absolute names of its continuous inputs."""
        return self._inputs[component]

    def needed_by(self, components: Iterable[str]) -> set[str]:
        roots = {*components, *self._always_needed}
        return roots.union(*(nx.ancestors(self._needs, root) for root in roots))

    def moved_by(self, variables: Iterable[str]) -> set[str]:
        """The components downstream of these outputs."""
        first = set()
        for variable in variables:
            first |= self._readers[variable]
            if not self.is_independent(owner(variable)):
                first.add(owner(variable))
        return first.union(*(nx.descendants(self._flow, component) for component in first))

    def is_read(self, variable: str) -> bool:
        return bool(self._readers[variable])

    def claims_partials(self, component: str, moved: set[str]) -> bool:
        """Whether any `moved` component on its path has partials that are not differences."""
        if not self._partials_are_legible:
            return False
        path = (self.components[name] for name in self._path(component, moved))
        return any(self._declares(one, {"exact", "cs"}) for one in path if not self._in_approx(one))

    def obstacle(self, component: str, moved: set[str], model: set[str]) -> str:
        """Why its total derivatives cannot serve, if so. `model` is all that the study runs."""
        if not self._partials_are_legible:
            return "the model gives none"
        if self._is_posed:
            return "its own design variables and constraints could not be set aside"
        path = self._path(component, moved)
        for name in sorted(path):
            if fault := self._fault(self.components[name]):
                return fault
        for name in sorted(self.needed_by([component])):
            # A direct solver linearizes all that is below it, whether it matters or not.
            linearized = name in path or any(map(_solves_linear, self._lineage(name)))
            if linearized and self._differenced(name) and not self._is_minor(name, model):
                return f"the differences in {name!r} would be uncounted runs of much of the model"
        return ""

    def is_independent(self, component: str) -> bool:
        return isinstance(self.components[component], IndepVarComp)

    def may_be_designed(self, output: str) -> bool:
        """As OpenMDAO has it: an implicit component may leave some of its states free."""
        return "openmdao:allow_desvar" in self.variables["output"][output].get("tags", ())

    def takes_guesses(self, component: str) -> bool:
        implicit = isinstance(self.components[component], ImplicitComponent)
        return implicit or any(map(iterates, self._lineage(component)))

    def is_iterated(self, component: str) -> bool:
        return not self.is_independent(component) and any(map(iterates, self._lineage(component)))

    def has_solvers(self) -> bool:
        return any(map(self.takes_guesses, self.components))

    @cached_property
    def _partials_are_legible(self) -> bool:
        usable = private.has_derivatives(self.systems[""])
        return usable and self_checks.passes(self_checks.kinds_of_partials)

    @cached_property
    def _is_posed(self) -> bool:
        """A group's own optimization problem lends its indices and units to our derivatives."""
        return bool(self.systems[""].get_design_vars() or self.systems[""].get_responses())

    def _lineage(self, path: str) -> Iterator[System]:
        return map(self.systems.__getitem__, lineage(path))

    def _path(self, component: str, moved: set[str]) -> set[str]:
        return moved & {component, *nx.ancestors(self._flow, component)}

    def _differenced(self, component: str) -> bool:
        return any(map(private.runs_to_linearize, self._lineage(component)))

    def _in_approx(self, component: Component) -> bool:
        """Whether a group above it approximates its totals, and so asks it for no partials."""
        return self._differenced(owner(component.pathname))

    def _is_minor(self, component: str, model: set[str]) -> bool:
        """Time would be the true measure, but no result may depend on the clock. So size serves."""
        if "external_input_files" in self.components[component].options:
            return False
        sizes = {name: self._sizes[name] for name in model if not self.is_independent(name)}
        differenced = sum(size for name, size in sizes.items() if self._differenced(name))
        return differenced <= _MOST_DIFFERENCED * sum(sizes.values())

    @cached_property
    def _sizes(self) -> Counter[str]:
        """The elements of each component's inputs and outputs."""
        sizes: Counter[str] = Counter()
        for name, meta in (self.continuous("input") | self.continuous("output")).items():
            sizes[owner(name)] += meta["size"]
        return sizes

    def _declares(self, component: Component, methods: set[str]) -> bool:
        declared = private.declared_wrt(component, methods)
        return component.matrix_free or not declared.isdisjoint(self._inputs[component.pathname])

    def _fault(self, component: Component) -> str:
        above = list(self._lineage(component.pathname))
        for depth, system in enumerate(above[1:], 1):
            solved = any(map(_solves_linear, above[depth:])) or self._differenced(system.pathname)
            if iterates(system) and not solved:
                group = repr(system.pathname) if system.pathname else "the top group"
                return f"{group} iterates and has no linear solver"
        if self._in_approx(component) or self._declares(component, {"exact", "cs", "fd"}):
            return ""
        return f"{component.pathname!r} declares no partials"

    def _refuse_unsolved(self) -> None:
        order = {path: rank for rank, path in enumerate(self.components)}
        for source, target in self._flow.edges:
            if order[source] > order[target] and not self.is_independent(source):
                shared = set(self._lineage(source)) & set(self._lineage(target))
                if not any(map(iterates, shared)):
                    raise StudyError(
                        f"{target!r} runs before {source!r}, which feeds it, and no solver "
                        "iterates them. Reorder them, or give their group a nonlinear solver."
                    )
        for path, component in self.components.items():
            solved = not (
                isinstance(component, ImplicitComponent)
                and inherits(component, ImplicitComponent.solve_nonlinear)
            )
            if not solved and not any(map(iterates, self._lineage(path))):
                raise StudyError(
                    f"Nothing solves the implicit component {path!r}. Give it or its group a "
                    "Newton solver."
                )

    def _tie_together(self) -> None:
        """Add the needs that connections do not show: shared solvers, and shared files."""
        for path, system in self.systems.items():
            if isinstance(system, Group) and (iterates(system) or _solves_linear(system)):
                members = [name for name in self.components if f"{name}.".startswith(f"{path}.")]
                nx.add_cycle(self._needs, members if path else list(self.components))
        earlier: list[str] = []
        for path, component in self.components.items():
            # Any earlier component may be the one that writes an external code's input file.
            if "external_input_files" in component.options:
                reads = set(map(str, component.options["external_input_files"]))
                self._needs.add_edges_from(
                    (other, path) for other in earlier if _may_write(self.components[other], reads)
                )
            earlier.append(path)


def _solves_linear(system: System) -> bool:
    solver = system.linear_solver
    return solver is not None and not isinstance(solver, LinearRunOnce)


def _may_write(component: Component, files: set[str]) -> bool:
    if "external_output_files" not in component.options:
        return True
    return bool(files & set(map(str, component.options["external_output_files"])))
