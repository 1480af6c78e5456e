"""The components and variables of a model that is set up, and which of them need which."""

from collections.abc import Callable, Collection, Iterable, Iterator

import networkx as nx
from openmdao.components.exec_comp import ExecComp
from openmdao.core.component import Component
from openmdao.core.implicitcomponent import ImplicitComponent
from openmdao.core.indepvarcomp import IndepVarComp
from openmdao.core.problem import Problem
from openmdao.core.system import System

from rbdo_mdao.arrays import Array
from rbdo_mdao.backends.openmdao.solvers import iterates, solves_linear
from rbdo_mdao.errors import StudyError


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
    """All names are absolute. It refuses a cycle or an implicit component that nothing solves."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        model = problem.model
        self.vector = model.get_nonlinear_vectors()[1]
        self.systems = {system.pathname: system for system in model.system_iter(include_self=True)}
        self.components = {one.pathname: one for one in model.system_iter(typ=Component)}
        self.independent = {one.pathname for one in model.system_iter(typ=IndepVarComp)}
        self.trivial = self.independent | {one.pathname for one in model.system_iter(typ=ExecComp)}
        implicit = [one.pathname for one in model.system_iter(typ=ImplicitComponent)]
        # The components that a solver iterates, and all whose outputs are first guesses.
        self.iterated = (self.below(iterates) & self.components.keys()) - self.independent
        self.guessing = self.iterated.union(implicit)
        # OpenMDAO's metadata.
        keys = ["shape", "size", "units", "tags"]
        self.inputs = model.get_io_metadata("input", keys, return_rel_names=False)
        self.outputs = model.get_io_metadata("output", keys, return_rel_names=False)
        self.continuous = [name for name, meta in self.outputs.items() if not meta["discrete"]]
        self.sources = {target: model.get_source(target) for target in self.inputs}

        self._flow = nx.DiGraph([(owner(s), owner(t)) for t, s in self.sources.items()])
        self._flow.add_nodes_from(self.components)
        self._refuse_unsolved(implicit)
        # A component without outputs is there for its side effects.
        self._always_needed = self.components.keys() - map(owner, self.outputs)
        self._needs = self._flow.copy()
        self._add_hidden_needs()

    def values(self, output: str) -> Array:
        """A flat, writable view of a continuous output."""
        return self.vector.get_val(output, flat=True)

    def below(self, test: Callable[[System], bool]) -> set[str]:
        """The systems that pass the test, and all that lie within those."""
        passing = {path for path, system in self.systems.items() if test(system)}
        return {path for path in self.systems if passing.intersection(lineage(path))}

    def needed_by(self, components: Iterable[str]) -> set[str]:
        """All that must run for these to be right."""
        roots = self._always_needed.union(components)
        return roots.union(*(nx.ancestors(self._needs, root) for root in roots))

    def feeding(self, component: str) -> set[str]:
        """The component, and all upstream of it."""
        return {component, *nx.ancestors(self._flow, component)}

    def moved_by(self, outputs: Collection[str]) -> set[str]:
        """The components downstream of these."""
        first = {owner(target) for target, source in self.sources.items() if source in outputs}
        first |= set(map(owner, outputs)) - self.independent
        return first.union(*(nx.descendants(self._flow, component) for component in first))

    def _refuse_unsolved(self, implicit: Iterable[str]) -> None:
        order = {path: rank for rank, path in enumerate(self.components)}
        for source, target in self._flow.edges:
            if order[source] > order[target] and source not in self.independent:
                shared = set(lineage(source)).intersection(lineage(target))
                if not any(iterates(self.systems[path]) for path in shared):
                    raise StudyError(
                        f"{target!r} runs before {source!r}, which feeds it, and no solver "
                        "iterates them. Reorder them, or give their group a nonlinear solver."
                    )
        for path in implicit:
            has_no_solve = inherits(self.components[path], ImplicitComponent.solve_nonlinear)
            if has_no_solve and path not in self.iterated:
                raise StudyError(
                    f"Nothing solves the implicit component {path!r}. Give it or its group a "
                    "Newton solver."
                )

    def _add_hidden_needs(self) -> None:
        """Connections do not show shared solvers, nor shared files."""
        for system in self.systems.values():
            if iterates(system) or solves_linear(system):
                members = [member.pathname for member in system.system_iter(typ=Component)]
                nx.add_cycle(self._needs, members)
        earlier: list[Component] = []
        for path, component in self.components.items():
            # Any earlier component may be the one that writes an external code's input file.
            if "external_input_files" in component.options:
                reads = set(map(str, component.options["external_input_files"]))
                self._needs.add_edges_from(
                    (other.pathname, path) for other in earlier if _may_write(other, reads)
                )
            earlier.append(component)


def _may_write(component: Component, files: set[str]) -> bool:
    if "external_output_files" not in component.options:
        return True
    return not files.isdisjoint(map(str, component.options["external_output_files"]))
