"""An OpenMDAO model as one function of a flat vector: its runs, batches and derivatives."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np
from openmdao.core.component import Component
from openmdao.utils.om_warnings import DerivativesWarning

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.backends.backend import Aggregate, Backend, Part, Recipe, explain
from rbdo_mdao.backends.openmdao import private, self_checks, solvers
from rbdo_mdao.backends.openmdao.ks import members_of
from rbdo_mdao.backends.openmdao.problem import assemble, finish, instantiate, new_system, set_up
from rbdo_mdao.backends.openmdao.runner import ProblemRunner, UndefinedOnFailure
from rbdo_mdao.backends.openmdao.script import Script
from rbdo_mdao.backends.openmdao.structure import Structure, owner
from rbdo_mdao.backends.openmdao.wiring import Wire, Wiring, output_vector, storage
from rbdo_mdao.errors import StudyError

# Each size is a further copy of the model, set up when first needed.
_BATCH_SIZES = (4096, 512, 64, 8)
# A solver's Jacobian may be dense in the nodes.
_MOST_NODES_WITH_SOLVERS = 64
_MOST_BATCH_FLOATS = 2**22
# Each member of an aggregate takes a row of every Jacobian, and may get a search of its own.
MOST_MEMBERS = 500
# Members come unasked while they add no more linear solves than this to a Jacobian.
_FEW_SOLVES = 8
_ROLES = {"design": "design variable", "con": "constraint", "obj": "objective"}


class _Totals(NamedTuple):
    """OpenMDAO's Jacobian of a part: our rows are `theirs` of its entries, times `units`."""

    compute: Callable[[], Array]
    ours: Indices
    theirs: tuple[Indices, ...]
    units: Array


class Terminal(NamedTuple):
    """The flat `positions` of a promoted variable: an output, or an input that has no source."""

    name: str
    is_input: bool
    shape: tuple[int, ...]
    units: str | None
    positions: Indices


