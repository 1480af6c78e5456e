"""Which components an output needs, and whether they can give its derivatives."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import networkx as nx
from openmdao.core.component import Component
from openmdao.core.group import Group
from openmdao.core.implicitcomponent import ImplicitComponent
from openmdao.core.indepvarcomp import IndepVarComp
from openmdao.core.system import System
from openmdao.solvers.linear.linear_runonce import LinearRunOnce

from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.openmdao_problem import iterates


def owner(variable: str) -> str:
    return variable.rpartition(".")[0]


class Structure:
    """The flow of data between the components of a model that is set up."""

    def __init__(self, model: Group) -> None:
        self.systems = {system.pathname: system for system in model.system_iter(include_self=True)}
        self.components = {p: s for p, s in self.systems.items() if isinstance(s, Component)}
        self._flow = nx.DiGraph(model.compute_sys_graph(comps_only=True, add_edge_info=False))
        self._flow.add_nodes_from(self.components)
        self._readers: defaultdict[str, set[str]] = defaultdict(set)
        for target, source in model._conn_global_abs_in2out.items():
            self._readers[source].add(owner(target))
        self._refuse_unsolved()
        self._needs = self._flow.copy()
        self._tie_together()

    def needed_by(self, components: Iterable[str]) -> set[str]:
        # A component without outputs is there for its side effects.
        roots = {*components, *(p for p, c in self.components.items() if not _has_outputs(c))}
        return roots.union(*(nx.ancestors(self._needs, root) for root in roots))

    def moved_by(self, variables: Iterable[str]) -> set[str]:
        """The components downstream of these outputs."""
        first = set().union(*(self._readers[variable] for variable in variables))
        return first.union(*(nx.descendants(self._flow, component) for component in first))

    def is_read(self, variable: str) -> bool:
        return bool(self._readers[variable])

    def has_partials(self, component: str, moved: set[str]) -> bool:
        """Whether the `moved` components on its path have derivatives that hide no runs."""
        path = moved & {component, *nx.ancestors(self._flow, component)}
        # A direct solver linearizes all that is below it, whether it matters or not.
        beside = (self.components[name] for name in self.needed_by([component]) - path)
        return all(self._differentiable(self.components[name]) for name in path) and not any(
            self._differenced(other) and any(map(_solves_linear, self._lineage(other.pathname)))
            for other in beside
        )

    def is_independent(self, component: str) -> bool:
        return isinstance(self.components[component], IndepVarComp)

    def takes_guesses(self, component: str) -> bool:
        implicit = isinstance(self.components[component], ImplicitComponent)
        return implicit or any(map(iterates, self._lineage(component)))

    def has_solvers(self) -> bool:
        return any(map(self.takes_guesses, self.components))

    def _lineage(self, path: str) -> Iterator[System]:
        yield self.systems[path]
        while path:
            path = owner(path)
            yield self.systems[path]

    def _differenced(self, component: Component) -> bool:
        lineage = self._lineage(component.pathname)
        return "fd" in component._approx_schemes or any(s._owns_approx_jac for s in lineage)

    def _differentiable(self, component: Component) -> bool:
        lineage = list(self._lineage(component.pathname))
        if self._differenced(component):
            return False
        for depth, system in enumerate(lineage[1:], 1):
            if iterates(system) and not any(map(_solves_linear, lineage[depth:])):
                return False
        inputs = component._var_abs2meta["input"]
        return component.matrix_free or any(wrt in inputs for _, wrt in component._subjacs_info)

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
            solved = not isinstance(component, ImplicitComponent) or component._has_solve_nl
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


def _has_outputs(component: Component) -> bool:
    return bool(component._var_abs2meta["output"] or len(component._var_discrete["output"]))


def _may_write(component: Component, files: set[str]) -> bool:
    if "external_output_files" not in component.options:
        return True
    return bool(files & set(map(str, component.options["external_output_files"])))
