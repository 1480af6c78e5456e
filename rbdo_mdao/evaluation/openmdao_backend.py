"""An OpenMDAO component or group as the model.

These modules avoid `openmdao.api`, whose import would double the time that a worker takes to start.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any
from warnings import catch_warnings

import numpy as np
from openmdao.core.component import Component
from openmdao.core.total_jac import _TotalJacInfo
from openmdao.utils.om_warnings import DerivativesWarning

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.errors import StudyError
from rbdo_mdao.evaluation.backend import Backend, Part, Recipe, explain
from rbdo_mdao.evaluation.inventory import Inventory, attributes
from rbdo_mdao.evaluation.openmdao_problem import instantiate, new_system, set_up
from rbdo_mdao.evaluation.openmdao_runner import ProblemRunner, UndefinedOnFailure
from rbdo_mdao.evaluation.openmdao_structure import Structure, owner
from rbdo_mdao.evaluation.openmdao_wiring import Wire, Wiring, storage

# Each size is a further copy of the model, set up when first needed.
_BATCH_SIZES = (4096, 512, 64, 8)
# A solver's Jacobian may be dense in the nodes.
_MOST_NODES_WITH_SOLVERS = 64
_MOST_BATCH_FLOATS = 2**22


class OpenMDAOBackend(Backend):
    keeps_state = True

    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe)
        try:
            system, batches = instantiate(recipe.model)
            self._problem = set_up(system)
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
        self.inputs = [wire.resolved for wire in self._in]
        self.outputs = [wire.resolved for wire in self._out]
        self._lay_out()
        self._refuse_shared_inputs()
        self.defaults = np.concatenate(
            [np.empty(0), *(w.to_user(self._storage(w)[w.positions]) for w in self._in)]
        )

        self._initial = {
            name: storage(self._problem, name).copy()
            for name in self._problem.model._var_abs2meta["output"]
        }
        self._runners = {1: ProblemRunner(self._problem, self._structure, self._in, self._out, 1)}
        most = _MOST_BATCH_FLOATS // max(1, len(self._problem.model._outputs))
        if self._structure.has_solvers():
            most = min(most, _MOST_NODES_WITH_SOLVERS)
        self._batch_sizes = [size for size in _BATCH_SIZES if batches and size <= most]
        self.takes_batches = bool(self._batch_sizes)
        moved = self._structure.moved_by(wire.source for wire in self._in)
        self._analytic = [self._structure.has_partials(owner(w.source), moved) for w in self._out]
        self._needs: dict[Part, tuple[frozenset[str], Indices]] = {}
        self._totals: dict[Part, Any] = {}
        self._state_at: tuple[bytes, Part] | None = None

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

    def inventory(self) -> Inventory:
        parts: list[object] = [*self._initial.values()]
        for system in self._structure.systems.values():
            options = (entry["val"] for entry in system.options._dict.values())
            # An expression is all the code that an ExecComp has.
            expressions = getattr(system, "_exprs", ())
            parts += [type(system), *options, *expressions, attributes(system)]
        return Inventory(self.recipe.model, parts)

    def part_for(self, outputs: Part) -> Part:
        needed = self._structure.needed_by(owner(self._out[i].source) for i in outputs)
        return tuple(i for i, wire in enumerate(self._out) if owner(wire.source) in needed)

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
        meta = problem.model._var_abs2meta["output"]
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
            needed = self._structure.needed_by(owner(self._out[i].source) for i in part)
            others = np.ones(self.width, dtype=bool)
            for output in part:
                others[self.columns[output]] = False
            self._needs[part] = frozenset(needed), np.flatnonzero(others)
        components, left_out = self._needs[part]
        self._state_at = None
        values = self._runners[len(x)].run(x, components)
        self._state_at = x.tobytes(), part
        values[:, left_out] = np.nan
        return values

    def _jacobian(self, x: Array, part: Part) -> Array:
        if self._state_at != (x.tobytes(), part):
            self._values(x[None], part)
        jacobian = np.full((self.width, len(x)), np.nan)
        analytic = [output for output in part if self._analytic[output]]
        if not analytic or not self._in:
            return jacobian
        if first := part not in self._totals:
            of, rows, row_factors = self._stack([self._out[output] for output in analytic])
            wrt, columns, column_factors = self._stack(self._in)
            # `Problem.compute_totals` builds this anew on each call, at ten times the cost.
            totals = _TotalJacInfo(self._problem, of, wrt, "array", driver_scaling=False)
            ours = np.r_[tuple(self.columns[output] for output in analytic)]
            units = np.outer(1 / row_factors, column_factors)
            self._totals[part] = totals, ours, np.ix_(rows, columns), units
        totals, ours, theirs, units = self._totals[part]
        # ExecComp tries a colouring at its first linearization, and warns if that gains nothing.
        quiet = catch_warnings(action="ignore", category=DerivativesWarning) if first else None
        with UndefinedOnFailure(), self._strict_linear_solvers(), quiet or nullcontext():
            jacobian[ours] = totals.compute_totals()[theirs] * units
        return jacobian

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
        solvers = [system._linear_solver for system in self._structure.systems.values()]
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
        sources = map(self._problem.model.get_source, component._var_abs2meta["input"])
        direct = all(self._structure.is_independent(owner(source)) for source in sources)
        return direct and self._analytic[output] and hasattr(component, "compute_hessian")

    def _hessians(self, x: Array, part: Part, wrt: tuple[int, ...]) -> Array:
        hessians = np.full((self.width, len(wrt), len(wrt)), np.nan)
        for output in filter(self.has_hessian, part):
            wire = self._out[output]
            path, _, name = wire.source.rpartition(".")
            component = self._structure.components[path]
            names, rates = self._input_rates(component, wrt)
            with UndefinedOnFailure():
                own = component.compute_hessian(component._inputs, name, names)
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

    def _input_rates(self, component: Any, wrt: tuple[int, ...]) -> tuple[list[str], Array]:
        """The component's inputs that `wrt` moves, and d(their elements) / d(wrt)."""
        elements = [(wire, at) for wire in self._in for at in wire.positions]
        names, blocks = [], [np.empty((0, len(wrt)))]
        for absolute, meta in component._var_abs2meta["input"].items():
            block = np.zeros((meta["size"], len(wrt)))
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
        self._runners[1].run(x[None], frozenset(self._structure.needed_by(drawn)))
        return {title: figure for s in artists for title, figure in s.draw_device().items()}