class OpenMDAOBackend(Backend):
    keeps_state = True

    def __init__(self, recipe: Recipe, reference: Array | None = None) -> None:
        super().__init__(recipe)
        try:
            if isinstance(recipe.model, Script):
                self._problem, batches, self._dropped = recipe.model.problem(), False, []
            else:
                system, batches = instantiate(recipe.model)
                self._problem = assemble(system)
                self._dropped = private.declarations(self._problem.model)
            finish(self._problem)
        except StudyError:
            raise
        except Exception as error:
            raise StudyError(f"The model cannot be set up: {explain(error)}") from error
        self._structure = Structure(self._problem.model)
        wiring = Wiring(self._problem, self._structure)
        for port, value in recipe.settings:
            wiring.set_value(port, value)
        self._discrete = [(p.name, v) for p, v in recipe.settings if wiring.is_discrete(p.name)]
        self._in = [wiring.input(port) for port in recipe.inputs]
        self._out = [wiring.output(port) for port in recipe.outputs]
        self._look_inside(wiring)
        self.inputs = [wire.resolved for wire in self._in]
        self.outputs = [wire.resolved for wire in self._out]
        self._lay_out()
        self._refuse_shared_inputs()
        self.defaults = np.concatenate(
            [np.empty(0), *(w.to_user(self._storage(w)[w.positions]) for w in self._in)]
        )

        self._initial = {
            name: storage(self._problem, name).copy()
            for name in self._structure.continuous("output")
        }
        self._runners = {1: ProblemRunner(self._problem, self._structure, self._in, self._out, 1)}
        most = _MOST_BATCH_FLOATS // max(1, len(output_vector(self._problem)))
        if self._structure.has_solvers():
            most = min(most, _MOST_NODES_WITH_SOLVERS)
        self._batch_sizes = [size for size in _BATCH_SIZES if batches and size <= most]
        self.takes_batches = bool(self._batch_sizes)
        self._owners = [owner(self._out[declared].source) for declared in self.declared_as]
        self._judge_partials()
        self._needs: dict[Part, tuple[frozenset[str], Indices]] = {}
        self._totals: dict[Part, _Totals] = {}
        self._state_at: tuple[bytes, Part] | None = None
        self._iterated = set(
            filter(self._structure.is_iterated, self._structure.needed_by(self._owners))
        )
        self._guessed = [name for name in self._initial if owner(name) in self._iterated]
        self._reference: Array | None = None
        self._settled: set[int] = set()
        if reference is not None:
            self.start_solvers_at(reference)

    @property
    def can_start_warm(self) -> bool:
        return (
            bool(self._iterated)
            and solvers.can_be_thorough(self._problem.model)
            and self_checks.passes(self_checks.thorough_solves)
        )

    def terminals(self) -> list[Terminal]:
        """Where each input of the recipe, and then each of its outputs, is in the model."""
        ports = (*self.recipe.inputs, *self.recipe.outputs)
        known = self._problem.model.get_io_metadata(
            metadata_keys=["shape", "units"], return_rel_names=False
        )
        found = []
        for port, wire in zip(ports, (*self._in, *self._out), strict=False):
            source, is_input = known[wire.source], owner(wire.source) == "_auto_ivc"
            named = known.get(port.name, {"prom_name": port.name}) if is_input else source
            found.append(
                Terminal(
                    named["prom_name"], is_input, source["shape"], source["units"], wire.positions
                )
            )
        return found

    def start_solvers_at(self, reference: Array) -> None:
        """Let each point's solvers start from their answer at these inputs, in workers too."""
        self.recipe = replace(self.recipe, build=partial(type(self), reference=reference))
        self._reference = reference
        solvers.make_thorough(self._problem.model)

    def _runner_for(self, nodes: int, components: frozenset[str]) -> ProblemRunner:
        """The reference is solved at its first use, in whichever process that comes."""
        runner, reference = self._runners[nodes], self._reference
        if reference is None or nodes in self._settled or components.isdisjoint(self._iterated):
            return runner
        if nodes == 1:
            needed = frozenset(self._structure.needed_by(self._iterated))
            runner.settle_at(reference[None], needed, self._guessed)
        else:
            solvers.make_thorough(runner.problem.model)
            runner.start_like(self._runner_for(1, components), self._guessed)
        self._settled.add(nodes)
        return runner

    def _judge_partials(self) -> None:
        structure = self._structure
        moved = structure.moved_by(wire.source for wire in self._in)
        model = structure.needed_by(self._owners)
        obstacles = [structure.obstacle(path, moved, model) for path in self._owners]
        self._analytic = [not obstacle for obstacle in obstacles]
        for output, path in enumerate(self._owners):
            if obstacles[output] and structure.claims_partials(path, moved):
                self.unused_partials[output] = obstacles[output]

    def _look_inside(self, wiring: Wiring) -> None:
        """Add an inner output for each declared one that a KS component computes."""
        column, free = 0, sum(wire.positions.size for wire in self._out)
        end = free + MOST_MEMBERS
        for output, wire in enumerate(tuple(self._out)):
            members = members_of(wire, self._structure, wiring)
            if members and free + members.wire.positions.size <= end:
                rows = free + members.wire.resolved.elements
                for element, row in enumerate(rows.tolist()):
                    self.aggregates[column + element] = Aggregate(tuple(row), *members[1:])
                self._out.append(members.wire)
                self.declared_as.append(output)
                free += rows.size
            column += wire.positions.size

    def ignored(
        self, limits: Mapping[int, str], objective: int | None
    ) -> Iterator[tuple[str, str]]:
        """The role and name of what the group declares for itself, and the study does not.

        `limits` are the study's names by output, and `objective` is an output.
        """
        covered: set[tuple[str | None, ...]] = {("design", w.source, None) for w in self._in}
        for output, key in limits.items():
            covered |= {("con", self._out[output].source, alias) for alias in (None, key)}
        if objective is not None:
            covered.add(("obj", self._out[objective].source, None))
        for role, system, name, alias in self._dropped:
            try:
                source = system.get_source(name)
            except (KeyError, RuntimeError):  # a declaration of a variable that does not exist
                source = None
            if (role, source, alias if role == "con" else None) not in covered:
                yield _ROLES[role], alias or f"{system.pathname}.{name}".lstrip(".")

    def _storage(self, wire: Wire) -> Array:
        return storage(self._problem, wire.source)

    def _refuse_shared_inputs(self) -> None:
        seen: dict[tuple[str, int], str] = {}
        places = [(wire.source, int(at)) for wire in self._in for at in wire.positions]
        for place, label in zip(places, self.input_labels, strict=True):
            if place in seen:
                raise StudyError(
                    f"{label!r} is a duplicate of {seen[place]!r}: they are one input of the model."
                )
            seen[place] = label

    def makings(self) -> Sequence[object]:
        systems = self._structure.systems.values()
        options = (value for system in systems for _, value in system.options.items())
        return [self.recipe.model, *systems, *options]

    def part_for(self, outputs: Part) -> Part:
        needed = self._structure.needed_by(self._owners[output] for output in outputs)
        whole = tuple(output for output, path in enumerate(self._owners) if path in needed)
        declared = self.without_inner(whole)
        asked = self.without_inner(outputs) != outputs
        return (
            whole
            if asked or self._solves(whole) <= self._solves(declared) + _FEW_SOLVES
            else declared
        )

    def _solves(self, part: Part) -> int:
        """The linear solves of a Jacobian, in the cheaper of forward and reverse mode."""
        analytic = [self._out[output] for output in part if self._analytic[output]]
        return min(
            sum({wire.source: self._storage(wire).size for wire in wires}.values())
            for wires in (self._in, analytic)
        )

    def has_partials(self, output: int) -> bool:
        return self._analytic[output]

    def block_size(self, wanted: int) -> int:
        for size in [size for size in self._batch_sizes if size <= wanted]:
            if size not in self._runners:
                if (runner := self._vectorized_copy(size)) is None:
                    self._batch_sizes, self.takes_batches = [], False
                    break
                self._runners[size] = runner
            return size
        return 1

    def _vectorized_copy(self, nodes: int) -> ProblemRunner | None:
        """None unless every varied input and every wanted output has a row for each node."""
        try:
            system = new_system(self.recipe.model(num_nodes=nodes))
            problem = set_up(system, derivatives=self._structure.has_solvers())
            structure = Structure(problem.model)
        except Exception:  # Point by point, the model gives the same answers.
            return None
        meta = structure.continuous("output")
        if meta.keys() != self._initial.keys():
            return None
        moved = structure.moved_by(wire.source for wire in self._in)
        wired = {wire.source for wire in (*self._in, *self._out)}
        for name, values in self._initial.items():
            if meta[name]["shape"][:1] == (nodes,) and meta[name]["size"] == nodes * values.size:
                storage(problem, name)[:] = np.tile(values, nodes)
            elif name in wired or (owner(name) in moved and structure.is_read(name)):
                # The latter, such as a sum over the nodes, would mix the points of a batch.
                return None
            elif meta[name]["size"] == values.size:
                storage(problem, name)[:] = values
            elif structure.is_independent(owner(name)):
                return None
        for name, value in self._discrete:
            problem.set_val(name, value)
        return ProblemRunner(problem, structure, self._in, self._out, nodes)

    def _values(self, x: Array, part: Part) -> Array:
        if part not in self._needs:
            needed = self._structure.needed_by(self._owners[output] for output in part)
            others = np.ones(self.width_of(part), dtype=bool)
            for output in part:
                others[self.columns[output]] = False
            self._needs[part] = frozenset(needed), np.flatnonzero(others)
        components, left_out = self._needs[part]
        self._state_at = None
        values = self._runner_for(len(x), components).run(x, components, self.width_of(part))
        self._state_at = x.tobytes(), part
        values[:, left_out] = np.nan
        return values

    def _jacobian(self, x: Array, part: Part) -> Array:
        if self._state_at != (x.tobytes(), part):
            self._values(x[None], part)
        jacobian = np.full((self.width_of(part), len(x)), np.nan)
        analytic = [output for output in part if self._analytic[output]]
        if not analytic or not self._in:
            return jacobian
        if first := part not in self._totals:
            self._totals[part] = self._totals_of(analytic)
        totals = self._totals[part]
        # ExecComp tries a colouring at its first linearization, and warns if that gains nothing.
        quiet = catch_warnings(action="ignore", category=DerivativesWarning) if first else None
        with UndefinedOnFailure(), self._strict_linear_solvers(), quiet or nullcontext():
            jacobian[totals.ours] = totals.compute()[totals.theirs] * totals.units
        return jacobian

    def _totals_of(self, outputs: Sequence[int]) -> _Totals:
        of, rows, row_factors = self._stack([self._out[output] for output in outputs])
        wrt, columns, column_factors = self._stack(self._in)
        if self_checks.passes(self_checks.reused_totals):
            compute = private.reusable_totals(self._problem, of, wrt)
        else:
            compute = partial(self._problem.compute_totals, of, wrt, return_format="array")
        ours = np.r_[tuple(self.columns[output] for output in outputs)]
        units = np.outer(1 / row_factors, column_factors)
        return _Totals(compute, ours, np.ix_(rows, columns), units)

    def _stack(self, wires: Sequence[Wire]) -> tuple[list[str], Indices, Array]:
        """The sources, the wires' places when those are laid end to end, and the unit factors."""
        starts, end = {}, 0
        for wire in wires:
            if wire.source not in starts:
                starts[wire.source] = end
                end += self._storage(wire).size
        places = np.concatenate([starts[wire.source] + wire.positions for wire in wires])
        factors = np.concatenate([np.full(wire.positions.size, wire.factor) for wire in wires])
        return list(starts), places, factors

    @contextmanager
    def _strict_linear_solvers(self) -> Iterator[None]:
        """Within Newton's method a loose linear solve is harmless; in a derivative it is not."""
        solvers = [system.linear_solver for system in self._structure.systems.values()]
        lenient = [
            solver.options
            for solver in solvers
            if solver is not None
            and "err_on_non_converge" in solver.options
            and not solver.options["err_on_non_converge"]
        ]
        for options in lenient:
            options["err_on_non_converge"] = True
        try:
            yield
        finally:
            for options in lenient:
                options["err_on_non_converge"] = False

    def has_hessian(self, output: int) -> bool:
        component = self._structure.components[owner(self._out[output].source)]
        sources = map(self._problem.model.get_source, self._structure.inputs_of(component.pathname))
        direct = all(self._structure.is_independent(owner(source)) for source in sources)
        return direct and self._analytic[output] and hasattr(component, "compute_hessian")

    def _hessians(self, x: Array, part: Part, wrt: tuple[int, ...]) -> Array:
        hessians = np.full((self.width_of(part), len(wrt), len(wrt)), np.nan)
        for output in filter(self.has_hessian, self.without_inner(part)):
            wire = self._out[output]
            path, _, name = wire.source.rpartition(".")
            component = self._structure.components[path]
            names, rates = self._input_rates(path, wrt)
            with UndefinedOnFailure():
                own = component.compute_hessian(component.get_nonlinear_vectors()[0], name, names)
            if own is None:
                continue
            shape = (self._storage(wire).size, len(rates), len(rates))
            if np.size(own) != np.prod(shape):
                raise StudyError(
                    f"compute_hessian of {name!r} gave shape {np.shape(own)}, not {shape[1:]} "
                    "for each element."
                )
            chosen = np.reshape(own, shape)[wire.positions]
            hessians[self.columns[output]] = rates.T @ chosen @ rates / wire.factor
        return hessians

    def _input_rates(self, component: str, wrt: tuple[int, ...]) -> tuple[list[str], Array]:
        """The component's inputs that `wrt` moves, and d(their elements) / d(wrt)."""
        elements = [(wire, at) for wire in self._in for at in wire.positions]
        names, blocks = [], [np.empty((0, len(wrt)))]
        for absolute in self._structure.inputs_of(component):
            block = np.zeros((self._structure.variables["input"][absolute]["size"], len(wrt)))
            source = self._problem.model.get_source(absolute)
            for column, (wire, at) in enumerate(elements[i] for i in wrt):
                if wire.source == source:
                    values = self._storage(wire)
                    before, saved = np.array(self._problem.get_val(absolute)), values[at]
                    values[at] += (step := max(1.0, abs(saved)))
                    change = (self._problem.get_val(absolute) - before).ravel()
                    values[at] = saved
                    block[:, column] = change * wire.factor / step
            if block.any():
                names.append(absolute.rpartition(".")[2])
                blocks.append(block)
        return names, np.vstack(blocks)

    def figures(self, x: Array) -> dict[str, Any]:
        artists = [s for s in self._structure.systems.values() if hasattr(s, "draw_device")]
        if not artists:
            return {}
        self._state_at = None
        drawn = (
            member.pathname
            for artist in artists
            for member in artist.system_iter(include_self=True, typ=Component)
        )
        needed = frozenset(self._structure.needed_by(drawn))
        self._runner_for(1, needed).run(x[None], needed, 0)
        return {title: figure for s in artists for title, figure in s.draw_device().items()}
